"""Jacobians and KKT systems behind small interfaces: dense, banded, sparse and matrix-free."""
