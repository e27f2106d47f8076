"""The primal-dual interior-point method of `newton.py`, for a stack of master problems of one size.

Each problem has its own barrier parameter and step lengths, and leaves the stack when its gap is closed. Only a
criterion with a kink gets a line search. A smooth one seldom fails without it, which `has_converged` then tells.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import EPSILON, Array, Ids, Mask
from ...criteria.stack import LeafStack, StackLocal, squared_norm_of_each, transform_each
from ..limits import SLACK_ROUNDING, Limits
from .newton import BACKTRACKING_FACTOR, SMOOTHING_STEP, SUFFICIENT_DECREASE, VALUE_ROUNDING

#: A smooth criterion needs some 15 steps and one with a kink some 50, so only a path that has stalled needs more.
_MOST_STEPS = 100
#: After this many trials a step is a ten-thousandth of the first, and is taken as it is.
_MOST_BACKTRACKS = 10
#: A path ends where its gap is this share of the tolerance.
_FINAL_SHARE = 0.25
#: Without a kink or a budget, whose curvature would drown the rest, two further steps take it to this share.
_CHEAP_FINAL_SHARE = 1e-3
#: A step uses at most this share of any slack or multiplier.
_FRACTION_TO_BOUNDARY = 0.99
#: A multiplier stays within this factor of its value on the central path.
_MOST_DUAL_RATIO = 1e3
#: This is added to the unit diagonal of the Newton system, which duplicate candidates make singular.
_RIDGE = 1e-14
#: The polish starts next to the solution and converges quadratically, so it needs only a few steps.
_MOST_POLISHING_STEPS = 5
#: It ends when a step promises less than this share of the scale, which is rounding.
_SETTLED = 1e-14
#: This much curvature holds still those weights that the criterion does not care about.
_REGULARISATION = 1e-10


class _Schedule(NamedTuple):
    """When and how fast the barrier parameter falls."""

    #: It falls once the predicted decrease is below this multiple of it, which shows that the path is near.
    proximity: float
    #: It is then multiplied by this.
    reduction: float


#: A smooth objective allows long steps, far from the central path.
_SMOOTH_SCHEDULE = _Schedule(proximity=20.0, reduction=0.03)
#: Smoothed kinks change with the barrier parameter, so there the path is followed more closely.
_KINKED_SCHEDULE = _Schedule(proximity=0.5, reduction=0.1)


@dataclass(frozen=True)
class StackedLimits:
    """The `Limits` on each problem's working set."""

    #: The limits on all candidates.
    whole: Limits
    #: The costs (problems, budgets, points).
    costs: Array
    #: The anchor's weight at each point. Without budgets it is zero.
    anchors: Array

    @staticmethod
    def on(limits: Limits, working: Ids) -> StackedLimits:
        """Return the limits on these working sets, a row each."""
        anchors = np.zeros(working.shape) if limits.anchor is None else limits.anchor[working]
        return StackedLimits(limits, limits.costs[:, working].swapaxes(0, 1), anchors)

    def take(self, problems: Mask) -> StackedLimits:
        """Return the limits of some problems."""
        return replace(self, costs=self.costs[problems], anchors=self.anchors[problems])

    def spending(self, weights: Array) -> Array:
        """Return each problem's excess cost under each budget."""
        return np.asarray(np.einsum("sbn,sn->sb", self.costs, weights))

    def centres(self) -> Array:
        """Return weights as near to uniform as leaves half of the anchor's room in each budget."""
        steps = 1 / self.anchors.shape[1] - self.anchors
        return self.anchors + _steps_to_boundary(-self.spending(self.anchors), -self.spending(steps), 0.5) * steps

    def slacks(self, weights: Array) -> Array:
        """Return the room left in every inequality: w ≥ 0, then the budgets, then the caps."""
        caps = [self.whole.cap - weights] if self.whole.capped else []
        return np.hstack([weights, -self.spending(weights), *caps])

    def slack_changes(self, steps: Array) -> Array:
        """Return the change in the `slacks` that steps in the weights cause."""
        caps = [-steps] if self.whole.capped else []
        return np.hstack([steps, -self.spending(steps), *caps])

    def split(self, values: Array) -> tuple[Array, Array, Array | float]:
        """Split values that are in the order of the `slacks` into those of w ≥ 0, of the budgets and of the caps."""
        _, budgets, size = self.costs.shape
        caps = values[:, size + budgets :] if self.whole.capped else 0.0
        return values[:, :size], values[:, size : size + budgets], caps

    def best_means(self, scores: Array) -> Array:
        """Return, for each row of scores, the highest mean that weights under the cap can have."""
        if not self.whole.capped:
            return np.asarray(scores.max(axis=1))
        _, weights = self.whole.fill(scores[0])
        return -np.sort(-scores, axis=1)[:, : len(weights)] @ weights


class MasterSolutions(NamedTuple):
    """The weights of each problem, with their certificate. The problems lie along the first axis of all arrays."""

    #: Whether the weights keep to the limits and meet the tolerance. If not, the other entries mean nothing.
    has_converged: Mask
    weights: Array
    values: Array
    #: How far rounding may have moved a computed gap.
    rounding: Array
    #: The minorants, as in `Minorants`.
    constants: Array
    roots: Array
    #: The budgets' multipliers.
    prices: Array


def solve_master_problems(
    stack: LeafStack, whitened: Array, limits: StackedLimits, tolerance: float
) -> MasterSolutions:
    """Minimise each leaf over the weights of its own `whitened` rows, to a gap of `tolerance` times its scale."""
    count, size, _, rank = whitened.shape
    solutions = MasterSolutions(
        has_converged=np.zeros(count, bool),
        weights=np.zeros((count, size)),
        values=np.zeros(count),
        rounding=np.zeros(count),
        constants=np.zeros(count),
        roots=np.zeros((count, rank, min(rank, stack.targets.shape[2]))),
        prices=np.zeros((count, limits.costs.shape[1])),
    )
    with np.errstate(all="ignore"):
        paths = _Paths(stack, whitened, limits, tolerance)
        for _ in range(_MOST_STEPS):
            if not len(paths.active):
                break
            try:
                paths.iterate(solutions)
            except np.linalg.LinAlgError:
                break
    return solutions


class _NewtonSystems:
    """Minimises ½ sᵀHs − dᵀs subject to Σs = 0 in each problem, where H is BBᵀ plus a diagonal."""

    def __init__(self, factors: Array, diagonals: Array) -> None:
        #: Scales H to a unit diagonal.
        self._scaling = 1 / np.sqrt(np.einsum("snk,snk->sn", factors, factors) + diagonals)[:, :, None]
        scaled = factors * self._scaling
        self._hessians = scaled @ scaled.swapaxes(1, 2)
        np.einsum("sii->si", self._hessians)[:] = 1 + _RIDGE

    def steps(self, *descents: Array) -> list[Array]:
        """Return the minimisers s for each of the `descents` d."""
        right_sides = self._scaling * np.stack([*descents, np.ones(descents[0].shape)], axis=2)
        *free_steps, normals = np.moveaxis(self._scaling * np.linalg.solve(self._hessians, right_sides), 2, 0)
        return [_summing_to_zero(steps, normals) for steps in free_steps]


class _Paths:
    """The iterates of the problems that are still being solved."""

    def __init__(self, stack: LeafStack, whitened: Array, limits: StackedLimits, tolerance: float) -> None:
        self._stack = stack
        self._whitened = whitened
        self._limits = limits
        self._tolerance = tolerance
        self._schedule = _SMOOTH_SCHEDULE if stack.smooth else _KINKED_SCHEDULE
        #: The positions of these problems among all.
        self.active = np.arange(len(stack))
        self._weights = limits.centres()
        #: They are updated along with the weights, since computing a tiny slack afresh would cancel its digits.
        self._slacks = limits.slacks(self._weights)
        # Smoothing a kink adds to the gap as further inequalities would.
        inequalities = self._slacks.shape[1] + (0 if stack.smooth else stack.rank)
        final_share = _CHEAP_FINAL_SHARE if stack.smooth and not limits.costs.size else _FINAL_SHARE
        #: The last barrier parameter, relative to the scale.
        self._final_level = final_share * tolerance / inequalities
        #: The barrier parameters, as a column.
        self._mu = stack.local(whitened, self._weights).scales[:, None] / inequalities
        self._duals = self._mu / self._slacks

    def iterate(self, solutions: MasterSolutions) -> None:
        """Take one step in each problem. Those that have converged are entered in the `solutions`, and dropped."""
        local = self._stack.local(self._whitened, self._weights, self._mu[:, 0])
        system = self._newton_system(local)
        of_objective, of_barrier = system.steps(_centred(local.sensitivities, self._weights), self._barrier_descent())
        mu = self._mu
        steps, decrease = self._step_for(mu, local, of_objective, of_barrier)
        final_mu = self._final_level * local.scales[:, None]
        is_final = mu <= 2 * final_mu
        is_near_path = (decrease < self._schedule.proximity * mu) & ~is_final
        self._mu = np.where(is_near_path, np.maximum(self._schedule.reduction * mu, final_mu), mu)
        # The certificate needs the step for the smoothing at which it is taken.
        corrections = steps
        if self._stack.smooth:
            mu = self._mu
            steps, decrease = self._step_for(mu, local, of_objective, of_barrier)
        elif is_near_path.any():
            steps = steps + self._extrapolations(local, system, mu, of_barrier)
            mu = self._mu
        slack_steps = self._limits.slack_changes(steps)
        dual_steps = (mu - self._duals * slack_steps) / self._slacks - self._duals

        goes_on = local.is_regular & np.isfinite(decrease[:, 0])
        if is_final.any():
            goes_on &= ~self._enter(solutions, local, corrections, self._duals + dual_steps)

        lengths = _steps_to_boundary(self._slacks, slack_steps, _FRACTION_TO_BOUNDARY)
        if not self._stack.smooth:
            lengths = self._backtrack(np.flatnonzero(goes_on & ~is_near_path[:, 0]), lengths, steps, local, decrease)
        self._weights = self._weights + lengths * steps
        self._slacks = self._slacks + lengths * slack_steps
        duals = self._duals + _steps_to_boundary(self._duals, dual_steps, _FRACTION_TO_BOUNDARY) * dual_steps
        central = mu / self._slacks
        self._duals = np.clip(duals, central / _MOST_DUAL_RATIO, central * _MOST_DUAL_RATIO)
        if not goes_on.all():
            self._keep(goes_on)

    def _extrapolations(self, local: StackLocal, system: _NewtonSystems, former_mu: Array, of_barrier: Array) -> Array:
        """Return the moves along the paths' tangents from `former_mu` to the present, as `predict` does for one."""
        nearby = self._stack.local(self._whitened, self._weights, (1 - SMOOTHING_STEP) * former_mu[:, 0])
        changes = (nearby.sensitivities - local.sensitivities) * (1 - self._mu / former_mu) / SMOOTHING_STEP
        (of_smoothing,) = system.steps(_centred(changes, self._weights))
        return np.asarray(of_smoothing + (self._mu - former_mu) * of_barrier)

    def _backtrack(self, pending: Ids, lengths: Array, steps: Array, local: StackLocal, decrease: Array) -> Array:
        """Return the lengths, with the `pending` ones cut until their barrier functions fall as Armijo's rule asks."""
        lengths = lengths.copy()
        mu = self._mu
        relative_steps = self._limits.slack_changes(steps) / self._slacks
        rounding = VALUE_ROUNDING * (np.abs(local.values) + local.scales)
        for _ in range(_MOST_BACKTRACKS):
            if not len(pending):
                break
            length = lengths[pending]
            weights = self._weights[pending] + length * steps[pending]
            smoothed = self._stack.take(pending).smoothed_values(self._whitened[pending], weights, mu[pending, 0])
            barrier_fall = np.sum(mu[pending] * np.log1p(length * relative_steps[pending]), axis=1)
            rise = smoothed - local.smoothed[pending] - barrier_fall
            pending = pending[rise > rounding[pending] - SUFFICIENT_DECREASE * (length * decrease[pending])[:, 0]]
            lengths[pending] *= BACKTRACKING_FACTOR
        return lengths

    def _barrier_descent(self) -> Array:
        """Return the negated gradient of the barrier for μ = 1."""
        lower, budgets, caps = self._limits.split(1 / self._slacks)
        return np.asarray(lower - np.einsum("sb,sbn->sn", budgets, self._limits.costs) - caps)

    def _newton_system(self, local: StackLocal) -> _NewtonSystems:
        """Return the primal-dual systems, from which the slacks and the multipliers are eliminated."""
        lower, budgets, caps = self._limits.split(self._duals / self._slacks)
        factors = local.hessian_factors()
        if budgets.size:
            factors = np.concatenate([factors, self._limits.costs.swapaxes(1, 2) * np.sqrt(budgets)[:, None]], axis=2)
        return _NewtonSystems(factors, lower + caps)

    def _step_for(self, mu: Array, local: StackLocal, of_objective: Array, of_barrier: Array) -> tuple[Array, Array]:
        """Return the steps towards the central paths at `mu`, and the rates at which the barrier functions fall."""
        steps = of_objective + mu * of_barrier
        descent = _centred(local.sensitivities, self._weights) + mu * self._barrier_descent()
        return steps, np.sum(steps * descent, axis=1, keepdims=True)

    def _enter(self, solutions: MasterSolutions, local: StackLocal, steps: Array, duals: Array) -> Mask:
        """Enter the problems whose certificates meet the tolerance in the `solutions`, and return which they are."""
        constants, roots = local.minorants(steps)
        prices = np.maximum(self._limits.split(duals)[1], 0)
        scores = squared_norm_of_each(transform_each(self._whitened, roots))
        scores -= np.einsum("sb,sbn->sn", prices, self._limits.costs)
        gaps = local.values - constants + self._limits.best_means(scores)
        is_feasible = self._limits.slacks(self._weights).min(axis=1) >= -SLACK_ROUNDING
        is_feasible &= np.abs(self._weights.sum(axis=1) - 1) <= SLACK_ROUNDING
        is_done = local.is_regular & is_feasible & (gaps <= self._tolerance * local.scales)
        rounding = self._stack.rounding * local.scales + 4 * EPSILON * np.abs(local.values)
        found = MasterSolutions(is_done, self._weights, local.values, rounding, constants, roots, prices)
        for of_all, of_these in zip(solutions, found):
            of_all[self.active[is_done]] = of_these[is_done]
        return np.asarray(is_done)

    def _keep(self, which: Mask) -> None:
        self.active = self.active[which]
        self._stack = self._stack.take(which)
        self._limits = self._limits.take(which)
        self._whitened = self._whitened[which]
        self._weights = self._weights[which]
        self._slacks = self._slacks[which]
        self._duals = self._duals[which]
        self._mu = self._mu[which]


def settle_each(stack: LeafStack, whitened: Array, weights: Array) -> tuple[Array, StackLocal]:
    """Polish each problem's weights by Newton steps, as `settle` does without limits. Also return the expansions.

    A weight of zero stays so, and no other becomes zero.
    """
    local = stack.local(whitened, weights)
    for _ in range(_MOST_POLISHING_STEPS):
        # In units of the weights' roots, a point without weight drops out of the system.
        units = np.sqrt(weights)
        factors = local.hessian_factors() * (units / np.sqrt(local.scales)[:, None])[:, :, None]
        factors[~local.is_regular] = 0.0  # They mean nothing, and could make the system singular.
        hessians = factors @ factors.swapaxes(1, 2) + _REGULARISATION * np.eye(weights.shape[1])
        descent = _centred(local.sensitivities, weights) / local.scales[:, None]
        solved = units[:, :, None] * np.linalg.solve(hessians, np.stack([units * descent, units], axis=2))
        steps = np.where(local.is_regular[:, None], _summing_to_zero(solved[:, :, 0], solved[:, :, 1]), 0.0)
        if np.sum(steps * descent, axis=1).max() < _SETTLED:
            break
        weights = weights + _steps_to_boundary(weights, steps, _FRACTION_TO_BOUNDARY) * steps
        local = stack.local(whitened, weights)
    return weights, local


def _centred(sensitivities: Array, weights: Array) -> Array:
    """Return the sensitivities less their mean. A step sums to zero, so that mean would add nothing but rounding."""
    return np.asarray(sensitivities - np.sum(weights * sensitivities, axis=1, keepdims=True))


def _summing_to_zero(free_steps: Array, normals: Array) -> Array:
    """Return the Newton steps that keep the sum of the weights. The `normals` are the inverse Hessians times ones."""
    return np.asarray(free_steps - normals * free_steps.sum(axis=1, keepdims=True) / normals.sum(axis=1, keepdims=True))


def _steps_to_boundary(values: Array, changes: Array, fraction: float) -> Array:
    """Return `step_to_boundary` for each row, as a column."""
    shares_used = np.max(-changes / np.where(changes < 0, values, 1.0), axis=1, keepdims=True, initial=fraction)
    return np.asarray(fraction / shares_used)
