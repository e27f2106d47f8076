"""The notes of a fit's summary on its errors: their sizes, the rows that share them, and the bad readings."""

from __future__ import annotations

import numpy as np

from ..errors import listing
from ..models.effects import RUN
from .diagnosis.driver import REJECTED, Diagnosis
from .diagnosis.patterns import Kind
from .inference import Inference
from .sizes import Size, SizeStatus, sizes_of
from .sources import Estimated, SourceKind
from .words import size_with_units, with_noun

#: So many sizes are listed. `Fit.noise` has all.
_LISTED_SIZES = 12
#: With fewer degrees of freedom than this, the limits of a size are more than a factor of six apart.
_ROUGH = 3
#: So many bad readings are named.
_LISTED_READINGS = 12
#: Bad readings point to their run if it has at least this many, and they are most of its readings of those outputs.
_BAD_RUN = 3


def notes_on_missing_runs(inference: Inference, diagnosis: Diagnosis | None) -> list[str]:
    """Return a note if each row counts as a run where that matters, and above all if the rows look like samples."""
    grouping = inference.data.grouping
    if grouping.names_runs or len(inference.data.rows) < 2:
        return []
    errors = inference.errors
    if errors.noise.has_drift or any(effect.per == RUN for effect in errors.levels.effects):
        if not _look_like_samples(inference):
            return ["The data have no column 'run', so each row counts as a run of its own."]
        return [
            "Check this: the data have no column 'run', so each row counts as a run of its own, though some differ "
            f"only in {grouping.time}. If those are samples of one run, they share its errors, and these limits are "
            "too narrow. Then number the runs in a column 'run'."
        ]
    if diagnosis is None or {finding.pattern.kind for finding in diagnosis.findings} == {Kind.BAD_READINGS}:
        return []
    if diagnosis.p_value < REJECTED and _look_like_samples(inference):
        return [
            "If several rows are samples of one run, number the runs in a column 'run'. Only then are the residuals "
            "tested for a shift between runs and for drift."
        ]
    return []


def _look_like_samples(inference: Inference) -> bool:
    """Say whether some rows have the same settings but for the time."""
    experiments = inference.data.experiments
    time = inference.data.grouping.time
    if time is None or len(experiments) < 2:
        return False
    others = experiments.drop(columns=time)
    return others.empty or bool(others.astype(str).duplicated().any())


def notes_on_sizes(inference: Inference) -> list[str]:
    """Return the sizes of the errors, unless the verdict tells all, and the notes on those that are hardly known."""
    if not inference.errors.are_shared and inference.estimated is not Estimated.EACH:
        return []
    if inference.estimates_noise and not inference.estimate.has_errors:
        return ["The sizes of the errors have not been estimated to the end either."]
    sizes = sizes_of(inference)
    lines = ["Errors, as standard deviations:", *(_size_in_words(inference, size) for size in sizes[:_LISTED_SIZES])]
    if len(sizes) > _LISTED_SIZES:
        lines.append(f"and {len(sizes) - _LISTED_SIZES} more, in fit.noise")
    notes = ["\n".join(lines)]

    undetermined: dict[str, list[str]] = {}
    for size in sizes:
        if size.status is SizeStatus.UNDETERMINED:
            undetermined.setdefault(_fate_of_undetermined(inference, size), []).append(_name_of(size))
    notes += [f"The data cannot determine the size of {listing(names)}: {fate}" for fate, names in undetermined.items()]
    vanished = [_name_of(size) for size in sizes if size.status is SizeStatus.ZERO]
    if vanished:
        notes.append(
            f"Estimated as zero, though the data cannot rule it out: {listing(vanished)}. If you know such an error to "
            "be there, state the sizes in place of estimating them."
        )
    return notes


def _fate_of_undetermined(inference: Inference, size: Size) -> str:
    """Return why the data leave a size open, and where its value comes from instead."""
    sources = inference.sources
    factor = inference.factors[sources.component_ids[sources.sources.index(size.source)]]
    if factor == 1 and not size.freedom:
        return (
            "the parameters or free values can stand in for such an error. It keeps its stated size, so state that "
            "with care, or add runs."
        )
    if factor == 0:
        return (
            "other errors look much the same, and have taken the whole part of such an error. So its zero does not "
            "show that it is absent, and fit.model keeps the stated size, or the most that the data allow if that is "
            "less."
        )
    return (
        "they hardly tell such an error from the others, so its share of the scatter may be far off. State the sizes "
        "if you know them, or add runs or samples."
    )


def _name_of(size: Size) -> str:
    return f"the random effect on {size.label}" if size.source.kind is SourceKind.EFFECT else f"the {size.label}"


def _size_in_words(inference: Inference, size: Size) -> str:
    """Return a line such as "k, by run (8 runs): 5 %, estimated (95 % from 3 % to 9 %)"."""
    subject = size.label
    if size.source.effect is None:
        units = {inference.units.get(inference.data.names[output]) for output in size.source.outputs}
        unit = units.pop() if len(units) == 1 else None
    else:
        unit = inference.errors.levels.effects[size.source.effect].units
        count = len(inference.errors.grouping.labels[size.per])
        subject += f", by {size.per} ({with_noun(count, RUN if size.per == RUN else 'level')})"

    def amount(value: float) -> str:
        return size_with_units(value, unit, size.is_relative, digits=3)

    if size.status is SizeStatus.FREE:
        return f"{subject}: free"
    if size.status is SizeStatus.STATED:
        return f"{subject}: {amount(size.size)}, as stated"
    if size.status is SizeStatus.UNDETERMINED:
        return f"{subject}: {amount(size.size)}, not determined"
    if size.status is SizeStatus.ZERO:
        return f"{subject}: estimated as zero, but may be up to {amount(size.upper)}"
    manner = "roughly estimated" if size.freedom < _ROUGH else "estimated"
    return f"{subject}: {amount(size.size)}, {manner} (95 % from {amount(size.lower)} to {amount(size.upper)})"


def notes_on_bad_readings(inference: Inference) -> list[str]:
    """Return the readings that Huber's loss has found to be bad, with the worst first."""
    if not inference.is_robust:
        return []
    data = inference.data
    rows, columns = np.nonzero(inference.bad_readings)
    if not len(rows):
        return ["Huber's loss has found no bad reading."]
    order = np.argsort(-np.abs(inference.residuals[rows, columns]), kind="stable")
    named = [f"{data.names[columns[i]]} in {data.where(int(rows[i]))}" for i in order]
    note = (
        f"Huber's loss has found {with_noun(len(rows), 'bad reading')} among {data.count:,}, and has bounded "
        f"{'its' if len(rows) == 1 else 'their'} pull: {listing(named, _LISTED_READINGS)}."
    )
    run_ids = data.grouping.run_ids
    bad_counts = np.bincount(run_ids, inference.bad_readings.sum(axis=1))
    counts = np.bincount(run_ids, data.measured[:, np.unique(columns)].sum(axis=1))
    bad_runs = np.flatnonzero((bad_counts >= _BAD_RUN) & (2 * bad_counts > counts))
    if len(bad_runs) and data.grouping.names_runs:
        labels = listing([data.grouping.labels[RUN][run] for run in bad_runs], 4)
        note += f" They are most of the readings of run {labels}, which points to a fault of the whole run."
    return [note]
