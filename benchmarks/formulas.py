"""A robust design for a `FunctionModel` that is plain arithmetic, against the same design from single calls.

Also the time of a plain loop that gives rougher sensitivities and no design. It calls the function once for each
candidate, scenario and side of a central difference.
"""

import math
import time

from common import report  # isort: split

import numpy as np
import pandas as pd

import pyomo_oed as oed

SCENARIOS = 100
#: The relative step of the loop's differences.
STEP = 1e-6


def langmuir(x, p):
    rate_constant = p["k"] * np.exp(p["E"] * (1 / 400 - 1 / x["T"]))
    return rate_constant * x["a"] * x["b"] / (1 + p["Ka"] * x["a"] + p["Kb"] * x["b"]) ** 2


def series(x, p):
    k1 = p["k1"] * math.exp(p["E1"] * (1 / 350 - 1 / x["T"]))
    k2 = p["k2"] * math.exp(p["E2"] * (1 / 350 - 1 / x["T"]))
    reactant = math.exp(-k1 * x["t"])
    return [reactant, k1 / (k2 - k1) * (reactant - math.exp(-k2 * x["t"]))]


CASES = {
    "Langmuir-Hinshelwood rate": (
        langmuir,
        {"T": np.linspace(370, 430, 10), "a": np.linspace(0.1, 5, 10), "b": np.linspace(0.1, 5, 10)},
        {"k": 2.0, "E": 5000.0, "Ka": 1.5, "Kb": 0.7},
    ),
    "Reactions in series": (
        series,
        {"T": np.linspace(330, 370, 40), "t": np.linspace(0.5, 10, 25)},
        {"k1": 0.7, "E1": 4000.0, "k2": 0.1, "E2": 5000.0},
    ),
}


def by_plain_loop(function, candidates, scenarios):
    """Return the sensitivities, with the shape (scenarios, parameters, candidates, outputs)."""
    points = candidates.to_dict("records")
    columns = []
    for theta in scenarios.to_dict("records"):
        for name, value in theta.items():
            above = {**theta, name: value * (1 + STEP)}
            below = {**theta, name: value * (1 - STEP)}
            change = np.array([function(x, above) for x in points]) - np.array([function(x, below) for x in points])
            columns.append(change / (2 * STEP * value))
    return np.reshape(columns, (*scenarios.shape, len(points), -1))


def counting(function):
    """Return the function with a counter of its calls, so that it gets a call for each run."""
    calls = 0

    def counted(x, p):
        nonlocal calls
        calls += 1
        return function(x, p)

    return counted


def design(function, levels, nominal, scenarios):
    model = oed.FunctionModel(function, inputs=list(levels), parameters=nominal)
    return oed.DesignProblem(model, oed.Grid(levels), scenarios=scenarios, workers=1).solve(robust="average")


def cpu_timed(function, *arguments):
    """Return the function's result, and the CPU seconds that it took."""
    started = time.process_time()
    result = function(*arguments)
    return result, time.process_time() - started


def main():
    random = np.random.default_rng(1)
    for title, (function, levels, nominal) in CASES.items():
        factors = np.exp(0.2 * random.normal(size=(SCENARIOS, len(nominal))))
        scenarios = pd.DataFrame(factors * list(nominal.values()), columns=list(nominal))
        candidates = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)

        result, seconds = cpu_timed(design, function, levels, nominal, scenarios)
        expected, of_single_calls = cpu_timed(design, counting(function), levels, nominal, scenarios)
        _, of_loop = cpu_timed(by_plain_loop, function, candidates, scenarios)
        assert result.certified
        assert math.isclose(result.value, expected.value, rel_tol=1e-9)

        report(f"{title}, {len(candidates):,} candidates, {SCENARIOS} scenarios", f"{seconds:.2f} s")
        report("  the same design from single calls", f"{of_single_calls / seconds:.1f} times")
        report("  the plain loop, without a design", f"{of_loop / seconds:.1f} times")


if __name__ == "__main__":
    main()
