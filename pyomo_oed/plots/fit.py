"""The plot of the data beside the fitted model: curves with their confidence and prediction bands, or a parity plot.

In the functions here, `columns` are the numbers of the outputs to draw, `rows` are those of the data's rows that
measured any of them, and `table` has the inputs of those rows.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, Ids
from ..errors import InputError, listing
from ..fitting.bands import CONFIDENCE, bands_at
from ..fitting.inference import Inference
from ..fitting.result import Fit, inference_of
from ..fitting.rig_parts import parts_of
from ..interrupt import interruptible
from ..models.effects import RUN
from ..models.log_signs import run_column
from ..models.logs import LOG_AND_STEP, has_logs, with_log_numbers
from ..models.rigs.declaration import qualified
from ..summary import format_value
from ..tables.families import families_of
from ..tables.rig_frames import RIG
from .common import COLOUR_COUNT, axes_for, is_numeric, with_units
from .curves import MOST_RANGE_RATIO, curve_numbers_of, draw_fitted, draw_measured, group_by_quantity, levels_to_draw
from .rig_panels import draw_each_rig, rigs_that_have
from .run_panels import draw_panels, panels_show_more
from .sensor_markers import SensorMarkers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Unless the user chose the input, curves are drawn only if each has this many different points on average.
_LEAST_POINTS = 2.5
#: A parity plot of positive values is logarithmic if they span more than this factor.
_LOGARITHMIC_SPAN = 1e3


class _TimeCourse(NamedTuple):
    """The readings of one quantity at the model's fixed sample times, in one experiment."""

    experiment: int
    label: str
    #: The outputs that are those readings.
    columns: list[int]


class _ParityPoints(NamedTuple):
    """The measurements of one quantity, with their predictions and the half-widths of their error bars."""

    predicted: Array
    measured: Array
    errors: Array
    #: The row of the data that each point comes from.
    rows: Ids

    @property
    def values(self) -> Array:
        """The predicted and the measured values together."""
        return np.concatenate([self.predicted, self.measured])

    @property
    def span(self) -> float:
        """The length of axis that the points take up."""
        return float(np.ptp(self.values) + self.errors.max())


@interruptible
def plot_fit(
    fit: Fit, input: str | None = None, output: str | None = None, *, ax: Axes | None = None, by: str | None = None
) -> Axes:
    """Draw the measurements with the fitted curves and their 95 % bands.

    There is a curve for each output, and for each setting of the other inputs. The darker band is that of the true
    curve, and the lighter that of a new measurement. Where that would take more than ten curves, or no input is varied
    with the others held, the measurements are drawn against the predictions instead.

    Runs of several samples get a panel each if one plot could not tell them apart, or if the model has random effects
    or a drift. A dashed line there is the run's own curve, under its estimated deviations. Each sensor has its own
    marker.

    The fit of a `JointModel` has a panel for each rig that has the ``input`` and the ``output``. A name such as
    ``"still.T"`` chooses one rig.

    Parameters
    ----------
    fit : Fit
        What `fit` returned.
    input : str, optional
        The input along the horizontal axis. By default, the time, also of ``sample_times``; or else the
        input that needs the fewest curves.
    output : str, optional
        The output to draw, or a family such as ``"c"`` for ``c[1]``, ``c[2]``, …. By default, all that were measured.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure. With it, there are no panels.
    by : str, optional
        ``"run"``, or another column such as ``"day"``, for a panel of each group. Of more groups than fit in a figure,
        those that lie farthest from the fitted curves are drawn.

    Returns
    -------
    matplotlib.axes.Axes
        The first, if there are several panels.

    Raises
    ------
    InputError
        If there is no such input, measured output or column, if the input is not a number, or if both ``by`` and
        ``ax`` are given.
    """
    inference = inference_of(fit)
    if (parts := parts_of(inference)) is None:
        return _draw(inference, input, output, ax, by)
    shown = rigs_that_have(parts, output=output, input=input, by=by)
    if len(shown) > 1 and by not in (None, RIG):
        raise InputError(
            f"by={by!r} draws the panels of one rig. Choose it by one of its outputs, as in output="
            f"{qualified(shown[0].rig, shown[0].part.data.measured_names[0])!r}."
        )
    return draw_each_rig(shown, ax, _draw)


def _draw(inference: Inference, input: str | None, output: str | None, ax: Axes | None, by: str | None) -> Axes:
    """Draw the fit of one model, or one rig's part of a joint fit."""
    columns = _chosen_outputs(inference, output)
    rows = np.flatnonzero(inference.data.measured[:, columns].any(axis=1))
    table = inference.data.experiments.iloc[inference.data.experiment_ids[rows]]
    if has_logs(table) and input not in (None, inference.model.inputs.time):
        raise InputError(f"Runs with logged inputs are drawn along {inference.model.inputs.time}. Leave out input=.")
    if input is not None and (input not in table or not is_numeric(table[input])):
        numeric = [name for name in table if is_numeric(table[name])]
        raise InputError(f"input= must be one of {listing(numeric)}, not {input!r}.")
    if by is not None and ax is not None:
        raise InputError("by= draws a panel for each group, in a figure of its own. Leave out ax=.")
    if by is not None or (ax is None and input is None and panels_show_more(inference, rows, columns)):
        return draw_panels(inference, rows, columns, RUN if by is None else by, input)
    if has_logs(table):
        return _draw_logged_runs(axes_for(ax), inference, table, rows, columns)
    ax = axes_for(ax)
    if input:
        _draw_curves(ax, inference, table, rows, input, columns)
    elif courses := _time_courses(inference, columns):
        _draw_time_courses(ax, inference, courses)
    elif (along := _best_input(inference, table, len(columns))) is not None:
        _draw_curves(ax, inference, table, rows, along, columns)
    else:
        _draw_parity(ax, inference, columns)
    return ax


def _chosen_outputs(inference: Inference, output: str | None) -> list[int]:
    """Return the numbers of the user's output or family of outputs, or by default of all that were measured."""
    names = inference.data.names
    measured = inference.data.measured_names
    families = families_of(measured)
    if output is None:
        chosen = measured
    elif output in measured:
        chosen = [output]
    elif output in families:
        chosen = families[output]
    else:
        raise InputError(f"output= must be one of the measured outputs {listing(measured)}, not {output!r}.")
    return [names.index(name) for name in chosen]


def _best_input(inference: Inference, table: pd.DataFrame, outputs: int) -> str | None:
    """Return the input to draw along: the time, or else the one with the fewest curves. None if no input serves."""
    varied = [name for name in table if is_numeric(table[name]) and table[name].nunique() > 1]
    curve_counts = {name: curve_numbers_of(table, name).max() + 1 for name in varied}
    distinct_points = len(table.astype(str).drop_duplicates())
    suitable = [
        name
        for name, count in curve_counts.items()
        if count * outputs <= COLOUR_COUNT and (count == 1 or distinct_points >= _LEAST_POINTS * count)
    ]
    if inference.model.inputs.time in suitable:
        return inference.model.inputs.time
    return min(suitable, key=lambda name: curve_counts[name], default=None)


def _draw_curves(
    ax: Axes, inference: Inference, table: pd.DataFrame, rows: Ids, along: str, columns: list[int]
) -> None:
    """Draw a curve along an input for each output, and for each setting of the other inputs."""
    data = inference.data
    curve_numbers = curve_numbers_of(table, along)
    x = table[along].to_numpy(float)
    levels = levels_to_draw(inference, along, x)
    others = table.drop(columns=along)
    differing = [name for name in others if others[name].astype(str).nunique() > 1]
    first_rows = np.sort(np.unique(curve_numbers, return_index=True)[1])
    points = table.iloc[np.repeat(first_rows, len(levels))].assign(**{along: np.tile(levels, len(first_rows))})
    all_bands = bands_at(inference, points)[0].reshape(len(first_rows), len(levels), len(data.names), -1)
    markers = SensorMarkers(inference)
    drawn = 0
    for first, bands in zip(first_rows, all_bands):
        setting = [f"{name} = {format_value(others[name].tolist()[first])}" for name in differing]
        for column in columns:
            values = np.where(curve_numbers == curve_numbers[first], data.values[rows, column], np.nan)
            if np.isnan(values).all():
                continue
            words = [data.names[column], *setting] if len(columns) > 1 else setting
            draw_fitted(ax, drawn, levels, bands[:, column])
            draw_measured(ax, markers, drawn, listing(words, 4), x, values, rows)
            drawn += 1
    _finish_curves(ax, markers, with_units(along, inference.units.get(along)), group_by_quantity(inference, columns))


def _draw_logged_runs(ax: Axes, inference: Inference, table: pd.DataFrame, rows: Ids, columns: list[int]) -> Axes:
    """Draw runs with logged inputs. A run's curve joins its own rows, since only those have a place in its log."""
    data = inference.data
    time = inference.model.inputs.time
    assert time is not None
    _, step = LOG_AND_STEP
    _, settings = with_log_numbers(table)
    constant_in_a_run = [name for name in settings if name not in (time, step)]
    curve_numbers = settings.groupby(constant_in_a_run, sort=False).ngroup().to_numpy()
    curve_count = curve_numbers.max() + 1
    if curve_count * len(columns) > COLOUR_COUNT:
        _draw_parity(ax, inference, columns)
        return ax
    times = table[time].to_numpy(float)
    order = np.lexsort([settings[step], times])
    bands = bands_at(inference, table)[0]
    run_labels = data.frame.get(run_column(data.frame, [*table, *data.names]), pd.Series(1, data.frame.index))
    other_axes = [name for name in inference.model.inputs.axes if name != time]
    markers = SensorMarkers(inference)
    drawn = 0
    for curve in range(curve_count):
        on_curve = order[curve_numbers[order] == curve]
        setting = []
        if run_labels.nunique() > 1:
            setting.append(f"run {listing(run_labels.iloc[data.rows[rows[on_curve]]].unique(), 3)}")
        setting += [f"{name} = {format_value(table[name].iloc[on_curve[0]])}" for name in other_axes]
        for column in columns:
            if not data.measured[rows[on_curve], column].any():
                continue
            words = [data.names[column], *setting] if len(columns) > 1 else setting
            draw_fitted(ax, drawn, times[on_curve], bands[on_curve, column])
            values = data.values[rows[on_curve], column]
            draw_measured(ax, markers, drawn, listing(words), times[on_curve], values, rows[on_curve])
            drawn += 1
    _finish_curves(ax, markers, with_units(time, inference.units.get(time)), group_by_quantity(inference, columns))
    return ax


def _time_courses(inference: Inference, columns: list[int]) -> list[_TimeCourse]:
    """Return the measured courses, if each quantity is read at three or more fixed times and they are not too many."""
    data = inference.data
    quantities = group_by_quantity(inference, columns)
    for readings in quantities.values():
        if len(readings) <= 2 or any(data.names[i] not in inference.model.sample_times for i in readings):
            return []
    courses = []
    for experiment in range(len(data.experiments)):
        is_measured = data.measured[data.experiment_ids == experiment]
        for label, readings in quantities.items():
            if is_measured[:, readings].any():
                courses.append(_TimeCourse(experiment, label, readings))
    return courses if len(courses) <= COLOUR_COUNT else []


def _draw_time_courses(ax: Axes, inference: Inference, courses: list[_TimeCourse]) -> None:
    """Draw the courses. The model has values only at its sample times, so those are joined by straight lines."""
    data = inference.data
    quantities = list(dict.fromkeys(course.label for course in courses))
    bands = bands_at(inference, data.experiments)[0]
    markers = SensorMarkers(inference)
    for number, course in enumerate(courses):
        time_of = {column: inference.model.sample_times[data.names[column]] for column in course.columns}
        columns = sorted(time_of, key=lambda column: time_of[column])
        times = np.array([time_of[column] for column in columns])
        is_of_experiment = data.experiment_ids == course.experiment
        values = data.values[is_of_experiment][:, columns]
        run = data.where(int(is_of_experiment.argmax()))
        label = f"{course.label}, {run}" if len(quantities) > 1 else run
        draw_fitted(ax, number, times, bands[course.experiment, columns])
        rows = np.repeat(np.flatnonzero(is_of_experiment), len(times))
        draw_measured(ax, markers, number, label, np.tile(times, len(values)), values.ravel(), rows)
    _finish_curves(ax, markers, "time", quantities)


def _finish_curves(ax: Axes, markers: SensorMarkers, xlabel: str, quantities: Iterable[str]) -> None:
    """Add the title, the labels of the axes and the legend."""
    ax.set_title("The fit, with 95 % bands of the curve and of a new measurement", fontsize="medium")
    ax.set(xlabel=xlabel, ylabel=listing(quantities, 4))
    _add_legend(ax, markers, "best")


def _add_legend(ax: Axes, markers: SensorMarkers, place: Literal["best", "upper left"]) -> None:
    """Add a legend of what has a label, and of the sensors."""
    handles, _ = ax.get_legend_handles_labels()
    ax.legend(handles=[*handles, *markers.legend_entries()], fontsize="small", loc=place)


def _parity_points(inference: Inference, columns: list[int]) -> dict[str, _ParityPoints]:
    """Return the points of each quantity, by its label."""
    data = inference.data
    predicted = inference.local.trial.outputs
    errors = inference.quantile(CONFIDENCE) * inference.data_deviations
    points = {}
    for label, readings in group_by_quantity(inference, columns).items():
        is_measured = data.measured[:, readings]
        x, y, bars = (array[:, readings][is_measured] for array in (predicted, data.values, errors))
        points[label] = _ParityPoints(x, y, bars, np.nonzero(is_measured)[0])
    return points


def _draw_parity(ax: Axes, inference: Inference, columns: list[int]) -> None:
    """Draw the measurements against their predictions. Quantities of very different sizes are each scaled to [0, 1]."""
    groups = _parity_points(inference, columns)
    all_values = np.concatenate([points.values for points in groups.values()])
    narrowest = min(points.span for points in groups.values())
    is_rescaled = narrowest > 0 and np.ptp(all_values) > MOST_RANGE_RATIO * narrowest
    markers = SensorMarkers(inference)
    for number, (label, points) in enumerate(groups.items()):
        x, y, errors, rows = points
        if is_rescaled:
            low = points.values.min()
            label = f"{label}: {low:.4g} to {low + points.span:.4g}"
            x = (x - low) / points.span
            y = (y - low) / points.span
            errors = errors / points.span
        entry = label if number < COLOUR_COUNT else None
        for is_read, of_sensor in markers.split(rows):
            style = {"color": f"C{number % COLOUR_COUNT}", "marker": "o", "markersize": 4, **of_sensor}
            ax.errorbar(x[is_read], y[is_read], errors[is_read], linestyle="none", elinewidth=0.8, label=entry, **style)
            entry = None
    ends = [0, 1] if is_rescaled else [all_values.min(), all_values.max()]
    ax.plot(ends, ends, color="0.5", linewidth=1, zorder=0)
    if 0 < _LOGARITHMIC_SPAN * ends[0] < ends[1]:
        ax.set(xscale="log", yscale="log")
    scale = ", as a share of each output's range" if is_rescaled else ""
    ax.set(xlabel=f"predicted{scale}", ylabel=f"measured{scale}")
    ax.set_title("Measured against predicted, with 95 % of the noise as bars", fontsize="medium")
    _add_legend(ax, markers, "upper left")
