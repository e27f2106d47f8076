"""Continuous spaces: Williams-Otto against its grid, and Pyomo.DoE's reactor against `run_doe`."""

import logging

from common import report, timed  # isort: split

import numpy as np
import williams_otto
from pyomo.contrib.doe import DesignOfExperiments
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

    box = oed.Box({"CA[0]": (1, 5), **{f"T[{k / 8:g}]": (300, 700) for k in range(9)}})
    model = oed.ProcessModel.from_experiment(doe_reactor(), relative=True)
    result, ours = timed(lambda: oed.DesignProblem(model, box).solve())
    with oed.embedded_ipopt():
        doe = DesignOfExperiments(doe_reactor(), objective_option="determinant", scale_nominal_param_value=True)
        _, theirs = timed(doe.run_doe)
    point = dict(zip(box.ranges, doe.results["Experiment Design"]))
    report(
        f"DoE reactor, log10 det M a run: run_doe in {theirs:.1f} s",
        f"{np.log10(np.linalg.det(model.information(point))):.4f}",
    )
    report(f"  the design on the Box, in {ours:.1f} s", f"{-result.value / np.log(10):.4f}", "at least run_doe's")


if __name__ == "__main__":
    logging.disable(logging.INFO)
    main()
