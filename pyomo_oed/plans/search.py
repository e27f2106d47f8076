"""Whole runs: efficient rounding, exchanges from many starts, and enumeration where that is affordable.

Two minorants keep the work small. The optimal weights' one shows which candidates can be part of a
better plan, and the current plan's own shows which swaps can improve it.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, largest
from ..weights.problem import Solution, Task
from ..weights.violators import all_scores, diverse, scan
from .exchanges import Plans, Rank

_POOL = 200
_MOST_ENUMERATED = 100_000
#: The restarts end after about this many plans have been judged. A count, so that results repeat.
_WORK = 400_000


def efficient_rounding(weights: Array, runs: int, most: int) -> Array:
    """The apportionment of Pukelsheim and Rieder, with at most `most` runs at a point."""
    counts = np.zeros(len(weights), int)
    kept = largest(weights, min(runs, int(np.count_nonzero(weights))))
    shares = weights[kept] / weights[kept].sum()
    counts[kept] = np.minimum(np.ceil((runs - len(kept) / 2) * shares), most)
    positive = np.maximum(weights, 1e-200)
    while counts.sum() > runs:
        counts[np.where(counts > 0, (counts - 1) / positive - positive * 1e-9, -np.inf).argmax()] -= 1
    while counts.sum() < runs:
        counts[np.where(counts < most, (counts + 1e-9) / positive, np.inf).argmin()] += 1
    return counts


@dataclass
class _Best:
    ids: Array
    counts: Array
    rank: Rank


class PlanSearch:
    def __init__(self, task: Task, relaxed: Solution, runs: int, most: int) -> None:
        self._task, self._relaxed, self._runs, self._most = task, relaxed, runs, most
        prices = relaxed.certificate.prices
        self._penalty = prices @ task.limits.costs if len(prices) else None
        self._scores = all_scores(task.table, relaxed.certificate.minorant, self._penalty)

    def _plans(self, ids: Array) -> Plans:
        task = self._task
        return Plans(task.objective, task.table.rows(ids), task.limits.costs[:, ids], self._runs, self._most)

    def run(self, extra: Array) -> tuple[Array, Array, Rank]:
        """The best plan found: candidates, their runs, and its rank. `extra` is a plan to try as well."""
        pool = self._pool(extra)
        for attempts in (4, 200):
            best = self._restarts(pool, extra, attempts)
            if self._proven(best.rank) or self._enumerate(best):
                return best.ids, best.counts, best.rank
        while self._exchange_with_all(best):
            pass
        return best.ids, best.counts, best.rank

    def _proven(self, rank: Rank) -> bool:
        relaxed = self._relaxed
        return rank[:2] == (0, 0) and rank[2] <= relaxed.value + relaxed.gap

    def _pool(self, extra: Array) -> Array:
        task, allowed = self._task, np.flatnonzero(self._scores > -np.inf)
        if len(allowed) <= 2 * _POOL:
            return allowed
        found = scan(task.table, self._relaxed.certificate.minorant, self._penalty)
        merit = found.scores - found.scores.min() + 1e-9 * np.ptp(found.scores) + 1e-300
        parts = [
            self._relaxed.ids, task.start, task.spanning, extra,
            found.ids[diverse(task.objective, task.table.rows(found.ids), (merit / merit.max()) ** 4, _POOL // 2)],
            largest(self._scores, _POOL // 4 + self._runs // self._most),
            np.random.default_rng(0).choice(allowed, _POOL // 4),
        ]  # fmt: skip
        return np.unique(np.concatenate(parts))

    def _restarts(self, pool: Array, extra: Array, attempts: int) -> _Best:
        plans, random = self._plans(pool), np.random.default_rng(0)
        weights = np.zeros(len(pool))
        weights[np.searchsorted(pool, self._relaxed.ids)] = self._relaxed.weights
        rounded = efficient_rounding(weights, self._runs, self._most)
        counts, rank = plans.improved(rounded)
        for attempt in range(attempts):
            if self._proven(rank) or (plans.work > _WORK and attempt > 3):
                break
            if attempt == 0 and len(extra) == self._runs:
                start = np.bincount(np.searchsorted(pool, extra), minlength=len(pool))
            else:
                # In turn: a few runs of the best plan redrawn, near the optimal weights or anywhere; and all.
                start, redrawn = counts.copy(), min(self._runs, 12 if attempt % 4 == 3 else 2 + attempt % 3)
                start -= random.multivariate_hypergeometric(start, redrawn)
                for _ in range(redrawn):
                    chance = (weights + (1.0 if attempt % 2 else 0.05) / len(pool)) * (start < self._most)
                    start[random.choice(len(pool), p=chance / chance.sum())] += 1
            trial, trial_rank = plans.improved(start)
            if trial_rank < rank:
                counts, rank = trial, trial_rank
        if self._penalty is not None:
            counts, rank = plans.improved_in_pairs(counts, rank, largest(self._scores[pool], 40))
        return _Best(pool[counts > 0], counts[counts > 0], rank)

    def _needed_total(self, best: _Best) -> float:
        """The scores of any better plan add up to more than this."""
        if best.rank[:2] != (0, 0):
            return -np.inf
        constant = self._relaxed.certificate.minorant.constant
        return self._runs * (constant - best.rank[2] - 1e-9 * (abs(constant) + abs(best.rank[2])))

    def _enumerate(self, best: _Best) -> bool:
        """Judge every plan that could be better, if there are few. Says whether it did."""
        ids = np.flatnonzero(self._scores > self._needed_total(best) - (self._runs - 1) * self._scores.max())
        size, runs = len(ids), self._runs
        if not size or size > 2000 or math.comb(size + runs - 1, min(runs, size - 1)) > _MOST_ENUMERATED:
            return False
        plans = self._plans(ids)
        # Stars and bars, by the positions of whichever are fewer.
        choices = itertools.combinations(range(size + runs - 1), min(runs, size - 1))
        while batch := list(itertools.islice(choices, 4096)):
            marks = np.array(batch, dtype=int).reshape(len(batch), min(runs, size - 1))
            if runs <= size - 1:
                counts = np.zeros((len(marks), size), int)
                np.add.at(counts, (np.arange(len(marks))[:, None], marks - np.arange(runs)), 1)
            else:
                counts = np.diff(marks, prepend=-1, append=size + runs - 1) - 1
            counts = counts[
                (counts.max(axis=1) <= self._most) & (counts @ self._scores[ids] > self._needed_total(best))
            ]
            position, rank = plans.best_of(counts, best.rank)
            if position is not None:
                best.ids, best.counts, best.rank = (
                    ids[counts[position] > 0],
                    counts[position][counts[position] > 0],
                    rank,
                )
        return True

    def _exchange_with_all(self, best: _Best) -> bool:
        """Improve the plan by swaps with any candidate. Says whether it did."""
        task, scores = self._task, self._scores
        floors = self._needed_total(best) - (best.counts @ scores[best.ids] - scores[best.ids])
        hopeful = scores > floors.min()
        local = task.objective.local(task.table.rows(best.ids), best.counts / self._runs)
        if local is not None and best.rank[:2] == (0, 0):
            slopes = all_scores(task.table, local.minorant(None))
            hopeful &= slopes > slopes[best.ids].min()
        ids, found = np.setdiff1d(np.flatnonzero(hopeful), best.ids, assume_unique=True), [best.ids]
        for first in range(0, len(ids), 20_000):
            part = np.concatenate([best.ids, ids[first : first + 20_000]])
            plans, counts = self._plans(part), np.zeros(len(part), int)
            counts[: len(best.ids)] = best.counts
            found.append(part[plans.promising(counts, best.rank, scores[part], floors)])
        pool = np.unique(np.concatenate(found))
        counts = np.zeros(len(pool), int)
        counts[np.searchsorted(pool, best.ids)] = best.counts
        counts, rank = self._plans(pool).improved(counts)
        if not Plans.beats(rank, best.rank):
            return False
        best.ids, best.counts, best.rank = pool[counts > 0], counts[counts > 0], rank
        return True
