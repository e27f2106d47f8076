"""Runs during which some inputs change in steps, as a log records them. The compiled equations serve as they are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Ids
from ..errors import InputError
from ..sensitivities.evaluation import Evaluation
from .integration.horizon import Purpose
from .integration.stage_problem import ConstantChanges
from .reading_times import ReadingTimes
from .sensitivity_pattern import SensitivityPattern
from .solver import DynamicSolver

#: A switch whose time moves by less than this share, over the whole range of a log, counts as fixed.
_SWITCH_TIME_RTOL = 1e-9


class StepFunction(NamedTuple):
    """The logged inputs of one run, each value of which holds until the next."""

    #: The time at which each step begins. They never fall, and the first is the start of the horizon.
    times: Array
    #: The values, as (steps, logged quantities).
    values: Array


class LoggedSolver(DynamicSolver):
    """A DynamicSolver for logged runs.

    A point holds the inputs at the start, the number of its log, the step at which it is read, and its time.
    """

    def __init__(self, solver: DynamicSolver, positions: Mapping[str, list[int]], logs: Sequence[StepFunction]) -> None:
        """Share the `solver`'s equations. `positions` has the inputs that each logged quantity sets.

        Those are several for a Profile.
        """
        vars(self).update(vars(solver))
        self._logs = logs
        self._names = list(positions)
        #: The inputs that are logged, and the column of a log that each takes its values from.
        self._positions = np.concatenate(list(positions.values()))
        self._columns = np.repeat(np.arange(len(positions)), [len(inputs) for inputs in positions.values()])
        for name, inputs in positions.items():
            self._require_loggable(name, inputs)

    def _require_loggable(self, name: str, positions: list[int]) -> None:
        """Refuse a quantity whose inputs, at these `positions`, cannot change during a run."""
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

    def _most_stops(self, lanes: Ids) -> int:
        """Count the steps of the longest log too, since each is a stop."""
        return super()._most_stops(lanes) + max(len(log.times) for log in self._logs)

    def _evaluate(
        self, start: Evaluation, inputs: Array, thetas: Array, lanes: Ids, points: Array, purpose: Purpose
    ) -> Evaluation:
        """Evaluate the points log by log, since the lanes of one integration must share their times."""
        result = Evaluation.blank(len(points), len(self._moving), self._parameter_count)
        result.jumped = np.zeros(len(points), bool)
        result.off_branch = None if start.off_branch is None else start.off_branch[lanes]
        log_numbers = points[:, self._input_count].astype(int)
        for number in np.unique(log_numbers).tolist():
            rows = log_numbers == number
            used, renumbered = np.unique(lanes[rows], return_inverse=True)
            part = self._evaluate_log(
                self._logs[number], start.part(used), inputs[used], thetas[used], renumbered, points[rows], purpose
            )
            result.overwrite(rows, part)
            if part.jumped is not None:
                result.jumped[rows] = part.jumped
        return result

    def _evaluate_log(
        self,
        log: StepFunction,
        start: Evaluation,
        inputs: Array,
        thetas: Array,
        lanes: Ids,
        points: Array,
        purpose: Purpose,
    ) -> Evaluation:
        """Evaluate points that all belong to one log."""
        timetable, steps = self._timetable_of_log(log, lanes, points, len(inputs))
        pattern = self._pattern(purpose)
        changes = self._constant_changes(log.values[steps][:, self._columns], inputs, thetas, pattern)
        self._require_fixed_switches(changes, self._constants(start, inputs, thetas, pattern))
        return self._integrate(start, inputs, thetas, timetable, purpose, changes)

    def _timetable_of_log(
        self, log: StepFunction, lanes: Ids, points: Array, lane_count: int
    ) -> tuple[ReadingTimes, Ids]:
        """Return the times that all lanes share, with a stop at each step and reading; and the step of each stop."""
        readings = _sort_keys(times=points[:, -1], steps=points[:, -2])
        samples = _sort_keys(self._fixed_times, np.searchsorted(log.times, self._fixed_times, side="right") - 1)
        step_starts = _sort_keys(log.times, np.arange(len(log.times)))
        wanted = np.append(readings, samples)
        stops = np.union1d(wanted, step_starts[log.times <= wanted.real.max()])
        timetable = ReadingTimes(
            times=np.tile(stops.real, (lane_count, 1)),
            lanes=lanes,
            slots=np.searchsorted(stops, readings),
            sample_slots=np.tile(np.searchsorted(stops, samples)[self._sample_positions], (lane_count, 1)),
        )
        return timetable, stops.imag.astype(int)

    def _constant_changes(
        self, values: Array, inputs: Array, thetas: Array, pattern: SensitivityPattern
    ) -> ConstantChanges:
        """Return the changes of each lane's constants, from the logged inputs' `values` at each stop."""
        logged = np.broadcast_to(values, (len(inputs), *values.shape))
        if not self._uses.moves_statics[self._positions].any():
            return ConstantChanges(self._positions, logged)
        statics = np.array([self._statics_at_stops(values, pattern, *lane) for lane in zip(inputs, thetas)])
        static_positions = self._input_count + self._parameter_count + np.arange(statics.shape[2])
        return ConstantChanges(np.append(self._positions, static_positions), np.concatenate([logged, statics], axis=2))

    def _statics_at_stops(self, values: Array, pattern: SensitivityPattern, inputs: Array, theta: Array) -> Array:
        """Return q and its sensitivities at each stop of one lane, such as a rate constant at each temperature."""
        points = np.tile(inputs, (len(values), 1))
        points[:, self._positions] = values
        if pattern.parameter_count:
            solution = self._initial.exact(points, theta)
        else:
            solution = self._initial.solve(points, theta)[0]
        constants = self._constants(solution, points, np.tile(theta, (len(points), 1)), pattern)
        return constants[:, self._input_count + self._parameter_count :]

    def _require_fixed_switches(self, changes: ConstantChanges, constants: Array) -> None:
        """Refuse switches whose times move with the log, since the stops are those of the first values.

        The first lane is tested, at the stops where a changing constant is least or greatest.
        """
        all_stops = [stage.stops for stage in self.horizon.stages if stage.stops is not None]
        if not all_stops:
            return
        extremes = np.union1d(changes.values[0].argmin(axis=0), changes.values[0].argmax(axis=0))
        at_extremes = np.array([changes.constants_from(stop, constants)[0] for stop in extremes])
        for stops in all_stops:
            times = stops(at_extremes[:, : stops.constant_count])
            if not np.allclose(times, times[:1], rtol=_SWITCH_TIME_RTOL, atol=0, equal_nan=True):
                raise InputError(
                    f"The time of a switch or a pulse in the model depends on one of {', '.join(self._names)}, which "
                    "therefore cannot be logged. Give that time an input of its own."
                )


def _sort_keys(times: Array, steps: Array) -> Array:
    """Return keys that sort by the time and then by the step, since several steps may begin at one time.

    They are complex numbers, which NumPy sorts, unites and searches in just that order.
    """
    return times + 1j * steps
