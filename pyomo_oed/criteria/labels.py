"""Matching the user's names, vectors and matrices to the parameters.

In each function, `names` are the parameters' names, and `what` is how an error message calls the user's argument.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..arrays import Array, finite_array
from ..console import printable
from ..errors import InputError, listing
from ..hints import ByParameter

#: What `of=` takes: None for all parameters, their names, or the matrix Q of the functions Qᵀθ.
Targets: TypeAlias = str | Iterable[str] | ByParameter | None


def positions(labels: Iterable[Hashable], names: Sequence[str], what: str) -> list[int]:
    """Return the position of each label among `names`. Raise `InputError` for an unknown or a repeated one."""
    given = [str(label) for label in labels]
    unknown = [label for label in given if label not in names]
    if unknown:
        raise InputError(f"{what} names {listing(unknown)}, but the parameters are {listing(names)}.")
    if len(set(given)) < len(given):
        raise InputError(f"{what} names a parameter twice: {listing(given)}.")
    return [list(names).index(label) for label in given]


def _is_labelled(index: pd.Index) -> bool:
    """Return whether an index holds names. One of integers only numbers the rows."""
    return index.dtype.kind not in "iu"


def by_parameter(values: ByParameter, names: Sequence[str], what: str) -> Array:
    """Return a vector or matrix with one row for each name. Names that the labels leave out get zeros."""
    if isinstance(values, Mapping):
        labels = list(values)
        values = list(values.values())
    elif isinstance(values, (pd.Series, pd.DataFrame)) and _is_labelled(values.index):
        labels = list(values.index)
    else:
        array = finite_array(values, what)
        if array.ndim not in (1, 2) or len(array) != len(names):
            raise InputError(f"{what} has shape {array.shape}, but needs one row for each of {listing(names)}.")
        return array
    given = finite_array(values, what)
    array = np.zeros((len(names), *given.shape[1:]))
    array[positions(labels, names, what)] = given
    return array


def square_by_parameter(matrix: ArrayLike | pd.DataFrame, names: Sequence[str], what: str) -> Array:
    """Return a square matrix in the order of `names`. A DataFrame is matched by its labels."""
    array = finite_array(matrix, what)
    if isinstance(matrix, pd.DataFrame) and _is_labelled(matrix.columns):
        labels = matrix.index if _is_labelled(matrix.index) else matrix.columns
        rows = positions(labels, names, what)
        columns = positions(matrix.columns, names, what)
        missing = [name for i, name in enumerate(names) if i not in rows or i not in columns]
        if missing:
            raise InputError(f"{what} lacks {listing(missing)}. Add a row and a column, of zeros if need be.")
        return array[np.ix_(np.argsort(rows), np.argsort(columns))]
    if array.shape != (len(names), len(names)):
        raise InputError(f"{what} has shape {array.shape}, but needs a row and a column for {listing(names)}.")
    return array


def _given_names(of: Targets) -> list[str] | None:
    """Return the names in `of`, or None if it is not a name or a list of names."""
    if isinstance(of, str):
        return [of]
    if isinstance(of, Mapping) or hasattr(of, "columns") or not isinstance(of, Iterable):
        return None
    items = list(of)
    return [str(item) for item in items] if all(isinstance(item, str) for item in items) else None


def _selected_names(of: Targets, names: Sequence[str]) -> list[str] | None:
    """Return the names in `of`, with that of an indexed parameter replaced by all its members."""
    given = _given_names(of)
    if given is None:
        return None
    selected = []
    for item in given:
        members = [name for name in names if name.startswith(f"{item}[")]
        if members and item not in names:
            selected += members
        else:
            selected.append(item)
    return selected


def target_names(of: Targets, names: Sequence[str], count: int) -> list[str]:
    """Return labels for the `count` columns of Q."""
    if of is None:
        return list(names)
    return _selected_names(of, names) or [str(column) for column in getattr(of, "columns", range(count))]


def target_matrix(of: Targets, names: Sequence[str]) -> Array:
    """Return Q from `of`, which is None for all parameters, or their names, or the matrix itself."""
    if of is None:
        return np.eye(len(names))
    chosen = _selected_names(of, names)
    if chosen is not None:
        matrix = np.eye(len(names))[:, positions(chosen, names, "of=")]
    else:
        matrix = by_parameter(of, names, "of=").reshape(len(names), -1)
    if not matrix.any():
        raise InputError("of= selects nothing. Name at least one parameter.")
    return matrix


def independent_targets(of: Targets, names: Sequence[str]) -> Array:
    """Return Q for a criterion that needs its columns to be linearly independent."""
    matrix = target_matrix(of, names)
    if of is None:
        return matrix
    # Equilibrate the rows and then the columns, so that the rank does not depend on units.
    scaled = matrix
    for axis in (1, 0):
        sizes = np.abs(scaled).max(axis=axis, keepdims=True)
        scaled = scaled / np.where(sizes > 0, sizes, 1.0)
    if np.linalg.matrix_rank(scaled) < matrix.shape[1]:
        raise InputError("The columns of of= must be linearly independent. Drop the redundant ones.")
    return matrix


def describe(name: str, of: Targets) -> str:
    """Return a criterion's name with its targets, for summaries."""
    if of is None:
        return name
    targets = _given_names(of) or ["functions of the parameters"]
    return printable(f"{name} for {listing(targets)}")
