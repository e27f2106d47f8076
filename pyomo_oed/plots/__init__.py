"""Matplotlib plots of a result, one a file."""
