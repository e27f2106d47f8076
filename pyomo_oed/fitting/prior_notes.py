"""The notes of a fit's summary on its prior: what the data have added to it, and where they contradict it."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ..arrays import Array, Mask
from ..errors import listing
from ..models.prior import ParameterPrior
from .diagnosis.driver import REJECTED, Diagnosis
from .diagnosis.significance import Squares, squares_of
from .inference import Inference
from .words import format_p_value

#: With a standard error above this share of the prior's, the data hold only about a third of what is known.
_HARDLY_NARROWED = 0.8
#: Only a conflict moves such a parameter by so many of the prior's standard deviations.
_FAR_MOVED = 2.0
#: A parameter is named in a conflict if its surprise is at least this share of the largest.
_NAMED_SHARE = 0.7
#: The data bear on a parameter if they take at least this share off its variance. Less may be rounding.
_LEAST_NARROWING = 1e-6


def conflict_with_prior(inference: Inference) -> tuple[Squares, float]:
    """Return what the prior adds to the least chi-square of the data, and the chance of so much."""
    model = inference.linear_model
    if inference.bad_readings.any():
        model = model.without(inference.bad_readings[inference.data.measured])
    alone = squares_of(model.without_prior())
    conflict = squares_of(model).less(alone).less(_conflict_with_bounds(inference))
    if conflict.freedom < 1:
        return conflict, math.nan
    if inference.estimates_noise and alone.freedom:
        return conflict, float(special.fdtrc(conflict.freedom, alone.freedom, conflict.total / conflict.freedom))
    return conflict, conflict.p_value


def _kept_from_prior(inference: Inference, prior: ParameterPrior) -> Mask:
    """Return the parameters with a prior that are held by equal bounds, or by a bound that excludes its mean."""
    local = inference.local
    lower, upper = local.bounds
    is_on_nearest_bound = local.held & np.isclose(inference.theta, np.clip(prior.mean, lower, upper), atol=0.0)
    return np.asarray(prior.covered & (~local.bounds.movable | is_on_nearest_bound))


def _conflict_with_bounds(inference: Inference) -> Squares:
    """Return the part of the prior's chi-square that the bounds would cause without any data."""
    prior = inference.prior
    if prior is None or not (is_kept := _kept_from_prior(inference, prior)).any():
        return Squares(0.0, 0)
    residuals = prior.residuals(inference.theta)
    basis, _ = np.linalg.qr(prior.jacobian(inference.theta)[:, prior.covered & ~is_kept])
    remainder = residuals - basis @ (residuals @ basis)
    return Squares(float(remainder @ remainder), int(is_kept.sum()))


def misfit_exceeds_conflict(diagnosis: Diagnosis, conflict: Squares) -> bool:
    """Say whether the data alone miss by more than the error of linearising at a compromise could account for."""
    return diagnosis.squares.total - diagnosis.squares.freedom >= conflict.total


def notes_on_prior(inference: Inference, diagnosis: Diagnosis) -> list[str]:
    """Return the notes on the prior of a converged fit, if it has one."""
    prior = inference.prior
    if prior is None:
        return []
    names = np.array(prior.names)
    shares = _remaining_shares(inference, prior)
    conflict, p_value = conflict_with_prior(inference)
    notes = [f"The estimates include the prior on {listing(names[prior.covered])}."]
    by_bounds = _conflict_with_bounds(inference)
    if by_bounds.freedom and by_bounds.p_value < REJECTED:
        notes.append(
            f"The bounds hold {listing(names[_kept_from_prior(inference, prior)])} far from the prior "
            f"({format_p_value(by_bounds.p_value)}), whatever the data say. Check both, and their units."
        )
    if p_value < REJECTED:
        note = (
            f"The data conflict with the prior ({format_p_value(p_value)}){_places_of_conflict(inference, prior)}. The "
            "estimates are a compromise that may suit neither. Check the prior and its units, or widen it."
        )
        if diagnosis.p_value < REJECTED and misfit_exceeds_conflict(diagnosis, conflict):
            note += " But first mend the misfit, which may be the cause."
        notes.append(note)
    is_unmoved = prior.covered & (shares > _HARDLY_NARROWED) & (np.abs(_moves(inference, prior)) < _FAR_MOVED)
    if is_unmoved.any():
        unmoved = [f"{names[i]} ({100 * min(shares[i], 1):.0f} %)" for i in np.flatnonzero(is_unmoved)]
        notes.append(
            f"The data have hardly moved these from the prior, and most of its spread remains: {listing(unmoved)}."
        )
    return notes


def _remaining_shares(inference: Inference, prior: ParameterPrior) -> Array:
    """Return each standard error as a share of the prior's. It is NaN for a parameter that a bound holds."""
    scales = np.where(prior.is_logarithmic, np.abs(inference.theta), 1.0)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sqrt(np.diag(inference.covariance)) / (scales * prior.deviations))


def _moves(inference: Inference, prior: ParameterPrior) -> Array:
    """Return how far each estimate lies from the prior's mean, in its standard deviations."""
    theta = inference.theta
    with np.errstate(all="ignore"):
        return np.where(prior.is_logarithmic, np.log(theta / prior.mean), theta - prior.mean) / prior.deviations


def _places_of_conflict(inference: Inference, prior: ParameterPrior) -> str:
    """Name the parameters that have moved farthest, each measured by how far such data should move it."""
    theta = inference.theta
    moves = _moves(inference, prior)
    narrowing = 1 - np.nan_to_num(_remaining_shares(inference, prior)) ** 2
    is_free_to_move = prior.covered & ~_kept_from_prior(inference, prior)
    surprises = np.where(is_free_to_move, np.abs(moves) / np.sqrt(np.maximum(narrowing, _LEAST_NARROWING)), 0.0)
    named = [i for i in np.argsort(-surprises) if surprises[i] and surprises[i] >= _NAMED_SHARE * surprises.max()]
    places = [
        f"{prior.names[i]} (they pull it {'up' if theta[i] > prior.mean[i] else 'down'} from {prior.mean[i]:.4g})"
        for i in named
    ]
    return f", most in {listing(places, 3)}" if places else ""
