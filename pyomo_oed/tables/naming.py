"""The name that a heading stands for."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable

from .spelling import bare

_UNIT_AFTER_NAME = re.compile(r"\s*(\[.*\]|\(.*\)|\{.*\})|(?:\s*/|\s+in\s|\s*,)\s*(.+)|\s*([°º℃%].*)")


def named_by(column: Hashable, names: Collection[str]) -> tuple[str, str | None] | None:
    """The name that a heading stands for, and the unit after it. Letter case counts only where it must."""
    if column in names:
        return str(column), None
    heading = " ".join(str(column).split())
    for spelt in (str, str.casefold):
        found: list[tuple[str, str | None]] = []
        for name in (name for name in names if spelt(heading[: len(name)]) == spelt(name)):
            if unit := _UNIT_AFTER_NAME.fullmatch(heading[len(name) :]):
                found.append((name, bare(unit[unit.lastindex or 0])))
            elif len(heading) == len(name):
                found.append((name, None))
        longest = [pair for pair in found if len(pair[0]) == max(len(name) for name, _ in found)]
        if found:
            return longest[0] if len(longest) == 1 else None
    return None
