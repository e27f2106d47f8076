"""Whole runs in a Box: the best plan on a pool, alternating with moves of its runs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..finite.whole_runs import whole_runs
from ..weights.design import Design
from .cube import Cube
from .positions import merged, moved
from .problem import BoxProblem
from .rounds import BoxSearch

#: Each round costs a whole search for a plan.
_MOST_ROUNDS = 8
#: The rounds end when one closes less than this share of the gap to the optimal weights.
_WORTHWHILE = 1e-3
#: Where slopes cannot be used, this many random points around each run join the pool.
_SCATTERED = 40
#: Runs this close, as a share of their natural length, become repeats if that costs less than this share of the gap.
_REPEAT_RADIUS, _HARMLESS = 1e-3, 1e-6


def whole_runs_in_box(problem: BoxProblem) -> Design[Array]:
    """The support is given in the unit cube."""
    model, search = problem.model, BoxSearch(problem)
    optimum = search.run()
    pool = search.pool
    plan: Design[Array] | None = None
    for _ in range(_MOST_ROUNDS):
        on_pool = whole_runs(model.as_swept(pool), problem.objective, problem.options)
        trial = on_pool.at(pool.points[on_pool.support])
        if plan is not None and trial.value > plan.value - _WORTHWHILE * (plan.value - optimum.proof.bound):
            plan = trial if trial.value < plan.value else plan
            break
        if not model.cube.dimension:
            plan = trial
            break
        plan, new_points = _moved_runs(problem, trial, seed=len(pool))
        pool += model.pool(new_points)
    assert plan is not None
    return replace(plan, proof=optimum.proof).with_bound(min(optimum.proof.bound, plan.value))


def _moved_runs(problem: BoxProblem, plan: Design[Array], seed: int) -> tuple[Design[Array], Array]:
    """The plan at better places, if those are sure to keep to the limits; and points for the next pool."""
    model, options = problem.model, problem.options
    points = model.box.points(model.box.frame(plan.support), "The plan")  # rounded as the model saw them
    better = moved(model.cube, problem.objective, model.rows_at, points, plan.weights, reweigh=False)
    if options.budgets or not problem.objective.smooth:  # Gradients alone overspend, or stall at a kink.
        return plan, np.vstack([better, _scattered(model.cube, points, seed)])
    return plan if options.max_repeats is not None else _plan_at(problem, plan, better), better


def _scattered(cube: Cube, points: Array, seed: int) -> Array:
    """Around each point, at distances from a thousandth to a tenth of its natural length."""
    spread, random, size = np.repeat(points, _SCATTERED, axis=0), np.random.default_rng(seed), cube.dimension
    shifts = random.normal(size=(len(spread), size)) * 10 ** random.uniform(-3, -1, (len(spread), 1))
    spread[:, :size] = np.clip(spread[:, :size] + shifts * cube.sizes(spread), 0, 1)
    return spread


def _plan_at(problem: BoxProblem, plan: Design[Array], points: Array) -> Design[Array]:
    """The plan with its runs at `points`, near-duplicates as repeats, if that is no worse."""
    runs = problem.options.runs or 1
    for radius in (_REPEAT_RADIUS, 0.0):
        centres, weights = merged(problem.model.cube, points, plan.weights, radius)
        rows, allowed = problem.model.rows_at(centres)
        counts = np.round(weights * runs).astype(int)
        value = problem.objective.value(rows, counts / runs) if allowed.all() else np.inf
        if value <= plan.value + _HARMLESS * plan.gap:
            return Design(centres, rows, counts / runs, value, plan.proof, counts)
    return plan
