"""The first root of a system, which defines the model's branch.

If the model's values are a root, that is the one. Otherwise the Newton homotopy (Allgower and Georg, 1990) leads from
them to a root, a multistart search looks for others, and `root_choice` decides among them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Ids, Mask
from ..sensitivities.reasons import Cause, Reason
from .acceleration import Accelerator
from .branch_jumps import BranchJumpDetector
from .continuation import follow
from .linearisation import Roots
from .newton import NO_BOUND, Newton
from .root_choice import KnownRoot, RootChoice, RootChooser, values_differ
from .starting_points import StartingPoints

#: Values within this share of a root are that root, so that no other is sought.
_SOLVED = 1e-3
#: An unknown that is the difference of large terms is only as exact as those. It may be off by this share of them.
_SOLVED_BESIDE_TERMS = _SOLVED**2
#: Newton steps from values that are a root already.
_POLISHING_STEPS = 10
#: A homotopy that needs more Newton steps has met a fold, or values that are far off.
_MAX_HOMOTOPY_STEPS = 120
#: A round of the search has at most this many starts.
_MAX_STARTS = 48
#: It has at most this many unknowns in all of them, which keeps it a small share of a declaration's cost.
_MAX_SEARCHED_UNKNOWNS = 1500
#: Newton steps from each start of a search for other roots.
_SEARCH_STEPS = 30
#: From far above a root, Newton's method only halves its distance. This many steps pass thirty decades.
_STEPS_FROM_AFAR = 100
#: Where no root is known, the values may be in any unit, and are tried times these powers of ten.
_DECADES_OF_ANY_UNIT = np.arange(-24.0, 19.0, 3.0)
#: Unknowns with the wrong sign are mirrored, and tried times these powers of ten.
_DECADES_OF_MIRRORED = np.array([0.0, 3.0, 8.0, -3.0, 1.0, 5.0, 12.0, 16.0])
#: However large a system is, it gets the first so many of those.
_MIN_MIRRORED = 3
#: The search goes on from a better root for this many rounds, since each part of a model may have its own choice.
_MAX_ROUNDS = 4
#: The rounds use the seeds below this one.
_SEED_OF_WIDE_SEARCH = _MAX_ROUNDS
#: A missing value counts as this share of the root: as zero, but on the right side of a pole at zero.
_NEARLY_ZERO = 1e-9


class FirstRoot(NamedTuple):
    """The root that was chosen."""

    #: None if no root was found within the bounds.
    z: Array | None
    #: If the choice among several roots is a guess, this says so.
    guess: str | None = None


class _NewtonHomotopy(Newton):
    """The equations g(z, p) − λ g(z₀, p), which have the root z₀ at λ = 1. The last of the constants is λ."""

    def __init__(self, newton: Newton, start: Array, p: Array) -> None:
        vars(self).update(vars(newton))  # It shares the compiled equations and the count of steps.
        self.accelerator = Accelerator(newton.jacobian_function)  # Generated code knows only the model's equations.
        self._newton = newton
        self._start_residuals = newton.residuals(start, p)

    def residuals(self, z: Array, p: Array) -> Array:
        return self._newton.residuals(z, p[:, :-1]) - p[:, -1:] * self._start_residuals

    def _residuals_and_jacobian(self, z: Array, p: Array) -> list[Array]:
        residuals, nonzeros = super()._residuals_and_jacobian(z, p[:, :-1])
        return [residuals - p[:, -1:] * self._start_residuals, nonzeros]

    def first_violated_bound(self, z: Array, p: Array) -> Array:
        """Report no bound, since the points on the path are no states of the model."""
        return np.full(len(z), NO_BOUND)


def root_at_values(newton: Newton, starts: StartingPoints, p: Array) -> Array | None:
    """Return the root that the model's values already are, whatever the bounds; or None."""
    values = starts.values
    if np.isnan(values[newton.nonlinear]).any():
        return None
    start = np.where(np.isnan(values), starts.within_bounds(p), values)
    newton.size_noisy_zeros(start, p)
    z, is_root = newton.iterate(start, p, _POLISHING_STEPS, contracting=True)
    if not is_root[0]:
        return None
    distances = np.abs(z[0] - values)
    is_far = newton.nonlinear & (distances > _SOLVED * np.abs(z[0]))
    if is_far.any():
        is_far &= distances > _SOLVED_BESIDE_TERMS * newton.natural_sizes(z, p)[0]
    return None if is_far.any() else z[0]


class RootSearch:
    """Collects the roots for one row of constants `p`, and chooses among them."""

    def __init__(self, newton: Newton, starts: StartingPoints, jump_detector: BranchJumpDetector, p: Array) -> None:
        self._newton = newton
        self._starts = starts
        self._jump_detector = jump_detector
        self._p = p
        #: The model's values, moved within the bounds, as an array of one row.
        self._start = starts.within_bounds(p)
        # A value outside its bounds says nothing of a root within them.
        self._values = np.where(self._start[0] == starts.values, starts.values, np.nan)
        self._chooser = RootChooser(self._values, starts.signs, newton.nonlinear)
        #: The starts of each round, of which a very large system gets none.
        self._start_count = min(_MAX_STARTS, _MAX_SEARCHED_UNKNOWNS // newton.size)
        #: The distinct roots within the bounds.
        self.roots: list[KnownRoot] = []
        #: The roots outside the bounds, which still show the magnitudes.
        self._outside_bounds: list[Array] = []

    def _constants(self, count: int) -> Array:
        """Return `count` rows of the constants."""
        return np.repeat(self._p, count, axis=0)

    def add(self, z: Array, is_reached: bool = False) -> None:
        """Take note of the roots `z`, a row each. `is_reached` says that the homotopy has led to them."""
        if not len(z):
            return
        p = self._constants(len(z))
        is_inside = self._newton.is_within_bounds(z, p)
        self._outside_bounds += list(z[~is_inside])
        for root, error in zip(z[is_inside], self._newton.rounding_error(z, p)[is_inside]):
            if all(values_differ(root, known.z, error + known.rounding_error).any() for known in self.roots):
                is_before_poles = is_reached or self._is_before_poles(root)
                self.roots.append(KnownRoot(root, error, is_reached, is_before_poles))

    def _is_before_poles(self, root: Array) -> bool:
        """Return whether every denominator has the same sign at the `root` as at the model's values."""
        if not self._jump_detector.is_active:
            return True
        values = np.where(np.abs(self._values) > 0, self._values, _NEARLY_ZERO * np.abs(root))
        at_root, at_values = self._jump_detector.denominator_signs(np.array([root, values]), self._constants(2))
        return not (at_root * at_values < 0).any()

    def follow_homotopy(self) -> None:
        """Follow the Newton homotopy from the model's values, if it has any, by steps that cross no pole or fold."""
        newton = self._newton
        if np.isnan(self._values[newton.nonlinear]).any():
            return

        def keeps_signs(which: Ids, before: Roots, after: Roots, step_lengths: Array) -> Mask:
            old_signs, new_signs = self._jump_detector.signs(np.vstack([before.z, after.z]), self._constants(2))
            return np.array([not (old_signs * new_signs < 0).any()])

        path = follow(
            _NewtonHomotopy(newton, self._start, self._p),
            self._start,
            start=np.append(self._p, 1.0)[None],
            end=np.append(self._p, 0.0)[None],
            work_limit=newton.step_count + _MAX_HOMOTOPY_STEPS,
            accepts=keeps_signs if self._jump_detector.is_active else None,
        )
        self.add(path.z[path.arrived], is_reached=True)

    def search_widely(self) -> None:
        """Look for any root, where the values are missing or in another unit. A large system cannot afford it."""
        if self._start_count < len(_DECADES_OF_ANY_UNIT):
            return
        starts = self._starts.across_decades(self._start[0], self._newton.nonlinear, _DECADES_OF_ANY_UNIT, self._p)
        self._search_from(starts, _STEPS_FROM_AFAR)
        if not self.roots:
            centres = np.array([*self._outside_bounds, self._start[0]])
            starts = self._starts.scattered(centres, self._p, self._start_count, _SEED_OF_WIDE_SEARCH)
            self._search_from(starts, _STEPS_FROM_AFAR)

    def _search_from(self, starts: Array, max_steps: int) -> None:
        """Run Newton's method from each of the `starts`, and take note of the roots."""
        signs = self._starts.signs * self._newton.nonlinear
        z, is_root = self._newton.iterate(starts, self._constants(len(starts)), max_steps, bounded=True, signs=signs)
        self.add(z[is_root])

    def choose(self, seeks_other_roots: bool) -> FirstRoot:
        """Search about the best root so far until no better one turns up, and return it.

        Without `seeks_other_roots`, the search is made only if that root has a wrong sign.
        """
        if not self.roots:
            return FirstRoot(None)
        choice = self._chooser.choose(self.roots)
        for seed in range(_MAX_ROUNDS):
            best = choice.root
            has_wrong_sign = self._chooser.wrong_signs(best) & self._newton.nonlinear
            if has_wrong_sign.any():
                self._search_mirrored(best.z, has_wrong_sign)
            if self._start_count and (seeks_other_roots or has_wrong_sign.any()):
                centres = np.array([best.z, best.z, self._start[0]])  # Two starts in three lie about the root.
                self._search_from(self._starts.scattered(centres, self._p, self._start_count, seed), _SEARCH_STEPS)
            choice = self._chooser.choose(self.roots)
            if choice.root is best:
                break
        return FirstRoot(choice.root.z, self._describe_guess(choice))

    def _search_mirrored(self, root: Array, has_wrong_sign: Mask) -> None:
        """Search from a root whose unknowns with a wrong sign are reset to the model's values, or are mirrored."""
        reset = np.where(has_wrong_sign, self._start, root)
        decades = _DECADES_OF_MIRRORED[: max(self._start_count, _MIN_MIRRORED)]
        mirrored = self._starts.across_decades(root, has_wrong_sign, decades, self._p)
        max_steps = _STEPS_FROM_AFAR if self._start_count else _SEARCH_STEPS
        self._search_from(np.vstack([reset, mirrored]), max_steps)

    def _describe_guess(self, choice: RootChoice) -> Reason | None:
        """Return the text of the warning if the `choice` is a guess."""
        if choice.alternative is None:
            return None
        name = self._newton.names[choice.unknown]
        return Reason(
            "the equations have several solutions, and the model's values do not tell which is meant: "
            f"{name} is {choice.root.z[choice.unknown]:.6g} in the one that is used, and "
            f"{choice.alternative.z[choice.unknown]:.6g} in another. Bound {name} so that only one is left, or "
            "initialise the model at the one that you mean",
            Cause.GUESSED_ROOT,
        )
