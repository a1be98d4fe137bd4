"""Rows that are seen through minibatches, and held in the mean by multipliers."""
