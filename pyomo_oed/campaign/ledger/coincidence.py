"""How likely it is that a replicate gives the very readings of an earlier run."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

from .reading import Entry

#: Replicates scatter by about a percent, so their first two digits tend to agree. The model's noise is no guide here,
#: since it may be a placeholder that the fit scales.
_REPEATABLE_DIGITS = 2
#: No instrument repeats so many digits, even one that is far more precise than that.
_UNMISTAKABLE_DIGITS = 8
#: A coincidence that is less likely than this is not reckoned with.
_NEGLIGIBLE = 1e-3
#: A coincidence must be this likely to cast doubt on a table of which nothing else is suspect.
_LIKELY = 0.1
#: Even a coarse reading is taken to repeat only every other time.
_COARSE_REPEAT = 0.5


def is_unmistakable(entry: Entry) -> bool:
    """Say whether a row with the same readings can only be a copy of this one."""
    return max(entry.digits, default=0) >= _UNMISTAKABLE_DIGITS


def may_be_chance(entries: Iterable[Entry]) -> bool:
    """Say whether new runs could well repeat all these readings."""
    surplus = sum(max(digits - _REPEATABLE_DIGITS, 0) for entry in entries for digits in entry.digits)
    return 10.0**-surplus >= _NEGLIGIBLE


def may_be_chance_among(replicates: Mapping[Entry, int]) -> bool:
    """Say the same where each entry could repeat any of so many earlier `replicates`, as in the birthday problem."""
    chances = (
        count * 10.0 ** -sum(max(digits - _REPEATABLE_DIGITS, 0) for digits in entry.digits)
        for entry, count in replicates.items()
    )
    return math.prod(min(chance, 1) for chance in chances) >= _NEGLIGIBLE


def is_likely_chance(entries: Iterable[Entry]) -> bool:
    """Say whether these readings are so few and so coarse that new runs would often repeat them all."""
    chances = (10.0 ** (_REPEATABLE_DIGITS - digits) for entry in entries for digits in entry.digits)
    return math.prod(min(chance, _COARSE_REPEAT) for chance in chances) >= _LIKELY
