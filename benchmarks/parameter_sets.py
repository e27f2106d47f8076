"""Twelve runs under many sets of parameters, against a plain loop of `model.at(...).simulate(...)`."""

from common import report, timed  # isort: split

import numpy as np
import pandas as pd
import recycle
import williams_otto
from tank import stirred_tank

import pyomo_oed as oed
from pyomo_oed.models.model import evaluator_of
from pyomo_oed.models.parameter_sets import predict_sets

SETS = 10_000
#: The loop is timed on so many sets, and extrapolated.
LOOPED_SETS = 50
SCENARIOS = 500


def draws(model, spreads, count):
    """Return log-normal sets of parameters around the nominal ones, a row each."""
    factors = np.exp(np.random.default_rng(1).normal(size=(count, len(spreads))) * spreads)
    return pd.DataFrame(model.parameters.to_numpy() * factors, columns=model.parameters.index)


def values(name, model, ranges, spreads):
    random = np.random.default_rng(0)
    runs = pd.DataFrame({column: random.uniform(*ends, 12) for column, ends in ranges.items()})
    thetas = draws(model, spreads, SETS)
    _, together = timed(predict_sets, evaluator_of(model), runs, thetas.to_numpy())
    _, looped = timed(lambda: [model.at(theta).simulate(runs) for _, theta in thetas[:LOOPED_SETS].iterrows()])
    report(f"{name}: {SETS:,} sets in {together:.2f} s", f"{looped * SETS / LOOPED_SETS / together:.0f} times")


def robust_design():
    """Time one robust design against a design for each scenario, which it needs for their efficiencies."""
    model = stirred_tank()
    grid = oed.Grid({"T": [300, 320, 340, 360], "tau": [1, 10, 30]})
    scenarios = draws(model, [0.3, 0.1], SCENARIOS)
    _, together = timed(lambda: oed.DesignProblem(model, grid, scenarios=scenarios).solve(robust="average"))
    sample = scenarios[:LOOPED_SETS]
    _, looped = timed(lambda: [oed.DesignProblem(model.at(theta), grid).solve() for _, theta in sample.iterrows()])
    ratio = looped * SCENARIOS / LOOPED_SETS / together
    report(f"Tank: robust over {SCENARIOS} scenarios in {together:.2f} s", f"{ratio:.0f} times")


def main():
    values("Tank", stirred_tank(), {"T": (300, 360), "tau": (1, 30)}, [0.3, 0.1])
    reactor = williams_otto.declare(williams_otto.build())
    values("Williams-Otto", reactor, {"F": (20, 23), "T": (550, 600), "t": (1, 20)}, [0.1, 0.005] * 3)
    m = recycle.build()
    recycle.initialise(m)
    values(
        "Recycle", recycle.declare(m), {"flow": (2e-4, 5e-3), "T": (299, 320), "recycle": (0.05, 0.9)}, [0.2, 0.01, 0.1]
    )
    robust_design()


if __name__ == "__main__":
    main()
