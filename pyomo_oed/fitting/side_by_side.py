"""Descents from several starts side by side, so that each step solves the model for all of them in one batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from ..arrays import Array
from ..lockstep import in_lockstep
from ..models.evaluator import Described
from .linearised import Linearised
from .misfit import LeastSquaresProblem, Misfit, Trial


@dataclass(frozen=True)
class _WaitingProblem:
    """The `LeastSquaresProblem` of one descent. Its `at` returns once all other descents have asked for a trial too."""

    model: Described
    signal: float
    ask: Callable[[Array], Trial | None]

    def at(self, theta: Array) -> Trial | None:
        return self.ask(theta)


def descend_side_by_side(
    misfit: Misfit, starts: Sequence[Trial], minimise: Callable[[LeastSquaresProblem, Trial], Linearised]
) -> list[Linearised]:
    """Return the end of the descent from each start. The model's roots must not depend on those of the last solve."""
    ends: dict[int, Linearised] = {}

    def descend(number: int, ask: Callable[[Array], Trial | None]) -> None:
        ends[number] = minimise(_WaitingProblem(misfit.model, misfit.signal, ask), starts[number])

    in_lockstep([partial(descend, number) for number in range(len(starts))], lambda _, thetas: misfit.at_each(thetas))
    return [ends[number] for number in range(len(starts))]
