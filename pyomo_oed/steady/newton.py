"""Newton's method on a square system, for many candidates side by side.

No test here has an absolute tolerance. A step is judged by its own unknown, and a residual by its equation's terms.
"""

from __future__ import annotations

import threading
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Ids, Mask
from ..equations.batched import Batched
from ..interrupt import checkpoint
from .linearisation import LAST_DIGITS, Linearisation, Scaled
from .square import SquareSystem

#: A collocation polynomial may dip below zero by this share of its trajectory's largest value.
_UNDERSHOOT = 1e-4
#: Convergence is quadratic, so after a step below this share of its unknown, the root is exact to rounding.
_SETTLED = 1e-9
#: That step must have shrunk to this share, as it does where convergence is quadratic.
_COLLAPSE = 1e-2
#: At a double root the steps only halve, so there they must fall below this.
_AT_A_DOUBLE_ROOT = 3e-11
#: Near a root, each step is shorter than this share of the last.
_SHRINKING = 0.7
#: Relative steps below this need not shrink, since they may be rounding.
_SHORT_STEP = 1e-2
#: A step that stalls above this share of its unknown is no rounding, unless that unknown is about zero.
_MOST_NOISE = 1e-3
#: Then it is none above this share of the unknown's typical size.
_MOST_NOISE_AT_ZERO = 1e-11
#: Curvature that leaves a tenth of a residual after one step leaves a thousand times it after this many.
_LONG_PROBE = 100
#: Beyond this share of an unknown's typical size, no estimate of its rounding is needed, which costs a factorisation.
_MAYBE_ROUNDING = 1e-5
#: A step that would cross a bound leaves this share of the distance to it.
_LEFT_TO_A_BOUND = 0.01
#: An unknown may change its sign once it has been held back this often, which brings it 28 decades nearer to zero.
_MOST_HOLDS = 14
#: A step that must be cut to a millionth leads nowhere.
_MOST_HALVINGS = 20


class Roots(NamedTuple):
    """Roots and their constants, with a row for each."""

    z: Array
    p: Array

    def rows(self, which: Ids | Mask) -> Roots:
        return Roots(self.z[which], self.p[which])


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
            below = lower - _SETTLED * np.abs(lower) - z
            above = z - upper - _SETTLED * np.abs(upper)
            excess = np.fmax(below, above)
            allowed = np.zeros(z.shape)
            close = np.flatnonzero(((excess > 0) & (excess < _MAYBE_ROUNDING * self.sizes)).any(axis=1))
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
            done, last_step[live] = self._has_converged(here, step, local, last_step[live], was_whole[live])
            going = np.isfinite(step.sum(axis=1)) & ~done
            if strict:
                length = self._length(here.z, step)
                going &= (length <= _SHRINKING * last_length[live]) | (length < _SHORT_STEP)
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
            shrinks = (length <= _SHRINKING * last[live]) | (length < _SHORT_STEP)
            z[live] += np.where(shrinks[:, None], step, np.nan)
            last[live] = length
            live = live[shrinks & (length > near)]
        return z

    def _has_converged(
        self, here: Roots, step: Array, local: Scaled, last: Array, was_whole: Mask
    ) -> tuple[Mask, Array]:
        """Return which lanes are at a root after this `step`, and the largest relative entry of each step.

        `last` holds those entries for the step before, and `was_whole` says whether that was taken in full. Rounding
        is removed from the steps of zeros in place.
        """
        magnitudes = np.abs(here.z)
        lengths = np.abs(step)
        largest = (lengths / (magnitudes + self.floors)).max(axis=1)
        unsettled = lengths > _SETTLED * magnitudes
        is_settled = np.asarray(~unsettled.any(axis=1))
        is_tiny = np.maximum(magnitudes, lengths) <= LAST_DIGITS * self.sizes
        zeros = unsettled & is_tiny
        done = np.zeros(len(step), bool)
        if len(lanes := np.flatnonzero(~is_settled & (zeros == unsettled).all(axis=1))):
            done[lanes] = self._is_met_without(zeros[lanes], here.rows(lanes), step[lanes])
        if zeros.any():
            # Until then, an exact zero must not pick up the rounding of the other steps, or it would never settle.
            shares = lengths / local.column_scale
            zeros &= done[:, None] | (magnitudes == 0) & (shares <= _SETTLED * shares.max(axis=1, keepdims=True))
            zeros[lanes] &= done[lanes, None]

        # Beside a pole the steps are short too, but they do not collapse, and the residuals stay large.
        has_collapsed = was_whole & (largest <= _COLLAPSE * last) & np.isfinite(last)
        is_closing_in = was_whole & (largest <= _SHRINKING * last) & (last <= _AT_A_DOUBLE_ROOT)
        done |= is_settled & (has_collapsed | is_closing_in)
        if len(lanes := np.flatnonzero(is_settled & ~done)):
            done[lanes] = (np.abs(local.residuals[lanes]) <= LAST_DIGITS * local.row_scale[lanes]).all(axis=1)

        stalled = np.flatnonzero(~done & (largest > _SHRINKING * last))
        is_short = lengths[stalled] <= _MOST_NOISE * magnitudes[stalled] + _MAYBE_ROUNDING * self.sizes
        if len(stalled := stalled[is_short.all(axis=1)]):
            near = local.rows(stalled)
            terms = self.terms(near, magnitudes[stalled])
            # A residual without any other term calls for a trace, which must leave zero.
            has_trace = ((terms == 0) & (near.residuals != 0)).any(axis=1)
            zeros[stalled[has_trace]] = False
            done[stalled] = ~has_trace & self._is_rounding(here.rows(stalled), step[stalled], near.residuals, terms)
        np.copyto(step, -here.z, where=zeros)
        return done & np.isfinite(largest), largest

    def _is_met_without(self, zeros: Mask, here: Roots, step: Array) -> Mask:
        """Return the lanes whose equations hold after the `step` if these unknowns are zero, and so are no traces."""
        z = np.where(zeros, 0.0, here.z + step)
        local = self.scaled(z, here.p)
        allowed = self.terms(local, LAST_DIGITS * np.abs(z) + np.where(zeros, 0.0, np.abs(step)))
        return np.asarray((np.abs(local.residuals) <= allowed).all(axis=1))

    def _is_rounding(self, here: Roots, step: Array, residuals: Array, terms: Array) -> Mask:
        """Return which of these short steps, that have stopped shrinking, are mere rounding."""
        magnitudes = np.abs(here.z)
        is_met = np.abs(residuals) <= LAST_DIGITS * terms
        is_rounding = np.asarray(is_met.all(axis=1))
        # Those terms miss constants, and the noise that an unknown inherits from other equations.
        share = _MOST_NOISE_AT_ZERO if self.knows_sizes else _MAYBE_ROUNDING
        is_short = (np.abs(step) <= _MOST_NOISE * magnitudes + share * self.sizes).all(axis=1)
        if len(rest := np.flatnonzero(is_short & ~is_rounding)):
            here = here.rows(rest)
            unexplained = np.abs(step[rest])
            if (noise := self._noise(here, step[rest], residuals[rest]) * ~is_met[rest]).any():
                by_noise = -self.back_solve(*here, noise[:, :, None])[:, :, 0]
                unexplained = np.fmin(unexplained, np.abs(step[rest] - by_noise) - _MOST_NOISE * np.abs(by_noise))
            is_rounding[rest] = (unexplained <= LAST_DIGITS * magnitudes[rest] + self.rounding(*here)).all(axis=1)
        return is_rounding

    def _noise(self, here: Roots, step: Array, residuals: Array) -> Array:
        """Return the residuals that are rounding, as in log(1 + z) for a tiny z, and zeros for the others.

        A step does not reduce them, although their equations are linear over many steps in both directions.
        """

        def defects(steps: Array | float) -> Array:
            return np.abs(self.residuals(here.z + steps * step, here.p) + (steps - 1) * residuals)

        misfits = np.abs(residuals)
        # A residual can be far smaller than the jumps by which rounding moves it, so the probe is as long as may be.
        many = np.fmax(_LONG_PROBE, _MOST_NOISE / np.fmax.reduce(np.abs(step / here.z), axis=1, keepdims=True))
        is_linear = np.maximum(defects(many), defects(-many)) <= 0.1 * many * misfits
        return np.where(is_linear & (defects(1.0) >= 0.1 * misfits), residuals, 0.0)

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
            worst = np.linalg.norm(local.residuals / local.row_scale, axis=1) + _SETTLED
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
    held = np.where(overshoot <= _SETTLED * (z - lower), lower, lower + _LEFT_TO_A_BOUND * (z - lower))
    return np.where(overshoot > _SETTLED * np.abs(lower), held, trial)
