"""The plot of each run's predicted curves, with its samples."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..interrupt import interruptible
from ..results.carried import input_columns
from ..results.record import BlockFacts, SamplingFacts, blocks_of, sampling_of, sensitivity_of
from ..results.result import Result
from ..summary import format_value
from ..tables.columns import ALL_OUTPUTS, EXPERIMENT, SENSOR
from .common import COLOUR_COUNT, amount_label, axis_label, experiment_label, require_result, stacked_axes
from .figures import new_figure
from .rigs import rig_to_draw, titled_by_rig

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: By default, at most this many outputs are drawn, since each takes a panel of the figure.
_MOST_OUTPUTS = 6
#: The legend gives the inputs in which the experiments differ, if there are no more than this many.
_MOST_SETTINGS = 2
#: So many blocks stand side by side, which fills a page's width. Further ones go below them.
_BLOCKS_ABREAST = 4
#: The sizes of lines and markers differ this much more within a block, whose runs often have the same curve.
_SPREAD_IN_A_BLOCK = 2.0
#: Matplotlib's markers for the sensors that take samples by hand.
_MANUAL_MARKERS = "osD^vP"
#: Those for online sensors, which are thin because the readings are dense.
_ONLINE_MARKERS = "|x+"


@interruptible
def plot_samples(
    result: Result, outputs: str | Sequence[str] | None = None, *, ax: Axes | None = None, rig: str | None = None
) -> Axes:
    """Draw each run's predicted curves over time, with a marker at each of its samples.

    With `Blocks`, each has a column of panels, unless ``ax`` is given.

    Parameters
    ----------
    result : Result
        Of a problem with `Sampling`. A loaded, pickled or copied one has no model to draw.
    outputs : str or list of str, optional
        The outputs to draw, one above the other. By default, up to six of those that are read; with ``ax``, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.
    rig : str, optional
        For a `JointModel`, the rig to draw. By default, the first with samples.

    Returns
    -------
    matplotlib.axes.Axes
        That of the first output. Save the figure with ``ax.figure.savefig(path)``.

    Raises
    ------
    InputError
        If ``result`` has no samples in time or was loaded, or an output is unknown.
    """
    require_result(result)
    if (chosen := rig_to_draw(result, rig, sampling_of)) is not None:
        return titled_by_rig(plot_samples(chosen[1], outputs, ax=ax), chosen[0])
    sampling = sampling_of(result)
    function = sensitivity_of(result)
    if sampling is None or sampling.time is None:
        raise InputError("The design has no samples in time: its problem needs sampling= and a time. Use plot_design.")
    if function is None or function.curves is None:
        raise InputError("A loaded, pickled or copied result has no model to draw. Plot problem.evaluate(result).")
    curves = function.curves()
    names = _chosen_outputs(outputs, [name for name in curves if name not in (EXPERIMENT, sampling.time)], sampling)
    markers = _markers(sampling)
    if (blocks := blocks_of(result)) is not None and ax is None:
        return _draw_blocks(result, blocks, sampling, curves, names, markers)
    axes = stacked_axes(ax, len(names))
    labels = {row: _legend_entry(result, row) for row in range(len(result.design))}
    for panel, name in zip(axes, names):
        _draw_output(panel, result, sampling, curves, name, markers, labels)
    axes[0].set_title(f"Samples by criterion {result.criterion}")
    axes[-1].set_xlabel(axis_label(result, sampling.time))
    _add_sensors_to_legend(axes[0], markers)
    if markers or len(result.design) <= COLOUR_COUNT:
        axes[0].legend(fontsize="small")
    return axes[0]


def _draw_blocks(
    result: Result,
    blocks: BlockFacts,
    sampling: SamplingFacts,
    curves: pd.DataFrame,
    outputs: list[str],
    markers: dict[str, str],
) -> Axes:
    """Draw a new figure with a column of panels for each block, and return the first panel."""
    rows_by_block = result.design.groupby(blocks.name, sort=False).groups
    width = min(len(rows_by_block), _BLOCKS_ABREAST)
    height = math.ceil(len(rows_by_block) / width) * len(outputs)
    inches = (max(6.4, 0.8 + 3.2 * width), 1.2 + 2.4 * height)
    figure = new_figure(inches)
    grid = figure.subplots(height, width, squeeze=False, sharex=True)
    columns = [column for band in np.split(grid, height // len(outputs)) for column in band.T]
    unshared = [name for name in input_columns(result) if name not in blocks.shared]
    for panels, (label, index) in zip(columns, rows_by_block.items()):
        rows = index.tolist()
        labels = {row: ", ".join([amount_label(result, row), *_settings(result, unshared, row)]) for row in rows}
        for panel, first_panel, name in zip(panels, columns[0], outputs):
            if panel is not first_panel:
                panel.sharey(first_panel)
            _draw_output(panel, result, sampling, curves, name, markers, labels, _SPREAD_IN_A_BLOCK)
        # The user's own design may break the rule, and then has no one value to show.
        shared = [name for name in blocks.shared if result.design[name].iloc[rows].nunique() == 1]
        panels[0].set_title(", ".join([f"{blocks.name} {label}", *_settings(result, shared, rows[0])]))
        panels[-1].set_xlabel(axis_label(result, str(sampling.time)))
        panels[-1].tick_params(labelbottom=True)
        _add_sensors_to_legend(panels[0], markers if panels is columns[0] else {})
        if len(rows) <= COLOUR_COUNT:
            panels[0].legend(fontsize="small")
    for panels in columns[len(rows_by_block) :]:
        for panel in panels:
            panel.remove()
    figure.suptitle(f"Samples by criterion {result.criterion}")
    return columns[0][0]


def _add_sensors_to_legend(ax: Axes, markers: dict[str, str]) -> None:
    for sensor, marker in markers.items():
        ax.plot([], [], marker, color="black", markerfacecolor="white", label=sensor)


def _chosen_outputs(outputs: str | Sequence[str] | None, known: list[str], sampling: SamplingFacts) -> list[str]:
    """Return the user's `outputs`, or by default those of the `known` ones that some sensor reads."""
    if outputs is None:
        read = [name for name in known if any(name in of_sensor for of_sensor in sampling.outputs.values())]
        names = (read or known)[:_MOST_OUTPUTS]
    elif isinstance(outputs, str):
        names = [outputs]
    else:
        names = list(outputs)
    if not names or not set(names) <= set(known):
        raise InputError(f"Choose among the outputs {listing(known, 30)}, not {listing(names)}.")
    return names


def _markers(sampling: SamplingFacts) -> dict[str, str]:
    """Return a marker for each sensor in use."""
    manual = itertools.cycle(_MANUAL_MARKERS)
    online = itertools.cycle(_ONLINE_MARKERS)
    return {name: next(online if name in sampling.online else manual) for name in sampling.reads}


def _legend_entry(result: Result, row: int) -> str | None:
    """Return an experiment's label with the inputs that set it apart, or None if there are too many experiments."""
    if len(result.design) > COLOUR_COUNT:
        return None
    return ", ".join([experiment_label(result, row), *_settings(result, input_columns(result), row)])


def _settings(result: Result, inputs: Sequence[str], row: int) -> list[str]:
    """Return one experiment's values of those `inputs` that vary in the design, or none if they are too many."""
    design = result.design
    varied = [f"{name} = {format_value(design[name].tolist()[row])}" for name in inputs if design[name].nunique() > 1]
    return varied if len(varied) <= _MOST_SETTINGS else []


def _draw_output(
    ax: Axes,
    result: Result,
    sampling: SamplingFacts,
    curves: pd.DataFrame,
    output: str,
    markers: dict[str, str],
    labels: Mapping[int, str | None],
    spread: float = 1.0,
) -> None:
    """Draw one output's curve in each experiment that `labels` has, and mark the samples that read it."""
    assert result.samples is not None
    sensors = [sensor for sensor in markers or [ALL_OUTPUTS] if output in sampling.outputs.get(sensor, [output])]
    for number, rows in curves[curves[EXPERIMENT].isin(labels)].groupby(EXPERIMENT):
        curve = rows.set_index(sampling.time)[output]
        samples = result.samples[result.samples[EXPERIMENT] == number]
        # Each is thinner and smaller than the one before, so that it shows where they coincide.
        size = spread * (1 - (list(labels).index(number) + 1) / len(labels))
        (line,) = ax.plot(curve.index, curve, linewidth=1.2 + 1.8 * size, label=labels[number])
        colour = line.get_color()
        for position, sensor in enumerate(sensors):
            times = samples.loc[samples[SENSOR] == sensor, sampling.time]
            if times.empty:
                continue
            # Further sensors get hollow, larger markers, which leave the first one's in view.
            is_hollow = position > 0
            ax.plot(
                times,
                curve[times],
                markers.get(sensor, "o"),
                zorder=3,
                markerfacecolor="none" if is_hollow else colour,
                markeredgecolor=colour if is_hollow or sensor in sampling.online else "black",
                markersize=7 + 4 * size + 4 * position,
            )
    ax.set_ylabel(axis_label(result, output))
