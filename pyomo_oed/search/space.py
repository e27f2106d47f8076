"""Optimal weights in a Box: a finite problem on a growing pool, and a search of the Box for violators."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..arrays import Array, compressed, distinct_rows, largest, squared_norms, stacked
from ..criteria.basis import Basis
from ..criteria.objective import Objective
from ..errors import InputError
from ..finite.options import Request
from ..finite.space import FiniteStudy, Found
from ..progress import progress
from ..sensitivities.evaluation import Status
from ..spaces.box import UnitBox
from ..spaces.candidates import TableCandidates
from ..sweep.job import Job, with_outputs
from ..sweep.table import Chunk, Table
from ..weights.adaptive import AdaptiveDiscretization
from ..weights.problem import Task
from ..weights.violators import all_scores
from .climb import Cube, along_axes, climb
from .positions import merged, moved, onto_targets

_MOST_ROUNDS = 60


@dataclass(frozen=True)
class _Pool:
    """Allowed points of the Box, with their numbers."""

    points: Array
    rows: Array
    outputs: Array

    def __add__(self, other: _Pool) -> _Pool:
        new = ~(KDTree(self.points).query(other.points, distance_upper_bound=1e-13)[0] < 1)
        return _Pool(
            *(np.concatenate([own, theirs[new]]) for own, theirs in zip(vars(self).values(), vars(other).values()))
        )


def _arrays(chunk: Chunk) -> tuple[Array, Array, list[str]]:
    return (
        np.array(chunk.rows[chunk.allowed]),
        np.array(chunk.stored.outputs[chunk.allowed]),
        list(chunk.output_names),
    )


class BoxStudy:
    searched = True

    def __init__(self, box: UnitBox, points: Array, sampled: FiniteStudy, job: Job) -> None:
        """`sampled` holds the space-filling `points`, and `job` evaluates any others."""
        self.box, self._job = box, replace(job, cache=None)
        self.excluded, self.unsolved, self.count = sampled.excluded, sampled.unsolved, sampled.count
        self.output_names, self.complete = sampled.output_names, sampled.complete
        self.sample, self.reused = sampled.sample, False
        self._cube = Cube(box.low / (box.high - box.low), box.level_counts)
        parts = [part for part in sampled.table.map(_arrays) if len(part[0])]
        outputs = [part[1][:, [part[2].index(name) for name in self.output_names]] for part in parts]
        self._samples = _Pool(
            points[sampled.allowed], np.concatenate([part[0] for part in parts]), np.concatenate(outputs)
        )
        self._roots = [sampled.root(scenario, job.thetas.shape[1]) for scenario in range(len(job.thetas))]
        for scenario in range(len(job.thetas)):
            self._explore(scenario)
        places = self._samples.points
        self._neighbours = (
            KDTree(places).query(places, min(len(places), 2 * places.shape[1] + 5))[1].reshape(len(places), -1)
        )

    def root(self, scenario: int, size: int) -> Array:
        return self._roots[scenario]

    def _explore(self, scenario: int) -> None:
        """A few samples that carry a whole direction may be the far tail of a narrow peak. Climb to it.

        Otherwise the peak could outweigh the basis by more than floating point can hold.
        """
        for _ in range(5):
            forward = Basis(self._roots[scenario], self._job.model._accuracy).forward
            leverages = squared_norms(self._samples.rows[:, scenario], forward) / self.count
            if leverages.max() < 0.3 or not self._cube.dimension:
                return

            def log_leverage(points: Array, forward: Array = forward) -> Array:
                rows, allowed = self._rows_at(points)
                return np.where(allowed, np.log(squared_norms(rows[:, scenario], forward) + 1e-300), -np.inf)

            peaks, heights = climb(self._cube, log_leverage, self._samples.points[largest(leverages, 8)], 0.01)
            if heights.max() < np.log(100 * self.count):
                return
            found = self._pool(peaks)
            self._samples += found
            tall = stacked(found.rows[:, scenario], np.full(len(found.rows), 1 / self.count))
            real = self._roots[scenario].any(axis=0)
            self._roots[scenario] = compressed(np.vstack([self._roots[scenario], tall * real]))

    def _evaluated(self, points: Array) -> tuple[_Pool, Array]:
        """The points with their numbers, which are zero where the mask says that they are not allowed."""
        distinct, back = distinct_rows(points)
        chunk = self._job.on(self.box.frame(distinct), in_parts=True)
        allowed = chunk.status == Status.ALLOWED
        rows, outputs = (
            np.zeros((len(distinct), *self._samples.rows.shape[1:])),
            np.zeros((len(distinct), len(self.output_names))),
        )
        if allowed.any():
            order = [list(chunk.output_names).index(name) for name in self.output_names]
            rows[allowed], outputs[allowed] = chunk.rows[allowed], chunk.stored.outputs[allowed][:, order]
        return _Pool(points, rows[back], outputs[back]), allowed[back]

    def _pool(self, points: Array) -> _Pool:
        pool, allowed = self._evaluated(distinct_rows(points)[0])
        return _Pool(*(array[allowed] for array in vars(pool).values()))

    def _rows_at(self, points: Array) -> tuple[Array, Array]:
        pool, allowed = self._evaluated(points)
        return pool.rows, allowed

    def _finite(self, pool: _Pool) -> FiniteStudy:
        table = Table.of_arrays(pool.rows, pool.outputs, self.output_names)
        return FiniteStudy(TableCandidates(self.box.frame(pool.points)), table, self.complete)

    def _costs(self, request: Request, pool: _Pool, allowed: Array) -> Array:
        costs = np.zeros((len(request.budgets), len(allowed)))
        if len(costs) and allowed.any():
            frame = with_outputs(self.complete(self.box.frame(pool.points)), pool.outputs, self.output_names)[allowed]
            costs[:, allowed] = [budget._costs(frame, True) for budget in request.budgets]
        return costs

    def _peaks(
        self, request: Request, pool: _Pool, found: Found, task: Task, known: Array, eps: float
    ) -> tuple[Array, Array]:
        """Local maxima of the score: from the support, the `known` peaks, and the samples that top their neighbours."""
        certificate = found.solution.certificate

        def score(points: Array) -> Array:
            at, allowed = self._evaluated(points)
            excess = (self._costs(request, at, allowed) - found.offsets[:, None]) / found.units[:, None]
            return np.where(allowed, certificate.minorant.slopes(at.rows) - certificate.prices @ excess, -np.inf)

        scores = all_scores(task.table, certificate.minorant) - certificate.prices @ task.limits.costs
        tops = np.flatnonzero(scores[: len(self._neighbours)] >= scores[self._neighbours].max(axis=1))
        tops = tops[largest(scores[tops], 12 + 4 * pool.points.shape[1] + len(found.weights))]
        support = pool.points[found.solution.ids]
        starts = np.vstack(
            [support, known, pool.points[[scores.argmax(), *tops]], along_axes(self._cube, score, support)]
        )
        # A start next to an earlier one would climb the same peak.
        close = KDTree(
            starts / np.append(np.full(self._cube.dimension, 1e-3), np.full(len(self._cube.level_counts), 0.5))
        )
        later = [j for i, j in close.query_pairs(1.0) if j >= len(found.weights)]
        return climb(self._cube, score, np.delete(starts, later, axis=0), 0.01 * eps)

    def _tidied(
        self, objective: Objective, request: Request, pool: _Pool, found: Found, worst: float, move: bool
    ) -> tuple[_Pool, Found] | None:
        """The design with its clusters merged and its points moved, if its value is at most `worst`."""
        points, sizes = pool.points[found.solution.ids], set()
        quick = replace(request, algorithm=AdaptiveDiscretization(solver="newton"))
        for radius, least in ((0.05, 1e-4), (0.01, 1e-4), (0.01, 0.0), (1e-3, 0.0), (1e-5, 0.0), (0.0, 0.0)):
            centres, weights = merged(self._cube, points, found.weights, radius)
            centres, weights = (centres[weights > least], weights[weights > least] / weights[weights > least].sum())
            if len(centres) in sizes:
                continue
            sizes.add(len(centres))
            if move and objective.smooth and not request.budgets and self._cube.dimension:
                centres = moved(self._cube, objective, self._rows_at, centres, weights, reweigh=True)
            small = self._pool(centres)
            if len(small.points) and not np.isfinite(objective.value(small.rows, np.ones(len(small.points)))):
                small = self._pool(onto_targets(self._cube, objective, self._rows_at, centres))
            if not len(small.points) or not np.isfinite(objective.value(small.rows, np.ones(len(small.points)))):
                continue
            try:
                better = self._finite(small).optimise(objective, quick, np.arange(len(small.points)))[0]
            except InputError:  # The merged points break a budget.
                continue
            if better.value <= worst:
                return small, better
        return None

    def _search(self, objective: Objective, request: Request) -> tuple[_Pool, Found]:
        algorithm = request.algorithm
        if not isinstance(algorithm, AdaptiveDiscretization) or request.max_weight not in (None, 1):
            raise InputError(
                "On a Box, neither VertexDirection nor max_weight can be used: points may lie arbitrarily "
                "close together, so a cap on each limits nothing. Use a Grid."
            )
        started, pool, start = time.perf_counter(), self._samples, None
        if request.initial is not None:
            given = self._pool(self.box.points(request.initial, "initial="))
            pool += given
            start = KDTree(pool.points).query(given.points)[1]
        inner = replace(request, initial=None, max_repeats=None).tightened(0.1)
        pool = self._with_cheapest(inner, pool)
        history: list[dict[str, float]] = []
        peaks, shortfall, bound = pool.points[:0], None, -np.inf

        def on_pool() -> tuple[Found, Task]:
            remaining = replace(
                algorithm,
                max_iterations=max(1, algorithm.max_iterations - len(history)),
                violator_tolerance=0.0,
                weight_tolerance=0.0,
            )
            found, task = self._finite(pool).optimise(objective, replace(inner, algorithm=remaining), start)
            for row in found.solution.history:
                history.append({**row, "iteration": len(history) + 1, "seconds": time.perf_counter() - started})
            return found, task

        with progress(None, "searching the Box", "rounds") as advance:
            for round_number in range(1, _MOST_ROUNDS + 1):
                found, task = on_pool()
                eps = replace(task, efficiency=request.efficiency, eps=request.eps).allowed_gap(
                    found.rows, found.weights
                )
                tidy = self._tidied(objective, inner, pool, found, found.value, move=True)
                if tidy is not None and len(history) < algorithm.max_iterations:
                    pool += tidy[0]
                    start = KDTree(pool.points).query(tidy[0].points)[1]
                    found, task = on_pool()
                peaks, scores = self._peaks(request, pool, found, task, peaks, eps)
                previous, bound = (bound, min(found.bound, found.solution.certificate.minorant.constant - scores.max()))
                history[-1]["gap"] = found.value - bound
                advance(1)
                if found.value - bound <= 0.7 * eps:
                    break
                shortfall = algorithm._limit_reached(len(history) - 1, started)
                if shortfall or bound == previous or round_number == _MOST_ROUNDS:
                    shortfall = (
                        None
                        if found.value - bound <= eps
                        else shortfall or "the search of the Box could not narrow the gap further"
                    )
                    break
                peaks, start = peaks[largest(scores, 4 * len(found.weights))], found.solution.working
                pool += self._pool(peaks)
        solution = replace(found.solution, history=history, shortfall=shortfall)
        tidy = self._tidied(
            objective, inner, pool, found, max(bound + eps, found.value + 0.1 * eps * bool(shortfall)), move=False
        )
        if tidy is not None:
            pool, found = pool + tidy[0], replace(tidy[1], offsets=found.offsets, units=found.units)
        return pool, replace(found, bound=min(bound, found.value), solution=solution)

    def _with_cheapest(self, request: Request, pool: _Pool) -> _Pool:
        """A budget that no sample meets may still be met between them."""
        for number, budget in enumerate(request.budgets):
            costs = self._costs(request, pool, np.ones(len(pool.points), bool))[number]
            if costs.min() >= budget._per_run(request.runs):

                def saving(points: Array, number: int = number) -> Array:
                    at, allowed = self._evaluated(points)
                    return np.where(allowed, -self._costs(request, at, allowed)[number], -np.inf)

                pool += self._pool(climb(self._cube, saving, pool.points[largest(-costs, 8)], 1e-12 * np.ptp(costs))[0])
        return pool

    def solve(self, objective: Objective, request: Request) -> Found:
        return self._search(objective, request)[1]

    def exact(self, objective: Objective, request: Request) -> Found:
        pool, relaxed = self._search(objective, request)
        runs, plan = request.runs or 1, None
        for _ in range(8):
            trial = self._finite(pool).exact(objective, request)
            if plan is not None and trial.value > plan.value - 1e-3 * (plan.value - relaxed.bound):
                plan = trial if trial.value < plan.value else plan
                break
            plan, points = trial, self.box.points(trial.points, "The plan")
            if not self._cube.dimension:
                break
            better = [moved(self._cube, objective, self._rows_at, points, trial.weights, reweigh=False)]
            if request.budgets or not objective.smooth:  # Gradients alone overspend, or stall at a kink.
                spread = np.repeat(points, 40, axis=0)
                random = np.random.default_rng(len(pool.points))
                shifts = random.normal(size=(len(spread), self._cube.dimension)) * 10 ** random.uniform(
                    -3, -1, (len(spread), 1)
                )
                spread[:, : self._cube.dimension] = np.clip(
                    spread[:, : self._cube.dimension] + shifts * self._cube.sizes(spread), 0, 1
                )
                better.append(spread)
            elif request.max_repeats is None:
                plan = self._plan_at(objective, plan, better[0], runs)
            pool += self._pool(np.vstack(better))
        assert plan is not None
        return replace(
            plan,
            bound=min(relaxed.bound, plan.value),
            solution=relaxed.solution,
            offsets=relaxed.offsets,
            units=relaxed.units,
        )

    def _plan_at(self, objective: Objective, plan: Found, points: Array, runs: int) -> Found:
        """The plan with its runs at `points`, near-duplicates as repeats, if that is no worse."""
        for radius in (1e-3, 0.0):
            centres, weights = merged(self._cube, points, plan.weights, radius)
            rows, allowed = self._rows_at(centres)
            counts = np.round(weights * runs).astype(int)
            value = objective.value(rows, counts / runs) if allowed.all() else np.inf
            if value <= plan.value + 1e-6 * plan.gap:
                frame: pd.DataFrame = self.box.frame(centres)
                return replace(plan, points=frame, rows=rows, weights=counts / runs, value=value, counts=counts)
        return plan
