"""`LackOfFit` on several rigs, each of which has terms of its own, with coefficients of their own."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import cast

from ...arrays import Array
from ...candidates.space import DesignSpace
from ...criteria.lack_of_fit import LackOfFit, no_test_error
from ...errors import InputError, UnidentifiableError, listing
from ...spaces.by_rig import OnRig
from ...tables.rig_frames import naming_rig
from ..experiments import Experiments
from ..lack_of_fit_spaces import LackOfFitSpaces
from .experiments import JointExperiments


class JointLackOfFitSpaces:
    """Is like `LackOfFitSpaces`, and has those of each rig with a space."""

    def __init__(self, rigs: Mapping[str, LackOfFitSpaces], nominal_spaces: Mapping[str, DesignSpace]) -> None:
        self._rigs = rigs
        #: The plain spaces of the rigs that have no terms, by whether they are for all scenarios.
        self._plain = {(name, False): space for name, space in nominal_spaces.items()}

    def for_criterion(self, criterion: LackOfFit, plain: Experiments, thetas: Array) -> tuple[Experiments, DesignSpace]:
        """Return the experiments and the space that stand in for the problem's `plain` ones."""
        joint = cast(JointExperiments, plain)
        criteria = self._criteria(criterion, joint)
        augmented = {}
        spaces = {}
        for name, of_rig in self._rigs.items():
            own_thetas = joint.thetas_of(name, thetas)
            with naming_rig(name):
                if name in criteria:
                    # Its space may be too small for any term, while another's is not.
                    with suppress(UnidentifiableError):
                        augmented[name], spaces[name] = of_rig.for_criterion(
                            criteria[name], joint.rigs[name], own_thetas
                        )
                if name not in spaces:
                    key = (name, len(thetas) > 1)
                    if key not in self._plain:
                        self._plain[key] = joint.rigs[name].space(own_thetas)
                    spaces[name] = self._plain[key]
        if not augmented:
            raise no_test_error()
        counts = {name: spaces[name].root(0).shape[1] - len(joint.positions[name]) for name in augmented}
        experiments = joint.with_rigs(augmented, counts)
        return cast(Experiments, experiments), experiments.union_of(spaces)

    def _criteria(self, criterion: LackOfFit, joint: JointExperiments) -> dict[str, LackOfFit]:
        """Return the criterion for each rig that has terms. They may name one that has dropped out."""
        terms = criterion.terms
        if terms is None:
            return dict.fromkeys(self._rigs, criterion)
        if not isinstance(terms, Mapping):
            return {name: LackOfFit(OnRig(terms, name, foreign=())) for name in self._rigs}
        if unknown := [name for name in terms if name not in joint.rigs]:
            raise InputError(f"terms= names {unknown[0]!r}, but the rigs are {listing(map(repr, joint.rigs))}.")
        return {name: LackOfFit(of_rig) for name, of_rig in terms.items()}
