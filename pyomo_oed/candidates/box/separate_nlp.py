"""An NLP whose points each belong to one scenario, so that the searches of all scenarios share their batches."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...arrays import Array, Ids, Mask, Rows
from ...criteria.stack import LeafStack, squared_norm_of_each, transform_each
from ...design.approximate.stacked_newton import settle_each
from ...models.evaluator import evaluate_with_effects, weighted_by_noise
from ...sensitivities.evaluation import Status
from ...sweep.job import Job
from .cube import Cube
from .derivatives import RunDerivatives
from .differentiable_model import DifferentiableModel
from .nlp import BoxNLP
from .objectives import RunObjective
from .pool import BoxModel


def rows_in_own_scenarios(job: Job, frame: pd.DataFrame, scenarios: Ids) -> Rows | None:
    """Solve each run in its own scenario alone. With a job bound to it, this is an `OwnScenarioSolver`."""
    result = evaluate_with_effects(job.model, frame, job.thetas[scenarios])
    weighted = weighted_by_noise(job.model, result)
    if (result.status != Status.ALLOWED).any():
        return None
    return job.model.weighting(result.names).compress(weighted)[:, None]


def _own_rows(rows: Rows, scenarios: Ids) -> Array:
    """Return each plan's rows (plans, runs, outputs, parameters) in its scenario. They may be the only ones given."""
    if rows.shape[2] == 1:
        return rows[:, :, 0]
    return rows[np.arange(len(rows)), :, scenarios]


@dataclass(frozen=True)
class SeparateSensitivities:
    """A sensitivity function for each point, in one scenario."""

    own_scenarios: Ids
    #: The L of each.
    roots: Array
    runs = 1

    @property
    def scenarios(self) -> Collection[int]:
        return self.own_scenarios.tolist()

    def take(self, positions: Ids) -> SeparateSensitivities:
        """Return the functions at these positions."""
        return SeparateSensitivities(self.own_scenarios[positions], self.roots[positions])

    def values(self, rows: Rows) -> Array:
        return squared_norm_of_each(_own_rows(rows, self.own_scenarios)[:, 0] @ self.roots)

    def linearise(self, rows: Rows) -> tuple[Array, Array]:
        return self.values(rows), self.roots[:, None, None]


@dataclass(frozen=True)
class SeparateEfficiencies:
    """A `LogEfficiency` for each point, in one scenario, with the weights optimised anew for each design."""

    stack: LeafStack
    #: Each design's first weights. Those of the runs that only pad a design are zero.
    weights: Array

    @property
    def runs(self) -> int:
        return self.weights.shape[1]

    @property
    def own_scenarios(self) -> Ids:
        return self.stack.scenarios

    @property
    def scenarios(self) -> Collection[int]:
        return self.own_scenarios.tolist()

    def take(self, positions: Ids) -> SeparateEfficiencies:
        """Return the efficiencies at these positions."""
        return SeparateEfficiencies(self.stack.take(positions), self.weights[positions])

    def values(self, rows: Rows) -> Array:
        values, _ = self.linearise(rows)
        return values

    def linearise(self, rows: Rows) -> tuple[Array, Array]:
        stack = self.stack
        whitened = transform_each(_own_rows(rows, stack.scenarios), stack.transform)
        weights, local = settle_each(stack, whitened, self.weights)
        values = -local.values / stack.log_coefficient if stack.log_coefficient else -np.log(local.values)
        factors = np.sqrt(weights / local.scales[:, None]) * local.is_regular[:, None]
        roots = factors[:, :, None, None] * (stack.transform @ local.minorants(None).roots)[:, None]
        return np.where(local.is_regular, values, -np.inf), roots[:, :, None]


class SeparateNLP(BoxNLP):
    """A point ends in a further coordinate, its *owner*: the position of its objective among several.

    To the local methods that is a discrete input with a single level, so they leave it alone.
    """

    def __init__(
        self,
        model: BoxModel,
        differentiable: DifferentiableModel,
        objectives: SeparateSensitivities | SeparateEfficiencies,
    ) -> None:
        super().__init__(model, differentiable, objectives)
        self._objectives = objectives
        self._plain = BoxNLP(model, differentiable, objectives)
        self.cube = Cube(self.cube.origins, np.append(self.cube.level_counts, 1))
        #: Whether `evaluate` has met a point that is not allowed, in its own scenario or in another.
        self.has_met_infeasible = False

    def owned(self, runs: Array, owners: Ids) -> Array:
        """Return the points that consist of these runs, and have these owners."""
        return np.column_stack([self._plain.from_runs(runs), owners])

    def owners(self, points: Array) -> Ids:
        """Return the owner of each point."""
        return points[:, -1].astype(int)

    def to_runs(self, points: Array) -> Array:
        return self._plain.to_runs(points[:, :-1])

    def snap_to_steps(self, points: Array) -> Array:
        return np.column_stack([self._plain.snap_to_steps(points[:, :-1]), points[:, -1]])

    def evaluate(self, points: Array) -> tuple[Array, Mask]:
        values, is_feasible = super().evaluate(points)
        self.has_met_infeasible |= not is_feasible.all()
        return values, is_feasible

    def _objective_at(self, points: Array) -> RunObjective:
        return self._objectives.take(self.owners(points))

    def _derivatives(self, points: Array, anew: bool, needs_derivatives: bool) -> RunDerivatives:
        own_scenarios = np.repeat(self._objectives.own_scenarios[self.owners(points)], self.runs)
        return RunDerivatives(self.differentiable, self.to_runs(points), anew, None, own_scenarios, needs_derivatives)
