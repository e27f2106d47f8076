"""Ipopt as the last resort for a root of a square system."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..arrays import Array
from ..equations.batched import INTERRUPTED
from ..equations.nlp_solver import Nlp, NlpSolver, nlp_solver
from ..work import charge, is_counted, spend
from .newton import Newton

#: Ipopt gets this many iterations.
_MOST_ITERATIONS = 300
#: Each of them costs about this many of Newton's steps.
_COST_OF_AN_ITERATION = 10


class IpoptRoots:
    def __init__(self, newton: Newton) -> None:
        self._newton = newton
        #: With the meter and without it. Sweeps have no budget, and are spared the calls into Python.
        self._solvers: dict[bool, NlpSolver] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_solvers": {}}

    def last_iterate(self, start: Array, p: Array, lower: Array, upper: Array) -> Array:
        """Return where Ipopt ends for one row of constants, as an array of one row. It need not be a root."""
        zeros = np.zeros(self._newton.size)
        outcome = self._solver(is_counted())(start, p, (lower, upper), (zeros, zeros))
        if outcome.status in INTERRUPTED:
            spend(0)  # If it was a budget that stopped Ipopt, this leaves its block.
            raise KeyboardInterrupt
        self._newton.charge(_COST_OF_AN_ITERATION * outcome.iterations)
        return outcome.x[None]

    def _solver(self, is_metered: bool) -> NlpSolver:
        if is_metered not in self._solvers:
            residuals = self._newton.residual_function
            unknowns, constants = residuals.sx_in()
            problem = Nlp(unknowns, constants, ca.SX(0), residuals(unknowns, constants))
            options = {"max_iter": _MOST_ITERATIONS, "honor_original_bounds": "yes"}
            work = _COST_OF_AN_ITERATION * self._newton.work_of_step(1)

            def meter() -> bool:
                """Charge the open budgets for an iteration, and say whether one is spent."""
                return charge(work) is not None

            self._solvers[is_metered] = nlp_solver(problem, options, meter if is_metered else None)
        return self._solvers[is_metered]
