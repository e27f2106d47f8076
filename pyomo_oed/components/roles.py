"""Which components of a model are its inputs, parameters and outputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from pyomo.dae import ContinuousSet

from ..hints import Block, Component, Member, Node
from .controls import Control
from .deviations import Deviation
from .paths import Path


@dataclass(frozen=True)
class Output:
    """One measured value of a Pyomo model."""

    #: Its name, and then the others that a dict of noise may call it by.
    names: list[str]
    member: Node
    #: Its path, if it is read at chosen times.
    path: Path | None = None
    #: The time at which it is then read. Without one, each candidate has its own.
    moment: float | None = None


@dataclass
class Roles:
    """A Pyomo block, with the members that the user has declared as its inputs, parameters and outputs."""

    block: Block
    #: For each input and then each parameter, the members that it stands for. Times and places are not among them.
    constants: list[list[Member]]
    #: So many of the `constants` are inputs.
    input_count: int
    #: Where a place in space is an input, the outputs repeat for each of its points.
    outputs: list[Output]
    #: The set along which outputs are read at chosen times.
    time: ContinuousSet | None
    varying_inputs: Mapping[Component, object] | None
    #: The top block of a copy of the model. This keeps it alive, since a block refers to its parent only weakly.
    top: Block | None = None
    #: The Profiles. Each input of one stands for a single member in `constants`, but together they set all its members.
    controls: list[Control] = field(default_factory=list)
    #: What the user calls each of the `constants`.
    names: list[str] = field(default_factory=list)
    #: The deviations of inputs and other given values. Each has a parameter, after those of the `constants`.
    deviations: tuple[Deviation, ...] = ()

    def deviating_members(self) -> list[Member]:
        """Return the members that deviate, and are neither inputs nor parameters."""
        return [member for deviation in self.deviations for member in deviation.members]

    def declared_ids(self) -> set[int]:
        """Return the ids of all members that an input, a Profile, a parameter or a deviation sets."""
        ids = {id(member) for members in [*self.constants, self.deviating_members()] for member in members}
        return ids | {id(member) for control in self.controls for _, member in control.members}
