"""Trajectories across all segments of a DAE, under error control that suits each one's own magnitudes."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...arrays import Array
from ...equations.batched import BUILDING, column
from ..reading.initial_value import Dae
from ..switching.switches import Stops
from .augmented import Augmented, Passage, augment
from .native import NativeIntegrator
from .sundials import SundialsIntegrator

#: Local error tolerances of the generated code and of SUNDIALS: with sensitivities, and for differencing.
_TOLERANCES = {True: (2e-8, 1e-10), False: (1e-12, 1e-13)}
#: For differencing with equations that have sensitivities, whose rounding SUNDIALS cannot be told to ignore.
_DIFFERENCING = (1e-12, 1e-12)


@dataclass
class _Stage:
    system: Augmented | None
    native: NativeIntegrator | None
    fallback: SundialsIntegrator | None
    stops: Stops
    #: Steps stay short where the time is explicit, or one could pass over a pulse.
    longest: float


class Horizon:
    def __init__(self, dae: Dae, parameters: int, to_the_last_digit: bool) -> None:
        """`to_the_last_digit` keeps the relative accuracy of states that decay, as purely relative noise needs."""
        self._starts = np.array([segment.start for segment in dae.segments])
        self._states, self._parameters, self._fine = dae.states.numel(), parameters, to_the_last_digit
        self._algebraic = [segment.algebraic for segment in dae.segments]
        self._stages = []
        span = dae.end - self._starts[0]
        constants = ca.vertcat(dae.initial.constants, dae.statics)
        for segment, end in zip(dae.segments, [*self._starts[1:], dae.end]):
            system = augment(dae, segment, parameters, to_the_last_digit)
            stops = Stops(
                column([*segment.expressions()[:2], segment.watched, segment.bounds]),
                dae.time,
                constants,
                segment.start,
                end,
            )
            longest = span / 200 if ca.depends_on(segment.rates, dae.time) else span
            self._stages.append(_Stage(system, NativeIntegrator.of(system), None, stops, longest))
        self.observed, self.watched = system.observed.numel(), system.watched.numel()
        self._constants, self._plain_constants = dae.initial.constants.numel(), constants.numel()
        self.has_stops = any(stage.stops.exist for stage in self._stages)
        self.compiled = all(stage.native is not None for stage in self._stages)
        #: Lanes that were integrated, and those of them that SUNDIALS had to do.
        self.lanes = self.slow_lanes = 0

    def _fallback(self, number: int) -> SundialsIntegrator:
        stage = self._stages[number]
        with BUILDING:
            if stage.fallback is None:
                assert stage.system is not None
                stage.fallback = SundialsIntegrator(stage.system, self._algebraic[number], self._states)
                stage.system = None
        return stage.fallback

    def __getstate__(self) -> dict[str, object]:
        for number in range(len(self._stages)):
            self._fallback(number)  # CasADi pickles functions, but not loose expressions.
        return {**vars(self), "_algebraic": []}

    def integrate(self, states: Array, constants: Array, times: Array, differencing: bool) -> tuple[Array, Array]:
        """Readings (lanes, times, ·) at `times`, which are sorted in each lane; and which were reached.

        With `differencing`, the values have more digits, and their sensitivities are not to be used.
        """
        aside = differencing and self._parameters > 0
        self.lanes += 0 if aside else len(states)
        theta = np.abs(constants[:, self._constants - self._parameters : self._constants])
        per_parameter = 1 / np.where(theta > 0, theta, 1.0)

        def with_sensitivities(sizes: Array) -> Array:
            return np.hstack([sizes, (sizes[:, :, None] * per_parameter[:, None, :]).reshape(len(sizes), -1)])

        # The absolute tolerances rest on a guess of the magnitudes, which each lane then checks.
        first = np.abs(states[:, : self._states])
        largest = first.max(axis=1, keepdims=True, initial=0.0)
        floors = with_sensitivities(1e-2 * np.where(first > 0, first, 0.1 * np.where(largest > 0, largest, 1.0)))
        readings, reached, peaks = self._across(states, constants, floors, times, aside)
        for _ in range(4):
            sizes = peaks[:, : self._states]
            if self._fine:
                seen = np.abs(readings[:, :, self.observed - self._states : self.observed])
                sizes = np.minimum(sizes, np.where(reached[:, :, None] & (seen > 0), seen, np.inf).min(axis=1))
                peaks = np.minimum(peaks, with_sensitivities(sizes))
            # Far below its state, a sensitivity may be mere rounding, which no step could resolve.
            peaks = np.where(peaks > 0, np.maximum(peaks, 1e-5 * with_sensitivities(sizes)), np.inf)
            peaks[:, self._states :] = np.inf if aside else peaks[:, self._states :]
            again = np.flatnonzero((floors > 3 * peaks).any(axis=1) & (floors.min(axis=1, initial=1.0) > 1e-100))
            if not len(again):
                break
            floors[again] = np.minimum(floors[again], (1e-6 if self._fine else 0.03) * peaks[again])
            new_readings, new_reached, new_peaks = self._across(
                states[again], constants[again], floors[again], times[again], aside
            )
            # A lane that fails only now is chasing rounding errors, and keeps what it had.
            kept = new_reached.sum(axis=1) >= reached[again].sum(axis=1)
            readings[again[kept]], reached[again[kept]] = new_readings[kept], new_reached[kept]
            peaks[np.isinf(peaks)] = 0
            peaks[again] = np.where(kept[:, None], new_peaks, 0.0)
        return readings, reached

    def _across(
        self, states: Array, constants: Array, floors: Array, times: Array, aside: bool
    ) -> tuple[Array, Array, Array]:
        owner = np.searchsorted(self._starts, times, side="right") - 1
        readings, reached = (np.empty((*times.shape, self.observed + self.watched)), np.zeros(times.shape, bool))
        peaks, states = np.abs(states), states.copy()
        lanes, least = np.arange(len(states)), np.full((len(states), self.watched), np.inf)
        guesses: dict[str, Array] = {}
        for number, start in enumerate(self._starts[: owner.max() + 1]):
            lanes = lanes[owner[lanes, -1] >= number]
            if not len(lanes):
                break
            ends = np.minimum(times[lanes, -1:], np.append(self._starts, np.inf)[number + 1])
            columns = np.flatnonzero((owner[lanes] == number).any(axis=0))
            switches = self._stages[number].stops(constants[lanes, : self._plain_constants])
            stops = np.clip(np.hstack([times[lanes][:, columns], switches, ends]), start, ends)
            order = np.argsort(stops, axis=1, kind="stable") if switches.size else None
            ordered = stops if order is None else np.take_along_axis(stops, order, axis=1)
            passage = self._segment(
                number,
                states[lanes],
                constants[lanes],
                floors[lanes],
                ordered,
                lanes,
                guesses,
                len(states),
                aside,
                switches.size > 0,
            )
            if number and self.watched:
                np.minimum(
                    passage.readings[:, :, self.observed :],
                    least[lanes, None],
                    out=passage.readings[:, :, self.observed :],
                )
            rows, slots = np.nonzero(owner[lanes][:, columns] == number)
            source = slots if order is None else np.argsort(order, axis=1)[rows, slots]
            if order is None and len(lanes) == len(states) and len(rows) == len(lanes) * len(columns):
                readings[:, columns[0] if len(columns) else 0 :][:, : len(columns)] = passage.readings[
                    :, : len(columns)
                ]
            else:
                readings[lanes[rows], columns[slots]] = passage.readings[rows, source]
            reached[lanes[rows], columns[slots]] = passage.reached[rows, source]
            states[lanes], least[lanes] = passage.states, passage.readings[:, -1, self.observed :]
            peaks[lanes] = np.fmax(peaks[lanes], passage.peaks)
            lanes = lanes[passage.reached[:, -1]]
        return readings, reached, peaks

    def _segment(
        self,
        number: int,
        states: Array,
        constants: Array,
        floors: Array,
        stops: Array,
        lanes: Array,
        guesses: dict[str, Array],
        total: int,
        aside: bool,
        restart: bool,
    ) -> Passage:
        stage, start = self._stages[number], float(self._starts[number])
        tolerance, fallback_tolerance = _DIFFERENCING if aside else _TOLERANCES[self._parameters > 0]
        if stage.native is None:
            self.slow_lanes += 0 if aside else len(lanes)
            fallback = self._fallback(number)
            known = bool(fallback.names) and all(name in guesses for name in fallback.names)
            guess = np.column_stack([guesses[name][lanes] for name in fallback.names]) if known else None
            passage, last = fallback(states, constants, floors, start, stops, restart, guess, fallback_tolerance)
            for name, values in zip(fallback.names, last.T):
                guesses.setdefault(name, np.full(total, np.nan))[lanes] = values
            return passage
        controlled = np.where(np.arange(floors.shape[1]) < self._states, floors, np.inf) if aside else floors
        passage = stage.native(states, constants, controlled, start, stops, stage.longest, tolerance)
        failed = np.flatnonzero(~passage.reached[:, -1])
        if len(failed):
            self.slow_lanes += 0 if aside else len(failed)
            again = self._fallback(number)(
                states[failed],
                constants[failed],
                floors[failed],
                start,
                stops[failed],
                restart,
                None,
                fallback_tolerance,
            )[0]
            # Where the explicit method got further, as it may just before a blow-up, it stands.
            better = again.reached.sum(axis=1) >= passage.reached[failed].sum(axis=1)
            for name in ("states", "readings", "peaks", "reached"):
                getattr(passage, name)[failed[better]] = getattr(again, name)[better]
        return passage
