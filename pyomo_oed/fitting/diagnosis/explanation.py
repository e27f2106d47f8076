"""The choice of those patterns that best explain a misfit, and their sizes.

One error makes many tests fail, since patterns overlap. So they are chosen by stepwise selection on the restricted
likelihood: the likeliest becomes a further random error, and the others are tested again under it. The first
choices are made while other errors still pass for noise, so at the end each must hold its place under the rest.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from scipy import special

from ...arrays import Array, Ids, Mask
from .bad_readings import worst_readings
from .cells import Cells
from .patterns import MOST_LEVELS, SHIFTS, Kind, Pattern, is_by_row
from .significance import Component, NoiseLevel, Regression, Regressors, Residuals, Squares, WithComponents, squares_of

#: The chance that noise which is merely understated is explained by a pattern.
_FIRST_LEVEL = 0.05
#: The chance that a further pattern is named without cause.
_FURTHER_LEVEL = 0.01
#: Where no pattern is significant among so many, one is named as a suspicion if it would be so by itself at this level.
_SUSPICION_LEVEL = 0.02
#: A reader cannot act on more findings at once.
_MOST_FINDINGS = 4
#: A pattern is ruled out only if its deviance is worse by this, which is a likelihood ratio of about 150.
_ALIKE = 10.0
#: A drift's correlation time is one more parameter, for which Akaike's criterion charges this much deviance.
_PRICE_OF_A_PARAMETER = 2.0
#: An input is blamed only if it does better than a parameter by this much, since a temperature acts like a rate.
_PRICE_OF_AN_INPUT = 1.0
#: A price is also paid by a parameter that some runs do not feel, as an activation energy at its reference
#: temperature. Few runs often favour it over its rate constant by chance, which would leave those without variation.
_PRICE_OF_EXEMPT_RUNS = 6.0
#: The best of the correlation times, which are a factor of two apart, is compared with those halfway to its neighbours.
_FINER = math.sqrt(2)
#: Gains that differ by less than this are equal but for rounding, and the pattern that comes first is chosen.
_TIE = 1e-3
#: The kinds that may look like each other.
_WITH_RIVALS = (*SHIFTS, Kind.RELATIVE_NOISE)


@dataclass(frozen=True, eq=False)
class Finding:
    """A pattern that the residuals show."""

    pattern: Pattern
    #: The fall in deviance that it brings.
    gain: float
    #: The standard deviation of the shift or the drift. That of a gain is relative.
    size: float
    #: D. With L = `root`, the further errors have the covariance DLLᵀDᵀ, on the scale of V.
    regressors: Regressors
    root: Array
    correlation_time: float = math.inf
    #: The positions of the bad readings among the cells, with the worst first.
    cells: Ids = field(default_factory=lambda: np.zeros(0, int))
    #: The other patterns that would explain the same about as well.
    rivals: tuple[Finding, ...] = ()
    #: Whether it may well be due to chance, in a noise that is larger than stated.
    is_suspicion: bool = False

    def loadings(self, cell_count: int) -> Array:
        """Return DL."""
        return np.asarray(self.regressors.dense(cell_count) @ self.root)


class Evidence:
    """Some residuals, with each channel's part of them."""

    def __init__(self, residuals: Residuals, cells: Cells, channels: Sequence[int], level: NoiseLevel) -> None:
        self.residuals = residuals
        self.cells = cells
        self.level = level
        self.whole = squares_of(residuals)
        self.parts = {channel: squares_of(residuals, cells.channel_ids == channel) for channel in channels}
        self._p_values: dict[Pattern, float] = {}

    def with_cells(self, cells: Cells) -> Evidence:
        """Return the same residuals, of whose cells more is known."""
        twin = copy.copy(self)
        twin.cells = cells
        return twin

    def without(self, is_left_out: Mask) -> Evidence:
        """Return the residuals of a fit to the other cells."""
        if not is_left_out.any():
            return self
        residuals = self.residuals.without(is_left_out)
        return Evidence(residuals, self.cells.without(is_left_out), list(self.parts), self.level)

    def given(self, findings: Sequence[Finding]) -> Evidence:
        """Return what is left to explain, once these errors are allowed for."""
        if not findings:
            return self
        loadings = np.hstack([finding.loadings(len(self.cells)) for finding in findings])
        return Evidence(WithComponents(self.residuals, loadings), self.cells, list(self.parts), self.level)

    def scope(self, pattern: Pattern) -> Squares:
        """Return the squares that a pattern is compared with. The noise of other channels may be misstated."""
        return self.whole if pattern.channel is None else self.parts[pattern.channel]

    def regression(self, regressors: Regressors) -> Regression:
        return Regression.of(self.residuals, regressors, self.cells.deviations)

    def p_value(self, pattern: Pattern) -> float:
        """Return the p-value of all tests of a pattern together, or NaN if they have no degrees of freedom."""
        if pattern not in self._p_values:
            self._p_values[pattern] = self._test(pattern)
        return self._p_values[pattern]

    def _test(self, pattern: Pattern) -> float:
        scope = self.scope(pattern)
        if pattern.kind is Kind.BAD_READINGS:
            is_read = self.cells.channel_ids == pattern.channel
            return worst_readings(self.residuals, is_read, self.cells.deviations, scope, self.level).p_value
        if not pattern.is_testable or scope.freedom < 2:
            return math.nan
        parts = [self.regression(regressors).explained for regressors in pattern.regressors]
        p_values = [self.level.p_value(part, scope) for part in parts if 0 < part.freedom < scope.freedom]
        return min(1.0, len(p_values) * min(p_values)) if p_values else math.nan

    def channel_p_value(self, channel: int) -> float:
        """Return the chance of so large a misfit in one channel: beside its stated noise, or else the others'."""
        part = self.parts[channel]
        if part.freedom < 1:
            return 1.0
        return part.p_value if self.level.is_stated else self.level.p_value(part, self.whole)

    def gain_of_noise(self, pattern: Pattern) -> float:
        """Return the largest fall in deviance if the noise of one of a pattern's channels may have its own size."""
        parts = self.parts.values() if pattern.channel is None else [self.parts[pattern.channel]]
        return max(0.0, *(self.level.gain_of_own_variance(part, self.whole) for part in parts))


def explain(evidence: Evidence, patterns: Sequence[Pattern]) -> list[Finding]:
    """Return the findings that together explain the residuals, with the weightiest first."""
    if not patterns:
        return []
    further_level = _FURTHER_LEVEL / len(patterns)
    findings: list[Finding] = []
    untried = list(patterns)
    while len(findings) < _MOST_FINDINGS:
        level = further_level if findings else _FIRST_LEVEL / len(patterns)
        best = _likeliest(evidence.given(findings), untried, level)
        if best is None:
            break
        findings = _refitted(evidence, [*findings, best], further_level) if findings else [best]
        if findings[-1].pattern is not best.pattern:
            break
        untried = [pattern for pattern in untried if pattern is not best.pattern]
    return _exchanged(evidence, findings, patterns, further_level)


def suspicion(evidence: Evidence, patterns: Sequence[Pattern]) -> list[Finding]:
    """Return the likeliest shared error, if there is a sign of any, for residuals that are too large without a finding.

    A shared error that passes for noise leaves the limits too narrow, while one that is declared in vain does no harm.
    """
    shared = [pattern for pattern in patterns if pattern.kind in (*SHIFTS, Kind.DRIFT) and pattern.is_testable]
    best = _likeliest(evidence, shared, _SUSPICION_LEVEL)
    if best is None:
        return []
    return [replace(_strongest_alternative(evidence, best, shared, _SUSPICION_LEVEL), is_suspicion=True)]


def _likeliest(evidence: Evidence, patterns: Sequence[Pattern], level: float) -> Finding | None:
    """Return the best of the patterns that are significant at this `level`."""
    findings = [finding for pattern in patterns if (finding := _finding(evidence, pattern, level)) is not None]
    return _ranked(evidence.cells, findings)[0] if findings else None


def _ranked(cells: Cells, findings: list[Finding]) -> list[Finding]:
    """Return the findings with their handicaps, and the best first."""
    findings = [replace(finding, gain=finding.gain - _handicap(cells, finding.pattern)) for finding in findings]
    most = max(finding.gain for finding in findings)
    return sorted(findings, key=lambda finding: -min(finding.gain, most - _TIE))


def _exchanged(evidence: Evidence, findings: list[Finding], patterns: Sequence[Pattern], level: float) -> list[Finding]:
    """Replace each finding by the likeliest under all the others, and drop one that this makes needless."""
    kept: list[Finding] = []
    has_changed = False
    for position, finding in enumerate(findings):
        others = [*kept, *findings[position + 1 :]]
        rest = evidence.given(others)
        if has_changed and _finding(rest, finding.pattern, level) is None:
            continue
        taken = [other.pattern for other in others]
        best = _strongest_alternative(rest, finding, [pattern for pattern in patterns if pattern not in taken], level)
        has_changed |= best.pattern is not finding.pattern
        kept.append(best)
    return kept


def _strongest_alternative(evidence: Evidence, finding: Finding, patterns: Sequence[Pattern], level: float) -> Finding:
    """Return the finding, or a likelier one for the same misfit, with its rivals.

    That there is a misfit is settled, so the likelihood alone decides. Beside each pattern, a channel's noise may have
    a size of its own.
    """
    if finding.pattern.kind not in _WITH_RIVALS:
        return finding
    contenders = []
    for pattern in patterns:
        is_incumbent = pattern is finding.pattern
        if is_incumbent or (pattern.kind in _WITH_RIVALS and not _is_hopeless(evidence, pattern)):
            contender = _sized(evidence, pattern)
            if pattern.channel is None:
                own_noise = evidence.given([contender]).gain_of_noise(pattern)
                contender = replace(contender, gain=contender.gain + own_noise)
            if is_incumbent or _chance_of(contender.gain - evidence.gain_of_noise(pattern)) < _FIRST_LEVEL:
                contenders.append(contender)
    ranked = _ranked(evidence.cells, contenders)

    def replaces(first: Finding, second: Finding) -> bool:
        """Another error that happens to be as large is no alternative, and stays significant under the first."""
        return _finding(evidence.given([first]), second.pattern, level) is None

    best = next(other for other in ranked if other.pattern is finding.pattern or replaces(other, finding))
    close = [other for other in ranked if other is not best and other.gain >= best.gain - _ALIKE]
    return replace(best, rivals=tuple(other for other in close if replaces(best, other)))


def _handicap(cells: Cells, pattern: Pattern) -> float:
    """Return by how much deviance a pattern must beat the others to be preferred."""
    if pattern.kind is Kind.PARAMETER and pattern.column is not None:
        level_count = min(len(np.unique(cells.level_ids[pattern.column])), MOST_LEVELS)
        return _PRICE_OF_EXEMPT_RUNS if pattern.width < level_count else 0.0
    return _PRICE_OF_AN_INPUT if pattern.kind is Kind.INPUT else 0.0


def _refitted(evidence: Evidence, findings: list[Finding], level: float) -> list[Finding]:
    """Estimate each finding again under all the others, and drop one that they make needless."""
    kept: list[Finding] = []
    for position, finding in enumerate(findings):
        again = _finding(evidence.given([*kept, *findings[position + 1 :]]), finding.pattern, level)
        if again is not None:
            kept.append(again)
    return kept or findings[:1]


def _finding(evidence: Evidence, pattern: Pattern, level: float) -> Finding | None:
    """Return the pattern with its size, if its F test or its likelihood ratio is significant at this `level`."""
    if _is_hopeless(evidence, pattern):
        return None
    finding = _sized(evidence, pattern)
    # A pattern must do better than a noise that is merely misstated.
    margin = finding.gain - evidence.gain_of_noise(pattern)
    is_significant = evidence.p_value(pattern) < level and (margin > 0 or pattern.channel is not None)
    return finding if is_significant or _chance_of(margin) < level else None


def _is_hopeless(evidence: Evidence, pattern: Pattern) -> bool:
    """Say whether the F test shows no sign of a pattern. It has too little power to rule out an error in each row."""
    if pattern.kind is Kind.INPUT and is_by_row(evidence.cells, pattern):
        return False
    return evidence.p_value(pattern) > _FIRST_LEVEL


def _chance_of(gain: float) -> float:
    """Return the p-value of a fall in deviance by one more variance, which lies on its boundary half of the time."""
    return float(special.chdtrc(1, gain)) / 2 if gain > 0 else 1.0


def _sized(evidence: Evidence, pattern: Pattern) -> Finding:
    """Return the pattern with its likeliest size. If it is confined to a channel, that has a noise of its own size."""
    if pattern.kind is Kind.BAD_READINGS:
        finding = _bad_readings(evidence, pattern)
    elif pattern.kind is Kind.DRIFT:
        finding = _drift(evidence, pattern)
    else:
        regressors = pattern.regressors[-1]
        component = evidence.regression(regressors).component(evidence.scope(pattern), evidence.level)
        finding = _of_component(pattern, component, regressors)
    return finding if pattern.channel is None else replace(finding, gain=finding.gain + evidence.gain_of_noise(pattern))


def _of_component(pattern: Pattern, component: Component, regressors: Regressors, root: Array | None = None) -> Finding:
    root = np.eye(regressors.width) if root is None else root
    return Finding(pattern, component.gain, component.size, regressors, math.sqrt(component.ratio) * root)


def _drift(evidence: Evidence, pattern: Pattern) -> Finding:
    """Return the drift with the likeliest of some correlation times."""
    knots = pattern.knots
    assert knots is not None
    regression = evidence.regression(knots.interpolation)
    scope = evidence.scope(pattern)

    @cache
    def component(time: float) -> Component:
        return regression.component(scope, evidence.level, knots.root(time))

    coarse = max(knots.correlation_times().tolist(), key=lambda time: component(time).gain)
    best = max([coarse, coarse / _FINER, coarse * _FINER], key=lambda time: component(time).gain)
    finding = _of_component(pattern, component(best), knots.interpolation, knots.root(best))
    return replace(finding, gain=finding.gain - _PRICE_OF_A_PARAMETER, correlation_time=best)


def _bad_readings(evidence: Evidence, pattern: Pattern) -> Finding:
    """Return the bad readings of a channel. Their gain is reduced by the price of having chosen them."""
    deviations = evidence.cells.deviations
    scope = evidence.scope(pattern)
    is_read = evidence.cells.channel_ids == pattern.channel
    cells, _, log_choices = worst_readings(evidence.residuals, is_read, deviations, scope, evidence.level)
    indicators = Regressors(deviations[cells], cells, np.arange(len(cells)))
    finding = _of_component(pattern, evidence.regression(indicators).component(scope, evidence.level), indicators)
    return replace(finding, gain=finding.gain - 2 * log_choices, cells=cells)
