"""Ipopt as the last resort for a root of a square system."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..arrays import Array
from ..equations.batched import INTERRUPTED, QUIET_NLPSOL
from ..work import charge, is_counted, spend
from .newton import Newton

#: Ipopt gets this many iterations.
_MOST_ITERATIONS = 300
#: Each of them costs about this many of Newton's steps.
_COST_OF_AN_ITERATION = 10


class _Meter(ca.Callback):
    """Ipopt calls this after each iteration. It charges the open budgets, and stops Ipopt once one is spent."""

    def __init__(self, work: float) -> None:
        super().__init__()
        self._work = work
        self.construct("meter", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, position: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: object) -> list[int]:
        return [int(charge(self._work) is not None)]


class IpoptRoots:
    def __init__(self, newton: Newton) -> None:
        self._newton = newton
        self._meter: _Meter | None = None
        #: With the meter and without it. Sweeps have no budget, and are spared the calls into Python.
        self._solvers: dict[bool, ca.Function] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_meter": None, "_solvers": {}}

    def last_iterate(self, start: Array, p: Array, lower: Array, upper: Array) -> Array:
        """Return where Ipopt ends for one row of constants, as an array of one row. It need not be a root."""
        solver = self._solver(is_counted())
        z = solver(x0=start, p=p, lbx=lower, ubx=upper, lbg=0, ubg=0)["x"].full().T
        if solver.stats()["return_status"] in INTERRUPTED:
            spend(0)  # If it was a budget that stopped Ipopt, this leaves its block.
            raise KeyboardInterrupt
        self._newton.charge(_COST_OF_AN_ITERATION * solver.stats()["iter_count"])
        return np.asarray(z)

    def _solver(self, is_metered: bool) -> ca.Function:
        if is_metered not in self._solvers:
            residuals = self._newton.residual_function
            unknowns, constants = residuals.sx_in()
            problem = {"x": unknowns, "p": constants, "f": 0, "g": residuals(unknowns, constants)}
            ipopt = {"print_level": 0, "sb": "yes", "max_iter": _MOST_ITERATIONS, "honor_original_bounds": "yes"}
            ipopt["option_file_name"] = ""  # An ipopt.opt in the working folder is meant for the user's own solves.
            options: dict[str, object] = {**QUIET_NLPSOL, "ipopt": ipopt}
            if is_metered:
                self._meter = _Meter(_COST_OF_AN_ITERATION * self._newton.work_of_step(1))
                options["iteration_callback"] = self._meter
            self._solvers[is_metered] = ca.nlpsol("roots", "ipopt", problem, options)
        return self._solvers[is_metered]
