"""Moving the runs of a plan themselves: all together where they have few coordinates, and else one at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, largest
from ..spaces.budget import per_run
from .climb import climb
from .explore import Explored, explore
from .goals import Merit, Spending
from .landscape import Landscape
from .pool import Pool
from .problem import BoxProblem
from .shapes import pulses, varied

#: All runs are sought together up to this many coordinates, and climbed together up to that many.
_SOUGHT_TOGETHER, _CLIMBED_TOGETHER = 64, 160
#: The starts of a search: the best of so many plans of samples, varied plans, and single pulses.
_DRAWN, _BEST_SAMPLES, _VARIED, _PULSES = 400, 10, 18, 12
#: Generations of variations: one for so many coordinates, and at most that many.
_COORDINATES_A_GENERATION, _MOST_GENERATIONS = 6, 12
#: A climb ends when it gains less than this share of efficiency.
_TOLERANCE = 1e-11
#: While the hills are sought, a kink is rounded off over this share of the criterion.
_ROUGH = 3e-3


class Found(NamedTuple):
    #: A point for each run; None if no allowed plan can estimate the parameters.
    runs: Array | None
    #: Other good runs that were met on the way.
    others: Array
    #: How many starts led to it, and their number.
    starts: tuple[int, int]


def landscapes(
    problem: BoxProblem, weights: Array, fixed: Pool | None = None, missing: int = 0
) -> tuple[Landscape, Landscape]:
    """For runs with these weights, beside `fixed` ones and `missing` typical ones; and the same, roughly."""
    options, model, share = problem.options, problem.model, 1 / (problem.options.runs or 1)
    limits = np.array([per_run(budget, options.runs) for budget in options.budgets]) * (1 - missing * share)
    others = [(problem.typical, np.full(1, missing * share))] if missing else []
    if fixed is not None and len(fixed):
        others.append((fixed.rows, np.full(len(fixed), share)))
        limits -= share * model.costs(options.budgets, fixed, np.ones(len(fixed), bool)).sum(axis=1)
    goal = Merit(problem.objective, problem.typical, weights, others)
    spending = Spending(options.budgets, limits=limits, shares=weights) if options.budgets else None
    land = Landscape(model, problem.slopes, goal, spending, options.max_repeats)
    return land, land if problem.objective.smooth else land.with_goal(replace(goal, smoothing=_ROUGH))


def starts_for(land: Landscape, pool: Pool, seed: int, share: float = 1.0) -> Array:
    """`share` of the usual number."""
    box, runs, random = land.slopes.box, land.goal.runs, np.random.default_rng(seed)
    ids = random.integers(len(pool), size=(_DRAWN, runs)) if runs > 1 else random.permutation(len(pool))[:_DRAWN, None]
    best = pool.points[ids[largest(land.goal.local(pool.rows[ids])[0], round(share * _BEST_SAMPLES))].ravel()]
    shaped = random.permutation(varied(box, round(share * _VARIED) * runs, random))
    single = pulses(box, best[0], round(share * _PULSES))
    pulsed = np.tile(best[:runs], (len(single), 1))
    pulsed[::runs] = single
    return land.plans_of(np.vstack([best, shaped, pulsed]))


def _explored(lands: tuple[Landscape, Landscape], starts: Array, effort: float = 1.0) -> Explored:
    size = lands[0].cube.dimension + len(lands[0].cube.level_counts)
    generations = round(effort * min(size // _COORDINATES_A_GENERATION, _MOST_GENERATIONS))
    return explore(*lands, starts, generations, _TOLERANCE)


def sought(problem: BoxProblem, pool: Pool) -> Found:
    """From many starts."""
    runs = problem.options.runs or 1
    if runs > 1 and runs * pool.points.shape[1] > _SOUGHT_TOGETHER:
        return _one_by_one(problem, pool, runs)
    lands = landscapes(problem, np.full(runs, 1 / runs))
    found = _explored(lands, starts_for(lands[0], pool, seed=1))
    tops = lands[0].runs_of(found.plans)
    return Found(tops[:runs] if len(tops) else None, tops, (found.reached, found.starts))


def _one_by_one(problem: BoxProblem, pool: Pool, runs: int) -> Found:
    """Each run is sought beside those before it, and typical ones for those to come; a few are then sought again."""
    chosen, others, counts = list[Array](), [pool.points[:0]], []
    for number in range(runs + (runs if runs <= 3 else 0)):
        own, fixed = chosen[number % runs : number % runs + 1], chosen[: number % runs] + chosen[number % runs + 1 :]
        fixed_pool = problem.model.evaluate(np.array(fixed))[0] if fixed else None
        lands = landscapes(problem, np.full(1, 1 / runs), fixed_pool, runs - 1 - len(fixed))
        starts = np.vstack([*own, *chosen, starts_for(lands[0], pool, number + 1, 0.5)])
        found = _explored(lands, starts, 1 / runs)
        if not len(found.plans):
            return Found(None, np.vstack(others), (0, found.starts))
        chosen[number % runs : number % runs + 1] = [found.plans[0]]
        others.append(found.plans)
        counts.append((found.reached, found.starts))
    return Found(np.array(chosen), np.vstack(others), min(counts[-runs:]))


def polished(problem: BoxProblem, runs: Array) -> Array:
    """The top of the plan's own hill."""
    count = len(runs)
    is_together = count * problem.model.cube.dimension <= _CLIMBED_TOGETHER
    if is_together or count == 1:
        land, rough = landscapes(problem, np.full(count, 1 / count))
        runs = land.runs_of(climb(land, land.plans_of(runs), _TOLERANCE, rough=rough)[0])
    if count > 1 and (not is_together or problem.slopes.has_blind_edges):
        runs = runs.copy()
        for number in range(count):
            fixed = problem.model.evaluate(np.delete(runs, number, axis=0))[0]
            land, rough = landscapes(problem, np.full(1, 1 / count), fixed)
            runs[number] = climb(land, runs[[number]], 1e3 * _TOLERANCE, rough=rough)[0][0]
    return runs
