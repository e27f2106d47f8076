"""Quantities with Pyomo's or pint's units, as numbers in a component's own units."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue

from ..errors import InputError
from ..hints import Level


def units_of(component: NumericValue, of_expressions: bool = False) -> str | None:
    """The component's units as text. Finding an expression's is slow, so it is done on request only."""
    if hasattr(component.parent_component() if hasattr(component, "parent_component") else None, "get_units"):
        units = component.parent_component().get_units()
    else:
        units = pyo.units.get_units(component) if of_expressions else None
    return None if units is None or str(units) == "dimensionless" else str(units)


def is_quantity(value: Level) -> bool:
    return hasattr(value, "is_expression_type") or hasattr(value, "magnitude")


def magnitude(value: Level, units: str | None, name: str, difference: bool = False) -> Level:
    """`value` in `units` if it is a quantity, else unchanged. A `difference` ignores offsets, as of °C."""
    if not is_quantity(value):
        return value
    from pint.errors import PintError

    pint = hasattr(value, "magnitude")
    number, given = (value.magnitude, str(value.units)) if pint else (pyo.value(value), str(pyo.units.get_units(value)))
    if given in ("dimensionless", "None"):
        return number
    quantity = pyo.units.pint_registry.Quantity
    try:
        zero, converted = (quantity(n, given).to(units or "dimensionless").magnitude for n in (0.0, number))
    except PintError:
        raise InputError(f"{name} is given in {given}, but the model has it in {units or 'no units'}.") from None
    return converted - zero if difference else converted
