"""What the runs that are back say: the fit, its errors beside the goal, and the outcome of its tests."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..errors import InputError, ModelError, listing, withheld_warnings
from ..fitting.bands import CONFIDENCE
from ..fitting.diagnosis.driver import REJECTED, Diagnosis, diagnose
from ..fitting.fit import fit
from ..fitting.form import Form, form_of, is_undecided, unreplicated_outputs
from ..fitting.goal_errors import goal_errors
from ..fitting.inference import MEETS_THE_DATA, Inference
from ..fitting.prior_notes import conflict_with_prior, notes_on_prior
from ..fitting.result import Fit, inference_of
from ..fitting.rig_notes import untested_rigs
from ..fitting.verdict import verdict
from ..fitting.words import format_p_value, with_noun
from ..models.effects import RUN
from .settings import Settings

_logger = logging.getLogger(__name__)

#: A fit on which a campaign may stop has at least so many starts, since a wrong guess can lead to a local minimum.
_THOROUGH_STARTS = 8
#: An estimated noise needs replicates with so many degrees of freedom. With fewer, their F test passes a misfit of
#: three times the noise.
_LEAST_REPLICATES = 4
#: A prior that the data contradict does no harm if it moves no estimate by more than this share of its error, which
#: lowers the coverage of 95 % limits to 92 %.
_HARMLESS_PULL = 0.5
#: Residuals that a stated noise gives less than this chance count in its place. A short campaign could otherwise stop
#: with half its true errors, before any test can tell.
_SUSPICIOUS = 0.1
#: A reading of a check is bad by accident with this chance, or with that among the other runs if that is higher.
_BLUNDER_CHANCE = 0.05


class _SetAside(NamedTuple):
    """The bad readings among the checks, and the binomial chance of so many."""

    readings: int
    p_value: float


@dataclass(frozen=True, eq=False)
class Evidence:
    """The fit to a campaign's data, if there is one."""

    settings: Settings
    #: The numbers of the runs that were made to show a lack of fit.
    checks: Sequence[int]
    fit: Fit | None
    #: Why there is none, if there are data.
    failure: str | None = None
    #: What the fit would have warned of.
    warnings: list[str] = field(default_factory=list)

    @staticmethod
    def of(settings: Settings, measured: pd.DataFrame, checks: Sequence[int], is_thorough: bool = False) -> Evidence:
        """Fit the data. Each fit begins at the first guess, so it does not depend on the order in which they came."""
        if not len(measured):
            return Evidence(settings, checks, None)
        options = dict(settings.fit_options)
        if is_thorough:
            options["starts"] = max(options["starts"] or 1, _THOROUGH_STARTS)
        try:
            with withheld_warnings() as warnings:
                fitted = fit(settings.model, measured, prior=settings.prior, **options)
        except (InputError, ModelError) as error:
            _logger.info("There is no fit yet: %s", error)
            return Evidence(settings, checks, None, str(error))
        return Evidence(settings, checks, fitted, None, warnings)

    @property
    def inference(self) -> Inference:
        assert self.fit is not None
        return inference_of(self.fit)

    @property
    def is_usable(self) -> bool:
        """Whether there is a fit that has reached a minimum, with a noise by which further runs can be planned."""
        return self.fit is not None and self.fit.converged and self.inference.noise_scale > 0

    @property
    def shortfall(self) -> str:
        """Why the fit is not usable, as a sentence."""
        if self.fit is None:
            return self.failure or "There are no data."
        if self.fit.converged:
            return MEETS_THE_DATA
        return f"It has not converged: {self.inference.estimate.shortfall}."

    @property
    def is_determined(self) -> bool:
        """Whether the fit is usable, and leaves no parameter open."""
        return self.is_usable and not self.inference.local.undetermined.any()

    @cached_property
    def targets(self) -> pd.DataFrame | None:
        """The table of `goal_errors`. There is none if the goal's model cannot be solved at these estimates."""
        if not self.is_usable:
            return None
        try:
            with withheld_warnings() as doubts:
                targets = goal_errors(self.settings.goal, self.inference)
        except ModelError as error:
            self.warnings.append(f"The goal cannot be judged at these estimates. {error}")
            return None
        self.warnings.extend(doubts)
        return targets

    @cached_property
    def ratios(self) -> pd.Series:
        """Each target's standard error over the allowed one, which is infinite if that is not known.

        An estimated noise counts by Student's t. A campaign would otherwise stop when that happens to come out low.
        """
        targets = self.targets
        if targets is None:
            return pd.Series([math.inf], ["the goal"])
        errors = targets["standard_error"]
        if self.inference.estimates_noise:
            by_limits = (targets["upper"] - targets["lower"]) / (2 * special.ndtri((1 + CONFIDENCE) / 2))
            errors = np.fmax(errors, by_limits)
        return (self._birge_ratio * errors / targets["allowed"]).fillna(math.inf)

    @property
    def _birge_ratio(self) -> float:
        """The size of the residuals over that of a stated noise, where they are suspiciously large, or else one."""
        squares = self._diagnosis.squares
        if self.inference.estimates_noise or not squares.freedom or squares.p_value >= _SUSPICIOUS:
            return 1.0
        return squares.scale

    @property
    def on_noise(self) -> str:
        """A sentence to follow one on the `ratio`, if a stated noise seems wrong."""
        if self._birge_ratio > 1:
            return f" That allows for residuals of {self._birge_ratio:.2g} times the stated noise."
        if self._diagnosis.lack_of_fit.is_noise_overstated:
            return " But the data scatter far less than the stated noise: check noise=, or use estimate_noise=True."
        return ""

    @property
    def notes(self) -> list[str]:
        """What a reader of the errors must know."""
        if not self.is_usable:
            return self.warnings
        inference = self.inference
        names = np.array(inference.model.parameters.names)
        notes = list(self.warnings)
        if (on_bound := inference.local.held & inference.local.bounds.movable).any():
            notes.append(
                f"On a bound: {listing(names[on_bound])}. The goal's errors count that as uncertain, so they are "
                "larger than those of the fit, which takes it as known."
            )
        if inference.local.undetermined.any():
            notes.append(f"The data do not determine {listing(names[inference.local.undetermined])}.")
        if bad := int(inference.bad_readings.sum()):
            notes.append(f"Huber's loss has discounted {with_noun(bad, 'bad reading')}; the fit names them.")
        return [*notes, *notes_on_prior(inference, self._diagnosis)]

    @property
    def ratio(self) -> float:
        return float(self.ratios.max())

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        return diagnose(self.inference)

    @cached_property
    def form(self) -> Form:
        """The code of the fit. A rig whose own runs are saturated makes all so, since its estimates count too."""
        form = form_of(self.inference, self._diagnosis)
        return Form.SATURATED if form is not Form.REJECTED and untested_rigs(self.inference) else form

    @cached_property
    def _checks_set_aside(self) -> _SetAside:
        """Huber's loss may call the very readings bad that show a misfit, and the fit's own test then omits them."""
        data = self.inference.data
        is_check = data.frame[RUN].iloc[data.rows].isin(self.checks).to_numpy()
        is_bad = self.inference.bad_readings
        count = int(is_bad[is_check].sum())
        chance = max(_BLUNDER_CHANCE, (is_bad[~is_check].sum() + 1) / (data.measured[~is_check].sum() + 2))
        return _SetAside(count, float(special.bdtrc(count - 1, int(data.measured[is_check].sum()), chance)))

    @property
    def bad_checks(self) -> int:
        """The number of the checks' readings that Huber's loss has set aside."""
        return self._checks_set_aside.readings

    @property
    def p_value(self) -> float:
        """The least p-value of the tests of the form and of the stated errors, or one if there is no test."""
        diagnosis = self._diagnosis
        least = float(np.fmin(np.fmin(diagnosis.p_value, diagnosis.form_p_value), self._checks_set_aside.p_value))
        return min(least, REJECTED / 2) if self.form is Form.REJECTED else least

    @property
    def verdict(self) -> str:
        """Why the model has failed its test."""
        count, p_value = self._checks_set_aside
        if p_value > self.p_value:
            return verdict(self.inference, self._diagnosis)
        return (
            f"The model misses {count} readings of the runs that were chosen to test it, by so much that Huber's loss "
            f"has set them aside. That is too many for accidents ({format_p_value(p_value)}). Look at plot_residuals."
        )

    @property
    def needs_replicates(self) -> bool:
        """Whether only repeated runs can tell the noise from a misfit."""
        if not self.inference.estimates_noise:
            return is_undecided(self.inference, self._diagnosis)
        has_few = self._diagnosis.lack_of_fit.pure_error.freedom < _LEAST_REPLICATES
        return has_few or bool(unreplicated_outputs(self.inference))

    @cached_property
    def is_held_by_wrong_prior(self) -> bool:
        """Whether the data contradict the prior, and that still pulls the estimates noticeably."""
        inference = self.inference
        prior = inference.prior
        if prior is None or not conflict_with_prior(inference)[1] < REJECTED:
            return False
        gradient = prior.residuals(inference.theta) @ prior.jacobian(inference.theta)
        return bool(np.linalg.norm(gradient @ inference.root) > _HARMLESS_PULL)

    @property
    def has_rival_minimum(self) -> bool:
        """Whether other estimates fit as well, unless the goal concerns only parameters in which the two agree."""
        twin = self.inference.estimate.twin
        if twin is None or self.targets is None:
            return False
        shifts = pd.Series(np.abs(twin - self.inference.theta), self.inference.model.parameters.names)
        return not (shifts.reindex(self.targets.index) <= self.targets["allowed"]).all()
