"""Numbers as a report writes them: an error has two significant digits, and its value ends at the same place."""

from __future__ import annotations

import math

#: The significant digits of an error. The Guide to the Expression of Uncertainty in Measurement asks for at most two.
_ERROR_DIGITS = 2
#: Those of a value that has no error.
_PLAIN_DIGITS = 6
#: A float holds no more digits than this.
_MOST_DIGITS = 15
#: A number whose decimal exponent lies in this range is written out. Any other would have too many zeros to count.
_WRITTEN_OUT = range(-5, 7)
#: An error may exceed the allowed one by this share, which is mere rounding.
_ROUNDING = 1e-9
#: What stands for a number that there is not.
MISSING = "–"


def _exponent(value: float, digits: int) -> int:
    """Return the decimal exponent of the value, once it is rounded to so many significant digits."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def rounded(value: float, error: float = math.nan) -> str:
    """Return the value to the last place of its error. Without an error, it has up to six significant digits."""
    if not math.isfinite(value):
        return MISSING
    if not 0 < error < math.inf:
        return f"{value + 0.0:.{_PLAIN_DIGITS}g}"
    last_place = _exponent(error, _ERROR_DIGITS) - _ERROR_DIGITS + 1
    value = round(float(value), -last_place) + 0.0  # Adding zero drops the sign of −0.
    first_place = _exponent(value or error, _MOST_DIGITS)
    if first_place in _WRITTEN_OUT:
        return f"{value:.{min(max(-last_place, 0), _MOST_DIGITS - 1 - first_place)}f}"
    return f"{value:.{min(first_place - last_place, _MOST_DIGITS - 1)}e}" if value else "0"


def error_text(error: float) -> str:
    """Return a standard error or a standard deviation."""
    return rounded(error, error)


def percent(share: float) -> str:
    """Return a share in per cent, to two significant digits."""
    return f"{error_text(100 * share)} %" if math.isfinite(share) else MISSING


def chance(probability: float) -> str:
    """Return a probability in whole per cent, which never reads as impossible or as certain."""
    if probability > 0.99:
        return "over 99 %"
    return "under 1 %" if probability < 0.01 else f"{100 * probability:.0f} %"


def with_unit(text: str, unit: str | None) -> str:
    """Return an amount with its unit, if it has one."""
    return f"{text} {unit}" if unit else text


def with_error(value: float, error: float, unit: str | None) -> str:
    """Return an estimate such as "0.512 ± 0.013 1/min"."""
    return with_unit(f"{rounded(value, error)} ± {error_text(error)}", unit)


def error_beside(error: float, allowed: float) -> str:
    """Return an error, with as many more digits as it takes to read on the right side of the allowed one."""
    text = error_text(error)
    for digits in range(_ERROR_DIGITS + 1, _MOST_DIGITS):
        if not math.isfinite(error) or (float(text) > allowed) == (error > allowed * (1 + _ROUNDING)):
            break
        text = f"{error:.{digits}g}"
    return text


def against_allowed(error: float, allowed: float, unit: str | None) -> str:
    """Return words such as "a standard error of 0.013 K where 0.01 is allowed"."""
    return f"a standard error of {with_unit(error_beside(error, allowed), unit)} where {rounded(allowed)} is allowed"


def efficiency_text(efficiency: float) -> str:
    """Return an efficiency to a tenth of a per cent. It is a lower bound, and so is rounded down."""
    return f"{math.floor(1000 * efficiency) / 10:g} %"
