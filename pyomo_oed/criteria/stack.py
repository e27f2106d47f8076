"""One simple criterion in many scenarios, evaluated on stacks of matrices.

With few parameters, nearly all of a leaf's time is NumPy's overhead, which a stack pays once for all scenarios. A stack
serves only regular information matrices. It says where one is not, and the leaves themselves then take over.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from ..arrays import Array, Ids, Mask, Rows, compress_rows
from .objective import WELL_CONDITIONED, Leaf

_Stack = TypeVar("_Stack", bound="LeafStack")
#: A root of M is regular if its singular values exceed the rows' error by this factor, so that a leaf keeps them all.
_CLEARLY_REGULAR = 10
#: Up to so many matrices are inverted quicker by LAPACK, one by one, than by back substitution in all at once.
_FEW_MATRICES = 32


class StackExpansion(NamedTuple):
    """A `MatrixExpansion` for each scenario. The scenarios lie along the first axis of all arrays."""

    values: Array
    directions: Array
    #: Maps rows (scenarios, points, outputs, rank) to B (scenarios, points, ·). The Hessian in the weights is BBᵀ.
    hessian_factors: Callable[[Array], Array]
    smoothed: Array | None = None
    tangents: Callable[[Array], tuple[Array, Array]] | None = None


class Minorants(NamedTuple):
    """The `Minorant` of each scenario's own criterion."""

    constants: Array
    #: Each scenario's L, for whitened rows.
    roots: Array


@dataclass(frozen=True)
class StackLocal:
    """A `Local` for each scenario. The scenarios lie along the first axis of all arrays."""

    #: Where this is False, M is singular or nearly so, and the other entries mean nothing.
    is_regular: Mask
    values: Array
    smoothed: Array
    scales: Array
    sensitivities: Array
    hessian_factors: Callable[[], Array]
    minorants: Callable[[Array | None], Minorants]


class LeafStack(ABC):
    """Leaves with the same formula and the same sizes. A subclass holds that formula, for all of them at once.

    Whitened rows are (scenarios, points, outputs, rank). Weights are one vector, or have a row for each scenario.
    """

    smooth = True
    costly = False
    #: The k in Ψ(sM) = Ψ(M) − k ln s. If it is zero, the law is Ψ(sM) = Ψ(M)/s.
    log_coefficient = 0

    def __init__(self, leaves: Sequence[Leaf]) -> None:
        #: Each leaf's position along the second axis of the candidates' rows.
        self.scenarios = np.array([leaf.scenario for leaf in leaves])
        self.transform = np.array([leaf.transform for leaf in leaves])
        self.targets = np.array([leaf.targets for leaf in leaves])
        self.noise = np.array([leaf.basis.noise for leaf in leaves])
        self.rounding = np.array([leaf.basis.rounding for leaf in leaves])
        self.rank = leaves[0].basis.rank
        #: The rows of the information in hand, padded with zeros.
        self.prior = np.zeros((len(leaves), max(len(leaf.prior) for leaf in leaves), self.rank))
        for padded, leaf in zip(self.prior, leaves):
            padded[: len(leaf.prior)] = leaf.prior

    @abstractmethod
    def expand(self, inverse_roots: Array, smoothings: Array) -> StackExpansion:
        """Return the expansions at the M whose inverses are RRᵀ, for the upper triangular R in `inverse_roots`."""

    @abstractmethod
    def values(self, matrices: Array) -> Array:
        """Return Ψ for whitened, positive definite matrices (plans, scenarios, rank, rank)."""

    def lower_bounds(self, matrices: Array) -> Array:
        """Return the values themselves, since no stack is `costly`."""
        return self.values(matrices)

    def __len__(self) -> int:
        return len(self.scenarios)

    def take(self: _Stack, positions: Ids | Mask | slice) -> _Stack:
        """Return the stack of some of the leaves. Every array of a stack has an entry for each leaf."""
        part = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(part, name, value[positions])
        return part

    def whiten(self, rows: Rows) -> Array:
        """Return the rows of each leaf's scenario in its basis."""
        return transform_each(rows.swapaxes(0, 1)[self.scenarios], self.transform)

    def information(self, rows: Rows) -> Array:
        """Return the whitened information matrices (points, scenarios, rank, rank)."""
        whitened = np.ascontiguousarray(self.whiten(rows).swapaxes(0, 1))
        return moments_of_each(whitened, whitened)

    def covariances(self, matrices: Array) -> Array:
        """Return KᵀM⁻¹K for whitened matrices (plans, scenarios, rank, rank)."""
        return self.targets.swapaxes(1, 2) @ np.linalg.solve(matrices, self.targets[None])

    def multiplied(self, values: Array, times: float) -> Array:
        """Return what the values become if all information is multiplied by `times`."""
        if self.log_coefficient:
            return values - self.log_coefficient * np.log(times)
        return values / times

    def efficiencies(self, values: Array, best: Array) -> Array:
        """Return `Objective.efficiency` in each scenario, from finite values."""
        if self.log_coefficient:
            return np.exp(np.minimum(best - values, 0.0) / self.log_coefficient)
        return np.clip(best / values, 0.0, 1.0)

    def regular_values(self, whitened: Array, weights: Array) -> Array | None:
        """Return Ψ in each scenario, or None unless all matrices are regular."""
        values = self.smoothed_values(whitened, weights, np.zeros(len(self)))
        return values if np.isfinite(values).all() else None

    def smoothed_values(self, whitened: Array, weights: Array, smoothings: Array) -> Array:
        """Return Ψ with its kink smoothed in each scenario, or infinity where M is not regular."""
        inverse_roots, is_regular = self._inverse_roots(whitened, weights)
        expansion = self.expand(inverse_roots, smoothings)
        return np.where(is_regular, expansion.values if expansion.smoothed is None else expansion.smoothed, np.inf)

    def local(self, whitened: Array, weights: Array, smoothings: Array | None = None) -> StackLocal:
        """Return each scenario's expansion in the weights, as `Leaf.local` does."""
        inverse_roots, is_regular = self._inverse_roots(whitened, weights)
        expansion = self.expand(inverse_roots, np.zeros(len(self)) if smoothings is None else smoothings)
        points = transform_each(whitened, inverse_roots)

        def minorants(step: Array | None) -> Minorants:
            values = expansion.values
            directions = expansion.directions
            if expansion.tangents is not None:
                steps = np.zeros(points.shape[1]) if step is None else step
                changes = np.sum(steps[..., None, None] * moments_of_each(points, points), axis=1)
                values, directions = expansion.tangents(changes)
            roots = inverse_roots @ directions
            return Minorants(
                values + squared_norm_of_each(directions) - squared_norm_of_each(self.prior @ roots), roots
            )

        return StackLocal(
            is_regular=is_regular,
            values=expansion.values,
            smoothed=expansion.values if expansion.smoothed is None else expansion.smoothed,
            scales=squared_norm_of_each(expansion.directions),
            sensitivities=squared_norm_of_each(transform_each(points, expansion.directions)),
            hessian_factors=lambda: expansion.hessian_factors(points),
            minorants=minorants,
        )

    def _inverse_roots(self, whitened: Array, weights: Array) -> tuple[Array, Mask]:
        """Return upper triangular R with RRᵀ = M⁻¹, and which M are regular. The others get the identity."""
        count, points, outputs, rank = whitened.shape
        roots = (whitened * np.sqrt(weights)[..., None, None]).reshape(count, points * outputs, rank)
        if self.prior.shape[1]:
            roots = np.concatenate([roots, self.prior], axis=1)
        try:
            triangles = np.linalg.cholesky(roots.swapaxes(1, 2) @ roots).swapaxes(1, 2)
            inverses = np.linalg.inv(triangles) if count <= _FEW_MATRICES else _back_substitution(triangles)
            conditions = _condition_bounds(triangles, inverses)
            is_doubtful = ~(conditions < WELL_CONDITIONED**-0.5)
        except np.linalg.LinAlgError:
            inverses = np.empty((count, rank, rank))
            is_doubtful = np.ones(count, bool)
        is_regular = ~is_doubtful
        if is_doubtful.any():
            # Forming M has squared the condition number, so decompose its root.
            padded = np.concatenate([roots[is_doubtful], np.zeros((is_doubtful.sum(), rank, rank))], axis=1)
            triangles = compress_rows(padded)
            inverses[is_doubtful] = _back_substitution(triangles)
            conditions = _condition_bounds(triangles, inverses[is_doubtful])
            is_regular[is_doubtful] = _CLEARLY_REGULAR * self.noise[is_doubtful] * conditions < 1
            inverses[~is_regular] = np.eye(rank)
        return inverses, is_regular


def _condition_bounds(matrices: Array, inverses: Array) -> Array:
    """Return upper bounds on the condition numbers. That of a singular matrix may be NaN."""
    with np.errstate(all="ignore"):
        return np.sqrt(squared_norm_of_each(matrices) * squared_norm_of_each(inverses))


def _back_substitution(triangles: Array) -> Array:
    """Return the inverses of upper triangular matrices. That of a singular one is not finite."""
    inverses = np.zeros(triangles.shape)
    with np.errstate(all="ignore"):
        for row in reversed(range(triangles.shape[1])):
            inverses[:, row] = -np.einsum("sk,skj->sj", triangles[:, row, row + 1 :], inverses[:, row + 1 :])
            inverses[:, row, row] = 1.0
            inverses[:, row] /= triangles[:, row, row, None]
    return inverses


def transform_each(rows: Array, matrices: Array) -> Array:
    """Return each scenario's rows (scenarios, points, outputs, ·) times that scenario's matrix."""
    count, points, outputs, width = rows.shape
    product = rows.reshape(count, points * outputs, width) @ matrices
    return product.reshape(count, points, outputs, matrices.shape[2])


def squared_norm_of_each(matrices: Array) -> Array:
    """Return the squared Frobenius norms over the last two axes."""
    return np.asarray(np.einsum("...ij,...ij->...", matrices, matrices))


def moments_of_each(left: Array, right: Array) -> Array:
    """Return XᵀY for each X in `left` and Y in `right`, whose last two axes are the outputs and any columns."""
    if left.shape[-2] == 1:
        return np.asarray(np.einsum("...i,...j->...ij", left[..., 0, :], right[..., 0, :]))
    return left.swapaxes(-1, -2) @ right
