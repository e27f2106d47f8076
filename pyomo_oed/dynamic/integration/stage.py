"""One segment's integrators, and the choice between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...arrays import Array, Ids
from ...equations.batched import BUILDING
from ...equations.symbolic import column
from ...steady.square import SquareSystem
from ..dae import Dae, Segment
from ..switching.switches import Stops
from .augmented import Augmented, augment
from .native import NativeIntegrator
from .passage import Leg, Passage
from .sundials import SundialsIntegrator

#: Where the time is explicit, there are at least this many steps across the horizon, or one could pass over a pulse.
_STEPS_IF_TIMED = 200


class Tolerance(NamedTuple):
    """Of the local error. SUNDIALS gathers more global error from the same local one."""

    compiled: float
    sundials: float
    #: False where only the states count, and not their sensitivities.
    of_sensitivities: bool = True


class Guesses:
    """Each lane's latest algebraic variables by name, from which the next segment seeks its own."""

    def __init__(self, lanes: int) -> None:
        self._lanes = lanes
        self._values: dict[str, Array] = {}

    def get(self, names: Sequence[str], lanes: Ids) -> Array | None:
        known = bool(names) and all(name in self._values for name in names)
        return np.column_stack([self._values[name][lanes] for name in names]) if known else None

    def put(self, names: Sequence[str], lanes: Ids, values: Array) -> None:
        for name, latest in zip(names, values.T):
            self._values.setdefault(name, np.full(self._lanes, np.nan))[lanes] = latest


class Stage:
    def __init__(self, dae: Dae, segment: Segment, end: float, parameters: int, with_states: bool) -> None:
        system = augment(dae, segment, parameters, with_states)
        self.observed, self.watched = system.observed.numel(), system.watched.numel()
        switching = column([segment.equations, segment.watched, segment.bounds])
        self.stops = Stops(switching, dae.time, ca.vertcat(dae.initial.constants, dae.statics), segment.start, end)
        span = dae.end - dae.segments[0].start
        self._longest = span / _STEPS_IF_TIMED if ca.depends_on(segment.rates, dae.time) else span
        self._states, self._native = dae.states.numel(), NativeIntegrator.of(system)
        #: Until SUNDIALS is first needed, what it is made from.
        self._fallback: SundialsIntegrator | tuple[Augmented, SquareSystem] = system, segment.algebraic

    @property
    def compiled(self) -> bool:
        return self._native is not None

    def _sundials(self) -> SundialsIntegrator:
        with BUILDING:
            if isinstance(self._fallback, tuple):
                self._fallback = SundialsIntegrator(*self._fallback, self._states)
            return self._fallback

    def __getstate__(self) -> dict[str, object]:
        self._sundials()  # CasADi pickles functions, but not loose expressions.
        return vars(self)

    def integrate(self, leg: Leg, tolerance: Tolerance, lanes: Ids, guesses: Guesses) -> tuple[Passage, int]:
        """Also returns how many lanes SUNDIALS had to do."""
        if self._native is None:
            sundials = self._sundials()
            passage, last = sundials(leg, guesses.get(sundials.names, lanes), tolerance.sundials)
            guesses.put(sundials.names, lanes, last)
            return passage, len(lanes)
        is_state = np.arange(leg.floors.shape[1]) < self._states
        floors = leg.floors if tolerance.of_sensitivities else np.where(is_state, leg.floors, np.inf)
        passage = self._native(replace(leg, floors=floors), self._longest, tolerance.compiled)
        if len(failed := np.flatnonzero(~passage.reached[:, -1])):
            # Where the explicit method got further, as it may just before a blow-up, it stands.
            passage.adopt_further(failed, self._sundials()(leg[failed], None, tolerance.sundials)[0])
        return passage, len(failed)
