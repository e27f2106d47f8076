"""Which rig a plot of a JointModel's design shows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from ..results.carried import input_columns
from ..results.record import Designed
from ..results.rigs import record_of_rig, records_by_rig

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Record = TypeVar("_Record", bound=Designed)


def rig_to_draw(result: _Record, rig: str | None, suits: Callable[[_Record], object]) -> tuple[str, _Record] | None:
    """Return the rig that the user named, or else the first that `suits` the plot; or None if there is one model."""
    if rig is not None:
        return rig, record_of_rig(result, rig)
    records = records_by_rig(result)
    suitable = [(name, record) for name, record in records.items() if suits(record)]
    return next(iter(suitable or records.items()), None)


def has_inputs(record: Designed, inputs: str | Sequence[str] | None) -> bool:
    """Say whether a rig has any inputs to draw along, and all those that the user has named."""
    columns = input_columns(record)
    return bool(columns) and set([inputs] if isinstance(inputs, str) else inputs or []) <= set(record.design)


def titled_by_rig(ax: Axes, rig: str) -> Axes:
    """Put the rig's name before the title of the axes, and return those."""
    ax.set_title(f"{rig}: {ax.get_title()}")
    return ax
