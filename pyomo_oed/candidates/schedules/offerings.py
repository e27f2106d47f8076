"""The schedules of one rig as a part of a union, for each choice of the sensors that cost something to install."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ...design.candidate_set import CandidateSet
from ...design.options import Options
from ..space import Offering
from .candidates import ScheduleSet
from .catalogue import Catalogue
from .cost_model import CostModel
from .prices import Prices
from .setting import SamplingSetting

MakeSet = Callable[[Prices, CostModel, Options], CandidateSet]


def sensor_offerings(
    catalogue: Catalogue, setting: SamplingSetting, options: Options, make_set: MakeSet
) -> Iterator[Offering]:
    """Yield an offering for each subset of those sensors, the empty one first."""
    prices = setting.prices(options, int(catalogue.readings.max()))
    ending = prices.ending(catalogue.sensitivities)
    prices.require_runs(options)
    is_paid = (prices.install > 0) & prices.shares.any()
    rules = setting.rules
    for choice in itertools.product((False, True), repeat=int(is_paid.sum())):
        usable = ~is_paid
        usable[is_paid] = choice
        payments = prices.shares * prices.install[usable & is_paid].sum()
        # Only a sensor that is not online can take a required sample.
        if (usable & ~rules.online if rules.always else usable).any():
            cost_model = CostModel(usable, prices.per_sample, 0 * prices.per_sample, prices.shares, ending)
            yield Offering(partial(_begun, make_set, prices, cost_model), payments)
        elif not any(choice):
            yield Offering(None, payments)


def _begun(make_set: MakeSet, prices: Prices, cost_model: CostModel, options: Options) -> CandidateSet:
    """Return the set with its limits fixed, which on its own it would do only once it has an objective."""
    candidates = make_set(prices, cost_model, options)
    if isinstance(candidates, ScheduleSet):
        candidates.begin_with(candidates.cheapest(np.zeros(0), 1))
    return candidates
