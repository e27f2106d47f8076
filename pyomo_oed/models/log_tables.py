"""A user's table in which some inputs were logged during each run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Array, Ids
from ..errors import InputError, listing
from ..tables.columns import numeric_column, unknown_name
from ..tables.families import families_of, index_of
from ..tables.naming import named_by
from ..tables.source import place, row_name
from .inputs import Inputs
from .log_signs import obstacle_to_logs, refuse_unnamed_log, run_column
from .logs import Log, Logged

#: A logger's first reading comes a moment after the start. It may be late by this many of the log's intervals.
_LATE_INTERVALS = 2
#: It may also be late by no more than this share of the run. Within both limits, it counts from the start.
_LATE_SHARE = 0.01
#: Where the time rises over so many rows on average before it falls back, the table is several logs, and not shuffled.
_LEAST_STRETCH = 4


def read_runs(
    inputs: Inputs,
    table: pd.DataFrame,
    logged: Iterable[str] | None,
    outputs: Sequence[str],
    what: str,
    measured: Mapping[str, str | None] | None = None,
) -> pd.DataFrame:
    """Return what `Inputs.read` does, with `Logged` cells for the `logged` inputs.

    If `logged` is None, a table that looks like a log is refused. If it is empty, the user has said that it is none.
    """
    if logged is None:
        _refuse_column_of_a_course(inputs, table, outputs, what)
        frame = inputs.read(table, inputs.names, outputs, what, measured)
        refuse_unnamed_log(inputs, frame, outputs, what)
        return frame
    columns = logged_inputs(inputs, logged)
    if not columns:
        return inputs.read(table, inputs.names, outputs, what, measured)
    return _read_logs(inputs, table, columns, outputs, what, measured)


def _courses(inputs: Inputs) -> dict[str, list[str]]:
    """Return the inputs of each Profile, and of each component that has one for every point of the time."""
    points = [] if inputs.time is None else inputs.axes[inputs.time].points.tolist()
    families = families_of(inputs.names)
    along_time = {name: members for name, members in families.items() if list(map(index_of, members)) == points}
    return {**along_time, **{name: course.inputs for name, course in inputs.courses.items()}}


def _refuse_column_of_a_course(inputs: Inputs, table: pd.DataFrame, outputs: Sequence[str], what: str) -> None:
    """Raise if the table has one column for a whole Profile, which makes sense only if that was logged."""
    if obstacle_to_logs(inputs):
        return
    courses = _courses(inputs)
    names = {*inputs.names, *outputs, *courses}
    headings = [named_by(column, names) for column in table.columns]
    present = {name for name, _ in filter(None, headings)}
    for name, members in courses.items():
        if name in present and name not in outputs and not present & set(members):
            raise InputError(
                f"In {what}, there is one column {name}, but the model has the inputs {listing(members, 4)}. If "
                f"{name} was logged, or held, during each run, pass logged={[name]!r}. Otherwise give each a column."
            )


def logged_inputs(inputs: Inputs, logged: Iterable[str]) -> dict[str, list[str]]:
    """Return the inputs that each name in `logged=` stands for: itself, or all that make up its course."""
    if not isinstance(logged, Iterable) or isinstance(logged, Mapping):
        raise InputError(f'logged= is a list of input names, such as ["T"], not {logged!r}.')
    courses = _courses(inputs)
    columns = {}
    for name in [logged] if isinstance(logged, str) else logged:
        if not isinstance(name, str):
            raise InputError(f'logged= takes the names of inputs, as in ["T"], and not a {type(name).__name__}.')
        if name in inputs.axes:
            raise InputError(f"{name} says when or where a row was measured, so leave it out of logged=.")
        if set(families_of(inputs.names).get(name, [name])) <= set(inputs.switching_times):
            raise InputError(f"{name} says when a Profile switches, so it cannot be logged. Log the Profile itself.")
        for course, members in courses.items():
            if name in members:
                raise InputError(f"{name} is one value in the course of {course}. Log the whole: logged=[{course!r}].")
        if name not in inputs.names and name not in courses:
            raise unknown_name(name, [*courses, *inputs.names], "logged=")
        columns[name] = courses.get(name, [name])
    obstacle = obstacle_to_logs(inputs)
    if columns and obstacle:
        raise InputError(f"logged= needs {obstacle}.")
    return columns


def _read_logs(
    inputs: Inputs,
    table: pd.DataFrame,
    columns: dict[str, list[str]],
    outputs: Sequence[str],
    what: str,
    measured: Mapping[str, str | None] | None,
) -> pd.DataFrame:
    """Read a table with a log under each key of `columns`, and give the inputs that it stands for `Logged` cells."""
    members = [member for its_inputs in columns.values() for member in its_inputs]
    # The log of a Profile also says when it switches.
    replaced = [name for course in inputs.free_courses if course.inputs[0] in members for name in course.time_inputs]
    members += replaced
    held = replace(inputs, names=[name for name in inputs.names if name not in members])
    units = {name: inputs.unit_for_tables(its_inputs[0]) for name, its_inputs in columns.items()}
    frame = held.read(table, held.names, [*outputs, *columns, *members], what, {**(measured or {}), **units})
    missing = [name for name in columns if name not in frame]
    if missing:
        raise InputError(
            f"logged= names {listing(missing)}, but the columns of {what} are {listing(table.columns, 30)}."
        )
    reader = _LogReader(held, frame, columns, what)
    cells = np.empty((len(frame), len(columns)), object)
    for label, rows in _rows_by_run(frame, [*inputs.names, *outputs], what):
        log, steps = reader.log_of(rows, label)
        for column in range(len(columns)):
            cell_of_step = np.array([Logged(log, step, column) for step in range(len(log.times))])
            cells[rows, column] = cell_of_step[steps]
    frame = frame.drop(columns=list(columns)).assign(**{name: inputs.defaults[name] for name in replaced})
    for column, its_inputs in enumerate(columns.values()):
        frame[its_inputs] = cells[:, [column] * len(its_inputs)]
    return frame


def _rows_by_run(frame: pd.DataFrame, names: Iterable[str], what: str) -> list[tuple[str | None, Ids]]:
    """Return each run's label, which is None if the table is one run, and its rows."""
    column = run_column(frame, names)
    if column is None:
        return [(None, np.arange(len(frame)))]
    is_empty = frame[column].isna()
    if is_empty.any():
        raise InputError(f"In {what}, {place(frame, column, int(is_empty.argmax()))} is empty. Fill in its run.")
    codes, labels = pd.factorize(frame[column])
    order = np.argsort(codes, kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    return [(f"run {label}", rows) for label, rows in zip(labels, groups)]


class _LogReader:
    """Makes the `Log` of each run of a checked table. A run's `label` names it in messages."""

    def __init__(self, held: Inputs, frame: pd.DataFrame, columns: dict[str, list[str]], what: str) -> None:
        """`held` are the inputs that were not logged."""
        assert held.time is not None
        self._frame = frame
        self._columns = columns
        self._what = what
        self._time = held.time
        axis = held.axes[held.time]
        self._start = float(axis.points[0])
        held.refuse_early_rows(frame, np.arange(len(frame)), what)
        self._times = axis.snap(frame[held.time].to_numpy(float))
        self._values = np.column_stack([numeric_column(frame, name, what, gaps=True) for name in columns])
        self._held = {name: frame[name].to_numpy() for name in held.names if name in frame and name not in held.axes}
        #: Runs with the same course share one log, so that they count as replicates.
        self._logs: dict[bytes, Log] = {}

    def log_of(self, rows: Ids, label: str | None) -> tuple[Log, Ids]:
        """Return the log of the run in `rows`, and the step at which each of them is read."""
        self._require_held(rows, label)
        entries = self._rows_with_values(rows, label)
        values = self._fill_gaps(entries, label)
        is_new = np.append(True, (values[1:] != values[:-1]).any(axis=1))
        times = self._times[entries[is_new]]
        times[0] = self._start
        steps = np.searchsorted(times, self._times[rows], side="right") - 1
        # Of two rows at one time, the first was read before the step.
        steps[np.searchsorted(rows, entries)] = np.cumsum(is_new) - 1
        at_start = entries[self._times[entries] == self._start]
        lacks_first_value = np.isnan(self._values[at_start]).all(axis=0)
        varies = np.ptp(values, axis=0) > 0
        begins_late = bool((lacks_first_value & varies).any())
        log = Log(self._columns, times, values[is_new], begins_late)
        return self._logs.setdefault(times.tobytes() + log.values.tobytes(), log), steps

    def _require_held(self, rows: Ids, label: str | None) -> None:
        """Raise if an input that was not logged changes during the run."""
        for name, values in self._held.items():
            differs = values[rows] != values[rows[0]]
            if differs.any():
                cure = "give each run its own number" if label else "add a column 'run' that numbers the runs"
                raise InputError(
                    f"In {self._what}, {name} changes during {label or 'the run'}, at "
                    f"{row_name(self._frame, int(rows[differs.argmax()]))}. If it was logged too, add it to logged=. "
                    f"If another run begins there, {cure}."
                )

    def _rows_with_values(self, rows: Ids, label: str | None) -> Ids:
        """Return the rows that hold logged values, by rising time. Where several have one time, they are neighbours."""
        entries = rows[~np.isnan(self._values[rows]).all(axis=1)]
        order = np.argsort(self._times[entries], kind="stable")
        if (np.diff(order) > 0).all():
            return entries
        in_order = entries[order]
        is_same_time = np.diff(self._times[in_order]) == 0
        differs = (np.abs(np.diff(self._values[in_order], axis=0)) > 0).any(axis=1)
        has_unclear_order = (np.diff(order) > 1) | _is_falling(self._times[entries])
        clashes = is_same_time & differs & has_unclear_order
        if clashes.any():
            position = clashes.argmax()
            one = row_name(self._frame, int(in_order[position]))
            other = row_name(self._frame, int(in_order[position + 1]))
            raise InputError(
                f"In {self._what}, {one} and {other} give {label or 'the run'} other values of "
                f"{listing(self._columns)} at one time. If they belong to different runs, number those in a column "
                "'run'. Otherwise put the rows in the order in which they were logged."
            )
        self._require_one_clock(entries)
        return in_order

    def _require_one_clock(self, entries: Ids) -> None:
        """Refuse logs that stand one below the other. The same log once for each sensor is harmless."""
        for column, name in enumerate(self._columns):
            rows = entries[~np.isnan(self._values[entries, column])]
            _, first_of_each_time = np.unique(self._times[rows], return_index=True)
            rows = rows[np.sort(first_of_each_time)]
            falls = np.flatnonzero(np.diff(self._times[rows]) < 0)
            if len(falls) and np.ptp(self._values[rows, column]) and len(rows) >= _LEAST_STRETCH * (len(falls) + 1):
                raise InputError(
                    f"In {self._what}, {self._time} falls back at {row_name(self._frame, int(rows[falls[0] + 1]))}. If "
                    f"another run begins there, give it a number of its own in a column 'run'. If this is one log of "
                    f"{name}, sort it by {self._time}."
                )

    def _fill_gaps(self, entries: Ids, label: str | None) -> Array:
        """Return the values in the `entries`, where an empty cell keeps the one before it."""
        values = self._values[entries]
        for column, name in enumerate(self._columns):
            times = np.unique(self._times[entries[~np.isnan(values[:, column])]])
            if not len(times):
                raise InputError(f"In {self._what}, {label or 'the run'} has no value of {name}. Fill it in.")
            if np.nanmin(values[:, column]) == np.nanmax(values[:, column]):
                continue  # The input was held, as in a run that was not logged.
            interval = np.median(np.diff(times)) if len(times) > 1 else 0.0
            allowed_delay = min(_LATE_INTERVALS * interval, _LATE_SHARE * (times[-1] - self._start))
            if times[0] - self._start > allowed_delay:
                raise InputError(
                    f"In {self._what}, the log of {name} in {label or 'the run'} begins at {self._time} = "
                    f"{times[0]:g}, but the model starts at {self._start:g}. Add a row with the value that {name} had "
                    f"from {self._start:g} on, or count {self._time} from the start of the run."
                )
        return np.asarray(pd.DataFrame(values).ffill().bfill().to_numpy())


def _is_falling(times: Array) -> bool:
    """Say whether the newest row stands first, so that two rows at one time may be in either order."""
    return bool((np.diff(times) <= 0).all())
