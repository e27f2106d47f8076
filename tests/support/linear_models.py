"""Models that are linear in their parameters, whose optimal designs are known."""

import numpy as np

import pyomo_oed as oed


def linear_model(features, inputs):
    size = len(features(dict.fromkeys(inputs, 1.0)))
    parameters = {f"p{i}": 1.0 for i in range(size)}
    return oed.FunctionModel(
        lambda x, p: float(np.dot(features(x), list(p.values()))),
        inputs=list(inputs),
        parameters=parameters,
        jacobian=lambda x, p: features(x),
    )


def powers(degree):
    return linear_model(lambda x: [x["x"] ** k for k in range(degree + 1)], ["x"])


def blend():
    """Scheffé's quadratic. Its D-optimum is the three corners and the three midpoints."""
    return linear_model(lambda x: [x["a"], x["b"], x["c"], x["a"] * x["b"], x["a"] * x["c"], x["b"] * x["c"]], "abc")
