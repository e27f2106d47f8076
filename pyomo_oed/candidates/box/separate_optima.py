"""Each scenario's own optimum on a Box, for all scenarios side by side.

The steps are those of one design: the optimal weights on a pool, a move of the merged support points, and a search for
violators from the same starts. But the model solves one batch for all scenarios, and the criteria are a stack. A
scenario whose gap stays open is left to the engine.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from ...arrays import Array, Ids, Mask, largest
from ...criteria.minorant import Minorant
from ...criteria.objective import Objective
from ...criteria.stack import LeafStack
from ...design.approximate.side_by_side import SUPPORT_WEIGHT, SeparateDesigns, separate_designs
from ...design.limits import Limits
from ...design.options import Options
from ...design.solver import SeparateOptima
from ...progress import progress
from ...sweep.job import Job
from .candidates import PEAKS_A_POINT
from .control import SearchControl
from .local_search import maximise_locally
from .maximiser import starts_from_sample
from .nlp import BoxNLP
from .objectives import SensitivityObjective
from .pool import BoxModel, Pool
from .separate_nlp import SeparateEfficiencies, SeparateNLP, SeparateSensitivities, rows_in_own_scenarios
from .starts import axis_maxima, without_near_duplicates
from .support_points import merge_clusters
from .violators import SHARE_OF_TOLERANCE

#: So many scenarios are solved together. They share a pool, which each of them scans.
_GROUP_SIZE = 32
#: A smooth criterion needs a round or two, and one with a kink, whose points cannot move, about ten.
_MOST_ROUNDS = 25
#: The weights on the pool are solved to this share of the allowed gap.
_SHARE_FOR_THE_POOL = 0.1
#: Before the first move, this efficiency on the pool shows well enough where the support lies.
_FIRST_EFFICIENCY = 0.9999
#: Support points merge within this share of their natural length, in the first round and in each later one.
_MERGING_RADII = (0.05, 0.01)
#: A move ends when it gains less than this share of the allowed gap. A light point's peak is far higher than its gain.
_SHARE_FOR_MOVES = 1e-4


def separate_optima(
    model: BoxModel, samples: Pool, stack: LeafStack, mean: Objective, options: Options, unconstrained: Job | None
) -> SeparateOptima:
    """Return `DesignSolver.separate_optima`. `unconstrained` is the model's job, if nothing has ruled out a sample."""
    spanning = model.as_listed(samples, options).start(mean).working
    outcomes = []
    with progress(None, "searching the Box", "iterations") as advance:
        for begin in range(0, len(stack), _GROUP_SIZE):
            group = stack.take(slice(begin, begin + _GROUP_SIZE))
            search = _GroupSearch(model, samples, group, options, unconstrained)
            if not options.deadline.has_passed:
                search.run(spanning, advance)
            outcomes.append((search.is_solved, search.values, search.bounds))
    is_solved, values, bounds = map(np.concatenate, zip(*outcomes))
    return SeparateOptima(is_solved, values, bounds, pd.DataFrame())


class _GroupSearch:
    """The search for the optima of some scenarios."""

    def __init__(
        self, model: BoxModel, samples: Pool, stack: LeafStack, options: Options, unconstrained: Job | None
    ) -> None:
        self._model = model
        self._samples = samples
        self._pool = samples
        self._options = options
        #: The allowed gap as a share of the criterion's scale.
        self._allowed_share = -np.log(options.efficiency)
        #: Whether the ascents solve each run in its own scenario alone, and so cannot see the limits of the others.
        self._is_blind = unconstrained is not None
        solver = None if unconstrained is None else partial(rows_in_own_scenarios, unconstrained)
        self._differentiable = model.differentiable(solver)
        self.is_solved = np.zeros(len(stack), bool)
        self.values = np.full(len(stack), np.nan)
        self.bounds = np.full(len(stack), np.nan)
        #: The scenarios that are still being solved: their positions, their leaves, and the peaks of their last search.
        self._active = np.arange(len(stack))
        self._stack = stack
        self._peaks = [samples.points[:0]] * len(stack)

    def run(self, spanning: Ids, advance: Callable[[int], object]) -> None:
        """Search from samples that span all directions in every scenario, and `advance` a progress bar."""
        accurate = self._options.efficiency**_SHARE_FOR_THE_POOL
        can_move = self._stack.smooth and self._model.cube.dimension > 0
        first = np.tile(spanning, (len(self._stack), 1))
        designs = self._optimal_weights(first, _FIRST_EFFICIENCY if can_move else accurate)
        for number in range(_MOST_ROUNDS):
            advance(1)
            if can_move and len(self._active):
                radius = _MERGING_RADII[min(number, len(_MERGING_RADII) - 1)]
                designs = self._optimal_weights(self._moved_supports(designs, radius), accurate)
            if not len(self._active) or self._options.deadline.has_passed:
                return
            designs = self._drop(~self._search_for_violators(designs), designs)
            if not len(self._active):
                return
            self._pool += self._model.pool(np.vstack(self._peaks))
            designs = self._optimal_weights(_heaviest(designs), accurate)

    def _optimal_weights(self, first: Ids, efficiency: float) -> SeparateDesigns:
        """Return the optimal weights on the pool, and give up the scenarios in which they are not found."""
        whitened = self._stack.whiten(self._pool.rows)
        limits = Limits.none(len(self._pool))
        designs = separate_designs(self._stack, whitened, limits, first, efficiency, self._options.deadline)
        return self._drop(~designs.is_solved, designs)

    def _drop(self, has_ended: Mask, designs: SeparateDesigns) -> SeparateDesigns:
        """Stop solving some scenarios, and return the designs of the others."""
        self._active = self._active[~has_ended]
        self._stack = self._stack.take(~has_ended)
        self._peaks = [peaks for peaks, is_dropped in zip(self._peaks, has_ended) if not is_dropped]
        return SeparateDesigns(*(field[~has_ended] for field in designs))

    def _moved_supports(self, designs: SeparateDesigns, radius: float) -> Ids:
        """Merge each support's clusters, optimise their positions and add them to the pool. Return new working sets."""
        cube = self._model.cube
        clusters = [
            merge_clusters(cube, self._pool.points[weights > SUPPORT_WEIGHT], weights[weights > SUPPORT_WEIGHT], radius)
            for weights in designs.weights
        ]
        size = max(len(totals) for _, totals in clusters)
        runs = np.vstack([np.resize(centres, (size, cube.width)) for centres, _ in clusters])
        weights = np.array([np.pad(totals / totals.sum(), (0, size - len(totals))) for _, totals in clusters])
        nlp = SeparateNLP(self._model, self._differentiable, SeparateEfficiencies(self._stack, weights))
        control = SearchControl(_SHARE_FOR_MOVES * self._allowed_share)
        moved, values = maximise_locally(nlp, nlp.owned(runs, np.arange(len(clusters))), control)

        working = _heaviest(designs)
        has_moved = np.isfinite(values)
        if not has_moved.any():
            return working
        points = nlp.to_runs(moved[has_moved])
        self._pool += self._model.pool(points)
        ids = np.resize(working.T, (size, len(working))).T
        ids[has_moved] = self._pool.nearest(points)[1].reshape(-1, size)
        return np.hstack([ids, working])

    def _search_for_violators(self, designs: SeparateDesigns) -> Mask:
        """Maximise each sensitivity function, and record the optima that this confirms. Return which go on."""
        stack = self._stack
        scales = np.full(len(stack), stack.log_coefficient) if stack.log_coefficient else designs.values
        roots = stack.transform @ designs.roots / np.sqrt(scales)[:, None, None]
        nlp = SeparateNLP(self._model, self._differentiable, SeparateSensitivities(stack.scenarios, roots))
        control = SearchControl(SHARE_OF_TOLERANCE * self._allowed_share)
        points, heights = maximise_locally(nlp, self._starts(nlp, designs, roots), control)
        if self._is_blind and nlp.has_met_infeasible:
            # A peak may lie on a limit that its ascent has run across, so all are left to the engine.
            return np.zeros(len(stack), bool)

        highest = designs.levels.copy()
        for owner, weights in enumerate(designs.weights):
            own = np.flatnonzero((nlp.owners(points) == owner) & np.isfinite(heights))
            best = own[largest(heights[own], PEAKS_A_POINT * int(np.sum(weights > SUPPORT_WEIGHT)))]
            self._peaks[owner] = nlp.to_runs(points[best])
            highest[owner] = np.max(scales[owner] * heights[own], initial=highest[owner])
        bounds = designs.bounds - (highest - designs.levels)
        is_solved = bounds >= stack.multiplied(designs.values, 1 / self._options.efficiency)
        self.is_solved[self._active] = is_solved
        self.values[self._active] = designs.values
        self.bounds[self._active] = bounds
        return np.asarray(~is_solved)

    def _starts(self, nlp: SeparateNLP, designs: SeparateDesigns, roots: Array) -> Array:
        """Return, for each scenario, the starts that `find_violators` has."""
        supports = []
        others = []
        for owner, scenario in enumerate(self._stack.scenarios.tolist()):
            support = self._pool.points[designs.weights[owner] > SUPPORT_WEIGHT]
            alone = BoxNLP(
                self._model, self._differentiable, SensitivityObjective(Minorant(0.0, {scenario: roots[owner]}))
            )
            best_known = self._pool.points[alone.values_on_pool(self._pool).argmax()]
            runs = np.vstack([self._peaks[owner], best_known, starts_from_sample(alone, self._samples, len(support))])
            supports.append(nlp.owned(support, np.full(len(support), owner)))
            others.append(nlp.owned(runs, np.full(len(runs), owner)))
        known = np.vstack(supports)
        return without_near_duplicates(nlp.cube, np.vstack([known, *others, axis_maxima(nlp, known)]), len(known))


def _heaviest(designs: SeparateDesigns) -> Ids:
    """Return as many candidates for each scenario as the largest last working set had, by falling weight."""
    count = int(np.count_nonzero(designs.weights, axis=1).max())
    return np.argsort(-designs.weights, axis=1)[:, :count]
