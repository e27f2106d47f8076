"""What the user states of an instrument's noise, before it is paired with a model's outputs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from ...arrays import finite_array
from ...components.units import is_quantity
from ...errors import InputError, real_number
from ...hints import Level

#: Standard deviations or times, perhaps with units: one for all outputs, or by output name.
Deviations: TypeAlias = Level | Mapping[str, Level] | pd.Series


def by_name(value: Deviations) -> dict[str, Level] | None:
    """Return a part of the noise as a dict by output name, or None if there is one value for all outputs."""
    if not (isinstance(value, Mapping) or hasattr(value, "iloc")):
        return None
    return {str(getattr(key, "name", key)): entry for key, entry in value.items()}


def _entries(part: Deviations) -> dict[str, Level]:
    """Return a part of the noise by output name, with an empty name for a value that holds for all."""
    return by_name(part) or {"": part}


@dataclass(frozen=True, eq=False)
class Noise:
    """Measurement errors that are relative, correlated or drifting, for ``noise=`` of a model or a `Sensor`.

    The covariance of one reading's outputs y is ``covariance + diag(absolute² + (relative · y)² + drift²)``, at the
    nominal parameters. Only the drift links one reading to the next, and different runs are independent.

    Parameters
    ----------
    absolute : float or dict, default 0
        A standard deviation in the outputs' units, or with units of its own: one for all, or a dict by output name.
        The name of an indexed component covers all its members.
    relative : float or dict, default 0
        A standard deviation as a share of the output: 0.02 is 2 %. Where an output can be zero, it needs an absolute
        part as well.
    covariance : DataFrame or matrix, optional
        For errors that are correlated: labelled by output name, or in the outputs' order.
    drift : float or dict, default 0
        The standard deviation of an error that wanders slowly during a run, given as `absolute` is. Each run, sensor
        and output has its own. It may be the only part.
    correlation_time : float or dict, optional
        How long the drift persists, in the units of the model's time or with its own. The drifts of two readings that
        are Δt apart are correlated by ``exp(-Δt / correlation_time)``, as in an Ornstein-Uhlenbeck process. By
        default, the drift is constant in a run.

    Raises
    ------
    InputError
        If a part is negative or not a number, if all are zero, if the covariance is not square, or if there is a
        correlation time without a drift.

    Examples
    --------
    >>> noise = oed.Noise(absolute={"c": 0.01, "T": 0.5}, relative={"c": 0.02})
    >>> probe = oed.Noise(0.007, drift=0.012, correlation_time=45)
    """

    absolute: Deviations = 0
    relative: Deviations = 0
    covariance: pd.DataFrame | ArrayLike | None = None
    drift: Deviations = 0
    correlation_time: Deviations | None = None

    def __post_init__(self) -> None:
        sizes = _checked_sizes(self.absolute, "noise") + _checked_sizes(self.relative, "noise")
        has_drift = any(_checked_sizes(self.drift, "drift"))
        if self.correlation_time is not None:
            _check_correlation_times(self.correlation_time, has_drift)
        if self.covariance is not None:
            shape = finite_array(self.covariance, "The noise covariance").shape
            if len(shape) != 2 or shape[0] != shape[1]:
                raise InputError(f"The noise covariance must be a square matrix, not of shape {shape}.")
        elif not (any(sizes) or has_drift):
            raise InputError("The noise must be positive: measurements without noise carry infinite information.")
        if not has_drift and by_name(self.drift) is None:
            # The class's defaults serve, since a FunctionModel's fingerprint lists the attributes of the instance.
            del vars(self)["drift"], vars(self)["correlation_time"]

    @property
    def has_units(self) -> bool:
        """Whether any absolute part or drift is given with units."""
        return any(is_quantity(value) for part in (self.absolute, self.drift) for value in _entries(part).values())

    def described(self) -> list[object]:
        """Return the parts as plain data with all their digits, for a fingerprint."""
        covariance = None if self.covariance is None else pd.DataFrame(self.covariance).to_dict()
        parts: list[object] = [_as_text(self.absolute), _as_text(self.relative), covariance]
        if states_drift(self):  # Only then, so that other noise keeps its caches.
            parts += [_as_text(self.drift), _as_text(self.correlation_time)]
        return parts


NoiseLike: TypeAlias = Noise | Deviations


def as_noise(noise: NoiseLike) -> Noise:
    """Return the user's `noise=` as a `Noise`. Plain standard deviations are absolute ones."""
    return noise if isinstance(noise, Noise) else Noise(absolute=noise)


def states_drift(noise: Noise) -> bool:
    """Say whether the user gave a drift, which may still be zero for each output."""
    return "drift" in vars(noise)


def has_plain_sizes(noise: Noise) -> bool:
    """Say whether some part is a number without a unit, which therefore counts in that of its output."""
    sizes = [size for part in (noise.absolute, noise.drift) for size in _entries(part).values()]
    return noise.covariance is not None or any(not is_quantity(size) and size != 0 for size in sizes)


def _as_text(part: Deviations) -> dict[str, str]:
    """Return a part of the noise by output name, as text."""
    return {name: str(value) for name, value in _entries(part).items()}


def _checked_sizes(part: Deviations, kind: str) -> list[float]:
    """Return the standard deviations of one part, which messages call the `kind`."""
    sizes = []
    for name, value in _entries(part).items():
        what = f"The {kind} of {name}" if name else f"The {kind}"
        # A quantity is checked later, once the units of its output are known.
        size = 1.0 if is_quantity(value) else real_number(value, f"{what} (or a dict by output name)")
        if size < 0:
            raise InputError(f"{what} is a standard deviation and must be positive, not {value}.")
        sizes.append(size)
    return sizes


def _check_correlation_times(times: Deviations, has_drift: bool) -> None:
    """Raise an InputError unless there is a drift, and each of the `times` is positive. It may be infinite."""
    if not has_drift:
        raise InputError(
            "correlation_time= says how long a drift persists, but the noise has none. Add its standard deviation, as "
            "in Noise(0.01, drift=0.02, correlation_time=45)."
        )
    for name, value in _entries(times).items():
        if is_quantity(value) or (isinstance(value, float) and value == math.inf):
            continue
        what = f"The correlation time of {name}" if name else "The correlation time"
        if real_number(value, f"{what} (or a dict by output name)") <= 0:
            raise InputError(f"{what} must be positive, not {value}. An error that does not persist is absolute=.")
