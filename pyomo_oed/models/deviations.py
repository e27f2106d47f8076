"""A model as a function of its parameters and of each run's deviations b, with the sensitivities Z = ∂y/∂b.

Effects on parameters and outputs follow from the model's own sensitivities by the chain rule. Those on the inputs and
constants of a Pyomo model are *compiled*: the solver has a further parameter for each. What is left, which is the time
of measurement, the inputs of a function, and inputs whose errors only a fit is told of, takes finite differences.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, Mask
from ..errors import InputError
from ..sensitivities.evaluation import Evaluation
from .deviable import Deviable
from .effects import Effect, Target
from .input_differences import DeviatedInputs
from .logs import logged_in


class CompiledEffect(NamedTuple):
    """An effect for which the solver has a parameter s, with b = `scale` · (s − 1)."""

    effect: Effect
    scale: float


class DeviatingModel:
    """A model whose runs deviate. An argument `deviations` has a row for each row of the table, and a column an effect.

    `theta` has a value for each parameter, or such a row for each row of the table. The columns of a Jacobian are the
    parameters and then the effects, and are never multiplied by the parameters' values.
    """

    def __init__(
        self,
        model: Deviable,
        effects: Sequence[Effect],
        compiled: Sequence[CompiledEffect] = (),
        held: Mask | None = None,
    ) -> None:
        """The last parameters of the `model` are those of the `compiled` effects. The `held` get no sensitivities."""
        self.effects = tuple(effects)
        names = model.parameters.names
        self._parameter_count = len(names) - len(compiled)
        self._held = held
        #: The position of each effect on a parameter, and that of its parameter.
        self._on_parameters: list[tuple[int, int]] = []
        #: The position of each compiled effect, and that of the model's parameter which stands for it.
        self._compiled: list[tuple[int, int]] = []
        self._on_outputs: list[int] = []
        self._differenced: list[int] = []
        columns = {_action(effect): self._parameter_count + i for i, (effect, _) in enumerate(compiled)}
        self._scales = np.array([1.0] * self._parameter_count + [scale for _, scale in compiled])
        for position, effect in enumerate(effects):
            if effect.target is Target.PARAMETER:
                self._on_parameters.append((position, names.index(effect.name)))
            elif effect.target is Target.OUTPUT:
                self._on_outputs.append(position)
            elif _action(effect) in columns:
                self._compiled.append((position, columns[_action(effect)]))
            else:
                self._differenced.append(position)

        is_unwanted = np.ones(len(names), bool)
        is_unwanted[: self._parameter_count] = False if held is None else held
        is_unwanted[[column for _, column in self._on_parameters + self._compiled]] = False
        self._model = model.holding(is_unwanted) if is_unwanted.any() else model
        self.accuracy = model.accuracy.with_differences() if self._differenced else model.accuracy

    def simulate(self, table: pd.DataFrame, theta: Array, deviations: Array) -> Evaluation:
        """Return the outputs, with their sensitivities to the parameters and to the deviations."""
        if self._differenced:
            return self._by_chain_rule(self._deviated_inputs(table, deviations).simulate, theta, deviations)
        return self._by_chain_rule(partial(self._model.simulate, table), theta, deviations)

    def continuation(self, table: pd.DataFrame, searches_first: bool) -> Callable[[Array, Array], Evaluation]:
        """Return a quicker `simulate` for one `theta` and `deviations` after another, as `Fittable.continuation` does.

        It may judge no limits, and may stray from the branch.
        """
        if self._differenced:
            return partial(self.simulate, table)
        return partial(self._by_chain_rule, self._model.continuation(table, searches_first))

    def _by_chain_rule(self, solve: Callable[[Array], Evaluation], theta: Array, deviations: Array) -> Evaluation:
        """Return what `simulate` does. `solve` simulates the model underneath, with further columns for differences."""
        count = self._parameter_count
        factors, thetas = self._deviated_parameters(theta, deviations)
        result = solve(thetas)
        of_model = result.jacobians
        jacobians = np.zeros((*result.outputs.shape, count + len(self.effects)))
        of_effects = jacobians[:, :, count:]
        with np.errstate(all="ignore"):
            jacobians[:, :, :count] = of_model[:, :, :count] * factors[..., None, :]
            for position, column in self._on_parameters:
                scale = (theta * factors)[..., column, None] if self.effects[position].is_relative else 1.0
                of_effects[:, :, position] = of_model[:, :, column] * scale
        for position, column in self._compiled:
            of_effects[:, :, position] = of_model[:, :, column] / self._scales[column]
        of_effects[:, :, self._differenced] = of_model[:, :, thetas.shape[-1] :]
        if self._held is not None:
            jacobians[:, :, np.flatnonzero(self._held)] = 0.0
        return self._with_deviated_outputs(replace(result, jacobians=jacobians), deviations, has_jacobians=True)

    def predict(self, table: pd.DataFrame, theta: Array, deviations: Array) -> Evaluation:
        """Return what `simulate` does, with sensitivities of zero."""
        _, thetas = self._deviated_parameters(theta, deviations)
        if self._differenced:
            result = self._deviated_inputs(table, deviations).predict(thetas)
        else:
            result = self._model.predict(table, thetas)
        jacobians = np.zeros((*result.outputs.shape, self._parameter_count + len(self.effects)))
        return self._with_deviated_outputs(replace(result, jacobians=jacobians), deviations, has_jacobians=False)

    def _deviated_parameters(self, theta: Array, deviations: Array) -> tuple[Array, Array]:
        """Return the factors by which relative effects multiply θ, and all parameters of the model underneath.

        Where nothing deviates they stay one vector, which a solver of steady states is quicker for.
        """
        count = self._parameter_count
        width = len(self._model.parameters.names)
        positions = [position for position, _ in self._on_parameters + self._compiled]
        if not deviations[:, positions].any():
            return np.ones(count), padded(theta, width)
        exponents = np.zeros((len(deviations), count))
        thetas = np.zeros((len(deviations), width))
        for position, column in self._on_parameters:
            sums = exponents if self.effects[position].is_relative else thetas
            sums[:, column] += deviations[:, position]
        thetas[:, count:] = 1.0
        for position, column in self._compiled:
            thetas[:, column] += deviations[:, position] / self._scales[column]
        with np.errstate(all="ignore"):
            factors = np.exp(exponents)
            thetas[:, :count] += theta * factors
        return factors, thetas

    def _deviated_inputs(self, table: pd.DataFrame, deviations: Array) -> DeviatedInputs:
        """Return the runs with the deviations of those inputs whose effects are not compiled."""
        effects = [self.effects[position] for position in self._differenced]
        logged = logged_in(table)
        for effect in effects:
            if logged and not {*logged, self._model.inputs.time}.isdisjoint(effect.moved):
                raise InputError(
                    f"An error in {effect.name} cannot be combined with the log of {logged[0]}. Leave one of them "
                    "out. A logged input itself can deviate, if the model declares that in random_effects=."
                )
        return DeviatedInputs(self._model, table, effects, deviations[:, self._differenced])

    def _with_deviated_outputs(self, result: Evaluation, deviations: Array, has_jacobians: bool) -> Evaluation:
        """Apply the effects on outputs to a result, and return it."""
        if not self._on_outputs or not result.names:
            return result
        effects = [self.effects[position] for position in self._on_outputs]
        moves = output_incidence(effects, result.names)
        is_relative = np.array([effect.is_relative for effect in effects])
        of_outputs = deviations[:, self._on_outputs]
        with np.errstate(all="ignore"):
            factors = np.exp((of_outputs * is_relative) @ moves.T)
            scaled = result.outputs * factors
            result.outputs = scaled + (of_outputs * ~is_relative) @ moves.T
            if has_jacobians:
                result.jacobians *= factors[:, :, None]
                columns = self._parameter_count + np.array(self._on_outputs)
                result.jacobians[:, :, columns] = output_sensitivities(effects, result.names, scaled)
        return result


def output_incidence(effects: Sequence[Effect], names: Sequence[str]) -> Array:
    """Return a matrix (outputs, effects) that is one where an effect moves an output, and else zero."""
    incidence = np.zeros((len(names), len(effects)))
    for column, effect in enumerate(effects):
        moved = set(effect.moved)
        incidence[:, column] = [name in moved for name in names]
    return incidence


def output_sensitivities(effects: Sequence[Effect], names: Sequence[str], outputs: Array) -> Array:
    """Return Z for effects on these `outputs`, as (runs, outputs, effects)."""
    is_relative = np.array([effect.is_relative for effect in effects], bool)
    return np.asarray(output_incidence(effects, names) * np.where(is_relative, outputs[:, :, None], 1.0))


def padded(theta: Array, width: int) -> Array:
    """Return the parameters, followed by a one for each compiled effect, which gives each row this `width`."""
    if theta.shape[-1] == width:
        return theta
    return np.concatenate([theta, np.ones((*theta.shape[:-1], width - theta.shape[-1]))], axis=-1)


def _action(effect: Effect) -> tuple[Target, tuple[str, ...], bool]:
    """Return what an effect does to the model, whatever its size and whoever shares it."""
    return effect.target, effect.moved, effect.is_relative
