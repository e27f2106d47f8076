"""The plot of the parameters' standard errors against the budget."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..errors import InputError
from ..results.goal import LARGEST_RATIO
from .common import axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The end of the heading of a parameter's relative error, in the table of `precision_by_budget`.
_RELATIVE = "_relative_error"
#: The same for its absolute error.
_ABSOLUTE = "_error"
#: Errors that span more than this factor get a logarithmic axis.
_LOGARITHMIC_SPAN = 20


def plot_budget(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw each parameter's error against the budget. Where the curves flatten, more money stops paying.

    For a `Goal`, the budgets that meet it are shaded.

    Parameters
    ----------
    table : DataFrame
        From `DesignProblem.precision_by_budget`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Save it with ``ax.figure.savefig(path)``.

    Raises
    ------
    InputError
        If ``table`` is no such table.
    """
    columns = [str(column) for column in table.columns] if isinstance(table, pd.DataFrame) else []
    if "runs" not in columns or not any(column.endswith(_ABSOLUTE) for column in columns):
        raise InputError("plot_budget takes the table that problem.precision_by_budget(totals) returns.")
    table = table[table["runs"] > 0]
    ax = axes_for(ax)
    relative = [column for column in columns if column.endswith(_RELATIVE) and np.isfinite(table[column]).any()]
    if relative:
        ending = _RELATIVE
        errors = 100 * table[relative]
        ylabel = "standard error [% of the value]"
    else:
        ending = _ABSOLUTE
        errors = table[[column for column in columns if column.endswith(_ABSOLUTE)]]
        ylabel = "standard error"
    errors = errors.replace(np.inf, np.nan)
    if "goal_ratio" in table and errors.isna().all(axis=None):  # A prediction may need no parameter on its own.
        errors = 100 * np.sqrt(table[["goal_ratio"]]).set_axis(["the goal's worst target"], axis=1)
        ylabel = "standard error [% of the allowed]"
    for column in errors.dropna(axis=1, how="all") if "goal_ratio" in table else errors:
        ax.plot(table.index, errors[column], "o-", label=column.removesuffix(ending))
    if "sensors" in table:
        _mark_changes_of_sensors(ax, table["sensors"])
    largest = errors.max().max()
    if largest > _LOGARITHMIC_SPAN * errors.min().min():
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.2 * largest)
    ax.set(xlabel="budget", ylabel=ylabel, title="Precision by budget")
    if "goal_ratio" in table:
        _mark_goal(ax, table["goal_ratio"])
    ax.legend()
    return ax


def _mark_goal(ax: Axes, ratios: pd.Series) -> None:
    """Shade the budgets from the least that meets the goal, or else say in the title how far off the largest is."""
    sufficient = ratios.index[ratios <= LARGEST_RATIO]
    if not len(sufficient):
        excess = 100 * (np.sqrt(ratios.iloc[-1]) - 1)
        ax.set_title(f"{ax.get_title()}\nGoal not met: at {ratios.index[-1]:g}, an error is {excess:.3g} % too large")
        return
    limits = ax.get_xlim()
    ax.axvspan(sufficient[0], limits[1], color="tab:green", alpha=0.15, label=f"goal met from {sufficient[0]:g}")
    ax.set_xlim(limits)


def _mark_changes_of_sensors(ax: Axes, sensors: pd.Series) -> None:
    """Draw a labelled vertical line at each budget from which other sensors are used."""
    for budget, names in sensors[sensors != sensors.shift()].items():
        ax.axvline(budget, color="grey", linestyle=":")
        ax.annotate(
            names,
            (budget, 1),
            (3, -4),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            rotation=90,
            va="top",
            fontsize="small",
            color="dimgrey",
        )
