"""Several rigs whose models share parameters by name. Start at `model`."""
