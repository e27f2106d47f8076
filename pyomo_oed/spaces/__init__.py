"""The experiments that may be chosen from, and what they cost."""
