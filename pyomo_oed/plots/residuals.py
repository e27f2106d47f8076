"""The plot of a fit's standardised residuals: in the order of the data, or against the time or another column."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array, Mask
from ..fitting.inference import Inference
from ..fitting.result import Fit, inference_of
from ..fitting.rig_parts import parts_of
from ..tables.families import by_stem
from ..tables.source import line_in_file
from .common import COLOUR_COUNT, stacked_axes
from .data_columns import Abscissa, Levels, abscissa_of, levels_of
from .rig_panels import draw_each_rig, rigs_that_have

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Nineteen standard normal residuals in twenty lie within this band.
_BAND = 1.96
#: A larger residual is an outlier, and is labelled with its row.
_OUTLIER = 3.0
#: Only this many of the worst outliers are labelled, so that the labels stay legible.
_MOST_LABELLED = 3
#: More quantities than this do not get a panel each, since the figure would not fit on a page.
_MOST_PANELS = 4
#: Where colours tell the groups apart, these tell the quantities of one panel apart.
_MARKERS = "os^vD<>pPX"
#: More residuals than this in a panel would hide each other, and are drawn small and faint.
_MOST_MARKERS = 600
#: An axis of words has at most this many ticks.
_MOST_TICKS = 20


def plot_residuals(fit: Fit, *, ax: Axes | None = None, by: str | None = None, against: str | None = None) -> Axes:
    """Draw the residuals of a fit in standard deviations, by default in the order of the data's rows.

    If the model and the noise are right, they show no pattern, and 19 in 20 lie in the shaded band. The worst outliers
    are named. With ``by="run"`` and the time as ``against``, a curve that all runs share points to a fault of the
    model, and a different one in each run to a shift or a drift. The fit's random effects are already taken off.

    The fit of a `JointModel` has a panel for each rig that has the columns. A name such as ``"still.T"`` chooses one.

    Parameters
    ----------
    fit : Fit
        What `fit` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.
    by : str, optional
        ``"run"``, or another column of the data such as ``"day"``, whose groups get a colour each. With ``against``,
        lines join the residuals of a group. Up to four outputs get a panel each, unless ``ax`` is given.
    against : str, optional
        What the horizontal axis shows: ``"time"``, also of ``sample_times``; an input; or another column of the data.

    Returns
    -------
    matplotlib.axes.Axes
        The first, if there are several panels.

    Raises
    ------
    InputError
        If ``fit`` is not a `Fit`, or the data have no such column.
    """
    inference = inference_of(fit)
    if (parts := parts_of(inference)) is None:
        return _draw(inference, ax, by, against)
    return draw_each_rig(rigs_that_have(parts, by=by, against=against), ax, _draw)


def _draw(inference: Inference, ax: Axes | None, by: str | None, against: str | None) -> Axes:
    """Draw the residuals of one model, or of one rig in a joint fit."""
    data = inference.data
    families = {
        name: [data.names.index(member) for member in members] for name, members in by_stem(data.measured_names).items()
    }
    abscissa = _row_positions(inference, families) if against is None else abscissa_of(inference, against)
    levels = None if by is None else levels_of(inference, by)
    has_panels = levels is not None and len(families) <= _MOST_PANELS
    axes = stacked_axes(ax, len(families) if has_panels else 1)
    shown = [families] if len(axes) == 1 else [{name: columns} for name, columns in families.items()]

    for panel, its_families in zip(axes, shown):
        is_drawn = np.zeros(data.measured.shape, bool)
        panel.axhspan(-_BAND, _BAND, color="0.92", zorder=0)
        panel.axhline(0, color="0.5", linewidth=1)
        for number, (name, columns) in enumerate(its_families.items()):
            cells = data.measured & np.isin(np.arange(len(data.names)), columns) & np.isfinite(abscissa.positions)
            is_drawn |= cells
            label = name if number < COLOUR_COUNT else None
            if levels is None:
                panel.plot(abscissa.positions[cells], inference.residuals[cells], "o", markersize=4, label=label)
                continue
            marker = _MARKERS[number % len(_MARKERS)]
            is_joined = against is not None and abscissa.ticks is None
            _draw_groups(panel, abscissa.positions, inference.residuals, cells, levels, marker, is_joined)
            if len(its_families) > 1:
                panel.plot([], [], marker, color="0.4", markersize=4, label=label)
        _label_outliers(panel, abscissa.positions, np.where(is_drawn, inference.residuals, np.nan), data.where)
        if len(axes) == 1:
            panel.set_ylabel("measured − predicted, in standard deviations")
        else:
            panel.set_ylabel(f"residuals of {next(iter(its_families))},\nin standard deviations")

    _label_abscissa(axes[-1], abscissa, is_whole=against is None)
    _add_legend(axes[0], levels)
    return axes[0]


def _row_positions(inference: Inference, families: dict[str, list[int]]) -> Abscissa:
    """Return the lines of the file, or else the rows of the table. A run's readings stand side by side."""
    data = inference.data
    lines = [line_in_file(data.frame, row) for row in data.rows.tolist()]
    has_lines = None not in lines
    positions = np.outer(np.array(lines) if has_lines else data.rows, np.ones(len(data.names)))
    for columns in families.values():
        positions[:, columns] += np.linspace(-0.4, 0.4, len(columns) + 2)[1:-1]
    return Abscissa(positions, "line of the file" if has_lines else "row of the data")


def _draw_groups(
    ax: Axes, positions: Array, residuals: Array, cells: Mask, levels: Levels, marker: str, is_joined: bool
) -> None:
    """Draw the residuals of one quantity. The groups of one colour form one line, with a gap after each."""
    ids = levels.ids[np.nonzero(cells)[0]]
    order = np.lexsort((positions[cells], ids))
    ids = ids[order]
    points = np.column_stack([positions[cells], residuals[cells]])[order]
    style = {"markersize": 4, "linewidth": 0.8} if len(ids) <= _MOST_MARKERS else {"markersize": 1.5, "linewidth": 0.3}
    for colour in np.unique(ids % COLOUR_COUNT):
        has_colour = ids % COLOUR_COUNT == colour
        x, y = np.insert(points[has_colour], np.flatnonzero(np.diff(ids[has_colour])) + 1, np.nan, axis=0).T
        ax.plot(x, y, marker=marker, linestyle="-" if is_joined else "", color=f"C{colour}", **style)  # type: ignore[arg-type]


def _label_abscissa(ax: Axes, abscissa: Abscissa, is_whole: bool) -> None:
    ax.set_xlabel(abscissa.label)
    if is_whole:
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if abscissa.ticks is not None:
        stride = -(-len(abscissa.ticks) // _MOST_TICKS)
        ax.set_xticks(range(0, len(abscissa.ticks), stride), abscissa.ticks[::stride])


def _add_legend(ax: Axes, levels: Levels | None) -> None:
    """Name the quantities, and the groups if each has a colour of its own."""
    if levels is None:
        ax.legend(fontsize="small")
        return
    if len(levels.labels) <= COLOUR_COUNT:
        for number, label in enumerate(levels.labels):
            ax.plot([], [], color=f"C{number}", label=label)
    else:
        ax.set_title(f"{len(levels.labels):,} {levels.plural}, whose colours repeat", fontsize="medium")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def _label_outliers(ax: Axes, positions: Array, residuals: Array, name_of_row: Callable[[int], str]) -> None:
    """Write the name of its row beside each of the worst outliers, towards the middle of the plot."""
    sizes = np.nan_to_num(np.abs(residuals))
    worst = np.argsort(-sizes, axis=None)[:_MOST_LABELLED]
    for row, column in zip(*np.unravel_index(worst, sizes.shape)):
        if sizes[row, column] > _OUTLIER:
            is_on_the_left = positions[row, column] < np.mean(ax.get_xlim())
            ax.annotate(
                name_of_row(row),
                (positions[row, column], residuals[row, column]),
                (6 if is_on_the_left else -6, -3),
                textcoords="offset points",
                fontsize="small",
                ha="left" if is_on_the_left else "right",
            )
