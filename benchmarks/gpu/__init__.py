"""What the programs would launch on a GPU."""
