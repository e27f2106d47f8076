"""Error-controlled differences that also serve at the edge of a function's domain, and at a kink.

Where a step leaves the domain, the missing value is extrapolated from the other side. The central difference is then a
one-sided one of the third order, and its estimate of the error remains valid. At a kink both one-sided derivatives are
found in that way, and the steeper is taken.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..arrays import Array, Ids, Mask
from .evaluation import Evaluation, Status
from .finite_difference import differentiate

#: Maps positions in a batch, and a row of shifts of the arguments for each, to the outputs. They are NaN if undefined.
ShiftResponse: TypeAlias = Callable[[Ids, Array], Array]

#: The cubic through f(0), f(s), f(2s) and f(3s) is f(0) at −s, plus the changes at the last three with these weights.
_WEIGHTS = np.array([-6.0, 4.0, -1.0])
#: The side of a central difference. Otherwise it is the sign of the only steps that are taken.
_BOTH_SIDES = 0


@dataclass(frozen=True)
class ShiftDifferences:
    """The derivatives of some outputs in shifts of their arguments. Each array has a row for each point."""

    respond: ShiftResponse
    #: The outputs without any shift.
    outputs: Array
    #: The name of each shift, for messages.
    names: Sequence[str]
    #: The size of each shift of which the first step is a share.
    scales: Array
    #: The relative numerical error of the outputs.
    noise: float
    #: The standard deviations of measuring them.
    deviations: Array

    def derivatives(self) -> Evaluation:
        """Return them as Jacobians. A point is unsolved if they do not settle from each side, as at a jump."""
        result = self._from_side(_BOTH_SIDES, np.ones(len(self.outputs), bool))
        is_unsettled = result.status != Status.ALLOWED
        if not is_unsettled.any():
            return result
        above = self._from_side(1, is_unsettled)
        below = self._from_side(-1, is_unsettled)
        is_kink = is_unsettled & (above.status == Status.ALLOWED) & (below.status == Status.ALLOWED)
        is_kink &= np.isfinite(above.jacobians + below.jacobians).all(axis=(1, 2))
        weights = 1 / np.where(self.deviations > 0, self.deviations, np.inf)[:, :, None]
        is_steeper = np.linalg.norm(weights * above.jacobians, axis=1) >= np.linalg.norm(
            weights * below.jacobians, axis=1
        )
        result.jacobians[is_kink] = np.where(is_steeper[:, None], above.jacobians, below.jacobians)[is_kink]
        result.status[is_kink] = Status.ALLOWED
        result.reasons[is_kink] = None
        return result

    def _from_side(self, side: int, wanted: Mask) -> Evaluation:
        """Return the derivatives at the `wanted` points, from steps to one side or to both."""
        result = Evaluation.blank(len(self.outputs), self.outputs.shape[1], len(self.names))
        result.outputs[wanted] = self.outputs[wanted]
        result.jacobians[:] = np.nan

        def respond(rows: Ids, arguments: Array) -> Array:
            return self._outputs_after(rows, arguments - self.scales[rows], side)

        named = dict(zip(self.names, self.scales.T, strict=True))
        return differentiate(result, respond, named, self.noise, self.deviations, at_once=True)

    def _outputs_after(self, rows: Ids, shifts: Array, side: int) -> Array:
        """Return the outputs after these shifts. Those that are undefined, or on the wrong side, are extrapolated."""
        outputs = np.full((len(rows), self.outputs.shape[1]), np.nan)
        is_taken = side * shifts.sum(axis=1) >= 0
        outputs[is_taken] = self.respond(rows[is_taken], shifts[is_taken])
        missing = np.flatnonzero(~np.isfinite(outputs).all(axis=1) & (~is_taken | (side == _BOTH_SIDES)))
        if len(missing):
            multiples = 1 + np.arange(len(_WEIGHTS))
            opposite = -multiples[:, None, None] * shifts[missing]
            inside = self.respond(np.tile(rows[missing], len(multiples)), opposite.reshape(-1, shifts.shape[1]))
            centre = self.outputs[rows[missing]]
            changes = inside.reshape(len(multiples), *centre.shape) - centre
            outputs[missing] = centre + np.tensordot(_WEIGHTS, changes, 1)
        return outputs
