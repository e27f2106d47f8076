"""All protocols on a Grid or a table as a space: for one kit of sensors, and for the best of all kits.

A sensor that is bought once is a fixed charge. Kits are searched by branch and bound: while a sensor is still open,
each reading pays the least share of its price that it could have to bear.
"""

from __future__ import annotations

import heapq
import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..arrays import Array, Ids, Mask
from ..criteria.minorant import Minorant
from ..criteria.objective import Objective
from ..errors import InfeasibleError
from ..finite.free_runs import FreeRuns
from ..finite.options import Options
from ..finite.shares import optimal_weights
from ..finite.space import DesignSpace
from ..progress import progress
from ..spaces.budget import per_run
from ..sweep.swept import Swept
from ..weights.design import Certificate, Design
from ..weights.limits import CostScale
from .catalogue import Catalogue, Tolls
from .codes import PRICE, SAMPLES, Codes
from .offer import Protocols, Tariff
from .prices import Kit, Prices
from .shares import weight_problem
from .timetable import Rules
from .whole_runs import best_plan

#: Among kits, each is solved to this share of the allowed gap. The rest is for those that are passed over.
_SHARE_OF_EPS = 0.4
#: Once there is a design, the search ends after so many kits, or that many searches for a plan. The bound holds.
_MOST_KITS, _MOST_PLANNED = 1000, 16


@dataclass(frozen=True)
class Setting:
    """What all spaces of one problem share."""

    rules: Rules
    #: The relative error of the sensitivities.
    accuracy: float
    #: Give the prices for some options, and the protocols of any swept candidates.
    prices: Callable[[Options, int], Prices]
    catalogue: Callable[[Swept], Catalogue]


def used_sensors(design: Design[pd.DataFrame], rules: Rules) -> Mask:
    names = {sample.sensor for samples in design.support[SAMPLES] for sample in samples}
    return np.array([name in names for name in rules.sensors])


class _Protocols:
    searched = False

    def __init__(self, catalogue: Catalogue, setting: Setting) -> None:
        self.catalogue, self._setting, self.swept = catalogue, setting, catalogue.swept

    def root(self, scenario: int) -> Array:
        return self.swept.root(scenario)

    def seeks_weights(self, runs: int) -> bool:
        return True

    def highest(self, minorant: Minorant) -> float:
        free = np.zeros(self.catalogue.sensors)
        return float(self.catalogue.scores(minorant, Tolls(free == 0, free, free)).max())


class _OneKit(_Protocols):
    """The budgets are those that are left after buying the kit."""

    def __init__(self, catalogue: Catalogue, setting: Setting, prices: Prices, tariff: Tariff) -> None:
        super().__init__(catalogue, setting)
        self._prices, self._tariff = prices, tariff

    def _relaxed(self, objective: Objective, options: Options) -> tuple[Design[Ids], Protocols]:
        problem, offer = weight_problem(self.catalogue, self._tariff, objective, options, self._setting.accuracy)
        return optimal_weights(problem, options), offer

    def optimal_weights(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        design, offer = self._relaxed(objective, options)
        return self._labelled(design.at(offer.codes(design.support)))

    def best_plan(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        optimum, offer = self._relaxed(objective, options)
        return self._labelled(best_plan(offer, objective, optimum, options))

    def _labelled(self, design: Design[Codes]) -> Design[pd.DataFrame]:
        """What it has spent is without any price of installing."""
        catalogue, prices, order = self.catalogue, self._prices, np.lexsort(design.support.T[::-1])
        codes, weights = design.support[order], design.weights[order]
        plain = replace(self._tariff, per_reading=prices.per_sample, per_run=0 * prices.per_sample)
        price = prices.of_runs(self.swept.described(catalogue.ends(codes))) + catalogue.uses(codes) @ prices.per_sample
        return Design(
            catalogue.frame(codes).assign(**{PRICE: price}),
            design.rows[order],
            weights,
            design.value,
            replace(design.proof, rescore=partial(self._rescore, design.proof.cost_scale)),
            None if design.counts is None else design.counts[order],
            plain.costs(catalogue, codes) @ weights,
        )

    def _rescore(self, scale: CostScale, certificate: Certificate, swept: Swept) -> Array:
        catalogue, rates = self._setting.catalogue(swept), certificate.prices / scale.units
        tolls = replace(self._tariff, ending=self._prices.ending(swept)).tolls(rates, scale.offsets)
        return np.maximum.reduceat(catalogue.scores(certificate.minorant, tolls), catalogue.timetable.firsts)


class ProtocolSpace(_Protocols):
    def __init__(self, catalogue: Catalogue, setting: Setting, free_runs: bool = False) -> None:
        """With `free_runs`, its designs are like those of FreeRuns."""
        super().__init__(catalogue, setting)
        self._free_runs = free_runs

    def with_free_runs(self) -> DesignSpace:
        return ProtocolSpace(self.catalogue, self._setting, free_runs=True)

    def optimal_weights(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return _KitSearch(self.catalogue, self._setting, objective, options, self._free_runs).run(whole=False)

    def best_plan(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return _KitSearch(self.catalogue, self._setting, objective, options, self._free_runs).run(whole=True)


@dataclass(frozen=True)
class _Node:
    kit: Kit
    space: DesignSpace
    options: Options
    #: The optimal weights, which bound every kit that the open sensors can lead to.
    optimum: Design[pd.DataFrame]


class _KitSearch:
    def __init__(
        self, catalogue: Catalogue, setting: Setting, objective: Objective, options: Options, free_runs: bool
    ) -> None:
        self._catalogue, self._setting, self._objective, self._free_runs = catalogue, setting, objective, free_runs
        self._asked, self._prices = options, setting.prices(options, int(catalogue.readings.max()))
        self._ending = self._prices.ending(catalogue.swept)
        self._prices.require_runs(options)
        self._is_paid = (self._prices.install > 0) & self._prices.shares.any()
        self._options = options.tightened(_SHARE_OF_EPS) if self._is_paid.any() else options
        self._queue: list[tuple[float, int, _Node]] = []
        self._numbers, self._started = itertools.count(), time.perf_counter()
        self._solved = self._planned = 0

    def _tariff(self, kit: Kit, options: Options) -> Tariff:
        prices, online = self._prices, self._setting.rules.online
        # An open sensor is cheapest for each run if all of as many runs as can be use it, as often as they can.
        for_a_run = kit.open * prices.install / (options.runs or self._most_runs(options))
        per_reading = prices.per_sample + ~online * for_a_run / max(self._catalogue.most, 1)
        return Tariff(kit.usable, per_reading, online * for_a_run, prices.shares, self._ending)

    def _most_runs(self, options: Options) -> float:
        cheapest = self._ending[:, self._catalogue.swept.allowed].min(axis=1)
        cheapest = cheapest + self._prices.shares * self._prices.per_sample.min()
        most = [b.total / cost for b, cost in zip(options.budgets, cheapest) if b.total is not None and cost > 0]
        return max(min(most, default=np.inf), 1.0)

    def _add(self, kit: Kit, parent: _Node | None) -> None:
        """Only the first kit's failure is an error."""
        options = self._prices.after_buying(self._options, kit.bought)
        options = options if parent is None else replace(options, initial=parent.optimum.support)
        space: DesignSpace = _OneKit(self._catalogue, self._setting, self._prices, self._tariff(kit, options))
        space = FreeRuns(space, warm=True) if self._free_runs else space
        self._solved += 1
        try:
            node = _Node(kit, space, options, space.optimal_weights(self._objective, options))
        except InfeasibleError:
            if parent is None:
                raise
            return
        heapq.heappush(self._queue, (node.optimum.proof.bound, next(self._numbers), node))

    def _paid_for(self, design: Design[pd.DataFrame]) -> Design[pd.DataFrame]:
        install = self._prices.install @ used_sensors(design, self._setting.rules)
        return replace(design, spent=design.spent + self._prices.shares * install / self._runs(design))

    def _runs(self, design: Design[pd.DataFrame]) -> int:
        return self._options.runs or round(design.weights.sum())

    def _is_affordable(self, design: Design[pd.DataFrame]) -> bool:
        limits = [per_run(budget, self._runs(design)) for budget in self._options.budgets]
        return bool((self._paid_for(design).spent <= limits).all())

    def _eps(self, design: Design[pd.DataFrame]) -> float:
        asked = self._asked
        return (
            self._objective.gap_for(design.rows, design.weights, asked.efficiency) if asked.eps is None else asked.eps
        )

    def _is_spent(self) -> bool:
        limit = getattr(self._options.algorithm, "time_limit", None)
        is_late = limit is not None and time.perf_counter() - self._started > limit
        return is_late or self._solved >= _MOST_KITS or self._planned >= _MOST_PLANNED

    def _next(self) -> _Node:
        """The lowest bound; or once the effort is spent without a design, the kit that is nearest to giving one."""
        if not self._is_spent():
            return heapq.heappop(self._queue)[2]
        self._queue.sort()
        return self._queue.pop(int(np.argmin([node.kit.open.sum() for _, _, node in self._queue])))[2]

    def run(self, whole: bool) -> Design[pd.DataFrame]:
        self._add(Kit(np.ones(len(self._is_paid), bool), ~self._is_paid), None)
        best: Design[pd.DataFrame] | None = None
        bound, failure = np.inf, InfeasibleError("No sensors that the budget pays for can estimate the parameters.")
        with progress(None, "choosing sensors", "kits") as advance:
            while self._queue:
                if best is not None and (self._is_spent() or self._queue[0][0] >= best.value - self._eps(best) / 2):
                    break
                node = self._next()
                advance(1)
                wanted = node.kit.open & used_sensors(node.optimum, self._setting.rules)
                is_final = not node.kit.open.any() if whole else not wanted.any() or self._is_affordable(node.optimum)
                if not is_final:
                    dearest = int((self._prices.install * (wanted if wanted.any() else node.kit.open)).argmax())
                    for kit in (node.kit.decided(dearest, buy) for buy in (False, True)):
                        if kit.usable.any():
                            self._add(kit, node)
                    continue
                bound = min(bound, node.optimum.proof.bound)
                try:
                    self._planned += whole
                    design = node.space.best_plan(self._objective, node.options) if whole else node.optimum
                except InfeasibleError as error:
                    failure = error
                    continue
                best = design if best is None or design.value < best.value else best
        if best is None:
            raise failure
        best = self._paid_for(best).with_bound(min(bound, best.value, *(entry[0] for entry in self._queue)))
        is_short = not whole and best.proof.shortfall is None and self._is_paid.any() and best.gap > self._eps(best)
        return best.stopped(f"it had tried {self._solved} choices of sensors") if is_short else best
