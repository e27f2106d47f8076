"""Which set is the time, and reading a discretised model at the points of its grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.dae import ContinuousSet, DerivativeVar

from ..arrays import Array, finite_array
from ..components.paths import is_discretised, timeless
from ..errors import InputError, ModelError, listing
from .declare import Entry


def undiscretised_set(block: Any, time: Any) -> Any:
    """The set to integrate over, if there is one."""
    derivatives = block.component_objects(DerivativeVar, active=True)
    sets = [s for derivative in derivatives for s in derivative.get_continuousset_list()]
    open_sets = {id(s): s for s in [*sets, *([] if time is None else [time])] if not is_discretised(s)}
    if len(open_sets) > 1:
        raise ModelError(
            f"Only one ContinuousSet can be integrated over, but {listing(s.name for s in open_sets.values())} are "
            "not discretised. Discretise all but the time."
        )
    found = next(iter(open_sets.values()), None)
    if found is not None and time is not None and found is not time:
        raise ModelError(f"The outputs are read along {time.name}, but {found.name} is not discretised. Discretise it.")
    return found


def choose_time(
    block: Any, inputs: dict[str, Any], outputs: Sequence[Entry], sample_times: Any
) -> tuple[str | None, Any]:
    """The input that is the time, if one is, and the set along which the outputs are read. Other sets are places."""
    if sample_times is not None:
        name, time = None, _sampled_set(block, outputs, list(inputs.values()))
    else:
        order = sorted(inputs.items(), key=lambda item: is_discretised(item[1]))
        name, time = order[0] if order else (None, None)
    for place in (along for along in inputs.values() if along is not time and not is_discretised(along)):
        raise ModelError(
            "Outputs can be read along only one set that is not discretised, as an input or at sample_times=. "
            f"Discretise {place.name}, or pick its points in the outputs, as in m.c[0.5, :]."
        )
    return name, time


def _sampled_set(block: Any, outputs: Sequence[Entry], inputs: list[Any]) -> Any:
    """The ContinuousSet that `sample_times` refers to: the one, besides the inputs, along which the outputs vary."""
    sets = [
        candidate
        for candidate in block.model().component_objects(ContinuousSet)
        if not any(candidate is along for along in inputs)
        and any(len({timeless(member, candidate)[1] for _, member in entry.members}) > 1 for entry in outputs)
    ]
    if len(sets) != 1:
        raise ModelError(
            f"sample_times= needs outputs that are indexed by one ContinuousSet that is no input, but they vary "
            f"along {listing(s.name for s in sets) or 'none'}. Pass the indexed Var, or a slice such as "
            "m.c[:, 'A']."
        )
    return sets[0]


class TimeAxis:
    """The times or places at which a model can be read: its grid if it is discretised, else its whole range."""

    def __init__(self, continuous: Any, what: str = "time") -> None:
        self._what = what
        self.name, self.points = continuous.name, np.array(list(continuous), dtype=float)
        self.discretised = is_discretised(continuous)

    def snapped(self, times: Array) -> Array:
        first, last = self.points[0], self.points[-1]
        if not self.discretised:
            slack = 1e-12 * (last - first)
            for time in times[(times < first - slack) | (times > last + slack)][:1]:
                raise InputError(
                    f"The time {time:g} lies outside {self.name}, which runs from {first:g} to {last:g}. "
                    "Choose times within it, or widen the set's bounds."
                )
            return np.clip(times, first, last)
        right = np.clip(np.searchsorted(self.points, times), 1, len(self.points) - 1)
        before, after = self.points[right - 1], self.points[right]
        nearest = np.where(times - before < after - times, before, after)
        # Pyomo rounds the points of its grids to six decimals.
        for i in np.flatnonzero(np.abs(nearest - times) > np.minimum(6e-7, 1e-3 * (after - before)))[:1]:
            raise InputError(
                f"The {self._what} {times[i]:.10g} is not a point of the discretised set {self.name}. The nearest "
                f"valid {self._what}s are {before[i]:.10g} and {after[i]:.10g}. Use those, or add it to the set before "
                "discretising." + " Or leave the model undiscretised." * (self._what == "time")
            )
        return nearest

    def samples(self, sample_times: Any) -> list[float]:
        times = np.atleast_1d(
            finite_array(list(sample_times) if np.iterable(sample_times) else sample_times, "sample_times=")
        )
        if times.ndim != 1 or not len(times):
            raise InputError("sample_times= must be a list of at least one time.")
        times = self.snapped(times)
        if len(set(times.tolist())) < len(times):
            raise InputError("sample_times= lists a time twice. For repeated samples, lower that output's noise.")
        return [int(time) if time.is_integer() else time for time in times.tolist()]
