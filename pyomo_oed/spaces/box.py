"""A continuous or mixed space."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from ..components.units import is_quantity
from ..errors import InputError, listing, real_number
from ..hints import Level
from .grid import level_array


class Box:
    """Candidate experiments: any values within a range for each input.

    A Box suits many inputs, where no `Grid` fits. It is searched and not enumerated, so a design on it is never
    ``certified``: the search could miss a narrow peak.

    Parameters
    ----------
    ranges : dict
        For each continuous input's name, its ``(low, high)``, in the model's units unless they carry their own. An
        integer input takes the whole values of its range, and a discretised time the points of its grid.
    levels : dict, optional
        For inputs that have a few values only: a list of those.

    Raises
    ------
    InputError
        If there is no input, a range is not a pair or is empty, or an input has both a range and levels.

    Examples
    --------
    >>> box = oed.Box({"T": (300, 400)}, levels={"catalyst": ["Pt", "Pd"]})
    """

    def __init__(
        self, ranges: Mapping[str, Iterable[Level]], levels: Mapping[str, Iterable[Level] | Level] | None = None
    ) -> None:
        if not isinstance(ranges, Mapping) or not (ranges or levels):
            raise InputError('The space is empty. A Box takes ranges by input name: Box({"T": (300, 400)}).')
        self.levels = {name: level_array(name, values) for name, values in (levels or {}).items()}
        if both := set(ranges) & set(self.levels):
            raise InputError(f"{listing(sorted(both))} has both a range and levels. Give one of them.")
        self.ranges: dict[str, tuple[Level, Level]] = {}
        for name, ends in ranges.items():
            pair = tuple(ends) if np.iterable(ends) else ()
            if len(pair) != 2:
                raise InputError(f"The range of {name!r} must be a pair (low, high). A list of values goes in levels=.")
            if not any(map(is_quantity, pair)):
                pair = tuple(real_number(end, f"A bound of {name!r}") for end in pair)
                if pair[0] > pair[1]:
                    raise InputError(f"The range of {name!r} is empty: {pair[0]:g} is above {pair[1]:g}.")
            self.ranges[name] = pair[0], pair[1]

    def __repr__(self) -> str:
        return f"Box({self.ranges}, levels={ {name: list(values) for name, values in self.levels.items()} })"
