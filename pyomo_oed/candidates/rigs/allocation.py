"""Divides the runs among rigs whose spaces are of any kinds, as a reduction to designs for one rig at a time.

The optimal weights on the union give the bound, and a first division. Then each rig in turn chooses its own runs anew,
with those of the others held and with what they leave of the budgets. That is block coordinate descent, in which each
step has all the moves of the rig's own space.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import TypeAlias

import numpy as np
import pandas as pd

from ...arrays import Array, Ids
from ...criteria.conditional import conditional
from ...criteria.objective import Objective
from ...design.budgets import mean_budgets
from ...design.design import Design
from ...design.engine import approximate_design, exact_design, plan_target, telling_shortfall
from ...design.exact.driver import Incumbent, Move, Plan, Rank, improve_plan
from ...design.number_of_runs import MANY_RUNS
from ...design.options import DEFAULT_EFFICIENCY, QUICK_ALGORITHM, Options
from ...design.solver import DesignSolver
from ...errors import InfeasibleError, listing
from ...spaces.budget import Budget, less_payments
from ...tables.rig_frames import naming_rig
from ..space import Offering
from .member import Member, Portion, as_design, stacked_rows, value_of
from .union import Part, UnionSet

#: With a Box among the rigs, the union and each Box are solved to this share of the allowed gap. The rest pays for
#: merging clusters of points, and for rounding their levels.
_SHARE_OF_EPS = 0.3
#: Each rig plans anew at most this often for one division, since the later rounds gain next to nothing.
_MOST_ROUNDS = 3
#: The rounds end when one gains less than this share of efficiency.
_WORTHWHILE = 1e-4
#: Once there is a plan, so many more divisions are tried for each rig but one: one with more runs, and one with fewer.
_DIVISIONS_A_RIG = 2
#: While there is none, up to so many are tried in all.
_MOST_DIVISIONS = 40
#: A rig's runs differ from those of the optimal weights by at most this many of the largest blocks.
_REACH = 3
#: Among blocks, no exchange trades one rig's spending for another's. So the first rig plans for up to this many
#: allowances, from the most that it could spend downwards. With one, some small plans lose a quarter.
_ALLOWANCES = 8
#: Each allowance lies below what the last plan spent, by this share of their whole range. They then reach far down even
#: where prices are close together.
_ALLOWANCE_STEP = 0.08
#: From this many runs on, the optimal weights show well enough how to split a budget.
_FINE_ENOUGH = 24
#: Sums of costs may exceed a budget by this share through rounding.
_ROUNDING = 1e-14

Portions: TypeAlias = dict[str, Portion]
#: The number of runs on each rig.
Division: TypeAlias = dict[str, int]


class Allocation(DesignSolver):
    """Finds designs on the union of the rigs, each of which offers its candidates with one choice of sensors."""

    def __init__(self, members: Sequence[Member], offerings: Sequence[Offering], for_plans: bool) -> None:
        """With `for_plans`, an approximate design serves only as a bound, and nobody sees its points."""
        self._for_plans = for_plans
        self._members = members
        self._offerings = offerings
        self.is_exhaustive = all(member.space.is_exhaustive for member in members)

    def approximate(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return _Call(self._members, self._offerings, objective, options).approximate(is_shown=not self._for_plans)

    def exact(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return _Call(self._members, self._offerings, objective, options).exact()


class _Call:
    """One call, with its union."""

    def __init__(
        self, members: Sequence[Member], offerings: Sequence[Offering], objective: Objective, options: Options
    ) -> None:
        self._objective = objective
        self._options = options
        self._runs = options.runs or 1
        self._members: dict[str, Member] = {}
        #: By rig, the part of a run's mean cost that pays for installing its sensors.
        self._installing: dict[str, Array] = {}
        payments = np.sum([offering.payments for offering in offerings], axis=0)
        #: The options with the budgets that are left for the runs.
        self._left = replace(options, budgets=less_payments(options.budgets, payments, options.runs))
        parts = []
        for member, offering in zip(members, offerings):
            if offering.make_set is not None:
                with naming_rig(member.name):
                    candidates = offering.make_set(replace(member.options(self._left), is_part=True))
                parts.append(Part(member, candidates))
                self._members[member.name] = member
                self._installing[member.name] = offering.payments / self._runs
        if not parts:
            raise InfeasibleError("No sensors that the budget pays for can estimate the parameters.")
        self._has_blocks = any(part.member.space.block_size is not None for part in parts)
        # As on those spaces alone, the bound ignores max_repeats where there is a Box or there are blocks.
        is_cappable = all(part.candidates.is_exhaustive for part in parts) and not self._has_blocks
        self._for_weights = self._left if is_cappable else replace(self._left, max_repeats=None)
        self._union = UnionSet(parts, self._for_weights)
        self._least_costs = self._union.least_costs()
        #: The error to raise if no plan is found.
        self._failure = InfeasibleError(
            f"No plan of {self._runs} run(s) was found that has full blocks, keeps to any budgets and estimates the "
            "parameters. Plan more runs."
        )

    def _portions(self, design: Design[Ids]) -> Portions:
        portions = self._union.portions(design, self._objective)
        return {name: replace(part, spent=part.spent + self._installing[name]) for name, part in portions.items()}

    def _as_design(self, portions: Portions, optimum: Design[Ids]) -> Design[pd.DataFrame]:
        in_order = {name: portions[name] for name in self._members if name in portions}
        design = as_design(in_order, self._objective, optimum.proof)
        return design if self._union.is_exhaustive else design.with_bound(min(design.proof.bound, design.value))

    def approximate(self, is_shown: bool) -> Design[pd.DataFrame]:
        """Return the optimal weights. If they are shown, each Box then merges, moves and rounds its own points."""
        objective = self._objective
        if self._union.is_exhaustive or not is_shown:
            optimum = approximate_design(self._union, objective, self._for_weights)
            return self._as_design(self._portions(optimum), optimum)
        optimum = approximate_design(self._union, objective, self._for_weights.tightened(_SHARE_OF_EPS))
        portions = self._portions(optimum)
        allowed_gap = self._options.allowed_gap(objective, optimum)
        worst = max(optimum.value, optimum.proof.bound + allowed_gap)
        for name in [name for name in portions if not self._members[name].space.is_exhaustive]:
            trial = self._reweighted(portions, name)
            value = np.inf if trial is None else value_of(trial, objective)
            if trial is not None and value <= worst:
                # What the rig's own search gains beyond the gap, as by finer times, the bound has not seen.
                optimum = optimum.with_bound(min(optimum.proof.bound, value))
                portions = trial
        if value_of(portions, objective) - optimum.proof.bound <= allowed_gap:
            optimum = optimum.with_shortfall(None)
        return self._as_design(portions, optimum)

    def _reweighted(self, portions: Portions, name: str) -> Portions | None:
        """Return the portions with one rig's share of the runs as its own space would spend it."""
        share = portions[name].share
        runs = None if self._options.runs is None else max(1, int(share * self._runs))
        options = replace(self._options, runs=runs, max_repeats=None, initial=None, algorithm=QUICK_ALGORITHM)
        limits = np.maximum(self._room(portions, name), portions[name].spent)
        return self._solved(portions, name, share, limits, options.tightened(_SHARE_OF_EPS), is_plan=False)

    def _room(self, portions: Portions, name: str) -> Array:
        """Return what the other rigs leave of the mean cost of a run."""
        limits = mean_budgets(self._options)
        spent = sum((part.spent for other, part in portions.items() if other != name), 0 * limits)
        return np.asarray(limits - spent + _ROUNDING * (np.abs(limits) + np.abs(spent)))

    def _solved(
        self, portions: Portions, name: str, share: float, limits: Array, options: Options, is_plan: bool
    ) -> Portions | None:
        """Return the portions with the best runs of one rig within these `limits`, or None if it has none."""
        member = self._members[name]
        typical = self._typical(name, share)
        if not np.isfinite(value_of({**portions, name: typical}, self._objective)):
            return None
        others = [part for other, part in portions.items() if other != name]
        rows = stacked_rows([typical.rows[:0], *(part.rows for part in others)])
        weights = np.concatenate([np.zeros(0), *(part.weights for part in others)])
        objective = conditional(self._objective, rows, weights, share, member.embedding.columns)
        budgets = [Budget(budget.cost, mean=limit / share) for budget, limit in zip(options.budgets, limits.tolist())]
        options = member.options(replace(options, budgets=tuple(budgets)))
        try:
            with naming_rig(name):
                design = (member.space.exact if is_plan else member.space.approximate)(objective, options)
        except InfeasibleError:
            return None
        rows = member.embedding.widened(design.rows)
        weights = share * design.weights
        return {**portions, name: Portion(design.support, rows, weights, share * design.spent, design.counts)}

    def _typical(self, name: str, share: float) -> Portion:
        """Return a stand-in for runs that have not been chosen: the rig's mean information, at its least costs."""
        member = self._members[name]
        scenarios = self._union.rows(self._union.known[:1]).shape[1]
        roots = [member.embedding.widened(member.space.root(scenario))[None, None] for scenario in range(scenarios)]
        rows = stacked_rows(roots).swapaxes(0, 1)
        return Portion(pd.DataFrame(), rows, np.full(1, share), self._least_spent(name, share))

    def _least_spent(self, name: str, share: float) -> Array:
        return np.asarray(share * self._least_costs[name] + self._installing[name])

    def exact(self) -> Design[pd.DataFrame]:
        """Return the best plan that is found. Its bound is that of the optimal weights on the union."""
        objective = self._objective
        optimum = approximate_design(self._union, objective, self._for_weights)
        incumbent = Incumbent[Portions]()
        moves = self._moves(optimum, incumbent)
        shortfall = improve_plan(incumbent, moves, self._options.deadline, plan_target(objective, optimum))
        if not np.isfinite(incumbent.rank.value):
            raise self._failure
        optimum = optimum.with_shortfall(shortfall or telling_shortfall(objective, optimum))
        return self._as_design(incumbent.plan.support, optimum)

    def _moves(self, optimum: Design[Ids], incumbent: Incumbent[Portions]) -> Iterator[Move[Portions]]:
        gain = self._objective.gap_for(optimum.rows, optimum.weights, 1 - _WORTHWHILE)
        if not self._has_blocks:
            yield Move("exchanges on the known candidates", self._plans_on_shortlist(optimum))
        if np.isfinite(incumbent.rank.value):
            portions = incumbent.plan.support
            yield Move("each rig in turn", self._descend(portions, list(portions), gain))
            if self._runs >= MANY_RUNS and incumbent.rank.is_feasible:
                return
        yield Move("other divisions", self._other_divisions(self._portions(optimum), incumbent, gain))

    def _as_plan(self, portions: Portions) -> Plan[Portions]:
        counts = np.concatenate([np.asarray(part.counts) for part in portions.values()])
        return Plan(portions, counts, Rank.of(value_of(portions, self._objective), self._objective.ceiling))

    def _plans_on_shortlist(self, optimum: Design[Ids]) -> Iterator[Plan[Portions]]:
        """Yield the best plan on all candidates that the search for the weights has met, if there is one."""
        try:
            plan = exact_design(self._union.shortlist(self._left), self._objective, self._left)
        except InfeasibleError as error:
            self._failure = error
            return
        yield self._as_plan(self._portions(replace(plan, proof=optimum.proof)))

    def _replanned(self, portions: Portions, name: str, runs: int, limits: Array | None = None) -> Portions | None:
        """Return the portions with so many runs of one rig chosen anew, by default for all that the others leave."""
        options = replace(self._options, runs=runs, initial=None, efficiency=DEFAULT_EFFICIENCY)
        limits = self._room(portions, name) if limits is None else limits
        return self._solved(portions, name, runs / self._runs, limits, options, is_plan=True)

    def _descend(self, portions: Portions, names: Sequence[str], least_gain: float) -> Iterator[Plan[Portions]]:
        """Let the rigs plan anew in turn, until none gains beside what the others have chosen."""
        value = value_of(portions, self._objective)
        without_gain = 0
        for name in list(names) * _MOST_ROUNDS:
            trial = self._replanned(portions, name, _division_of(portions)[name])
            new_value = np.inf if trial is None else value_of(trial, self._objective)
            without_gain = 1 if new_value < value - least_gain else without_gain + 1
            if trial is not None and new_value < value:
                portions = trial
                value = new_value
            yield self._as_plan(portions)
            if without_gain >= len(names):
                return

    def _other_divisions(
        self, optimal: Portions, incumbent: Incumbent[Portions], least_gain: float
    ) -> Iterator[Plan[Portions]]:
        """Plan for the divisions of the runs that are nearest to that of the `optimal` weights."""
        is_first = not np.isfinite(incumbent.rank.value)
        tried = {} if is_first else _division_of(incumbent.plan.support)
        tries_left = _DIVISIONS_A_RIG * (len(self._members) - 1) + is_first
        for division in islice(self._divisions(optimal), _MOST_DIVISIONS):
            if tries_left <= 0 and incumbent.rank.is_feasible:
                return
            if division == tried:
                continue
            if incumbent.rank.is_feasible and not self._is_promising(division, optimal, incumbent.rank.value):
                tries_left -= 1
                continue
            has_plan = False
            for portions in self._plans_for(division, optimal):
                has_plan = True
                yield self._as_plan(portions)
                if len(portions) > 1:
                    yield from self._descend(portions, list(portions), least_gain)
            tries_left -= has_plan

    def _scaled(self, optimal: Portions, division: Division) -> Portions:
        """Return the `optimal` weights of each rig, scaled to its share in this division."""
        portions = {}
        for name, runs in division.items():
            share = runs / self._runs
            portions[name] = optimal[name].scaled_to(share) if name in optimal else self._typical(name, share)
        return portions

    def _is_promising(self, division: Division, optimal: Portions, to_beat: float) -> bool:
        """Say whether a division is worth searching a Box for. Whole runs seldom beat the scaled weights."""
        if self._union.is_exhaustive or self._options.budgets or not set(division) <= set(optimal):
            return True
        return value_of(self._scaled(optimal, division), self._objective) < to_beat

    def _plans_for(self, division: Division, optimal: Portions) -> Iterator[Portions]:
        """Yield plans in which each rig has chosen beside the `optimal` weights of those that come after it.

        The rig that plans last gets all that the others leave of a budget, and no later round changes that split. So
        either end has its turn, and the first rig tries several allowances.
        """
        scaled = self._scaled(optimal, division)
        names = sorted(division, key=lambda name: -(self._members[name].space.block_size or 0))
        shares_budgets = bool(self._options.budgets) and len(names) > 1
        for order in (names, names[::-1]) if shares_budgets else (names,):
            first, *later = order
            for portions in self._first_choices(scaled, first, division[first], shares_budgets):
                completed: Portions | None = portions
                for position, name in enumerate(later):
                    assert completed is not None
                    frugal = self._at_least_costs(completed, later[position + 1 :])
                    completed = self._replanned(completed, name, division[name])
                    if completed is None and position + 1 < len(later):
                        completed = self._replanned(frugal, name, division[name])
                    if completed is None:
                        break
                if completed is not None:
                    yield {name: completed[name] for name in order}

    def _at_least_costs(self, portions: Portions, names: Sequence[str]) -> Portions:
        """Return the portions as if these rigs could have their information for the price of their cheapest runs."""
        cheap = {name: replace(portions[name], spent=self._least_spent(name, portions[name].share)) for name in names}
        return {**portions, **cheap}

    def _first_choices(self, scaled: Portions, name: str, runs: int, shares_budgets: bool) -> Iterator[Portions]:
        """Yield the portions with one rig's runs chosen, within its part of the optimal spending and within others."""
        as_optimal = self._replanned(scaled, name, runs)
        if as_optimal is not None:
            yield as_optimal
        if not shares_budgets:
            return
        least = self._least_spent(name, runs / self._runs)
        most = self._room(self._at_least_costs(scaled, [other for other in scaled if other != name]), name)
        is_thorough = self._union.is_exhaustive and self._has_blocks and self._runs < _FINE_ENOUGH
        tries = _ALLOWANCES if is_thorough else int(as_optimal is None)
        allowance = most
        for _ in range(tries):
            chosen = self._replanned(scaled, name, runs, allowance + _ROUNDING * np.abs(allowance))
            if chosen is None:
                return
            if as_optimal is None or not chosen[name].support.equals(as_optimal[name].support):
                yield chosen
            if (allowance <= least).all():
                return
            allowance = np.maximum(chosen[name].spent - _ALLOWANCE_STEP * (most - least), least)

    def _divisions(self, optimal: Portions) -> Iterator[Division]:
        """Yield the divisions into whole blocks that the budgets may allow, the nearest to the weights first."""
        sizes = {name: member.space.block_size or 1 for name, member in self._members.items()}
        targets = {name: optimal[name].share * self._runs if name in optimal else 0.0 for name in sizes}
        divisions = nearest_divisions(targets, sizes, self._runs)
        if not divisions:
            blocks = listing(f"{size} on {name!r}" for name, size in sizes.items())
            self._failure = InfeasibleError(
                f"A plan for several rigs has full blocks only, and {self._runs} run(s) cannot be divided into blocks "
                f"of {blocks}. Choose a number that can, or smaller Blocks."
            )
        limits = mean_budgets(self._options)
        for division in divisions:
            least = np.sum([self._least_spent(name, runs / self._runs) for name, runs in division.items()], axis=0)
            if (least <= limits + _ROUNDING * (np.abs(limits) + np.abs(least))).all():
                yield division


def _division_of(plan: Portions) -> Division:
    return {name: int(np.sum(np.asarray(portion.counts))) for name, portion in plan.items()}


def nearest_divisions(targets: Mapping[str, float], sizes: Mapping[str, int], runs: int) -> list[Division]:
    """Return ways to divide the runs into multiples of each rig's size, by their distance from the `targets`.

    A rig without runs is left out. Dynamic programming keeps the nearest ways to reach each partial sum.
    """
    reach = _REACH * max(sizes.values())
    by_total: dict[int, list[tuple[float, Division]]] = {0: [(0.0, {})]}
    for name, size in sizes.items():
        counts = [count for count in range(0, runs + 1, size) if abs(count - targets[name]) <= reach]
        extended: dict[int, list[tuple[float, Division]]] = {}
        for total, ways in by_total.items():
            for count in counts:
                step = (count - targets[name]) ** 2
                own = {name: count} if count else {}
                longer = [(distance + step, {**division, **own}) for distance, division in ways]
                extended.setdefault(total + count, []).extend(longer)
        by_total = {total: sorted(ways, key=lambda way: way[0])[:_MOST_DIVISIONS] for total, ways in extended.items()}
    return [division for _, division in by_total.get(runs, [])]
