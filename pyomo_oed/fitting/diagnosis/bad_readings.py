"""The test for single bad readings: the F test of leaving out the worst k, with Bonferroni's bound over all such sets.

For one reading, that is the test of the largest externally studentised residual. Larger sets keep several bad readings
from masking each other.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Array, Ids, Mask
from .significance import NoiseLevel, Residuals, Squares

#: At most this share of the readings is called bad. More of them are a matter of the noise or of the model.
_MOST_BAD = 0.2
#: At most so many readings are examined, since the work grows with the cube of their number.
_MOST_SUSPECTS = 256
#: The suspects times all cells are at most so many, which is 32 MB of numbers.
_MOST_ENTRIES = 4_000_000
#: The fit passes through a reading if it leaves less than this share of its variance.
_ABSORBED = 1e-8


class BadReadings(NamedTuple):
    """The set of readings that stands out most."""

    #: Their cells, with the worst first.
    cells: Ids
    p_value: float
    #: The logarithm of the number of sets from which this one was chosen.
    log_choices: float


def worst_readings(
    residuals: Residuals, among: Mask, deviations: Array, whole: Squares, level: NoiseLevel
) -> BadReadings:
    """Return the most significant set `among` some cells, whose part of the chi-square is `whole`."""
    cells = np.flatnonzero(among)
    most_bad = min(max(1, int(_MOST_BAD * whole.freedom)), whole.freedom - 1)
    # The largest residual need not be the worst, where the fit leans towards a reading, so there are more suspects.
    suspect_count = min(_MOST_SUSPECTS, max(1, _MOST_ENTRIES // len(among)))
    suspects = cells[np.argsort(-np.abs(residuals.scores * deviations)[cells], kind="stable")[:suspect_count]]
    order, gains = _forward_selection(residuals, suspects, deviations, most_bad)

    best = BadReadings(cells[:0], 1.0, 0.0)
    least = 0.0
    for count, total in enumerate(np.cumsum(gains), 1):
        # The sets of each size share 1 / (k (k + 1)) of the level, which adds up to one.
        log_choices = _log_binomial(len(cells), count) + math.log(count * (count + 1))
        log_p = _log_p_value(Squares(float(total), count), whole, level) + log_choices
        if log_p < least or count == 1:
            least = log_p
            best = BadReadings(suspects[order[:count]], math.exp(min(log_p, 0.0)), log_choices)
    return best


def _forward_selection(residuals: Residuals, suspects: Ids, deviations: Array, most: int) -> tuple[Ids, Array]:
    """Leave out one suspect after another, each time the worst. Return their positions and each one's gain."""
    indicators = np.zeros((len(deviations), len(suspects)))
    indicators[suspects, np.arange(len(suspects))] = deviations[suspects]
    information = deviations[suspects, None] * residuals.project(indicators)[suspects]
    scores = (residuals.scores * deviations)[suspects]
    order = []
    gains = []
    for _ in range(most):
        variances = information.diagonal()
        squares = scores**2 / np.where(variances > _ABSORBED, variances, np.inf)
        worst = int(squares.argmax())
        if not squares[worst]:
            break
        order.append(worst)
        gains.append(squares[worst])
        shares = information[worst] / variances[worst]
        scores = scores - shares * scores[worst]
        information = information - np.outer(shares, information[worst])
    return np.array(order, int), np.array(gains)


def _log_binomial(count: int, chosen: int) -> float:
    return math.lgamma(count + 1) - math.lgamma(chosen + 1) - math.lgamma(count - chosen + 1)


def _log_p_value(part: Squares, whole: Squares, level: NoiseLevel) -> float:
    """Return the logarithm of the F test's p-value, or the leading term of that where the p-value underflows."""
    p_value = level.p_value(part, whole)
    if p_value > 0:
        return math.log(p_value)
    rest = whole.less(part)
    half_rest = rest.freedom / 2
    half_part = part.freedom / 2
    share = max(rest.total / whole.total, np.finfo(float).eps)
    powers = half_rest * math.log(share) + (half_part - 1) * math.log1p(-share)
    return powers - math.log(half_rest) - float(special.betaln(half_rest, half_part))
