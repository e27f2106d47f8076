"""The `Evaluator` of a JointModel."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...arrays import Ids
from ..evaluator import Evaluator
from ..parameters import Parameters
from .declaration import shared_parameters


class JointEvaluator:
    """The rigs as one model."""

    def __init__(self, rigs: Mapping[str, Evaluator]) -> None:
        #: Each rig's own model, with its own names and only its own parameters.
        self.rigs = dict(rigs)
        self.parameters = shared_parameters(rigs)
        #: For each rig, the positions of its parameters among all.
        self.positions: dict[str, Ids] = {
            name: np.array([self.parameters.names.index(parameter) for parameter in rig.parameters.names])
            for name, rig in rigs.items()
        }

    def at(self, parameters: Parameters, noise_scale: float = 1.0) -> JointEvaluator:
        rigs = {
            name: rig.at(replace(rig.parameters, nominal=parameters.nominal[self.positions[name]]), noise_scale)
            for name, rig in self.rigs.items()
        }
        return JointEvaluator(rigs)
