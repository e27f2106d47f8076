"""Trajectories along which errors grow, integrated ever more finely until two runs agree.

Local error control fails where a small error is amplified later: in nucleation, autocatalysis, ignition and regrowth.
Each refinement lowers the floors of the states, tightens the tolerance and shortens the steps in which a mode grows.
Every second one also nudges the states by their last digit, so that two runs cannot agree by rounding alike.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Ids, Mask
from .passage import Tolerance

#: Beyond this many hidden e-folds, an error at the tolerance could grow to a millionth of the solution.
_SUSPECT_E_FOLDS = 3.5
#: Growth that error control sees only adds up its errors, so it counts this much less.
_WEIGHT_OF_VISIBLE = 0.1
#: Beyond this many hidden e-folds, a whole growth may have started from an error, and not from the true trace.
_E_FOLDS_FROM_AN_ERROR = 10.0
#: Lower floors then lengthen it by 18 e-folds or more, so two counts that differ by less than this are of one growth.
_SAME_AT_LOWER_FLOORS = 3.0
#: The tighter tolerance alone lengthens it by about two.
_SAME_AT_EQUAL_FLOORS = 0.3
#: Counts also vary with the steps, by less than this share.
_SHARE_OF_E_FOLDS = 0.01
#: The factors of the states' floors, in turn. Each refinement takes the next.
_DEPTHS = np.array([1.0, 1e-8, 1e-16, 1e-32, 1e-64])
_MOST_REFINEMENTS = 6
#: Each refinement multiplies the tolerance by this, and the growth in a step by its fifth root.
_TIGHTER = 0.15
#: Under these, rounding would pass for local error.
_TIGHTEST = Tolerance(explicit=1e-14, implicit=1e-11, sundials=1e-14)
#: The last binary digit of a state.
_NUDGE = 2.0**-52


class Accuracy(NamedTuple):
    #: Refinement ends once two runs differ by less than this share of each reading's size.
    goal: float
    #: If the last two differ by more than this, the reading is given up.
    acceptable: float
    #: h λ in the first refinement. Both methods then err by about (h λ)⁵ / 4000 in each e-fold.
    growth_per_step: float


@dataclass
class Trajectories:
    """Each array has a row for each lane."""

    #: (lanes, times, observed and then the minima of the watched)
    readings: Array
    reached: Mask
    #: The states at the end, and the largest magnitude that each has had.
    states: Array
    peaks: Array
    #: As in a Passage.
    e_folds: Array
    reading_peaks: Array

    def part(self, lanes: Ids | Mask) -> Trajectories:
        return Trajectories(**{name: array[lanes] for name, array in vars(self).items()})

    def overwrite(self, lanes: Ids, other: Trajectories) -> None:
        for name, array in vars(self).items():
            array[lanes] = getattr(other, name)

    def amplifies_errors(self) -> Mask:
        """Return the lanes whose errors may have been amplified. A blow-up that error control saw is no such case."""
        total, hidden = self.e_folds.T
        visible = np.where(self.reached[:, -1], total - hidden, 0.0)
        return np.asarray(hidden + _WEIGHT_OF_VISIBLE * visible > _SUSPECT_E_FOLDS)


#: Integrates some lanes again, with a factor for the floors of each lane's states, and a tolerance.
Integrate = Callable[[Ids, Array, Tolerance], Trajectories]
#: Maps some lanes, and an older and a newer run of them, to the relative differences (lanes, times) that count
#: towards the goal, and those that must be acceptable.
Compare = Callable[[Ids, Trajectories, Trajectories], tuple[Array, Array]]


def refine(
    runs: Trajectories, lanes: Ids, tolerance: Tolerance, accuracy: Accuracy, again: Integrate, compare: Compare
) -> Mask:
    """Replace the `lanes` of `runs` by finer ones. Return where (lanes, times) no two runs would agree."""
    unresolved = np.zeros(runs.reached.shape, bool)
    unresolved[lanes] = runs.reached[lanes]
    # For each lane: the refinement that gave its present run, that run's depth, and the most that it can bear.
    levels = np.zeros(len(unresolved), int)
    depths = np.zeros(len(unresolved), int)
    deepest = np.full(len(unresolved), len(_DEPTHS) - 1)
    has_failed = ~runs.reached[:, -1]
    for level in range(1, _MOST_REFINEMENTS + 1):
        if not len(lanes):
            break
        old = runs.part(lanes)
        # An error that turns a small state negative can end in a blow-up, which only the lowest floors rule out.
        depth = np.where(has_failed[lanes], deepest[lanes], np.minimum(depths[lanes] + 1, deepest[lanes]))
        new = again(lanes, _DEPTHS[depth], _refined(tolerance, accuracy, level))
        has_failed[lanes] |= ~new.reached[:, -1]

        # A lane that fails only now keeps its run. If even the lowest floors fail, it is chasing rounding errors or
        # cannot pass a kink, and returns to that run's floors.
        fails_sooner = new.reached.sum(axis=1) < old.reached.sum(axis=1)
        is_acceptable = ~unresolved[lanes].any(axis=1)
        is_rejected = fails_sooner & (is_acceptable | (depth > depths[lanes]))
        retrying = lanes[is_rejected & ~is_acceptable]
        retreating = lanes[is_rejected & (depth == deepest[lanes])]
        deepest[retreating] = depths[retreating]

        lanes = lanes[~is_rejected]
        depth = depth[~is_rejected]
        old = old.part(~is_rejected)
        new = new.part(~is_rejected)
        strict, lenient = compare(lanes, old, new)
        is_premature = _may_be_premature(old, new, levels[lanes] == 0, depth > depths[lanes])
        is_nudged_alike = (level - levels[lanes]) % 2 == 0
        proves_nothing = is_premature | is_nudged_alike
        unresolved[lanes] = ~(lenient <= accuracy.acceptable) | proves_nothing[:, None]
        is_settled = (strict <= accuracy.goal).all(axis=1) & ~proves_nothing
        is_hopeless = is_premature & (depth == len(_DEPTHS) - 1) & (levels[lanes] > 0) & old.reached[:, -1]

        runs.overwrite(lanes, new)
        levels[lanes] = level
        depths[lanes] = depth
        lanes = np.union1d(retrying, lanes[~is_settled & ~is_hopeless])
    return np.logical_or.accumulate(unresolved, axis=1)


def _may_be_premature(old: Trajectories, new: Trajectories, is_old_unrefined: Mask, is_deeper: Mask) -> Mask:
    """Return the lanes whose growth may have started from an error, and so too early.

    Two such runs agree if both have saturated by the first reading. Only their counts of e-folds tell them apart, and
    the count of an unrefined run is too rough for that.
    """
    total, hidden = new.e_folds.T
    allowed = np.where(is_deeper, _SAME_AT_LOWER_FLOORS, _SAME_AT_EQUAL_FLOORS) + _SHARE_OF_E_FOLDS * total
    differs = np.abs(total - old.e_folds[:, 0]) > allowed
    return np.asarray(new.reached[:, -1] & (hidden > _E_FOLDS_FROM_AN_ERROR) & (differs | is_old_unrefined))


def _refined(tolerance: Tolerance, accuracy: Accuracy, level: int) -> Tolerance:
    factor = _TIGHTER**level
    return tolerance._replace(
        explicit=max(tolerance.explicit * factor, _TIGHTEST.explicit),
        implicit=max(tolerance.implicit * factor, _TIGHTEST.implicit),
        sundials=max(tolerance.sundials * factor, _TIGHTEST.sundials),
        growth_per_step=accuracy.growth_per_step * (factor / _TIGHTER) ** 0.2,
        nudge=_NUDGE if level % 2 else 0.0,
    )
