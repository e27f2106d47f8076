"""A model's parameters, as the rest of the package sees them."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..arrays import Array
from ..errors import ModelError, listing


@dataclass(frozen=True)
class Parameters:
    names: list[str]
    nominal: Array
    #: Are the sensitivities multiplied by the parameters' values?
    relative: bool
    units: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.names:
            raise ModelError("A model needs at least one parameter.")
        self.require_scalable(self.nominal)

    def require_scalable(self, theta: Array) -> None:
        zero = [name for name, value in zip(self.names, theta) if value == 0]
        if zero and self.relative:
            raise ModelError(
                f"relative=True scales each parameter by its nominal value, but that of {listing(zero)} is zero. "
                "Give it a nonzero value, or use relative=False."
            )
