"""The adaptive discretization algorithms of Schmid, Seufert and Bortz."""

from __future__ import annotations

import itertools
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..errors import InputError, real_number, whole_number
from .problem import Solution, Task
from .violators import Scan, diverse, scan, scan_until
from .working_set import Weights, solve_weights

logger = logging.getLogger(__name__)

Tolerance = float | Callable[[int], float]

PRECISION_LIMIT = "floating point cannot prove a smaller gap on this problem"


@dataclass(frozen=True)
class AdaptiveDiscretization:
    """Alternates between the weights on a small working set and a search for violators.

    A tolerance is an absolute gap, or a function of the iteration k that returns one. `batch` is the
    most violators to add at once: 1 is the paper's algorithm, and None suits the problem's size.
    """

    exchange: bool = True
    violator: str = "worst"
    weight_tolerance: Tolerance = 0.0
    violator_tolerance: Tolerance = 0.0
    batch: int | None = None
    solver: str = "ipopt"
    max_iterations: int = 1000
    time_limit: float | None = None

    def __post_init__(self) -> None:
        if self.violator not in ("worst", "any"):
            raise InputError(f'violator must be "worst" or "any", not {self.violator!r}.')
        if self.solver not in ("ipopt", "newton"):
            raise InputError(f'solver must be "ipopt" or "newton", not {self.solver!r}.')
        whole_number(self.max_iterations, "max_iterations")
        if self.batch is not None:
            whole_number(self.batch, "batch")
        if self.time_limit is not None and real_number(self.time_limit, "time_limit") < 0:
            raise InputError("time_limit is in seconds and must not be negative.")
        for name in ("weight_tolerance", "violator_tolerance"):
            if not callable(getattr(self, name)):
                self._tolerance(name, 0)

    def _run(self, task: Task) -> Solution:
        started, working = time.perf_counter(), task.start
        history: list[dict[str, float]] = []
        found: Scan | None = None
        best: Solution | None = None
        lowest, idle = np.inf, 0
        rows = task.table.rows(working)
        eps = task.allowed_gap(rows, task.limits.on(working).inside())
        for k in itertools.count():
            # 1. The weights on Xᵏ.
            design, eps = self._weights(task, working, rows, eps, k)
            support, value = design.weights > 0, design.local.value
            goal = eps - (self._tolerance("violator_tolerance", k) if self.violator == "worst" else 0.0)

            # 2. A violator, or the proof that there is none.
            shortfall = self._limit_reached(k, started) or (PRECISION_LIMIT if idle > 20 else None)
            found = self._search(task, design, len(working), goal, found, thorough=shortfall is not None)
            gap = _gap(task, design, found)
            solution = Solution(
                working[support], design.weights[support], value, gap, design.certificate, None, history, working
            )
            history.append(record(k, solution, len(working), found.scanned, time.perf_counter() - started))
            if gap <= goal:
                return solution
            best = solution if best is None or not gap > best.gap or value < best.value - eps else best
            violators = self._choose(task, design, working, rows, found)
            if not len(violators) and found.complete and not self._will_tighten(task, design, k):
                shortfall = PRECISION_LIMIT
            if shortfall:
                return replace(best if np.isfinite(best.gap) else solution, shortfall=shortfall)

            # 3. Xᵏ⁺¹. Dropping points is safe from cycling only while the value falls.
            improved = value < lowest - max(2 * design.gap, task.rounding(design.local))
            lowest = min(lowest, value)
            idle = 0 if improved or gap > 100 * max(design.gap, task.rounding(design.local)) else idle + 1
            kept = _kept(task, design, working, rows) if self.exchange and improved else working
            working = np.union1d(kept, violators)
            rows = task.table.rows(working)
        raise AssertionError

    def _tolerance(self, name: str, k: int) -> float:
        given = getattr(self, name)
        tolerance = real_number(given(k) if callable(given) else given, name)
        if tolerance < 0:
            raise InputError(f"{name} must not be negative, but is {tolerance} at iteration {k}.")
        return tolerance

    def _weights(self, task: Task, working: Array, rows: Array, eps: float, k: int) -> tuple[Weights, float]:
        """The weights, and the gap that the stopping rule allows them."""
        limits, given = task.limits.on(working), self._tolerance("weight_tolerance", k)
        slack = self._tolerance("violator_tolerance", k) if self.violator == "worst" else 0.0
        if task.eps is not None and not callable(self.violator_tolerance) and slack > 0 and slack >= eps:
            raise InputError(f"violator_tolerance ({slack:g}) must be below eps ({eps:g}), or nothing can stop.")
        for _ in range(3):
            room = eps - slack if eps > slack else eps
            # A constant tolerance above eps would never end, and a tighter solve still meets it.
            asked = given if given and (callable(self.weight_tolerance) or given < room) else 0.3 * room
            design = solve_weights(task.objective, rows, limits, self.solver, asked, loose=given > 0)
            guess, eps = eps, task.allowed_gap(rows, design.weights)
            if design.gap <= max(given, 0.5 * eps) or eps > 0.9 * guess:
                break
        return design, eps

    def _will_tighten(self, task: Task, design: Weights, k: int) -> bool:
        """Could a later term of a tolerance sequence let the same working set pass?"""
        floor = 10 * task.rounding(design.local)
        names = ("weight_tolerance", "violator_tolerance")
        return any(callable(getattr(self, name)) and self._tolerance(name, k) > floor for name in names)

    def _limit_reached(self, k: int, started: float) -> str | None:
        if k + 1 >= self.max_iterations:
            return f"it reached max_iterations={self.max_iterations}"
        if self.time_limit is not None and time.perf_counter() - started >= self.time_limit:
            return f"it reached time_limit={self.time_limit:g} s"
        return None

    def _batch(self, task: Task) -> int:
        size = max(leaf.basis.rank for leaf in task.objective.leaves())
        return int(self.batch or max(20, min(4 * size + size * size // 8, 300), task.limits.least_support))

    def _search(self, task: Task, design: Weights, points: int, goal: float, last: Scan | None, thorough: bool) -> Scan:
        minorant, prices = design.certificate.minorant, design.certificate.prices
        penalty = prices @ task.limits.costs if len(prices) else None
        if task.limits.capped:
            return scan(task.table, minorant, penalty, top=points + self._batch(task))
        if self.violator == "worst" or thorough:
            return scan(task.table, minorant, penalty)
        level = minorant.constant - design.local.value + max(goal, design.gap) + task.rounding(design.local)
        return scan_until(task.table, minorant, penalty, level, last.next_chunk if last else 0)

    def _choose(self, task: Task, design: Weights, working: Array, rows: Array, found: Scan) -> Array:
        """The violators to add: candidates that beat the working set's marginal point."""
        scores = design.certificate.scores(rows, task.limits.on(working))
        level = scores[task.limits.fill(scores)[0][-1]] + 0.5 * task.rounding(design.local)
        new = (found.scores > level) & ~np.isin(found.ids, working)
        ids, batch = found.ids[new], self._batch(task)
        if batch == 1 or len(ids) <= batch or task.limits.capped:
            return ids[:batch]
        return ids[diverse(task.objective, task.table.rows(ids), found.scores[new] - level, batch)]


def _gap(task: Task, design: Weights, found: Scan) -> float:
    """The proven gap; NaN after a partial search, which proves nothing."""
    if not found.complete:
        return np.nan
    gap = design.local.value - design.certificate.bound(found.scores, task.limits)
    return max(gap, 0.0) + task.rounding(design.local)


def _kept(task: Task, design: Weights, working: Array, rows: Array) -> Array:
    """The support, and whatever else the next weight problem needs to be well posed."""
    support = working[design.weights > 0]
    if design.self_certified:
        return support
    # Here the certificate is not unique, and points without weight are what pins it down.
    scores = design.certificate.scores(rows, task.limits.on(working))
    close = working[np.argsort(-scores)[: 2 * len(support) + 2 * len(task.spanning)]]
    return np.union1d(np.union1d(support, close), task.spanning)


def record(k: int, solution: Solution, points: int, scanned: int, seconds: float) -> dict[str, float]:
    """One row of the history."""
    logger.debug("iteration %d: value %.10g, gap %.3g, %d points", k + 1, solution.value, solution.gap, points)
    return {
        "iteration": k + 1,
        "value": solution.value,
        "gap": solution.gap,
        "points": points,
        "support": len(solution.ids),
        "scanned": scanned,
        "seconds": seconds,
    }
