"""Between the public problem and the algorithms: a space with its sensitivities, ready to optimise on."""
