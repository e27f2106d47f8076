"""Pyomo expressions as CasADi expressions, and their evaluation on batches."""
