"""The campaign that a result stands for, with its earlier runs and its prior, simulated and refitted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..fitting.bounds import Bounds
from ..fitting.monte_carlo.campaign import SimulatedCampaign
from ..fitting.monte_carlo.driver import monte_carlo
from ..fitting.specification import within_prior
from ..models.evaluator import Evaluator, has_effects
from ..models.joint_observations import observations_by_rig
from ..models.logs import Log, Logged, logged_in, logs_of
from ..models.observations import Observations
from ..models.observed_errors import errors_of
from ..models.prior import ParameterPrior
from ..models.rigs.evaluator import JointEvaluator
from ..models.rigs.stacked import StackedRigs
from ..models.rigs.stacked_errors import stack_errors as stack_rig_errors
from ..models.sensed import time_of
from ..models.stacked_errors import stack_errors
from ..models.table_errors import TableErrors
from ..results.record import Record, facts_of
from ..tables.rig_frames import naming_rig
from .earlier import EarlierRuns, read_observations
from .experiments import EARLIER, Experiments, SeveralRigs

_WHAT = "the design"
_NOTHING_MEASURED = "monte_carlo has nothing to simulate, since none of the runs measures anything."


def simulate_and_refit(
    experiments: Experiments,
    earlier: EarlierRuns | None,
    prior: ParameterPrior | None,
    result: Record,
    count: int,
    random: np.random.Generator,
) -> pd.DataFrame:
    """Return the figures of so many refits. The runs are read as those of the promised errors were."""
    stages = [] if earlier is None else [(stage, EARLIER) for stage in earlier.stages]
    rigs = experiments.rigs if isinstance(experiments, SeveralRigs) else {"": experiments}
    models = {name: _model_and_time(rig) for name, rig in rigs.items()}
    stages.append((read_observations(experiments, result, _WHAT), _WHAT))
    if isinstance(experiments, SeveralRigs):
        model, table, errors = _on_several_rigs(experiments, models, stages)
    else:
        model, time = models[""]
        table, errors = _table_and_errors(model, stages, facts_of(result).outputs, time)
    bounds = Bounds.read(None, model.parameters)
    if prior is not None:
        model, bounds = within_prior(model, bounds, prior)
    return monte_carlo(SimulatedCampaign(model, table, errors, bounds, prior), count, random)


def _on_several_rigs(
    experiments: SeveralRigs,
    models: Mapping[str, tuple[Evaluator, str | None]],
    stages: Sequence[tuple[Observations, str]],
) -> tuple[Evaluator, pd.DataFrame, TableErrors]:
    """Return the rigs that measure anything as one model, with its table and its errors."""
    tables = {}
    errors = {}
    for name, (model, time) in models.items():
        parts = [(observations_by_rig(stage).get(name), what) for stage, what in stages]
        if own := [(part, what) for part, what in parts if part is not None and len(part.used)]:
            with naming_rig(name):
                tables[name], of_rig = _table_and_errors(model, own, experiments.rigs[name].outputs, time)
            errors[name] = _with_named_levels(of_rig)
    if not tables:
        raise InputError(_NOTHING_MEASURED)
    joint = JointEvaluator({name: model for name, (model, _) in models.items()})
    stacked = StackedRigs(joint, {name: experiments.rigs[name].outputs for name in tables})
    return cast(Evaluator, stacked), stacked.table(tables), stack_rig_errors(stacked, errors)


def _with_named_levels(errors: TableErrors) -> TableErrors:
    """Return the errors with the blocks or days of their effects in the grouping, by which rigs are stacked."""
    level_ids = dict(errors.grouping.level_ids)
    labels = dict(errors.grouping.labels)
    for effect, deviation_ids in zip(errors.levels.effects, errors.levels.ids.T):
        if effect.per not in level_ids:
            level_ids[effect.per], distinct = pd.factorize(deviation_ids)
            labels[effect.per] = distinct.tolist()
    return replace(errors, grouping=replace(errors.grouping, level_ids=level_ids, labels=labels))


def _model_and_time(experiments: Experiments) -> tuple[Evaluator, str | None]:
    """Return the model of some experiments, and the name of its time if it has one."""
    # By attribute, since some kinds of experiments wrap others and pass theirs on.
    single = getattr(experiments, "single", experiments)
    model: Evaluator | None = getattr(single, "model", None)
    if model is None:
        raise InputError(
            "monte_carlo simulates and refits a model, and a problem from_jacobians has none. Declare a FunctionModel."
        )
    sampling = getattr(single, "sampling", None)
    return model, model.inputs.time if sampling is None else time_of(model, sampling)


def _table_and_errors(
    model: Evaluator, stages: Sequence[tuple[Observations, str]], outputs: list[str], time: str | None
) -> tuple[pd.DataFrame, TableErrors]:
    """Return the inputs and the errors of all `stages`, each of which comes with its name in messages."""
    tables = []
    errors = []
    for stage, what in stages:
        if has_effects(model):
            stage = _single_runs(stage)
        if len(stage.used):
            tables.append(model.inputs.of(stage.settings.iloc[stage.used]))
            errors.append(errors_of(stage, model, outputs, time, what))
    if not tables:
        raise InputError(_NOTHING_MEASURED)
    return _joined(tables), stack_errors(errors)


def _joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return one table. An input must be logged in all of its rows or in none, so a constant one may become a log."""
    logged = max(tables, key=lambda table: len(logged_in(table)))
    names = logged_in(logged)
    if names:
        tables = [table if logged_in(table) == names else _with_constant_logs(table, logged) for table in tables]
    return pd.concat(tables, ignore_index=True)


def _with_constant_logs(table: pd.DataFrame, logged: pd.DataFrame) -> pd.DataFrame:
    """Return the table with a log of one step for the inputs that the other table has `logged`."""
    like = logs_of(logged)[0]
    if logged_in(table) or any(table[members].nunique(axis=1).max() > 1 for members in like.columns.values()):
        raise InputError(
            f"monte_carlo cannot yet join runs in which {listing(like.columns)} was logged with runs in which that "
            "follows a Profile, or other inputs were logged. Evaluate the plan without previous=, and with the fit's "
            "estimates and covariance as a prior=."
        )
    columns = {name: logged[name].iloc[0].column for name in logged_in(logged)}
    values = np.zeros((len(table), like.values.shape[1]))
    values[:, list(columns.values())] = table[list(columns)].to_numpy(float)
    distinct, log_ids = np.unique(values, axis=0, return_inverse=True)
    logs = [Log(like.columns, like.times[:1], row[None], begins_late=False) for row in distinct]
    cells = {name: [Logged(logs[number], 0, column) for number in log_ids.ravel()] for name, column in columns.items()}
    return table.assign(**cells)


def _single_runs(stage: Observations) -> Observations:
    """Return a list of runs with a row for each repeat, as its run sheet has, so that each deviates on its own."""
    if stage.says_more_than_design or len(np.unique(stage.run_ids)) < len(stage.run_ids):
        return stage
    rows = np.repeat(np.arange(len(stage.counts)), stage.counts.astype(int))
    return replace(
        stage,
        settings=stage.settings.iloc[rows].reset_index(drop=True),
        counts=np.ones(len(rows)),
        run_ids=np.arange(len(rows)),
        sensor_ids=None if stage.sensor_ids is None else stage.sensor_ids[rows],
        blocks=None if stage.blocks is None else stage.blocks.of_rows(rows),
    )
