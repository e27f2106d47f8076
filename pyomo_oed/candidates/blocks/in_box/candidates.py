"""Blocks in a Box as a set of candidates.

The known candidates are all blocks of a table of runs, on which exchanges choose the runs that go together. The
searches of a Box then move the inputs of good blocks, and the runs at which they end join the table.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ....arrays import Array, Ids, largest
from ....criteria.objective import Objective
from ....design.candidate_set import ViolatorProblem, no_ids
from ....design.design import Certificate, Design
from ....design.exact.driver import Incumbent, Move, Plan, Rank
from ....design.exact.ranking import OVERSPENT
from ....design.scan import Scan
from ...box.candidates import PEAKS_A_POINT
from ...box.consolidation import consolidate
from ...box.direct_search import polish_plan
from ...box.round_levels import with_round_levels
from ...box.violators import find_violators
from ..candidates import BlockSet
from ..pool import EMPTY, Members, in_order, sizes_of
from .held_blocks import HeldBlocks, HeldRuns

#: The shared inputs of a support block get companions unless some within this distance, in the cube, have them.
_NEAR = 0.02
#: Exchanges and moves of the inputs alternate at most this often.
_MOST_ROUNDS = 6
#: That ends when a round gains less than this share of efficiency.
_WORTHWHILE = 1e-4
#: The table ranks plans only roughly, so this many of the best are polished. Four missed 0.2 % in a trial.
_POLISHED_PLANS = 10
#: Levels this close, as a share of their natural length, are made equal. Each is tried in turn, until one does no harm.
_SAME_LEVEL = (1e-3, 1e-5)
#: That may cost this share of efficiency.
_HARMLESS = 1e-8


class MovingBlocks(BlockSet):
    """All blocks of the allowed runs of a Box. A subclass keeps the table of those that have been solved."""

    is_exhaustive = False
    has_costly_search = False
    #: The violators of the last search, from which the next one starts too.
    _peaks = no_ids()

    @property
    @abstractmethod
    def _has_ranges(self) -> bool:
        """Whether a run has any continuous input that can be moved."""

    @abstractmethod
    def _hold_runs(self, members: Members, is_varied: bool) -> HeldRuns:
        """Return the Box around the runs of these blocks. If it `is_varied`, a search may start from their variants."""

    @abstractmethod
    def _give_companions(self, members: Members, radius: float) -> None:
        """Let the table have many runs at the shared inputs of these blocks, or within the `radius` in the cube."""

    @abstractmethod
    def _sample(self, leaders: Members, size: int) -> Members:
        """Return the blocks of one size among which a search chooses its starts, given the table's `leaders`."""

    def _hold(self, members: Members, sizes: Sequence[int], is_varied: bool = False) -> HeldBlocks:
        return HeldBlocks(self._hold_runs(members, is_varied), sizes, self.pool.effects)

    def _random_blocks(self, size: int, count: int) -> Members:
        """Return up to `count` blocks of the table's runs."""
        random = np.random.default_rng([self.options.seed, len(self.pool)])
        members = np.full((count, self.division.size), EMPTY)
        for block, group in zip(members, random.choice(self.pool.groups, count).tolist()):
            block[:size] = random.choice(self.pool.by_group[group], size)
        return np.unique(in_order(members), axis=0)

    # Approximate designs.

    def scan(self, certificate: Certificate, top: int = 0) -> Scan:
        # Nothing is proven in a Box, so the local search stands for all blocks of the table.
        return replace(super().scan(certificate, top), complete=True)

    def search(self, problem: ViolatorProblem) -> Scan:
        """Add the runs of the highest peaks to the table, and list those blocks beside the table's leaders."""
        self._give_companions(self.members(problem.support), _NEAR)
        leaders = self._leaders(problem)
        violators = [leaders[:0]]
        highest = -np.inf
        for size in self.division.sizes:
            held, peaks, heights = self._find_peaks(problem, leaders[sizes_of(leaders) == size], size)
            highest = max(highest, heights.max(initial=-np.inf))
            if highest > problem.level + problem.tolerance:
                members, is_allowed = held.admit(peaks[largest(heights, PEAKS_A_POINT * len(problem.support))])
                violators.append(members[is_allowed])
        self._peaks = self.ids(np.vstack(violators))
        scan = self.listed(problem.certificate, np.vstack([leaders, *violators]))
        return replace(scan, complete=True, unlisted=highest)

    def _leaders(self, problem: ViolatorProblem) -> Members:
        """Return the best blocks that are found on the table, the best first."""
        return self.members(self.scan(problem.certificate).ids)

    def _find_peaks(self, problem: ViolatorProblem, leaders: Members, size: int) -> tuple[HeldBlocks, Array, Array]:
        """Return the Box of the blocks of one size, local maxima of the score in it, and their scores."""
        support, earlier = (self.members(ids) for ids in (problem.support, self._peaks))
        support = support[sizes_of(support) == size]
        earlier = earlier[sizes_of(earlier) == size]
        members = np.vstack([support, earlier, self._sample(leaders, size)])
        held = self._hold(members, [size], is_varied=True)
        pool = held.domain.samples
        # In that Box a block has the mean score of its runs, without the price of their places.
        certificate = replace(problem.certificate, prices=problem.certificate.prices[: len(self.scale.units)])
        size_price = self.size_price(problem.certificate)
        share = size / self.division.mean_size
        scores = certificate.minorant.sensitivity(pool.rows) - certificate.prices @ self.costs_of(members) / share
        starts = np.arange(len(support)) if len(support) else largest(scores, 1)
        level = (problem.level - size_price) / share + size_price
        of_runs = ViolatorProblem(certificate, starts, level, problem.tolerance / share, problem.unit / share)
        known = np.vstack([pool.points[len(support) : len(support) + len(earlier)], *held.variants[1:, starts]])
        peaks, heights = find_violators(held.domain, of_runs, self.scale, pool, scores, known)
        is_allowed = np.isfinite(heights)
        return held, peaks[is_allowed], share * (heights[is_allowed] - size_price) + size_price

    def move_support(self, design: Design[Ids], objective: Objective) -> Ids | None:
        moved = self._consolidated(design, objective, design.value, move=True)
        return None if moved is None else moved.support

    def merge_support(self, design: Design[Ids], objective: Objective, worst: float) -> Design[Ids]:
        return self._consolidated(design, objective, worst, move=False) or design

    def _consolidated(self, design: Design[Ids], objective: Objective, worst: float, move: bool) -> Design[Ids] | None:
        """Return the design on the fewest blocks near its own that is no worse than `worst`."""
        if self.division.rest:  # The weights would be found anew, without the limit on the share of the small blocks.
            return None
        held = self._hold(self.members(design.support), self.division.sizes)
        tidy = consolidate(held.problem(objective, design.weights), held.variants[0], design.weights, worst, move)
        if tidy is None:
            return None
        return self._moved(design, objective, held, tidy.pool.points[tidy.design.support], tidy.design.weights)

    def _moved(
        self, design: Design[Ids], objective: Objective, held: HeldBlocks, points: Array, amounts: Array
    ) -> Design[Ids] | None:
        """Return the design with these weights or counts on the blocks at these points, unless it breaks a limit."""
        members, is_allowed = held.admit(points)
        if not is_allowed.all():
            return None
        ids, positions = np.unique(self.ids(members), return_inverse=True)
        totals = np.bincount(positions, amounts)
        weights = totals / totals.sum()
        rows = self.rows(ids)
        counts = None if design.counts is None else totals.astype(int)
        if counts is not None and not self._is_within_limits(np.repeat(self.members(ids), counts, axis=0)):
            return None
        return Design(ids, rows, weights, objective.value(rows, weights), design.proof, counts)

    # Plans.

    def _is_within_limits(self, plan: Members) -> bool:
        """Say whether a plan, which has the members of every block, keeps the budgets and `max_repeats`."""
        _, repeats = np.unique(plan[plan != EMPTY], return_counts=True)
        is_affordable = (self.costs_of(plan).mean(axis=1) <= OVERSPENT).all()
        return bool(is_affordable and repeats.max() <= self.options.most_repeats)

    def moves(self, objective: Objective, optimum: Design[Ids], incumbent: Incumbent[Ids]) -> Iterator[Move[Ids]]:
        """Alternate the exchanges on the table with a local optimisation of the best plans that they meet."""
        least_gain = objective.gap_for(optimum.rows, optimum.weights, 1 - _WORTHWHILE)
        polished: list[Rank] = []
        for _ in range(_MOST_ROUNDS):
            before = incumbent.rank
            met: list[Plan[Ids]] = []
            for move in super().moves(objective, optimum, incumbent):
                yield replace(move, trials=_recorded(move.trials, met))
            if not self._has_ranges:
                return
            yield Move("moves of the inputs", self._polish_best(met, polished, objective, optimum))
            if not incumbent.rank.beats(before, least_gain):
                return
            self._give_companions(self.members(incumbent.plan.support), 0.0)

    def _polish_best(
        self, plans: list[Plan[Ids]], polished: list[Rank], objective: Objective, optimum: Design[Ids]
    ) -> Iterator[Plan[Ids]]:
        """Yield the local optima near the best plans, but not near any of a rank that has been `polished` already."""
        left = _POLISHED_PLANS
        for plan in sorted(plans, key=lambda plan: plan.rank):
            is_new = all(plan.rank.beats(rank) or rank.beats(plan.rank) for rank in polished)
            if not left or plan.rank.missing or not is_new:
                continue
            left -= 1
            polished.append(plan.rank)
            for trial in self._polish(plan, objective, optimum, is_varied=left == _POLISHED_PLANS - 1):
                polished.append(trial.rank)
                yield trial

    def _polish(
        self, plan: Plan[Ids], objective: Objective, optimum: Design[Ids], is_varied: bool
    ) -> Iterator[Plan[Ids]]:
        """Yield the local optimum near a plan, and if it `is_varied`, those near its variants."""
        held = self._hold(self.members(plan.support), self.division.sizes, is_varied)
        problem = held.problem(objective, plan.counts)
        for start in np.unique(held.variants, axis=0):
            points = polish_plan(problem, start, held.shares(plan.counts))
            moved = self._moved(replace(optimum, counts=plan.counts), objective, held, points, plan.counts)
            if moved is not None:
                yield Plan(moved.support, np.asarray(moved.counts), Rank.of(moved.value, objective.ceiling))

    # The result.

    def describe(self, design: Design[Ids], objective: Objective) -> Design[pd.DataFrame]:
        """Return the runs of the design, with levels made equal or round where that costs nothing."""
        if self._has_ranges and not self.options.is_part:
            worst = design.value + objective.gap_for(design.rows, design.weights, 1 - _HARMLESS)
            if design.counts is None:
                worst = min(worst, max(design.value, design.proof.bound + self.options.allowed_gap(objective, design)))
            design = self._with_round_levels(self._with_equal_levels(design, objective, worst), objective, worst)
        return super().describe(design.with_bound(min(design.proof.bound, design.value)), objective)

    def _with_equal_levels(self, design: Design[Ids], objective: Objective, worst: float) -> Design[Ids]:
        """Make one of the values of an input that differ only by the error of the search, so that repeats show."""
        held = self._hold(self.members(design.support), self.division.sizes)
        for radius in _SAME_LEVEL:
            points = held.model.with_equal_levels(held.variants[0], radius)
            trial = self._moved(design, objective, held, points, _amounts(design))
            if trial is not None and trial.value <= worst and self._spends_no_more(trial, design):
                return trial
        return design

    def _spends_no_more(self, trial: Design[Ids], design: Design[Ids]) -> bool:
        """Say whether the trial exceeds no budget, or by no more than the design does."""
        excess = self.costs(design.support) @ design.weights
        return bool((self.costs(trial.support) @ trial.weights <= np.maximum(excess, 0.0)).all())

    def _with_round_levels(self, design: Design[Ids], objective: Objective, worst: float) -> Design[Ids]:
        held = self._hold(self.members(design.support), self.division.sizes)
        blocks = held.domain.samples
        located = Design(blocks.points, blocks.rows, held.shares(design.weights), design.value, design.proof)
        points = with_round_levels(held.problem(objective, design.weights), located, worst).support
        trial = self._moved(design, objective, held, points, _amounts(design))
        return trial if trial is not None and trial.value <= worst else design


def _amounts(design: Design[Ids]) -> Array:
    return design.weights if design.counts is None else design.counts


def _recorded(trials: Iterable[Plan[Ids]], met: list[Plan[Ids]]) -> Iterator[Plan[Ids]]:
    """Yield the trials, and append each to `met`."""
    for trial in trials:
        met.append(trial)
        yield trial
