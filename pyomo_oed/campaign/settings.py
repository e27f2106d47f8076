"""What the user has asked of a campaign. All that can be checked without solving the model is checked at once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..criteria.base import Criterion
from ..criteria.cvar import Robust, check_robust
from ..criteria.goal import Goal
from ..design.options import AtLeast
from ..errors import InputError, listing, whole_number
from ..fitting.bounds import Bounds
from ..fitting.specification import is_robust_loss, read_estimated
from ..hints import RowFunction, TableLike
from ..models.model import Model, evaluator_of
from ..models.prior import ParameterPrior, Prior, prior_for
from ..problem.risks import StatedSafety
from ..problem.scenarios import Scenarios
from ..safety.declaration import Safety, Under
from ..spaces.budget import Budget
from .sites import Site

#: Without `max_runs`, a campaign ends after so many runs, so that a loop that nobody watches cannot go on for ever.
DEFAULT_MOST_RUNS = 1000


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `Campaign`, which describes them."""

    #: The model at the first guess.
    model: Model
    sites: list[Site]
    #: The user's own, of which each site has its part.
    where: RowFunction | Mapping[str, RowFunction] | None
    goal: Goal
    prior: Prior | None
    bounds: Bounds
    max_runs: int | None
    criterion: Criterion | None
    safety: Safety | None
    scenarios: TableLike | None
    robust: Robust | None
    budgets: tuple[Budget, ...]
    at_least: AtLeast
    seed: int
    #: The arguments that go unchanged to `DesignProblem`, to `exact` and to `fit`.
    problem_options: Mapping[str, Any]
    plan_options: Mapping[str, Any]
    fit_options: Mapping[str, Any]

    @property
    def most_runs(self) -> int:
        return DEFAULT_MOST_RUNS if self.max_runs is None else self.max_runs

    @property
    def parameter_count(self) -> int:
        """The number of parameters that are to be estimated."""
        return int(self.bounds.movable.sum())

    @property
    def parameter_prior(self) -> ParameterPrior | None:
        return None if self.prior is None else prior_for(self.prior, evaluator_of(self.model).parameters)

    @property
    def first_uncertainty(self) -> Under | None:
        """What `safety` holds under until there is a fit."""
        own = None if self.safety is None else self.safety.under
        return next((under for under in (own, self.prior, self.scenarios) if under is not None), None)

    @property
    def block_sizes(self) -> list[int]:
        """The number of runs that each site makes at a time."""
        return [site.block_size for site in self.sites]

    def check(self) -> None:
        """Raise an InputError now for what a plan or a fit would refuse later, when runs have been spent."""
        parameters = evaluator_of(self.model).parameters
        read_estimated(self.fit_options["estimate_noise"])
        is_robust_loss(self.fit_options["loss"])
        if self.fit_options["starts"] is not None:
            whole_number(self.fit_options["starts"], "starts")
        if self.scenarios is not None:
            Scenarios.read(self.scenarios, parameters)
        if self.robust is not None:
            check_robust(self.robust)
        StatedSafety.read(self.safety, parameters, self.parameter_prior, None)
        if self.safety is not None and self.first_uncertainty is None:
            raise InputError(
                "Until there is a fit, Safety needs to know how uncertain the parameters are. Give the campaign a "
                "prior=, or write Safety(..., under=)."
            )
        held = self.model.parameters.index[~self.bounds.movable]
        if named := [name for name in held if name in self.goal.errors]:
            raise InputError(f"The goal names {listing(named)}, which equal bounds= hold. Leave it out of one of them.")


def at_first_guess(model: Model, prior: Prior | None, bounds: Bounds) -> Model:
    """Return the model at the prior's means, as far as there are any, and within the bounds."""
    parameters = evaluator_of(model).parameters
    guess = parameters.nominal
    if prior is not None:
        read = prior_for(prior, parameters)
        guess = np.where(read.covered, read.mean, guess)
    return model.at(pd.Series(bounds.clip(guess), parameters.names))
