"""Checking that a record from a file is one that a problem could have given.

A damaged file must fail when it is loaded, and not give a wrong number later. Each check raises a ValueError that
names the first field at fault, and the codec turns that into the user's error.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..arrays import Mask
from ..errors import InputError
from ..models.block_levels import NO_BLOCK, BlockLevels
from ..models.covariance import SensorLinks
from ..models.inputs import FreeCourse, course_from
from ..models.joint_observations import JointObservations
from ..models.observations import FitNoise, Observations
from ..models.table_errors import EffectLevels
from ..tables.columns import ALL_OUTPUTS, EXPERIMENT, SENSOR
from ..tables.rig_frames import RIG
from .discrimination_record import DiscriminationRecord, Evidence, evidence_of
from .goal import GoalFacts
from .record import (
    BlockFacts,
    Designed,
    Facts,
    Record,
    SamplingFacts,
    blocks_of,
    facts_of,
    observations_of,
    sampling_of,
)
from .rigs import RigFacts, records_by_rig
from .risk import RISK_COLUMNS
from .stated_prior import StatedPrior
from .stops import Stop, stops_of

_Predicate: TypeAlias = Callable[[Any], bool]

#: JSON's integers have no limit, but NumPy's end here.
_INTEGER_LIMIT = 2**63


def validate_record(record: Record) -> None:
    """Check the record of a `Result`."""
    _validate_common_fields(record)
    facts = facts_of(record)
    size = len(facts.nominal)
    scenarios = record.scenario_efficiency
    _require_tables(
        information=_is_information(record.information, size),
        root=np.shape(facts.root)[1:] == (size,),
        prior_root=_prior_fits(facts),
        sources=all(np.shape(root)[1:] == (size,) for root in (facts.sources or {}).values()),
        goal=all(np.shape(root)[1:] == (size,) for root in (facts.goal or {}).get("roots") or ()),
        samples=_samples_fit(record),
        history=len(record.history) == record.iterations,
        scenario_efficiency=scenarios is None or _are_amounts(scenarios),
    )


def validate_discrimination(record: DiscriminationRecord) -> None:
    """Check the record of a `DiscriminationResult`."""
    _validate_common_fields(record)
    for name in ("separation", "bound", "efficiency"):
        value = getattr(record, name)
        if not isinstance(value, float) or not 0 <= value < np.inf:
            raise ValueError(f"{name} is {value!r}")
    _require_tables(samples=_samples_fit(record))
    evidence = evidence_of(record)
    if not (_pairs_fit(record.pairs, evidence) and _is_evidence(evidence)):
        raise ValueError("the pairs and their evidence do not fit together")


def _validate_common_fields(record: Designed) -> None:
    """Check what every kind of result has: the scalars, the facts, the design and the earlier runs."""
    facts = facts_of(record)
    for name, value in {**vars(record), **vars(facts)}.items():
        if name in _PREDICATES and not _PREDICATES[name](value):
            raise ValueError(f"{name} cannot be {value!r:.40}")
    _require_tables(
        design=_is_design(record.design, facts.runs) and _blocks_fit(record),
        excluded=all(isinstance(reason, str) for reason in record.excluded["reason"].unique()),
        observations=_observations_fit(record),
        stops=all(stop.experiment < len(record.design) for stop in stops_of(record)),
    )


def _require_tables(**is_valid: bool) -> None:
    for name in is_valid:
        if not is_valid[name]:
            raise ValueError(f"the table {name} does not fit the rest")


# Scalars and facts


def _is_text(value: object) -> bool:
    return type(value) is str


def _is_flag(value: object) -> bool:
    return type(value) is bool


def _is_count(value: object) -> bool:
    return type(value) is int and 0 <= value < _INTEGER_LIMIT


def _is_number(value: object) -> bool:
    return type(value) is float or (type(value) is int and abs(value) < _INTEGER_LIMIT)


def _is_finite_number(value: Any) -> bool:
    return _is_number(value) and math.isfinite(value)


def _between(low: float, high: float) -> _Predicate:
    return lambda value: isinstance(value, (int, float)) and not isinstance(value, bool) and low <= value <= high


def _optional(accepts: _Predicate) -> _Predicate:
    return lambda value: value is None or accepts(value)


def _list_of(accepts: _Predicate) -> _Predicate:
    return lambda value: isinstance(value, (list, tuple)) and all(map(accepts, value))


def _pair_of(accepts: _Predicate) -> _Predicate:
    return lambda value: _list_of(accepts)(value) and len(value) == 2


def _dict_of(accepts: _Predicate) -> _Predicate:
    return lambda value: isinstance(value, dict) and all(map(_is_text, value)) and all(map(accepts, value.values()))


def _is_course(fields: Any) -> bool:
    course = course_from(fields)
    if isinstance(course, FreeCourse) and not (
        _list_of(_is_text)(course.time_inputs)
        and len(course.time_inputs) == len(course.times) - 1
        and _list_of(_is_number)([course.spacing, *course.readings])
    ):
        return False
    return (
        _list_of(_is_text)(course.inputs)
        and _list_of(_is_number)([*course.times, course.end])
        and len(course.inputs) == len(course.times)
        and _is_flag(course.ramps)
        and _is_text(course.along)
    )


def _is_sampling(fields: Any) -> bool:
    """Return whether these are the fields of `SamplingFacts`, each of its type."""
    sampling = SamplingFacts(**fields)
    is_pair_of_amounts = _optional(_pair_of(_between(0, math.inf)))
    is_list_of_names = _list_of(_is_text)
    return (
        _optional(_is_text)(sampling.time)
        and _optional(_is_count)(sampling.per_run)
        and is_pair_of_amounts(sampling.protocols)
        and is_pair_of_amounts(sampling.prices)
        and _dict_of(_is_text)(sampling.reads)
        and _dict_of(is_list_of_names)(sampling.outputs)
        and is_list_of_names(sampling.online)
        and is_list_of_names(sampling.unused)
        and _is_flag(sampling.decorrelated)
    )


def _is_blocks(fields: Any) -> bool:
    """Return whether these are the fields of `BlockFacts`, each of its type."""
    blocks = BlockFacts(**fields)
    is_list_of_names = _list_of(_is_text)
    return (
        _is_text(blocks.name)
        and _is_count(blocks.size)
        and blocks.size > 0
        and is_list_of_names(blocks.shared)
        and is_list_of_names(blocks.effects)
    )


def _is_rig(fields: Any) -> bool:
    """Return whether these are the fields of `RigFacts`, each of its type."""
    rig = RigFacts(**fields)
    lists = [rig.columns, rig.sample_columns, rig.integers, rig.outputs]
    as_in_facts = ("units", "courses", "sampling", "blocks")
    return _list_of(_list_of(_is_text))(lists) and all(_PREDICATES[name](fields[name]) for name in as_in_facts)


def _is_stop(fields: Any) -> bool:
    """Return whether these are the fields of a `Stop`, each of its type."""
    stop = Stop(**fields)
    return (
        _is_count(stop.experiment)
        and _list_of(_is_text)([stop.time, stop.limit])
        and _list_of(_optional(_is_text))([stop.units, stop.case])
        and _list_of(_is_finite_number)([stop.last_reading, stop.breach])
    )


def _is_goal(fields: Any) -> bool:
    """Return whether these are the fields of `GoalFacts`, each of its type."""
    goal = GoalFacts(**fields)
    is_amount = _between(0, math.inf)
    return (
        _list_of(_is_text)([goal.target, goal.unit])
        and _list_of(is_amount)([goal.error, goal.allowed])
        and goal.allowed > 0
        and _optional(_is_count)(goal.new_runs)
        and (goal.beyond_reach is None or (_is_text(goal.beyond_reach) and is_amount(goal.least_multiple)))
        and _optional(_between(0, 1))(goal.scenario_share)
        and _optional(_pair_of(_is_matrix))(goal.roots)
    )


def _is_risk(columns: Any) -> bool:
    if not isinstance(columns, dict) or list(columns) != list(RISK_COLUMNS):
        return False
    accepts = {int: _is_count, str: _is_text, float: _is_number}
    are_valid = all(_list_of(accepts[kind])(columns[name]) for name, kind in RISK_COLUMNS.items())
    return are_valid and len({len(cells) for cells in columns.values()}) == 1


def _is_prior(fields: Any) -> bool:
    """Return whether these are the fields of a `StatedPrior`, and describe a distribution."""
    prior = StatedPrior(**fields)
    if not (_dict_of(_is_finite_number)(prior.mean) and _dict_of(_is_text)(prior.units)):
        return False
    try:
        prior.declared(prior.units)
    except InputError:
        return False
    return True


def _prior_fits(facts: Facts) -> bool:
    """Return whether a prior comes with a row of information for each parameter that it covers, and with its runs."""
    if facts.prior is None or facts.prior_root is None:
        return facts.prior is None and facts.prior_root is None
    return np.shape(facts.prior_root) == (len(facts.prior["mean"]), len(facts.nominal)) and bool(facts.runs)


_is_matrix = _list_of(_list_of(_is_finite_number))

#: Maps the name of a record's attribute, or of one of its facts, to what its value must satisfy.
_PREDICATES: dict[str, _Predicate] = {
    "value": _is_number,
    "gap": _is_number,
    "efficiency": _between(0, 1),
    "converged": _is_flag,
    "certified": _is_flag,
    "iterations": _is_count,
    "criterion": _is_text,
    "kind": lambda value: value in ("weights", "plan", "given"),
    "searched": _is_flag,
    "candidates": _is_count,
    "unsolved": _is_count,
    "shortfall": _optional(_is_text),
    "runs": _optional(_is_count),
    "previous_runs": _is_count,
    "nominal": _list_of(_is_number),
    "relative": _is_flag,
    "accuracy": _between(0, 1),
    "units": _dict_of(_is_text),
    "outputs": _list_of(_is_text),
    "root": _is_matrix,
    "prior": _optional(_is_prior),
    "prior_root": _optional(_is_matrix),
    "sources": _optional(_dict_of(_is_matrix)),
    "mismatch": _optional(_is_text),
    "starts": _optional(_pair_of(_is_count)),
    "courses": _optional(_dict_of(_is_course)),
    "sampling": _optional(_is_sampling),
    "blocks": _optional(_is_blocks),
    "stops": _optional(_list_of(_is_stop)),
    "goal": _optional(_is_goal),
    "rigs": _optional(_dict_of(_is_rig)),
    "risk": _optional(_is_risk),
    "remarks": _optional(_list_of(_is_text)),
    "status": _optional(_is_text),
    "asked": _optional(lambda value: isinstance(value, dict)),
}


# Tables


def _are_amounts(values: pd.Series, dtype_kinds: str = "iuf") -> bool:
    """Return whether a column holds finite numbers that are not negative, with one of NumPy's `dtype_kinds`."""
    return values.dtype.kind in dtype_kinds and bool((np.isfinite(values) & (values >= 0)).all())


def _is_design(design: pd.DataFrame, runs: int | None) -> bool:
    """Return whether the weights sum to one, and any whole runs to `runs`."""
    if not (_are_amounts(design["weight"]) and math.isclose(design["weight"].sum(), 1, rel_tol=1e-6)):
        return False
    if "runs" in design and not (_are_amounts(design["runs"], "iu") and design["runs"].sum() == runs):
        return False
    return not design.columns.has_duplicates


def _blocks_fit(record: Designed) -> bool:
    """Return whether a design in blocks begins with their numbers, and has the shared inputs."""
    blocks = blocks_of(record)
    design = record.design
    if blocks is None:
        return True
    return design.columns[0] == blocks.name and design[blocks.name].notna().all() and set(blocks.shared) <= set(design)


def _is_information(information: pd.DataFrame, size: int) -> bool:
    return (
        information.shape == (size, size)
        and list(information.index) == list(information.columns)
        and bool(np.isfinite(information.to_numpy(float)).all())
    )


def _samples_fit(record: Designed) -> bool:
    """Return whether each sample names an experiment of the design, a finite time and a known sensor."""
    if facts_of(record).rigs is not None:
        return _rigs_fit(record)
    samples = record.samples
    sampling = sampling_of(record)
    if samples is None or sampling is None:
        return samples is None and sampling is None
    times = [] if sampling.time is None else [sampling.time]
    headings = [EXPERIMENT, *times, SENSOR]
    return (
        list(samples.columns[: len(headings)]) == headings
        and _are_amounts(samples[EXPERIMENT], "iu")
        and bool((samples[EXPERIMENT] < len(record.design)).all())
        and all(samples[time].dtype.kind in "iuf" and np.isfinite(samples[time]).all() for time in times)
        and set(samples[SENSOR]) <= {*sampling.reads, ALL_OUTPUTS}
    )


def _rigs_fit(record: Designed) -> bool:
    """Return whether the design has the rows of one rig after another, and each rig its own blocks and samples."""
    records = records_by_rig(record)
    rigs = [rig for rig, own in records.items() for _ in range(len(own.design))]
    return rigs == record.design[RIG].tolist() and all(
        _samples_fit(own) and _blocks_fit(own) for own in records.values()
    )


# Earlier runs


def _observations_fit(record: Designed) -> bool:
    """Return whether the stages are valid, and hold no more runs than the record says were made before."""
    stages = observations_of(record)
    facts = facts_of(record)
    if not all(map(_is_stage, stages)):
        return False
    if facts.kind == "given":  # The last stage may be the evaluated design's own table.
        stages = stages[:-1]
    runs = sum(stage.run_counts.sum() for stage in stages)
    return all(stage.whole for stage in stages) and runs <= facts.previous_runs


def _is_stage(stage: Observations) -> bool:
    """Return whether a stage has one entry of the right type for each row, and numbers that point at something."""
    if isinstance(stage, JointObservations):
        return all(map(_is_stage, stage.parts.values()))
    rows = len(stage.settings)
    sensor_ids = np.zeros(rows, int) if stage.sensor_ids is None else stage.sensor_ids
    texts = [*stage.units.values(), *stage.settings.columns]
    for sensor in stage.sensors:
        texts.extend(sensor)
    if stage.measured is not None:
        texts.extend(stage.measured.columns)
        if len(stage.measured) != rows or not (stage.measured.dtypes == "bool").all():
            return False
    return bool(
        stage.counts.shape == stage.run_ids.shape == sensor_ids.shape == (rows,)
        and all(isinstance(text, str) for text in texts)
        and _is_flag(stage.whole)
        and _is_flag(stage.logged)
        and (np.isfinite(stage.counts) & (stage.counts >= 0)).all()
        and ((stage.run_ids >= 0) & (stage.run_ids < rows)).all()
        and ((sensor_ids >= 0) & (sensor_ids < len(stage.sensors))).all()
        and not stage.settings.isna().to_numpy().any()
        and (stage.sharing_ids is None or stage.sharing_ids.shape == stage.used.shape)
        and _optional(_is_text)(stage.doubt_of_runs)
        and _noise_fits(stage)
        and _block_levels_fit(stage.blocks, rows)
    )


def _block_levels_fit(blocks: BlockLevels | None, rows: int) -> bool:
    """Return whether each row has one of the blocks or none, and each block a label and a count."""
    return blocks is None or bool(
        _list_of(_is_text)([blocks.name, *blocks.labels])
        and blocks.ids.shape == (rows,)
        and ((blocks.ids >= NO_BLOCK) & (blocks.ids < len(blocks.labels))).all()
        and blocks.counts.shape == (len(blocks.labels),)
        and (np.isfinite(blocks.counts) & (blocks.counts >= 0)).all()
    )


def _noise_fits(stage: Observations) -> bool:
    """Return whether the noise, if any, is given either for all rows alike or for each one."""
    if stage.noise is None or stage.measured is None:
        return stage.noise is None
    rows = len(stage.used)
    outputs = stage.measured.shape[1]
    for part in (stage.noise.absolute, stage.noise.relative):
        if part.shape not in [(outputs,), (rows, outputs)] or not (np.isfinite(part) & (part >= 0)).all():
            return False
    if not (_drift_fits(stage.noise, rows, outputs) and _levels_fit(stage.noise.levels, rows)):
        return False
    if not _links_fit(stage.noise.links, stage.measured.to_numpy()[stage.used]):
        return False
    covariance = stage.noise.covariance
    if covariance is None:
        return True
    return covariance.shape in [(outputs, outputs), (rows, outputs, outputs)] and bool(np.isfinite(covariance).all())


def _links_fit(links: SensorLinks | None, measured: Mask) -> bool:
    """Return whether each link, if there are any, joins two measured values by a finite covariance."""
    return links is None or bool(
        links.rows.shape == links.outputs.shape == (links.covariances.size, 2)
        and ((links.rows >= 0) & (links.rows < measured.shape[0])).all()
        and ((links.outputs >= 0) & (links.outputs < measured.shape[1])).all()
        and measured[links.rows, links.outputs].all()
        and np.isfinite(links.covariances).all()
    )


def _drift_fits(noise: FitNoise, rows: int, outputs: int) -> bool:
    """Return whether a drift is described in full, or not at all."""
    if noise.drift is None or noise.correlation_time is None or noise.moments is None:
        return all(part is None for part in (noise.drift, noise.correlation_time, noise.moments, noise.times))
    return bool(
        {noise.drift.shape, noise.correlation_time.shape} <= {(outputs,), (rows, outputs)}
        and (np.isfinite(noise.drift) & (noise.drift >= 0)).all()
        and (noise.correlation_time > 0).all()
        and noise.moments.shape == (outputs,)
        and (noise.times is None or (noise.times.shape == (rows,) and np.isfinite(noise.times).all()))
    )


def _levels_fit(levels: EffectLevels | None, rows: int) -> bool:
    """Return whether each row has a deviation of each random effect, and each deviation a size."""
    if levels is None:
        return True
    for effect in levels.effects:
        texts = [effect.name, effect.per, effect.units or "", *effect.members]
        if not (_list_of(_is_text)(texts) and _is_flag(effect.is_relative) and _is_number(effect.size)):
            return False
    return bool(
        levels.ids.shape == (rows, len(levels.effects))
        and levels.sizes.shape == levels.owners.shape == (len(levels.owners),)
        and (levels.sizes >= 0).all()
        and (levels.ids >= 0).all()
        and (levels.owners[levels.ids] == np.arange(len(levels.effects))).all()
        and np.isin(levels.owners, np.arange(len(levels.effects))).all()
    )


# Model discrimination


def _pairs_fit(pairs: pd.DataFrame, evidence: Evidence) -> bool:
    """Return whether the table of pairs has its columns, and a row for each pair of the evidence."""
    return bool(
        len(evidence.minima) == len(pairs) > 0
        and list(pairs) == ["reference", "rival", "separation", "linear", "parameters"]
        and (pairs["separation"] >= 0).all()
        and all(np.array(list(values.values()), float).ndim == 1 for values in pairs["parameters"])
    )


def _is_evidence(evidence: Evidence) -> bool:
    """Return whether the counts, the weights and the residuals at every minimum are those of the same runs."""
    amounts = np.array([evidence.earlier, evidence.weights], float)
    minima = [np.array(minimum, float) for of_pair in evidence.minima for minimum in of_pair]
    if not all(evidence.minima) or amounts.ndim != 2:
        return False
    _, weights = amounts
    return bool(
        (amounts >= 0).all()
        and np.isclose(weights.sum(), 1)
        and _measured_outputs_fit(evidence)
        and _readings_fit(evidence)
        and all(minimum.ndim == 3 and minimum.size and len(minimum) == len(weights) for minimum in minima)
        and all(np.isfinite(minimum).all() for minimum in minima)
    )


def _readings_fit(evidence: Evidence) -> bool:
    """Return whether each experiment has a share of the runs and a count of each reading, if any has."""
    if evidence.shares is None and evidence.readings is None:
        return True
    shares = np.array(evidence.shares, float)
    readings = np.array(evidence.readings, float)
    return bool(
        readings.shape == (len(shares), len(evidence.weights))
        and (shares >= 0).all()
        and np.isclose(shares.sum(), 1)
        and (np.isfinite(readings) & (readings >= 0)).all()
    )


def _measured_outputs_fit(evidence: Evidence) -> bool:
    """Return whether each run has an experiment's number and a flag for each output, if any run has."""
    if evidence.experiments is None and evidence.measured is None:
        return True
    experiments = np.array(evidence.experiments)
    measured = np.array(evidence.measured)
    runs = len(evidence.weights)
    return bool(
        experiments.shape == (runs,)
        and experiments.dtype.kind == "i"
        and ((experiments >= 0) & (experiments < runs)).all()
        and measured.dtype == bool
        and measured.shape == np.shape(evidence.minima[0][0])[:2]
    )
