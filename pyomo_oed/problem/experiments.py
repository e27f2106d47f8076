"""What a problem knows of any experiment, whether a model or an array tells it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import pandas as pd

from ..arrays import Array, Mask, Rows
from ..finite.space import DesignSpace
from ..hints import TableLike
from ..models.inputs import Course
from ..models.parameters import Parameters
from ..plant.predictions import Points, Predictions


class Probed(NamedTuple):
    rows: Rows
    allowed: Mask
    #: The points with their predictions and other columns, from which costs follow.
    frame: pd.DataFrame


class Experiments(Protocol):
    """`thetas` has the nominal parameters and then any scenarios, a row each. `what` names a table in errors."""

    inputs: list[str]
    outputs: list[str]
    parameters: Parameters
    #: The relative error of the sensitivities.
    accuracy: float
    #: Of the outputs, parameters and inputs that have any.
    units: dict[str, str]
    #: Of each Profile.
    courses: dict[str, Course]

    def space(self, thetas: Array) -> DesignSpace:
        """Those that may be chosen, with their sensitivities."""

    def runs(self, table: TableLike, what: str) -> pd.DataFrame:
        """A user's table of runs that were or will be made, checked."""

    def rows(self, runs: pd.DataFrame, thetas: Array, what: str, made: bool = False) -> Rows:
        """Of runs that must all be possible. Those that were `made` already may break the model's limits."""

    def probe(self, points: pd.DataFrame, thetas: Array) -> Probed:
        """Of any points, allowed or not."""

    def predictions(self, points: Points, what: str, theta: Array) -> Predictions:
        """At any points, allowed or not."""

    def levels(self) -> dict[str, Array]:
        """Values of each input at which to draw."""

    def notes(self, space: DesignSpace, thetas: Array, planned: pd.DataFrame) -> list[str]:
        """Return what a summary must say of the steady states of the candidates and of the `planned` runs."""

    def mismatch(self, space: DesignSpace, thetas: Array, used: Sequence[tuple[pd.DataFrame, Rows]]) -> str | None:
        """What an audit finds wrong with the points that a result rests on, or with a sample of the others."""
