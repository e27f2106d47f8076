"""The nearest point of a polytope, by the dual active-set method of Goldfarb and Idnani.

It starts at the aim, and takes in one violated row at a time. On the way it drops the active rows whose multipliers
reach zero. The active rows stay independent, so the others may repeat or follow from each other.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array

#: A unit normal that lies this close to the span of the active ones depends on them.
_DEPENDENT = 1e-10
#: A row seldom enters more than once. This limit ends the cycles that rounding could cause.
_STEPS_A_ROW = 5


def nearest_point(aim: Array, normals: Array, least: Array, low: Array, high: Array, tolerance: float) -> Array:
    """Return the x nearest to `aim` with `normals` @ x ≥ `least` and `low` ≤ x ≤ `high`, each to the `tolerance`.

    Where there is no such x, the last iterate is returned, so the caller must check it.
    """
    identity = np.eye(len(aim))
    rows = np.vstack([normals, identity, -identity])
    bounds = np.concatenate([least, low, -high])
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1.0
    rows /= lengths[:, None]
    bounds /= lengths
    tolerances = tolerance / lengths

    x = aim.copy()
    active: list[int] = []
    multipliers = np.zeros(len(rows))
    entering = None
    for _ in range(_STEPS_A_ROW * len(rows)):
        violations = bounds - rows @ x
        if entering is None:
            violations[active] = 0.0
            entering = int((violations - tolerances).argmax())
            if not violations[entering] > tolerances[entering]:
                break
        # The entering normal is a combination of the active ones, plus a direction that keeps them all active.
        combination = np.linalg.lstsq(rows[active].T, rows[entering], rcond=None)[0]
        direction = rows[entering] - combination @ rows[active]
        squared_length = direction @ direction
        full_step = violations[entering] / squared_length if squared_length > _DEPENDENT**2 else np.inf
        falling = np.flatnonzero(combination > _DEPENDENT)
        steps_to_zero = multipliers[active][falling] / combination[falling]
        step = steps_to_zero.min(initial=full_step)
        if not np.isfinite(step):
            break
        if np.isfinite(full_step):
            x += step * direction
        multipliers[active] -= step * combination
        multipliers[entering] += step
        if step == full_step:
            active.append(entering)
            entering = None
        else:
            multipliers[active.pop(falling[steps_to_zero.argmin()])] = 0.0
    return x
