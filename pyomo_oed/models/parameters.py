"""A model's parameters, as the rest of the package sees them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..arrays import Array
from ..components.units import magnitude
from ..errors import InputError, ModelError, listing, real_number
from ..hints import Level
from ..tables.families import by_member


@dataclass(frozen=True)
class Parameters:
    """The names, nominal values, units and bounds of the parameters."""

    names: list[str]
    nominal: Array
    #: Whether the sensitivities are multiplied by the parameters' values.
    relative: bool
    units: dict[str, str] = field(default_factory=dict)
    #: The lower and the upper bounds that the model declares, as two rows.
    bounds: Array | None = None

    def __post_init__(self) -> None:
        if not self.names:
            raise ModelError("A model needs at least one parameter.")
        self.require_scalable(self.nominal)

    def require_scalable(self, theta: Array) -> None:
        """Raise a ModelError if the sensitivities are relative and a value in `theta` is zero."""
        zero = [name for name, value in zip(self.names, theta) if value == 0]
        if zero and self.relative:
            raise ModelError(
                f"relative=True scales each parameter by its nominal value, but that of {listing(zero)} is zero. "
                "Give it a nonzero value, or use relative=False."
            )

    def position(self, name: object, what: str) -> int:
        """Return the position of a parameter, given by its name or its component. `what` names the caller in errors."""
        name = getattr(name, "name", name)
        if name not in self.names:
            raise InputError(f"{what} names {name!r}, but the parameters are {listing(self.names, 30)}.")
        return self.names.index(str(name))

    def by_position(self, given: Mapping[str, Level] | pd.Series, what: str, example: str) -> dict[int, Level]:
        """Return a user's dict by position. A family's name stands for all its members.

        A message calls the argument `what`, and shows the `example` of a right one.
        """
        if not hasattr(given, "items") or isinstance(given, pd.DataFrame):
            raise InputError(f"{what} takes a dict by parameter name, as in {example}, not a {type(given).__name__}.")
        named = by_member({getattr(key, "name", key): value for key, value in given.items()}, self.names)
        return {self.position(name, what): value for name, value in named.items()}

    def number(self, position: int, value: Level) -> Level:
        """Return a value, which may have units, as a number in the parameter's own."""
        return magnitude(value, self.units.get(self.names[position]), self.names[position])

    def at(self, values: Mapping[str, Level] | pd.Series) -> Parameters:
        """Return the same parameters, with these nominal values in place of some."""
        nominal = self.nominal.copy()
        for position, value in self.by_position(values, "at()", '{"k": 0.4}').items():
            nominal[position] = real_number(self.number(position, value), f"The parameter {self.names[position]}")
        return replace(self, nominal=nominal)

    def followed_by(self, names: Sequence[str]) -> Parameters:
        """Return these parameters and further ones, which are one and unbounded."""
        if not names:
            return self
        unbounded = np.tile([[-np.inf], [np.inf]], len(names))
        bounds = None if self.bounds is None else np.hstack([self.bounds, unbounded])
        nominal = np.append(self.nominal, np.ones(len(names)))
        return Parameters([*self.names, *names], nominal, self.relative, self.units, bounds)
