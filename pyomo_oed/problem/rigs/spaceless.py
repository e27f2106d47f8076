"""A rig that offers no new runs, but may have made some."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...arrays import Array
from ...candidates.space import DesignSpace
from ...hints import TableLike
from ...models.observations import Observations
from ...sweep.pool import WorkerPool
from ...tables.columns import as_frame
from ..experiments import Audited
from ..model_experiments import ModelExperiments
from ..rig import Rig
from ..spaces import NoSpace


class SpacelessExperiments(ModelExperiments):
    """The `Experiments` of such a rig. Each row of its tables is a reading, by whichever sensor it names."""

    def __init__(self, rig: Rig, workers: WorkerPool) -> None:
        super().__init__(rig.model, NoSpace(), None, workers, None)
        self.sampling = rig.sampling
        self.blocks = rig.blocks

    def _refuse_sensors(self, frame: pd.DataFrame, what: str) -> None:
        """Accept a table that names its sensors."""

    def observations(self, table: TableLike, what: str) -> Observations:
        if not self.outputs:  # No sweep has shown those of a function, so the table's first run must.
            inputs = self.model.inputs
            first = inputs.of(inputs.read(as_frame(table, what), self.inputs, [], what)).iloc[:1]
            names = self._model_for_made_runs.predict(first, self.parameters.nominal).names
            self.outputs = list(names) or self.model.output_names()
        return super().observations(table, what)

    def adopted(self, observations: Observations, what: str) -> Observations:
        observations = super().adopted(observations, what)
        if not self.outputs and len(observations.used):
            first = self.model.inputs.of(observations.settings.iloc[observations.used[:1]])
            self.outputs = list(self._model_for_made_runs.predict(first, self.parameters.nominal).names)
        return observations

    def mismatch(self, space: DesignSpace, thetas: Array, used: Audited, observed: Audited) -> str | None:
        """Audit the `observed` readings, which are all that it has."""
        if not observed:
            return None
        points = pd.concat([self.model.inputs.of(frame) for frame, _ in observed], ignore_index=True)
        return self._audit_with_made_runs.mismatch(points, np.concatenate([rows for _, rows in observed]), thetas)
