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

#: The assumed relative error of a matrix that is given to `value` or `gradient`: little more than rounding.
_MATRIX_ACCURACY = 1e-12


class Criterion:
    """What a design is to make small: a function Ψ of the information matrix M of one run.

    The built-in criteria are `DOptimal`, `AOptimal`, `EOptimal`, `Kiefer`, `COptimal`, `IOptimal`, `GOptimal`,
    `Goal`, `DecisionLoss` and `LackOfFit`, and the composites `Average`, `Worst` and `TwoStage`. The first three can be
    given as ``"D"``, ``"A"`` and ``"E"``.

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
        """Return the objective. Each built-in criterion overrides this; a user's is known by its value and gradient."""
        return CustomLeaf(self, estimation)

    def __str__(self) -> str:
        return type(self).__name__


def bind(criterion: Criterion, estimation: Estimation) -> Objective:
    """Return the criterion as a function of the weights of this problem's candidates."""
    return criterion._bind(estimation)  # noqa: SLF001


class BuiltIn(Criterion):
    """A criterion that the solvers evaluate in the whitened basis, through its own `Objective`.

    Its `value` and `gradient` are derived from that objective, and serve only the user.
    """

    def __init_subclass__(cls) -> None:
        if {"value", "gradient"} & set(vars(cls)):
            raise InputError(
                f"{cls.__name__} overrides value or gradient of a built-in criterion, and the solver would "
                "not use them. Derive it from Criterion."
            )

    def _bind_to_matrix(self, information: ArrayLike | pd.DataFrame) -> tuple[Objective, Array]:
        """Return the objective and the rows of a problem whose only candidate has this information."""
        matrix = finite_array(information, "The information matrix")
        names = [str(name) for name in getattr(information, "columns", range(len(matrix)))]
        root = matrix_root(matrix, "The information matrix")
        estimation = Estimation(names, root, _MATRIX_ACCURACY, prior=root[:0])
        return self._bind(estimation), root[None, None]

    def value(self, information: ArrayLike | pd.DataFrame) -> float:
        try:
            objective, rows = self._bind_to_matrix(information)
        except UnidentifiableError:
            return float("inf")
        return objective.value(rows, np.ones(1))

    def gradient(self, information: ArrayLike | pd.DataFrame) -> Array:
        objective, rows = self._bind_to_matrix(information)
        local = objective.local(rows, np.ones(1))
        if local is None:
            raise InputError(f"{self} is infinite at this information matrix, so it has no gradient.")
        root = local.minorant(None).roots[0]
        return -root @ root.T
