"""What a problem knows of any experiment, whether a model or an array tells it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd

from ..arrays import Array, Ids, Mask, Rows
from ..candidates.space import DesignSpace
from ..design.design import Design, Proof
from ..design.options import Options
from ..fitting.inference import Inference
from ..hints import TableLike
from ..models.blocks import BlockRules
from ..models.effects import Effect
from ..models.inputs import Course
from ..models.observations import Observations
from ..models.parameters import Parameters
from ..plant.predictions import Points, Predictions
from ..results.record import SensitivityFunction
from ..results.stops import Stop
from ..safety.hazards import Premises
from ..safety.region import Narrowing
from ..spaces.budget import Budget, costs_of
from .observed_rows import ObservedRows
from .presentation import Presentation, SolvedSpace

#: What messages call the runs that were made before a design.
EARLIER = "previous="
#: Tables of points, each with its rows.
Audited: TypeAlias = Sequence[tuple[pd.DataFrame, Rows]]


class Support(NamedTuple):
    """Observations as the experiments of a design."""

    points: pd.DataFrame
    #: How often each was made, or its weight.
    counts: Array
    #: For each row of the observations, the position of its experiment.
    ids: Ids


class Probed(NamedTuple):
    """Any points, with their numbers."""

    rows: Rows
    allowed: Mask
    #: The points with their predictions and other columns, from which costs follow.
    frame: pd.DataFrame

    def scores(self, proof: Proof, budgets: Sequence[Budget]) -> Array:
        """Return each point's sensitivity less the price of what it spends, or NaN where it is not allowed."""
        scores = np.full(len(self.allowed), np.nan)
        if not self.allowed.any():
            return scores
        scores[self.allowed] = proof.certificate.minorant.sensitivity(self.rows[self.allowed])
        scale = proof.cost_scale
        for budget, price, offset, unit in zip(budgets, proof.certificate.prices, scale.offsets, scale.units):
            scores[self.allowed] -= price * (costs_of(budget, self.frame[self.allowed], False) - offset) / unit
        return scores


class RunReader(Protocol):
    """Reads the runs that a user passes. `what` names a table in errors."""

    inputs: list[str]
    #: The units of the outputs, parameters and inputs that have any.
    units: dict[str, str]

    @property
    def blocks(self) -> BlockRules | None:
        """How the runs are made together, if they are."""

    def observations(self, table: TableLike, what: str) -> Observations:
        """Return what a user's table says was measured, or is to be."""

    def fitted(self, fit: Inference, what: str) -> Observations:
        """Return the data of a fit, as it read and weighted them."""

    def adopted(self, observations: Observations, what: str) -> Observations:
        """Return observations that another problem read, with this one's inputs and units."""


class Experiments(RunReader, Protocol):
    """Gives the numbers of any experiment. `thetas` has the nominal parameters and then any scenarios, a row each."""

    outputs: list[str]
    parameters: Parameters
    #: The relative error of the sensitivities.
    accuracy: float
    #: Whether a run can be made cheaper without moving it, so that only trying shows the least budget that would do.
    has_choices_within_runs: bool
    #: The course in time of each Profile.
    courses: dict[str, Course]

    @property
    def has_shared_errors(self) -> bool:
        """Whether the experiments have random effects or drift."""

    def effects(self) -> Sequence[Effect]:
        """Return the model's random effects."""

    def space(self, thetas: Array) -> DesignSpace:
        """Return the experiments that may be chosen, with their sensitivities."""

    def premises(self) -> Premises | None:
        """Return what bears on the limits of the runs, or None if there is no model."""

    def narrowed(self, narrowing: Narrowing) -> Experiments:
        """Return the same experiments without the runs that are known to be unsafe."""

    def runs(self, table: TableLike, what: str) -> pd.DataFrame:
        """Return a user's table of experiments, checked."""

    def support(self, observations: Observations, what: str) -> Support:
        """Return observations as a design."""

    def rows(self, observations: Observations, thetas: Array, what: str, made: bool) -> ObservedRows:
        """Return their weighted Jacobians. Only runs that were `made` already may break the model's limits."""

    def planned(self, design: Design[pd.DataFrame]) -> Observations:
        """Return what a design that was found in the space will measure, with its weights as the counts."""

    def sources(self, observations: Observations, what: str) -> dict[str, Array]:
        """Return, by source of error, rows whose Gram matrices sum to the observations' nominal information."""

    def scores(self, proof: Proof, budgets: Sequence[Budget], thetas: Array, points: pd.DataFrame) -> Array:
        """Return the score of a run at each point under the proof's certificate, or NaN where it is not allowed."""

    def costs(self, points: pd.DataFrame, table: pd.DataFrame | None, options: Options) -> Array:
        """Return what any experiments cost under each budget. `table` has the user's own columns for them."""

    def present(self, design: Design[pd.DataFrame], space: SolvedSpace, is_given: bool) -> Presentation:
        """Return the tables of a result. `is_given` says that the design is the user's own."""

    def stops(self, shown: Presentation, thetas: Array) -> list[Stop]:
        """Return the runs of a presented design that would break a limit if they went on after their last reading."""

    def predictions(self, points: Points, what: str, thetas: Array) -> list[Predictions]:
        """Return the sensitivities of the predictions at any points, allowed or not.

        They are for the first row of `thetas`, and for as many further ones as are solved with it.
        """

    def slopes(self, settings: pd.DataFrame) -> Array:
        """Return each output's nominal sensitivities over its noise, as (settings, outputs, parameters + free effects).

        They are zero where the model fails.
        """

    def levels(self) -> dict[str, Array]:
        """Return the values of each input at which to draw."""

    def notes(self, space: DesignSpace, thetas: Array, planned: pd.DataFrame) -> list[str]:
        """Return what a summary must say of the steady states of the candidates and of the `planned` runs."""

    def mismatch(self, space: DesignSpace, thetas: Array, used: Audited, observed: Audited) -> str | None:
        """Return what an audit finds wrong with the `used` experiments, the `observed` readings, or some others."""


class SeveralRigs(ABC):
    """What the `Experiments` of a JointModel have besides. Their observations are `JointObservations`.

    `runs` is whatever the user may pass for runs.
    """

    #: The experiments of each rig's own model.
    rigs: Mapping[str, Experiments]

    @abstractmethod
    def read(self, runs: Any, what: str) -> Observations:
        """Return the observations of any runs, without those that came before a result."""

    @abstractmethod
    def sources_by_rig(self, runs: Any, what: str) -> dict[str, Any] | None:
        """Return the runs by rig if each rig's come from a source of their own, and None if all come from one."""

    @abstractmethod
    def split(self, runs: Any, what: str) -> dict[str, Any]:
        """Return each rig's part of any runs."""

    @abstractmethod
    def numbered(self, design: Design[pd.DataFrame], stages: Sequence[Observations]) -> Design[pd.DataFrame]:
        """Return the design rig after rig, with any blocks numbered on from those of the earlier `stages`."""

    @abstractmethod
    def breach_of_blocks(self, observations: Observations) -> str | None:
        """Return the warning for a design that some rig's blocks would not allow, or None."""

    @abstractmethod
    def spaces_in(self, space: DesignSpace) -> dict[str, DesignSpace]:
        """Return the rigs' own spaces in a union, or in its safe part."""

    @abstractmethod
    def function_on(self, whole: SensitivityFunction, shown: Presentation, name: str) -> SensitivityFunction:
        """Return what the plots of one rig need of a result."""
