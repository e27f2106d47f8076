"""The fallback: one trajectory at a time by SUNDIALS' CVODES, or by IDAS where there are algebraic equations."""

from __future__ import annotations

import contextlib
import io

import casadi as ca
import numpy as np

from ...arrays import Array
from ...equations.batched import BUILDING, Batched
from ...interrupt import checkpoint
from .augmented import Augmented
from .passage import Leg, Passage

#: Limits are checked at this many times across a segment, besides the stops.
_CHECKS = 64
#: Between two stops. A lane that needs more blows up, or chatters.
_MOST_STEPS = 20_000
#: As a share of the span, where the time is explicit and a step could pass over a pulse.
_LONGEST_STEP_IF_TIMED = 0.005
#: Each set of times needs an integrator of its own, and in a Box those seldom come again.
_MOST_KEPT = 16


class SundialsIntegrator:
    def __init__(self, system: Augmented) -> None:
        x, z, c, t = system.states, system.algebraic, system.constants, system.time
        self._read = Batched([x, z, c, t], [system.observed, system.watched])
        self._algebraic, self._watching = system.plain.algebraic.numel(), system.watched.numel() > 0
        self._timed = ca.depends_on(ca.vertcat(system.rates, system.residuals), t)
        # In scaled time and states, one integrator serves every span and every absolute tolerance.
        clock, start, span = (ca.SX.sym(name) for name in ("clock", "start", "span"))
        scales, sizes = ca.SX.sym("scales", x.numel()), ca.SX.sym("sizes", z.numel())
        rates, residuals = ca.substitute(
            [system.rates, system.residuals], [x, z, t], [x * scales, z * sizes, start + span * clock]
        )
        idle = ca.SX.sym("idle")  # SUNDIALS needs at least one state.
        self._problem = ca.Function(
            "dae",
            [clock, ca.vertcat(x, idle), z, ca.vertcat(c, scales, sizes, start, span)],
            [ca.vertcat(span * rates / scales, 0), residuals],
        )
        self._integrators: dict[tuple[tuple[float, ...], float], ca.Function] = {}

    def _integrator(self, grid: tuple[float, ...], tolerance: float) -> ca.Function:
        if (grid, tolerance) not in self._integrators:
            if len(self._integrators) > _MOST_KEPT:
                self._integrators.pop(next(iter(self._integrators)))
            options = {
                "reltol": tolerance,
                "abstol": tolerance,
                "max_num_steps": _MOST_STEPS,
                "linear_solver": "csparse",
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
                **({"max_step_size": _LONGEST_STEP_IF_TIMED} if self._timed else {}),
                **({"suppress_algebraic": True, "first_time": 1.0} if self._algebraic else {}),
            }
            symbols = self._problem.sx_in()
            problem = dict(zip(("t", "x", "z", "p", "ode", "alg"), [*symbols, *self._problem(*symbols)]))
            self._integrators[grid, tolerance] = ca.integrator(
                "lane", "idas" if self._algebraic else "cvodes", problem, 0.0, list(grid), options
            )
        return self._integrators[grid, tolerance]

    def __call__(self, leg: Leg) -> Passage:
        width = self._read.function.nnz_out(0) + self._read.function.nnz_out(1)
        result = Passage.not_begun(leg, self._algebraic, width)
        for lane, (stops, constants) in enumerate(zip(leg.stops, leg.constants)):
            checkpoint()
            checks = np.linspace(leg.start, stops[-1], _CHECKS + 1) if self._watching else np.zeros(0)
            times = np.unique([leg.start, *stops, *checks])
            x, z = self._lane(leg, lane, times)
            observed, watched = self._read(x, z, np.tile(constants, (len(x), 1)), times[: len(x), None])
            rows = np.searchsorted(times, stops)
            result.reached[lane] = reached = rows < len(x)
            result.readings[lane, reached] = np.hstack([observed, np.minimum.accumulate(watched)])[rows[reached]]
            result.states[lane], result.algebraic[lane] = x[-1], z[-1, : self._algebraic]
            result.peaks[lane] = np.abs(x).max(axis=0)
        return result

    def _lane(self, leg: Leg, lane: int, times: Array) -> tuple[Array, Array]:
        """States and algebraic variables at `times`, as far as they are reached."""
        x, z, constants, floors = leg.states[lane], leg.algebraic[lane], leg.constants[lane], leg.floors[lane]
        tolerance = leg.tolerance.sundials
        whole = None if leg.has_switches or len(times) < 3 else self._run(x, z, constants, floors, times, tolerance)
        if whole is not None:
            return np.vstack([x, whole[0]]), np.vstack([z[None], whole[1]])
        # A failure loses all that the call has found, so go again from one time to the next.
        found = [(x[None], z[None])]
        for i in range(len(times) - 1):
            part = self._run(found[-1][0][-1], found[-1][1][-1], constants, floors, times[i : i + 2], tolerance)
            if part is None:
                break
            found.append(part)
        return np.vstack([part[0] for part in found]), np.vstack([part[1] for part in found])

    def _run(
        self, x: Array, z: Array, constants: Array, floors: Array, times: Array, tolerance: float
    ) -> tuple[Array, Array] | None:
        span, sizes = times[-1] - times[0], np.maximum(np.abs(z), 1.0)
        arguments = {
            "x0": np.append(x / floors, 0),
            "z0": z / sizes,
            "p": np.concatenate([constants, floors, sizes, [times[0], span]]),
        }
        # SUNDIALS reports through sys.stderr, which only one thread at a time may redirect.
        with BUILDING, contextlib.redirect_stderr(io.StringIO()) as reports:
            integrator = self._integrator(tuple(((times[1:] - times[0]) / span).tolist()), tolerance)
            try:
                answer = integrator(**arguments)
            except RuntimeError as error:
                answer = None
                reports.write(str(error))
        # Ctrl-C within a Python callback counts as a failed step, and shows in the reports only.
        if "KeyboardInterrupt" in reports.getvalue():
            raise KeyboardInterrupt
        if answer is None:
            return None
        states = answer["xf"].full().T[:, :-1] * floors
        return (
            (states, answer["zf"].full().T.reshape(len(states), len(z)) * sizes) if np.isfinite(states).all() else None
        )
