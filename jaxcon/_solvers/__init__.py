"""One solver for each paper, all on one driver loop."""
