"""Trajectories across all segments of a DAE."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Ids, Mask
from ..dae import Dae
from .floors import Floors
from .passage import Leg, Passage
from .stage import Guesses, Stage, Tolerance

#: For exact sensitivities; and for differences, which need far more digits of the states.
_WITH_SENSITIVITIES, _FOR_DIFFERENCES = Tolerance(2e-8, 1e-10), Tolerance(1e-12, 1e-13)
#: For differences of equations that have sensitivities, whose rounding SUNDIALS cannot be told to ignore.
_FOR_AUDITS = Tolerance(1e-12, 1e-12, of_sensitivities=False)
#: Each pass can reveal a yet smaller magnitude.
_MOST_REPEATS = 4


class _Trajectories(NamedTuple):
    #: (lanes, times, observed and then the minima of the watched)
    readings: Array
    reached: Mask
    #: The largest magnitude that each state has had.
    peaks: Array


class Horizon:
    def __init__(self, dae: Dae, parameters: int, to_the_last_digit: bool) -> None:
        """`to_the_last_digit` keeps the relative accuracy of states that decay, as purely relative noise needs."""
        self._starts = np.array([segment.start for segment in dae.segments])
        self._states, self._parameters, self._fine = dae.states.numel(), parameters, to_the_last_digit
        ends = [*self._starts[1:], dae.end]
        self._stages = [Stage(dae, s, end, parameters, to_the_last_digit) for s, end in zip(dae.segments, ends)]
        self._observed, self._watched = self._stages[-1].observed, self._stages[-1].watched
        self._constants = dae.initial.constants.numel()
        self._plain_constants = self._constants + dae.statics.numel()
        self.has_stops = any(stage.stops.exist for stage in self._stages)
        self.compiled = all(stage.compiled for stage in self._stages)
        #: Lanes that were integrated, and those of them that SUNDIALS had to do. Audits do not count.
        self.lanes = self.slow_lanes = 0

    def integrate(self, states: Array, constants: Array, times: Array, differencing: bool) -> tuple[Array, Mask]:
        """Readings (lanes, times, ·) at `times`, which are sorted in each lane; and which were reached.

        The others are NaN. With `differencing`, the values have more digits, but their sensitivities are unusable.
        """
        tolerance = _FOR_DIFFERENCES if not self._parameters else _FOR_AUDITS if differencing else _WITH_SENSITIVITIES
        started = np.isfinite(states).all(axis=1) & np.isfinite(constants).all(axis=1)
        if started.all():
            readings, reached = self._controlled(states, constants, times, tolerance)
        else:
            readings, reached = np.empty((*times.shape, self._observed + self._watched)), np.zeros(times.shape, bool)
            if started.any():
                found = self._controlled(states[started], constants[started], times[started], tolerance)
                readings[started], reached[started] = found
        readings[~reached] = np.nan
        return readings, reached

    def _controlled(self, states: Array, constants: Array, times: Array, tolerance: Tolerance) -> tuple[Array, Mask]:
        """Lanes whose magnitudes turn out far below their floors go again."""
        self.lanes += len(states) if tolerance.of_sensitivities else 0
        thetas = constants[:, self._constants - self._parameters : self._constants]
        floors = Floors(states[:, : self._states], thetas, self._fine)
        readings, reached, peaks = self._across(states, constants, floors.values, times, tolerance)
        for _ in range(_MOST_REPEATS):
            magnitudes = floors.magnitudes(peaks, self._least_states(readings, reached) if self._fine else None)
            if not tolerance.of_sensitivities:
                magnitudes[:, self._states :] = np.inf
            if not len(again := floors.lower_to(magnitudes)):
                break
            new = self._across(states[again], constants[again], floors.values[again], times[again], tolerance)
            # A lane that fails only now is chasing rounding errors, and keeps what it had.
            kept = new.reached.sum(axis=1) >= reached[again].sum(axis=1)
            readings[again[kept]], reached[again[kept]] = new.readings[kept], new.reached[kept]
            peaks = np.where(np.isinf(magnitudes), 0.0, magnitudes)
            peaks[again] = np.where(kept[:, None], new.peaks, 0.0)
        return readings, reached

    def _least_states(self, readings: Array, reached: Mask) -> Array:
        """Each state's least magnitude at a reading, apart from zero."""
        seen = np.abs(readings[:, :, self._observed - self._states : self._observed])
        return np.asarray(np.where(reached[:, :, None] & (seen > 0), seen, np.inf).min(axis=1))

    def _across(
        self, states: Array, constants: Array, floors: Array, times: Array, tolerance: Tolerance
    ) -> _Trajectories:
        """Each lane goes from segment to segment until its last time, or until it fails."""
        owners, count = np.searchsorted(self._starts, times, side="right") - 1, len(states)
        readings, reached = np.empty((*times.shape, self._observed + self._watched)), np.zeros(times.shape, bool)
        found, states = _Trajectories(readings, reached, np.abs(states)), states.copy()
        lanes, least, guesses = np.arange(count), np.full((count, self._watched), np.inf), Guesses(count)
        for number, stage in enumerate(self._stages):
            if not len(lanes := lanes[owners[lanes, -1] >= number]):
                break
            wanted = owners[lanes] == number
            stops, order = self._stops(number, times[lanes], wanted, constants[lanes])
            start, has_switches = float(self._starts[number]), order is not None
            leg = Leg(start, states[lanes], constants[lanes], floors[lanes], stops, has_switches)
            passage, slow = stage.integrate(leg, tolerance, lanes, guesses)
            self.slow_lanes += slow if tolerance.of_sensitivities else 0
            minima = passage.readings[:, :, self._observed :]
            if number:
                np.minimum(minima, least[lanes, None], out=minima)
            _enter(found, passage, lanes, wanted, order)
            states[lanes], least[lanes] = passage.states, minima[:, -1]
            lanes = lanes[passage.reached[:, -1]]
        return found

    def _stops(self, number: int, times: Array, wanted: Mask, constants: Array) -> tuple[Array, Array | None]:
        """A segment's wanted times, its switches and its end, sorted; and if there are switches, the sorting order."""
        ends = np.minimum(times[:, -1:], np.append(self._starts, np.inf)[number + 1])
        switches = self._stages[number].stops(constants[:, : self._plain_constants])
        stops = np.clip(np.hstack([times[:, wanted.any(axis=0)], switches, ends]), self._starts[number], ends)
        if not switches.size:
            return stops, None
        order = np.argsort(stops, axis=1, kind="stable")
        return np.take_along_axis(stops, order, axis=1), order


def _enter(found: _Trajectories, passage: Passage, lanes: Ids, wanted: Mask, order: Array | None) -> None:
    """Copies a segment's `wanted` readings to their places."""
    columns = np.flatnonzero(wanted.any(axis=0))
    rows, slots = np.nonzero(wanted[:, columns])
    source = slots if order is None else np.argsort(order, axis=1)[rows, slots]
    is_one_block = order is None and len(rows) == len(found.readings) * len(columns) > 0
    if is_one_block:  # as on a grid, where it is several times faster
        found.readings[:, columns[0] : columns[-1] + 1] = passage.readings[:, : len(columns)]
    else:
        found.readings[lanes[rows], columns[slots]] = passage.readings[rows, source]
    found.reached[lanes[rows], columns[slots]] = passage.reached[rows, source]
    found.peaks[lanes] = np.fmax(found.peaks[lanes], passage.peaks)
