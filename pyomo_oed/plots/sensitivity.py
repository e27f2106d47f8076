"""The plot of the sensitivity function, which shows by the equivalence theorem why a design is optimal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, listing
from ..hints import Point
from ..interrupt import interruptible
from ..results.carried import without_carried
from ..results.discrimination import DiscriminationResult
from ..results.record import NO_GAIN_OF_ONE_RUN, blocks_of, sampling_of, sensitivity_of
from ..results.result import Result
from .common import axes_for, axis_label, chosen_inputs, is_numeric, require_design
from .rigs import has_inputs, rig_to_draw, titled_by_rig

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A curve is drawn through at most this many values of its input, since the model is solved at each.
_CURVE_LEVELS = 400
#: A map has at most this many along each side.
_MAP_LEVELS = 60


class _Wording(NamedTuple):
    """What the function is called in the title and the legend, and on its axis."""

    curve: str
    height: str


_FOR_ESTIMATION = _Wording("sensitivity function", "gain from a further run")
_FOR_DISCRIMINATION = _Wording("models' difference", "squared difference over the noise's variance")


@interruptible
def plot_sensitivity(
    result: Result | DiscriminationResult,
    inputs: str | Sequence[str] | None = None,
    *,
    at: Point | None = None,
    ax: Axes | None = None,
    rig: str | None = None,
) -> Axes:
    """Draw the gain from one more run, along one input or two.

    This is the picture of the proof: a design is optimal if the gain reaches its bound at the design's own experiments,
    and exceeds it nowhere. For a plan, the function is that of the optimal shares. With `Sampling`, it is the
    gain from a run with its best samples. For a design that tells models apart, it is the squared difference between
    the reference and the refitted rival, in the mean of all pairs.

    Parameters
    ----------
    result : Result or DiscriminationResult
        From a problem's `solve`, `exact` or `evaluate`. A loaded, pickled or copied one has no model to draw.
    inputs : str or list of str, optional
        One or two inputs. By default, the first two that vary and are not in ``at``.
    at : dict, optional
        Values at which to hold the other inputs. By default, those of the experiment with the most weight.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.
    rig : str, optional
        For a `JointModel`, the rig to draw. By default, the first with runs that has the ``inputs``.

    Returns
    -------
    matplotlib.axes.Axes
        Save it with ``ax.figure.savefig(path)``.

    Raises
    ------
    InputError
        If ``result`` is not a result, was loaded or has `Blocks`, or if ``inputs`` or ``at`` names an unknown input.
    """
    require_design(result)
    chosen = rig_to_draw(result, rig, lambda own: has_inputs(own, inputs) and not (blocks_of(own) or sampling_of(own)))
    if chosen is not None:
        return titled_by_rig(plot_sensitivity(chosen[1], inputs, at=at, ax=ax), chosen[0])
    if blocks_of(result) is not None:
        raise InputError(NO_GAIN_OF_ONE_RUN)
    function = sensitivity_of(result)
    words = _FOR_ESTIMATION if isinstance(result, Result) else _FOR_DISCRIMINATION
    if function is None:
        cure = "Plot problem.evaluate(result.design) in its place" if isinstance(result, Result) else "Solve again"
        raise InputError(f"A loaded result has no model to evaluate, nor has a pickled or copied one. {cure}.")
    levels = function.levels()
    design = without_carried(result.design)
    at = at or {}
    if not chosen_inputs(result, None, 1):
        raise InputError("The design has no inputs but the time to draw along. plot_samples shows its samples.")
    free = [name for name in chosen_inputs(result, None, len(levels)) if name not in at]
    names = chosen_inputs(result, inputs or free[:2], 2)
    if unknown := set(at) - set(design.columns):
        raise InputError(f"at= names {listing(unknown)}, but the inputs are {listing(levels)}.")
    heaviest = design.loc[design["weight"].idxmax()]
    held = {name: at.get(name, heaviest[name]) for name in design if name not in (*names, "weight", "runs")}
    support = _rows_at(design, held)
    most = _CURVE_LEVELS if len(names) == 1 else _MAP_LEVELS
    axes = [_levels_to_draw(levels.get(name, design[name].unique()), support[name].to_numpy(), most) for name in names]
    grid = pd.MultiIndex.from_product(axes, names=names).to_frame(index=False)
    scores = function.scores(grid.assign(**held))
    ax = axes_for(ax)
    if len(names) == 1:
        _draw_curve(ax, words, axes[0], scores, function.bound, support[names[0]])
    else:
        _draw_map(ax, words, axes, scores, function.bound, support[names])
        ax.set_ylabel(axis_label(result, names[1]))
    ax.set(xlabel=axis_label(result, names[0]), title=_title(words, held))
    return ax


def _rows_at(design: pd.DataFrame, held: Point) -> pd.DataFrame:
    """Return the design's experiments at which the inputs have the `held` values."""
    for name, value in held.items():
        column = design[name]
        design = design[np.isclose(column, value) if is_numeric(column) else column == value]
    return design


def _title(words: _Wording, held: Point) -> str:
    title = f"{words.curve.capitalize()} and support"
    values = [f"{name} = {value:.5g}" if is_numeric(value) else f"{name} = {value}" for name, value in held.items()]
    return f"{title} at {listing(values)}" if values else title


def _draw_curve(ax: Axes, words: _Wording, levels: Array, scores: Array, bound: float, support: pd.Series) -> None:
    """Draw the function along one input, with its bound and the support points."""
    ax.plot(levels, scores, "-" if is_numeric(levels) else "s", label=words.curve)
    ax.axhline(bound, color="black", linestyle="--", label="bound for an optimal design")
    ax.plot(support, scores[pd.Index(levels).get_indexer(support)], "o", color="C3", label="support", clip_on=False)
    ax.set_ylabel(words.height)
    ax.legend()


def _draw_map(
    ax: Axes, words: _Wording, levels: list[Array], scores: Array, bound: float, support: pd.DataFrame
) -> None:
    """Draw the function over two inputs as colours, with the support points, and with its bound on the colour bar."""
    surface = np.ma.masked_invalid(scores.reshape(len(levels[0]), -1).T)
    image = ax.pcolormesh(*levels, surface, shading="nearest", vmax=np.nanmax([bound, *scores]))
    colour_bar = ax.figure.colorbar(image, ax=ax, label=f"{words.height} (bound {bound:.4g})")
    colour_bar.ax.axhline(bound, color="C3")
    x = support.iloc[:, 0]
    y = support.iloc[:, 1]
    ax.scatter(x, y, 70, color="C3", edgecolors="white", label="support", clip_on=False, zorder=3)


def _levels_to_draw(levels: Array, of_support: Array, most: int) -> Array:
    """Return up to `most` evenly chosen levels of an input, and those of the support. Categories are all kept."""
    if not is_numeric(levels):
        return pd.unique(np.concatenate([levels, of_support]))
    chosen = np.linspace(0, len(levels) - 1, min(most, len(levels))).round().astype(int)
    return np.union1d(levels[chosen], of_support)
