"""Which components of a model are its inputs, parameters and outputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from pyomo.dae import ContinuousSet

from ..hints import Block, Component, Member, Node
from .controls import Control
from .paths import Path


@dataclass(frozen=True)
class Output:
    #: Its name first, then the others that a dict of noise may call it by.
    names: list[str]
    member: Node
    #: Set for an output that is read at chosen times: at `moment`, or else at each candidate's own.
    path: Path | None = None
    moment: float | None = None


@dataclass
class Roles:
    block: Block
    #: For each input and then each parameter, the members that it stands for. Times and places are not among them.
    constants: list[list[Member]]
    input_count: int
    #: Where a place is an input, they repeat for each of its points.
    outputs: list[Output]
    #: The set along which outputs are read at chosen times.
    time: ContinuousSet | None
    varying_inputs: Mapping[Component, object] | None
    #: Keeps a copy of the model alive, since a block refers to its parent only weakly.
    top: Block | None = None
    #: The inputs of each stand for one member apiece in `constants`, but set all of its members.
    controls: list[Control] = field(default_factory=list)
    #: What the user calls each of the `constants`.
    names: list[str] = field(default_factory=list)

    def declared_ids(self) -> set[int]:
        """Return the ids of all members that an input, a Profile or a parameter sets."""
        ids = {id(member) for members in self.constants for member in members}
        return ids | {id(member) for control in self.controls for _, member in control.members}
