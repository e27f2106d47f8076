"""Plans for two rigs: how near they come to enumeration, and their time beside that of one merged model."""

import time

import common  # noqa: F401
import numpy as np
import pandas as pd
from random_rigs import KINDS, RandomRigs, price

import pyomo_oed as oed

CASES = 10
LEVELS = 100_000


def cpu_seconds(function, *arguments):
    started = time.process_time()
    function(*arguments)
    return time.process_time() - started


def against_enumeration():
    for kind in KINDS:
        efficiencies = []
        for seed in range(CASES):
            random = np.random.default_rng(seed)
            runs = int(random.integers(4, 7))
            total = runs * random.uniform(1.7, 2.3)
            rigs = RandomRigs(seed, kind)
            plan = rigs.problem().exact(runs, budgets=[oed.Budget(price, total=total)])
            efficiencies.append(np.exp((rigs.best_value(runs, total) - plan.value) / 4))
        best = np.sum(np.array(efficiencies) > 1 - 1e-6)
        print(f"{kind}: {best} of {CASES} are best, the worst {min(efficiencies):.3f}")


def decay(x, p):
    return p["a"] * np.exp(-p["k"] * x["t"])


def rise(x, p):
    return p["b"] * (1 - np.exp(-p["k"] * x["t"]))


def merged(x, p):
    return x["first"] * decay(x, p) + (1 - x["first"]) * rise(x, p)


def against_one_model():
    first = oed.FunctionModel(decay, inputs=["t"], parameters={"a": 1, "k": 0.5})
    second = oed.FunctionModel(rise, inputs=["t"], parameters={"b": 2, "k": 0.5})
    joint = oed.JointModel({"decay": first, "rise": second})
    one = oed.FunctionModel(merged, inputs=["first", "t"], parameters={"a": 1, "k": 0.5, "b": 2})
    times = np.linspace(0, 10, LEVELS)
    grid = oed.Grid({"t": times})
    box = oed.Box({"t": (0, 10)})
    spaces = {
        "two Grids": ({"decay": grid, "rise": grid}, oed.Grid({"first": [0, 1], "t": times})),
        "two Boxes": ({"decay": box, "rise": box}, oed.Box({"t": (0, 10)}, levels={"first": [0, 1]})),
    }
    seconds = {}
    for name, (by_rig, of_merged) in spaces.items():
        seconds[name] = {"joint": cpu_seconds(plan_on, joint, by_rig), "merged": cpu_seconds(plan_on, one, of_merged)}
    print(pd.DataFrame(seconds).round(2))


def plan_on(model, space):
    return oed.DesignProblem(model, space, workers=1).exact(8)


if __name__ == "__main__":
    against_enumeration()
    against_one_model()
