"""A small model with run sheets that need no planning, for the tests of a campaign's folder."""

import numpy as np
import pandas as pd

import pyomo_oed as oed


def _decay(x, theta):
    return theta["a"] * np.exp(-theta["k"] * x["t"] * x["T"] / 300)


def decay(**options):
    options = {"parameters": {"a": 2.0, "k": 0.3}, "noise": 0.02, **options}
    return oed.FunctionModel(_decay, inputs=["t", "T"], **options)


def sheet_of(times, temperatures):
    settings = {"t": np.array(times, float), "T": np.array(temperatures, float)}
    return pd.DataFrame({"run": np.arange(len(times)) + 1, **settings, "y": np.nan})


def filled(sheet, seed=0):
    noise = 0.02 * np.random.default_rng(seed).standard_normal(len(sheet))
    return sheet.assign(y=_decay(sheet, {"a": 2.0, "k": 0.3}) + noise)
