"""The plot of a design's support points, with their weights or runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from ..errors import InputError
from ..results.discrimination import DiscriminationResult
from ..results.record import blocks_of
from ..results.result import Result
from ..results.rigs import records_by_rig
from .common import axes_for, axis_label, chosen_inputs, is_numeric, require_design
from .figures import new_figure
from .rigs import has_inputs, rig_to_draw, titled_by_rig

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: Markers closer than this share of the plot's range overlap, and get one label.
_OVERLAP = 0.07
#: The area of the heaviest point's marker, in square points.
_LARGEST_AREA = 500
#: Of markers at the same place, each is smaller by this factor than the one before, so that all stay in view.
_RING_FACTOR = 2.5
#: The side of each rig's panel.
_PANEL_INCHES = 4.2


def plot_design(
    result: Result | DiscriminationResult,
    inputs: str | Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
    rig: str | None = None,
) -> Axes:
    """Draw where the runs lie: over one input or two, with a third as colour.

    The area of a marker, and its label, give the runs or the weight there. With one input, a stem's height does.
    By default, a design in `Blocks` has those along the first axis.

    Parameters
    ----------
    result : Result or DiscriminationResult
        The design to draw.
    inputs : str or list of str, optional
        Up to three inputs. By default, those along which the design varies. The first may be the name of the blocks.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.
    rig : str, optional
        For a `JointModel`, the rig to draw. By default, each has a panel; with ``inputs`` or ``ax``, the first
        that has those inputs is drawn.

    Returns
    -------
    matplotlib.axes.Axes
        Save it with ``ax.figure.savefig(path)``.

    Raises
    ------
    InputError
        If ``result`` is not a result, or ``inputs`` names more than three or an unknown one.
    """
    require_design(result)
    drawable = {name: own for name, own in records_by_rig(result).items() if has_inputs(own, None) or blocks_of(own)}
    if drawable and rig is None and inputs is None and ax is None:
        figure = new_figure((_PANEL_INCHES * len(drawable), _PANEL_INCHES))
        (panels,) = figure.subplots(1, len(drawable), squeeze=False)
        return [plot_design(result, ax=panel, rig=name) for name, panel in zip(drawable, panels)][0]
    if (chosen := rig_to_draw(result, rig, lambda own: has_inputs(own, inputs))) is not None:
        name, own = chosen
        return titled_by_rig(plot_design(own, inputs, ax=ax), name)
    names = _names_to_draw(result, inputs)
    amount = "runs" if "runs" in result.design else "weight"
    if not names:
        raise InputError("The design has no inputs but the time to draw along. plot_samples shows its samples.")
    if len(names) == 3 and not is_numeric(result.design[names[2]]):  # A colour bar needs numbers.
        names = names[:2]
    points = result.design.groupby(names, as_index=False, observed=True)[amount].sum()
    points = points.sort_values(amount, ascending=False)
    ax = axes_for(ax)
    if len(names) == 1:
        ax.stem(points[names[0]], points[amount], basefmt=" ")
        ax.set(ylabel=amount, ylim=(0, 1.15 * points[amount].max()))
        ax.locator_params("y", integer=amount == "runs")
    else:
        _draw_markers(ax, result, points, names, amount)
    if (blocks := blocks_of(result)) is not None and names[0] == blocks.name and is_numeric(points[names[0]]):
        ax.locator_params("x", integer=True, min_n_ticks=1)
    subject = "Runs" if amount == "runs" else "Weights"
    ax.set(xlabel=axis_label(result, names[0]), title=f"{subject} by criterion {result.criterion}")
    return ax


def _names_to_draw(result: Result | DiscriminationResult, inputs: str | Sequence[str] | None) -> list[str]:
    """Return the columns for the two axes and the colour. A shared input suits the colour, as a block has only one."""
    blocks = blocks_of(result)
    if blocks is None:
        return chosen_inputs(result, inputs, 3)
    if inputs is None:
        return [blocks.name, *sorted(chosen_inputs(result, None, 2), key=blocks.shared.__contains__)]
    names = [inputs] if isinstance(inputs, str) else list(inputs)
    if names[:1] == [blocks.name]:
        return [blocks.name, *(chosen_inputs(result, names[1:], 2) if names[1:] else [])]
    return chosen_inputs(result, names, 3)


def _draw_markers(
    ax: Axes, result: Result | DiscriminationResult, points: pd.DataFrame, names: list[str], amount: str
) -> None:
    """Draw the points over the first two of `names`, coloured by any third, with areas by the column `amount`."""
    x_name, y_name = names[:2]
    colours = points[names[2]] if len(names) == 3 else None
    # Points that differ only in the coloured input lie at the same place.
    depth = points.groupby([x_name, y_name], observed=True).cumcount()
    areas = _LARGEST_AREA * points[amount] / points[amount].max() / _RING_FACTOR**depth
    markers = ax.scatter(points[x_name], points[y_name], areas, colours, edgecolors="black", zorder=3)
    if colours is not None:
        ax.figure.colorbar(markers, ax=ax, label=axis_label(result, names[2]))
    _label_markers(ax, points, x_name, y_name, amount)
    ax.set_ylabel(axis_label(result, y_name))
    ax.margins(0.2)


def _label_markers(ax: Axes, points: pd.DataFrame, x_name: str, y_name: str, amount: str) -> None:
    """Write one label above each group of markers that overlap."""
    positions = np.column_stack([_relative_positions(points[x_name]), _relative_positions(points[y_name])])
    overlaps = np.abs(positions[:, None] - positions).max(axis=2) < _OVERLAP
    _, group_numbers = connected_components(overlaps)
    for _, group in points.groupby(group_numbers):
        text = " + ".join(f"{value:.2g}" if amount == "weight" else str(value) for value in group[amount])
        topmost = group.sort_values(y_name)[[x_name, y_name]].iloc[-1].tolist()
        ax.annotate(text, topmost, (0, 14), textcoords="offset points", ha="center", fontsize="small")


def _relative_positions(column: pd.Series) -> Array:
    """Return where each value lies along its axis, from 0 to 1. Categories stand in the order of their appearance."""
    values = column.to_numpy() if is_numeric(column) else pd.factorize(column)[0]
    return np.asarray((values - np.min(values)) / (np.ptp(values) or 1))
