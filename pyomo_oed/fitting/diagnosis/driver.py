"""All tests of a fit, their joint p-value, and what would explain a misfit.

The tests are joined by Bonferroni's inequality, with a fixed share of the level for each family. So a right model is
rejected at most as often as the joint p-value says, however the tests depend on each other. Large tables are thinned
for the tests of patterns, in a way that does not depend on the measured values.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Array, Mask
from ..inference import Inference
from ..sources import Estimated
from .cells import Cells, Channel, cells_of, with_input_slopes
from .explanation import Evidence, Finding, explain, suspicion
from .patterns import (
    MOST_LEVELS,
    SHIFTS,
    Kind,
    Pattern,
    patterns_across_runs,
    patterns_within_runs,
    runs_that_resolve_drift,
)
from .relative_noise import relative_noise
from .significance import NoiseLevel, Residuals, Squares

#: With a p-value below this, the model does not fit. With one as near to 1, the noise is overstated.
REJECTED = 0.01
#: With a p-value below this, the fit is called doubtful.
DOUBTFUL = 0.05
#: Where the overall test alone decides the verdict, a pattern is still remarked on if its p-value is below this.
_STRIKING = 0.001
#: Up to this share of a channel's readings may be bad by mishap. Clearly more are a misfit, which no loss may hide.
_USUAL_MISHAPS = 0.1
#: Of more channels than this, only the worst are examined. All of them count in Bonferroni's bound.
_MOST_CHANNELS = 12
#: Patterns are sought in at most so many cells, which show a shift of a hundredth of the noise.
_MOST_CELLS = 20_000
#: The cells times the columns of all regressors are at most so many, which takes about a second.
_MOST_ENTRIES = 3e7
#: A table is not thinned to fewer runs than this.
_LEAST_RUNS = 8


class Family(Enum):
    """The families of tests."""

    OVERALL = "overall"
    CHANNELS = "channels"
    BAD_READINGS = "bad readings"
    SHIFTS = "shifts"
    DRIFT = "drift"
    TRENDS = "trends"


#: Each family's share of the level. The overall test, which no other could replace, has the largest.
_SHARES = {
    Family.OVERALL: 0.4,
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
    findings: Sequence[Finding] = ()
    #: The further relative noise of each channel whose scatter grows with its value.
    relative_noise: Mapping[int, float] = field(default_factory=dict)
    noisy_channels: Sequence[NoisyChannel] = ()
    #: Whether those are out of proportion to the other channels, so that no common factor would mend the noise.
    is_uneven: bool = False
    #: What the findings leave of the chi-square of those `cells`.
    remainder: Squares | None = None


class _Search(NamedTuple):
    """Some patterns, and the residuals in which they are sought."""

    evidence: Evidence
    patterns: list[Pattern]


def diagnose(inference: Inference) -> Diagnosis:
    """Test the residuals of a converged fit, and explain them if the fit is in doubt."""
    everything = _evidence_of(inference)
    cells = everything.cells
    overall = inference.p_value
    if everything.level.is_stated:
        overall = everything.whole.p_value if everything.whole.freedom else math.nan
    if everything.whole.freedom < 2 or everything.whole.total <= everything.level.resolution:
        return Diagnosis(everything.whole, overall, overall, (Family.OVERALL,), cells)

    bad_readings = _Search(everything, _bad_reading_patterns(inference, everything))
    across = _search_across_runs(inference, everything)
    within = _search_within_runs(inference, everything)
    p_values = _p_values(inference, everything, [bad_readings, across, within])
    if not math.isnan(overall):
        p_values[Family.OVERALL] = overall
    p_value = _joint(p_values)
    needs_explaining = p_value < DOUBTFUL
    # One output without runs has no structure but what its inputs give it, and its overall test has the whole level.
    if len(cells.channels) == 1 and not p_values.keys() & {Family.SHIFTS, Family.DRIFT}:
        needs_explaining = overall < DOUBTFUL or p_value < _STRIKING
        p_values = {Family.OVERALL: overall}
        p_value = overall
    diagnosis = Diagnosis(everything.whole, overall, p_value, tuple(p_values), cells)
    if not needs_explaining:
        return diagnosis
    return _explained(diagnosis, inference, *_findings(inference, bad_readings, across, within))


def _evidence_of(inference: Inference) -> Evidence:
    """Return the residuals of the data alone. A conflict with the prior is no fault of the model."""
    cells = cells_of(inference)
    residuals: Residuals = inference.linear_model.without_prior()
    is_bad = _stray_readings(inference, cells)
    if is_bad.any():
        residuals = residuals.without(is_bad)
        cells = cells.without(is_bad)
    resolution = (inference.local.error / (inference.noise_scale or 1.0)) ** 2
    level = NoiseLevel(not inference.estimates_noise, resolution)
    return Evidence(residuals, cells, _worst_channels(cells, residuals.scores), level)


def _stray_readings(inference: Inference, cells: Cells) -> Mask:
    """Return the cells that a robust loss calls bad, except in a channel where they are too many to be mishaps."""
    is_bad = inference.bad_readings[inference.data.measured]
    bad_counts = np.bincount(cells.channel_ids, is_bad).astype(int)
    chances = special.bdtrc(bad_counts - 1, np.bincount(cells.channel_ids), _USUAL_MISHAPS)
    return np.asarray(is_bad & (chances > _STRIKING)[cells.channel_ids])


def _worst_channels(cells: Cells, scores: Array) -> list[int]:
    """Return the channels to examine, in their order."""
    counts = np.bincount(cells.channel_ids)
    present = np.flatnonzero(counts)
    squares = np.bincount(cells.channel_ids, (scores * cells.deviations) ** 2)
    excess = (squares - counts)[present] / np.sqrt(counts[present])
    return sorted(present[np.argsort(-excess, kind="stable")[:_MOST_CHANNELS]].tolist())


def _without(evidence: Evidence, is_left_out: Mask) -> Evidence:
    if not is_left_out.any():
        return evidence
    residuals = evidence.residuals.without(is_left_out)
    return Evidence(residuals, evidence.cells.without(is_left_out), list(evidence.parts), evidence.level)


def _bad_reading_patterns(inference: Inference, evidence: Evidence) -> list[Pattern]:
    """Return the test for bad readings in each channel, unless the fit has dealt with them."""
    if inference.is_robust:
        return []
    channels = evidence.cells.channels
    testable = [channel for channel, part in evidence.parts.items() if part.freedom > 1]
    return [Pattern(Kind.BAD_READINGS, channels[channel].output, None, channel) for channel in testable]


def _entries(cells: Cells, patterns: list[Pattern]) -> int:
    return len(cells) * sum(pattern.width for pattern in patterns)


def _search_across_runs(inference: Inference, everything: Evidence) -> _Search:
    """Return the shifts between days and the like, and the trends, in as many cells as the budget allows."""
    most_cells = _MOST_CELLS
    while True:
        is_left_out = everything.cells.beyond_count(most_cells)
        cells = everything.cells.without(is_left_out)
        patterns = patterns_across_runs(cells, list(everything.parts))
        if _entries(cells, patterns) <= _MOST_ENTRIES or most_cells == 1:
            return _Search(_without(everything, is_left_out), _undescribed(inference, cells, patterns))
        most_cells //= 2


def _search_within_runs(inference: Inference, everything: Evidence) -> _Search:
    """Return the shifts between runs and the drift, in as many runs as the budget allows."""
    channels = list(everything.parts)
    most_runs = MOST_LEVELS
    most_cells = _MOST_CELLS
    while True:
        is_left_out = everything.cells.beyond_runs(most_runs)
        is_left_out[~is_left_out] = everything.cells.without(is_left_out).beyond_count(most_cells)
        cells = everything.cells.without(is_left_out)
        if _entries(cells, patterns_within_runs(cells, channels)) <= _MOST_ENTRIES or most_cells == 1:
            break
        if most_runs > _LEAST_RUNS:
            most_runs //= 2
        else:
            most_cells //= 2
    evidence = _without(everything, is_left_out)
    if 1 < cells.run_count < len(cells) or (cells.run_count > 1 and not _fits_well(inference, everything)):
        evidence = evidence.with_cells(with_input_slopes(cells, inference))
    return _Search(evidence, _undescribed(inference, evidence.cells, patterns_within_runs(evidence.cells, channels)))


def _fits_well(inference: Inference, everything: Evidence) -> bool:
    """Say whether the overall test leaves nothing to explain, so that no solves need be spent on an explanation."""
    return (everything.whole.p_value if everything.level.is_stated else inference.p_value) >= DOUBTFUL


def _undescribed(inference: Inference, cells: Cells, patterns: list[Pattern]) -> list[Pattern]:
    """Return the patterns, less those errors whose size the fit has estimated itself."""
    if inference.estimated is not Estimated.EACH:
        return patterns
    effects = inference.errors.levels.effects
    shifting = {(name, effect.per) for effect in effects for name in (effect.name, *effect.moved)}
    drifts = np.broadcast_to(inference.sources.stated.noise.drift, inference.data.measured.shape)
    drifting = set(cells.channel_ids[drifts[cells.rows, cells.columns] > 0].tolist())

    def is_estimated(pattern: Pattern) -> bool:
        if pattern.kind is Kind.DRIFT:
            return pattern.channel in drifting
        return pattern.kind in (Kind.PARAMETER, Kind.INPUT) and (pattern.name, pattern.column) in shifting

    return [pattern for pattern in patterns if not is_estimated(pattern)]


def _family_of(pattern: Pattern) -> Family:
    if pattern.kind in SHIFTS:
        return Family.SHIFTS
    return {Kind.DRIFT: Family.DRIFT, Kind.BAD_READINGS: Family.BAD_READINGS}.get(pattern.kind, Family.TRENDS)


def _judges_channels(inference: Inference, evidence: Evidence) -> bool:
    return len(evidence.cells.channels) > 1 and inference.estimated is not Estimated.EACH


def _p_values(inference: Inference, everything: Evidence, searches: list[_Search]) -> dict[Family, float]:
    """Return the joint p-value of each family that has a test, apart from the overall one."""
    tests: dict[Family, list[float]] = {}
    if _judges_channels(inference, everything):
        tests[Family.CHANNELS] = [everything.channel_p_value(channel) for channel in everything.parts]
    for evidence, patterns in searches:
        for pattern in patterns:
            if pattern.is_testable:
                tests.setdefault(_family_of(pattern), []).append(evidence.p_value(pattern))
    examined_share = len(everything.parts) / len(everything.cells.channels)
    return {family: min(p_values) * len(p_values) / examined_share for family, p_values in tests.items()}


def _joint(p_values: dict[Family, float]) -> float:
    """Return the p-value of the families together. The share of one that has no test goes to the others."""
    if not p_values:
        return math.nan
    total = sum(_SHARES[family] for family in p_values) / _SPENT
    return min(1.0, *(p_value * total / _SHARES[family] for family, p_value in p_values.items()))


def _findings(
    inference: Inference, bad_readings: _Search, across: _Search, within: _Search
) -> tuple[Evidence, list[Finding]]:
    """Return the findings, and the sample in which they were found.

    All patterns compete in a sample of runs. Unless one wins that needs the runs, a wider sample decides.
    """
    for sample in _samples_of_runs(inference, within):
        evidence = sample.evidence
        others = _undescribed(inference, evidence.cells, patterns_across_runs(evidence.cells, list(evidence.parts)))
        findings = explain(evidence, [*sample.patterns, *others, *bad_readings.patterns])
        if any(finding.pattern in sample.patterns for finding in findings):
            return evidence, findings
    if len(across.evidence.cells) > len(evidence.cells):
        evidence = across.evidence
        findings = explain(evidence, [*across.patterns, *bad_readings.patterns])
    are_single = all(finding.pattern.kind is Kind.BAD_READINGS for finding in findings)
    if are_single and len(bad_readings.evidence.cells) > len(evidence.cells):
        evidence = bad_readings.evidence
        findings = explain(evidence, bad_readings.patterns)
    if not findings and (suspected := suspicion(within.evidence, [*within.patterns, *others])):
        return within.evidence, suspected
    return evidence, findings


def _samples_of_runs(inference: Inference, within: _Search) -> Iterator[_Search]:
    """Yield the sample that was tested. Before it, yield fewer runs if a drift needs more knots than each would get."""
    evidence, patterns = within
    drifting = [
        pattern.channel for pattern in patterns if pattern.kind is Kind.DRIFT and evidence.p_value(pattern) < DOUBTFUL
    ]
    counts = [runs_that_resolve_drift(evidence.cells, channel) for channel in drifting if channel is not None]
    most_runs = max(min(counts, default=MOST_LEVELS), _LEAST_RUNS)
    if most_runs < evidence.cells.run_count:
        fewer = _without(evidence, evidence.cells.beyond_runs(most_runs))
        yield _Search(fewer, _undescribed(inference, fewer.cells, patterns_within_runs(fewer.cells, list(fewer.parts))))
    yield within


def _explained(diagnosis: Diagnosis, inference: Inference, evidence: Evidence, findings: list[Finding]) -> Diagnosis:
    """Add the findings, and the channels whose residuals are too large even with them."""
    channels = evidence.cells.channels
    unshared = evidence.given([finding for finding in findings if not _is_scatter(finding)])
    relative = {channel: size for channel in evidence.parts if (size := relative_noise(unshared, channel))}
    findings = [finding for finding in findings if not (_is_scatter(finding) and finding.pattern.channel in relative)]

    rest = evidence.given(findings)
    noisy_channels = []
    is_uneven = False
    if _judges_channels(inference, rest):
        level = (REJECTED if findings else DOUBTFUL) / len(channels)
        for channel, part in rest.parts.items():
            if channel not in relative and rest.channel_p_value(channel) < level:
                noisy_channels.append(NoisyChannel(channels[channel], part.scale))
                is_uneven |= rest.level.p_value(part, rest.whole) < level
    return replace(
        diagnosis,
        cells=evidence.cells,
        findings=findings,
        relative_noise=relative,
        noisy_channels=noisy_channels,
        is_uneven=is_uneven,
        remainder=None if relative else rest.whole,
    )


def _is_scatter(finding: Finding) -> bool:
    """Say whether a relative noise would give such a finding too."""
    pattern = finding.pattern
    acts_as_gain = any(other.kind is Kind.GAIN for other in (pattern, *finding.rivals))
    return pattern.kind is Kind.BAD_READINGS or (acts_as_gain and not pattern.is_testable)
