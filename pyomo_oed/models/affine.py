"""A stand-in for a parameter, which passes through a function only if that is affine in it."""

from __future__ import annotations

import numbers
from typing import NoReturn

import numpy as np


class Affine:
    """Every other use is noted in `misuses`, since the function may catch the error."""

    def __init__(self, misuses: list[object]) -> None:
        self._misuses = misuses

    def _refuse(self, *others: object) -> NoReturn:
        self._misuses.append(others)
        raise TypeError("This is not affine.")

    def _scaled(self, other: object) -> Affine:
        if isinstance(other, np.ndarray):
            return NotImplemented  # type: ignore[no-any-return]
        return self if isinstance(other, (numbers.Real, np.bool_)) else self._refuse(other)

    def __add__(self, other: object) -> Affine:
        return self if isinstance(other, Affine) else self._scaled(other)

    def __neg__(self) -> Affine:
        return self

    __radd__ = __sub__ = __rsub__ = __add__
    __mul__ = __rmul__ = __truediv__ = _scaled
    __pos__ = __neg__
    __bool__ = __float__ = __int__ = __index__ = __abs__ = __round__ = __hash__ = __str__ = __repr__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __pow__ = __rpow__ = __rtruediv__ = _refuse
