"""Pyomo expressions as CasADi equations, and their solution."""
