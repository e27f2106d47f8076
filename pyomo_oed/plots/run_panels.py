"""A panel for each run of a fit: its measurements, the fitted curves, and its own curves under its deviations.

In the functions here, `columns` are the numbers of the outputs to draw, and `rows` are those of the data's rows that
measured any of them.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, Ids
from ..errors import InputError
from ..fitting.bands import bands_at
from ..fitting.diagnosis.cells import TIME
from ..fitting.inference import Inference
from ..models.evaluator import deviating
from ..models.logs import LOG_AND_STEP, has_logs, with_log_numbers
from .common import COLOUR_COUNT, is_numeric, with_units
from .curves import MOST_RANGE_RATIO, curve_numbers_of, draw_fitted, draw_measured, group_by_quantity, levels_to_draw
from .data_columns import levels_of
from .figures import new_figure
from .sensor_markers import SensorMarkers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: More panels than this are too small to read, and take matplotlib many seconds.
_MOST_PANELS = 30
#: The panels that stand side by side.
_PANELS_ACROSS = 5
#: The width and the height of a panel, in inches.
_PANEL_INCHES = (2.5, 1.9)
#: Quantities of unlike sizes get a panel each, unless they are more than this.
_MOST_SCALES = 4
#: Unless the user asks for panels, a run must have this many samples on average to get one.
_LEAST_SAMPLES = 3


class _Course(NamedTuple):
    """The rows of one run that lie on one curve, and the model along it. Its arrays have an axis for the outputs."""

    rows: Ids
    #: Where the measurements stand, as (rows, outputs).
    measured_at: Array
    #: Where the model is drawn, as (points, outputs).
    drawn_at: Array
    #: What `bands_at` gives there.
    bands: Array
    #: The predictions under the run's deviations, or None if the fit has no random effects.
    own: Array | None


def panels_show_more(inference: Inference, rows: Ids, columns: list[int]) -> bool:
    """Say whether the data are runs of several samples that one plot would not show well."""
    data = inference.data
    run_ids = inference.data.grouping.run_ids[rows]
    run_count = len(np.unique(run_ids))
    quantities = group_by_quantity(inference, columns)
    along = _abscissa(inference, rows, columns)
    samples = max(data.measured[:, readings].sum() for readings in quantities.values())
    if along is None or run_count < 2 or samples < _LEAST_SAMPLES * run_count:
        return False
    if inference.errors.are_shared:
        return True
    curve_count = len(np.unique(_curve_ids(inference, rows, along)))
    shares_curves = inference.data.grouping.names_runs and curve_count < run_count
    return run_count <= _MOST_PANELS and (shares_curves or curve_count * len(quantities) > COLOUR_COUNT)


def draw_panels(inference: Inference, rows: Ids, columns: list[int], by: str, along: str | None) -> Axes:
    """Draw a panel for each group of rows and each scale, in a new figure, and return the first."""
    levels = levels_of(inference, by)
    along = along or _abscissa(inference, rows, columns, levels.ids[rows])
    if along is None:
        raise InputError(
            f"by={by!r} needs several samples in a group, along the time or another input. Leave it out, or use "
            f"plot_residuals(fit, by={by!r})."
        )
    quantities = group_by_quantity(inference, columns)
    scales = _scales(inference, quantities)
    groups = np.unique(levels.ids[rows])
    shown = _farthest(inference, rows, columns, levels.ids[rows], _MOST_PANELS // len(scales))
    rows = rows[np.isin(levels.ids[rows], shown)]
    courses = _courses(inference, rows, levels.ids[rows], along)

    markers = SensorMarkers(inference)
    grid = _new_panels(len(shown), len(scales))
    for group, panels in zip(shown, grid):
        panels[0].set_title(levels.labels[group], fontsize="small")
        for course in (course for course in courses if levels.ids[course.rows[0]] == group):
            for panel, labels in zip(panels, scales):
                for label in labels:
                    _draw_course(panel, inference, markers, course, list(quantities).index(label), quantities[label])
    for panels in grid[:: _across(len(shown))]:
        for panel, labels in zip(panels, scales):
            panel.set_ylabel(labels[0] if len(labels) == 1 else "", fontsize="small")

    title = "The fit, with 95 % bands of the curve and of a new measurement"
    if len(shown) < len(groups):
        title += f"\nThe {len(shown)} of {len(groups):,} {levels.plural} that lie farthest from it"
    _finish_figure(grid[0][0], title, with_units(along, inference.units.get(along)), list(quantities), inference)
    return grid[0][0]


def _has_fixed_times(inference: Inference, columns: list[int]) -> bool:
    return all(inference.data.names[column] in inference.model.sample_times for column in columns)


def _abscissa(inference: Inference, rows: Ids, columns: list[int], group_ids: Ids | None = None) -> str | None:
    """Return the time, or else the input that varies most within the groups, which by default are the runs."""
    if _has_fixed_times(inference, columns) and len(set(inference.model.sample_times.values())) > 1:
        return TIME
    group_ids = inference.data.grouping.run_ids[rows] if group_ids is None else group_ids
    table = _settings(inference, rows)
    counts = {name: table[name].groupby(group_ids).nunique().max() for name in table if is_numeric(table[name])}
    varying = [name for name, count in counts.items() if count > 1]
    if inference.data.grouping.time in varying or has_logs(table):
        return inference.data.grouping.time
    return max(varying, key=lambda name: counts[name], default=None)


def _settings(inference: Inference, rows: Ids) -> pd.DataFrame:
    return inference.data.experiments.iloc[inference.data.experiment_ids[rows]]


def _curve_ids(inference: Inference, rows: Ids, along: str) -> Ids:
    """Return a number for each row, which those on one fitted curve share."""
    table = _settings(inference, rows)
    if along not in table:
        return inference.data.experiment_ids[rows]
    if has_logs(table):
        _, step = LOG_AND_STEP
        table = with_log_numbers(table)[1].drop(columns=step)
    return curve_numbers_of(table, along)


def _scales(inference: Inference, quantities: dict[str, list[int]]) -> list[list[str]]:
    """Return the quantities that share a panel: all of them, unless some would look flat beside the others."""
    values = [inference.data.values[:, readings] for readings in quantities.values()]
    lowest = np.array([np.nanmin(part) for part in values])
    highest = np.array([np.nanmax(part) for part in values])
    are_unlike = highest.max() - lowest.min() > MOST_RANGE_RATIO * (highest - lowest).min()
    return [[label] for label in quantities] if are_unlike and len(values) <= _MOST_SCALES else [list(quantities)]


def _farthest(inference: Inference, rows: Ids, columns: list[int], group_ids: Ids, most: int) -> Ids:
    """Return, in their order, the `most` groups whose measurements lie farthest from the curves of a mean run."""
    groups, positions = np.unique(group_ids, return_inverse=True)
    if len(groups) <= most:
        return groups
    data = inference.data
    mean = inference.local.trial.outputs
    if inference.errors.levels.effects:
        mean = inference.fitted_model.predict(data.experiments, inference.theta).outputs[data.experiment_ids]
    with np.errstate(all="ignore"):
        squares = (((data.values - mean) / inference.data_deviations) ** 2)[rows][:, columns]
    counts = np.bincount(positions, data.measured[rows][:, columns].sum(axis=1))
    distances = np.bincount(positions, np.nansum(squares, axis=1)) / counts
    return np.sort(groups[np.argsort(-distances, kind="stable")[:most]])


def _courses(inference: Inference, rows: Ids, group_ids: Ids, along: str) -> list[_Course]:
    """Return the courses of these rows. The model is solved for all of them together."""
    data = inference.data
    table = _settings(inference, rows)
    keys = [group_ids, _curve_ids(inference, rows, along)]
    if inference.data.grouping.names_runs or along not in table:
        keys.append(inference.data.grouping.run_ids[rows])
    members = list(table.groupby(keys).indices.values())

    tables = []
    deviations = []
    for positions in members:
        points, sources = _points(inference, table.iloc[positions], rows[positions], along)
        tables.append(points)
        deviations.append(inference.row_deviations[sources])
    all_points = pd.concat(tables, ignore_index=True)
    ends = np.cumsum([len(points) for points in tables])[:-1]
    bands = np.split(bands_at(inference, all_points)[0], ends)
    owns: list[Array | None] = [None] * len(members)
    if inference.errors.levels.effects:
        model = deviating(inference.fitted_model, inference.errors.levels.effects, data.names)
        owns = list(np.split(model.predict(all_points, inference.theta, np.concatenate(deviations)).outputs, ends))

    moments = np.array([inference.model.sample_times.get(name, np.nan) for name in data.names])

    def abscissae(points: pd.DataFrame) -> Array:
        values = points[along].to_numpy(float)[:, None] if along in points else moments
        return np.broadcast_to(values, (len(points), len(data.names)))

    return [
        _Course(rows[positions], abscissae(table.iloc[positions]), abscissae(points), its_bands, own)
        for positions, points, its_bands, own in zip(members, tables, bands, owns)
    ]


def _points(inference: Inference, table: pd.DataFrame, rows: Ids, along: str) -> tuple[pd.DataFrame, Ids]:
    """Return where to evaluate the curve through some rows, and for each point the row whose deviations it has."""
    if along not in table:
        return table.iloc[:1], rows[:1]
    deviations = inference.row_deviations[rows]
    # Only a run's own rows have a place in its log, or deviations that are new for each sample.
    if has_logs(table) or (deviations != deviations[0]).any():
        return table, rows
    values = levels_to_draw(inference, along, table[along].to_numpy(float))
    return table.iloc[np.zeros(len(values), int)].assign(**{along: values}), np.full(len(values), rows[0])


def _draw_course(
    ax: Axes, inference: Inference, markers: SensorMarkers, course: _Course, number: int, columns: list[int]
) -> None:
    """Draw one quantity of a course, in the colour of this `number`."""
    values = inference.data.values[course.rows]
    # Outputs at one abscissa, such as the stages of a column, are curves of their own.
    is_one_curve = len(np.unique(course.drawn_at[0, columns])) == len(columns)
    for readings in [columns] if is_one_curve else [[column] for column in columns]:
        if np.isnan(values[:, readings]).all():
            continue
        x = course.drawn_at[:, readings].ravel()
        order = np.argsort(x, kind="stable")
        draw_fitted(ax, number, x[order], course.bands[:, readings].reshape(len(x), -1)[order])
        if course.own is not None:
            ax.plot(x[order], course.own[:, readings].ravel()[order], "--", color="0.15", linewidth=1, zorder=3)
        measured_at = course.measured_at[:, readings].ravel()
        rows = np.repeat(course.rows, len(readings))
        draw_measured(ax, markers, number, "", measured_at, values[:, readings].ravel(), rows)


def _across(count: int) -> int:
    """Return how many groups stand side by side, so that the lines of panels are about equally full."""
    return math.ceil(count / math.ceil(count / _PANELS_ACROSS))


def _new_panels(count: int, scale_count: int) -> list[list[Axes]]:
    """Return the panels of each group, one below the other. All panels of a scale have the same axes."""
    across = _across(count)
    lines = math.ceil(count / across) * scale_count
    width, height = _PANEL_INCHES
    figure = new_figure((max(width * across, 6.4), 1.2 + height * lines))
    places = figure.add_gridspec(lines, across)
    grid: list[list[Axes]] = []
    for number in range(count):
        line, place = divmod(number, across)
        panels: list[Axes] = []
        for scale in range(scale_count):
            first = grid[0] if grid else panels
            panel = figure.add_subplot(
                places[line * scale_count + scale, place],
                sharex=first[0] if first else None,
                sharey=first[scale] if grid else None,
            )
            is_lowest = number + across >= count and scale == scale_count - 1
            panel.tick_params(labelsize="small", labelleft=place == 0, labelbottom=is_lowest)
            panels.append(panel)
        grid.append(panels)
    return grid


def _finish_figure(ax: Axes, title: str, xlabel: str, quantities: list[str], inference: Inference) -> None:
    """Add the title, the label of the horizontal axes and the legend to the figure of a panel."""
    from matplotlib.lines import Line2D

    figure = ax.figure
    figure.suptitle(title, fontsize="medium")
    figure.supxlabel(xlabel, fontsize="medium")
    entries = [
        Line2D([], [], color=f"C{number}", marker="o", markersize=4, label=label)
        for number, label in enumerate(quantities[:COLOUR_COUNT])
    ]
    entries += SensorMarkers(inference).legend_entries()
    if inference.errors.levels.effects:
        entries.append(Line2D([], [], color="0.15", linestyle="--", linewidth=1, label="with the run's\ndeviations"))
    if len(entries) > 1:
        figure.legend(handles=entries, fontsize="small", loc="outside right center")
