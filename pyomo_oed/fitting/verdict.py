"""The first note of a fit's summary: whether the model fits, and if not, what would describe the misfit."""

from __future__ import annotations

import math

import numpy as np

from ..errors import listing
from .diagnosis.driver import DOUBTFUL, REJECTED, Diagnosis, Family
from .diagnosis.significance import Squares
from .form import Form, form_of, is_distorted_by_prior, is_undecided, unreplicated_outputs
from .inference import Inference
from .joint_measurements import JointMeasurements
from .rig_fits import describe_disagreement, fit_each_rig, shows_misfit
from .sources import Estimated
from .verdict_advice import advice_on
from .words import format_p_value, joined, with_noun

#: What each family of tests looks for, in the order in which a verdict lists them.
_SOUGHT = {
    Family.LACK_OF_FIT: "lack of fit",
    Family.CHANNELS: "misfit of one output",
    Family.SHIFTS: "shift",
    Family.DRIFT: "drift",
    Family.TRENDS: "trend",
    Family.BAD_READINGS: "bad reading",
}
#: What a fit says in place of "The model fits" if its runs leave no degrees of freedom for lack of fit.
_SATURATED = (
    "These runs cannot test the model's form: they have so few different settings that a wrong model would meet them "
    "too. Add some, as by exact(2, oed.LackOfFit(), previous=fit)."
)


def verdict(inference: Inference, diagnosis: Diagnosis) -> str:
    """Return the verdict on a converged fit. Its further lines are the findings, each with its cure."""
    if is_distorted_by_prior(inference, diagnosis):
        return (
            "The model cannot be judged at these estimates, since the prior keeps them too far from the data. To test "
            "it, fit again without prior=."
        )
    is_joint = isinstance(inference.data, JointMeasurements)
    advice = _advice_on_rigs(inference, diagnosis) if is_joint else advice_on(inference, diagnosis)
    form = form_of(inference, diagnosis)
    if inference.estimates_noise:
        opening = _by_replicates(inference, diagnosis, form, bool(advice))
    else:
        opening = _by_chi_square(inference, diagnosis, form, bool(advice))
    if advice and not (diagnosis.p_value < DOUBTFUL or diagnosis.form_p_value < DOUBTFUL):
        opening += " Yet the residuals have a pattern."
    if form is Form.SATURATED:
        opening = f"{_SATURATED} {opening}"
    return "\n".join([opening, *advice])


def _advice_on_rigs(inference: Inference, diagnosis: Diagnosis) -> list[str]:
    """Return the verdict on each rig that misfits by itself, or else on what the rigs disagree."""
    if not (diagnosis.findings or shows_misfit(diagnosis)):
        return []
    alone = fit_each_rig(inference)
    lines = []
    for rig, fit in alone.items():
        if fit is None or math.isnan(fit.diagnosis.p_value):
            lines.append(f"The rig {rig} cannot be tested alone.")
        elif shows_misfit(fit.diagnosis) or fit.diagnosis.findings:
            lines.append(f"The rig {rig}, fitted alone: {verdict(*fit)}")
        elif form_of(*fit).was_tested:
            lines.append(f"The rig {rig} fits when it is fitted alone.")
        else:
            lines.append(f"The rig {rig} shows no misfit when it is fitted alone, but its runs cannot test its form.")
    return [*lines, *describe_disagreement(inference, diagnosis, alone)]


def _size_of(squares: Squares, inference: Inference) -> str:
    """Return the size of some residuals against the stated noise, with its test."""
    noise = "errors" if inference.errors.levels.effects else "noise"
    freedom = with_noun(squares.freedom, "degree")
    test = f"chi-square {squares.total:.4g} on {freedom} of freedom, {format_p_value(squares.p_value)}"
    return f"{squares.scale:.3g} times the stated {noise} ({test})"


def _estimation(inference: Inference) -> str:
    """Return the argument that estimates the sizes of this fit's errors."""
    return 'estimate_noise="each"' if inference.errors.are_shared else "estimate_noise=True"


def _by_lack_of_fit(inference: Inference, diagnosis: Diagnosis, has_advice: bool) -> str:
    """Return the verdict where the model misses by more than its stated noise and its replicates account for."""
    test = diagnosis.lack_of_fit
    opening = "The model does not fit" if diagnosis.form_p_value < REJECTED else "The fit is doubtful"
    look = "" if has_advice else " Look at plot_residuals for a trend; if the guess was far off, try starts=20."
    if test.is_noise_overstated and test.p_value < test.lack_of_fit.p_value:
        times = test.lack_of_fit.scale / test.pure_error.scale
        miss = f"it misses by {times:.3g} times the scatter of replicates ({format_p_value(test.p_value)})"
        return f"{opening}: {miss}. {_overstated(inference, diagnosis)}{look}"
    miss = f"{opening}: apart from the scatter of replicates, it misses by {_size_of(test.lack_of_fit, inference)}."
    scatter = f"Replicates scatter by {test.pure_error.scale:.3g} times the stated size"
    if test.is_by_scatter:
        scatter += f", which is too much as well, but does not account for that ({format_p_value(test.p_value)})"
    elif not test.p_value_by_scatter < DOUBTFUL:
        scatter += f", but are too few to rule out an understated noise, for which there is {_estimation(inference)}"
    return f"{miss} {scatter}.{look}"


def _overstated(inference: Inference, diagnosis: Diagnosis) -> str:
    """Return the sentences on replicates that refute the stated noise from below."""
    scale = diagnosis.lack_of_fit.pure_error.scale
    return (
        f"The noise is overstated: replicates scatter by only {scale:.3g} times the stated size, so the form is held "
        f"against their scatter too. Check noise=, or use {_estimation(inference)}."
    )


def _undecided(inference: Inference, diagnosis: Diagnosis) -> str:
    """Return the verdict where the model misses by more than its stated noise, and so do a few replicates."""
    test = diagnosis.lack_of_fit
    outcome = "does not fit" if diagnosis.p_value < REJECTED else "is doubtful"
    return (
        f"The model's form is doubtful: apart from the scatter of replicates, it misses by "
        f"{_size_of(test.lack_of_fit, inference)}. Replicates scatter by {test.pure_error.scale:.3g} times the stated "
        f"size, but with {with_noun(test.pure_error.freedom, 'degree')} of freedom they are too few to tell whether it "
        f"is the form or the noise that {outcome}. Add replicates, and do not trust these limits until then."
    )


def _by_pure_error(inference: Inference, diagnosis: Diagnosis, form: Form, has_advice: bool) -> str:
    """Return the verdict where the residuals are too large, and the replicates show that the noise is to blame."""
    test = diagnosis.lack_of_fit
    opening = "The stated noise does not fit" if diagnosis.p_value < REJECTED else "The stated noise is doubtful"
    sentences = [
        f"{opening}: replicates scatter by {_size_of(test.pure_error, inference)}, which no model could mend, so these "
        "standard errors are too small."
    ]
    if form is Form.PASSED:
        sentences.append(f"Beside that scatter there is no lack of fit ({format_p_value(test.p_value)}).")
    elif form is Form.DOUBTFUL:
        sentences.append("The model's form is doubtful too.")
    if not has_advice:
        sentences.append(f"If the noise is understated, use {_estimation(inference)}.")
    elif any(finding.is_suspicion for finding in diagnosis.findings):
        sentences.append(_weak_sign(inference))
    return " ".join(sentences)


def _weak_sign(inference: Inference) -> str:
    return (
        f"If the noise is only understated, use {_estimation(inference)}. But there is a weak sign of a shared error, "
        "which would leave even those limits too narrow. If in doubt, declare it."
    )


def _by_chi_square(inference: Inference, diagnosis: Diagnosis, form: Form, has_advice: bool) -> str:
    """Return the verdict of the tests against the stated noise."""
    squares = diagnosis.squares
    p = diagnosis.overall_p_value
    if not squares.freedom:
        if inference.prior is None and not inference.errors.levels.effects:
            return "The fit cannot be tested: there are only as many measurements as parameters."
        return "The fit cannot be tested: there are no more measurements than unknowns."
    size = f"the residuals are {_size_of(squares, inference)}"
    estimation = _estimation(inference)

    test = diagnosis.lack_of_fit
    if test.pure_error.freedom:
        if form is Form.DOUBTFUL and is_undecided(inference, diagnosis):
            return _undecided(inference, diagnosis)
        # A mere doubt of the form does not outweigh a rejection by the other tests.
        leads = form.was_tested or diagnosis.form_p_value < diagnosis.p_value
        if leads and diagnosis.form_p_value < _threshold(diagnosis):
            return _by_lack_of_fit(inference, diagnosis, has_advice)
        is_too_large = diagnosis.p_value < DOUBTFUL and p < _threshold(diagnosis)
        is_form_rejected = form is Form.REJECTED or diagnosis.form_p_value < REJECTED
        if is_too_large and test.blames_replicates and not is_form_rejected:
            return _by_pure_error(inference, diagnosis, form, has_advice)
    if diagnosis.p_value < DOUBTFUL and p >= _threshold(diagnosis):
        return f"{_by_further_tests(diagnosis, form, has_advice)} As a whole, {size}."
    if diagnosis.p_value < REJECTED:
        opening = f"The model does not fit: {size}, so these standard errors are too small."
        if has_advice and not any(finding.is_suspicion for finding in diagnosis.findings):
            return opening
        if has_advice:
            return f"{opening} {_weak_sign(inference)}"
        return (
            f"{opening} Look at plot_residuals for a trend or an outlier. If the noise is understated, use "
            f"{estimation}; if the guess was far off, try starts=20."
        )
    if diagnosis.p_value < DOUBTFUL:
        cure = ""
        if inference.errors.are_shared and not has_advice:
            cure = f" No pattern stands out; {estimation} shows which of the stated errors may be too small."
        return f"The fit is doubtful: {size}.{_all_tests(diagnosis)}{cure}"
    if test.is_noise_overstated and form is Form.PASSED:
        opening = "The fit is closer than the noise allows" if p > 1 - REJECTED else "The model fits"
        passed = f"It misses by no more than replicates differ ({format_p_value(test.p_value_by_scatter)})."
        return f"{opening}: {size}. {passed} {_overstated(inference, diagnosis)}"
    if p > 1 - REJECTED:
        cure = "" if has_advice else f" Check noise=, or use {estimation}."
        return f"The fit is closer than the noise allows: {size}, so these standard errors may be too large.{cure}"
    if form is Form.SATURATED:
        return f"They test only the noise: {size}.{_all_tests(diagnosis)}"
    return f"The model fits: {size}.{_all_tests(diagnosis)}"


def _by_replicates(inference: Inference, diagnosis: Diagnosis, form: Form, has_advice: bool) -> str:
    """Return the estimated noise, and the verdict of the tests that need no stated one."""
    p = diagnosis.overall_p_value
    scaled = _estimated_noise(inference)
    if diagnosis.p_value < DOUBTFUL and not p < _threshold(diagnosis):
        return f"{_by_further_tests(diagnosis, form, has_advice)} {scaled}, with that misfit in it."
    if form is Form.SATURATED and not diagnosis.p_value < REJECTED:
        return f"{scaled}.{_all_tests(diagnosis)}"
    if np.isnan(p):
        return f"{scaled}. {_why_untested(inference, diagnosis)}{_all_tests(diagnosis)}"
    if diagnosis.p_value < REJECTED:
        look = "" if has_advice else " Look at plot_residuals for a trend."
        return (
            f"The model does not fit: it misses by more than replicates differ ({format_p_value(p)}).{look} {scaled}, "
            "with that misfit in it."
        )
    if diagnosis.p_value < DOUBTFUL:
        opening = "The fit is doubtful: it misses by somewhat more than replicates differ"
    elif untested := unreplicated_outputs(inference):
        opening = (
            f"The form of {listing(untested)} cannot be tested: without replicates, its estimated noise takes up any "
            "misfit. Repeat some runs, or state that noise. The rest misses by no more than replicates differ"
        )
    else:
        opening = "The model fits: it misses by no more than replicates differ"
    return f"{opening} ({format_p_value(p)}). {scaled}.{_all_tests(diagnosis)}"


def _threshold(diagnosis: Diagnosis) -> float:
    """Return the level that the joint p-value has fallen below. Unless the overall test has too, others decided."""
    return REJECTED if diagnosis.p_value < REJECTED else DOUBTFUL


def _by_further_tests(diagnosis: Diagnosis, form: Form, has_advice: bool) -> str:
    """Return the verdict where the residuals fail by their pattern, and not by their size."""
    test = f"(all tests together, {format_p_value(diagnosis.p_value)})"
    look = "" if has_advice else ' Look at plot_residuals(fit, by="run").'
    if diagnosis.p_value < REJECTED:
        subject = "The stated noise" if form is Form.SATURATED else "The model"
        return f"{subject} does not fit: the residuals have a pattern {test}, so do not trust these limits.{look}"
    return f"The fit is doubtful: the residuals seem to have a pattern {test}.{look}"


def _all_tests(diagnosis: Diagnosis) -> str:
    """Return a sentence on the tests beside the overall one, if there are any."""
    sought = [words for family, words in _SOUGHT.items() if family in diagnosis.families]
    if not sought:
        return ""
    if diagnosis.p_value < DOUBTFUL:
        return f" All tests together give {format_p_value(diagnosis.p_value)}."
    # A joint p-value is only a bound, and says little unless it is small.
    allowance = ""
    if diagnosis.overall_p_value < DOUBTFUL:
        allowance = f", and all tests together give {format_p_value(diagnosis.p_value)}"
    return f" Further tests find no {joined(sought, 'or')}{allowance}."


def _estimated_noise(inference: Inference) -> str:
    """Return the beginning of a sentence on the size of the noise."""
    if inference.estimated is Estimated.EACH:
        return "The size of each error is estimated"
    noise = inference.model.weighting(inference.data.names)
    scaled = f"The noise is estimated as {inference.common_scale:.3g} times the stated one"
    sizes = set(inference.common_scale * noise.deviations(inference.local.trial.outputs)[0])
    if not (noise.relative.any() or noise.has_drift) and len(sizes) == 1 and inference.data.row_noise is None:
        scaled += f", a standard deviation of {sizes.pop():.3g}"
    return scaled


def _why_untested(inference: Inference, diagnosis: Diagnosis) -> str:
    """Return why an estimated noise leaves no overall test."""
    extent = "" if diagnosis.families == (Family.OVERALL,) else " as a whole"
    opening = f"The fit cannot be tested{extent}, since any misfit passes for noise"
    return f"{opening}: that needs replicates that differ."
