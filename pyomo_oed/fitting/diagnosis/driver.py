"""All tests of a fit, their joint p-value, and what would explain a misfit.

The tests are joined by Bonferroni's inequality, with a fixed share of the level for each family. So a right model is
rejected at most as often as the joint p-value says, however the tests depend on each other.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from ...models.effects import RUN
from ...models.rigs.declaration import qualified
from ..inference import Inference
from ..rig_parts import parts_of
from ..sources import Estimated
from .cells import Cells, Channel
from .explanation import Evidence, Finding, explain, suspicion
from .lack_of_fit import LackOfFitTest, lack_of_fit_test
from .patterns import (
    SHIFTS,
    Kind,
    Pattern,
    with_relative_inputs,
)
from .samples import (
    Search,
    contests,
    evidence_of,
    given_effects,
    search_across_runs,
    search_for_bad_readings,
    search_of_declared_effects,
    search_within_runs,
    stated_effect_patterns,
)
from .significance import Squares

#: With a p-value below this, the model does not fit. With one as near to 1, the noise is overstated.
REJECTED = 0.01
#: With a p-value below this, the fit is called doubtful.
DOUBTFUL = 0.05
#: A parameter's shift counts as a share of its value up to this. A larger one suggests that it may change its sign.
MOST_RELATIVE = 0.5
#: Where the overall test alone decides the verdict, a pattern is still remarked on if its p-value is below this.
_STRIKING = 0.001


class Family(Enum):
    """The families of tests."""

    OVERALL = "overall"
    LACK_OF_FIT = "lack of fit"
    CHANNELS = "channels"
    BAD_READINGS = "bad readings"
    SHIFTS = "shifts"
    DRIFT = "drift"
    TRENDS = "trends"


#: Each family's share of the level. The overall test, which no other could replace, has the largest.
_SHARES = {
    Family.OVERALL: 0.4,
    Family.LACK_OF_FIT: 0.3,
    Family.CHANNELS: 0.15,
    Family.BAD_READINGS: 0.1,
    Family.SHIFTS: 0.2,
    Family.DRIFT: 0.1,
    Family.TRENDS: 0.05,
}
#: The families spend this share of the level. The rest is a reserve, since curvature and estimated sizes make their
#: tests inexact, and Bonferroni's bound leaves little slack where they are nearly independent.
_SPENT = 0.8


class NoisyChannel(NamedTuple):
    """A channel whose residuals are too large, with no pattern that explains it."""

    channel: Channel
    #: Their size, as a multiple of the noise used.
    scale: float


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The outcome of all tests of a fit."""

    #: The chi-square of the data alone, without the prior and the readings that a robust loss has set aside.
    squares: Squares
    #: The p-value of the overall test: against the stated noise, or else against replicates. It may be NaN.
    overall_p_value: float
    #: That of all tests together. It is NaN if there is none.
    p_value: float
    #: The families that count in it.
    families: tuple[Family, ...]
    #: The cells that the findings refer to.
    cells: Cells
    #: The split of the chi-square by the replicates.
    lack_of_fit: LackOfFitTest
    #: The p-value of that test, with its allowance for the other families. It may be NaN.
    form_p_value: float
    findings: Sequence[Finding] = ()
    noisy_channels: Sequence[NoisyChannel] = ()
    #: Whether those are out of proportion to the other channels, so that no common factor would mend the noise.
    is_uneven: bool = False
    #: What the findings leave of the chi-square of those `cells`.
    remainder: Squares | None = None


def diagnose(inference: Inference) -> Diagnosis:
    """Test the residuals of a converged fit, and explain them if the fit is in doubt."""
    everything = evidence_of(inference)
    cells = everything.cells
    overall = inference.p_value
    test = lack_of_fit_test(inference, everything)
    if everything.level.is_stated:
        overall = everything.whole.p_value if everything.whole.freedom else math.nan
    elif inference.errors.are_shared:
        overall = test.p_value
    if everything.whole.freedom < 2 or everything.whole.total <= everything.level.resolution:
        return Diagnosis(everything.whole, overall, overall, (Family.OVERALL,), cells, test, test.p_value)

    conditional = given_effects(inference, everything)
    bad_readings = search_for_bad_readings(inference, everything)
    across = search_across_runs(inference, conditional)
    within = search_within_runs(inference, conditional, is_in_doubt=not overall >= DOUBTFUL)
    searches = [bad_readings, across, within, search_of_declared_effects(inference, everything)]
    p_values = _p_values(inference, everything, searches)
    if not math.isnan(overall):
        p_values[Family.OVERALL] = overall
    # Against an estimated noise, or without replicates, the overall test is that of lack of fit.
    is_apart = everything.level.is_stated and test.pure_error.freedom > 0 and not math.isnan(test.p_value)
    if is_apart:
        p_values[Family.LACK_OF_FIT] = test.p_value
    p_value = _joint(p_values)
    form_p_value = test.p_value * _allowance(Family.LACK_OF_FIT if is_apart else Family.OVERALL, p_values)
    needs_explaining = p_value < DOUBTFUL
    # One output without runs has no structure but what its inputs give it, and its overall test has the whole level.
    # So has its lack of fit, which answers another question: whether the form is wrong, whatever the noise.
    if len(cells.channels) == 1 and not p_values.keys() & {Family.SHIFTS, Family.DRIFT}:
        needs_explaining = overall < DOUBTFUL or test.p_value < DOUBTFUL or p_value < _STRIKING
        p_values = {Family.OVERALL: overall}
        p_value = overall
        form_p_value = test.p_value
    diagnosis = Diagnosis(everything.whole, overall, p_value, tuple(p_values), cells, test, form_p_value)
    if not needs_explaining:
        return diagnosis

    evidence, findings = _findings(inference, bad_readings, across, within, with_declared=False)
    if conditional is not everything and all(_is_scatter(finding) or finding.is_suspicion for finding in findings):
        # What is left to blame lies in the deviations themselves.
        across = search_across_runs(inference, everything)
        within = search_within_runs(inference, everything, is_in_doubt=True)
        evidence, findings = _findings(inference, bad_readings, across, within, with_declared=True)
    if _replicates_agree(test, everything.level.is_stated):
        findings = [finding for finding in findings if not _would_part_replicates(finding)]
    return _explained(diagnosis, inference, evidence, findings)


def _replicates_agree(test: LackOfFitTest, is_stated: bool) -> bool:
    """Say whether replicate runs agree far better with each other than with the model."""
    scatter_too_much = is_stated and test.is_by_scatter  # Some pattern may then be real.
    return test.is_between_runs and not scatter_too_much and test.p_value_by_scatter < REJECTED


def _would_part_replicates(finding: Finding) -> bool:
    """Say whether a finding is a random error that is new in each run or row, as no fault of the form is."""
    pattern = finding.pattern
    return pattern.kind not in (Kind.BIAS, Kind.TREND) and pattern.column in (RUN, None)


def _family_of(pattern: Pattern) -> Family:
    if pattern.kind in SHIFTS:
        return Family.SHIFTS
    return {Kind.DRIFT: Family.DRIFT, Kind.BAD_READINGS: Family.BAD_READINGS}.get(pattern.kind, Family.TRENDS)


def _judges_channels(inference: Inference, evidence: Evidence) -> bool:
    return len(evidence.cells.channels) > 1 and inference.estimated is not Estimated.EACH


def _p_values(inference: Inference, everything: Evidence, searches: list[Search]) -> dict[Family, float]:
    """Return the joint p-value of each family that has a test, apart from the overall one."""
    tests: dict[Family, list[float]] = {}
    if _judges_channels(inference, everything):
        tests[Family.CHANNELS] = [everything.channel_p_value(channel) for channel in everything.parts]
    for evidence, patterns in searches:
        for pattern in patterns:
            p_value = evidence.p_value(pattern)
            if not math.isnan(p_value):
                tests.setdefault(_family_of(pattern), []).append(p_value)
    examined_share = len(everything.parts) / len(everything.cells.channels)
    return {family: min(p_values) * len(p_values) / examined_share for family, p_values in tests.items()}


def _joint(p_values: dict[Family, float]) -> float:
    """Return the p-value of the families together."""
    if not p_values:
        return math.nan
    return min(1.0, *(p_value * _allowance(family, p_values) for family, p_value in p_values.items()))


def _allowance(family: Family, tested: Iterable[Family]) -> float:
    """Return the factor on a family's p-value. The share of one that has no test goes to the others."""
    return sum(_SHARES[other] for other in tested) / _SPENT / _SHARES[family]


def _findings(
    inference: Inference, bad_readings: Search, across: Search, within: Search, with_declared: bool
) -> tuple[Evidence, list[Finding]]:
    """Return the findings, and the sample in which they were found. `with_declared` lets stated effects be blamed.

    All patterns compete in a sample of runs. Unless one wins that needs that sample, a wider sample decides.
    """
    for evidence, special, others in contests(inference, within):
        special = with_relative_inputs(evidence.cells, special)
        if with_declared:
            special = [*stated_effect_patterns(inference, evidence.cells), *special]
        candidates = [*special, *with_relative_inputs(evidence.cells, others), *bad_readings.patterns]
        findings = explain(evidence, candidates)
        if any(finding.pattern in special for finding in findings):
            return evidence, findings
    if len(across.evidence.cells) > len(evidence.cells):
        evidence = across.evidence
        findings = explain(evidence, [*across.patterns, *bad_readings.patterns])
    are_single = all(finding.pattern.kind is Kind.BAD_READINGS for finding in findings)
    if are_single and len(bad_readings.evidence.cells) > len(evidence.cells):
        evidence = bad_readings.evidence
        findings = explain(evidence, bad_readings.patterns)
    if not findings and (suspected := suspicion(within.evidence, candidates)):
        return within.evidence, suspected
    return evidence, findings


def _explained(diagnosis: Diagnosis, inference: Inference, evidence: Evidence, findings: list[Finding]) -> Diagnosis:
    """Add the findings, and the channels whose residuals are too large even with them."""
    channels = evidence.cells.channels
    rest = evidence.given(findings)
    noisy_channels = []
    is_uneven = False
    if _judges_channels(inference, rest):
        level = (REJECTED if findings else DOUBTFUL) / len(channels)
        for channel, part in rest.parts.items():
            if rest.channel_p_value(channel) < level:
                noisy_channels.append(NoisyChannel(channels[channel], part.scale))
                is_uneven |= rest.level.p_value(part, rest.whole) < level
    return replace(
        diagnosis,
        cells=evidence.cells,
        findings=_beyond_curvature(inference, evidence.cells, findings),
        noisy_channels=noisy_channels,
        is_uneven=is_uneven,
        remainder=rest.whole,
    )


def _beyond_curvature(inference: Inference, cells: Cells, findings: list[Finding]) -> list[Finding]:
    """Return the findings, less those that are no larger than the second-order term of a parameter's shift.

    That term is about the shift's effect times its relative size. Once the shift is declared, a fit follows it exactly.
    """
    values = _parameter_sizes(inference)
    lengths = [np.linalg.norm(finding.loadings(len(cells)) / cells.deviations[:, None]) for finding in findings]
    second_order = [
        length * finding.size / values[finding.pattern.name]
        for finding, length in zip(findings, lengths)
        if finding.pattern.kind is Kind.PARAMETER and finding.size < MOST_RELATIVE * values[finding.pattern.name]
    ]
    largest = max(second_order, default=0.0)
    return [finding for finding, length in zip(findings, lengths) if length > largest]


def _parameter_sizes(inference: Inference) -> dict[str, float]:
    """Return the magnitude of each parameter, under the name that its patterns have."""
    if (parts := parts_of(inference)) is None:
        return dict(zip(inference.model.parameters.names, np.abs(inference.theta)))
    return {qualified(rig, name): size for rig in parts for name, size in _parameter_sizes(parts[rig]).items()}


def _is_scatter(finding: Finding) -> bool:
    """Say whether a finding concerns only single readings."""
    return finding.pattern.kind in (Kind.BAD_READINGS, Kind.RELATIVE_NOISE)
