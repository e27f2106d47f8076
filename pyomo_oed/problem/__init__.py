"""From the user's call to its result."""
