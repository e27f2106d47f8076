"""The errors and warnings of this package, and the checks of plain arguments that raise them."""

from __future__ import annotations

import inspect
import numbers
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

import numpy as np

from .console import printable


class OEDError(Exception):
    """The base of every error that this package raises on purpose.

    It is raised itself where the machine fails, as with a full disk or a dead worker.
    """

    def __str__(self) -> str:
        return printable(super().__str__())


class ModelError(OEDError):
    """The model cannot give trustworthy sensitivities as it is declared, or cannot be solved at a point.

    The message names the component or the point, and the cure.
    """


class InputError(OEDError, ValueError):
    """An argument, a table or a file cannot be used. The message says which, and what would do."""


class InfeasibleError(InputError):
    """No design keeps to the limits and estimates the parameters. A search over sensors or runs goes on after it."""


class UnidentifiableError(OEDError):
    """The experiments cannot estimate some parameters, however many runs are made.

    Hold one of them at a known value, measure another output, widen the space, or ask only for the others with
    ``of=``. `DesignProblem.estimability` shows which combination cancels.

    Parameters
    ----------
    message : str
        The explanation.
    parameters : list of str, optional
        The names of the parameters concerned. They are kept as the attribute ``parameters``.
    """

    def __init__(self, message: str, parameters: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.parameters = list(parameters)


class OEDWarning(UserWarning):
    """A result is usable, but proves less than was asked for, and is not ``certified``.

    Either some candidates could not be solved, or the sensitivities failed their audit, or the algorithm stopped short,
    or the choice among several solutions of the model's equations was a guess. It also says when a file that was
    about to be written over has been kept under another name, and when the embedded Ipopt uses a value that is fixed
    outside its variable's bounds.
    """


#: Where `warn` puts its messages instead, if anywhere.
_withheld: ContextVar[list[str] | None] = ContextVar("withheld warnings", default=None)


@contextmanager
def withheld_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn`, for work whose result the user may never see.

    Unlike `warnings.catch_warnings`, this changes no global state, and leaves other threads alone.
    """
    messages: list[str] = []
    token = _withheld.set(messages)
    try:
        yield messages
    finally:
        _withheld.reset(token)


def warn(message: str) -> None:
    """Issue an OEDWarning that points at the user's line, however deep in the package the cause lies."""
    if (withheld := _withheld.get()) is not None:
        withheld.append(message)
        return
    level = 1
    frame: FrameType | None = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pyomo_oed."):
        level += 1
        frame = frame.f_back
    warnings.warn(printable(message), OEDWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Return the items as a list for a message. Those beyond the `most` are only counted."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def whole_number(value: object, name: str) -> int:
    """Return `value` as a positive integer, or raise an InputError that calls it `name`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not value >= 1 or value % 1 != 0:  # type: ignore[operator]
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(float(value))


def real_number(value: object, name: str) -> float:
    """Return `value` as a finite float, or raise an InputError that calls it `name`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(float(value)) < float("inf"):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def generator_of(seed: int) -> np.random.Generator:
    """Return NumPy's random generator for the user's seed, or raise an InputError."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.") from None
