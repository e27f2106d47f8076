"""The public base class of all criteria, and how one becomes the objective of a problem."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..arrays import Array, finite_array, matrix_root
from ..errors import InputError, UnidentifiableError
from .custom import CustomLeaf
from .estimation import Estimation
from .objective import Objective


class Criterion:
    """What a design is to make small: a function Ψ of the information matrix M of one run.

    The built-in criteria are `DOptimal`, `AOptimal`, `EOptimal`, `Kiefer`, `COptimal`, `IOptimal`, `GOptimal` and
    `DecisionLoss`, and the composites `Average`, `Worst` and `TwoStage`. The first three can be given as ``"D"``,
    ``"A"`` and ``"E"``.

    For a criterion of your own, derive from this class and define `value` and `gradient`. Both get M as a positive
    definite NumPy array, in the order of the model's parameters. Ψ must be convex, and more information must never
    raise it. Solving spot-checks that and the gradient, and raises `InputError` if one fails.

    Examples
    --------
    >>> class Trace(oed.Criterion):
    ...     def value(self, information):
    ...         return np.trace(np.linalg.inv(information))
    ...
    ...     def gradient(self, information):
    ...         return -np.linalg.matrix_power(information, -2)
    """

    def value(self, information: ArrayLike | pd.DataFrame) -> float:
        """Compute Ψ(M).

        Parameters
        ----------
        information : DataFrame or matrix
            M. For criteria that name parameters, a DataFrame with their names as its columns.

        Returns
        -------
        float
            Lower is better. It is infinite where M cannot estimate what the criterion asks for.

        Raises
        ------
        InputError
            If the matrix is not symmetric and positive semidefinite, or a subclass does not define this method.
        """
        raise InputError(f"{type(self).__name__} must define value(self, information).")

    def gradient(self, information: ArrayLike | pd.DataFrame) -> Array:
        """Compute the derivative of Ψ by the entries of M.

        Parameters
        ----------
        information : DataFrame or matrix
            M. For criteria that name parameters, a DataFrame with their names as its columns.

        Returns
        -------
        numpy.ndarray
            The symmetric matrix ∂Ψ/∂M.

        Raises
        ------
        InputError
            If the matrix is not symmetric and positive semidefinite, or a subclass does not define this method.
        UnidentifiableError
            If M cannot estimate what the criterion asks for.
        """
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

    def _alone(self, information: ArrayLike | pd.DataFrame) -> tuple[Objective, Array]:
        matrix = finite_array(information, "The information matrix")
        names = [str(name) for name in getattr(information, "columns", range(len(matrix)))]
        root = matrix_root(matrix, "The information matrix")
        return self._bind(Estimation(names, root, 1e-12, root[:0])), root[None, None]

    def value(self, information: ArrayLike | pd.DataFrame) -> float:
        try:
            objective, rows = self._alone(information)
        except UnidentifiableError:
            return float("inf")
        return objective.value(rows, np.ones(1))

    def gradient(self, information: ArrayLike | pd.DataFrame) -> Array:
        objective, rows = self._alone(information)
        local = objective.local(rows, np.ones(1))
        if local is None:
            raise InputError(f"{self} is infinite at this information matrix, so it has no gradient.")
        root = local.minorant(None).roots[0]
        return -root @ root.T
