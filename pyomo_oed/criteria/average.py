"""The compound criterion Ψ(M) = Σ ζᵤ Ψᵤ(M), a weighted sum of criteria (Läuter 1974)."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, Rows, finite_array
from ..errors import InputError, listing
from .base import BuiltIn, Criterion, bind
from .estimation import Estimation
from .minorant import Local, Minorant
from .names import as_criteria
from .objective import Leaf, Objective, Values


class Average(BuiltIn):
    """Several aims, traded off: the weighted sum of some criteria.

    Parameters
    ----------
    criteria : list of str or Criterion
        The members, such as ``["D", "A"]``. They may be composites themselves.
    weights : list of float, optional
        A factor for each member, which is not rescaled. By default, each gets an equal share of one.

    Raises
    ------
    InputError
        If there is no member or an unknown one, or if the weights are negative, all zero or too few.
    """

    def __init__(self, criteria: Sequence[str | Criterion], weights: ArrayLike | None = None) -> None:
        self.criteria = as_criteria(criteria)
        count = len(self.criteria)
        self.weights = np.full(count, 1 / count) if weights is None else finite_array(weights, "weights=")
        if self.weights.shape != (count,) or (self.weights < 0).any() or not self.weights.any():
            raise InputError(f"weights= needs {count} numbers that are not negative and not all zero.")

    def _bind(self, estimation: Estimation) -> Objective:
        parts = [bind(member, estimation) for member, weight in zip(self.criteria, self.weights) if weight > 0]
        return Sum(parts, self.weights[self.weights > 0])

    def __str__(self) -> str:
        return f"average of ({listing(self.criteria)})"


class Composite(Objective):
    """An objective that is made of others, its `parts`."""

    parts: Sequence[Objective]

    def leaves(self) -> list[Leaf]:
        return [leaf for part in self.parts for leaf in part.leaves()]

    def repeated(self, times: float) -> Objective:
        scaled = copy.copy(self)
        scaled.parts = [part.repeated(times) for part in self.parts]
        return scaled

    def with_terms(self, change: Callable[[Any], Any]) -> Objective:
        changed = copy.copy(self)
        changed.parts = [part.with_terms(change) for part in self.parts]
        return changed

    def _expand_parts(self, rows: Rows, weights: Array, smoothings: Array) -> list[Local] | None:
        """Return each part's expansion, with that part's smoothing, or None if any part is infinite."""
        expansions = [part.local(rows, weights, smoothing) for part, smoothing in zip(self.parts, smoothings)]
        finite = [local for local in expansions if local is not None]
        return finite if len(finite) == len(expansions) else None


class Sum(Composite):
    """An offset plus the sum of some objectives, each times a positive factor."""

    def __init__(self, parts: Sequence[Objective], factors: Array, offset: float = 0.0) -> None:
        self.parts = parts
        self._factors = factors
        self._offset = offset
        self.smooth = all(part.smooth for part in parts)

    def _weighted_sum(self, terms: Sequence[Values]) -> Values:
        return reduce(operator.add, (factor * term for factor, term in zip(self._factors, terms)))

    def fold(self, of_leaf: Callable[[Leaf], Values]) -> Values:
        return self._offset + self._weighted_sum([part.fold(of_leaf) for part in self.parts])

    def local(self, rows: Rows, weights: Array, smoothing: float = 0.0) -> Local | None:
        """Return the weighted sum of the expansions. Each part's smoothing is chosen so that its factor cancels."""
        parts = self._expand_parts(rows, weights, smoothing / self._factors)
        if parts is None:
            return None

        def minorant(step: Array | None) -> Minorant:
            return Minorant.mix([part.minorant(step) for part in parts], self._factors, self._offset)

        return Local(
            value=self._offset + self._weighted_sum([part.value for part in parts]),
            smoothed=self._offset + self._weighted_sum([part.smoothed for part in parts]),
            scale=self._weighted_sum([part.scale for part in parts]),
            sensitivity=self._weighted_sum([part.sensitivity for part in parts]),
            hessian=lambda: self._weighted_sum([part.hessian() for part in parts]),
            minorant=minorant,
            singular=any(part.singular for part in parts),
        )
