"""A pyomo.dae model as an initial-value problem, with the proof that it was read rightly. Start at `initial_value`."""
