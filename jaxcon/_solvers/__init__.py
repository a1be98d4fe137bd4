"""The solvers, all on one driver loop, and the derivatives of their solutions."""
