"""What the pages of plans and fits both say of standard errors, and of what more runs would do to them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask
from ..errors import listing
from .numbers import error_text, percent, with_unit
from .page import Statement, sentences

#: The opening gives figures for at most so many parameters. The table below it has all.
MOST_NAMED = 6
#: Twice the runs take 29 % off an error, unless a prior holds it. Less than a third of that is hardly worth them.
_WORTHWHILE_GAIN = 0.1
#: Beyond this share of its value, an error that rests on the linearised model is only a rough guide.
_LOOSE = 0.25
#: Two estimates whose correlation exceeds this are of use only together.
_STRONG_CORRELATION = 0.99


@dataclass(frozen=True)
class Precision:
    """The parameters' errors, as they are or will be, and after twice the runs."""

    names: Sequence[str]
    units: Mapping[str, str]
    values: Array
    #: Its diagonal is infinite for a parameter that cannot be estimated, and NaN for one that is held.
    covariance: Array
    #: The standard errors if every run were made once more, with errors of its own. A prior still counts once.
    doubled: Array
    has_prior: bool
    #: Whether readings share errors, as those of a run or a day do.
    has_shared_errors: bool

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def relative_errors(self) -> Array:
        """They are not finite for a value that is zero or unknown."""
        with np.errstate(all="ignore"):
            return np.asarray(self.errors / np.abs(self.values))

    @property
    def undetermined(self) -> str:
        """The names of the parameters that cannot be estimated, as a list in words."""
        return self.named(np.isinf(self.errors))

    def named(self, is_chosen: Mask) -> str:
        """Return the names of some parameters, as a list in words."""
        return listing((name for name, chosen in zip(self.names, is_chosen) if chosen), MOST_NAMED)

    def amount(self, position: int, error: float) -> str:
        """Return an error of one parameter, as in "± 0.012 1/min"."""
        return with_unit(f"± {error_text(error)}", self.units.get(self.names[position]))

    def loosest_first(self) -> list[int]:
        """Return the positions of the parameters that have an error, by falling relative error."""
        order = np.argsort(-np.nan_to_num(self.relative_errors), kind="stable")
        return [position for position in order.tolist() if np.isfinite(self.errors[position])]


def relative_precision(precision: Precision, verb: str) -> str | None:
    """Return a sentence such as "k is known to 2.1 % of its value", for the `verb` "is"."""
    shares = precision.relative_errors
    known = [position for position in precision.loosest_first() if np.isfinite(shares[position])]
    if not known:
        return None
    # A share of a value that may as well be zero says nothing.
    near_zero = [position for position in known if shares[position] >= 1]
    others = [position for position in known if position not in near_zero]
    return sentences(
        _absolute_errors(precision, near_zero, verb) if near_zero else None,
        _relative_errors(precision, others, verb) if others else None,
    )


def _absolute_errors(precision: Precision, positions: list[int], verb: str) -> str:
    """Return the sentence on the parameters whose errors are as large as their values."""
    first, *others = positions
    amount = precision.amount(first, precision.errors[first])
    sentence = f"{precision.names[first]} {verb} known to {amount}, which does not tell it from zero."
    if not others:
        return sentence
    return f"{sentence} The error of {listing((precision.names[i] for i in others), MOST_NAMED)} exceeds the value too."


def _relative_errors(precision: Precision, known: list[int], verb: str) -> str:
    """Return the sentence on the parameters at these positions, of which the loosest comes first."""
    shares = precision.relative_errors
    loosest = f"{precision.names[known[0]]} {verb} known to {percent(shares[known[0]])} of its value"
    if len(known) == 1:
        return f"{loosest}."
    if len(known) == 2:
        return f"{loosest}, and {precision.names[known[1]]} to {percent(shares[known[1]])}."
    return f"{loosest}, and the other {len(known) - 1} to {percent(shares[known[1]])} or better."


def reservations(precision: Precision) -> str:
    """Return the sentences on errors that are too large to be exact, and on strongly correlated ones."""
    errors = precision.errors
    parts = []
    if loose := precision.named(np.isfinite(errors) & (precision.relative_errors > _LOOSE)):
        parts.append(f"The error of {loose} is large beside the value, and so may be only a rough guide.")
    with np.errstate(all="ignore"):
        correlation = np.nan_to_num(np.triu(precision.covariance / errors / errors[:, None], 1))
    names = precision.names
    pairs = [f"{names[i]} and {names[j]}" for i, j in np.argwhere(np.abs(correlation) > _STRONG_CORRELATION)]
    if pairs:
        parts.append(f"The values of {listing(pairs, 3)} are strongly correlated, so use them only together.")
    return sentences(*parts)


def gain_of_twice_the_runs(precision: Precision) -> str:
    """Return the figures of making all runs once more, with what they rest on."""
    positions = precision.loosest_first()
    if not positions:
        return ""
    changes = [
        f"{precision.names[i]} from ± {error_text(precision.errors[i])} to {precision.amount(i, precision.doubled[i])}"
        for i in positions[: MOST_NAMED // 2]
    ]
    gains = 100 * _gains(precision)
    least = f"{gains.min():.0f}"
    most = f"{gains.max():.0f}"
    extent = f"{most} %" if least == most else f"{least} to {most} %"
    parts = [f"Twice the runs would cut the standard errors by {extent}: {', '.join(changes)}."]
    if precision.has_prior:
        parts.append("What was known beforehand counts only once.")
    else:
        parts.append("Halving them takes four times the runs.")
    if precision.has_shared_errors:
        parts.append(
            "The gain holds only for new runs that share no error with the others, such as that of a day or a batch. "
            "More readings within the same runs would give less."
        )
    return sentences(*parts)


def worth_of_more_runs(precision: Precision) -> Statement:
    """Return the answer for a model that is not in question."""
    if precision.undetermined:
        return Statement(
            "No, not more of the same.",
            f"However often these runs are repeated, they cannot determine {precision.undetermined}. That takes runs "
            "at other settings, another kind of measurement, or a value from elsewhere.",
        )
    if not precision.loosest_first():
        return Statement("No.", "No parameter is free to be estimated.")
    if _gains(precision).max() < _WORTHWHILE_GAIN:
        reason = "These runs add little to what was known beforehand."
        return Statement("Hardly.", sentences(reason, gain_of_twice_the_runs(precision)))
    return Statement("Only if smaller errors are needed.", gain_of_twice_the_runs(precision))


def _gains(precision: Precision) -> Array:
    """Return the share that twice the runs take off each finite error."""
    positions = precision.loosest_first()
    errors = precision.errors[positions]
    remaining = np.divide(precision.doubled[positions], errors, out=np.ones(len(errors)), where=errors > 0)
    return np.maximum(1 - remaining, 0.0)
