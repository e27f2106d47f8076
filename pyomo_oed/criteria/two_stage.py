"""Two-stage: Ψ(α M⁰ + (1 − α) M), for a design that adds to what is already known."""

from __future__ import annotations

from typing import Any

from ..arrays import matrix_root
from ..errors import InputError, real_number
from .base import BuiltIn, bind
from .estimation import Estimation
from .labels import square_by_parameter
from .names import as_criterion
from .objective import Objective


class TwoStage(BuiltIn):
    """`information` is M⁰ per run, scaled like the model's; a DataFrame is matched by its labels."""

    def __init__(self, criterion: Any, information: Any, alpha: float) -> None:
        self.criterion, self.information = as_criterion(criterion), information
        self.alpha = real_number(alpha, "alpha")
        if not 0 <= self.alpha < 1:
            raise InputError(f"alpha is the earlier stage's share, at least 0 and below 1, not {alpha}.")

    def _bind(self, estimation: Estimation) -> Objective:
        what = "The prior information"
        earlier = matrix_root(square_by_parameter(self.information, estimation.names, what), what)
        return bind(self.criterion, estimation.after(earlier, self.alpha))

    def __str__(self) -> str:
        return f"two-stage {self.criterion}"
