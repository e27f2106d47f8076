"""Checks the arguments of `Prior`, and brings them into one form: dicts by name, and a labelled covariance."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from ..arrays import finite_array
from ..components.units import is_quantity, magnitude, unit_text
from ..errors import InputError, listing, real_number
from ..hints import Level

#: A covariance is symmetric if its correlations differ from their transposes by no more than this.
_ASYMMETRY = 1e-9
#: It is positive definite if no eigenvalue of its correlation matrix is below this, where rounding decides the sign.
_LEAST_EIGENVALUE = 1e-14


def unit_of(value: Level) -> str | None:
    """Return the unit of a quantity as text, or None for a plain number."""
    if not is_quantity(value):
        return None
    unit = format(value.units, "C") if hasattr(value, "magnitude") else unit_text(pyo.units.get_units(value))
    return None if unit == "dimensionless" else unit


def checked_means(mean: object) -> dict[str, Level]:
    """Return the argument `mean` as a dict by name."""
    if not _is_named(mean):
        raise InputError(
            'Prior takes the means as a dict by parameter name, as in Prior({"k": 0.5}, sd={"k": 0.1}), not a '
            f"{type(mean).__name__}."
        )
    means = _by_name(mean, "mean")
    if not means:
        raise InputError("The prior names no parameter. Give the mean of at least one, or leave out prior=.")
    return means


def checked_spreads(spread: object, argument: str, names: list[str], is_single: bool) -> dict[str, Level] | None:
    """Return the `argument` "sd" or "factor" as a dict by name.

    One number holds for all `names`, but only if it `is_single`: the prior has no other kind of spread.
    """
    if spread is None:
        return None
    if not _is_named(spread):
        is_list = isinstance(spread, Iterable) and not is_quantity(spread)
        if is_list or not is_single:
            raise InputError(
                f"In the prior, {argument}= must say which parameters it is for, as in "
                f"{argument}={{{names[0]!r}: ...}}. Only a single number that holds for all can do without."
            )
        spread = dict.fromkeys(names, spread)
    spreads = _by_name(spread, argument)
    for name, value in spreads.items():
        if argument == "factor" and (unit_of(value) or value <= 1):
            raise InputError(
                f"In the prior, the factor of {name} must be a plain number above 1, not {value}. For about 20 % "
                "either way, it is 1.2."
            )
        if _number(value) <= 0:
            raise InputError(
                f"In the prior, the sd of {name} must be positive, not {value}. If its value is known exactly, leave "
                "it out of the model's parameters."
            )
    return spreads


def checked_covariance(covariance: Any, names: list[str]) -> pd.DataFrame | None:
    """Return the argument `covariance` with the same labels on both axes. `names` are those of the means."""
    if covariance is None:
        return None
    if isinstance(covariance, Mapping):
        covariance = _from_nested(covariance)
    matrix = finite_array(covariance, "The prior's covariance")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"The prior's covariance must be a square matrix, not of shape {matrix.shape}.")
    if isinstance(covariance, pd.DataFrame) and covariance.columns.dtype.kind not in "iu":
        names = [_name(label) for label in covariance.columns]
        rows = names if covariance.index.dtype.kind in "iu" else [_name(label) for label in covariance.index]
        if sorted(rows) != sorted(set(names)):
            raise InputError(
                f"The prior's covariance has the rows {listing(rows)} and the columns {listing(names)}. Both must "
                "name the same parameters, once each."
            )
        matrix = matrix[[rows.index(name) for name in names]]
    elif len(matrix) != len(names):
        raise InputError(
            f"The prior's covariance has {len(matrix)} rows, but the means are those of {listing(names)}. Give a row "
            "for each, or label it as a DataFrame."
        )
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-150  # The addend keeps a zero variance from giving NaN.
    correlation = matrix / scale / scale[:, None]
    if np.abs(correlation - correlation.T).max() > _ASYMMETRY or np.linalg.eigvalsh(correlation)[0] < _LEAST_EIGENVALUE:
        raise InputError(
            "The prior's covariance must be symmetric and positive definite. If it was rounded, give it with all its "
            "digits; and leave out a parameter whose variance is zero."
        )
    return pd.DataFrame((matrix + matrix.T) / 2, names, names)


def require_consistent(
    mean: Mapping[str, Level], sd: Mapping[str, Level], factor: Mapping[str, Level], correlated: Sequence[str]
) -> None:
    """Raise an InputError unless each parameter has a mean and one spread that suits it."""
    spreads = {"sd=": list(sd), "factor=": list(factor), "covariance=": correlated}
    for argument, names in spreads.items():
        without_mean = [name for name in names if name not in mean]
        if without_mean:
            raise InputError(f"In the prior, {argument} names {listing(without_mean)}, which has no mean. Add it.")
    for name, value in mean.items():
        arguments = [argument for argument, names in spreads.items() if name in names]
        if not arguments:
            raise InputError(
                f"The prior does not say how well {name} is known. Add it to sd=, factor= or covariance=, or leave "
                "out its mean."
            )
        if len(arguments) > 1:
            raise InputError(f"In the prior, {name} is in both {arguments[0]} and {arguments[1]}. Keep one.")
        if name in factor:
            _require_scalable(name, value)
        elif unit_of(value) and not unit_of(sd.get(name)):
            cure = "Give both with units, or both" if name in sd else "Give both as plain numbers"
            raise InputError(
                f"In the prior, the mean of {name} has units, but its {arguments[0][:-1]} has none, which leaves open "
                f"what is meant. {cure} in the model's units."
            )


def _require_scalable(name: str, mean: Level) -> None:
    """Raise an InputError if a multiple of this mean has no meaning."""
    unit = unit_of(mean)
    if unit and pyo.units.pint_registry.Quantity(0.0, unit).to_base_units().magnitude != 0:
        raise InputError(f"In the prior, {name} is in {unit}, whose zero is arbitrary, so it has no factor=. Use sd=.")
    if _number(mean) == 0:
        raise InputError(f"In the prior, the mean of {name} is zero, and so is every multiple of it. Use sd=.")


def _is_named(value: object) -> bool:
    """Say whether the value has entries by name."""
    return isinstance(value, (Mapping, pd.Series))


def _name(key: object) -> str:
    """Return the name of a parameter, which may be given as its Pyomo component."""
    name = getattr(key, "name", key)
    if not isinstance(name, str):
        raise InputError(f"The prior takes the names of parameters, but has the label {key!r}.")
    return name


def _number(value: Level) -> Level:
    """Return a value without its units."""
    return magnitude(value, unit_of(value), "The prior", difference=True)


def _by_name(entries: Any, argument: str) -> dict[str, Level]:
    """Return a copy of the finite entries of an `argument`. An indexed Pyomo component gives one to each member."""
    by_name: dict[str, Level] = {}
    of_members = {}
    for key, value in entries.items():
        name = _name(key)
        if name in by_name:
            raise InputError(f"In the prior, {name} has more than one {argument}. Keep one.")
        number = _number(value)
        real_number(number, f"In the prior, the {argument} of {name}")
        # A Pyomo component is replaced by its present value, which a later solve must not change.
        unit = unit_of(value)
        if unit is None:
            value = number
        elif not hasattr(value, "magnitude"):
            value = pyo.units.pint_registry.Quantity(number, unit)
        if hasattr(key, "is_indexed") and key.is_indexed():
            of_members.update({member.name: value for member in key.values()})
        else:
            by_name[name] = value
    return by_name | {name: value for name, value in of_members.items() if name not in by_name}


def _from_nested(covariance: Mapping[Any, Any]) -> pd.DataFrame:
    """Return a dict of dicts as a table. An entry that is left out is its mirror image, or else zero."""
    if not all(map(_is_named, covariance.values())):
        raise InputError(
            'The prior\'s covariance needs a dict for each parameter, as in {"a": {"a": 4, "b": 1}, "b": {"b": 9}}. '
            "Independent parameters take sd=."
        )
    entries = {
        (_name(row), _name(column)): real_number(value, f"The prior's covariance of {_name(row)} and {_name(column)}")
        for row, cells in covariance.items()
        for column, value in cells.items()
    }
    names = list(dict.fromkeys(name for pair in entries for name in pair))
    rows = [[entries.get((row, column), entries.get((column, row), 0.0)) for column in names] for row in names]
    return pd.DataFrame(rows, names, names, dtype=float)
