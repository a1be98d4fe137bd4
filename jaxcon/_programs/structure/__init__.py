"""Finding the structure of traced functions, and differentiating them by it."""
