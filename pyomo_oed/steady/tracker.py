"""Derivatives in the inputs u of a square system's outputs h and of their sensitivities, by a second-order adjoint.

With S = dz/dθ, a function of h and dh/dθ has the Lagrangian ⟨b, h⟩ + ⟨B, h_z S + h_θ⟩ + ⟨Λ, g_z S + g_θ⟩ + ⟨μ, g⟩,
where b and B are its gradients. One solve with g_zᵀ makes that stationary in S, and a second in z. What is left is its
gradient in u. The classes here implement the protocols of `sensitivities.tracking`.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..arrays import Array, Ids, Mask, distinct_rows
from ..equations.second_order import SecondOrderFunction, zero_nonfinite
from ..equations.symbolic import column, depends
from .continuation import follow
from .linearisation import Roots
from .root_table import NO_ROOT
from .roots import RootFinder

#: So many of the latest roots are kept to start from, for each set of parameters.
_REMEMBERED_ROOTS = 256
#: A Jacobian comes from adjoints only if it has more than this many inputs for each row.
_INPUTS_PER_ADJOINT = 2


class SteadyTracker:
    """Solves runs from the nearest of the latest roots, and prepares their derivatives in the inputs.

    `readout` maps z and p to the outputs, and to the values and bounds of the limits.
    """

    #: Three solves and a second derivative cost about as much as the differences for so many inputs.
    worth_from = 4

    def __init__(self, roots: RootFinder, readout: ca.Function, parameter_count: int) -> None:
        self.roots = roots
        newton = roots.newton
        z, p = newton.residual_function.sx_in()
        outputs, values, bounds = readout.call([z, p])
        lower, upper = newton.bounds.function.call([p])
        #: The number of inputs.
        self.inputs = p.numel() - parameter_count
        #: The number of outputs.
        self.outputs = outputs.numel()

        #: The bounds of the unknowns that exist, counting the lower ones and then the upper.
        self.finite_bounds = np.flatnonzero([not _is_infinite(bound) for bound in _entries(lower, upper)])
        slack_of_bounds = _entries(z - lower, upper - z)
        slack = column([values - bounds, *(slack_of_bounds[i] for i in self.finite_bounds)])

        inputs = _entries(p)[: self.inputs]
        theta = _entries(p)[self.inputs :]
        symbols = column([z, *theta, *inputs])
        residuals = newton.residual_function(z, p)
        #: The parameters that reach the equations. The unknowns have no sensitivities to the others.
        self.in_equations = np.flatnonzero(depends(residuals, column(theta)))
        pattern = np.vstack([np.zeros((z.numel(), parameter_count), bool), np.eye(parameter_count, dtype=bool)])
        pattern[: z.numel(), self.in_equations] = True
        #: The residuals, the outputs and the slacks, as functions of z, θ and u in that order.
        self.curved = SecondOrderFunction(symbols, column([]), column([residuals, outputs, slack]), pattern)
        self._numbers_per_run = sum(self.curved.shape) * (self.inputs + 4 * parameter_count)
        #: The latest roots, by the bytes of their parameters.
        self._latest_roots: dict[bytes, Roots] = {}

    def size(self, measurement_count: int) -> int:
        """Return how many numbers are held for one run. A solve gives the outputs at all times anyway."""
        return self._numbers_per_run

    def __call__(self, points: Array, theta: Array, anew: bool) -> TrackedRoots:
        p = np.hstack([points, np.broadcast_to(theta, (len(points), theta.shape[-1]))])
        with np.errstate(all="ignore"):
            z = (
                self._solve(p, anew)
                if self.roots.newton.size and len(p)
                else np.zeros((len(p), self.roots.newton.size))
            )
            return TrackedRoots(self, z, p)

    def _solve(self, p: Array, anew: bool) -> Array:
        """Return the roots, whatever the bounds, or NaN. Only points that are `anew` get the slower searches."""
        newton = self.roots.newton
        thetas, numbers = distinct_rows(p[:, self.inputs :])
        groups = {theta.tobytes(): np.flatnonzero(numbers == number) for number, theta in enumerate(thetas)}
        starts = Roots(np.zeros((len(p), newton.size)), p.copy())
        has_start = np.zeros(len(p), bool)
        for key, rows in groups.items():
            known = self._known_roots(key)
            if len(known.p):
                starts.z[rows], starts.p[rows] = known.rows(_nearest_rows(p[rows], known.p))
                has_start[rows] = True

        z = np.full((len(p), newton.size), np.nan)
        if has_start.any():
            paths = follow(newton, *starts.rows(has_start), p[has_start])
            z[np.flatnonzero(has_start)[paths.arrived]] = paths.z[paths.arrived]

        lost = np.flatnonzero(np.isnan(z[:, 0]) & (anew | ~has_start))
        if len(lost):
            solutions = self.roots.solve(p[lost])
            has_root = solutions.status != NO_ROOT
            z[lost[has_root]] = solutions.z[has_root]

        for key, rows in groups.items():
            known = self._known_roots(key)
            new = Roots(z, p).rows(rows[np.isfinite(z[rows].sum(axis=1))])
            latest_z = np.vstack([new.z, known.z])[:_REMEMBERED_ROOTS]
            latest_p = np.vstack([new.p, known.p])[:_REMEMBERED_ROOTS]
            self._latest_roots[key] = Roots(latest_z, latest_p)
        return z

    def _known_roots(self, key: bytes) -> Roots:
        """Return the roots to start from at the parameters with these bytes."""
        return self._latest_roots[key] if key in self._latest_roots else self.roots.reference()


def _nearest_rows(points: Array, known: Array) -> Ids:
    """Return the row of `known` that is nearest to each of the `points`, with every column scaled by its range."""
    spread = np.ptp(np.vstack([points, known]), axis=0)
    scale = np.where(spread > 0, spread, 1.0)
    scaled_points = (points - known[0]) / scale
    scaled_known = (known - known[0]) / scale
    # These are the squared distances but for each point's own norm, which changes no ranking.
    distances = np.sum(scaled_known**2, axis=1) - 2 * scaled_points @ scaled_known.T
    return np.asarray(distances.argmin(axis=1))


def _entries(*columns: ca.SX) -> list[ca.SX]:
    """Return all entries of the `columns`, their structural zeros too."""
    return [entry for part in columns for entry in ca.densify(part).nonzeros()]


def _is_infinite(bound: ca.SX) -> bool:
    return bool(bound.is_constant() and np.isinf(float(bound)))


class TrackedRoots:
    """The outputs, sensitivities and slacks at some roots, and products with their Jacobians in the inputs."""

    def __init__(self, tracker: SteadyTracker, z: Array, p: Array) -> None:
        newton = tracker.roots.newton
        self._tracker = tracker
        self._count = len(z)
        self._size = newton.size
        self._parameter_count = p.shape[1] - tracker.inputs
        #: The rows of the outputs among the tracker's expressions. The residuals come before, and the slacks after.
        self._output_rows = slice(self._size, self._size + tracker.outputs)
        #: The values of z, θ and u.
        self._symbols = np.hstack([z, p[:, tracker.inputs :], p[:, : tracker.inputs]])
        self._no_fixed_values = p[:, :0]
        values, self._jacobians = tracker.curved.sparse(self._symbols, self._no_fixed_values)
        self._solve = newton.solver_at(z, p)

        # One column of zeros shows whether the equations are singular, even if they have no parameters.
        seeds = self._unit_seeds(slice(0, self._parameter_count))
        columns = tracker.in_equations if len(tracker.in_equations) else np.zeros(1, int)
        moves = self._moves(seeds[:, :, columns])
        dz_dtheta = np.zeros((self._count, self._size, self._parameter_count))
        dz_dtheta[:, :, columns] = zero_nonfinite(moves)
        total_derivatives = self._jacobians.times(dz_dtheta, seeds)
        #: The derivatives of z and θ in θ.
        self._sensitivities = np.concatenate([dz_dtheta, seeds[:, : self._parameter_count]], axis=1)
        is_regular = np.isfinite(moves.sum(axis=(1, 2)) + z.sum(axis=1))
        self.outputs = np.where(is_regular[:, None], values[:, self._output_rows], np.nan)
        self.jacobians = total_derivatives[:, self._output_rows]

        self.slack = values[:, self._output_rows.stop :]
        with_lower_bound = tracker.finite_bounds[tracker.finite_bounds < self._size]
        if len(with_lower_bound):
            first = self.slack.shape[1] - len(tracker.finite_bounds)
            self.slack[:, first : first + len(with_lower_bound)] += newton.undershoot(z, p)[:, with_lower_bound]
        self.telling: Mask = np.ones(self.slack.shape, bool)

    def _unit_seeds(self, constants: slice) -> Array:
        """Return a unit change of each of some constants, in the order θ, u, as columns for every root."""
        seeds = np.eye(self._parameter_count + self._tracker.inputs)[:, constants]
        return np.broadcast_to(seeds, (self._count, *seeds.shape))

    def _moves(self, seeds: Array) -> Array:
        """Return the changes of the unknowns for the changes `seeds` of the constants."""
        no_move = np.zeros((self._count, self._size, seeds.shape[2]))
        forcing = self._jacobians.times(no_move, seeds)[:, : self._size]
        return -self._solve(forcing, False)

    def _adjoint(self, rows: Ids | slice, given: Array, source: Array | float = 0.0) -> Array:
        """Return multipliers of all expressions that make their weighted sum stationary in the unknowns.

        Some `rows` have `given` multipliers, and those of the residuals are solved for. `source` is a further term of
        the gradient in the symbols.
        """
        multipliers = np.zeros((self._count, self._tracker.curved.shape[0], given.shape[2]))
        multipliers[:, rows] = given
        gradient = self._jacobians.transposed_times(multipliers) + source
        multipliers[:, : self._size] = -zero_nonfinite(self._solve(gradient[:, : self._size], True))
        return multipliers

    def _sensitivity_multipliers(self, of_jacobians: Array) -> Array:
        """Return B and Λ. A parameter that reaches no equation has no sensitivity equations, and so needs no Λ."""
        columns = self._tracker.in_equations
        if len(columns) == self._parameter_count:
            return self._adjoint(self._output_rows, of_jacobians)
        multipliers = np.zeros((self._count, self._tracker.curved.shape[0], self._parameter_count))
        multipliers[:, self._output_rows] = of_jacobians
        if len(columns):
            multipliers[:, :, columns] = self._adjoint(self._output_rows, of_jacobians[:, :, columns])
        return multipliers

    def _in_inputs(self, gradient: Array) -> Array:
        """Return the part of a gradient in the symbols that belongs to the inputs."""
        return gradient[:, self._size + self._parameter_count :]

    def vjp(self, of_outputs: Array, of_jacobians: Array) -> Array:
        """Return the gradient in the inputs of a function that has these gradients in the outputs and Jacobians."""
        curved = self._tracker.curved
        with np.errstate(all="ignore"):
            multipliers = self._sensitivity_multipliers(of_jacobians)
            curvature = curved.sensitivity_gradient(
                self._symbols, self._no_fixed_values, self._sensitivities, multipliers
            )[:, :, None]
            multipliers = self._adjoint(self._output_rows, of_outputs[:, :, None], curvature)
        return self._in_inputs(curvature + self._jacobians.transposed_times(multipliers))[:, :, 0]

    def jvp(self, outputs: Ids, limits: Ids) -> Array:
        """Return the Jacobian in the inputs of these outputs and slacks: by adjoints if they are few, else forward."""
        input_count = self._tracker.inputs
        rows = np.append(self._output_rows.start + outputs, self._output_rows.stop + limits)
        if not len(rows) or not input_count:
            return np.zeros((self._count, len(rows), input_count))
        with np.errstate(all="ignore"):
            if _INPUTS_PER_ADJOINT * len(rows) < input_count:
                multipliers = self._adjoint(rows, np.eye(len(rows))[None])
                return self._in_inputs(self._jacobians.transposed_times(multipliers)).swapaxes(1, 2)
            seeds = self._unit_seeds(slice(self._parameter_count, None))
            return self._jacobians.times(zero_nonfinite(self._moves(seeds)), seeds)[:, rows]
