"""Whole runs in a Box: moves of the runs themselves, alternating with exchanges among all points met so far."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, distinct_rows, largest
from ..errors import InputError
from ..finite.shares import optimal_weights, weight_problem
from ..finite.whole_runs import whole_runs
from ..weights.design import Design, Proof
from .climb import settled
from .explore import explore
from .landscape import Landscape
from .peaks import scores_of
from .pool import Pool
from .positions import merged
from .problem import BoxProblem
from .round_levels import with_round_levels
from .rounds import BoxSearch
from .runs import Found, landscapes, polished, sought, starts_for
from .samples import with_cheapest
from .scouting import Race, scout

#: Each round costs a whole search for a plan.
_MOST_ROUNDS = 8
#: The rounds end when one gains less than this share of efficiency.
_WORTHWHILE = 1e-6
#: Runs this close, as a share of their natural length, become repeats if that costs less than this share.
_REPEAT_RADIUS, _HARMLESS = 1e-3, 1e-8
#: Shares of efficiency. The scan for a bound stops at gains below the first. Where its bound is closer than the
#: second, a missed peak would matter, so a whole search follows.
_ROUGHLY, _TIGHT = 2e-3, 0.1
#: With so many inputs, no search finds the highest of all peaks, and the bound is widened by that share instead.
_COUNTLESS_PEAKS, _ALLOWANCE = 16, 0.05


def plan_with_weights(problem: BoxProblem, is_few: bool) -> Design[Array]:
    """The support is given in the unit cube. The optimal weights give the bound, and points to begin with."""
    found = sought(problem, problem.samples) if is_few else None
    search = BoxSearch(problem)
    proof = search.run().proof
    plan = _Plans(problem, search.pool, proof).best(found, exchange=True)
    return plan.with_bound(min(proof.bound, plan.value))


def plan_without_weights(problem: BoxProblem) -> Design[Array]:
    """The bound comes from one scan of the Box, for the best weights on the points that the search has met."""
    pool = with_cheapest(problem, problem.samples)
    found = sought(problem, pool)
    if len(found.others):
        pool += problem.model.pool(found.others)
    proof = _rough_proof(problem, pool, found.others)
    plan = _Plans(problem, pool, proof).best(found, exchange=problem.options.runs != 1)
    return plan.with_bound(min(proof.bound, plan.value))


def _rough_proof(problem: BoxProblem, pool: Pool, tops: Array) -> Proof:
    options = replace(problem.options, efficiency=0.999, max_repeats=None)
    try:
        design = optimal_weights(weight_problem(problem.model.as_swept(pool), problem.objective, options), options)
    except InputError:  # What would do for whole runs is the more useful answer.
        whole_runs(problem.model.as_swept(pool), problem.objective, problem.options)
        raise
    proof, scale = design.proof, problem.objective.gap_for(design.rows, design.weights, np.exp(-1))
    land, constant = scores_of(problem, proof, scale), proof.certificate.minorant.constant / scale
    known = np.vstack([pool.points[design.support], tops[:4]])
    highest = _scanned(land, np.vstack([known, starts_for(land, pool, 0, 0.5)]))
    if land.cube.dimension >= _COUNTLESS_PEAKS:
        highest += _ALLOWANCE
    elif highest - (constant - design.value / scale) < _TIGHT:
        found = explore(land, land, np.vstack([known, starts_for(land, pool, 1)]), 1, 1e-8)
        highest = found.values.max(initial=highest)
    return replace(proof, bound=min(proof.bound, scale * (constant - highest)))


def _scanned(land: Landscape, starts: Array) -> float:
    """The highest value, with each climb's last gain once more, since those are cut short."""
    first = scout(land, starts, 4, 1.0, _ROUGHLY, Race(1, 0.6))
    best = largest(first.values, 6)
    best = best[np.isfinite(first.values[best])]
    if not len(best):
        return -np.inf
    values = scout(land, first.plans[best], 3, first.lengths[best], _ROUGHLY).values
    return float(np.max(values + (values - first.values[best]).clip(0)))


class _Plans:
    def __init__(self, problem: BoxProblem, pool: Pool, proof: Proof) -> None:
        self._problem, self._model, self._pool, self._proof = problem, problem.model, pool, proof
        self._runs = problem.options.runs or 1
        self._land = landscapes(problem, np.full(self._runs, 1 / self._runs))[0]

    def _merit(self, runs: Array | None) -> float:
        return -np.inf if runs is None else float(self._land(self._land.plans_of(runs))[0])

    def best(self, found: Found | None, exchange: bool) -> Design[Array]:
        runs, starts = (None, None) if found is None else (found.runs, found.starts)
        if found is not None and len(found.others):
            self._pool += self._model.pool(found.others)
        merit = self._merit(runs)
        for _ in range(_MOST_ROUNDS if exchange or not np.isfinite(merit) else 0):
            try:
                on_pool = whole_runs(self._model.as_swept(self._pool), self._problem.objective, self._problem.options)
            except InputError:
                if np.isfinite(merit):
                    break
                raise
            trial = np.repeat(self._pool.points[on_pool.support], np.asarray(on_pool.counts), axis=0)
            if runs is not None and abs(self._merit(trial) - merit) <= _WORTHWHILE and _ > 0:
                break
            better = polished(self._problem, trial) if self._model.cube.dimension else trial
            own, trial = max((self._merit(trial), trial), (self._merit(better), better), key=lambda pair: pair[0])
            gain = own - merit if np.isfinite(merit) else np.inf
            if gain > 0:
                runs, merit = trial, own
            if gain > 1e-3 and starts is not None:  # No start had led here.
                starts = 1, starts[1] + 1
            if gain <= _WORTHWHILE or not self._model.cube.dimension:
                break
            self._pool += self._model.pool(better)
        assert runs is not None
        plan = self._design(runs, replace(self._proof, starts=starts))
        return with_round_levels(self._problem, plan, np.inf)

    def _design(self, runs: Array, proof: Proof) -> Design[Array]:
        """With near-duplicates as repeats, if that is no worse."""
        centres, weights = merged(self._model.cube, runs, np.full(len(runs), 1 / len(runs)), _REPEAT_RADIUS)
        repeated = np.repeat(self._model.box.snapped(centres), np.round(weights * len(runs)).astype(int), axis=0)
        if len(centres) < len(runs):
            plans, values = settled(self._land, self._land.plans_of(repeated))
            for trial, merit in ((self._land.runs_of(plans), values[0]), (repeated, self._merit(repeated))):
                runs = trial if merit >= self._merit(runs) - _HARMLESS else runs
        points, back = distinct_rows(runs)
        counts, rows = np.bincount(back), self._model.rows_at(points)[0]
        weights = counts / len(runs)
        return Design(points, rows, weights, self._problem.objective.value(rows, weights), proof, counts)
