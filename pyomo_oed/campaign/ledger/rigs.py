"""What the columns of one rig's tables mean. A model that is not a joint one is a single rig without a name."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ...errors import InputError, ModelError, listing
from ...fitting.joint_reading import logged_by_rig
from ...models.blocks import Blocks, checked_blocks
from ...models.effects import RUN
from ...models.evaluator import Evaluator, effects_of
from ...models.grouping import implied_time
from ...models.log_tables import logged_inputs
from ...models.model import Model, evaluator_of
from ...models.noise import Weighting
from ...models.rigs.evaluator import JointEvaluator
from ...models.rigs.model import rigs_of
from ...models.sampling import Sampling, checked_sampling
from ...models.sensed import noise_of_sensor
from ...tables.columns import READS, SENSOR
from .cells import clashes, comparable
from .state import Row

#: The heading of the number of runs of which a row is the mean.
COUNT = "runs"
#: The heading of what the user's tables call a run, where that is not its number.
LABEL = "told as"


@dataclass(frozen=True, eq=False)
class Rig:
    """A model with the options that decide how its tables are read."""

    name: str | None
    model: Evaluator
    sampling: Sampling | None
    blocks: Blocks | None
    sd: Mapping[str, str] | None
    #: Whether `sd` is that of all rigs, so that it may name what this one lacks.
    shares_sd: bool
    logged: Iterable[str] | None
    #: For each logged quantity, the inputs that it stands for.
    logs: dict[str, list[str]]

    @property
    def what(self) -> str:
        """The name of its table in messages."""
        return "the data" if self.name is None else f"the data of {self.name}"

    @cached_property
    def outputs(self) -> list[str]:
        """The outputs that are not inputs too. A function may have to be called for them."""
        return [name for name in self.model.output_names() if name not in self.model.inputs.names]

    @property
    def knows_outputs(self) -> bool:
        """Whether the `outputs` are known without a call of the model's function."""
        return "outputs" in vars(self) or bool(self.model.outputs)

    def discover_outputs(self, rows: Iterable[Row]) -> None:
        """Call a function that has not shown its outputs yet at these rows, where it is sure to be meant to work."""
        if self.knows_outputs:
            return
        names = self.model.inputs.names
        for row in (row for row in rows if all(name in row for name in names)):
            with suppress(ModelError):
                shown = self.model.predict(pd.DataFrame([row])[names], self.model.parameters.nominal).names
                if shown:
                    vars(self)["outputs"] = [name for name in shown if name not in names]
                    return

    @cached_property
    def inputs(self) -> list[str]:
        """The inputs that each row must have: all that no log stands for."""
        inputs = self.model.inputs
        replaced = {member for members in self.logs.values() for member in members}
        replaced |= {
            name for course in inputs.free_courses if course.inputs[0] in replaced for name in course.time_inputs
        }
        return [name for name in inputs.names if name not in replaced]

    @cached_property
    def positions(self) -> list[str]:
        """The columns that tell the rows of one run apart: when, where and by which sensor each was read."""
        inputs = self.model.inputs
        time = (self.sampling and self.sampling.time) or implied_time(inputs)
        names = [name for name in self.inputs if name == time or name in inputs.axes]
        return [*names, SENSOR] if self.sampling and self.sampling.sensors else names

    @cached_property
    def keys(self) -> list[str]:
        """The columns that say which experiment a row is: its inputs and its sensor."""
        return list(dict.fromkeys([*self.inputs, *self.positions]))

    @cached_property
    def settings(self) -> list[str]:
        """The inputs that are the same in all rows of a run."""
        return [name for name in self.inputs if name not in self.positions]

    @cached_property
    def groups(self) -> list[str]:
        """The columns that say which runs were made together, such as the block or the day."""
        names = [effect.per for effect in effects_of(self.model, self.model.output_names())]
        names += [] if self.blocks is None else [self.blocks.name]
        return [name for name in dict.fromkeys(names) if name != RUN and name not in self.inputs]

    @cached_property
    def facts(self) -> list[str]:
        """The columns on which a fit rests, apart from the settings and the positions."""
        # Without declared sensors, only these two columns state a row's noise.
        noise = [] if SENSOR in self.positions else self._sensor_columns
        return [*self.outputs, *self.logs, *(self.sd or {}).values(), *self.groups, COUNT, *noise]

    @cached_property
    def columns(self) -> list[str]:
        """All columns that mean something to a fit. Any other holds notes."""
        return list(dict.fromkeys([*self.groups, *self.model.inputs.names, *self._sensor_columns, *self.facts]))

    @property
    def _sensor_columns(self) -> list[str]:
        return [name for name in (SENSOR, READS) if name not in (*self.model.inputs.names, *self.outputs)]

    def sd_of(self, table: pd.DataFrame) -> Mapping[str, str] | None:
        """Return the `sd=` of a fit to this table. Of one for all rigs, each takes the entries that it fills."""
        if not self.shares_sd or self.sd is None:
            return self.sd
        return {name: column for name, column in self.sd.items() if column in table and table[column].notna().any()}

    @property
    def has_samples(self) -> bool:
        """Whether a run is declared to have several rows."""
        return self.sampling is not None or bool(self.logs)

    @cached_property
    def shares_errors(self) -> bool:
        """Whether the rows of a run have errors in common, so that it matters to which run each belongs."""
        names = self.model.output_names()
        has_drift = any(noise.has_drift for noise in (self.model.weighting(names), *self._sensor_noises.values()))
        return has_drift or any(effect.per == RUN for effect in effects_of(self.model, names))

    @cached_property
    def outputs_by_sensor(self) -> dict[Any, list[str]]:
        """The outputs that each sensor of `sampling` reads."""
        return {name: list(noise.names) for name, noise in self._sensor_noises.items()}

    @cached_property
    def _sensor_noises(self) -> dict[str, Weighting]:
        noise = self.model.weighting(self.model.output_names())
        sensors = (self.sampling and self.sampling.sensors) or {}
        return {name: noise_of_sensor(sensor, name, noise, self.model.outputs)[1] for name, sensor in sensors.items()}

    def key(self, row: Row, names: Iterable[str]) -> tuple[Hashable, ...]:
        """Return what is equal for rows with the same cells under these `names`. A missing input has its default."""
        defaults = self.model.inputs.defaults
        return tuple(comparable(row.get(name, defaults.get(name))) for name in names)

    def reads_alike(self, one: Row, other: Row) -> bool:
        """Say whether two rows agree wherever both are filled, and either share a measurement or both have none."""
        if clashes(one, other, self.facts):
            return False
        return any(name in one and name in other for name in self.outputs) or not self.is_measured([one, other])

    def is_measured(self, rows: Iterable[Row]) -> bool:
        """Say whether these rows hold any measurement."""
        return any(name in row for row in rows for name in self.outputs)


def read_rigs(model: Model, sampling: Any, blocks: Any, sd: Any, logged: Any) -> dict[str | None, Rig]:
    """Return the rigs by name. For a joint model, each option may be a dict by rig."""
    evaluator = evaluator_of(model)
    members: Mapping[Any, Evaluator] = rigs_of(model) or {None: evaluator}
    logs: Mapping[Any, Any] = {None: logged}
    if isinstance(evaluator, JointEvaluator):
        logs = logged_by_rig(logged, evaluator)
    is_sd_for_all = isinstance(sd, Mapping) and all(isinstance(column, str) for column in sd.values())
    rigs = {}
    for name, member in members.items():
        if RUN in (*member.inputs.names, *member.outputs):
            raise InputError(f"A campaign numbers its runs in a column {RUN!r}, so the model cannot have that name.")
        own_sd = sd if is_sd_for_all else _option_of(name, sd, members, "sd")
        if not isinstance(own_sd, Mapping | None):
            raise InputError('sd= is a dict from an output\'s name to that of a column, such as {"c": "c_sd"}.')
        own_logged = logs.get(name)
        rigs[name] = Rig(
            name=name,
            model=member,
            sampling=checked_sampling(_option_of(name, sampling, members, "sampling")),
            blocks=checked_blocks(_option_of(name, blocks, members, "blocks")),
            sd=own_sd,
            shares_sd=name is not None and is_sd_for_all,
            logged=own_logged,
            logs={} if own_logged is None else logged_inputs(member.inputs, own_logged),
        )
    return rigs


def _option_of(rig: str | None, option: Any, rigs: Mapping[Any, Evaluator], name: str) -> Any:
    """Return a rig's own part of an option that is the same for all rigs, or a dict by rig."""
    if rig is None or not isinstance(option, Mapping):
        return option
    if unknown := [key for key in option if key not in rigs]:
        raise InputError(f"{name}= names {listing(unknown)}, but the rigs are {listing(rigs)}.")
    return option.get(rig)
