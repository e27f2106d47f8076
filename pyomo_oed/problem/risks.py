"""The risk of a problem's runs: its `Safety`, if it has one, and what `Result.risk` reports."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from ..errors import InputError, listing, warn
from ..fitting.result import Fit, inference_of
from ..models.evaluator import effects_of
from ..models.parameters import Parameters
from ..models.prior import ParameterPrior, Prior, prior_for
from ..safety.acceptance import FRESH_SEED, LEAST_REPORTED_DRAWS, Acceptance
from ..safety.declaration import Safety, Under
from ..safety.exposure import Exposure
from ..safety.hazards import Hazards, Premises
from ..safety.report import breach_note, near_limit_notes, nominal_margins, risk_table, safety_notes
from ..safety.uncertainty import DiscreteDistribution, Distribution, FitDistribution, PriorDistribution, Uncertainty
from ..sensitivities.evaluation import Status
from ..sweep.sensitivity_table import SensitivityTable
from ..tables.columns import EXPERIMENT
from .presentation import Presentation
from .scenarios import Scenarios

#: The form of `where=` is learnt from up to this many samples that it allows, and as many that it refuses.
_EXAMPLES = 128
#: So many of them show how large a margin usually is. Nobody has asked for those solves, so they are few.
_TYPICAL = 8


def read_under(under: Under, parameters: Parameters) -> Distribution:
    """Return the distribution that the user's `under=` stands for."""
    if isinstance(under, Prior):
        return PriorDistribution(prior_for(under, parameters), parameters)
    if isinstance(under, Fit):
        fit = inference_of(under)
        fitted = fit.model.parameters.names
        if not set(fitted) & set(parameters.names):
            raise InputError(
                f"under= is a fit of {listing(fitted)}, but this model has the parameters {listing(parameters.names)}. "
                "Give shared parameters the same name."
            )
        return FitDistribution(fit, parameters)
    if not isinstance(under, pd.DataFrame | dict | list):
        raise InputError(f"under= takes a Prior, a Fit or a table of scenarios, not a {type(under).__name__}.")
    try:
        return _discrete(Scenarios.read(under, parameters))
    except InputError as error:
        raise InputError(f"under= is read as a table of scenarios. {error}") from None


def _discrete(scenarios: Scenarios) -> DiscreteDistribution:
    return DiscreteDistribution(
        scenarios.thetas[1:], scenarios.probabilities, f"the {len(scenarios.labels):,} scenario(s)"
    )


@dataclass(frozen=True)
class StatedSafety:
    """A problem's `safety=`, checked before anything is solved."""

    probability: float
    #: None if only the random effects are uncertain.
    distribution: Distribution | None

    @staticmethod
    def read(
        safety: Safety | None, parameters: Parameters, prior: ParameterPrior | None, scenarios: Scenarios | None
    ) -> StatedSafety | None:
        if safety is None:
            return None
        if not isinstance(safety, Safety):
            raise InputError(f"safety= takes Safety(0.95, under=prior), not a {type(safety).__name__}.")
        if safety.under is not None:
            return StatedSafety(safety.probability, read_under(safety.under, parameters))
        if prior is not None and scenarios is not None:
            raise InputError(
                "The problem has both prior= and scenarios=. Say which Safety is to hold under, by under=."
            )
        return StatedSafety(safety.probability, own_distribution(parameters, prior, scenarios))


def own_distribution(
    parameters: Parameters, prior: ParameterPrior | None, scenarios: Scenarios | None
) -> Distribution | None:
    """Return what a problem itself knows of its parameters."""
    if prior is not None:
        return PriorDistribution(prior, parameters)
    return None if scenarios is None else _discrete(scenarios)


@dataclass(frozen=True)
class Assessment:
    """What a result keeps of the risk of its runs under the problem's `Safety`."""

    table: pd.DataFrame
    notes: list[str]
    #: The warning, without its subject, for runs that are not safe enough. Only the user's own design has such.
    breach: str | None


class Given(Protocol):
    """A design of the user's own, which `GivenDesign` describes."""

    def samples_by_experiment(self) -> list[pd.DataFrame] | None: ...


class RiskAssessor(Protocol):
    """What a result asks of the risks of one model, which `Risks` describes, or of several rigs."""

    def assessment(self, presentation: Presentation, given: Given | None) -> Assessment | None: ...

    def nominal_notes(self, presentation: Presentation) -> list[str]: ...

    def table(self, presentation: Presentation, given: Given | None, under: Under | None) -> pd.DataFrame: ...


class Risks:
    """Assesses the runs of a problem's results. Nothing is solved until that is asked for."""

    def __init__(
        self, premises: Premises, swept: SensitivityTable, safety: StatedSafety | None, known: Distribution | None
    ) -> None:
        """`swept` has the problem's candidates, or the first samples of its Box. Results must not keep it alive.

        `known` is the problem's `own_distribution`.
        """
        self._premises = premises
        self._examples = _examples(swept)
        #: Whether a limit of the model excludes any candidate, so that a design may well lie at it.
        self._has_binding_limits = bool(np.isin(swept.status, (Status.BREAKS_LIMIT, Status.OUTSIDE_BOUNDS)).any())
        self._default = known
        #: The test of the problem's `Safety`, if it has one.
        self.acceptance = None if safety is None else self._acceptance_of(safety)

    @cached_property
    def _hazards(self) -> Hazards:
        return Hazards(self._premises, self._examples)

    def _uncertainty(self, distribution: Distribution | None) -> Uncertainty:
        premises = self._premises
        uncertainty = Uncertainty(premises.model.parameters, distribution, effects_of(premises.model, premises.outputs))
        if uncertainty.doubt is not None:
            warn(uncertainty.doubt)
        return uncertainty

    def _acceptance_of(self, safety: StatedSafety) -> Acceptance:
        uncertainty = self._uncertainty(safety.distribution)
        if uncertainty.is_certain:
            raise InputError(
                "Safety needs to know how uncertain the parameters are. Give it under=, as in "
                'Safety(0.95, under=Prior({"k": 0.05}, factor=5)), or a Fit, or a table of scenarios.'
            )
        premises = self._premises
        constraints = premises.constraints
        if constraints is not None and (constraints.equal & constraints.of_outputs).any():
            raise InputError(
                "constraints= has an equality on an output, which no run keeps once anything is uncertain. With "
                "safety=, allow a band around it."
            )
        return Acceptance(self._hazards, uncertainty, safety.probability, premises.box is not None)

    def _runs(self, presentation: Presentation, hazards: Hazards, given: Given | None = None) -> list[pd.DataFrame]:
        """Return the samples of each row of a result's design. Those of the user's own keep their further columns."""
        if given is not None and (runs := given.samples_by_experiment()) is not None:
            return [hazards.completed(samples) for samples in runs]
        time = self._premises.time
        times = None
        if time is not None and presentation.samples is not None:
            times = [group.to_numpy() for _, group in presentation.samples.groupby(EXPERIMENT)[time]]
        return hazards.runs_at(presentation.design, times)

    def assessment(self, presentation: Presentation, given: Given | None, first: int = 0) -> Assessment | None:
        """Return the risk of a design under the problem's `Safety`, or None if it has none.

        The warning counts the experiments from `first`.
        """
        acceptance = self.acceptance
        if acceptance is None:
            return None
        runs = self._runs(presentation, self._hazards, given)
        margins = nominal_margins(self._hazards, runs)
        risks = [acceptance.risk(run) for run in runs]
        table = risk_table(self._hazards, margins, risks)
        return Assessment(table, safety_notes(acceptance, margins, risks), breach_note(acceptance, risks, first))

    def nominal_notes(self, presentation: Presentation) -> list[str]:
        """Return what a summary says, without a `Safety`, of a design that comes near one of the model's limits."""
        if not self._has_binding_limits or all(limit.is_sign for limit in self._premises.model.limits()):
            return []
        hazards = Hazards(replace(self._premises, where=None, box=None), self._examples)
        samples = pd.concat(self._runs(presentation, hazards), ignore_index=True)
        return near_limit_notes(hazards, samples, self._examples.head(_TYPICAL))

    def table(self, presentation: Presentation, given: Given | None, under: Under | None) -> pd.DataFrame:
        """Return what `Result.risk` does, for any uncertainty."""
        distribution = None if under is None else read_under(under, self._premises.model.parameters)
        return self.table_under(presentation, given, distribution)

    def table_under(self, presentation: Presentation, given: Given | None, under: Distribution | None) -> pd.DataFrame:
        """Return the same for a distribution. None stands for the problem's own."""
        hazards = self._hazards
        uncertainty = self._uncertainty(self._default if under is None else under)
        runs = self._runs(presentation, self._hazards, given)
        risks = None
        if not uncertainty.is_certain:
            count = LEAST_REPORTED_DRAWS if self.acceptance is None else self.acceptance.reported_draws
            draws = uncertainty.draws(count, FRESH_SEED)
            risks = [Exposure.of(hazards, run, draws).risk for run in runs]
        return risk_table(hazards, nominal_margins(hazards, runs), risks)


def _examples(swept: SensitivityTable) -> pd.DataFrame:
    """Return the inputs of some samples that the space allows, and then of some that it rules out."""
    random = np.random.default_rng(0)
    groups = (np.flatnonzero(swept.allowed), np.flatnonzero(swept.status == Status.RULED_OUT))
    chosen = [random.choice(ids, min(len(ids), _EXAMPLES), replace=False) for ids in groups]
    return swept.candidates.frame(np.concatenate(chosen))
