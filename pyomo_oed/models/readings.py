"""Which sensor took each row of a table, and the column that says what it reads.

A cell of that column is "A; B" for the model's noise, or such as "A: sd 0.01 [mol/l] + 2 %; B: sd 0.03" for a sensor's
own. Correlated errors add "A with B: covariance 0.0001". A drift adds "A: drift 0.02 [mol/l]", which goes on with
", correlation time 45 [min]" unless it is constant in a run. So a run sheet can be fitted without its Sampling.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ids, Mask
from ..errors import InputError, listing
from ..hints import Level
from ..tables.columns import ALL_OUTPUTS, READS, SENSOR, like_levels, renaming
from ..tables.source import place
from ..tables.units import conversion, quantity_in
from .evaluator import Described
from .noise import Noise, Weighting
from .sampling import Sampling, Sensor
from .sensed import noise_of_sensor, stated_noise

_NUMBER = r"-?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
#: One output's noise. The groups are its name, the absolute part, the unit of that, and the relative part in percent.
_DEVIATION = re.compile(rf"(.+): sd ({_NUMBER})(?: \[(.+)\])?(?: \+ ({_NUMBER}) %)?")
#: The groups are the names of two outputs, and their covariance.
_COVARIANCE = re.compile(rf"(.+) with (.+): covariance ({_NUMBER})")
#: One output's drift. The groups are its name, the standard deviation and its unit, and the correlation time and its.
_DRIFT = re.compile(rf"(.+): drift ({_NUMBER})(?: \[(.+?)\])?(?:, correlation time ({_NUMBER})(?: \[(.+)\])?)?")


def statement_of(sensor: Sensor, noise: Weighting, units: Mapping[str, str | None]) -> str:
    """Return the sensor's cell. `noise` is that of its outputs.

    The cell leaves out the factors that a fit estimated, since the model that reads the cell applies those.
    """
    if sensor.noise is None:
        return "; ".join(noise.names)
    noise = stated_noise(sensor, noise, units).scaled(1 / noise.scale)
    deviations_at_zero = noise.without_drift().deviations(np.zeros(len(noise.names)))
    items = []
    for name, absolute, relative in zip(noise.names, deviations_at_zero, noise.relative):
        item = f"{name}: sd {_with_unit(absolute, units.get(name))}"
        if relative:
            item += f" + {100 * relative:.15g} %"
        items.append(item)
    for (i, first), (j, second) in itertools.combinations(enumerate(noise.names), 2):
        if noise.covariance is not None and noise.covariance[i, j]:
            items.append(f"{first} with {second}: covariance {noise.covariance[i, j]:.15g}")
    for name, drift, time in zip(noise.names, noise.drift, noise.correlation_time):
        if drift:
            persistence = f", correlation time {_with_unit(time, noise.time_unit)}" if np.isfinite(time) else ""
            items.append(f"{name}: drift {_with_unit(drift, units.get(name))}{persistence}")
    return "; ".join(items)


def _with_unit(value: float, unit: str | None) -> str:
    """Return a number as a cell has it, followed by its unit if it has one."""
    return f"{value:.15g} [{unit}]" if unit else f"{value:.15g}"


def stated_sensor(text: str, units: Mapping[str, str | None], where: str) -> Sensor:
    """Return the sensor that a cell describes, with its noise in these `units`. `where` names the cell in errors."""
    items = [item.strip() for item in text.split(";") if item.strip()]
    if ": sd" not in text and ": drift" not in text:
        return Sensor(items)
    deviations = [match.groups() for match in map(_DEVIATION.fullmatch, items) if match]
    pairs = [match.groups() for match in map(_COVARIANCE.fullmatch, items) if match]
    drifts = [match.groups() for match in map(_DRIFT.fullmatch, items) if match]
    factors = {
        name: conversion(unit, name, units.get(name), where)[0] if unit else 1.0 for name, _, unit, _ in deviations
    }
    named = [name for pair in pairs for name in pair[:2]] + [name for name, *_ in drifts]
    if len(deviations) + len(pairs) + len(drifts) < len(items) or any(name not in factors for name in named):
        example = "A: sd 0.01; B: sd 0.02"
        if "drift" in text:
            example = "A: sd 0.01; A: drift 0.02, correlation time 45"
        raise InputError(f"{where} cannot be read. Write it as the run sheet had it, such as {example!r}.")
    covariance = pd.DataFrame(0.0, list(factors), list(factors))
    for first, second, value in pairs:
        covariance.loc[first, second] = covariance.loc[second, first] = float(value) * factors[first] * factors[second]
    absolute = {name: float(value) * factors[name] for name, value, _, _ in deviations}
    relative = {name: float(percent or 0) / 100 for name, _, _, percent in deviations}
    drift = {}
    times: dict[str, Level] = {}
    for name, value, unit, time, time_unit in drifts:
        drift[name] = float(value) * (conversion(unit, name, units.get(name), where)[0] if unit else 1.0)
        if time:
            times[name] = quantity_in(float(time), time_unit, where) if time_unit else float(time)
    try:
        noise = Noise(absolute, relative, covariance if pairs else None, drift or 0, times or None)
    except InputError as error:
        raise InputError(f"{where} cannot be used. {error}") from None
    return Sensor(list(factors), noise=noise)


@dataclass(frozen=True)
class Readings:
    """Which sensor took each row of a table."""

    #: The different sensors of a table, by name. None reads every output with the model's noise.
    sensors: list[tuple[str, Sensor | None]]
    #: The position of each row's sensor among those.
    sensor_ids: Ids
    #: What the table states of a sensor that the Sampling has too, and where, by the position of that sensor.
    stated: dict[int, tuple[Sensor, str]] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open the pickles of earlier releases too, in which `sensor_ids` had another name."""
        vars(self).update({"sensor_ids" if name == "own" else name: value for name, value in state.items()})

    def noise(self, model: Described, outputs: Sequence[str], rows: Ids) -> tuple[Weighting, Mask]:
        """Return the noise of these rows, and which outputs the sensor of each one reads."""
        noise = model.weighting(outputs)
        everything = np.arange(len(outputs))
        parts = [
            (everything, noise) if sensor is None else noise_of_sensor(sensor, name, noise, model.outputs)
            for name, sensor in self.sensors
        ]
        for number, (sensor, where) in self.stated.items():
            name, _ = self.sensors[number]
            _, declared_noise = parts[number]
            _, noise_in_cell = noise_of_sensor(sensor, name, noise, model.outputs, label=where)
            if not _are_alike(declared_noise, noise_in_cell):
                raise InputError(
                    f"{where} does not agree with the sensor {name} of sampling=. Correct the one "
                    f"that is wrong; or drop the column {READS!r}, if the sensors now have other noise."
                )
        read_by_sensor = np.array([np.isin(everything, ids) for ids, _ in parts])
        sensor_ids = self.sensor_ids[rows]
        refitted = {name for name, _ in noise.sensor_factors}
        if any(sensor is not None and (sensor.noise is not None or name in refitted) for name, sensor in self.sensors):
            noise = noise.by_row(parts, sensor_ids)
        return noise, read_by_sensor[sensor_ids]


def statements_of(readings: Readings, model: Described, outputs: Sequence[str]) -> tuple[tuple[str, str], ...]:
    """Return the name and the cell of each sensor. The cell is empty for a reading as the model has it."""
    model_noise = model.weighting(outputs)
    statements = []
    for name, sensor in readings.sensors:
        cell = ""
        if sensor is not None:
            _, noise = noise_of_sensor(sensor, name, model_noise, model.outputs)
            cell = statement_of(sensor, noise, model.outputs)
        statements.append((name, cell))
    return tuple(statements)


def _are_alike(one: Weighting, other: Weighting) -> bool:
    """Say whether two descriptions give the same outputs the same noise."""
    if one.names != other.names:
        return False
    # Outputs of zero show the absolute parts, and huge ones the relative parts.
    outputs = np.outer([0.0, 1e9], np.ones(len(one.names)))
    pairs = [
        (one.covariances(outputs), other.covariances(outputs)),
        (one.drift, other.drift),
        (one.correlation_time, other.correlation_time),
    ]
    return all(np.allclose(ours, theirs, rtol=1e-6, atol=0) for ours, theirs in pairs)


def _find_column(frame: pd.DataFrame, name: str, taken: Sequence[str], what: str) -> str | None:
    """Return the heading that stands for `name`, unless the model has `taken` it, or None if there is none."""
    columns = [column for column in renaming(frame.columns, [name], what) if column not in taken]
    return str(columns[0]) if columns else None


def has_statements(frame: pd.DataFrame) -> bool:
    """Say whether the table has a column of statements, and not just another column of that name."""
    if READS not in frame:
        return False
    return any(cell and (SENSOR in frame or ": sd " in cell) for cell in set(_texts(frame[READS])))


def readings_of(frame: pd.DataFrame, model: Described, sampling: Sampling | None, what: str) -> Readings:
    """Return the sensor of each row: that of `sampling` where it has the row's name, and else as the row states it."""
    readings = _read_sensors(frame, model, sampling, what)
    if sampling is not None and sampling.time is not None and model.outputs:
        _require_unit_of_drift(readings, model, sampling.time)
    return readings


def _require_unit_of_drift(readings: Readings, model: Described, time: str) -> None:
    """Raise an InputError if correlation times are in the unit of the model's time, and the input `time` is not."""
    outputs = list(model.outputs)
    unit = model.weighting(outputs).time_unit
    if unit is None or unit == model.inputs.units.get(time):
        return
    noise, _ = readings.noise(model, outputs, np.arange(len(readings.sensor_ids)))
    if np.isfinite(noise.correlation_time).any():
        raise InputError(
            f"The drift's correlation time is in {unit}, as the model's own time is, but the samples are taken along "
            f"{time}, which is not. Give both inputs one unit, or leave out time=."
        )


def _read_sensors(frame: pd.DataFrame, model: Described, sampling: Sampling | None, what: str) -> Readings:
    known = dict(sampling.sensors or {}) if sampling else {}
    model_names = [*model.inputs.names, *model.outputs]
    name_column = _find_column(frame, SENSOR, model_names, what)
    statement_column = _find_column(frame, READS, model_names, what)
    is_unnamed = name_column is None and statement_column is not None
    if is_unnamed and not has_statements(frame.rename(columns={statement_column: READS})):
        statement_column = None
    if statement_column is None and (name_column is None or sampling is None):
        return Readings([_only_sensor(known, what)], np.zeros(len(frame), int))

    names = [""] * len(frame) if name_column is None else _texts(frame[name_column])
    texts = [""] * len(frame) if statement_column is None else _texts(frame[statement_column])
    sensor_ids, distinct = pd.factorize(pd.Series([f"{name}\n{text}" for name, text in zip(names, texts)]))
    sensors: list[tuple[str, Sensor | None]] = []
    stated = {}
    for number in range(len(distinct)):
        row = int((sensor_ids == number).argmax())
        name = names[row]
        text = texts[row]
        known_name = _known_name(frame.iloc[[row]], name_column, list(known)) if name and name_column else None
        column = statement_column if text or name_column is None else name_column
        where = f"In {what}, {place(frame, column, row)}"
        sensor = stated_sensor(text, model.outputs, where) if text else None
        if known_name is not None:
            sensors.append((known_name, known[known_name]))
            if sensor is not None:
                stated[number] = (sensor, where)
        elif sensor is not None:
            sensors.append((name or text, sensor))
        elif name == ALL_OUTPUTS or not (name or known):
            sensors.append((ALL_OUTPUTS, None))
        else:
            raise _unknown_sensor(name, known, where)
    return Readings(sensors, sensor_ids, stated)


def _unknown_sensor(name: str, known: Mapping[str, Sensor], where: str) -> InputError:
    """Return the error for a row that neither names a `known` sensor nor states its noise."""
    fault = f"holds {name!r}, whose noise is not known" if name else "is empty"
    cure = f"Name one of the sensors {listing(known)}" if known else f"Fill in {READS!r}, or pass its sampling="
    return InputError(f"{where} {fault}. {cure}; or write {ALL_OUTPUTS!r} for a reading with the model's own noise.")


def _texts(cells: pd.Series) -> list[str]:
    """Return the cells as text with single spaces, and each gap as an empty one."""
    return ["" if is_gap else " ".join(str(cell).split()) for cell, is_gap in zip(cells, cells.isna())]


def _known_name(row: pd.DataFrame, column: str, names: list[str]) -> str | None:
    """Return the one of the `names` that the row's cell stands for, or None."""
    try:
        name = pd.Series(like_levels(row, column, np.array(names, dtype=object), "")).iloc[0]
    except InputError:
        return None
    return name if name in names else None


def _only_sensor(known: Mapping[str, Sensor], what: str) -> tuple[str, Sensor | None]:
    """Return the sensor of a table that names none. Raise an InputError if there are several that it could be."""
    if len(known) > 1:
        raise InputError(
            f"In {what}, which sensor took each row? Add a column {SENSOR!r} with one of {listing(known)}, or with "
            f"{ALL_OUTPUTS!r} for a reading with the model's own noise."
        )
    return next(iter(known.items()), (ALL_OUTPUTS, None))
