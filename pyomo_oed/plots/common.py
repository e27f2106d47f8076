"""What the plots share: creating axes, checking arguments, labelling, and choosing the inputs to draw along."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, listing
from ..results.carried import input_columns
from ..results.discrimination import DiscriminationResult
from ..results.record import Designed, blocks_of, facts_of, sensitivity_of
from ..results.result import Result
from .figures import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: Matplotlib's colours repeat after this many lines, so a legend could not tell more of them apart.
COLOUR_COUNT = 10


def axes_for(ax: Axes | None) -> Axes:
    """Return the user's axes, or those of a new figure."""
    if ax is not None:
        if not hasattr(ax, "figure") or not hasattr(ax, "plot"):
            raise InputError(f"ax= takes one Axes of matplotlib, as plt.subplots()[1] is, not a {type(ax).__name__}.")
        return ax
    return new_figure().add_subplot()


def stacked_axes(ax: Axes | None, count: int) -> list[Axes]:
    """Return `count` new axes, one above the other. If the user gave `ax`, return just that."""
    if ax is not None or count == 1:
        return [axes_for(ax)]
    inches = (6.4, 1.2 + 2 * count)
    grid = new_figure(inches).subplots(count, sharex=True, squeeze=False)
    return list(grid[:, 0])


def experiment_label(result: Designed, row: int) -> str:
    """Return the legend's entry for a row of the design, with its runs or its weight."""
    design = result.design
    # Samples name their experiments by the design's rows, which count from zero.
    number = row + 1 if result.samples is None else row
    blocks = blocks_of(result)
    block = "" if blocks is None else f" ({blocks.name} {design[blocks.name].iloc[row]})"
    return f"experiment {number}{block}: {amount_label(result, row)}"


def amount_label(result: Designed, row: int) -> str:
    """Return the runs or the weight of a row of the design, in words."""
    design = result.design
    if "runs" not in design:
        return f"weight {design['weight'].iloc[row]:.2g}"
    runs = design["runs"].iloc[row]
    return "1 run" if runs == 1 else f"{runs} runs"


def require_result(result: object) -> None:
    """Raise `InputError` unless this is a `Result`."""
    if isinstance(result, DiscriminationResult):
        raise InputError("For a design that tells models apart, use plot_sensitivity, plot_design or plot_profiles.")
    require_design(result)


def require_design(result: object) -> None:
    """Raise `InputError` unless this is a `Result` or a `DiscriminationResult`."""
    if not isinstance(result, (Result, DiscriminationResult)):
        raise InputError(f"Plots take what solve, exact or evaluate returns, not a {type(result).__name__}.")


def axis_label(result: Designed, name: str) -> str:
    """Return the name of one of the result's inputs, outputs or parameters, with its units."""
    return with_units(name, facts_of(result).units.get(name))


def with_units(name: str, units: str | None) -> str:
    return f"{name} [{units}]" if units else name


def chosen_inputs(result: Designed, chosen: str | Sequence[str] | None, most: int) -> list[str]:
    """Return up to `most` inputs to draw along: those that the user has `chosen`, or else a default."""
    names = input_columns(result)
    if chosen is None:
        return _default_inputs(result, names, most)
    chosen = [chosen] if isinstance(chosen, str) else list(chosen)
    if not 0 < len(chosen) <= most or not set(chosen) <= set(names):
        raise InputError(f"Choose up to {most} of the inputs {listing(names)}, not {listing(chosen)}.")
    return chosen


def _default_inputs(result: Designed, names: list[str], most: int) -> list[str]:
    """Return the inputs that vary in the space. If they are too many, prefer those that vary in the design."""
    function = sensitivity_of(result)
    levels = function.levels() if function else {name: result.design[name].unique() for name in names}
    varied = [name for name in names if len(levels.get(name, ())) > 1] or names
    if len(varied) <= most:
        return varied
    constant_last = sorted(varied, key=lambda name: result.design[name].nunique() == 1)
    return constant_last[:most]


def is_numeric(values: ArrayLike) -> bool:
    return np.asarray(values).dtype.kind in "iuf"
