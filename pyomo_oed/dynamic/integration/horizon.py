"""Trajectories across all segments of a DAE."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Ids, Mask
from ..dae import Dae
from .choice import Memory
from .floors import Floors
from .passage import Leg, Passage, Tolerance
from .stage import Home, stages_of

#: For exact sensitivities; and for differences, which need far more digits of the states.
_WITH_SENSITIVITIES, _FOR_DIFFERENCES = Tolerance(2e-8, 1e-6, 1e-10), Tolerance(1e-12, 1e-9, 1e-13)
#: For differences of equations that have sensitivities, whose rounding SUNDIALS cannot be told to ignore.
_FOR_AUDITS = Tolerance(1e-12, 1e-9, 1e-12, of_sensitivities=False)
#: Of a batch of at least this many lanes, a few go ahead, to learn the magnitudes and whether it is stiff.
_WORTH_SCOUTS, _SCOUTS = 64, 8
#: The implicit method's error is mostly far below its estimate. It gets the first of these tolerances at which the
#: scouts' readings change by less than the share beside it. A long step's error varies more from lane to lane.
_LOOSER = {3e-5: 2e-7, 1e-5: 2e-7, 4e-6: 7e-7}
#: Where none will do, errors pile up, as in an oscillation. It is then tightened in proportion, by at most this.
_MOST_TIGHTER = 30
#: A reading that changes by this share is a zero with its rounding, which no tolerance would settle.
_ALL_ROUNDING = 1e-3
#: The implicit method costs about as much as this many explicit steps, and that many more for each stop.
_STEPS_OF_A_STIFF_RUN, _STEPS_OF_A_STOP = 500, 3
#: Each pass can reveal a yet smaller magnitude.
_MOST_REPEATS = 4


class _Batch(NamedTuple):
    states: Array
    constants: Array
    times: Array
    #: Which lanes are known to need the implicit method. Integrating adds to it.
    stiff: Mask
    tolerance: Tolerance

    def part(self, lanes: Ids) -> _Batch:
        return _Batch(self.states[lanes], self.constants[lanes], self.times[lanes], self.stiff[lanes], self.tolerance)


class _Trajectories(NamedTuple):
    #: (lanes, times, observed and then the minima of the watched)
    readings: Array
    reached: Mask
    #: The largest magnitude that each state has had.
    peaks: Array


class Horizon:
    def __init__(self, dae: Dae, parameters: int, to_the_last_digit: bool, home: Home | None) -> None:
        """`to_the_last_digit` keeps the relative accuracy of states that decay, as purely relative noise needs."""
        self.stages = stages_of(dae, parameters, to_the_last_digit, home)
        self._starts = np.array([stage.start for stage in self.stages])
        self._states, self._parameters, self._fine = dae.states.numel(), parameters, to_the_last_digit
        self._observed = dae.segments[0].observed.numel() * (1 + parameters) + (self._states if self._fine else 0)
        self._watched = 2 * dae.segments[0].watched.numel()
        self._constants = dae.initial.constants.numel()
        self._plain_constants = self._constants + dae.statics.numel()
        self.has_stops = any(stage.stops is not None for stage in self.stages)
        self.compiled = all(stage.generated for stage in self.stages)
        #: Lanes that were integrated, and those of them that SUNDIALS had to do. Audits do not count.
        self.lanes = self.slow_lanes = 0
        #: At the tolerance of an audit, the explicit method is slow to notice what a sweep has found already.
        self._is_stiff = False

    def of_unknowns(self) -> Horizon:
        """The same, but its readings are the states and the algebraic variables, filled up with zeros."""
        own = dict.fromkeys(stage.integrators for stage in self.stages)
        algebraic = max(len(integrators.family.names) for integrators in own)
        others, twin = {integrators: integrators.of_unknowns(algebraic) for integrators in own}, copy.copy(self)
        stages = [replace(stage, integrators=others[stage.integrators]) for stage in self.stages]
        observed = (self._states + algebraic) * (1 + self._parameters) + (self._states if self._fine else 0)
        vars(twin).update(stages=stages, _observed=observed, _watched=0)
        return twin

    def integrate(self, states: Array, constants: Array, times: Array, differencing: bool) -> tuple[Array, Mask]:
        """Readings (lanes, times, ·) at `times`, which are sorted in each lane; and which were reached.

        The others are NaN, but for the minima of the watched, which hold as far as the lane got. With `differencing`,
        the values have more digits, but their sensitivities are unusable.
        """
        tolerance = _FOR_DIFFERENCES if not self._parameters else _FOR_AUDITS if differencing else _WITH_SENSITIVITIES
        started = np.isfinite(states).all(axis=1) & np.isfinite(constants).all(axis=1)
        if started.all():
            readings, reached = self._controlled(states, constants, times, tolerance)
        else:
            readings = np.full((*times.shape, self._observed + self._watched), np.nan)
            reached = np.zeros(times.shape, bool)
            if started.any():
                found = self._controlled(states[started], constants[started], times[started], tolerance)
                readings[started], reached[started] = found
        readings[~reached, : self._observed] = np.nan
        return readings, reached

    def _controlled(self, states: Array, constants: Array, times: Array, tolerance: Tolerance) -> tuple[Array, Mask]:
        """Scouts spare most lanes a try with the wrong method, and one with the wrong floors."""
        count = len(states)
        batch = _Batch(states, constants, times, np.full(count, self._is_stiff and tolerance == _FOR_AUDITS), tolerance)
        self.lanes += count if tolerance.of_sensitivities else 0
        floors = self._floors(batch)
        if count < _WORTH_SCOUTS or not self.compiled:
            found = self._repeated(batch, floors)
            self._is_stiff |= bool(batch.stiff.all())
            return found
        scouts = batch.part(np.linspace(0, count - 1, _SCOUTS).astype(int))
        learnt = self._floors(scouts)
        careful = self._repeated(scouts, learnt)
        batch.stiff[:] = scouts.stiff.all()
        self._is_stiff |= bool(scouts.stiff.all())
        if tolerance == _WITH_SENSITIVITIES and scouts.stiff.all():
            batch = batch._replace(tolerance=self._sufficient(scouts, learnt, *careful))
        is_lowered = floors.lower_like(learnt)
        readings, reached = self._repeated(batch, floors)
        is_adapted = is_lowered or batch.tolerance != tolerance
        if is_adapted and len(failed := np.flatnonzero(~reached[:, -1])):  # What the scouts chose may be to blame.
            again = batch.part(failed)._replace(tolerance=tolerance)
            readings[failed], reached[failed] = self._repeated(again, self._floors(again))
        return readings, reached

    def _sufficient(self, scouts: _Batch, floors: Floors, careful: Array, reached: Mask) -> Tolerance:
        """`careful` are the scouts' readings at their own tolerance."""
        if not reached.all():
            return scouts.tolerance
        compared = self._observed + self._watched // 2
        sizes = np.abs(careful if self._fine else np.abs(careful).max(axis=1, keepdims=True))
        # A limit's slack counts by the size of its terms.
        sizes = np.concatenate([sizes[:, :, : self._observed], sizes[:, :, compared:]], axis=2)
        for implicit, share in _LOOSER.items():
            tolerance = scouts.tolerance._replace(implicit=implicit)
            trial = self._across(scouts._replace(tolerance=tolerance), floors.values)
            changes = np.abs(trial.readings - careful)[:, :, :compared]
            if trial.reached.all() and (changes <= share * sizes).all():
                return tolerance
        shares = changes / sizes.max(axis=1, keepdims=True)
        excess = shares[shares < _ALL_ROUNDING].max(initial=share) / share if trial.reached.all() else 1.0
        return scouts.tolerance._replace(implicit=scouts.tolerance.implicit / min(float(excess), _MOST_TIGHTER))

    def _floors(self, batch: _Batch) -> Floors:
        thetas = batch.constants[:, self._constants - self._parameters : self._constants]
        return Floors(batch.states[:, : self._states], thetas, self._fine)

    def _repeated(self, batch: _Batch, floors: Floors) -> tuple[Array, Mask]:
        """Lanes whose magnitudes turn out far below their floors go again."""
        readings, reached, peaks = self._across(batch, floors.values)
        for _ in range(_MOST_REPEATS):
            magnitudes = floors.magnitudes(peaks, self._least_states(readings, reached) if self._fine else None)
            if not batch.tolerance.of_sensitivities:
                magnitudes[:, self._states :] = np.inf
            again, lowered = floors.too_high_for(magnitudes)
            if not len(again):
                break
            new = self._across(batch.part(again), lowered)
            # A lane that fails only now is chasing rounding errors, and keeps what it had.
            kept = new.reached.sum(axis=1) >= reached[again].sum(axis=1)
            readings[again[kept]], reached[again[kept]] = new.readings[kept], new.reached[kept]
            floors.values[again[kept]] = lowered[kept]
            peaks = np.where(np.isinf(magnitudes), 0.0, magnitudes)
            peaks[again] = np.where(kept[:, None], new.peaks, 0.0)
        return readings, reached

    def _least_states(self, readings: Array, reached: Mask) -> Array:
        """Each state's least magnitude at a reading, apart from zero."""
        seen = np.abs(readings[:, :, self._observed - self._states : self._observed])
        return np.asarray(np.where(reached[:, :, None] & (seen > 0), seen, np.inf).min(axis=1))

    def _across(self, batch: _Batch, floors: Array) -> _Trajectories:
        """Each lane goes from stage to stage until its last time, or until it fails."""
        times, states, count = batch.times, batch.states.copy(), len(batch.states)
        owners = np.searchsorted(self._starts, times, side="right") - 1
        readings, reached = np.empty((*times.shape, self._observed + self._watched)), np.zeros(times.shape, bool)
        found, memory = _Trajectories(readings, reached, np.abs(states)), Memory(batch.stiff)
        lanes, least = np.arange(count), np.full((count, self._watched), np.inf)
        steps: float = _STEPS_OF_A_STIFF_RUN + _STEPS_OF_A_STOP * (times.shape[1] + len(self.stages))
        steps *= max(1.0, _WITH_SENSITIVITIES.implicit / batch.tolerance.implicit) ** 0.25  # by its estimate's order
        short_step = float(times[:, -1].max() - self._starts[0]) / steps
        for number, stage in enumerate(self.stages):
            if not len(lanes := lanes[owners[lanes, -1] >= number]):
                break
            wanted, constants = owners[lanes] == number, batch.constants[lanes]
            stops, order = self._stops(number, times[lanes], wanted, constants)
            leg = Leg(
                states=states[lanes],
                algebraic=np.zeros((len(lanes), 0)),
                constants=stage.constants(constants, self._plain_constants),
                floors=floors[lanes],
                stops=stops,
                start=stage.start,
                has_switches=order is not None,
                longest_step=stage.longest_step,
                short_step=short_step,
                tolerance=batch.tolerance,
            )
            passage = stage.integrators.integrate(leg, lanes, memory, stage.generated)
            minima = passage.readings[:, :, self._observed :]
            if number:
                np.fmin(minima, least[lanes, None], out=minima)
            _enter(found, passage, lanes, wanted, order)
            states[lanes], least[lanes] = passage.states, minima[:, -1]
            lanes = lanes[passage.reached[:, -1]]
        failed, times_missed = np.nonzero(~reached)
        readings[failed, times_missed, self._observed :] = least[failed]
        self.slow_lanes += memory.fallbacks if batch.tolerance.of_sensitivities else 0
        return found

    def _stops(self, number: int, times: Array, wanted: Mask, constants: Array) -> tuple[Array, Array | None]:
        """A stage's wanted times, its switches and its end, sorted; and if there are switches, the sorting order."""
        ends, stage = np.minimum(times[:, -1:], np.append(self._starts, np.inf)[number + 1]), self.stages[number]
        switches = times[:, :0] if stage.stops is None else stage.stops(constants[:, : self._plain_constants])
        stops = np.clip(np.hstack([times[:, wanted.any(axis=0)], switches, ends]), stage.start, ends)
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
