"""The published methods, under their papers' protocols."""
