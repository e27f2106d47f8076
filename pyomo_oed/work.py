"""Budgets of work and of time, which end a computation however deep in a solver it stands.

The solvers count their steps, weighted by size, in units of very roughly a microsecond. Since no clock enters that
count, a budget of work ends a computation at the same point on every machine.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import TracebackType
from typing import Any, TypeVar

_Item = TypeVar("_Item")
#: The budgets whose blocks are open in this thread, from the innermost outwards.
_open_budgets: ContextVar[tuple[WorkBudget, ...]] = ContextVar("budgets", default=())


class _Exhausted(BaseException):
    """Unwinds the stack to the block of a spent budget.

    It is no Exception, so that no handler of a model's failures takes it for one.
    """

    def __init__(self, budget: WorkBudget) -> None:
        self.budget = budget


class WorkBudget:
    """A `with` block that is left early, in silence, once its `work` is spent or its `seconds` have passed.

    Blocks may be nested, and one budget may serve several in turn. The seconds count from its creation. `heartbeat` is
    called whenever work is counted, so that a progress bar can live through one long solve.
    """

    def __init__(
        self, work: float = math.inf, seconds: float = math.inf, heartbeat: Callable[[], object] | None = None
    ) -> None:
        self.heartbeat = heartbeat
        self.work = work
        self.spent = 0.0
        #: Whether it has ended a block.
        self.has_run_out = False
        self.deadline = time.monotonic() + seconds

    @property
    def is_spent(self) -> bool:
        return self.spent > self.work or (self.deadline < math.inf and time.monotonic() >= self.deadline)

    def __enter__(self) -> WorkBudget:
        self._token = _open_budgets.set((self, *_open_budgets.get()))
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> bool:
        _open_budgets.reset(self._token)
        if isinstance(error, _Exhausted) and error.budget is self:
            self.has_run_out = True
            return True
        return False


def spend(work: float) -> None:
    """Count the `work`, and leave the outermost block whose budget is spent."""
    budget = charge(work)
    if budget is not None:
        raise _Exhausted(budget)


def charge(work: float) -> WorkBudget | None:
    """Count the `work` where nothing may be raised, and return the outermost budget that is spent."""
    outermost = None
    for budget in _open_budgets.get():  # The innermost comes first.
        budget.spent += work
        if budget.heartbeat is not None:
            budget.heartbeat()
        if budget.is_spent:
            outermost = budget
    return outermost


def metered(items: Sequence[_Item], work_of_each: float) -> Iterable[_Item]:
    """Count the work on all `items` at once, which is quicker. Where there is a deadline, check it before each."""
    spend(work_of_each * len(items))
    has_deadline = any(budget.deadline < math.inf for budget in _open_budgets.get())
    return _check_deadline_before_each(items) if has_deadline else items


def _check_deadline_before_each(items: Sequence[_Item]) -> Iterator[_Item]:
    for item in items:
        spend(0)
        yield item


def is_counted() -> bool:
    """Return whether any budget is open."""
    return bool(_open_budgets.get())


@dataclass
class PartOfJob:
    """One of several parts of a job, which any worker may compute in any order."""

    #: The whole job is so many times as large.
    weight: float
    #: What the solvers remember for the length of this part, each under its own key.
    notes: dict[object, Any] = field(default_factory=dict)


_current_part: ContextVar[PartOfJob | None] = ContextVar("part", default=None)


@contextmanager
def part_of_job(weight: float) -> Iterator[None]:
    """Tell the solvers that the block is a part of a job `weight` times as large, so that an analysis may repay."""
    token = _current_part.set(PartOfJob(weight))
    try:
        yield
    finally:
        _current_part.reset(token)


def current_part() -> PartOfJob | None:
    """Return the part of a job that this thread is computing, if it is computing one."""
    return _current_part.get()
