"""A finite set of candidates, all of which are listed with their sensitivities: a Grid or a table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Array, Ids, Mask, Rows, largest
from ..criteria.minorant import Minorant
from ..criteria.objective import Objective
from ..criteria.stack import LeafStack, transform_each
from ..design.approximate.side_by_side import SUPPORT_WEIGHT, separate_designs
from ..design.approximate.start import spanning_start
from ..design.budgets import format_limits, limits_for
from ..design.candidate_set import CandidateSet, Start, no_ids
from ..design.design import Certificate, Design
from ..design.engine import search_plan
from ..design.exact.driver import Incumbent, Move
from ..design.limits import Limits
from ..design.options import Options
from ..design.scan import Scan, scan_table, scan_table_until
from ..design.solver import DirectSolver, SeparateOptima
from ..errors import InfeasibleError
from ..spaces.budget import budget_label, format_limit, per_run
from ..sweep.sensitivity_table import SensitivityTable
from ..sweep.table import Table
from .greedy_plans import cheapest_plan, shortest_plan
from .space import DesignSpace
from .table_moves import TableMoves

#: The scenarios' optima are found in groups whose rows hold up to this many numbers, which bounds the memory.
_NUMBERS_AT_ONCE = 2_000_000
#: In smaller groups than this, the scans cost more than all that a stack could save.
_SMALLEST_GROUP = 8
#: A cap that needs more support points than this makes the master problems too large to gain from a stack.
_MOST_CAPPED_POINTS = 30


class ListedSet(CandidateSet):
    """Candidates that are known by their rows and their costs alone. Other sets use it for their shortlists."""

    def __init__(
        self, table: Table, costs: Array, options: Options, allowed: Mask | None = None, initial: Ids | None = None
    ) -> None:
        """List the candidates. `costs` has a row for each budget, and `initial` the candidates to start from."""
        self._table = table
        self._costs = costs
        self._options = options
        self._allowed = np.ones(table.size, bool) if allowed is None else allowed
        self._initial = None if initial is None else initial[self._allowed[initial]]
        self._start = Start(no_ids(), no_ids())

    @cached_property
    def limits(self) -> Limits:
        return limits_for(self._costs, self._allowed, self._options)

    def rows(self, ids: Ids) -> Rows:
        return self._table.rows(ids)

    def rows_in(self, scenario: int, ids: Ids) -> Array:
        return self._table.rows_in(scenario, ids)

    def costs(self, ids: Ids) -> Array:
        return self.limits.costs[:, ids]

    def frame(self, ids: Ids) -> pd.DataFrame:
        """Return what is known of these candidates' inputs."""
        return pd.DataFrame(index=ids)

    def describe(self, design: Design[Ids], objective: Objective) -> Design[pd.DataFrame]:
        spent = self.limits.scale.costs(self.costs(design.support) @ design.weights)
        return replace(design, spent=spent).at(self.frame(design.support))

    def start(self, objective: Objective) -> Start:
        limits = self.limits
        working, spanning = spanning_start(self, objective, self._initial)
        if limits.capped:
            # These are more points than the cap demands, so that there is room inside it.
            allowed = np.flatnonzero(self._allowed)
            count = min(len(allowed), 2 * limits.least_support + 1)
            working = np.union1d(working, allowed[np.linspace(0, len(allowed) - 1, count).astype(int)])
        self._start = Start(working, spanning)
        return self._start

    def separate_optima(self, stack: LeafStack, mean: Objective) -> SeparateOptima | None:
        """Return `DesignSolver.separate_optima` on these candidates."""
        options = self._options
        limits = self.limits
        allowed = np.flatnonzero(self._allowed)
        _, _, outputs, size = self.rows(allowed[:1]).shape
        # A working set may hold as many points as M has entries, and so may the factor of its Hessian have columns.
        group_size = _NUMBERS_AT_ONCE // max(len(allowed) * outputs * size, stack.rank**4)
        if group_size < _SMALLEST_GROUP or limits.widening or limits.least_support > _MOST_CAPPED_POINTS:
            return None
        first = np.searchsorted(allowed, self.start(mean).working)
        on_allowed = self.limits_on(allowed)
        outcomes = []
        popularity = np.zeros(len(allowed), int)
        for begin in range(0, len(stack), group_size):
            group = stack.take(slice(begin, begin + group_size))
            lowest = group.scenarios.min()
            rows = self._table.rows(allowed, slice(lowest, group.scenarios.max() + 1))
            whitened = transform_each(rows.swapaxes(0, 1)[group.scenarios - lowest], group.transform)
            starts = np.tile(first, (len(group), 1))
            designs = separate_designs(group, whitened, on_allowed, starts, options.efficiency, options.deadline)
            outcomes.append((designs.is_solved, designs.values, designs.bounds))
            popularity += np.sum(designs.weights > SUPPORT_WEIGHT, axis=0)
        is_solved, values, bounds = map(np.concatenate, zip(*outcomes))
        support = allowed[largest(popularity, int(np.count_nonzero(popularity)))]
        return SeparateOptima(is_solved, values, bounds, self.frame(support))

    def scan(self, certificate: Certificate, top: int = 0) -> Scan:
        return scan_table(self._table, certificate.minorant, self.limits.penalty(certificate.prices), top)

    def scan_until(self, certificate: Certificate, level: float, first: int) -> Scan:
        penalty = self.limits.penalty(certificate.prices)
        return scan_table_until(self._table, certificate.minorant, penalty, level, first)

    def moves(self, objective: Objective, optimum: Design[Ids], incumbent: Incumbent[Ids]) -> Iterator[Move[Ids]]:
        suggestion = self._frugal_plan(objective)
        known = np.concatenate([*self._start, suggestion])
        return TableMoves(self, self._table, objective, optimum, self._options, incumbent).moves(known, suggestion)

    def _frugal_plan(self, objective: Objective) -> Ids:
        """Return a plan that is cheap under all budgets together, with one id for each run; without budgets, none."""
        if not self._options.budgets:
            return no_ids()
        return self._cheapest_plan(objective, self.limits.costs.sum(axis=0))

    def _cheapest_plan(self, objective: Objective, costs: Array) -> Ids:
        costs = np.where(self._allowed, costs, np.inf)
        return cheapest_plan(objective, self._table, costs, self._options.runs or 1, self._options.most_repeats)

    def explain_budget(self, objective: Objective, error: InfeasibleError) -> InfeasibleError:
        """Name the budget for whole runs, which cannot be made in traces and so need more than weights do."""
        if len(self._options.budgets) != 1:
            return error
        budget = self._options.budgets[0]
        runs = self._options.runs or 1
        plan = self._cheapest_plan(objective, self._costs[0])
        mean_cost = self._costs[0, plan].mean()
        if len(plan) != runs or mean_cost <= per_run(budget, runs):
            return error
        least = format_limit(budget, mean_cost, runs)
        return InfeasibleError(
            f"No plan of {runs} runs meets {budget_label(budget)}: the least that would do is {least}."
        )

    def explain_no_plan(self, objective: Objective, optimum: Design[Ids], runs: int) -> InfeasibleError:
        """Say whether the runs are too few or the budgets too small, and what would do."""
        has_budgets = bool(self._options.budgets)
        needed = len(shortest_plan(objective, self._table))
        # Without budgets, the search has shown already that `runs` are too few.
        fewest_possible = runs if has_budgets else runs + 1
        while needed > fewest_possible and self._plan_at_any_cost(objective, optimum, needed - 1) is not None:
            needed -= 1
        if needed > runs or not has_budgets:
            return InfeasibleError(
                f"{runs} run(s) cannot estimate the parameters: at least {max(needed, runs + 1)} are needed. "
                "Plan more runs, measure more outputs in each, or choose fewer parameters with of=[...]."
            )
        plan = self._frugal_plan(objective)
        if len(plan) != runs and (shorter := self._plan_at_any_cost(objective, optimum, runs)) is not None:
            plan = shorter
        scale = self.limits.scale
        means = scale.costs(self.costs(plan).mean(axis=1))
        return InfeasibleError(
            f"No plan of {runs} whole runs was found that meets the budget and estimates the parameters. "
            f"The least found to do is {format_limits(self._options, np.maximum(means, scale.offsets))}."
        )

    def _plan_at_any_cost(self, objective: Objective, optimum: Design[Ids], runs: int) -> Ids | None:
        """Return a plan that estimates the targets, with one id for each run, if one is found."""
        options = Options(runs=runs)
        unlimited = ListedSet(self._table, self._costs[:0], options, self._allowed)
        unlimited.start(objective)
        unpriced = replace(optimum.proof.certificate, prices=np.zeros(0))
        optimum = replace(optimum, proof=replace(optimum.proof, certificate=unpriced))
        plan = search_plan(unlimited, objective, optimum, options)
        return np.repeat(plan.support, np.asarray(plan.counts)) if np.isfinite(plan.value) else None


class TableSet(ListedSet):
    """The candidates of the user's Grid or table."""

    def __init__(self, sensitivities: SensitivityTable, options: Options) -> None:
        initial = None
        if options.initial is not None:
            matches = sensitivities.ids_of(options.initial, "initial=")
            initial = np.array([candidate for match in matches for candidate in match], dtype=int)
        costs = sensitivities.costs(options.budgets)
        super().__init__(sensitivities.table, costs, options, sensitivities.allowed, initial)
        self._sensitivities = sensitivities

    def frame(self, ids: Ids) -> pd.DataFrame:
        return self._sensitivities.candidates.frame(ids)


class TableSpace(DesignSpace, DirectSolver):
    """A Grid or a table, solved for every candidate."""

    def __init__(self, sensitivities: SensitivityTable) -> None:
        self.sensitivities = sensitivities

    def __setstate__(self, state: dict[str, SensitivityTable]) -> None:
        # The pickles of earlier releases have the one attribute under another name.
        (self.sensitivities,) = state.values()

    def candidates(self, options: Options) -> CandidateSet:
        return TableSet(self.sensitivities, options)

    def separate_optima(self, stack: LeafStack, mean: Objective, options: Options) -> SeparateOptima | None:
        return TableSet(self.sensitivities, options).separate_optima(stack, mean)

    def highest_sensitivity(self, minorant: Minorant) -> float:
        return float(scan_table(self.sensitivities.table, minorant, top=1).scores[0])
