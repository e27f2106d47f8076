"""Optimal weights on continuous spaces: Williams-Otto against its grid, and ten inputs of Pyomo.DoE's reactor."""

import logging

from common import report, timed  # isort: split

import numpy as np
import williams_otto
from references import doe_reactor

import pyomo_oed as oed
from pyomo_oed.models.model import evaluator_of


def main():
    model = williams_otto.declare(williams_otto.build())
    result, seconds = timed(
        lambda: oed.DesignProblem(model, oed.Box({"F": (20, 23), "T": (550, 600), "t": (1, 20)})).solve()
    )
    trajectories = evaluator_of(model).solver.horizon.lanes
    on_grid = oed.DesignProblem(model, williams_otto.grid()).solve().value
    report(f"Williams-Otto: D in {seconds:.1f} s", f"{result.value:.6f}", f"at most the grid's {on_grid:.6f}")
    report("  trajectories", trajectories, "under 4,040")

    model = oed.ProcessModel.from_experiment(doe_reactor(), relative=True)
    result, seconds = timed(lambda: oed.DesignProblem(model, oed.Box({"CA": (1, 5), "T": (300, 700)})).solve())
    report(f"DoE reactor, optimal weights in {seconds:.1f} s: log10 det M a run", f"{-result.value / np.log(10):.4f}")


if __name__ == "__main__":
    logging.disable(logging.INFO)
    main()
