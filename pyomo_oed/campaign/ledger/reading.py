"""A table that is told, as the rows of each rig in the model's names and units."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Array, Mask
from ...errors import InputError, listing, warn
from ...fitting.measurements import measured_values, output_headings, refuse_lost_outputs
from ...fitting.row_noise import deviation_columns, row_deviations
from ...models.effects import RUN
from ...models.grouping import level_as_text
from ...models.log_signs import run_column
from ...models.rigs.declaration import RIG
from ...models.rigs.tables import split_by_rig
from ...tables.columns import (
    RUN_COUNT,
    SENSOR,
    as_frame,
    holds_numbers,
    like_levels,
    match_inputs,
    numeric_column,
    resembling,
)
from ...tables.conditions import with_conditions
from ...tables.counts import counts_of
from ...tables.file_columns import OTHER_UNITS, numbers_in
from ...tables.headings import in_model_units
from ...tables.levels import EXACT_LEVELS, with_exact_levels
from ...tables.reading import read_table
from ...tables.source import folded, row_name
from .cells import is_number, rows_of, significant_digits
from .rigs import COUNT, LABEL, Rig
from .state import Row, Run, is_run_number

#: The key in a sheet's ``attrs`` that lists its runs, and so shows that their numbers are the campaign's.
ASKED = "asked runs"
#: What people write above the numbers of runs in place of "run", in lower case.
_RUN_HEADING = re.compile(r"run[ _.-]*(#|no|nr|num|number|id)\.?")


@dataclass(frozen=True, eq=False)
class Entry:
    """A row that is being told."""

    cells: Row
    #: What the table calls its run, if anything.
    label: str | None
    #: Its position in the table.
    position: int
    #: The significant digits of each of its measurements, as the user wrote them.
    digits: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Told:
    """One rig's part of a table that is being told."""

    rig: Rig
    entries: list[Entry]
    #: The table itself, by which messages name its rows.
    frame: pd.DataFrame

    def where(self, entry: Entry) -> str:
        """Return the name of a row in a message."""
        return row_name(self.frame, entry.position)

    @property
    def sheet_runs(self) -> list[int]:
        """The runs of the sheet that `ask` gave, if the table is that very one."""
        return list(self.frame.attrs.get(ASKED, []))


def read_told(table: Any, rigs: Mapping[str | None, Rig], runs: Mapping[int, Run]) -> list[Told]:
    """Return the rows of each rig that has any. The known `runs` say which headings and levels to expect."""
    parts = {None: _as_table(table)} if None in rigs else _split_by_rig(table, rigs, runs)
    told = []
    for name, frame in parts.items():
        if not frame.empty:
            own_runs = [run for run in runs.values() if run.rig == name]
            told.append(_read_rows(rigs[name], frame, own_runs))
    return told


def _as_table(table: Any) -> pd.DataFrame:
    if table is None:
        raise InputError("tell() needs the table of the runs that were made, and got None.")
    frame = read_table(table) if isinstance(table, (str, os.PathLike)) else as_frame(table, "The data")
    is_indexed_by_run = folded(frame.index.name) == RUN and run_column(frame, []) is None
    return frame.reset_index() if is_indexed_by_run else frame


def _split_by_rig(table: Any, rigs: Mapping[Any, Rig], runs: Mapping[int, Run]) -> dict[Any, pd.DataFrame]:
    """Return each rig's rows, with the columns of its outputs even where they are empty."""
    is_by_rig = isinstance(table, Mapping) and any(
        key in rigs or isinstance(part, pd.DataFrame) for key, part in table.items()
    )
    if is_by_rig:
        wholes = {name: _as_table(part) for name, part in table.items() if part is not None}
        parts = split_by_rig(wholes, rigs, "the data")
    else:
        whole = _with_rigs_of_runs(_as_table(table), runs)
        wholes = dict.fromkeys(rigs, whole)
        parts = split_by_rig(whole, rigs, "the data")
    for name, part in parts.items():
        rig = rigs[name]
        _discover_outputs(rig, part)
        headed = [output_headings(frame, rig.model.inputs.names, rig.outputs) for frame in (wholes[name], part)]
        parts[name] = part.assign(**dict.fromkeys(headed[0].keys() - headed[1].keys(), np.nan))
    return parts


def _with_rigs_of_runs(frame: pd.DataFrame, runs: Mapping[int, Run]) -> pd.DataFrame:
    """Return the table with a column of rigs, if it has none, and the numbers of its runs are all known."""
    heading = _run_heading(frame, [])
    if heading is None or RIG in map(folded, frame.columns):
        return frame
    rigs = {str(number): run.rig for number, run in runs.items()}
    names = [rigs.get(label or "") for label in _labels(frame[heading])]
    return frame if None in names else frame.assign(**{RIG: names})


def _run_heading(frame: pd.DataFrame, taken: list[str]) -> Hashable | None:
    """Return the heading of the runs' numbers: "run", or else the only one like "Run No." that is not `taken`."""
    heading = run_column(frame, [])
    if heading is not None:
        return heading
    alike = [name for name in frame if _RUN_HEADING.fullmatch(folded(name)) and folded(name) not in map(folded, taken)]
    return alike[0] if len(alike) == 1 else None


def _labels(column: pd.Series) -> list[str | None]:
    """Return each cell as text, and None for an empty one. 1, 1.0, "1" and "01" are one label."""
    texts = [None if is_empty else level_as_text(cell) or None for cell, is_empty in zip(column, column.isna())]
    return [str(int(text)) if text is not None and is_run_number(text) else text for text in texts]


def _read_rows(rig: Rig, given: pd.DataFrame, runs: list[Run]) -> Told:
    """Check and convert the cells as a fit does, but leave gaps where the run's number may supply a setting."""
    inputs = rig.model.inputs
    _discover_outputs(rig, given)
    run_heading = _run_heading(given, rig.columns)
    if run_heading is not None and folded(run_heading) != RUN:
        given = given.rename(columns={run_heading: RUN})
    known = [row for run in runs for row in (*run.asked, *run.told)]
    headings = {heading for row in known for heading in row}
    deviations = _deviation_headings(rig, given)
    frame = _in_model_terms(rig, given, [*headings, *deviations.values()], headings)
    values = _read_measurements(rig, frame.drop(columns=list(deviations.values())), headings)
    counts = _read_counts(rig, frame)

    columns: dict[str, Any] = {}
    for name in (name for name in (*inputs.names, *rig.logs) if name in frame):
        columns[name] = _read_levels(rig, frame, name, [row[name] for row in known if name in row])
    for position, name in enumerate(rig.outputs):
        if name in frame:
            columns[name] = values[:, position]
    for name, heading in deviations.items():
        has_value = pd.notna(np.asarray(columns[name])) if name in columns else np.zeros(len(frame), bool)
        columns[(rig.sd or {})[name]] = _read_deviations(rig, given, name, heading, has_value)
    for name in (name for name in rig.groups if name in frame):
        columns[name] = pd.Series([_level_of(label) for label in _labels(frame[name])], frame.index, dtype=object)
    if SENSOR in frame and SENSOR not in (*inputs.names, *rig.outputs):
        columns[SENSOR] = pd.Series(_read_sensors(rig, frame[SENSOR]), frame.index, dtype=object)
    if counts is not None:
        columns[COUNT] = counts.astype(int)

    spent = [RUN, LABEL, RUN_COUNT, EXACT_LEVELS, *deviations.values()]
    units = {name: f"{name} ({unit})" for name, unit in frame.attrs.get(OTHER_UNITS, {}).items()}
    notes = {name: heading for name, heading in units.items() if name not in headings and name not in rig.columns}
    plain = {name: np.asarray(cells, dtype=object) for name, cells in columns.items()}
    plain |= {notes.get(name, name): frame[name].to_numpy(object) for name in frame if name not in (*plain, *spent)}
    rows = rows_of(pd.DataFrame(plain, range(len(frame)), dtype=object), inputs.names)
    labels = _labels(frame[RUN]) if RUN in frame else [None] * len(frame)
    entries = [
        Entry(row, label, position, digits)
        for position, (row, label, digits) in enumerate(zip(rows, labels, _digits_by_row(rig, given)))
        if (label is not None or row.keys() & {*inputs.names, *rig.outputs, *rig.logs}) and row.get(COUNT) != 0
    ]
    return Told(rig, entries, frame)


def _discover_outputs(rig: Rig, given: pd.DataFrame) -> None:
    """Learn the outputs of a function from the table's own settings, if nothing has been asked yet."""
    if not rig.knows_outputs:
        inputs = rig.model.inputs
        with suppress(InputError):  # The reading itself names the fault.
            rig.discover_outputs(rows_of(inputs.of(inputs.read(given, [], [], rig.what)), inputs.names))


def _deviation_headings(rig: Rig, given: pd.DataFrame) -> dict[str, str]:
    """Return the heading of each column of `sd=` that the table has. A missing one is an error only if it is needed."""
    headings: dict[str, str] = {}
    for name, column in (rig.sd or {}).items():
        with suppress(InputError):
            headings |= deviation_columns({name: column}, given, rig.outputs, rig.model.inputs.names)
    return headings


def _in_model_terms(rig: Rig, given: pd.DataFrame, harmless: list[str], known: set[str]) -> pd.DataFrame:
    """Return the table under the model's names and in its units. The `known` headings are those of earlier rows."""
    model = rig.model
    inputs = model.inputs
    units = {name: model.outputs.get(name) or model.implied_units.get(name) for name in rig.outputs}
    units |= {name: inputs.unit_for_tables(name) for name in inputs.names}
    units |= {name: inputs.unit_for_tables(members[0]) for name, members in rig.logs.items()}
    declared_units = {name: inputs.units.get(name) for name in rig.inputs}
    frame = with_conditions(given, declared_units, inputs.defaults, inputs.time, rig.what)
    frame = in_model_units(frame, units, [column for column in harmless if column in (rig.sd or {}).values()], rig.what)
    if not inputs.numeric:
        frame = with_exact_levels(frame, inputs.names, rig.what)
    others = [name for name in dict.fromkeys([*rig.columns, *harmless]) if name not in rig.inputs]
    # A column of notes keeps its spelling, even if an earlier table had it in other capitals.
    others = [name for name in others if name in rig.columns or name in frame]
    if run_column(frame, []) is not None and not any(name in frame for name in rig.inputs):
        # The runs' numbers stand for all settings, so further numbers are notes, unless their heading hints otherwise.
        _refuse_unread_settings(rig, frame, [*others, RUN])
        return match_inputs(frame, [RUN], [], others, rig.what)
    expected = [name for name in rig.inputs if name in known or not known]
    return match_inputs(frame, rig.inputs, expected, [*others, RUN], rig.what)


def _refuse_unread_settings(rig: Rig, frame: pd.DataFrame, harmless: list[str]) -> None:
    """Raise if a column of numbers may be an input under another name, as "Temp" may be T."""
    for heading in (heading for heading in frame if heading not in harmless and holds_numbers(frame[heading])):
        meant = resembling(heading, rig.inputs) or [name for name in rig.inputs if str(heading).startswith(name)]
        if meant:
            raise InputError(
                f"In {rig.what}, is the column {heading!r} the input {meant[0]}? If so, rename it. If not, add a "
                f"column {meant[0]!r}, or give the note another heading."
            )


def _read_measurements(rig: Rig, frame: pd.DataFrame, known: set[str]) -> Array:
    """Return the (rows, outputs) values. Measurements under another heading must not pass for failed runs."""
    inputs = rig.model.inputs.names
    values, unused = measured_values(frame, inputs, rig.outputs, rig.what)
    unused = [column for column in unused if column not in known and column not in rig.columns]
    refuse_lost_outputs(values, unused, inputs, rig.outputs, rig.what)
    if unused and np.isnan(values).all():
        doubt = (
            f"In {rig.what}, there are numbers under {listing(map(repr, unused), 3)}, but none under the outputs "
            f"{listing(rig.outputs)}"
        )
        if not any(name in frame for name in rig.outputs):
            raise InputError(f"{doubt}. Rename that column; or, if these runs failed, add an empty one for an output.")
        warn(f"{doubt}, so these runs count as failed. If those numbers are measurements, move them, and tell again.")
    return values


def _read_counts(rig: Rig, frame: pd.DataFrame) -> Array | None:
    """Return the number of runs of which each row is the mean, or None if the table does not say."""
    counts, are_whole = counts_of(frame, rig.columns, rig.what)
    if not are_whole:
        raise InputError(
            f"In {rig.what}, there is a column 'weight', which a fit does not use. Drop it; or call it 'runs' if each "
            "row is the mean of so many runs."
        )
    return counts if COUNT in frame or RUN_COUNT in frame else None


def _read_levels(rig: Rig, frame: pd.DataFrame, name: str, known: list[Any]) -> Array:
    """Return the cells of an input, with their gaps, in the types that its `known` levels have."""
    inputs = rig.model.inputs
    is_filled = frame[name].notna().to_numpy()
    if name in rig.logs:
        return numeric_column(frame, name, rig.what, gaps=True)
    filled = frame if is_filled.all() else frame[is_filled]
    if not inputs.numeric and known and not all(map(is_number, known)):
        levels = pd.Series(known, dtype=object).drop_duplicates().to_numpy()
        column = like_levels(filled, name, levels, rig.what)
    else:
        column = inputs.check_table(filled[[name]], rig.what, complete=False)[name]
        if known and column.dtype.kind not in "iuf":
            column = numeric_column(filled, name, rig.what)
    cells = pd.Series(column).tolist()
    if known and all(type(level) is int for level in known):  # A gap or a join has turned them into floats.
        cells = [int(cell) if float(cell).is_integer() else cell for cell in cells]
    elif known and all(type(level) is float for level in known):  # A file drops the point of a whole number.
        cells = [float(cell) for cell in cells]
    result = np.full(len(frame), np.nan, object)
    result[is_filled] = pd.Series(cells, dtype=object).to_numpy()
    return result


def _read_deviations(rig: Rig, given: pd.DataFrame, name: str, heading: str, has_value: Mask) -> Array:
    """Return the standard deviations of an output or an input, as a fit will read them under the name in `sd=`."""
    model = rig.model
    names = [*model.inputs.names, *rig.outputs]
    unit = model.outputs.get(name) or model.implied_units.get(name) or model.inputs.unit_for_tables(name)
    deviations = row_deviations(given, {name: unit}, names, name, heading, has_value)
    stored_as = (rig.sd or {})[name]  # That name may state a unit of its own.
    probe = pd.DataFrame({name: [0.0], stored_as: [1.0]})
    return deviations / row_deviations(probe, {name: unit}, names, name, stored_as, np.ones(1, bool))[0]


def _level_of(label: str | None) -> int | str | None:
    return int(label) if label is not None and label.isascii() and label.isdecimal() else label


def _read_sensors(rig: Rig, column: pd.Series) -> list[str | None]:
    """Return each row's sensor, in the spelling of `sampling=`."""
    names: Iterable[str] = (rig.sampling and rig.sampling.sensors) or {}
    spellings = dict(zip(map(folded, _labels(pd.Series(list(names), dtype=object))), names))
    return [None if label is None else spellings.get(folded(label), label) for label in _labels(column)]


def _digits_by_row(rig: Rig, given: pd.DataFrame) -> list[tuple[int, ...]]:
    """Return the digits of each row's measurements before any conversion, which would add some."""
    headings: list[Hashable] = [
        heading for own in output_headings(given, rig.model.inputs.names, rig.outputs).values() for heading in own
    ]
    numbers = np.array([numbers_in(given[heading]) for heading in headings]).reshape(len(headings), len(given))
    return [tuple(significant_digits(cell) for cell in row if np.isfinite(cell)) for row in numbers.T.tolist()]
