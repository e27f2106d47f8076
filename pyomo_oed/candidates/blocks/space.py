"""A Grid or a table whose runs are made in blocks, as a space."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ...arrays import Array, Ids
from ...criteria.minorant import Minorant
from ...design.budgets import cap_for
from ...design.candidate_set import CandidateSet
from ...design.options import Options
from ...design.solver import DesignSolver, SetSolver
from ...models.blocks import BlockRules
from ...models.evaluator import Described, effects_of
from ...sweep.sensitivity_table import SensitivityTable
from ...sweep.table import Table
from ..joint_table import JointTable
from ..space import Offering
from ..table import ListedSet
from .basis import typical_root
from .blocked_space import BlockedSpace
from .candidates import BlockSet
from .division import Division
from .expansion import BLOCK
from .pool import EMPTY, BlockEffects, RunPool, blocks_like, numbered
from .solver import BlockSolver, LooseBlocks, refuse_unsuitable
from .whole_blocks import WholeBlocks


class _RunSet(ListedSet):
    """The runs of a pool without effects, one by one."""

    def __init__(self, pool: RunPool, options: Options, initial: Ids | None) -> None:
        super().__init__(Table.of_arrays(pool.rows), pool.costs, options, initial=initial)
        self._pool = pool

    def frame(self, ids: Ids) -> pd.DataFrame:
        return self._pool.frame(ids)


class BlockSpace(BlockedSpace):
    """All blocks of the allowed candidates."""

    def __init__(self, sensitivities: SensitivityTable, rules: BlockRules, model: Described) -> None:
        """The `model` has the true sizes of its effects. If it has any, the sweep has kept the joint array."""
        self.sensitivities = sensitivities
        self._size = rules.size
        #: The candidate of each run of the pool.
        self._ids = np.flatnonzero(sensitivities.allowed)
        self._has_effects = bool(effects_of(model, sensitivities.output_names))
        if self._has_effects:
            joint = JointTable(sensitivities, model)
            self._rows = joint.run_rows(self._ids)
            self._effects = BlockEffects(joint.block_sizes, model.accuracy.error)
        else:
            self._rows = sensitivities.table.rows(self._ids)
            self._effects = BlockEffects(np.zeros(0), model.accuracy.error)
        frame = sensitivities.candidates.frame(self._ids)
        self._groups = numbered(frame, rules.shared)
        self._kinds = numbered(frame, [name for name in model.inputs.names if name not in rules.shared])
        self._roots: dict[int, Array] = {}

    def root(self, scenario: int) -> Array:
        plain = self.sensitivities.root(scenario)
        if not self._has_effects:
            return plain
        if scenario not in self._roots:
            rows = self._rows[:, scenario]
            self._roots[scenario] = typical_root(rows, self._groups, self._effects, self._size, plain)
        return self._roots[scenario]

    def with_free_runs(self) -> DesignSolver:
        return WholeBlocks(self.solver(for_plans=True), self._size)

    def highest_sensitivity(self, minorant: Minorant) -> float:
        return self._block_set(Options(), Division(self._size)).highest_sensitivity(minorant)

    @property
    def _shares_nothing(self) -> bool:
        return not len(self._effects.sizes) and (self._size == 1 or not self._groups.any())

    def offerings(self, options: Options) -> Iterator[Offering]:
        refuse_unsuitable(options)
        make_blocks = partial(self._block_set, division=Division(self._size))
        yield Offering(self._run_set if self._shares_nothing else make_blocks, np.zeros(len(options.budgets)))

    def solver(self, for_plans: bool) -> DesignSolver:
        if self._shares_nothing:
            return LooseBlocks(SetSolver(self._run_set), self._size)
        return BlockSolver(self._block_set, self._size, for_plans)

    def _pool(self, options: Options) -> RunPool:
        costs = self.sensitivities.costs(options.budgets)[:, self._ids]
        return RunPool(self._rows, self._effects, self._groups, costs, self._frame, self._kinds)

    def _frame(self, runs: Ids) -> pd.DataFrame:
        return self.sensitivities.candidates.frame(self._ids[runs])

    def _run_set(self, options: Options) -> CandidateSet:
        if options.initial is None:
            return _RunSet(self._pool(options), options, None)
        runs = self._runs_at(options.initial)
        return _RunSet(self._pool(options), options, runs[runs != EMPTY])

    def _block_set(self, options: Options, division: Division) -> BlockSet:
        cap_for(len(self._ids), options)
        initial = None
        if options.initial is not None:
            runs = self._runs_at(options.initial)
            initial = blocks_like(runs, options.initial.get(BLOCK), self._groups, division.size)
        return BlockSet(self._pool(options), division, options, initial)

    def _runs_at(self, points: pd.DataFrame) -> Ids:
        """Return the run of the first allowed candidate at each point, or EMPTY where there is none."""
        allowed = self.sensitivities.allowed
        matches = self.sensitivities.ids_of(points, "initial=")
        ids = np.array([next((candidate for candidate in match if allowed[candidate]), -1) for match in matches], int)
        return np.where(ids < 0, EMPTY, np.searchsorted(self._ids, ids))
