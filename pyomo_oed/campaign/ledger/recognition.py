"""Whether a model is the one with which a folder was last used, and whether it can read the folder's runs.

As in a saved fit, the equations are recognised by their values: here at the nominal parameters, for the first few runs.
"""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from ...fitting.saved.signature import Declared, OtherModelError, Response
from ...hints import Json
from ...models.rigs.declaration import are_same_units
from ...results.json_values import decode_value, encode_value
from .cells import frame_of
from .rigs import Rig
from .state import Row, Run, State

#: The equations are compared at so many different settings. Each costs a solve whenever the folder is opened.
_PROBES = 4


def signatures(state: State, rigs: Mapping[str | None, Rig], renew: bool = False) -> list[Json]:
    """Return what is kept of each rig that has runs. Unless asked to `renew`, it solves only for further probes."""
    kept = {} if renew else {signature["rig"]: signature for signature in state.models}
    result = []
    for name, rig in rigs.items():
        runs = _runs_of(state, name)
        if not runs:
            continue
        probes = _probes(rig, runs)
        if name in kept and len(kept[name]["probes"]) >= len(probes):
            result.append(kept[name])
            continue
        declared = Declared.of(rig.model, rig.model.output_names())
        signature = {
            "rig": name,
            "declared": declared.encode(),
            "units": _table_units(rig),
            "probes": [{heading: encode_value(cell) for heading, cell in row.items()} for row in probes],
            "response": _response(rig, declared, probes).encode() if probes else None,
        }
        result.append(json.loads(json.dumps(signature)))
    return result


def require_readable(state: State, rigs: Mapping[str | None, Rig], folder: Path) -> None:
    """Raise an InputError unless the stored runs mean to these models what they meant to the earlier ones."""
    for signature in state.models:
        name = signature["rig"]
        fault: str | None
        if name not in rigs:
            was = "one model" if name is None else f"a JointModel with the rig {name}"
            fault = f"they are those of {was}"
        else:
            fault = _fault(signature, rigs[name], _runs_of(state, name))
        if fault is not None:
            raise InputError(
                f"The runs in {folder} do not fit this model: {fault}. Open the campaign with a model like the earlier "
                "one. Or start in a new folder, and tell it the file data.csv of this one, which states its units."
            )


def has_changed(state: State, rigs: Mapping[str | None, Rig]) -> bool:
    """Say whether any rig's model differs from the one that the state knows, in its declaration or in its numbers."""
    return any(_differs(signature, rigs[signature["rig"]]) for signature in state.models)


def _runs_of(state: State, rig: str | None) -> list[Run]:
    return [run for _, run in sorted(state.runs.items()) if run.rig == rig]


def _table_units(rig: Rig) -> dict[str, str | None]:
    """Return the unit of each input and output, as the stored rows have it."""
    model = rig.model
    units = {name: model.outputs.get(name) or model.implied_units.get(name) for name in rig.outputs}
    return {name: model.inputs.units.get(name) for name in model.inputs.names} | units


def _probes(rig: Rig, runs: list[Run]) -> list[Row]:
    """Return the first different settings of the runs. Of a run's samples the last is taken, which shows the most."""
    inputs = rig.model.inputs
    probes: dict[Hashable, Row] = {}
    for run in runs:
        row = (run.asked or run.told)[-1]
        if len(probes) < _PROBES and all(name in row or name in inputs.defaults for name in inputs.names):
            probes[rig.key(row, inputs.names)] = {name: row[name] for name in inputs.names if name in row}
    return list(probes.values())


def _response(rig: Rig, declared: Declared, probes: list[Row]) -> Response:
    inputs = rig.model.inputs
    table: pd.DataFrame = frame_of([inputs.defaults | row for row in probes], inputs.names)
    table = inputs.check_table(table, "the campaign's runs")
    return Response.of(rig.model.for_made_runs(), declared, table, rig.model.parameters.nominal)


def _fault(signature: Json, rig: Rig, runs: list[Run]) -> str | None:
    """Say why the model cannot read these runs, if it cannot."""
    inputs = rig.model.inputs
    rows = [row for run in runs for row in (*run.asked, *run.told)]
    stored = {heading for row in rows for heading in row}
    former = signature["declared"]
    if gone := [name for name in former["inputs"] if name in stored and name not in inputs.names]:
        return f"they have the input {listing(gone)}, and its inputs are {listing(inputs.names)}"
    added = [name for name in inputs.names if name not in former["inputs"]]
    if lacking := [name for name in added if name not in inputs.defaults or name in stored]:
        return f"its input {listing(lacking)} was none when they were stored"
    rig.discover_outputs(inputs.defaults | row for row in rows[: 10 * _PROBES])
    if gone := [name for name in former["outputs"] if name in stored and name not in (*rig.outputs, *inputs.names)]:
        return f"they have measurements of {listing(gone)}, and its outputs are {listing(rig.outputs)}"
    if unread := [name for name in rig.outputs if name not in former["outputs"] and name in stored]:
        return f"its output {listing(unread)} was stored as a note, without a check of its numbers and units"
    for name, unit in _table_units(rig).items():
        if name in stored and not _are_alike(unit, signature["units"].get(name)):
            return f"they have {name} in {signature['units'].get(name) or 'no units'}, and it has {unit or 'none'}"
    return None


def _are_alike(unit: str | None, other: str | None) -> bool:
    return unit == other or (unit is not None and other is not None and are_same_units(unit, other))


def _differs(signature: Json, rig: Rig) -> bool:
    former = Declared.decode(signature["declared"])
    model = rig.model
    try:
        present = Declared.of(model, model.output_names())
        for kind in ("inputs", "parameters", "outputs"):
            former.require_names(kind, getattr(present, kind))
        former.as_fitted(model)
        if not np.array_equal(former.nominal, present.nominal) or former.noise_scale != present.noise_scale:
            return True
        if signature["response"] is None:
            return False
        probes = [{heading: decode_value(cell) for heading, cell in row.items()} for row in signature["probes"]]
        old = Response.decode(signature["response"])
        new = _response(rig, present, probes)
    except OtherModelError:
        return True
    scales = np.abs([*present.nominal, *(effect.size for effect in present.effects)])
    scales[(scales == 0) | ~np.isfinite(scales)] = 1.0
    noise = np.zeros(len(present.outputs))
    return any(mask.any() for mask in (*old.differences(new, noise, scales), *new.differences(old, noise, scales)))
