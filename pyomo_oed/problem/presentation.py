"""The support of a design as the user sees it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import pandas as pd

from ..arrays import Array
from ..candidates.blocks.expansion import BLOCK
from ..candidates.schedules.codes import PRICE, SAMPLES
from ..design.design import Design
from ..hints import Json
from ..results.carried import carried_columns, carried_units
from ..spaces.candidates import Candidates, TableCandidates
from ..spaces.unit_box import UnitBox
from ..sweep.sensitivity_table import SensitivityTable
from ..tables.columns import RESERVED


class SolvedSpace(Protocol):
    """What a presentation needs of a space, for parameters or for rival models. `DesignSpace` describes it."""

    is_exhaustive: bool

    @property
    def sensitivities(self) -> SensitivityTable:
        """Those of all candidates, or of the first samples of a Box."""

    def count_schedules(self) -> list[float] | None:
        """Return the numbers of runs with their schedules, if they are finite."""


@dataclass(frozen=True)
class Presentation:
    """The tables of a result, and what goes with them."""

    design: pd.DataFrame
    #: The units of the columns that were carried over from a table of candidates.
    units: dict[str, str] = field(default_factory=dict)
    samples: pd.DataFrame | None = None
    #: The fields of the `SamplingFacts`.
    sampling: dict[str, Json] | None = None
    #: Gives the predicted outputs along each run.
    curves: Callable[[], pd.DataFrame] | None = None
    #: The fields of the `BlockFacts`.
    blocks: dict[str, Json] | None = None
    #: With samples: all times at which the space allows one.
    times: Array | None = None
    #: With several rigs: that of each one with runs, and the fields of every rig's `RigFacts`.
    parts: Mapping[str, Presentation] = field(default_factory=dict)
    rigs: dict[str, dict[str, Json]] | None = None


def weighted_support(design: Design[pd.DataFrame], inputs: Sequence[str], sort: bool) -> pd.DataFrame:
    """Return the support with its weights and runs, and without the other columns of any table."""
    columns = [name for name in design.support if name in inputs]
    table = design.support[columns + [name for name in (SAMPLES, PRICE) if name in design.support]]
    if design.counts is None:
        table = table.assign(weight=design.weights)
    else:
        table = table.assign(weight=design.counts / design.counts.sum(), runs=design.counts)
    table.attrs = {}
    if sort and BLOCK not in design.support:  # Blocks have been put in their own order.
        table = table.sort_values(columns, kind="stable")
    return table.reset_index(drop=True)


def shown_columns(support: pd.DataFrame, inputs: Sequence[str]) -> pd.DataFrame:
    """Return the inputs, the weights and the runs."""
    return support[[name for name in support if name in (*inputs, *RESERVED)]]


def users_table(space: SolvedSpace) -> TableCandidates | None:
    """Return the candidates if the user gave them as a table, which alone can have further columns."""
    return candidates_table(space.sensitivities.candidates) if space.is_exhaustive else None


def candidates_table(candidates: Candidates | UnitBox) -> TableCandidates | None:
    """Return the candidates if they are the rows of a table."""
    return candidates if isinstance(candidates, TableCandidates) else None


def present_runs(
    design: Design[pd.DataFrame], space: SolvedSpace, inputs: list[str], parameters: Sequence[str], is_given: bool
) -> Presentation:
    """Present runs without samples. Chosen ones keep the other columns of their candidates."""
    # The points of a Box come in no order of their own.
    sort = not is_given and not space.is_exhaustive
    table = shown_columns(weighted_support(design, inputs, sort), inputs)
    candidates = users_table(space)
    if is_given or candidates is None:
        return Presentation(table)
    chosen = design.support[[name for name in design.support if name in candidates.columns]]
    table = pd.concat([table, carried_columns(chosen, inputs, space.sensitivities.output_names, parameters)], axis=1)
    return Presentation(table, carried_units(candidates.table, list(table.columns)))
