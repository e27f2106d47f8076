"""The equations of all stages in one layout, with their derivatives at the nodes of a mesh.

The symbols w are (x, z, θ, q, the stage's inputs), and the expressions are (rates, residuals, observed, slack). Where
stages differ in their numbers of algebraic variables or of inputs, dummy ones pad them to one size.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from ...arrays import Array, Ids, Mask
from ...equations.second_order import SecondOrderFunction
from ...equations.symbolic import column
from ..integration.families import Family
from ..integration.stage import Stage


class NodeEquations:
    """Evaluates the equations at many nodes at once. Its arrays begin with the axes (runs, elements, nodes)."""

    def __init__(self, stages: Sequence[Stage], input_count: int, parameter_count: int, limit_count: int) -> None:
        """Lay out the `stages`. The first `limit_count` of the expressions that they watch are limits."""
        self._stages = stages
        self._families = list(dict.fromkeys(stage.integrators.family for stage in stages))
        self._family_of_stage = np.array([self._families.index(stage.integrators.family) for stage in stages])
        self._stage_numbers = _pad([stage.numbers for stage in stages], 0.0)
        self.stage_starts = np.array([stage.start for stage in stages])
        used_inputs = [stage.used[stage.used < input_count] for stage in stages]
        #: The inputs that each stage uses. The position one beyond the last input stands for a dummy.
        self.stage_inputs = _pad(used_inputs, input_count)

        first = self._families[0].equations()
        self.state_count = first.states.numel()
        self.observed_count = first.observed.numel()
        self.limit_count = limit_count
        self.unknown_count = self.state_count + max(family.algebraic_count for family in self._families)
        self.parameter_count = parameter_count
        self.static_count = len(stages[0].used) - len(used_inputs[0]) - parameter_count
        #: The number of symbols that have sensitivities: all but the inputs.
        self.sensitive_count = self.unknown_count + parameter_count + self.static_count

        self._functions = [self._lay_out(family) for family in self._families]
        #: The numbers of expressions and of symbols.
        self.shape = self._functions[0].shape

    def _lay_out(self, family: Family) -> SecondOrderFunction:
        """Return the family's expressions in the common layout. A dummy algebraic variable has the equation z = 0."""
        stage = next(stage for stage in self._stages if stage.integrators.family is family)
        x = _symbols(self.state_count)
        z = _symbols(self.unknown_count - self.state_count)
        theta_and_q = _symbols(self.parameter_count + self.static_count)
        inputs = _symbols(self.stage_inputs.shape[1])
        time, *numbers = _symbols(1 + self._stage_numbers.shape[1])

        algebraic_count = family.algebraic_count
        input_count = len(stage.used) - len(theta_and_q)
        constants = column([*numbers[: len(stage.numbers)], *inputs[:input_count], *theta_and_q])
        equations = family.equations_at(column([time]), column(x), column(z[:algebraic_count]), constants)
        slack = ca.densify(equations.watched - equations.bounds).nonzeros()[: self.limit_count]
        expressions = column([equations.rates, equations.residuals, *z[algebraic_count:], equations.observed, *slack])
        w = column([*x, *z, *theta_and_q, *inputs])
        pattern = np.ones((self.sensitive_count, self.parameter_count), bool)
        return SecondOrderFunction(w, column([time, *numbers]), expressions, pattern)

    def fixed_values(self, stages: Ids, times: Array) -> Array:
        """Return the values by which nothing is differentiated: each node's time, and its stage's numbers.

        `stages` has the stage of each element, here and below.
        """
        shape = (*times.shape, self._stage_numbers.shape[1])
        numbers = np.broadcast_to(self._stage_numbers[stages][..., None, :], shape)
        return np.concatenate([times[..., None], numbers], axis=-1)

    def linearise(self, stages: Ids, w: Array, fixed: Array) -> tuple[Array, Array]:
        """Return the expressions and their Jacobians in w."""
        node_count = w.shape[2]
        values = np.empty((*w.shape[:3], self.shape[0]))
        jacobians = np.empty((*w.shape[:3], *self.shape))
        for function, elements in self._by_family(stages):
            family_values, family_jacobians = function.dense(_flatten(w[elements]), _flatten(fixed[elements]))
            values[elements] = family_values.reshape(-1, node_count, self.shape[0])
            jacobians[elements] = family_jacobians.reshape(-1, node_count, *self.shape)
        return values, jacobians

    def second_order_term(self, stages: Ids, w: Array, fixed: Array, sensitivities: Array, weights: Array) -> Array:
        """Return the gradient in w of ⟨weights, ∂F/∂w · S⟩ for the expressions F, at fixed sensitivities S."""
        gradients = np.empty(w.shape)
        for function, elements in self._by_family(stages):
            arguments = [_flatten(array[elements]) for array in (w, fixed, sensitivities, weights)]
            gradients[elements] = function.sensitivity_gradient(*arguments).reshape(-1, *w.shape[2:])
        return gradients

    def _by_family(self, stages: Ids) -> Iterator[tuple[SecondOrderFunction, Mask]]:
        """Yield the function of each family that occurs, with the elements in which it holds."""
        families = self._family_of_stage[stages]
        for number in np.unique(families):
            yield self._functions[number], families == number


def _symbols(count: int) -> list[ca.SX]:
    return list(ca.SX.sym("w", count).nonzeros())


def _flatten(by_element: Array) -> Array:
    """Merge the first two axes, those of the elements and of their nodes."""
    return by_element.reshape(by_element.shape[0] * by_element.shape[1], *by_element.shape[2:])


def _pad(rows: Sequence[Array], filler: float) -> Array:
    """Return rows of different lengths as one table."""
    table = np.full((len(rows), max(map(len, rows))), filler)
    for padded, row in zip(table, rows):
        padded[: len(row)] = row
    return table
