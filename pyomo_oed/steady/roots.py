"""The root of a square system for every candidate: from solved neighbours first, then by fallbacks."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..arrays import Array
from ..equations.batched import BUILDING, INTERRUPTED, QUIET_NLPSOL
from ..equations.symbolic import column
from .branches import FINEST, Ending, follow
from .crossovers import Crossovers, Roots
from .newton import SMALL, Newton
from .root_sweep import ROOT, RootSweep
from .square import SquareSystem
from .structure import incidence, ordered_blocks

#: Above this condition number, the user's scaling factors are tried.
_ILL_CONDITIONED = 1e8
#: Searches from scratch, in turn: the numbers of their starts (0 is the model's own values), and whether to damp.
_FROM_OWN_VALUES: list[tuple[tuple[int, ...], bool]] = [((0,), False), ((0,), True)]
_FROM_SEEDED_VALUES: list[tuple[tuple[int, ...], bool]] = [((1, 3, 5), False), ((2, 4, 6), True)]
#: The starts of the last resort. A system of this many unknowns gets two only, since random starts seldom solve it.
_LAST_ATTEMPTS, _LARGE_SYSTEM = range(7, 23), 200
#: Newton steps: the worse the start, the longer the approach before convergence turns quadratic.
_POLISHING_STEPS, _STEPS, _STEPS_FROM_SCRATCH, _LAST_STEPS = 10, 30, 40, 100
#: Ipopt gets this many steps, each of which costs about that many of Newton's.
_IPOPT_STEPS, _COST_OF_IPOPT = 300, 10


class RootFinder:
    """Follows the branch of solutions on which the model's own state lies.

    `home` holds the model's own inputs and parameters, and may hold NaN.
    """

    def __init__(self, system: SquareSystem, home: Array) -> None:
        self.newton, self._start, self._home = Newton(system), system.start, home
        self._scales = system.scales
        self._reference: Roots | None = None
        self._ipopt: ca.Function | None = None
        self.crossovers = Crossovers(self.newton, system.rates)
        self.candidates = self.last_resorts = 0

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_ipopt": None}

    def reference(self) -> Roots:
        """The root at the model's own inputs and its constants, as arrays of one row or of none."""
        with BUILDING, np.errstate(all="ignore"):
            if self._reference is None:
                p = self._home[None] if np.isfinite(self._home).all() else np.zeros((0, len(self._home)))
                z, solved = self._with_best_scales(p)
                if len(p) and not solved[0]:
                    z[0], solved[0] = self._block_by_block(p[0])
                if len(p) and not solved[0]:
                    z[0], solved[0] = self.last_resort(p[0], z[:0], p[:0])
                self._reference = Roots(z, p).rows(solved)
        return self._reference

    def _with_best_scales(self, p: Array) -> tuple[Array, Array]:
        """The user's scaling factors are adopted where they find the root, or condition it ten times better."""
        newton, plain = self.newton, self.from_scratch(p)
        if self._scales is None or not len(p):
            return plain
        condition = newton.condition(plain[0], p)[0] if plain[1][0] else np.inf
        if condition > _ILL_CONDITIONED:
            floors, newton.floors = newton.floors, SMALL * self._scales
            scaled = self.from_scratch(p)
            if scaled[1][0] and 10 * newton.condition(scaled[0], p)[0] < condition:
                return scaled
            newton.floors = floors
        return plain

    def solve(
        self, p: Array, guess: Array | None = None, anchor: Roots | None = None
    ) -> tuple[Array, Array, dict[int, Ending]]:
        """The roots for the constants `p`; what was found for each; and why, for each that has none in the bounds.

        Without a `guess`, `anchor` stands in for the reference, only to tell the branch from one that it nearly meets.
        """
        if not self.newton.size:
            return np.zeros((len(p), 0)), np.full(len(p), ROOT), {}
        self.candidates += len(p)
        # Sorted and then shuffled by a fixed seed: the caller's order has no effect, and each wave of
        # candidates is spread evenly among those already solved.
        order = np.lexsort(p.T)[np.random.default_rng(0).permutation(len(p))]
        sweep = RootSweep(self.newton, self, self.crossovers, p[order], self.reference())
        with np.errstate(all="ignore"):
            sweep.run(None if guess is None else guess[order], anchor)
            ends = {int(order[i]): ending for i, ending in sweep.endings().items()}
        back = np.argsort(order)
        return sweep.z[back], sweep.found[back], ends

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

    def from_scratch(self, p: Array, thorough: bool = False) -> tuple[Array, Array]:
        """Within the bounds: from the model's own values, and if `thorough` from seeded ones too."""
        z, solved = np.full((len(p), self.newton.size), np.nan), np.zeros(len(p), bool)
        for attempts, damped in _FROM_OWN_VALUES + (_FROM_SEEDED_VALUES if thorough else []):
            if len(todo := np.flatnonzero(~solved)):
                starts = np.vstack([self._starts(p[todo], attempt) for attempt in attempts])
                roots, good = self.newton.iterate(
                    starts, np.tile(p[todo], (len(attempts), 1)), _STEPS_FROM_SCRATCH, True, damped=damped
                )
                first = good.reshape(len(attempts), -1).argmax(axis=0) * len(todo) + np.arange(len(todo))
                z[todo], solved[todo] = roots[first], good[first]
        return z, solved

    def from_own_values(self, p: Array) -> tuple[Array, Array]:
        """Whatever the bounds."""
        return self.newton.iterate(self._starts(p), p, _STEPS)

    def _block_by_block(self, p: Array) -> tuple[Array, bool]:
        """For a flowsheet that was never initialised: each block alone, from upstream down."""
        unknowns, constants = self.newton.residual_function.sx_in()
        residuals = self.newton.residual_function(unknowns, constants)
        matrix, z = incidence(residuals, unknowns), self._starts(p[None])[0]
        lower, upper = (bound[0] for bound in self.newton.bounds(p[None]))
        blocks = ordered_blocks(matrix)
        if len(blocks) == 1:
            return z, False
        for rows, own in blocks:
            known = np.setdiff1d(matrix[rows].indices, own).tolist()
            given = ca.vertcat(column([unknowns[j] for j in known]), constants)
            part = SquareSystem(
                unknowns[own], given, residuals[rows], ca.SX(lower[own]), ca.SX(upper[own]), z[own], [], None
            )
            roots = RootFinder(part, np.append(z[known], p)).reference().z
            if not len(roots):
                return z, False
            z[own] = roots[0]
        roots, solved = self.newton.iterate(z[None], p[None], _POLISHING_STEPS, bounded=True)
        return roots[0], bool(solved[0])

    def last_resort(self, p: Array, near_z: Array, near_p: Array) -> tuple[Array, bool]:
        """Fine continuation from a neighbour, Ipopt from there and from the model's values, then other starts."""
        self.last_resorts += 1
        if len(near_z):
            walk = follow(self.newton, near_z, near_p, p[None], shortest=FINEST)
            if walk.arrived[0] and self.newton.violated(walk.z, p[None])[0] < 0:
                return walk.z[0], True
        for start in [*near_z, self._starts(p[None])[0]]:
            if (root := self._by_ipopt(start, p)) is not None:
                return root, True
        attempts = _LAST_ATTEMPTS if self.newton.size < _LARGE_SYSTEM else _LAST_ATTEMPTS[:2]
        starts = np.vstack([self._starts(p[None], attempt) for attempt in attempts])
        z, solved = self.newton.iterate(starts, np.tile(p, (len(starts), 1)), _LAST_STEPS, bounded=True)
        return z[solved.argmax()], bool(solved.any())

    def _by_ipopt(self, start: Array, p: Array) -> Array | None:
        """Ipopt's root, polished by Newton's method."""
        lower, upper = (bound[0] for bound in self.newton.bounds(p[None]))
        if not (lower <= upper).all():
            return None
        if self._ipopt is None:
            self._ipopt = _ipopt_for(self.newton.residual_function)
        ipopt = self._ipopt
        rough = ipopt(x0=start, p=p, lbx=lower, ubx=upper, lbg=0, ubg=0)["x"].full().T
        if ipopt.stats()["return_status"] in INTERRUPTED:
            raise KeyboardInterrupt
        self.newton.charge(_COST_OF_IPOPT * ipopt.stats()["iter_count"])
        z, solved = self.newton.iterate(rough, p[None], _STEPS, bounded=True)
        return z[0] if solved[0] else None


def _ipopt_for(residuals: ca.Function) -> ca.Function:
    unknowns, constants = residuals.sx_in()
    problem = {"x": unknowns, "p": constants, "f": 0, "g": residuals(unknowns, constants)}
    options = {"print_level": 0, "sb": "yes", "max_iter": _IPOPT_STEPS, "honor_original_bounds": "yes"}
    options["option_file_name"] = ""  # An ipopt.opt in the working folder is meant for the user's own solves.
    return ca.nlpsol("roots", "ipopt", problem, {**QUIET_NLPSOL, "ipopt": options})
