"""Running a traced program at once with NumPy, and compiling the parts for which that pays."""
