"""What an integrator is given for one segment, and what it returns. A lane is one trajectory."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Ids, Mask


class Tolerance(NamedTuple):
    """Of each method's local error. They differ in how much global error they gather from that."""

    explicit: float
    implicit: float
    sundials: float
    #: False where only the states count, and not their sensitivities.
    of_sensitivities: bool = True


@dataclass(frozen=True)
class Leg:
    """The way of some lanes through one segment. Each array has a row for each lane."""

    states: Array
    algebraic: Array
    constants: Array
    #: For each state, the magnitude below which its error counts absolutely.
    floors: Array
    #: The sorted times at which to read, the last being the lane's end.
    stops: Array
    start: float
    #: Do the equations switch at some stops, so that no step may pass over one?
    has_switches: bool
    longest_step: float
    #: With explicit steps shorter than this, an implicit method is cheaper.
    short_step: float
    tolerance: Tolerance

    def __getitem__(self, lanes: Ids) -> Leg:
        if len(lanes) == len(self.stops) and (lanes == np.arange(len(lanes))).all():
            return self
        states, algebraic, constants = self.states[lanes], self.algebraic[lanes], self.constants[lanes]
        floors, stops = self.floors[lanes], self.stops[lanes]
        return replace(self, states=states, algebraic=algebraic, constants=constants, floors=floors, stops=stops)


@dataclass
class Passage:
    """The lanes after one segment."""

    states: Array
    #: Without their sensitivities.
    algebraic: Array
    #: (lanes, stops, observed and then the minima of the watched). At a last stop that was not reached, the minima
    #: hold as far as the lane got.
    readings: Array
    #: The largest magnitude that each state has had.
    peaks: Array
    #: (lanes, stops): was the stop reached?
    reached: Mask

    @staticmethod
    def not_begun(leg: Leg, algebraic: int, width: int) -> Passage:
        readings, reached = np.full((*leg.stops.shape, width), np.nan), np.zeros(leg.stops.shape, bool)
        return Passage(leg.states.copy(), leg.algebraic[:, :algebraic].copy(), readings, np.abs(leg.states), reached)

    def adopt_further(self, lanes: Ids, other: Passage, observed: int) -> None:
        """Takes `other`, a further try at `lanes`, where it got at least as far. Where both fail, all minima count."""
        least = np.fmin(self.readings[lanes, -1, observed:], other.readings[:, -1, observed:])
        better = other.reached.sum(axis=1) >= self.reached[lanes].sum(axis=1)
        for name, own in vars(self).items():
            own[lanes[better]] = vars(other)[name][better]
        failed = ~self.reached[lanes, -1]
        self.readings[lanes[failed], -1, observed:] = least[failed]
