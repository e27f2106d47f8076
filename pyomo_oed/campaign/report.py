"""The report of a campaign: where it stands against its goal, with the parts of its latest fit's report."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..errors import listing
from ..fitting.result import inference_of
from ..fitting.summary import summary_of
from ..fitting.words import with_noun
from ..models.effects import RUN
from ..plots.common import axes_for
from ..reporting.fit_answers import FitAnswers, inference_by_rig, limits_sentence
from ..reporting.fit_page import data_tables, estimate_table, fit_assumptions, fit_pictures
from ..reporting.numbers import MISSING, against_allowed, error_beside, rounded, with_error
from ..reporting.page import Alert, Answers, Block, Column, Page, Section, Statement, Table, analyst_section, sentences
from ..reporting.pictures import picture
from ..reporting.precision import MOST_NAMED, gain_of_twice_the_runs
from ..reporting.tables import column_of, columns_of, name_column, number_column
from ..tables.rig_frames import RIG
from .progress import Outcome, Progress
from .tally import run_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Why a campaign has stopped short of its goal.
_FAILURES = {
    Outcome.MISFIT: "Its model has failed the test.",
    Outcome.UNTESTABLE: "No allowed runs can test the model.",
    Outcome.AMBIGUOUS: "The estimates are ambiguous, however small their errors look.",
    Outcome.NO_FIT: "The model could not be fitted to the data.",
    Outcome.OUT_OF_REACH: "No runs that are allowed would meet it, or only far too many.",
    Outcome.RUNS_FAIL: "Too many runs have failed.",
    Outcome.RUNS_SPENT: "All allowed runs have been made.",
    Outcome.BUDGET_SPENT: "The budget is spent.",
}
#: The outcomes that more runs of the same kind would not mend, each with what would.
_CURES = {
    Outcome.MISFIT: "More runs would only narrow the limits of a wrong model. Mend the model first.",
    Outcome.UNTESTABLE: "Testing the model takes a wider choice of settings, or another kind of measurement.",
    Outcome.AMBIGUOUS: "First settle which values are meant, or check what was taken as known beforehand.",
    Outcome.NO_FIT: "First mend the fit; the notes for the analyst say why it fails.",
    Outcome.OUT_OF_REACH: "The goal needs another kind of measurement or a wider range of settings. Or ask less.",
    Outcome.RUNS_FAIL: "First find out why the runs fail.",
}
#: What a campaign adds to the assumptions of its fit.
_STOPPING_RULE = (
    "Each round was planned from the fit before it, and the campaign stops once the errors are small enough. The "
    "limits treat the runs as if they had been fixed beforehand. Runs that failed are not in the fit."
)
#: The marks of failed runs stand at this share of the picture's height.
_EDGE = 0.03
#: The picture reaches this factor beyond the curve and the goal, which leaves room for those marks and the legend.
_HEADROOM = 2


def page_of(progress: Progress) -> Page:
    fit = progress.fit
    opening = None if fit is None else FitAnswers(inference_of(fit))
    estimates = _target_blocks(progress, opening is not None and opening.is_unsound)
    pictures = _history_pictures(progress)
    assumptions: list[Block] = ["There is no fit yet, so no result rests on any assumption."]
    notes = [progress.standing.reason, *progress.notes]
    units: dict[str, dict[str, str]] = {}
    if fit is not None and opening is not None:
        estimates.append(estimate_table(fit, opening))
        pictures += fit_pictures(fit)
        assumptions = [_STOPPING_RULE, *fit_assumptions(fit)]
        notes += summary_of(inference_of(fit), fit.parameters).notes
        units = {rig: part.units for rig, part in inference_by_rig(inference_of(fit)).items()}
    sections = [
        Section("Estimates", estimates),
        Section("The runs", _run_blocks(progress, units)),
        Section("Pictures", pictures),
        Section("Data", _data_blocks(progress, units)),
        Section("Assumptions", assumptions),
        analyst_section(list(dict.fromkeys(filter(None, notes)))),
    ]
    return Page(f"Campaign {progress.name}", _alerts(progress, opening), _answers(progress, opening), sections)


def _alerts(progress: Progress, opening: FitAnswers | None) -> list[Alert]:
    outcome = progress.standing.outcome
    of_fit = [] if opening is None else opening.alerts
    if outcome is Outcome.GOAL_MET:
        return of_fit
    if outcome is Outcome.RUNNING:
        return [Alert("The campaign is still running.", "All figures are provisional."), *of_fit]
    return [Alert("The campaign has stopped without meeting its goal.", _FAILURES[outcome], is_grave=True), *of_fit]


def _answers(progress: Progress, opening: FitAnswers | None) -> Answers:
    outcome = progress.standing.outcome
    if opening is None or progress.fit is None or not progress.fit.converged or progress.targets is None:
        return Answers(
            Statement("Nothing yet.", _tally(progress)),
            Statement("Not at all.", "There is no fit with limits that could be trusted."),
            Statement("Not known yet.", "That takes a fit to the measurements."),
            Statement("No.", _CURES[outcome]) if outcome in _CURES else Statement("Yes.", "A fit needs more data."),
        )
    of_fit = opening.answers
    adequacy = of_fit.adequacy
    if progress.checks:
        checks = f"The campaign chose {with_noun(len(progress.checks), 'run')} to put the model to the test."
        adequacy = Statement(adequacy.gist, sentences(adequacy.explanation, checks))
    certainty = of_fit.certainty if opening.is_unsound else _certainty(progress.targets, opening)
    if outcome is Outcome.MISFIT and not opening.is_unsound:
        # The fit knows nothing of the checks, and takes their misses for accidents.
        adequacy = Statement("No.", "It misses too many of the runs that were chosen to test it.")
        certainty = Statement("Not sure.", "The errors and limits below hold only for a model that is right.")
    found = _found(progress, progress.targets, opening)
    return Answers(found, certainty, adequacy, _more_runs(progress, progress.targets, opening))


def _tally(progress: Progress) -> str:
    """Return a sentence on how many runs are back, have failed and are awaited."""
    back = int(progress.history["runs"].iloc[-1]) if len(progress.history) else 0
    parts = [f"Runs made: {back:,}" + (f" of at most {progress.max_runs:,}." if progress.max_runs else ".")]
    if failed := len(run_numbers(progress.failed)):
        parts.append(f"Of those, {failed:,} failed.")
    if pending := len(run_numbers(progress.pending)):
        parts.append(f"Still awaited: {pending:,}.")
    return sentences(*parts)


def _found(progress: Progress, targets: pd.DataFrame, opening: FitAnswers) -> Statement:
    known = targets[np.isfinite(targets["standard_error"])]
    values = [
        f"{row.Index} = {with_error(row.estimate, row.standard_error, row.unit)}"
        for row in known.head(MOST_NAMED).itertuples()
    ]
    others = len(targets) - len(values)
    return Statement(
        sentences(
            "The goal is met." if progress.standing.outcome is Outcome.GOAL_MET else None,
            f"{'; '.join(values)}." if values else "No target of the goal is determined.",
        ),
        sentences(
            "Each ± is one standard error." if values else None,
            f"The table below has {with_noun(others, 'more target')}." if others and values else None,
            _tally(progress),
            "In view of the warning above, do not rely on these values." if opening.is_unsound else None,
        ),
    )


def _ratios(targets: pd.DataFrame) -> pd.Series:
    """Return each standard error over its allowed one. A parameter that is held has none."""
    return (targets["standard_error"] / targets["allowed"]).dropna()


def _certainty(targets: pd.DataFrame, opening: FitAnswers) -> Statement:
    ratios = _ratios(targets)
    if ratios.empty:
        return opening.answers.certainty
    label = ratios.idxmax()
    if math.isinf(ratios.max()):
        return Statement("Less sure than the goal asks.", f"The data leave {label} open.")
    target = targets.loc[label]
    hardest = (
        f"The hardest target is {label}, with {against_allowed(target.standard_error, target.allowed, target.unit)}."
    )
    gist = "As sure as the goal asks." if ratios.max() <= 1 else "Less sure than the goal asks."
    limits = limits_sentence(label, target.lower, target.upper, target.standard_error, target.unit)
    return Statement(gist, sentences(hardest, limits, opening.qualifications))


def _more_runs(progress: Progress, targets: pd.DataFrame, opening: FitAnswers) -> Statement:
    outcome = progress.standing.outcome
    if outcome in _CURES:
        return Statement("No.", _CURES[outcome])
    gain = None if opening.is_unsound else gain_of_twice_the_runs(opening.precision)
    if outcome is Outcome.GOAL_MET:
        return Statement("Not for this goal.", gain or "")
    ratio = _ratios(targets).max()
    if opening.is_unsound or not 1 < ratio < math.inf:
        return opening.answers.more_runs
    # Errors fall with the square root of the runs, and more slowly where a prior has a part in them.
    multiple = f"{'at least' if opening.precision.has_prior else 'about'} {error_beside(ratio**2, 1)} times"
    outlook = f"Mere repeats would take {multiple} the runs so far. Well chosen settings may need far fewer."
    return Statement("Yes, to meet the goal.", sentences(outlook, gain))


def _target_blocks(progress: Progress, is_unsound: bool) -> list[Block]:
    targets = progress.targets
    if targets is None or progress.fit is None or not progress.fit.converged:
        return []
    errors = targets["standard_error"]
    allowed = targets["allowed"]
    verdicts = np.where(errors.isna(), MISSING, np.where(errors <= allowed, "yes", "no"))
    columns = [
        name_column("Target", targets.index, targets["unit"].to_dict()),
        number_column("Estimate", map(rounded, targets["estimate"].where(errors != np.inf), errors)),
        number_column("Standard error", map(error_beside, errors, allowed)),
        number_column("Allowed", map(rounded, allowed)),
        Column("Within it", verdicts.tolist()),
        number_column("95 % from", map(rounded, targets["lower"], errors)),
        number_column("to", map(rounded, targets["upper"], errors)),
    ]
    caution = "The fit has failed a test, so these errors and limits do not hold." if is_unsound else None
    return [Table(sentences("The targets of the goal.", caution), columns)]


def _run_blocks(progress: Progress, units: dict[str, dict[str, str]]) -> list[Block]:
    history = progress.history
    blocks: list[Block] = []
    if len(history):
        ratios = ("open" if math.isinf(ratio) else error_beside(ratio, 1) for ratio in history["error_ratio"])
        columns = [
            column_of("Round", pd.RangeIndex(1, len(history) + 1)),
            column_of("Runs", history["runs"]),
            column_of("Failed", history["failed"]),
            number_column("Largest error over its allowed one", ratios),
        ]
        blocks.append(Table("The runs so far after each round, and what they gave. The goal is a ratio of 1.", columns))
    if progress.checks:
        blocks.append(
            f"These runs were chosen to show a fault of the model: {listing(progress.checks, len(progress.checks))}."
        )
    blocks += _tables(progress.pending, units, "The plan: runs that were asked for, and are not back yet.")
    return blocks + _tables(progress.failed, units, "The runs that failed. Later plans avoid their neighbourhood.")


def _data_blocks(progress: Progress, units: dict[str, dict[str, str]]) -> list[Block]:
    """Return the fit's own tables, whose rows the pictures and the notes name, unless they would leave some out."""
    fit = progress.fit
    if fit is None or len(fit.residuals) + len(progress.failed) < len(progress.data):
        return _tables(progress.data, units, "All rows that came back from the laboratory.")
    failed = ["The runs that failed are listed above."] if len(progress.failed) else []
    return [*data_tables(fit), *failed]


def _tables(rows: pd.DataFrame, units: dict[str, dict[str, str]], caption: str) -> list[Block]:
    """Return the rows without their empty columns, in a table for each rig. `units` are by rig."""
    if not len(rows):
        return []
    is_joint = RIG in rows and "" not in units
    tables: list[Block] = []
    for rig, own in rows.groupby(RIG, sort=False, dropna=False) if is_joint else [("", rows)]:
        shown = own[[RUN, *own.columns.drop(RUN)]].dropna(axis="columns", how="all").infer_objects()
        tables.append(Table(caption, columns_of(shown, units.get(rig, {}))))
    return tables


def _history_pictures(progress: Progress) -> list[Block]:
    if not len(progress.history) or not np.isfinite(progress.history["error_ratio"].astype(float)).any():
        return []
    caption = "The error of the hardest target after each round. Rounds that left it open have no point."
    return [picture(partial(_plot_history, progress.history), "the progress", caption)]


def _plot_history(history: pd.DataFrame) -> Axes:
    """Draw the ratio to the goal over the runs made, with a mark on each round in which runs failed."""
    from matplotlib.ticker import LogLocator

    runs = history["runs"].to_numpy()
    ratios = history["error_ratio"].astype(float).replace(np.inf, np.nan).to_numpy()
    failures = np.diff(history["failed"], prepend=0)
    has_failures = failures > 0
    ax = axes_for(None)
    ax.plot(runs, ratios, "o-", label="after each round")
    ax.axhline(1, color="black", linestyle="--", label="goal")
    if has_failures.any():
        # They stand on the lower edge, since a round of failed runs may have no fit.
        edge = ax.get_xaxis_transform()
        heights = np.full(has_failures.sum(), _EDGE)
        ax.plot(runs[has_failures], heights, "x", color="C3", transform=edge, label="round with failed runs")
        for run, count in zip(runs[has_failures], failures[has_failures]):
            ax.annotate(str(count), (run, _EDGE), (0, 6), edge, "offset points", ha="center", color="C3")
    ax.set(yscale="log", xlabel="runs made", ylabel="largest standard error over its allowed one")
    ax.set(title="Progress towards the goal", xlim=(0, 1.05 * runs.max()))
    ax.set_ylim(min(np.nanmin(ratios), 1) / _HEADROOM, max(np.nanmax(ratios), 1) * _HEADROOM)
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("")
    ax.locator_params("x", integer=True)
    ax.legend(loc="upper right", fontsize="small")
    return ax
