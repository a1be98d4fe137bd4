"""Measurements of jaxcon against its peers and papers. See docs/benchmarks.md."""
