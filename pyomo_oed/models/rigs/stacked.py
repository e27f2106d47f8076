"""The rigs of a JointModel as one model of one table, which is what a fit needs.

The inputs and outputs of all rigs stand side by side, under names such as "still.T", and the column `rig` says whose a
row is. Each rig is solved for its own rows alone. A row's other inputs are never read, and its other outputs are
constants that no measurement is compared with.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Array, Ids, Mask, rows_of
from ...sensitivities.evaluation import Evaluation
from ...tables.rig_frames import RIG
from ..accuracy import Accuracy
from ..effects import Effect
from ..evaluator import Described, Evaluator, deviating, effects_of, is_vectorised
from ..inputs import Inputs
from ..noise import NoiseFactors, Weighting
from ..parameters import Parameters
from .declaration import qualified
from .evaluator import JointEvaluator

#: The value of another rig's outputs. It is not zero, at which a relative noise would vanish.
_FOREIGN_OUTPUT = 1.0


@dataclass(frozen=True)
class StackedInputs(Inputs):
    """The inputs of all rigs."""

    by_rig: dict[str, Inputs] = field(default_factory=dict)

    @staticmethod
    def of_rigs(by_rig: dict[str, Inputs]) -> StackedInputs:
        rigs = by_rig.items()
        return StackedInputs(
            [RIG, *(qualified(rig, name) for rig, inputs in rigs for name in inputs.names)],
            numeric=False,
            units={qualified(rig, name): unit for rig, inputs in rigs for name, unit in inputs.units.items()},
            domains={qualified(rig, name): sets for rig, inputs in rigs for name, sets in inputs.domains.items()},
            axes={qualified(rig, name): axis for rig, inputs in rigs for name, axis in inputs.axes.items()},
            courses={
                qualified(rig, name): replace(course, inputs=[qualified(rig, member) for member in course.inputs])
                for rig, inputs in rigs
                for name, course in inputs.courses.items()
            },
            by_rig=by_rig,
        )

    def own_table(self, rig: str, table: pd.DataFrame) -> pd.DataFrame:
        """Return a rig's columns of the table, under its own names."""
        names = self.by_rig[rig].names
        return table[[qualified(rig, name) for name in names]].set_axis(names, axis=1)

    def describe(self, frame: pd.DataFrame) -> str:
        rig = frame[RIG].iloc[0]
        return self.by_rig[rig].describe(self.own_table(rig, frame))


class RigRows(NamedTuple):
    """One rig's share of a stacked table."""

    rig: str
    rows: Ids
    table: pd.DataFrame


class StackedRigs:
    """The `Fittable` and `Mixed` model of those rigs that have data. These protocols document its methods."""

    #: Even without any, only each rig's own model can vary its inputs.
    has_effects = True

    def __init__(self, joint: JointEvaluator, outputs: Mapping[str, Sequence[str]]) -> None:
        """`outputs` has the names of the outputs of each rig that takes part."""
        #: All rigs, with the changes that `at` and its like have made.
        self.joint = joint
        self.outputs_by_rig = {rig: list(names) for rig, names in outputs.items()}
        rigs = self.rigs
        self.inputs = StackedInputs.of_rigs({rig: model.inputs for rig, model in rigs.items()})
        self.outputs = {qualified(rig, name): rigs[rig].outputs.get(name) for rig in rigs for name in outputs[rig]}
        self.implied_units: dict[str, str] = {}
        self.sample_times = {
            qualified(rig, name): time for rig, model in rigs.items() for name, time in model.sample_times.items()
        }
        self.accuracy = _worst([model.accuracy for model in rigs.values()])
        #: The positions of each rig's outputs.
        self.columns = slices_of({rig: len(names) for rig, names in outputs.items()})

    @property
    def rigs(self) -> dict[str, Evaluator]:
        """The own model of each rig that takes part."""
        return {rig: self.joint.rigs[rig] for rig in self.outputs_by_rig}

    @property
    def parameters(self) -> Parameters:
        return self.joint.parameters

    # Tables and results.

    def table(self, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        """Return the stacked table of each rig's table of all its inputs, rig after rig.

        In the rows of other rigs, an input repeats its first value. So it keeps its type and its levels.
        """
        slices = slices_of({rig: len(tables[rig]) for rig in self.rigs})
        rig_of_rows = np.repeat(np.array(list(slices), object), [len(tables[rig]) for rig in slices])
        blocks = [pd.DataFrame({RIG: rig_of_rows})]
        for rig, rows in slices.items():
            sources = np.zeros(len(rig_of_rows), int)
            sources[rows] = np.arange(len(tables[rig]))
            block = pd.DataFrame(tables[rig]).take(sources).reset_index(drop=True)
            block.attrs = {}
            blocks.append(block.set_axis([qualified(rig, name) for name in block.columns], axis=1))
        return pd.concat(blocks, axis=1)

    def split(self, table: pd.DataFrame) -> list[RigRows]:
        """Return the share of each rig that has rows in a stacked table."""
        names = table[RIG].to_numpy()
        rows_by_rig = {rig: np.flatnonzero(names == rig) for rig in self.outputs_by_rig}
        return [
            RigRows(rig, rows, self.inputs.own_table(rig, table).take(rows))
            for rig, rows in rows_by_rig.items()
            if len(rows)
        ]

    def own_theta(self, share: RigRows, theta: Array) -> Array:
        """Return a rig's parameters for its rows."""
        return np.ascontiguousarray(rows_of(theta, share.rows)[..., self.joint.positions[share.rig]])

    def gather(
        self, shares: Sequence[RigRows], results: Sequence[Evaluation], causes: Mapping[str, Ids], width: int
    ) -> Evaluation:
        """Return the results of the rigs as one. `causes` places their sensitivities among `width` columns."""
        whole = Evaluation.blank(sum(len(share.rows) for share in shares), len(self.outputs), width)
        whole.outputs[:] = _FOREIGN_OUTPUT
        whole.names = list(self.outputs)
        for (rig, rows, _), result in zip(shares, results):
            columns = np.arange(len(self.outputs))[self.columns[rig]]
            whole.status[rows] = result.status
            whole.reasons[rows] = result.reasons
            if not result.names:  # A function that has had no answer yet does not know its outputs.
                whole.outputs[np.ix_(rows, columns)] = np.nan
                continue
            whole.outputs[np.ix_(rows, columns)] = result.outputs
            whole.jacobians[np.ix_(rows, columns, causes[rig])] = result.jacobians
        return whole

    def _gather(self, shares: Sequence[RigRows], results: Sequence[Evaluation]) -> Evaluation:
        return self.gather(shares, results, self.joint.positions, len(self.parameters.names))

    # Solves.

    def simulate(self, table: pd.DataFrame, theta: Array) -> Evaluation:
        shares = self.split(table)
        rigs = self.joint.rigs
        return self._gather(
            shares, [rigs[share.rig].simulate(share.table, self.own_theta(share, theta)) for share in shares]
        )

    def predict(self, table: pd.DataFrame, theta: Array, precise: bool = False) -> Evaluation:
        shares = self.split(table)
        rigs = self.joint.rigs
        results = [rigs[share.rig].predict(share.table, self.own_theta(share, theta), precise) for share in shares]
        return self._gather(shares, results)

    def continuation(self, table: pd.DataFrame, searches_first: bool) -> Callable[[Array], Evaluation]:
        shares = self.split(table)
        solves = [self.joint.rigs[share.rig].continuation(share.table, searches_first) for share in shares]

        def solve(theta: Array) -> Evaluation:
            return self._gather(shares, [own(self.own_theta(share, theta)) for share, own in zip(shares, solves)])

        return solve

    def chunk_size(self, candidates: int) -> int:
        return min(model.chunk_size(candidates) for model in self.rigs.values())

    def is_vectorised(self) -> bool:
        return all(map(is_vectorised, self.rigs.values()))

    @property
    def has_branches(self) -> bool:
        return any(model.has_branches for model in self.rigs.values())

    # Twins.

    def _twin(self, joint: JointEvaluator) -> StackedRigs:
        twin = copy.copy(self)
        twin.joint = joint
        return twin

    def at(self, parameters: Parameters, noise_scale: float = 1.0) -> StackedRigs:
        return self._twin(self.joint.at(parameters, noise_scale))

    def for_made_runs(self) -> StackedRigs:
        return self._twin(self.joint.with_rigs({rig: model.for_made_runs() for rig, model in self.joint.rigs.items()}))

    def holding(self, held: Mask) -> StackedRigs:
        joint = self.joint
        rigs = {rig: model.holding(held[joint.positions[rig]]) for rig, model in joint.rigs.items()}
        return self._twin(joint.with_rigs(rigs))

    def with_sizes(self, noise: NoiseFactors, effects: Sequence[float]) -> StackedRigs:
        positions = slices_of({rig: len(own) for rig, own in self.effects_by_rig().items()})
        rigs = {}
        for rig, model in self.rigs.items():
            own_names = {qualified(rig, name): name for name in self.outputs_by_rig[rig]}
            factors = {(sensor, own_names[name]): pair for (sensor, name), pair in noise.items() if name in own_names}
            rigs[rig] = model.with_sizes(factors, effects[positions[rig]])
        return self._twin(self.joint.with_rigs(rigs))

    # Errors.

    def weighting(self, names: Sequence[str]) -> Weighting:
        return noise_side_by_side({rig: model.weighting(self.outputs_by_rig[rig]) for rig, model in self.rigs.items()})

    def effects_by_rig(self) -> dict[str, tuple[Effect, ...]]:
        """Return the random effects that each rig declares, under its own names."""
        return {rig: effects_of(model, self.outputs_by_rig[rig]) for rig, model in self.rigs.items()}

    def effects(self, names: Sequence[str]) -> tuple[Effect, ...]:
        """They come rig after rig."""
        return tuple(qualified_effect(rig, effect) for rig, own in self.effects_by_rig().items() for effect in own)

    def deviating(self, effects: Sequence[Effect]) -> DeviatingRigs:
        return DeviatingRigs(self, effects)


class DeviatingRigs:
    """The `DeviatingModel` of stacked rigs, each of which feels only its own effects."""

    def __init__(self, model: StackedRigs, effects: Sequence[Effect]) -> None:
        self.effects = tuple(effects)
        self._stacked = model
        self._models = {}
        #: The positions of each rig's effects, and those of its parameters and effects in a Jacobian.
        self._effect_ids: dict[str, Ids] = {}
        self._causes: dict[str, Ids] = {}
        count = len(model.parameters.names)
        self._width = count + len(effects)
        for rig, own_model in model.rigs.items():
            ids = np.flatnonzero([effect.name.startswith(qualified(rig, "")) for effect in effects])
            own_effects = [own_effect(rig, effects[i]) for i in ids.tolist()]
            self._models[rig] = deviating(own_model, own_effects, model.outputs_by_rig[rig])
            self._effect_ids[rig] = ids
            self._causes[rig] = np.concatenate([model.joint.positions[rig], count + ids])
        self.accuracy = _worst([own.accuracy for own in self._models.values()])

    def simulate(self, table: pd.DataFrame, theta: Array, deviations: Array) -> Evaluation:
        shares = self._stacked.split(table)
        results = [
            self._models[share.rig].simulate(share.table, *self._own(share, theta, deviations)) for share in shares
        ]
        return self._stacked.gather(shares, results, self._causes, self._width)

    def predict(self, table: pd.DataFrame, theta: Array, deviations: Array) -> Evaluation:
        shares = self._stacked.split(table)
        results = [
            self._models[share.rig].predict(share.table, *self._own(share, theta, deviations)) for share in shares
        ]
        return self._stacked.gather(shares, results, self._causes, self._width)

    def continuation(self, table: pd.DataFrame, searches_first: bool) -> Callable[[Array, Array], Evaluation]:
        shares = self._stacked.split(table)
        solves = [self._models[share.rig].continuation(share.table, searches_first) for share in shares]

        def solve(theta: Array, deviations: Array) -> Evaluation:
            results = [own(*self._own(share, theta, deviations)) for share, own in zip(shares, solves)]
            return self._stacked.gather(shares, results, self._causes, self._width)

        return solve

    def _own(self, share: RigRows, theta: Array, deviations: Array) -> tuple[Array, Array]:
        """Return a rig's parameters and deviations for its rows."""
        return self._stacked.own_theta(share, theta), deviations[np.ix_(share.rows, self._effect_ids[share.rig])]


def idle_parameters(model: Described) -> Mask:
    """Return the parameters that only rigs without data have. The model of one rig has none."""
    if not isinstance(model, StackedRigs):
        return np.zeros(len(model.parameters.names), bool)
    in_use = np.concatenate([model.joint.positions[rig] for rig in model.rigs])
    return ~np.isin(np.arange(len(model.parameters.names)), in_use)


def noise_side_by_side(parts: Mapping[str, Weighting]) -> Weighting:
    """Return the noise of all rigs' outputs."""
    rigs = list(parts)
    return Weighting.side_by_side(list(parts.values()), lambda number, name: qualified(rigs[number], name))


def qualified_effect(rig: str, effect: Effect) -> Effect:
    """Return a rig's effect under names that tell whose it is."""
    members = tuple(qualified(rig, member) for member in effect.members)
    return replace(effect, name=qualified(rig, effect.name), members=members)


def own_effect(rig: str, effect: Effect) -> Effect:
    """Undo `qualified_effect`."""
    prefix = qualified(rig, "")
    members = tuple(member.removeprefix(prefix) for member in effect.members)
    return replace(effect, name=effect.name.removeprefix(prefix), members=members)


def slices_of(counts: Mapping[str, int]) -> dict[str, slice]:
    """Return the place of each rig's items, where so many of each follow one another."""
    ends = np.cumsum(list(counts.values()), dtype=int).tolist()
    return {rig: slice(end - count, end) for (rig, count), end in zip(counts.items(), ends)}


def _worst(accuracies: Sequence[Accuracy]) -> Accuracy:
    return Accuracy(max(each.error for each in accuracies), any(each.differenced for each in accuracies))
