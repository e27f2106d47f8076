"""Trajectories along which errors grow, integrated ever more finely until two runs agree.

Local error control fails where a small error is amplified later: in nucleation, autocatalysis, ignition and regrowth.
Growth is counted in e-folds, ∫λ dt, and is *hidden* while it happens below the thresholds of error control.

Each refinement lowers the thresholds of the states, tightens the tolerance and shortens the steps in which a mode
grows. Every second one also perturbs the states in their last digit, so that two runs cannot agree by rounding alike.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Ids, Mask
from .augmented import parameter_scales
from .batch import BatchSolution, LaneBatch
from .stage_problem import Tolerance

#: Beyond this many hidden e-folds, an error at the tolerance could grow to a millionth of the solution.
_SUSPECT_E_FOLDS = 3.5
#: Growth that error control sees only adds up its errors, so it counts this much less.
_WEIGHT_OF_VISIBLE_GROWTH = 0.1
#: Beyond this many hidden e-folds, a whole growth may have started from an error, and not from the true trace.
_E_FOLDS_FROM_AN_ERROR = 10.0
#: Lower thresholds lengthen such a growth by 18 e-folds or more, so counts that differ by less than this agree.
_SAME_AT_LOWER_THRESHOLDS = 3.0
#: The tighter tolerance alone lengthens it by about two, so at equal thresholds the counts must agree to this.
_SAME_AT_EQUAL_THRESHOLDS = 0.3
#: Counts also vary with the steps, by less than this share.
_E_FOLDS_RTOL = 0.01
#: The factor of the states' thresholds at each depth. Each refinement goes one deeper.
_THRESHOLD_FACTORS = np.array([1.0, 1e-8, 1e-16, 1e-32, 1e-64])
_MAX_DEPTH = len(_THRESHOLD_FACTORS) - 1
#: After this many refinements the usual tolerances are at `_TIGHTEST`, or close to it.
_MAX_REFINEMENTS = 6
#: Each refinement multiplies the tolerance by this, and the growth in a step by its fifth root.
_TIGHTENING = 0.15
#: Under these tolerances, rounding would pass for local error.
_TIGHTEST = Tolerance(explicit=1e-14, implicit=1e-11, sundials=1e-14)
#: The relative perturbation of a state, which is its last binary digit.
_PERTURBATION = 2.0**-52
#: When two runs are compared, a sensitivity is at least as large as this share of its reading, over the parameter.
_LEAST_SENSITIVITY = 1e-2


class RefinementTarget(NamedTuple):
    """The agreement that refinement aims at, as shares of each reading's size."""

    #: Refinement ends once two runs differ by less than this.
    goal: float
    #: If the last two differ by more than this, the reading is given up.
    acceptable: float
    #: h λ in the first refinement. Both methods then err by about (h λ)⁵ / 4000 in each e-fold.
    growth_per_step: float


#: Integrates some lanes again, with a factor for the thresholds of each lane's states, and a tolerance.
Reintegrate = Callable[[Ids, Array, Tolerance], BatchSolution]


def amplifies_errors(solution: BatchSolution) -> Mask:
    """Return the lanes whose errors may have been amplified. A blow-up that error control saw is no such case."""
    total, hidden = solution.e_folds.T
    visible = np.where(solution.has_finished, total - hidden, 0.0)
    return np.asarray(hidden + _WEIGHT_OF_VISIBLE_GROWTH * visible > _SUSPECT_E_FOLDS)


class Refinement:
    """Replaces lanes of a batch's `solution` by finer ones, in place."""

    def __init__(
        self,
        batch: LaneBatch,
        solution: BatchSolution,
        target: RefinementTarget,
        reintegrate: Reintegrate,
    ) -> None:
        """Start from the `solution` at the batch's own tolerance, which counts as the refinement of level zero."""
        self._batch = batch
        self._solution = solution
        self._target = target
        self._reintegrate = reintegrate
        lane_count = len(solution.reached)
        #: Marks the readings, as (lanes, times), that no two runs have agreed on yet.
        self._is_unresolved = np.zeros(solution.reached.shape, bool)
        #: The refinement that gave each lane's present run.
        self._levels = np.zeros(lane_count, int)
        #: The depth of that run's thresholds.
        self._depths = np.zeros(lane_count, int)
        #: The greatest depth that each lane can bear.
        self._max_depths = np.full(lane_count, _MAX_DEPTH)
        #: Marks the lanes of which any run has failed.
        self._has_failed = ~solution.has_finished

    def run(self, lanes: Ids) -> Mask:
        """Refine the `lanes`. Return (lanes, times) for the whole batch, marked from where no two runs would agree."""
        self._is_unresolved[lanes] = self._solution.reached[lanes]
        for level in range(1, _MAX_REFINEMENTS + 1):
            if not len(lanes):
                break
            lanes = self._refine_once(lanes, level)
        return np.logical_or.accumulate(self._is_unresolved, axis=1)

    def _refine_once(self, lanes: Ids, level: int) -> Ids:
        """Integrate the `lanes` once more, and return those that need a further refinement."""
        old = self._solution.select(lanes)
        max_depths = self._max_depths[lanes]
        # An error that turns a small state negative can end in a blow-up, which only the lowest thresholds rule out.
        depths = np.where(self._has_failed[lanes], max_depths, np.minimum(self._depths[lanes] + 1, max_depths))
        new = self._reintegrate(lanes, _THRESHOLD_FACTORS[depths], self._tolerance_at(level))
        self._has_failed[lanes] |= ~new.has_finished

        # A lane that fails only now keeps its run. If even the lowest thresholds fail, it is chasing rounding errors
        # or cannot pass a kink, and returns to that run's thresholds.
        fails_sooner = new.reached.sum(axis=1) < old.reached.sum(axis=1)
        is_acceptable = ~self._is_unresolved[lanes].any(axis=1)
        is_rejected = fails_sooner & (is_acceptable | (depths > self._depths[lanes]))
        retrying = lanes[is_rejected & ~is_acceptable]
        retreating = lanes[is_rejected & (depths == max_depths)]
        self._max_depths[retreating] = self._depths[retreating]

        kept = ~is_rejected
        unsettled = self._accept(lanes[kept], level, depths[kept], old.select(kept), new.select(kept))
        return np.union1d(retrying, unsettled)

    def _accept(self, lanes: Ids, level: int, depths: Ids, old: BatchSolution, new: BatchSolution) -> Ids:
        """Put the `new` runs in the place of the `old`, and return the lanes in which they do not agree yet."""
        old_levels = self._levels[lanes]
        strict, lenient = self._differences(lanes, old, new)
        is_premature = _may_be_premature(old, new, old_levels == 0, depths > self._depths[lanes])
        is_perturbed_alike = (level - old_levels) % 2 == 0
        is_inconclusive = is_premature | is_perturbed_alike
        is_settled = (strict <= self._target.goal).all(axis=1) & ~is_inconclusive
        is_hopeless = is_premature & (depths == _MAX_DEPTH) & (old_levels > 0) & old.has_finished

        self._is_unresolved[lanes] = ~(lenient <= self._target.acceptable) | is_inconclusive[:, None]
        self._solution.overwrite(lanes, new)
        self._levels[lanes] = level
        self._depths[lanes] = depths
        return lanes[~is_settled & ~is_hopeless]

    def _tolerance_at(self, level: int) -> Tolerance:
        """Return the careful tolerance of the refinement with this number, counted from one."""
        tolerance = self._batch.tolerance
        factor = _TIGHTENING**level
        return tolerance._replace(
            explicit=max(tolerance.explicit * factor, _TIGHTEST.explicit),
            implicit=max(tolerance.implicit * factor, _TIGHTEST.implicit),
            sundials=max(tolerance.sundials * factor, _TIGHTEST.sundials),
            growth_per_step=self._target.growth_per_step * (factor / _TIGHTENING) ** 0.2,
            perturbation=_PERTURBATION if level % 2 else 0.0,
        )

    def _differences(self, lanes: Ids, old: BatchSolution, new: BatchSolution) -> tuple[Array, Array]:
        """Return two measures of how far two runs differ, each as (lanes, times).

        The strict one covers all that should agree, and counts towards the goal. The lenient one compares the readings
        with their peaks, and decides whether they are acceptable.
        """
        dimensions = self._batch.dimensions
        compared = dimensions.observed_with_sensitivities
        thetas = self._batch.thetas[lanes]
        before = old.readings[:, :, :compared]
        after = new.readings[:, :, :compared]
        is_same = (before == after) | ~(np.isfinite(before) | np.isfinite(after))
        changes = np.where(is_same | ~new.reached[:, :, None], 0.0, np.abs(after - before))
        changes[old.reached != new.reached] = np.inf

        magnitudes = np.where(new.reached[:, :, None] & np.isfinite(after), np.abs(after), 0.0)
        # On the way to a blow-up, the peaks between the readings are no measure.
        peaks_between = np.where(new.has_finished[:, None], new.reading_peaks[:, :compared], 0.0)
        peaks = np.maximum(magnitudes.max(axis=1), peaks_between)[:, None]
        lenient = _largest_relative_change(changes, peaks, thetas, dimensions.pattern.observed)
        if dimensions.purely_relative:
            strict = _largest_relative_change(changes, magnitudes, thetas, dimensions.pattern.observed)
        else:
            strict = lenient.copy()

        # A state that is not read may still decide a limit.
        state_changes = (np.abs(new.states - old.states) / new.peaks)[:, : dimensions.states]
        largest_state_change = np.nan_to_num(state_changes).max(axis=1, initial=0.0)
        strict[:, -1] = np.maximum(strict[:, -1], np.where(new.has_finished, largest_state_change, 0.0))
        return strict, lenient


def _largest_relative_change(changes: Array, sizes: Array, thetas: Array, pattern: Mask) -> Array:
    """Return the largest of each reading's `changes` over their `sizes`. Sensitivities follow the observed in both."""
    shares = _LEAST_SENSITIVITY / parameter_scales(thetas)
    observed, parameters = np.nonzero(pattern)
    sizes = sizes.copy()
    sizes[:, :, len(pattern) :] += sizes[:, :, observed] * shares[:, None, parameters]
    return np.asarray(np.where(changes == 0, 0.0, changes / sizes).max(axis=2, initial=0.0))


def _may_be_premature(old: BatchSolution, new: BatchSolution, is_old_unrefined: Mask, is_deeper: Mask) -> Mask:
    """Return the lanes whose growth may have started from an error, and so too early.

    Two such runs agree if both have saturated by the first reading. Only their counts of e-folds tell them apart, and
    the count of an unrefined run is too rough for that.
    """
    total, hidden = new.e_folds.T
    old_total, _ = old.e_folds.T
    allowed = np.where(is_deeper, _SAME_AT_LOWER_THRESHOLDS, _SAME_AT_EQUAL_THRESHOLDS) + _E_FOLDS_RTOL * total
    counts_differ = np.abs(total - old_total) > allowed
    return np.asarray(new.has_finished & (hidden > _E_FOLDS_FROM_AN_ERROR) & (counts_differ | is_old_unrefined))
