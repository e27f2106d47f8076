"""Which sensor took each row of a table, and the column that says what it reads.

A cell of that column is "A; B" for the model's noise, or such as "A: sd 0.01 [mol/l] + 2 %; B: sd 0.03" for a sensor's
own. Correlated errors add "A with B: covariance 0.0001". So a run sheet can be fitted without its Sampling.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Array, Ids, Mask
from ..errors import InputError, listing
from ..tables.columns import ALL_OUTPUTS, READS, SENSOR, like_levels, renaming
from ..tables.source import place
from ..tables.units import conversion
from .evaluator import Evaluator
from .noise import Noise, Weighting
from .sampling import Sampling, Sensor
from .sensed import part_of

_NUMBER = r"-?[\d.]+(?:e[-+]?\d+)?"
_OWN_NOISE = re.compile(rf"(.+): sd ({_NUMBER})(?: \[(.+)\])?(?: \+ ({_NUMBER}) %)?")
_COVARIANCE = re.compile(rf"(.+) with (.+): covariance ({_NUMBER})")


def statement_of(sensor: Sensor, noise: Weighting, units: Mapping[str, str | None]) -> str:
    """`noise` is that of the sensor's outputs."""
    if sensor.noise is None:
        return "; ".join(noise.names)
    items = [
        f"{name}: sd {absolute:.15g}"
        + (f" [{units[name]}]" if units.get(name) else "")
        + (f" + {100 * relative:.15g} %" if relative else "")
        for name, absolute, relative in zip(noise.names, noise.deviations(0 * noise.absolute), noise.relative)
    ]
    for (i, first), (j, second) in itertools.combinations(enumerate(noise.names), 2):
        if noise.covariance is not None and noise.covariance[i, j]:
            items.append(f"{first} with {second}: covariance {noise.covariance[i, j]:.15g}")
    return "; ".join(items)


def _stated(text: str, units: Mapping[str, str | None], where: str) -> Sensor:
    items = [item.strip() for item in text.split(";") if item.strip()]
    own = [found.groups() for item in items if (found := _OWN_NOISE.fullmatch(item))]
    pairs = [found.groups() for item in items if (found := _COVARIANCE.fullmatch(item))]
    if not own:
        return Sensor(items)
    factors = {name: conversion(unit, name, units.get(name), where)[0] if unit else 1.0 for name, _, unit, _ in own}
    if len(own) + len(pairs) < len(items) or any(name not in factors for pair in pairs for name in pair[:2]):
        raise InputError(f"{where} cannot be read. Restore it as the run sheet had it, or pass sampling=.")
    covariance = pd.DataFrame(0.0, list(factors), list(factors))
    for first, second, value in pairs:
        covariance.loc[first, second] = covariance.loc[second, first] = float(value) * factors[first] * factors[second]
    absolute = {name: float(value) * factors[name] for name, value, _, _ in own}
    relative = {name: float(share or 0) / 100 for name, _, _, share in own}
    return Sensor(list(factors), noise=Noise(absolute, relative, covariance if pairs else None))


@dataclass(frozen=True)
class Readings:
    #: The different sensors of a table, by name. None reads every output with the model's noise.
    sensors: list[tuple[str, Sensor | None]]
    #: For each row, which of them.
    own: Ids

    def noise(self, model: Evaluator, outputs: Sequence[str], rows: Ids) -> tuple[Weighting, Mask]:
        """That of each of these rows, and the outputs that its sensor reads."""
        noise, everything = model.weighting(outputs), np.arange(len(outputs))
        parts = [
            (everything, noise) if sensor is None else part_of(sensor, name, noise, model.outputs)
            for name, sensor in self.sensors
        ]
        read = np.array([np.isin(everything, ids) for ids, _ in parts])[self.own[rows]]
        is_models = all(sensor is None or sensor.noise is None for _, sensor in self.sensors)
        return noise if is_models else noise.by_row(parts, self.own[rows]), read


def _column(frame: pd.DataFrame, name: str, taken: Sequence[str], what: str) -> str | None:
    found = [column for column in renaming(frame.columns, [name], what) if column not in taken]
    return str(found[0]) if found else None


def has_statements(frame: pd.DataFrame) -> bool:
    return SENSOR in frame and READS in frame and bool(frame[READS].notna().any())


def readings_of(frame: pd.DataFrame, model: Evaluator, sampling: Sampling | None, what: str) -> Readings:
    """A sensor is that of `sampling` where it has the name, and else as the table states it."""
    known, taken = dict(sampling.sensors or {}) if sampling else {}, [*model.inputs.names, *model.outputs]
    named, stated = (_column(frame, name, taken, what) for name in (SENSOR, READS))
    if named is None or not (sampling or stated):
        return Readings([_unnamed(known, what)], np.zeros(len(frame), int))
    cells = frame[[named, stated or named]].astype(object).to_numpy()
    own, distinct = pd.factorize(_texts(cells[:, 0]) + "\n" + (_texts(cells[:, 1]) if stated else ""))
    sensors: list[tuple[str, Sensor | None]] = []
    for number, (name, _, text) in enumerate(key.partition("\n") for key in distinct):
        row = int((own == number).argmax())
        match = _matching(frame.iloc[[row]], named, list(known)) if name else None
        if match is not None:
            sensors.append((match, known[match]))
        elif text:
            where = f"In {what}, {place(frame, stated, row)}"
            sensors.append((name or where, _stated(text, model.outputs, where)))
        elif name == ALL_OUTPUTS or not (name or known):
            sensors.append((ALL_OUTPUTS, None))
        else:
            raise InputError(
                f"In {what}, {place(frame, named, row)} {f'holds {name!r}' if name else 'is empty'}. Use "
                + (f"one of the sensors {listing(known)}; or " if known else f"the column {READS!r} to state it; or ")
                + f"write {ALL_OUTPUTS!r} for a reading with the model's own noise."
            )
    return Readings(sensors, own)


def _texts(cells: Array) -> Array:
    return np.array(["" if pd.isna(cell) else " ".join(str(cell).split()) for cell in cells], dtype=object)


def _matching(row: pd.DataFrame, column: str, names: list[str]) -> str | None:
    try:
        name = pd.Series(like_levels(row, column, np.array(names, dtype=object), "")).iloc[0]
    except InputError:
        return None
    return name if name in names else None


def _unnamed(known: Mapping[str, Sensor], what: str) -> tuple[str, Sensor | None]:
    if len(known) > 1:
        raise InputError(
            f"In {what}, which sensor took each row? Add a column {SENSOR!r} with one of {listing(known)}, or with "
            f"{ALL_OUTPUTS!r} for a reading with the model's own noise."
        )
    return next(iter(known.items()), (ALL_OUTPUTS, None))
