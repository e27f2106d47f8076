"""Deviations of inputs and constants, for each of which the equations get a parameter of their own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyomo.environ as pyo

from ..hints import Member


@dataclass(frozen=True)
class Deviation:
    """A deviation b = `scale` · (s − 1), where s is the parameter.

    The solvers take a parameter's size for its scale, in their tolerances and their steps. So s is one, and not zero,
    where nothing deviates.
    """

    #: Whether it multiplies by exp(b). Otherwise b is added, after all such factors.
    is_relative: bool
    scale: float
    #: The positions of the inputs that it moves.
    inputs: tuple[int, ...]
    #: The fixed Vars and mutable Params that it moves, which are neither inputs nor parameters.
    members: tuple[Member, ...]


class DeviatedValues(NamedTuple):
    """What stands in the equations for the quantities that are given."""

    #: For each input and then each of the user's parameters.
    declared: list[Any]
    #: For each other member that deviates, by its id.
    others: dict[int, Any]


def deviated_values(
    constants: Sequence[Any], deviations: Sequence[Deviation], exp: Callable[[Any], Any]
) -> DeviatedValues:
    """Return the deviated values, from symbols for the inputs, the parameters and then the `deviations`."""
    count = len(constants) - len(deviations)
    declared = list(constants[:count])
    others = {id(member): pyo.value(member) for deviation in deviations for member in deviation.members}
    pairs = list(zip(deviations, constants[count:]))
    for deviation, parameter in sorted(pairs, key=lambda pair: not pair[0].is_relative):
        amount = deviation.scale * (parameter - 1)
        factor = exp(amount) if deviation.is_relative else 1
        shift = 0 if deviation.is_relative else amount
        for position in deviation.inputs:
            declared[position] = declared[position] * factor + shift
        for member in deviation.members:
            others[id(member)] = others[id(member)] * factor + shift
    return DeviatedValues(declared, others)
