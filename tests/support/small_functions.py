"""An exponential decay as a function."""

import numpy as np

import pyomo_oed as oed


def decay(k=1.0, **options):
    return oed.FunctionModel(
        lambda x, p: p["a"] * np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"a": 2, "k": k}, **options
    )


TIMES = oed.Grid({"t": np.linspace(0, 6, 61)})
