"""The roots of a batch of candidates: outward from solved neighbours, up to where the branch ends."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, Ids, Mask
from ..equations.batched import BUILDING
from .branches import FINE, HASTY, UNKNOWN, USUAL, Ending, Walk, at_bound, endings, follow
from .crossovers import Crossovers
from .jumps import follow_without_jumps, is_continuous
from .newton import Newton, Roots
from .preference import differ

#: What was found for a candidate.
NO_ROOT, OUTSIDE_BOUNDS, ROOT = 0, 1, 2

#: Among failed neighbours only the first candidates, and then one in so many, get the usual effort.
_SCOUTS = 12
#: The slowest fallback ends after this many candidates in a row on which it found nothing; or after the fewer, once it
#: has cost more than the rest.
_PATIENCE, _LEAST_PATIENCE = 64, 4
#: Up to this size a system is cheap to search for other roots.
_SMALL_SYSTEM = 30
#: The check of the branch may cost this share of the sweep, or this many Newton steps times unknowns.
_CHECK_SHARE, _CHECK_FLOOR = 0.5, 300_000
#: It takes one root in so many, or for small systems this many unknowns in all; and a way takes about that many steps.
_ONE_IN_ROOTS, _CHECKED, _STEPS_OF_A_WAY = 40, 10_000, 50
#: A guarded way takes the steps of several plain ones, so even one gets the budget of this many.
_LEAST_WAYS = 8
#: The test for jumps takes the steepest steps and the largest: of each kind one in so many, or for a small system
_ONE_IN_STEPS = 200
#: as many as have this many unknowns in all.
_TESTED_UNKNOWNS = 100
#: Other branches are sought at one explained candidate in so many, or in a small system at this many.
_ONE_IN_EXPLAINED, _SAMPLE_IF_SMALL = 32, 64
#: Newton steps from a neighbour's root. If they do not suffice, it is too far away.
_STEPS = 15
#: One to the root, one to mend its rounding, and one to confirm it.
_STEPS_IF_LINEAR = 3


class Fallbacks(Protocol):
    """Searches that need no neighbour on the branch."""

    def first_root(self, p: Array, known: Array | None = None) -> Array | None: ...

    def from_scratch(self, p: Array, thorough: bool = False) -> tuple[Array, Array]: ...

    def from_own_values(self, p: Array) -> tuple[Array, Array]: ...

    def last_resort(self, p: Array, near_z: Array, near_p: Array) -> tuple[Array, bool]: ...


class RootSweep:
    """The candidates come first in each array, in a shuffled order, and then the reference if there is one."""

    def __init__(
        self,
        newton: Newton,
        fallbacks: Fallbacks,
        crossovers: Crossovers,
        p: Array,
        reference: Roots,
        guards_steps: bool,
    ) -> None:
        """With `guards_steps`, every step of the continuation is tested for a jump to another branch."""
        self._newton, self._fallbacks, self._count = newton, fallbacks, len(p)
        self.z = np.vstack([np.full((len(p), newton.size), np.nan), reference.z])
        self._p = np.vstack([p, reference.p])
        self.found = np.append(np.full(len(p), NO_ROOT), np.full(len(reference.p), ROOT))
        #: Which roots lie on another branch than the origin does.
        self.off_branch: Mask = np.zeros(len(self._p), bool)
        #: The position of the reference, or else of the first root; −1 while there is none.
        self._origin = len(p) if len(reference.p) else -1
        self._guards_steps = guards_steps
        self._follow = follow_without_jumps if guards_steps else follow
        #: The root from which continuation reached each candidate, or −1.
        self._parents = np.full(len(self._p), -1)
        spread = np.ptp(self._p, axis=0)
        self._places = self._p / np.where(spread > 0, spread, 1.0)
        #: Where the root is unique, one outside the bounds ends the search too.
        self._final = ROOT if newton.nonlinear.any() else OUTSIDE_BOUNDS
        #: The root from which each candidate was last approached, and why its branch ends.
        self._source = np.full(len(self._p), -1)
        self._endings: dict[int, Ending] = {}
        #: Roots just at an end, from which nothing can be traced.
        self._dead_ends: set[int] = set()
        self._jumped, self._work_before = False, newton.work
        self._neighbours: Array | None = None
        self._crossovers = crossovers
        #: The last root, and its constants, of each walk to a candidate that may have left the bounds.
        self._beyond_bounds: dict[int, tuple[Array, Array]] = {}

    def run(self, guess: Array | None) -> bool:
        """Say whether the roots stand. They do not if a step has jumped unseen, and then steps must be guarded."""
        candidates = np.arange(self._count)
        if guess is not None:
            self._accept(candidates, *self._newton.iterate(guess, self._p[candidates], _STEPS))
        elif self._final < ROOT and self._origin >= 0:
            # Linear equations need no neighbours, and each wave has a fixed cost.
            starts = np.repeat(self.z[self._count :], self._count, axis=0)
            self._accept(candidates, *self._newton.iterate(starts, self._p[candidates], _STEPS_IF_LINEAR))
        self._in_waves()
        if len(self._open()):
            self._advance_frontier()
            self._search_unexplained()
            self._search_other_branches()
            self._retrace_crossings()
        if guess is not None or self._final < ROOT or self._origin < 0:
            return True
        until = self._newton.work + self._allowance()
        if not self._guards_steps and self._has_jumped_unseen(until):
            return False
        self._keep_to_branch(until)
        if self._crossovers.can_occur:
            self._mend_crossovers()
        return True

    def endings(self) -> dict[int, Ending]:
        """For each candidate without a root in the bounds. One that was not traced shares the nearest one's."""
        astray = np.flatnonzero(self.found == OUTSIDE_BOUNDS)
        sides = self._newton.violated(self.z[astray], self._p[astray])
        found = {i: at_bound(self._newton, side) for i, side in zip(astray.tolist(), sides.tolist())}
        found.update({i: ending for i, ending in self._endings.items() if self.found[i] == NO_ROOT})
        rest = np.setdiff1d(np.flatnonzero(self.found == NO_ROOT), list(found))
        traced = np.array([i for i in self._endings if i in found], dtype=int)
        if not len(rest) or not len(traced):
            return {**found, **dict.fromkeys(rest.tolist(), UNKNOWN)}
        return {**found, **{i: found[j] for i, j in zip(rest.tolist(), self._nearest(rest, traced)[1].tolist())}}

    def _open(self) -> Array:
        return np.flatnonzero(self.found < self._final)

    def _nearest(self, ids: Ids, sources: Ids) -> tuple[Array, Array]:
        distances, positions = KDTree(self._places[sources]).query(self._places[ids])
        return distances, sources[positions]

    def _roots(self, ids: Ids) -> Roots:
        return Roots(self.z[ids], self._p[ids])

    def _accept(self, ids: Ids, roots: Array, solved: Array, sources: Ids | None = None) -> Ids:
        """Take roots that continuation has reached from `sources`. Return the candidates with a new one in bounds."""
        rank = np.where(solved, OUTSIDE_BOUNDS, NO_ROOT)
        if solved.any():
            rank[solved] = np.where(self._newton.violated(roots[solved], self._p[ids[solved]]) < 0, ROOT, rank[solved])
        better = rank > self.found[ids]
        self.z[ids[better]] = roots[better]
        self.found[ids[better]] = rank[better]
        self._parents[ids[better]] = -1 if sources is None else sources[better]
        self.off_branch[ids[better]] = False if sources is None else self.off_branch[sources[better]]
        return np.asarray(ids[better & (rank == ROOT)])

    def _accept_jumps(self, ids: Ids, roots: Array, solved: Array) -> bool:
        """Take roots that were found otherwise, and note which are on another branch. Say whether any is new."""
        if not solved.any():
            return False
        rooted = np.flatnonzero(self.found == ROOT)
        ends = self.endings()
        if not len(new := self._accept(ids, roots, solved)):
            return False
        self._jumped = True
        if not len(rooted):
            self._origin = int(new[0])
        elif self._final == ROOT:
            nearest = self._nearest(new, rooted)[1]
            may_join = ~self.off_branch[nearest] & [not ends[i].turns_back for i in new.tolist()]
            self.off_branch[new] = True
            if may_join.any():
                self.off_branch[new[may_join]] = ~self._is_joined(nearest[may_join], new[may_join], ends)
        return True

    def _is_joined(self, sources: Ids, ids: Ids, ends: dict[int, Ending]) -> Mask:
        """Return which new roots lie on the branch of their `sources`, although continuation did not get there.

        It may have been unable to start, or have slipped out of the bounds onto a branch that nearly meets this one.
        """
        before = self._roots(sources)
        after = self._roots(ids)
        has_slipped = np.array([ends[i].unknown >= 0 and self._crossovers.can_occur for i in ids.tolist()])
        if has_slipped.any():
            has_slipped &= (self._crossovers.sides(*before) * self._crossovers.sides(*after) >= 0).all(axis=1)
        is_joined = has_slipped | np.isin(sources, list(self._dead_ends))
        is_joined[is_joined] = is_continuous(self._newton, before.rows(is_joined), after.rows(is_joined))
        if len(rest := np.flatnonzero(~is_joined)):
            until = self._newton.work + _STEPS_OF_A_WAY * max(len(rest), _LEAST_WAYS)
            back = follow_without_jumps(self._newton, *after.rows(rest), before.p[rest], until=until)
            is_joined[rest] = back.arrived & ~self._differ(back.z, sources[rest])
        return np.asarray(is_joined)

    def _find_origin(self, wave: Ids) -> Ids:
        """Find the root that the model's values mean at one candidate of the `wave`, and return those still to do."""
        origin = int(wave[0])
        known = None
        if origin > 0:  # The first has had the whole search in vain, so a quick one picks among the others.
            roots, solved = self._fallbacks.from_scratch(self._p[wave])
            if not solved.any():
                return wave[:0]
            origin = int(wave[solved.argmax()])
            known = roots[solved.argmax()]
        if (root := self._fallbacks.first_root(self._p[[origin]], known)) is None:
            return wave[:0]
        self._origin = origin
        self._accept(np.array([origin]), root[None], np.array([True]))
        return np.asarray(wave[wave != origin])

    def _in_waves(self) -> None:
        """Each wave is three times as large as all before it, and starts from the nearest of their roots."""
        first = 0
        while first < self._count:
            wave = np.arange(first, min(self._count, 3 * first + 1))
            failed = np.flatnonzero(self.found[:first] == NO_ROOT)
            first, wave = wave[-1] + 1, wave[self.found[wave] == NO_ROOT]
            if len(wave) and not self.found.any():
                wave = self._find_origin(wave)
            if not len(wave):
                continue
            distances, sources = self._nearest(wave, np.flatnonzero(self.found))
            hopeless = np.zeros(len(wave), bool)
            if len(failed):
                hopeless = (wave >= _SCOUTS) & (wave % _SCOUTS > 0) & (self._nearest(wave, failed)[0] < distances)
            for part, shortest in ((~hopeless, USUAL), (hopeless, HASTY)):
                if part.any():
                    walk = self._follow(self._newton, *self._roots(sources[part]), self._p[wave[part]], shortest)
                    self._accept(wave[part], walk.z, walk.arrived, sources[part])

    def _frontier(self) -> Array:
        """The open candidates that have a root among their neighbours, or are nearest to the reference."""
        if self._neighbours is None:
            varied = np.count_nonzero(np.ptp(self._places[: self._count], axis=0))
            count = min(len(self._p), 2 * varied + 3)
            self._neighbours = KDTree(self._places).query(self._places, count)[1].reshape(len(self._p), count)
        rooted = self.found == ROOT
        beside = rooted[self._neighbours].any(axis=1)
        beside[self._neighbours[rooted]] = True
        if self.off_branch.any() and len(ids := self._open()):  # Layer by layer, another branch would take long.
            beside[ids] |= self.off_branch[self._nearest(ids, np.flatnonzero(rooted))[1]]
        return np.flatnonzero(beside & (self.found < self._final))

    def _advance_frontier(self) -> None:
        """Traces the branch to each candidate beside a root, and again whenever a nearer root is found."""
        while len(ids := self._frontier()):
            rooted = np.flatnonzero(self.found == ROOT)
            usable = np.setdiff1d(rooted, list(self._dead_ends))
            sources = self._nearest(ids, usable if len(usable) else rooted)[1]
            ids, sources = ids[sources != self._source[ids]], sources[sources != self._source[ids]]
            if not len(ids):
                return
            self._source[ids] = sources
            walk = self._follow(self._newton, *self._roots(sources), self._p[ids], FINE)
            self._accept(ids, walk.z, walk.arrived, sources)
            self._note_endings(ids, sources, walk)
            # Another branch may carry on where this one ends.
            left = self.found[ids] < self._final
            jumps = self._newton.iterate(self.z[sources[left]], self._p[ids[left]], _STEPS, bounded=True)
            self._accept_jumps(ids[left], *jumps)
            out = np.flatnonzero(left & (walk.arrived | (walk.crossed >= 0)))
            self._beyond_bounds.update(zip(ids[out].tolist(), zip(walk.z[out], walk.at(out, walk.reached[out]))))

    def _retrace_crossings(self) -> None:
        """A walk may have left the bounds only by slipping onto another branch."""
        while ids := [i for i in self._beyond_bounds if self.found[i] < self._final]:
            reached = Roots(*map(np.array, zip(*(self._beyond_bounds[i] for i in ids))))
            self._beyond_bounds.clear()
            sources = Roots(self.z, self._p).rows(self._source[ids])
            retraced = self._crossovers.retraced(sources, reached, self._p[ids], self._allowance())
            if len(self._accept(np.array(ids), *retraced, self._source[ids])):
                self._advance_frontier()

    def _mend_crossovers(self) -> None:
        """Hold the roots to the sides of the origin."""
        ids = np.flatnonzero(self.found[: self._count] == ROOT)
        origin = self._roots(np.array([self._origin]))
        roots, better = self._crossovers.retraced(origin, self._roots(ids), self._p[ids], self._allowance())
        self.z[ids[better]] = roots[better]
        self.off_branch[ids[better]] = False

    def _allowance(self) -> float:
        """The Newton steps that a check of the branch may take."""
        return max(_CHECK_SHARE * (self._newton.work - self._work_before), _CHECK_FLOOR / self._newton.size)

    def _note_endings(self, ids: Ids, sources: Ids, walk: Walk) -> None:
        """Why the walks to `ids` fell short, or arrived outside the bounds."""
        short, astray = np.flatnonzero(~walk.arrived), np.flatnonzero(walk.arrived & (self.found[ids] < ROOT))
        self._endings.update(zip(ids[short].tolist(), endings(self._newton, walk, short)))
        stuck = short[walk.reached[short] == 0].tolist()
        self._dead_ends.update(int(sources[i]) for i in stuck if not self._endings[ids[i]].explained)
        sides = self._newton.violated(walk.z[astray], self._p[ids[astray]])
        self._endings.update({i: at_bound(self._newton, s) for i, s in zip(ids[astray].tolist(), sides.tolist())})

    def _open_where(self, explained: bool) -> Array:
        found = self.endings()
        return np.array([i for i in self._open().tolist() if found[i].explained == explained], dtype=int)

    def _search_unexplained(self) -> None:
        """Every fallback, for the candidates of which nothing is known."""
        if not len(ids := self._open_where(False)):
            return
        self._try_other_starts(ids)
        ids = ids[self.found[ids] == NO_ROOT]
        roots, solved = self._fallbacks.from_own_values(self._p[ids])
        # Off the branch that was followed, a root outside the bounds says nothing of one inside them.
        if self._final == ROOT and (self.found == ROOT).any():
            solved &= self._newton.violated(roots, self._p[ids]) < 0
        if self._accept_jumps(ids, roots, solved):
            self._advance_frontier()
        affordable, misses = 2 * self._newton.work - self._work_before, 0
        for i in self._open_where(False).tolist():
            if misses >= (_PATIENCE if self._newton.work < affordable else _LEAST_PATIENCE):
                break
            if self.found[i] == NO_ROOT:
                misses = 0 if self._try_last_resort(i) else misses + 1

    def _search_other_branches(self) -> None:
        """Behind the end of a branch there may be another. Samples look for it, for as long as they find any."""
        small, tried = self._newton.size <= _SMALL_SYSTEM, np.zeros(0, int)
        while len(ids := np.setdiff1d(self._open_where(True), tried)):
            sample = ids[: max(2, len(ids) // _ONE_IN_EXPLAINED, _SAMPLE_IF_SMALL if small else 0)]
            tried = np.append(tried, sample)
            if self._try_other_starts(sample):
                continue
            found = self.endings()
            hopeful = [i for i in sample.tolist() if self.found[i] < ROOT and (small or found[i].turns_back)]
            if not hopeful or not self._try_last_resort(hopeful[0]):
                return

    def _try_other_starts(self, ids: Ids) -> bool:
        gained = False
        if (self.found == ROOT).any():
            sources = self._nearest(ids, np.flatnonzero(self.found == ROOT))[1]
            gained = self._accept_jumps(ids, *self._newton.iterate(self.z[sources], self._p[ids], _STEPS, bounded=True))
        ids = ids[self.found[ids] < self._final]
        gained |= self._accept_jumps(
            ids, *self._fallbacks.from_scratch(self._p[ids], self._newton.size <= _SMALL_SYSTEM)
        )
        if gained:
            self._advance_frontier()
        return gained

    def _try_last_resort(self, i: int) -> bool:
        ids, rooted = np.array([i]), np.flatnonzero(self.found == ROOT)
        source = self._nearest(ids, rooted)[1] if len(rooted) else rooted
        with BUILDING:
            root, rescued = self._fallbacks.last_resort(self._p[i], self.z[source], self._p[source])
        if gained := self._accept_jumps(ids, root[None], np.array([rescued])):
            self._advance_frontier()
        return gained

    def _has_jumped_unseen(self, until: float) -> bool:
        """Test the steps that changed the roots most, in all and for their length. A jump would be among those."""
        newton = self._newton
        if not len(ids := np.flatnonzero((self._parents >= 0) & (self.found == ROOT))):
            return False
        parents = self._parents[ids]
        z = self.z[:, newton.nonlinear]
        ranges = np.ptp(z[self.found == ROOT], axis=0) + newton.floors[newton.nonlinear]
        changes = (np.abs(z[ids] - z[parents]) / ranges).max(axis=1)
        slopes = np.nan_to_num(changes / np.linalg.norm(self._places[ids] - self._places[parents], axis=1))
        count = max(1, len(ids) // _ONE_IN_STEPS, _TESTED_UNKNOWNS // newton.size)
        ids = ids[np.union1d(np.argsort(-changes)[:count], np.argsort(-slopes)[:count])]
        ids = ids[~is_continuous(newton, self._roots(self._parents[ids]), self._roots(ids))]
        if not len(ids):
            return False
        walk = follow_without_jumps(newton, *self._roots(self._parents[ids]), self._p[ids], FINE, until)
        if (walk.arrived & self._differ(walk.z, ids)).any():
            return True
        if newton.work <= until:
            return not walk.arrived.all()
        return any(ending.turns_back for ending in endings(newton, walk, np.flatnonzero(~walk.arrived)))

    def _differ(self, roots: Array, ids: Ids) -> Mask:
        """Return which of the `roots` are others than those that the candidates `ids` have."""
        differs = np.asarray(differ(roots, self.z[ids], 0.0).any(axis=1))
        if differs.any():
            rounding = self._newton.rounding(*self._roots(ids[differs]))
            differs[differs] = differ(roots[differs], self.z[ids[differs]], 2 * rounding).any(axis=1)
        return differs

    def _keep_to_branch(self, until: float) -> None:
        """A neighbour beyond a fold can pass on another branch. The root straight from the origin then wins.

        That costs several sweeps, so it is tried on a sample, or after a jump on as many as a share of the work allows.
        Only if one of them differs are all of them followed.
        """
        newton = self._newton
        rooted = np.flatnonzero(self.found[: self._count] == ROOT)[::-1]
        # Where the origin is a candidate and nothing has jumped, every root was reached from it.
        if self._origin < self._count and not self._jumped:
            return
        wanted = len(rooted) if self._jumped else max(2, len(rooted) // _ONE_IN_ROOTS, _CHECKED // newton.size)
        sample = self._doubtful_first(rooted)[:wanted]
        while len(sample) and newton.work < until:
            batch, sample = np.split(sample, [max(2, int(until - newton.work) // _STEPS_OF_A_WAY)])
            if self._follow_directly(batch, until):
                self._follow_directly(rooted, np.inf)
                return

    def _doubtful_first(self, ids: Ids) -> Ids:
        """Return `ids` with those off the branch in front, in the order of their distance from one on it."""
        off = ids[self.off_branch[ids]]
        if not len(off):
            return ids
        distances = self._nearest(off, np.flatnonzero((self.found == ROOT) & ~self.off_branch))[0]
        return np.append(off[np.argsort(distances)], ids[~self.off_branch[ids]])

    def _follow_directly(self, ids: Ids, until: float) -> bool:
        """Follow the straight line from the origin. Say whether that changes a root, or the branch that it is on."""
        newton = self._newton
        origins = self._roots(np.full(len(ids), self._origin))
        walk = follow(newton, *origins, self._p[ids], until=until)
        # What contradicts the sweep may itself be a jump.
        ids = ids[self._contradicts(walk, ids)]
        if not len(ids):
            return False
        walk = follow_without_jumps(newton, *origins.rows(np.arange(len(ids))), self._p[ids], until=until)
        better = self._contradicts(walk, ids)
        self.z[ids[better]] = walk.z[better]
        self.off_branch[ids[better]] = False
        return bool(better.any())

    def _contradicts(self, walk: Walk, ids: Ids) -> Mask:
        """Return which lanes reach a root in the bounds that `ids` lack, or that counts as off the branch."""
        inside = walk.arrived.copy()
        inside[inside] = self._newton.violated(walk.z[inside], self._p[ids[inside]]) < 0
        inside[inside] = self.off_branch[ids[inside]] | self._differ(walk.z[inside], ids[inside])
        return np.asarray(inside)
