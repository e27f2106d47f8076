"""A problem with levels that are text, and that a spreadsheet would take for formulas."""

import numpy as np

import pyomo_oed as oed


def problem(kinds=("=1+1", "'=x", "plain")):
    def f(x, theta):
        return {"rate": theta["a"] + theta["b"] * x["Temp"], "side": theta["c"] * len(x["kind"])}

    model = oed.FunctionModel(f, inputs=["Temp", "kind"], parameters={"a": 1, "b": 2, "c": 3})
    return oed.DesignProblem(
        model, oed.Grid({"Temp": np.linspace(0.1, 1 / 3, 4), "kind": kinds}), where=lambda df: df["kind"] != "plain"
    )
