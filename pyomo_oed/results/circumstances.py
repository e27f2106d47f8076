"""What a report needs to know of a result's problem, beyond the facts that are saved."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto

from ..models.evaluator import Evaluator


class Breach(Enum):
    """A rule of the problem that the user's own design breaks."""

    SAFETY = auto()
    BUDGET = auto()
    BLOCKS = auto()
    #: An efficiency of ``at_least=``.
    EFFICIENCY = auto()


@dataclass(frozen=True)
class Circumstances:
    """It holds the models, so it is neither saved nor pickled."""

    #: Gives the models by the name of their rig or rival. A single one has the name "", and an array has none.
    models: Callable[[], Mapping[str, Evaluator]]
    breaches: tuple[Breach, ...] = ()
    #: Whether the runs are known to leave no degrees of freedom for lack of fit.
    is_saturated: bool = False
    #: About so many new runs meet the Goal if they are planned together, where the design's own proportions take more.
    best_runs: int | None = None
