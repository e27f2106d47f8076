"""A criterion bound to one problem: a convex function of the weights of the design.

An objective is a tree. Its leaves are simple criteria of one scenario's information, evaluated in the whitened basis
of basis.py, and its inner nodes are sums and maxima. A leaf measures the covariance QᵀM⁻Q of some target functions
Qᵀθ, where M⁻ is a generalised inverse, so M may be singular as long as the targets lie in its range.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy.optimize import brentq

from ..arrays import Array, Rows, moment_products, moments, squared_norms, stack_weighted, transform_rows
from .estimation import Estimation
from .minorant import Local, Minorant

#: The value of one design, or those of many.
Values = TypeVar("Values", float, Array)
#: Above this ratio of its eigenvalues, M itself keeps twelve digits, and the slower SVD is not needed.
WELL_CONDITIONED = 1e-4
#: A target lies in the range of M unless the part outside exceeds this multiple of the rows' own error.
_OUTSIDE_RANGE = 10
#: The upper ends that are tried in turn to bracket |ln e| for an efficiency e. Beyond the last, e counts as 0 or ∞.
_BRACKETS = (1.0, 5.0, 50.0)
#: An efficiency is most often very near 1, so this narrow bracket is tried first.
_NARROW_BRACKET = 1e-5
#: The algorithms may miss a bound on another criterion by this share of efficiency, which is their usual gap twice.
ALLOWED_EXCESS = 2e-9


class Term(Protocol):
    """What judges many plans at once: a leaf, or a stack of leaves, whose arrays have a further axis for those."""

    costly: bool
    prior: Array
    targets: Array

    @property
    def noise(self) -> float | Array:
        """The error of a whitened row."""

    def information(self, rows: Rows) -> Array:
        """Return each point's whitened information."""

    def values(self, matrices: Array) -> Array:
        """Return Ψ for each plan's whitened, positive definite information."""

    def lower_bounds(self, matrices: Array) -> Array:
        """Return lower bounds on `values`, which are quicker to compute if the term is `costly`."""


class Objective(ABC):
    """A convex function of the weights: a leaf, or a sum or maximum of objectives.

    Each method takes the `rows` of some points and the `weights` of those points.
    """

    #: Whether the objective is differentiable. If it is not, the solvers smooth its kinks.
    smooth: bool
    #: A design with a higher value breaks a bound on another criterion.
    ceiling = np.inf
    #: The most that the multipliers of such bounds can add to the scale of an expansion.
    penalty = 0.0

    @abstractmethod
    def local(self, rows: Rows, weights: Array, smoothing: float = 0.0) -> Local | None:
        """Return the expansion at `weights`, or None where the objective is infinite.

        `smoothing` is the barrier parameter with which kinks are smoothed, in the units of the value.
        """

    @abstractmethod
    def fold(self, of_leaf: Callable[[Leaf], Values]) -> Values:
        """Return the objective's value from the values of its leaves, which may be arrays."""

    @abstractmethod
    def leaves(self) -> list[Leaf]:
        """Return the simple criteria that this one is made of."""

    @abstractmethod
    def repeated(self, times: float) -> Objective:
        """Return a copy in which the design's information counts `times` over. That of earlier runs stays as it is."""

    @abstractmethod
    def with_terms(self, change: Callable[[Any], Any]) -> Objective:
        """Return a copy in which each leaf, and each stack of leaves, is what `change` makes of it."""

    def terms(self) -> Sequence[Term]:
        """Return the leaves, with those that can be evaluated together as one stack."""
        return self.leaves()

    def fold_terms(self, of_term: Callable[[Term], Array]) -> Array:
        """Return the objective's value for each of some plans, from the values of its terms."""
        return self.fold(of_term)

    def value(self, rows: Rows, weights: Array, times: float = 1.0) -> float:
        """Return Ψ, with all information multiplied by `times`, that of earlier runs too."""
        return float(self.fold(lambda leaf: leaf.value(rows, weights, times)))

    def largest_excess(self, rows: Rows, weights: Array) -> float:
        """Return the share of efficiency by which the design misses any bounds on other criteria, if it is positive."""
        return -np.inf

    def keeps_bounds(self, rows: Rows, weights: Array) -> bool:
        """Return whether the design keeps those bounds, but for the error of the algorithms."""
        return self.largest_excess(rows, weights) <= ALLOWED_EXCESS

    def relaxed(self, penalty: float) -> Objective:
        """Return the objective in which breaking a bound on another criterion costs only `penalty` times the excess."""
        return self

    def tuned_to(self, local: Local) -> Objective:
        """Return the same objective, with its smoothing suited to the multipliers near this expansion."""
        return self

    def smoothed_local(self, rows: Rows, weights: Array, share: float) -> Local | None:
        """Return the expansion at `weights`, with any kink smoothed over this share of the objective's scale."""
        local = self.local(rows, weights)
        if local is None or self.smooth:
            return local
        return self.local(rows, weights, share * local.scale)

    def gap_for(self, rows: Rows, weights: Array, efficiency: float) -> float:
        """Return the largest gap to the optimal value that still proves `efficiency` for this design."""
        return self.value(rows, weights) - self.value(rows, weights, 1 / efficiency)

    def efficiency(self, rows: Rows, weights: Array, best: float) -> float:
        """Return the e for which 1/e times this design's information reaches the value `best`, and at most 1.

        This is the usual D-, A- or E-efficiency, and is defined for any other criterion too.
        """

        def excess(log_times: float) -> float:
            return self.value(rows, weights, float(np.exp(log_times))) - best

        initial_excess = excess(0.0)
        if initial_excess <= 0:
            return 1.0
        if not np.isfinite(initial_excess):
            return 0.0
        for upper in (_NARROW_BRACKET, *_BRACKETS):
            if excess(upper) <= 0:
                log_times = brentq(excess, 0.0, upper, xtol=1e-16, rtol=1e-14, disp=False)
                return float(np.exp(-log_times))
        return 0.0

    def advantage(self, rows: Rows, weights: Array, best: float) -> float:
        """Return the e of `efficiency` for a design that beats `best`, so that e is above 1."""

        def excess(log_efficiency: float) -> float:
            return self.value(rows, weights, float(np.exp(-log_efficiency))) - best

        for upper in _BRACKETS:
            if excess(upper) >= 0:
                return float(np.exp(brentq(excess, 0.0, upper, rtol=1e-14, disp=False)))
        return np.inf

    @property
    def rounding(self) -> float:
        """The relative rounding error of the sensitivity function."""
        return max(leaf.basis.rounding for leaf in self.leaves())


@dataclass(frozen=True)
class MatrixExpansion:
    """The second-order expansion of a criterion at M, in coordinates in which M is the identity."""

    value: float
    #: A factor D of the gradient: ∂Ψ/∂M = −DDᵀ.
    directions: Array
    #: Maps rows (points, outputs, rank) to the Hessian with respect to their weights.
    hessian: Callable[[Array], Array]
    #: The value with its kink smoothed, if the criterion has one.
    smoothed: float | None = None
    #: For a criterion with a kink: maps a change of M to the value and the directions of a tangent below Ψ.
    tangent: Callable[[Array], tuple[float, Array]] | None = None


class Leaf(Objective):
    """A simple criterion of one scenario's information.

    This class handles the basis, the prior information and singular matrices. A subclass holds just its formula, in
    `expand` and `values`.
    """

    smooth = True
    #: Whether `values` is so slow that candidates should be screened by `lower_bounds` first.
    costly = False
    #: What the audit of the sensitivities found wrong with the targets.
    mismatch: str | None = None
    #: What a summary should say of the targets.
    remarks: Sequence[str] = ()

    def __init__(self, estimation: Estimation, targets: Array) -> None:
        """`targets` is Q, with a row for each parameter. Raise `UnidentifiableError` if no design can estimate Qᵀθ."""
        self.scenario = estimation.scenario
        self.basis = estimation.basis()
        self.basis.require(targets, estimation.names)
        #: Whitens a candidate's rows, and scales them to the new runs' share of the information.
        self.transform = estimation.padded(np.sqrt(estimation.share) * self.basis.forward)
        #: The whitened rows of the information in hand.
        self.prior = estimation.prior @ self.basis.forward
        #: K, the whitened Q.
        self.targets = self.basis.forward.T @ targets

    @abstractmethod
    def expand(self, inverse_root: Array, smoothing: float) -> MatrixExpansion | None:
        """Return the expansion at the M whose inverse is RRᵀ for R = `inverse_root`, or None where Ψ is infinite."""

    @abstractmethod
    def values(self, matrices: Array) -> Array:
        """Return Ψ for each of a stack of whitened, positive definite matrices."""

    def lower_bounds(self, matrices: Array) -> Array:
        """Return lower bounds on `values`, which are quicker to compute if the leaf is `costly`."""
        return self.values(matrices)

    def extend_working_set(self, rows: Rows, weights: Array, margin: float) -> bool:
        """Where Ψ is the largest of very many pieces, add pieces to the working set, which alone is smoothed.

        Pieces are added if, at these weights, they exceed all in the set by `margin`. Return whether there were any.
        This changes the leaf, so call it on a copy.
        """
        return False

    def value(self, rows: Rows, weights: Array, times: float = 1.0) -> float:
        root = self._inverse_root(self.whiten(rows), weights)
        if root is None:
            return np.inf
        expansion = self.expand(root / np.sqrt(times), 0.0)
        return np.inf if expansion is None else float(expansion.value)

    def local(self, rows: Rows, weights: Array, smoothing: float = 0.0) -> Local | None:
        """Return the subclass's expansion in M, carried over to the weights by the chain rule."""
        whitened = self.whiten(rows)
        root = self._inverse_root(whitened, weights)
        if root is None:
            return None
        expansion = self.expand(root, smoothing)
        if expansion is None:
            return None
        points = transform_rows(whitened, root)

        def minorant(step: Array | None) -> Minorant:
            if expansion.tangent is None:
                return self._minorant(expansion.value, expansion.directions, root)
            if step is None:
                step = np.zeros(len(weights))
            value, directions = expansion.tangent(np.tensordot(step, moments(points), 1))
            return self._minorant(value, directions, root)

        return Local(
            value=expansion.value,
            smoothed=expansion.value if expansion.smoothed is None else expansion.smoothed,
            scale=float(np.sum(expansion.directions**2)),
            sensitivity=squared_norms(points, expansion.directions),
            hessian=lambda: expansion.hessian(points),
            minorant=minorant,
            singular=root.shape[1] < root.shape[0],
        )

    def fold(self, of_leaf: Callable[[Leaf], Values]) -> Values:
        return of_leaf(self)

    def leaves(self) -> list[Leaf]:
        return [self]

    def repeated(self, times: float) -> Objective:
        scaled = copy.copy(self)
        scaled.transform = np.sqrt(times) * self.transform
        return scaled

    def with_terms(self, change: Callable[[Any], Any]) -> Objective:
        changed: Leaf = change(self)
        return changed

    def whiten(self, rows: Rows) -> Array:
        """Return the rows of this leaf's scenario in its basis, as (points, outputs, rank)."""
        return transform_rows(rows[:, self.scenario], self.transform)

    @property
    def noise(self) -> float:
        """The error of a whitened row."""
        return self.basis.noise

    def information(self, rows: Rows) -> Array:
        """Return each point's whitened information."""
        return moments(self.whiten(rows))

    def covariances(self, matrices: Array) -> Array:
        """Return KᵀM⁻¹K for each of a stack of whitened matrices."""
        return self.targets.T @ np.linalg.solve(matrices, self.targets[None])

    def _inverse_root(self, whitened: Array, weights: Array) -> Array | None:
        """Return R with RRᵀ = M⁻ and orthogonal columns, or None if the targets lie outside the range of M."""
        root = np.vstack([stack_weighted(whitened, weights), self.prior])
        eigenvalues, eigenvectors = np.linalg.eigh(root.T @ root)
        if eigenvalues[0] > WELL_CONDITIONED * eigenvalues[-1]:
            return eigenvectors / np.sqrt(eigenvalues)
        # Forming M has squared the condition number, so decompose its root.
        _, singular_values, right_vectors = np.linalg.svd(root, full_matrices=False)
        kept = singular_values > self.basis.noise * singular_values[0]
        span = right_vectors[kept].T
        outside = np.linalg.norm(self.targets - span @ (span.T @ self.targets), axis=0)
        if (outside > _OUTSIDE_RANGE * self.basis.noise * np.linalg.norm(self.targets, axis=0)).any():
            return None
        return span / singular_values[kept]

    def _minorant(self, value: float, directions: Array, inverse_root: Array) -> Minorant:
        """Return the tangent with this value and these directions at M, as a function of the weights."""
        whitened_root = inverse_root @ directions
        constant = value + np.sum(directions**2) - np.sum((self.prior @ whitened_root) ** 2)
        return Minorant(float(constant), {self.scenario: self.transform @ whitened_root})


def inversion_curvature(points: Array, directions: Array) -> Array:
    """Return the part of the Hessian of any f(KᵀM⁻¹K), with respect to the weights, that comes from inverting M.

    It is the whole Hessian if f is linear. Both arguments are in the coordinates of a `MatrixExpansion`.
    """
    hessian = moment_products(points, transform_rows(points, directions))
    hessian *= 2
    return hessian
