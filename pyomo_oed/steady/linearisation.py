"""The Jacobian of a square system at many points, scaled so that no unit of a variable or an equation matters.

Each column is scaled by its unknown's own magnitude, and each row by the size of its terms, Σ |∂g/∂z · z|. That fails
only for an unknown that is the small difference of large terms. Its response to the rounding of those terms is then far
above its own magnitude, and takes its place. This is a power iteration for Bauer's optimal scaling.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ..arrays import Array, Ids, Mask
from ..equations.batched import Batched
from ..work import spend
from .linear import LinearSolver
from .square import SquareSystem
from .structure import nonlinear_unknowns

#: Below this share of its typical size, an unknown counts as about zero when the length of a step is measured.
SMALL = 1e-4
#: A change in the last three digits of a double.
LAST_DIGITS = 1e-13
#: Beyond this condition number, a solution keeps hardly two digits.
_SINGULAR = 1e14
#: A scaled solution with an entry this large has cost the other entries half their digits, so it is scaled anew.
_BADLY_SCALED = 1e7
#: The first new scaling can itself rest on entries that have lost their digits.
_MOST_RESCALINGS = 2
#: An unknown whose typical size is this many times its value is the small difference of large terms.
_CANCELLED = 100
#: A value below this share of its terms is a zero. Taken for a size, it would make rounding look like a long step.
_NOISY_ZERO = 1e-9
#: The relative change of the constants by which their terms are measured. Its square is below rounding.
_PROBE = 1e-8
#: Products of smaller magnitudes could underflow.
_LEAST_MAGNITUDE = 1e-150
#: Zeros take their sizes from their neighbours in the equations, along chains of at most this length.
_LONGEST_CHAIN = 20
#: The work of a Newton step: a fixed part, and a part for each nonzero of each Jacobian, as measured on flowsheets.
_WORK_OF_A_BATCH = 500
_WORK_OF_A_NONZERO = 0.4


class Roots(NamedTuple):
    """Roots and their constants, with a row for each."""

    z: Array
    p: Array

    def rows(self, which: Ids | Mask) -> Roots:
        return Roots(self.z[which], self.p[which])


class Scaled(NamedTuple):
    """The equations at some points, with a row for each point."""

    residuals: Array
    #: The Jacobian's nonzeros, with its rows and columns brought to order one by these scales.
    entries: Array
    row_scale: Array
    column_scale: Array

    def rows(self, which: Ids | Mask) -> Scaled:
        return Scaled(*(part[which] for part in self))


class Linearisation:
    """Evaluates and solves the linearised equations. Here z holds the unknowns and p the constants, a row each."""

    def __init__(self, system: SquareSystem) -> None:
        jacobian = ca.jacobian(system.residuals, system.unknowns)
        self.size = system.unknowns.numel()
        self.names = system.names
        self.equations = system.equations
        self._linearise = Batched([system.unknowns, system.constants], [system.residuals, jacobian])
        self._residuals = Batched([system.unknowns, system.constants], [system.residuals])
        self._rows, self._columns = (np.array(side, dtype=np.intc) for side in jacobian.sparsity().get_triplet())
        self._solve = LinearSolver(jacobian.sparsity())
        count = len(self._rows)
        self._summation = sparse.csr_matrix((np.ones(count), (self._rows, np.arange(count))), (self.size, count))
        #: Only these unknowns can have several roots: the others follow from them by linear equations.
        self.nonlinear = nonlinear_unknowns(jacobian, system.unknowns)
        #: The typical size of each unknown. It affects the work, and never whether a point counts as a root.
        self.sizes = np.where(np.abs(system.start) > _LEAST_MAGNITUDE, np.abs(system.start), 1.0)
        #: Whether those come from a root, and not merely from the model's values.
        self.knows_sizes = False
        #: These are added to the magnitudes of unknowns that are known to cancel, which spares scaling them anew.
        self._least_scales = np.zeros(self.size)

    @property
    def linearisation(self) -> ca.Function:
        """The function that gives the residuals and their Jacobian."""
        return self._linearise.function

    @property
    def residual_function(self) -> ca.Function:
        return self._residuals.function

    @property
    def floors(self) -> Array:
        """The magnitude below which each unknown is about zero."""
        return SMALL * self.sizes

    def residuals(self, z: Array, p: Array) -> Array:
        return self._residuals(z, p)[0]

    def _residuals_and_jacobian(self, z: Array, p: Array) -> list[Array]:
        return self._linearise(z, p)

    def misfits(self, z: Array, p: Array) -> Array:
        """Return each residual as a share of its equation's terms."""
        local = self.scaled(z, p)
        return np.asarray(np.abs(local.residuals) / np.where(local.row_scale > 0, local.row_scale, 1.0))

    def work_of_step(self, lanes: int) -> float:
        """Return what a budget is charged for one step at so many points."""
        return _WORK_OF_A_BATCH + _WORK_OF_A_NONZERO * lanes * len(self._rows)

    def scaled(self, z: Array, p: Array) -> Scaled:
        spend(self.work_of_step(len(z)))
        residuals, entries = self._residuals_and_jacobian(z, p)
        column_scale = np.abs(z) + self._least_scales
        np.copyto(column_scale, self.floors, where=column_scale < _LEAST_MAGNITUDE)
        entries *= column_scale.take(self._columns, axis=1)
        row_scale = self._row_sums(np.abs(entries))
        entries /= row_scale.take(self._rows, axis=1)
        return Scaled(residuals, entries, row_scale, column_scale)

    def _row_sums(self, entries: Array) -> Array:
        return np.ascontiguousarray((self._summation @ entries.T).T)

    def _rescaled(self, local: Scaled, factors: Array) -> Scaled:
        """Return the same equations with their column scales multiplied by `factors`."""
        entries = local.entries * factors.take(self._columns, axis=1)
        growth = self._row_sums(np.abs(entries))
        entries /= growth.take(self._rows, axis=1)
        return Scaled(local.residuals, entries, local.row_scale * growth, local.column_scale * factors)

    def terms(self, local: Scaled, magnitudes: Array) -> Array:
        """Return Σ |∂g/∂z| · `magnitudes` for each equation."""
        shares = (magnitudes / local.column_scale).take(self._columns, axis=1)
        return np.asarray(local.row_scale * self._row_sums(np.abs(local.entries) * shares))

    def newton_step(self, local: Scaled) -> Array:
        """Return −(∂g/∂z)⁻¹ g, which is not finite where the Jacobian is singular."""
        shares = self._solve(local.entries, (local.residuals / local.row_scale)[:, :, None])[:, :, 0]
        step = -shares * local.column_scale
        if len(lanes := np.flatnonzero(np.abs(shares).max(axis=1) > _BADLY_SCALED)):
            again = self._rescaled(local.rows(lanes), 1 + np.abs(shares[lanes]))
            shares = self._solve(again.entries, (again.residuals / again.row_scale)[:, :, None])[:, :, 0]
            step[lanes] = -shares * again.column_scale
        return step

    @cached_property
    def _probes(self) -> Array:
        """Fixed, irregular right-hand sides of order one, as columns."""
        return np.sin(np.outer(1.0 + np.arange(self.size) ** 2, [1.0, 2.0, 5.0]))

    def _well_scaled_solve(self, local: Scaled, sides: Array) -> tuple[Array, Array]:
        """Return (∂g/∂z)⁻¹ `sides`, and an estimate of the condition number. `local` is scaled anew in place."""
        probe = np.broadcast_to(self._probes[:, :1], (len(sides), self.size, 1))
        shares = self._solve(local.entries, np.concatenate([sides / local.row_scale[:, :, None], probe], axis=2))
        responses = np.abs(shares[:, :, -1])
        for _ in range(_MOST_RESCALINGS):
            if not len(lanes := np.flatnonzero(responses.max(axis=1) > _BADLY_SCALED)):
                break
            again = self._rescaled(local.rows(lanes), 1 + responses[lanes])
            for whole, part in zip(local, again):
                whole[lanes] = part
            scaled_sides = sides[lanes] / again.row_scale[:, :, None]
            shares[lanes] = self._solve(again.entries, np.concatenate([scaled_sides, probe[lanes]], axis=2))
            responses[lanes] = np.abs(shares[lanes, :, -1])
        condition = responses.max(axis=1)
        shares[~(condition < _SINGULAR)] = np.nan
        return shares[:, :, :-1] * local.column_scale[:, :, None], condition

    def back_solve(self, z: Array, p: Array, sides: Array) -> Array:
        """Return (∂g/∂z)⁻¹ `sides`, or NaN where the matrix is singular to working precision."""
        return self._well_scaled_solve(self.scaled(z, p), sides)[0] if self.size else sides

    def condition(self, z: Array, p: Array) -> Array:
        """Estimate the condition number of the scaled Jacobian, which is infinite where that is singular."""
        condition = self._well_scaled_solve(self.scaled(z, p), np.zeros((*z.shape, 0)))[1]
        return np.nan_to_num(condition, nan=np.inf, posinf=np.inf)

    @cached_property
    def _transposed(self) -> tuple[LinearSolver, Ids]:
        """The solver for the transposed matrix, and the order of the nonzeros there."""
        pattern = ca.Sparsity.triplet(self.size, self.size, self._columns.tolist(), self._rows.tolist())
        return LinearSolver(pattern), np.lexsort((self._columns, self._rows))

    def solver_at(self, z: Array, p: Array) -> Callable[[Array, bool], Array]:
        """Return a map from sides to (∂g/∂z)⁻¹ times them, or if told so to (∂g/∂z)⁻ᵀ times them."""
        if not self.size:
            return lambda sides, transposed: sides
        local = self.scaled(z, p)
        # Only an unknown far below its typical size can be badly scaled, which spares most calls a factorisation.
        if (local.column_scale * _BADLY_SCALED < self.sizes).any():
            self._well_scaled_solve(local, np.zeros((*z.shape, 0)))
        rows = local.row_scale[:, :, None]
        columns = local.column_scale[:, :, None]

        def solve(sides: Array, transposed: bool) -> Array:
            if not transposed:
                return self._solve(local.entries, sides / rows) * columns
            solver, order = self._transposed
            return solver(local.entries[:, order], sides * columns) / rows

        return solve

    def natural_sizes(self, z: Array, p: Array) -> Array:
        """Estimate how far each unknown moves when every term of the equations changes by its own size."""
        local = self.scaled(z, p)
        sides = [self.terms(local, np.abs(z))[:, :, None] * self._probes]
        for shares in np.random.default_rng(0).normal(size=(2, p.shape[1])):
            change = self.residuals(z, p * (1 + _PROBE * shares)) - local.residuals
            sides.append(np.nan_to_num(change)[:, :, None] / _PROBE)
        return np.nan_to_num(np.abs(self._well_scaled_solve(local, np.concatenate(sides, axis=2))[0]).max(axis=2))

    def rounding(self, z: Array, p: Array) -> Array:
        """Estimate how far each unknown moves when every term changes in its last three digits."""
        return LAST_DIGITS * self.natural_sizes(z, p)

    def _cancelling_sizes(self, z: Array, p: Array) -> Array:
        """Estimate the size of the terms of which each unknown is the difference, at one point."""
        natural = self.natural_sizes(z, p)
        local = self.scaled(z, p)
        # Ill conditioning amplifies the natural sizes again, and cancellation does not. Only the latter counts.
        sides = self.terms(local, natural)[:, :, None] * self._probes
        amplified = np.abs(self._well_scaled_solve(local, sides)[0]).max(axis=2)
        return np.asarray(np.nan_to_num(natural * np.minimum(natural / amplified, 1.0))[0])

    def size_noisy_zeros(self, values: Array, p: Array) -> None:
        """Give the size of their terms to those of the model's `values` that are zeros with a solver's rounding."""
        if self.size and not self.knows_sizes:
            cancelling = self._cancelling_sizes(values, p)
            is_noise = (values[0] != 0) & (self.sizes < _NOISY_ZERO * cancelling)
            self.sizes = np.where(is_noise, cancelling, self.sizes)

    def learn_sizes(self, root: Array, p: Array) -> None:
        """Take the typical sizes from one root, which is given as an array of one row."""
        sizes = np.maximum(np.abs(root[0]), self._cancelling_sizes(root, p))
        is_zero = (root[0] == 0) & (sizes < LAST_DIGITS * self.floors)
        sizes[is_zero | (sizes < _LEAST_MAGNITUDE)] = 0.0
        self._least_scales = np.where(sizes > _CANCELLED * np.abs(root[0]), SMALL * sizes, 0.0)
        sizes = self._with_sizes_of_zeros(sizes, np.abs(self._linearise(root, p)[1][0]))
        self.sizes = np.where(sizes > 0, sizes, self.sizes)
        self.knows_sizes = True

    def _with_sizes_of_zeros(self, sizes: Array, slopes: Array) -> Array:
        """Give each zero among the `sizes` the least value at which it rivals the other terms of an equation."""
        for _ in range(_LONGEST_CHAIN):
            terms = self._row_sums((slopes * sizes[self._columns])[None])[0]
            ratios = terms[self._rows] / slopes
            rivalling = np.full(self.size, np.inf)
            np.fmin.at(rivalling, self._columns, np.where(ratios > 0, ratios, np.inf))
            is_new = (sizes == 0) & np.isfinite(rivalling)
            if not is_new.any():
                break
            sizes = np.where(is_new, rivalling, sizes)
        return sizes
