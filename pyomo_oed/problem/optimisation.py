"""A criterion, with earlier runs and scenarios, put to a study; and its answer as a result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, compressed, stacked
from ..criteria.average import Sum
from ..criteria.base import Context, Criterion
from ..criteria.objective import Objective
from ..errors import InputError
from ..finite.options import Request
from ..finite.space import Found
from ..tables.columns import counts_of
from .model_experiments import ArraySource, ModelSource, Study
from .scenarios import Scenarios, least_efficiency

Source = ModelSource | ArraySource


@dataclass(frozen=True)
class Earlier:
    """Runs that have been made, and their share α of all runs."""

    points: pd.DataFrame
    rows: Array
    counts: Array
    alpha: float

    @staticmethod
    def read(source: Source, thetas: Array, table: Any, runs: int | None) -> Earlier | None:
        if table is None:
            return None
        if runs is None:
            raise InputError("previous= needs runs=, the number of new runs, to weigh the old against the new.")
        if isinstance(table, pd.DataFrame) and not len(table):
            return None
        points = source.runs(table, "previous=")
        counts, whole = counts_of(points, "previous=")
        if not whole:
            raise InputError(
                "previous= has weights, which do not say how many runs were made. Give a row for each run, or "
                "a runs column."
            )
        if not counts.any():
            return None
        rows = source.rows(points[counts > 0], thetas, "previous=", made=True)
        return Earlier(points[counts > 0], rows, counts[counts > 0], counts.sum() / (counts.sum() + runs))

    def root(self, scenario: int) -> Array:
        """Rows R with RᵀR the mean information of the earlier runs."""
        tall = stacked(self.rows[:, scenario], self.counts / self.counts.sum())
        return compressed(tall) if len(tall) > 4 * tall.shape[1] else tall


class Question:
    def __init__(
        self,
        source: Source,
        study: Study,
        criterion: Criterion,
        request: Request,
        previous: Any = None,
        robust: str | None = None,
        scenarios: Scenarios | None = None,
    ) -> None:
        self.source, self.study, self.criterion, self.request = source, study, criterion, request
        self.robust, self._scenarios = robust, scenarios
        self.thetas = source.nominal[None] if scenarios is None else scenarios.thetas
        self.earlier = Earlier.read(source, self.thetas, previous, request.runs)
        self._doubt = 0.0
        if scenarios is None:
            self.objective = self._bound(0)
            return
        self._parts = [self._bound(scenario) for scenario in range(1, len(self.thetas))]
        tight = Request(
            budgets=request.budgets, runs=request.runs, max_weight=request.max_weight, max_repeats=request.max_repeats
        )
        self._optima = [study.solve(part, tight.tightened(0.1 if study.searched else 0.002)) for part in self._parts]
        if robust == "average":
            self.objective = Sum(self._parts, scenarios.probabilities)
        else:
            self.objective, self._doubt = least_efficiency(self._parts, self._optima)
            self.request = request.tightened(0.5)  # The other half is for the doubt.

    def _bound(self, scenario: int) -> Objective:
        source = self.source
        root = self.study.root(scenario, len(source.names))
        jacobians = partial(source.jacobians, theta=self.thetas[scenario])
        context = Context(source.names, root, source.accuracy, root[:0], 1.0, scenario, jacobians)
        if self.earlier is not None:
            context = context.after(self.earlier.root(scenario), self.earlier.alpha)
        return self.criterion._bind(context)

    def solve(self) -> Found:
        return self._checked(self.study.solve(self.objective, self.request))

    def exact(self) -> Found:
        return self._checked(self.study.exact(self.objective, self.request))

    def _checked(self, found: Found) -> Found:
        """The last line of defence: no bound from any iteration may lie above a value that was reached."""
        history = found.solution.history
        bounds = [row["value"] - row["gap"] for row in history if np.isfinite(row["gap"])]
        slack = 1e-6 * abs(self.objective.gap_for(found.rows, found.weights, 0.5)) + 1e-9 * abs(found.value)
        if not self.study.searched and max(bounds, default=-np.inf) > min(row["value"] for row in history) + slack:
            raise InputError(
                f"The criterion {self.criterion} contradicts its own bounds: it is not convex, or its gradient "
                "is wrong."
            )
        return replace(found, bound=found.bound - self._doubt)

    def mismatch(self, *designs: Found) -> str | None:
        """What the audit finds wrong with the sensitivities that these designs rest on."""
        used = [(found.points, found.rows) for found in designs]
        used += [] if self.earlier is None else [(self.earlier.points, self.earlier.rows)]
        return self.source.mismatch(self.study, self.thetas, used)

    def value(self, rows: Array, weights: Array) -> float:
        """The value of any runs. The basis spans only what the candidates do, and would drop the rest unseen."""
        for leaf in self.objective.leaves():
            scaled = rows[:, leaf.scenario].reshape(-1, rows.shape[-1]) / leaf.basis.scale
            if np.linalg.norm(scaled @ leaf.basis.null_space.T) > 1e-5 * np.linalg.norm(scaled):
                raise InputError(
                    "The design responds to parameters that no candidate does, so the two cannot be compared. "
                    "Widen the space to take in the design's runs."
                )
        return self.objective.value(rows, weights)

    def information_root(self, found: Found) -> Array:
        """Rows R with RᵀR the nominal information per run, of the old runs and the new together."""
        tall = stacked(found.rows[:, 0], found.weights)
        if self.earlier is not None:
            alpha = self.earlier.alpha
            tall = np.vstack([np.sqrt(alpha) * self.earlier.root(0), np.sqrt(1 - alpha) * tall])
        # A column that the study found to be mere rounding stays zero here too.
        real = self.study.root(0, tall.shape[1]).any(axis=0) | (self.earlier is not None)
        return compressed(tall * real)

    def scenario_efficiency(self, found: Found) -> pd.Series | None:
        if self._scenarios is None:
            return None
        values = [
            part.efficiency(found.rows, found.weights, best.bound) for part, best in zip(self._parts, self._optima)
        ]
        return pd.Series(values, index=self._scenarios.labels, name="efficiency")

    def sensitivity(self, found: Found, points: pd.DataFrame) -> tuple[Array, float]:
        """The score of any points, NaN where they are not allowed; and the bound on an optimum's scores."""
        rows, allowed, frame = self.source.probe(points, self.thetas)
        certificate, scores = found.solution.certificate, np.full(len(points), np.nan)
        if allowed.any():
            scores[allowed] = certificate.minorant.slopes(rows[allowed])
            for budget, price, offset, unit in zip(
                self.request.budgets, certificate.prices, found.offsets, found.units
            ):
                scores[allowed] -= price * (budget._costs(frame[allowed], False) - offset) / unit
        return scores, certificate.minorant.constant - found.solution.value
