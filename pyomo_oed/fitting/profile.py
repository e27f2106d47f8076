"""Profile-likelihood limits: how far one parameter can go, with the others refitted, before the fit is worse."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from ..arrays import Array, Mask
from ..errors import ModelError, warn
from .descent import descend
from .inference import Inference
from .misfit import Trial

#: Steps outward double. After so many, the data are taken to set no limit.
_MOST_DOUBLINGS = 24
#: Where the model fails, the edge is sought by so many halvings.
_MOST_HALVINGS = 20
#: The rounds of each refit.
_ROUNDS = 10
#: A refit that takes this share of a squared residual off the fit's own squares has found another minimum.
_BETTER = 1e-2
#: In standard errors: a root that misses the limit by more is a jump. Within that share of a step, it is at its end.
_JUMP, _AT_THE_END = 1e-2, 1e-6


class _Fails(Exception):
    """The model, at a value of the parameter."""


def profile_limits(inference: Inference, position: int, confidence: float) -> tuple[float, float]:
    return _Side(inference, position, confidence, -1).limit(), _Side(inference, position, confidence, 1).limit()


class _Side:
    def __init__(self, inference: Inference, position: int, confidence: float, sign: int) -> None:
        self._inference, self._position, self._sign = inference, position, sign
        self._misfit, self._bounds = inference.misfit(), inference.local.bounds
        self._name, self._reach = inference.model.parameters.names[position], inference.quantile(confidence)
        #: The best refit at each value so far, the estimate first.
        self._known = {float(inference.theta[position]): inference.local.trial}

    def limit(self) -> float:
        local, position = self._inference.local, self._position
        inside, bound = float(local.trial.theta[position]), float(self._bounds[self._sign > 0][position])
        if inside == bound or not self._inference.noise_scale:
            return inside
        step, failures, doublings = self._first_step(), 0, 0
        while doublings < _MOST_DOUBLINGS:
            value = inside + self._sign * step
            value = bound if self._sign * (value - bound) > 0 else value
            try:
                if self._excess(value) >= 0 and self._excess(value, thorough=True) >= 0:
                    root = float(brentq(self._excess, inside, value, xtol=1e-9 * abs(value - inside), rtol=1e-7))
                    if self._excess(root, thorough=True) < -_JUMP and abs(root - value) > _AT_THE_END * abs(step):
                        # Only a poor refit lay beyond the limit here. The next ones start from this better one.
                        inside, doublings = root, doublings + 1
                        continue
                    # A factor of exactly zero fits nothing, however well the smallest one does.
                    return bound if value == bound and abs(root - value) <= _AT_THE_END * abs(step) else root
            except _Fails:
                if (failures := failures + 1) > _MOST_HALVINGS:
                    return self._at_an_edge(inside, bound, step)
                step = abs(value - inside) / 2
                continue
            if value == bound:
                return bound
            inside, step, doublings = value, step * (1 if failures else 2), doublings + (not failures)
        return bound

    def _first_step(self) -> float:
        """Half the linear limit, but short enough not to leap over zero, where many models break."""
        local, position = self._inference.local, self._position
        error = np.linalg.norm(local.basis.forward[position]) * self._inference.noise_scale
        size = abs(local.trial.theta[position]) or local.sizes[position]
        alone = self._inference.noise_scale / (np.linalg.norm(local.jacobian[:, position]) or np.inf)
        step = size if local.undetermined[position] or not error else self._reach * error
        return float(min(step, max(0.7 * size, alone)) / 2)

    def _at_an_edge(self, inside: float, bound: float, step: float) -> float:
        if abs(bound - inside) <= 2 * step:
            return bound
        row, reason = self._misfit.failure
        warn(
            f"The {'upper' if self._sign > 0 else 'lower'} limit of {self._name} is unknown. The data allow "
            f"{inside:.6g}, and beyond that the run in {self._misfit.data.where(row)} {reason}."
        )
        return np.nan

    def _excess(self, value: float, thorough: bool = False) -> float:
        """In standard errors, beyond the limit. That is nearly linear in the value."""
        inference = self._inference
        rise = self._refitted(value, thorough).squares - inference.squares
        if rise < -_BETTER * inference.local.scatter**2 - inference.local.error**2:
            raise ModelError(
                f"The fit is not the best one: with {self._name} at {value:.6g}, the chi-square is lower by "
                f"{-rise:.3g}. Fit again from there, with model.at({{...}}), or with starts=20."
            )
        return float(np.sqrt(max(rise, 0.0)) / inference.noise_scale - self._reach)

    def _refitted(self, value: float, thorough: bool) -> Trial:
        """From the best guess; if `thorough`, or if that leads nowhere, from the others too."""
        misfit, bounds, origin = self._misfit, self._bounds.holding(self._position, value), next(iter(self._known))
        if value == origin or value in self._known and not thorough:
            return self._known[value]
        # From the inner side: a refit beyond the limit may have left the valley.
        inner = [own for own in self._known if self._sign * own < self._sign * value]
        near = min(inner, key=lambda own: abs(own - value))
        guesses = self._guesses(self._known[near], value, bounds.movable)
        starts = [trial for guess in guesses if (trial := misfit.at(bounds.clip(guess))) is not None]
        ends = [self._known[value]] if value in self._known else []
        for start in sorted(starts, key=lambda trial: trial.squares):
            end = descend(misfit, start, bounds, _ROUNDS)
            ends.append(end.trial)
            if end.is_stationary and not thorough:
                break
        if not ends:
            raise _Fails
        self._known[value] = min(ends, key=lambda trial: trial.squares)
        return self._known[value]

    def _guesses(self, near: Trial, value: float, movable: Mask) -> list[Array]:
        """The others held; moved along the valley's tangent; and the same in logarithms, which suit a product."""
        theta, old, others = near.theta, near.theta[self._position], np.where(movable, near.jacobian, 0.0)
        scale = np.where(others.any(axis=0), np.linalg.norm(others, axis=0), 1.0)
        along = np.linalg.lstsq(others / scale, -near.jacobian[:, self._position], rcond=1e-8)[0] / scale
        with np.errstate(all="ignore"):
            bent = theta * (value / old) ** (along * old / theta)
        return [theta, theta + along * (value - old), *([bent] if np.isfinite(bent).all() else [])]
