"""Newton's method on a square system, for many candidates side by side."""

from __future__ import annotations

import threading

import numpy as np

from ..arrays import Array
from ..equations.batched import Batched
from ..interrupt import checkpoint
from .convergence import MAYBE_ROUNDING, SETTLED, SHRINKING, judge
from .linearisation import Linearisation, Roots, Scaled
from .square import SquareSystem

#: A collocation polynomial may dip below zero by this share of its trajectory's largest value.
_UNDERSHOOT = 1e-4
#: Relative steps below this need not shrink, since they may be rounding.
_SHORT_STEP = 1e-2
#: A step that would cross a bound leaves this share of the distance to it.
_LEFT_TO_A_BOUND = 0.01
#: An unknown may change its sign once it has been held back this often, which brings it 28 decades nearer to zero.
_MOST_HOLDS = 14
#: A step that must be cut to a millionth leads nowhere.
_MOST_HALVINGS = 20


class _Work(threading.local):
    steps = 0

    def __reduce__(self) -> tuple[object, ...]:
        return _Work, ()


class Newton(Linearisation):
    def __init__(self, system: SquareSystem) -> None:
        super().__init__(system)
        self.bounds = Batched([system.constants], [system.lower, system.upper])
        #: How far a root may lie below and above its bounds, because the model's own state does.
        self.leeway = np.zeros((2, self.size))
        self._trajectories = system.trajectories
        #: Steps so far, over all lanes, by which searches are held to a share of the work. Each thread has its own.
        self._work = _Work()

    @property
    def work(self) -> int:
        return self._work.steps

    def charge(self, steps: int) -> None:
        self._work.steps += steps

    def relaxed_bounds(self, z: Array, p: Array) -> tuple[Array, Array]:
        """Return the bounds with their leeway, and with what a collocation polynomial may undershoot at zero."""
        lower, upper = self.bounds(p)
        if self._trajectories is not None:
            members = np.flatnonzero(self._trajectories >= 0)
            peaks = np.zeros((self._trajectories.max() + 1, len(z)))
            np.fmax.at(peaks, self._trajectories[members], z[:, members].T)
            slack = _UNDERSHOOT * peaks[self._trajectories[members]].T
            stated = lower[:, members]
            lower[:, members] = np.where(np.abs(stated) <= slack, stated - slack, stated)
        return lower - self.leeway[0], upper + self.leeway[1]

    def undershoot(self, z: Array, p: Array) -> Array:
        """Return how far each unknown may lie below its lower bound."""
        return np.nan_to_num(self.bounds(p)[0] - self.relaxed_bounds(z, p)[0])

    def violated(self, z: Array, p: Array) -> Array:
        """Return the first bound that each root breaks, counting the lower ones and then the upper, or −1."""
        sides = np.hstack(self.outside(z, p))
        return np.where(sides.any(axis=1), sides.argmax(axis=1), -1)

    def outside(self, z: Array, p: Array) -> tuple[Array, Array]:
        """Return which unknowns lie below their bounds, and which above, by more than their own rounding.

        No fixed tolerance would do: −1e-13 is rounding in a balance of moles, and the wrong root in one of ions.
        """
        lower, upper = self.relaxed_bounds(z, p)
        with np.errstate(all="ignore"):
            below = lower - SETTLED * np.abs(lower) - z
            above = z - upper - SETTLED * np.abs(upper)
            excess = np.fmax(below, above)
            allowed = np.zeros(z.shape)
            close = np.flatnonzero(((excess > 0) & (excess < MAYBE_ROUNDING * self.sizes)).any(axis=1))
            if len(close):
                allowed[close] = self.rounding(z[close], p[close])
        return below > allowed, above > allowed

    def iterate(
        self,
        z: Array,
        p: Array,
        most: int,
        bounded: bool = False,
        strict: bool = False,
        damped: bool = False,
        signs: Array | None = None,
    ) -> tuple[Array, Array]:
        """Take at most `most` steps, and return the last iterates and which of them are roots.

        `bounded` keeps the iterates within the bounds, and `damped` makes the residual fall. `strict` gives up unless
        the steps shrink from the start: then the root is the one nearest to `z`. The unknowns with a nonzero entry in
        `signs` keep that sign for as long as there is hope of such a root.
        """
        z = z.copy()
        solved = np.full(len(z), not self.size)
        live = np.flatnonzero(~solved)
        last_step = np.full(len(z), np.inf)
        last_length = np.full(len(z), np.inf)
        was_whole = np.ones(len(z), bool)
        holds = np.zeros(z.shape if signs is not None else 0, int)
        for _ in range(most):
            if not len(live):
                break
            checkpoint()
            self.charge(len(live))
            here = Roots(z[live], p[live])
            local = self.scaled(*here)
            step = self.newton_step(local)
            done, step, last_step[live] = judge(self, here, step, local, last_step[live], was_whole[live])
            going = np.isfinite(step.sum(axis=1)) & ~done
            if strict:
                length = self._length(here.z, step)
                going &= (length <= SHRINKING * last_length[live]) | (length < _SHORT_STEP)
                last_length[live] = length
            z[live[done]] += step[done]
            solved[live[done]] = True
            live = live[going]
            here = here.rows(going)
            whole = here.z + step[going]
            if strict:
                z[live] = whole
                continue
            held = None if signs is None else signs * (holds[live] < _MOST_HOLDS)
            z[live] = self._safe_step(here, step[going], local.rows(going), bounded, damped, held)
            was_whole[live] = (z[live] == whole).all(axis=1)
            if held is not None:
                holds[live] += held * whole < 0
        if bounded and solved.any():
            solved[solved] = self.violated(z[solved], p[solved]) < 0
        return z, solved

    def _length(self, z: Array, step: Array) -> Array:
        """Return the relative length of each step in the nonlinear unknowns, each of which adds less than one."""
        shares = step / (np.abs(z) + np.abs(step) + self.floors)
        return np.asarray(np.sqrt(np.einsum("ij,ij,j->i", shares, shares, self.nonlinear.astype(float))))

    def approach(self, z: Array, p: Array, most: int, near: float) -> Array:
        """Take plain steps until one is shorter than `near`, or return NaN if they do not shrink.

        No root is confirmed.
        """
        z = z.copy()
        live = np.arange(len(z))
        last = np.full(len(z), np.inf)
        for _ in range(most):
            if not len(live):
                break
            checkpoint()
            step = self.newton_step(self.scaled(z[live], p[live]))
            length = self._length(z[live], step)
            shrinks = (length <= SHRINKING * last[live]) | (length < _SHORT_STEP)
            z[live] += np.where(shrinks[:, None], step, np.nan)
            last[live] = length
            live = live[shrinks & (length > near)]
        return z

    def _safe_step(
        self, here: Roots, step: Array, local: Scaled, bounded: bool, damped: bool, signs: Array | None
    ) -> Array:
        """Return the next iterates. Each step is halved until its residual is finite, and if `damped` smaller."""
        z, p = here
        lower, upper = self.relaxed_bounds(z, p) if bounded else np.multiply.outer([-np.inf, np.inf], np.ones(z.shape))
        if signs is not None:
            lower = np.where((signs > 0) & (z >= 0), np.maximum(lower, 0.0), lower)
            upper = np.where((signs < 0) & (z <= 0), np.minimum(upper, 0.0), upper)
        worst = np.full(len(z), np.inf)
        if damped:
            worst = np.linalg.norm(local.residuals / local.row_scale, axis=1) + SETTLED
        moved = np.full(z.shape, np.nan)
        todo = np.arange(len(z))
        for halving in range(_MOST_HALVINGS):
            trial = z[todo] + step[todo] / 2**halving
            if bounded or signs is not None:
                trial = _kept_above(trial, z[todo], lower[todo])
                trial = -_kept_above(-trial, -z[todo], -upper[todo])
            good = np.linalg.norm(self.residuals(trial, p[todo]) / local.row_scale[todo], axis=1) < worst[todo]
            moved[todo[good]] = trial[good]
            todo = todo[~good]
            if not len(todo):
                break
        return moved


def _kept_above(trial: Array, z: Array, lower: Array) -> Array:
    """Hold back the entries of `trial` that lie below their bounds. One that passes by rounding ends on its bound."""
    overshoot = lower - trial
    held = np.where(overshoot <= SETTLED * (z - lower), lower, lower + _LEFT_TO_A_BOUND * (z - lower))
    return np.where(overshoot > SETTLED * np.abs(lower), held, trial)
