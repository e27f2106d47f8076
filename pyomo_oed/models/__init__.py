"""What the user declares: the model, its inputs, parameters, outputs and noise."""
