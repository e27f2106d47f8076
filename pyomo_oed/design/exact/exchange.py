"""The exchange algorithm of Fedorov (1972) for exact designs, on a small pool of candidates.

As in the modified algorithm of Cook and Nachtsheim (1980), each support point in turn gives up a run to the best
candidate. No rank-one update is used: the trial plans are evaluated as one stack of information matrices, which serves
every criterion.
"""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np

from ...arrays import Array, Ids, Mask, Rows, largest
from ...criteria.objective import Objective
from .driver import WORST_RANK, Rank
from .ranking import PlanRanking, TrialPlans

#: Swaps in pairs take runs from this many points at most, since the pairs grow with the square.
_MOST_LEAVING = 12
#: For each point of a plan, this many candidates are kept from all for the next exchanges.
_RUNNERS_UP = 100


class Exchange:
    """Improves plans of `runs` runs, with at most `most` at one candidate.

    A plan is an array `counts`, with the number of runs at each candidate of the pool. The pool has these `rows`, and
    these `costs` in the form of `Limits.costs`.
    """

    def __init__(self, objective: Objective, rows: Rows, costs: Array, runs: int, most: int) -> None:
        self._objective = objective
        self._rows = rows
        self._costs = costs
        self._runs = runs
        self._most_repeats = most
        self._ranking = PlanRanking(objective, rows, runs)
        #: For each term of the objective, the information that there is without any run.
        self._priors = [term.prior.swapaxes(-1, -2) @ term.prior for term in objective.terms()]
        #: The swaps that are known not to help, by the run that leaves and the plan, since most restarts end at a plan
        #: that an earlier one has reached. Each still counts with its work, so that the search is the same.
        self._futile_swaps: dict[tuple[int, ...], int] = {}

    @property
    def work(self) -> int:
        """The number of plans that were evaluated so far, with a charge for each call's overhead."""
        return self._ranking.work

    def best_of(self, plans: Array, rival: Rank) -> tuple[int | None, Rank]:
        """Return the row and the rank of the best of the `plans` if it beats the `rival`, or None and the rival."""
        matrices = [
            prior + np.tensordot(plans, per_run, 1) for prior, per_run in zip(self._priors, self._information_per_run)
        ]
        trials = TrialPlans(matrices, self._costs @ plans.T, lambda positions: plans[positions])
        return self._ranking.best(trials, rival)

    def values_after_swaps(self, counts: Array, leaving: int) -> Array:
        """Return the value with each candidate in place of a run at `leaving`. It is infinite where that overspends."""
        return self._affordable_values(self._swaps(counts, leaving, np.arange(len(counts))))

    def descend(self, counts: Array) -> tuple[Array, Rank]:
        """Swap one run at a time for the best candidate, until no swap helps. Return that plan and its rank."""
        counts = counts.copy()
        _, rank = self.best_of(counts[None], WORST_RANK)
        sensitivity = None
        has_improved = True
        while has_improved:
            has_improved = False
            for leaving in np.flatnonzero(counts).tolist():
                swap = (leaving, *np.flatnonzero(counts).tolist(), *counts[counts > 0].tolist())
                if swap in self._futile_swaps:
                    self._ranking.work += self._futile_swaps[swap]
                    continue
                if sensitivity is None:
                    sensitivity = self._sensitivity(counts, rank)
                work = self.work
                entering = _hopeful_candidates(counts < self._most_repeats, sensitivity, leaving)
                position, rank = self._ranking.best(self._swaps(counts, leaving, entering), rank)
                if position is not None:
                    counts[leaving] -= 1
                    counts[entering[position]] += 1
                    sensitivity = None
                    has_improved = True
                elif rank.is_feasible:
                    self._futile_swaps[swap] = self.work - work
        return counts, rank

    def descend_in_pairs(self, counts: Array, rank: Rank, favourites: Ids) -> tuple[Array, Rank]:
        """Swap two runs at a time for `favourites` or support points, until that no longer helps.

        Under a budget, single swaps are not enough: a dearer run needs a cheaper one beside it.
        """
        while True:
            swapped = self._swap_each_pair(counts, rank, favourites)
            # The plan is ranked afresh, since the value of a singular one is mostly rounding.
            new_counts, new_rank = self.descend(swapped)
            if not new_rank.beats(rank):
                return counts, rank
            counts = new_counts
            rank = new_rank

    def promising(self, counts: Array, rank: Rank, scores: Array, floors: Array) -> Array:
        """Return the best candidates outside the plan to take the place of a run, for all its support points.

        `floors` has a value for each support point, which the score of a candidate for its place must exceed.
        """
        sensitivity = self._sensitivity(counts, rank)
        has_budgets = len(self._costs) > 0
        chosen = [np.zeros(0, int)]
        for leaving, floor in zip(np.flatnonzero(counts).tolist(), floors):
            entering = _hopeful_candidates((counts == 0) & (scores > floor), sensitivity, leaving)
            trials = self._swaps(counts, leaving, entering)
            # Otherwise the values alone decide, and the best is among the runners-up.
            if sensitivity is None or has_budgets:
                position, _ = self._ranking.best(trials, rank)
                if position is not None:
                    chosen.append(entering[[position]])
            # The runners-up matter once other runs have moved.
            if sensitivity is not None and len(entering):
                chosen.append(entering[largest(-self._affordable_values(trials), _RUNNERS_UP)])
        return np.concatenate(chosen)

    @cached_property
    def _information_per_run(self) -> list[Array]:
        """For each term, the whitened information that one run at each candidate adds to a plan."""
        by_term = [term.information(self._rows) for term in self._objective.terms()]
        for information in by_term:
            information /= self._runs  # A stack's array may be too large for a copy.
        return by_term

    def _sensitivity(self, counts: Array, rank: Rank) -> Array | None:
        """Return the plan's sensitivity function at each candidate, or None while the plan is not feasible."""
        if not rank.is_feasible:
            return None
        local = self._objective.local(self._rows, counts / self._runs)
        return None if local is None else local.sensitivity

    def _affordable_values(self, trials: TrialPlans) -> Array:
        """Return the value of each plan, or infinity if it overspends."""
        return np.where(self._ranking.are_affordable(trials), self._ranking.values(trials.matrices), np.inf)

    def _swap_each_pair(self, counts: Array, rank: Rank, favourites: Ids) -> Array:
        """Return the plan after one pass, in which each pair of its runs gives way to the best pair, if that helps."""
        support = np.flatnonzero(counts)
        candidates = np.union1d(favourites, support)
        firsts, seconds = (candidates[positions] for positions in np.triu_indices(len(candidates)))
        added_at_first = np.where(firsts == seconds, 2, 1)
        for leaving in itertools.combinations_with_replacement(support[:_MOST_LEAVING], 2):
            rest = counts - np.bincount(leaving, minlength=len(counts))
            if rest.min() < 0:
                continue
            fits = (rest[firsts] + added_at_first <= self._most_repeats) & (rest[seconds] < self._most_repeats)
            first = firsts[fits]
            second = seconds[fits]
            position, rank = self._ranking.best(self._completions(rest, first, second), rank)
            if position is not None:
                counts = rest + np.bincount([first[position], second[position]], minlength=len(counts))
        return counts

    def _swaps(self, counts: Array, leaving: int, entering: Ids) -> TrialPlans:
        """Return the plans in which one run moves from the candidate `leaving` to one of those `entering`."""
        rest = counts - np.bincount([leaving], minlength=len(counts))
        return self._completions(rest, entering)

    def _completions(self, rest: Array, *entering: Ids) -> TrialPlans:
        """Return the plans that add runs to `rest`. The i-th adds one at the i-th entry of each array of `entering`."""
        support = np.flatnonzero(rest)
        matrices = []
        for prior, per_run in zip(self._priors, self._information_per_run):
            information = prior + np.tensordot(rest[support], per_run[support], 1)
            for ids in entering:
                information = information + per_run[ids]
            matrices.append(information)
        excess_costs = (self._costs[:, support] @ rest[support])[:, None]
        for ids in entering:
            excess_costs = excess_costs + self._costs[:, ids]

        def counts_of(positions: Array) -> Array:
            counts = np.tile(rest, (len(positions), 1))
            for ids in entering:
                counts[np.arange(len(positions)), ids[positions]] += 1
            return counts

        return TrialPlans(matrices, excess_costs, counts_of)


def _hopeful_candidates(is_allowed: Mask, sensitivity: Array | None, leaving: int) -> Ids:
    """Return the allowed candidates that could improve on a run at `leaving`.

    By convexity, a swap can help only if it moves the run to a larger value of the sensitivity function.
    """
    if sensitivity is None:
        return np.flatnonzero(is_allowed)
    return np.flatnonzero(is_allowed & (sensitivity > sensitivity[leaving]))
