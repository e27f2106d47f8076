"""The plots of a joint fit, which have a panel for each rig."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from ..errors import InputError, listing
from ..fitting.diagnosis.cells import TIME
from ..fitting.inference import Inference
from ..models.effects import RUN
from ..models.rigs.declaration import qualified
from ..tables.families import families_of
from ..tables.rig_frames import RIG
from .common import axes_for
from .figures import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The width and the height of a rig's panel, in inches.
_PANEL = (6.4, 4.0)


class ShownRig(NamedTuple):
    """A rig's part of a fit, with the arguments of its plot in its own names."""

    rig: str
    part: Inference
    arguments: dict[str, str | None]


def rigs_that_have(parts: Mapping[str, Inference], **arguments: str | None) -> list[ShownRig]:
    """Return the rigs that know all the names in a plot's `arguments`. Raise an InputError if none does."""
    shown = []
    for rig, part in parts.items():
        own = {keyword: _own_name(rig, name) for keyword, name in arguments.items()}
        if all(name is None or name in _choices(part, keyword) for keyword, name in own.items()):
            shown.append(ShownRig(rig, part, own))
    if not shown:
        given = {keyword: name for keyword, name in arguments.items() if name not in (None, RIG)}
        choices = [qualified(rig, name) for rig in parts for keyword in given for name in _choices(parts[rig], keyword)]
        raise InputError(
            f"No rig with data has {' and '.join(f'{keyword}={name!r}' for keyword, name in given.items())}. They have "
            f"{listing(dict.fromkeys(choices), 30)}."
        )
    return shown


def _own_name(rig: str, name: str | None) -> str | None:
    """Return a name without this rig's prefix. The rigs are apart anyway, so `rig` itself asks for nothing."""
    return None if name is None or name == RIG else str(name).removeprefix(qualified(rig, ""))


def _choices(part: Inference, keyword: str) -> list[str]:
    """Return the names that a rig knows for one argument of a plot."""
    data = part.data
    if keyword == "output":
        return [*families_of(data.measured_names), *data.measured_names]
    if keyword == "input":
        return list(data.experiments)
    times = [TIME, "t"] if part.model.sample_times else [TIME] if data.grouping.time is not None else []
    return [RUN, *times, *data.experiments, *map(str, data.frame)]


def draw_each_rig(shown: list[ShownRig], ax: Axes | None, draw: Callable[..., Axes]) -> Axes:
    """Draw each rig, and return the first panel. `draw` takes a part, `ax` and the arguments."""
    if len(shown) == 1:
        panels = [None if ax is None else axes_for(ax)]
    elif ax is None:
        width, height = _PANEL
        panels = list(new_figure((width, height * len(shown))).subplots(len(shown)))
    else:
        rig, part, arguments = shown[0]
        example = f"output={qualified(rig, part.data.measured_names[0])!r}"
        if "against" in arguments:
            example = f"against={qualified(rig, RUN)!r}"
        raise InputError(
            f"The rigs {listing(each.rig for each in shown)} get a panel each. Leave out ax=, or choose one rig, as "
            f"with {example}."
        )
    drawn = []
    for (rig, part, arguments), panel in zip(shown, panels):
        drawn.append(draw(part, ax=panel, **arguments))
        title = drawn[-1].get_title()
        drawn[-1].set_title(f"{rig}: {title[0].lower()}{title[1:]}" if title else rig, fontsize="medium")
    return drawn[0]
