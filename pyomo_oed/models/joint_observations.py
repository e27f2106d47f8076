"""The observations of several rigs as one stage."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..arrays import Ids
from ..tables.rig_frames import RIG
from .observations import Observations


@dataclass(frozen=True, eq=False)
class JointObservations(Observations):
    """The rows of each rig in turn. The fields count the rows and the runs, and only the `parts` describe them."""

    #: Each rig's own, in the names and units of its model.
    parts: Mapping[str, Observations] = field(default_factory=dict)

    @staticmethod
    def of(parts: Mapping[str, Observations]) -> JointObservations:
        """Return these observations together. They count as `measured` only if those of every rig are."""
        each = list(parts.values())
        rigs = np.repeat(np.array(list(parts), object), [len(part.counts) for part in each])
        first_runs = np.cumsum([0, *(len(part.run_counts) for part in each)])
        is_measured = bool(each) and all(part.measured is not None for part in each)
        return JointObservations(
            settings=pd.DataFrame({RIG: rigs}),
            counts=np.concatenate([np.zeros(0), *(part.counts for part in each)]),
            whole=all(part.whole for part in each),
            run_ids=np.concatenate(
                [np.zeros(0, int), *(part.run_ids + first for part, first in zip(each, first_runs))]
            ),
            units={},
            measured=pd.DataFrame(index=range(len(rigs))) if is_measured else None,
            logged=any(part.logged for part in each),
            parts=dict(parts),
        )

    @property
    def used(self) -> Ids:
        firsts = np.cumsum([0, *(len(part.counts) for part in self.parts.values())])
        return np.concatenate(
            [np.zeros(0, int), *(part.used + first for part, first in zip(self.parts.values(), firsts))]
        )

    @property
    def says_more_than_design(self) -> bool:
        return any(part.says_more_than_design for part in self.parts.values())


def observations_by_rig(observations: Observations) -> Mapping[str, Observations]:
    """Return the parts of observations that a problem with several rigs has read."""
    assert isinstance(observations, JointObservations)
    return observations.parts
