"""Slopes of a trajectory and of its sensitivities in the inputs: an adjoint along the integrated solution."""
