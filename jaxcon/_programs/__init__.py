"""Reading users' functions as programs, changing them, and running them."""
