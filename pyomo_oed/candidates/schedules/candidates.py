"""All runs with all their sampling schedules as a set of candidates, for one subset of the sensors.

They are far too many to list. A dynamic programme finds the best for any certificate, and they get their ids as it
meets them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ...arrays import Array, Ids, Rows
from ...criteria.basis import Basis
from ...criteria.minorant import Minorant
from ...criteria.objective import Objective
from ...design.approximate.start import WELL_SPANNED, complete_in_scenario
from ...design.budgets import cap_for, limits_for, mean_budgets
from ...design.candidate_set import CandidateSet, Start, ViolatorProblem, no_ids
from ...design.design import Certificate, Design
from ...design.exact.driver import Incumbent, Move
from ...design.limits import CostScale, Limits, roomiest
from ...design.options import Options
from ...design.scan import Scan
from ...errors import InfeasibleError
from ...sweep.sensitivity_table import SensitivityTable
from ...sweep.table import Table
from ..table import ListedSet
from .catalogue import Allowance, Catalogue, LagrangianCosts
from .codes import PRICE, Codes
from .cost_model import CostModel
from .plan_moves import ScheduleMoves, drop_idle_samples
from .prices import Prices
from .setting import SamplingSetting

#: The search for the runs that leave most room in the budgets ends when it gains less than this share of them.
_SETTLED = 1e-13
#: Branching may leave this share of the allowed gap. The rest is for the weights and for rounding.
_SHARE_OF_TOLERANCE = 0.5
#: The number of schedules is counted in floating point, and a cap asks for no more than an integer can hold.
_COUNTLESS = 2**62


class ScheduleSet(CandidateSet):
    """The schedules on a finite table of trajectories. The budgets are those that are left after buying sensors."""

    def __init__(
        self,
        catalogue: Catalogue,
        setting: SamplingSetting,
        prices: Prices,
        cost_model: CostModel,
        options: Options,
        allowance: Allowance | None = None,
    ) -> None:
        self._allowance = allowance or Allowance()
        self.catalogue = catalogue
        self.cost_model = cost_model
        self.options = options
        self._setting = setting
        self._prices = prices
        self._limits = Limits.none(0)
        self._ids: dict[bytes, int] = {}
        self._codes: list[Array] = []
        self.has_costly_search = catalogue.has_costly_search
        #: Whether the first working set has been chosen, from which on ids keep their meaning.
        self._has_begun = False
        self._leaders = no_ids()

    def ids(self, codes: Codes) -> Ids:
        """Return the id of each code, and give the next ones to codes that are new."""
        for code in codes:
            if code.tobytes() not in self._ids:
                self._ids[code.tobytes()] = len(self._codes)
                self._codes.append(code)
        return np.array([self._ids[code.tobytes()] for code in codes], dtype=int)

    def codes(self, ids: Ids) -> Codes:
        """Return the code of each id."""
        return np.array([self._codes[i] for i in ids], np.int64).reshape(len(ids), 2 + self.catalogue.most)

    @property
    def limits(self) -> Limits:
        """Those on the first working set, which `begin_with` chooses. Until then there are none."""
        return self._limits

    def rows(self, ids: Ids) -> Rows:
        return self.catalogue.rows(self.codes(ids))

    def costs(self, ids: Ids) -> Array:
        return self.costs_of(self.codes(ids))

    def costs_of(self, codes: Codes) -> Array:
        """Return the same as `costs`, for runs that need not have ids."""
        return self._limits.scale.excess(self.cost_model.costs(self.catalogue, codes))

    def shortlist(self, codes: Codes) -> ListedSet:
        """Return these runs as a finite set of their own."""
        table = Table.of_arrays(self.catalogue.rows(codes))
        return ListedSet(table, self.cost_model.costs(self.catalogue, codes), self.options)

    def lagrangian_costs(self, prices: Array) -> LagrangianCosts:
        """Return what a run pays under the prices of a certificate."""
        scale = self._limits.scale
        return self.cost_model.lagrangian(prices / scale.units if len(prices) else prices, scale.offsets)

    def scan(self, certificate: Certificate, top: int = 0) -> Scan:
        charges = self.lagrangian_costs(certificate.prices)
        codes, scores = self.catalogue.best(certificate.minorant, charges, top, self._known(no_ids()))
        return self._listing(codes, scores, complete=not self.has_costly_search)

    def search(self, problem: ViolatorProblem) -> Scan:
        if not self.has_costly_search:
            return super().search(problem)
        certificate = problem.certificate
        tolerance = _SHARE_OF_TOLERANCE * problem.tolerance
        leaders = self.catalogue.search(
            certificate.minorant,
            self.lagrangian_costs(certificate.prices),
            # Under a cap, the level is a mean of several scores.
            floor=-np.inf if problem.top else problem.level + tolerance,
            tolerance=tolerance if problem.top else 0.0,
            top=problem.top,
            known=self._known(problem.support),
            is_pricing=True,
            deadline=self.options.deadline,
            allowance=self._allowance,
        )
        return replace(self._listing(leaders.codes, leaders.scores, complete=True), unlisted=leaders.unlisted)

    def _known(self, support: Ids) -> Codes | None:
        """Return the schedules from which a costly search starts: the latest leaders, and these."""
        if not (self.has_costly_search and len(self._leaders)):
            return None
        return self.codes(np.union1d(self._leaders, support))

    def _listing(self, codes: Codes, scores: Array, complete: bool) -> Scan:
        ids = self.ids(codes)
        if self._has_begun:
            self._leaders = ids
        return Scan(ids, scores, complete, self.catalogue.sensitivities.table.size)

    def moves(self, objective: Objective, optimum: Design[Ids], incumbent: Incumbent[Ids]) -> Iterator[Move[Ids]]:
        return ScheduleMoves(self, objective, optimum, incumbent).moves()

    def describe(self, design: Design[Ids], objective: Objective) -> Design[pd.DataFrame]:
        """Return the runs in order, with their samples and prices. What it spends is without installing."""
        catalogue = self.catalogue
        coded = design.at(self.codes(design.support))
        if coded.counts is not None and self.options.max_repeats is None:
            coded = drop_idle_samples(catalogue, objective, coded)
        order = np.lexsort(coded.support.T[::-1])
        codes = coded.support[order]
        weights = coded.weights[order]
        per_sample = self._prices.per_sample
        true_costs = replace(self.cost_model, per_reading=per_sample, per_run=0 * per_sample).costs(catalogue, codes)
        last_readings = catalogue.sensitivities.described(catalogue.ends(codes))
        prices = self._prices.of_runs(last_readings) + catalogue.uses(codes) @ per_sample
        return Design(
            support=catalogue.frame(codes).assign(**{PRICE: prices}),
            rows=coded.rows[order],
            weights=weights,
            value=coded.value,
            proof=replace(coded.proof, rescore=partial(self._best_scores, coded.proof.cost_scale)),
            counts=None if coded.counts is None else coded.counts[order],
            spent=true_costs @ weights,
        )

    def _best_scores(self, scale: CostScale, certificate: Certificate, trajectories: SensitivityTable) -> Array:
        """Return the score of the best schedule on each of any trajectories."""
        catalogue = self._setting.catalogue(trajectories)
        cost_model = replace(self.cost_model, ending=self._prices.ending(trajectories))
        charges = cost_model.lagrangian(certificate.prices / scale.units, scale.offsets)
        return np.maximum.reduceat(catalogue.scores(certificate.minorant, charges), catalogue.timetable.firsts)

    def start(self, objective: Objective) -> Start:
        return self.begin_with(self._spanning_runs(objective))

    def begin_with(self, spanning: Codes) -> Start:
        """Fix the limits, on these distinct runs, on the user's own, and on some that can meet the limits."""
        options = self.options
        usable = self.cost_model.usable
        is_capped = options.max_weight or options.max_repeats
        cap = cap_for(int(min(self.catalogue.count(usable), _COUNTLESS)) if is_capped else _COUNTLESS, options)
        initial = spanning[:0]
        if options.initial is not None:
            initial = self.catalogue.codes(options.initial)
            initial = initial[~self.catalogue.uses(initial)[:, ~usable].any(axis=1)]
        first = np.vstack([spanning, self._frugal_runs(cap), initial])
        # The limits hold the first ids, so those that were given out on the way here are taken back.
        self._ids.clear()
        self._codes.clear()
        working = np.unique(self.ids(first))
        costs = self.cost_model.costs(self.catalogue, self.codes(working))
        self._limits = limits_for(costs, np.ones(len(working), bool), options)
        self._has_begun = True
        affordable = no_ids() if self._limits.anchor is None else np.flatnonzero(self._limits.anchor)
        return Start(working, np.union1d(self.ids(spanning), affordable))

    def _spanning_runs(self, objective: Objective) -> Codes:
        """Return runs that span all directions in the basis of the usable sensors, which may be weak in some."""
        catalogue = self.catalogue
        usable = self.cost_model.usable
        by_leaf: list[Codes] = []
        for leaf in objective.leaves():
            basis = Basis(catalogue.root(leaf.scenario, usable), self._setting.accuracy)
            typical = np.zeros((1, leaf.scenario + 1, *basis.backward.shape))
            typical[0, leaf.scenario] = basis.backward
            if not np.isfinite(leaf.value(typical, np.ones(1))):
                raise InfeasibleError("These sensors cannot estimate the parameters.")
            key = (usable.tobytes(), leaf.scenario)
            if key not in catalogue.spanning:
                # Those of the scenario before mostly serve this one too.
                ids = self.ids(by_leaf[-1]) if by_leaf else no_ids()
                no_prior = np.zeros((0, basis.rank))
                ids = complete_in_scenario(ids, self, leaf.scenario, basis.forward, no_prior, WELL_SPANNED)
                catalogue.spanning[key] = self.codes(ids) if len(ids) else self.cheapest(np.zeros(0), 1)
            by_leaf.append(catalogue.spanning[key])
        return np.unique(np.vstack(by_leaf), axis=0)

    def cheapest(self, multipliers: Array, count: int) -> Codes:
        """Return the runs with the least sum of their costs, each times its multiplier."""
        charges = self.cost_model.lagrangian(multipliers, 0 * multipliers)
        codes, _ = self.catalogue.best(Minorant(0.0, {}), charges, count)
        return codes

    def _frugal_runs(self, cap: float) -> Codes:
        """Return runs on which the limits can be met if they can at all, by column generation on their slack."""
        offsets = mean_budgets(self.options)
        # These are more than a cap demands, so that there is room inside it.
        count = 2 * Limits(np.zeros((0, 0)), cap).least_support + 1 if cap < 1 else 1
        if not len(offsets):
            return self.cheapest(offsets, count) if cap < 1 else self.codes(no_ids())
        codes = np.unique(np.vstack([self.cheapest(single, count) for single in np.eye(len(offsets))]), axis=0)
        sizes = np.abs(np.column_stack([offsets, self.cost_model.costs(self.catalogue, codes)])).max(axis=1)
        scale = CostScale(offsets, sizes.clip(1e-300))

        def limits_on(runs: Codes) -> Limits:
            return Limits(scale.excess(self.cost_model.costs(self.catalogue, runs)), cap)

        while len(offsets) > 1:
            _, room, prices = roomiest(limits_on(codes), np.ones(len(codes), bool))
            cheaper = self.cheapest(prices / scale.units, count)
            more = np.unique(np.vstack([codes, cheaper]), axis=0)
            on_cheaper = limits_on(cheaper)
            if len(more) == len(codes) or on_cheaper.best_mean(-prices @ on_cheaper.costs) <= room + _SETTLED:
                break
            codes = more
        return codes
