"""What an algorithm is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ..arrays import EPSILON, Array
from ..criteria.objective import Local, Minorant, Objective
from .limits import Limits


class Chunk(Protocol):
    """Consecutive candidates of a table."""

    start: int

    @property
    def rows(self) -> Array:
        """Noise-weighted Jacobians (candidates, scenarios, outputs, d)."""

    @property
    def allowed(self) -> Array:
        """Which of the candidates may be used."""


class Table(Protocol):
    """The candidates' sensitivities, wherever they are kept."""

    size: int
    chunk_count: int

    def rows(self, ids: Array) -> Array:
        """The rows of these candidates."""

    def map(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        each: Array | None = None,
        chunks: Sequence[int] | None = None,
    ) -> Iterator[Any]:
        """`function(chunk, *arguments)` for each chunk, with the chunk's part of `each` last if given."""


@dataclass(frozen=True)
class Task:
    objective: Objective
    table: Table
    limits: Limits
    #: X⁰: the objective is finite on it, and the limits can be met on it.
    start: Array
    #: Candidates that span all directions. A singular design needs them for its certificate.
    spanning: Array
    efficiency: float
    eps: float | None = None

    def allowed_gap(self, rows: Array, weights: Array) -> float:
        return self.objective.gap_for(rows, weights, self.efficiency) if self.eps is None else self.eps

    def rounding(self, local: Local) -> float:
        """How far rounding may have moved a computed gap. Every reported gap includes it."""
        return self.objective.rounding * local.scale + 4 * EPSILON * abs(local.value)


@dataclass(frozen=True)
class Certificate:
    """A minorant, and the prices of the budgets."""

    minorant: Minorant
    prices: Array

    def scores(self, rows: Array, limits: Limits) -> Array:
        """Each point's slope, less the price of what it spends."""
        return self.minorant.slopes(rows) - self.prices @ limits.costs

    def bound(self, scores: Array, limits: Limits) -> float:
        """No design within the limits has a lower value, if `scores` holds the highest scores."""
        return self.minorant.constant - limits.best_mean(scores)


@dataclass(frozen=True)
class Solution:
    ids: Array
    weights: Array
    value: float
    gap: float
    certificate: Certificate
    #: Why the algorithm stopped short, or None if it met its stopping rule.
    shortfall: str | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    #: The last working set, from which a related problem can start.
    working: Array = field(default_factory=lambda: np.zeros(0, int))
