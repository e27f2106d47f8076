"""A Box whose runs are made in blocks, as a space."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from ....arrays import Array
from ....design.options import Options
from ....design.solver import DesignSolver
from ....models.blocks import BlockRules
from ....models.effects import RUN
from ....models.evaluator import Described, effects_of
from ....spaces.unit_box import UnitBox
from ....sweep.job import Job
from ...box.sampling import Sweeper
from ...box.space import BoxSpace
from ...space import Offering
from ..basis import typical_root
from ..blocked_space import BlockedSpace
from ..division import Division
from ..solver import BlockSolver, LooseBlocks, refuse_unsuitable
from ..whole_blocks import WholeBlocks
from .companions import varied_among
from .run_candidates import BlockBoxSet
from .runs import first_runs, sample_runs


class BlockBoxSpace(BlockedSpace):
    """All blocks of the allowed points of a Box, with the first runs, which every call begins from."""

    is_exhaustive = False

    def __init__(self, box: UnitBox, job: Job, sweeper: Sweeper, rules: BlockRules, model: Described) -> None:
        """The `model` has the true sizes of its effects. If it has any, the others keep the joint sensitivities."""
        self._size = rules.size
        samples = sample_runs(box, job, sweeper)
        shared = varied_among(rules.shared, box)
        effects = effects_of(model, samples.sensitivities.output_names)
        #: The Box of single runs, where blocks share nothing. The job's own rows would ignore a free effect.
        self._plain: BoxSpace | None = None
        if all(effect.per == RUN and not effect.is_free for effect in effects) and (rules.size == 1 or not shared):
            self._plain = BoxSpace(box, job, sweeper)
            self.sensitivities = self._plain.sensitivities
        else:
            self._first, self.sensitivities = first_runs(samples, job, sweeper, model, shared)
        self._roots: dict[int, Array] = {}

    def root(self, scenario: int) -> Array:
        if self._plain is not None:
            return self._plain.root(scenario)
        if scenario not in self._roots:
            runs = self._first
            groups = runs.numbered_by(runs.shared)
            plain = self.sensitivities.root(scenario)
            self._roots[scenario] = typical_root(runs.pool.rows[:, scenario], groups, runs.effects, self._size, plain)
        return self._roots[scenario]

    def with_free_runs(self) -> DesignSolver:
        return WholeBlocks(self, self._size)

    def offerings(self, options: Options) -> Iterator[Offering]:
        refuse_unsuitable(options)
        make_blocks = partial(self._block_set, division=Division(self._size))
        yield Offering(make_blocks if self._plain is None else self._plain.candidates, np.zeros(len(options.budgets)))

    def solver(self, for_plans: bool) -> DesignSolver:
        if self._plain is not None:
            return LooseBlocks(self._plain, self._size)
        solver = BlockSolver(self._block_set, self._size, for_plans)
        solver.is_exhaustive = False
        return solver

    def _block_set(self, options: Options, division: Division) -> BlockBoxSet:
        return BlockBoxSet(self._first, division, options)
