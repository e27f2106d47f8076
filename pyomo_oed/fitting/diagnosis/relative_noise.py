"""The recognition of a scatter that grows with the output, which would otherwise pass for bad readings.

It only words a verdict that other tests have given, and so takes the residuals as independent.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from .explanation import Evidence

#: Spearman's correlation between the sizes of residuals and outputs must exceed its standard error so many times.
#: Chance does that once in 200.
_SIGNIFICANT = 2.6
#: The relative parts that are tried, as multiples of the rest of the noise at the largest output.
_RATIOS = np.geomspace(0.3, 300, 100)
#: More readings than about this add nothing to a size of two digits.
_MOST_READINGS = 5000


def relative_noise(evidence: Evidence, channel: int) -> float:
    """Return the likeliest further relative noise of a channel, or zero if its scatter does not grow."""
    cells = evidence.cells
    readings = np.flatnonzero(cells.channel_ids == channel)
    readings = readings[:: len(readings) // _MOST_READINGS + 1]
    signals = np.abs(cells.predicted / cells.deviations)[readings]
    squares = (evidence.residuals.scores * cells.deviations)[readings] ** 2
    if len(readings) < 2 or not np.ptp(signals) or not np.ptp(squares):
        return 0.0
    correlation = pd.Series(signals).rank().corr(pd.Series(squares).rank())
    if correlation * np.sqrt(len(readings) - 1) < _SIGNIFICANT:
        return 0.0
    sizes = _RATIOS / signals.max()
    shapes = 1 + np.outer(sizes, signals) ** 2
    variances = evidence.level.variance(np.sum(squares / shapes, axis=1), len(readings))
    deviances = np.sum(np.log(variances[:, None] * shapes) + squares / shapes / variances[:, None], axis=1)
    best = deviances.argmin()
    return float(sizes[best] * np.sqrt(variances[best]))
