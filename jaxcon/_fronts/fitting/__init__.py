"""`least_squares`, and the uncertainty of its parameters."""
