"""A Box with sampling, as a space.

The sensors and the number of runs are chosen on a finite table of trajectories. For each choice that wins there, the
engine then searches the whole Box, which adds trajectories to the table.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ...arrays import Array
from ...criteria.objective import Objective
from ...design.design import Design, Proof
from ...design.engine import approximate_design
from ...design.exact.driver import Incumbent, Move, Plan, Rank, improve_plan
from ...design.options import QUICK_ALGORITHM, Options
from ...design.solver import DesignSolver
from ...design.termination import Deadline
from ...errors import InfeasibleError
from ...sweep.sensitivity_table import SensitivityTable
from ..box.candidates import require_searchable
from ..box.direct_search import polish_plan, search_plan
from ..box.problem import BoxProblem
from ..box.rough_bound import rough_optimum
from ..box.round_levels import with_round_levels
from ..box.violators import COUNTLESS_PEAKS
from ..space import DesignSpace, Offering
from .box_candidates import ScheduleBoxSet
from .catalogue import Catalogue
from .codes import SAMPLES
from .cost_model import CostModel
from .held_schedules import HeldSchedules, codes_of, read_masks
from .offerings import sensor_offerings
from .setting import SamplingSetting
from .space import ScheduleSpace
from .trajectories import Trajectories

#: The finite problems are solved to this share of the allowed gap, so that they leave it to the search.
_SHARE_OF_EPS = 0.1
#: The approximate design that bounds a plan is sought to this efficiency, which is far above that of most plans.
FOR_A_BOUND = 0.999
#: The runs of a plan are moved at most this often.
_MOST_ROUNDS = 12
#: That ends when the plan before had more than this efficiency beside the new one.
_WORTHWHILE = 0.9997
#: Up to this many runs are also sought from many starts.
_FEW_RUNS = 3
#: Of the runs that such a search meets, this many for each run of the plan join the table.
_RUNNERS_UP = 4
#: Of the polished variants of a plan, this many join the table.
_BEST_VARIANTS = 2

_Labelled: TypeAlias = Design[pd.DataFrame]


class ScheduleBoxSpace(DesignSpace):
    """A Box with sampling, and the first trajectories, which every call begins from."""

    is_exhaustive = False

    def __init__(self, first: Trajectories, setting: SamplingSetting) -> None:
        self._first = first
        self._setting = replace(setting, catalogue=partial(_catalogue_for_a_box, setting))
        self._free_runs = False
        self.sensitivities = first.sensitivities
        self._catalogue = self._setting.catalogue(first.sensitivities)
        self._catalogue.require_a_run()

    @property
    def first(self) -> Trajectories:
        return self._first

    @property
    def catalogue(self) -> Catalogue:
        """The schedules on the first trajectories."""
        return self._catalogue

    @property
    def setting(self) -> SamplingSetting:
        """The problem's setting, whose catalogues seek no proofs."""
        return self._setting

    def root(self, scenario: int) -> Array:
        return self._catalogue.typical_root(scenario)

    def with_free_runs(self) -> DesignSolver:
        twin = copy.copy(self)
        vars(twin).update(_free_runs=True)
        return twin

    def approximate(self, objective: Objective, options: Options) -> _Labelled:
        return self._call(objective, options).approximate()

    def exact(self, objective: Objective, options: Options) -> _Labelled:
        return self._call(objective, options).exact()

    def offerings(self, options: Options) -> Iterator[Offering]:
        require_searchable(options)
        make_set = partial(ScheduleBoxSet, self._first, self._catalogue, self._setting)
        return sensor_offerings(self._catalogue, self._setting, replace(options, initial=None), make_set)

    def _call(self, objective: Objective, options: Options) -> _Call:
        require_searchable(options)
        return _Call(self._first, self._catalogue, self._setting, self._free_runs, objective, options)


def _catalogue_for_a_box(setting: SamplingSetting, sensitivities: SensitivityTable) -> Catalogue:
    """Return the schedules on some trajectories. A proof for those would prove nothing for the Box."""
    return setting.catalogue(sensitivities).without_proofs()


class _Choice(NamedTuple):
    """A subset of the sensors and a number of runs, as a problem for the engine."""

    #: It tells choices apart.
    key: tuple[bytes, int | None]
    candidates: ScheduleBoxSet
    #: The objective of designs whose weights sum to one.
    objective: Objective


class _Call:
    """One call, with its growing table of trajectories."""

    def __init__(
        self,
        table: Trajectories,
        catalogue: Catalogue,
        setting: SamplingSetting,
        free_runs: bool,
        objective: Objective,
        options: Options,
    ) -> None:
        self._table = table
        self._catalogue = catalogue
        self._setting = setting
        self._free_runs = free_runs
        self._objective = objective
        self._options = replace(options, initial=None)
        self._initial = options.initial
        self._has_ranges = len(table.runs.box.low) > 0
        if options.initial is not None and table.runs.box.columns:
            self._add_trajectories(table.runs.box.points(options.initial, "initial="))

    def _add_trajectories(self, points: Array) -> None:
        table = self._table.joined(points)
        if table is not self._table:
            self._table = table
            self._catalogue = self._setting.catalogue(table.sensitivities)

    def _on_table(self) -> DesignSolver:
        return ScheduleSpace(self._catalogue, self._setting, self._free_runs)

    def _on_only(self, points: Array, times: Array) -> DesignSolver:
        """Return the finite problem on just these trajectories and times."""
        catalogue = self._setting.catalogue(self._table.only(points, times).sensitivities)
        return ScheduleSpace(catalogue, self._setting, self._free_runs)

    def _choice_of(self, design: _Labelled, options: Options) -> _Choice:
        """Return the problem in the whole Box for the sensors and the number of runs of a design on the table."""
        objective = self._objective
        if self._free_runs:
            options = replace(options, runs=round(design.weights.sum()))
            objective = objective.repeated(options.runs or 1)
        prices = self._setting.prices(options, int(self._catalogue.readings.max()))
        ending = prices.ending(self._table.sensitivities)
        used = self._setting.used_sensors(design)
        usable = used | (prices.install == 0) | ~prices.shares.any()
        cost_model = CostModel(usable, prices.per_sample, 0 * prices.per_sample, prices.shares, ending)
        left = replace(prices.after_buying(options, used), initial=design.support)
        candidates = ScheduleBoxSet(self._table, self._catalogue, self._setting, prices, cost_model, left)
        return _Choice((usable.tobytes(), options.runs), candidates, objective)

    def approximate(self) -> _Labelled:
        """Return the optimal approximate design."""
        return self._at_finer_times(*self._optimal_weights(self._options), self._options)

    def _at_finer_times(self, design: _Labelled, points: Array, options: Options) -> _Labelled:
        """Return the optimal design on these trajectories once their times are refined, with a bound that sees that."""
        tight = replace(options, max_repeats=None, algorithm=QUICK_ALGORITHM).tightened(_SHARE_OF_EPS)
        try:
            trial = self._on_only(points, self._finer_times(design)).approximate(self._objective, tight)
        except InfeasibleError:
            trial = None
        if trial is None or trial.value > design.value + 0.5 * options.allowed_gap(self._objective, design):
            return design.with_bound(min(design.proof.bound, design.value))
        # What the finer times gain, the bound has not seen.
        bound = design.proof.bound - max(design.value - trial.value, 0)
        return replace(trial, proof=design.proof).with_bound(min(bound, trial.value, trial.proof.bound))

    def _optimal_weights(self, options: Options) -> tuple[_Labelled, Array]:
        """Return the optimal design at the table's times, and the fewest trajectories that are as good."""
        options = replace(options, max_repeats=None)
        on_table = replace(options, initial=self._initial).tightened(_SHARE_OF_EPS)
        if not self._has_ranges:
            design = self._on_table().approximate(self._objective, replace(options, initial=self._initial))
            return design, self._table.points_of(design.support)
        on_table = replace(on_table, algorithm=QUICK_ALGORITHM)
        design = self._on_table().approximate(self._objective, on_table)
        searched: dict[tuple[bytes, int | None], _Labelled] = {}
        while (choice := self._choice_of(design, options)).key not in searched:
            candidates = choice.candidates
            optimum = approximate_design(candidates, choice.objective, candidates.options)
            searched[choice.key] = candidates.describe(optimum, choice.objective)
            self._table = candidates.table
            self._catalogue = candidates.catalogue
            warm = replace(on_table, initial=searched[choice.key].support)
            design = self._on_table().approximate(self._objective, warm)
        in_box = searched[choice.key]
        proof = replace(
            design.proof,
            bound=min(design.proof.bound, in_box.proof.bound),
            history=in_box.proof.history,
            shortfall=in_box.proof.shortfall or design.proof.shortfall,
        )
        return replace(design, proof=proof), self._table.points_of(in_box.support)

    def _finer_times(self, design: _Labelled) -> Array:
        """Return the table's times, with more beside the design's own where the time is continuous."""
        runs = self._table.runs
        if not runs.is_continuous:
            return runs.times
        return runs.finer([sample.time for samples in design.support[SAMPLES] for sample in samples])

    def exact(self) -> _Labelled:
        """Return the best plan that is found."""
        for_a_bound = replace(self._options, efficiency=FOR_A_BOUND)
        proof = self._proof(for_a_bound) if self._affords_optimum() else None
        incumbent = Incumbent[_Labelled]()
        shortfall = improve_plan(incumbent, self._moves(incumbent), self._options.deadline)
        plan = incumbent.plan.support
        if proof is None:
            proof = self._rough_proof(for_a_bound)
        proof = replace(proof, shortfall=shortfall or proof.shortfall)
        return replace(plan, proof=proof).with_bound(min(proof.bound, plan.value))

    def _proof(self, options: Options) -> Proof:
        """Bound all designs by the optimal weights. A plan may use finer times than the table's, so they must too."""
        design, points = self._optimal_weights(options)
        return (self._at_finer_times(design, points, options) if self._table.runs.is_continuous else design).proof

    def _affords_optimum(self) -> bool:
        """Say whether to find the optimal weights first.

        With many inputs they cost more than a single run, which gains nothing from them. Several runs do gain, since
        the support shows which different schedules go together.
        """
        if self._free_runs or self._options.runs != 1:
            return True
        return len(self._table.runs.box.low) < COUNTLESS_PEAKS

    def _rough_proof(self, options: Options) -> Proof:
        """Bound all designs from the optimal weights on the table, which holds the runs that the search has met."""
        # A bound from half a search would be wrong, so no deadline holds here.
        options = replace(options, max_repeats=None, algorithm=QUICK_ALGORITHM, deadline=Deadline())
        design = self._on_table().approximate(self._objective, options)
        held, problem = self._hold(design, options)
        in_box, _ = rough_optimum(problem, held.domain.samples, held.starts[len(design.support) :])
        return replace(design.proof, bound=min(design.proof.bound, in_box.proof.bound))

    def _moves(self, incumbent: Incumbent[_Labelled]) -> Iterator[Move[_Labelled]]:
        first = self._on_table().exact(self._objective, self._options)
        yield Move("search on the table", [_as_plan(first, self._objective)])
        if self._has_ranges:
            least_gain = self._objective.gap_for(first.rows, first.weights, _WORTHWHILE)
            yield Move("moves of the inputs", self._move_inputs(incumbent), patience=1, least_gain=least_gain)
        if self._table.runs.is_continuous:
            plan = incumbent.plan.support
            yield Move("finer times", self._plans_on(self._table.points_of(plan.support), self._finer_times(plan)))

    def _plans_on(self, points: Array, times: Array) -> list[Plan[_Labelled]]:
        """Return the best plan on just these trajectories and times, if there is one."""
        try:
            return [_as_plan(self._on_only(points, times).exact(self._objective, self._options), self._objective)]
        except InfeasibleError:
            return []

    def _move_inputs(self, incumbent: Incumbent[_Labelled]) -> Iterator[Plan[_Labelled]]:
        """Alternate between the inputs with the schedules held, and the schedules on the trajectories found."""
        for number in range(_MOST_ROUNDS):
            plan = incumbent.plan.support
            points = np.vstack([self._table.points_of(plan.support), self._better_inputs(plan, number == 0)])
            self._add_trajectories(points)
            yield from self._plans_on(points, self._table.runs.times) or [incumbent.plan]

    def _hold(self, design: _Labelled, options: Options) -> tuple[HeldSchedules, BoxProblem]:
        """Return the Box around a design on the table, with the schedules of its leaders too, and the problem there."""
        choice = self._choice_of(design, options)
        catalogue = self._catalogue
        reads = read_masks(catalogue, self._table.runs.times, design.support[SAMPLES])
        support = codes_of(catalogue, self._table.numbers_of(self._table.points_of(design.support)), reads)
        certificate = design.proof.certificate
        scale = design.proof.cost_scale
        charges = choice.candidates.cost_model.lagrangian(certificate.prices / scale.units, scale.offsets)
        leaders, _ = catalogue.best(certificate.minorant, charges)
        held = choice.candidates.hold(support, leaders)
        amounts = design.weights if design.counts is None else design.counts
        return held, held.problem(choice.objective, replace(design, weights=amounts / amounts.sum()))

    def _better_inputs(self, plan: _Labelled, from_many_starts: bool) -> Array:
        """Return the inputs of the runs of better plans, whose schedules are this one's, or stretched from those."""
        held, problem = self._hold(plan, self._options)
        counts = np.asarray(plan.counts)
        weights = counts / counts.sum()
        variants = []
        for start in np.unique(held.variants, axis=0):
            points = polish_plan(problem, start, counts)
            rows, allowed = problem.model.rows_at(points)
            value = problem.objective.value(rows, weights) if allowed.all() else np.inf
            if np.isfinite(value):
                variants.append(Design(points, rows, weights, value, plan.proof, counts))
        variants.sort(key=lambda variant: variant.value)
        better = [with_round_levels(problem, variant, np.inf).support for variant in variants[:_BEST_VARIANTS]]
        if from_many_starts and counts.sum() <= _FEW_RUNS:
            better.append(search_plan(problem, problem.samples).others[: _RUNNERS_UP * counts.sum()])
        return np.vstack([held.starts[:0], *better])[:, :-1]


def _as_plan(design: _Labelled, objective: Objective) -> Plan[_Labelled]:
    return Plan(design, np.asarray(design.counts), Rank.of(design.value, objective.ceiling))
