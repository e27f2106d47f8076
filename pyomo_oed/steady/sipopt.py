"""Sensitivities from sIPOPT (Pirnay, López-Negrete and Biegler, 2012), at the roots that the sweep found."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..components.roles import Roles
from ..errors import ModelError
from ..interrupt import checkpoint
from ..sensitivities.evaluation import Evaluation, Status
from ..sensitivities.reasons import Cause, unsolved
from .branch_ends import roots_on_a_fold
from .deviation_model import STEP, DeviationModel, Expansion
from .newton_rules import LAST_DIGITS
from .roots import RootFinder
from .sipopt_program import SipoptFailure, estimated_changes, find_program
from .solver import SteadySolver
from .square import SquareSystem

#: sIPOPT's sensitivities must solve the linearised equations to this share of themselves. Rounding reaches a tenth of
#: it in an acid-base equilibrium whose condition number is 1e9.
_RELATIVE_ERROR = 1e-6
#: A sensitivity that should be zero is rounding. It may be this share of the largest scaled one to its parameter.
#: Up to 1.4e-10 was seen in IDAES's discretised reactors.
_ROUNDING = 1e-8
#: A random perturbation may miss a cancellation, by moving its terms alike. This many hardly all do.
_PERTURBATION_COUNT = 4
#: Each candidate takes a run of the program for each parameter, so small chunks share the work well among workers.
_CHUNK_SIZE = 16
#: This enters the fingerprint. Change it when the numbers from sIPOPT change.
_METHOD = b"sIPOPT in deviation variables"


class SipoptSolver(SteadySolver):
    """Starts sIPOPT at the root that the sweep found, so that all methods follow the same branch."""

    def __init__(self, system: SquareSystem, roots: RootFinder, roles: Roles) -> None:
        super().__init__(system, roots, system.constants.numel() - roles.input_count)
        find_program()  # Its absence should show when the model is declared.
        if system.external.callbacks:
            raise ModelError(
                f'sIPOPT cannot call the external function {system.external.names[0]} from here. Use "kkt".'
            )
        if system.redundancy is not None:
            raise ModelError('sIPOPT needs equations that are independent and leave nothing free. Use "kkt".')
        self._model = DeviationModel(system, roles)

    @property
    def chunk_size(self) -> int:
        return _CHUNK_SIZE

    def fingerprint(self) -> bytes:
        return super().fingerprint() + _METHOD

    def exact(self, points: Array, theta: Array) -> Evaluation:
        """Return the outputs with sIPOPT's sensitivities. A candidate at which sIPOPT fails counts as unsolved."""
        result, roots, constants = self.solve(points, theta)
        program = find_program()
        for row in np.flatnonzero(~np.isnan(roots).any(axis=1)):
            z = roots[[row]]
            p = constants[[row]]
            is_this_row = np.arange(len(points)) == row
            with np.errstate(all="ignore"):
                expected = self._root_sensitivities(z, p)
                for reason in roots_on_a_fold(self.roots.newton, z, p, expected, self._derivatives).values():
                    result.exclude(is_this_row, Status.OUTSIDE_BOUNDS, reason)
                try:
                    dz_dtheta = self._sensitivities_by_sipopt(program, z, p, expected[0])
                except SipoptFailure as failure:
                    result.exclude(is_this_row, Status.UNSOLVED, unsolved(f"sIPOPT {failure}", Cause.SIPOPT_FAILED))
                    result.jacobians[row] = np.nan
                else:
                    result.jacobians[row] = self._derivatives.of_outputs(z, p, dz_dtheta[None])[0]
        return result

    def _sensitivities_by_sipopt(self, program: str, z: Array, p: Array, expected: Array) -> Array:
        """Return dz/dθ at one root, from one run for each column. It is NaN for a parameter where none exists.

        sIPOPT reports success even if Ipopt has regularised its matrix, or the back-solve has failed. So its answer is
        held against the `expected` solution of the linearised equations, which also tells the size of a fitting step.
        """
        dz_dtheta = np.full(expected.shape, np.nan)
        if not self.size:
            return dz_dtheta
        expansion = self._expansion(z, p)
        cancellation_error = self._cancellation_error(z, p)
        for parameter in np.flatnonzero(np.isfinite(expected).all(axis=0)):
            checkpoint()
            position = p.shape[1] - self._parameter_count + self._derivatives.columns[parameter]
            step = _parameter_step(expected[:, parameter] / expansion.column_scale, p[0, position])
            dz_dtheta[:, parameter] = self._run(program, expansion, position, step)

            tolerance = _RELATIVE_ERROR * np.abs(expected[:, parameter]) + _ROUNDING * expansion.column_scale / step
            tolerance += cancellation_error[:, parameter]
            agrees = np.abs(dz_dtheta[:, parameter] - expected[:, parameter]) <= tolerance
            if not agrees.all():
                name = self.roots.newton.names[agrees.argmin()]
                raise SipoptFailure(f"returned a slope of {name} that does not fit the linearised equations")
        return dz_dtheta

    def _run(self, program: str, expansion: Expansion, position: int, step: float) -> Array:
        """Return the derivative of the root in the constant at `position`, which sIPOPT sees in units of `step`."""
        direction = np.zeros(len(expansion.constants))
        direction[position] = step
        try:
            text, columns = self._model.nl_file(expansion, direction)
        except Exception as error:  # Pyomo's writer has no error of its own for what AMPL cannot express.
            raise SipoptFailure(f"cannot be given these equations: {error}") from None
        return estimated_changes(program, text, columns) / STEP * expansion.column_scale / step

    def _cancellation_error(self, z: Array, p: Array) -> Array:
        """Estimate the error of dz/dθ that comes from rounding in ∂g/∂θ, by perturbing the point at random.

        A parameter may drop out of the equations, as a heat capacity does between two streams of one temperature.
        All sensitivities to it are then rounding error, and the largest says nothing about the size of that error.
        """
        newton = self.roots.newton
        generator = np.random.default_rng(0)
        # sIPOPT takes a Newton step of its own, which moves the root within its rounding error.
        root_error = np.maximum(newton.rounding_error(z, p), LAST_DIGITS * np.abs(z))
        root_changes = root_error * generator.standard_normal((_PERTURBATION_COUNT, z.shape[1]))
        constant_changes = LAST_DIGITS * p * generator.standard_normal((_PERTURBATION_COUNT, p.shape[1]))
        centre = self._derivatives.of_equations(z, p)
        forward = self._derivatives.of_equations(z + root_changes, p + constant_changes) - centre
        backward = centre - self._derivatives.of_equations(z - root_changes, p - constant_changes)
        # A switch between two branches is no rounding, and shows on one side only.
        changes = np.where(np.isnan(backward) | (np.abs(forward) < np.abs(backward)), forward, backward)
        changes = np.where(np.isfinite(changes), changes, 0.0)
        errors = newton.back_solve(z, p, np.hstack(list(changes))[None])
        return np.asarray(np.abs(errors).reshape(self.size, _PERTURBATION_COUNT, -1).max(axis=1))

    def _expansion(self, z: Array, p: Array) -> Expansion:
        """Scale each unknown by its response to the terms of the equations, and each equation by its terms."""
        newton = self.roots.newton
        jacobian = newton.linearise(z, p)
        column_scale = np.maximum(jacobian.column_scale, newton.natural_sizes(z, p))
        return Expansion(z[0], p[0], column_scale[0], newton.term_sizes(jacobian, column_scale)[0])


def _parameter_step(scaled_sensitivities: Array, value: float) -> float:
    """Return the change of a parameter that moves the scaled unknowns by at most one, or else its size."""
    largest = np.abs(scaled_sensitivities).max()
    if largest:
        return float(1 / largest)
    return abs(value) or 1.0
