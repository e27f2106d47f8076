"""Matplotlib plots of a result. Each takes an optional Axes to draw on, and returns it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from ..criteria.labels import positions
from ..errors import InputError, listing
from .result import Result


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _require_result(result: Any) -> None:
    if not isinstance(result, Result):
        raise InputError(f"Plots take what solve, exact or evaluate returns, not a {type(result).__name__}.")


def _label(result: Result, name: str) -> str:
    units = result._setting.units.get(name)
    return f"{name} [{units}]" if units else name


def _inputs(result: Result, chosen: str | Sequence[str] | None, most: int) -> list[str]:
    """The chosen inputs; by default, those along which the design varies come first."""
    names = [name for name in result.design if name not in ("weight", "runs")]
    if chosen is None:
        levels = result._levels() if result._levels else {name: result.design[name].unique() for name in names}
        varied = [name for name in names if len(levels.get(name, ())) > 1] or names
        return (
            sorted(varied, key=lambda name: result.design[name].nunique() == 1)[:most] if len(varied) > most else varied
        )
    chosen = [chosen] if isinstance(chosen, str) else list(chosen)
    if not 0 < len(chosen) <= most or not set(chosen) <= set(names):
        raise InputError(f"Choose up to {most} of the inputs {listing(names)}, not {listing(chosen)}.")
    return chosen


def _is_numeric(values: Any) -> bool:
    return np.asarray(values).dtype.kind in "iuf"


def plot_design(result: Result, inputs: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """The runs over one input or two, and a third as colour. The area of a marker is its weight."""
    _require_result(result)
    names, amount = _inputs(result, inputs, 3), "runs" if "runs" in result.design else "weight"
    names = names[:2] if len(names) == 3 and not _is_numeric(result.design[names[2]]) else names
    points = (
        result.design.groupby(names, as_index=False, observed=True)[amount].sum().sort_values(amount, ascending=False)
    )
    ax = _axes(ax)
    if len(names) == 1:
        ax.stem(points[names[0]], points[amount], basefmt=" ")
        ax.set(ylabel=amount, ylim=(0, 1.15 * points[amount].max()))
        ax.yaxis.get_major_locator().set_params(integer=amount == "runs")
    else:
        colour = {"c": points[names[2]]} if len(names) == 3 else {}
        areas = 500 * points[amount] / points[amount].max()
        # Rings of falling size keep points apart that differ only in the coloured input.
        depth = points.groupby(names[:2], observed=True).cumcount()
        dots = ax.scatter(
            points[names[0]], points[names[1]], areas / 2.5**depth, edgecolors="black", zorder=3, **colour
        )
        if colour:
            ax.figure.colorbar(dots, ax=ax, label=_label(result, names[2]))
        _annotate(ax, points, names[:2], amount)
        ax.set_ylabel(_label(result, names[1]))
        ax.margins(0.2)
    ax.set(
        xlabel=_label(result, names[0]),
        title=f"{'Runs' if amount == 'runs' else 'Weights'} by criterion {result.criterion}",
    )
    return ax


def _annotate(ax: Any, points: pd.DataFrame, names: list[str], amount: str) -> None:
    """One label for each group of markers that overlap."""
    columns = [points[name] if _is_numeric(points[name]) else pd.factorize(points[name])[0] for name in names]
    places = np.column_stack([(column - np.min(column)) / (np.ptp(column) or 1) for column in columns])
    for _, group in points.groupby(connected_components(np.abs(places[:, None] - places).max(axis=2) < 0.07)[1]):
        text = " + ".join(f"{value:.2g}" if amount == "weight" else str(value) for value in group[amount])
        ax.annotate(
            text,
            group.sort_values(names[1])[names].iloc[-1].tolist(),
            (0, 14),
            textcoords="offset points",
            ha="center",
            fontsize="small",
        )


def plot_sensitivity(
    result: Result, inputs: str | Sequence[str] | None = None, *, at: Mapping[str, Any] | None = None, ax: Any = None
) -> Any:
    """The gain from one more run, along one input or two. At an optimum the support touches its bound.

    Other inputs are held `at` the given values; by default, at those of the heaviest point.
    """
    _require_result(result)
    if result._sensitivity is None or result._levels is None:
        raise InputError("A loaded result has no model to evaluate. Plot problem.evaluate(result.design) in its place.")
    levels, design = result._levels(), result.design
    free = [name for name in _inputs(result, None, len(levels)) if name not in (at or {})]
    names = _inputs(result, inputs or free[:2], 2)
    if unknown := set(at or {}) - set(design.columns):
        raise InputError(f"at= names {listing(unknown)}, but the inputs are {listing(levels)}.")
    heaviest = design.loc[design["weight"].idxmax()]
    held = {name: (at or {}).get(name, heaviest[name]) for name in design if name not in (*names, "weight", "runs")}
    support = design
    for name, value in held.items():
        support = support[np.isclose(support[name], value) if _is_numeric(support[name]) else support[name] == value]
    axes = [
        _thinned(levels.get(name, design[name].unique()), support[name].to_numpy(), 400 if len(names) == 1 else 60)
        for name in names
    ]
    grid = pd.MultiIndex.from_product(axes, names=names).to_frame(index=False)
    scores, bound = result._sensitivity(grid.assign(**held))
    ax, label = _axes(ax), "gain from a further run"
    if len(names) == 1:
        ax.plot(axes[0], scores, "-" if _is_numeric(axes[0]) else "s", label="sensitivity function")
        ax.axhline(bound, color="black", linestyle="--", label="bound for an optimal design")
        heights, values = scores[pd.Index(axes[0]).get_indexer(support[names[0]])], support[names[0]]
        ax.plot(values, heights, "o", color="C3", label="support", clip_on=False)
        ax.set_ylabel(label)
        ax.legend()
    else:
        surface = np.ma.masked_invalid(scores.reshape(len(axes[0]), -1).T)
        image = ax.pcolormesh(*axes, surface, shading="nearest", vmax=np.nanmax([bound, *scores]))
        ax.figure.colorbar(image, ax=ax, label=f"{label} (bound {bound:.4g})").ax.axhline(bound, color="C3")
        ax.scatter(
            support[names[0]],
            support[names[1]],
            70,
            color="C3",
            edgecolors="white",
            label="support",
            clip_on=False,
            zorder=3,
        )
        ax.set_ylabel(_label(result, names[1]))
    where = listing(
        f"{name} = {value:.5g}" if _is_numeric(value) else f"{name} = {value}" for name, value in held.items()
    )
    ax.set(xlabel=_label(result, names[0]), title="Sensitivity function and support" + (f" at {where}" if held else ""))
    return ax


def _thinned(levels: Array, kept: Array, most: int) -> Array:
    if not _is_numeric(levels):
        return pd.unique(np.concatenate([levels, kept]))
    return np.union1d(levels[np.linspace(0, len(levels) - 1, min(most, len(levels))).round().astype(int)], kept)


def plot_convergence(result: Result, *, ax: Any = None) -> Any:
    """The proven gap at each iteration."""
    _require_result(result)
    history = result.history.dropna(subset="gap")
    if history.empty:
        raise InputError("This result has no iterations to plot: it comes from evaluate.")
    ax = _axes(ax)
    ax.semilogy(
        history["iteration"],
        history["gap"].clip(lower=1e-16 * history["gap"].max()),
        "o-" if len(history) < 100 else "-",
    )
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.set(xlabel="iteration", ylabel="gap to the optimum", title=f"Convergence, criterion {result.criterion}")
    return ax


def plot_ellipses(
    results: Result | Mapping[str, Result],
    parameters: Sequence[str] | None = None,
    *,
    runs: int | None = None,
    confidence: float = 0.95,
    ax: Any = None,
) -> Any:
    """Joint confidence regions of two parameters, one for each named result, after `runs` runs in all."""
    named = dict(results) if isinstance(results, Mapping) else {"design": results}
    if not named or not all(isinstance(result, Result) for result in named.values()):
        raise InputError(
            'plot_ellipses takes results by name, as in {"optimal": plan, "current": problem.evaluate(df)}.'
        )
    first = next(iter(named.values()))
    pair = list(first.information.index[:2] if parameters is None else parameters)
    if len(pair) != 2 or not 0 < confidence < 1:
        raise InputError("An ellipse needs two parameters, and a confidence between 0 and 1.")
    angles = np.linspace(0, 2 * np.pi, 361)
    circle = np.sqrt(-2 * np.log1p(-confidence)) * np.array([np.cos(angles), np.sin(angles)])
    curves = {}
    for name, result in named.items():
        chosen = positions(pair, list(result.information.index), "parameters=")
        covariance = result._covariance(runs)[np.ix_(chosen, chosen)]
        if not np.isfinite(covariance).all():
            raise InputError(f"The design {name!r} cannot estimate {listing(pair)}, so its region is unbounded.")
        centre, errors = (np.nan_to_num(np.array(result._setting.nominal)[chosen]), np.sqrt(np.diag(covariance)))
        correlation = np.clip(covariance[0, 1] / errors.prod(), -1, 1)
        shear = np.array([[1, 0], [correlation, np.sqrt(1 - correlation**2)]])
        total = runs or result._setting.previous_runs + (result._setting.runs or 0)
        curves[f"{name} ({total} runs)"] = centre[:, None] + errors[:, None] * (shear @ circle)
    ax = _axes(ax)
    for label, curve in curves.items():
        ax.plot(*curve, label=label)
    ax.plot(*centre, "k+")
    ax.margins(0.05, 0.25)  # room for the legend
    ax.set(
        xlabel=_label(first, pair[0]), ylabel=_label(first, pair[1]), title=f"{100 * confidence:g} % confidence regions"
    )
    ax.legend()
    return ax
