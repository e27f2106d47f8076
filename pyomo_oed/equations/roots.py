"""The root of a square system for every candidate: from solved neighbours first, then by fallbacks."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array
from .batched import BUILDING, INTERRUPTED, QUIET_NLPSOL, column
from .newton import Newton
from .square import SquareSystem
from .structure import incidence, ordered_blocks

#: What was found for a candidate.
NO_ROOT, OUTSIDE_BOUNDS, ROOT = 0, 1, 2

#: The slow fallbacks end after this many candidates in a row on which they found nothing.
_PATIENCE = {NO_ROOT: 64, OUTSIDE_BOUNDS: 4}


class RootFinder:
    """Follows the branch of solutions on which the model's own state lies.

    `home` holds the model's own inputs and parameters, and may hold NaN.
    """

    def __init__(self, system: SquareSystem, home: Array) -> None:
        self.newton, self._start, self._home = Newton(system), system.start, home
        self._reference: tuple[Array, Array] | None = None
        self._ipopt: Any = None
        self.candidates = self.last_resorts = 0

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_ipopt": None}

    def _reference_root(self) -> tuple[Array, Array]:
        """The root at the model's own inputs and its constants, as arrays of one row or of none."""
        if self._reference is None:
            p = self._home[None][: int(np.isfinite(self._home).all())]
            z, solved = self._from_scratch(p)
            if len(p) and not solved[0]:
                z[0], solved[0] = self._block_by_block(p[0])
            if len(p) and not solved[0]:
                z[0], solved[0] = self._last_resort(p[0], z[:0], p[:0])
            self._reference = z[solved], p[solved]
        return self._reference

    def solve(self, p: Array, guess: Array | None = None) -> tuple[Array, Array]:
        """The roots for the constants `p`, and what was found for each."""
        if not self.newton.size:
            return np.zeros((len(p), 0)), np.full(len(p), ROOT)
        # Sorted and then shuffled by a fixed seed: the caller's order has no effect, and each wave of
        # candidates is spread evenly among those already solved.
        order = np.lexsort(p.T)[np.random.default_rng(0).permutation(len(p))]
        with np.errstate(all="ignore"):
            z, found = self._sweep(p[order], None if guess is None else guess[order])
        back = np.argsort(order)
        return z[back], found[back]

    def _sweep(self, p: Array, guess: Array | None) -> tuple[Array, Array]:
        count = len(p)
        self.candidates += count
        with BUILDING:
            known_z, known_p = self._reference_root()
        z, p = np.vstack([np.full((count, self.newton.size), np.nan), known_z]), np.vstack([p, known_p])
        found = np.append(np.full(count, NO_ROOT), np.full(len(known_p), ROOT))
        spread = np.ptp(p, axis=0)
        places = p / np.where(spread > 0, spread, 1.0)

        def nearest(ids: Array, least: int) -> Array:
            sources = np.flatnonzero(found >= least)
            return sources[KDTree(places[sources]).query(places[ids])[1]]

        def accept(ids: Array, roots: Array, solved: Array) -> None:
            rank = np.where(solved, np.where(self._inside(roots, p[ids]), ROOT, OUTSIDE_BOUNDS), NO_ROOT)
            better = rank > found[ids]
            z[ids[better]], found[ids[better]] = roots[better], rank[better]

        tried = np.full(len(p), -1)
        # Where the root is unique, one outside the bounds ends the search too.
        final = ROOT if self.newton.nonlinear.any() else OUTSIDE_BOUNDS

        def spread_roots() -> None:
            """Retry each open candidate whenever a nearer one has been solved."""
            while (found == ROOT).any() and len(ids := np.flatnonzero(found < final)):
                sources = nearest(ids, ROOT)
                new = sources != tried[ids]
                if not new.any():
                    return
                ids, sources = ids[new], sources[new]
                tried[ids] = sources
                accept(ids, *self.newton.iterate(z[sources], p[ids], 15, bounded=True))

        if guess is not None:
            accept(np.arange(count), *self.newton.iterate(guess, p[:count], 15))
        first = 0
        while first < count:
            wave = np.arange(first, min(count, 3 * first + 1))
            first, wave = wave[-1] + 1, wave[found[wave] == NO_ROOT]
            if found.any():
                sources = nearest(wave, OUTSIDE_BOUNDS)
                accept(wave, *self._follow(z[sources], p[sources], p[wave]))
            else:
                accept(wave, *self._from_scratch(p[wave]))
        followed = found == ROOT
        spread_roots()
        ids = np.flatnonzero(found < final)
        accept(ids, *self._from_scratch(p[ids], thorough=self.newton.size <= 30))
        ids = np.flatnonzero(found == NO_ROOT)
        roots, solved = self.newton.iterate(self._starts(p[ids]), p[ids], 30)
        # Off the branch that was followed, a root outside the bounds says nothing of one inside them.
        if final == ROOT and (found == ROOT).any():
            solved &= self._inside(roots, p[ids])
        accept(ids, roots, solved)
        spread_roots()
        for state, patience in _PATIENCE.items():
            misses = 0
            for i in np.flatnonzero(found == state):
                if found[i] >= final or misses >= patience:
                    continue
                source = nearest(np.array([i]), ROOT) if (found == ROOT).any() else np.zeros(0, int)
                with BUILDING:
                    self.last_resorts += 1
                    root, rescued = self._last_resort(p[i], z[source], p[source])
                accept(np.array([i]), root[None], np.array([rescued]))
                misses = 0 if rescued else misses + 1
                if rescued:
                    spread_roots()
        if len(known_p) and final == ROOT:
            self._keep_to_branch(z[:count], p[:count], found[:count], suspect=(followed != (found == ROOT)).any())
        return z[:count], found[:count]

    def _inside(self, z: Array, p: Array) -> Array:
        return np.asarray(~np.logical_or(*self.newton.outside(z, p)).any(axis=1))

    def _keep_to_branch(self, z: Array, p: Array, found: Array, suspect: bool) -> None:
        """A neighbour beyond a fold can pass on another branch. The root straight from the reference then wins.

        That costs several sweeps, so it is tried on a sample, unless a candidate needed a jump.
        """
        known_z, known_p = self._reference_root()
        rooted = np.flatnonzero(found == ROOT)
        sample = rooted[-max(2, len(rooted) // 40, 10_000 // self.newton.size) :]
        for ids in [rooted] if suspect else [sample, rooted]:
            direct, solved = self._follow(np.repeat(known_z, len(ids), 0), np.repeat(known_p, len(ids), 0), p[ids])
            differs = solved & self._inside(direct, p[ids]) & ~np.isclose(direct, z[ids], 1e-5, 1e-7).all(axis=1)
            z[ids[differs]] = direct[differs]
            if not differs.any() or len(ids) == len(rooted):
                return

    def _follow(self, z: Array, start: Array, end: Array, shortest: float = 1e-3) -> tuple[Array, Array]:
        """Continuation from roots at `start` to `end`, whatever the bounds."""
        z = z.copy()
        reached, stride = np.zeros(len(z)), np.ones(len(z))
        live = np.arange(len(z))
        for _ in range(int(-12 * np.log10(shortest))):
            if not len(live):
                break
            aim = np.minimum(reached[live] + stride[live], 1.0)
            p = end[live] + (1 - aim[:, None]) * (start[live] - end[live])
            roots, solved = self.newton.iterate(z[live], p, 14, strict=True)
            z[live[solved]], reached[live[solved]] = roots[solved], aim[solved]
            stride[live] *= np.where(solved, 2.0, 0.25)
            live = live[(reached[live] < 1) & (stride[live] > shortest)]
        return z, reached == 1

    def _starts(self, p: Array, attempt: int = 0) -> Array:
        """The model's own values, moved inside the bounds; for later attempts, seeded points within them."""
        lower, upper = self.newton.bounds(p)
        random = np.random.default_rng(attempt)
        share = random.uniform(0.05, 0.95, self.newton.size)
        # Every third attempt forgets the model's values, which may be many orders of magnitude off.
        size = np.where((np.abs(self._start) > 0) & (attempt % 3 != 2), np.abs(self._start), 1.0)
        size = size * 10 ** (min(attempt, 3) * (2 * share - 1)) * (0.5 + share)
        sign = np.where(attempt % 2 | (random.random(self.newton.size) < 0.5) | (attempt == 0), 1.0, -1.0)
        one_sided = np.where(np.isfinite(lower), lower + size, np.where(np.isfinite(upper), upper - size, sign * size))
        inside = np.where(
            np.isfinite(upper - lower) & (upper - lower < 1e6 * size), lower + share * (upper - lower), one_sided
        )
        own = (self._start >= lower) & (self._start <= upper) & (attempt == 0)
        return np.clip(np.where(own, self._start, inside), lower, upper)

    def _from_scratch(self, p: Array, thorough: bool = False) -> tuple[Array, Array]:
        z, solved = np.full((len(p), self.newton.size), np.nan), np.zeros(len(p), bool)
        for attempt, damped in [(0, False), (0, True), *((k, k % 2 == 0) for k in range(1, 7 * thorough))]:
            todo = np.flatnonzero(~solved)
            if len(todo):
                starts = self._starts(p[todo], attempt)
                z[todo], solved[todo] = self.newton.iterate(starts, p[todo], 40, bounded=True, damped=damped)
        return z, solved

    def _block_by_block(self, p: Array) -> tuple[Array, bool]:
        """For a flowsheet that was never initialised: each block alone, from upstream down."""
        unknowns, constants = self.newton.residual_function.sx_in()
        residuals = self.newton.residual_function(unknowns, constants)
        matrix, z = incidence(residuals, unknowns), self._starts(p[None])[0]
        lower, upper = (bound[0] for bound in self.newton.bounds(p[None]))
        blocks = ordered_blocks(matrix)
        for rows, own in blocks if len(blocks) > 1 else []:
            known = np.setdiff1d(matrix[rows].indices, own).tolist()
            given = ca.vertcat(column([unknowns[j] for j in known]), constants)
            part = SquareSystem(
                unknowns[own], given, residuals[rows], ca.SX(lower[own]), ca.SX(upper[own]), z[own], [], None
            )
            roots = RootFinder(part, np.append(z[known], p))._reference_root()[0]
            if not len(roots):
                return z, False
            z[own] = roots[0]
        roots, solved = self.newton.iterate(z[None], p[None], 10 * (len(blocks) > 1), bounded=True)
        return roots[0], bool(solved[0])

    def _last_resort(self, p: Array, near_z: Array, near_p: Array) -> tuple[Array, bool]:
        """Fine continuation from a neighbour, Ipopt from there and from the model's values, then other starts."""
        if len(near_z):
            z, solved = self._follow(near_z, near_p, p[None], shortest=1e-8)
            if solved[0] and self._inside(z, p[None])[0]:
                return z[0], True
        if self._ipopt is None:
            unknowns, constants = self.newton.residual_function.sx_in()
            problem = {"x": unknowns, "p": constants, "f": 0, "g": self.newton.residual_function(unknowns, constants)}
            options = {"print_level": 0, "sb": "yes", "max_iter": 300, "honor_original_bounds": "yes"}
            options["option_file_name"] = ""  # An ipopt.opt in the working folder is meant for the user's own solves.
            self._ipopt = ca.nlpsol("roots", "ipopt", problem, {**QUIET_NLPSOL, "ipopt": options})
        lower, upper = (bound[0] for bound in self.newton.bounds(p[None]))
        for start in [*near_z, self._starts(p[None])[0]] if (lower <= upper).all() else []:
            rough = self._ipopt(x0=start, p=p, lbx=lower, ubx=upper, lbg=0, ubg=0)["x"].full().T
            if self._ipopt.stats()["return_status"] in INTERRUPTED:
                raise KeyboardInterrupt
            z, solved = self.newton.iterate(rough, p[None], 30, bounded=True)
            if solved[0]:
                return z[0], True
        starts = np.vstack(
            [self._starts(p[None], attempt) for attempt in range(7, 23 if self.newton.size < 200 else 9)]
        )
        z, solved = self.newton.iterate(starts, np.tile(p, (len(starts), 1)), 100, bounded=True)
        return z[solved.argmax()], bool(solved.any())
