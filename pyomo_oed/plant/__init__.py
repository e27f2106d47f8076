"""What the parameters are wanted for: the predictions of another model, and the optimum of one."""
