"""A time-indexed component whose course is given by some of the inputs."""

from __future__ import annotations

import bisect
from dataclasses import dataclass
from typing import Any

from pyomo.dae import ContinuousSet

from ..hints import Member


@dataclass(frozen=True)
class Control:
    name: str
    #: The position of its first input among all inputs. There is one for each of the `times`.
    first: int
    times: list[float]
    ramps: bool
    #: With their times, in order.
    members: list[tuple[float, Member]]
    #: None where the index is a plain number.
    along: ContinuousSet | None

    @property
    def positions(self) -> range:
        return range(self.first, self.first + len(self.times))

    def piece(self, inputs: Any, start: float, time: Any) -> Any:
        """Its value at `time`, on the step or ramp that holds from `start` on. Both may be numbers or symbols."""
        i = bisect.bisect_right(self.times, start) - 1
        here = inputs[self.first + i]
        if not self.ramps or i + 1 == len(self.times):
            return here
        share = (time - self.times[i]) / (self.times[i + 1] - self.times[i])
        return here + (inputs[self.first + i + 1] - here) * share

    def at(self, inputs: Any, moment: float) -> Any:
        return self.piece(inputs, moment, moment)
