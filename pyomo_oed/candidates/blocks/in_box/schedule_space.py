"""A Box with sampling whose runs are made in blocks, as a space."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ....arrays import Array
from ....criteria.objective import Objective
from ....design.design import Design
from ....design.options import Options
from ....design.solver import DesignSolver
from ....errors import InfeasibleError
from ....models.blocks import BlockRules
from ....models.evaluator import Described
from ...box.pool import BoxModel
from ...schedules.box import FOR_A_BOUND, ScheduleBoxSpace
from ...schedules.codes import SAMPLES
from ...schedules.cost_model import CostModel
from ...schedules.offerings import sensor_offerings
from ...schedules.prices import Prices
from ...schedules.sensor_selection import SensorSelection
from ...schedules.trajectories import Trajectories
from ...space import Offering
from ..blocked_space import BlockedSpace
from ..division import Division
from ..schedule_space import ScheduleBlockSpace
from ..solver import BlockSolver, refuse_unsuitable
from ..whole_blocks import WholeBlocks
from .companions import Companions, varied_among
from .schedule_candidates import GrowingTrajectories, ScheduleBlockBoxSet

#: So many values of the shared inputs get so many companions each, which makes about as many trajectories as without.
_SIDE = 22


class _ChoosingSensors(DesignSolver):
    """Chooses the sensors, and searches the Box for the blocks of each subset of them."""

    is_exhaustive = False

    def __init__(
        self, first: GrowingTrajectories, rules: BlockRules, model: Described, for_plans: bool, free_runs: bool = False
    ) -> None:
        """With `for_plans`, an approximate design bounds the plans of the options' runs, whatever their last block."""
        self._first = first
        self._rules = rules
        self._model = model
        self._for_plans = for_plans
        self._free_runs = free_runs

    def approximate(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return self._solve(objective, options, exact=False)

    def exact(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return self._solve(objective, replace(options, efficiency=FOR_A_BOUND), exact=True)

    def _solve(self, objective: Objective, options: Options, exact: bool) -> Design[pd.DataFrame]:
        """Search the Box at the table's times, and then choose among finer times on the trajectories found."""
        growing = copy.copy(self._first)
        catalogue = growing.groups.catalogue
        make_solver = partial(self._solver, growing)
        selection = SensorSelection(catalogue, growing.setting, objective, options, self._free_runs, make_solver)
        design = selection.run(exact=exact)
        if not growing.table.runs.is_continuous:
            return design
        solver = self._at_finer_times(growing.table, design)
        try:
            trial = (solver.exact if exact else solver.approximate)(objective, replace(options, initial=None))
        except InfeasibleError:
            return design
        # What the finer times gain, the bound has not seen.
        bound = min(design.proof.bound - max(design.value - trial.value, 0), trial.proof.bound)
        better = replace(trial, proof=design.proof) if trial.value < design.value else design
        return better.with_bound(min(bound, better.value))

    def _at_finer_times(self, table: Trajectories, design: Design[pd.DataFrame]) -> DesignSolver:
        """Return the finite problem on the design's trajectories, with more times beside its own."""
        times = table.runs.finer([sample.time for samples in design.support[SAMPLES] for sample in samples])
        setting = self._first.setting
        catalogue = setting.catalogue(table.only(table.points_of(design.support), times).sensitivities)
        space = ScheduleBlockSpace(catalogue, setting, self._rules, self._model)
        if self._free_runs:
            return space.with_free_runs()
        return space.solver(self._for_plans)

    def _solver(self, growing: GrowingTrajectories, prices: Prices, costs: CostModel, among: range) -> DesignSolver:
        size = self._rules.size
        solver = BlockSolver(partial(ScheduleBlockBoxSet, growing, prices, costs), size, self._for_plans)
        solver.is_exhaustive = False
        return WholeBlocks(solver, size, warm=True, among=among) if self._free_runs else solver


class ScheduleBlockBoxSpace(BlockedSpace):
    """All blocks of all schedules in a Box, with the first trajectories, which every call begins from."""

    is_exhaustive = False

    def __init__(self, single: ScheduleBoxSpace, rules: BlockRules, model: Described) -> None:
        """The trajectories of `single` runs show where runs are allowed. The `model` has its effects' true sizes."""
        self.sensitivities = single.sensitivities
        self._size = rules.size
        self._rules = rules
        self._model = model
        table = single.first
        box = table.runs.box
        shared = varied_among(rules.shared, box)
        is_live = single.catalogue.readings > 0
        companions = Companions.among(BoxModel(box, table.job, []), table.points[is_live], shared, _SIDE)
        if shared:
            table = table.only(companions.first_points(), table.runs.times)
        self._first = GrowingTrajectories(table, companions, single.setting, shared)
        self._on_table = ScheduleBlockSpace(self._first.groups.catalogue, single.setting, rules, model)

    def root(self, scenario: int) -> Array:
        # The first sweep knows which columns are mere rounding.
        return np.asarray(self._on_table.root(scenario) * self.sensitivities.root(scenario).any(axis=0))

    def solver(self, for_plans: bool) -> DesignSolver:
        return _ChoosingSensors(self._first, self._rules, self._model, for_plans)

    def offerings(self, options: Options) -> Iterator[Offering]:
        refuse_unsuitable(options)
        growing = copy.copy(self._first)
        make_set = partial(ScheduleBlockBoxSet, growing, division=Division(self._size))
        return sensor_offerings(growing.groups.catalogue, growing.setting, options, make_set)

    def with_free_runs(self) -> DesignSolver:
        return _ChoosingSensors(self._first, self._rules, self._model, for_plans=True, free_runs=True)
