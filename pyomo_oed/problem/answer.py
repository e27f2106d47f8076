"""A study's finding as the user's Result, with the warnings that it calls for."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..errors import listing, warn
from ..finite.options import DEFAULT_EFFICIENCY
from ..finite.space import FiniteStudy, Found
from ..results.result import HISTORY_COLUMNS, Result, Setting
from ..weights.problem import Certificate
from ..weights.violators import scan
from .optimisation import Question


def as_result(question: Question, found: Found, kind: str, has_scenarios: bool, optimum: Found | None) -> Result:
    """`kind` is "weights", "plan", or "given" for the user's own design, which is measured against `optimum`."""
    source, study, given = question.source, question.study, kind == "given"
    efficiency = question.objective.efficiency(found.rows, found.weights, found.bound)
    shortfall = None if given else found.solution.shortfall
    converged = efficiency >= DEFAULT_EFFICIENCY if given else shortfall is None
    if shortfall is not None:
        warn(
            f"The algorithm stopped because {shortfall}. This is its best design, with a gap of "
            f"{found.gap:.3g} and an efficiency of at least {efficiency:.9g}."
        )
    if study.unsolved:
        _warn_of_unsolved(study.excluded)
    mismatch = question.mismatch(found, *([] if optimum is None else [optimum]))
    if mismatch is not None:
        warn(
            f"The design is not certified, and may be wrong: {mismatch}. model.check(point) sets the Jacobian beside "
            "differences of the predictions."
        )
    found, gap = _with_own_certificate(question, found) if given else (found, found.gap)
    root = question.information_root(found)
    history = pd.DataFrame([] if given else found.solution.history, columns=HISTORY_COLUMNS)
    criterion = str(question.criterion)
    if has_scenarios:
        unused = "at the nominal parameters (the scenarios need robust=)"
        criterion += f", {question.robust} over scenarios" if question.robust else f", {unused}"
    setting = Setting(
        kind=kind,
        searched=study.searched,
        candidates=study.count,
        unsolved=study.unsolved,
        shortfall=shortfall,
        runs=question.request.runs,
        previous_runs=0 if question.earlier is None else int(question.earlier.counts.sum()),
        nominal=source.nominal.tolist(),
        relative=source.relative,
        accuracy=source.accuracy,
        units=dict(source.units),
        outputs=list(study.output_names),
        root=root.tolist(),
        mismatch=mismatch,
    )
    return Result(
        design=_design(found, source.inputs, sort=study.searched and not given),
        value=float(found.value),
        information=pd.DataFrame(root.T @ root, index=source.names, columns=source.names),
        gap=float(gap),
        efficiency=efficiency,
        converged=bool(converged),
        certified=bool(converged and not study.searched and not study.unsolved and mismatch is None),
        iterations=len(history),
        history=history,
        excluded=study.excluded.copy(deep=len(study.excluded) < 100_000),
        criterion=criterion,
        scenario_efficiency=question.scenario_efficiency(found),
        _setting=setting,
        _sensitivity=partial(question.sensitivity, found),
        _levels=source.levels,
    )


def _design(found: Found, inputs: list[str], sort: bool) -> pd.DataFrame:
    columns = [name for name in found.points if name in inputs]
    design = found.points[columns].assign(weight=found.weights)
    design.attrs = {}
    if found.counts is not None:
        design["runs"] = found.counts
    return (design.sort_values(columns) if sort else design).reset_index(drop=True)


def _warn_of_unsolved(excluded: pd.DataFrame) -> None:
    unsolved = excluded[excluded["reason"].str.startswith("could not be solved")]
    first = unsolved.head(1).to_dict("records")[0]
    reason, point = first.pop("reason"), listing(f"{name}={value}" for name, value in first.items())
    warn(
        f"{len(unsolved)} candidate(s) could not be solved, so the design is not certified: one of them might be "
        f"better. The first, at {point}, {reason}. See result.excluded; rule them out with where=, or narrow the space."
    )


def _with_own_certificate(question: Question, found: Found) -> tuple[Found, float]:
    """For a given design: its own sensitivity function, and the gap −min ψ where that is defined."""
    local = question.objective.local(found.rows, found.weights)
    if local is None or local.singular or not question.objective.smooth:
        return found, found.gap
    minorant, gap = local.minorant(None), found.gap
    if isinstance(question.study, FiniteStudy):
        highest = scan(question.study.table, minorant, top=1).scores[0]
        gap = max(gap, local.value - minorant.constant + highest + question.objective.rounding * local.scale)
    solution = replace(found.solution, certificate=Certificate(minorant, np.zeros(0)), value=local.value)
    return replace(found, solution=solution), gap
