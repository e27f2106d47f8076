"""The design problems of a campaign, at what its data say of the parameters. Each is swept when it is first needed."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from ..arrays import Mask
from ..criteria.cvar import Robust
from ..errors import OEDError, withheld_warnings
from ..fitting.diagnosis.driver import REJECTED
from ..fitting.result import Fit
from ..hints import RowFunction, TableLike
from ..models.effects import RUN
from ..models.evaluator import Evaluator
from ..models.model import Model, evaluator_of, with_evaluator
from ..models.rigs.evaluator import JointEvaluator
from ..problem.design_problem import DesignProblem
from ..safety.declaration import Safety
from .evidence import Evidence
from .failures import AvoidingFailures, Caution, count_accidents
from .settings import Settings
from .sites import Site, as_argument

_logger = logging.getLogger(__name__)

#: The number of scenarios that are drawn from the prior or from a fit.
_SCENARIOS = 16
#: The first runs are planned for those unasked, unless the space has more candidates than this, or is a Box.
_MOST_FOR_SCENARIOS = 20_000
#: Failures are sporadic if this share of them is at settings that have also worked. Since a setting that fails at its
#: first try is not repeated, even purely random failures show a share far below one.
_SPORADIC_SHARE = 0.25


class Problems:
    """The problems for one set of data. Runs that are pending do not change them."""

    def __init__(
        self, settings: Settings, evidence: Evidence, measured: pd.DataFrame, failed: pd.DataFrame, asked: set[int]
    ) -> None:
        """`asked` has the numbers of the runs that the campaign has planned itself."""
        self._settings = settings
        self._evidence = evidence
        self._measured = measured
        self._failed = failed
        self._asked = asked
        self._outcomes = {site.rig: site.outcomes(measured, failed) for site in settings.sites}
        self._losses = sum(len(outcomes.failed) for outcomes in self._outcomes.values())
        self._problems: dict[Caution, DesignProblem] = {}
        sizes = [np.inf if site.size is None else site.size for site in settings.sites]
        has_only_prior = settings.prior is not None and settings.scenarios is None and not evidence.is_usable
        #: Whether plans are for the mean over the prior, although the user has not asked for that.
        self.averages_unasked = has_only_prior and settings.robust is None and sum(sizes) <= _MOST_FOR_SCENARIOS

    @property
    def cautions(self) -> list[Caution]:
        """The degrees of caution to try, the highest first."""
        if not self._losses:
            return [Caution.LEAST]
        return [Caution.NARROW, Caution.LEAST] if self.are_failures_sporadic else list(Caution)

    @cached_property
    def are_failures_sporadic(self) -> bool:
        """Whether runs fail wherever they are made, so that a failure says little of its neighbourhood."""
        accidents = sum(map(count_accidents, self._outcomes.values()))
        return accidents > 0 and accidents >= _SPORADIC_SHARE * self._losses

    @property
    def tables(self) -> list[pd.DataFrame]:
        """All runs that are back."""
        return [self._measured, self._failed]

    @property
    def made(self) -> Fit | pd.DataFrame | None:
        """The runs that are back, as ``previous=`` takes them."""
        if self._evidence.is_usable:
            return self._evidence.fit
        return self._measured if len(self._measured) else None

    def problem(self, caution: Caution) -> DesignProblem:
        """Return the problem on the user's space, less what this caution rules out."""
        if caution not in self._problems:
            sites = self._settings.sites
            # Only in the user's own form can a condition for all rigs be checked against each.
            where = self._settings.where
            if self._losses:
                where = as_argument({site.rig: self._where(site, caution) for site in sites})
            self._problems[caution] = self._build({site.rig: site.space for site in sites}, where)
        return self._problems[caution]

    def _where(self, site: Site, caution: Caution) -> RowFunction | None:
        outcomes = self._outcomes[site.rig]
        return AvoidingFailures(site.where, outcomes, caution) if len(outcomes.failed) else site.where

    def of_replicates(self) -> DesignProblem:
        """Return the problem whose candidates are the settings of the planned runs that have succeeded."""
        rows = self._measured[self._measured[RUN].isin(self._asked)]
        sites = [site for site in self._settings.sites if len(site.rows_in(rows))]
        spaces = {site.rig: site.space_of_replicates(rows) for site in sites}
        return self._build(spaces, as_argument({site.rig: site.where for site in sites}))

    def _build(self, spaces: Mapping[str | None, Any], where: Any) -> DesignProblem:
        settings = self._settings
        options = dict(settings.problem_options)
        if not settings.bounds.movable.all():  # A cache would not know that some sensitivities are left out.
            options["cache"] = None
        return DesignProblem(
            self._model,
            as_argument(spaces),
            where=where,
            scenarios=self._scenarios,
            prior=settings.prior,
            safety=self._safety,
            **options,
        )

    @cached_property
    def _model(self) -> Model:
        """The model at the estimates. A parameter that the data leave open may have strayed, and keeps its guess."""
        settings = self._settings
        model = settings.model
        evidence = self._evidence
        if evidence.fit is not None and evidence.is_usable:
            model = evidence.fit.model.at(settings.model.parameters[evidence.inference.local.undetermined])
        if settings.bounds.movable.all():
            return model
        return _holding(model, ~settings.bounds.movable)

    @property
    def robust(self) -> Robust | None:
        """The user's own; or else the average, as long as there is only the prior."""
        if self._scenarios is None:
            return None
        return self._settings.robust or ("average" if self.averages_unasked else None)

    @cached_property
    def _scenarios(self) -> TableLike | None:
        """Draws from the fit if there are any; else the user's own table, or draws from the prior."""
        settings = self._settings
        if settings.robust is None and not self.averages_unasked:
            return None
        if self._trusted_draws is not None:
            return self._trusted_draws
        prior = settings.parameter_prior
        if settings.scenarios is not None or prior is None:
            return settings.scenarios
        thetas = np.tile(settings.model.parameters.to_numpy(), (4 * _SCENARIOS, 1))
        thetas[:, prior.covered] = prior.draw(len(thetas), np.random.default_rng(settings.seed))
        lower, upper = settings.bounds
        thetas = np.where(settings.bounds.movable, thetas, lower)
        is_within = ((thetas >= lower) & (thetas <= upper)).all(axis=1)
        thetas = thetas[is_within] if is_within.any() else settings.bounds.clip(thetas)
        return pd.DataFrame(thetas[:_SCENARIOS], columns=prior.names)

    @cached_property
    def _trusted_draws(self) -> pd.DataFrame | None:
        """Draws from the fit, if it bounds all parameters, has passed its test so far, and can be drawn from."""
        evidence = self._evidence
        if evidence.fit is None or not evidence.is_determined:
            return None
        if evidence.p_value < REJECTED or evidence.inference.estimate.twin is not None:
            return None
        try:
            with withheld_warnings() as doubts:
                draws = evidence.fit.scenarios(_SCENARIOS, seed=self._settings.seed)
        except OEDError as error:
            doubts = [str(error)]
        for doubt in doubts:
            _logger.info("The fit cannot yet say how uncertain the parameters are. %s", doubt)
        return None if doubts else draws

    @cached_property
    def _safety(self) -> Safety | None:
        """The user's, under the fit once that can be trusted."""
        settings = self._settings
        safety = settings.safety
        if safety is None:
            return None
        if self._trusted_draws is not None:
            return replace(safety, under=self._evidence.fit)
        return replace(safety, under=settings.first_uncertainty)


def _holding(model: Model, held: Mask) -> Model:
    """Return the model without sensitivities to the `held` parameters, so that plans take those as known."""
    evaluator = evaluator_of(model)
    if not isinstance(evaluator, JointEvaluator):
        return with_evaluator(model, evaluator.holding(held))
    rigs = {name: rig.holding(held[evaluator.positions[name]]) for name, rig in evaluator.rigs.items()}
    return with_evaluator(model, cast(Evaluator, evaluator.with_rigs(rigs)))
