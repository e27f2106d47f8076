"""New figures: pyplot's for a user who draws, and detached ones for a report."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Whether the current thread is within `detached_figures`.
_is_detached: ContextVar[bool] = ContextVar("is_detached", default=False)


def new_figure(inches: tuple[float, float] | None = None) -> Figure:
    """Return an empty figure of this width and height. Every plot gets its figure here."""
    if _is_detached.get():
        from matplotlib.figure import Figure

        return Figure(layout="constrained", figsize=inches)
    import matplotlib.pyplot as plt

    return plt.figure(layout="constrained", figsize=inches)


@contextmanager
def detached_figures() -> Iterator[None]:
    """Keep new figures from pyplot, so that they choose no backend, open no window and need no closing."""
    token = _is_detached.set(True)
    try:
        yield
    finally:
        _is_detached.reset(token)
