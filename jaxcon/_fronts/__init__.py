"""The functions that users call to solve, fit, project and find a feasible point."""
