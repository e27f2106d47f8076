"""The bias of penalised least squares, which more runs do not take away.

The likelihood integrates over each run's deviations, and penalised least squares only takes the best ones. By Laplace's
approximation, the two differ by ½ ln det(I + ΩZᵀR⁻¹Z), which depends on the parameters through Z. The Newton step that
this term would cause estimates the bias (Vonesh, 1996). It is of the order of the effects' variance, so it overtakes
the standard errors only with many runs that each tell little of their own deviations.

Where the data state an input's own standard deviations, that input was measured and not set. Its true values then have
no distribution about the measured ones, and like free values they are not integrated over.
"""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.optimize import minimize_scalar

from ..arrays import Array, Mask
from ..models.effects import Target
from ..models.table_errors import MarginalCovariance
from ..sensitivities.evaluation import Status
from .effects_misfit import EffectsMisfit
from .generalised_misfit import MixedTrial
from .linearised import Linearised
from .projection import Projection

#: With a bias of fewer standard errors, 95 % limits still hold in 94 %. They are then left as they are.
NOTICEABLE_BIAS = 0.3
#: A step of up to so many standard errors is taken as it is. Even if wrong, it would widen the limits only by a third.
_TRUSTED_STEP = 1.0
#: The determinant is differenced over this many standard errors.
_STEP = 0.1
#: That step changes no parameter by more than this share of its size, which bounds the error of the difference.
_LARGEST_SHARE = 1e-2
#: Where the model fails, the deviance counts as at least this much higher, which turns the line search back.
_FAILED = 1e12


def laplace_bias(misfit: EffectsMisfit, local: Linearised, solution: Projection) -> Array:
    """Return the bias in the directions `local.free`. `solution` is that of the fit linearised there.

    Near a fold the term is far from linear, so a long step is shortened by a line search.
    """
    root = solution.root
    in_errors = _gradient_of_term(misfit, local, solution.covariance) @ root
    length = float(np.linalg.norm(in_errors))
    if length <= _TRUSTED_STEP:
        return np.asarray(root @ in_errors)
    direction = root @ in_errors / length
    is_integrated = _integrated_deviations(misfit)

    def deviance(distance: float) -> float:
        theta = local.bounds.clip(local.trial.theta - distance * local.free.forward @ direction)
        trial = misfit.at(theta) if distance else local.trial
        if not isinstance(trial, MixedTrial):
            return local.trial.squares + _FAILED * (1 + distance)
        sensitivities = trial.effect_sensitivities[misfit.data.measured]
        return trial.squares + 2 * _laplace_term(solution.covariance, sensitivities, misfit.sizes, is_integrated)

    search = minimize_scalar(deviance, bounds=(0.0, length), options={"xatol": _STEP / 2})
    return np.asarray(direction * (search.x if search.fun < deviance(0.0) else 0.0))


def _gradient_of_term(misfit: EffectsMisfit, local: Linearised, covariance: MarginalCovariance) -> Array:
    """Return the term's gradient in the directions `local.free`, at one solve for each. `covariance` is V there."""
    trial = local.trial
    assert isinstance(trial, MixedTrial)
    data = misfit.data
    levels = misfit.specification.sources.stated.levels
    directions = local.free.forward
    gradient = np.zeros(directions.shape[1])
    is_integrated = _integrated_deviations(misfit)
    is_offset = [effect.target is Target.OUTPUT and not effect.is_relative for effect in levels.effects]
    if not is_integrated.any() or all(is_offset):
        return gradient

    here = _laplace_term(covariance, covariance.sensitivities, misfit.sizes, is_integrated)
    for number, direction in enumerate(directions.T):
        length = min(_STEP, _LARGEST_SHARE / np.abs(direction / local.sizes).max())
        for step in (length, -length):
            theta = trial.theta + step * direction
            if (local.bounds.clip(theta) != theta).any():
                continue
            with np.errstate(all="ignore"):
                result = misfit.solve(theta, trial.deviations + step * trial.tangent @ direction)
            sensitivities = result.jacobians[:, :, len(theta) :][data.measured]
            if (result.status <= Status.BREAKS_LIMIT).all() and np.isfinite(sensitivities).all():
                there = _laplace_term(covariance, sensitivities, misfit.sizes, is_integrated)
                gradient[number] = (there - here) / step
                break
    return gradient


def _integrated_deviations(misfit: EffectsMisfit) -> Mask:
    """Return the deviations that have a distribution."""
    levels = misfit.specification.sources.stated.levels
    measured_inputs = misfit.data.input_deviations
    is_measured = np.array(
        [effect.target is Target.INPUT and effect.name in measured_inputs for effect in levels.effects]
    )
    return np.asarray(~levels.is_free & ~is_measured[levels.owners])


def _laplace_term(like: MarginalCovariance, sensitivities: Array, sizes: Array, is_integrated: Mask) -> float:
    """Return half of what the integrated deviations add to ln det V, for another Z."""
    whole = MarginalCovariance(like.pattern, like.noise, sensitivities, sizes).log_determinant
    if is_integrated.all():
        return whole / 2
    rest = MarginalCovariance(like.pattern, like.noise, sensitivities, np.where(is_integrated, 0.0, sizes))
    return (whole - rest.log_determinant) / 2


def widening(biases: Array, confidence: float) -> Array:
    """Return the factors by which normal limits keep their confidence despite these biases, in standard errors."""
    is_noticeable = np.abs(biases) > NOTICEABLE_BIAS
    widened = np.sqrt(special.chndtrix(confidence, 1, np.where(is_noticeable, biases, 0.0) ** 2))
    return np.where(is_noticeable, widened / special.ndtri((1 + confidence) / 2), 1.0)
