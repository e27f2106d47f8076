"""The column that states a table's units, with cells such as "T in K; tau in min"."""

from __future__ import annotations

from collections.abc import Mapping

UNITS = "units"


def statement(units: Mapping[str, str]) -> str:
    return "; ".join(f"{name} in {unit}" for name, unit in units.items())


def stated_units(cell: object) -> list[tuple[str, str]] | None:
    """Each name with its unit; None if the cell is no such statement."""
    if not isinstance(cell, str):
        return None
    parts = [part.rpartition(" in ") for part in " ".join(cell.split()).split(";") if part.strip()]
    pairs = [(name.strip(), unit.strip()) for name, _, unit in parts]
    return pairs if pairs and all(name and unit for name, unit in pairs) else None
