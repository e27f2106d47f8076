"""Tabulates the precision that each of several total budgets buys."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from ..errors import InfeasibleError, InputError, real_number
from ..progress import progress
from ..results.goal import goal_facts_of
from ..results.record import blocks_of, sampling_of
from ..results.result import Result
from ..tables.columns import EXPERIMENT, SENSOR

#: Returns the plan for a total, and what it spends. If the flag is set, its error says which total would do.
Planner = Callable[[float, bool], tuple[Result, float]]


def precision_by_budget(plan_for: Planner, totals: Iterable[float], names: Sequence[str]) -> pd.DataFrame:
    """Return a row for each total, with the best plan's size and the standard errors of the parameters `names`.

    A total that buys no plan gets infinite errors. If even the largest buys none, that error is raised.
    """
    ascending = _checked_totals(totals)
    rows = []
    with progress(len(ascending), "planning", "budgets") as advance:
        for total in ascending:
            is_largest = total == ascending[-1]
            try:
                plan, spent = plan_for(total, is_largest)
                rows.append(_describe_plan(plan, spent))
            except InfeasibleError:
                if is_largest:
                    raise
                rows.append({"spent": 0.0, "runs": 0, "blocks": 0, "samples": 0, "sensors": "", "efficiency": 0.0})
            advance(1)
    # The largest total has a plan, so its row has just the columns that apply.
    table = pd.DataFrame(rows, index=pd.Index(ascending, name="budget"), columns=list(rows[-1]))
    error_columns = [f"{name}{ending}" for name in names for ending in ("_error", "_relative_error")]
    return table.fillna(dict.fromkeys([*error_columns, "goal_ratio"], np.inf))


def _checked_totals(totals: Iterable[float]) -> list[float]:
    """Return the distinct totals in ascending order."""
    is_collection = isinstance(totals, Iterable) and not isinstance(totals, str)
    given = list(totals) if is_collection else []
    if not given:
        raise InputError("The totals are a list of budgets to compare, such as [2000, 5000, 10000].")
    return sorted({real_number(total, "A total") for total in given})


def _describe_plan(plan: Result, spent: float) -> dict[str, object]:
    """Return a plan's row of the table."""
    row: dict[str, object] = {"spent": spent, "runs": int(plan.design["runs"].sum())}
    if (blocks := blocks_of(plan)) is not None:
        row["blocks"] = plan.design[blocks.name].nunique()
    sampling = sampling_of(plan)
    if plan.samples is not None and sampling is not None:
        # Online readings are no samples, and sensors that read at the same time share one.
        is_online = plan.samples[SENSOR].isin(sampling.online)
        samples = plan.samples[~is_online].drop(columns=SENSOR).drop_duplicates()
        row["samples"] = int(plan.design["runs"].to_numpy()[samples[EXPERIMENT]].sum())
        if sampling.reads:
            row["sensors"] = ", ".join(sampling.reads)
    row["efficiency"] = plan.efficiency
    if (goal := goal_facts_of(plan)) is not None:
        row["goal_ratio"] = goal.ratio
    precision = plan.precision()
    row.update(precision["standard_error"].add_suffix("_error"))
    row.update(precision["relative_error"].dropna().add_suffix("_relative_error"))
    return row
