"""Newton's method on a square system, for many candidates side by side."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ..arrays import Array, Ids, Mask
from ..equations.batched import Batched
from ..interrupt import checkpoint
from .linear import LinearSolver
from .square import SquareSystem, broken
from .structure import nonlinear_unknowns

#: The scale given to an unknown whose own value is about zero.
SMALL = 1e-4
#: A collocation polynomial may dip below zero by this share of its trajectory's largest value.
_UNDERSHOOT = 1e-4
#: Convergence is quadratic, so after a step below this share of its unknown, the root is exact to rounding.
_SETTLED = 1e-9
#: Steps that stall below this share of an unknown's scale are rounding. Above `_MOST_NOISE` times it, they never are.
_TINY_STEP, _MOST_NOISE = 1e-7, 1e6
#: Near a root, each step is shorter than this share of the last. Relative steps below the second need not be.
_SHRINKING, _SHORT_STEP = 0.7, 1e-2
#: A residual counts as met below this share of its row's scale, and of its own terms.
_BALANCED, _BALANCED_BY_TERMS = 1e-7, 1e-6
#: A root further than this outside a bound needs no estimate of its rounding, which costs a factorisation.
_MAYBE_ROUNDING = 1e-6
#: A change in the last three digits of a double.
_LAST_DIGITS = 1e-13
#: Beyond this condition number, a solution keeps hardly two digits.
_SINGULAR = 1e14
#: A step that must be cut to a millionth leads nowhere.
_MOST_HALVINGS = 20


class _Work(threading.local):
    steps = 0

    def __reduce__(self) -> tuple[object, ...]:
        return _Work, ()


class _Scaled(NamedTuple):
    residuals: Array
    #: The Jacobian's nonzeros, with its rows and columns brought to order one by these scales.
    entries: Array
    row_scale: Array
    column_scale: Array


class Newton:
    def __init__(self, system: SquareSystem) -> None:
        jacobian = ca.jacobian(system.residuals, system.unknowns)
        self.size = system.unknowns.numel()
        self._linearise = Batched([system.unknowns, system.constants], [system.residuals, jacobian])
        self._residuals = Batched([system.unknowns, system.constants], [system.residuals])
        self.bounds = Batched([system.constants], [system.lower, system.upper])
        self._rows, self._columns = (np.array(side, dtype=np.intc) for side in jacobian.sparsity().get_triplet())
        self._solve = LinearSolver(jacobian.sparsity())
        #: Only these unknowns can have several roots: the others follow from them by linear equations.
        self.nonlinear = nonlinear_unknowns(jacobian, system.unknowns)
        self.names, self.equations = system.names, system.equations
        #: The scale of each unknown where its own value is about zero.
        self.floors = np.full(self.size, SMALL)
        #: Steps so far, over all lanes, by which searches are held to a share of the work. Each thread has its own.
        self._work = _Work()
        self._trajectories = system.trajectories
        entries = len(self._rows)
        self._row_sums = sparse.csr_matrix((np.ones(entries), (self._rows, np.arange(entries))), (self.size, entries))

    @property
    def linearisation(self) -> ca.Function:
        """Gives the residuals and their Jacobian."""
        return self._linearise.function

    @property
    def residual_function(self) -> ca.Function:
        return self._residuals.function

    @property
    def work(self) -> int:
        return self._work.steps

    def charge(self, steps: int) -> None:
        self._work.steps += steps

    def residuals(self, z: Array, p: Array) -> Array:
        return self._residuals(z, p)[0]

    def misfits(self, z: Array, p: Array) -> Array:
        """Each residual beside its own terms."""
        residuals, _, row_scale, _ = self._scaled(z, p)
        return np.asarray(np.abs(residuals) / np.where(row_scale > 0, row_scale, 1.0))

    def _limits(self, z: Array, p: Array) -> tuple[Array, Array]:
        """The bounds, with those at about zero lowered by what a collocation polynomial may undershoot."""
        lower, upper = self.bounds(p)
        if self._trajectories is not None:
            members = np.flatnonzero(self._trajectories >= 0)
            peaks = np.zeros((self._trajectories.max() + 1, len(z)))
            np.fmax.at(peaks, self._trajectories[members], z[:, members].T)
            slack, own = _UNDERSHOOT * peaks[self._trajectories[members]].T, lower[:, members]
            lower[:, members] = np.where(np.abs(own) <= slack, own - slack, own)
        return lower, upper

    def undershoot(self, z: Array, p: Array) -> Array:
        """How far each unknown may lie below its lower bound."""
        return np.nan_to_num(self.bounds(p)[0] - self._limits(z, p)[0])

    def violated(self, z: Array, p: Array) -> Array:
        """For each root, the first bound that it breaks, counting the lower ones and then the upper; −1 if none."""
        sides = np.hstack(self.outside(z, p))
        return np.where(sides.any(axis=1), sides.argmax(axis=1), -1)

    def outside(self, z: Array, p: Array) -> tuple[Array, Array]:
        """Which unknowns of these roots lie below their bounds, and which above, by more than their own rounding.

        No fixed tolerance would do: −1e-13 is rounding in a balance of moles, and the wrong root in one of ions.
        """
        lower, upper = self._limits(z, p)
        with np.errstate(all="ignore"):
            below, above = lower - _SETTLED * np.abs(lower) - z, z - upper - _SETTLED * np.abs(upper)
            excess, allowed = np.maximum(below, above), np.zeros(z.shape)
            close = np.flatnonzero(((excess > 0) & (excess < _MAYBE_ROUNDING)).any(axis=1))
            if len(close):
                allowed[close] = self.rounding(z[close], p[close], 4.0)
        return below > allowed, above > allowed

    def rounding(self, z: Array, p: Array, steps: float = 0.0) -> Array:
        """How far each unknown moves when every term changes in its last three digits, or by `steps` Newton steps."""
        residuals, entries, row_scale, _ = self._scaled(z, p)
        random, sides = np.random.default_rng(0), [steps * residuals]
        for _ in range(2):
            moved = self._residuals(z, p * (1 + _LAST_DIGITS * random.normal(size=p.shape[1])))[0]
            sides += [
                moved - residuals,
                _LAST_DIGITS * random.normal(size=self.size) * self._terms(entries, z, row_scale),
            ]
        shifts = np.nan_to_num(np.abs(self.back_solve(z, p, np.stack(sides, axis=2))).max(axis=2))
        # Fixed values that should cancel leave no trace in those terms. With one root, that is harmless.
        return shifts + 1e-15 * (~self.nonlinear & (shifts < _SETTLED * np.abs(z)))

    def _terms(self, entries: Array, z: Array, row_scale: Array) -> Array:
        """Σ |∂g/∂z · z| for each equation."""
        shares = (np.abs(z) / (np.abs(z) + self.floors))[:, self._columns]
        return np.asarray(row_scale * (self._row_sums @ (np.abs(entries) * shares).T).T)

    def _scaled(self, z: Array, p: Array) -> _Scaled:
        residuals, entries = self._linearise(z, p)
        column_scale = np.abs(z) + self.floors
        entries *= column_scale[:, self._columns]
        row_scale = (self._row_sums @ np.abs(entries).T).T
        entries /= row_scale[:, self._rows]
        return _Scaled(residuals, entries, row_scale, column_scale)

    def back_solve(self, z: Array, p: Array, sides: Array) -> Array:
        """(∂g/∂z)⁻¹ `sides`; NaN where the matrix is singular to working precision."""
        return self._back_solve(z, p, sides)[0] if self.size else sides

    @cached_property
    def _transposed(self) -> tuple[LinearSolver, Ids]:
        """With the order of the nonzeros in the transposed matrix."""
        pattern = ca.Sparsity.triplet(self.size, self.size, self._columns.tolist(), self._rows.tolist())
        return LinearSolver(pattern), np.lexsort((self._columns, self._rows))

    def solver_at(self, z: Array, p: Array) -> Callable[[Array, bool], Array]:
        """Maps sides to (∂g/∂z)⁻¹ times them, or if told so to (∂g/∂z)⁻ᵀ times them. It checks no condition."""
        if not self.size:
            return lambda sides, transposed: sides
        _, entries, row_scale, column_scale = self._scaled(z, p)
        rows, columns = row_scale[:, :, None], column_scale[:, :, None]

        def solve(sides: Array, transposed: bool) -> Array:
            if not transposed:
                return self._solve(entries, sides / rows) * columns
            solver, order = self._transposed
            return solver(entries[:, order], sides * columns) / rows

        return solve

    def condition(self, z: Array, p: Array) -> Array:
        """An estimate for the scaled Jacobian; infinite where that is singular."""
        return np.nan_to_num(self._back_solve(z, p, np.zeros((*z.shape, 0)))[1], nan=np.inf, posinf=np.inf)

    def _back_solve(self, z: Array, p: Array, sides: Array) -> tuple[Array, Array]:
        _, entries, row_scale, column_scale = self._scaled(z, p)
        # The response to a fixed, irregular side estimates the condition number.
        probe = np.broadcast_to(np.sin(1.0 + np.arange(self.size) ** 2)[:, None], (len(z), self.size, 1))
        solutions = self._solve(entries, np.concatenate([sides / row_scale[:, :, None], probe], axis=2))
        condition = np.abs(solutions[:, :, -1]).max(axis=1)
        solutions[~(condition < _SINGULAR)] = np.nan
        return solutions[:, :, :-1] * column_scale[:, :, None], condition

    def iterate(
        self, z: Array, p: Array, most: int, bounded: bool = False, strict: bool = False, damped: bool = False
    ) -> tuple[Array, Array]:
        """The last iterates, and which are roots.

        `bounded` keeps the iterates within the bounds, and `damped` makes the residual fall. `strict`
        gives up unless the steps shrink from the start: then the root is the one nearest to `z`.
        """
        z = z.copy()
        solved = np.full(len(z), not self.size)
        live = np.flatnonzero(~solved)
        last_noise, last_length = np.full(len(z), np.inf), np.full(len(z), np.inf)
        for _ in range(most):
            if not len(live):
                break
            checkpoint()
            self.charge(len(live))
            here, constants = z[live], p[live]
            local = self._scaled(here, constants)
            step = -self._solve(local.entries, (local.residuals / local.row_scale)[:, :, None])[:, :, 0]
            step *= local.column_scale
            size = np.abs(step)
            done, last_noise[live] = self._converged(here, constants, size, local, last_noise[live])
            going = np.isfinite(size.sum(axis=1)) & ~done
            if strict:
                length = np.linalg.norm((step / (local.column_scale + size))[:, self.nonlinear], axis=1)
                going &= (length <= _SHRINKING * last_length[live]) | (length < _SHORT_STEP)
                last_length[live] = length
            z[live[done]] += step[done]
            solved[live[done]] = True
            live, here, step, scale = live[going], here[going], step[going], local.row_scale[going]
            if strict:
                z[live] = here + step
            else:
                worst = np.linalg.norm(local.residuals[going] / scale, axis=1) + 1e-9 if damped else np.inf
                z[live] = self._safe_step(here, step, p[live], bounded, scale, np.broadcast_to(worst, len(live)))
        if bounded:
            solved &= ~np.logical_or(*self.outside(z, p)).any(axis=1)
        return z, solved

    def approach(self, z: Array, p: Array, most: int, near: float) -> Array:
        """Plain steps, until one is below the share `near`; NaN where they do not shrink. No root is confirmed."""
        z, live, last = z.copy(), np.arange(len(z)), np.full(len(z), np.inf)
        for _ in range(most):
            if not len(live):
                break
            checkpoint()
            local = self._scaled(z[live], p[live])
            step = -self._solve(local.entries, (local.residuals / local.row_scale)[:, :, None])[:, :, 0]
            length = np.linalg.norm((step / (1 + np.abs(step)))[:, self.nonlinear], axis=1)
            shrinks = (length <= _SHRINKING * last[live]) | (length < _SHORT_STEP)
            z[live] += np.where(shrinks[:, None], step * local.column_scale, np.nan)
            last[live] = length
            live = live[shrinks & (np.abs(step[:, self.nonlinear]).max(axis=1, initial=0.0) > near)]
        return z

    def _converged(self, z: Array, p: Array, steps: Array, local: _Scaled, last_noise: Array) -> tuple[Mask, Array]:
        """From the sizes of the next `steps`. Also returns the noise: the largest unsettled step, in units of tiny.

        A step is small by its own variable's size. Where rounding forbids that, as for a root at zero, it must be
        tiny, have stopped shrinking, and leave no residual.
        """
        tiny = _TINY_STEP * (np.abs(z) + self.floors)
        noise = (np.where(steps <= _SETTLED * np.abs(z) + 1e-30, 0.0, steps) / tiny).max(axis=1)
        stalled = (noise <= _MOST_NOISE) & (noise > _SHRINKING * last_noise)
        # A zero that is the difference of large terms, such as an energy's accumulation, is noisier still.
        if len(coarse := np.flatnonzero(stalled & (noise > 1))):
            stalled[coarse] = (steps[coarse] <= tiny[coarse] + self.rounding(z[coarse], p[coarse])).all(axis=1)
        done = (noise == 0) | stalled
        if done.any():
            done[done] = self._balanced(local.residuals[done], local.entries[done], z[done], local.row_scale[done])
        return done, noise

    def _balanced(self, residuals: Array, entries: Array, z: Array, row_scale: Array) -> Array:
        """Is each residual small beside its own terms? An infinite slope makes any step look small."""
        good = np.asarray((np.abs(residuals) <= _BALANCED * row_scale).all(axis=1))
        large = np.flatnonzero(good & (np.abs(residuals) > _BALANCED).any(axis=1))
        if len(large):
            terms = self._terms(entries[large], z[large], row_scale[large])
            good[large] = (np.abs(residuals[large]) <= _BALANCED_BY_TERMS * terms + _BALANCED).all(axis=1)
        return good

    def _safe_step(self, z: Array, step: Array, p: Array, bounded: bool, scale: Array, worst: Array) -> Array:
        """Halves each step until its residual is finite and below `worst`."""
        lower, upper = self._limits(z, p)
        moved, todo = np.full(z.shape, np.nan), np.arange(len(z))
        for halving in range(_MOST_HALVINGS):
            trial = z[todo] + step[todo] / 2**halving
            if bounded:
                trial = np.where(broken(trial, lower[todo]), 0.01 * z[todo] + 0.99 * lower[todo], trial)
                trial = np.where(broken(-trial, -upper[todo]), 0.01 * z[todo] + 0.99 * upper[todo], trial)
            good = np.linalg.norm(self._residuals(trial, p[todo])[0] / scale[todo], axis=1) < worst[todo]
            moved[todo[good]] = trial[good]
            todo = todo[~good]
            if not len(todo):
                break
        return moved
