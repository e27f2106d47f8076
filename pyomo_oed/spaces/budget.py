"""The `Budget`, a linear limit on what the planned runs may cost, and the costs of the candidates."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, listing, real_number
from ..hints import RowFunction
from ..tables.columns import numeric_column, renaming
from .where import call_by_row


@dataclass(frozen=True)
class Budget:
    """An upper limit on what the new runs may cost, for ``budgets=`` of `DesignProblem.solve` and `exact`.

    Give either ``mean`` or ``total``. Earlier runs do not count.

    Parameters
    ----------
    cost : str or callable
        The cost of one run: the name of an input, a predicted output or another column of the candidates; or a
        function that maps a DataFrame of those to a number for each row. It must judge each row by itself. With
        `Sampling`, a row is a run at its last sample, and the column ``cost`` has its price.
    mean : float, optional
        The most that a run may cost on average.
    total : float, optional
        The most that all runs may cost together. It needs a number of runs, or ``exact(None)``, which chooses it.

    Raises
    ------
    InputError
        If ``cost`` is neither a name nor a function, or if there is not exactly one finite limit.

    Examples
    --------
    >>> hours = oed.Budget("t", total=40)
    >>> heating = oed.Budget(lambda df: 0.2 * (df["T"] - 300), mean=5)
    """

    cost: str | RowFunction
    mean: float | None = None
    _: KW_ONLY
    total: float | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.cost, str) or callable(self.cost)):
            raise InputError("A Budget's cost is the name of a column, or a function of the candidates' DataFrame.")
        if (self.mean is None) == (self.total is None):
            raise InputError("A Budget needs either mean= or total=.")
        real_number(self.total if self.mean is None else self.mean, "A Budget's limit")


def budget_label(budget: Budget) -> str:
    """Return how a message calls the budget."""
    return f"the budget on {budget.cost!r}" if isinstance(budget.cost, str) else "the budget"


def per_run(budget: Budget, runs: int | None) -> float:
    """Return the limit on the mean cost of a run, if `runs` runs are made. None stands for an approximate design."""
    if budget.total is None:
        return float(budget.mean or 0.0)
    if runs is None:
        raise InputError(
            "Budget(total=...) needs a number of runs: use exact(runs) or runs=, or give mean= in its place."
        )
    return budget.total / runs


def less_payments(budgets: Sequence[Budget], payments: Array, runs: int | None) -> tuple[Budget, ...]:
    """Return what is left of the budgets for so many runs, once a payment has been made from each."""
    left = []
    for budget, paid in zip(budgets, payments.tolist()):
        if budget.total is not None:
            left.append(replace(budget, total=budget.total - paid))
        else:
            left.append(replace(budget, mean=(budget.mean or 0.0) - paid / (runs or 1)))
    return tuple(left)


def format_limit(budget: Budget, mean: float, runs: int | None) -> str:
    """Return the argument of `Budget` that allows this `mean` cost, as the user would write it.

    It has eight digits and is rounded up, so that a user who copies it from a message gets a feasible problem.
    """
    if budget.total is None:
        keyword = "mean"
        limit = mean
    else:
        keyword = "total"
        limit = mean * (runs or 1)
    rounded = float(f"{limit:.8g}")
    if rounded < limit - 1e-14 * abs(limit):
        rounded += 1e-7 * abs(limit)  # at least one unit in the eighth digit
    return f"{keyword}={rounded:.8g}"


def costs_of(budget: Budget, frame: pd.DataFrame, in_parts: bool) -> Array:
    """Return the budget's cost of each row. `in_parts` says that `frame` is only a part of the candidates."""
    return costs_by(budget.cost, frame, in_parts, "The Budget's cost")


def costs_by(cost: str | RowFunction, frame: pd.DataFrame, in_parts: bool, what: str) -> Array:
    """Return the cost of each row, from a column's name or a function. Errors call the cost `what`."""
    if isinstance(cost, str):
        matches = list(renaming(frame.columns, [cost], "the candidates"))
        if not matches:
            raise InputError(f"{what} {cost!r} is not among the columns {listing(frame.columns, 30)}.")
        return numeric_column(frame, matches[0], "the candidates")
    costs = call_by_row(cost, frame, f"{what} function", in_parts)
    if costs.dtype.kind not in "biuf" or not np.isfinite(costs).all():
        raise InputError(f"{what} function must return a finite number, not NaN, for each candidate.")
    return costs.astype(float)


def as_budgets(budgets: Iterable[Budget] | Budget | None) -> tuple[Budget, ...]:
    """Return the user's ``budgets=`` argument as a tuple, or raise `InputError`."""
    if budgets is None:
        return ()
    given = tuple(budgets) if isinstance(budgets, Iterable) else (budgets,)
    if not all(isinstance(budget, Budget) for budget in given):
        raise InputError('budgets= is a list of Budget objects, such as [Budget("cost", mean=10)].')
    return given
