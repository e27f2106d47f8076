"""Numbers and lists as the notes of a fit's summary write them."""

from __future__ import annotations

from collections.abc import Sequence

from ..console import printable_units


def with_noun(count: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def joined(words: Sequence[str], conjunction: str) -> str:
    """Return "a, b or c"."""
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} {conjunction} {words[-1]}"


def format_p_value(p: float) -> str:
    """Return a p-value with enough digits that it never reads as 0 or 1."""
    if p < 0.001:
        return "p<0.001"
    if p > 0.999:
        return "p>0.999"
    return f"p={p:.2g}" if p < 0.99 else f"p={p:.3f}"


def format_size(size: float, digits: int = 2) -> str:
    """Return a size with so many significant digits, and without an exponent unless it is very large or small."""
    return f"{float(f'{size:.{digits}g}'):g}"


def size_with_units(size: float, units: str | None, is_relative: bool = False, digits: int = 2) -> str:
    """Return "0.5 K", or "5 %" for a relative size."""
    if is_relative:
        return f"{format_size(100 * size, digits)} %"
    return f"{format_size(size, digits)} {printable_units(units)}" if units else format_size(size, digits)
