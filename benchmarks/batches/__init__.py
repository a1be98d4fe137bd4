"""Thousands of small programs under `vmap`."""
