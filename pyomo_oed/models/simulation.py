"""Runs with the measurements that a model, its random effects and its noise would give."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from ..arrays import Array, Ids, Mask
from ..errors import InputError, ModelError, generator_of, listing
from ..hints import TableLike
from ..sensitivities.evaluation import Status
from ..tables.columns import RESERVED, RUN_COUNT
from ..tables.counts import counts_of
from ..tables.naming import named_by
from ..tables.rig_frames import warn_of_several_rigs
from .correlated_sensors import describe_split, links_in_table, warn_of_unnamed_samples
from .covariance import NoiseStructure, SensorLinks
from .effects import Effect
from .evaluator import Described, Fittable, deviating, effects_of, predict_checked
from .grouping import RUN, Grouping, read_grouping
from .log_signs import refuse_unnamed_log, run_column
from .noise import Weighting
from .readings import Readings, readings_of

_WHAT = "the runs"


def simulate_runs(model: Fittable, runs: TableLike, seed: int) -> pd.DataFrame:
    """Return the table of `Model.simulate`: a row for each run, with noise added to the predictions."""
    random = generator_of(seed)
    frame, counts = _read_runs(model, runs)
    result = predict_checked(model, model.inputs.of(frame), model.parameters.nominal)
    failed = ~np.isfinite(result.outputs).all(axis=1) | (result.status == Status.OUTSIDE_BOUNDS)
    if failed.any():
        first = int(failed.argmax())
        raise ModelError(f"The run at {model.inputs.describe(frame.iloc[[first]])} {result.reasons[first]}.")

    rows = np.repeat(np.arange(len(frame)), counts)
    readings = readings_of(frame, model, None, _WHAT)
    noise, is_read = readings.noise(model, result.names, rows)
    effects = effects_of(model, result.names)
    warn_of_several_rigs(frame, [*model.inputs.names, *(effect.per for effect in effects)], _WHAT)
    is_new = [name not in model.inputs.names for name in result.names]
    names = list(compress(result.names, is_new))
    outdated = _outdated_columns(frame, model.inputs.names, names)
    settings = frame.drop(columns=outdated) if outdated else frame

    has_links = _has_links(model, result.names, settings, readings, counts)
    if not (effects or noise.has_drift or has_links):
        settings = settings.take(rows)
        predicted = result.outputs[rows]
        outputs = predicted + noise.draw_errors(predicted, random)
    else:
        grouping = _grouping_of(settings, model, result.names, effects, readings.sensor_ids, counts)
        if (counts > 1).any():
            rows, settings = _single_runs(settings, model, grouping)
            noise, is_read = readings.noise(model, result.names, rows)
            grouping = _grouping_of(
                settings, model, result.names, effects, readings.sensor_ids[rows], np.ones(len(rows))
            )
        predicted = _deviated_outputs(model, settings, effects, grouping, random) if effects else result.outputs[rows]
        model_noise = model.weighting(result.names)
        links = links_in_table(model_noise, readings, rows, is_read, model.inputs.of(settings), grouping.run_ids, _WHAT)
        outputs = predicted + _draw_noise(noise, predicted, is_read, grouping, links, random)

    measurements = pd.DataFrame(np.where(is_read, outputs, np.nan)[:, is_new], columns=names)
    table = pd.concat([settings.reset_index(drop=True), measurements], axis=1)
    table.attrs = {}  # The rows no longer are those of any file.
    return table


def _has_links(
    model: Described, outputs: Sequence[str], frame: pd.DataFrame, readings: Readings, counts: Array
) -> bool:
    """Say whether different sensors read one sample with correlated errors. Warn if the table leaves that open."""
    noise = model.weighting(outputs)
    if describe_split(noise, readings.sensors) is None:
        return False
    rows = np.arange(len(frame))
    grouping = read_grouping(
        frame, rows, model.inputs, outputs, _WHAT, sensor_ids=readings.sensor_ids, counts=counts, is_strict=False
    )
    settings = model.inputs.of(frame)
    if not grouping.names_runs:
        warn_of_unnamed_samples(noise, readings, rows, settings, _WHAT)
    _, is_read = readings.noise(model, outputs, rows)
    return links_in_table(noise, readings, rows, is_read, settings, grouping.run_ids, _WHAT) is not None


def _grouping_of(
    frame: pd.DataFrame,
    model: Described,
    outputs: Sequence[str],
    effects: Sequence[Effect],
    sensor_ids: Ids,
    counts: Array,
) -> Grouping:
    """Return which rows share their errors, just as a fit of the result will read it."""
    columns = [effect.per for effect in effects]
    rows = np.arange(len(frame))
    return read_grouping(
        frame, rows, model.inputs, outputs, _WHAT, sensor_ids=sensor_ids, counts=counts, columns=columns
    )


def _single_runs(frame: pd.DataFrame, model: Described, grouping: Grouping) -> tuple[Ids, pd.DataFrame]:
    """Repeat each run as often as it is counted. Return the position in `frame` of each new row, and the new table.

    Where the table numbers its runs, they are numbered anew, since the repeats must not share their errors.
    """
    counts = grouping.counts.astype(int)
    rows = np.repeat(np.arange(len(frame)), counts)
    if not grouping.names_runs:
        return rows, frame.take(rows)
    heading = run_column(frame, [*model.inputs.names, *model.outputs])
    if heading is None:
        raise InputError(
            f"The input {RUN!r} says which rows share their errors, so the repeats of a run cannot be told apart. Drop "
            "the column of counts, and list each repeat with a number of its own."
        )
    repeats = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    _, run_ids = np.unique(grouping.run_ids[rows] * counts.max() + repeats, return_inverse=True)
    order = np.argsort(run_ids, kind="stable")
    table = frame.take(rows[order]).copy()
    table[heading] = run_ids[order] + 1
    return rows[order], table


def _deviated_outputs(
    model: Fittable, frame: pd.DataFrame, effects: Sequence[Effect], grouping: Grouping, random: np.random.Generator
) -> Array:
    """Return the true outputs of the rows, under a random deviation for each level of each effect.

    A free effect has no distribution, and stays at zero. No bound rules out a deviation, since a rig knows none.
    """
    deviations = np.zeros((len(frame), len(effects)))
    for position, effect in enumerate(effects):
        if not effect.is_free:
            of_levels = effect.size * random.standard_normal(len(grouping.labels[effect.per]))
            deviations[:, position] = of_levels[grouping.level_ids[effect.per]]
    table = model.inputs.of(frame)
    result = deviating(model.for_made_runs(), effects).predict(table, model.parameters.nominal, deviations)
    result.exclude_undefined()
    failed = (result.status > Status.BREAKS_LIMIT) | ~np.isfinite(result.outputs).all(axis=1)
    if failed.any():
        row = int(failed.argmax())
        drawn = [f"{value:+.3g} for {effect.label}" for effect, value in zip(effects, deviations[row]) if value]
        raise ModelError(
            f"With the deviations that were drawn ({listing(drawn)}), the run at "
            f"{model.inputs.describe(table.iloc[[row]])} {result.reasons[row]}. Check the sizes in random_effects=. A "
            "quantity that must keep its sign takes RandomEffect(relative=...)."
        )
    return result.outputs


def _draw_noise(
    noise: Weighting,
    outputs: Array,
    is_read: Mask,
    grouping: Grouping,
    links: SensorLinks | None,
    random: np.random.Generator,
) -> Array:
    """Return the instruments' random errors in reading these true `outputs`."""
    white = noise.without_drift()
    if links is None:
        errors = white.draw_errors(outputs, random)
    else:
        has_noise = is_read & (white.deviations(outputs) > 0)
        errors = np.zeros(outputs.shape)
        errors[has_noise] = NoiseStructure(white, outputs, has_noise, grouping, links).draw_white(random)
    if noise.has_drift:
        errors[is_read] += NoiseStructure(noise, outputs, is_read, grouping).draw_drift(random)
    return errors


def _read_runs(model: Described, runs: TableLike) -> tuple[pd.DataFrame, Ids]:
    """Return the checked rows that are to be run, and how often each is."""
    inputs = model.inputs
    model_names = [*inputs.names, *model.outputs]
    frame = inputs.read(runs, inputs.names, list(model.outputs), _WHAT)
    if run_column(frame, model_names) is not None:
        refuse_unnamed_log(inputs, frame, model.outputs, _WHAT, "the table to fit.predict, with {}")
    counts, are_whole = counts_of(frame, model_names, _WHAT)
    if not are_whole:
        raise InputError("The design has weights, which do not say how many runs to make. Use problem.exact(runs).")
    if not counts.any():
        raise InputError("There are no runs to simulate.")
    is_run = counts > 0
    return frame if is_run.all() else frame[is_run], counts[is_run].astype(int)


def _outdated_columns(frame: pd.DataFrame, inputs: list[str], outputs: list[str]) -> list[Hashable]:
    """Return the columns that count the runs, or that hold earlier values of the simulated outputs."""
    outdated = []
    for column in frame.columns:
        name, _ = named_by(column, [*inputs, *outputs]) or (None, None)
        if column in (*RESERVED, RUN_COUNT) or name in outputs:
            outdated.append(column)
    return outdated
