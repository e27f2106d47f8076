"""Iteratively reweighted least squares for a relative noise (Carroll and Ruppert, 1988)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .linearised import Linearised
from .misfit import Misfit, Trial

#: The weights have settled once no standard deviation moves by this share.
_SETTLED_WEIGHTS = 1e-6
#: They are renewed at most this many times.
_MOST_REWEIGHTINGS = 40
_UNSETTLED = "the weights of the relative noise do not settle. Give it an absolute part, for readings near zero"


class Reweighted(NamedTuple):
    """The minimum under the last weights."""

    best: Linearised
    #: Why those have not settled, or None if they have.
    shortfall: str | None


def reweight(misfit: Misfit, best: Linearised, descend: Callable[[Trial], Linearised]) -> Reweighted:
    """Weight a relative noise by the predictions and descend again, until the weights settle.

    The weights move only between descents, since minimising over weights that move with the parameters is biased.
    """
    if not misfit.noise.relative.any():
        return Reweighted(best, None)
    measured = misfit.data.measured
    damping = 1.0
    last_change = np.inf
    for _ in range(_MOST_REWEIGHTINGS):
        trial = best.trial
        old_outputs = np.abs(misfit.weighed_at)
        old_deviations = misfit.noise.deviations(old_outputs)[measured]
        new_deviations = misfit.noise.deviations(trial.outputs)[measured]
        change = np.abs(new_deviations / old_deviations - 1).max()
        if change <= _SETTLED_WEIGHTS:
            return Reweighted(best, None)
        if change >= last_change:  # The weights swing to and fro.
            damping /= 2
        last_change = change
        misfit.reweight(old_outputs + damping * (np.abs(trial.outputs) - old_outputs))
        start = misfit.trial_from_outputs(trial.theta, trial.outputs, trial.sensitivities)
        best = descend(start)
    return Reweighted(best, None if last_change <= np.sqrt(_SETTLED_WEIGHTS) else _UNSETTLED)
