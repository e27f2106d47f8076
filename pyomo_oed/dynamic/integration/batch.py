"""Some lanes that are to cross the whole horizon, their solution, and the layout of their arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Ids, Mask
from ..sensitivity_pattern import SensitivityPattern
from .stage_problem import ConstantChanges, Tolerance


class DaeDimensions(NamedTuple):
    """The sizes of a DAE's vectors, without their sensitivities.

    A reading holds the observed, their sensitivities row by row, and the states if `purely_relative`. Then come the
    running minima: of the slack of each watched expression, and of minus the size of each.
    """

    states: int
    #: The sensitivities that are computed. Their parameters are the last of p.
    pattern: SensitivityPattern
    #: The size of p, which holds the inputs and the parameters.
    constants: int
    #: The size of q.
    statics: int
    observed: int
    watched: int
    #: The number of limits, which are the first of the watched.
    limits: int
    #: Whether states that decay are to keep their relative accuracy, as purely relative noise needs.
    purely_relative: bool

    @property
    def plain_constants(self) -> int:
        """The size of (p, q). In a lane's constants the sensitivities of q follow them."""
        return self.constants + self.statics

    @property
    def observed_with_sensitivities(self) -> int:
        """The number of entries in a reading that are observed expressions or their sensitivities."""
        return self.observed + int(np.count_nonzero(self.pattern.observed))

    @property
    def first_minimum(self) -> int:
        """The position in a reading at which the minima begin."""
        size = self.observed_with_sensitivities
        if self.purely_relative:
            size += self.states
        return size

    @property
    def reading_size(self) -> int:
        return self.first_minimum + 2 * self.watched


class LaneBatch(NamedTuple):
    """The initial-value problems of some lanes. Each array has a row for each lane."""

    #: x(t₀), with its sensitivities.
    states: Array
    #: (p, q), with the sensitivities of q.
    constants: Array
    #: The sorted times at which to read.
    times: Array
    #: Whether the lane is known to need the implicit method. Integrating updates it in place.
    is_stiff: Mask
    tolerance: Tolerance
    #: The changes of the constants at the `times`, if there are any.
    changes: ConstantChanges | None
    dimensions: DaeDimensions

    @property
    def thetas(self) -> Array:
        """The parameters of each lane, or none of them if no sensitivities are computed."""
        end = self.dimensions.constants
        return self.constants[:, end - self.dimensions.pattern.parameter_count : end]

    def select(self, lanes: Ids) -> LaneBatch:
        return LaneBatch(
            self.states[lanes],
            self.constants[lanes],
            self.times[lanes],
            self.is_stiff[lanes],
            self.tolerance,
            None if self.changes is None else self.changes.select(lanes),
            self.dimensions,
        )

    def with_tolerance(self, tolerance: Tolerance) -> LaneBatch:
        return self._replace(tolerance=tolerance)


@dataclass
class BatchSolution:
    """The result of one pass of a LaneBatch across the horizon. Each array has a row for each lane."""

    #: (lanes, times, entries of a reading)
    readings: Array
    #: Whether each time was reached.
    reached: Mask
    #: The states at the end.
    states: Array
    #: The largest magnitude that each state has had.
    peaks: Array
    #: (lanes, 2): ∫λ dt of the fastest growing mode, and of the fastest one that is hidden from error control.
    e_folds: Array
    #: The largest magnitude of each reading, also between the times. Only a careful tolerance finds it.
    reading_peaks: Array

    @property
    def has_finished(self) -> Mask:
        """Whether each lane has reached its last time."""
        return self.reached[:, -1]

    def select(self, lanes: Ids | Mask) -> BatchSolution:
        return BatchSolution(**{name: array[lanes] for name, array in vars(self).items()})

    def overwrite(self, lanes: Ids, other: BatchSolution) -> None:
        """Replace the rows of `lanes` by those of `other`."""
        for name, array in vars(self).items():
            array[lanes] = getattr(other, name)
