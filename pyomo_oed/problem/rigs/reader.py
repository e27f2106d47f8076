"""Reads the user's runs for several rigs: it divides them, and leaves each part to the rig's own reader."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeVar

import pandas as pd

from ...errors import InputError, listing
from ...fitting.inference import Inference
from ...fitting.result import Fit, inference_of
from ...fitting.rig_parts import parts_of
from ...hints import TableLike
from ...models.joint_observations import JointObservations, observations_by_rig
from ...models.observations import Observations
from ...models.rigs.tables import split_by_rig
from ...results.carried import input_columns
from ...results.discrimination_record import DiscriminationRecord
from ...results.record import Record, facts_of, observations_of, sampling_of
from ...results.rigs import records_by_rig, rig_facts_of
from ...tables.columns import as_frame
from ...tables.rig_frames import RIG, joined, naming_rig
from ..earlier import RunsLike, keeps_own_table, read_observations
from ..experiments import Experiments, SeveralRigs

T = TypeVar("T")
_RESULTS = (Fit, Record, DiscriminationRecord)


class _Names(NamedTuple):
    """The names of the one model that a fit or a result was made with."""

    #: "Fit" or "Result", for messages.
    kind: str
    inputs: list[str]
    outputs: list[str]
    #: None for a result that tells models apart.
    parameters: list[str] | None


class JointReader(SeveralRigs):
    """The `RunReader` of a JointModel."""

    #: Each rig has its own.
    blocks = None

    def __init__(self, rigs: Mapping[str, Experiments]) -> None:
        self.rigs = rigs

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys([RIG, *(name for rig in self.rigs.values() for name in rig.inputs)]))

    def _each(self, parts: Mapping[str, T], what: str) -> Iterator[tuple[str, Experiments, T]]:
        """Yield the parts in the order of the rigs, each with its rig's name and experiments."""
        if unknown := [name for name in parts if name not in self.rigs]:
            raise InputError(
                f"{what} has runs on the rig {unknown[0]!r}, but this model's rigs are {listing(map(repr, self.rigs))}."
            )
        for name, rig in self.rigs.items():
            if name in parts:
                yield name, rig, parts[name]

    def sources_by_rig(self, runs: RunsLike, what: str) -> dict[str, RunsLike] | None:
        """Return them if the user gave a dict by rig, or the Fit or the Result of one rig's own model."""
        if isinstance(runs, Mapping) and RIG not in runs and not any(map(_is_column, runs.values())):
            parts = {name: part for name, _, part in self._each(runs, what)}
            results = {name: part for name, part in parts.items() if isinstance(part, _RESULTS)}
            for name, result in results.items():
                self._refuse_that_of_another_rig(name, result, what)
            tables = {name: part for name, part in parts.items() if name not in results}
            sources = {**results, **split_by_rig(tables, list(self.rigs), what)}
            return {name: sources[name] for name in parts if name in sources}
        names = _names_of_one_model(runs)
        return None if names is None else {self._only_rig(names, what): runs}

    def _rigs_with(self, names: _Names) -> list[str]:
        """Return the rigs that have these inputs and outputs, and just these parameters."""
        return [
            name
            for name, rig in self.rigs.items()
            if set(names.inputs) <= set(rig.inputs)
            and set(names.outputs) <= set(rig.outputs or names.outputs)  # A function without a space has shown none.
            and (names.parameters is None or set(names.parameters) == set(rig.parameters.names))
        ]

    def _refuse_that_of_another_rig(self, rig: str, result: RunsLike, what: str) -> None:
        """Refuse a fit or a result under the wrong key. One that fits no rig may be that of an earlier model."""
        names = _names_of_one_model(result)
        if names is not None and (fitting := self._rigs_with(names)) and rig not in fitting:
            raise InputError(
                f"In {what}, the {names.kind} under {rig!r} was made with the model of the rig {fitting[0]!r}, to "
                f"judge by its names. Correct the key; or give a table of the runs, if they were made on {rig!r}."
            )

    def _only_rig(self, names: _Names, what: str) -> str:
        """Return the one rig that has these names."""
        fitting = self._rigs_with(names)
        if len(fitting) == 1:
            return fitting[0]
        doubt = f"could be that of {listing(map(repr, fitting))}" if fitting else "has the names of none of the rigs"
        example = fitting[0] if fitting else next(iter(self.rigs))
        raise InputError(
            f"In {what}, the {names.kind} is for one model, which {doubt}. Say on which rig its runs are, as in "
            f'{{"{example}": {names.kind.lower()}}}.'
        )

    def split(self, runs: RunsLike, what: str) -> dict[str, RunsLike]:
        """Return each rig's part of any runs. That of a joint Fit is the Fit itself."""
        if (sources := self.sources_by_rig(runs, what)) is not None:
            return sources
        if isinstance(runs, Fit):
            return dict.fromkeys(parts_of(inference_of(runs)) or {}, runs)
        if isinstance(runs, Record):
            return dict(records_by_rig(runs))
        return dict(split_by_rig(as_frame(runs, what), list(self.rigs), what))

    def read(self, runs: RunsLike, what: str) -> Observations:
        is_one_source = self.sources_by_rig(runs, what) is None
        if is_one_source and isinstance(runs, Fit):
            return self.fitted(inference_of(runs), what)
        if is_one_source and isinstance(runs, Record) and keeps_own_table(runs):
            return self.adopted(observations_of(runs)[-1], what)
        parts = {}
        for name, rig, part in self._each(self.split(runs, what), what):
            with naming_rig(name):
                parts[name] = read_observations(rig, part, what)
        if len({part.whole for part in parts.values()}) > 1:
            raise InputError(f"{what} has weights for one rig, and whole runs for another. Give all the same.")
        if is_one_source and any(part.measured is not None for part in parts.values()):
            parts = {name: self._with_filled_cells(name, part) for name, part in parts.items()}
        return JointObservations.of(parts)

    def _with_filled_cells(self, name: str, part: Observations) -> Observations:
        """Return one rig's rows of a table with measurements, in which only the filled cells count."""
        if part.measured is not None:
            return part
        nothing = pd.DataFrame(False, range(len(part.counts)), self.rigs[name].outputs)
        return replace(part, measured=nothing, sharing_ids=None)

    def observations(self, table: TableLike, what: str) -> Observations:
        return self.read(table, what)

    def fitted(self, fit: Inference, what: str) -> Observations:
        parts = {}
        for name, rig, part in self._each(parts_of(fit) or {}, what):
            with naming_rig(name):
                parts[name] = rig.fitted(part, what)
        return JointObservations.of(parts)

    def adopted(self, observations: Observations, what: str) -> Observations:
        parts = {}
        for name, rig, part in self._each(observations_by_rig(observations), what):
            with naming_rig(name):
                parts[name] = rig.adopted(part, what)
        return JointObservations.of(parts)

    def runs(self, table: TableLike, what: str) -> pd.DataFrame:
        parts = {}
        for name, rig, part in self._each(self.split(table, what), what):
            with naming_rig(name):
                parts[name] = rig.runs(part, what)
        return joined(parts)


def _names_of_one_model(runs: RunsLike) -> _Names | None:
    """Return them, or None for a table and for the fit or the result of a JointModel."""
    if isinstance(runs, Fit) and parts_of(fit := inference_of(runs)) is None:
        return _Names("Fit", fit.model.inputs.names, fit.data.names, fit.model.parameters.names)
    if isinstance(runs, (Record, DiscriminationRecord)) and rig_facts_of(runs) is None:
        sampling = sampling_of(runs)
        inputs = [*input_columns(runs), *([sampling.time] if sampling and sampling.time else [])]
        parameters = list(runs.information.index) if isinstance(runs, Record) else None
        return _Names("Result", inputs, facts_of(runs).outputs, parameters)
    return None


def _is_column(value: object) -> bool:
    """Say whether a value of a dict is a column of a table, and not a rig's runs."""
    if isinstance(value, (list, tuple)):
        return bool(value) and not isinstance(value[0], Mapping)
    return value is not None and not isinstance(value, (pd.DataFrame, Mapping, *_RESULTS))
