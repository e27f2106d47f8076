"""A family's equations together with their forward sensitivity equations."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ...arrays import Array
from ...equations.symbolic import (
    by_rows,
    column,
    directional,
    directional_beyond_error,
    directional_from_zero,
    entries_by_rows,
    share_subexpressions,
    sparse_symbols,
)
from ...steady.branch_signs import BranchTestFunctions
from ..sensitivity_pattern import SensitivityPattern
from .families import Family

#: The relative error to expect of an integrated quantity.
GLOBAL_ERROR = 1e-7


def parameter_scales(thetas: Array) -> Array:
    """Return the magnitude of each parameter, by which a sensitivity compares with its state. For a zero it is one."""
    magnitudes = np.abs(thetas)
    return np.where(magnitudes > 0, magnitudes, 1.0)


class SensitivitySystem:
    """The equations of a family and of its sensitivities to the parameters.

    Each vector holds the plain quantities, and then their sensitivities row by row.
    """

    def __init__(self, family: Family, pattern: SensitivityPattern, observes_states: bool) -> None:
        """Derive the sensitivities in the `pattern`. `observes_states` appends x to the observed."""
        self.family = family
        #: The number of parameters that have sensitivity equations.
        self.parameter_count = parameter_count = len(pattern.integrated)
        first_parameter = family.statics_from - pattern.parameter_count
        #: Their positions among the family's constants.
        self._parameter_positions = first_parameter + pattern.integrated
        #: The equations without sensitivities.
        self.plain = plain = family.equations()
        x = plain.states
        z = plain.algebraic
        dx = ca.SX.sym("s", x.numel(), parameter_count)
        dz = ca.SX.sym("s", z.numel(), parameter_count)
        dq = sparse_symbols("s", pattern.statics)

        self.time = plain.time
        self.states = ca.vertcat(x, by_rows(dx))
        self.algebraic = ca.vertcat(z, by_rows(dz))
        #: The family's constants, and the sensitivities of q.
        self.constants = ca.vertcat(plain.constants, entries_by_rows(dq, pattern.statics))
        #: The unknowns as a matrix: x above z, with a column for their values and one for each parameter.
        self.unknown_matrix = ca.vertcat(x, z)

        # The seeds are the directions in which these symbols move, with a column for each parameter.
        self._symbols = ca.vertcat(x, z, plain.constants)
        self._constant_seeds = ca.SX(0, 0)
        self._seeds = ca.SX(0, 0)
        observed = [plain.observed]
        if parameter_count:
            unknown_seeds = ca.vertcat(dx, dz)
            self.unknown_matrix = ca.horzcat(self.unknown_matrix, unknown_seeds)
            integrated = pattern.integrated.tolist()
            constant_seeds = ca.vertcat(ca.SX.eye(family.statics_from)[:, first_parameter:], dq)
            self._constant_seeds = constant_seeds[:, integrated]
            self._seeds = ca.vertcat(unknown_seeds, self._constant_seeds)

            # The observed have sensitivities to the output-only parameters too.
            spread = ca.SX.eye(pattern.parameter_count)[integrated, :]
            all_seeds = ca.vertcat(ca.mtimes(unknown_seeds, spread), constant_seeds)
            sensitivities = directional_beyond_error(plain.observed, self._symbols, all_seeds, GLOBAL_ERROR)
            observed.append(entries_by_rows(sensitivities, pattern.observed))
        if observes_states:
            observed.append(x)
        self.observed = column(observed)
        #: The slack of each limit, and then minus the size of each. The integrators keep their running minima.
        self.watched = column([plain.watched - plain.bounds, -ca.fabs(plain.watched) - ca.fabs(plain.bounds)])

    def _with_sensitivities(self, expression: ca.SX) -> ca.SX:
        return column([expression, by_rows(directional_from_zero(expression, self._symbols, self._seeds))])

    @cached_property
    def rates(self) -> ca.SX:
        return share_subexpressions(self._with_sensitivities(self.plain.rates))

    @cached_property
    def residuals(self) -> ca.SX:
        return self._with_sensitivities(self.plain.residuals)

    @cached_property
    def test_functions(self) -> BranchTestFunctions:
        """The functions whose signs tell the roots of the algebraic equations apart."""
        return BranchTestFunctions(self.plain.algebraic, self.plain.known, self.plain.residuals)

    def forcing(self, expression: ca.SX) -> ca.SX:
        """Return the Jacobian of the expression in the parameters, at fixed unknowns."""
        return directional(expression, self.plain.constants, self._constant_seeds)

    def parameter_scales(self, constants: Array) -> Array:
        """Return the scales of the parameters, from values of the family's constants along the last axis."""
        return parameter_scales(constants[..., self._parameter_positions])
