"""A prior as plain data, which a result keeps so that a later problem can take it over with the runs."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd
from scipy import special

from ..components.units import conversion
from ..errors import InputError, listing
from ..models.parameters import Parameters
from ..models.prior import ParameterPrior, Prior, prior_for


@dataclass(frozen=True)
class StatedPrior:
    """The arguments of a `Prior`, by single parameter. Its names are those of the saved format."""

    mean: dict[str, float]
    #: For the log-normal parameters.
    factor: dict[str, float]
    #: Of the other parameters, in the order of `mean`.
    covariance: list[list[float]]
    units: dict[str, str]

    @staticmethod
    def of(prior: ParameterPrior, units: dict[str, str]) -> StatedPrior:
        """Return the prior of a model whose parameters have these `units`."""
        names = list(compress(prior.names, prior.covered))
        factors = np.exp(special.ndtri(0.975) * prior.deviations[prior.is_logarithmic])
        root = prior.root[~prior.is_logarithmic[prior.covered]]
        return StatedPrior(
            mean=dict(zip(names, prior.mean[prior.covered].tolist())),
            factor=dict(zip(compress(prior.names, prior.is_logarithmic), factors.tolist())),
            covariance=(root @ root.T).tolist(),
            units={name: units[name] for name in names if name in units},
        )

    def declared(self, units: dict[str, str]) -> Prior:
        """Return the prior in other `units`, or raise an InputError if it cannot be converted."""
        mean = {}
        scales = {}
        for name, value in self.mean.items():
            offset, scale = conversion(self.units.get(name), units.get(name))
            mean[name] = offset + scale * value
            if name not in self.factor:
                scales[name] = scale
            elif offset:
                raise InputError(
                    f"A factor on {name} means something else in {self.units[name]} than in {units[name]}."
                )
        covariance = None
        if scales:
            scale_of_each = list(scales.values())
            matrix = np.array(self.covariance) * np.outer(scale_of_each, scale_of_each)
            covariance = pd.DataFrame(matrix, list(scales), list(scales))
        return Prior(mean, factor=self.factor or None, covariance=covariance)

    def over(self, parameters: Parameters, what: str) -> ParameterPrior:
        """Return the prior over another model's parameters. `what` names its origin in errors."""
        cure = "Pass a table of the runs in its place, and give the DesignProblem its own prior=."
        if unknown := [name for name in self.mean if name not in parameters.names]:
            raise InputError(
                f"{what} brings a prior on {listing(unknown)}, but the model's parameters are "
                f"{listing(parameters.names, 30)}. {cure}"
            )
        try:
            return prior_for(self.declared(parameters.units), parameters)
        except InputError as error:
            raise InputError(f"{what} brings a prior in other units than the model has. {error} {cure}") from None
