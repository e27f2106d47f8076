"""A Box as a space on which designs can be found."""

from __future__ import annotations

import pandas as pd

from ..arrays import Array
from ..criteria.objective import Objective
from ..finite.options import Options
from ..spaces.unit_box import UnitBox
from ..sweep.job import Job
from ..sweep.swept import Swept
from ..weights.design import Design
from .pool import BoxModel
from .problem import BoxProblem
from .rounds import BoxSearch
from .samples import neighbours_of, with_hidden_peaks
from .whole_runs import whole_runs_in_box


class BoxSpace:
    searched = True

    def __init__(self, box: UnitBox, points: Array, swept: Swept, job: Job) -> None:
        """`swept` holds the space-filling `points`, and `job` evaluates any others."""
        self.swept, self._model = swept, BoxModel(box, points, swept, job)
        self._samples, self._roots = self._model.samples, []
        for scenario in range(len(job.thetas)):
            self._samples, root = with_hidden_peaks(
                self._model, self._samples, swept.root(scenario), scenario, job.model.accuracy.error
            )
            self._roots.append(root)
        self._neighbours = neighbours_of(self._samples.points)

    def root(self, scenario: int) -> Array:
        return self._roots[scenario]

    def optimal_weights(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return self._labelled(BoxSearch(self._problem(objective, options)).run())

    def best_plan(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return self._labelled(whole_runs_in_box(self._problem(objective, options)))

    def _problem(self, objective: Objective, options: Options) -> BoxProblem:
        return BoxProblem(self._model, self._samples, self._neighbours, objective, options)

    def _labelled(self, design: Design[Array]) -> Design[pd.DataFrame]:
        return design.at(self._model.box.frame(design.support))
