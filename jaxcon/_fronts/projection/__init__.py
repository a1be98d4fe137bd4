"""The nearest feasible point: `project`, and its solver for polytopes."""
