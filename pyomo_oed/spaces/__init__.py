"""The experiments that may be chosen from."""
