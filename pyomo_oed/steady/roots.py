"""The root of a square system for every candidate, and the searches for a root that has no solved neighbour."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ..arrays import Array, Mask
from ..equations.batched import BUILDING
from ..equations.symbolic import column
from ..errors import warn
from ..sensitivities.former_reasons import with_former_code
from .branch_ends import BranchEnd
from .branch_jumps import BranchJumpDetector
from .continuation import FINEST_STEP, follow
from .first_root import FirstRoot, RootSearch, root_at_values
from .former_attributes import restore
from .ipopt_roots import IpoptRoots
from .limits import leeway_of_bounds
from .linearisation import Roots
from .newton import Iterates, Newton
from .root_sweep import RootSweep
from .root_table import WITHIN_BOUNDS
from .square import SquareSystem
from .starting_points import MODEL_VALUES, StartingPoints
from .structure import incidence, ordered_blocks


class _Attempt(NamedTuple):
    """One run of Newton's method from scratch, from one or more starting points side by side."""

    #: The seeds of `StartingPoints.within_bounds`.
    seeds: tuple[int, ...]
    damped: bool = False
    keeps_signs: bool = False


#: The first attempt in a small nonlinear system, where the root with the signs of the model's values is wanted.
_KEEPING_SIGNS = _Attempt((MODEL_VALUES,), keeps_signs=True)
#: The attempts that every search from scratch makes.
_FROM_MODEL_VALUES = (_Attempt((MODEL_VALUES,)), _Attempt((MODEL_VALUES,), damped=True))
#: The further attempts of a thorough search. Odd seeds give the unbounded unknowns positive values.
_FROM_RANDOM_VALUES = (_Attempt((1, 3, 5), keeps_signs=True), _Attempt((2, 4, 6), damped=True))
#: The seeds of the last resort's starting points.
_LAST_SEEDS = range(7, 23)
#: A large system gets only these.
_LAST_SEEDS_IF_LARGE = range(7, 9)
#: Random starts seldom solve a system of this many unknowns, and some of those are bound to be negative.
_LARGE_SYSTEM = 200
#: Newton steps from a point whose every block is solved already.
_POLISHING_STEPS = 10
#: Newton steps from the model's values, or from Ipopt's last iterate.
_STEPS_FROM_NEARBY = 30
#: Newton steps from scratch. The worse the start, the longer the approach before convergence turns quadratic.
_STEPS_FROM_SCRATCH = 40
#: Newton steps from the random points of the last resort.
_STEPS_OF_LAST_RESORT = 100
#: Without a reference, every batch needs a first root. Other roots are sought for so many, since a fit has thousands.
_MAX_SEARCHES_FOR_OTHER_ROOTS = 8

_FORMER_ATTRIBUTES = {
    "crossovers": "jump_detector",
    "_home": "_nominal",
    "_searches": "_first_root_count",
    "candidates": "candidate_count",
    "last_resorts": "last_resort_count",
    "state": "model_state",
}


class Solutions(NamedTuple):
    """The roots of a batch of candidates."""

    z: Array
    #: For each candidate, one of the statuses in `root_table`.
    status: Array
    #: Why the branch ends, for each candidate that has no root within the bounds.
    ends: dict[int, BranchEnd]
    #: Which roots lie on another branch than the model's.
    off_branch: Mask


class RootFinder:
    """Finds roots on the branch on which the model's own state lies.

    `nominal` holds the model's own inputs and parameters, with NaN for an input that has no value.
    """

    def __init__(self, system: SquareSystem, nominal: Array) -> None:
        self.newton = Newton(system)
        self.jump_detector = BranchJumpDetector(self.newton, system.rates)
        self._starts = StartingPoints(self.newton, system.start, system.rates)
        self._ipopt = IpoptRoots(self.newton)
        #: The nominal constants, as an array of one row.
        self._nominal = nominal[None]
        self._quick_root: FirstRoot | None = None
        self._reference: Roots | None = None
        self._first_root_count = 0
        #: How many candidates were solved so far.
        self.candidate_count = 0
        #: How many of them needed the last resort.
        self.last_resort_count = 0
        #: The root that the model's values are, if they are one.
        self.model_state: Roots | None = None
        #: If the choice of a first root was a guess, this says so.
        self.guess: str | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        restore(self, state, _FORMER_ATTRIBUTES)
        guess = state.get("guess")
        if isinstance(guess, str):
            self.guess = with_former_code(guess)

    @property
    def nominal(self) -> Array:
        """The model's own inputs and parameters."""
        return np.asarray(self._nominal[0])

    def expect(self, count: int) -> None:
        """Note that so many candidates are about to be solved."""
        self.candidate_count += count
        self.newton.accelerator.expect(count, self.newton)

    def solve(self, p: Array, guess: Array | None = None, seeks_other_branches: bool = True) -> Solutions:
        """Return the roots for the constants `p`: on the model's branch, or else nearest to a `guess` for each."""
        count = len(p)
        if not self.newton.size:
            return Solutions(np.zeros((count, 0)), np.full(count, WITHIN_BOUNDS), {}, np.zeros(count, bool))
        # Sorted and then shuffled by a fixed seed: the caller's order has no effect, and each wave of
        # candidates is spread evenly among those already solved.
        order = np.lexsort(p.T)[np.random.default_rng(0).permutation(count)]
        if guess is None:
            reference = self.reference()
        else:
            reference = self._no_roots()
            guess = guess[order]
        self.expect(count)

        with np.errstate(all="ignore"):
            sweep = RootSweep(self.newton, self, self.jump_detector, p[order], reference, tests_every_step=False)
            if not sweep.run(guess, seeks_other_branches):
                sweep = RootSweep(self.newton, self, self.jump_detector, p[order], reference, tests_every_step=True)
                sweep.run(None, seeks_other_branches)
            ends = {int(order[row]): end for row, end in sweep.branch_ends().items()}
        row_of = np.argsort(order)
        table = sweep.table
        return Solutions(table.z[row_of], table.status[row_of], ends, table.off_branch[row_of])

    def reference(self) -> Roots:
        """Return the root at the nominal constants, as arrays of one row, or of none if there is no such root."""
        with BUILDING, np.errstate(all="ignore"):
            if self._reference is None:
                first = self._thorough_root() if np.isfinite(self._nominal).all() else FirstRoot(None)
                if first.z is None:
                    self._reference = self._no_roots()
                else:
                    self._reference = Roots(first.z[None], self._nominal)
                    if self.newton.size:
                        self.newton.learn_sizes(*self._reference)
                self._warn_of_guess(first)
            self.newton.accelerator.reference = self._reference
        return self._reference

    def _no_roots(self) -> Roots:
        return Roots(np.zeros((0, self.newton.size)), self._nominal[:0])

    def _warn_of_guess(self, first: FirstRoot) -> None:
        """Note and warn, once for each model, that the choice of a root was a guess."""
        if first.guess is not None and self.guess is None:
            self.guess = first.guess
            warn(f"The predictions may be wrong: {first.guess}.")

    def quick_root(self) -> FirstRoot:
        """Return the root at the nominal constants, as far as it is found without the slow searches."""
        if self._quick_root is None:
            z = root_at_values(self.newton, self._starts, self._nominal)
            if z is not None:
                self.model_state = Roots(z[None], self._nominal)
                self.newton.leeway = leeway_of_bounds(self.newton, self.model_state, self._starts.values)
            self._quick_root = self._choose_root(self._nominal, z, seeks_other_roots=True)
        return self._quick_root

    def _thorough_root(self) -> FirstRoot:
        """Return the root at the nominal constants, by the slow searches too if they are needed."""
        quick = self.quick_root()
        if quick.z is not None:
            return quick
        z, is_root = self._solve_block_by_block(self.nominal)
        if not is_root:
            z, is_root = self.last_resort(self.nominal, self._no_roots())
        if not is_root:
            return quick
        search = RootSearch(self.newton, self._starts, self.jump_detector, self._nominal)
        search.add(z[None])
        return search.choose(seeks_other_roots=True)

    def first_root(self, p: Array, known: Array | None = None) -> Array | None:
        """Return the root that the model's values mean for one row of constants, of which a root may be `known`."""
        self._first_root_count += 1
        at_values = root_at_values(self.newton, self._starts, p)
        seeks_other_roots = self._first_root_count <= _MAX_SEARCHES_FOR_OTHER_ROOTS
        first = self._choose_root(p, at_values, seeks_other_roots, known)
        self._warn_of_guess(first)
        return first.z

    def _choose_root(
        self, p: Array, at_values: Array | None, seeks_other_roots: bool, known: Array | None = None
    ) -> FirstRoot:
        """Return `at_values`, the root that the model's values are, if it is within the bounds. Otherwise search."""
        newton = self.newton
        if at_values is not None and (not newton.size or newton.is_within_bounds(at_values[None], p)[0]):
            return FirstRoot(at_values)
        if not newton.nonlinear.any():
            z, is_root = self.from_scratch(p)
            return FirstRoot(z[0] if is_root[0] else None)

        search = RootSearch(newton, self._starts, self.jump_detector, p)
        search.follow_homotopy()
        if known is not None:
            search.add(known[None])
        if not search.roots:
            z, is_root = self.from_scratch(p)
            search.add(z[is_root])
        if not search.roots:
            search.search_widely()
        return search.choose(seeks_other_roots)

    def from_scratch(self, p: Array, thorough: bool = False) -> Iterates:
        """Search within the bounds: from the model's values, and if `thorough` from random ones too."""
        newton = self.newton
        attempts = list(_FROM_MODEL_VALUES)
        if newton.size < _LARGE_SYSTEM and newton.nonlinear.any():
            attempts.insert(0, _KEEPING_SIGNS)
        if thorough:
            attempts += _FROM_RANDOM_VALUES

        z = np.full((len(p), newton.size), np.nan)
        is_root = np.zeros(len(p), bool)
        for attempt in attempts:
            pending = np.flatnonzero(~is_root)
            if not len(pending):
                break
            z[pending], is_root[pending] = self._make_attempt(attempt, p[pending])
        return Iterates(z, is_root)

    def _make_attempt(self, attempt: _Attempt, p: Array) -> Iterates:
        """Return, for each row of constants, the result from the first of the attempt's starts that succeeds."""
        start_count = len(attempt.seeds)
        z, is_root = self.newton.iterate(
            np.vstack([self._starts.within_bounds(p, seed) for seed in attempt.seeds]),
            np.tile(p, (start_count, 1)),
            _STEPS_FROM_SCRATCH,
            bounded=True,
            damped=attempt.damped,
            signs=self._starts.signs * self.newton.nonlinear if attempt.keeps_signs else None,
        )
        first_success = is_root.reshape(start_count, len(p)).argmax(axis=0)
        rows = first_success * len(p) + np.arange(len(p))
        return Iterates(z[rows], is_root[rows])

    def from_model_values(self, p: Array) -> Iterates:
        """Search from the model's values, whatever the bounds."""
        return self.newton.iterate(self._starts.within_bounds(p), p, _STEPS_FROM_NEARBY)

    def _solve_block_by_block(self, p: Array) -> tuple[Array, bool]:
        """Solve each block of the block triangular form alone, as suits a flowsheet that was never initialised.

        Return the last point, and whether it is a root.
        """
        unknowns, constants = self.newton.residual_function.sx_in()
        residuals = self.newton.residual_function(unknowns, constants)
        matrix = incidence(residuals, unknowns)
        z = self._starts.within_bounds(p[None])[0]
        lower, upper = self._bounds_at(p)
        blocks = ordered_blocks(matrix)
        if len(blocks) == 1:
            return z, False
        for block in blocks:
            upstream = np.setdiff1d(matrix[block.equations].indices, block.unknowns).tolist()
            subsystem = SquareSystem(
                unknowns=unknowns[block.unknowns],
                constants=ca.vertcat(column([unknowns[j] for j in upstream]), constants),
                residuals=residuals[block.equations],
                lower=ca.SX(lower[block.unknowns]),
                upper=ca.SX(upper[block.unknowns]),
                start=z[block.unknowns],
                names=[],
                outputs=None,
            )
            z[block.unknowns], is_root = RootFinder(subsystem, np.append(z[upstream], p)).any_root()
            if not is_root:
                return z, False
        polished = self.newton.iterate(z[None], p[None], _POLISHING_STEPS, bounded=True)
        return polished.z[0], bool(polished.is_root[0])

    def any_root(self) -> tuple[Array, bool]:
        """Return a root at the nominal constants without looking for others, and whether there is one."""
        z, is_root = self.from_scratch(self._nominal)
        if is_root[0]:
            return z[0], True
        return self.last_resort(self.nominal, self._no_roots())

    def last_resort(self, p: Array, neighbour: Roots) -> tuple[Array, bool]:
        """Return a root for one vector of constants, and whether there is one. `neighbour` has one row or none.

        It tries the finest continuation from the neighbour, Ipopt from there and from the model's values, and then
        Newton's method from random points.
        """
        newton = self.newton
        self.last_resort_count += 1
        if len(neighbour.z):
            path = follow(newton, *neighbour, p[None], min_step=FINEST_STEP)
            if path.arrived[0] and newton.is_within_bounds(path.z, p[None])[0]:
                return path.z[0], True
        for start in [*neighbour.z, self._starts.within_bounds(p[None])[0]]:
            root = self._by_ipopt(start, p)
            if root is not None:
                return root, True
        seeds = _LAST_SEEDS if newton.size < _LARGE_SYSTEM else _LAST_SEEDS_IF_LARGE
        starts = np.vstack([self._starts.within_bounds(p[None], seed) for seed in seeds])
        z, is_root = newton.iterate(starts, np.tile(p, (len(starts), 1)), _STEPS_OF_LAST_RESORT, bounded=True)
        return z[is_root.argmax()], bool(is_root.any())

    def _by_ipopt(self, start: Array, p: Array) -> Array | None:
        """Return Ipopt's root, polished by Newton's method, or None."""
        lower, upper = self._bounds_at(p)
        if not (lower <= upper).all():
            return None
        rough = self._ipopt.last_iterate(start, p, lower, upper)
        z, is_root = self.newton.iterate(rough, p[None], _STEPS_FROM_NEARBY, bounded=True)
        return z[0] if is_root[0] else None

    def _bounds_at(self, p: Array) -> tuple[Array, Array]:
        """Return the lower and the upper bounds for one vector of constants."""
        lower, upper = self.newton.bounds(p[None])
        return lower[0], upper[0]
