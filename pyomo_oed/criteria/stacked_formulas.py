"""The formulas of D, of the traces and of E for a stack of leaves. The files of those criteria derive them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .determinant import LogDeterminant
from .eigenvalue import LargestEigenvalue
from .objective import Leaf, Objective
from .smoothing import smooth_maxima
from .stack import LeafStack, StackExpansion, moments_of_each, squared_norm_of_each, transform_each
from .trace import TraceLeaf

#: The factor of a Hessian has rank² columns for each scenario, which beyond this rank costs more than a stack saves.
_LARGEST_RANK = 12


def stack_of(parts: Sequence[Objective]) -> LeafStack | None:
    """Return the objectives as a stack, or None unless they are leaves of one size, with a formula that is here."""
    leaves = [part for part in parts if isinstance(part, Leaf)]
    kinds = {(type(leaf).expand, leaf.targets.shape) for leaf in leaves}
    if len(leaves) < len(parts) or len(kinds) != 1 or leaves[0].basis.rank > _LARGEST_RANK:
        return None
    # A subclass has the same formula only if it has not overridden that.
    formula = type(leaves[0]).expand
    if formula is LogDeterminant.expand:
        return _LogDeterminants([leaf for leaf in leaves if isinstance(leaf, LogDeterminant)])
    if formula is TraceLeaf.expand:
        return _Traces(leaves)
    if formula is LargestEigenvalue.expand:
        return _LargestEigenvalues(leaves)
    return None


def _flat_moments(left: Array, right: Array) -> Array:
    """Return the entries of each XᵀY as (scenarios, points, ·)."""
    return moments_of_each(left, right).reshape(*left.shape[:2], left.shape[3] * right.shape[3])


def _inversion_factors(points: Array, directions: Array) -> Array:
    """Return the factors of `inversion_curvature`."""
    return _flat_moments(points, transform_each(points, np.sqrt(2) * directions))


def _log_squared_diagonals(triangles: Array) -> Array:
    """Return log det TᵀT for each triangular T."""
    return np.asarray(2 * np.log(np.abs(np.einsum("sii->si", triangles))).sum(axis=1))


class _LogDeterminants(LeafStack):
    def __init__(self, leaves: Sequence[LogDeterminant]) -> None:
        super().__init__(leaves)
        self._offsets = np.array([leaf.offset for leaf in leaves])
        self.log_coefficient = self.targets.shape[2]
        self._is_for_all = self.log_coefficient == self.rank

    def expand(self, inverse_roots: Array, smoothings: Array) -> StackExpansion:
        if self._is_for_all:  # The targets are then an orthogonal matrix, as the directions must be.
            values = self._offsets + _log_squared_diagonals(inverse_roots)
            return StackExpansion(values, self.targets, lambda points: _flat_moments(points, points))
        directions, triangles = np.linalg.qr(inverse_roots.swapaxes(1, 2) @ self.targets)

        def hessian_factors(points: Array) -> Array:
            """The part of a row within the span of the directions counts once, and the rest twice."""
            projected = transform_each(points, directions)
            within = transform_each(projected, directions.swapaxes(1, 2))
            return _flat_moments(within + np.sqrt(2) * (points - within), projected)

        return StackExpansion(self._offsets + _log_squared_diagonals(triangles), directions, hessian_factors)

    def values(self, matrices: Array) -> Array:
        if self._is_for_all:
            return self._offsets - np.linalg.slogdet(matrices)[1]
        return self._offsets + np.linalg.slogdet(self.covariances(matrices))[1]


class _Traces(LeafStack):
    def expand(self, inverse_roots: Array, smoothings: Array) -> StackExpansion:
        directions = inverse_roots.swapaxes(1, 2) @ self.targets
        values = squared_norm_of_each(directions)
        return StackExpansion(values, directions, lambda points: _inversion_factors(points, directions))

    def values(self, matrices: Array) -> Array:
        return np.einsum("nsii->ns", self.covariances(matrices))


class _LargestEigenvalues(LeafStack):
    smooth = False

    def expand(self, inverse_roots: Array, smoothings: Array) -> StackExpansion:
        vectors, singular_values, _ = np.linalg.svd(inverse_roots.swapaxes(1, 2) @ self.targets, full_matrices=False)
        axes = vectors * singular_values[:, None]
        eigenvalues = singular_values**2
        identity = np.eye(eigenvalues.shape[1])
        smoothed, multipliers, root_curvatures = smooth_maxima(eigenvalues, smoothings)
        coupling = root_curvatures[:, :, None] * root_curvatures[:, None]
        directions = axes * np.sqrt(multipliers)[:, None]

        def centre(changes: Array) -> Array:
            """Take out of changes (scenarios, points, ·, ·) what moves all the largest eigenvalues together."""
            curvatures = root_curvatures**2
            totals = curvatures.sum(axis=1, keepdims=True)
            shifts = np.einsum("snaa,sa->sn", changes, curvatures / np.where(totals > 0, totals, 1.0))
            return changes - shifts[..., None, None] * identity

        def hessian_factors(points: Array) -> Array:
            along_axes = transform_each(points, axes)
            of_barrier = centre(moments_of_each(along_axes, along_axes)) * np.sqrt(coupling)[:, None]
            flat = of_barrier.reshape(*points.shape[:2], identity.size)
            return np.concatenate([_inversion_factors(points, directions), flat], axis=2)

        def tangents(changes: Array) -> tuple[Array, Array]:
            centred = centre((axes.swapaxes(1, 2) @ changes @ axes)[:, None])[:, 0]
            mixtures, rotations = np.linalg.eigh(multipliers[:, None] * identity - coupling * centred)
            mixtures = np.maximum(mixtures, 0)
            mixed = axes @ (rotations * np.sqrt(mixtures / mixtures.sum(axis=1, keepdims=True))[:, None])
            return squared_norm_of_each(mixed), mixed

        return StackExpansion(eigenvalues[:, 0], directions, hessian_factors, smoothed, tangents)

    def values(self, matrices: Array) -> Array:
        return np.linalg.eigvalsh(self.covariances(matrices))[..., -1]
