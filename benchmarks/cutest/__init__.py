"""CUTEst as JAX functions, its test sets, and a judge that knows nothing of solvers."""
