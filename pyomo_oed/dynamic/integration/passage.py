"""What an integrator is given for one segment, and what it returns. A lane is one trajectory."""

from __future__ import annotations

from dataclasses import dataclass

from ...arrays import Array, Ids


@dataclass(frozen=True)
class Leg:
    """The way of some lanes through one segment. Each array has a row for each lane."""

    start: float
    states: Array
    constants: Array
    #: For each state, the magnitude below which its error counts absolutely.
    floors: Array
    #: The sorted times at which to read, the last being the lane's end.
    stops: Array
    #: Do the equations switch at some stops, so that no step may pass over one?
    has_switches: bool

    def __getitem__(self, lanes: Ids) -> Leg:
        states, constants, floors = self.states[lanes], self.constants[lanes], self.floors[lanes]
        return Leg(self.start, states, constants, floors, self.stops[lanes], self.has_switches)


@dataclass
class Passage:
    """The trajectories (lanes) after one segment."""

    states: Array
    #: (lanes, stops, observed and then the minima of the watched)
    readings: Array
    #: The largest magnitude that each state has had.
    peaks: Array
    #: (lanes, stops): was the stop reached?
    reached: Array

    def adopt_further(self, lanes: Ids, other: Passage) -> None:
        """Takes `other`, a second try at `lanes`, where it got at least as far."""
        better = other.reached.sum(axis=1) >= self.reached[lanes].sum(axis=1)
        lanes = lanes[better]
        self.states[lanes], self.readings[lanes] = other.states[better], other.readings[better]
        self.peaks[lanes], self.reached[lanes] = other.peaks[better], other.reached[better]
