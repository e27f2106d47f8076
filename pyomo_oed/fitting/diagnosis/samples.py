"""The residuals that the tests look at: those of all cells, those given the random effects, and samples of either.

A table is thinned in a way that does not depend on the measured values, so its tests stay exact.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Array, Mask
from ...models.effects import Effect
from ..inference import Inference
from ..linear_mixed import LinearMixedModel
from ..mixed_inference import MixedInference
from ..sources import Estimated
from .cells import Cells, cells_of, with_input_slopes
from .explanation import Evidence
from .patterns import (
    MOST_LEVELS,
    Kind,
    Pattern,
    declared_patterns,
    is_one_of_several_sensors,
    kind_of,
    patterns_across_runs,
    patterns_by_row,
    patterns_within_runs,
    runs_that_resolve_drift,
)
from .significance import NoiseLevel

#: Up to this share of a channel's readings may be bad by mishap. Clearly more are a misfit, which no loss may hide.
_USUAL_MISHAPS = 0.1
#: They are clearly more if mishaps would give so many with less than this chance.
_TOO_MANY = 0.001
#: Of more channels than this, only the worst are examined. All of them count in Bonferroni's bound.
_MOST_CHANNELS = 12
#: Patterns are sought in at most so many cells, which show a bias of a few hundredths of the noise.
_MOST_CELLS = 10_000
#: The cells times the columns of all regressors are at most so many, which takes about half a second.
_MOST_ENTRIES = 1e7
#: A table is not thinned to fewer runs than this.
_LEAST_RUNS = 8
#: Under random effects, trends are sought in at most so many runs. Linearising leaves a slight bias in each run, which
#: thousands of them would show.
_MOST_LINEARISED_RUNS = 128
#: A drift is given more knots if its test has a p-value below this.
_SIGN_OF_DRIFT = 0.05
#: Errors that are new in each row are sought in at most so many rows. The work grows with the cube of this.
_MOST_ROWS = 192


class Search(NamedTuple):
    """Some patterns, and the residuals in which they are sought."""

    evidence: Evidence
    patterns: list[Pattern]


class Contest(NamedTuple):
    """Some patterns that compete to explain a sample of the residuals."""

    evidence: Evidence
    #: Those that a wider sample could not weigh.
    special: list[Pattern]
    others: list[Pattern]


def evidence_of(inference: Inference) -> Evidence:
    """Return the residuals of the data alone. A conflict with the prior is no fault of the model."""
    cells = cells_of(inference)
    is_bad = _stray_readings(inference, cells)
    residuals = _sound_data(inference.linear_model, is_bad)
    cells = cells.without(is_bad)
    resolution = (inference.local.error / (inference.noise_scale or 1.0)) ** 2
    level = NoiseLevel(not inference.estimates_noise, resolution)
    return Evidence(residuals, cells, _worst_channels(cells, residuals.scores), level)


def given_effects(inference: Inference, everything: Evidence) -> Evidence:
    """Return the residuals that are left if each random deviation may have any value.

    The model is linearised at the estimated deviations, so its sensitivities depend on those, and a regression of the
    deviations on the sensitivities would find a pattern in right data. These residuals are independent of them.
    """
    errors = inference.linear_model.errors
    if not isinstance(inference, MixedInference) or not errors.levels.effects:
        return everything
    weighed_at = inference.estimate.weighed_at
    free = replace(errors.levels, sizes=np.where(errors.levels.sizes > 0, np.inf, 0.0))
    working_model = inference.misfit().linear_problem(inference.local, weighed_at).model
    model = LinearMixedModel(working_model, replace(errors, levels=free), weighed_at)
    is_kept = np.zeros(inference.data.measured.shape, bool)
    is_kept[everything.cells.rows, everything.cells.columns] = True
    residuals = _sound_data(model, ~is_kept[inference.data.measured])
    return Evidence(residuals, everything.cells, list(everything.parts), everything.level)


def _sound_data(model: LinearMixedModel, is_bad: Mask) -> LinearMixedModel:
    return (model.without(is_bad) if is_bad.any() else model).without_prior()


def _stray_readings(inference: Inference, cells: Cells) -> Mask:
    """Return the cells that a robust loss calls bad, except in a channel where they are too many to be mishaps."""
    is_bad = inference.bad_readings[inference.data.measured]
    bad_counts = np.bincount(cells.channel_ids, is_bad).astype(int)
    chances = special.bdtrc(bad_counts - 1, np.bincount(cells.channel_ids), _USUAL_MISHAPS)
    return np.asarray(is_bad & (chances > _TOO_MANY)[cells.channel_ids])


def _worst_channels(cells: Cells, scores: Array) -> list[int]:
    """Return the channels to examine, in their order."""
    counts = np.bincount(cells.channel_ids)
    present = np.flatnonzero(counts)
    squares = np.bincount(cells.channel_ids, (scores * cells.deviations) ** 2)
    excess = (squares - counts)[present] / np.sqrt(counts[present])
    return sorted(present[np.argsort(-excess, kind="stable")[:_MOST_CHANNELS]].tolist())


def search_for_bad_readings(inference: Inference, everything: Evidence) -> Search:
    """Return the test for bad readings in each channel, unless the fit has dealt with them."""
    channels = everything.cells.channels
    tested = [channel for channel, part in everything.parts.items() if part.freedom > 1 and not inference.is_robust]
    return Search(everything, [Pattern(Kind.BAD_READINGS, channels[number].output, None, number) for number in tested])


def search_of_declared_effects(inference: Inference, everything: Evidence) -> Search:
    """Return the test of whether each stated effect is large enough, in a sample of runs."""
    if not stated_effect_patterns(inference, everything.cells):
        return Search(everything, [])
    evidence = everything.without(_surplus(everything.cells, MOST_LEVELS, _MOST_CELLS))
    return Search(evidence, stated_effect_patterns(inference, evidence.cells))


def stated_effect_patterns(inference: Inference, cells: Cells) -> list[Pattern]:
    """Return a pattern for each effect whose size the model states."""
    if inference.estimated is Estimated.EACH:
        return []
    patterns = declared_patterns(cells)
    return [pattern for pattern in patterns if pattern.name not in inference.data.input_sd_columns]


def search_across_runs(inference: Inference, evidence: Evidence) -> Search:
    """Return the shifts between days and the like, and the trends, in as many cells as the budget allows."""
    most_runs = _MOST_LINEARISED_RUNS if inference.errors.levels.effects else len(evidence.cells)
    most_cells = _MOST_CELLS
    while True:
        is_left_out = _surplus(evidence.cells, most_runs, most_cells)
        cells = evidence.cells.without(is_left_out)
        patterns = patterns_across_runs(cells, list(evidence.parts))
        if _is_affordable(cells, patterns) or most_cells == 1:
            return Search(evidence.without(is_left_out), _undescribed(inference, cells, patterns))
        most_cells //= 2


def search_within_runs(inference: Inference, evidence: Evidence, is_in_doubt: bool) -> Search:
    """Return the shifts between runs and the drift, in as many runs as the budget allows.

    The slopes in the inputs cost solves. With one run, or one cell a run, they serve only if `is_in_doubt`.
    """
    channels = list(evidence.parts)
    most_runs = MOST_LEVELS
    most_cells = _MOST_CELLS
    while True:
        is_left_out = _surplus(evidence.cells, most_runs, most_cells)
        cells = evidence.cells.without(is_left_out)
        patterns = patterns_within_runs(cells, channels)
        if _is_affordable(cells, patterns) or most_cells == 1:
            break
        if most_runs > _LEAST_RUNS:
            most_runs //= 2
        else:
            most_cells //= 2
    evidence = evidence.without(is_left_out)
    if is_in_doubt or 1 < cells.run_count < len(cells):
        evidence = evidence.with_cells(with_input_slopes(cells, inference))
        patterns = patterns_within_runs(evidence.cells, channels)
    return Search(evidence, _undescribed(inference, evidence.cells, patterns))


def search_by_row(inference: Inference, evidence: Evidence) -> Search:
    """Return the errors that are new in each row, in as many whole rows as the budget allows."""
    whole = evidence.cells
    most_cells = len(whole)
    while True:
        is_left_out = ~np.isin(whole.rows, whole.rows[~whole.beyond_count(most_cells)])
        cells = whole.without(is_left_out)
        patterns = patterns_by_row(cells, list(evidence.parts))
        if (cells.row_count <= _MOST_ROWS and _is_affordable(cells, patterns)) or most_cells == 1:
            break
        most_cells = 3 * most_cells // 4
    declared = {name for effect in effects_by_row(inference) for name in (effect.name, *effect.moved)}
    patterns = [pattern for pattern in patterns if pattern.kind is not Kind.INPUT or pattern.name not in declared]
    return Search(evidence.without(is_left_out), patterns)


def effects_by_row(inference: Inference) -> list[Effect]:
    """Return the declared effects that are new in each row."""
    labels = inference.errors.grouping.labels
    return [effect for effect in inference.errors.levels.effects if len(labels[effect.per]) == len(inference.data.rows)]


def contests(inference: Inference, within: Search) -> Iterator[Contest]:
    """Yield the samples in which the patterns compete. The last is the one that was tested.

    Before it come fewer rows, if they are too many for an error in each, and fewer runs, if a drift needs more knots.
    """
    evidence, patterns = within
    by_row = search_by_row(inference, evidence)
    has_all_rows = by_row.evidence is evidence
    if not has_all_rows:
        shared = [*_within_runs_of(inference, by_row.evidence), *_across_runs_of(inference, by_row.evidence)]
        yield Contest(by_row.evidence, by_row.patterns, shared)
    drifts = [pattern for pattern in patterns if pattern.kind is Kind.DRIFT]
    drifting = [pattern.channel for pattern in drifts if evidence.p_value(pattern) < _SIGN_OF_DRIFT]
    counts = [runs_that_resolve_drift(evidence.cells, channel) for channel in drifting if channel is not None]
    most_runs = max(min(counts, default=MOST_LEVELS), _LEAST_RUNS)
    if most_runs < evidence.cells.run_count:
        fewer = evidence.without(evidence.cells.beyond_runs(most_runs))
        yield Contest(fewer, _within_runs_of(inference, fewer), _across_runs_of(inference, fewer))
    special = [*by_row.patterns, *patterns] if has_all_rows else patterns
    yield Contest(evidence, special, _across_runs_of(inference, evidence))


def _within_runs_of(inference: Inference, sample: Evidence) -> list[Pattern]:
    return _undescribed(inference, sample.cells, patterns_within_runs(sample.cells, list(sample.parts)))


def _across_runs_of(inference: Inference, sample: Evidence) -> list[Pattern]:
    """Return the patterns of `search_across_runs` for another sample."""
    return _undescribed(inference, sample.cells, patterns_across_runs(sample.cells, list(sample.parts)))


def _surplus(cells: Cells, most_runs: int, most_cells: int) -> Mask:
    """Return the cells to leave out, so that at most so many runs and about so many cells remain."""
    is_left_out = cells.beyond_runs(most_runs)
    is_left_out[~is_left_out] = cells.without(is_left_out).beyond_count(most_cells)
    return is_left_out


def _is_affordable(cells: Cells, patterns: list[Pattern]) -> bool:
    return len(cells) * sum(pattern.width for pattern in patterns) <= _MOST_ENTRIES


def _undescribed(inference: Inference, cells: Cells, patterns: list[Pattern]) -> list[Pattern]:
    """Return the patterns, less the shifts that the model declares and a drift whose size the fit has estimated."""
    declared = {
        (kind_of(effect), name, effect.per)
        for effect in inference.errors.levels.effects
        for name in (effect.name, *effect.moved)
    }
    drifts = np.broadcast_to(inference.sources.stated.noise.drift, inference.data.measured.shape)
    drifting = set(cells.channel_ids[drifts[cells.rows, cells.columns] > 0].tolist())

    def is_described(pattern: Pattern) -> bool:
        if pattern.kind is Kind.DRIFT:
            return pattern.channel in drifting and inference.estimated is Estimated.EACH
        is_of_one_sensor = pattern.kind is Kind.ZERO and is_one_of_several_sensors(cells, pattern)
        return (pattern.kind, pattern.name, pattern.column) in declared and not is_of_one_sensor

    return [pattern for pattern in patterns if not is_described(pattern)]
