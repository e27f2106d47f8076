"""Text that can be printed where the output is not Unicode, as on Windows when it goes to a file or a pipe."""

from __future__ import annotations

import sys
import unicodedata

#: The code page of Western Windows. All that the package words itself keeps to it, wherever that is printed.
WESTERN = "cp1252"
#: What stands for a character that an encoding lacks. Those of units are spellings that pint reads.
_SPELLINGS = {
    "\N{GREEK CAPITAL LETTER OMEGA}": "ohm",
    "\N{OHM SIGN}": "ohm",
    "\N{GREEK CAPITAL LETTER DELTA}": "delta_",
    "\N{GREEK SMALL LETTER MU}": "\N{MICRO SIGN}",
    "\N{MICRO SIGN}": "u",
    "\N{DEGREE SIGN}": "deg",
    "\N{PER MILLE SIGN}": "permille",
    "\N{LATIN SMALL LETTER H WITH STROKE}": "hbar",
    "\N{INFINITY}": "inf",
    "\N{MULTIPLICATION SIGN}": "x",
    "\N{MINUS SIGN}": "-",
    "\N{PLUS-MINUS SIGN}": "+/-",
    "\N{SQUARE ROOT}": "sqrt ",
    "\N{SUPERSCRIPT TWO}": "^2",
    "\N{SUPERSCRIPT THREE}": "^3",
}


def printable(text: str, encoding: str | None = None) -> str:
    """Return the text with every character spelled out that the encoding lacks. By default, that is stdout's."""
    encoding = encoding or getattr(sys.stdout, "encoding", None)
    if not isinstance(encoding, str) or _can_encode(text, encoding):
        return text
    return "".join(sign if _can_encode(sign, encoding) else printable(_spelled(sign), encoding) for sign in text)


def printable_units(units: str) -> str:
    """Return the units as a summary shows them. pint writes some with Greek letters."""
    return printable(units, WESTERN)


def _can_encode(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return False
    except LookupError:  # A stand-in for stdout may name any encoding.
        pass
    return True


def _spelled(sign: str) -> str:
    if sign in _SPELLINGS:
        return _SPELLINGS[sign]
    words = unicodedata.name(sign, "").split()
    if words[:1] == ["GREEK"] and len(words) == 4:
        letter = words[-1].replace("LAMDA", "LAMBDA")
        return letter.lower() if sign.islower() else letter.title()
    plain = unicodedata.normalize("NFKC", sign)
    return plain if plain.isascii() else ascii(sign)[1:-1]
