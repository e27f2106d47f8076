"""Limits on what the planned runs may cost."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, listing, real_number
from ..tables.columns import numeric_column, renaming
from .where import by_row


@dataclass(frozen=True)
class Budget:
    """An upper limit on the `mean` cost of a run, or on the `total` cost of the planned runs.

    `cost` names a column of the candidates or a predicted output, or is a function of their DataFrame.
    """

    cost: Any
    mean: float | None = None
    _: KW_ONLY
    total: float | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.cost, str) or callable(self.cost)):
            raise InputError("A Budget's cost is the name of a column, or a function of the candidates' DataFrame.")
        if (self.mean is None) == (self.total is None):
            raise InputError("A Budget needs either mean= or total=.")
        real_number(self.total if self.mean is None else self.mean, "A Budget's limit")

    def _label(self) -> str:
        return f"the budget on {self.cost!r}" if isinstance(self.cost, str) else "the budget"

    def _per_run(self, runs: int | None) -> float:
        if self.total is None:
            return float(self.mean or 0.0)
        if runs is None:
            raise InputError("Budget(total=...) needs a number of runs: use exact(runs), or give mean= in its place.")
        return self.total / runs

    def _needs(self, mean: float, runs: int | None) -> str:
        """The limit that corresponds to `mean`, as the user would write it, rounded up."""
        name, value = ("mean", mean) if self.total is None else ("total", mean * (runs or 1))
        shown = float(f"{value:.8g}")
        return f"{name}={shown if shown >= value - 1e-14 * abs(value) else shown + 1e-7 * abs(value):.8g}"

    def _costs(self, frame: pd.DataFrame, in_parts: bool) -> Array:
        if isinstance(self.cost, str):
            matches = [column for column, name in renaming(frame.columns, [self.cost], "the candidates").items()]
            if not matches:
                raise InputError(
                    f"The Budget's cost {self.cost!r} is not among the columns {listing(frame.columns, 30)}."
                )
            return numeric_column(frame, matches[0], "the candidates")
        costs = by_row(self.cost, frame, "The Budget's cost function", in_parts)
        if costs.dtype.kind not in "biuf" or not np.isfinite(costs).all():
            raise InputError("The Budget's cost function must return a finite number, not NaN, for each candidate.")
        return costs.astype(float)


def as_budgets(budgets: Any) -> tuple[Budget, ...]:
    found = tuple(budgets) if isinstance(budgets, Iterable) else () if budgets is None else (budgets,)
    if not all(isinstance(budget, Budget) for budget in found):
        raise InputError('budgets= is a list of Budget objects, such as [Budget("cost", mean=10)].')
    return found
