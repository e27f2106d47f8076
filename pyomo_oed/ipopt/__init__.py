"""Ipopt in this process, as a Pyomo solver."""
