"""The roots of a batch of candidates: outward from solved neighbours, up to where the branch ends."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, Ids
from ..equations.batched import BUILDING
from .branches import FINE, HASTY, UNKNOWN, USUAL, Ending, Walk, at_bound, endings, follow
from .crossovers import Crossovers, Roots
from .newton import Newton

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
#: Two roots are one within this relative and this absolute distance.
_SAME_ROOT = 1e-5, 1e-7
#: Other branches are sought at one explained candidate in so many, or in a small system at this many.
_ONE_IN_EXPLAINED, _SAMPLE_IF_SMALL = 32, 64
#: Newton steps from a neighbour's root. If they do not suffice, it is too far away.
_STEPS = 15
#: One to the root, one to mend its rounding, and one to confirm it.
_STEPS_IF_LINEAR = 3


class Fallbacks(Protocol):
    """Searches that need no neighbour on the branch."""

    def from_scratch(self, p: Array, thorough: bool = False) -> tuple[Array, Array]: ...

    def from_own_values(self, p: Array) -> tuple[Array, Array]: ...

    def last_resort(self, p: Array, near_z: Array, near_p: Array) -> tuple[Array, bool]: ...


class RootSweep:
    """The candidates come first in each array, in a shuffled order, and then the reference if there is one."""

    def __init__(
        self, newton: Newton, fallbacks: Fallbacks, crossovers: Crossovers, p: Array, reference: Roots
    ) -> None:
        self._newton, self._fallbacks, self._count = newton, fallbacks, len(p)
        self.z = np.vstack([np.full((len(p), newton.size), np.nan), reference.z])
        self._p = np.vstack([p, reference.p])
        self.found = np.append(np.full(len(p), NO_ROOT), np.full(len(reference.p), ROOT))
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

    def run(self, guess: Array | None, anchor: Roots | None) -> None:
        if guess is not None:
            self._accept(np.arange(self._count), *self._newton.iterate(guess, self._p[: self._count], _STEPS))
        elif self._final < ROOT and len(self._p) > self._count:
            # Linear equations need no neighbours, and each wave has a fixed cost.
            own = np.repeat(self.z[self._count :], self._count, axis=0)
            self._accept(np.arange(self._count), *self._newton.iterate(own, self._p[: self._count], _STEPS_IF_LINEAR))
        self._in_waves()
        if len(self._open()):
            self._advance_frontier()
            self._search_unexplained()
            self._search_other_branches()
            self._retrace_crossings()
        if len(self._p) > self._count and self._final == ROOT:
            self._keep_to_branch()
        if guess is None and self._crossovers.can_occur:
            self._mend_crossovers(anchor)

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

    def _accept(self, ids: Ids, roots: Array, solved: Array, is_jump: bool = False) -> bool:
        """Says whether a root within the bounds is new."""
        rank = np.where(solved, np.where(self._newton.violated(roots, self._p[ids]) < 0, ROOT, OUTSIDE_BOUNDS), NO_ROOT)
        better = rank > self.found[ids]
        self.z[ids[better]], self.found[ids[better]] = roots[better], rank[better]
        gained = bool((rank[better] == ROOT).any())
        self._jumped |= gained and is_jump
        return gained

    def _in_waves(self) -> None:
        """Each wave is three times as large as all before it, and starts from the nearest of their roots."""
        first = 0
        while first < self._count:
            wave = np.arange(first, min(self._count, 3 * first + 1))
            failed = np.flatnonzero(self.found[:first] == NO_ROOT)
            first, wave = wave[-1] + 1, wave[self.found[wave] == NO_ROOT]
            if not len(wave):
                continue
            if not self.found.any():
                self._accept(wave, *self._fallbacks.from_scratch(self._p[wave]))
                continue
            distances, sources = self._nearest(wave, np.flatnonzero(self.found))
            hopeless = np.zeros(len(wave), bool)
            if len(failed):
                hopeless = (wave >= _SCOUTS) & (wave % _SCOUTS > 0) & (self._nearest(wave, failed)[0] < distances)
            for part, shortest in ((~hopeless, USUAL), (hopeless, HASTY)):
                if part.any():
                    walk = follow(
                        self._newton, self.z[sources[part]], self._p[sources[part]], self._p[wave[part]], shortest
                    )
                    self._accept(wave[part], walk.z, walk.arrived)

    def _frontier(self) -> Array:
        """The open candidates that have a root among their neighbours, or are nearest to the reference."""
        if self._neighbours is None:
            varied = np.count_nonzero(np.ptp(self._places[: self._count], axis=0))
            count = min(len(self._p), 2 * varied + 3)
            self._neighbours = KDTree(self._places).query(self._places, count)[1].reshape(len(self._p), count)
        rooted = self.found == ROOT
        beside = rooted[self._neighbours].any(axis=1)
        beside[self._neighbours[rooted]] = True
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
            walk = follow(self._newton, self.z[sources], self._p[sources], self._p[ids], FINE)
            self._accept(ids, walk.z, walk.arrived)
            self._note_endings(ids, sources, walk)
            # Another branch may carry on where this one ends.
            left = self.found[ids] < self._final
            jumps = self._newton.iterate(self.z[sources[left]], self._p[ids[left]], _STEPS, bounded=True)
            self._accept(ids[left], *jumps, is_jump=True)
            out = np.flatnonzero(left & (walk.arrived | (walk.crossed >= 0)))
            self._beyond_bounds.update(zip(ids[out].tolist(), zip(walk.z[out], walk.at(out, walk.reached[out]))))

    def _retrace_crossings(self) -> None:
        """A walk may have left the bounds only by slipping onto another branch."""
        while ids := [i for i in self._beyond_bounds if self.found[i] < self._final]:
            reached = Roots(*map(np.array, zip(*(self._beyond_bounds[i] for i in ids))))
            self._beyond_bounds.clear()
            sources = Roots(self.z, self._p).rows(self._source[ids])
            if self._accept(
                np.array(ids), *self._crossovers.retraced(sources, reached, self._p[ids], self._allowance())
            ):
                self._advance_frontier()

    def _mend_crossovers(self, anchor: Roots | None) -> None:
        """Roots are held to the sides of the `anchor`, or else of the reference, or else of the first of them."""
        every, ids = Roots(self.z, self._p), np.flatnonzero(self.found[: self._count] == ROOT)
        source = anchor or every.rows(np.array([self._count]) if len(self._p) > self._count else ids[:1])
        roots, better = self._crossovers.retraced(source, every.rows(ids), self._p[ids], self._allowance())
        self.z[ids[better]] = roots[better]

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
        if self._accept(ids, roots, solved, is_jump=True):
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
            gained = self._accept(ids, *self._newton.iterate(self.z[sources], self._p[ids], _STEPS, bounded=True), True)
        ids = ids[self.found[ids] < self._final]
        gained |= self._accept(
            ids, *self._fallbacks.from_scratch(self._p[ids], self._newton.size <= _SMALL_SYSTEM), True
        )
        if gained:
            self._advance_frontier()
        return gained

    def _try_last_resort(self, i: int) -> bool:
        ids, rooted = np.array([i]), np.flatnonzero(self.found == ROOT)
        source = self._nearest(ids, rooted)[1] if len(rooted) else rooted
        with BUILDING:
            root, rescued = self._fallbacks.last_resort(self._p[i], self.z[source], self._p[source])
        if gained := self._accept(ids, root[None], np.array([rescued]), is_jump=True):
            self._advance_frontier()
        return gained

    def _keep_to_branch(self) -> None:
        """A neighbour beyond a fold can pass on another branch. The root straight from the reference then wins.

        That costs several sweeps, so it is tried on a sample, or after a jump on as many as a share of the work allows.
        Only if one of them differs are all of them followed.
        """
        newton, rooted = self._newton, np.flatnonzero(self.found[: self._count] == ROOT)[::-1]
        until = newton.work + self._allowance()
        wanted = len(rooted) if self._jumped else max(2, len(rooted) // _ONE_IN_ROOTS, _CHECKED // newton.size)
        done = 0
        while done < min(wanted, len(rooted)) and newton.work < until:
            batch = rooted[done : min(wanted, done + max(2, int(until - newton.work) // _STEPS_OF_A_WAY))]
            done += len(batch)
            if self._follow_directly(batch, until):
                self._follow_directly(rooted, np.inf)
                return

    def _follow_directly(self, ids: Ids, until: float) -> bool:
        """Says whether any root was replaced."""
        reference = np.full(len(ids), self._count)
        walk = follow(self._newton, self.z[reference], self._p[reference], self._p[ids], until=until)
        inside = walk.arrived & (self._newton.violated(walk.z, self._p[ids]) < 0)
        differs = inside & ~np.isclose(walk.z, self.z[ids], *_SAME_ROOT).all(axis=1)
        self.z[ids[differs]] = walk.z[differs]
        return bool(differs.any())
