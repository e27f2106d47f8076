"""Integrating many trajectories: by generated code where it can, else by SUNDIALS."""
