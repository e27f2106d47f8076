"""Natural-parameter continuation of roots along straight lines in the constants (Allgower and Georg, 1990).

The predictor is the secant, the corrector is Newton's method, and each path has its own step length. Positions and step
lengths are shares of a path, from 0 at its start to 1 at its end. There is no arclength, so a path ends at a fold.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..arrays import Array, Ids, Mask
from .branch_signs import INSTANT
from .linearisation import Roots
from .newton import NO_BOUND, Newton

#: The minimum step length for a path that is worth only a try or two.
HASTY_STEP = 0.2
#: The minimum step length as a rule.
USUAL_STEP = 1e-3
#: The minimum step length where the end of a branch is to be located.
FINE_STEP = 1e-5
#: The minimum step length of a last resort.
FINEST_STEP = 1e-8
#: While signs are watched, a step can get short enough to pass one that changes along the branch itself.
_MIN_STEP_WITH_SIGNS = INSTANT / 100
#: While signs are watched, a path gets this many steps, so that it can pass many near crossings.
_MAX_STEPS_WITH_SIGNS = 5000
#: Signs that change more often than this on one path are noise.
_MAX_SIGN_CHANGES = 8
#: Any other path gets this many steps, times the square of the decades that its step length may shrink by.
_STEPS_PER_SQUARED_DECADE = 8
#: A step whose corrector needs more iterations is too long.
_MAX_CORRECTOR_STEPS = 14
#: The factor of the step length after a success.
_STEP_GROWTH = 2.0
#: The factor of the step length after a failure. It shrinks faster than it grows.
_STEP_REDUCTION = 0.25
#: The minimum step length once a bound is crossed, where there is no end to locate.
_MIN_STEP_BEYOND_A_BOUND = 0.05
#: A path is wide if it spans this many times a constant's present value.
_WIDE_PATH = 3
#: The minimum step then shrinks in proportion, by at most this factor. It must stay above the rounding of a position.
_MAX_REFINEMENT = 1e6

#: Maps roots and their constants to a row of signs each.
SignFunction: TypeAlias = Callable[[Array, Array], Array]
#: Maps the numbers of some paths, their roots before and after a step, and its lengths, to whether to accept each.
StepTest: TypeAlias = Callable[[Ids, Roots, Roots, Array], Mask]


@dataclass
class ContinuationPaths:
    """Straight paths in the constants, and the last root on each. Every array has a row for each path."""

    #: The constants at the start.
    start: Array
    #: The constants at the end.
    end: Array
    #: The root at the start.
    first_z: Array
    #: The last root. Before the first step it is the same array as `first_z`.
    z: Array
    #: The position of that root along the path.
    position: Array
    #: The first bound that the branch has crossed, as `Newton.first_violated_bound` numbers them.
    crossed_bound: Array
    min_step: float

    @staticmethod
    def from_roots(z: Array, start: Array, end: Array, min_step: float) -> ContinuationPaths:
        """Return paths that stand at their start, where their roots are `z`."""
        return ContinuationPaths(start, end, z, z, np.zeros(len(z)), np.full(len(z), NO_BOUND), min_step)

    @property
    def arrived(self) -> Mask:
        """Which paths have a root at their end."""
        return np.asarray(self.position == 1)

    @property
    def has_crossed_bound(self) -> Mask:
        """Which paths have left the bounds before their end."""
        return np.asarray(self.crossed_bound != NO_BOUND)

    def constants_at(self, which: Ids, positions: Array) -> Array:
        """Return the constants at these `positions` of some paths. At position 1 they are exactly those of the end."""
        return np.asarray(self.end[which] + (1 - positions[:, None]) * (self.start[which] - self.end[which]))

    def last_roots(self, which: Ids) -> Roots:
        """Return the last roots of some paths, with their constants."""
        return Roots(self.z[which], self.constants_at(which, self.position[which]))

    def local_min_step(self, which: Ids) -> Array:
        """Return the minimum step where some paths stand. On a path across decades, it is shorter at the low end."""
        start = self.start[which]
        end = self.end[which]
        # A constant that changes its sign passes through zero, where any span would look wide.
        spans = np.abs(end - start) * (start * end > 0)
        present = np.abs(self.constants_at(which, self.position[which]))
        relative_span = np.fmax.reduce(spans / present, axis=1, initial=0.0)
        return np.asarray(self.min_step / np.clip(relative_span / _WIDE_PATH, 1.0, _MAX_REFINEMENT))


def follow(
    newton: Newton,
    z: Array,
    start: Array,
    end: Array,
    min_step: float = USUAL_STEP,
    work_limit: float = np.inf,
    accepts: StepTest | None = None,
) -> ContinuationPaths:
    """Continue the roots `z` from the constants `start` to `end`, whatever the bounds.

    It gives up when `newton.step_count` passes `work_limit`. `accepts` may reject steps that have found a root.
    """
    paths = ContinuationPaths.from_roots(z, start, end, min_step)
    max_steps = int(_STEPS_PER_SQUARED_DECADE * np.log10(min_step) ** 2)
    _advance(newton, paths, max_steps, work_limit, accepts)
    return paths


def follow_keeping_signs(
    newton: Newton, z: Array, start: Array, end: Array, signs_at: SignFunction, work_limit: float
) -> ContinuationPaths:
    """Continue as `follow` does, but let only the very shortest steps change any of the signs."""
    signs = signs_at(z, start)
    change_counts = np.zeros(len(z), int)

    def accepts(which: Ids, before: Roots, after: Roots, step_lengths: Array) -> Mask:
        new_signs = signs_at(*after)
        changes_sign = (signs[which] * new_signs < 0).any(axis=1)
        may_change = (step_lengths < INSTANT) & (change_counts[which] < _MAX_SIGN_CHANGES)
        is_accepted = ~changes_sign | may_change
        change_counts[which[is_accepted & changes_sign]] += 1
        signs[which] = np.where(is_accepted[:, None] & (new_signs != 0), new_signs, signs[which])
        return np.asarray(is_accepted)

    paths = ContinuationPaths.from_roots(z, start, end, _MIN_STEP_WITH_SIGNS)
    _advance(newton, paths, _MAX_STEPS_WITH_SIGNS, work_limit, accepts)
    return paths


def _advance(
    newton: Newton, paths: ContinuationPaths, max_steps: int, work_limit: float, accepts: StepTest | None
) -> None:
    """Move the `paths` on in place, by at most `max_steps` steps of predictor and corrector."""
    step_lengths = np.ones(len(paths.z))
    # Most paths arrive in one step, and need no secants.
    secants: Array | None = None
    active = np.arange(len(paths.z))
    for _ in range(max_steps):
        if not len(active) or newton.step_count > work_limit:
            break
        target = np.minimum(paths.position[active] + step_lengths[active], 1.0)
        distance = (target - paths.position[active])[:, None]
        p = paths.constants_at(active, target)
        is_whole = len(active) == len(paths.z)
        last_z = paths.z if is_whole else paths.z[active]
        predicted = last_z if secants is None else last_z + distance * secants[active]
        z, is_accepted = newton.iterate(predicted, p, _MAX_CORRECTOR_STEPS, contracting=True)
        if accepts is not None and is_accepted.any():
            corrected = active[is_accepted]
            after = Roots(z, p).rows(is_accepted)
            is_accepted[is_accepted] = accepts(corrected, paths.last_roots(corrected), after, step_lengths[corrected])

        on_the_way = np.flatnonzero(is_accepted & (target < 1))
        if len(on_the_way):
            if secants is None:
                secants = np.zeros(paths.z.shape)
            secants[active[on_the_way]] = (z[on_the_way] - last_z[on_the_way]) / distance[on_the_way]
            unchecked = on_the_way[paths.crossed_bound[active[on_the_way]] == NO_BOUND]
            paths.crossed_bound[active[unchecked]] = newton.first_violated_bound(z[unchecked], p[unchecked])
        if is_whole:
            z[~is_accepted] = last_z[~is_accepted]
            paths.z = z
        else:
            paths.z[active[is_accepted]] = z[is_accepted]
        paths.position[active[is_accepted]] = target[is_accepted]

        step_lengths[active] *= np.where(is_accepted, _STEP_GROWTH, _STEP_REDUCTION)
        active = active[paths.position[active] < 1]
        if len(active):
            active = active[_is_above_min_step(paths, active, step_lengths[active])]


def _is_above_min_step(paths: ContinuationPaths, which: Ids, step_lengths: Array) -> Mask:
    """Return which of some paths may go on with these step lengths."""
    is_inside = paths.crossed_bound[which] == NO_BOUND
    min_steps = np.where(is_inside, paths.min_step, max(paths.min_step, _MIN_STEP_BEYOND_A_BOUND))
    may_go_on = step_lengths > min_steps
    # Hasty paths are not worth refining, and the very finest cannot be.
    if not may_go_on.all() and INSTANT < paths.min_step <= USUAL_STEP:
        may_go_on |= is_inside & (step_lengths > paths.local_min_step(which))
    return np.asarray(may_go_on)
