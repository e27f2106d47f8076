"""The Jacobian of a square system at many points, scaled so that no unit of a variable or an equation matters.

Each column is scaled by its unknown's magnitude, and each row by the size of its terms, Σ |∂g/∂z · z|. That fails only
for an unknown that is the small difference of large terms. Its response to the rounding of those terms is then far
above its magnitude, and takes the magnitude's place. This is a power iteration for the optimal scaling of Bauer (1963).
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
from .acceleration import Accelerator
from .linear import LinearSolver
from .newton_rules import ABOUT_ZERO, BADLY_SCALED, LAST_DIGITS, MAX_RESCALINGS, MIN_MAGNITUDE, PivotPoint, Scales
from .square import SquareSystem
from .structure import nonlinear_unknowns

#: Beyond this condition number, a solution keeps hardly two digits.
_SINGULAR_CONDITION = 1e14
#: An unknown whose typical size is this many times its value is the small difference of large terms.
_CANCELLATION_RATIO = 100
#: A value below this share of its terms is a zero. Taken for a size, it would make rounding look like a long step.
_NOISY_ZERO = 1e-9
#: The relative change of the constants by which their terms are measured. Its square is below rounding.
_CONSTANT_PERTURBATION = 1e-8
#: So many random changes of the constants are tried, since in a single one their terms may cancel.
_PERTURBATION_COUNT = 2
#: Zeros take their sizes from their neighbours in the equations, along chains of at most this length.
_MAX_CHAIN_LENGTH = 20
#: The fixed part of the work of a Newton step, as measured on flowsheets.
_WORK_OF_A_BATCH = 500
#: The work for each nonzero of each Jacobian, from the same measurements.
_WORK_OF_A_NONZERO = 0.4


class Roots(NamedTuple):
    """Roots, or iterates, and their constants, with a row for each."""

    z: Array
    p: Array

    def rows(self, which: Ids | Mask) -> Roots:
        """Return a copy of these rows."""
        return Roots(self.z[which], self.p[which])


class ScaledJacobian(NamedTuple):
    """The linearised equations at some points, with a row for each point."""

    #: The residuals, which are not scaled.
    residuals: Array
    #: The nonzeros of diag(row_scale)⁻¹ · ∂g/∂z · diag(column_scale), whose magnitudes sum to one in each equation.
    nonzeros: Array
    row_scale: Array
    column_scale: Array

    def rows(self, which: Ids | Mask) -> ScaledJacobian:
        """Return a copy for these points."""
        return ScaledJacobian(*(part[which] for part in self))


class _RescaledSolution(NamedTuple):
    solutions: Array
    #: An estimate of the scaled Jacobian's condition number at each point.
    condition: Array


class LinearisedSystem:
    """Evaluates and solves the linearised equations, and keeps the typical size of each unknown.

    Arrays of right-hand sides and of solutions have the shape (points, unknowns, columns).
    """

    def __init__(self, system: SquareSystem) -> None:
        jacobian = ca.jacobian(system.residuals, system.unknowns)
        self.size = system.unknowns.numel()
        #: The names of the unknowns.
        self.names = system.names
        #: The names of the equations.
        self.equations = system.equations
        self._linearise = Batched([system.unknowns, system.constants], [system.residuals, jacobian])
        self._residuals = Batched([system.unknowns, system.constants], [system.residuals])
        self._solve = LinearSolver(jacobian.sparsity())

        rows, columns = jacobian.sparsity().get_triplet()
        self._rows = np.array(rows, dtype=np.intc)
        self._columns = np.array(columns, dtype=np.intc)
        count = len(self._rows)
        #: The matrix that sums the nonzeros of each equation.
        self._summation = sparse.csr_matrix((np.ones(count), (self._rows, np.arange(count))), (self.size, count))

        #: Only these unknowns can have several roots: the others follow from them by linear equations.
        self.nonlinear = nonlinear_unknowns(jacobian, system.unknowns)
        #: The typical size of each unknown. It affects the work, and never whether a point counts as a root.
        self.sizes = np.where(np.abs(system.start) > MIN_MAGNITUDE, np.abs(system.start), 1.0)
        #: Whether those come from a root, and not merely from the model's values.
        self.knows_sizes = False
        #: These are added to the magnitudes of unknowns that are known to cancel, which spares scaling them anew.
        self._least_scales = np.zeros(self.size)

    @cached_property
    def accelerator(self) -> Accelerator:
        """The generated code, which takes over once it repays."""
        return Accelerator(self._linearise.function)

    @property
    def scales(self) -> Scales:
        """The sizes that the generated code needs."""
        return Scales(self.sizes, self._least_scales, self.nonlinear)

    @property
    def jacobian_function(self) -> ca.Function:
        """The function that maps z and p to the residuals and their Jacobian."""
        return self._linearise.function

    @property
    def residual_function(self) -> ca.Function:
        """The function that maps z and p to the residuals."""
        return self._residuals.function

    @property
    def floors(self) -> Array:
        """The magnitude below which each unknown is about zero."""
        return ABOUT_ZERO * self.sizes

    def residuals(self, z: Array, p: Array) -> Array:
        """Return g(z, p)."""
        equations = self.accelerator.equations
        evaluate = self._residuals if equations is None else equations.evaluate_residuals
        return evaluate(z, p)[0]

    def _residuals_and_jacobian(self, z: Array, p: Array) -> list[Array]:
        """Return g(z, p) and the nonzeros of ∂g/∂z. A homotopy overrides this."""
        equations = self.accelerator.equations
        evaluate = self._linearise if equations is None else equations.evaluate_both
        return evaluate(z, p)

    def relative_residuals(self, z: Array, p: Array) -> Array:
        """Return the magnitude of each residual as a share of its equation's terms."""
        jacobian = self.linearise(z, p)
        term_sizes = np.where(jacobian.row_scale > 0, jacobian.row_scale, 1.0)
        return np.asarray(np.abs(jacobian.residuals) / term_sizes)

    def work_of_step(self, points: int, batches: int = 1) -> float:
        """Return what a budget of work is charged for Newton steps at so many points, in so many batches."""
        return _WORK_OF_A_BATCH * batches + _WORK_OF_A_NONZERO * points * len(self._rows)

    def linearise(self, z: Array, p: Array) -> ScaledJacobian:
        """Return the residuals and the Jacobian, scaled by the magnitudes of the unknowns."""
        spend(self.work_of_step(len(z)))
        residuals, nonzeros = self._residuals_and_jacobian(z, p)
        column_scale = self._column_scale(z)
        nonzeros *= column_scale.take(self._columns, axis=1)
        row_scale = self._row_sums(np.abs(nonzeros))
        nonzeros /= row_scale.take(self._rows, axis=1)
        return ScaledJacobian(residuals, nonzeros, row_scale, column_scale)

    def _column_scale(self, z: Array) -> Array:
        column_scale = np.abs(z) + self._least_scales
        np.copyto(column_scale, self.floors, where=column_scale < MIN_MAGNITUDE)
        return np.asarray(column_scale)

    def pivot_point(self, z: Array, p: Array) -> PivotPoint:
        """Return what the choice of pivots needs to know of one point, which is given as arrays of one row."""
        return PivotPoint(self._linearise(z, p)[1][0], self._column_scale(z)[0], self._probes[:, 0])

    def _row_sums(self, nonzeros: Array) -> Array:
        """Return the sum of the nonzeros in each equation, at each point."""
        return np.ascontiguousarray((self._summation @ nonzeros.T).T)

    def _rescale(self, jacobian: ScaledJacobian, factors: Array) -> ScaledJacobian:
        """Return the same equations with their column scales multiplied by `factors`, and row scales to match."""
        nonzeros = jacobian.nonzeros * factors.take(self._columns, axis=1)
        growth = self._row_sums(np.abs(nonzeros))
        nonzeros /= growth.take(self._rows, axis=1)
        row_scale = jacobian.row_scale * growth
        return ScaledJacobian(jacobian.residuals, nonzeros, row_scale, jacobian.column_scale * factors)

    def term_sizes(self, jacobian: ScaledJacobian, magnitudes: Array) -> Array:
        """Return Σ |∂g/∂z| · `magnitudes` for each equation."""
        scaled_magnitudes = (magnitudes / jacobian.column_scale).take(self._columns, axis=1)
        return np.asarray(jacobian.row_scale * self._row_sums(np.abs(jacobian.nonzeros) * scaled_magnitudes))

    def newton_step(self, points: Roots, jacobian: ScaledJacobian | None = None) -> Array:
        """Return −(∂g/∂z)⁻¹ g, which is not finite where the Jacobian is singular. That may be at hand already."""
        z, p = points
        quick = self.accelerator.solve(lambda order, rows: order.solve_for_residuals(z[rows], p[rows], self.scales))
        if quick is None:
            return self._general_step(points, jacobian)
        if jacobian is None:
            spend(self.work_of_step(len(z)))
        step = -quick.solutions[:, :, 0]
        unsafe = np.flatnonzero(~quick.is_safe)
        if len(unsafe):
            step[unsafe] = self._general_step(points.rows(unsafe), None if jacobian is None else jacobian.rows(unsafe))
        return step

    def _general_step(self, points: Roots, jacobian: ScaledJacobian | None) -> Array:
        """Return the Newton step from the solver that needs no pivots in advance."""
        if jacobian is None:
            jacobian = self.linearise(*points)
        self.accelerator.count_step(*points, self)
        scaled_step = self._solve_for_residuals(jacobian)
        step = -scaled_step * jacobian.column_scale
        badly_scaled = np.flatnonzero(np.abs(scaled_step).max(axis=1) > BADLY_SCALED)
        if len(badly_scaled):
            rescaled = self._rescale(jacobian.rows(badly_scaled), 1 + np.abs(scaled_step[badly_scaled]))
            step[badly_scaled] = -self._solve_for_residuals(rescaled) * rescaled.column_scale
        return step

    def _solve_for_residuals(self, jacobian: ScaledJacobian) -> Array:
        """Return (∂g/∂z)⁻¹ g in the scaled unknowns."""
        scaled_residuals = jacobian.residuals / jacobian.row_scale
        return self._solve(jacobian.nonzeros, scaled_residuals[:, :, None])[:, :, 0]

    @cached_property
    def _probes(self) -> Array:
        """Three fixed, irregular right-hand sides of order one, whose solutions reveal the size of the inverse."""
        return np.sin(np.outer(1.0 + np.arange(self.size) ** 2, [1.0, 2.0, 5.0]))

    def _solve_with_rescaling(self, jacobian: ScaledJacobian, right_sides: Array) -> _RescaledSolution:
        """Return (∂g/∂z)⁻¹ `right_sides`, and the condition number. `jacobian` is scaled anew in place.

        A probe is solved along with them. Where its solution is large, that becomes the new column scale.
        """
        probe = np.broadcast_to(self._probes[:, :1], (len(right_sides), self.size, 1))
        scaled_sides = right_sides / jacobian.row_scale[:, :, None]
        solutions = self._solve(jacobian.nonzeros, np.concatenate([scaled_sides, probe], axis=2))
        responses = np.abs(solutions[:, :, -1])
        for _ in range(MAX_RESCALINGS):
            points = np.flatnonzero(responses.max(axis=1) > BADLY_SCALED)
            if not len(points):
                break
            rescaled = self._rescale(jacobian.rows(points), 1 + responses[points])
            for whole, part in zip(jacobian, rescaled):
                whole[points] = part
            scaled_sides = right_sides[points] / rescaled.row_scale[:, :, None]
            solutions[points] = self._solve(rescaled.nonzeros, np.concatenate([scaled_sides, probe[points]], axis=2))
            responses[points] = np.abs(solutions[points, :, -1])
        condition = responses.max(axis=1)
        solutions[~(condition < _SINGULAR_CONDITION)] = np.nan
        return _RescaledSolution(solutions[:, :, :-1] * jacobian.column_scale[:, :, None], condition)

    def back_solve(self, z: Array, p: Array, right_sides: Array, jacobian: ScaledJacobian | None = None) -> Array:
        """Return (∂g/∂z)⁻¹ `right_sides`, or NaN where the matrix is singular to working precision.

        If the `jacobian` at these points is given, it may be scaled anew in place.
        """
        if not self.size:
            return right_sides
        quick = self.accelerator.solve(
            lambda order, rows: order.back_solve(z[rows], p[rows], right_sides[rows], self.scales)
        )
        if quick is None:
            return self._general_back_solve(z, p, right_sides, jacobian)
        if jacobian is None:
            spend(self.work_of_step(len(z)))
        unsafe = np.flatnonzero(~quick.is_safe)
        if len(unsafe):
            quick.solutions[unsafe] = self._general_back_solve(z[unsafe], p[unsafe], right_sides[unsafe], None)
        return quick.solutions

    def _general_back_solve(self, z: Array, p: Array, right_sides: Array, jacobian: ScaledJacobian | None) -> Array:
        """Return what `back_solve` does, from the solver that needs no pivots in advance."""
        if jacobian is None:
            jacobian = self.linearise(z, p)
        self.accelerator.count_step(z, p, self)
        return self._solve_with_rescaling(jacobian, right_sides).solutions

    def condition(self, z: Array, p: Array) -> Array:
        """Estimate the condition number of the scaled Jacobian, which is infinite where that is singular."""
        no_sides = np.zeros((*z.shape, 0))
        condition = self._solve_with_rescaling(self.linearise(z, p), no_sides).condition
        return np.nan_to_num(condition, nan=np.inf, posinf=np.inf)

    @cached_property
    def _transposed(self) -> tuple[LinearSolver, Ids]:
        """The solver for the transposed matrix, and the order of the nonzeros there."""
        pattern = ca.Sparsity.triplet(self.size, self.size, self._columns.tolist(), self._rows.tolist())
        return LinearSolver(pattern), np.lexsort((self._columns, self._rows))

    def solver_at(self, z: Array, p: Array) -> Callable[[Array, bool], Array]:
        """Return a function that solves with ∂g/∂z at these points. Its second argument asks for the transpose."""
        if not self.size:
            return lambda right_sides, transposed: right_sides
        jacobian = self.linearise(z, p)
        # Only an unknown far below its typical size can be badly scaled, which spares most calls a factorisation.
        if (jacobian.column_scale * BADLY_SCALED < self.sizes).any():
            self._solve_with_rescaling(jacobian, np.zeros((*z.shape, 0)))
        row_scale = jacobian.row_scale[:, :, None]
        column_scale = jacobian.column_scale[:, :, None]

        def solve(right_sides: Array, transposed: bool) -> Array:
            if not transposed:
                return self._solve(jacobian.nonzeros, right_sides / row_scale) * column_scale
            solver, order = self._transposed
            return solver(jacobian.nonzeros[:, order], right_sides * column_scale) / row_scale

        return solve

    def natural_sizes(self, z: Array, p: Array) -> Array:
        """Estimate how far each unknown moves when every term of the equations changes by its own size."""
        jacobian = self.linearise(z, p)
        right_sides = [self.term_sizes(jacobian, np.abs(z))[:, :, None] * self._probes]
        for direction in np.random.default_rng(0).normal(size=(_PERTURBATION_COUNT, p.shape[1])):
            change = self.residuals(z, p * (1 + _CONSTANT_PERTURBATION * direction)) - jacobian.residuals
            right_sides.append(np.nan_to_num(change)[:, :, None] / _CONSTANT_PERTURBATION)
        responses = self.back_solve(z, p, np.concatenate(right_sides, axis=2), jacobian)
        return np.nan_to_num(np.abs(responses).max(axis=2))

    def rounding_error(self, z: Array, p: Array) -> Array:
        """Estimate how far each unknown moves when every term changes in its last three digits."""
        return LAST_DIGITS * self.natural_sizes(z, p)

    def _cancelling_sizes(self, z: Array, p: Array) -> Array:
        """Estimate the size of the terms of which each unknown is the difference, at one point."""
        natural = self.natural_sizes(z, p)
        jacobian = self.linearise(z, p)
        # Ill conditioning amplifies the natural sizes again, and cancellation does not. Only the latter counts.
        right_sides = self.term_sizes(jacobian, natural)[:, :, None] * self._probes
        amplified = np.abs(self._solve_with_rescaling(jacobian, right_sides).solutions).max(axis=2)
        cancelling = natural * np.minimum(natural / amplified, 1.0)
        return np.asarray(np.nan_to_num(cancelling)[0])

    def size_noisy_zeros(self, values: Array, p: Array) -> None:
        """Give the size of their terms to those of the model's `values` that are zeros with a solver's rounding."""
        if self.size and not self.knows_sizes:
            cancelling = self._cancelling_sizes(values, p)
            is_noise = (values[0] != 0) & (self.sizes < _NOISY_ZERO * cancelling)
            self.sizes = np.where(is_noise, cancelling, self.sizes)

    def learn_sizes(self, root: Array, p: Array) -> None:
        """Take the typical sizes from one root, which is given as an array of one row."""
        magnitudes = np.abs(root[0])
        sizes = np.maximum(magnitudes, self._cancelling_sizes(root, p))
        is_zero = (magnitudes == 0) & (sizes < LAST_DIGITS * self.floors)
        sizes[is_zero | (sizes < MIN_MAGNITUDE)] = 0.0
        self._least_scales = np.where(sizes > _CANCELLATION_RATIO * magnitudes, ABOUT_ZERO * sizes, 0.0)
        _, nonzeros = self._linearise(root, p)
        sizes = self._with_sizes_of_zeros(sizes, np.abs(nonzeros[0]))
        self.sizes = np.where(sizes > 0, sizes, self.sizes)
        self.knows_sizes = True

    def _with_sizes_of_zeros(self, sizes: Array, coefficients: Array) -> Array:
        """Give each zero among the `sizes` the least value at which it matches the other terms of an equation.

        `coefficients` holds the magnitudes of the Jacobian's nonzeros.
        """
        for _ in range(_MAX_CHAIN_LENGTH):
            term_sizes = self._row_sums((coefficients * sizes[self._columns])[None])[0]
            ratios = term_sizes[self._rows] / coefficients
            matching_sizes = np.full(self.size, np.inf)
            np.fmin.at(matching_sizes, self._columns, np.where(ratios > 0, ratios, np.inf))
            is_new = (sizes == 0) & np.isfinite(matching_sizes)
            if not is_new.any():
                break
            sizes = np.where(is_new, matching_sizes, sizes)
        return sizes
