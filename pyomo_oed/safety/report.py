"""The risk of a design's runs as the user sees it: a table, and the notes of a summary."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Array
from ..console import printable_units
from ..errors import listing
from ..models.margins import Limit
from ..results.risk import RISK_COLUMNS
from .acceptance import Acceptance
from .exposure import Exposure, Risk
from .hazards import Hazards

#: What the table calls a draw at which the model cannot be solved.
FAILURE = "the model fails"
#: A design is near a limit if its margin is below this share of the largest among a few candidates.
_NEAR = 0.5
#: A nominal value lies outside an uncertainty if less than this share of the draws is beyond it.
_OFF_CENTRE = 0.01


def as_percent(chance: float) -> str:
    """Return a probability in per cent, with two digits of its distance from the nearer of 0 and 100."""
    distance = 100 * min(chance, 1 - chance)
    digits = max(0, 1 - math.floor(math.log10(distance))) if distance > 0 else 0
    return f"{100 * chance:.{digits}f} %"


def nominal_margins(hazards: Hazards, runs: Sequence[pd.DataFrame]) -> Array:
    """Return the margins at the nominal parameters, as (runs, limits). They are NaN where they are not known."""
    margins = np.array([Exposure.of(hazards, run, hazards.nominal).margins[0] for run in runs])
    return np.where(margins == -np.inf, np.nan, margins + 0.0)  # Adding zero drops the sign of −0.


def risk_table(hazards: Hazards, margins: Array, risks: Sequence[Risk] | None) -> pd.DataFrame:
    """Return a row for each run and each limit that applies to it. Without `risks`, the chances are NaN."""
    rows = []
    for number, of_run in enumerate(margins):
        risk = None if risks is None else risks[number]
        total = math.nan if risk is None else risk.total
        chances = np.full(len(of_run), np.nan) if risk is None else risk.chances
        for limit, margin, chance in zip(hazards.limits, of_run, chances):
            if margin != np.inf or chance > 0:
                rows.append((number, limit.name, margin, chance, total))
        if risk is not None and (risk.failure > 0 or not hazards.limits):
            rows.append((number, FAILURE, math.nan, risk.failure, total))
    return pd.DataFrame(rows, columns=list(RISK_COLUMNS)).astype(RISK_COLUMNS)


def safety_notes(acceptance: Acceptance, margins: Array, risks: Sequence[Risk]) -> list[str]:
    """Return what a summary says of runs that were planned, or judged, under a `Safety`."""
    hazards = acceptance.hazards
    uncertainty = acceptance.uncertainty
    largest = max(risk.total for risk in risks)
    draw_count = len(acceptance.fresh.draws)
    chance = as_percent(largest)
    if not largest and not uncertainty.is_exact:
        chance = f"0 in {draw_count:,} draws"
    danger = "breaks a limit" if hazards.limits else "cannot be solved (no limit is declared)"
    if hazards.limits and any(risk.failure for risk in risks):
        danger = "breaks a limit, or that the model fails for it,"
    figures = (
        f"Safety: the largest chance that a run {danger} is {chance}, and {_as_stated(acceptance.chance)} is allowed."
    )

    basis = f"That chance rests on the model and on the stated uncertainty: {uncertainty.name}"
    if uncertainty.taken_as_known:
        basis += f", with {listing(uncertainty.taken_as_known, 6)} taken as known"
    basis += "."
    if not uncertainty.is_exact:
        basis += " It is estimated from draws, so runs with over about half the allowed chance may have been left out."
    elif 0 < acceptance.chance * draw_count < 1:
        basis += " If those are random draws, they are too few to show so small a chance: use the Prior or the Fit."
    if hazards.judges_samples and hazards.premises.time is not None:
        basis += " Limits in where= or constraints= are judged at the samples only, and not between them."
    notes = [f"{figures}{_least_margin(hazards, margins, risks)} See .risk().", basis]
    return [*notes, *filter(None, (uncertainty.doubt, _off_centre_note(acceptance)))]


def _off_centre_note(acceptance: Acceptance) -> str | None:
    """Return a note if the nominal parameters are not among those that the uncertainty allows."""
    parameters = acceptance.hazards.premises.model.parameters
    thetas = acceptance.fresh.draws.thetas
    low, high = np.quantile(thetas, [_OFF_CENTRE, 1 - _OFF_CENTRE], axis=0)
    is_outside = (low < high) & ((parameters.nominal < low) | (parameters.nominal > high))
    if not is_outside.any():
        return None
    return (
        f"The nominal value of {listing(np.array(parameters.names)[is_outside], 6)} lies outside that uncertainty. The "
        "plan is made for the nominal values, and keeps the limits at those too. model.at(...) or fit.model has others."
    )


def _as_stated(chance: float) -> str:
    return f"{100 * chance:.8g} %"


def _least_margin(hazards: Hazards, margins: Array, risks: Sequence[Risk]) -> str:
    """Return a sentence on the limit that is nearest to being broken. Margins in different units cannot be compared."""
    chances = np.max([risk.chances for risk in risks], axis=0)
    spreads = np.array([risk.spreads for risk in risks])
    is_known = np.isfinite(margins).any(axis=0)
    if not is_known.any():
        return ""
    with np.errstate(all="ignore"):
        reliabilities = np.fmin.reduce(np.where(spreads > 0, margins / spreads, np.inf), axis=0, initial=np.inf)
    # A concentration that starts at zero, or dies away, is always at its bound and never in danger.
    is_sign = np.array([limit.is_sign for limit in hazards.limits])
    nearest = np.lexsort([reliabilities, is_sign, -chances, ~is_known])[0]
    return " " + _margin_sentence(hazards.limits[nearest], np.nanmin(margins[:, nearest]))


def _margin_sentence(limit: Limit, margin: float) -> str:
    units = f" {printable_units(limit.units)}" if limit.units else ""
    return f"The least margin at the nominal parameters is {margin + 0.0:.3g}{units}, to the limit {limit.name}."


def near_limit_notes(hazards: Hazards, planned: pd.DataFrame, typical: pd.DataFrame) -> list[str]:
    """Return a note if the `planned` samples come far nearer to a limit than `typical` ones do. Nothing is drawn.

    A limit that they break after their last reading has a note of its own.
    """
    inputs = hazards.premises.model.inputs
    samples = pd.concat([inputs.of(planned), inputs.of(typical)], ignore_index=True)
    verdicts = hazards.judge(samples, hazards.nominal)
    margins = np.where(np.isfinite(verdicts.margins[0]), verdicts.margins[0], np.nan)
    least = np.fmin.reduce(margins[: len(planned)], axis=0).clip(0)
    is_left_out = verdicts.broken[0, : len(planned)].any(axis=0) | np.array([limit.is_sign for limit in hazards.limits])
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(
            np.where(is_left_out, np.inf, least / np.fmax.reduce(margins, axis=0).clip(0)), nan=np.inf
        )
    nearest = int(shares.argmin())
    if shares[nearest] > _NEAR:
        return []
    sentence = _margin_sentence(hazards.limits[nearest], least[nearest])
    return [f"{sentence} Other values may break it: see .risk(under=...) and Safety."]


def breach_note(acceptance: Acceptance, risks: Sequence[Risk], first: int = 0) -> str | None:
    """Return the warning, without its subject, for a design that is not safe enough; or None if it is."""
    unsafe = [number for number, risk in enumerate(risks, first) if risk.total > acceptance.fresh.allowed]
    if not unsafe:
        return None
    return (
        f"is not safe enough for Safety({acceptance.probability:.10g}): its experiment(s) "
        f"{listing(unsafe)}, counted from 0, are unsafe with a chance of up to "
        f"{as_percent(max(risk.total for risk in risks))}. Its efficiency is against the best design that is safe."
    )
