"""The data of a result, from which its summary, its files and its plots are made."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..arrays import Array
from ..hints import Json
from ..models.observations import Observations
from ..plant.predictions import OwnPredictions
from .circumstances import Circumstances

#: Why a problem with blocks has no sensitivity function to draw.
NO_GAIN_OF_ONE_RUN = (
    "plot_sensitivity draws the gain from one more run, but with blocks= only a whole block has such a gain. Use "
    "plot_design or plot_samples."
)


@dataclass(frozen=True)
class SamplingFacts:
    """What a result keeps of its Sampling. It is plain data, whose names are those of the saved format."""

    time: str | None
    per_run: int | None
    #: On a finite space: their number, and that of those with all `per_run` samples, or zero where that is not telling.
    protocols: list[float] | None
    #: For each sensor in use: its cell in a run sheet, and its outputs.
    reads: dict[str, str]
    outputs: dict[str, list[str]]
    online: list[str]
    unused: list[str]
    #: The mean price of a run, and that of installing the sensors.
    prices: list[float] | None
    #: Does the model's noise correlate outputs that different sensors read?
    decorrelated: bool


@dataclass(frozen=True)
class BlockFacts:
    """What a result keeps of its Blocks. It is plain data, whose names are those of the saved format."""

    #: The column of the design that numbers the blocks.
    name: str
    size: int
    #: The inputs that have one value in a block.
    shared: list[str]
    #: The quantities that have one deviation in a block.
    effects: list[str]


@dataclass(frozen=True)
class Facts:
    """What a result keeps of its problem. Plain data, whose names are those of the saved format."""

    #: "weights", "plan", or "given" for a design that was evaluated.
    kind: str
    searched: bool
    #: The numbers of allowed and of unsolved candidates.
    candidates: int
    unsolved: int
    #: Why the algorithm stopped short, if it did.
    shortfall: str | None
    runs: int | None
    previous_runs: int
    nominal: list[float]
    relative: bool
    accuracy: float
    units: dict[str, str]
    outputs: list[str]
    #: Rows R with RᵀR the mean information of a run, which keep the digits that the matrix itself loses.
    root: list[list[float]]
    #: What the audit of the sensitivities found wrong.
    mismatch: str | None = None
    #: For a plan from a search with many starts: how many of them led to it, and their number.
    starts: tuple[int, int] | None = None
    #: The fields of each Profile's Course, by its name.
    courses: dict[str, dict[str, Json]] | None = None
    #: The fields of the SamplingFacts.
    sampling: dict[str, Json] | None = None
    #: What the summary says of the criterion, and of the runs that the user gave.
    remarks: list[str] | None = None
    #: The code of how the algorithm ended, which is a value of `Termination`. Earlier releases kept none.
    status: str | None = None
    #: The options of the call, by name. Earlier releases kept none.
    asked: dict[str, Json] | None = None
    #: The fields of the `StatedPrior`, which a later problem takes over with the runs.
    prior: dict[str, Json] | None = None
    #: Rows R with RᵀR the prior's information, in all. It is no part of `root`, since it does not grow with the runs.
    prior_root: list[list[float]] | None = None
    #: By source of error, rows R with RᵀR = JᵀV⁻¹ V_source V⁻¹J for the mean run. They add up to `root`'s.
    sources: dict[str, list[list[float]]] | None = None
    #: The fields of the BlockFacts.
    blocks: dict[str, Json] | None = None
    #: The fields of each `Stop`, if any run must be stopped to keep a limit.
    stops: list[dict[str, Json]] | None = None
    #: The columns of `Result.risk`, under the problem's Safety.
    risk: dict[str, list[Json]] | None = None
    #: The fields of the `GoalFacts`.
    goal: dict[str, Json] | None = None
    #: For a JointModel: the fields of the `RigFacts`, by rig.
    rigs: dict[str, dict[str, Json]] | None = None

    @property
    def all_runs(self) -> int:
        return self.previous_runs + (self.runs or 0)


@dataclass(frozen=True)
class SensitivityFunction:
    """For plots and predictions. It needs the model, so it is neither saved nor pickled."""

    #: Maps points to the gain from a run at each; NaN where it is not allowed.
    scores: Callable[[pd.DataFrame], Array]
    #: What no score of an optimal design exceeds.
    bound: float
    #: Gives the values of each input at which to draw.
    levels: Callable[[], dict[str, Array]]
    #: With samples: gives the ``experiment``, the time and the predicted outputs along each run.
    curves: Callable[[], pd.DataFrame] | None = None
    predictions: OwnPredictions | None = None
    #: Gives `Result.risk` under what the user has passed, or with None under what the problem knows.
    risk: Callable[[Any], pd.DataFrame] | None = None
    #: Simulates and refits a result so many times, and gives the figures by parameter.
    refits: Callable[[Record, int, np.random.Generator], pd.DataFrame] | None = None
    #: The `RunRoots`, if there are earlier runs.
    roots: tuple[Array, Array] | None = None
    #: What a report says of the problem.
    circumstances: Circumstances | None = None
    #: What the new runs cost in all, under each budget of the call.
    spent: tuple[float, ...] = ()
    #: For a JointModel: gives the same for the plots of one rig.
    by_rig: Callable[[str], SensitivityFunction] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """`Result` describes the fields."""

    design: pd.DataFrame
    value: float
    information: pd.DataFrame
    gap: float
    efficiency: float
    converged: bool
    certified: bool
    iterations: int
    history: pd.DataFrame
    excluded: pd.DataFrame
    criterion: str
    scenario_efficiency: pd.Series | None
    _facts: Facts
    _sensitivity: SensitivityFunction | None = None
    samples: pd.DataFrame | None = None
    #: The earlier runs, a stage each. An evaluated design adds its own table, if that says more than the design.
    _observations: tuple[Observations, ...] = ()

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_sensitivity": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if "_setting" in state:  # the name of the facts in a pickle of an earlier release
            vars(self)["_facts"] = vars(self).pop("_setting")


class Designed(Protocol):
    """What every kind of result has, for its run sheet and its plots."""

    @property
    def design(self) -> pd.DataFrame: ...

    @property
    def samples(self) -> pd.DataFrame | None: ...

    @property
    def excluded(self) -> pd.DataFrame: ...

    @property
    def criterion(self) -> str: ...

    @property
    def _facts(self) -> Facts: ...

    @property
    def _sensitivity(self) -> SensitivityFunction | None: ...

    @property
    def _observations(self) -> tuple[Observations, ...]: ...


def facts_of(record: Designed) -> Facts:
    return record._facts  # noqa: SLF001


def observations_of(record: Designed) -> tuple[Observations, ...]:
    return record._observations  # noqa: SLF001


def sampling_of(record: Designed) -> SamplingFacts | None:
    fields = facts_of(record).sampling
    return None if fields is None else SamplingFacts(**fields)


def blocks_of(record: Designed) -> BlockFacts | None:
    fields = facts_of(record).blocks
    return None if fields is None else BlockFacts(**fields)


def spending_of(record: Designed) -> tuple[float, ...]:
    """Return what a plan that has just been made costs under each of its budgets."""
    sensitivity = sensitivity_of(record)
    return () if sensitivity is None else sensitivity.spent


def sensitivity_of(record: Designed) -> SensitivityFunction | None:
    return record._sensitivity  # noqa: SLF001
