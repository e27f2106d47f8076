"""What the user gets: the result, its summary, and its files."""
