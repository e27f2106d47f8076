"""A leg whose constants change, integrated as two shorter ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .passage import Changes, Leg, Passage


def in_two_parts(leg: Leg, integrate: Callable[[Leg], Passage], observed: int) -> Passage:
    """Integrate the one lane of `leg`. The first `observed` entries of a reading are followed by minima.

    Several stops are halved. The parts of a single stop are the way there, and the reading after its change.
    """
    assert leg.changes is not None
    count = leg.stops.shape[1]
    if count == 1:
        first_leg = replace(leg, changes=None)
        second_leg = replace(first_leg, start=float(leg.stops[0, 0]), constants=leg.last_constants)
    else:
        first_leg = _between(leg, 0, count // 2)
        second_leg = _between(leg, count // 2, count)
    first = integrate(first_leg)
    if first.reached[0, -1]:
        second = integrate(replace(second_leg, states=first.states))
    else:
        unsolved = replace(second_leg, states=first.states, algebraic=first.algebraic)
        second = Passage.not_begun(unsolved, first.algebraic.shape[1], first.readings.shape[2])
    minima = second.readings[:, :, observed:]
    np.fmin(minima, first.readings[:, -1:, observed:], out=minima)
    return Passage(
        states=second.states,
        algebraic=second.algebraic,
        readings=np.hstack([first.readings, second.readings])[:, -count:],
        peaks=np.fmax(first.peaks, second.peaks),
        reached=np.hstack([first.reached, second.reached])[:, -count:],
        e_folds=first.e_folds + second.e_folds,
        reading_peaks=np.fmax(first.reading_peaks, second.reading_peaks),
    )


def _between(leg: Leg, first: int, end: int) -> Leg:
    """Return the part of the leg with the stops from `first` to before `end`, but still with its first states."""
    assert leg.changes is not None
    constants = leg.changes.applied(leg.constants, first - 1) if first else leg.constants
    changes = Changes(leg.changes.positions, leg.changes.values[:, first:end])
    is_constant = (changes.values == constants[:, None, changes.positions]).all()
    return replace(
        leg,
        start=float(leg.stops[0, first - 1]) if first else leg.start,
        stops=leg.stops[:, first:end],
        constants=constants,
        changes=None if is_constant else changes,
    )
