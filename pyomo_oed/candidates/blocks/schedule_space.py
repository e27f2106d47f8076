"""A Grid or a table with sampling whose runs are made in blocks, as a space: a rig of parallel batch reactors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ...arrays import Array, Rows
from ...criteria.minorant import Minorant
from ...criteria.objective import Objective
from ...design.design import Design
from ...design.options import Options
from ...design.solver import DesignSolver, SetSolver
from ...models.blocks import BlockRules
from ...models.evaluator import Described
from ..joint_table import JointTable
from ..schedules.candidates import ScheduleSet
from ..schedules.catalogue import Catalogue
from ..schedules.codes import set_of
from ..schedules.correlated.catalogue import CorrelatedCatalogue
from ..schedules.correlated.information import ScheduleInformation
from ..schedules.cost_model import CostModel
from ..schedules.offerings import sensor_offerings
from ..schedules.prices import Prices
from ..schedules.sensor_selection import SensorSelection
from ..schedules.setting import SamplingSetting
from ..space import Offering
from .basis import typical_root
from .blocked_space import BlockedSpace
from .division import Division
from .schedule_candidates import ScheduleBlockSet
from .schedule_pool import TrajectoryGroups
from .solver import BlockSolver, LooseBlocks, refuse_unsuitable
from .whole_blocks import WholeBlocks


def _share_nothing(groups: TrajectoryGroups, size: int) -> bool:
    """Say whether the blocks only number the runs."""
    return not len(groups.effects.sizes) and (size == 1 or not groups.numbers.any())


class _ChoosingSensors(DesignSolver):
    """Chooses the sensors, and finds the blocks for each subset of them."""

    def __init__(
        self, groups: TrajectoryGroups, setting: SamplingSetting, size: int, for_plans: bool, free_runs: bool = False
    ) -> None:
        self._groups = groups
        self._setting = setting
        self._size = size
        self._for_plans = for_plans
        self._free_runs = free_runs

    def approximate(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return self._select(objective, options).run(exact=False)

    def exact(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return self._select(objective, options).run(exact=True)

    def _select(self, objective: Objective, options: Options) -> SensorSelection:
        return SensorSelection(self._groups.catalogue, self._setting, objective, options, self._free_runs, self._solver)

    def _solver(self, prices: Prices, cost_model: CostModel, among: range) -> DesignSolver:
        groups = self._groups
        solver: DesignSolver
        if _share_nothing(groups, self._size):
            make_runs = partial(ScheduleSet, groups.catalogue, self._setting, prices, cost_model)
            solver = LooseBlocks(SetSolver(make_runs), self._size)
        else:
            make_blocks = partial(ScheduleBlockSet, groups, self._setting, prices, cost_model)
            solver = BlockSolver(make_blocks, self._size, self._for_plans)
        return WholeBlocks(solver, self._size, warm=True, among=among) if self._free_runs else solver


class ScheduleBlockSpace(BlockedSpace):
    """All blocks of all schedules on a finite table of trajectories, by any of the sensors."""

    def __init__(self, catalogue: Catalogue, setting: SamplingSetting, rules: BlockRules, model: Described) -> None:
        """The rows of the `catalogue` have a column for each effect that a block shares."""
        self.sensitivities = catalogue.sensitivities
        self._catalogue = catalogue
        self._setting = setting
        self._size = rules.size
        self._groups = TrajectoryGroups(catalogue, model.inputs.names, rules.shared, model.accuracy.error)
        self._roots: list[Array] | None = None
        if isinstance(catalogue, CorrelatedCatalogue) and len(catalogue.block_sizes):
            rows = _typical_runs(catalogue, JointTable(self.sensitivities, model))[self._groups.live]
            groups = self._groups.numbers[self._groups.live]
            self._roots = [
                typical_root(some, groups, self._groups.effects, self._size, self.sensitivities.root(scenario))
                for scenario, some in enumerate(rows.swapaxes(0, 1))
            ]

    def root(self, scenario: int) -> Array:
        if self._roots is None:
            return self._catalogue.typical_root(scenario)
        return self._roots[scenario]

    def solver(self, for_plans: bool) -> DesignSolver:
        return _ChoosingSensors(self._groups, self._setting, self._size, for_plans)

    def with_free_runs(self) -> DesignSolver:
        return _ChoosingSensors(self._groups, self._setting, self._size, for_plans=True, free_runs=True)

    def offerings(self, options: Options) -> Iterator[Offering]:
        refuse_unsuitable(options)
        make_runs = partial(ScheduleSet, self._catalogue, self._setting)
        make_blocks = partial(ScheduleBlockSet, self._groups, self._setting, division=Division(self._size))
        make_set = make_runs if _share_nothing(self._groups, self._size) else make_blocks
        return sensor_offerings(self._catalogue, self._setting, options, make_set)

    def highest_sensitivity(self, minorant: Minorant) -> float:
        options = Options()
        prices = self._setting.prices(options, int(self._catalogue.readings.max()))
        free = np.zeros(self._catalogue.sensors)
        cost_model = CostModel(np.ones(len(free), bool), free, free, prices.shares, prices.ending(self.sensitivities))
        blocks = ScheduleBlockSet(self._groups, self._setting, prices, cost_model, options, Division(self._size))
        return blocks.highest_sensitivity(minorant)

    def count_schedules(self) -> list[float] | None:
        return self._catalogue.counts_for_summary()


def _typical_runs(catalogue: CorrelatedCatalogue, joint: JointTable) -> Rows:
    """Return, for each trajectory, the rows of a run that makes all readings, scaled to those of a single sample."""
    sensors = np.arange(catalogue.sensors)
    reachable = np.column_stack([catalogue.reachable(sensor) for sensor in sensors.tolist()])
    information = ScheduleInformation(joint, catalogue.errors, catalogue.timetable, catalogue.rules, reachable)
    rows = np.concatenate([joint.columns.marginal(rows) for rows in information.along_trajectories(set_of(sensors))])
    return np.asarray(rows / np.sqrt(catalogue.readings.clip(1))[:, None, None, None])
