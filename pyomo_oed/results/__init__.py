"""What the user gets: the result, its summary, its files and its plots."""
