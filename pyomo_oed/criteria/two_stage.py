"""The two-stage criterion Ψ(α M⁰ + (1 − α) M), for a design that augments what is already known.

The form is that of Schmid, Seufert and Bortz, "Adaptive discretization algorithms for locally optimal experimental
design".
"""

from __future__ import annotations

import pandas as pd
from numpy.typing import ArrayLike

from ..arrays import matrix_root
from ..errors import InputError, real_number
from .base import BuiltIn, Criterion, bind
from .estimation import Estimation
from .labels import square_by_parameter
from .names import as_criterion
from .objective import Objective


class TwoStage(BuiltIn):
    """A criterion for runs that add to what is already known: Ψ(α M⁰ + (1 − α) M).

    If you have the earlier runs themselves, ``previous=`` of `DesignProblem.solve` and `exact` is simpler. If the
    problem has a ``prior``, that counts beside M⁰, which must therefore be of the runs alone.

    Parameters
    ----------
    criterion : str or Criterion
        Ψ.
    information : DataFrame or matrix
        M⁰, the mean information of one earlier run, on the scale of the model's ``information``. A DataFrame is matched
        by its labels, and a matrix is in the parameters' order.
    alpha : float
        The earlier runs' share of all runs: n₀ / (n₀ + n) for n₀ earlier and n new ones.

    Raises
    ------
    InputError
        If ``alpha`` is not at least 0 and below 1, or the criterion is unknown.

    Notes
    -----
    Names and shapes are checked when the criterion is used, which raises `InputError` if they do not fit the model.
    """

    def __init__(self, criterion: str | Criterion, information: ArrayLike | pd.DataFrame, alpha: float) -> None:
        self.criterion = as_criterion(criterion)
        self.information = information
        self.alpha = real_number(alpha, "alpha")
        if not 0 <= self.alpha < 1:
            raise InputError(f"alpha is the earlier stage's share, at least 0 and below 1, not {alpha}.")

    def _bind(self, estimation: Estimation) -> Objective:
        what = "The prior information"
        earlier = matrix_root(square_by_parameter(self.information, estimation.names, what), what)
        return bind(self.criterion, estimation.after(earlier, self.alpha))

    def __str__(self) -> str:
        return f"two-stage {self.criterion}"
