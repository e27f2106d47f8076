"""The report of a `Fit`. A campaign's report shares its parts."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import pandas as pd

from ..fitting.inference import Inference
from ..fitting.result import Fit, inference_of
from ..fitting.sizes import Size, SizeStatus, sizes_of
from ..fitting.summary import summary_of
from ..fitting.words import with_noun
from ..models.rigs.declaration import qualified
from ..plots.fit import plot_fit
from ..plots.residuals import plot_residuals
from ..results.stated_prior import StatedPrior
from ..tables.families import families_of
from ..tables.file_columns import OTHER_UNITS
from ..tables.source import line_in_file, source_of
from .assumptions import UNITS, ErrorRow, error_table, prior_blocks, size_text
from .fit_answers import FitAnswers, inference_by_rig
from .numbers import MISSING, error_text, rounded
from .page import Block, Bullets, Column, Page, Section, Table, analyst_section, on_rig, sentences
from .pictures import picture
from .tables import column_of, columns_of, name_column, number_column

#: Up to so many measured quantities get a picture each. More share one, so that the report stays short.
_MOST_PICTURES = 6


def page_of(fit: Fit) -> Page:
    inference = inference_of(fit)
    opening = FitAnswers(inference)
    title = f"Fit of {with_noun(len(fit.parameters), 'parameter')} to {with_noun(inference.data.count, 'measurement')}"
    sections = [
        Section("Estimates", [estimate_table(fit, opening)]),
        Section("Pictures", fit_pictures(fit)),
        Section("Data", data_tables(fit)),
        Section("Assumptions", fit_assumptions(fit)),
        analyst_section(summary_of(inference, fit.parameters).notes),
    ]
    return Page(title, opening.alerts, opening.answers, sections)


def estimate_table(fit: Fit, opening: FitAnswers) -> Table:
    """Return the estimates with their limits, each rounded by its standard error."""
    precision = opening.precision
    names = name_column("Parameter", precision.names, precision.units)
    if not fit.converged:
        columns = [names, number_column("Last value", map(rounded, precision.values))]
        return Table("Where the search stopped. These values are no estimates.", columns)
    errors = precision.errors
    columns = [
        names,
        number_column(
            "Estimate", (MISSING if math.isinf(e) else rounded(x, e) for x, e in zip(precision.values, errors))
        ),
        number_column("Standard error", map(_error_cell, errors)),
        number_column("95 % from", map(rounded, fit.parameters["lower"], errors)),
        number_column("to", map(rounded, fit.parameters["upper"], errors)),
    ]
    if opening.is_unsound:
        return Table("The estimates. The fit has failed a test, so their errors and limits do not hold.", columns)
    columns.append(number_column("Error with twice the runs", map(error_text, precision.doubled)))
    return Table("The estimates, with their standard errors and their limits of 95 % confidence.", columns)


def _error_cell(error: float) -> str:
    if math.isnan(error):
        return "held"
    return "not determined" if math.isinf(error) else error_text(error)


def fit_pictures(fit: Fit) -> list[Block]:
    """Return the pictures of the data beside the model, and of the residuals."""
    model = "the fitted model" if fit.converged else "the model where the search stopped"
    blocks: list[Block] = []
    for output, words in _outputs_to_draw(inference_of(fit)).items():
        caption = f"The measurements{words}, beside {model}."
        blocks.append(picture(partial(plot_fit, fit, output=output), f"the measurements{words}", caption))
    caption = "The misses (residuals). With a right model and noise they show no pattern, and 19 in 20 lie in the band."
    return [*blocks, picture(partial(plot_residuals, fit), "the misses", caption)]


def _outputs_to_draw(inference: Inference) -> dict[str | None, str]:
    """Return the ``output=`` of each picture, with the words for it. A family of outputs shares one."""
    outputs: dict[str | None, str] = {}
    for rig, part in inference_by_rig(inference).items():
        measured = part.data.measured_names
        family_of = {member: name for name, members in families_of(measured).items() for member in members}
        for name in (family_of.get(member, member) for member in measured):
            outputs[qualified(rig, name) if rig else name] = f" of {name}{on_rig(rig)}"
    return outputs if len(outputs) <= _MOST_PICTURES else {None: ""}


def data_tables(fit: Fit) -> list[Block]:
    return [_data_table(part, rig) for rig, part in inference_by_rig(inference_of(fit)).items()]


def _data_table(inference: Inference, rig: str) -> Table:
    """Return the user's whole table, with the residual of each measurement."""
    data = inference.data
    frame = data.frame
    units = {**frame.attrs.get(OTHER_UNITS, {}), **inference.units}
    columns = [_place_column(frame), *columns_of(frame, units)]
    columns += [_residual_column(inference, name) for name in data.measured_names]
    file = source_of(frame).get("name")
    unused = len(frame) - len(data.rows)
    caption = sentences(
        f"All data{on_rig(rig)}{f' from {file}' if file else ''}, in the model's units.",
        "A miss is the measured less the predicted value, in standard deviations of the noise.",
        f"The fit has left out {with_noun(unused, 'row')} without a measurement." if unused else None,
        "A star marks a bad reading that was discounted." if inference.bad_readings.any() else None,
    )
    return Table(caption, columns)


def _place_column(frame: pd.DataFrame) -> Column:
    """Return the names that the notes and the pictures have for the rows: their lines, if they came from a file."""
    lines = [line_in_file(frame, position) for position in range(len(frame))]
    return column_of("Row", frame.index) if None in lines else column_of("Line", pd.Index(lines))


def _residual_column(inference: Inference, output: str) -> Column:
    data = inference.data
    position = data.names.index(output)
    residuals = inference.residuals[:, position].tolist()
    stars = np.where(inference.bad_readings[:, position], "*", "").tolist()
    cells = pd.Series("", range(len(data.frame)), dtype=object)
    cells.iloc[data.rows] = [
        "" if math.isnan(x) else f"{star}{round(x, 1) + 0.0:.1f}" for x, star in zip(residuals, stars)
    ]
    return number_column(f"miss of {output}", cells)


def fit_assumptions(fit: Fit) -> list[Block]:
    """Return what the estimates and their limits rest on."""
    inference = inference_of(fit)
    items = [
        "The model's equations are right, and the settings were as the data say, but for the errors listed below.",
        "The errors are normal, and independent but for those that a run or another group of readings shares.",
        "The standard errors and limits come from the model, linearised at the estimates. They are reliable if they "
        "are small.",
        "The estimates are the best that a search from the first guess has found. No certificate rules out better ones "
        "elsewhere.",
        UNITS,
    ]
    if inference.is_robust:
        items.insert(2, "Readings that lie far off count less than the others (Huber's loss).")
    blocks: list[Block] = [Bullets(items)]
    for rig, part in inference_by_rig(inference).items():
        caption = (
            f"The errors that the fit used{on_rig(rig)}. Where the rows state their own, the size is a typical one."
        )
        blocks.append(error_table([_error_row(part, size) for size in sizes_of(part)], caption))
    prior = None if inference.prior is None else StatedPrior.of(inference.prior, inference.units)
    return [*blocks, *prior_blocks(prior, inference.units), _guess_table(inference)]


def _error_row(inference: Inference, size: Size) -> ErrorRow:
    if size.source.effect is None:
        source = size.label
        units = {inference.units.get(inference.data.names[output]) for output in size.source.outputs}
        unit = units.pop() if len(units) == 1 else None
    else:
        source = f"variation of {size.label}"
        unit = inference.errors.levels.effects[size.source.effect].units
    amount = partial(size_text, unit=unit, is_relative=size.is_relative)
    origins = {
        SizeStatus.STATED: "stated",
        SizeStatus.FREE: "stated",
        SizeStatus.ESTIMATED: f"estimated (95 % from {amount(size.lower)} to {amount(size.upper)})",
        SizeStatus.ZERO: f"estimated as zero, but may be up to {amount(size.upper)}",
        SizeStatus.UNDETERMINED: "not determined by the data",
    }
    return ErrorRow(source, amount(size.size), size.per, origins[size.status])


def _guess_table(inference: Inference) -> Table:
    parameters = inference.model.parameters
    lower, upper = inference.local.bounds
    columns = [
        name_column("Parameter", parameters.names, inference.units),
        number_column("First guess", map(rounded, parameters.nominal)),
        number_column("Lower bound", map(rounded, lower)),
        number_column("Upper bound", map(rounded, upper)),
    ]
    return Table("Where the search began (the nominal values), and where it was allowed to go.", columns)
