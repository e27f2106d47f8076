"""Checks one `Sampling` for several rigs, whose plain numbers each rig would read in its own units."""

from __future__ import annotations

from collections.abc import Mapping

from ...components.units import is_quantity
from ...errors import InputError, listing
from ..evaluator import Evaluator
from ..noise import Noise
from ..noise.stated import has_plain_sizes
from ..sampling import Sampling
from ..sensed import time_of
from .declaration import are_same_units

OWN_SAMPLING = 'Give each rig its own Sampling, as in sampling={"name of the rig": Sampling(...)}.'


def require_same_times(sampling: Sampling, rigs: Mapping[str, Evaluator]) -> None:
    """Raise if `spacing` or `always` is a plain number, and the rigs count their time in different units."""
    for option, times in {"spacing=": [sampling.spacing], "always=": sampling.always}.items():
        if any(not is_quantity(time) and time != 0 for time in times):
            units = {name: rig.inputs.units.get(time_of(rig, sampling) or "") for name, rig in rigs.items()}
            _require_one_unit(option, "the time", units)


def require_same_noise(sampling: Sampling, rigs: Mapping[str, Evaluator]) -> None:
    """Raise if a sensor's noise is a plain number, and the rigs have an output that it reads in different units."""
    for label, sensor in (sampling.sensors or {}).items():
        if not isinstance(sensor.noise, Noise) or not has_plain_sizes(sensor.noise):
            continue
        for output in sensor.outputs:
            units = {name: _unit_of(output, rig) for name, rig in rigs.items()}
            _require_one_unit(f"The noise of the sensor {label}", output, units)


def _unit_of(output: str, rig: Evaluator) -> str | None:
    """Return the unit of an output, or of the first member of an indexed one."""
    members = (name for name in rig.outputs if output in (name, name.partition("[")[0]))
    return next((rig.outputs[name] for name in members), None)


def _require_one_unit(what: str, quantity: str, units: Mapping[str, str | None]) -> None:
    stated = {rig: unit for rig, unit in units.items() if unit}
    first = next(iter(stated.values()), "")
    if not all(unit == first or are_same_units(unit, first) for unit in stated.values()):
        by_rig = listing(f"in {unit} on {rig!r}" for rig, unit in stated.items())
        raise InputError(f"{what} has no unit, and {quantity} is {by_rig}. {OWN_SAMPLING}")
