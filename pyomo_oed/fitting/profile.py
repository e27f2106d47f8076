"""Profile-likelihood limits: how far one parameter can go, with the others refitted, before the fit is worse."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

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


class _Fails(Exception):
    """The model, at a value of the parameter."""


def profile_limits(inference: Inference, position: int, confidence: float) -> tuple[float, float]:
    return _Side(inference, position, confidence, -1).limit(), _Side(inference, position, confidence, 1).limit()


class _Side:
    def __init__(self, inference: Inference, position: int, confidence: float, sign: int) -> None:
        self._inference, self._position, self._sign = inference, position, sign
        self._misfit, self._bounds = inference.misfit(), inference.local.bounds
        self._name, self._reach = inference.model.parameters.names[position], inference.quantile(confidence)
        self._known: list[Trial] = [inference.local.trial]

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
                if self._excess(value) >= 0:
                    return float(brentq(self._excess, inside, value, xtol=1e-7 * abs(value - inside), rtol=1e-7))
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

    def _excess(self, value: float) -> float:
        """In standard errors, beyond the limit. That is nearly linear in the value."""
        inference = self._inference
        rise = self._refitted(value).squares - inference.squares
        if rise < -_BETTER * inference.local.scatter**2 - inference.local.error**2:
            raise ModelError(
                f"The fit is not the best one: with {self._name} at {value:.6g}, the chi-square is lower by "
                f"{-rise:.3g}. Fit again from there, with model.at({{...}}), or with starts=20."
            )
        return float(np.sqrt(max(rise, 0.0)) / inference.noise_scale - self._reach)

    def _refitted(self, value: float) -> Trial:
        position, misfit = self._position, self._misfit
        bounds, origin = self._bounds.holding(position, value), self._known[0].theta[position]
        # From the inner side: a refit beyond the limit may have left the valley.
        inner = [trial for trial in self._known if abs(trial.theta[position] - origin) <= abs(value - origin)]
        near = min(inner, key=lambda trial: abs(trial.theta[position] - value))
        if near.theta[position] == value:
            return near
        others = np.where(bounds.movable, near.jacobian, 0.0)
        scale = np.where(others.any(axis=0), np.linalg.norm(others, axis=0), 1.0)
        along = np.linalg.lstsq(others / scale, -near.jacobian[:, position], rcond=1e-8)[0] / scale
        guesses = [near.theta, near.theta + along * (value - near.theta[position])]
        starts = [trial for guess in guesses if (trial := misfit.at(bounds.clip(guess))) is not None]
        if not starts:
            raise _Fails
        starts.sort(key=lambda trial: trial.squares)
        ends = [descend(misfit, starts[0], bounds, _ROUNDS)]
        if not ends[0].is_stationary or ends[0].undetermined.any():
            ends += [descend(misfit, start, bounds, _ROUNDS) for start in starts[1:]]
        self._known.append(min((end.trial for end in ends), key=lambda trial: trial.squares))
        return self._known[-1]
