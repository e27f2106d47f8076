"""The chance that the true value of a prediction lies within a specification.

The linearised model gives it in closed form, from the normal or Student's t distribution. That is kept where a few
probes show the prediction to be linear in the data, or where draws of the parameters' posterior, carried through the
model itself, agree with it. Elsewhere the draws' share takes its place: under curvature, near a bound, or with a
log-normal prior.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Array, Ids, Mask
from ..components.units import magnitude
from ..errors import InputError, ModelError, UnidentifiableError, listing, real_number, warn
from ..hints import Level
from ..models.evaluator import Fittable
from ..models.parameter_sets import predict_sets
from ..progress import progress
from ..sensitivities.evaluation import Status
from ..tables.families import by_member
from .curvature import probes_along_valley
from .diagnosis.driver import REJECTED, diagnose
from .form import Form, form_of
from .inference import Inference
from .pinned import with_undetermined_pinned
from .released import released_errors, released_quantiles
from .scenarios import draws_for_chances

#: The lower and the upper limit by output, with None for an open side.
Spec: TypeAlias = Mapping[str, tuple[Level | None, Level | None]]
#: The same as numbers, by the position of the output.
SpecLimits: TypeAlias = dict[int, tuple[float, float]]

#: What follows an output's name in the column of its chance.
WITHIN_SPEC = "_within_spec"
#: So many draws give a chance of 50 % to 0.6 points, and one of 99 % to 0.1.
_DRAWS = 8192
#: The closed form is kept within so many chance errors of the draws. By luck, one exact value in 2,000 lies further.
_CHANCE_ERRORS = 3.5
#: The model is solved for so many of the draws at every point, to see how far it strays from its linearisation.
_PILOT_DRAWS = 256
#: The other draws reach further out, and are taken to stray by at most this multiple. For a square it is about two.
_STRAY_FACTOR = 4.0
#: They are not solved if such straying could take at most this share of them across a limit.
_NEGLIGIBLE_SHARE = 1e-3
#: Beyond so many standard errors lies too little chance for any straying to matter.
_FARTHEST = 5.0
#: The draws are held for so many points at a time, which bounds the memory.
_POINTS_AT_A_TIME = 16
#: The distribution is the t that has the fit's limits at this level.
_MATCHED_CONFIDENCE = 0.95
#: With more degrees of freedom than this, a t distribution is the normal one.
_AS_GOOD_AS_NORMAL = 1e7


@dataclass(frozen=True)
class LinearisedOutputs:
    """A model's outputs at some points, as functions of the fit's parameters."""

    #: The model, which must go on beyond the bounds of its variables.
    model: Fittable
    #: Maps sets of the fit's parameters, a row each, to those of the `model`.
    parameters_of: Callable[[Array], Array]
    #: All inputs, with a row for each point.
    table: pd.DataFrame
    names: Sequence[str]
    #: The outputs at the estimates, as (points, outputs).
    values: Array
    #: Their derivatives, as (points, outputs, the fit's parameters).
    gradients: Array

    def linearised(self, shifts: Array, points: Ids) -> Array:
        """Return the outputs for these shifts of the parameters, to first order, as (sets, points, outputs)."""
        return np.asarray(self.values[points] + np.einsum("sk,pok->spo", shifts, self.gradients[points]))

    def solved(self, thetas: Array, points: Ids) -> Array:
        """Return the outputs for these sets of parameters, as (sets, points, outputs), or NaN where it fails."""
        sets = predict_sets(self.model, self.table.iloc[points], self.parameters_of(thetas))
        return np.where((sets.status <= Status.BREAKS_LIMIT)[:, :, None], sets.outputs, np.nan)


def read_spec(spec: Spec, names: Sequence[str], units: Mapping[str, str | None]) -> SpecLimits:
    """Return the user's limits as numbers in the outputs' units, by the position of the output."""
    if not isinstance(spec, Mapping) or not spec:
        raise InputError('spec= takes the lower and the upper limit by output, as in {"purity": (0.99, None)}.')
    limits = {}
    for name, pair in by_member({str(getattr(key, "name", key)): pair for key, pair in spec.items()}, names).items():
        if name not in names:
            raise InputError(f"spec= names {name!r}, but the outputs are {listing(names, 30)}.")
        if not isinstance(pair, (tuple, list, np.ndarray)) or len(pair) != 2:
            raise InputError(f"spec= needs a lower and an upper limit for {name}, with None for an open side.")
        low = _read_limit(pair[0], -np.inf, name, units.get(name))
        high = _read_limit(pair[1], np.inf, name, units.get(name))
        if low == high:
            raise InputError(f"In spec=, both limits of {name} are {low:g}. Give the range that is acceptable.")
        if low > high:
            raise InputError(f"In spec=, {name} is to lie from {low:g} to {high:g}. Give the lower limit first.")
        limits[list(names).index(name)] = (low, high)
    return limits


def _read_limit(limit: Level | None, if_open: float, name: str, unit: str | None) -> float:
    if limit is None or (isinstance(limit, float) and limit == if_open):
        return if_open
    what = f"In spec=, a limit of {name}"
    return real_number(magnitude(limit, unit, what), what)


def chances_within(inference: Inference, outputs: LinearisedOutputs, limits: SpecLimits) -> dict[str, Array]:
    """Return the column of chances for each output that has `limits`. A chance is NaN where the data leave it open."""
    _warn_if_rejected(inference)
    columns = list(limits)
    low, high = np.array(list(limits.values())).T
    gradients = outputs.gradients[:, columns].reshape(-1, len(inference.theta))
    shape = (len(outputs.table), len(columns))
    errors = released_errors(inference, gradients).reshape(shape)
    quantiles = released_quantiles(inference, _MATCHED_CONFIDENCE, gradients).reshape(shape)
    freedom = _degrees_of_freedom(quantiles)
    values = outputs.values[:, columns]
    chances = linearised_chances(values, errors, freedom, low, high)
    is_doubtful = np.isfinite(chances)
    if is_doubtful.any():
        strays = _strays(inference, outputs, columns, errors, low, high)
        inner = linearised_chances(values, errors, freedom, low + strays, high - strays)
        outer = linearised_chances(values, errors, freedom, low - strays, high + strays)
        is_doubtful &= ~(_may_be_kept(chances, inner) & _may_be_kept(chances, outer))
    points = np.flatnonzero(is_doubtful.any(axis=1))
    if len(points):
        shares = _shares_within(inference, outputs, points, columns, low, high)
        chances[points] = np.where(_may_be_kept(chances[points], shares), chances[points], shares)
    return {f"{outputs.names[column]}{WITHIN_SPEC}": chance for column, chance in zip(columns, chances.T)}


def _warn_if_rejected(inference: Inference) -> None:
    if inference.estimate.shortfall is not None:
        return
    diagnosis = diagnose(inference)
    if diagnosis.p_value < REJECTED or form_of(inference, diagnosis) is Form.REJECTED:
        warn(
            "The data reject this model or its stated noise, so do not rely on the chance of meeting the "
            "specification. print(fit) says what to mend."
        )


def linearised_chances(values: Array, errors: Array, freedom: Array | float, low: Array, high: Array) -> Array:
    """Return the chance of each value plus its error times Student's t to lie within the limits."""
    with np.errstate(all="ignore"):
        chances = special.stdtr(freedom, (high - values) / errors) - special.stdtr(freedom, (low - values) / errors)
    chances = np.where(errors == 0, (low <= values) & (values <= high), chances)
    return np.where(np.isfinite(errors), chances, np.nan)


def _degrees_of_freedom(quantiles: Array) -> Array:
    """Return those of the t distributions that have these quantiles. They are infinite for a stated noise."""
    probability = (1 + _MATCHED_CONFIDENCE) / 2
    is_wider = quantiles > special.stdtrit(_AS_GOOD_AS_NORMAL, probability)
    freedom = np.full(quantiles.shape, np.inf)
    freedom[is_wider] = special.stdtridf(probability, quantiles[is_wider])
    return freedom


def _may_be_kept(chances: Array, shares: Array) -> Mask:
    """Return where the draws' `shares` do not contradict the `chances` of the closed form, or there are none."""
    tolerance = _CHANCE_ERRORS * np.sqrt(chances * (1 - chances) / _DRAWS) + 1 / _DRAWS
    return np.asarray(np.isnan(chances) | (np.abs(shares - chances) <= tolerance))


def _strays(
    inference: Inference, outputs: LinearisedOutputs, columns: list[int], errors: Array, low: Array, high: Array
) -> Array:
    """Return how far each prediction may be from linear in the data where it meets its limits, or NaN if unknown."""
    probes = probes_along_valley(inference)
    if probes is None:
        return np.full(errors.shape, np.nan)
    points = np.arange(len(errors))
    differences = (outputs.solved(probes.thetas, points) - outputs.linearised(probes.shifts, points))[:, :, columns]
    values = outputs.values[:, columns]
    with np.errstate(all="ignore"):
        distances = np.minimum(np.abs(values - low), np.abs(values - high)) / errors
    # The error of a linearisation grows with the square of the distance, and the probes lie at about the root of two.
    growth = np.maximum(np.fmin(distances, _FARTHEST) ** 2 / 2, 1.0)
    return np.asarray(growth * np.sqrt(np.mean(differences**2, axis=0)))


def _shares_within(
    inference: Inference, outputs: LinearisedOutputs, points: Ids, columns: list[int], low: Array, high: Array
) -> Array:
    """Return the share of the posterior's draws that keep the limits, as (points, columns); NaN without draws."""
    try:
        thetas = _draws(inference)
    except ModelError as error:
        warn(f"{error} So there is no chance of meeting the specification to give, and the bands are rough.")
        return np.full((len(points), len(columns)), np.nan)
    shares = []
    failures = []
    with progress(len(points), "judging the specification", "points") as advance:
        for first in range(0, len(points), _POINTS_AT_A_TIME):
            some = points[first : first + _POINTS_AT_A_TIME]
            values = outputs.linearised(thetas - inference.theta, some)[:, :, columns]
            pilot = outputs.solved(thetas[:_PILOT_DRAWS], some)[:, :, columns]
            is_curved = _may_cross(values, pilot, low, high)
            values[:_PILOT_DRAWS] = pilot
            if is_curved.any():
                values[_PILOT_DRAWS:, is_curved] = outputs.solved(thetas[_PILOT_DRAWS:], some[is_curved])[:, :, columns]
            shares.append(((low <= values) & (values <= high)).mean(axis=0))
            failures.append(np.isnan(values).any(axis=2).mean(axis=0))
            advance(len(some))
    _warn_of_failures(outputs, points, np.concatenate(failures))
    return np.concatenate(shares)


def _draws(inference: Inference) -> Array:
    """Return draws of the posterior, in an order of which any first part stands for all."""
    try:
        thetas = draws_for_chances(inference, _DRAWS)
    except UnidentifiableError:
        thetas = draws_for_chances(with_undetermined_pinned(inference), _DRAWS)
    return np.random.default_rng(0).permutation(thetas)


def _may_cross(linearised: Array, pilot: Array, low: Array, high: Array) -> Mask:
    """Return the points at which the model may put too many draws on another side of a limit than its linearisation."""
    stray = _STRAY_FACTOR * np.abs(pilot - linearised[: len(pilot)]).max(axis=0)
    distances = np.minimum(np.abs(linearised - low), np.abs(linearised - high))
    is_doubtful = np.isnan(stray) | ((distances < stray).mean(axis=0) > _NEGLIGIBLE_SHARE)
    return np.asarray(is_doubtful.any(axis=1))


def _warn_of_failures(outputs: LinearisedOutputs, points: Ids, failures: Array) -> None:
    worst = int(failures.argmax())
    if failures[worst] > _NEGLIGIBLE_SHARE:
        where = outputs.model.inputs.describe(outputs.table.iloc[points[[worst]]])
        warn(
            f"At {where}, the model has no answer for {100 * failures[worst]:.2g} % of the parameters that the data "
            "allow. Those count as missing the specification. If they are impossible, exclude them with bounds=."
        )
