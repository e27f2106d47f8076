"""A Grid or a table with sampling, as a space."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ...arrays import Array
from ...criteria.minorant import Minorant
from ...criteria.objective import Objective
from ...design.design import Design
from ...design.options import Options
from ...design.solver import DesignSolver
from ..space import DesignSpace, Offering
from .candidates import ScheduleSet
from .catalogue import Catalogue, LagrangianCosts
from .offerings import sensor_offerings
from .sensor_selection import SensorSelection
from .setting import SamplingSetting


class ScheduleSpace(DesignSpace):
    """All schedules on a finite table of trajectories, by any of the sensors."""

    def __init__(self, catalogue: Catalogue, setting: SamplingSetting, free_runs: bool = False) -> None:
        """Keep the schedules. With `free_runs`, the designs are like those of `FreeRuns`."""
        catalogue.require_a_run()
        self.catalogue = catalogue
        self.sensitivities = catalogue.sensitivities
        self._setting = setting
        self._free_runs = free_runs

    def root(self, scenario: int) -> Array:
        return self.catalogue.typical_root(scenario)

    def with_free_runs(self) -> DesignSolver:
        # The best value is convex in the number of runs only for given sensors, so those are chosen outermost.
        return ScheduleSpace(self.catalogue, self._setting, free_runs=True)

    def approximate(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return SensorSelection(self.catalogue, self._setting, objective, options, self._free_runs).run(exact=False)

    def exact(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return SensorSelection(self.catalogue, self._setting, objective, options, self._free_runs).run(exact=True)

    def offerings(self, options: Options) -> Iterator[Offering]:
        make_set = partial(ScheduleSet, self.catalogue, self._setting)
        return sensor_offerings(self.catalogue, self._setting, options, make_set)

    def highest_sensitivity(self, minorant: Minorant) -> float:
        free = np.zeros(self.catalogue.sensors)
        all_sensors = np.ones(self.catalogue.sensors, bool)
        leaders = self.catalogue.search(minorant, LagrangianCosts(all_sensors, free, free))
        return max(float(leaders.scores[0]), leaders.unlisted)

    def count_schedules(self) -> list[float] | None:
        return self.catalogue.counts_for_summary()
