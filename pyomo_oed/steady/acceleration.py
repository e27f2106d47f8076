"""When Newton's method changes over to generated code, and when that needs further pivots.

Both are decided as in the ski-rental problem: an analysis is made once the work that it would have saved, or is sure to
save, exceeds its cost. Work is counted in microseconds, but by a model and not by a clock, so that the change comes at
the same step on every machine. The two ways differ by rounding. So each chunk of a sweep decides for itself, as though
all chunks were like it, and no number depends on which worker has computed which chunks before.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

import casadi as ca
import numpy as np

from ..arrays import Array, Ids
from ..equations.batched import BUILDING, Batched
from ..work import current_part
from .newton_rules import PivotPoint, Scales

if TYPE_CHECKING:
    from .compiled.equations import TapedEquations
    from .compiled.system import GuardedSolutions, PivotOrder

logger = logging.getLogger(__name__)

#: The microseconds of a Newton step in NumPy, however few its points. All these costs were measured on the gallery.
_COST_OF_A_BATCH = 250
#: The further cost for each nonzero of each point's Jacobian.
_COST_OF_A_NONZERO = 0.12
#: The cost of loading LLVM and compiling the kernels.
_COST_OF_COMPILING = 130_000
#: The cost of writing one instruction of a tape.
_COST_OF_AN_INSTRUCTION = 6
#: The cost of choosing the pivots, for each nonzero.
_COST_OF_PIVOTS = 10
#: A candidate with a close neighbour takes about this many Newton steps, if its sensitivities count as one.
_STEPS_PER_CANDIDATE = 5
#: The first so many candidates of a nonlinear system have no close neighbours, and bear the checks of the branch.
_FIRST_CANDIDATES = 100
#: Each of those takes at least this many steps more, and one batch of its own.
_FURTHER_STEPS = 10
#: Work that is past says less of the future than a batch that is waiting, so it counts only this share.
_WEIGHT_OF_THE_PAST = 0.5
#: A point tries each order of pivots in turn, so there are at most this many.
_MOST_ORDERS = 6
#: A larger tape would take over 200 MB of memory for each job and thread.
_MOST_INSTRUCTIONS = 3_000_000


class ScaledSystem(Protocol):
    """What the generated code needs of a `LinearisedSystem`, which describes these members."""

    @property
    def scales(self) -> Scales: ...

    def pivot_point(self, z: Array, p: Array) -> PivotPoint: ...


@dataclass
class _Account:
    """The work that generated code might have saved, and the orders of pivots that it has paid for."""

    #: All work counts so many times, since as many chunks are like this one.
    weight: float = 1.0
    #: The cost of the steps that NumPy has taken since the last analysis.
    spent: float = 0.0
    orders: list[PivotOrder] = field(default_factory=list)
    #: How many analyses were tried.
    attempts: int = 0


class Accelerator:
    """Keeps the generated code of one system, whose residuals and Jacobian `function` gives. Copies start without."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._nonzeros = function.nnz_out(1)
        self._account = _Account()
        self._equations: TapedEquations | None = None
        self._order_at_reference: PivotOrder | None = None
        self._functions: dict[Batched, Callable[..., list[Array]]] = {}
        #: The z and p of the reference root, as arrays of one row or of none. Until that is known, nothing is counted.
        self.reference: tuple[Array, Array] | None = None
        self._is_possible = self._nonzeros > 0 and function.n_instructions() <= _MOST_INSTRUCTIONS

    def __reduce__(self) -> tuple[object, ...]:
        return Accelerator, (self._function,)

    def _current_account(self) -> _Account:
        part = current_part()
        if part is None:
            if not self._account.attempts and self._order_at_reference is not None:  # A sweep has paid for it.
                self._account = _Account(orders=[self._order_at_reference], attempts=1)
            return self._account
        if self not in part.notes:
            part.notes[self] = _Account(part.weight)
        account: _Account = part.notes[self]
        return account

    @property
    def orders(self) -> list[PivotOrder]:
        """The orders of pivots to try in turn. There are none before the analysis."""
        return self._current_account().orders

    @property
    def equations(self) -> TapedEquations | None:
        """The equations as a tape, once generated code is in use."""
        return self._equations if self.orders else None

    def _analysis_cost(self) -> float:
        instructions = self._function.n_instructions()
        return float(_COST_OF_COMPILING + _COST_OF_AN_INSTRUCTION * instructions + self._cost_of_pivots([]))

    def _cost_of_pivots(self, earlier: list[PivotOrder]) -> float:
        """Return the cost of an elimination, whose length the `earlier` ones foretell."""
        length = earlier[0].length if earlier else 0
        return float(_COST_OF_PIVOTS * self._nonzeros + _COST_OF_AN_INSTRUCTION * length)

    def _cost_of_steps(self, steps: int, batches: int) -> float:
        return float(_COST_OF_A_BATCH * batches + _COST_OF_A_NONZERO * self._nonzeros * steps)

    def expect(self, candidates: int, system: ScaledSystem) -> None:
        """Make the analysis now if so many candidates will repay it."""
        account = self._current_account()
        if self.reference is None or not len(self.reference[0]) or account.attempts:
            return
        far = min(candidates, _FIRST_CANDIDATES) if system.scales.nonlinear.any() else 0
        expected = self._cost_of_steps(_STEPS_PER_CANDIDATE * candidates + _FURTHER_STEPS * far, batches=far)
        if account.weight * (expected + _WEIGHT_OF_THE_PAST * account.spent) >= self._analysis_cost():
            self._analyse(account, *self.reference, system)

    def count_step(self, z: Array, p: Array, system: ScaledSystem) -> None:
        """Count a solve that NumPy makes at these points, and analyse one of them if such solves have cost enough."""
        account = self._current_account()
        if self.reference is None or not self._is_possible or len(account.orders) >= _MOST_ORDERS or not len(z):
            return
        account.spent += self._cost_of_steps(len(z), batches=1)
        if not account.attempts:
            if account.weight * _WEIGHT_OF_THE_PAST * account.spent >= self._analysis_cost():
                point = self.reference if len(self.reference[0]) else (z[:1], p[:1])
                self._analyse(account, *point, system)
        # At a singular matrix no pivots help, so each further attempt must wait twice as long.
        elif account.spent >= self._cost_of_pivots(account.orders) * 2 ** (account.attempts - 1):
            self._analyse(account, z[:1], p[:1], system)

    def _analyse(self, account: _Account, z: Array, p: Array, system: ScaledSystem) -> None:
        """Add the order of pivots that suits this point to the account, if there is one."""
        if not self._is_possible:
            return
        from ..codegen.jit import can_compile
        from ..codegen.translation import UnsupportedOperationError
        from .compiled.elimination import SingularPointError, TooMuchFillError
        from .compiled.equations import TapedEquations
        from .compiled.fill import has_too_much_fill
        from .compiled.system import PivotOrder

        is_reference = self.reference is not None and z is self.reference[0]
        with BUILDING, np.errstate(all="ignore"):
            try:
                if self._equations is None and not can_compile():
                    raise UnsupportedOperationError("this system forbids it")
                if self._equations is None:
                    if has_too_much_fill(self._function.sparsity_out(1), system.pivot_point(z, p)):
                        raise TooMuchFillError
                    self._equations = TapedEquations(self._function)
                order = self._order_at_reference if is_reference else None
                order = order or PivotOrder(self._equations, system.pivot_point(z, p))
            except SingularPointError:
                logger.debug("no pivots were found, since the Jacobian is singular")
            except (UnsupportedOperationError, TooMuchFillError) as error:
                logger.info("no code was generated for Newton's method: %s", error)
                self._is_possible = bool(account.orders)
            else:
                if is_reference:
                    self._order_at_reference = order
                # A new list, since another thread may be walking through the old one.
                account.orders = [*account.orders, order]
                logger.debug("order of pivots %d: %d instructions", len(account.orders), order.length)
        account.attempts += 1
        account.spent = 0.0

    def solve(self, job: Callable[[PivotOrder, Ids | slice], GuardedSolutions]) -> GuardedSolutions | None:
        """Return the solutions from the first order of pivots that is safe at each point, or None before the analysis.

        The `job` solves with one order at some of the points.
        """
        orders = self.orders
        if not orders:
            return None
        result = job(orders[0], slice(None))
        for order in orders[1:]:
            unsafe = np.flatnonzero(~result.is_safe)
            if len(unsafe):
                for whole, part in zip(result, job(order, unsafe)):
                    whole[unsafe] = part
        return result

    def quickest(self, function: Batched) -> Callable[..., list[Array]]:
        """Return the same function in generated code if that is in use and has all its operations, and else itself."""
        if not self.orders:
            return function
        if function not in self._functions:
            from ..codegen.batch_program import batch_function
            from ..codegen.translation import UnsupportedOperationError
            from .compiled.equations import MACHINES

            with BUILDING:
                try:
                    self._functions[function] = batch_function(MACHINES, function.function)
                except UnsupportedOperationError:
                    self._functions[function] = function
        return self._functions[function]
