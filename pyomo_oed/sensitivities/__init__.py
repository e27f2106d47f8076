"""Sensitivities of the outputs to the parameters, and their sweep over the candidates."""
