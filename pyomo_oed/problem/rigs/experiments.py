"""The experiments of several rigs. Their errors are independent, so their information adds up."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from ...arrays import Array, Rows
from ...candidates.rigs.member import Embedding, Member, stacked_rows
from ...candidates.rigs.space import JointSpace
from ...candidates.space import DesignSpace
from ...design.design import Design, Proof
from ...design.options import Options
from ...errors import InputError
from ...models.effects import Effect
from ...models.inputs import Course
from ...models.joint_observations import JointObservations, observations_by_rig
from ...models.observations import Observations
from ...models.parameters import Parameters
from ...plant.predictions import Points, Predictions
from ...plant.rigs import joint_predictions, points_by_rig
from ...results.record import SensitivityFunction
from ...results.stops import Stop
from ...safety.space import NarrowingSpace
from ...spaces.budget import Budget
from ...tables.rig_frames import RIG, joined, naming_rig, part_of
from ..block_numbers import highest_block_number, with_block_numbers
from ..experiments import EARLIER, Audited, Experiments, Support
from ..given_blocks import breach_of_blocks, has_smaller_blocks, warn_of_large_blocks
from ..observed_rows import ObservedRows
from ..presentation import Presentation, SolvedSpace
from ..scenario_predictions import predictions_at
from .functions import RigColumns
from .presentation import NO_SPACE, common_units, joint_presentation
from .reader import JointReader


class JointExperiments(JointReader):
    """The `Experiments` of a JointModel. A table of experiments is one that `joined` has made."""

    def __init__(
        self,
        rigs: Mapping[str, Experiments],
        parameters: Parameters,
        columns: RigColumns,
        offered: Sequence[str],
        remarks: Sequence[str] = (),
        term_counts: Mapping[str, int] | None = None,
    ) -> None:
        """Only the `offered` rigs have a space. With `term_counts`, their rows have so many further columns."""
        super().__init__(rigs)
        self.parameters = parameters
        self._columns = columns
        self.offered = offered
        self._remarks = remarks
        self._term_counts = term_counts or {}
        self.accuracy = max(rig.accuracy for rig in rigs.values())
        self.has_choices_within_runs = any(rig.has_choices_within_runs or rig.blocks for rig in rigs.values())
        self.units = {**common_units(rigs), **parameters.units}
        self.courses: dict[str, Course] = {}
        #: By rig, the positions of its parameters.
        self.positions = {
            name: pd.Index(parameters.names).get_indexer(rig.parameters.names) for name, rig in rigs.items()
        }
        first = len(parameters.names)
        width = first + sum(self._term_counts.values())
        self._embeddings = {}
        for name, positions in self.positions.items():
            terms = first + np.arange(self._term_counts.get(name, 0))
            self._embeddings[name] = Embedding(np.concatenate([positions, terms]), width)
            first += len(terms)

    def with_rigs(
        self, rigs: Mapping[str, Experiments], term_counts: Mapping[str, int] | None = None
    ) -> JointExperiments:
        """Return the same experiments with others in the place of some rigs' own."""
        counts = self._term_counts if term_counts is None else term_counts
        return JointExperiments(
            {**self.rigs, **rigs}, self.parameters, self._columns, self.offered, self._remarks, counts
        )

    def thetas_of(self, name: str, thetas: Array) -> Array:
        """Return one rig's own parameters in each scenario."""
        return thetas[:, self.positions[name]]

    @property
    def outputs(self) -> list[str]:
        return list(dict.fromkeys(name for rig in self.rigs.values() for name in rig.outputs))

    @property
    def has_shared_errors(self) -> bool:
        return any(self.rigs[name].has_shared_errors for name in self.offered)

    def effects(self) -> Sequence[Effect]:
        return [effect for name in self.offered for effect in self.rigs[name].effects()]

    # The space.

    def space(self, thetas: Array) -> JointSpace:
        spaces = {}
        for name in self.offered:
            with naming_rig(name):
                spaces[name] = self.rigs[name].space(self.thetas_of(name, thetas))
        return self.union_of(spaces)

    def union_of(self, spaces: Mapping[str, DesignSpace]) -> JointSpace:
        """Return the union of these rigs' own spaces."""
        return JointSpace(
            [
                Member(name, space, self._embeddings[name], partial(self._columns.budgets, name))
                for name, space in spaces.items()
            ]
        )

    def spaces_in(self, space: DesignSpace) -> dict[str, DesignSpace]:
        return {member.name: member.space for member in cast(JointSpace, space).members}

    def narrowed(self, narrowing: Any) -> JointExperiments:
        """The `narrowing` is a dict by rig."""
        return self.with_rigs({name: self.rigs[name].narrowed(of_rig) for name, of_rig in narrowing.items()})

    # Runs that the user gave.

    def support(self, observations: Observations, what: str) -> Support:
        supports = {}
        for name, rig, part in self._each(observations_by_rig(observations), what):
            with naming_rig(name):
                supports[name] = rig.support(part, what)
        each = list(supports.values())
        firsts = np.cumsum([0, *(len(support.points) for support in each)])
        return Support(
            joined({name: support.points for name, support in supports.items()}),
            np.concatenate([np.zeros(0), *(support.counts for support in each)]),
            np.concatenate([np.zeros(0, int), *(support.ids + first for support, first in zip(each, firsts))]),
        )

    def rows(self, observations: Observations, thetas: Array, what: str, made: bool) -> ObservedRows:
        rows = []
        audited = []
        remarks = []
        share_errors = False
        for name, rig, part in self._each(observations_by_rig(observations), what):
            if what == EARLIER and rig.blocks is not None and rig.blocks.shares_any(rig.effects()):
                warn_of_large_blocks(part, rig.blocks, f"{what} on the rig {name}")
            with naming_rig(name):
                observed = rig.rows(part, self.thetas_of(name, thetas), what, made)
            rows.append(self._embeddings[name].widened(observed.rows))
            audited += [(points.assign(**{RIG: name}), own) for points, own in observed.audited]
            remarks += [_on_rig(name, remark) for remark in observed.remarks]
            share_errors |= observed.share_errors
        return ObservedRows(stacked_rows(rows), audited, remarks, share_errors)

    def sources(self, observations: Observations, what: str) -> dict[str, Array]:
        sources = {}
        for name, rig, part in self._each(observations_by_rig(observations), what):
            embedding = Embedding(self.positions[name], len(self.parameters.names))
            for source, root in rig.sources(part, what).items() if len(part.used) else ():
                sources[f"{source} on {name}"] = embedding.widened(root)
        return sources

    def costs(self, points: pd.DataFrame, table: pd.DataFrame | None, options: Options) -> Array:
        costs = np.zeros((len(options.budgets), len(points)))
        for name in points[RIG].unique():
            of_rig = replace(options, budgets=self._columns.budgets(name, options.budgets))
            own_table = None if table is None else part_of(table, name)
            with naming_rig(name):
                costs[:, (points[RIG] == name).to_numpy()] = self.rigs[name].costs(
                    part_of(points, name), own_table, of_rig
                )
        return costs

    def breach_of_blocks(self, observations: Observations) -> str | None:
        breaches = []
        for name, rig, part in self._each(observations_by_rig(observations), ""):
            if rig.blocks is None:
                continue
            breach = breach_of_blocks(part, rig.blocks)
            if breach is None and rig.blocks.shares_any(rig.effects()) and has_smaller_blocks(part, rig.blocks):
                breach = f"A {rig.blocks.name} is not full. The efficiency is against the best design in full ones."
            breaches += [] if breach is None else [_on_rig(name, breach)]
        return " ".join(breaches) or None

    # Designs.

    def designs(self, design: Design[pd.DataFrame]) -> Iterator[tuple[str, Design[pd.DataFrame]]]:
        """Yield each rig's experiments. Their rows and their weights stay those of the whole design."""
        for name in self.rigs:
            if (is_own := (design.support[RIG] == name).to_numpy()).any():
                counts = None if design.counts is None else design.counts[is_own]
                support = part_of(design.support, name)
                yield (
                    name,
                    Design(support, design.rows[is_own], design.weights[is_own], design.value, design.proof, counts),
                )

    def numbered(self, design: Design[pd.DataFrame], stages: Sequence[Observations]) -> Design[pd.DataFrame]:
        parts = dict(self.designs(design))
        for name, part in parts.items():
            if (blocks := self.rigs[name].blocks) is not None:
                earlier = [own for stage in stages if (own := observations_by_rig(stage).get(name)) is not None]
                first = 1 + highest_block_number(earlier, blocks.name)
                parts[name] = with_block_numbers(part, blocks, self.rigs[name].inputs, first)
        each = list(parts.values())
        return replace(
            design,
            support=joined({name: part.support for name, part in parts.items()}),
            rows=np.concatenate([part.rows for part in each]),
            weights=np.concatenate([part.weights for part in each]),
            counts=None if design.counts is None else np.concatenate([np.asarray(part.counts) for part in each]),
        )

    def planned(self, design: Design[pd.DataFrame]) -> Observations:
        return JointObservations.of({name: self.rigs[name].planned(part) for name, part in self.designs(design)})

    def present(self, design: Design[pd.DataFrame], space: SolvedSpace, is_given: bool) -> Presentation:
        spaces = self.spaces_in(cast(DesignSpace, space))
        parts = {}
        for name, part in self.designs(design):
            own = replace(part, weights=part.weights / part.weights.sum())
            shown = self.rigs[name].present(own, spaces.get(name, NO_SPACE), is_given)
            if part.counts is None:
                weights = shown.design["weight"] * (part.weights.sum() / design.weights.sum())
            else:
                weights = shown.design["runs"] / np.sum(np.asarray(design.counts))
            parts[name] = replace(shown, design=shown.design.assign(weight=weights))
        return joint_presentation(parts, self.rigs)

    def stops(self, shown: Presentation, thetas: Array) -> list[Stop]:
        stops = []
        first = 0
        for name, part in shown.parts.items():
            of_rig = self.rigs[name].stops(part, self.thetas_of(name, thetas))
            stops += [replace(stop, experiment=first + stop.experiment) for stop in of_rig]
            first += len(part.design)
        return stops

    def notes(self, space: DesignSpace, thetas: Array, planned: pd.DataFrame) -> list[str]:
        spaces = self.spaces_in(space)
        notes = list(self._remarks)
        notes += [f"No run on the rig {name} is safe enough." for name in self.offered if name not in spaces]
        for name, own_space in spaces.items():
            if (planned[RIG] == name).any():
                of_rig = self.rigs[name].notes(own_space, self.thetas_of(name, thetas), part_of(planned, name))
                notes += [_on_rig(name, note) for note in of_rig]
        return notes

    def mismatch(self, space: DesignSpace, thetas: Array, used: Audited, observed: Audited) -> str | None:
        """The `used` rows have the columns of all rigs, and the `observed` ones those of their own."""
        unnarrowed = space.whole if isinstance(space, NarrowingSpace) else space
        spaces = {**self.spaces_in(unnarrowed), **self.spaces_in(space)}
        for name, rig in self.rigs.items():
            own_space = spaces.get(name)
            own_used = [] if own_space is None else list(self._own_rows(name, own_space, used))
            own_observed = [
                (points.drop(columns=RIG), rows) for points, rows in observed if (points[RIG] == name).any()
            ]
            found = rig.mismatch(cast(DesignSpace, own_space), self.thetas_of(name, thetas), own_used, own_observed)
            if found is not None:
                return found + f" (on the rig {name})"
        return None

    def _own_rows(self, name: str, space: DesignSpace, used: Audited) -> Iterator[tuple[pd.DataFrame, Rows]]:
        """Yield a rig's experiments with the rows that its own space has for them."""
        height = space.sensitivities.sample[1].shape[2]
        for points, rows in used:
            if (is_own := (points[RIG] == name).to_numpy()).any():
                yield part_of(points, name), rows[is_own][:, :, :height, self._embeddings[name].columns]

    # Predictions and plots.

    def predictions(self, points: Points, what: str, thetas: Array) -> list[Predictions]:
        by_rig = {}
        for name, rig, own_points in self._each(points_by_rig(points, list(self.rigs), what), what):
            with naming_rig(name):
                by_rig[name] = rig.predictions(own_points, what, self.thetas_of(name, thetas))
        size = len(self.parameters.names)
        return [joint_predictions(dict(zip(by_rig, each)), self.positions, size) for each in zip(*by_rig.values())]

    def scores(self, proof: Proof, budgets: Sequence[Budget], thetas: Array, points: pd.DataFrame) -> Array:
        """The `points` are all on one rig."""
        (name,) = points[RIG].unique()
        if self.rigs[name].has_choices_within_runs or name not in self.offered:
            raise InputError(
                f"plot_sensitivity draws one of several rigs only if it has a space and no sampling=, unlike {name!r}. "
                "Use plot_design or plot_samples."
            )
        minorant = self._embeddings[name].restricted(proof.certificate.minorant)
        own_proof = replace(proof, certificate=replace(proof.certificate, minorant=minorant))
        own_budgets = self._columns.budgets(name, budgets)
        return self.rigs[name].scores(own_proof, own_budgets, self.thetas_of(name, thetas), points.drop(columns=RIG))

    def levels(self) -> dict[str, Array]:
        return {RIG: np.array(self.offered, object)}

    def function_on(self, whole: SensitivityFunction, shown: Presentation, name: str) -> SensitivityFunction:
        rig = self.rigs[name]
        return SensitivityFunction(
            scores=lambda points: whole.scores(points.assign(**{RIG: name})),
            bound=whole.bound,
            levels=rig.levels,
            curves=shown.parts[name].curves,
            predictions=partial(predictions_at, rig, rig.parameters.nominal),
        )


def _on_rig(name: str, remark: str) -> str:
    return f"On the rig {name}: {remark}"
