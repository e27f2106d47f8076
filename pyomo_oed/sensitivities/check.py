"""The check of a Jacobian against finite differences of the predictions.

No one step suits every model, so the differences are taken over a ladder of steps, central and from each side, with
Richardson extrapolation between neighbouring steps. An entry is confirmed if any of them meets it. It is wrong only if
none does, and the best of them agrees with its neighbours on the ladder far better than with the entry. Noise and kinks
thus make a check inconclusive, and never an alarm.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Ids, Mask, distinct_rows, rows_of
from .evaluation import Response

#: Steps are the parameter's size over these powers of two. These three confirm most entries.
_SHORT_LADDER = range(8, 14, 2)
#: The steps for an entry that those do not confirm.
_FULL_LADDER = range(4, 32, 2)
#: A parameter of zero says nothing of its scale, so its steps go further down.
_LADDER_AT_ZERO = range(4, 48, 2)
#: Each step of a ladder is this many times the next.
_STEP_RATIO = 4
#: An error at one point matters beside the column's size there, or beside this share of its size elsewhere.
_SHARE_OF_LARGEST = 0.1
#: Differences resolve a change of the outputs from this multiple of their numerical error on.
_RESOLVABLE = 1e3
#: An extrapolated difference has about this multiple of an output's error, over its step.
_ROUNDING_FACTOR = 3
#: An entry is wrong only if it is off by this many times the uncertainty of the best difference.
_SAFETY_FACTOR = 10


@dataclass(frozen=True)
class Predictor:
    """A model's outputs at some points, as a function of its parameters near `theta`."""

    #: One vector for all points, or a row for each.
    theta: Array
    #: The names of the outputs.
    names: Sequence[str]
    #: The outputs at `theta`, with the shape (points, outputs).
    outputs: Array
    #: The standard deviations of measuring them.
    deviations: Array
    respond: Response
    #: The relative numerical error of the outputs.
    noise: float

    def thetas(self, rows: Ids) -> Array:
        """Return the parameters of these points, a row each."""
        return np.broadcast_to(self.theta, (len(self.outputs), self.theta.shape[-1]))[rows]

    def sizes(self, rows: Ids) -> Array:
        """Return the magnitude of each parameter of these points, or one where that is zero."""
        thetas = self.thetas(rows)
        return np.where(thetas == 0, 1.0, np.abs(thetas))

    def largest_in_set(self, values: Array, rows: Ids) -> Array:
        """Return, for each of these points, the largest of the `values` of those among them with its parameters."""
        sets, set_ids = distinct_rows(self.thetas(rows))
        largest = np.full((len(sets), *values.shape[1:]), -np.inf)
        np.maximum.at(largest, set_ids, values)
        return np.asarray(largest[set_ids])

    def holding(self, held: Mask | None) -> Predictor:
        """Return a predictor that ignores any change of the `held` parameters."""
        if held is None:
            return self

        def respond(rows: Ids, thetas: Array) -> Array:
            return self.respond(rows, np.where(held, rows_of(self.theta, rows), thetas))

        return replace(self, respond=respond)

    def resolution(self, rows: Ids, norms: Array) -> Array:
        """Return the least sensitivities that differences can see at these points, in standard deviations.

        `norms` holds the norms of the noise-weighted sensitivities to each parameter: for all points, or for each.
        """
        outputs = np.nan_to_num(np.abs(self.outputs) / self.deviations, posinf=0.0).max(axis=1, initial=0.0)
        largest_output = self.largest_in_set(outputs, np.arange(len(outputs)))[rows]
        sizes = self.sizes(rows)
        largest_effect = (norms * sizes).max(axis=1)
        return np.asarray(_RESOLVABLE * self.noise * np.fmax(largest_output, largest_effect)[:, None] / sizes)


@dataclass(frozen=True)
class Check:
    """The outcome of a check. Each array has the shape (points, outputs, parameters)."""

    #: The best finite difference.
    differences: Array
    #: The estimated error of that.
    uncertainty: Array
    #: By how much an entry may be off.
    allowed: Array
    confirmed: Mask
    wrong: Mask


class _ColumnCheck(NamedTuple):
    """The parts of a `Check` for one parameter, each with the shape (points, outputs)."""

    differences: Array
    uncertainty: Array
    confirmed: Mask


def relevant_sizes(norms: Array, largest: Array) -> Array:
    """Return the sizes beside which errors matter, from the columns' `norms` and their `largest` at any point."""
    return np.maximum(norms, _SHARE_OF_LARGEST * largest)


def check(predictor: Predictor, rows: Ids, jacobians: Array, largest: Array, tolerance: float) -> Check:
    """Check the `jacobians` at these `rows` of the predictor, to a relative `tolerance`.

    `largest` is each column's greatest noise-weighted norm at any point with the same parameters: one vector for all
    rows, or one for each.
    """
    deviations = predictor.deviations[rows][:, :, None]
    with np.errstate(all="ignore"):
        weighted = np.nan_to_num(jacobians / deviations, posinf=0.0, neginf=0.0)
        norms = np.linalg.norm(weighted, axis=1)
        weighted_allowance = tolerance * relevant_sizes(norms, largest) + predictor.resolution(rows, largest)
        allowed = deviations * weighted_allowance[:, None]
        columns = [
            _check_column(predictor, rows, parameter, jacobians[:, :, parameter], allowed[:, :, parameter])
            for parameter in range(jacobians.shape[2])
        ]
        differences = np.stack([column.differences for column in columns], axis=2)
        uncertainty = np.stack([column.uncertainty for column in columns], axis=2)
        confirmed = np.stack([column.confirmed for column in columns], axis=2)
        wrong = ~confirmed & (np.abs(jacobians - differences) > _SAFETY_FACTOR * uncertainty + allowed)
    return Check(differences, uncertainty, allowed, confirmed, wrong)


def _check_column(predictor: Predictor, rows: Ids, parameter: int, claimed: Array, allowed: Array) -> _ColumnCheck:
    """Check the `claimed` sensitivities to one parameter on the short ladder, and where that fails on a full one."""
    column = _check_on_ladder(predictor, rows, parameter, claimed, allowed, _SHORT_LADDER)
    disagrees = ~(np.abs(column.differences - claimed) <= allowed).all(axis=1)
    is_zero = predictor.thetas(rows)[:, parameter] == 0
    for which, ladder in ((disagrees & ~is_zero, _FULL_LADDER), (disagrees & is_zero, _LADDER_AT_ZERO)):
        if which.any():
            again = _check_on_ladder(predictor, rows[which], parameter, claimed[which], allowed[which], ladder)
            for whole, part in zip(column, again):
                whole[which] = part
    return column


def _check_on_ladder(
    predictor: Predictor, rows: Ids, parameter: int, claimed: Array, allowed: Array, ladder: range
) -> _ColumnCheck:
    """Return the best difference on a ladder of steps, its uncertainty, and whether any confirms the claim."""
    steps = 2.0 ** (np.round(np.log2(predictor.sizes(rows)[:, parameter])) - np.array(ladder)[:, None])
    centre = predictor.outputs[rows]
    up, down = _outputs_at_steps(predictor, rows, parameter, steps)
    steps = steps[:, :, None]

    # These have the shape (formula, step, point, output), and lack the longest step.
    estimates = np.array(
        [
            _extrapolate((up - down) / (2 * steps), order=2),
            _extrapolate((up - centre) / steps, order=1),
            _extrapolate((centre - down) / steps, order=1),
        ]
    )
    rounding = _ROUNDING_FACTOR * predictor.noise * np.abs(centre) / steps[1:]
    confirmed = ((np.abs(estimates - claimed) <= allowed) & (rounding <= allowed)).any(axis=(0, 1))
    errors = np.nan_to_num(_disagreement(estimates, steps[1:]) + rounding, nan=np.inf, posinf=np.inf)

    # Outputs that were rounded to a few digits stand still under short steps, which proves nothing against a claim.
    stands_still = (up == centre) & (down == centre)
    errors[:, stands_still[1:] & ~stands_still.all(axis=0) & ~confirmed] = np.inf
    # The one-sided formulas serve only at the edge of a domain, where the central one is undefined.
    has_central = np.isfinite(errors[0]).any(axis=0)
    errors[1:, :, has_central] = np.inf

    errors = errors.reshape(-1, *centre.shape)
    estimates = estimates.reshape(-1, *centre.shape)
    best = errors.argmin(axis=0)[None]
    return _ColumnCheck(np.take_along_axis(estimates, best, 0)[0], np.take_along_axis(errors, best, 0)[0], confirmed)


def _outputs_at_steps(predictor: Predictor, rows: Ids, parameter: int, steps: Array) -> tuple[Array, Array]:
    """Return the outputs after each of the `steps` (step, point) up and down, both as (step, point, output)."""
    signed_steps = np.concatenate([steps, -steps])
    thetas = np.tile(predictor.thetas(rows), (len(signed_steps), 1))
    thetas[:, parameter] += signed_steps.ravel()
    outputs = predictor.respond(np.tile(rows, len(signed_steps)), thetas)
    up, down = outputs.reshape(2, len(steps), len(rows), predictor.outputs.shape[1])
    return up, down


def _extrapolate(differences: Array, order: int) -> Array:
    """Return the Richardson extrapolation of each pair of neighbouring `differences`, whose error has this order."""
    factor = _STEP_RATIO**order
    return np.asarray((factor * differences[1:] - differences[:-1]) / (factor - 1))


def _disagreement(estimates: Array, steps: Array) -> Array:
    """Estimate the error of each of the `estimates` from those at the other steps of the same formula."""
    gaps = np.pad(np.abs(np.diff(estimates, axis=1)), [(0, 0), (1, 1), (0, 0), (0, 0)], constant_values=np.nan)
    gap_to_longer = gaps[:, :-1]
    gap_to_shorter = gaps[:, 1:]
    # Neighbours can agree by chance. The noise in the outputs that any shorter step reveals is in this one too.
    noise_from_shortest = np.fmax.accumulate(np.flip(gap_to_shorter * steps, axis=1), axis=1)
    return np.asarray(np.fmax(np.flip(noise_from_shortest, axis=1) / steps, gap_to_longer))
