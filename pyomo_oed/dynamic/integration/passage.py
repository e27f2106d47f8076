"""What an integrator is given for one segment, and what it returns. A lane is one trajectory."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Ids, Mask

#: Growth is tested at least this often along a trajectory.
_TESTS_OF_GROWTH = 12
#: A careful run takes at least the steps that a growth of so many e-folds would need, so two runs differ in all.
_CAREFUL_STEPS = 6
#: Errors may grow by this many e-folds unnoticed, since the tolerances leave that much room.
_HARMLESS_E_FOLDS = 2.0


class Tolerance(NamedTuple):
    """Of each method's local error. They differ in how much global error they gather from that."""

    explicit: float
    implicit: float
    sundials: float
    #: False where only the states count, and not their sensitivities.
    of_sensitivities: bool = True
    #: The most e-folds by which a mode may grow in one step.
    growth_per_step: float = np.inf
    #: States that move shrink by this share in each step, which shows how much their rounding matters.
    nudge: float = 0.0

    @property
    def is_careful(self) -> bool:
        return self.growth_per_step < np.inf


class Changes(NamedTuple):
    """Constants that take a new value at every stop. It holds for that stop's reading, and until the next stop."""

    positions: Ids
    #: (lanes, stops, positions)
    values: Array

    def part(self, lanes: Ids) -> Changes:
        return Changes(self.positions, self.values[lanes])

    def applied(self, constants: Array, stop: int) -> Array:
        """Return the lanes' `constants` as they are from `stop` on."""
        constants = constants.copy()
        constants[:, self.positions] = self.values[:, stop]
        return constants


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
    #: The time from the first segment's start to the last reading of any lane.
    duration: float
    #: Where there are any, `has_switches` is set too.
    changes: Changes | None = None

    @property
    def last_constants(self) -> Array:
        return self.constants if self.changes is None else self.changes.applied(self.constants, -1)

    @property
    def test_interval(self) -> float:
        """The time within which growth is tested at least once. No step of generated code is longer."""
        return self.duration * min(1 / _TESTS_OF_GROWTH, self.tolerance.growth_per_step / _CAREFUL_STEPS)

    @property
    def least_growth_rate(self) -> float:
        """A mode that is slower than this is harmless."""
        return _HARMLESS_E_FOLDS / self.duration

    def __getitem__(self, lanes: Ids) -> Leg:
        if len(lanes) == len(self.stops) and (lanes == np.arange(len(lanes))).all():
            return self
        return replace(
            self,
            states=self.states[lanes],
            algebraic=self.algebraic[lanes],
            constants=self.constants[lanes],
            floors=self.floors[lanes],
            stops=self.stops[lanes],
            changes=self.changes and self.changes.part(lanes),
        )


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
    #: (lanes, 2): ∫λ dt of the fastest growing mode, and of the fastest one that error control cannot see.
    e_folds: Array
    #: The largest magnitude of each reading, also between the stops. Only a careful tolerance finds it.
    reading_peaks: Array

    @staticmethod
    def not_begun(leg: Leg, algebraic: int, width: int) -> Passage:
        count = len(leg.states)
        return Passage(
            states=leg.states.copy(),
            algebraic=leg.algebraic[:, :algebraic].copy(),
            readings=np.full((*leg.stops.shape, width), np.nan),
            peaks=np.abs(leg.states),
            reached=np.zeros(leg.stops.shape, bool),
            e_folds=np.zeros((count, 2)),
            reading_peaks=np.zeros((count, width)),
        )

    def adopt_further(self, lanes: Ids, other: Passage, observed: int) -> None:
        """Takes `other`, a further try at `lanes`, where it got at least as far. Where both fail, all minima count."""
        least = np.fmin(self.readings[lanes, -1, observed:], other.readings[:, -1, observed:])
        e_folds = np.fmax(self.e_folds[lanes], other.e_folds)
        better = other.reached.sum(axis=1) >= self.reached[lanes].sum(axis=1)
        for name, own in vars(self).items():
            own[lanes[better]] = vars(other)[name][better]
        failed = ~self.reached[lanes, -1]
        self.readings[lanes[failed], -1, observed:] = least[failed]
        self.e_folds[lanes[failed]] = e_folds[failed]
