"""Optimal weights on a finite set of candidates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Array
from ..criteria.basis import root_from_grams
from ..criteria.objective import Objective
from ..errors import InputError, ModelError, listing
from ..sensitivities.evaluation import Status
from ..spaces.budget import Budget
from ..spaces.candidates import Candidates
from ..sweep.audit import sample_of
from ..sweep.job import with_outputs
from ..sweep.table import Chunk, Table
from ..weights.limits import WIDENING, Limits, roomiest
from ..weights.problem import Solution, Task
from ..weights.start import completed
from .options import Request


@dataclass(frozen=True)
class Found:
    """A design, and a lower bound on the value of every design."""

    points: pd.DataFrame
    rows: Array
    weights: Array
    value: float
    bound: float
    solution: Solution
    #: Maps each budget's costs to the rows of `Limits.costs`: (cost − offset) / unit.
    offsets: Array
    units: Array
    counts: Array | None = None

    @property
    def gap(self) -> float:
        return max(self.value - self.bound, 0.0)


def _summary(chunk: Chunk) -> tuple[Array, Sequence[str], Sequence[str], bool]:
    return chunk.status, chunk.reasons, chunk.output_names, chunk.reused


def _predictions(chunk: Chunk) -> tuple[int, Array, Sequence[str]]:
    return chunk.start, np.array(chunk.stored.outputs), chunk.output_names


class FiniteStudy:
    searched = False

    def __init__(self, candidates: Candidates, table: Table, complete: Callable[[pd.DataFrame], pd.DataFrame]) -> None:
        """`complete` adds the inputs that the candidates leave out."""
        self.candidates, self.table, self.complete = candidates, table, complete
        summaries = list(table.map(_summary))
        status = np.concatenate([summary[0] for summary in summaries])
        self.allowed = status == Status.ALLOWED
        self.count, self.unsolved = (
            int(np.count_nonzero(self.allowed)),
            int(np.count_nonzero(status == Status.UNSOLVED)),
        )
        self.reused = all(summary[3] for summary in summaries)
        self._reasons = [reason for summary in summaries for reason in summary[1]]
        names = [list(summary[2]) for summary in summaries if summary[2]]
        self.output_names = names[0] if names else []
        if any(set(other) != set(self.output_names) for other in names):
            raise ModelError("The model's function returns different outputs for different candidates.")
        if not self.count:
            causes = listing((f"{count:,} × {reason}" for reason, count in Counter(self._reasons).most_common()), 3)
            kind = ModelError if self.unsolved else InputError
            raise kind(
                f"The space is empty, for every candidate was excluded: {causes}. Check the ranges, and that "
                "the model solves from its own starting values."
            )
        self._roots: dict[int, Array] = {}

    @cached_property
    def excluded(self) -> pd.DataFrame:
        frame = self.candidates.frame(np.flatnonzero(~self.allowed))
        return frame.assign(reason=pd.Series(self._reasons, dtype=str))

    @cached_property
    def sample(self) -> tuple[pd.DataFrame, Array]:
        """Candidates for the audit, and their rows."""
        ids = sample_of(self.allowed)
        return self.candidates.frame(ids), self.table.rows(ids)

    def root(self, scenario: int, size: int) -> Array:
        """Rows R with RᵀR the mean information of the allowed candidates."""
        if scenario not in self._roots:
            self._roots[scenario] = root_from_grams(lambda t: self.table.gram(scenario, t) / self.count, size)
        return self._roots[scenario]

    def predictions(self, chunk: int) -> tuple[int, Array, Sequence[str]]:
        """A chunk's first id, its outputs and their names."""
        return next(self.table.map(_predictions, chunks=[chunk]))

    def costs(self, budgets: Sequence[Budget]) -> Array:
        """A row for each budget; zero for candidates that are not allowed."""
        costs = np.zeros((len(budgets), self.table.size))
        batch: list[pd.DataFrame] = []
        for number in range(self.table.chunk_count if budgets else 0):
            start, outputs, names = self.predictions(number)
            kept = np.flatnonzero(self.allowed[start : start + len(outputs)])
            if len(kept):
                frame = with_outputs(self.complete(self.candidates.frame(start + kept)), outputs[kept], names)
                batch.append(frame.set_axis(start + kept))
            if batch and (sum(map(len, batch)) >= 2**20 or number + 1 == self.table.chunk_count):
                frame, batch = pd.concat(batch), []
                costs[:, frame.index] = [budget._costs(frame, len(frame) < self.count) for budget in budgets]
        return costs

    def limits(self, request: Request) -> tuple[Limits, Array, Array]:
        """The limits with a feasible start, and the offsets and units of the budgets."""
        cap = request.max_weight or np.inf
        if request.max_repeats is not None and request.runs is not None:
            cap = request.max_repeats / request.runs
        if cap * self.count < 1 - 1e-12:
            name, least = (
                ("max_repeats", -(-(request.runs or 1) // self.count))
                if request.max_repeats
                else ("max_weight", 1 / self.count)
            )
            raise InputError(f"With {self.count} allowed candidates, {name} must be at least {least:.8g}.")
        offsets = np.array([budget._per_run(request.runs) for budget in request.budgets])
        excess = (self.costs(request.budgets) - offsets[:, None]) * self.allowed
        # The typical size, not the largest: one prohibitive cost must not blur the others.
        typical = [np.median(np.abs(row[row != 0])) if row.any() else 1.0 for row in excess]
        units = np.array(typical)
        excess[np.abs(excess) <= 4e-16 * np.abs(offsets)[:, None]] = 0
        limits = Limits(excess / units[:, None], cap)
        if not limits.binding:
            return limits, offsets, units
        anchor, room = roomiest(limits, self.allowed)
        if room < -0.1 * WIDENING:
            raise self._over_budget(request, limits, anchor, offsets, units)
        cramped = room < WIDENING or cap * self.count < 1 + 1e-9
        return (replace(limits, anchor=anchor if len(offsets) else None, widening=WIDENING * cramped), offsets, units)

    def _over_budget(self, request: Request, limits: Limits, anchor: Array, offsets: Array, units: Array) -> InputError:
        for number, budget in enumerate(request.budgets):
            room = roomiest(replace(limits, costs=limits.costs[[number]]), self.allowed)[1]
            if room < 0:
                least = budget._needs(offsets[number] - room * units[number], request.runs)
                return InputError(f"No design meets {budget._label()}: the least that would do is {least}.")
        means = np.maximum(limits.costs @ anchor, 0) * units + offsets
        needs = listing(budget._needs(mean, request.runs) for budget, mean in zip(request.budgets, means))
        return InputError(
            f"Each budget can be met alone, but not all together. The least that would do, in their order: {needs}."
        )

    def ids_of(self, points: pd.DataFrame, what: str) -> list[list[int]]:
        columns = [name for name in self.candidates.columns if name in points]
        matches = self.candidates.find(points[columns])
        for position in [i for i, match in enumerate(matches) if not match][:1]:
            raise InputError(
                f"{what} has the point {points[columns].iloc[position].to_dict()}, which is not a candidate."
            )
        return matches

    def task(self, objective: Objective, request: Request, limits: Limits, start: Array | None = None) -> Task:
        if start is None and request.initial is not None:
            start = np.array([i for match in self.ids_of(request.initial, "initial=") for i in match], dtype=int)
        spanning = completed(np.zeros(0, int), objective, self.table, 1e-2)
        start = (
            spanning
            if start is None
            else completed(np.unique(start[self.allowed[start]]), objective, self.table, 1e-10)
        )
        if limits.anchor is not None:
            spanning = np.union1d(spanning, np.flatnonzero(limits.anchor))
            start = np.union1d(start, np.flatnonzero(limits.anchor))
        if limits.capped:
            # One point more than the cap demands, so that there is room inside it.
            spare = np.flatnonzero(self.allowed)[
                np.linspace(0, self.count - 1, min(self.count, 2 * limits.least_support + 1)).astype(int)
            ]
            start = np.union1d(start, spare)
        return Task(objective, self.table, limits, start, spanning, request.efficiency, request.eps)

    def optimise(self, objective: Objective, request: Request, start: Array | None = None) -> tuple[Found, Task]:
        limits, offsets, units = self.limits(request)
        task = self.task(objective, request, limits, start)
        solution = request.algorithm._run(task)
        rows = self.table.rows(solution.ids)
        if limits.widening and len(offsets):
            # The widening leaves room for traces of runs that the budget does not.
            real = np.where(solution.weights > 1e-8, solution.weights, 0.0)
            if not np.isfinite(objective.value(rows, real)):
                needs = listing(budget._needs(mean, request.runs) for budget, mean in zip(request.budgets, offsets))
                raise InputError(
                    f"The runs that the budget allows cannot estimate the parameters. Anything above {needs} would do."
                )
        points, bound = self.candidates.frame(solution.ids), solution.value - solution.gap
        return Found(points, rows, solution.weights, solution.value, bound, solution, offsets, units), task

    def solve(self, objective: Objective, request: Request) -> Found:
        return self.optimise(objective, request)[0]

    def exact(self, objective: Objective, request: Request) -> Found:
        from .whole_runs import whole_runs

        return whole_runs(self, objective, request)
