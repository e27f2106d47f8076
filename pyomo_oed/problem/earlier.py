"""Runs that have been made already."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..arrays import Array, compress_rows, stack_weighted
from ..errors import InputError, warn
from ..fitting.result import Fit, inference_of
from ..fitting.rig_parts import parts_of
from ..hints import TableLike
from ..models.effects import RUN
from ..models.joint_observations import JointObservations
from ..models.observations import Observations
from ..results.discrimination_record import DiscriminationRecord
from ..results.record import Record, blocks_of, facts_of, observations_of
from ..tables.columns import EXPERIMENT, as_frame
from ..tables.rig_frames import naming_rig, warn_of_several_rigs
from ..tables.statements import UNITS, statement
from .experiments import EARLIER, Experiments, RunReader, SeveralRigs
from .given_blocks import warn_of_large_blocks
from .observed_rows import ObservedRows


@dataclass(frozen=True)
class Stages:
    """Earlier runs from several sources, such as a fit and the runs that are pending. No prior comes with them."""

    parts: Sequence[TableLike | Fit]


#: What may stand for runs: a table, a result, or a fit.
RunsLike: TypeAlias = TableLike | Fit


def read_observations(experiments: RunReader, runs: RunsLike, what: str) -> Observations:
    """Return those of a table or of a fit; or those of a result's design, without the runs that came before it."""
    if isinstance(experiments, SeveralRigs):
        return experiments.read(runs, what)
    _refuse_several_rigs(runs, what)
    if isinstance(runs, Fit):
        return experiments.fitted(inference_of(runs), what)
    if isinstance(runs, (Record, DiscriminationRecord)) and keeps_own_table(runs):
        # Its design does not show which cells were empty, or which rows share a run.
        return experiments.adopted(observations_of(runs)[-1], what)
    if isinstance(runs, (Record, DiscriminationRecord)):
        return experiments.observations(_with_units(runs, experiments, what), what)
    if isinstance(runs, pd.DataFrame):
        blocks = [] if experiments.blocks is None else [experiments.blocks.name]
        warn_of_several_rigs(runs, [*experiments.inputs, *blocks], what)
    return experiments.observations(runs, what)


def _refuse_several_rigs(runs: RunsLike, what: str) -> None:
    """Refuse the fit or the result of a JointModel, whose runs would all pass for those of one model."""
    is_joint_fit = isinstance(runs, Fit) and parts_of(inference_of(runs)) is not None
    if is_joint_fit or (isinstance(runs, Record) and facts_of(runs).rigs is not None):
        raise InputError(
            f"In {what}, the runs are those of a JointModel, and this problem has one model. To plan for one rig "
            'alone, give the JointModel a space for that rig only, as in DesignProblem(joint, {"cell": grid}).'
        )


def keeps_own_table(result: Record | DiscriminationRecord) -> bool:
    """Return whether the last stage is that of an evaluated design itself, which is kept if it says more."""
    facts = facts_of(result)
    stages = observations_of(result)
    return facts.kind == "given" and bool(stages) and count_runs(stages[:-1]) == facts.previous_runs


def _with_units(result: Record | DiscriminationRecord, experiments: RunReader, what: str) -> pd.DataFrame:
    """Return the result's runs, with a statement of those inputs that its model had in other units."""
    table = as_frame(result, what)
    if (blocks := blocks_of(result)) is not None and experiments.blocks is None:
        table = table.drop(columns=blocks.name)
    if result.samples is not None and RUN not in table:  # The samples of one experiment share the errors of a run.
        table = table.rename(columns={EXPERIMENT: RUN})
    units = facts_of(result).units
    shared = [name for name in experiments.inputs if name in table and name in units and name in experiments.units]
    differing = {name: units[name] for name in shared if units[name] != experiments.units[name]}
    return table.assign(**{UNITS: statement(differing)}) if differing else table


def read_earlier(experiments: RunReader, previous: RunsLike | None, runs: int | None) -> tuple[Observations, ...]:
    """Return all that `previous` holds, the oldest first. `runs` is the number of new runs."""
    if previous is None:
        return ()
    if runs is None:
        raise InputError("previous= needs runs=, the number of new runs, to weigh the old against the new.")
    if isinstance(previous, Stages):
        return tuple(stage for part in previous.parts for stage in read_earlier(experiments, part, runs))
    if isinstance(previous, pd.DataFrame) and not len(previous):
        return ()
    if isinstance(experiments, SeveralRigs) and (sources := experiments.sources_by_rig(previous, EARLIER)) is not None:
        by_rig = []
        for rig, source in sources.items():
            with naming_rig(rig):
                by_rig += [
                    JointObservations.of({rig: own}) for own in read_earlier(experiments.rigs[rig], source, runs)
                ]
        return tuple(by_rig)
    latest = read_observations(experiments, previous, EARLIER)
    if not latest.whole:
        raise InputError(
            "previous= has weights, which do not say how many runs were made. Give a row for each run, or "
            "a runs column."
        )
    stages = [*(experiments.adopted(stage, EARLIER) for stage in _stages_before(previous)), latest]
    return tuple(stage for stage in stages if stage.counts.any())


def _stages_before(previous: RunsLike) -> Sequence[Observations]:
    """Return the earlier runs that a plan itself was made after."""
    if not isinstance(previous, (Record, DiscriminationRecord)):
        return ()
    stages = observations_of(previous)
    if keeps_own_table(previous):
        stages = stages[:-1]
    if lost := facts_of(previous).previous_runs - count_runs(stages):
        warn(
            f"The plan in previous= was saved without {lost:,} of its earlier runs, so they do not count, and the "
            "errors come out too large. Pass a table of all runs, or the fit to them."
        )
    return stages


def count_runs(stages: Sequence[Observations]) -> int:
    return int(sum(stage.run_counts.sum() for stage in stages))


@dataclass(frozen=True)
class EarlierRuns:
    """The runs that came before a design, in stages, with their noise-weighted Jacobians."""

    stages: tuple[Observations, ...]
    #: The rows of each stage.
    rows: list[ObservedRows]
    #: How often each run was made.
    counts: Array

    @staticmethod
    def read(
        experiments: Experiments, thetas: Array, previous: RunsLike | None, runs: int | None
    ) -> EarlierRuns | None:
        stages = read_earlier(experiments, previous, runs)
        if not stages:
            return None
        blocks = experiments.blocks
        is_from_plan = isinstance(previous, Record)  # A plan for another rig may have larger blocks.
        if blocks is not None and not is_from_plan and blocks.shares_any(experiments.effects()):
            warn_of_large_blocks(stages[-1], blocks, EARLIER)
        rows = [experiments.rows(stage, thetas, EARLIER, made=True) for stage in stages]
        return EarlierRuns(stages, rows, np.concatenate([stage.run_counts for stage in stages]))

    def share(self, runs: int) -> float:
        """Return their share of all runs, beside so many new ones."""
        return float(self.counts.sum() / (self.counts.sum() + runs))

    def root(self, scenario: int) -> Array:
        """Return rows R with RᵀR the mean information of the earlier runs."""
        tall = np.vstack(
            [
                stack_weighted(observed.rows[:, scenario], stage.counts[stage.used] / self.counts.sum())
                for stage, observed in zip(self.stages, self.rows)
            ]
        )
        return compress_rows(tall) if len(tall) > 4 * tall.shape[1] else tall
