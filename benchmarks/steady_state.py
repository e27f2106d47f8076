"""Square systems against solving the Pyomo model with Ipopt for each candidate and differencing."""

import logging

from common import report, timed  # isort: split

import benzene
import flowsheets
import numpy as np
import pandas as pd
import recycle
from pyomo.contrib.doe import DesignOfExperiments
from references import doe_reactor

import pyomo_oed as oed
from pyomo_oed.models.model import evaluator_of


def seconds_by_ipopt(m, declaration, grid, sample):
    """The time for the whole grid, from a walk along neighbouring candidates, which gives warm starts."""
    name, *others = grid.levels
    middle = {other: grid.levels[other][len(grid.levels[other]) // 2] for other in others}
    values = grid.levels[name][:sample]
    flowsheets.by_ipopt(m, declaration, {name: values[0], **middle})
    _, seconds = timed(lambda: [flowsheets.by_ipopt(m, declaration, {name: value, **middle}) for value in values])
    return seconds / len(values) * len(grid)


def benzene_job():
    m = benzene.build()
    _, ours = timed(lambda: oed.DesignProblem(benzene.declare(m), benzene.GRID).solve())
    declaration = {
        "inputs": {"feed": m.feed, "volume": m.volume},
        "parameters": dict(m.k.items()),
        "outputs": {"y": m.fraction},
    }
    m.outflow.setlb(None)  # Ipopt is slow with a root on a bound, which would flatter the ratio.
    theirs = seconds_by_ipopt(m, declaration, benzene.GRID, 50)
    report(f"benzene: {ours:.2f} s against {theirs:.0f} s", f"{theirs / ours:.0f} times", "at least 100")


def recycle_job():
    m = recycle.build()
    recycle.initialise(m)
    problem, ours = timed(lambda: oed.DesignProblem(recycle.declare(m), recycle.grid(), workers=1))
    fs = m.fs
    declaration = {
        "inputs": {
            "flow": fs.mixer.feed.flow_vol,
            "T": fs.heater.outlet.temperature,
            "recycle": fs.splitter.split_fraction[0, "recycle"],
        },
        "parameters": {**recycle.kinetics(m), "dH": fs.reactions.dh_rxn["R1"]},
        "outputs": {"T": fs.splitter.product.temperature},
    }
    theirs = seconds_by_ipopt(m, declaration, recycle.grid(), 10)
    report(
        f"recycle, 10,000 candidates, one core: {ours:.1f} s against {theirs:.0f} s",
        f"{theirs / ours:.0f} times",
        "at least 100",
    )
    report("  candidates lost", len(problem.solve().excluded), "none")


def doe_job():
    model, setup = timed(oed.ProcessModel.from_experiment, doe_reactor(), relative=True)
    names = ["CA[0]", *(f"T[{k / 8:g}]" for k in range(9))]
    table = pd.DataFrame(np.random.default_rng(0).uniform([1] + [300] * 9, [5] + [700] * 9, (5000, 10)), columns=names)
    _, ours = timed(oed.DesignProblem, model, table, workers=1)
    timings = []
    for backend in sorted({"casadi", oed.ipopt.backends.default_backend()}) * 3:
        solver = oed.ipopt.plugin.EmbeddedIpopt(backend=backend)
        doe = DesignOfExperiments(doe_reactor(), step=1e-4, scale_nominal_param_value=True, solver=solver)
        timings.append(timed(doe.compute_FIM))
    theirs, each = min(seconds for _, seconds in timings), (ours + setup) / len(table)
    report(
        f"DoE reactor, a candidate: {1e3 * each:.2f} ms against compute_FIM's {theirs:.2f} s",
        f"{theirs / each:.0f} times",
        "at least 500",
    )
    report(
        "  largest relative difference",
        f"{np.abs(timings[0][0] / model.information().to_numpy() - 1).max():.1e}",
        "at most 1e-4",
    )


def large_job():
    with oed.embedded_ipopt():
        m, declaration, levels = flowsheets.pfr(345)
    model, setup = timed(oed.ProcessModel, m, **declaration)
    _, seconds = timed(oed.DesignProblem, model, oed.Grid(levels), workers=1)
    report(f"PFR with {evaluator_of(model).solver.size:,} unknowns: set-up", f"{setup:.1f} s")
    report("  a candidate", f"{1e3 * seconds / len(oed.Grid(levels)):.0f} ms")


if __name__ == "__main__":
    logging.disable(logging.INFO)
    for job in (benzene_job, recycle_job, doe_job, large_job):
        job()
