"""The user's table with a row for each sample, as a table with a row for each run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Ids, Mask
from ..errors import InputError
from ..fitting.measurements import distinct_settings, read_measurements
from ..hints import Level
from ..models.evaluator import Evaluator
from ..models.readings import Readings, readings_of
from ..models.sampling import Sampling
from ..protocols.codes import SAMPLES, Sample, as_cells
from ..protocols.timetable import Rules
from ..tables.columns import EXPERIMENT, SENSOR, holds_numbers, renaming
from ..tables.counts import counts_of
from ..tables.naming import named_by
from ..tables.source import place, row_name

_EARLIER = "previous="


def one_sample_a_row(frame: pd.DataFrame, time: str | None, others: bool, what: str) -> pd.DataFrame:
    """A row may also be a whole run, with a list of times or one of sensors. `others`: has the space other inputs?"""
    if time is not None and "weight" in frame and not any(named_by(column, [time]) for column in frame.columns):
        raise InputError(f"In {what}, the sampling times {time} are missing. Pass the result itself, not its design.")
    if set(frame.columns) <= {EXPERIMENT, time, SENSOR} and EXPERIMENT in frame and others:
        raise InputError(f"In {what}, the other inputs are missing. Pass the result itself, not its samples.")
    lists = {name: frame[name].map(_as_list) for name in (time, SENSOR) if name is not None and name in frame}
    if not any(frame[name].map(pd.api.types.is_list_like).any() for name in lists):
        return frame
    if len(lists) == 2 and np.all([cells.map(len) > 1 for cells in lists.values()], axis=0).any():
        raise InputError(
            f"In {what}, a row has a list of times and a list of sensors, which may or may not go in pairs. Give each "
            "sensor a row with its own times, and number the runs in a column 'run'."
        )
    frame = frame.assign(**lists, **({} if _numbering(frame, [], what) else {"run": np.arange(len(frame))}))
    for name in lists:
        frame = frame.explode(name)
    return frame.infer_objects()


def _as_list(cell: Level) -> list[Level]:
    return list(cell) if pd.api.types.is_list_like(cell) else [cell]


def _numbering(frame: pd.DataFrame, taken: Sequence[str], what: str) -> str | None:
    found = renaming([column for column in frame.columns if column not in taken], ["run", EXPERIMENT], what)
    return next((str(column) for name in ("run", EXPERIMENT) for column in found if found[column] == name), None)


def _runs(points: pd.DataFrame, model: Evaluator, readings: Readings, rules: Rules, what: str) -> Ids:
    """For each row, the number of its run."""
    settings = distinct_settings(points[[n for n in model.inputs.names if n in points and n != rules.time]])[1]
    column = _numbering(points, model.inputs.names, what)
    if column is None:
        # Earlier runs tell the same however their samples are grouped.
        could_share = rules.time is not None and (rules.per_run != 1 or rules.online.any()) or len(rules.sensors) > 1
        if what != _EARLIER and could_share and np.bincount(settings).max(initial=0) > 1:
            raise InputError(
                f"In {what}, which samples belong to one run? Add a column 'run' that numbers the runs"
                + (f", or give each run one row with a list of times under {rules.time}." if rules.time else ".")
            )
        return np.arange(len(points))
    numbers, is_blank = pd.factorize(points[column])[0], points[column].isna().to_numpy()
    runs = pd.factorize(np.where(is_blank, -1 - np.arange(len(points)), numbers * len(points) + settings))[0]
    first = np.unique(numbers, return_index=True)[1][numbers + is_blank.any()]
    for row in np.flatnonzero(is_blank | (runs != runs[first]))[: what != _EARLIER]:
        fault = (
            "is empty" if is_blank[row] else f"names the run of {row_name(points, first[row])}, which has other inputs"
        )
        raise InputError(
            f"In {what}, {place(points, column, row)} {fault}. A run needs its own number, and one value of each input."
        )
    return _without_joins(points, runs, readings, rules, what)


def _without_joins(points: pd.DataFrame, runs: Ids, readings: Readings, rules: Rules, what: str) -> Ids:
    """Sheets that were joined may each number from one. A sample then comes again, away from its twin."""
    samples = pd.DataFrame(
        {"run": runs, "sensor": readings.own, "time": points[rules.time].to_numpy() if rules.time else 0}
    )
    kinds = pd.Series(distinct_settings(samples)[1])
    stretches = samples[["run", "time"]].diff().ne(0).any(axis=1).cumsum()
    repeats = stretches.groupby(kinds).rank(method="dense").to_numpy(int) - 1
    for row in np.flatnonzero(repeats)[: int(what != _EARLIER)]:
        raise InputError(
            f"In {what}, {row_name(points, row)} repeats an earlier sample of its run, as in sheets that were joined. "
            "Give each run its own number. Replicates of one sample go in neighbouring rows."
        )
    return np.asarray(pd.factorize(repeats * len(points) + runs)[0])


def _measured(points: pd.DataFrame, model: Evaluator, sampling: Sampling, outputs: Sequence[str]) -> Mask | None:
    """(rows, outputs); None for a table without measurements, all of whose samples count."""
    columns = [c for c in points.columns if c not in model.inputs.names and named_by(c, outputs)]
    if not any(holds_numbers(points[column]) for column in columns):
        return None
    data = read_measurements(
        model, points.drop(columns="weight", errors="ignore"), [model.parameters.nominal], sampling
    )
    measured = np.zeros((len(points), len(outputs)), bool)
    measured[data.rows] = data.measured[:, [data.names.index(name) for name in outputs]]
    return measured


def as_protocols(
    points: pd.DataFrame, model: Evaluator, sampling: Sampling, rules: Rules, outputs: Sequence[str], what: str
) -> pd.DataFrame:
    """With the other inputs, the `SAMPLES`, and ``runs`` or ``weight``. Runs that are alike share a row."""
    counts, whole = counts_of(points, [*model.inputs.names, *outputs], what)
    readings = readings_of(points, model, sampling, what)
    runs = _runs(points, model, readings, rules, what)
    measured, firsts = _measured(points, model, sampling, outputs), np.unique(runs, return_index=True)[1]
    for row in np.flatnonzero(counts != counts[firsts[runs]])[:1]:
        raise InputError(
            f"In {what}, {row_name(points, row)} counts otherwise than {row_name(points, firsts[runs[row]])}, though "
            "they are samples of one run. Give them the same runs or weight."
        )
    read = readings.noise(model, outputs, np.arange(len(points)))[1]
    times = points[rules.time].tolist() if rules.time is not None else [None] * len(points)
    samples: list[list[Sample]] = [[] for _ in firsts]
    for row in sorted(range(len(points)), key=lambda row: times[row] or 0):
        if measured is None or measured[row].any():
            is_whole = measured is None or (measured[row] == read[row]).all()
            only = None if measured is None or is_whole else tuple(np.array(outputs)[measured[row]].tolist())
            name, sensor = readings.sensors[readings.own[row]]
            samples[runs[row]].append(Sample(times[row], name, sensor, only))
    frame = points[[name for name in model.inputs.names if name in points and name != rules.time]].iloc[firsts]
    frame, alike = distinct_settings(frame.assign(**{SAMPLES: as_cells(samples)}))
    frame = frame.assign(**{"runs" if whole else "weight": np.bincount(alike, counts[firsts], len(frame))})
    frame.attrs = {}
    return frame.reset_index(drop=True)
