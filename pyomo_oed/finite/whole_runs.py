"""A plan of whole runs on a finite set of candidates, or the reason why there is none."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..criteria.objective import Objective
from ..errors import InputError, listing
from ..plans.search import PlanSearch
from ..weights.limits import Limits
from ..weights.problem import Task
from ..weights.start import fewest_runs
from .options import Request

if TYPE_CHECKING:
    from .space import FiniteStudy, Found


def whole_runs(study: FiniteStudy, objective: Objective, request: Request) -> Found:
    runs = request.runs or 1
    most = min(request.max_repeats or runs, runs)
    try:
        relaxed, task = study.optimise(objective, request)
    except InputError:
        # What would do for weights is too little for whole runs, which cannot be made in traces.
        if len(request.budgets) == 1:
            budget, costs = request.budgets[0], study.costs(request.budgets)[0]
            plan = _thrifty_plan(study, objective, costs, runs, most)
            if len(plan) == runs and costs[plan].mean() > budget._per_run(runs):
                least = budget._needs(costs[plan].mean(), runs)
                raise InputError(
                    f"No plan of {runs} runs meets {budget._label()}: the least that would do is {least}."
                ) from None
        raise
    spending = task.limits.costs.sum(axis=0)
    thrifty = _thrifty_plan(study, objective, spending, runs, most) if request.budgets else np.zeros(0, int)
    ids, counts, rank = PlanSearch(task, relaxed.solution, runs, most).run(thrifty)
    rows = study.table.rows(ids)
    value = task.objective.value(rows, counts / runs)
    if rank[0] > 0 or not np.isfinite(value):
        raise _impossible(study, request, relaxed, task, thrifty)
    points = study.candidates.frame(ids)
    return replace(relaxed, points=points, rows=rows, weights=counts / runs, value=value, counts=counts)


def _thrifty_plan(study: FiniteStudy, objective: Objective, costs: Array, runs: int, most: int) -> Array:
    """The cheapest candidates that estimate the parameters, filled up with the cheapest of all; one id a run."""
    costs = np.where(study.allowed, costs, np.inf)
    plan = fewest_runs(objective, study.table, costs).tolist()
    for cheap in np.argsort(costs, kind="stable")[: min(runs, study.count)].tolist():
        plan += [cheap] * max(0, min(most - plan.count(cheap), runs - len(plan)))
    return np.array(plan)


def _impossible(study: FiniteStudy, request: Request, relaxed: Found, task: Task, thrifty: Array) -> InputError:
    runs = request.runs or 1
    free = replace(task, limits=Limits.none(study.table.size))
    solution = replace(relaxed.solution, certificate=replace(relaxed.solution.certificate, prices=np.zeros(0)))

    def search(count: int) -> Array | None:
        ids, counts, _ = PlanSearch(free, solution, count, count).run(np.zeros(0, int))
        return (
            np.repeat(ids, counts) if np.isfinite(task.objective.value(study.table.rows(ids), counts / count)) else None
        )

    needed = len(fewest_runs(task.objective, study.table))
    while needed - 1 > (0 if request.budgets else runs) and needed > runs and search(needed - 1) is not None:
        needed -= 1
    if needed > runs or not request.budgets:
        return InputError(
            f"{runs} run(s) cannot estimate the parameters: at least {max(needed, runs + 1)} are needed. "
            "Plan more runs, measure more outputs in each, or choose fewer parameters with of=[...]."
        )
    plan = thrifty if len(thrifty) == runs else search(runs)
    means = task.limits.costs[:, thrifty if plan is None else plan].mean(axis=1) * relaxed.units + relaxed.offsets
    needs = listing(b._needs(max(mean, limit), runs) for b, mean, limit in zip(request.budgets, means, relaxed.offsets))
    return InputError(
        f"No plan of {runs} whole runs was found that meets the budget and estimates the parameters. "
        f"The least found to do is {needs}."
    )
