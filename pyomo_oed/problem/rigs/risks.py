"""The risk of the runs of several rigs. Each keeps its own limits, under the one uncertainty of the parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import cast

import pandas as pd

from ...arrays import Array
from ...candidates.rigs.space import JointSpace
from ...candidates.space import DesignSpace
from ...errors import InputError
from ...safety.declaration import Under
from ...safety.rigs import JointSafeSpace
from ...safety.uncertainty import marginal
from ...tables.columns import EXPERIMENT
from ...tables.rig_frames import naming_rig
from ..experiments import Experiments
from ..judgement import GivenDesign
from ..presentation import Presentation
from ..risks import Assessment, Given, Risks, read_under
from ..safe_spaces import SafeSpaces
from .experiments import JointExperiments


class JointRisks:
    """Is like `Risks`, and has those of each rig with a space."""

    def __init__(self, rigs: Mapping[str, Risks], experiments: JointExperiments) -> None:
        self._rigs = rigs
        self._parameters = experiments.parameters
        self._own_parameters = {name: rig.parameters for name, rig in experiments.rigs.items()}
        self._has_safety = any(risks.acceptance is not None for risks in rigs.values())

    def _each(
        self, shown: Presentation, given: Given | None
    ) -> Iterator[tuple[str, Risks, Presentation, Given | None, int]]:
        """Yield each rig of a design with its risks, its parts of the design, and the row at which those begin."""
        first = 0
        for name, part in shown.parts.items():
            if name not in self._rigs:
                raise InputError(
                    f"The design has runs on the rig {name}, whose risk is not known, since the problem has no "
                    "allowed candidates for it. Give it a space."
                )
            own = None if given is None else cast(GivenDesign, given).parts[name]
            yield name, self._rigs[name], part, own, first
            first += len(part.design)

    def assessment(self, presentation: Presentation, given: Given | None) -> Assessment | None:
        if not self._has_safety:
            return None
        tables = []
        notes = []
        breaches = []
        for name, risks, part, own, first in self._each(presentation, given):
            assessment = risks.assessment(part, own, first)
            assert assessment is not None
            tables.append(_shifted(assessment.table, first))
            notes += [f"On the rig {name}: {note}" for note in assessment.notes]
            breaches += [] if assessment.breach is None else [assessment.breach]
        return Assessment(pd.concat(tables, ignore_index=True), notes, " It also ".join(breaches) or None)

    def nominal_notes(self, presentation: Presentation) -> list[str]:
        parts = [(name, part) for name, part in presentation.parts.items() if name in self._rigs]
        return [f"On the rig {name}: {note}" for name, part in parts for note in self._rigs[name].nominal_notes(part)]

    def table(self, presentation: Presentation, given: Given | None, under: Under | None) -> pd.DataFrame:
        distribution = None if under is None else read_under(under, self._parameters)
        tables = []
        for name, risks, part, own, first in self._each(presentation, given):
            of_rig = marginal(distribution, self._parameters, self._own_parameters[name], name)
            with naming_rig(name):
                tables.append(_shifted(risks.table_under(part, own, of_rig), first))
        return pd.concat(tables, ignore_index=True)


def _shifted(table: pd.DataFrame, first: int) -> pd.DataFrame:
    return table.assign(**{EXPERIMENT: first + table[EXPERIMENT]})


class JointSafeSpaces:
    """Is like `SafeSpaces`, and has those of each rig with a space."""

    def __init__(self, rigs: Mapping[str, SafeSpaces]) -> None:
        self._rigs = rigs

    def of(self, experiments: Experiments, space: DesignSpace, thetas: Array) -> JointSafeSpace:
        joint = cast(JointExperiments, experiments)
        union = cast(JointSpace, space)
        parts = {}
        for member in union.members:
            name = member.name
            parts[name] = self._rigs[name].of(joint.rigs[name], member.space, joint.thetas_of(name, thetas))
        return JointSafeSpace(union, parts, joint.parameters.names, joint.accuracy)
