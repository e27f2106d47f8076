"""The tables of what a plan or a fit assumes: the errors that a model states, and a prior."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..models.effects import RUN
from ..models.evaluator import Evaluator, effects_of, units_in
from ..results.stated_prior import StatedPrior
from .numbers import rounded, with_unit
from .page import Block, Column, Table
from .tables import name_column

#: A stated size is shown to so many significant digits, since a fit may have scaled it.
_SIZE_DIGITS = 3
#: What stands for the size of a free effect.
UNKNOWN_SIZE = "any size"
#: What every report says of its units.
UNITS = "Every figure is in the model's own units. They are shown wherever the model declares them."


class ErrorRow(NamedTuple):
    """One source of error, in words."""

    source: str
    size: str
    #: The readings that share it.
    per: str
    origin: str = "stated"


def size_text(size: float, unit: str | None, is_relative: bool = False) -> str:
    """Return a standard deviation, as in "0.5 K" or "5 %"."""
    if math.isinf(size):
        return UNKNOWN_SIZE
    shown = float(f"{100 * size if is_relative else size:.{_SIZE_DIGITS}g}")
    return with_unit(rounded(shown), "%" if is_relative else unit)


def error_table(rows: Sequence[ErrorRow], caption: str) -> Table:
    headings = ("Error", "Standard deviation", "New for each", "Origin")
    return Table(caption, [Column(heading, [row[i] for row in rows]) for i, heading in enumerate(headings)])


def stated_errors(model: Evaluator) -> Iterator[ErrorRow]:
    """Yield the noise, the drift and the random effects that a model declares."""
    names = model.output_names()
    units = units_in(model)
    noise = model.weighting(names)
    absolute = noise.without_drift().deviations(np.zeros((1, len(names))))[0]
    rows = []
    for position, name in enumerate(names):
        quantity = noise.channel_names[noise.channels[position]]
        unit = units.get(name)
        if absolute[position]:
            source = f"noise of {quantity}" if noise.covariance is None else f"noise of {quantity}, with correlations"
            rows.append(ErrorRow(source, size_text(absolute[position], unit), "reading"))
        if noise.relative[position]:
            rows.append(
                ErrorRow(f"relative noise of {quantity}", size_text(noise.relative[position], None, True), "reading")
            )
        if noise.drift[position]:
            rows.append(ErrorRow(f"drift of {quantity}", size_text(noise.drift[position], unit), RUN))
    yield from dict.fromkeys(rows)
    for effect in effects_of(model, names):
        yield ErrorRow(
            f"variation of {effect.name}", size_text(effect.size, effect.units, effect.is_relative), effect.per
        )


def prior_blocks(prior: StatedPrior | None, units: Mapping[str, str]) -> list[Block]:
    """Return what was taken as known of the parameters."""
    if prior is None:
        return ["No prior knowledge of the parameters is counted in the errors."]
    covariance = np.array(prior.covariance).reshape(len(prior.covariance), len(prior.covariance))
    deviations = iter(np.sqrt(np.diag(covariance)))
    spreads = [
        f"within a factor of {size_text(prior.factor[name], None)}, with a chance of 95 %"
        if name in prior.factor
        else f"standard deviation {size_text(next(deviations), None)}"
        for name in prior.mean
    ]
    caption = "What was known beforehand (the prior). It counts once, beside the runs."
    if np.triu(covariance, 1).any():
        caption += " Its values are correlated."
    columns = [
        name_column("Parameter", prior.mean, units),
        Column("Expected", [rounded(mean) for mean in prior.mean.values()], is_numeric=True),
        Column("Spread", spreads),
    ]
    return [Table(caption, columns)]
