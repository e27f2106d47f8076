"""A JointModel as the rest of the package sees it: the `Evaluator` of each rig, and the union of their parameters."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import NoReturn

import numpy as np

from ...arrays import Ids
from ...errors import InputError, listing
from ..evaluator import Evaluator
from ..parameters import Parameters
from .declaration import shared_parameters


class JointEvaluator:
    """The rigs of a JointModel. It solves nothing itself: a plan asks each rig, and a fit asks `StackedRigs`."""

    def __init__(self, rigs: Mapping[str, Evaluator]) -> None:
        #: Each rig's own model, with its own names and only its own parameters.
        self.rigs = dict(rigs)
        self.parameters = shared_parameters(rigs)
        #: For each rig, the positions of its parameters among all.
        self.positions: dict[str, Ids] = {
            name: np.array([self.parameters.names.index(parameter) for parameter in rig.parameters.names])
            for name, rig in rigs.items()
        }

    @property
    def inputs(self) -> NoReturn:
        """There are none, and whatever takes only the model of one rig asks for them first."""
        raise InputError(f"A JointModel cannot be used here. Pass the model of one of its rigs, {listing(self.rigs)}.")

    def at(self, parameters: Parameters, noise_scale: float = 1.0) -> JointEvaluator:
        """Return the same rigs with other nominal values, and with all their noise multiplied by a factor."""
        rigs = {}
        for name, rig in self.rigs.items():
            nominal = parameters.nominal[self.positions[name]]
            rigs[name] = rig.at(replace(rig.parameters, nominal=nominal, relative=parameters.relative), noise_scale)
        twin = self.with_rigs(rigs)
        twin.parameters = parameters
        return twin

    def with_rigs(self, rigs: Mapping[str, Evaluator]) -> JointEvaluator:
        """Return the same with these twins in place of some rigs."""
        twin = copy.copy(self)
        twin.rigs = {**self.rigs, **rigs}
        return twin
