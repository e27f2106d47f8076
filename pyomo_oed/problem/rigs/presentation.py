"""The tables of a result for several rigs, from those that each rig presents."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import cast

import pandas as pd

from ...results.carried import without_carried
from ...results.rigs import RigFacts
from ...tables.columns import EXPERIMENT, RESERVED, SENSOR
from ...tables.rig_frames import RIG, joined_for_user
from ..experiments import Experiments
from ..presentation import Presentation, SolvedSpace


class _NoSpace:
    """What a presentation sees of a rig that offers no runs."""

    is_exhaustive = False

    def count_schedules(self) -> None:
        """There are none to count."""


NO_SPACE = cast(SolvedSpace, _NoSpace())


def common_units(rigs: Mapping[str, Experiments]) -> dict[str, str]:
    """Return the units of those inputs and outputs that have the same on every rig that has them."""
    stated: dict[str, set[str | None]] = {}
    for rig in rigs.values():
        for name in (*rig.inputs, *rig.outputs):
            stated.setdefault(name, set()).add(rig.units.get(name))
    return {name: unit for name, units in stated.items() if len(units) == 1 and (unit := units.pop()) is not None}


def joint_presentation(parts: Mapping[str, Presentation], rigs: Mapping[str, Experiments]) -> Presentation:
    """Return the `parts` one after another, with the facts of all `rigs`."""
    design = joined_for_user({name: part.design for name, part in parts.items()})
    blocks = [part.blocks["name"] for part in parts.values() if part.blocks is not None]
    inputs = [name for part in parts.values() for name in without_carried(part.design) if name not in RESERVED]
    amounts = [name for name in ("weight", "runs") if name in design]
    design = design[list(dict.fromkeys([RIG, *blocks, *inputs, *amounts, *design]))]
    facts = {name: asdict(_facts(rig, parts.get(name))) for name, rig in rigs.items()}
    return Presentation(design, samples=_samples(parts), parts=parts, rigs=facts)


def _samples(parts: Mapping[str, Presentation]) -> pd.DataFrame | None:
    """Return the samples of the rigs that have any, with the numbers of their experiments in the whole design."""
    tables = {}
    times = []
    first = 0
    for name, part in parts.items():
        if part.samples is not None:
            tables[name] = part.samples.assign(**{EXPERIMENT: first + part.samples[EXPERIMENT]})
            times += list(part.samples.columns[1 : part.samples.columns.get_loc(SENSOR)])
        first += len(part.design)
    if not tables:
        return None
    samples = joined_for_user(tables)
    return samples[list(dict.fromkeys([RIG, EXPERIMENT, *times, SENSOR, *samples]))]


def _facts(rig: Experiments, shown: Presentation | None) -> RigFacts:
    shown = shown or Presentation(pd.DataFrame())
    samples = pd.DataFrame() if shown.samples is None else shown.samples
    columns = [*shown.design.items(), *samples.items()]
    return RigFacts(
        columns=list(shown.design),
        sample_columns=list(samples),
        integers=[name for name, column in columns if column.dtype.kind == "i" and not column.isna().any()],
        units={**shown.units, **rig.units},
        outputs=list(rig.outputs),
        courses={name: asdict(course) for name, course in rig.courses.items()} or None,
        sampling=shown.sampling,
        blocks=shown.blocks,
    )
