"""Two rigs that share a rate constant, and use the same names for other things. Run, it writes the stored fit."""

from pathlib import Path

import numpy as np
import pandas as pd

import pyomo_oed as oed

STORED = Path(__file__).parents[1] / "data" / "joint_fit_format_1.json"
RUNS = {
    "batch": pd.DataFrame({"run": np.repeat([1, 2, 3, 4, 5], 4), "t": [0.5, 1, 2, 4] * 5}),
    "tank": pd.DataFrame({"run": range(1, 9), "t": [0.5, 1, 2, 4] * 2, "n": [1, 2] * 4}),
}
TRUTH = {"a": 2.1, "k": 0.6, "feed": 28.0}


def decay(x, p):
    return p["a"] * np.exp(-p["k"] * x["t"])


def cascade(x, p):
    return {"y": p["feed"] / (1 + p["k"] * x["t"]) ** x["n"], "z": p["k"] * x["t"]}


def batch(**options):
    return oed.FunctionModel(decay, **{"inputs": ["t"], "parameters": {"a": 2.0, "k": 0.5}, "noise": 0.02, **options})


def tank(**options):
    declared = {"inputs": ["t", "n"], "parameters": {"feed": 30.0, "k": 0.5}, "noise": {"y": 0.3, "z": 0.1}}
    return oed.FunctionModel(cascade, **{**declared, **options})


def joint(of_batch=None, of_tank=None):
    return oed.JointModel({"batch": batch(**(of_batch or {})), "tank": tank(**(of_tank or {}))})


def tables(of_batch=None, of_tank=None, seed=1):
    """Return the data of each rig, made by its own model."""
    return {
        "batch": batch(**(of_batch or {})).at({"a": TRUTH["a"], "k": TRUTH["k"]}).simulate(RUNS["batch"], seed=seed),
        "tank": tank(**(of_tank or {}))
        .at({"feed": TRUTH["feed"], "k": TRUTH["k"]})
        .simulate(RUNS["tank"], seed=seed + 1),
    }


VARYING = {"random_effects": {"k": oed.RandomEffect(relative=0.1)}, "noise": oed.Noise(0.02, drift=0.02)}


def stored_model():
    return oed.JointModel({"batch": batch(**VARYING), "idle": batch(), "tank": tank()})


def full_fit():
    prior = oed.Prior({"k": 0.5}, factor={"k": 3})
    return oed.fit(stored_model(), tables(VARYING), estimate_noise="each", loss="huber", prior=prior)


if __name__ == "__main__" and not STORED.exists():
    full_fit().save(STORED)
