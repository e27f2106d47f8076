"""The runs of a result that keep a limit only if they are stopped, in its summary and on its run sheet."""

from __future__ import annotations

import decimal
from dataclasses import dataclass

from ..console import printable_units
from ..errors import listing
from ..summary import format_value
from ..tables.stop_column import stop_cell
from .carried import input_columns
from .record import Designed, facts_of

#: An experiment is described by at most this many of its inputs. Its number tells it from the others.
_MOST_INPUTS = 4
#: The time of a breach is shown to so many digits, or to as many more as tell it from the last reading.
_DIGITS = 3


@dataclass(frozen=True)
class Stop:
    """An experiment that breaks a limit if it goes on. It is plain data, whose names are those of the saved format."""

    #: Its row in the design.
    experiment: int
    #: The name of the time, and its units.
    time: str
    units: str | None
    last_reading: float
    #: The limit that is broken first, and about when.
    limit: str
    breach: float
    #: The scenario or the model in which that happens first, as words such as "in a scenario", unless it is nominal.
    case: str | None

    @property
    def is_in_time(self) -> bool:
        """Whether a stop at the last reading keeps the limit. A sweep can miss a brief breach before it."""
        return self.breach > self.last_reading

    def moment(self, value: str, is_printed: bool) -> str:
        """Return a time in words, such as "t = 50 min"."""
        if not self.units:
            return f"{self.time} = {value}"
        return f"{self.time} = {value} {printable_units(self.units) if is_printed else self.units}"


def stops_of(record: Designed) -> list[Stop]:
    return [Stop(**fields) for fields in facts_of(record).stops or []]


def stop_cells(record: Designed) -> dict[int, str]:
    """Return the run sheet's cell for each experiment that must be stopped."""
    cells: dict[int, list[str]] = {}
    for stop in stops_of(record):
        moment = stop.moment(format_value(stop.last_reading), is_printed=False)
        cells.setdefault(stop.experiment, []).append(stop_cell(moment))
    return {experiment: "; ".join(parts) for experiment, parts in cells.items()}


def stop_notes(record: Designed) -> list[str]:
    """Return a note with a line for each experiment that must be stopped, and one for those that a stop cannot save."""
    in_time = []
    too_late = []
    for stop in stops_of(record):
        experiment = _describe_experiment(record, stop.experiment)
        case = f"{stop.case} " if stop.case else ""
        breach = f"{case}it breaks {stop.limit} at about {stop.moment(_rounded_breach(stop), is_printed=True)}"
        instruction = stop_cell(stop.moment(format_value(stop.last_reading), is_printed=True))
        if stop.is_in_time:
            in_time.append(f"{experiment}: {instruction}, or {breach}.")
        else:
            too_late.append(f"{experiment}: {instruction}, but {breach} already.")
    notes = []
    if in_time:
        notes.append("\n".join(["These runs must be stopped at their last reading, to keep a limit:", *in_time]))
    if too_late:
        heading = "These runs pass a limit by a brief peak, which no stop prevents. Tighten it, or use safety=:"
        notes.append("\n".join([heading, *too_late]))
    return notes


def _rounded_breach(stop: Stop) -> str:
    """Return the time of the breach rounded down, to as few digits as keep it apart from the last reading."""
    for digits in range(_DIGITS, 2 * _DIGITS + 1):
        rounded = float(decimal.Context(digits, decimal.ROUND_FLOOR).create_decimal(repr(stop.breach)))
        if rounded > stop.last_reading or not stop.is_in_time:
            break
    return format_value(rounded)


def _describe_experiment(record: Designed, row: int) -> str:
    """Return words that lead to an experiment in the summary's table, which numbers them only if they have samples."""
    cells = record.design[input_columns(record)].astype(object).iloc[row].dropna()  # Other rigs' inputs are empty.
    settings = (f"{name} = {format_value(value)}" for name, value in cells.items())
    number = f"experiment {row}" if record.samples is not None else f"no. {row + 1} of the table"
    shown = listing(settings, _MOST_INPUTS)
    return f"{number} ({shown})" if shown else number
