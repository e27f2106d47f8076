"""The errors of a fit's data as the model and the table state them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError
from ..models.effects import RUN, Effect, Target
from ..models.evaluator import Described, effects_of
from ..models.grouping import Grouping
from ..models.rigs.stacked import StackedRigs
from ..models.rigs.stacked_errors import stack_errors
from ..models.table_errors import EffectLevels, TableErrors
from .joint_measurements import JointMeasurements
from .measurements import Measurements


def stated_errors(model: Described, data: Measurements) -> TableErrors:
    """Return the errors. An input's own standard deviations take the place of its random effects by run."""
    if isinstance(data, JointMeasurements):
        assert isinstance(model, StackedRigs)
        return stack_errors(model, {rig: stated_errors(model.rigs[rig], part) for rig, part in data.parts.items()})
    effects = list(effects_of(model, data.names))
    grouping = data.grouping
    row_sizes: dict[int, Array] = {}
    for name, deviations in data.input_deviations.items():
        declared = [
            position
            for position, effect in enumerate(effects)
            if effect.target is Target.INPUT and effect.per == RUN and name in effect.moved
        ]
        row_sizes.update({position: np.zeros(len(deviations)) for position in declared})
        position = next((position for position in declared if not effects[position].is_relative), len(effects))
        if position == len(effects):
            per, grouping = _by_value_in_a_run(name, data, grouping)
            effects.append(Effect(name, Target.INPUT, False, 1.0, per, units=model.inputs.units.get(name)))
        _require_one_size_a_level(effects[position], deviations, grouping, data)
        # The effect's own size serves only for display, so it is a typical one.
        effects[position] = replace(effects[position], size=float(np.sqrt(np.mean(deviations**2))))
        row_sizes[position] = deviations
    levels = EffectLevels.of(effects, grouping, row_sizes)
    return TableErrors(data.noise(model), data.measured, grouping, levels, links=data.links)


def _by_value_in_a_run(name: str, data: Measurements, grouping: Grouping) -> tuple[str, Grouping]:
    """Return the key of the levels in which rows share the error of an input, and the grouping that has them.

    The rows of a run share that of a setting, such as its temperature, but each sample has its own error of the time.
    """
    value_ids, values = pd.factorize(data.experiments[name].to_numpy()[data.experiment_ids])
    level_ids, levels = pd.factorize(grouping.run_ids * len(values) + value_ids)
    if len(levels) == grouping.run_count:
        return RUN, grouping
    per = f"run and {name}"
    return per, grouping.with_levels(per, level_ids, list(range(len(levels))))


def _require_one_size_a_level(effect: Effect, deviations: Array, grouping: Grouping, data: Measurements) -> None:
    """Raise an InputError unless the rows that share one error of an input state one size for it."""
    if len(effect.moved) > 1:
        raise InputError(
            f"sd= names one value of {effect.name}, but the model's random effect moves all of them together. Leave "
            "out one of the two."
        )
    level_ids = grouping.level_ids[effect.per]
    _, first_rows = np.unique(level_ids, return_index=True)
    differs = deviations != deviations[first_rows][level_ids]
    if differs.any():
        row = int(differs.argmax())
        raise InputError(
            f"In the data, {data.where(int(first_rows[level_ids[row]]))} and {data.where(row)} belong to one run, and "
            f"so share the error of {effect.name}, but they state different standard deviations for it. Give them "
            "one, or give each row its own number in the column 'run'."
        )
