"""What the search of a Box is given."""

from __future__ import annotations

from dataclasses import dataclass

from ..arrays import Array
from ..criteria.objective import Objective
from ..finite.options import Options
from .pool import BoxModel, Pool


@dataclass(frozen=True)
class BoxProblem:
    """Minimise the objective over the designs on all allowed points of a Box."""

    model: BoxModel
    #: The first pool.
    samples: Pool
    #: For each sample, the ids of itself and of those nearest to it.
    neighbours: Array
    objective: Objective
    options: Options
