"""The opening of a fit's report: its warnings, and the four answers. All rest on the codes of the fit's tests."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..arrays import Array
from ..fitting.bands import CONFIDENCE
from ..fitting.diagnosis.driver import DOUBTFUL, REJECTED, diagnose
from ..fitting.diagnosis.patterns import Kind
from ..fitting.form import Form, form_of, is_distorted_by_prior
from ..fitting.inference import Inference
from ..fitting.mixed_inference import MixedInference
from ..fitting.prior_notes import conflict_with_prior
from ..fitting.rig_parts import parts_of
from ..fitting.words import with_noun
from ..models.effects import RUN
from .numbers import error_text, rounded, with_error, with_unit
from .page import Alert, Answers, Statement, on_rig, sentences
from .precision import (
    MOST_NAMED,
    Precision,
    gain_of_twice_the_runs,
    relative_precision,
    reservations,
    worth_of_more_runs,
)

#: What each outcome says of the model's form.
_FORMS = {
    Form.PASSED: Statement("Yes.", "These runs could have shown a fault of the model, and show none."),
    Form.DOUBTFUL: Statement("That is doubtful.", "The model misses the data by somewhat more than chance explains."),
    Form.REJECTED: Statement("No.", "The model misses the data by more than the noise can explain."),
    Form.SATURATED: Statement(
        "These runs cannot tell.", "They have so few different settings that a wrong model would meet them too."
    ),
    Form.UNREPLICATED: Statement(
        "These runs cannot tell.",
        "The noise was estimated from the same data, and without repeated runs any misfit passes for noise.",
    ),
    Form.OBSCURED: Statement(
        "It cannot be judged yet.", "The data have errors that the fit was not told of, and those hide any other fault."
    ),
}
#: What runs would settle the question of the form, where more of the same would not.
_RUNS_THAT_TEST = {
    Form.DOUBTFUL: Statement("Yes, to settle the doubt.", "Repeat some runs, and add some at other settings."),
    Form.SATURATED: Statement("Yes, at other settings.", "Only those can test the model."),
    Form.UNREPLICATED: Statement("Yes, a few repeats.", "Only those can tell a misfit from noise."),
}
#: What each kind of pattern in the residuals looks like. The others are shifts between runs.
_PATTERNS = {
    Kind.RELATIVE_NOISE: "a noise that grows with the reading",
    Kind.DRIFT: "a drift",
    Kind.BIAS: "an offset",
    Kind.TREND: "a trend",
    Kind.BAD_READINGS: "bad readings",
}
#: A reader takes limits to lie two standard errors away. Those beyond this many need a word.
_WIDE_LIMITS = 3


def inference_by_rig(inference: Inference) -> dict[str, Inference]:
    """Return the part of each rig that has data. The fit of a single model is that of the rig ""."""
    return parts_of(inference) or {"": inference}


def limits_sentence(name: str, lower: float, upper: float, error: float, unit: str | None) -> str:
    """Return the confidence limits of a quantity with this standard error, in words."""
    return (
        f"With {100 * CONFIDENCE:g} % confidence, {name} lies between {rounded(lower, error)} and "
        f"{with_unit(rounded(upper, error), unit)}, if the model is right."
    )


def errors_of_twice_the_runs(inference: Inference) -> Array:
    """Return the standard errors if the information of the data doubled, and that of the prior stayed.

    With the covariance LLᵀ and the prior's information P, all information is the identity in the coordinates of L, and
    the prior's is Q = LᵀPL. So twice the data have 2(I − Q) + Q, and the covariance becomes L(2I − Q)⁻¹Lᵀ.
    """
    errors = np.sqrt(np.diag(inference.covariance))
    if inference.prior is None or not inference.estimate.has_errors:
        return np.asarray(errors / np.sqrt(2))
    of_prior = inference.prior.jacobian(inference.theta) @ inference.root
    shares, directions = np.linalg.eigh(of_prior.T @ of_prior)
    # Under Huber's loss, L also holds the pull of the bad readings, which may take a share beyond one.
    root = inference.root @ directions / np.sqrt(2 - np.minimum(shares, 1))
    return np.where(np.isfinite(errors), np.linalg.norm(root, axis=1), errors)


class FitAnswers:
    """What a fit comes to, in plain words."""

    def __init__(self, inference: Inference) -> None:
        self._inference = inference
        self._diagnosis = diagnose(inference) if inference.estimate.shortfall is None else None
        self._form = form_of(inference, self._diagnosis)
        self.precision = Precision(
            names=inference.model.parameters.names,
            units=inference.units,
            values=inference.theta,
            covariance=inference.covariance,
            doubled=errors_of_twice_the_runs(inference),
            has_prior=inference.prior is not None,
            has_shared_errors=inference.errors.are_shared,
        )

    @cached_property
    def alerts(self) -> list[Alert]:
        if self._diagnosis is None:
            explanation = "The search for the best values ended early. Do not use the numbers in this report."
            return [Alert("The fit has not converged.", explanation, is_grave=True)]
        return [*self._alerts_on_tests(), *self._alerts_on_estimates()]

    @property
    def answers(self) -> Answers:
        if self._diagnosis is None:
            return Answers(
                Statement("Nothing yet.", "The table below shows only where the search stopped."),
                Statement("Not at all.", "The fit has no limits that could be trusted."),
                Statement("It cannot be judged yet.", "The fit must converge first."),
                Statement("Not now.", "First mend the fit; the notes for the analyst say why it stopped."),
            )
        return Answers(self._found(), self._certainty(), self._adequacy(), self._more_runs())

    @property
    def is_unsound(self) -> bool:
        """Whether the errors and limits do not hold, and so neither would those of more runs."""
        if self._diagnosis is None or self._form is Form.REJECTED or self._has_no_scatter:
            return True
        return self._diagnosis.p_value < REJECTED or self._conflicts_with_prior or self._has_too_many_bad_readings

    @cached_property
    def _conflicts_with_prior(self) -> bool:
        return self._inference.prior is not None and conflict_with_prior(self._inference)[1] < REJECTED

    @property
    def _has_too_many_bad_readings(self) -> bool:
        return isinstance(self._inference, MixedInference) and self._inference.has_too_many_bad_readings

    @cached_property
    def _has_no_scatter(self) -> bool:
        """Whether the noise was estimated from misses that are no more than the error of the model's solves."""
        inference = self._inference
        values = np.nan_to_num(inference.data.values)
        misses = np.where(inference.data.measured, np.abs(values - inference.local.trial.outputs), 0.0)
        return inference.estimates_noise and bool(
            (misses <= inference.local.accuracy * np.abs(values).max(axis=0)).all()
        )

    @property
    def _is_distorted(self) -> bool:
        return self._diagnosis is not None and is_distorted_by_prior(self._inference, self._diagnosis)

    def _alerts_on_tests(self) -> list[Alert]:
        assert self._diagnosis is not None
        p_value = self._diagnosis.p_value
        distrust = "The estimates may be further off than their errors say."
        alerts = []
        if self._form is Form.REJECTED:
            alerts.append(Alert("The model does not fit the data.", f"It is rejected. {distrust}", is_grave=True))
        elif p_value < REJECTED and not self._is_distorted:
            subject = (
                "stated noise" if self._form in (Form.PASSED, Form.SATURATED) else "model, with its stated errors,"
            )
            alerts.append(Alert(f"The {subject} does not fit the data.", distrust, is_grave=True))
        elif self._form is Form.DOUBTFUL or (p_value < DOUBTFUL and not self._is_distorted):
            alerts.append(Alert("The fit is doubtful.", distrust))
        elif self._form is Form.OBSCURED and not self._is_distorted:
            alerts.append(Alert("The misses have a pattern.", distrust))
        elif self._form in (Form.SATURATED, Form.UNREPLICATED):
            alerts.append(Alert("The model is untested.", "The estimates hold only if it is right."))
        if self._conflicts_with_prior:
            explanation = "The estimates are a compromise that may suit neither. Check the prior and its units."
            alerts.append(Alert("The data contradict what was known beforehand.", explanation, is_grave=True))
        if self._has_no_scatter:
            explanation = "So the estimated noise is zero, and the errors mean nothing. State the noise instead."
            alerts.append(Alert("The model meets the data exactly.", explanation, is_grave=True))
        if self._has_too_many_bad_readings:
            explanation = "So many are no mishaps: the model or its noise is wrong."
            alerts.append(Alert("Too many readings had to be set aside.", explanation, is_grave=True))
        return alerts

    def _alerts_on_estimates(self) -> list[Alert]:
        inference = self._inference
        alerts = []
        if self.precision.undetermined:
            gist = f"The data cannot determine {self.precision.undetermined}."
            alerts.append(Alert(gist, "Other values would fit just as well.", is_grave=True))
        if inference.estimate.twin is not None:
            values = ", ".join(f"{name} = {x:.4g}" for name, x in zip(self.precision.names, inference.estimate.twin))
            alerts.append(Alert("Quite different values fit just as well.", f"They are {values}.", is_grave=True))
        if held := self.precision.named(inference.local.held & inference.local.bounds.movable):
            explanation = "The data would go beyond it. The other errors take that value as known."
            alerts.append(Alert(f"A bound, and not the data, has decided {held}.", explanation))
        if isinstance(inference, MixedInference) and inference.has_too_many_rough_noises:
            alerts.append(Alert("The limits may be too narrow.", "Many noises were estimated, each from few readings."))
        return alerts

    def _found(self) -> Statement:
        precision = self.precision
        local = self._inference.local
        is_on_bound = local.held & local.bounds.movable
        positions = sorted({*precision.loosest_first(), *np.flatnonzero(is_on_bound).tolist()})
        count = with_noun(self._inference.data.count, "measurement")
        basis = f"{count} and what was known beforehand" if precision.has_prior else count
        if not positions:
            return Statement("No parameter is determined.", f"The fit used {basis}.")
        values = []
        for position in positions[:MOST_NAMED]:
            name = precision.names[position]
            unit = precision.units.get(name)
            if is_on_bound[position]:
                estimate = f"{with_unit(rounded(precision.values[position]), unit)} (on its bound)"
            else:
                estimate = with_error(precision.values[position], precision.errors[position], unit)
            values.append(f"{name} = {estimate}")
        others = len(precision.names) - len(values)
        return Statement(
            f"{'; '.join(values)}.",
            sentences(
                "Each ± is one standard error." if precision.loosest_first() else None,
                f"The fit used {basis}.",
                f"The table below has {with_noun(others, 'more parameter')}." if others else None,
                "In view of the warning above, do not rely on these values." if self.is_unsound else None,
            ),
        )

    def _certainty(self) -> Statement:
        precision = self.precision
        if self.is_unsound:
            return Statement("Less sure than the errors say.", "They hold only for a fit that passes its tests.")
        if not precision.loosest_first():
            return Statement("Not at all.", "No parameter has a standard error.")
        gist = relative_precision(precision, "is") or "See the limits."
        return Statement(gist, self._limits())

    def _limits(self) -> str:
        """Return the limits that are widest beside their value, and all that qualifies the errors."""
        precision = self.precision
        positions = precision.loosest_first()
        lower, upper = self._inference.limits(CONFIDENCE)
        with np.errstate(all="ignore"):
            widths = np.nan_to_num((upper - lower) / np.abs(precision.values))
        position = max(positions, key=lambda i: widths[i])
        name = precision.names[position]
        unit = precision.units.get(name)
        limits = limits_sentence(name, lower[position], upper[position], precision.errors[position], unit)
        return sentences(limits, self.qualifications)

    @property
    def qualifications(self) -> str:
        """The sentences that a reader of the standard errors must know."""
        gradients = np.eye(len(self.precision.names))[self.precision.loosest_first()]
        warning = None
        if len(gradients) and self._inference.quantiles(CONFIDENCE, gradients).max() > _WIDE_LIMITS:
            warning = "The errors are themselves uncertain, so go by the limits: they are wider than ± suggests."
        return sentences(warning, reservations(self.precision), self._rows_as_runs())

    def _rows_as_runs(self) -> str | None:
        for rig, part in inference_by_rig(self._inference).items():
            errors = part.errors
            varies_by_run = errors.noise.has_drift or any(effect.per == RUN for effect in errors.levels.effects)
            if varies_by_run and not errors.grouping.names_runs:
                return (
                    f"Each row{on_rig(rig)} counts as a run of its own. If several are samples of one run, the limits "
                    "are too narrow."
                )
        return None

    def _adequacy(self) -> Statement:
        assert self._diagnosis is not None
        if self._is_distorted:
            return Statement("It cannot be judged yet.", "The prior keeps the estimates too far from the data.")
        gist, explanation = _FORMS[self._form]
        if self._form is Form.PASSED and self._diagnosis.p_value < DOUBTFUL:
            gist = "Its form does, but its stated noise is too small."
        return Statement(gist, sentences(explanation, self._size_of_misses(), self._patterns(), self._set_aside()))

    def _size_of_misses(self) -> str | None:
        assert self._diagnosis is not None
        squares = self._diagnosis.squares
        if self._inference.estimates_noise or not squares.freedom:
            return None
        text = f"Its misses are {error_text(squares.scale)} times the stated errors, where about 1 is expected."
        if self._diagnosis.overall_p_value > 1 - REJECTED:
            text += " So the noise seems overstated, which makes the limits too wide and the test lenient."
        return text

    def _patterns(self) -> str | None:
        assert self._diagnosis is not None
        kinds = (finding.pattern.kind for finding in self._diagnosis.findings if not finding.is_suspicion)
        words = dict.fromkeys(_PATTERNS.get(kind, "shifts between runs") for kind in kinds)
        return f"The misses look like {' and '.join(words)}." if words else None

    def _set_aside(self) -> str | None:
        count = int(self._inference.bad_readings.sum())
        return f"The fit has discounted {with_noun(count, 'bad reading')}." if count else None

    def _more_runs(self) -> Statement:
        if self._form is Form.REJECTED:
            return Statement("No.", "More runs would only narrow the limits of a wrong model. Mend the model first.")
        if self.precision.undetermined:
            return worth_of_more_runs(self.precision)
        if self._form is Form.OBSCURED or (self.is_unsound and self._form is not Form.DOUBTFUL):
            return Statement("Not yet.", "First mend what the warning above names. Until then no gain can be promised.")
        if self._form in _RUNS_THAT_TEST:
            gist, explanation = _RUNS_THAT_TEST[self._form]
            gain = None if self.is_unsound else gain_of_twice_the_runs(self.precision)
            return Statement(gist, sentences(explanation, gain))
        return worth_of_more_runs(self.precision)
