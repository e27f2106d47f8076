"""Whether two expressions say the same, tested at seeded random values of many magnitudes.

A term shows only where it is not drowned by the others, and a branch only on its side of a threshold. So the values
are drawn from several distributions.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from functools import lru_cache

import casadi as ca
import numpy as np

from ...arrays import Array, Mask
from ...equations.batched import Batched
from ...equations.symbolic import column, same_operations

#: The samples from each of the seven distributions. A branch that a tenth of all take is all but sure to be met.
_SAMPLES_PER_DISTRIBUTION = 12
#: The value that stands in for a variable's own where that is zero or missing.
_DEFAULT_VALUE = 0.5
#: Two expressions with fewer samples than this in their common domain are compared operation by operation.
_MIN_SAMPLES = 4
#: The relative tolerance: far above the rounding of a reordered sum, and far below any edit that matters.
_RTOL = 1e-10
#: The absolute tolerance, which only allows for the digits that are lost near underflow.
_ATOL = 1e-290
#: Perturbing the samples by this share shows how much rounding the terms carry, with a margin of some hundred times.
_PERTURBATION = 1e-13
#: The largest effect of this many perturbations counts, since the terms of any one may cancel.
_PERTURBATION_COUNT = 3
#: That effect times this is taken for the rounding error.
_SAFETY_FACTOR = 10


class Equivalence(Enum):
    """By what two expressions may differ, and still say the same."""

    #: By nothing, as values and bounds.
    EQUAL = auto()
    #: By a positive factor, as the slack of inequalities.
    POSITIVE_MULTIPLE = auto()
    #: By any factor but zero, as the residuals of equations.
    MULTIPLE = auto()


def sample_values(typical: Array, near_typical_only: bool) -> Array:
    """Return rows of random values for some symbols, which are the same at each call.

    `typical` holds the symbols' values in the model, or NaN. The first rows lie within a tenth of those. With
    `near_typical_only`, none is far from them, as a user's callbacks may need.
    """
    return _draw_samples(np.asarray(typical, float).tobytes(), near_typical_only).copy()


@lru_cache(maxsize=1)
def _draw_samples(typical_bytes: bytes, near_typical_only: bool) -> Array:
    """Return the rows of `sample_values`. The last are kept, since a rule is compared at dozens of times in a row."""
    typical: Array = np.frombuffer(typical_bytes)
    random = np.random.default_rng(0)
    shape = (_SAMPLES_PER_DISTRIBUTION, len(typical))
    typical = np.where(np.abs(typical) > 0, typical, _DEFAULT_VALUE)
    close = typical * random.uniform(0.9, 1.1, shape)
    same_magnitude = typical * 10 ** random.uniform(-0.5, 0.5, shape)
    if near_typical_only:
        return np.vstack([close, same_magnitude])

    signs = random.choice([-1, 1], shape)
    is_nonzero = random.random(shape) < 0.6
    fractions = random.uniform(0, 1, shape)
    common_magnitude = np.geomspace(1e-12, 1e8, _SAMPLES_PER_DISTRIBUTION)[:, None] * random.uniform(0.3, 3, shape)
    mixed_magnitudes = typical * 10 ** random.uniform(-8, 4, shape)
    mixed_signs = signs * 10 ** random.uniform(-3, 3, shape)
    with_zeros = np.where(is_nonzero, 10 ** random.uniform(-4, 6, shape), 0.0)
    return np.vstack([close, same_magnitude, fractions, common_magnitude, mixed_magnitudes, mixed_signs, with_zeros])


class ExpressionComparer:
    """Compares expressions of one model, at a given time and at random values of their other symbols."""

    def __init__(self, time: ca.SX, typical: Mapping[int, float], near_typical_only: bool) -> None:
        """`typical` has the model's own values, by the `element_hash` of their symbols."""
        self._time = time
        self._typical = typical
        self._near_typical_only = near_typical_only

    def agree(
        self, first: Sequence[ca.SX], second: Sequence[ca.SX], equivalences: Sequence[Equivalence], moment: float
    ) -> Mask:
        """Return whether each pair of expressions says the same at `moment`."""
        if not first:
            return np.zeros(0, bool)
        function, samples = self._function_and_samples(column(first), column(second), moment)
        with np.errstate(all="ignore"):
            one, other = function(samples)
            is_defined = np.isfinite(one) & np.isfinite(other)
            is_same = _are_close(one, other, 0.0, is_defined)
            if not is_same.all():
                one_error, other_error = _rounding_errors(function, samples, one, other)
                factor = _best_factor(one, other, one_error, other_error, equivalences)
                is_same |= _are_close(one, factor * other, one_error + np.abs(factor) * other_error, is_defined)
        for i in np.flatnonzero(is_defined.sum(axis=0) < _MIN_SAMPLES).tolist():
            is_same[i] = same_operations(*ca.substitute([first[i], second[i]], [self._time], [ca.SX(moment)]))
        return is_same

    def is_at_most(self, first: ca.SX, second: ca.SX, moment: float) -> bool:
        """Say whether `first` is at most `second` at the samples that are close to the model's own values."""
        function, samples = self._function_and_samples(first, second, moment)
        one, other = function(samples[:_SAMPLES_PER_DISTRIBUTION])
        return bool((one <= other).all())

    def _function_and_samples(self, first: ca.SX, second: ca.SX, moment: float) -> tuple[Batched, Array]:
        """Return a function that gives both expressions, and rows of its arguments, of which the first is the time."""
        symbols = {symbol.element_hash(): symbol for symbol in [self._time, *ca.symvar(ca.vertcat(first, second))]}
        typical = np.array([self._typical.get(key, np.nan) for key in symbols])
        samples = sample_values(typical, self._near_typical_only)
        samples[:, 0] = moment
        return Batched([column(list(symbols.values()))], [first, second]), samples


def _are_close(one: Array, other: Array, rounding: Array | float, is_defined: Mask) -> Mask:
    """Return whether each pair of columns agrees in all rows in which both are defined."""
    allowed = _RTOL * (np.abs(one) + np.abs(other)) + rounding + _ATOL
    differs = is_defined & (np.abs(one - other) > allowed)
    return np.asarray(~differs.any(axis=0))


def _rounding_errors(function: Batched, samples: Array, one: Array, other: Array) -> Array:
    """Estimate the rounding errors of the function's two values, from their response to tiny perturbations.

    The lesser effect of two opposite perturbations counts, so that a jump does not pass for rounding.
    """
    random = np.random.default_rng(1)
    values = np.array([one, other])
    errors = np.zeros(values.shape)
    for _ in range(_PERTURBATION_COUNT):
        signs = random.choice([-1, 1], samples.shape)
        shift = _PERTURBATION * samples * signs * random.uniform(0.5, 1, samples.shape)
        forward = np.abs(np.array(function(samples + shift)) - values)
        backward = np.abs(np.array(function(samples - shift)) - values)
        errors = np.fmax(errors, np.fmin(forward, backward))
    return _SAFETY_FACTOR * errors


def _best_factor(
    one: Array, other: Array, one_error: Array, other_error: Array, equivalences: Sequence[Equivalence]
) -> Array:
    """Return the ratio of each pair at the sample where it is known best, or one if it may not differ by that."""
    relative_errors = one_error / np.abs(one) + other_error / np.abs(other)
    has_ratio = np.isfinite(one) & ~np.isnan(other) & (other != 0)
    relative_errors = np.nan_to_num(np.where(has_ratio, relative_errors, np.nan), nan=np.inf)
    best_samples = relative_errors.argmin(axis=0)
    pairs = np.arange(one.shape[1])
    ratio = one[best_samples, pairs] / other[best_samples, pairs]

    may_be_positive = np.array([equivalence is not Equivalence.EQUAL for equivalence in equivalences])
    may_be_negative = np.array([equivalence is Equivalence.MULTIPLE for equivalence in equivalences])
    is_allowed = np.isfinite(ratio) & ((may_be_positive & (ratio > 0)) | (may_be_negative & (ratio < 0)))
    return np.where(is_allowed, ratio, 1.0)
