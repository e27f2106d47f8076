"""Forward sensitivities of a model that is not discretised. Candidates that differ only in time share a trajectory."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..arrays import Array, distinct_rows
from ..equations.batched import Batched, beyond_error, by_rows, column, confuses_namesakes, depends, fingerprint
from ..sensitivities.evaluation import Evaluation, Response, Status
from ..steady.roots import RootFinder
from ..steady.solver import SquareSimulator
from ..steady.square import broken
from .integration.augmented import GLOBAL_ERROR
from .integration.horizon import Horizon
from .reading.initial_value import Dae


class DynamicSimulator:
    """A point holds the inputs, and then the time of measurement if that is one."""

    noise = 1e-12

    def __init__(self, dae: Dae, home: Array, parameters: int, exact: bool, to_the_last_digit: bool) -> None:
        self._parameters, self._directions = parameters, parameters * exact
        self._initial = SquareSimulator(dae.initial, RootFinder(dae.initial, home), parameters)
        self._horizon = Horizon(dae, self._directions, to_the_last_digit)
        self.external = dae.initial.external
        self._inputs, self._states = len(home) - parameters, dae.states.numel()
        self._observed, self._moving = dae.segments[0].observed.numel(), np.array(dae.moving)
        self._first_time = dae.segments[0].start
        self._sampled = np.array([position for position, _ in dae.sampled], dtype=int)
        self._sample_times, self._sample_slots = np.unique([time for _, time in dae.sampled], return_inverse=True)
        self._surfaces = dae.surfaces
        self._watch_reasons, self._limit_reasons = dae.watch_reasons, [limit.reason for limit in dae.limits]

        p, q, d = dae.initial.constants, dae.statics, self._directions
        limits = [column([getattr(limit, side) for limit in dae.limits]) for side in ("value", "bound")]
        dsamples, dq = ca.SX.sym("s", dae.samples.numel(), d), ca.SX.sym("s", q.numel(), d)
        seeds = ca.vertcat(dsamples, ca.SX.eye(p.numel())[:, p.numel() - d :], dq) if d else ca.SX(0, 0)
        slopes = by_rows(beyond_error(dae.outputs, ca.vertcat(dae.samples, p, q), seeds, GLOBAL_ERROR))
        self._fixed = Batched(
            [dae.samples, by_rows(dsamples), ca.vertcat(p, q, by_rows(dq))], [dae.outputs, slopes, *limits]
        )

        equations = [e for segment in dae.segments for e in segment.expressions()[:3]]
        checks = [e for segment in dae.segments for e in segment.expressions()[3:]]
        self.reaches = self._initial.reaches | depends(column([*equations, dae.outputs]), p)
        self.matters = self.reaches | self._initial.matters | depends(column([*checks, *limits]), p)
        self._described = repr(
            ([s.start for s in dae.segments], dae.end, dae.sampled, dae.moving, dae.watch_reasons, self._limit_reasons)
        ).encode()
        self._described += b"".join(segment.fingerprint() for segment in dae.segments)
        self._described += b"stops at the zeros of conditions" * self._horizon.has_stops
        self._described += b"namesakes kept apart" * any(confuses_namesakes(s.rates) for s in dae.segments)

    @property
    def chunk_size(self) -> int:
        return 1024 if self._horizon.compiled else 32

    @property
    def threaded(self) -> bool:
        horizon = self._horizon
        return horizon.compiled and not self.external.callbacks and horizon.slow_lanes <= 0.01 * horizon.lanes

    def fingerprint(self) -> bytes:
        return self._initial.fingerprint() + fingerprint(self._fixed.function) + self._described

    def exact(self, points: Array, theta: Array) -> Evaluation:
        distinct, lanes = distinct_rows(points[:, : self._inputs])
        return self._run(
            self._initial.exact(distinct, theta), distinct, np.tile(theta, (len(distinct), 1)), lanes, points, False
        )

    def response(self, points: Array, theta: Array) -> tuple[Evaluation, Response]:
        distinct, lanes = distinct_rows(points[:, : self._inputs])
        first, respond_first = self._initial.response(distinct, theta)

        def respond(rows: Array, thetas: Array) -> Array:
            cases, back = distinct_rows(np.column_stack([lanes[rows], thetas]))
            own = cases[:, 0].astype(int)
            moved = Evaluation.blank(len(cases), first.outputs.shape[1], self._parameters)
            moved.outputs = respond_first(own, cases[:, 1:])
            return self._run(moved, distinct[own], cases[:, 1:], back, points[rows], True).outputs

        return self._run(first, distinct, np.tile(theta, (len(distinct), 1)), lanes, points, True), respond

    def _times(self, lanes: Array, points: Array, count: int) -> tuple[Array, Array, Array]:
        """Each lane's sorted times; where each candidate's stands among them; and where the samples' do."""
        own, slots = np.zeros((count, 0)), np.zeros(len(lanes), int)
        if points.shape[1] > self._inputs:
            order = np.argsort(lanes, kind="stable")
            sizes = np.bincount(lanes, minlength=count)
            slots[order] = np.arange(len(lanes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
            own = np.full((count, sizes.max()), self._first_time)
            own[lanes, slots] = points[:, -1]
        times = np.hstack([own, np.tile(self._sample_times, (count, 1))])
        times = times if times.size else np.full((count, 1), self._first_time)
        order = np.argsort(times, axis=1, kind="stable")
        places = np.argsort(order, axis=1, kind="stable")
        return (
            np.take_along_axis(times, order, axis=1),
            places[lanes, slots],
            places[:, own.shape[1] + self._sample_slots],
        )

    def _run(
        self, first: Evaluation, inputs: Array, thetas: Array, lanes: Array, points: Array, differencing: bool
    ) -> Evaluation:
        count, n, m, d = len(inputs), self._states, self._observed, self._directions
        values, slopes = first.outputs, first.jacobians[:, :, :d]
        states = np.hstack([values[:, :n], slopes[:, :n].reshape(count, -1)])
        constants = np.hstack([inputs, thetas, values[:, n:], slopes[:, n:].reshape(count, -1)])
        times, slots, sample_slots = self._times(lanes, points, count)
        started = np.isfinite(states).all(axis=1) & np.isfinite(constants).all(axis=1)
        with np.errstate(all="ignore"):
            if started.all():
                readings, reached = self._horizon.integrate(states, constants, times, differencing)
            else:
                readings = np.full((*times.shape, self._horizon.observed + self._horizon.watched), np.nan)
                reached = np.zeros(times.shape, bool)
                if started.any():
                    readings[started], reached[started] = self._horizon.integrate(
                        states[started], constants[started], times[started], differencing
                    )
            readings[~reached] = np.nan

            every = np.arange(count)[:, None]
            sample_slopes = readings[
                every[:, :, None], sample_slots[:, :, None], m + d * self._sampled[:, None] + np.arange(d)
            ]
            fixed = self._fixed(
                readings[every, sample_slots, self._sampled], sample_slopes.reshape(count, -1), constants
            )
            flat, rows = readings.reshape(times.size, -1), lanes * times.shape[1] + slots
            own = flat if np.array_equal(rows, np.arange(times.size)) else flat[rows]
            moving, size = self._moving >= 0, len(self._moving)
            if np.array_equal(self._moving, np.arange(m)):
                outputs, jacobians = own[:, :m].copy(), own[:, m : m + m * d].reshape(len(own), m, d).copy()
            else:
                outputs, jacobians = fixed[0][lanes], fixed[1].reshape(count, size, d)[lanes]
                outputs[:, moving] = own[:, self._moving[moving]]
                jacobians[:, moving] = own[:, m : m + m * d].reshape(len(own), m, d)[:, self._moving[moving]]
        jacobians = jacobians if d else np.zeros((len(lanes), size, self._parameters))
        result = Evaluation(outputs, jacobians, first.status[lanes], first.reasons[lanes])

        # A run lasts until its last reading. After a failure, the limits are known as far as it got.
        last = np.maximum(slots * moving.any(), sample_slots.max(axis=1, initial=0)[lanes])
        got = reached.sum(axis=1)
        count = len(self._watch_reasons)
        if watched := count + 2 * self._surfaces:
            minima = readings[:, :, -2 * watched :]
            violations = minima[:, :, :watched] < GLOBAL_ERROR * minima[:, :, watched:] - 1e-14
            until = np.minimum(last, got[lanes] - 1)
            for number in np.flatnonzero(violations[:, :, :count].any(axis=(0, 1))).tolist():
                result.exclude(violations[lanes, until, number], Status.BREAKS_LIMIT, self._watch_reasons[number])
            if self._surfaces:
                beyond = minima[lanes, until, count:watched] < 0
                result.jumped = np.asarray((beyond[:, ::2] & beyond[:, 1::2]).any(axis=1))
        result.exclude(
            last >= got[lanes],
            Status.UNSOLVED,
            "could not be solved: the trajectory blows up or cannot be integrated this far",
        )
        for number, reason in enumerate(self._limit_reasons):
            value, bound = fixed[2][:, number], fixed[3][:, number]
            result.exclude(broken(value + GLOBAL_ERROR * np.abs(value), bound)[lanes], Status.BREAKS_LIMIT, reason)
        return result
