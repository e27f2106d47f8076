"""The moves of a plan on a table: rounding, Fedorov exchanges from perturbed plans, enumeration and a tabu search.

Two sensitivity functions keep the work small. That of the optimal approximate design shows which candidates can be
part of a better plan, and the current plan's own shows which exchanges can improve it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import Array, Ids, largest
from ..criteria.objective import Objective
from ..design.candidate_set import CandidateSet
from ..design.design import Design
from ..design.diversity import diverse_leaders
from ..design.exact.driver import Incumbent, Move, Plan, Rank
from ..design.exact.enumeration import all_plans, count_plans
from ..design.exact.exchange import Exchange
from ..design.exact.oscillation import relaxations
from ..design.exact.rounding import efficient_rounding
from ..design.exact.tabu import TabuSearch
from ..design.options import Options
from ..design.scan import all_scores
from ..sweep.table import Table

#: The restarts work on a pool of about this many candidates. Only the last exchanges see all of them.
_POOL = 200
#: This many restarts often give a plan that is proven optimal, or that leaves few enough rivals to enumerate.
_FEW_RESTARTS = 4
#: If they do not, restarts go on up to this number.
_MANY_RESTARTS = 200
#: They end sooner once about this many plans have been judged. That is a count, so that results repeat.
_WORK = 400_000
#: A restart redraws at most this many runs, since each costs an exchange to put right.
_MOST_REDRAWN = 12
#: Under bounds on other criteria, further restarts each draw a new pool of this many candidates. A few runs that must
#: serve several criteria often lie where the optimal weights have none.
_DRAWN_POOL = 500
#: Those restarts end after this many in a row without a gain.
_OSCILLATION_PATIENCE = 30
#: They also end once about this many plans have been judged.
_OSCILLATION_WORK = 1_000_000
#: Exchanges of two runs at once try all pairs of this many candidates.
_FAVOURITES = 40
#: Enumeration is kept to this many plans, so that it costs no more than the restarts.
_MOST_ENUMERATED = 100_000
#: Each enumerated plan is a row with a count for every candidate, so those are kept to this many.
_MOST_ENUMERATED_CANDIDATES = 2000
#: The tabu search is for nearly saturated plans, with at most this many readings for each parameter.
_NEARLY_SATURATED = 3
#: A candidate whose score is within this share of the highest is as good as that one.
_AS_GOOD = 1e-3
#: Two candidates are alike from this cosine between their rows on.
_ALIKE = 0.95
#: The tabu search scans at most this many candidates.
_TABU_CANDIDATES = 2**16
#: It makes at most this many scans.
_MOST_SCANS = 3000
#: It makes fewer where they would take more than about this many multiplications, which is some seconds.
_MOST_PRODUCTS = 1e10
#: The last exchanges judge this many candidates at once, which bounds the memory.
_CANDIDATES_AT_ONCE = 20_000


class TableMoves:
    """The neighbourhoods of one search for a plan."""

    def __init__(
        self,
        candidates: CandidateSet,
        table: Table,
        objective: Objective,
        optimum: Design[Ids],
        options: Options,
        incumbent: Incumbent[Ids],
    ) -> None:
        """Score all candidates, whose rows the `table` holds, by the certificate of the approximate `optimum`."""
        self._candidates = candidates
        self._table = table
        self._objective = objective
        self._optimum = optimum
        self._options = options
        self._incumbent = incumbent
        self._runs = options.runs or 1
        self._most_repeats = options.most_repeats
        self._certificate = optimum.proof.certificate
        penalty = candidates.limits.penalty(self._certificate.prices)
        self._scores = all_scores(table, self._certificate.minorant, penalty)

    def moves(self, known: Ids, suggestion: Ids) -> Iterator[Move[Ids]]:
        """Yield the moves. The `known` candidates join the pool, and a `suggestion` of one id a run is tried too."""
        pool = self._choose_pool(known)
        restarts = _Restarts(self._exchange_on(pool), pool, self._optimum, self._options, suggestion)
        # One exchange finds the pool's best single run, so further restarts could add nothing.
        for last_restart in (_FEW_RESTARTS,) if self._runs == 1 else (_FEW_RESTARTS, _MANY_RESTARTS):
            yield Move("restarts", restarts.until(last_restart))
            if self._options.budgets:
                yield Move("exchanges of pairs", self._exchange_pairs(pool, restarts.current))
            hopeful = self._hopeful_candidates()
            if self._can_enumerate(len(hopeful)):
                yield Move("enumeration", self._enumerate(hopeful), is_exhaustive=True)
        if self._objective.penalty:
            yield Move("oscillation", self._oscillate(), _OSCILLATION_PATIENCE)
            yield Move("exchanges of pairs", self._exchange_pairs_near(pool))
        if self._needs_tabu_search():
            yield Move("tabu search", self._tabu_search())
        yield Move("exchanges with all candidates", self._exchange_with_all(), patience=1)

    def _exchange_on(self, ids: Ids, objective: Objective | None = None) -> Exchange:
        rows = self._candidates.rows(ids)
        costs = self._candidates.costs(ids)
        return Exchange(objective or self._objective, rows, costs, self._runs, self._most_repeats)

    def _choose_pool(self, known: Ids) -> Ids:
        """Return a pool of which half are unlike leaders, a quarter the very best, and a quarter drawn at random."""
        allowed = np.flatnonzero(self._scores > -np.inf)
        if len(allowed) <= 2 * _POOL:
            return allowed
        leaders = self._candidates.scan(self._certificate)
        unlike = diverse_leaders(self._objective, self._candidates, leaders, _POOL // 2)
        best = largest(self._scores, _POOL // 4 + self._runs // self._most_repeats)
        drawn = np.random.default_rng(self._options.seed).choice(allowed, _POOL // 4)
        return np.unique(np.concatenate([self._optimum.support, known, unlike, best, drawn]))

    def _exchange_pairs(self, pool: Ids, plan: Plan[Ids]) -> Iterator[Plan[Ids]]:
        """Under a budget, a dearer run needs a cheaper one beside it, so two runs are exchanged at once."""
        favourites = largest(self._scores[pool], _FAVOURITES)
        counts, rank = self._exchange_on(pool).descend_in_pairs(_counts_on(pool, plan), plan.rank, favourites)
        yield _as_plan(pool, counts, rank)

    def _oscillate(self) -> Iterator[Plan[Ids]]:
        """Redraw some runs of the best plan, and descend across the bounds and back, each time on a new pool."""
        random = np.random.default_rng(self._options.seed)
        hopeful = self._hopeful_candidates()
        work = 0
        attempt = 0
        while work < _OSCILLATION_WORK:
            plan = self._incumbent.plan
            drawn = random.choice(hopeful, min(_DRAWN_POOL, len(hopeful)), replace=False)
            pool = np.unique(np.concatenate([plan.support, self._optimum.support, drawn]))
            weights = _weights_on(pool, self._optimum)
            counts = _perturbed(_counts_on(pool, plan), weights, self._most_repeats, attempt, random)
            for objective in (*relaxations(self._objective, self._optimum, random), self._objective):
                exchange = self._exchange_on(pool, objective)
                counts, rank = exchange.descend(counts)
                work += exchange.work
            attempt += 1
            yield _as_plan(pool, counts, rank)

    def _exchange_pairs_near(self, pool: Ids) -> Iterator[Plan[Ids]]:
        plan = self._incumbent.plan
        return self._exchange_pairs(np.union1d(pool, plan.support), plan)

    def _needed_total(self) -> float:
        """Return a number that the scores of the runs of any better plan than the incumbent add up to more than."""
        rank = self._incumbent.rank
        if not rank.is_feasible:
            return -np.inf
        constant = self._certificate.minorant.constant
        rounding = 1e-9 * (abs(constant) + abs(rank.value))
        return self._runs * (constant - rank.value - rounding)

    def _hopeful_candidates(self) -> Ids:
        """Return the candidates that can be part of a better plan, if all its other runs have the highest score."""
        return np.flatnonzero(self._scores > self._needed_total() - (self._runs - 1) * self._scores.max())

    def _can_enumerate(self, candidates: int) -> bool:
        if not 0 < candidates <= _MOST_ENUMERATED_CANDIDATES:
            return False
        return count_plans(candidates, self._runs) <= _MOST_ENUMERATED

    def _enumerate(self, hopeful: Ids) -> Iterator[Plan[Ids]]:
        """Judge every plan that could be better than the incumbent."""
        exchange = self._exchange_on(hopeful)
        for plans in all_plans(len(hopeful), self._runs):
            is_spread = plans.max(axis=1) <= self._most_repeats
            may_win = plans @ self._scores[hopeful] > self._needed_total()
            plans = plans[is_spread & may_win]
            position, rank = exchange.best_of(plans, self._incumbent.rank)
            if position is not None:
                yield _as_plan(hopeful, plans[position], rank)

    def _needs_tabu_search(self) -> bool:
        """Return whether the plan is nearly saturated, and more unlike candidates are best than the pool can hold.

        That is so among the corners of many factors, where an orthogonal plan needs just the ones that fit together.
        """
        _, _, outputs, parameters = self._optimum.rows.shape
        if self._options.budgets or not 1 < self._runs <= _NEARLY_SATURATED * parameters / outputs:
            return False
        top = self._scores.max()
        tied = np.flatnonzero(self._scores >= top - _AS_GOOD * abs(top))
        sample = np.random.default_rng(self._options.seed).permutation(tied)[:_POOL]
        directions = self._objective.leaves()[0].whiten(self._table.rows(sample)).reshape(len(sample), -1)
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
        cosine_to_earlier = np.abs(np.tril(directions @ directions.T, -1)).max(axis=1)
        return int(np.count_nonzero(cosine_to_earlier < _ALIKE)) > _POOL // 4

    def _tabu_search(self) -> Iterator[Plan[Ids]]:
        hopeful = self._hopeful_candidates()
        ids = np.union1d(self._incumbent.plan.support, hopeful[largest(self._scores[hopeful], _TABU_CANDIDATES)])
        rows = self._table.rows(ids)
        products_per_scan = rows.size * rows.shape[-1]
        scans = int(np.clip(_MOST_PRODUCTS / products_per_scan, 2 * self._runs, _MOST_SCANS))
        for runs in TabuSearch(self._objective, rows, self._runs, self._most_repeats, self._options.seed).plans(scans):
            support, counts = np.unique(ids[runs], return_counts=True)
            position, rank = self._exchange_on(support).best_of(counts[None], self._incumbent.rank)
            # The incumbent stands in for a worse plan, so that the driver sees the time pass.
            yield self._incumbent.plan if position is None else Plan(support, counts, rank)

    def _exchange_with_all(self) -> Iterator[Plan[Ids]]:
        """Exchange runs for the most promising of all candidates, again and again."""
        while True:
            plan = self._incumbent.plan
            pool = np.union1d(plan.support, self._promising_candidates(plan))
            counts, rank = self._exchange_on(pool).descend(_counts_on(pool, plan))
            yield _as_plan(pool, counts, rank)

    def _promising_candidates(self, plan: Plan[Ids]) -> Ids:
        """Return the best candidates to take the place of each run of the plan."""
        scores = self._scores
        total_of_others = plan.counts @ scores[plan.support] - scores[plan.support]
        least_scores = self._needed_total() - total_of_others
        is_hopeful = scores > least_scores.min()
        local = self._objective.local(self._table.rows(plan.support), plan.counts / self._runs)
        if local is not None and plan.rank.is_feasible:
            # By convexity, an exchange can help only if it raises the plan's own sensitivity function.
            sensitivity = all_scores(self._table, local.minorant(None))
            is_hopeful &= sensitivity > sensitivity[plan.support].min()
        hopeful = np.setdiff1d(np.flatnonzero(is_hopeful), plan.support, assume_unique=True)
        promising = [plan.support]
        for first in range(0, len(hopeful), _CANDIDATES_AT_ONCE):
            batch = hopeful[first : first + _CANDIDATES_AT_ONCE]
            ids = np.concatenate([plan.support, batch])
            counts = np.concatenate([plan.counts, np.zeros(len(batch), int)])
            promising.append(ids[self._exchange_on(ids).promising(counts, plan.rank, scores[ids], least_scores)])
        return np.concatenate(promising)


class _Restarts:
    """Iterated local search on a pool: some runs of the best plan are drawn anew, and exchanges follow."""

    def __init__(self, exchange: Exchange, pool: Ids, optimum: Design[Ids], options: Options, suggestion: Ids) -> None:
        """Begin with the exchanges from the rounded `optimum`."""
        self._exchange = exchange
        self._pool = pool
        self._runs = options.runs or 1
        self._most_repeats = options.most_repeats
        self._suggestion = suggestion
        self._random = np.random.default_rng(options.seed)
        self._weights = _weights_on(pool, optimum)
        self._counts, self._rank = exchange.descend(efficient_rounding(self._weights, self._runs, self._most_repeats))
        self._attempt = 0

    @property
    def current(self) -> Plan[Ids]:
        """The best plan that the restarts have found."""
        return _as_plan(self._pool, self._counts, self._rank)

    def until(self, last: int) -> Iterator[Plan[Ids]]:
        """Yield the best plan now, and after each further restart up to the one with this number."""
        yield self.current
        while self._attempt < last and (self._attempt < _FEW_RESTARTS or self._exchange.work <= _WORK):
            if self._attempt == 0 and len(self._suggestion) == self._runs:
                start = np.bincount(np.searchsorted(self._pool, self._suggestion), minlength=len(self._pool))
            else:
                start = _perturbed(self._counts, self._weights, self._most_repeats, self._attempt, self._random)
            counts, rank = self._exchange.descend(start)
            # Even a gain by rounding is taken, which lets the search wander among equally good plans.
            if rank < self._rank:
                self._counts = counts
                self._rank = rank
            self._attempt += 1
            yield self.current


def _perturbed(counts: Array, weights: Array, most_repeats: int, attempt: int, random: np.random.Generator) -> Array:
    """Redraw a few runs, or every fourth time many; in turn near the optimal `weights`, and anywhere."""
    size = len(counts)
    redrawn = min(int(counts.sum()), _MOST_REDRAWN if attempt % 4 == 3 else 2 + attempt % 3)
    counts = counts - random.multivariate_hypergeometric(counts, redrawn)
    uniform_weight = (1.0 if attempt % 2 else 0.05) / size
    for _ in range(redrawn):
        chances = (weights + uniform_weight) * (counts < most_repeats)
        counts[random.choice(size, p=chances / chances.sum())] += 1
    return np.asarray(counts)


def _weights_on(pool: Ids, design: Design[Ids]) -> Array:
    """Return the design's weight at each candidate of a sorted pool."""
    weights = np.zeros(len(pool))
    weights[np.searchsorted(pool, design.support)] = design.weights
    return weights


def _as_plan(pool: Ids, counts: Array, rank: Rank) -> Plan[Ids]:
    return Plan(pool[counts > 0], counts[counts > 0], rank)


def _counts_on(pool: Ids, plan: Plan[Ids]) -> Array:
    """Return the plan's number of runs at each candidate of a sorted pool."""
    counts = np.zeros(len(pool), int)
    counts[np.searchsorted(pool, plan.support)] = plan.counts
    return counts
