"""The user's own design, measured against the optimal one for the same earlier runs and budgets."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from ..arrays import Array
from ..design.budgets import mean_budgets
from ..design.design import Design
from ..design.options import Options
from ..errors import InputError, listing, whole_number
from ..fitting.result import Fit
from ..models.joint_observations import observations_by_rig
from ..models.observations import Observations
from ..results.carried import input_columns
from ..results.record import Record, blocks_of, facts_of
from ..results.rigs import records_by_rig
from ..spaces.budget import format_limit
from ..tables.columns import EXPERIMENT, as_frame
from ..tables.rig_frames import joined
from .earlier import RunsLike, read_observations
from .experiments import Experiments, SeveralRigs
from .given_blocks import breach_of_blocks
from .given_costs import with_other_columns
from .observed_rows import rows_by_experiment
from .optimisation import Optimisation

#: What messages call it.
_GIVEN = "the design"
#: A design keeps to a budget that it exceeds by this share of the typical cost, since optimal weights may do so.
_ON_THE_BUDGET = 1e-9
#: The number of equivalent runs is sought up to this factor, as a logarithm, above and below the optimal runs.
_LOG_RANGE = 20.0


@dataclass(frozen=True)
class GivenDesign:
    """The runs that the user gave, read in the terms of a problem."""

    observations: Observations
    #: A row for each experiment.
    points: pd.DataFrame
    #: How often each is made, or its weight.
    counts: Array
    #: For each row of the observations, the position of its experiment.
    ids: Array
    #: The user's table, if it has a row for each experiment. It may hold their costs.
    table: pd.DataFrame | None
    #: The number of runs that a design of weights was found for, if it is a result that had one.
    planned_runs: int | None
    #: The user's table with a row for each row of the observations, if its rows can be matched to those.
    by_row: pd.DataFrame | None = None
    #: With several rigs, the design of each.
    parts: dict[str, GivenDesign] = field(default_factory=dict)

    @staticmethod
    def read(experiments: Experiments, design: RunsLike) -> GivenDesign:
        """Read a table, a result or a fit."""
        observations = read_observations(experiments, design, _GIVEN)
        if not observations.counts.any():
            raise InputError("The design is empty: it has no runs.")
        if not isinstance(experiments, SeveralRigs):
            return GivenDesign._of(experiments, observations, design)
        sources = experiments.split(design, _GIVEN)
        points, counts, ids = experiments.support(observations, _GIVEN)
        parts = {}
        tables = {}
        for rig, own in observations_by_rig(observations).items():
            part = GivenDesign._of(experiments.rigs[rig], own, sources.get(rig))
            parts[rig] = part
            tables[rig] = pd.DataFrame(index=range(len(part.points))) if part.table is None else part.table
        planned_runs = facts_of(design).runs if isinstance(design, Record) else None
        return GivenDesign(observations, points, counts, ids, joined(tables), planned_runs, parts=parts)

    @staticmethod
    def _of(experiments: Experiments, observations: Observations, design: RunsLike | None) -> GivenDesign:
        """Return the design of one model, whose `observations` have been read."""
        points, counts, ids = experiments.support(observations, _GIVEN)
        table = None if design is None or isinstance(design, Fit) else as_frame(design, _GIVEN)
        by_row = None
        # A result's own columns hold for whole runs, so those of its samples are looked up among the candidates.
        if table is not None and not (isinstance(design, Record) and design.samples is not None):
            if len(table) == len(ids):
                by_row = table
            elif len(table) == len(points):
                by_row = table.iloc[ids]
        if table is not None and len(table) != len(points):
            table = None
        planned_runs = facts_of(design).runs if isinstance(design, Record) else None
        return GivenDesign(observations, points, counts, ids, table, planned_runs, by_row)

    def samples_by_experiment(self) -> list[pd.DataFrame] | None:
        """Return the samples of each experiment that is made, with the further columns of the user's table."""
        if self.by_row is None:
            return None
        samples = with_other_columns(self.observations.settings, self.by_row)
        used = self.observations.used
        return [samples.iloc[used[self.ids[used] == number]] for number in np.flatnonzero(self.counts > 0)]

    @property
    def whole_runs(self) -> int | None:
        """The number of its runs, or None if it has weights."""
        return int(self.counts.sum()) if self.observations.whole else None

    def number_of_runs(self, runs: int | None) -> int | None:
        """Return its own number of runs, or else the user's `runs`, which must not contradict that."""
        if runs is None:
            return self.whole_runs
        runs = whole_number(runs, "runs")
        if self.whole_runs not in (None, runs):
            raise InputError(f"The design has {self.whole_runs} runs, not runs={runs}. Leave runs= out.")
        return runs


def require_runs_for_totals(options: Options) -> None:
    """Refuse a total budget for a given design whose number of runs is not known."""
    if options.runs is None and any(budget.total is not None for budget in options.budgets):
        raise InputError("Budget(total=...) needs a number of runs: give the design a runs column, or runs=.")


@dataclass(frozen=True)
class Judgement:
    """A given design beside the optimum."""

    design: Design[pd.DataFrame]
    optimum: Design[pd.DataFrame]
    #: What to say if the design costs more than the budgets allow.
    overspending: str | None
    #: What to say if its runs are not in such blocks as the problem has.
    breach_of_blocks: str | None = None
    #: What to say if it falls short of an efficiency that another criterion must keep.
    breach_of_bounds: str | None = None
    #: The runs as the user gave them.
    given: GivenDesign | None = None


def judge(given: GivenDesign, call: Optimisation, optimum: Design[pd.DataFrame]) -> Judgement:
    """Return the value of the given design under the objective of the call, with the proof of the optimum."""
    observations = given.observations
    ids = given.ids[observations.used]
    shares = observations.counts[observations.used] / given.counts[ids]
    rows = rows_by_experiment(call.given_rows(observations, _GIVEN).rows, ids, shares, len(given.points))
    is_used = given.counts > 0
    points = given.points[is_used]
    rows = rows[is_used]
    counts = given.counts[is_used]
    weights = counts / counts.sum()
    whole = counts.astype(int) if observations.whole else None
    proof = optimum.proof if whole is None else call.proof_for_plans(optimum)
    design = Design(points, rows, weights, call.value(rows, weights), proof, whole)
    table = None if given.table is None else given.table[is_used]
    blocks = call.experiments.blocks
    breach = None if blocks is None else breach_of_blocks(observations, blocks)
    if isinstance(call.experiments, SeveralRigs):
        breach = call.experiments.breach_of_blocks(observations)
    breach_of_bounds = None if call.bounds is None else call.bounds.breach(design)
    return Judgement(design, optimum, _overspending(design, table, call), breach, breach_of_bounds, given)


def _overspending(design: Design[pd.DataFrame], table: pd.DataFrame | None, call: Optimisation) -> str | None:
    """Return the warning for a design that breaks a budget, or None if it keeps to all."""
    options = call.options
    if not options.budgets:
        return None
    spent = call.experiments.costs(design.support, table, options) @ design.weights
    rounding = _ON_THE_BUDGET * (np.abs(mean_budgets(options)) + design.proof.cost_scale.units)
    return overspending_warning(spent, rounding, options)


def overspending_warning(spent: Array, rounding: Array, options: Options) -> str | None:
    """Return what to say of mean costs that exceed their budgets by more than `rounding`, if any do."""
    broken = np.flatnonzero(spent > mean_budgets(options) + rounding).tolist()
    if not broken:
        return None
    needs = []
    for number in broken:
        budget = options.budgets[number]
        need = format_limit(budget, spent[number], options.runs)
        if len(options.budgets) > 1:
            need += f" for {budget.cost!r}" if isinstance(budget.cost, str) else f" for budget {number + 1}"
        needs.append(need)
    return (
        f"The design breaks the budget: it needs {listing(needs)}. Its efficiency is against the best design that "
        "keeps to the budget."
    )


def _count_points(result: Record) -> int:
    """Return the number of different experiments in the design of one model."""
    experiments = result.design[input_columns(result)]
    if result.samples is None:
        return len(experiments.drop_duplicates())
    if blocks_of(result) is None:
        return len(experiments)
    schedules = {  # Several blocks may have the same experiment.
        number: str(samples.drop(columns=EXPERIMENT).to_numpy().tolist())
        for number, samples in result.samples.groupby(EXPERIMENT)
    }
    return len(experiments.assign(**{EXPERIMENT: pd.Series(schedules)}).drop_duplicates())


def comparison_row(result: Record, runs: int | None) -> dict[str, float]:
    """Return one row of the table of `compare`."""
    points = sum(map(_count_points, list(records_by_rig(result).values()) or [result]))
    row = {"value": result.value, "efficiency": result.efficiency, "points": points, "runs": runs or np.nan}
    risk = facts_of(result).risk
    return row if risk is None else {**row, "chance": max(risk["chance_of_any"], default=0.0)}


def equivalent_runs(design: Design[pd.DataFrame], call: Optimisation, optimum: Design[pd.DataFrame]) -> float:
    """Return how many new runs in the design's proportions tell as much as the call's number of optimal ones.

    The earlier runs stay as they are, so this is not the inverse of the efficiency, which scales them too.
    """

    def excess(log_times: float) -> float:
        value = call.objective.repeated(float(np.exp(log_times))).value(design.rows, design.weights)
        return min(value - optimum.value, np.finfo(float).max)

    if excess(_LOG_RANGE) > 0:
        return np.inf
    if excess(-_LOG_RANGE) <= 0:
        return 0.0
    return float((call.runs or 1) * np.exp(brentq(excess, -_LOG_RANGE, _LOG_RANGE, xtol=1e-12)))
