"""Rules whose occasion is rare, or comes by the luck of rounding. Each is put in that situation."""
