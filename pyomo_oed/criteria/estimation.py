"""What a criterion is applied to: the parameters, the information on offer, and that already in hand."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..models.parameters import Parameters
from ..plant.predictions import OwnPredictions
from .basis import Basis


@dataclass(frozen=True)
class Laboratory:
    """The model that is to be fitted, in one scenario."""

    parameters: Parameters
    theta: Array
    predictions: OwnPredictions
    #: The names of what can be set, and of what is measured.
    inputs: Sequence[str]
    outputs: Sequence[str]


@dataclass(frozen=True)
class Estimation:
    """A criterion judges priorᵀprior + share · M, where M is the information of the new runs."""

    names: Sequence[str]
    #: Rows R with RᵀR the candidates' mean information.
    root: Array
    #: The relative error of the sensitivities.
    accuracy: float
    #: Rows whose RᵀR is the information in hand.
    prior: Array
    share: float = 1.0
    scenario: int = 0
    #: None for a bare matrix.
    laboratory: Laboratory | None = None

    def after(self, earlier: Array, alpha: float) -> Estimation:
        """The same after further earlier runs: Ψ(α earlierᵀearlier + (1 − α) ·) of what is judged here."""
        prior = np.vstack([np.sqrt(alpha) * earlier, np.sqrt(1 - alpha) * self.prior])
        return replace(self, prior=prior, share=(1 - alpha) * self.share)

    def basis(self) -> Basis:
        return Basis(np.vstack([np.sqrt(self.share) * self.root, self.prior]), self.accuracy)
