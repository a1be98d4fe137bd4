"""What is learnt from a program, and the programs that are made from it."""
