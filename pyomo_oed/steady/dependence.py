"""A regular square system from one that has an equation too many, or freedom on which no output depends.

At a root, the null spaces of the Jacobian show which equations follow from the others, and which unknowns can be pinned
at their values. QR with column pivoting (Businger and Golub, 1965) picks both. `redundancy_check` then checks that
choice at every candidate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.linalg import SuperLU, splu

from ..arrays import Array
from ..equations.batched import Batched
from ..equations.symbolic import column
from .newton_rules import ABOUT_ZERO
from .redundancy_check import NEGLIGIBLE
from .square import Redundancy, SquareSystem

#: Singular values of the scaled Jacobian below this count as zero.
_NULL_SINGULAR_VALUE = 1e-10
#: The damping of a Gauss-Newton step. It lies above the null singular values, so that no step follows their vectors.
_DAMPING = 10 * _NULL_SINGULAR_VALUE
#: The Gauss-Newton method converges slowly on dependent equations, and gets this many steps.
_MAX_STEPS = 60
#: It ends once the scaled residuals are below this.
_RESIDUAL_GOAL = 1e-11
#: Its last iterate is a root if they are below this, which leaves a margin for the check at every candidate.
_RESIDUAL_TOLERANCE = 0.1 * NEGLIGIBLE
#: A step that must be cut to a millionth leads nowhere.
_MAX_HALVINGS = 20
#: Inverse iteration starts with this many more vectors than the shape of the matrix calls for.
_EXTRA_VECTORS = 8
#: If fewer than this many of its vectors die out, the null space may be larger than their number.
_MIN_SPARE_VECTORS = 4
#: The steps of inverse iteration, each of which keeps the null vectors at their length and shrinks all others.
_INVERSE_ITERATIONS = 4
#: A vector that has kept this length through them is a null vector.
_SURVIVING_LENGTH = 1e-2
#: An unknown takes part in the freedom if it has more than this share in the null space.
_MOVABLE_SHARE = 1e-6


@dataclass(frozen=True)
class _RectangularJacobian:
    """The linearised equations at one point, with rows and columns scaled to order one."""

    matrix: sparse.csc_matrix
    residuals: Array
    column_scale: Array

    @property
    def largest_residual(self) -> float:
        return float(np.abs(self.residuals).max(initial=0.0))

    def augmented_factors(self, damping: float) -> SuperLU:
        """Return the factors of [δ J; Jᵀ −δ], which is regular whatever J is."""
        equation_count, unknown_count = self.matrix.shape
        upper = [damping * sparse.identity(equation_count), self.matrix]
        lower = [self.matrix.T, -(damping * sparse.identity(unknown_count))]
        return splu(sparse.bmat([upper, lower], format="csc"))

    def least_norm_step(self) -> Array:
        """Return the shortest step that minimises the linearised residuals, in the unknowns' own units."""
        right_side = np.append(-self.residuals, np.zeros(len(self.column_scale)))
        solution = self.augmented_factors(_DAMPING).solve(right_side)
        return np.asarray(solution[len(self.residuals) :] * self.column_scale)


class _RectangularSystem:
    """Any number of equations in any number of unknowns, evaluated at one point at a time."""

    def __init__(self, residuals: ca.SX, unknowns: ca.SX, constants: ca.SX) -> None:
        jacobian = ca.jacobian(residuals, unknowns)
        self._function = Batched([unknowns, constants], [residuals, jacobian])
        rows, columns = jacobian.sparsity().get_triplet()
        self._rows = np.array(rows, dtype=int)
        self._columns = np.array(columns, dtype=int)
        self._shape = jacobian.shape
        self._equation_count = residuals.numel()

    def linearise(self, z: Array, p: Array) -> _RectangularJacobian | None:
        """Return the scaled equations at a point, or None if they are undefined there."""
        residuals, nonzeros = (values[0] for values in self._function(z[None], p[None]))
        if not np.isfinite(residuals.sum() + nonzeros.sum()):
            return None
        column_scale = np.abs(z) + self._floors(z, np.abs(nonzeros))
        nonzeros = nonzeros * column_scale[self._columns]
        row_scale = np.bincount(self._rows, np.abs(nonzeros), self._equation_count)
        row_scale = np.where(row_scale > 0, row_scale, 1.0)
        matrix = sparse.csc_matrix((nonzeros / row_scale[self._rows], (self._rows, self._columns)), self._shape)
        return _RectangularJacobian(matrix, residuals / row_scale, column_scale)

    def _floors(self, z: Array, coefficients: Array) -> Array:
        """Return the magnitude below which each unknown is about zero beside the other terms of all its equations.

        `coefficients` holds the magnitudes of the Jacobian's nonzeros. A floor is never above `ABOUT_ZERO`, since a
        slight effect on one equation would make it as large as any.
        """
        term_sizes = np.bincount(self._rows, coefficients * np.abs(z)[self._columns], self._equation_count)
        matching_sizes = np.zeros(len(z))
        np.fmax.at(matching_sizes, self._columns, term_sizes[self._rows] / coefficients)
        return ABOUT_ZERO * np.where(matching_sizes > 0, np.minimum(matching_sizes, 1.0), 1.0)

    def find_root(self, z: Array, p: Array) -> Array | None:
        """Return a root near `z`, or None, by Gauss-Newton steps that are halved until the equations are defined."""
        jacobian = self.linearise(z, p)
        for _ in range(_MAX_STEPS):
            if jacobian is None or jacobian.largest_residual < _RESIDUAL_GOAL:
                break
            step = jacobian.least_norm_step()
            for halvings in range(_MAX_HALVINGS):
                trial = z + step / 2**halvings
                jacobian = self.linearise(trial, p)
                if jacobian is not None:
                    z = trial
                    break
        if jacobian is not None and jacobian.largest_residual < _RESIDUAL_TOLERANCE:
            return z
        return None


class _NullSpaces(NamedTuple):
    """Orthonormal bases, as columns."""

    #: The combinations of equations that vanish.
    left: Array
    #: The moves of the unknowns that change no equation.
    right: Array


def _null_spaces(jacobian: _RectangularJacobian) -> _NullSpaces:
    """Return both null spaces of a sparse matrix, by block inverse iteration on its augmented matrix."""
    equation_count, unknown_count = jacobian.matrix.shape
    factors = jacobian.augmented_factors(_NULL_SINGULAR_VALUE)
    vector_count = abs(equation_count - unknown_count) + _EXTRA_VECTORS
    random = np.random.default_rng(0)
    while True:
        vectors = random.normal(size=(equation_count + unknown_count, vector_count))
        for _ in range(_INVERSE_ITERATIONS):
            vectors = _NULL_SINGULAR_VALUE * factors.solve(vectors)
        left = _surviving_span(vectors[:equation_count])
        right = _surviving_span(vectors[equation_count:])
        if max(left.shape[1], right.shape[1]) <= vector_count - _MIN_SPARE_VECTORS:
            return _NullSpaces(left, right)
        vector_count *= 2


def _surviving_span(vectors: Array) -> Array:
    """Return an orthonormal basis of the directions in which the `vectors` have not died out."""
    basis, lengths, _ = np.linalg.svd(vectors, full_matrices=False)
    return np.asarray(basis[:, lengths > _SURVIVING_LENGTH])


def _pivot_rows(basis: Array) -> list[int]:
    """Return as many well-conditioned rows of the `basis` as it has columns."""
    if not basis.size:
        return []
    _, pivots = qr(basis.T, mode="r", pivoting=True)
    return sorted(pivots[: basis.shape[1]].tolist())


def regularise(system: SquareSystem, p: Array) -> SquareSystem | None:
    """Return the system with its spare equations set apart, and its free unknowns pinned by equations at its end.

    It looks at the constants `p`. It returns None if there is nothing to change there, or no root.
    """
    z = system.unknowns
    if not z.numel() or not system.residuals.numel():
        return None
    equations = _RectangularSystem(system.residuals, z, system.constants)
    lower, upper = Batched([system.constants], [system.lower, system.upper])(p[None])
    with np.errstate(all="ignore"):
        start = np.clip(np.where(np.isnan(system.start), 1.0, system.start), lower[0], upper[0])
        root = equations.find_root(start, p)
        jacobian = None if root is None else equations.linearise(root, p)
    if root is None or jacobian is None:
        return None

    null_spaces = _null_spaces(jacobian)
    spare = _pivot_rows(null_spaces.left)
    pinned = _pivot_rows(null_spaces.right)
    kept = np.setdiff1d(np.arange(len(system.equations)), spare).tolist()
    if len(kept) + len(pinned) != z.numel() or not (spare or pinned):
        return None

    redundancy = Redundancy(
        spare=column([system.residuals[i] for i in spare]),
        spare_names=[system.equations[i] for i in spare],
        pinned=pinned,
        movable=np.flatnonzero(np.linalg.norm(null_spaces.right, axis=1) > _MOVABLE_SHARE).tolist(),
        floors=jacobian.column_scale - np.abs(root),
    )
    residuals = [system.residuals[i] for i in kept] + [z[j] - root[j] for j in pinned]
    names = [system.equations[i] for i in kept] + [f"that holds {system.names[j]}" for j in pinned]
    return replace(system, residuals=column(residuals), equations=names, start=root, redundancy=redundancy)
