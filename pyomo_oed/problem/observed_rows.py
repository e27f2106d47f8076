"""The noise-weighted Jacobians of observations: of exactly the values that were measured."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, Ids, Rows, compress_rows
from ..fitting.measurements import distinct_settings
from ..models.evaluator import Evaluator, exclude_outside_domains, weighted_by_noise
from ..models.observations import Observations, remarks_on_limits, require_solved
from ..models.parameter_sets import simulate_sets
from ..sensitivities.evaluation import Status

#: So many samples of each run are audited. They share one trajectory, so more would show little else.
_AUDITED_SAMPLES = 8


class ObservedRows(NamedTuple):
    """The information in some observations."""

    #: The rows of each of the `Observations.used`, as if it were made once.
    rows: Rows
    #: Points with the rows that they would have as candidates, which is the form that the audit checks.
    audited: list[tuple[pd.DataFrame, Rows]]
    #: What a summary must say of the observations.
    remarks: list[str]


def observed_rows(
    model: Evaluator, swept_model: Evaluator, observations: Observations, thetas: Array, what: str, made: bool
) -> ObservedRows:
    """Solve the `model` for the observations in each scenario. `swept_model` is that model as candidates see it.

    Only runs that were `made` already may lie outside the model's domains, or break its limits.
    """
    used = observations.used
    size = thetas.shape[1]
    if not len(used):
        return ObservedRows(np.zeros((0, len(thetas), 1, size)), audited=[], remarks=[])
    # Each distinct setting is solved once.
    table, setting_ids = distinct_settings(model.inputs.of(observations.settings.iloc[used]))
    is_audited = np.zeros(len(table), bool)
    if not observations.logged:
        is_audited[setting_ids[_spread_over_runs(observations.run_ids[used])]] = True
    rows = []
    candidate_rows = []
    remarks = []
    for scenario, result in enumerate(simulate_sets(swept_model, table, thetas)):
        if not made:
            exclude_outside_domains(model, table, result)
        is_nominal = scenario == 0
        require_solved(model.inputs, table, result, what, made, "" if is_nominal else f" in scenario {scenario}")
        if is_nominal:
            remarks += observations.remarks_on_gaps(model, result.names, what)
            remarks += remarks_on_limits(model.inputs, table, result, what)
        if model.parameters.relative:
            result.jacobians *= thetas[scenario]
        whitening = observations.whitening(model, result.names, result.outputs[setting_ids], what)
        weighted = whitening.apply(result.jacobians[setting_ids])
        rows.append(compress_rows(weighted) if len(result.names) > size else weighted)
        candidate_rows.append(swept_model.weighting(result.names).compress(weighted_by_noise(swept_model, result)))
        is_audited &= result.status <= Status.BREAKS_LIMIT
    audited = []
    if is_audited.any():
        audited.append((table[is_audited], np.stack(candidate_rows, axis=1)[is_audited]))
    return ObservedRows(np.stack(rows, axis=1), audited, remarks)


def _spread_over_runs(run_ids: Ids) -> Ids:
    """Return the positions of at most `_AUDITED_SAMPLES` evenly spread rows of each run."""
    positions_in_run = pd.Series(run_ids).groupby(run_ids).cumcount().to_numpy()
    strides = np.ceil(np.bincount(run_ids)[run_ids] / _AUDITED_SAMPLES)
    return np.flatnonzero(positions_in_run % strides == 0)


def rows_by_experiment(rows: Rows, experiment_ids: Ids, shares: Array, experiments: int) -> Rows:
    """Return rows for each experiment, whose information is the sum of its observations', weighted by `shares`."""
    rows = rows * np.sqrt(shares)[:, None, None, None]
    _, scenarios, height, size = rows.shape
    has_one_observation_each = len(np.unique(experiment_ids)) == len(experiment_ids)
    if has_one_observation_each:
        joined = np.zeros((experiments, scenarios, height, size))
        joined[experiment_ids] = rows
        return joined
    joined = np.zeros((experiments, scenarios, size, size))
    for experiment, members in pd.Series(experiment_ids).groupby(experiment_ids).indices.items():
        stacked = rows[members].swapaxes(0, 1).reshape(scenarios, -1, size)
        root = compress_rows(stacked)
        joined[experiment, :, : root.shape[1]] = root
    return joined
