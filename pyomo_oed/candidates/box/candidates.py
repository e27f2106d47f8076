"""A Box as a set of candidates: a pool of the points met so far, which grows by local maximisation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ...arrays import Array, Ids, Rows, largest
from ...criteria.objective import Objective
from ...design.approximate.adaptive import AdaptiveDiscretization
from ...design.approximate.start import spanning_start
from ...design.budgets import limits_for
from ...design.candidate_set import CandidateSet, Start, ViolatorProblem
from ...design.design import Certificate, Design
from ...design.exact.driver import Incumbent, Move
from ...design.limits import Limits
from ...design.options import Options
from ...design.scan import Scan, all_scores, scan_table
from ...errors import InputError
from ...sweep.table import Table
from .consolidation import consolidate
from .extra_samples import with_cheapest
from .plan_moves import BoxMoves, merge_repeats
from .pool import Pool
from .problem import BoxDomain, BoxProblem
from .round_levels import with_round_levels
from .violators import find_violators

#: Of the local maxima that a search finds, this many for each support point join the pool.
PEAKS_A_POINT = 4


def require_searchable(options: Options) -> None:
    """Refuse the options that have no meaning on a continuous space."""
    if not isinstance(options.algorithm, AdaptiveDiscretization) or options.max_weight not in (None, 1):
        raise InputError(
            "On a Box, neither VertexDirection nor max_weight can be used: points may lie arbitrarily "
            "close together, so a cap on each limits nothing. Use a Grid."
        )


class BoxSet(CandidateSet):
    """All allowed points of a Box. An id is a position in the pool."""

    is_exhaustive = False

    def __init__(self, domain: BoxDomain, typical: Rows, affords_optimum: bool = True) -> None:
        """Begin with the samples. `typical` holds the rows of a typical run's information.

        Unless it `affords_optimum`, a plan is sought directly, and gets a rough bound.
        """
        options = domain.options
        require_searchable(options)
        self._domain = domain
        self._model = domain.model
        self._typical = typical
        self._affords_optimum = affords_optimum
        self.pool = domain.samples
        #: The cost of each point of the pool under each budget, in the user's units. It is extended on demand.
        self._costs = np.zeros((len(options.budgets), 0))
        #: The local maxima of the last search, from which the next one starts too.
        self._peaks = self.pool.points[:0]
        self._moves: BoxMoves | None = None
        self._initial = None
        if options.initial is not None:
            self._initial = self.add(self._model.box.points(options.initial, "initial="))
        self.pool = with_cheapest(domain, self.pool)

    def add(self, points: Array) -> Ids:
        """Solve the model at these points, add the allowed ones to the pool, and return their ids."""
        return self._join(self._model.pool(points)) if len(points) else np.zeros(0, int)

    def _join(self, new: Pool) -> Ids:
        self.pool += new
        return self.pool.ids_of(new)

    def _pool_costs(self) -> Array:
        known = self._costs.shape[1]
        if known < len(self.pool):
            new = self.pool[np.arange(known, len(self.pool))]
            costs = self._model.costs(self._domain.options.budgets, new, np.ones(len(new), bool))
            self._costs = np.hstack([self._costs, costs])
        return self._costs

    def _problem(self, objective: Objective) -> BoxProblem:
        return self._domain.minimising(objective, self._typical)

    @cached_property
    def limits(self) -> Limits:
        # Points may lie arbitrarily close together, so max_repeats does not limit the weights.
        options = replace(self._domain.options, max_repeats=None)
        return limits_for(self._pool_costs(), np.ones(len(self.pool), bool), options)

    def rows(self, ids: Ids) -> Rows:
        return self.pool.rows[ids]

    def costs(self, ids: Ids) -> Array:
        return self.limits.scale.excess(self._pool_costs()[:, ids])

    def describe(self, design: Design[Ids], objective: Objective) -> Design[pd.DataFrame]:
        problem = self._problem(objective)
        located = design.at(self.pool.points[design.support])
        if design.counts is not None:
            located = with_round_levels(problem, merge_repeats(problem, located), np.inf)
        elif not problem.options.is_part:  # A part does not know how much of the budgets it may spend.
            worst = design.proof.bound + problem.options.allowed_gap(objective, design)
            located = with_round_levels(problem, located, worst)
        spent = self._model.spent(problem.options.budgets, located.support, located.weights)
        located = replace(located, spent=spent).with_bound(min(design.proof.bound, located.value))
        return located.at(self._model.box.frame(located.support))

    def start(self, objective: Objective) -> Start:
        return spanning_start(self, objective, self._initial)

    def _penalty(self, certificate: Certificate) -> Array | None:
        if not len(certificate.prices):
            return None
        return np.asarray(certificate.prices @ self.costs(np.arange(len(self.pool))))

    def scan(self, certificate: Certificate, top: int = 0) -> Scan:
        return scan_table(Table.of_arrays(self.pool.rows), certificate.minorant, self._penalty(certificate), top)

    def search(self, problem: ViolatorProblem) -> Scan:
        certificate = problem.certificate
        scores = all_scores(Table.of_arrays(self.pool.rows), certificate.minorant, self._penalty(certificate))
        self._peaks, heights = find_violators(self._domain, problem, self.limits.scale, self.pool, scores, self._peaks)
        highest = float(heights.max())
        if highest > problem.level + problem.tolerance:
            self._peaks = self._peaks[largest(heights, PEAKS_A_POINT * len(problem.support))]
            self.add(self._peaks)
        return replace(self.scan(certificate), unlisted=highest)

    def move_support(self, design: Design[Ids], objective: Objective) -> Ids | None:
        tidy = consolidate(
            self._problem(objective), self.pool.points[design.support], design.weights, design.value, move=True
        )
        return None if tidy is None else self._join(tidy.pool)

    def merge_support(self, design: Design[Ids], objective: Objective, worst: float) -> Design[Ids]:
        tidy = consolidate(
            self._problem(objective), self.pool.points[design.support], design.weights, worst, move=False
        )
        if tidy is None:
            return design
        ids = self._join(tidy.pool)
        return replace(tidy.design, support=ids[tidy.design.support], proof=design.proof)

    def rough_optimum(self, objective: Objective) -> Design[Ids] | None:
        if self._affords_optimum:
            return None
        self._moves = BoxMoves(self, self._problem(objective))
        return self._moves.rough_optimum()

    def moves(self, objective: Objective, optimum: Design[Ids], incumbent: Incumbent[Ids]) -> Iterator[Move[Ids]]:
        return (self._moves or BoxMoves(self, self._problem(objective))).moves(optimum, incumbent)
