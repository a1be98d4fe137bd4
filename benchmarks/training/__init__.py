"""Networks trained under constraints, against tuned penalties and Lagrangians."""
