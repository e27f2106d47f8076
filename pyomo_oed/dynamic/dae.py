"""An initial-value problem: what the reader gives, and the integrators take.

    x(t₀), q from a square system;  then on each segment  ẋ = f(t, x, z, q, p),  0 = g(t, x, z, q, p)

p is the inputs and parameters, and q those unknowns of the initial system that matter later.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from ..arrays import Mask
from ..equations.symbolic import column, fingerprint, same_operations
from ..steady.square import Limit, SquareSystem


@dataclass
class Segment:
    start: float
    rates: ca.SX
    #: g and z. Its constants are (x, t, p, q).
    algebraic: SquareSystem
    observed: ca.SX
    #: For each limit along the trajectory: its value and its bound.
    watched: ca.SX
    bounds: ca.SX

    @property
    def equations(self) -> ca.SX:
        return column([self.rates, self.algebraic.residuals])

    def expressions(self) -> list[ca.SX]:
        """Those that shape the solution, and then those that limit it."""
        algebraic = self.algebraic
        return [
            self.rates,
            algebraic.residuals,
            self.observed,
            self.watched,
            self.bounds,
            algebraic.lower,
            algebraic.upper,
        ]

    def fingerprint(self) -> bytes:
        function = ca.Function("segment", [self.algebraic.unknowns, self.algebraic.constants], self.expressions())
        return fingerprint(function) + self.algebraic.start.tobytes()

    def reads_like(self, other: Segment) -> bool:
        """Would a reading, and the limits, come out the same? The rates play no part in that."""
        return self.is_like(replace(other, rates=self.rates))

    def is_like(self, other: Segment) -> bool:
        return same_operations(column(self.expressions()), column(other.expressions()))


class InputUses(NamedTuple):
    """How the model uses each input, which decides whether that can change during a run."""

    #: Does it reach the segments, by itself or through q?
    acts: Mask
    #: Does some of q depend on it?
    moves_statics: Mask
    #: Does anything after the start use the value that it has at one fixed time?
    is_pinned: Mask


@dataclass
class Dae:
    time: ca.SX
    end: float
    states: ca.SX
    #: Its constants are p, and its outputs (x(t₀), q).
    initial: SquareSystem
    #: How many of p are inputs.
    inputs: int
    statics: ca.SX
    segments: list[Segment]
    watch_reasons: list[str]
    #: After the limits, each segment watches this many surfaces from both sides, at which its equations may jump.
    surfaces: int
    #: Observations at fixed times: their symbols, and (position among the observed, time) for each.
    samples: ca.SX
    sampled: list[tuple[int, float]]
    #: For each output, its position among the observed if it is read at the candidate's time, else −1.
    moving: list[int]
    #: The outputs, zero for the moving ones, and the limits at fixed times, in terms of (samples, p, q).
    outputs: ca.SX
    limits: list[Limit]
    uses: InputUses
