"""Profile-likelihood limits: how far one parameter can go, with the others refitted, before the fit is worse.

The profile t statistic of Bates and Watts (1988) is the root of the rise in the sum of squares, over the noise. A limit
lies where it reaches the quantile of the confidence level. The *excess* is the statistic less that quantile, and the
data *allow* a value whose excess is negative. Each limit is bracketed by steps outward, and then found by Brent's
method. Most of the code deals with profiles that have no such root: they level off, jump, or end where the model fails.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from ..arrays import Array, Mask
from ..errors import ModelError, warn
from ..progress import progress
from ..work import WorkBudget
from .bounds import Bounds
from .inference import Inference
from .linearised import Linearised
from .misfit import Trial
from .plateaus import starts_off_plateau
from .proximal_bundle import minimise

#: The steps outward double. After this many, the data are taken to set no limit.
_MOST_DOUBLINGS = 24
#: Where the first step is no measure of the range, this many more steps follow, each ten times as long as the last.
_MOST_DECADES = 30
_DECADE = 10
#: The first step covers at most half of this share of the way to zero, where many models break.
_SHORT_OF_ZERO = 0.7
#: A value is as good as zero, or as its bound, within this share of the parameter's size.
_NEGLIGIBLE = 1e-12
#: The edge of the range in which the model can be solved is found by this many bisections.
_MOST_BISECTIONS = 24
#: Brent's method finds a root to this share of its bracket.
_RESOLUTION = 1e-8
#: A root whose excess is larger than this, in standard errors, is sought again in the bracket that is left.
_EXCESS_TOLERANCE = 1e-4
#: It is sought in at most this many brackets.
_MOST_BRACKETS = 3
#: Each refit gets this many rounds of the trust region.
_ROUNDS_OF_A_REFIT = 10
#: A refit that takes this share of a squared residual off the fit's own sum of squares has found another minimum.
_BETTER_MINIMUM = 1e-2
#: A root whose excess stays larger than this, in standard errors, is a jump of the profile.
_JUMP = 1e-2
#: Within this share of an interval, a value is at its end.
_AT_THE_END = 1e-6
#: If one step moves another parameter by so many decades, a few doublings more would leave the floating-point numbers.
_RUNAWAY_DECADES = 25
#: Beyond this size, the squares of a parameter's derivatives underflow, so a poor refit says nothing about the data.
_LARGEST_PARAMETER = 1e150
#: Each side may take the work of so many solves for each parameter. An ordinary side takes a few dozen solves.
_SOLVES_PER_PARAMETER = 2000
#: It gets at least this much, since a solve far from the estimate may cost much more than one at it.
_LEAST_WORK = 5e7


class _RefitFailed(Exception):
    """The model cannot be solved at any start of the refit for this value of the parameter."""

    def __init__(self, value: float) -> None:
        self.value = value


def profile_limits(inference: Inference, position: int, confidence: float) -> tuple[float, float]:
    """Return the lower and the upper limit of the parameter at this position. One that is unknown is NaN."""
    with progress(None, "Profiling", "solves") as tick:
        with WorkBudget() as meter:
            inference.misfit(tick).at(inference.theta)
        work = max(_SOLVES_PER_PARAMETER * len(inference.theta) * meter.spent, _LEAST_WORK)
        lower = _HalfProfile(inference, position, confidence, -1, tick).limit(work)
        upper = _HalfProfile(inference, position, confidence, 1, tick).limit(work)
    return lower, upper


class _HalfProfile:
    """The profile of one parameter on one side of its estimate: the upper side if `sign` is 1, the lower if it is −1.

    A value called `inside` is one that the data allow. One called `outside` lies further out, and is not allowed.
    """

    def __init__(
        self, inference: Inference, position: int, confidence: float, sign: int, tick: Callable[[int], object]
    ) -> None:
        self._inference = inference
        self._position = position
        self._sign = sign
        self._misfit = inference.misfit(tick)
        self._bounds = inference.local.bounds
        self._name = inference.model.parameters.names[position]
        self._quantile = inference.profile_quantile(confidence, position)
        self._estimate = float(inference.theta[position])
        self._bound = float(self._bounds.upper[position] if sign > 0 else self._bounds.lower[position])
        #: The best refit at each value so far, the estimate first.
        self._refits = {self._estimate: inference.local.trial}
        #: Whether a refit has been caught on a plateau. From then on, every refit looks beyond plateaus.
        self._has_met_plateau = False

    def limit(self, work: float) -> float:
        """Return the limit, or NaN with a warning if the `work` does not suffice to find it."""
        with WorkBudget(work):
            return self._search_outward()
        inside = self._last_allowed_before(self._sign * np.inf)
        return self._warn_of_unknown_limit(
            inside, "the search has taken too long. Give the other parameters narrower bounds"
        )

    def _search_outward(self) -> float:
        """Step outward until the fit is worse or the model fails, and then find where that begins."""
        inside = self._estimate
        if inside == self._bound or not self._inference.noise_scale:
            return inside
        step = self._first_step()
        # Only steps that the data allow count as evidence that there is no limit.
        allowed_steps = 0
        most_steps = _MOST_DOUBLINGS
        if self._may_lie_far():
            most_steps += _MOST_DECADES
        while allowed_steps < most_steps:
            value = inside + self._sign * step
            if self._sign * (value - self._bound) > 0:
                value = self._bound
            if self._allows(value):
                if self._is_asymptote(inside, value):
                    break
                inside = value
                step *= 2 if allowed_steps < _MOST_DOUBLINGS else _DECADE
                allowed_steps += 1
            else:
                inside, is_limit = self._limit_before(inside, value)
                if is_limit:
                    return self._unless_out_of_range(inside)
            if inside == self._bound:
                break
        return self._bound

    def _is_asymptote(self, inside: float, value: float) -> bool:
        """Say whether the profile is level over this step, while another parameter runs off to keep it so.

        An amplitude does that to make up for a rate. It would overflow long before the doublings end.
        """
        before = self._refits.get(inside)
        after = self._refits[value]
        if before is None or abs(after.squares - before.squares) > _EXCESS_TOLERANCE * self._inference.noise_scale**2:
            return False
        with np.errstate(all="ignore"):
            decades = np.log10(after.theta / before.theta)
        destination = np.where(decades > 0, np.copysign(np.inf, after.theta), 0.0)
        runs_off = np.isfinite(decades) & (np.abs(decades) > _RUNAWAY_DECADES)
        is_unhindered = self._bounds.clip(destination) == destination
        keeps_effect = self._others_with_effect(before) & self._others_with_effect(after)
        return bool((runs_off & is_unhindered & keeps_effect).any())

    def _others_with_effect(self, trial: Trial) -> Mask:
        """Return the other parameters that, to first order, move a residual by more than the noise if doubled."""
        has_effect = np.abs(trial.jacobian * trial.theta).max(axis=0) > self._inference.noise_scale
        has_effect[self._position] = False
        return np.asarray(has_effect & self._bounds.movable)

    def _unless_out_of_range(self, limit: float) -> float:
        """Return the `limit`, or NaN if only the range of floating-point numbers has ended the refits there."""
        if np.isnan(limit) or limit in (self._estimate, self._bound):
            return limit
        # The refits nearest to the limit may have lost their derivatives altogether, so the earlier ones count too.
        for value, trial in self._refits.items():
            is_huge = self._others_with_effect(trial) & (np.abs(trial.theta) > _LARGEST_PARAMETER)
            if is_huge.any() and self._excess(value) < 0:
                name = self._inference.model.parameters.names[int(is_huge.argmax())]
                return self._warn_of_unknown_limit(value, f"{name} grows too large to compute with")
        return limit

    def _may_lie_far(self) -> bool:
        """Say whether the first step is no measure of the range, as for a time constant that has ended at 1e-12."""
        return bool(np.isfinite(self._bound) or self._inference.local.silent[self._position])

    def _allows(self, value: float) -> bool:
        """Say whether the model can be solved at this value, and fits the data well enough."""
        try:
            return self._excess(value) < 0 or self._excess(value, thorough=True) < 0
        except _RefitFailed:
            return False

    def _limit_before(self, inside: float, outside: float) -> tuple[float, bool]:
        """Return a value between the two, and whether it is the limit. If not, the search goes on from there.

        At zero and at a bound, many models break, or fit nothing however well they do just beside it. But a real
        limit may lie many decades nearer to that point than the estimate does.
        """
        if inside * outside < 0:
            if self._allows(0.0):
                inside = 0.0
            else:
                inside, beyond = self._approach(inside, 0.0)
                if beyond is not None:
                    outside = beyond
        elif outside in (0.0, self._bound):
            inside, beyond = self._approach(inside, outside)
            if beyond is None:
                return outside, outside == self._bound or outside in self._refits
            outside = beyond
        return self._limit_in_bracket(inside, outside)

    def _limit_in_bracket(self, inside: float, outside: float) -> tuple[float, bool]:
        """Return what `_limit_before` does. The bracket is bisected for as long as the model fails within it."""
        for _ in range(_MOST_BISECTIONS):
            try:
                self._excess(outside)
                root = self._find_root(inside, outside)
            except _RefitFailed as failure:
                outside = failure.value
                inside = self._last_allowed_before(outside)
                middle = (inside + outside) / 2
                if self._allows(middle):
                    inside = middle
                else:
                    outside = middle
                continue
            # If a thorough refit is far better, only a poor one lay beyond the limit. The next ones start from this.
            is_at_end = abs(root - outside) <= _AT_THE_END * abs(outside - inside)
            had_met_plateau = self._has_met_plateau
            excess = self._excess(root, thorough=True)
            tolerance = _JUMP if had_met_plateau == self._has_met_plateau else _EXCESS_TOLERANCE
            return root, excess >= -tolerance or is_at_end
        return self._limit_at_failure(inside), True

    def _scale_at(self, value: float) -> float:
        """Return a size of the parameter that an estimate on a wide bound does not inflate."""
        nominal = abs(self._inference.model.parameters.nominal[self._position]) or 1.0
        return float(min(abs(self._estimate - value), nominal, 1.0))

    def _last_allowed_before(self, outside: float) -> float:
        """Return the outermost value short of `outside` that has been refitted and is allowed."""
        allowed = [value for value in self._refits if self._sign * (outside - value) > 0 and self._excess(value) < 0]
        return max(allowed, key=lambda value: self._sign * value)

    def _approach(self, inside: float, target: float) -> tuple[float, float | None]:
        """Close in on the `target` by decades. Return the last value that is allowed, and the first that is not."""
        negligible = _NEGLIGIBLE * max(abs(target), self._scale_at(target))
        while abs(inside - target) > negligible:
            value = target + (inside - target) / _DECADE
            if not self._allows(value):
                return inside, value
            inside = value
        return inside, None

    def _find_root(self, inside: float, outside: float) -> float:
        """Return where the excess changes its sign. The tolerance follows the bracket, which may have been wide.

        Where the excess jumps, as when a steep front passes a data point, this is the outer side of the jump.
        """
        for _ in range(_MOST_BRACKETS):
            root = float(brentq(self._excess, inside, outside, xtol=_RESOLUTION * abs(outside - inside), disp=False))
            excess = self._excess(root)
            opposite = [value for value in self._refits if (self._excess(value) < 0) != (excess < 0)]
            if abs(excess) <= _EXCESS_TOLERANCE or not opposite:
                break
            inside = root
            outside = min(opposite, key=lambda value: abs(value - root))
            size = min(abs(root), abs(root - self._estimate), abs(root - self._bound))
            if abs(excess) > _JUMP and abs(outside - root) <= _AT_THE_END * size:
                return outside if excess < 0 else root
        return root

    def _first_step(self) -> float:
        """Return half the distance to the linearised limit, or less if that would leap over zero."""
        local = self._inference.local
        position = self._position
        error = np.linalg.norm(local.basis.forward[position]) * self._inference.noise_scale
        size = abs(local.trial.theta[position]) or local.sizes[position]
        # This would be the standard error if all other parameters were known.
        error_alone = self._inference.noise_scale / (np.linalg.norm(local.jacobian[:, position]) or np.inf)
        step = size if local.undetermined[position] or not error else self._quantile * error
        return float(min(step, max(_SHORT_OF_ZERO * size, error_alone)) / 2)

    def _limit_at_failure(self, inside: float) -> float:
        """Return the limit where the model fails just beyond `inside`: the bound if that is so near, and else NaN."""
        if abs(self._bound - inside) <= _AT_THE_END * self._scale_at(inside):
            return self._bound
        row, reason = self._misfit.last_failure
        return self._warn_of_unknown_limit(inside, f"the run in {self._misfit.data.where(row)} {reason}")

    def _warn_of_unknown_limit(self, inside: float, obstacle: str) -> float:
        """Warn that the `obstacle` hides the limit, and return NaN."""
        warn(
            f"The {'upper' if self._sign > 0 else 'lower'} limit of {self._name} is unknown. The data allow "
            f"{inside:.6g}, and beyond that {obstacle}."
        )
        return np.nan

    def _excess(self, value: float, thorough: bool = False) -> float:
        """Return by how many standard errors a value lies beyond the limit, which is nearly linear in the value."""
        inference = self._inference
        rise = self._refit(value, thorough).squares - inference.squares
        if rise < -_BETTER_MINIMUM * inference.local.scatter**2 - inference.local.error**2:
            raise ModelError(
                f"The fit is not the best one: with {self._name} at {value:.6g}, the chi-square is lower by "
                f"{-rise:.3g}. Fit again from there, with model.at({{...}}), or with starts=20."
            )
        return float(np.sqrt(max(rise, 0.0)) / inference.noise_scale - self._quantile)

    def _refit(self, value: float, thorough: bool) -> Trial:
        """Return the best fit with the parameter held at this value.

        The descent starts from the best guess. If that reaches no minimum, or if the refit is to be `thorough`, the
        other guesses are tried too. A thorough refit also looks beyond plateaus.
        """
        misfit = self._misfit
        bounds = self._bounds.holding(self._position, value)
        if value == self._estimate or (value in self._refits and not thorough):
            return self._refits[value]
        # From the inner side: a refit beyond the limit may have left the valley.
        inner = [other for other in self._refits if self._sign * other < self._sign * value]
        near = min(inner, key=lambda other: abs(other - value))
        guesses = self._starting_guesses(self._refits[near], value, bounds.movable)
        trials = [misfit.at(bounds.clip(guess)) for guess in guesses]
        starts = [trial for trial in trials if trial is not None]
        ends = [self._refits[value]] if value in self._refits else []
        for start in sorted(starts, key=lambda trial: trial.squares):
            end = minimise(misfit, start, bounds, _ROUNDS_OF_A_REFIT)
            ends.append(end.trial)
            if end.is_stationary and not thorough:
                break
        if not ends:
            raise _RefitFailed(value)
        best = min(ends, key=lambda trial: trial.squares)
        if thorough or self._has_met_plateau:
            best = self._restart_off_plateau(best, bounds)
        self._refits[value] = best
        return best

    def _restart_off_plateau(self, refit: Trial, bounds: Bounds) -> Trial:
        """Return the `refit` or a better one. No gradient brings back a parameter that has run off to a plateau."""
        misfit = self._misfit
        noise_scale = self._inference.noise_scale
        starts = starts_off_plateau(misfit, Linearised(misfit, refit, bounds), noise_scale)
        ends = [minimise(misfit, start, bounds, _ROUNDS_OF_A_REFIT).trial for start in starts]
        best = min([refit, *ends], key=lambda trial: trial.squares)
        if not self._has_met_plateau and refit.squares - best.squares > _EXCESS_TOLERANCE * noise_scale**2:
            self._has_met_plateau = True
            # The refits further out may have been caught too.
            value = refit.theta[self._position]
            self._refits = {other: trial for other, trial in self._refits.items() if self._sign * (other - value) < 0}
        return best

    def _starting_guesses(self, near: Trial, value: float, movable: Mask) -> list[Array]:
        """Return guesses of the other parameters at this value, from the refit at a value `near` it.

        The first holds them. The second moves them along the tangent of the valley. The third does the same in
        logarithms, which suits parameters of which only a product is well determined.
        """
        theta = near.theta
        old_value = near.theta[self._position]
        other_columns = np.where(movable, near.jacobian, 0.0)
        # The norm underflows to zero where a parameter has grown huge.
        norms = np.linalg.norm(other_columns, axis=0)
        scale = np.where(norms > 0, norms, 1.0)
        with np.errstate(all="ignore"):
            tangent = np.linalg.lstsq(other_columns / scale, -near.jacobian[:, self._position], rcond=1e-8)[0] / scale
            linear = theta + tangent * (value - old_value)
            logarithmic = theta * (value / old_value) ** (tangent * old_value / theta)
        return [guess for guess in (theta, linear, logarithmic) if np.isfinite(guess).all()]
