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
from .spelling import for_pint, is_no_unit

#: A conversion leaves rounding in the last digits, and 0.1 h must be exactly the level 6 min.
_DIGITS = 13
#: pint evaluates what it parses, so it gets only names and small powers.
_PLAIN = re.compile(r"(1/)?(?:[^\W\d]|[ */()°]|\*\*-?\d(\.\d+)?(?![\d*]\*|\d)){1,60}")
_GAUGE = re.compile(r"(bar|psi|pa) ?(\(?(g|ü)\)?|gauge)", re.IGNORECASE)
_DIFFERENCE = re.compile(r"(?i:delta|diff|rise|approach|superheat|subcool)|[Δ∆]|\b[dD]_?T")


def converted(values: Array, given: str, name: str, own: str | None, where: str) -> Array:
    """`values` of the quantity `name`, from the `given` units to the model's `own`. `where` names their column."""
    factor, offset = conversion(given, name, own, where)
    if (factor, offset) == (1, 0):
        return values
    distinct, back = np.unique(values * factor + offset, return_inverse=True)
    return np.array([float(f"{value:.{_DIGITS}g}") for value in distinct.tolist()])[back]


@lru_cache(maxsize=256)
def conversion(given: str, name: str, own: str | None, where: str) -> tuple[float, float]:
    """The factor and the offset."""
    if given == own or own is None and is_no_unit(given):
        return 1.0, 0.0
    opening, readings = f"{where} is in {given!r}", _readings(given)
    if given.isdigit() and own is not None:
        raise InputError(f"{where} seems to be one of several of {name}. Give each replicate a row of its own.")
    if own is None:
        if any(unit.dimensionless and np.isclose(unit.to("").magnitude, 1, rtol=1e-12) for unit in readings):
            return 1.0, 0.0
        raise InputError(
            f"{opening}, but the model does not say in which units it has {name}. If the numbers are as the model "
            "needs them, take the unit out of the table: rename the column, or drop the column 'units'. Otherwise "
            f"convert them too, or give {name} its units= in a Pyomo model."
        )
    if _GAUGE.search(given):
        raise InputError(f"{opening}, a gauge pressure. Add the ambient pressure, and write an absolute unit.")
    if not readings:
        raise InputError(f"{opening}, which is not a unit that is known. The model has {name} in {own}; write it so.")
    target = pyo.units.pint_registry.Quantity(1.0, own)
    # To pint, a revolution is 2π, which would make 60 rpm 6.28 a second.
    fitting = [unit for unit in readings if unit.to_root_units().units == target.to_root_units().units]
    if not fitting:
        raise InputError(f"{opening}, which cannot be converted to the model's {own}. Correct the unit, or the column.")
    offset, far = (type(target)(value, fitting[0].units).to(target.units).magnitude for value in (0.0, 1e6))
    if offset and _DIFFERENCE.search(name):
        raise InputError(
            f"{opening}, and {name} may be a difference of temperatures, to which no {abs(offset):.5g} must be "
            f"added. Give it in {own}."
        )
    return float(f"{(far - offset) / 1e6:.15g}"), float(offset)


def differs(given: str, own: str | None) -> bool | None:
    """Would a number in the `given` units change in the model's `own`? None if they do not fit."""
    try:
        return None if own is None else conversion(given, "", own, "") != (1, 0)
    except InputError:
        return None


def _readings(given: str) -> list[Quantity]:
    """As it is written; with "C" as a temperature; and with words in lower case, for "Bar"."""
    text, readings = "dimensionless" if is_no_unit(given) else for_pint(given), []
    lowered = re.sub(r"[^\W\d]{3,}", lambda word: word[0].lower(), text)
    for spelling in dict.fromkeys([text, re.sub(r"(?<!\w)([CF])(?!\w)", r"deg\1", text), lowered]):
        if _PLAIN.fullmatch(spelling):
            with suppress(Exception):  # pint's parser lets out errors of many kinds.
                readings.append(pyo.units.pint_registry.Quantity(1.0, spelling))
    return readings
