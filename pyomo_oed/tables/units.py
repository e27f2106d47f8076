"""Converting numbers from the units that a table states to the model's."""

from __future__ import annotations

import re
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pyomo.environ as pyo

if TYPE_CHECKING:
    from pint import Quantity

from ..arrays import Array
from ..errors import InputError
from .ambiguous_units import doubt_about
from .cells import Cell
from .spelling import for_pint, is_bracketed, is_no_unit, is_unit, strip_brackets

#: The unit of what a model declares to be a pure number, so that 5% is 0.05. Without any unit, it might be 5.
DIMENSIONLESS = "dimensionless"
#: A conversion leaves rounding in the last digits, and 0.1 h must be exactly the level 6 min.
_DIGITS = 13
#: pint evaluates what it parses, so it gets only names and small powers.
_PLAIN = re.compile(r"(1/)?(?:[^\W\d]|[ */()°]|\*\*-?\d(\.\d+)?(?![\d*]\*|\d)){1,60}")
#: Nobody writes a unit to the power of 0 or 1. It is a name such as "c0" or "T1".
_NUMBERED_NAME = re.compile(r"\*\*[01](?![.\d])")
#: A unit of gauge pressure, which cannot be converted without the ambient pressure.
_GAUGE = re.compile(r"(bar|psi|pa) ?(\(?(g|ü)\)?|gauge)", re.IGNORECASE)
#: A name that suggests a difference of temperatures, to which a scale's offset must not be added.
_DIFFERENCE = re.compile(r"(?i:delta|diff|rise|approach|superheat|subcool)|[Δ∆]|\b[dD]_?T")


def convert(values: Array, given: str, name: str, model_unit: str | None, where: str) -> Array:
    """Return `values` of the quantity `name`, from the `given` unit in the model's. `where` names their column."""
    factor, offset = conversion(given, name, model_unit, where)
    if (factor, offset) == (1, 0):
        return values
    distinct, back = np.unique(values * factor + offset, return_inverse=True)
    return np.array([float(f"{value:.{_DIGITS}g}") for value in distinct.tolist()])[back]


@lru_cache(maxsize=256)
def conversion(given: str, name: str, model_unit: str | None, where: str) -> tuple[float, float]:
    """Return the factor and the offset that lead from the `given` unit to the model's unit for the quantity `name`.

    Raise an `InputError` that starts with `where` if the unit is unknown, does not fit, or may mean several things.
    """
    is_pure_number = model_unit in (None, DIMENSIONLESS)
    if given == model_unit or (is_pure_number and is_no_unit(given)):
        return 1.0, 0.0
    opening = f"{where} is in {given!r}"
    readings = _readings(given)
    if given.isdigit() and model_unit is not None:
        raise InputError(f"{where} seems to be one of several of {name}. Give each replicate a row of its own.")
    ratios = (unit.to("").magnitude for unit in readings.values() if unit.dimensionless)
    if is_pure_number and any(np.isclose(ratio, 1, rtol=1e-12) for ratio in ratios):
        return 1.0, 0.0
    if model_unit is None:
        raise InputError(
            f"{opening}, but the model does not say in which units it has {name}. If the numbers are as the model "
            "needs them, take the unit out of the table: rename the column, or drop the column 'units'. Otherwise "
            f"convert them too, or give {name} its units= in a Pyomo model."
        )
    if _GAUGE.search(given):
        raise InputError(f"{opening}, a gauge pressure. Add the ambient pressure, and write an absolute unit.")
    target = pyo.units.pint_registry.Quantity(1.0, model_unit)
    if given == format(target.units, "~C") and not _fitting(readings, target):
        return 1.0, 0.0  # The run sheets of earlier releases have Pyomo's short form, even where pint cannot read it.
    if not readings:
        raise InputError(
            f"{opening}, which is not a unit that is known. The model has {name} in {model_unit}; write it so."
        )
    fitting = _fitting(readings, target)
    if not fitting:
        raise InputError(
            f"{opening}, which cannot be converted to the model's {model_unit}. Correct the unit, or the column."
        )
    if doubt := doubt_about(for_pint(given), model_unit) or doubt_about(fitting[0], model_unit):
        raise InputError(f"{opening}, where {doubt}.")
    unit = readings[fitting[0]].units
    # The map is affine. Its factor is taken over a long interval, so that the offset does not cancel its digits.
    offset, far = (type(target)(value, unit).to(target.units).magnitude for value in (0.0, 1e6))
    if offset and _DIFFERENCE.search(name):
        raise InputError(
            f"{opening}, and {name} may be a difference of temperatures, to which no {abs(offset):.5g} must be "
            f"added. Give it in {model_unit}."
        )
    return float(f"{(far - offset) / 1e6:.15g}"), float(offset)


def quantity_in(value: float, given: str, where: str) -> Quantity:
    """Return a number with the `given` unit, or raise an `InputError` that starts with `where` if that is unknown."""
    unit = next(iter(_readings(given).values()), None)
    if unit is None:
        raise InputError(f"{where} is in {given!r}, which is not a unit that is known. Correct it.")
    return pyo.units.pint_registry.Quantity(value, unit.units)


def needs_conversion(given: str, model_unit: str | None) -> bool | None:
    """Return whether a number in the `given` unit would change in the model's, or None if the units do not fit."""
    try:
        return None if model_unit is None else conversion(given, "", model_unit, "") != (1, 0)
    except InputError:
        return None


def is_title(row: list[Cell]) -> bool:
    """Return whether a row holds nothing but words in brackets that are no unit, such as "[Results]"."""
    cells = [cell for cell in row if cell is not None]
    if len(cells) != 1 or not is_bracketed(cells[0]) or is_unit(cells[0]):
        return False
    text = strip_brackets(cells[0])
    return re.search(r"[^\W\d]{4}|\s", text) is not None and not re.search("[/°%]", text) and not _readings(text)


def _fitting(readings: dict[str, Quantity], target: Quantity) -> list[str]:
    """Return the spellings among the `readings` that can be converted to the `target`."""
    # The dimension is not enough: to pint, a revolution is 2π, which would make 60 rpm 6.28 a second.
    return [text for text, unit in readings.items() if unit.to_root_units().units == target.to_root_units().units]


def _readings(given: str) -> dict[str, Quantity]:
    """Return the quantities that a unit may stand for, by spelling.

    It is read as written; with "C" as a temperature; with "kt" as a mass; in lower case, for "Bar"; and with "K" as
    kilo, for "Kg".
    """
    text = "dimensionless" if is_no_unit(given) else for_pint(given)
    temperature = re.sub(r"(?<!\w)([CF])(?!\w)", r"deg\1", text)
    mass = re.sub(r"(?<!\w)kt(?!\w)", "kilotonne", text)
    lowered = re.sub(r"[^\W\d]{3,}", lambda word: word[0].lower(), text)
    kilo = re.sub(r"(?<!\w)K(?=(?:gs?|J|Wh?|Pa|Hz|mol|cal)(?!\w))", "k", re.sub(r"(?<!\w)KG(?!\w)", "kg", text))
    readings = {}
    for spelling in dict.fromkeys([text, temperature, mass, lowered, kilo]):
        if _PLAIN.fullmatch(spelling) and not _NUMBERED_NAME.search(spelling):
            with suppress(Exception):  # pint's parser lets out errors of many kinds.
                readings[spelling] = pyo.units.pint_registry.Quantity(1.0, spelling)
    return readings
