"""Jacobians and KKT systems behind small interfaces: dense, sparse and matrix-free."""
