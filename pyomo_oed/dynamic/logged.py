"""Runs during which some inputs change in steps, as a log records them. The compiled equations serve as they are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Ids
from ..errors import InputError
from ..sensitivities.evaluation import Evaluation
from .integration.passage import Changes
from .solver import DynamicSolver, Schedule


class StepFunction(NamedTuple):
    #: When each step begins. They never fall, and the first is the start of the horizon.
    times: Array
    #: (steps, logged inputs)
    values: Array


class LoggedSolver(DynamicSolver):
    """A point holds the inputs at the start, the number of its log, the step at which it is read, and its time."""

    def __init__(self, solver: DynamicSolver, positions: Mapping[str, list[int]], logs: Sequence[StepFunction]) -> None:
        """`positions` has the inputs that each logged quantity sets, which are several for a Profile."""
        vars(self).update(vars(solver))
        self._logs = logs
        self._names = list(positions)
        self._positions = np.concatenate(list(positions.values()))
        self._columns = np.repeat(np.arange(len(positions)), [len(own) for own in positions.values()])
        for name, own in positions.items():
            self._require_loggable(name, own)

    def _require_loggable(self, name: str, positions: list[int]) -> None:
        if self._uses.is_pinned[positions].any():
            raise InputError(
                f"{name} cannot be logged: an equation or an output uses the value that it has at one fixed time, "
                f"such as the start, or something that follows from that value. Give that value an input of its own."
            )
        if not self._uses.acts[positions].any():
            raise InputError(
                f"{name} cannot be logged, since it only sets how a run starts. If the column holds measurements of a "
                "state, call it by the name of that output."
            )

    def _run(
        self, first: Evaluation, inputs: Array, thetas: Array, lanes: Ids, points: Array, differencing: bool
    ) -> Evaluation:
        result = Evaluation.blank(len(points), len(self._moving), self._parameters)
        result.jumped = np.zeros(len(points), bool)
        result.off_branch = None if first.off_branch is None else first.off_branch[lanes]
        numbers = points[:, self._inputs].astype(int)
        for number in np.unique(numbers).tolist():
            log = self._logs[number]
            rows = numbers == number
            own, own_lanes = np.unique(lanes[rows], return_inverse=True)
            schedule, steps = self._schedule_of_log(log, own_lanes, points[rows], len(own))
            changes = self._changes(log.values[steps][:, self._columns], inputs[own], thetas[own])
            self._require_fixed_switches(changes, self._start(first.part(own), inputs[own], thetas[own])[1])
            found = self._follow(first.part(own), inputs[own], thetas[own], schedule, differencing, changes)
            result.overwrite(rows, found)
            if found.jumped is not None:
                result.jumped[rows] = found.jumped
        return result

    def _schedule_of_log(self, log: StepFunction, lanes: Ids, points: Array, count: int) -> tuple[Schedule, Ids]:
        """Return one schedule for all `count` lanes, with a stop at each step and reading; and each stop's step."""
        # Complex numbers sort by the time, and then by the step. Several steps may begin at one time.
        readings = points[:, -1] + 1j * points[:, -2]
        samples = self._sample_times + 1j * (np.searchsorted(log.times, self._sample_times, side="right") - 1)
        beginnings = log.times + 1j * np.arange(len(log.times))
        wanted = np.append(readings, samples)
        stops = np.union1d(wanted, beginnings[log.times <= wanted.real.max()])
        schedule = Schedule(
            times=np.tile(stops.real, (count, 1)),
            lanes=lanes,
            slots=np.searchsorted(stops, readings),
            sample_slots=np.tile(np.searchsorted(stops, samples)[self._sample_slots], (count, 1)),
        )
        return schedule, stops.imag.astype(int)

    def _changes(self, values: Array, inputs: Array, thetas: Array) -> Changes:
        """Return the changes of each lane's constants, from the logged inputs' `values` at each stop."""
        logged = np.broadcast_to(values, (len(inputs), *values.shape))
        if not self._uses.moves_statics[self._positions].any():
            return Changes(self._positions, logged)
        statics = np.array([self._statics(values, *lane) for lane in zip(inputs, thetas)])
        positions = self._inputs + self._parameters + np.arange(statics.shape[2])
        return Changes(np.append(self._positions, positions), np.concatenate([logged, statics], axis=2))

    def _statics(self, values: Array, inputs: Array, theta: Array) -> Array:
        """Return q and its sensitivities at each stop of one lane, such as a rate constant at each temperature."""
        points = np.tile(inputs, (len(values), 1))
        points[:, self._positions] = values
        found = self._initial.exact(points, theta) if self._directions else self._initial.solve(points, theta)[0]
        constants = self._start(found, points, np.tile(theta, (len(points), 1)))[1]
        return constants[:, self._inputs + self._parameters :]

    def _require_fixed_switches(self, changes: Changes, constants: Array) -> None:
        """Refuse switches whose times move with the log, since the stops are those of the first values."""
        if all(stage.stops is None for stage in self.horizon.stages):
            return
        extremes = np.union1d(changes.values[0].argmin(axis=0), changes.values[0].argmax(axis=0))
        for stops in (stage.stops for stage in self.horizon.stages if stage.stops is not None):
            times = stops(np.array([changes.applied(constants, stop)[0, : stops.constant_count] for stop in extremes]))
            if not np.allclose(times, times[:1], rtol=1e-9, atol=0, equal_nan=True):
                raise InputError(
                    f"The time of a switch or a pulse in the model depends on one of {', '.join(self._names)}, which "
                    "therefore cannot be logged. Give that time an input of its own."
                )
