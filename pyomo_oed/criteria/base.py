"""The public base class of all criteria, and how one becomes the objective of a problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Array, finite_array, matrix_root
from ..errors import InputError, UnidentifiableError
from .custom import CustomLeaf
from .estimation import Estimation
from .objective import Objective


class Criterion:
    """A convex function Ψ of the information matrix, to be minimised.

    For a criterion of your own, define `value` and `gradient`. Both get M as a positive definite
    NumPy array, in the order of the model's parameters. More information must never raise Ψ.
    """

    def value(self, information: Any) -> float:
        """Ψ(M)."""
        raise InputError(f"{type(self).__name__} must define value(self, information).")

    def gradient(self, information: Any) -> Array:
        """The symmetric matrix ∂Ψ/∂M."""
        raise InputError(f"{type(self).__name__} must define gradient(self, information).")

    def _bind(self, estimation: Estimation) -> Objective:
        return CustomLeaf(self, estimation)

    def __str__(self) -> str:
        return type(self).__name__


def bind(criterion: Criterion, estimation: Estimation) -> Objective:
    """The criterion as a function of the weights."""
    return criterion._bind(estimation)  # noqa: SLF001


class BuiltIn(Criterion):
    """A criterion that works in the whitened basis. Its `value` and `gradient` serve callers only."""

    def __init_subclass__(cls) -> None:
        if {"value", "gradient"} & set(vars(cls)):
            raise InputError(
                f"{cls.__name__} overrides value or gradient of a built-in criterion, and the solver would "
                "not use them. Derive it from Criterion."
            )

    def _alone(self, information: Any) -> tuple[Objective, Array]:
        matrix = finite_array(information, "The information matrix")
        names = [str(name) for name in getattr(information, "columns", range(len(matrix)))]
        root = matrix_root(matrix, "The information matrix")
        return self._bind(Estimation(names, root, 1e-12, root[:0])), root[None, None]

    def value(self, information: Any) -> float:
        try:
            objective, rows = self._alone(information)
        except UnidentifiableError:
            return float("inf")
        return objective.value(rows, np.ones(1))

    def gradient(self, information: Any) -> Array:
        objective, rows = self._alone(information)
        local = objective.local(rows, np.ones(1))
        if local is None:
            raise InputError(f"{self} is infinite at this information matrix, so it has no gradient.")
        root = local.minorant(None).roots[0]
        return -root @ root.T
