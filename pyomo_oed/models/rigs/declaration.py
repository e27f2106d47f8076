"""The argument of a JointModel, checked: the names of the rigs, and the union of their parameters."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...components.units import conversion
from ...errors import InputError, ModelError
from ...tables.rig_frames import RIG
from ...tables.source import folded
from ..evaluator import Described
from ..parameters import Parameters

#: Two numbers are the same if they differ by less than this share, as after a conversion of units.
_ROUNDING = 1e-12


def qualified(rig: str, name: str) -> str:
    """Return the name that tells a rig's quantity from those of other rigs, such as "still.T"."""
    return f"{rig}.{name}"


def require_usable_names(rigs: Mapping[str, Described]) -> None:
    """Raise unless a table can tell the rigs apart, and has its column `rig` free for that."""
    seen: dict[str, str] = {}
    by_spelling: dict[str | float, str] = {}
    for name, rig in rigs.items():
        if not isinstance(name, str) or not name or name != name.strip():
            raise InputError(f'The name of a rig is text without spaces at its ends, such as "still", not {name!r}.')
        other = seen.setdefault(name.casefold(), name)
        if other != name:
            raise InputError(f"The rigs {other!r} and {name!r} differ only in their capitals. Rename one.")
        other = by_spelling.setdefault(spelling_of(name), name)
        if other != name:
            raise InputError(f"A table cannot tell the rigs {other!r} and {name!r} apart. Rename one.")
        longer = [other for other in rigs if str(other).startswith(qualified(name, ""))]
        if longer:
            raise InputError(f"The rig {longer[0]!r} could be taken for a quantity of the rig {name!r}. Rename one.")
        taken = [column for column in (*rig.inputs.names, *rig.outputs, *rig.parameters.names) if folded(column) == RIG]
        if taken:
            raise ModelError(
                f"The rig {name} has an input, output or parameter called {taken[0]!r}, but that column says which "
                "rig makes a run. Rename it."
            )


def spelling_of(name: str) -> str | float:
    """Return what is left of a rig's name after a spreadsheet, which turns "01" into 1, and a person's typing."""
    try:
        number = float(name)
    except ValueError:
        return folded(name)
    return number if np.isfinite(number) else folded(name)


def shared_parameters(rigs: Mapping[str, Described]) -> Parameters:
    """Return the parameters of all rigs, in the order in which they first come, within the bounds of all."""
    names = list(dict.fromkeys(name for rig in rigs.values() for name in rig.parameters.names))
    nominal = np.zeros(len(names))
    bounds = np.tile([[-np.inf], [np.inf]], len(names))
    units = {}
    for position, name in enumerate(names):
        owners = {rig_name: rig.parameters for rig_name, rig in rigs.items() if name in rig.parameters.names}
        if (unit := _common_unit(name, owners)) is not None:
            units[name] = unit
        nominal[position] = _common_value(name, owners)
        bounds[:, position] = _common_bounds(name, owners)
    has_bounds = any(rig.parameters.bounds is not None for rig in rigs.values())
    return Parameters(names, nominal, _common_scaling(rigs), units, bounds if has_bounds else None)


def _common_unit(name: str, owners: Mapping[str, Parameters]) -> str | None:
    """Return the unit of a parameter, on which all rigs that state one must agree."""
    stated = [(rig, parameters.units[name]) for rig, parameters in owners.items() if name in parameters.units]
    if not stated:
        return None
    first_rig, first_unit = stated[0]
    for rig, unit in stated[1:]:
        if not are_same_units(unit, first_unit):
            raise ModelError(
                f"The parameter {name} is in {first_unit} for the rig {first_rig}, but in {unit} for {rig}. Declare it "
                "in one unit in both models; or give them different names, if they are different quantities."
            )
    return first_unit


def are_same_units(first: str, second: str) -> bool:
    """Say whether a number means the same in both units, however they are spelt."""
    try:
        offset, factor = conversion(first, second)
    except InputError:
        return False
    return offset == 0 and abs(factor - 1) < _ROUNDING


def _common_value(name: str, owners: Mapping[str, Parameters]) -> float:
    """Return the nominal value of a parameter, on which all rigs must agree."""
    values = [(rig, float(parameters.nominal[parameters.names.index(name)])) for rig, parameters in owners.items()]
    first_rig, first_value = values[0]
    for rig, value in values[1:]:
        if abs(value - first_value) > _ROUNDING * abs(first_value):
            raise ModelError(
                f"The parameter {name} is {first_value!r} for the rig {first_rig}, but {value!r} for {rig}. If it is "
                f"one quantity in one unit, give both models the same value, as with model.at({{{name!r}: "
                f"{first_value!r}}}). If each rig has its own, give them different names."
            )
    return first_value


def _common_bounds(name: str, owners: Mapping[str, Parameters]) -> tuple[float, float]:
    """Return the range that all rigs allow a parameter."""
    ranges = {
        rig: parameters.bounds[:, parameters.names.index(name)]
        for rig, parameters in owners.items()
        if parameters.bounds is not None
    }
    if not ranges:
        return -np.inf, np.inf
    rig_of_lower = max(ranges, key=lambda rig: ranges[rig][0])
    rig_of_upper = min(ranges, key=lambda rig: ranges[rig][1])
    lower = float(ranges[rig_of_lower][0])
    upper = float(ranges[rig_of_upper][1])
    if lower > upper:
        raise ModelError(
            f"The parameter {name} is at least {lower:g} for the rig {rig_of_lower}, but at most {upper:g} for "
            f"{rig_of_upper}. Correct the bounds; or give them different names, if they are different quantities."
        )
    return lower, upper


def _common_scaling(rigs: Mapping[str, Described]) -> bool:
    """Say whether the sensitivities are relative, on which all rigs must agree."""
    by_scaling = {rig.parameters.relative: name for name, rig in rigs.items()}
    if len(by_scaling) > 1:
        raise ModelError(
            f"The rig {by_scaling[True]} has relative=True, and {by_scaling[False]} has not, so their information "
            "cannot be added. Declare all with the same relative=."
        )
    return next(iter(by_scaling))
