"""The parameters that another model shares with the laboratory's, by name.

The two models may use different units. If both state theirs, the values are converted. If not, a mismatch could only
show in the values, so values that look like one are refused or warned of.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..arrays import Array
from ..components.units import conversion
from ..errors import InputError, UnidentifiableError, listing
from ..models.parameters import Parameters

#: Where only one model states units, values that differ by more than this factor are refused.
_REFUSED_RATIO = 10.0
#: Where neither does, values that differ by exactly one of these common factors between units are refused.
_FACTORS_OF_UNITS = np.array([60.0, 1e3, 3600.0, 1e6])
#: Values that differ by this factor are worth a warning, where there is no summary to tell of them.
_WARNED_RATIO = 3.0


class UnreachableError(UnidentifiableError, InputError):
    """A parameter that the laboratory's model lacks: a slip in a name, or one that no experiment can estimate."""


def require_shared(names: Sequence[str], lab: Parameters, what: str) -> None:
    """Raise `UnreachableError` unless the laboratory's model has all these parameters of the model called `what`."""
    if unknown := [name for name in names if name not in lab.names]:
        raise UnreachableError(
            f"{what} has the parameter {listing(unknown)}, which no experiment can estimate: those of the "
            f"laboratory's model are {listing(lab.names, 30)}. Parameters are shared by name, so correct the name; "
            "or, if the value is known, do not declare it as a parameter.",
            unknown,
        )


class SharedParameters:
    """Converts the laboratory's parameter values for the other model, and that model's derivatives back."""

    def __init__(
        self,
        lab: Parameters,
        names: Sequence[str],
        model_values: Array,
        units: Mapping[str, str],
        what: str,
        compares_values: bool = True,
    ) -> None:
        """`names`, `model_values` and `units` describe the other model's parameters. Messages call it `what`.

        The laboratory's values can show a mismatch of units only while they are a first guess. Once that has passed, a
        caller turns off `compares_values`, since estimates may move anywhere.
        """
        require_shared(names, lab, what)
        self._lab = lab
        self._names = list(names)
        self._model_values = model_values
        self._units = units
        self._what = what
        self._positions = [lab.names.index(name) for name in names]
        self._offsets, self._factors = np.array([self._conversion(name) for name in names]).T
        if compares_values:
            for name, lab_value, model_value in self._value_pairs():
                self._require_same_units(name, lab_value, model_value)

    def values(self, theta: Array) -> Array:
        """Return the other model's parameters, where the laboratory's are `theta`.

        A laboratory that is only an array of Jacobians has NaN for its values. The other model then keeps its own.
        """
        converted = self._offsets + self._factors * theta[..., self._positions]
        return np.where(np.isnan(converted), self._model_values, converted)

    def chain_rule(self, derivatives: Array, theta: Array) -> Array:
        """Turn absolute derivatives with respect to the other model's parameters into those of the laboratory's.

        The parameters lie along the last axis. The result is relative if the laboratory's model is.
        """
        converted = np.zeros((*derivatives.shape[:-1], len(theta)))
        converted[..., self._positions] = derivatives * self._factors
        return converted * theta if self._lab.relative else converted

    def warning(self) -> str | None:
        """Return a warning of parameters whose two values are far apart, and whose units cannot be compared."""
        far_apart = []
        for name, lab_value, model_value in self._value_pairs():
            has_both_units = self._lab.units.get(name) and self._units.get(name)
            if has_both_units or lab_value * model_value == 0 or not np.isfinite(model_value):
                continue
            if not 1 / _WARNED_RATIO < lab_value / model_value < _WARNED_RATIO:
                far_apart.append(f"{name} = {lab_value:.6g} in place of its own {model_value:.6g}")
        if not far_apart:
            return None
        return (
            f"{self._what} is taken at the laboratory's {listing(far_apart, 4)}. If these are in the same units, give "
            "both models the same value; if not, the figures are wrong."
        )

    def remarks(self) -> list[str]:
        """Return a note for the summary, if the laboratory's values replace different ones."""
        changed = [
            f"{name} = {lab_value:.6g} in place of {model_value:.6g}"
            for name, lab_value, model_value in self._value_pairs()
            if not np.isclose(lab_value, model_value, rtol=1e-6, atol=0, equal_nan=True)
        ]
        return [f"{self._what} is taken at the laboratory's parameters: {listing(changed, 4)}."] if changed else []

    def _value_pairs(self) -> Iterator[tuple[str, float, float]]:
        """Return each parameter's name, the laboratory's nominal value after conversion, and the model's own value."""
        return zip(self._names, self.values(self._lab.nominal), self._model_values)

    def _conversion(self, name: str) -> tuple[float, float]:
        """Return the offset and the factor that lead from the laboratory's units to the other model's."""
        lab_units = self._lab.units.get(name)
        model_units = self._units.get(name)
        try:
            return conversion(lab_units, model_units)
        except InputError:
            raise InputError(
                f"The parameter {name} is in {lab_units} in the laboratory's model, but in {model_units} in "
                f"{_uncapitalise(self._what)}. These cannot be converted, so they are not the same quantity. Correct "
                "the units, or the name."
            ) from None

    def _require_same_units(self, name: str, lab_value: float, model_value: float) -> None:
        """Raise `InputError` if units are missing, and the two values look as if they were in different ones."""
        lab_units = self._lab.units.get(name)
        model_units = self._units.get(name)
        if (lab_units and model_units) or not lab_value or not model_value:
            return
        ratio = max(abs(lab_value / model_value), abs(model_value / lab_value))
        if lab_units or model_units:
            is_suspect = ratio > _REFUSED_RATIO
        else:
            is_suspect = bool(np.isclose(ratio, _FACTORS_OF_UNITS, rtol=1e-9).any())
        if is_suspect:
            raise InputError(
                f"The parameter {name} is {lab_value:g} {lab_units or 'without units'} in the laboratory's model, but "
                f"{model_value:g} {model_units or 'without units'} in {_uncapitalise(self._what)}. They may be in "
                "different units: declare units in both, or write both in the same. If they are in the same, give both "
                "the same value."
            )


def _uncapitalise(text: str) -> str:
    return text[0].lower() + text[1:]
