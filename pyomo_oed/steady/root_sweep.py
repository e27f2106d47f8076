"""The roots of a batch of candidates, by continuation from solved neighbours and then by searches.

A sweep has four stages:

1. Waves of growing size continue the branch from the nearest root so far. This solves nearly all candidates.
2. On the frontier between solved and open candidates, a finer continuation locates where and why the branch ends.
3. Searches from other starting points try the candidates whose failure is unexplained, and look for other branches.
4. Samples check that no step has jumped to another branch.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, Ids, Mask
from ..equations.batched import BUILDING
from .branch_checks import BranchChecks
from .branch_ends import UNTRACED_END, BranchEnd, diagnose_ends, end_at_bound
from .branch_jumps import BranchJumpDetector
from .branch_membership import BranchMembership
from .continuation import FINE_STEP, HASTY_STEP, USUAL_STEP, ContinuationPaths, follow
from .linearisation import Roots
from .newton import Iterates, Newton
from .root_table import NO_ROOT, OUTSIDE_BOUNDS, WITHIN_BOUNDS, RootTable
from .step_continuity import follow_without_jumps

#: Every wave has a fixed cost, so in a small system the first has this many unknowns in all.
_UNKNOWNS_IN_FIRST_WAVE = 200
#: A wave ends at this multiple of the number of candidates before it.
_WAVE_GROWTH = 3
#: Among failed neighbours only the first so many candidates, and then one in so many, get the usual effort.
_FULL_EFFORT_PERIOD = 12
#: The last resort is given up after this many candidates in a row on which it has found nothing.
_MAX_MISSES = 64
#: Once it has cost more than the rest of the sweep, this many suffice.
_MAX_MISSES_IF_COSTLY = 4
#: Up to this size a system is cheap to search for other roots.
_SMALL_SYSTEM = 30
#: A check of the branch may cost this share of the sweep.
_CHECK_SHARE = 0.5
#: It may always cost this many Newton steps times unknowns, so that a cheap sweep is checked well.
_MIN_CHECK_WORK = 300_000
#: Other branches are sought at one in so many of the candidates that lie beyond the end of the branch.
_ONE_IN_EXPLAINED = 32
#: That sample has at least this many candidates.
_MIN_SAMPLE = 2
#: In a small system it has at least this many.
_MIN_SAMPLE_IF_SMALL = 64
#: Newton steps from a neighbour's root. If they do not suffice, it is too far away.
_STEPS_FROM_NEIGHBOUR = 15
#: A small system can afford the many steps by which a root is approached across decades.
_STEPS_IF_SMALL = 100
#: A linear system takes one step to the root, one to mend its rounding, and one to confirm it.
STEPS_IF_LINEAR = 3


class Searches(Protocol):
    """The searches that need no neighbour on the branch. `RootFinder` describes them."""

    def first_root(self, p: Array, known: Array | None = None) -> Array | None: ...

    def from_scratch(self, p: Array, thorough: bool = False) -> Iterates: ...

    def from_model_values(self, p: Array) -> Iterates: ...

    def last_resort(self, p: Array, neighbour: Roots) -> tuple[Array, bool]: ...


class RootSweep:
    """Fills a `RootTable` for the constants `p`, whose rows should be in a random order.

    With `tests_every_step`, each step of the continuation is tested for a jump to another branch. A candidate is *open*
    while a better root may still be found for it.
    """

    def __init__(
        self,
        newton: Newton,
        searches: Searches,
        jump_detector: BranchJumpDetector,
        p: Array,
        reference: Roots,
        tests_every_step: bool,
    ) -> None:
        self.table = RootTable(newton, p, reference)
        self._newton = newton
        self._searches = searches
        self._jump_detector = jump_detector
        self._tests_every_step = tests_every_step
        self._follow = follow_without_jumps if tests_every_step else follow
        self._is_linear = not newton.nonlinear.any()
        #: The status that closes a candidate. Where the root is unique, one outside the bounds does.
        self._final_status = OUTSIDE_BOUNDS if self._is_linear else WITHIN_BOUNDS
        self._steps_at_start = newton.step_count
        #: The nearest rows of each row, once the frontier is needed.
        self._neighbours: Ids | None = None
        #: The root from which each candidate on the frontier was last approached, or −1.
        self._last_source = np.full(len(self.table.p), -1)
        #: Why the branch ends short of each candidate to which it was traced.
        self._traced_ends: dict[int, BranchEnd] = {}
        #: The roots just at an end, from which no continuation can start.
        self._dead_ends: set[int] = set()
        #: The last root of each path to a candidate that has left the bounds.
        self._beyond_bounds: dict[int, Roots] = {}
        #: Whether any root was found otherwise than by continuation.
        self._has_searched_roots = False

    def run(self, guess: Array | None, seeks_other_branches: bool) -> bool:
        """Fill the table, from a `guess` for each candidate if there is one, and return whether its roots stand.

        They do not if a step has jumped to another branch. The sweep must then be repeated, testing every step.
        """
        table = self.table
        newton = self._newton
        candidates = np.arange(table.count)
        if guess is not None:
            table.accept(candidates, *newton.iterate(guess, table.p[candidates], _STEPS_FROM_NEIGHBOUR))
        elif self._is_linear and table.has_origin:
            # Linear equations need no neighbours, and each wave has a fixed cost.
            starts = np.repeat(table.z[table.count :], table.count, axis=0)
            table.accept(candidates, *newton.iterate(starts, table.p[candidates], STEPS_IF_LINEAR))

        self._solve_in_waves()
        if len(self._open_candidates()):
            self._advance_frontier()
            self._search_unexplained()
            if seeks_other_branches:
                self._search_other_branches()
            self._retrace_paths_beyond_bounds()

        if guess is not None or self._is_linear or not table.has_origin:
            return True
        return self._check_branch()

    def branch_ends(self) -> dict[int, BranchEnd]:
        """Return why each candidate lacks a root within the bounds. One that was not traced shares the nearest end."""
        table = self.table
        outside = np.flatnonzero(table.status == OUTSIDE_BOUNDS)
        ends = self._ends_at_bounds(outside, table.z[outside])
        ends.update({i: end for i, end in self._traced_ends.items() if table.status[i] == NO_ROOT})

        untraced = np.setdiff1d(np.flatnonzero(table.status == NO_ROOT), list(ends))
        traced = np.array([i for i in self._traced_ends if i in ends], dtype=int)
        if len(untraced) and len(traced):
            shared = [ends[i] for i in table.nearest(untraced, traced).ids.tolist()]
        else:
            shared = [UNTRACED_END] * len(untraced)
        ends.update(zip(untraced.tolist(), shared))
        return ends

    def _ends_at_bounds(self, ids: Ids, z: Array) -> dict[int, BranchEnd]:
        """Return the ends of the candidates `ids`, whose roots `z` break a bound."""
        bounds = self._newton.first_violated_bound(z, self.table.p[ids])
        return {i: end_at_bound(self._newton, bound) for i, bound in zip(ids.tolist(), bounds.tolist())}

    def _open_candidates(self) -> Ids:
        return np.flatnonzero(self.table.status < self._final_status)

    def _is_open(self, ids: Ids) -> Mask:
        return np.asarray(self.table.status[ids] < self._final_status)

    def _check_budget(self) -> float:
        """Return the Newton steps that a check of the branch may take."""
        steps_so_far = self._newton.step_count - self._steps_at_start
        return max(_CHECK_SHARE * steps_so_far, _MIN_CHECK_WORK / self._newton.size)

    # Stage 1: waves

    def _solve_in_waves(self) -> None:
        """Continue the branch to the candidates in their order, in waves that grow geometrically."""
        table = self.table
        first = 0
        while first < table.count:
            min_end = _UNKNOWNS_IN_FIRST_WAVE // self._newton.size if table.has_origin else 0
            end = min(table.count, max(min_end, _WAVE_GROWTH * first + 1))
            failed = np.flatnonzero(table.status[:first] == NO_ROOT)
            wave = first + np.flatnonzero(table.status[first:end] == NO_ROOT)
            first = end
            if len(wave) and (table.status == NO_ROOT).all():
                wave = self._find_origin(wave)
            if len(wave):
                self._solve_wave(wave, failed)

    def _find_origin(self, wave: Ids) -> Ids:
        """Find the root that the model's values mean at one candidate of the `wave`, and return those still to do.

        If there is no such root, none of the wave can be continued to.
        """
        table = self.table
        nothing = wave[:0]
        origin = int(wave[0])
        known = None
        if origin > 0:  # The first candidate has had the whole search in vain, so a quick one picks among the others.
            z, is_root = self._searches.from_scratch(table.p[wave])
            if not is_root.any():
                return nothing
            origin = int(wave[is_root.argmax()])
            known = z[is_root.argmax()]
        root = self._searches.first_root(table.p[[origin]], known)
        if root is None:
            return nothing
        table.origin = origin
        table.accept(np.array([origin]), root[None], np.array([True]))
        return np.asarray(wave[wave != origin])

    def _solve_wave(self, wave: Ids, failed: Ids) -> None:
        """Continue to each candidate from its nearest root. Most that lie nearer to a `failed` one get a hasty try."""
        table = self.table
        distances, sources = table.nearest(wave, np.flatnonzero(table.status != NO_ROOT))
        is_unpromising = np.zeros(len(wave), bool)
        if len(failed):
            gets_full_effort = (wave < _FULL_EFFORT_PERIOD) | (wave % _FULL_EFFORT_PERIOD == 0)
            is_unpromising = ~gets_full_effort & (table.nearest(wave, failed).distances < distances)
        for part, min_step in ((~is_unpromising, USUAL_STEP), (is_unpromising, HASTY_STEP)):
            if part.any():
                paths = self._follow(self._newton, *table.roots(sources[part]), table.p[wave[part]], min_step)
                table.accept(wave[part], paths.z, paths.arrived, sources[part])

    # Stage 2: the frontier

    def _frontier(self) -> Ids:
        """Return the open candidates that have a root among their neighbours, or are neighbours of one."""
        table = self.table
        if self._neighbours is None:
            dimension = np.count_nonzero(np.ptp(table.coordinates[: table.count], axis=0))
            # On a grid, these are the row itself, its two neighbours along each axis, and two to spare.
            count = min(len(table.p), 2 * dimension + 3)
            _, neighbours = KDTree(table.coordinates).query(table.coordinates, count)
            self._neighbours = neighbours.reshape(len(table.p), count)
        is_solved = table.status == WITHIN_BOUNDS
        is_beside_root = is_solved[self._neighbours].any(axis=1)
        is_beside_root[self._neighbours[is_solved]] = True

        # Layer by layer, another branch would take long. So all whose nearest root is on one join at once.
        open_candidates = self._open_candidates()
        if table.off_branch.any() and len(open_candidates):
            is_beside_root[open_candidates] |= table.off_branch[table.nearest(open_candidates, table.solved()).ids]
        return np.flatnonzero(is_beside_root & (table.status < self._final_status))

    def _advance_frontier(self) -> None:
        """Trace the branch to each candidate on the frontier, and again whenever a nearer root is found."""
        table = self.table
        while len(frontier := self._frontier()):
            solved = table.solved()
            usable = np.setdiff1d(solved, list(self._dead_ends))
            sources = table.nearest(frontier, usable if len(usable) else solved).ids
            has_new_source = sources != self._last_source[frontier]
            if not has_new_source.any():
                return
            self._trace(frontier[has_new_source], sources[has_new_source])

    def _trace(self, ids: Ids, sources: Ids) -> None:
        """Continue to the candidates `ids` in fine steps, and note why the branch ends where it does."""
        table = self.table
        self._last_source[ids] = sources
        paths = self._follow(self._newton, *table.roots(sources), table.p[ids], FINE_STEP)
        table.accept(ids, paths.z, paths.arrived, sources)
        self._note_ends(ids, sources, paths)

        # Another branch may carry on where this one ends.
        is_open = self._is_open(ids)
        starts = table.z[sources[is_open]]
        iterates = self._newton.iterate(starts, table.p[ids[is_open]], _STEPS_FROM_NEIGHBOUR, bounded=True)
        self._accept_searched_roots(ids[is_open], iterates)

        beyond_bounds = np.flatnonzero(is_open & (paths.arrived | paths.has_crossed_bound))
        for i, z, p in zip(ids[beyond_bounds].tolist(), *paths.last_roots(beyond_bounds)):
            self._beyond_bounds[i] = Roots(z, p)

    def _note_ends(self, ids: Ids, sources: Ids, paths: ContinuationPaths) -> None:
        """Note why the `paths` to the candidates `ids` have fallen short, or have arrived outside the bounds."""
        short = np.flatnonzero(~paths.arrived)
        for path, end in zip(short.tolist(), diagnose_ends(self._newton, paths, short)):
            self._traced_ends[int(ids[path])] = end
            if paths.position[path] == 0 and not end.is_explained:
                self._dead_ends.add(int(sources[path]))
        outside = np.flatnonzero(paths.arrived & (self.table.status[ids] < WITHIN_BOUNDS))
        self._traced_ends.update(self._ends_at_bounds(ids[outside], paths.z[outside]))

    # Stage 3: searches

    def _open_candidates_with_end(self, is_explained: bool) -> Ids:
        """Return the open candidates whose end is explained, or those whose end is not."""
        ends = self.branch_ends()
        ids = [i for i in self._open_candidates().tolist() if ends[i].is_explained == is_explained]
        return np.array(ids, dtype=int)

    def _search_unexplained(self) -> None:
        """Try every search on the candidates of which nothing is known, the cheapest first."""
        table = self.table
        newton = self._newton
        ids = self._open_candidates_with_end(is_explained=False)
        if not len(ids):
            return
        self._try_other_starts(ids)

        ids = ids[table.status[ids] == NO_ROOT]
        z, is_root = self._searches.from_model_values(table.p[ids])
        # Off the branch that was followed, a root outside the bounds says nothing of one inside them.
        if not self._is_linear and len(table.solved()):
            is_root &= newton.is_within_bounds(z, table.p[ids])
        if self._accept_searched_roots(ids, Iterates(z, is_root)):
            self._advance_frontier()

        costly_from = newton.step_count + (newton.step_count - self._steps_at_start)
        misses = 0
        for i in self._open_candidates_with_end(is_explained=False).tolist():
            max_misses = _MAX_MISSES if newton.step_count < costly_from else _MAX_MISSES_IF_COSTLY
            if misses >= max_misses:
                break
            if table.status[i] != NO_ROOT:
                continue
            if self._try_last_resort(i):
                misses = 0
            else:
                misses += 1

    def _search_other_branches(self) -> None:
        """Look for another branch behind the end of this one, on samples, for as long as they find any."""
        table = self.table
        is_small = self._newton.size <= _SMALL_SYSTEM
        min_sample = _MIN_SAMPLE_IF_SMALL if is_small else _MIN_SAMPLE
        tried = np.zeros(0, int)
        while len(untried := np.setdiff1d(self._open_candidates_with_end(is_explained=True), tried)):
            sample = untried[: max(min_sample, len(untried) // _ONE_IN_EXPLAINED)]
            tried = np.append(tried, sample)
            if self._try_other_starts(sample):
                continue
            ends = self.branch_ends()
            unsolved = [i for i in sample.tolist() if table.status[i] < WITHIN_BOUNDS]
            promising = [i for i in unsolved if is_small or ends[i].is_fold]
            if not promising or not self._try_last_resort(promising[0]):
                return

    def _try_other_starts(self, ids: Ids) -> bool:
        """Run Newton's method from the nearest roots, and then from scratch. Return whether that gains any root."""
        table = self.table
        is_small = self._newton.size <= _SMALL_SYSTEM
        has_gained = False
        solved = table.solved()
        if len(solved):
            starts = table.z[table.nearest(ids, solved).ids]
            max_steps = _STEPS_IF_SMALL if is_small else _STEPS_FROM_NEIGHBOUR
            iterates = self._newton.iterate(starts, table.p[ids], max_steps, bounded=True)
            has_gained = self._accept_searched_roots(ids, iterates)
        ids = ids[self._is_open(ids)]
        has_gained |= self._accept_searched_roots(ids, self._searches.from_scratch(table.p[ids], thorough=is_small))
        if has_gained:
            self._advance_frontier()
        return has_gained

    def _try_last_resort(self, candidate: int) -> bool:
        """Run the slowest searches on one candidate, and return whether they gain its root."""
        table = self.table
        ids = np.array([candidate])
        solved = table.solved()
        neighbour = table.nearest(ids, solved).ids if len(solved) else solved
        with BUILDING:
            z, is_root = self._searches.last_resort(table.p[candidate], table.roots(neighbour))
        has_gained = self._accept_searched_roots(ids, Iterates(z[None], np.array([is_root])))
        if has_gained:
            self._advance_frontier()
        return has_gained

    def _accept_searched_roots(self, ids: Ids, iterates: Iterates) -> bool:
        """Take roots that no continuation has reached, and mark those on another branch. Return whether any is new."""
        table = self.table
        if not iterates.is_root.any():
            return False
        solved_before = table.solved()
        ends = self.branch_ends()
        new = table.accept(ids, *iterates)
        if not len(new):
            return False
        self._has_searched_roots = True
        if not len(solved_before):
            table.origin = int(new[0])
        elif not self._is_linear:
            self._mark_other_branches(new, table.nearest(new, solved_before).ids, ends)
        return True

    def _mark_other_branches(self, ids: Ids, neighbours: Ids, ends: dict[int, BranchEnd]) -> None:
        """Mark the new roots `ids` as off the model's branch, unless they prove to join their `neighbours` on it."""
        table = self.table
        is_beyond_fold = np.array([ends[i].is_fold for i in ids.tolist()])
        may_join = ~table.off_branch[neighbours] & ~is_beyond_fold
        table.off_branch[ids] = True
        if not may_join.any():
            return
        ids = ids[may_join]
        neighbours = neighbours[may_join]
        bounded_unknowns = np.array([ends[i].unknown for i in ids.tolist()])
        is_dead_end = np.isin(neighbours, list(self._dead_ends))
        membership = BranchMembership(self._newton, table, self._jump_detector, self._check_budget)
        table.off_branch[ids] = ~membership.is_on_branch_of(neighbours, ids, bounded_unknowns, is_dead_end)

    def _retrace_paths_beyond_bounds(self) -> None:
        """Follow again the paths that have left the bounds, perhaps only by slipping onto another branch."""
        table = self.table
        while pending := [i for i in self._beyond_bounds if table.status[i] < self._final_status]:
            ids = np.array(pending)
            last_roots = [self._beyond_bounds[i] for i in pending]
            reached = Roots(np.array([root.z for root in last_roots]), np.array([root.p for root in last_roots]))
            self._beyond_bounds.clear()
            sources = self._last_source[ids]
            budget = self._check_budget()
            z, is_mended = self._jump_detector.retrace(table.roots(sources), reached, table.p[ids], budget)
            if len(table.accept(ids, z, is_mended, sources)):
                self._advance_frontier()

    # Stage 4: checks

    def _check_branch(self) -> bool:
        """Mend the roots that have strayed from the origin's branch. Return False if the sweep must be repeated."""
        work_limit = self._newton.step_count + self._check_budget()
        checks = BranchChecks(self._newton, self.table)
        if not self._tests_every_step and checks.has_undetected_jump(work_limit):
            return False
        checks.prefer_direct_paths(work_limit, self._has_searched_roots)
        if self._jump_detector.is_active:
            self._mend_changed_signs()
        return True

    def _mend_changed_signs(self) -> None:
        """Follow again the roots whose test functions have other signs than at the origin."""
        table = self.table
        ids = table.solved_candidates()
        origin = table.roots(np.array([table.origin]))
        z, is_mended = self._jump_detector.retrace(origin, table.roots(ids), table.p[ids], self._check_budget())
        table.move_onto_branch(ids[is_mended], z[is_mended])
