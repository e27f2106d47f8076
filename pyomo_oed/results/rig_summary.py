"""What a summary shows and says of several rigs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..console import printable_units
from ..errors import listing
from ..summary import format_value
from ..tables.columns import EXPERIMENT
from ..tables.rig_frames import RIG
from .block_summary import block_notes, with_blocks_marked
from .record import Record, facts_of
from .rigs import records_by_rig, rig_facts_of, rows_of_rig
from .sample_summary import sample_notes


def joint_design_table(result: Record) -> pd.DataFrame:
    """Return the design as it is shown. A cell is blank where a rig has no such column, or has it in other units."""
    rows = []
    places = {}
    for rig, record in records_by_rig(result).items():
        units = facts_of(record).units
        shown = with_blocks_marked(record)
        headings = [f"{name} [{printable_units(units[name])}]" if name in units else name for name in shown]
        for name, heading in zip(shown, headings):
            places[heading] = result.design.columns.get_loc(name if name in result.design else "weight")
        for cells in shown.astype(object).to_numpy().tolist():
            rows.append({RIG: rig, **dict(zip(headings, map(format_value, cells)))})
    table = pd.DataFrame(rows, columns=[RIG, *sorted(places, key=places.__getitem__)]).fillna("")
    if result.samples is not None:
        table.insert(1, EXPERIMENT, np.arange(len(table)), allow_duplicates=True)
    return table


def rig_notes(result: Record) -> list[str]:
    """Return the note on how the runs are divided, and those on each rig's blocks and samples."""
    rigs = rig_facts_of(result)
    if rigs is None:
        return []
    records = records_by_rig(result)
    if "runs" in result.design:
        amounts = {rig: str(record.design["runs"].sum()) for rig, record in records.items()}
    else:
        amounts = {rig: f"{100 * record.design['weight'].sum():.3g} %" for rig, record in records.items()}
    notes = [f"Runs by rig: {listing((f'{amounts.get(rig, 0)} on {rig}' for rig in rigs), len(rigs))}."]
    for rig, record in records.items():
        if record.samples is not None:  # The table numbers the experiments through all rigs.
            numbers = record.samples[EXPERIMENT] + rows_of_rig(result, rig)[0]
            record = replace(record, samples=record.samples.assign(**{EXPERIMENT: numbers}))
        notes += [f"On the rig {rig}: {note}" for note in (*block_notes(record), *sample_notes(record))]
    return notes


def describe_possible_on_rigs(result: Record) -> str:
    """Return in words what the bounds hold over."""
    rigs = rig_facts_of(result) or {}
    text = f"{facts_of(result).candidates:,} allowed candidates of the rigs"
    choices = [
        *(["schedules"] if any(facts.sampling for facts in rigs.values()) else []),
        *(["full blocks"] if any(facts.blocks for facts in rigs.values()) else []),
    ]
    return f"{text}, with all their {' and '.join(choices)}" if choices else text
