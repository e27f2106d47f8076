"""Robust designs: one criterion over several sets of parameter values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..criteria.average import Sum
from ..criteria.objective import Objective
from ..criteria.worst import Maximum
from ..errors import InputError, listing
from ..finite.space import Found
from ..models.model import Model
from ..tables.columns import as_frame, numeric_column, renaming


@dataclass(frozen=True)
class Scenarios:
    #: The nominal values, and then a row for each scenario.
    thetas: Array
    probabilities: Array
    labels: pd.Index

    @staticmethod
    def read(table: Any, model: Model) -> Scenarios:
        frame, names = as_frame(table, "scenarios="), model._parameters
        frame = frame.rename(columns=renaming(frame.columns, [*names, "weight"], "scenarios="))
        unknown = [column for column in frame if column not in names and column != "weight"]
        if unknown or not len(frame) or not set(names) & set(frame):
            raise InputError(
                f"scenarios= needs a row for each scenario, and columns among the parameters {listing(names)} "
                f"and weight; it has {len(frame)} rows and the columns {listing(frame.columns)}."
            )
        thetas = np.tile(model._theta, (len(frame) + 1, 1))
        for column, name in enumerate(names):
            if name in frame:
                thetas[1:, column] = numeric_column(frame, name, "scenarios=")
        for theta in thetas:
            model._require_scalable(theta)
        weighted = "weight" in frame and "weight" not in names
        weights = numeric_column(frame, "weight", "scenarios=") if weighted else np.ones(len(frame))
        if (weights <= 0).any():
            raise InputError("The weight of every scenario must be positive. Drop the others.")
        return Scenarios(thetas, weights / weights.sum(), frame.index)


def least_efficiency(parts: Sequence[Objective], optima: Sequence[Found]) -> tuple[Objective, float]:
    """The maximum of the criteria, each relative to its optimum; and how far those optima's gaps can move it.

    A logarithmic criterion, such as D, becomes Ψ − Ψ*, and a homogeneous one, such as A, Ψ/Ψ*. Both are
    the same falling function of the efficiency in every scenario.
    """
    scaled, doubt = [], 0.0
    for part, best in zip(parts, optima):
        once, twice, fourfold = (part.value(best.rows, best.weights, times) for times in (1.0, 2.0, 4.0))
        if np.isclose(once - twice, twice - fourfold, rtol=1e-7, atol=0):
            factor, offset = 1.0, -once
        elif once != 0 and np.isclose(twice / once, fourfold / twice, rtol=1e-7, atol=0):
            factor, offset = 1 / abs(once), 0.0
        else:
            raise InputError(
                'robust="worst" needs a criterion that is logarithmic like D or homogeneous like A, so that '
                'efficiencies can be compared. This one is neither: use robust="average".'
            )
        scaled.append(Sum([part], np.array([factor]), offset))
        doubt = max(doubt, 2 * factor * best.gap)
    return Maximum(scaled), doubt
