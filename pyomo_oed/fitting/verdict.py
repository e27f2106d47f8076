"""The first note of a fit's summary: whether the model fits, and if not, what would describe the misfit."""

from __future__ import annotations

import numpy as np

from .diagnosis.driver import DOUBTFUL, REJECTED, Diagnosis, Family
from .inference import Inference
from .prior_notes import conflict_with_prior, misfit_exceeds_conflict
from .sources import Estimated
from .verdict_advice import advice_on
from .words import format_p_value, joined, with_noun

#: What each family of tests looks for, in the order in which a verdict lists them.
_SOUGHT = {
    Family.CHANNELS: "misfit of one output",
    Family.SHIFTS: "shift",
    Family.DRIFT: "drift",
    Family.TRENDS: "trend",
    Family.BAD_READINGS: "bad reading",
}


def verdict(inference: Inference, diagnosis: Diagnosis) -> str:
    """Return the verdict on a converged fit. Its further lines are the findings, each with its cure."""
    if _is_distorted_by_prior(inference, diagnosis):
        return (
            "The model cannot be judged at these estimates, since the prior keeps them too far from the data. To test "
            "it, fit again without prior=."
        )
    advice = advice_on(inference, diagnosis)
    if inference.estimates_noise:
        opening = _by_replicates(inference, diagnosis, bool(advice))
    else:
        opening = _by_chi_square(inference, diagnosis, bool(advice))
    if advice and not diagnosis.p_value < DOUBTFUL:
        opening += " Yet the residuals have a pattern."
    return "\n".join([opening, *advice])


def _is_distorted_by_prior(inference: Inference, diagnosis: Diagnosis) -> bool:
    """Say whether a misfit may be only the error of linearising far from where the data alone have their minimum."""
    if inference.prior is None or not diagnosis.p_value < DOUBTFUL:
        return False
    conflict, p_value = conflict_with_prior(inference)
    return p_value < REJECTED and not misfit_exceeds_conflict(diagnosis, conflict)


def _by_chi_square(inference: Inference, diagnosis: Diagnosis, has_advice: bool) -> str:
    """Return the verdict of the tests against the stated noise."""
    squares = diagnosis.squares
    p = diagnosis.overall_p_value
    if not squares.freedom:
        if inference.prior is None and not inference.errors.levels.effects:
            return "The fit cannot be tested: there are only as many measurements as parameters."
        return "The fit cannot be tested: there are no more measurements than unknowns."
    noise = "errors" if inference.errors.levels.effects else "noise"
    test = f"chi-square {squares.total:.4g} on {with_noun(squares.freedom, 'degree')} of freedom, {format_p_value(p)}"
    size = f"the residuals are {squares.scale:.3g} times the stated {noise} ({test})"
    estimation = 'estimate_noise="each"' if inference.errors.are_shared else "estimate_noise=True"

    if diagnosis.p_value < DOUBTFUL and p >= _threshold(diagnosis):
        return f"{_by_further_tests(diagnosis, has_advice)} As a whole, {size}."
    if diagnosis.p_value < REJECTED:
        opening = f"The model does not fit: {size}, so these standard errors are too small."
        if has_advice and not any(finding.is_suspicion for finding in diagnosis.findings):
            return opening
        if has_advice:
            return (
                f"{opening} If the noise is only understated, use {estimation}. But there is a weak sign of a shared "
                "error, which would leave even those limits too narrow. If in doubt, declare it."
            )
        return (
            f"{opening} Look at plot_residuals for a trend or an outlier. If the noise is understated, use "
            f"{estimation}; if the guess was far off, try starts=20."
        )
    if diagnosis.p_value < DOUBTFUL:
        cure = ""
        if inference.errors.are_shared and not has_advice:
            cure = f" No pattern stands out; {estimation} shows which of the stated errors may be too small."
        return f"The fit is doubtful: {size}.{_all_tests(diagnosis)}{cure}"
    if p > 1 - REJECTED:
        cure = "" if has_advice else f" Check noise=, or use {estimation}."
        return f"The fit is closer than the noise allows: {size}, so these standard errors may be too large.{cure}"
    return f"The model fits: {size}.{_all_tests(diagnosis)}"


def _by_replicates(inference: Inference, diagnosis: Diagnosis, has_advice: bool) -> str:
    """Return the estimated noise, and the verdict of the tests that need no stated one."""
    p = diagnosis.overall_p_value
    scaled = _estimated_noise(inference)
    if diagnosis.p_value < DOUBTFUL and not p < _threshold(diagnosis):
        return f"{_by_further_tests(diagnosis, has_advice)} {scaled}, with that misfit in it."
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
    else:
        opening = "The model fits: it misses by no more than replicates differ"
    return f"{opening} ({format_p_value(p)}). {scaled}.{_all_tests(diagnosis)}"


def _threshold(diagnosis: Diagnosis) -> float:
    """Return the level that the joint p-value has fallen below. Unless the overall test has too, others decided."""
    return REJECTED if diagnosis.p_value < REJECTED else DOUBTFUL


def _by_further_tests(diagnosis: Diagnosis, has_advice: bool) -> str:
    """Return the verdict where the residuals fail by their pattern, and not by their size."""
    test = f"(all tests together, {format_p_value(diagnosis.p_value)})"
    look = "" if has_advice else ' Look at plot_residuals(fit, by="run").'
    if diagnosis.p_value < REJECTED:
        return f"The model does not fit: the residuals have a pattern {test}, so do not trust these limits.{look}"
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
    if inference.estimated is Estimated.EACH or inference.errors.are_shared:
        return f"{opening}."
    _, pure_freedom = inference.pure_error
    needed = "runs at more settings" if pure_freedom >= inference.freedom else "replicates that differ"
    return f"{opening}: that needs {needed}."
