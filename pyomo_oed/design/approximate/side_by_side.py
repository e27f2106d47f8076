"""The optimal weights of each scenario by itself, for all scenarios side by side.

This is the loop of `adaptive.py` with a working set for each scenario, and with the master problems of
`stacked_newton.py`. It has none of the safeguards of that loop, and needs none: each scenario's bound comes from a
minorant and a scan of all candidates, and a scenario whose gap stays open is left to that loop.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Ids, Mask
from ...criteria.stack import LeafStack, squared_norm_of_each, transform_each
from ..limits import Limits
from ..scan import leading_in_each
from ..termination import Deadline
from .stacked_newton import StackedLimits, solve_master_problems

#: Up to so many candidates are all in the working set, since a second round would cost more than they do.
_FEW_CANDIDATES = 24
#: The violators are chosen among the best of each of so many stretches, since the plain top is one peak's neighbours.
_STRETCHES = 128
#: A batch of violators has this many, and two for each parameter.
_BASE_BATCH = 4
#: The loop adds a batch of violators at a time, so that it is stuck if it needs more rounds than this.
_MOST_ROUNDS = 30
#: The weights are solved to this share of the allowed gap, so that the rest is left for the other candidates.
_SHARE_FOR_WEIGHTS = 0.3
#: A point belongs to the support if it has more than this weight. Smaller ones are mostly the barrier's.
SUPPORT_WEIGHT = 1e-5


class SeparateDesigns(NamedTuple):
    """A design for each scenario, with its proof. The scenarios lie along the first axis of all arrays."""

    #: Whether the gap meets the stopping rule. Where it does not, the other entries mean nothing.
    is_solved: Mask
    #: The weight of every candidate.
    weights: Array
    values: Array
    #: Lower bounds on the value of every design, with an allowance for rounding.
    bounds: Array
    #: The L of each sensitivity function, for whitened rows.
    roots: Array
    #: The highest value of that function among the candidates, less the price of their costs.
    levels: Array


def separate_designs(
    stack: LeafStack, whitened: Array, limits: Limits, first: Ids, efficiency: float, deadline: Deadline
) -> SeparateDesigns:
    """Return each scenario's optimal weights on the candidates with these `whitened` rows, to this `efficiency`.

    `first` has a row of candidates for each scenario, on which M is regular. Under limits they must be distinct, and
    hold the anchor's support.
    """
    count, size, _, rank = whitened.shape
    designs = SeparateDesigns(
        is_solved=np.zeros(count, bool),
        weights=np.zeros((count, size)),
        values=np.full(count, np.nan),
        bounds=np.full(count, np.nan),
        roots=np.zeros((count, rank, min(rank, stack.targets.shape[2]))),
        levels=np.full(count, np.nan),
    )
    batch = max(_BASE_BATCH + 2 * rank, limits.least_support)
    allowed_share = -np.log(efficiency)  # This is the allowed gap as a share of the scale, to first order.
    active = np.arange(count)
    working = first
    for _ in range(_MOST_ROUNDS):
        if size <= max(_FEW_CANDIDATES, working.shape[1] + batch):
            working = np.tile(np.arange(size), (len(active), 1))
        on_working = StackedLimits.on(limits, working)
        each = np.arange(len(active))[:, None]
        master = solve_master_problems(stack, whitened[each, working], on_working, _SHARE_FOR_WEIGHTS * allowed_share)

        scores = squared_norm_of_each(transform_each(whitened, master.roots)) - master.prices @ limits.costs
        levels = on_working.best_means(scores)
        gaps = np.maximum(master.values - master.constants + levels, 0.0) + master.rounding
        allowed_gaps = master.values - stack.multiplied(master.values, 1 / efficiency)
        is_solved = master.has_converged & (gaps <= allowed_gaps)
        designs.is_solved[active] = is_solved
        designs.values[active] = master.values
        designs.bounds[active] = master.values - gaps
        designs.roots[active] = master.roots
        designs.levels[active] = levels
        np.add.at(designs.weights, (active[is_solved, None], working[is_solved]), master.weights[is_solved])

        goes_on = master.has_converged & ~is_solved & (master.rounding < allowed_gaps)
        if not goes_on.any() or working.shape[1] == size or deadline.has_passed:
            break
        active = active[goes_on]
        stack = stack.take(goes_on)
        whitened = whitened[goes_on]
        kept = _support(working[goes_on], master.weights[goes_on], on_working.anchors[goes_on], rank)
        working = np.hstack([kept, _violators(whitened, scores[goes_on], kept, batch, limits.capped)])
    return designs


def _support(working: Ids, weights: Array, anchors: Array, rank: int) -> Ids:
    """Return the same number of points for each scenario: its support, the anchor's, and the next heaviest.

    Those pin down the certificate at a kink or a singular design.
    """
    priorities = np.where(anchors > 0, 1.0, weights)
    count = int(np.sum(priorities > SUPPORT_WEIGHT, axis=1).max()) + rank
    return np.take_along_axis(working, np.argsort(-priorities, axis=1)[:, :count], axis=1)


def _violators(whitened: Array, scores: Array, kept: Ids, batch: int, is_capped: bool) -> Ids:
    """Return a batch of candidates that are not `kept`: the best under a cap, and else as `choose_diverse` does."""
    each = np.arange(len(scores))
    level = np.take_along_axis(scores, kept, axis=1).max(axis=1, keepdims=True)
    np.put_along_axis(scores, kept, -np.inf, axis=1)
    if is_capped:
        return np.argpartition(-scores, batch, axis=1)[:, :batch]
    leaders = leading_in_each(scores, -(-scores.shape[1] // _STRETCHES))
    excess = np.take_along_axis(scores, leaders, axis=1) - level
    directions = whitened[each[:, None], leaders].reshape(*leaders.shape, -1)
    directions /= np.maximum(np.linalg.norm(directions, axis=2, keepdims=True), 1e-300)
    novelty = np.ones(leaders.shape)
    chosen = []
    for _ in range(batch):
        # Once the violators are used up, the highest of the other scores follow.
        best = np.where(excess > 0, excess * novelty, excess).argmax(axis=1)
        chosen.append(leaders[each, best])
        excess[each, best] = -np.inf
        cosines = np.einsum("snk,sk->sn", directions, directions[each, best])
        novelty = np.minimum(novelty, np.sqrt(np.maximum(1 - cosines**2, 1e-12)))
    return np.column_stack(chosen)
