"""An ExternalGreyBoxBlock as part of a nonlinear program. Its derivatives are taken to be dense."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel
from pyomo.core.base.var import VarData

from ..arrays import Array
from ..hints import Block


class GreyBox:
    """Its rows are the box's equations, then its outputs less their variables."""

    def __init__(self, block: Block, position: Callable[[VarData], int]) -> None:
        self._model = model = block.get_external_model()
        self._inputs = np.array([position(variable) for variable in block.inputs.values()], dtype=int)
        self._outputs = np.array([position(variable) for variable in block.outputs.values()], dtype=int)
        self._equations = model.n_equality_constraints()
        self._parts = [
            part
            for part, count in (("equality_constraints", self._equations), ("outputs", len(self._outputs)))
            if count
        ]
        self.rows = self._equations + len(self._outputs)
        curved = [*self._parts, "objective"] if model.has_objective() else self._parts
        self.has_hessian = all(hasattr(model, f"evaluate_hessian_{part}") for part in curved)
        rows = np.arange(self.rows)
        self.jacobian_entries = np.array(
            [
                np.append(np.repeat(rows, len(self._inputs)), rows[self._equations :]),
                np.append(np.tile(self._inputs, self.rows), self._outputs),
            ]
        )
        self._lower = np.tri(len(self._inputs), dtype=bool)
        first, second = (self._inputs[side] for side in np.nonzero(self._lower))
        self.hessian_entries = np.array([np.maximum(first, second), np.minimum(first, second)])

    def _at(self, x: Array) -> ExternalGreyBoxModel:
        self._model.set_input_values(x[self._inputs])
        return self._model

    def objective(self, x: Array) -> float:
        return float(self._at(x).evaluate_objective()) if self._model.has_objective() else 0.0

    def gradient(self, x: Array) -> Array:
        gradient = np.zeros(len(x))
        if self._model.has_objective():
            gradient[self._inputs] = self._at(x).evaluate_grad_objective()
        return gradient

    def residuals(self, x: Array) -> Array:
        values = np.concatenate([[], *(getattr(self._at(x), f"evaluate_{part}")() for part in self._parts)])
        values[self._equations :] -= x[self._outputs]
        return values

    def jacobian(self, x: Array) -> Array:
        blocks = [getattr(self._at(x), f"evaluate_jacobian_{part}")().toarray().ravel() for part in self._parts]
        return np.concatenate([*blocks, -np.ones(len(self._outputs))])

    def hessian(self, x: Array, multipliers: Array, factor: float) -> Array:
        model = self._at(x)
        model.set_equality_constraint_multipliers(multipliers[: self._equations])
        model.set_output_constraint_multipliers(multipliers[self._equations :])
        total = sum(getattr(model, f"evaluate_hessian_{part}")().toarray() for part in self._parts)
        if model.has_objective():
            total = total + factor * model.evaluate_hessian_objective().toarray()
        return np.asarray(total)[self._lower]
