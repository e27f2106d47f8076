"""Newton's method on a square system, for many points side by side.

It has two forms. As the corrector of a continuation it takes full steps, and gives up unless they contract (Deuflhard,
2004). From afar it halves its steps, and keeps within the bounds by a fraction-to-the-boundary rule.
"""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import Array, Ids, Mask
from ..equations.batched import BUILDING, Batched
from ..interrupt import checkpoint
from ..work import spend
from .convergence import check_convergence
from .former_attributes import restore
from .linearisation import LinearisedSystem, Roots, ScaledJacobian
from .newton_rules import (
    FRACTION_LEFT,
    MAX_HALVINGS,
    MAX_NOISE,
    MAYBE_ROUNDING,
    STEP_TOLERANCE,
    Outcome,
    Progress,
    contracts,
)
from .square import SquareSystem

if TYPE_CHECKING:
    from .compiled.system import PivotOrder

#: What `Newton.first_violated_bound` returns for a point within all its bounds.
NO_BOUND = -1
#: A collocation polynomial may dip below zero by this share of its trajectory's largest value.
_UNDERSHOOT = 1e-4
#: An unknown may change its sign once it has been held back this often, which brings it 28 decades nearer to zero.
_MAX_HOLDS = 14


class Iterates(NamedTuple):
    """Where a search has ended, with a row for each point."""

    z: Array
    is_root: Mask


class _StepCounter(threading.local):
    """Each thread counts its own steps, and a copy in another process starts from zero."""

    steps = 0

    def __reduce__(self) -> tuple[object, ...]:
        return _StepCounter, ()


class Newton(LinearisedSystem):
    """Finds roots from given starting points, and judges them against the bounds of the unknowns."""

    #: The lower and the upper bounds as arrays of one row, or nothing if they vary. It is None before the first use.
    _constant_bounds: list[Array] | None = None

    def __init__(self, system: SquareSystem) -> None:
        super().__init__(system)
        #: Maps the constants to the lower and the upper bounds.
        self.bounds = Batched([system.constants], [system.lower, system.upper])
        #: How far a root may lie below its bounds, and how far above, because the model's own state does.
        self.leeway = np.zeros((2, self.size))
        self._trajectories = system.trajectories
        self._counter = _StepCounter()

    def __setstate__(self, state: dict[str, object]) -> None:
        restore(self, state, {"_work": "_counter"})

    @property
    def step_count(self) -> int:
        """This thread's steps so far, summed over all points. It holds searches to a share of the work."""
        return self._counter.steps

    def count_steps(self, steps: int) -> None:
        """Add to `step_count`."""
        self._counter.steps += steps

    @property
    def has_moving_bounds(self) -> bool:
        """Whether the relaxed bounds depend on the unknowns."""
        return self._trajectories is not None

    def _find_constant_bounds(self) -> list[Array]:
        function = self.bounds.function
        with BUILDING:
            is_varying = any(function.sparsity_jac(0, side).nnz() for side in range(2))
        return [] if is_varying else self.bounds(np.zeros((1, function.nnz_in(0))))

    def stated_bounds(self, p: Array) -> list[Array]:
        """Return the lower and the upper bounds. Each has a row for each row of `p`, or else one for all."""
        if self._constant_bounds is None:
            self._constant_bounds = self._find_constant_bounds()
        return self._constant_bounds or self.accelerator.quickest(self.bounds)(p)

    def relaxed_bounds(self, z: Array, p: Array) -> tuple[Array, Array]:
        """Return the bounds with their leeway, and with what a collocation polynomial may undershoot at zero."""
        lower, upper = (np.broadcast_to(bounds, z.shape) for bounds in self.stated_bounds(p))
        if self._trajectories is not None:
            members = np.flatnonzero(self._trajectories >= 0)
            trajectory_of = self._trajectories[members]
            peaks = np.zeros((self._trajectories.max() + 1, len(z)))
            np.fmax.at(peaks, trajectory_of, z[:, members].T)
            allowed_dip = _UNDERSHOOT * peaks[trajectory_of].T
            stated = lower[:, members]
            lower = lower.copy()
            lower[:, members] = np.where(np.abs(stated) <= allowed_dip, stated - allowed_dip, stated)
        return lower - self.leeway[0], upper + self.leeway[1]

    def undershoot(self, z: Array, p: Array) -> Array:
        """Return how far each unknown may lie below its lower bound."""
        stated, _ = self.stated_bounds(p)
        relaxed, _ = self.relaxed_bounds(z, p)
        return np.nan_to_num(stated - relaxed)

    def first_violated_bound(self, z: Array, p: Array) -> Array:
        """Return the first bound that each root breaks, counting the lower ones and then the upper, or `NO_BOUND`."""
        first = np.full(len(z), NO_BOUND)
        lower, upper = self.stated_bounds(p)
        is_outside = z < lower
        is_outside |= z > upper
        if is_outside.any():
            suspects = np.flatnonzero(is_outside.any(axis=1))
            violations = np.hstack(self.bound_violations(z[suspects], p[suspects]))
            first[suspects] = np.where(violations.any(axis=1), violations.argmax(axis=1), NO_BOUND)
        return first

    def is_within_bounds(self, z: Array, p: Array) -> Mask:
        """Return which roots break no bound."""
        return np.asarray(self.first_violated_bound(z, p) == NO_BOUND)

    def bound_violations(self, z: Array, p: Array) -> tuple[Mask, Mask]:
        """Return which unknowns lie below their bounds, and which above, by more than their rounding error.

        No fixed tolerance would do: −1e-13 is rounding in a balance of moles, and the wrong root in one of ions.
        """
        lower, upper = self.relaxed_bounds(z, p)
        with np.errstate(all="ignore"):
            below = lower - STEP_TOLERANCE * np.abs(lower) - z
            above = z - upper - STEP_TOLERANCE * np.abs(upper)
            excess = np.fmax(below, above)
            tolerance = np.zeros(z.shape)
            borderline = np.flatnonzero(((excess > 0) & (excess < MAYBE_ROUNDING * self.sizes)).any(axis=1))
            if len(borderline):
                roots = Roots(z, p).rows(borderline)
                # A trace some forty decades below its typical size may pass for converged while its sign is open.
                next_step = np.nan_to_num(np.abs(self.newton_step(roots)), posinf=0.0)
                tolerance[borderline] = np.maximum(self.rounding_error(*roots), next_step / MAX_NOISE)
        return below > tolerance, above > tolerance

    def iterate(
        self,
        z: Array,
        p: Array,
        max_steps: int,
        bounded: bool = False,
        contracting: bool = False,
        damped: bool = False,
        signs: Array | None = None,
    ) -> Iterates:
        """Take at most `max_steps` Newton steps from each row of `z`.

        `contracting` takes full steps, and gives up unless they contract from the start, so that the root is the one
        nearest to `z`. Otherwise `bounded` keeps the iterates within the bounds, `damped` makes the residual fall, and
        the unknowns with a nonzero entry in `signs` keep that sign for as long as there is hope of such a root.
        """
        if not self.size:
            return Iterates(z.copy(), np.ones(len(z), bool))
        iteration = _Iteration(self, z, p, max_steps, _Options(bounded, contracting, damped, signs))
        z, is_root = iteration.run()
        if bounded and is_root.any():
            is_root[is_root] = self.is_within_bounds(z[is_root], p[is_root])
        return Iterates(z, is_root)

    def relative_length(self, z: Array, step: Array) -> Array:
        """Return the relative length of each step in the nonlinear unknowns, each of which adds less than one."""
        relative = step / (np.abs(z) + np.abs(step) + self.floors)
        return np.asarray(np.sqrt(np.einsum("ij,ij,j->i", relative, relative, self.nonlinear.astype(float))))

    def approach(self, z: Array, p: Array, max_steps: int, tolerance: float) -> Array:
        """Take full steps until one is shorter than `tolerance`. The result is NaN where they do not contract.

        It skips the convergence test, and so confirms no root.
        """
        z = z.copy()
        active = np.arange(len(z))
        last_length = np.full(len(z), np.inf)
        for _ in range(max_steps):
            if not len(active):
                break
            checkpoint()
            step = self.newton_step(Roots(z[active], p[active]))
            length = self.relative_length(z[active], step)
            has_contracted = contracts(length, last_length[active])
            z[active] += np.where(has_contracted[:, None], step, np.nan)
            last_length[active] = length
            active = active[has_contracted & (length > tolerance)]
        return z

    def backtrack(
        self, current: Roots, step: Array, jacobian: ScaledJacobian, bounded: bool, damped: bool, signs: Array | None
    ) -> Array:
        """Return the next iterates, or NaN. A step is halved until its residual is finite (if `damped`, lower)."""
        z, p = current
        if bounded:
            lower, upper = self.relaxed_bounds(z, p)
        else:
            lower = np.full(z.shape, -np.inf)
            upper = np.full(z.shape, np.inf)
        if signs is not None:
            lower = np.where((signs > 0) & (z >= 0), np.maximum(lower, 0.0), lower)
            upper = np.where((signs < 0) & (z <= 0), np.minimum(upper, 0.0), upper)

        norm_to_beat = np.full(len(z), np.inf)
        if damped:
            norm_to_beat = np.linalg.norm(jacobian.residuals / jacobian.row_scale, axis=1) + STEP_TOLERANCE
        accepted = np.full(z.shape, np.nan)
        pending = np.arange(len(z))
        for halvings in range(MAX_HALVINGS):
            trial = z[pending] + step[pending] / 2**halvings
            if bounded or signs is not None:
                trial = _keep_above(trial, z[pending], lower[pending])
                trial = -_keep_above(-trial, -z[pending], -upper[pending])
            scaled_residuals = self.residuals(trial, p[pending]) / jacobian.row_scale[pending]
            is_acceptable = np.linalg.norm(scaled_residuals, axis=1) < norm_to_beat[pending]
            accepted[pending[is_acceptable]] = trial[is_acceptable]
            pending = pending[~is_acceptable]
            if not len(pending):
                break
        return accepted


class _Options(NamedTuple):
    """The arguments of `Newton.iterate` that choose its form."""

    bounded: bool
    contracting: bool
    damped: bool
    signs: Array | None


class _Iteration:
    """One call of `Newton.iterate`. Generated code takes the steps that it can, and NumPy takes each of the others."""

    def __init__(self, newton: Newton, z: Array, p: Array, max_steps: int, options: _Options) -> None:
        self._newton = newton
        self._options = options
        self._max_steps = max_steps
        #: The caller's array until the first step, which replaces it.
        self._z = z
        self._owns_z = False
        self._p = p
        self._progress = np.empty((len(z), len(Progress)))
        self._progress[:] = (Outcome.RUNNING, max_steps, np.inf, np.inf, 1.0)
        self._outcomes = self._progress[:, Progress.OUTCOME]
        #: How often each unknown has been held back from changing its sign.
        self._holds = np.zeros(z.shape if options.signs is not None else 0, int)

    def _writable_z(self) -> Array:
        if not self._owns_z:
            self._z = self._z.copy()
            self._owns_z = True
        return self._z

    def run(self) -> Iterates:
        """Iterate until every row has found a root or has failed."""
        outcomes = self._outcomes
        active = np.arange(len(outcomes) if self._max_steps else 0)
        while len(active):
            checkpoint()
            orders = self._newton.accelerator.orders if self._options.signs is None else []
            if not orders:
                self._take_step(active)
            elif self._take_compiled_steps(orders, active):
                break
            active = np.flatnonzero(outcomes == Outcome.RUNNING.value)
        return Iterates(self._writable_z(), outcomes == Outcome.ROOT.value)

    def _take_compiled_steps(self, orders: list[PivotOrder], active: Ids) -> bool:
        """Try each order of pivots, and take one step in NumPy where all have stopped. Return whether all is done."""
        outcomes = self._outcomes
        for order in orders:
            self._iterate_with(order, active)
            if outcomes.max() < Outcome.RUNNING.value:
                return True
            active = np.flatnonzero(outcomes == Outcome.NEEDS_PIVOTS.value)
            if not len(active):
                break
        handed_back = np.flatnonzero(outcomes > Outcome.RUNNING.value)
        if len(handed_back):
            self._take_step(handed_back)
        return False

    def _iterate_with(self, order: PivotOrder, active: Ids) -> None:
        """Let generated code iterate from these rows, with one order of pivots."""
        newton = self._newton
        options = self._options
        is_whole = len(active) == len(self._z)
        rows = slice(None) if is_whole else active
        z = self._z[rows]
        p = self._p[rows]
        before = self._progress[rows]
        is_bounded = options.bounded and not options.contracting
        z, after = order.iterate(
            z,
            p,
            before,
            newton.relaxed_bounds(z, p) if is_bounded else (),
            newton.scales,
            contracting=options.contracting,
            damped=options.damped,
            steps_at_once=1 if is_bounded and newton.has_moving_bounds else self._max_steps,
        )
        steps = before[:, Progress.STEPS_LEFT] - after[:, Progress.STEPS_LEFT]
        if is_whole:
            self._z = z
            self._owns_z = True
        else:
            self._writable_z()[active] = z
        self._progress[rows] = after
        total = int(steps.sum())
        newton.count_steps(total)
        spend(newton.work_of_step(total, batches=int(steps.max())))

    def _take_step(self, active: Ids) -> None:
        """Take one step from these rows in NumPy, with the whole test of convergence."""
        newton = self._newton
        options = self._options
        z = self._writable_z()
        progress = self._progress
        newton.count_steps(len(active))
        current = Roots(z[active], self._p[active])
        jacobian = newton.linearise(*current)
        step = newton.newton_step(current, jacobian)
        last_norm = progress[active, Progress.LAST_NORM]
        was_full = progress[active, Progress.WAS_FULL] > 0
        has_converged, step, step_norm = check_convergence(newton, current, step, jacobian, last_norm, was_full)
        z[active[has_converged]] += step[has_converged]

        goes_on = np.isfinite(step.sum(axis=1)) & ~has_converged
        if options.contracting:
            length = newton.relative_length(current.z, step)
            goes_on &= contracts(length, progress[active, Progress.LAST_LENGTH])
            progress[active, Progress.LAST_LENGTH] = length
            z[active[goes_on]] += step[goes_on]
        else:
            self._backtrack(active[goes_on], current.rows(goes_on), step[goes_on], jacobian.rows(goes_on))

        progress[active, Progress.LAST_NORM] = step_norm
        progress[active, Progress.STEPS_LEFT] -= 1
        is_running = goes_on & (progress[active, Progress.STEPS_LEFT] > 0)
        outcomes = np.where(is_running, Outcome.RUNNING.value, Outcome.FAILED.value)
        progress[active, Progress.OUTCOME] = np.where(has_converged, Outcome.ROOT.value, outcomes)

    def _backtrack(self, rows: Ids, current: Roots, step: Array, jacobian: ScaledJacobian) -> None:
        """Move these rows by as much of their `step` as the options allow."""
        bounded, _, damped, signs = self._options
        after_full_step = current.z + step
        kept_signs = None if signs is None else signs * (self._holds[rows] < _MAX_HOLDS)
        z = self._newton.backtrack(current, step, jacobian, bounded, damped, kept_signs)
        self._z[rows] = z
        self._progress[rows, Progress.WAS_FULL] = (z == after_full_step).all(axis=1)
        if kept_signs is not None:
            self._holds[rows] += kept_signs * after_full_step < 0


def _keep_above(trial: Array, z: Array, lower: Array) -> Array:
    """Hold back the entries of `trial` that lie below their bounds. One that passes by rounding ends on its bound."""
    overshoot = lower - trial
    held_back = np.where(overshoot <= STEP_TOLERANCE * (z - lower), lower, lower + FRACTION_LEFT * (z - lower))
    return np.where(overshoot > STEP_TOLERANCE * np.abs(lower), held_back, trial)
