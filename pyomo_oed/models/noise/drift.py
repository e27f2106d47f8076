"""The drift of an instrument among the outputs of one row, which may read a quantity at several fixed times.

A channel is one quantity as one sensor reads it. Its drift is a stationary Ornstein-Uhlenbeck process, so readings at
the times s and t have the correlation exp(-|s - t| / τ). Different channels are independent.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ...arrays import Array, Ids, Mask
from ...errors import InputError, listing

#: Errors whose correlation is this close to 1 count as the same, since a Cholesky factor would keep under four digits.
_TIED = 1e-12


def drift_covariance(drift: Array, correlation_time: Array, channels: Ids, moments: Array) -> Array:
    """Return the covariance of the outputs' drifts. The first two arguments and the result may have an axis of rows."""
    lags = np.nan_to_num(np.abs(moments[:, None] - moments))
    correlations = np.exp(-lags / correlation_time[..., None]) * (channels[:, None] == channels)
    return np.asarray(drift[..., :, None] * correlations * drift[..., None, :])


def tied_outputs(covariances: Array) -> Mask:
    """Return which outputs of each run have the very error of another, so that their difference has no noise."""
    deviations = np.sqrt(np.diagonal(covariances, 0, -2, -1))
    is_tied = covariances > (1 - _TIED) * deviations[..., :, None] * deviations[..., None, :]
    return np.asarray((is_tied & ~np.eye(covariances.shape[-1], dtype=bool)).any(axis=-1))


def tied_error(names: Sequence[str], is_tied: Mask) -> InputError:
    """Return the error for outputs that share a constant drift and have no other noise."""
    return InputError(
        f"{listing(compress(names, is_tied))} share a drift that is constant in a run, and have no other noise, so "
        "their differences would be exact. Add an absolute part, or a correlation_time=."
    )


def checked_correlation_times(times: Array, drift: Array, channels: Ids, channel_names: Sequence[str]) -> Array:
    """Return the `times` of the outputs that drift, and infinity for the others. A channel must have just one."""
    if not (times > 0).all():
        raise InputError("The correlation time must be positive. An error that does not persist is absolute=.")
    for channel in np.unique(channels[drift > 0]):
        if len(set(times[(channels == channel) & (drift > 0)])) > 1:
            name = channel_names[channel]
            raise InputError(
                f"The readings of {name} share one drift, but have different correlation times. Give one for {name}."
            )
    return np.where(drift > 0, times, np.inf)
