"""Checks, on a sample of a batch's roots, that the steps from neighbour to neighbour have kept to one branch."""

from __future__ import annotations

import numpy as np

from ..arrays import Ids, Mask, selected
from .branch_ends import diagnose_ends
from .continuation import FINE_STEP, ContinuationPaths, follow
from .newton import Newton
from .root_table import WITHIN_BOUNDS, RootTable
from .step_continuity import follow_without_jumps, is_continuous

#: The test for jumps takes one step in so many for its change, and as many for its steepness.
_ONE_IN_STEPS = 200
#: A small system is cheap to test, so it takes at least as many steps as have this many unknowns in all.
_MIN_TESTED_UNKNOWNS = 100
#: One root in so many is followed straight from the origin.
_ONE_IN_ROOTS = 40
#: In a small system, at least as many roots are followed as have this many unknowns in all.
_MIN_FOLLOWED_UNKNOWNS = 2000
#: Whatever the size and the budget, at least this many roots are followed at a time.
_MIN_FOLLOWED = 2
#: A path from the origin takes about this many Newton steps.
NEWTON_STEPS_PER_PATH = 50


def followed_root_count(roots: int, size: int) -> int:
    """Return how many of so many `roots`, of a system of this `size`, are checked by a straight path."""
    return max(_MIN_FOLLOWED, roots // _ONE_IN_ROOTS, _MIN_FOLLOWED_UNKNOWNS // size)


class BranchChecks:
    """The checks of one table. Each gives up when `newton.step_count` passes its `work_limit`."""

    def __init__(self, newton: Newton, table: RootTable) -> None:
        self._newton = newton
        self._table = table

    def has_undetected_jump(self, work_limit: float) -> bool:
        """Return whether a step from a neighbour has jumped to another branch, as far as a sample shows."""
        table = self._table
        newton = self._newton
        ids = np.flatnonzero((table.parents >= 0) & (table.status == WITHIN_BOUNDS))
        if not len(ids):
            return False
        ids = self._largest_steps(ids)
        ids = ids[~is_continuous(newton, table.roots(table.parents[ids]), table.roots(ids))]
        if not len(ids):
            return False

        # A long step fails that test even on one branch, so the suspects are followed again in shorter ones.
        paths = follow_without_jumps(newton, *table.roots(table.parents[ids]), table.p[ids], FINE_STEP, work_limit)
        if (paths.arrived & table.is_other_root(paths.z, ids)).any():
            return True
        if newton.step_count <= work_limit:
            return not paths.arrived.all()
        # A path may merely have run out of work, so only a fold counts.
        return any(end.is_fold for end in diagnose_ends(newton, paths, np.flatnonzero(~paths.arrived)))

    def _largest_steps(self, ids: Ids) -> Ids:
        """Return those of `ids` whose roots differ most from their parents', in all and for their distance."""
        table = self._table
        newton = self._newton
        parents = table.parents[ids]
        z = table.z.take(np.flatnonzero(newton.nonlinear), axis=1)
        ranges = np.ptp(selected(z, table.status == WITHIN_BOUNDS), axis=0) + newton.floors[newton.nonlinear]
        z /= ranges
        steps = z[ids]
        steps -= z[parents]
        changes = np.abs(steps, out=steps).max(axis=1)
        distances = np.linalg.norm(table.coordinates[ids] - table.coordinates[parents], axis=1)
        steepness = np.nan_to_num(changes / distances)
        count = max(1, len(ids) // _ONE_IN_STEPS, _MIN_TESTED_UNKNOWNS // newton.size)
        return np.asarray(ids[np.union1d(np.argsort(-changes)[:count], np.argsort(-steepness)[:count])])

    def prefer_direct_paths(self, work_limit: float, has_searched_roots: bool) -> None:
        """Replace roots by those that the straight path from the origin reaches, where the two differ.

        A neighbour beyond a fold can pass on another branch. Following every candidate costs several sweeps, so a
        sample goes first, and all follow only if one of those differs. `has_searched_roots` says that some roots were
        found otherwise than by continuation. The sample is then as large as the work allows.
        """
        table = self._table
        newton = self._newton
        # Where the origin is a candidate and no root was searched for, every root was reached from it.
        if table.origin < table.count and not has_searched_roots:
            return
        # The last candidates of a sweep have the longest chains of neighbours behind them.
        solved = table.solved_candidates()[::-1]
        if has_searched_roots:
            sample_size = len(solved)
        else:
            sample_size = followed_root_count(len(solved), newton.size)
        sample = self._off_branch_first(solved[table.parents[solved] != table.origin])[:sample_size]
        while len(sample) and newton.step_count < work_limit:
            affordable = max(_MIN_FOLLOWED, int(work_limit - newton.step_count) // NEWTON_STEPS_PER_PATH)
            if self._follow_from_origin(sample[:affordable], work_limit):
                self._follow_from_origin(solved, np.inf)
                return
            sample = sample[affordable:]

    def _off_branch_first(self, ids: Ids) -> Ids:
        """Return `ids` with those off the branch in front, in the order of their distance from a root on it."""
        table = self._table
        off_branch = ids[table.off_branch[ids]]
        if not len(off_branch):
            return ids
        on_branch = np.flatnonzero((table.status == WITHIN_BOUNDS) & ~table.off_branch)
        distances = table.nearest(off_branch, on_branch).distances
        return np.append(off_branch[np.argsort(distances)], ids[~table.off_branch[ids]])

    def _follow_from_origin(self, ids: Ids, work_limit: float) -> bool:
        """Take the roots that straight paths from the origin reach. Return whether that has changed the table."""
        table = self._table
        newton = self._newton
        origins = table.roots(np.full(len(ids), table.origin))
        paths = follow(newton, *origins, table.p[ids], work_limit=work_limit)
        ids = ids[self._contradicts_table(paths, ids)]
        if not len(ids):
            return False

        # What contradicts the sweep may itself be a jump.
        origins = table.roots(np.full(len(ids), table.origin))
        paths = follow_without_jumps(newton, *origins, table.p[ids], work_limit=work_limit)
        is_better = self._contradicts_table(paths, ids)
        table.move_onto_branch(ids[is_better], paths.z[is_better])
        return bool(is_better.any())

    def _contradicts_table(self, paths: ContinuationPaths, ids: Ids) -> Mask:
        """Return which paths reach a root within the bounds that `ids` lack, or that they count as off the branch."""
        table = self._table
        arrived = np.flatnonzero(paths.arrived)
        valid = arrived[self._newton.is_within_bounds(paths.z[arrived], table.p[ids[arrived]])]
        contradicts = np.zeros(len(ids), bool)
        contradicts[valid] = table.off_branch[ids[valid]] | table.is_other_root(paths.z[valid], ids[valid])
        return contradicts
