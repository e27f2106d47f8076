"""Runs that were made before the design, as each model that is taken as true predicts them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, Mask
from ..errors import InputError
from ..models.observations import Observations, remarks_on_limits, require_solved
from ..sensitivities.evaluation import Status
from .contest import Contest, Measured, Pair


class Earlier(NamedTuple):
    stages: tuple[Observations, ...]
    #: The inputs of all rows that count, and how often each was made.
    frame: pd.DataFrame
    counts: Array
    #: For each stage with such rows, by the name of each reference.
    measured: list[dict[str, Measured]]
    #: Which outputs each row measured. None where all measured everything with the reference's noise.
    filled: Mask | None
    #: The numbers of earlier runs, with those that were lost, and of new ones.
    runs: int
    new_runs: int
    remarks: list[str]
    #: Those of the contest, with rivals that can be refitted to these rows.
    pairs: list[Pair]


def earlier_runs(contest: Contest, stages: tuple[Observations, ...], new_runs: int, what: str) -> Earlier:
    if any(stage.logged for stage in stages):
        raise InputError(
            f"In {what}, inputs were logged during a run, which a DiscriminationProblem cannot use. Leave it out."
        )
    first = contest.references[0]
    frames = []
    counts = [np.zeros(0)]
    measured = []
    filled = []
    remarks = []
    for stage in (stage for stage in stages if len(stage.used)):
        frames.append(contest.inputs.of(stage.settings.iloc[stage.used]))
        counts.append(stage.counts[stage.used])
        measured.append(_predicted(contest, stage, frames[-1], what))
        result = measured[-1][first.name].result
        filled.append(stage.weighting(first.model, result.names, what)[1])
        remarks += stage.remarks_on_gaps(first.model, result.names, what)
        for own in measured[-1].values():
            remarks += remarks_on_limits(contest.inputs, frames[-1], own.result, what)
    is_uniform = all(stage.is_uniform for stage in stages) and all(mask.all() for mask in filled)
    frame = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
    return Earlier(
        stages=stages,
        frame=frame,
        counts=np.concatenate(counts),
        measured=measured,
        filled=None if is_uniform or not filled else np.vstack(filled),
        runs=int(sum(stage.run_counts.sum() for stage in stages)),
        new_runs=new_runs,
        remarks=list(dict.fromkeys(remarks)),
        pairs=[_for_made_runs(pair, frame, measured) for pair in contest.pairs] if frames else contest.pairs,
    )


def _for_made_runs(pair: Pair, frame: pd.DataFrame, measured: list[dict[str, Measured]]) -> Pair:
    """Return the pair with a rival that may cross its bounds, as in a fit, if either model has a run beyond a limit."""
    rival = replace(pair.rival, model=pair.rival.model.for_made_runs())
    results = [stage[pair.reference.name].result for stage in measured]
    results.append(rival.model.predict(rival.table(frame), rival.bounds.clip(rival.model.parameters.nominal)))
    if any((result.status == Status.BREAKS_LIMIT).any() for result in results):
        return replace(pair, rival=rival)
    return pair


def _predicted(contest: Contest, stage: Observations, frame: pd.DataFrame, what: str) -> dict[str, Measured]:
    measured = {}
    for reference in contest.references:
        model = reference.model.for_made_runs()
        result = model.predict(reference.table(frame), model.parameters.nominal)
        suffix = f" in the model {reference.name}" if len(contest.references) > 1 else ""
        require_solved(contest.inputs, frame, result, what, True, suffix)
        measured[reference.name] = Measured(result, stage.whitening(model, result.names, result.outputs, what))
    return measured
