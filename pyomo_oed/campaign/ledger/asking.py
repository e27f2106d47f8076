"""The state after runs have been asked for, or withdrawn."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ...errors import InputError, listing
from ...models.effects import RUN
from ...models.rigs.declaration import RIG
from ...results.json_values import decode_value, encode_value
from .cells import is_number, rows_of
from .rigs import Rig
from .state import Ask, Row, Run, State, next_number


def state_with_sheet(
    state: State, rigs: Mapping[str | None, Rig], sheet: pd.DataFrame, note: Mapping[str, Any]
) -> State:
    """Return the state with the runs of a sheet as pending ones, under numbers that have never been used."""
    revision = state.revision + 1
    exact = [name for rig in rigs.values() for name in rig.model.inputs.names]
    by_run: dict[tuple[str | None, Any], list[Row]] = {}
    for row in rows_of(sheet, exact):
        name = None if None in rigs else row.pop(RIG)
        by_run.setdefault((name, row.pop(RUN)), []).append(row)
    for name in dict.fromkeys(rig.blocks.name for rig in rigs.values() if rig.blocks is not None):
        _renumber_blocks(state, name, [row for rows in by_run.values() for row in rows if name in row])
    runs = {
        number: Run(name, asked=tuple(rows), asked_at=revision)
        for number, ((name, _), rows) in enumerate(by_run.items(), next_number(state.runs))
    }
    for run in runs.values():
        rigs[run.rig].discover_outputs(run.asked)
    ask = Ask(list(runs), decode_value(encode_value(dict(note))), [str(heading) for heading in sheet.columns])
    return replace(state, revision=revision, runs=state.runs | runs, asks=(*state.asks, ask))


def _renumber_blocks(state: State, name: str, rows: list[Row]) -> None:
    """Number the blocks of these rows on from all earlier ones."""
    earlier = [row.get(name, 0) for run in state.runs.values() for row in (*run.asked, *run.told)]
    highest = int(max(filter(is_number, earlier), default=0))
    fresh = {block: number for number, block in enumerate(dict.fromkeys(row[name] for row in rows), highest + 1)}
    for row in rows:
        row[name] = fresh[row[name]]


def state_without(state: State, runs: Iterable[int] | int | None) -> State | None:
    """Return the state in which these runs, or all, are no longer pending. It is None if none of them was."""
    pending = [number for number, run in state.runs.items() if run.is_pending]
    named = pending if runs is None else list(runs) if isinstance(runs, Iterable) else [runs]
    for number in named:
        is_known = isinstance(number, numbers.Real) and not isinstance(number, bool) and number in state.runs
        if not is_known or state.runs[number].told:
            fault = "is back already" if is_known else "was never asked for"
            raise InputError(
                f"Run {number} {fault}, so it cannot be cancelled. Pending are: {listing(pending) or 'none'}."
            )
    withdrawn = {number: replace(state.runs[number], is_cancelled=True) for number in pending if number in named}
    return replace(state, revision=state.revision + 1, runs=state.runs | withdrawn) if withdrawn else None
