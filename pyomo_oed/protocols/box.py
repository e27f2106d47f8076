"""Protocols in a Box: the finite problem on a growing table of trajectories, alternating with climbs.

On the table, every trajectory gets its best times exactly. The climbs then move the other inputs of the good protocols,
each with its schedule held, so that they have slopes and can follow the model's limits.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..arrays import Array, Mask, largest
from ..criteria.minorant import Minorant
from ..criteria.objective import Objective
from ..errors import InfeasibleError
from ..finite.options import Options
from ..finite.space import DesignSpace
from ..progress import progress
from ..search.pool import BoxModel
from ..search.problem import BoxProblem
from ..search.round_levels import with_round_levels
from ..search.rounds import BoxSearch, require_searchable
from ..search.runs import polished, sought
from ..spaces.budget import Budget
from ..weights.design import Design
from .catalogue import Catalogue
from .codes import SAMPLES, TRAJECTORY, Codes
from .offer import Tariff
from .prices import Prices
from .schedules import SCHEDULE, RunJob, Schedules
from .space import ProtocolSpace, Setting, used_sensors
from .trajectories import Trajectories

#: Each round has a whole search of the Box.
_MOST_ROUNDS = 12
#: The weights that bound a plan are sought to this efficiency, and a plan's rounds end when they gain less than that.
_FOR_A_BOUND, _WORTHWHILE = 0.999, 0.9997
#: Climbs start from the design's protocols, from so many leaders with their own schedules, and from that many without.
_LEADERS, _FURTHER_STARTS = 6, 100
#: A hotter run wants earlier samples, and neither change may pay alone. So schedules are also tried stretched by these.
_STRETCHES = (0.8, 0.95, 1.05, 1.25)
#: Up to so many runs are also sought from many starts.
_SOUGHT = 3
#: So many of the peaks that a search has met join the table.
_PEAKS = 24

_Frame = Design[pd.DataFrame]


class ProtocolBox:
    searched = True

    def __init__(self, first: Trajectories, setting: Setting, free_runs: bool = False) -> None:
        self._first, self._setting, self._free_runs, self.swept = first, setting, free_runs, first.swept
        self.catalogue = setting.catalogue(first.swept)

    def with_free_runs(self) -> DesignSpace:
        return ProtocolBox(self._first, self._setting, free_runs=True)

    def root(self, scenario: int) -> Array:
        return self.swept.root(scenario)

    def seeks_weights(self, runs: int) -> bool:
        return True

    def highest(self, minorant: Minorant) -> float:
        return np.nan

    def _on(self, table: Trajectories) -> ProtocolSpace:
        catalogue = self.catalogue if table is self._first else self._setting.catalogue(table.swept)
        return ProtocolSpace(catalogue, self._setting, self._free_runs)

    def optimal_weights(self, objective: Objective, options: Options) -> _Frame:
        table, design, points = self._weights(objective, options)
        return self._finished(table, design, points, objective, options, whole=False)

    def _weights(self, objective: Objective, options: Options) -> tuple[Trajectories, _Frame, Array]:
        """Also the fewest points that are as good."""
        require_searchable(options)
        table = self._first
        if options.initial is not None and table.runs.box.columns:
            table = table.joined(table.runs.box.points(options.initial, "initial="))
        tight = replace(options, initial=None, max_repeats=None).tightened(0.1)
        design = self._on(table).optimal_weights(objective, tight)
        if not len(table.runs.box.low):
            return table, design, table.points_of(design.support)
        with progress(None, "searching the Box", "rounds") as advance:
            for _ in range(_MOST_ROUNDS):
                climbs = _Climbs(table, self._on(table).catalogue, self._setting, objective, options, design)
                found, peaks = climbs.optimal_weights()
                before, points = design.value, found.support[:, :-1]
                table = table.joined(np.vstack([points, peaks]))
                design = self._on(table).optimal_weights(objective, tight)
                advance(1)
                if design.value >= before - _gap(objective, design, options):
                    break
            else:
                design = design.stopped("the search of the Box could not narrow the gap further")
        design = design.with_bound(min(design.proof.bound, found.proof.bound))
        return table, design if found.proof.shortfall is None else design.stopped(found.proof.shortfall), points

    def best_plan(self, objective: Objective, options: Options) -> _Frame:
        table, optimum, _ = self._weights(objective, replace(options, efficiency=_FOR_A_BOUND))
        plan, small = self._on(table).best_plan(objective, options), replace(options, efficiency=_WORTHWHILE)
        for number in range(_MOST_ROUNDS if len(table.runs.box.low) else 0):
            climbs = _Climbs(table, self._on(table).catalogue, self._setting, objective, options, plan)
            points = climbs.plans(from_many_starts=number == 0)
            table = table.joined(points)
            trial = self._among(table, np.vstack([points, table.points_of(plan.support)]), objective, options, True)
            gain, plan = (plan.value - trial.value, trial) if trial and trial.value < plan.value else (0.0, plan)
            if gain <= _gap(objective, plan, small):
                break
        plan = replace(plan, proof=optimum.proof)
        return self._finished(table, plan, table.points_of(plan.support), objective, options, whole=True)

    def _among(
        self,
        table: Trajectories,
        points: Array,
        objective: Objective,
        options: Options,
        whole: bool,
        times: Array | None = None,
    ) -> _Frame | None:
        space = self._on(table.only(points, table.runs.times if times is None else times))
        try:
            return (space.best_plan if whole else space.optimal_weights)(objective, replace(options, initial=None))
        except InfeasibleError:
            return None

    def _finished(
        self, table: Trajectories, design: _Frame, points: Array, objective: Objective, options: Options, whole: bool
    ) -> _Frame:
        """On just these points, and with finer times, if that is no worse."""
        runs, tight = table.runs, options if whole else options.tightened(0.1)
        chosen = [sample.time for samples in design.support[SAMPLES] for sample in samples]
        trial = None
        if runs.is_continuous or not whole:
            trial = self._among(
                table, points, objective, tight, whole, runs.finer(chosen) if runs.is_continuous else None
            )
        if trial is None or trial.value > design.value + (0.0 if whole else 0.5 * _gap(objective, design, options)):
            return design.with_bound(min(design.proof.bound, design.value))
        # What the finer times gain, the bound has not seen.
        bound = min(
            design.proof.bound if whole else design.proof.bound - max(design.value - trial.value, 0), trial.value
        )
        return replace(trial, proof=replace(design.proof, bound=bound if whole else min(bound, trial.proof.bound)))


def _gap(objective: Objective, design: _Frame, options: Options) -> float:
    return objective.gap_for(design.rows, design.weights, options.efficiency) if options.eps is None else options.eps


class _Climbs:
    """The problem in the other inputs, for one design's sensors and number of runs, and schedules like its own."""

    def __init__(
        self,
        table: Trajectories,
        catalogue: Catalogue,
        setting: Setting,
        objective: Objective,
        options: Options,
        design: _Frame,
    ) -> None:
        self._table, self._catalogue, self._design = table, catalogue, design
        if round(design.weights.sum()) > 1 or (options.runs is None and design.counts is not None):
            runs = round(design.weights.sum())
            objective, options = objective.repeated(runs), replace(options, runs=runs)
        elif options.runs is None and any(budget.total is not None for budget in options.budgets):
            options = replace(options, runs=1)
        prices = setting.prices(options, int(catalogue.readings.max()))
        ending, used = prices.ending(table.swept), used_sensors(design, setting.rules)
        usable = used | (prices.install == 0) | ~prices.shares.any()
        tariff = Tariff(usable, prices.per_sample, 0 * prices.per_sample, prices.shares, ending)
        certificate, scale = design.proof.certificate, design.proof.cost_scale
        leaders = catalogue.best(certificate.minorant, tariff.tolls(certificate.prices / scale.units, scale.offsets))[0]
        leaders = leaders[np.sort(np.unique(leaders[:, TRAJECTORY], return_index=True)[1])]
        self._pose(objective, prices.after_buying(replace(options, initial=None), used), prices, leaders)

    def _read(self, samples: pd.Series) -> Mask:
        """(runs, times, sensors)"""
        times, names = self._table.runs.times, list(self._catalogue.rules.sensors)
        read = np.zeros((len(samples), len(times), len(names)), bool)
        for own, cell in zip(read, samples):
            own[np.searchsorted(times, [s.time or 0 for s in cell]), [names.index(s.sensor) for s in cell]] = True
        return read

    def _stretched(self, read: Mask, factor: float) -> Mask:
        """With the samples by hand at other times, as far as the spacing allows."""
        times, rules = self._table.runs.times, self._catalogue.rules
        earlier, moved = self._catalogue.timetable.earlier[: len(times)], read & rules.online
        old = np.flatnonzero((read & ~rules.online).any(axis=1))
        new = np.abs(times[:, None] - times[0] - factor * (times[old] - times[0])).argmin(axis=0)
        for i in range(1, len(new)):
            new[i] = max(new[i], np.searchsorted(earlier, new[i - 1], "right"))
        new[-1:] = np.minimum(new[-1:], len(times) - 1)
        for i in reversed(range(len(new) - 1)):
            new[i] = min(new[i], earlier[new[i + 1]] - 1)
        if new.min(initial=0) < 0:
            return read
        moved[new] |= read[old] & ~rules.online
        return moved

    def _pose(self, objective: Objective, options: Options, prices: Prices, leaders: Codes) -> None:
        table, catalogue, support = self._table, self._catalogue, self._design.support
        own, places = self._read(support[SAMPLES]), table.points_of(support)
        stretched = [[self._stretched(read, factor) for read in own] for factor in _STRETCHES]
        every = np.vstack([own, *stretched, self._read(catalogue.frame(leaders[:_LEADERS])[SAMPLES])])
        read, numbers = np.unique(every, axis=0, return_inverse=True)
        further = table.points[leaders[:_FURTHER_STARTS, TRAJECTORY]]
        points = np.vstack([np.tile(places, (1 + len(stretched), 1)), further[:_LEADERS], further])
        numbers = np.append(numbers, np.resize(numbers.ravel()[: len(own)], len(further)))
        #: The design, and then the same with each stretch.
        self._variants = np.column_stack([points, numbers])[: len(own) * (1 + len(stretched))].reshape(
            1 + len(stretched), len(own), -1
        )

        job = RunJob.of(table.job, Schedules(table.runs.time, table.runs.times, read), catalogue.heights)
        model = BoxModel(table.runs.with_levels({SCHEDULE: np.arange(len(read))}), job, table.swept.output_names)
        model.meets_limits = bool(table.swept.excluded["reason"].str.match("breaks the").any())
        extra = read.sum(axis=1) @ prices.per_sample
        budgets = tuple(replace(budget, cost=partial(_cost, prices, budget, extra)) for budget in options.budgets)
        typical = np.tensordot(np.sqrt(self._design.weights / self._design.weights.sum()), np.ones(1), 0)
        rows = (self._design.rows * typical[:, :, None, None]).swapaxes(0, 1)
        self._problem = BoxProblem(
            model,
            model.slopes(),
            model.pool(np.column_stack([points, numbers])),
            rows.reshape(1, len(rows), -1, rows.shape[-1]),
            objective,
            replace(options, budgets=budgets),
        )

    def optimal_weights(self) -> tuple[Design[Array], Array]:
        """With the highest of the peaks that were met."""
        search = BoxSearch(self._problem)
        design, met = search.run(), search.pool[np.arange(len(self._problem.samples), len(search.pool))]
        return design, met.points[largest(design.proof.certificate.minorant.slopes(met.rows), _PEAKS), :-1]

    def plans(self, from_many_starts: bool) -> Array:
        """The runs of better plans."""
        problem, design = self._problem, self._design
        counts, found = np.asarray(design.counts), []
        for points in np.unique(self._variants, axis=0):
            points = polished(problem, points, counts)
            rows, allowed = problem.model.rows_at(points)
            if allowed.all() and np.isfinite(value := problem.objective.value(rows, counts / counts.sum())):
                plan = Design(points, rows, counts / counts.sum(), value, design.proof, counts)
                found.append(with_round_levels(problem, plan, np.inf))
        points = [plan.support for plan in sorted(found, key=lambda plan: plan.value)[:2]]
        if from_many_starts and counts.sum() <= _SOUGHT:
            points.append(sought(problem, problem.samples).others[: 4 * counts.sum()])
        return np.vstack([self._variants[0], *points])[:, :-1]


def _cost(prices: Prices, budget: Budget, extra: Array, frame: pd.DataFrame) -> Array:
    return prices.of_budget(budget, frame, extra[frame[SCHEDULE].to_numpy(int)])
