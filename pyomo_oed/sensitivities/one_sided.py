"""Error-controlled differences at the edge of a domain, where a function has values on one side only."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..arrays import Array, Ids

#: Maps positions in a batch, and a row of shifts of the arguments for each, to the outputs. They are NaN if undefined.
ShiftResponse: TypeAlias = Callable[[Ids, Array], Array]

#: The cubic through f(0), f(s), f(2s) and f(3s) has these weights at −s.
_WEIGHTS = np.array([4.0, -6.0, 4.0, -1.0])


def extrapolating(respond: ShiftResponse, centres: Array) -> ShiftResponse:
    """Return a response that extrapolates from the other side wherever a shift leaves the function's domain.

    A central difference of it is a one-sided one of the third order, and its estimate of the error remains valid.
    `centres` has the outputs without any shift.
    """
    multiples = np.arange(1, len(_WEIGHTS))

    def respond_anywhere(rows: Ids, shifts: Array) -> Array:
        outputs = respond(rows, shifts)
        outside = np.flatnonzero(~np.isfinite(outputs).all(axis=1))
        if len(outside):
            opposite = -multiples[:, None, None] * shifts[outside]
            inside = respond(np.tile(rows[outside], len(multiples)), opposite.reshape(-1, shifts.shape[1]))
            centre = centres[rows[outside]]
            changes = inside.reshape(len(multiples), *centre.shape) - centre
            outputs[outside] = centre + np.tensordot(_WEIGHTS[1:], changes, 1)
        return outputs

    return respond_anywhere
