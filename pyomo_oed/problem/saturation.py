"""The note on a saturated plan: one that leaves no degrees of freedom for lack of fit, and so cannot test the model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, Ids, Mask
from ..candidates.space import DesignSpace
from ..criteria.basis import Basis
from ..criteria.cvar import CVaR
from ..design.design import Design
from ..models.distinct_readings import FreeEffect, Readings, leaves_freedom
from ..models.effects import RUN
from ..models.grouping import setting_ids_of
from ..models.joint_observations import observations_by_rig
from ..models.observations import Observations
from ..models.readings import stated_sensor
from .experiments import EARLIER, Experiments, SeveralRigs
from .optimisation import Optimisation

#: The efficiency that the advised plan keeps. It frees a run in seven; benchmarks/lack_of_fit.py has the gain.
_KEPT_EFFICIENCY = 0.85
#: The advised plan has at most so many further runs, which is what a plan of one run needs at that efficiency.
_MOST_FURTHER_RUNS = 6
#: Runs that are added to a plan leave so many degrees of freedom.
_ADDED_FREEDOM = 2
#: More distinct settings than this, beyond the parameters, are taken to leave freedom without solving them again.
_AMPLE_SETTINGS = 200
#: How every note begins.
_SATURATED = "Cannot show a wrong model (lack of fit)"


class _Rows(NamedTuple):
    """The rows of all runs, earlier and new."""

    settings: pd.DataFrame
    #: Which outputs each row reads. None stands for all rows of an array's Jacobians, which have no names.
    measured: Mask | None
    #: For the runs, and for any blocks: the number of each row's.
    level_ids: dict[str, Ids]


class _Rig(NamedTuple):
    """One model's experiments, with their space."""

    experiments: Experiments
    space: DesignSpace


def saturation_notes(call: Optimisation, design: Design[pd.DataFrame], root: Array, is_given: bool) -> list[str]:
    """Return the note, if the design is in whole runs and saturated. `root` is that of their information."""
    if design.counts is None or not math.isfinite(design.value):
        return []
    stages = call.all_observations(design)
    if any(stage.logged for stage in stages):
        return []
    basis = Basis(root, call.experiments.accuracy)
    setting_count = _settings_if_saturated(stages, basis, call)
    if setting_count is None:
        return []
    if call.space.is_exhaustive and call.space.sensitivities.count <= setting_count:
        return [f"{_SATURATED}, since the space has too few different runs. Add levels."]
    if not is_given and (runs := _runs_that_spare_one(call, design)) is not None:
        return [_advice_to_plan_again(call, runs)]
    size = 1 if call.experiments.blocks is None else call.experiments.blocks.size
    runs = size * math.ceil((_ADDED_FREEDOM + root.shape[1] - basis.rank) / size)
    return [f"{_SATURATED}. Add problem.exact({runs}, oed.LackOfFit(), previous=plan)"]


def _settings_if_saturated(stages: Sequence[Observations], basis: Basis, call: Optimisation) -> int | None:
    """Return the number of different settings if the runs leave no degree of freedom, and otherwise None."""
    experiments = call.experiments
    if not isinstance(experiments, SeveralRigs):
        rig = _Rig(experiments, call.space)
        rows = _rows_in(stages, rig)
        return None if _has_freedom(rows, basis, rig) else len(rows.settings.drop_duplicates())
    spaces = experiments.spaces_in(call.space)
    count = 0
    ranks = 0
    for name, own in experiments.rigs.items():
        parts = [observations_by_rig(stage).get(name) for stage in stages]
        own_stages = [part for part in parts if part is not None and len(part.used)]
        if not own_stages:
            continue
        if name not in spaces:  # Nothing is at hand of its runs but their information.
            return None
        rig = _Rig(own, spaces[name])
        rows = _rows_in(own_stages, rig)
        settings = rows.settings.drop_duplicates().reset_index(drop=True)
        if len(settings) > basis.rank + _AMPLE_SETTINGS:
            return None
        size = len(own.parameters.names)
        own_basis = Basis(_slopes(settings, rig)[:, :, :size].reshape(-1, size), own.accuracy)
        if _has_freedom(rows, own_basis, rig):
            return None
        count += len(settings)
        ranks += own_basis.rank
    # What two rigs both estimate, they may disagree on, which is a test too.
    return count if ranks <= basis.rank else None


def _rows_in(stages: Sequence[Observations], rig: _Rig) -> _Rows:
    table = rig.space.sensitivities
    settings = []
    measured = []
    runs = []
    blocks = []
    for number, stage in enumerate(stages):
        used = stage.used
        if rig.experiments.outputs:
            settings.append(table.complete(stage.settings.iloc[used]))
            measured.append(_measured_in(stage, rig)[used])
        else:  # The runs of an array are candidates, which each table may name by other columns.
            ids = [match[0] for match in table.ids_of(stage.settings.iloc[used], EARLIER)]
            settings.append(table.candidates.frame(np.array(ids, dtype=int))[rig.experiments.inputs])
        runs += [(number, run) for run in stage.runs_of_used.tolist()]
        blocks += [(number, 0 if stage.blocks is None else stage.blocks.ids[row]) for row in used.tolist()]
    level_ids = {RUN: pd.factorize(pd.Series(runs))[0]}
    if rig.experiments.blocks is not None:
        level_ids[rig.experiments.blocks.name] = pd.factorize(pd.Series(blocks))[0]
    return _Rows(pd.concat(settings, ignore_index=True), np.vstack(measured) if measured else None, level_ids)


def _measured_in(stage: Observations, rig: _Rig) -> Mask:
    """Return which of the model's outputs each row reads."""
    outputs = rig.experiments.outputs
    if stage.measured is not None:
        return np.asarray(stage.measured.reindex(columns=outputs, fill_value=False).to_numpy(bool))
    units = {name: rig.experiments.units.get(name) for name in outputs}
    by_sensor = np.ones((len(stage.sensors), len(outputs)), bool)
    for number, (name, cell) in enumerate(stage.sensors):
        if cell:
            by_sensor[number] = np.isin(outputs, list(stated_sensor(cell, units, f"The sensor {name}").outputs))
    return np.asarray(by_sensor[np.zeros(len(stage.settings), int) if stage.sensor_ids is None else stage.sensor_ids])


def _has_freedom(rows: _Rows, basis: Basis, rig: _Rig) -> bool:
    """Say whether the rows leave a degree of freedom for lack of fit."""
    _, first, setting_ids = np.unique(setting_ids_of(rows.settings), return_index=True, return_inverse=True)
    if len(first) > basis.rank + _AMPLE_SETTINGS:
        return True
    settings = rows.settings.iloc[first].reset_index(drop=True)
    slopes = _slopes(settings, rig)
    measured = np.ones((len(setting_ids), slopes.shape[1]), bool) if rows.measured is None else rows.measured
    row_ids, output_ids = np.nonzero(measured)
    of_parameters, of_effects = np.split(slopes[setting_ids[row_ids], output_ids], [len(basis.forward)], axis=1)
    effects = [effect for effect in rig.experiments.effects() if effect.is_free]
    free_effects = [
        FreeEffect(rows.level_ids[effect.per][row_ids], column)
        for effect, column in zip(effects, of_effects.T)
        if effect.per in rows.level_ids
    ]
    readings = Readings(settings, setting_ids[row_ids], output_ids, of_parameters @ basis.forward, free_effects)
    return leaves_freedom(readings, rig.experiments.levels())


def _slopes(settings: pd.DataFrame, rig: _Rig) -> Array:
    slopes = _slopes_from_table(settings, rig)
    return rig.experiments.slopes(settings) if slopes is None else slopes


def _slopes_from_table(settings: pd.DataFrame, rig: _Rig) -> Array | None:
    """Return what `Experiments.slopes` would, if the table can tell it, which spares the model."""
    table = rig.space.sensitivities
    effects = rig.experiments.effects()
    outputs = len(rig.experiments.outputs)
    if not rig.space.is_exhaustive or not outputs or any(effect.is_free for effect in effects):
        return None
    matches = table.candidates.find(settings[[name for name in table.candidates.columns if name in settings]])
    if not all(ids and table.allowed[ids[0]] for ids in matches):
        return None
    rows = table.table.rows_in(0, np.array([ids[0] for ids in matches]))[:, :, : len(rig.experiments.parameters.names)]
    if outputs == 1 or (rows.shape[1] == outputs and not effects):
        return np.asarray(rows)
    if not table.reused:
        return None
    # These rows mix the outputs, but a warm cache promises not to run the model. So each output is given some of them.
    return np.asarray(rows[:, np.arange(outputs) % rows.shape[1]])


def _runs_that_spare_one(call: Optimisation, plan: Design[pd.DataFrame]) -> int | None:
    """Return the fewest runs, from the plan's own on, for which the advised call is known to have a solution.

    The proof is the plan's experiments with one run fewer, which must keep the efficiency although one run is wasted.
    Return None if there is none, or if the call has arguments that cannot be printed.
    """
    asked = call.asked
    has_other_arguments = call.earlier is not None or bool(asked.budgets) or bool(asked.at_least)
    if has_other_arguments or call.experiments.blocks is not None or str(call.criterion) not in ("D", "A", "E"):
        return None
    counts = np.array(plan.counts, float)
    runs = int(counts.sum())
    counts[counts.argmax()] -= 1
    # With a prior, the objective holds for this number of runs only.
    most = runs if call.prior is not None else runs + _MOST_FURTHER_RUNS
    for total in range(runs, most + 1):
        if total > 1 and call.objective.efficiency(plan.rows, counts / total, plan.proof.bound) >= _KEPT_EFFICIENCY:
            return total
        counts[(counts - total * plan.weights).argmin()] += 1
    return None


def _advice_to_plan_again(call: Optimisation, runs: int) -> str:
    arguments = f'{runs}, oed.LackOfFit(), at_least=[("{call.criterion}", {_KEPT_EFFICIENCY})]'
    if call.robustness is not None:
        kind = call.robustness.kind
        arguments += f", robust=oed.CVaR({kind.level!r})" if isinstance(kind, CVaR) else f', robust="{kind}"'
    return f"{_SATURATED}. Use problem.exact({arguments})"
