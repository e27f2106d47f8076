"""What all spaces whose runs are made in blocks have in common."""

from __future__ import annotations

from abc import abstractmethod

import pandas as pd

from ...criteria.objective import Objective
from ...design.design import Design
from ...design.options import Options
from ...design.solver import DesignSolver
from ..space import DesignSpace
from .infeasibility import plan_or_explain


class BlockedSpace(DesignSpace):
    """A space whose approximate designs have full blocks, and whose plans may end with a smaller one."""

    #: The number of runs in a full block.
    _size: int

    @property
    def block_size(self) -> int:
        return self._size

    @abstractmethod
    def solver(self, for_plans: bool) -> DesignSolver:
        """Return the solver. With `for_plans`, its approximate designs bound all plans of the options' runs."""

    def for_plans(self) -> DesignSolver:
        return self.solver(for_plans=True)

    def approximate(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return self.solver(for_plans=False).approximate(objective, options)

    def exact(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return plan_or_explain(self.solver(for_plans=True), objective, options, self._size)
