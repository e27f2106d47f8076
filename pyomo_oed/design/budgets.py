"""Budgets and caps as limits on the weights; or, where they cannot be met, the least that would do."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..arrays import Array, Mask
from ..errors import InfeasibleError, listing
from ..spaces.budget import budget_label, format_limit, per_run
from .limits import WIDENING, CostScale, Limits, roomiest
from .options import Options

#: A cost within this share of its budget differs from it by rounding alone.
_ON_THE_BUDGET = 4e-16


def mean_budgets(options: Options) -> Array:
    """Return each budget's limit on the mean cost of a run."""
    return np.array([per_run(budget, options.runs) for budget in options.budgets])


def limits_for(costs: Array, allowed: Mask, options: Options) -> Limits:
    """Return the limits on the weights of some candidates, with weights that meet them.

    `costs` has a row for each budget, in the user's units.
    """
    count = int(np.count_nonzero(allowed))
    cap = cap_for(count, options)
    offsets = mean_budgets(options)
    excess = (costs - offsets[:, None]) * allowed
    # The unit is the typical excess and not the largest, so that one prohibitive cost does not blur the others.
    units = np.array([np.median(np.abs(row[row != 0])) if row.any() else 1.0 for row in excess])
    excess[np.abs(excess) <= _ON_THE_BUDGET * np.abs(offsets)[:, None]] = 0
    limits = Limits(excess / units[:, None], cap, scale=CostScale(offsets, units))
    if not limits.binding:
        return limits
    anchor, room, _ = roomiest(limits, allowed)
    if room < -0.1 * WIDENING and not options.is_part:
        raise _over_budget(limits, allowed, anchor, options)
    has_no_interior = room < WIDENING or cap * count < 1 + 1e-9
    return replace(limits, anchor=anchor if len(offsets) else None, widening=WIDENING if has_no_interior else 0.0)


def cap_for(candidates: int, options: Options) -> float:
    """Return the largest weight that one candidate may get, and check that so many candidates can fill a design."""
    if options.is_part:
        return np.inf
    cap = options.max_weight or np.inf
    if options.max_repeats is not None and options.runs is not None:
        cap = options.max_repeats / options.runs
    if cap * candidates >= 1 - 1e-12:
        return cap
    name = "max_repeats" if options.max_repeats else "max_weight"
    least = math.ceil((options.runs or 1) / candidates) if options.max_repeats else 1 / candidates
    raise InfeasibleError(f"With {candidates} allowed candidates, {name} must be at least {least:.8g}.")


def format_limits(options: Options, means: Array) -> str:
    """Return, for a message, the budgets that would allow these mean costs."""
    return listing(format_limit(budget, mean, options.runs) for budget, mean in zip(options.budgets, means))


def _over_budget(limits: Limits, allowed: Mask, anchor: Array, options: Options) -> InfeasibleError:
    """Return the error for budgets that no design meets. `anchor` holds the weights that come nearest."""
    for number, budget in enumerate(options.budgets):
        _, room, _ = roomiest(replace(limits, costs=limits.costs[[number]]), allowed)
        if room < 0:
            least_mean = limits.scale.offsets[number] - room * limits.scale.units[number]
            least = format_limit(budget, least_mean, options.runs)
            return InfeasibleError(f"No design meets {budget_label(budget)}: the least that would do is {least}.")
    needs = format_limits(options, limits.scale.costs(np.maximum(limits.costs @ anchor, 0)))
    return InfeasibleError(
        f"Each budget can be met alone, but not all together. The least that would do, in their order: {needs}."
    )
