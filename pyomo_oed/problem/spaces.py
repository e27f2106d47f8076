"""Reads the user's Grid or table of candidates, and checks it against a model's inputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import pandas as pd

from ..arrays import Array
from ..errors import InputError, listing
from ..models.inputs import Inputs
from ..spaces.box import Box
from ..spaces.candidates import Candidates, GridCandidates, TableCandidates
from ..spaces.grid import Grid, level_array
from ..sweep.order import in_own_order
from ..tables.columns import RESERVED, unknown_name
from ..tables.families import by_member

Space: TypeAlias = Grid | Box | pd.DataFrame


class NoSpace:
    """Stands for the space of a rig that offers no new runs."""


def read_candidates(space: Space, inputs: Inputs, outputs: Sequence[str]) -> Candidates:
    """Return the candidates of a finite space, in the model's units."""
    if isinstance(space, Grid):
        return _read_grid(space, inputs)
    if isinstance(space, pd.DataFrame):
        return _read_table(space, inputs, outputs)
    raise InputError(
        f"The space must be a Grid, a Box or a DataFrame of candidates, not {type(space).__name__}. "
        "For a dict of levels write Grid(levels), and for a file read_table(path)."
    )


def checked_levels(levels: Mapping[str, Array], inputs: Inputs, others: Sequence[str] = ()) -> dict[str, Array]:
    """Return each input's levels, checked and in the model's units. `others` are the space's remaining inputs."""
    for name in [*levels, *others]:
        if name not in inputs.names:
            raise unknown_name(name, inputs.names, "The space")
    # A table without rows is enough to check that no input is missing.
    inputs.check_table(pd.DataFrame(columns=[*levels, *others], dtype=float), "the space")
    checked = {}
    for name, values in levels.items():
        column = inputs.check_table(pd.DataFrame({name: values}), "the space", complete=False)[name]
        checked[name] = level_array(name, column.to_numpy())
        inputs.check_levels(name, checked[name])
    return checked


def _read_grid(space: Grid, inputs: Inputs) -> Candidates:
    """Return all combinations of the levels. A model without inputs has one candidate."""
    if space.levels:
        levels = checked_levels(by_member(space.levels, inputs.names), inputs)
        return GridCandidates(levels, inputs.names, inputs.time)
    if inputs.names:
        raise InputError(f"The space is empty. Give the Grid values of {listing(inputs.names)}.")
    return TableCandidates(pd.DataFrame(index=[0]))


def _read_table(space: pd.DataFrame, inputs: Inputs, outputs: Sequence[str]) -> Candidates:
    """Return the distinct rows of a table, without the columns that a design adds."""
    if not len(space):
        raise InputError("The space is empty: the table of candidates has no rows.")
    table = inputs.read(space, inputs.names, outputs, "the table of candidates")
    table = table.drop(columns=[name for name in RESERVED if name in table])
    try:
        table = table.drop_duplicates()
    except TypeError:  # Some cells cannot be compared, so all rows stay.
        table = table.copy()
    candidates, _ = in_own_order(table, inputs)
    return candidates


def names_in(space: Space) -> list[str]:
    """Return the names of the space's inputs, as the user wrote them."""
    if isinstance(space, Box):
        return [*space.ranges, *space.levels]
    if isinstance(space, Grid):
        return list(space.levels)
    # The space has not been checked yet, so it may be no table at all.
    return [str(column) for column in getattr(space, "columns", [])]
