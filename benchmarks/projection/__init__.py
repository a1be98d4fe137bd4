"""The speed and precision of `project`, and networks trained through it."""
