"""Where a campaign's runs are made: the one space of a plain model, or that of each rig of a JointModel."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..errors import InputError, listing
from ..hints import RowFunction
from ..models.effects import RUN
from ..models.evaluator import Evaluator
from ..models.model import Model, evaluator_of
from ..models.rigs.declaration import RIG
from ..models.rigs.model import rigs_of
from ..models.sensed import time_of
from ..problem.rig import Rig
from ..problem.spaces import Space
from ..spaces.box import Box
from ..spaces.by_rig import WhereOnRig
from ..sweep.pool import WorkerPool
from .coordinates import UnitCoordinates
from .failures import Outcomes


@dataclass(frozen=True, eq=False)
class Site:
    """One rig with its space."""

    #: None for a model that is not joint.
    rig: str | None
    model: Evaluator
    space: Space
    where: RowFunction | None
    #: The input along which samples are taken, if there is one. Only the second coordinates have it.
    time: str | None
    coordinates: UnitCoordinates
    coordinates_with_time: UnitCoordinates
    #: The number of candidates. It is None for a Box.
    size: int | None
    block_size: int

    @staticmethod
    def read(rig: str | None, model: Evaluator, space: Space, where: Any, sampling: Any, blocks: Any) -> Site:
        """Check the user's arguments for this rig, without solving the model."""
        if where is not None and not callable(where):
            raise InputError('where= must be a function of the candidates, such as lambda df: df["T"] < 400.')
        checked = Rig.read(model, sampling, blocks)
        levels = checked.experiments(space, where, WorkerPool(1), None).levels()
        time = None if checked.sampling is None else time_of(model, checked.sampling)
        if isinstance(space, pd.DataFrame):
            space = space.copy()
        size = None if isinstance(space, Box) else len(space)
        block_size = 1 if checked.blocks is None else checked.blocks.size
        coordinates = UnitCoordinates(levels, time)
        return Site(rig, model, space, where, time, coordinates, UnitCoordinates(levels, None), size, block_size)

    def rows_in(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of a campaign's table that are this rig's."""
        return table if self.rig is None or not len(table) else table[table[RIG] == self.rig]

    def runs_in(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a row for each of this rig's runs, with all inputs."""
        runs = self.rows_in(table)
        if not len(runs):
            return pd.DataFrame(columns=self.model.inputs.names, dtype=float)
        runs = runs.drop_duplicates(RUN).dropna(axis=1, how="all")
        return self.model.inputs.with_defaults(runs).infer_objects()

    def outcomes(self, measured: pd.DataFrame, failed: pd.DataFrame) -> Outcomes:
        """Return what has worked and what has not: whole runs; or single samples, once some runs have ended early."""
        of_runs = Outcomes(self.coordinates, self.runs_in(measured), self.runs_in(failed))
        rows = self.rows_in(measured)
        if self.time is None or not len(rows):
            return of_runs
        has_reading = rows[rows.columns.intersection(self.model.output_names())].notna().any(axis=1)
        ends = rows[self.time].where(has_reading).groupby(rows[RUN]).transform("max")
        too_late = rows[rows[self.time] > ends]
        if not len(too_late):
            return of_runs
        lost = pd.concat([self._first_and_last(table) for table in (too_late, self.rows_in(failed)) if len(table)])
        return Outcomes(self.coordinates_with_time, self._first_and_last(rows[has_reading]), lost)

    def _first_and_last(self, samples: pd.DataFrame) -> pd.DataFrame:
        """Return those two samples of each run, which stand for all between them."""
        in_order = samples.sort_values(self.time)
        return pd.concat([self.runs_in(in_order), self.runs_in(in_order[::-1])], ignore_index=True)

    def space_of_replicates(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return the settings of this rig's `rows` as a table of candidates, with any prices that the space has."""
        rows = self.rows_in(rows).dropna(axis=1, how="all")
        further = self.space.columns if isinstance(self.space, pd.DataFrame) else []
        return rows[[name for name in rows if name in self.model.inputs.names or name in further]].drop_duplicates()


def read_sites(model: Model, space: Any, where: Any, sampling: Any, blocks: Any) -> list[Site]:
    """Return the sites of a campaign."""
    rigs = rigs_of(model)
    if rigs is None:
        return [Site.read(None, evaluator_of(model), space, where, sampling, blocks)]
    if not isinstance(space, Mapping) or not space or not space.keys() <= rigs.keys():
        raise InputError(f"A JointModel needs a dict of spaces, by the names of its rigs: {listing(rigs)}.")
    if isinstance(where, Mapping) and (unknown := [name for name in where if name not in rigs]):
        raise InputError(f"where= names {unknown[0]!r}, but the rigs are {listing(map(repr, rigs))}.")
    if callable(where):  # It may read the columns of any rig.
        where = {rig: WhereOnRig(where, rig) for rig in space}
    return [
        Site.read(rig, rigs[rig], space[rig], *(_for_rig(option, rig) for option in (where, sampling, blocks)))
        for rig in space
    ]


def _for_rig(option: Any, rig: str) -> Any:
    return option.get(rig) if isinstance(option, Mapping) else option


def as_argument(values: Mapping[str | None, Any]) -> Any:
    """Return what each site has as one argument of `DesignProblem`: a dict by rig, or the only site's own."""
    if None in values:
        return values[None]
    return {rig: value for rig, value in values.items() if value is not None} or None
