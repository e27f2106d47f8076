"""The outputs and forward sensitivities of a model that is not discretised.

Candidates that differ only in their time of measurement share one trajectory, which is a *lane* of the integration.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..arrays import Array, Ids, Mask, distinct_rows
from ..equations.batched import Batched
from ..equations.symbolic import by_rows, column, depends, directional_beyond_error, fingerprint
from ..sensitivities.evaluation import Evaluation, Response, Status
from ..sensitivities.former_reasons import with_former_code
from ..sensitivities.reasons import unsolved
from ..steady.roots import RootFinder
from ..steady.solver import SteadySolver
from ..steady.square import SquareSystem, is_violated, values_and_bounds
from ..steady.structure import nonlinear_unknowns
from .dae import Dae
from .degrees import Degrees
from .integration.augmented import GLOBAL_ERROR
from .integration.horizon import Horizon, Integration
from .integration.stage import NominalStart
from .integration.stage_problem import ConstantChanges
from .reading_times import ReadingTimes, merge_reading_times
from .tracking.tracker import DynamicTracker, Readout

#: The trajectories in a chunk for generated code, which needs many to repay the overhead of a call.
_COMPILED_CHUNK = 1024
#: The trajectories in a chunk for SUNDIALS, which takes long over few.
_SUNDIALS_CHUNK = 32
#: A chunk holds at most this many states and sensitivities, so that the cores share even a large model's small grid.
_MAX_STATES_PER_CHUNK = 2**17
#: SUNDIALS runs on one thread at a time, so threads pay only while it gets less than this share of the lanes.
_MAX_SLOW_SHARE = 0.01
#: The reason for a candidate whose time no integrator reaches.
_FAILED = unsolved(
    "before then the trajectory blows up, or needs a root that does not exist or that the "
    "starting values of the algebraic variables miss"
)
#: The reason for one that no refinement settles.
_UNRESOLVED = unsolved(
    "before then the trajectory amplifies the smallest errors so much that no two integrations "
    "agree. If something grows from a trace, make that trace a state (the product x, and not the reactant 1 - x), or "
    "its logarithm; otherwise read it earlier"
)
#: This enters the fingerprint of every integrated model. Change it when a correction changes their numbers.
_METHODS_VERSION = b"growth from a trace"
#: Maps the name that an attribute has in older pickles to its present one.
_RENAMED_ATTRIBUTES = {
    "_parameters": "_parameter_count",
    "_directions": "_sensitivity_count",
    "_inputs": "_input_count",
    "_states": "_state_count",
    "_observed": "_observed_count",
    "_surfaces": "_surface_count",
    "_sample_times": "_fixed_times",
    "_sample_slots": "_sample_positions",
    "_fixed": "_fixed_time_function",
    "_described": "_description",
}


class _FixedTimeValues(NamedTuple):
    """What follows from the samples at fixed times. Each array has a row for each lane."""

    outputs: Array
    sensitivities: Array
    limit_values: Array
    limit_bounds: Array
    #: The size of the states in each limit, which is the scale of its error.
    limit_scales: Array


class DynamicSolver:
    """The `Solver` of an initial-value problem. A point holds the inputs, and then the time of measurement if any."""

    #: The relative error of the outputs, at the tolerance for differences.
    noise = 1e-12

    def __init__(self, dae: Dae, nominal: Array, parameter_count: int, exact: bool, purely_relative: bool) -> None:
        """Prepare the integration. `nominal` holds the model's own values of the inputs and the parameters.

        With `exact`, sensitivities are integrated too. With `purely_relative`, states that decay keep their relative
        accuracy, as purely relative noise needs.
        """
        self._parameter_count = parameter_count
        #: The number of parameters to which sensitivities are integrated: all, or none.
        self._sensitivity_count = parameter_count if exact else 0
        self._input_count = len(nominal) - parameter_count
        self._state_count = dae.states.numel()
        self._observed_count = dae.segments[0].observed.numel()
        self._surface_count = dae.surfaces
        self._initial = SteadySolver(dae.initial, RootFinder(dae.initial, nominal), parameter_count)
        self.horizon = Horizon(dae, self._sensitivity_count, purely_relative, self._nominal_start(dae, nominal))
        self.external = dae.initial.external
        self._uses = dae.uses
        self._description = _describe(dae)
        self._degrees = Degrees(dae)

        # What is read, and when.
        self._moving = np.array(dae.moving)
        self._sampled = np.array([position for position, _ in dae.sampled], dtype=int)
        self._first_time = dae.segments[0].start
        sample_times = [time for _, time in dae.sampled]
        # A reading at the start shows the size of a state that a limit asks to end at zero.
        self._fixed_times = np.unique([*sample_times, self._first_time] if dae.limits else sample_times)
        self._sample_positions = np.searchsorted(self._fixed_times, sample_times)

        # How the outputs and the limits follow from the readings.
        self._zero_bounds = _zero_bounds(dae)
        self._watch_reasons = dae.watch_reasons
        self._limit_reasons = [limit.reason for limit in dae.limits]
        self._fixed_time_function = _fixed_time_function(dae, self._sensitivity_count)
        p = dae.initial.constants
        limit_sides = values_and_bounds(dae.limits)
        readout = ca.Function("readout", [dae.samples, p, dae.statics], [dae.outputs, *limit_sides])
        self._readout = Readout(
            readout, self._sampled, self._fixed_times[self._sample_positions], self._moving, dae.end
        )

        equations = [expression for segment in dae.segments for expression in segment.solution_expressions()]
        path_limits = [expression for segment in dae.segments for expression in segment.limit_expressions()]
        self.reaches = self._initial.reaches | depends(column([*equations, dae.outputs]), p)
        self.matters = self.reaches | self._initial.matters | depends(column([*path_limits, *limit_sides]), p)

    def _nominal_start(self, dae: Dae, nominal: Array) -> NominalStart | None:
        """Return the start of the model's own run, if it is known and needed to choose among algebraic roots."""
        if not np.isfinite(nominal).all() or not _may_have_several_roots(dae.segments[0].algebraic):
            return None
        inputs, theta = np.split(nominal, [self._input_count])
        start = self._initial.solve(inputs[None], theta)[0]
        states, statics = np.split(start.outputs[0], [self._state_count])
        return NominalStart(states, np.append(nominal, statics))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. An older one has other names for some attributes, and reasons without codes."""
        vars(self).update({_RENAMED_ATTRIBUTES.get(name, name): value for name, value in state.items()})
        self._watch_reasons = [with_former_code(reason) for reason in self._watch_reasons]
        self._limit_reasons = [with_former_code(reason) for reason in self._limit_reasons]

    @property
    def is_outdated(self) -> bool:
        """Whether it comes from a pickle of a release that judged roots and limits by other rules."""
        return self._initial.is_outdated

    @property
    def chunk_size(self) -> int:
        """The number of trajectories to integrate in one call."""
        size = _COMPILED_CHUNK if self.horizon.compiled else _SUNDIALS_CHUNK
        per_lane = self._state_count * (1 + self._parameter_count)
        while size > _SUNDIALS_CHUNK and size * per_lane > _MAX_STATES_PER_CHUNK:
            size //= 2
        return size

    @property
    def threaded(self) -> bool:
        """Whether several threads would be faster than one."""
        if not self.horizon.compiled or self.external.callbacks:
            return False
        return self.horizon.slow_lanes <= _MAX_SLOW_SHARE * self.horizon.lanes

    @property
    def has_branches(self) -> bool:
        return self._initial.has_branches

    @property
    def guess(self) -> str | None:
        """A note that the choice among several roots was a guess, if it was."""
        guesses = [self._initial.guess, *(stage.integrators.guess for stage in self.horizon.stages)]
        return next(filter(None, guesses), None)

    def fingerprint(self) -> bytes:
        return self._initial.fingerprint() + fingerprint(self._fixed_time_function.function) + self._description

    def for_made_runs(self) -> DynamicSolver:
        """Return a copy whose initial conditions may cross their bounds. A trajectory goes on beyond them anyway."""
        twin = copy.copy(self)
        vars(twin).update(_initial=self._initial.for_made_runs())
        return twin

    def degrees(self, constants: Array) -> Array:
        return self._degrees(constants, self._initial.degrees(constants))

    def tracker(self) -> DynamicTracker | None:
        """Return a new tracker, or None if there are no exact sensitivities or the equations may jump."""
        if not self._sensitivity_count or self._surface_count:
            return None
        return DynamicTracker(self._initial.tracker(), self.horizon, self._readout, len(self._watch_reasons))

    def exact(self, points: Array, theta: Array) -> Evaluation:
        """Return the outputs with their exact sensitivities."""
        inputs, thetas, lanes = self._lanes(points, theta)
        start = self._initial.exact(inputs, thetas)
        return self._evaluate(start, inputs, thetas, lanes, points, differencing=False)

    def values(self, points: Array, theta: Array) -> Evaluation:
        """Return the outputs alone."""
        inputs, thetas, lanes = self._lanes(points, theta)
        start = self._initial.values(inputs, thetas)
        return self._evaluate(start, inputs, thetas, lanes, points, differencing=True)

    def _lanes(self, points: Array, theta: Array) -> tuple[Array, Array, Ids]:
        """Return the inputs and the parameters of each distinct trajectory, and the lane of each point."""
        inputs = points[:, : self._input_count]
        if theta.ndim == 1:
            inputs, lanes = distinct_rows(inputs)
            return inputs, np.tile(theta, (len(inputs), 1)), lanes
        constants, lanes = distinct_rows(np.hstack([inputs, theta]))
        return constants[:, : self._input_count], constants[:, self._input_count :], lanes

    def continuation(self, points: Array, searches_first: bool) -> Callable[[Array], Evaluation]:
        """Return `exact` as a function of the parameters. An integration gains nothing from an earlier one."""
        return partial(self.exact, points)

    def response(self, points: Array, theta: Array) -> tuple[Evaluation, Response]:
        """Return the outputs to the accuracy that differences need, and a function that gives them at other θ."""
        inputs, lane_thetas, lanes = self._lanes(points, theta)
        start, respond_at_start = self._initial.response(inputs, lane_thetas)

        def respond(rows: Array, thetas: Array) -> Array:
            # Each distinct pair of a lane and its new parameters is a new lane.
            pairs, new_lanes = distinct_rows(np.column_stack([lanes[rows], thetas]))
            old_lanes = pairs[:, 0].astype(int)
            new_thetas = pairs[:, 1:]
            new_start = Evaluation.blank(len(pairs), start.outputs.shape[1], self._parameter_count)
            new_start.outputs = respond_at_start(old_lanes, new_thetas)
            result = self._evaluate(
                new_start, inputs[old_lanes], new_thetas, new_lanes, points[rows], differencing=True
            )
            return result.outputs

        return self._evaluate(start, inputs, lane_thetas, lanes, points, differencing=True), respond

    def _evaluate(
        self, start: Evaluation, inputs: Array, thetas: Array, lanes: Ids, points: Array, differencing: bool
    ) -> Evaluation:
        """Evaluate the `points`, of which `lanes` has the lane of each.

        `start` is the initial system's solution. It, the `inputs` and the `thetas` have a row for each lane.
        """
        candidate_times = points[:, -1] if points.shape[1] > self._input_count else None
        timetable = merge_reading_times(
            lanes, len(inputs), candidate_times, self._fixed_times, self._sample_positions, self._first_time
        )
        return self._integrate(start, inputs, thetas, timetable, differencing)

    def _integrate(
        self,
        start: Evaluation,
        inputs: Array,
        thetas: Array,
        timetable: ReadingTimes,
        differencing: bool,
        changes: ConstantChanges | None = None,
    ) -> Evaluation:
        """Integrate each lane from its start, and judge each candidate of the `timetable`."""
        lanes = timetable.lanes
        states = self._first_states(start)
        constants = self._constants(start, inputs, thetas)
        with np.errstate(all="ignore"):
            integration = self.horizon.integrate(states, constants, timetable.times, differencing, changes)
            violations = self._path_violations(integration.readings)
            self._clip_to_zero_bounds(integration.readings, violations)
            at_fixed_times = self._at_fixed_times(integration.readings, timetable, constants)
            outputs, jacobians = self._outputs(integration.readings, timetable, at_fixed_times)
        result = Evaluation(outputs, jacobians, start.status[lanes], start.reasons[lanes])
        result.off_branch = None if start.off_branch is None else start.off_branch[lanes]
        self._judge_trajectories(result, integration, violations, timetable)
        self._judge_fixed_time_limits(result, at_fixed_times, lanes)
        return result

    def _first_states(self, start: Evaluation) -> Array:
        """Return each lane's x(t₀), followed by its sensitivities."""
        values = start.outputs[:, : self._state_count]
        sensitivities = start.jacobians[:, : self._state_count, : self._sensitivity_count]
        return np.hstack([values, sensitivities.reshape(len(values), -1)])

    def _constants(self, start: Evaluation, inputs: Array, thetas: Array) -> Array:
        """Return each lane's (p, q), followed by the sensitivities of q."""
        statics = start.outputs[:, self._state_count :]
        sensitivities = start.jacobians[:, self._state_count :, : self._sensitivity_count]
        return np.hstack([inputs, thetas, statics, sensitivities.reshape(len(statics), -1)])

    def _at_fixed_times(self, readings: Array, timetable: ReadingTimes, constants: Array) -> _FixedTimeValues:
        """Return the outputs and the limits that follow from each lane's samples."""
        lanes = np.arange(len(readings))[:, None]
        slots = timetable.sample_slots
        samples = readings[lanes, slots, self._sampled]
        count = self._sensitivity_count
        columns = self._observed_count + count * self._sampled[:, None] + np.arange(count)
        sensitivities = readings[lanes[:, :, None], slots[:, :, None], columns].reshape(len(readings), -1)
        peaks = np.fmax.reduce(np.abs(readings[:, :, self._sampled]), axis=1)
        return _FixedTimeValues(*self._fixed_time_function(samples, sensitivities, constants, peaks))

    def _outputs(self, readings: Array, timetable: ReadingTimes, fixed: _FixedTimeValues) -> tuple[Array, Array]:
        """Return each candidate's outputs and their Jacobian, from its own time or else from the `fixed` times."""
        lanes = timetable.lanes
        observed_count = self._observed_count
        sensitivity_count = self._sensitivity_count
        output_count = len(self._moving)

        by_candidate = readings.reshape(timetable.times.size, -1)
        rows = lanes * timetable.times.shape[1] + timetable.slots
        if not np.array_equal(rows, np.arange(len(by_candidate))):  # A grid needs no copy.
            by_candidate = by_candidate[rows]
        observed = by_candidate[:, :observed_count]
        sensitivities = by_candidate[:, observed_count : observed_count * (1 + sensitivity_count)]
        sensitivities = sensitivities.reshape(len(lanes), observed_count, sensitivity_count)

        if np.array_equal(self._moving, np.arange(observed_count)):
            outputs = observed.copy()
            jacobians = sensitivities.copy()
        else:
            outputs = fixed.outputs[lanes]
            jacobians = fixed.sensitivities.reshape(len(readings), output_count, sensitivity_count)[lanes]
            is_moving = self._moving >= 0
            outputs[:, is_moving] = observed[:, self._moving[is_moving]]
            jacobians[:, is_moving] = sensitivities[:, self._moving[is_moving]]
        if not sensitivity_count:
            jacobians = np.zeros((len(lanes), output_count, self._parameter_count))
        return outputs, jacobians

    def _minima(self, readings: Array) -> list[Array]:
        """Return the least slack so far of each limit and surface, and minus its size."""
        watched_count = len(self._watch_reasons) + 2 * self._surface_count
        return np.split(readings[:, :, readings.shape[2] - 2 * watched_count :], 2, axis=2)

    def _path_violations(self, readings: Array) -> Mask:
        """Return, as (lanes, times, limits), whether a limit has been broken by more than the integration's error."""
        limit_count = len(self._watch_reasons)
        least_slack, minus_sizes = self._minima(readings)
        return np.asarray(least_slack[:, :, :limit_count] < GLOBAL_ERROR * minus_sizes[:, :, :limit_count])

    def _clip_to_zero_bounds(self, readings: Array, violations: Mask) -> None:
        """Set to zero the readings that are under their lower bound of zero by no more than the error."""
        for position, limit in self._zero_bounds:
            values = readings[:, :, position]
            values[(values < 0) & ~violations[:, :, limit]] = 0.0

    def _judge_trajectories(
        self, result: Evaluation, integration: Integration, violations: Mask, timetable: ReadingTimes
    ) -> None:
        """Mark the candidates that break a limit, pass a jump or fail on the way to their last reading."""
        lanes = timetable.lanes
        last_slots = timetable.sample_slots.max(axis=1, initial=0)[lanes]
        if (self._moving >= 0).any():
            last_slots = np.maximum(last_slots, timetable.slots)

        # The limits come first, since after a failure they are still known as far as the lane got.
        for limit in np.flatnonzero(violations.any(axis=(0, 1))).tolist():
            result.exclude(violations[lanes, last_slots, limit], Status.BREAKS_LIMIT, self._watch_reasons[limit])
        if self._surface_count:
            least_slack, _ = self._minima(integration.readings)
            # Each surface is watched from both sides, and has been crossed if the trajectory has been on both.
            has_visited = least_slack[lanes, last_slots, len(self._watch_reasons) :] < 0
            result.jumped = np.asarray((has_visited[:, 0::2] & has_visited[:, 1::2]).any(axis=1))
        result.exclude(integration.unresolved[lanes, last_slots], Status.UNSOLVED, _UNRESOLVED)
        reached_count = integration.reached.sum(axis=1)[lanes]
        result.exclude(last_slots >= reached_count, Status.UNSOLVED, _FAILED)

    def _judge_fixed_time_limits(self, result: Evaluation, fixed: _FixedTimeValues, lanes: Ids) -> None:
        """Mark the candidates that break a limit at a fixed time by more than the integration's error."""
        errors = GLOBAL_ERROR * (np.abs(fixed.limit_values) + np.nan_to_num(fixed.limit_scales, posinf=0.0))
        violations = is_violated(fixed.limit_values + errors, fixed.limit_bounds)
        for reason, is_broken in zip(self._limit_reasons, violations.T):
            result.exclude(is_broken[lanes], Status.BREAKS_LIMIT, reason)


def _zero_bounds(dae: Dae) -> list[tuple[int, int]]:
    """Return the position of each of the observed that must never be negative, and that of the limit which says so."""
    in_each_segment = []
    for segment in dae.segments:
        values = ca.densify(segment.watched).nonzeros()
        bounds = ca.densify(segment.bounds).nonzeros()
        limit_of = {values[i].element_hash(): i for i in range(len(dae.watch_reasons)) if bounds[i].is_zero()}
        keys = [entry.element_hash() for entry in ca.densify(segment.observed).nonzeros()]
        in_each_segment.append({(position, limit_of[key]) for position, key in enumerate(keys) if key in limit_of})
    return sorted(set.intersection(*in_each_segment))


def _fixed_time_function(dae: Dae, sensitivity_count: int) -> Batched:
    """Return the function from the samples, their sensitivities, the constants and the peaks to _FixedTimeValues."""
    p = dae.initial.constants
    q = dae.statics
    dsamples = ca.SX.sym("s", dae.samples.numel(), sensitivity_count)
    dq = ca.SX.sym("s", q.numel(), sensitivity_count)
    seeds = ca.SX(0, 0)
    if sensitivity_count:
        dp = ca.SX.eye(p.numel())[:, p.numel() - sensitivity_count :]
        seeds = ca.vertcat(dsamples, dp, dq)
    sensitivities = by_rows(directional_beyond_error(dae.outputs, ca.vertcat(dae.samples, p, q), seeds, GLOBAL_ERROR))
    values, bounds = values_and_bounds(dae.limits)
    peaks = ca.SX.sym("peaks", dae.samples.numel())
    scales = ca.densify(ca.mtimes(ca.fabs(ca.jacobian(values - bounds, dae.samples)), peaks))
    arguments = [dae.samples, by_rows(dsamples), ca.vertcat(p, q, by_rows(dq)), peaks]
    return Batched(arguments, [dae.outputs, sensitivities, values, bounds, scales])


def _describe(dae: Dae) -> bytes:
    """Return all of the model that the cache must tell apart, besides its initial conditions."""
    starts = [segment.start for segment in dae.segments]
    reasons = [limit.reason for limit in dae.limits]
    layout = repr((starts, dae.end, dae.sampled, dae.moving, dae.watch_reasons, reasons)).encode()
    return layout + b"".join(segment.fingerprint() for segment in dae.segments) + _METHODS_VERSION


def _may_have_several_roots(system: SquareSystem) -> bool:
    z = system.unknowns
    return z.numel() > 0 and bool(nonlinear_unknowns(ca.jacobian(system.residuals, z), z).any())
