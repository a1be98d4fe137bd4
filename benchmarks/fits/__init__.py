"""The accuracy, speed and intervals of `least_squares`."""
