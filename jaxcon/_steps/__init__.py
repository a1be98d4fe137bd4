"""Tangential, normal and proximal steps, shared by the solvers and the optimizers."""
