"""The step from a solver's sensitivities to the rows of JᵀV⁻¹J, with the chain rule back that a tracker needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask
from .deviations import CompiledEffect, output_incidence, output_sensitivities, padded
from .effects import Effect, Target
from .marginal import MarginalRows
from .noise import Weighting
from .parameters import Parameters


@dataclass(frozen=True)
class TrackedEffects:
    """The random effects of a Pyomo model, of which none needs finite differences."""

    parameters: Parameters
    effects: Sequence[Effect]
    #: Those that are neither on parameters nor on outputs, in the same order.
    compiled: Sequence[CompiledEffect]
    #: The relative error of the sensitivities.
    accuracy: float

    def padded(self, theta: Array) -> Array:
        """Return the solver's parameters for a run in which nothing deviates."""
        return padded(theta, len(self.parameters.names) + len(self.compiled))

    def chain(self, theta: Array) -> Array:
        """Return the derivatives of the solver's parameters in θ, or in ln θ if relative, and then in the effects."""
        count = len(self.parameters.names)
        chain = np.zeros((*theta.shape[:-1], count + len(self.compiled), count + len(self.effects)))
        chain[..., np.arange(count), np.arange(count)] = theta if self.parameters.relative else 1.0
        compiled = enumerate(self.compiled, count)
        for column, effect in enumerate(self.effects, count):
            if effect.target is Target.PARAMETER:
                row = self.parameters.names.index(effect.name)
                chain[..., row, column] = theta[..., row] if effect.is_relative else 1.0
            elif effect.target is not Target.OUTPUT:
                row, (_, scale) = next(compiled)
                chain[..., row, column] = 1 / scale
        return chain


class MarginalWeighting:
    """Stands for the `Weighting` of some tracked runs. It takes the solver's Jacobians, and weights by V, not Σ."""

    def __init__(self, noise: Weighting, effects: TrackedEffects, theta: Array) -> None:
        """`theta` is one vector, or has a row for each run."""
        self._noise = noise
        self._chain = effects.chain(theta)
        self._sizes = np.array([effect.size for effect in effects.effects])
        self._accuracy = effects.accuracy
        self._on_outputs = [effect for effect in effects.effects if effect.target is Target.OUTPUT]
        #: The joint columns of those effects, which come last.
        self._output_columns = slice(self._chain.shape[-1] - len(self._on_outputs), None)

    def deviations(self, outputs: Array) -> Array:
        """Return the standard deviations of the noise alone."""
        return self._noise.deviations(outputs)

    def _joint(self, outputs: Array, jacobians: Array) -> Array:
        """Return [J Z]."""
        joint = np.asarray(jacobians @ self._chain)
        joint[:, :, self._output_columns] = output_sensitivities(self._on_outputs, self._noise.names, outputs)
        return joint

    def apply(self, outputs: Array, jacobians: Array) -> tuple[Array, Mask]:
        """Return rows F with FᵀF = JᵀV⁻¹J, and which of the `outputs` have no noise."""
        whitened, noiseless = self._noise.apply(outputs, self._joint(outputs, jacobians))
        return MarginalRows(whitened, self._sizes, self._accuracy).rows, noiseless

    def vjp(self, outputs: Array, jacobians: Array, of_rows: Array) -> tuple[Array, Array]:
        """Return the gradients of a function of FᵀF in the outputs and in the Jacobians, from its gradient in F."""
        joint = self._joint(outputs, jacobians)
        whitened, _ = self._noise.apply(outputs, joint)
        of_whitened = MarginalRows(whitened, self._sizes, self._accuracy).vjp(of_rows)
        of_outputs, of_joint = self._noise.vjp(outputs, joint, of_whitened)
        # The sensitivity to a relative effect on an output is that output itself.
        is_relative = np.array([effect.is_relative for effect in self._on_outputs], bool)
        moves = output_incidence(self._on_outputs, self._noise.names) * is_relative
        of_outputs = of_outputs + np.sum(of_joint[:, :, self._output_columns] * moves, axis=2)
        return of_outputs, of_joint @ self._chain.swapaxes(-1, -2)
