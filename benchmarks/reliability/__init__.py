"""How often the solvers reach an answer, and whether what they claim is true."""
