"""The safe runs of several rigs. Each rig narrows its own space, by what the tests of its own runs show."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from ..candidates.rigs.member import Member
from ..candidates.rigs.space import JointSpace
from ..candidates.space import DesignSpace
from ..errors import OEDError
from ..tables.rig_frames import RIG, naming_rig, part_of
from .region import Narrowing
from .safest import NoSafeRunError
from .space import NarrowingSpace, SafeSpace


class JointSafeSpace(NarrowingSpace):
    """A union with only its safe runs. A rig that has none drops out, as long as another is left."""

    whole: JointSpace

    def __init__(
        self, whole: JointSpace, rigs: Mapping[str, SafeSpace], parameters: Sequence[str], accuracy: float
    ) -> None:
        super().__init__(whole, parameters, accuracy)
        self._rigs = rigs
        #: The error of each rig that has no safe run.
        self._unsafe: dict[str, OEDError] = {}

    @property
    def members(self) -> Sequence[Member]:
        """The rigs that may still have safe runs, with their spaces as they are now."""
        return self.current().members

    @property
    def has_relaxation(self) -> bool:
        return any(space.has_relaxation for name, space in self._rigs.items() if name not in self._unsafe)

    def current(self) -> JointSpace:
        return self._union(SafeSpace.current)

    def relaxed(self) -> JointSpace:
        return self._union(lambda space: space.relaxed() if space.has_relaxation else space.current())

    def _union(self, part_of_space: Callable[[SafeSpace], DesignSpace]) -> JointSpace:
        members = []
        for member in self.whole.members:
            if member.name not in self._unsafe:
                try:
                    with naming_rig(member.name):
                        members.append(replace(member, space=part_of_space(self._rigs[member.name])))
                except NoSafeRunError as error:
                    self._unsafe[member.name] = error
        if not members:
            raise NoSafeRunError(" ".join(map(str, self._unsafe.values())))
        is_whole = [id(member.space) for member in members] == [id(member.space) for member in self.whole.members]
        return self.whole if is_whole else JointSpace(members)

    def narrowing(self) -> dict[str, Narrowing]:
        return {name: space.narrowing() for name, space in self._rigs.items()}

    def learn(self, support: pd.DataFrame, is_many_optima: bool, round_number: int) -> bool:
        has_changed = False
        for name in support[RIG].unique():
            with naming_rig(name):
                has_changed |= self._rigs[name].learn(part_of(support, name), is_many_optima, round_number)
        return has_changed
