"""Giving a table's columns the model's names, without losing their units."""

from __future__ import annotations

import re
from collections.abc import Mapping

from ..errors import InputError, listing
from .conditions import add_condition
from .source import folded
from .spelling import for_pint, is_unit, may_be_name
from .table import TIME_FORMAT, Table, name_and_unit

_OF_ONE_COLUMN = re.compile(r"(.+?)([ _.(]+units?\)?)", re.IGNORECASE)


def heading_for(key: str, headings: list[str], table_name: str) -> str | None:
    """Return the heading that `key` means: that very one, or else one that only adds a unit to it."""
    wanted = " ".join(key.split())
    if wanted in headings:
        return wanted
    # T and t are different quantities, but "Zeit" and "zeit" are not.
    for spelt in (str, folded) if len(wanted) > 1 else (str,):
        fits = [
            h for h in headings if spelt(wanted) in (spelt(h), spelt(_before_brackets(h)), spelt(name_and_unit(h)[0]))
        ]
        if len(fits) > 1:
            raise InputError(f"In {table_name}, {key!r} may be any of the columns {listing(fits)}. Write it in full.")
        if fits:
            return fits[0]
    return None


def matches(table: Table, columns: Mapping[str, str], among: list[str]) -> dict[str, str]:
    """Return the heading for each key of `columns` that is `among` the headings, or that names a setting."""
    found = {}
    for key in columns:
        heading = heading_for(key, among, table.name) or add_condition(table, key)
        if heading is not None:
            found[key] = heading
    return found


def rename(table: Table, names: Mapping[str, str]) -> None:
    """Rename columns by their present headings. A unit in an old heading moves to the column of units."""
    can_state = table.can_state_units()
    final: dict[str, str] = {}
    moved: dict[str, str] = {}
    for old, new in names.items():
        unit = _unit_to_keep(table, old, new)
        final[old] = new if unit is None or can_state else f"{new} ({unit})"
        if unit is not None and can_state:
            moved[new] = unit
    # The column of units may name a column with or without the unit in its heading.
    stated_as = {**{name_and_unit(old)[0]: new for old, new in final.items()}, **final}
    stated_as = {old: new for old, new in stated_as.items() if old in final or old not in table.frame}
    for heading in table.frame.columns:
        match = _OF_ONE_COLUMN.fullmatch(heading)
        if match and heading not in final and (owner := _lookup(stated_as, match[1], table)):
            final[heading] = name_and_unit(owner)[0] + match[2]
    headings = [final.get(heading, heading) for heading in table.frame.columns]
    for twice in (heading for heading in final.values() if headings.count(heading) > 1):
        raise InputError(f"With these columns=, {table.name} would have two columns {twice!r}. Give each its own name.")
    by_row = table.units_by_row() if can_state else []
    distinct = {id(units): units for units in by_row}
    restated = {key: _restated(table, units, stated_as, moved) for key, units in distinct.items()}
    table.frame.columns = headings
    if can_state:
        table.state_units([restated[id(units)] for units in by_row])
    table.letters = {final.get(heading, heading): letter for heading, letter in table.letters.items()}
    table.merged = [final.get(heading, heading) for heading in table.merged]
    # A setting that the user has named is a column like any other.
    named = {table.conditions.pop(old) for old in names if old in table.conditions}
    table.settings = [setting for setting in table.settings if setting.name not in named]


def _before_brackets(heading: str) -> str:
    return re.sub(r"\s*[(\[].*[)\]]$", "", heading)


def _lookup(names: Mapping[str, str], name: str, table: Table) -> str | None:
    if name in names or name in table.frame:
        return names.get(name)
    return next((new for old, new in names.items() if folded(old) == folded(name)), None)


def _restated(
    table: Table, units: Mapping[str, str], stated_as: Mapping[str, str], moved: Mapping[str, str]
) -> dict[str, str]:
    result = {_lookup(stated_as, name, table) or name: unit for name, unit in units.items()}
    for name, unit in moved.items():
        if for_pint(result.setdefault(name, unit)) != for_pint(unit):
            raise InputError(
                f"{table.name} gives two units for the column {name!r}: {unit} and {result[name]}. Keep one."
            )
    return result


def _unit_to_keep(table: Table, old: str, new: str) -> str | None:
    unit = name_and_unit(old)[1]
    new_unit = name_and_unit(new)[1]
    if new_unit is not None:
        is_known = unit is not None and is_unit(unit) and not TIME_FORMAT.fullmatch(new_unit)
        if is_known and for_pint(str(unit)) != for_pint(new_unit):
            raise InputError(
                f"The column {old!r} of {table.name} cannot be called {new!r}, since renaming converts no numbers. "
                f"Call it {name_and_unit(new)[0]!r}: it keeps its unit, and is converted when it meets the model."
            )
        return None
    # The end of "time_h" may be a unit or an index. As a remark, it is asked about only where it would matter.
    suffix = re.split(r"[_ ]", old, maxsplit=1)[1:] + re.split(r"[_ ]", old)[1:][-1:]
    hints = [text.replace("_", "/") for text in suffix if unit is None and not new.endswith(text)]
    hints += ["%"] if unit is None and re.search(r"%|pct|percent", old, re.IGNORECASE) else []
    table.remarks += [(old, hint) for hint in hints if is_unit(hint) and not may_be_name(hint)][:1]
    return unit
