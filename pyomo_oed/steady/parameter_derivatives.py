"""The partial derivatives of a square system in its parameters, and the chain rule that joins them to dz/dθ.

A parameter that reaches no equation, such as an absorptivity, is *output-only*. Its dz/dθ is zero, or undefined where
the equations are singular, so one column serves all such parameters.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ..arrays import Array, Ids
from ..equations.batched import BUILDING, Batched
from ..equations.symbolic import column, depends
from .linearisation import LinearisedSystem
from .newton_rules import SparseFunction


class _EquationPartials(NamedTuple):
    """∂g/∂θ as a sparse matrix."""

    #: Maps z and p to the nonzeros.
    function: Batched
    #: The position of each nonzero in the dense matrix, counted row by row.
    positions: Ids


class _OutputPartials(NamedTuple):
    """∂h/∂z and ∂h/∂θ as sparse matrices."""

    #: Maps z and p to the nonzeros of each, row by row.
    function: Batched
    #: The unknowns that the outputs read.
    unknowns: Ids
    #: The position among those of each nonzero of ∂h/∂z.
    columns: Ids
    #: The output of each nonzero of ∂h/∂z.
    rows: Ids
    #: Where the nonzeros of each output end.
    row_ends: Ids
    #: The position of each nonzero of ∂h/∂θ in the dense matrix, counted row by row.
    positions: Ids


class ParameterDerivatives:
    """Evaluates ∂g/∂θ and dy/dθ. The derivatives are built on first use, since values alone need none."""

    def __init__(self, system: LinearisedSystem, readout: ca.Function, parameter_count: int) -> None:
        """The `readout` takes z and p, and its first result holds the outputs."""
        residuals = system.residual_function
        self._residuals = residuals
        self._accelerator = system.accelerator
        self._readout = readout
        self.parameter_count = parameter_count
        z, p = residuals.sx_in()
        self._first_parameter = p.numel() - parameter_count
        has_column = depends(residuals(z, p), p)[self._first_parameter :]
        self._output_only = np.flatnonzero(~has_column)
        has_column[self._output_only[:1]] = True
        #: The parameters that have a column in ∂g/∂θ and in dz/dθ: those in the equations, and the first of the others.
        self.columns: Ids = np.flatnonzero(has_column)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not name.endswith("_partials")}

    @cached_property
    def _equation_partials(self) -> _EquationPartials:
        with BUILDING:
            z, p = self._residuals.sx_in()
            theta = p[(self._first_parameter + self.columns).tolist(), 0]
            transposed = ca.jacobian(column([self._residuals(z, p)]), theta).T
            return _EquationPartials(Batched([z, p], [transposed]), np.array(transposed.sparsity().find(), dtype=int))

    @cached_property
    def _output_partials(self) -> _OutputPartials:
        with BUILDING:
            z, p = self._readout.sx_in()
            outputs = column(self._readout.call([z, p])[:1])
            in_unknowns = ca.jacobian(outputs, column([z])).T
            in_parameters = ca.jacobian(outputs, p[self._first_parameter :, 0]).T
            unknowns, columns = np.unique(np.array(in_unknowns.row(), dtype=int), return_inverse=True)
            return _OutputPartials(
                function=Batched([z, p], [in_unknowns, in_parameters]),
                unknowns=unknowns,
                columns=columns,
                rows=np.array(in_unknowns.sparsity().get_col(), dtype=int),
                row_ends=np.array(in_unknowns.colind()[1:], dtype=int),
                positions=np.array(in_parameters.sparsity().find(), dtype=int),
            )

    def of_equations(self, z: Array, p: Array) -> Array:
        """Return ∂g/∂θ, as (points, equations, `columns`)."""
        function, positions = self._equation_partials
        jacobians = np.zeros((len(z), z.shape[1] * len(self.columns)))
        jacobians[:, positions] = self._accelerator.quickest(function)(z, p)[0]
        return jacobians.reshape(*z.shape, len(self.columns))

    @property
    def equation_matrix(self) -> SparseFunction:
        """∂g/∂θ, for generated code."""
        function, positions = self._equation_partials
        return SparseFunction(function.function, positions, len(self.columns))

    @property
    def read_unknowns(self) -> Ids:
        """The unknowns on which the outputs depend."""
        return self._output_partials.unknowns

    def of_outputs(self, z: Array, p: Array, dz_dtheta: Array) -> Array:
        """Return dy/dθ for all parameters, from the dz/dθ of the `columns`."""
        return self.by_chain_rule(z, p, dz_dtheta[:, self.read_unknowns])

    def by_chain_rule(self, z: Array, p: Array, dz_dtheta: Array) -> Array:
        """Return what `of_outputs` does, from the rows of dz/dθ for the `read_unknowns`."""
        partials = self._output_partials
        in_unknowns, in_parameters = self._accelerator.quickest(partials.function)(z, p)
        jacobians = self._for_all_parameters(self._through_unknowns(in_unknowns, dz_dtheta))
        by_point = jacobians.reshape(len(z), len(partials.row_ends) * self.parameter_count)
        by_point[:, partials.positions] += in_parameters
        return by_point.reshape(jacobians.shape)

    def _through_unknowns(self, nonzeros: Array, dz_dtheta: Array) -> Array:
        """Return ∂h/∂z · dz/dθ, by one product with a matrix that has a diagonal block for each point."""
        partials = self._output_partials
        count, _, width = dz_dtheta.shape
        output_count = len(partials.row_ends)
        if (partials.rows[1:] > partials.rows[:-1]).all():  # No output reads two unknowns, so nothing is summed.
            products = np.zeros((count, output_count, width))
            products[:, partials.rows] = nonzeros[:, :, None] * dz_dtheta[:, partials.columns]
            return products

        unknown_count = len(partials.unknowns)
        points = np.arange(count)[:, None]
        columns = partials.columns + unknown_count * points
        row_ends = partials.row_ends + len(partials.columns) * points
        shape = (count * output_count, count * unknown_count)
        matrix = sparse.csr_matrix((nonzeros.ravel(), columns.ravel(), np.append(0, row_ends)), shape)
        product = matrix @ dz_dtheta.reshape(count * unknown_count, width)
        return np.asarray(product).reshape(count, output_count, width)

    def _for_all_parameters(self, by_column: Array) -> Array:
        """Give each output-only parameter the column of the first, whose entries are zero or undefined."""
        if len(self.columns) == self.parameter_count:
            return by_column
        jacobians = np.zeros((*by_column.shape[:2], self.parameter_count))
        jacobians[:, :, self.columns] = by_column
        points, outputs = np.nonzero(np.isnan(jacobians[:, :, self._output_only[0]]))
        jacobians[points[:, None], outputs[:, None], self._output_only] = np.nan
        return jacobians
