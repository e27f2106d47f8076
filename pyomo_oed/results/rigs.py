"""What a result keeps of each of several rigs, and each rig's part of it as a record of its own.

Run sheets, summaries and plots are written for one model, and serve several rigs through those records.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from ..arrays import Ids
from ..errors import InputError, listing
from ..hints import Json
from ..tables.columns import EXPERIMENT
from ..tables.rig_frames import RIG
from .record import Designed, facts_of, sensitivity_of

_Record = TypeVar("_Record", bound=Designed)


@dataclass(frozen=True)
class RigFacts:
    """What a result keeps of one rig. It is plain data, whose names are those of the saved format."""

    #: Its own columns of the design and of the samples, in its own order. A rig without runs has none.
    columns: list[str]
    sample_columns: list[str]
    #: Those of them that hold whole numbers, which beside another rig's gaps have become floats.
    integers: list[str]
    #: The others are as in `Facts`.
    units: dict[str, str]
    outputs: list[str]
    courses: dict[str, dict[str, Json]] | None
    sampling: dict[str, Json] | None
    blocks: dict[str, Json] | None


def rig_facts_of(record: Designed) -> dict[str, RigFacts] | None:
    """Return the facts of every rig of a JointModel, or None for the result of any other model."""
    rigs = facts_of(record).rigs
    return None if rigs is None else {name: RigFacts(**fields) for name, fields in rigs.items()}


def rows_of_rig(record: Designed, rig: str) -> Ids:
    """Return the positions of a rig's experiments in the design. They are adjacent."""
    return np.flatnonzero(record.design[RIG] == rig)


def records_by_rig(record: _Record) -> dict[str, _Record]:
    """Return the record of each rig that has runs, or none for the result of a single model.

    Such a record has the rig's own design, samples and facts, with its experiments numbered from zero. Its weights are
    still shares of all runs, and its `previous_runs` include the runs of the rigs before it, so that no two runs get
    one number. Its information is that of all rigs, so no precision must be taken from it.
    """
    records = {}
    earlier_runs = facts_of(record).previous_runs
    for rig, facts in (rig_facts_of(record) or {}).items():
        if facts.columns:
            records[rig] = _record_of(record, rig, facts, earlier_runs)
            earlier_runs += facts_of(records[rig]).runs or 0
    return records


def _record_of(record: _Record, rig: str, of_rig: RigFacts, earlier_runs: int) -> _Record:
    rows = rows_of_rig(record, rig)
    first = int(rows[0])
    design = _own_columns(record.design.iloc[rows], of_rig.columns, of_rig.integers)
    samples = None
    if record.samples is not None and of_rig.sample_columns:
        samples = _own_columns(record.samples[record.samples[RIG] == rig], of_rig.sample_columns, of_rig.integers)
        samples[EXPERIMENT] -= first
    whole = facts_of(record)
    stops = [
        {**stop, "experiment": stop["experiment"] - first} for stop in whole.stops or [] if stop["experiment"] in rows
    ]
    facts = replace(
        whole,
        runs=int(design["runs"].sum()) if "runs" in design else None,
        previous_runs=earlier_runs,
        units=of_rig.units,
        outputs=of_rig.outputs,
        courses=of_rig.courses,
        sampling=of_rig.sampling,
        blocks=of_rig.blocks,
        stops=stops or None,
        risk=None,
        rigs=None,
    )
    live = sensitivity_of(record)
    changes = {
        "design": design,
        "samples": samples,
        "_facts": facts,
        "_sensitivity": None if live is None or live.by_rig is None else live.by_rig(rig),
        "_observations": (),
    }
    return cast(_Record, replace(cast(Any, record), **changes))


def _own_columns(rows: pd.DataFrame, columns: list[str], integers: list[str]) -> pd.DataFrame:
    table = rows[columns].reset_index(drop=True).infer_objects()
    return table.astype({name: np.int64 for name in integers if name in columns})


def record_of_rig(record: _Record, rig: object) -> _Record:
    """Return the record of the rig that the user has named by ``rig=``."""
    facts = rig_facts_of(record)
    if facts is None:
        raise InputError("rig= chooses among the rigs of a JointModel, and this result is for one model. Leave it out.")
    if not isinstance(rig, str) or rig not in facts:
        raise InputError(f"rig= names {rig!r}, but the rigs are {listing(map(repr, facts))}.")
    records = records_by_rig(record)
    if rig not in records:
        raise InputError(f"This design has no runs on the rig {rig!r}, but only on {listing(map(repr, records))}.")
    return records[rig]
