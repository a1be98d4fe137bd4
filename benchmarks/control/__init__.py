"""Optimal control, beside FATROP and IPOPT."""
