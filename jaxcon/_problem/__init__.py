"""From the user's pytrees and functions to a checked problem on flat vectors, and back."""
