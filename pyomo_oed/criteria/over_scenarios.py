"""The mean, the maximum and the tail mean of one criterion over the scenarios, evaluated on a stack of its leaves.

They are the `Sum` and the `Maximum` of those leaves, which they ask one by one only at a singular design, or at one
of very many points.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..arrays import Array, Rows
from .average import Sum
from .minorant import Local, Minorant
from .mixtures import Mixtures
from .objective import Leaf, Objective, Term, Values
from .stack import LeafStack, StackLocal
from .worst import Maximum

#: The factor of a stack's Hessian holds at most this many numbers. With more points, the leaves' overhead is small.
_MOST_NUMBERS = 10_000_000


def mean_over(parts: Sequence[Objective], probabilities: Array, stack: LeafStack | None) -> Objective:
    """Return the mean of the `parts`. `stack` holds them too, if they can be stacked."""
    one_by_one = Sum(parts, probabilities)
    if stack is None:
        return one_by_one
    return _StackedMean(one_by_one, stack, probabilities, np.zeros(len(parts)))


def maximum_over(parts: Sequence[Objective], factors: Array, offsets: Array, stack: LeafStack | None) -> Objective:
    """Return the maximum of the `parts`, each times its factor and plus its offset."""
    one_by_one = Maximum(
        [Sum([part], factor, offset) for part, factor, offset in zip(parts, factors[:, None], offsets)]
    )
    if stack is None:
        return one_by_one
    return _StackedMaximum(one_by_one, stack, factors, offsets)


def largest_mixture_over(parts: Sequence[Objective], mixtures: Mixtures, stack: LeafStack | None) -> Objective:
    """Return the largest of these `mixtures` of the `parts`."""
    one_by_one = Maximum(parts, mixtures)
    if stack is None:
        return one_by_one
    return _StackedMaximum(one_by_one, stack, np.ones(len(parts)), np.zeros(len(parts)))


class _Stacked(Objective):
    """A combination of the leaves' values, each times its factor and plus its offset."""

    def __init__(self, one_by_one: Objective, stack: LeafStack, factors: Array, offsets: Array) -> None:
        """`one_by_one` is the same objective as a tree of its leaves."""
        self._one_by_one = one_by_one
        self._leaves = one_by_one.leaves()
        self._stack = stack
        self._factors = factors
        self._offsets = offsets
        #: The most that each leaf counts in the objective. Its smoothing is divided by that, so that this cancels.
        self._influences = factors
        self.smooth = one_by_one.smooth

    @abstractmethod
    def _combine(self, values: Array) -> Array:
        """Return the objective from the leaves' values, which lie along the last axis."""

    @abstractmethod
    def _combine_expansions(self, parts: StackLocal, smoothing: float) -> Local:
        """Return the objective's expansion from those of the leaves."""

    def leaves(self) -> list[Leaf]:
        return self._leaves

    def terms(self) -> Sequence[Term]:
        return [self._stack]

    def fold(self, of_leaf: Callable[[Leaf], Values]) -> Values:
        return self._one_by_one.fold(of_leaf)

    def fold_terms(self, of_term: Callable[[Term], Array]) -> Array:
        return self._combine(of_term(self._stack))

    @property
    def rounding(self) -> float:
        return float(self._stack.rounding.max())

    def repeated(self, times: float) -> Objective:
        if times == 1:
            return self  # Leaves that can be stacked never change.
        stack = copy.copy(self._stack)
        stack.transform = np.sqrt(times) * stack.transform
        return type(self)(self._one_by_one.repeated(times), stack, self._factors, self._offsets)

    def with_terms(self, change: Callable[[Any], Any]) -> Objective:
        return type(self)(self._one_by_one.with_terms(change), change(self._stack), self._factors, self._offsets)

    def value(self, rows: Rows, weights: Array, times: float = 1.0) -> float:
        values = self._stack.regular_values(self._stack.whiten(rows), weights)
        if values is None:
            return self._one_by_one.value(rows, weights, times)
        return float(self._combine(self._stack.multiplied(values, times)))

    def local(self, rows: Rows, weights: Array, smoothing: float = 0.0) -> Local | None:
        if len(rows) * len(self._stack) * self._stack.rank**2 > _MOST_NUMBERS:
            return self._one_by_one.local(rows, weights, smoothing)
        parts = self._stack.local(self._stack.whiten(rows), weights, smoothing / self._influences)
        if not parts.is_regular.all():
            return self._one_by_one.local(rows, weights, smoothing)
        return self._combine_expansions(parts, smoothing)

    def _mixed_hessian(self, parts: StackLocal, mixture: Array) -> Array:
        """Return the Hessian of a weighted sum of the scaled leaves."""
        factors = parts.hessian_factors() * np.sqrt(mixture * self._factors)[:, None, None]
        side_by_side = factors.swapaxes(0, 1).reshape(factors.shape[1], -1)
        return side_by_side @ side_by_side.T

    def _mixed_minorant(self, parts: StackLocal, mixture: Array, step: Array | None) -> Minorant:
        """Return the minorant of a weighted sum of the scaled leaves."""
        constants, whitened_roots = parts.minorants(step)
        roots = np.sqrt(mixture * self._factors)[:, None, None] * (self._stack.transform @ whitened_roots)
        constant = mixture @ (self._offsets + self._factors * constants)
        return Minorant(float(constant), dict(zip(self._stack.scenarios.tolist(), roots)))


class _StackedMean(_Stacked):
    """The factors are the probabilities, and the offsets zero."""

    def _combine(self, values: Array) -> Array:
        return values @ self._factors

    def _combine_expansions(self, parts: StackLocal, smoothing: float) -> Local:
        ones = np.ones(len(self._factors))
        return Local(
            value=float(self._factors @ parts.values),
            smoothed=float(self._factors @ parts.smoothed),
            scale=float(self._factors @ parts.scales),
            sensitivity=self._factors @ parts.sensitivities,
            hessian=lambda: self._mixed_hessian(parts, ones),
            minorant=lambda step: self._mixed_minorant(parts, ones, step),
        )


class _StackedMaximum(_Stacked):
    def __init__(self, one_by_one: Maximum, stack: LeafStack, factors: Array, offsets: Array) -> None:
        super().__init__(one_by_one, stack, factors, offsets)
        self._mixtures = one_by_one.mixtures
        self._influences = factors * self._mixtures.largest_shares

    def _combine(self, values: Array) -> Array:
        return self._mixtures.largest(self._offsets + self._factors * values)

    def _combine_expansions(self, parts: StackLocal, smoothing: float) -> Local:
        maximum = self._mixtures.smoothed(self._offsets + self._factors * parts.smoothed, smoothing)
        multipliers = maximum.multipliers
        sensitivities = self._factors[:, None] * parts.sensitivities

        def hessian() -> Array:
            factor = maximum.hessian_factor(sensitivities)
            return factor.T @ factor + self._mixed_hessian(parts, multipliers)

        return Local(
            value=float(self._combine(parts.values)),
            smoothed=maximum.value,
            scale=float(multipliers @ (self._factors * parts.scales)),
            sensitivity=multipliers @ sensitivities,
            hessian=hessian,
            minorant=lambda step: self._mixed_minorant(parts, maximum.mixture_after(sensitivities, step), step),
        )
