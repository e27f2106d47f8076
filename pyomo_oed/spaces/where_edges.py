"""The edges of `where` as inequalities with slopes, where it is no more than some comparisons that must all hold.

It is called on one run whose cells note what is done with them. That is a guess, so it is put to the samples.
"""

from __future__ import annotations

import numbers
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from ..arrays import Mask
from ..hints import RowFunction
from .constraints import Constraints


def _arithmetic(function: Callable[[Any, Any], Any]) -> Callable[[_Cell, object], Any]:
    def method(self: _Cell, other: object) -> Any:
        if not isinstance(other, (_Cell, numbers.Real)):
            return NotImplemented
        number, symbol = (other.number, other.symbol) if isinstance(other, _Cell) else (float(other), float(other))
        return _Cell(function(self.number, number), function(self.symbol, symbol), self.edges)

    return method


def _comparison(function: Callable[[float, float], bool]) -> Callable[[_Cell, Any], bool]:
    def method(self: _Cell, other: Any) -> bool:
        difference = self - other
        holds = function(difference.number, 0.0)
        self.edges.append(difference.symbol if holds == function(1.0, 0.0) else -difference.symbol)
        return holds

    return method


def _unary(name: str) -> Callable[[_Cell], _Cell]:
    return lambda self: _Cell(float(getattr(np, name)(self.number)), getattr(ca, name)(self.symbol), self.edges)


class _Cell:
    """A number with its symbol. Each comparison adds to `edges` the slack that keeps its answer."""

    def __init__(self, number: float, symbol: ca.SX, edges: list[ca.SX]) -> None:
        self.number, self.symbol, self.edges = number, symbol, edges

    __add__, __sub__, __mul__, __truediv__, __pow__ = map(
        _arithmetic, (operator.add, operator.sub, operator.mul, operator.truediv, operator.pow)
    )
    __radd__, __rmul__ = __add__, __mul__
    __rsub__, __rtruediv__, __rpow__ = map(_arithmetic, (lambda a, b: b - a, lambda a, b: b / a, lambda a, b: b**a))
    __lt__, __le__, __gt__, __ge__ = map(_comparison, (operator.lt, operator.le, operator.gt, operator.ge))
    __abs__, exp, log, log10, sqrt = map(_unary, ("fabs", "exp", "log", "log10", "sqrt"))

    def __neg__(self) -> _Cell:
        return self * -1.0


def edges_of(where: RowFunction, runs: pd.DataFrame, allowed: Mask, spans: Mapping[str, float]) -> Constraints | None:
    """None unless they tell exactly which of `runs` are `allowed`. `spans` has the width of each input's range."""
    edges: list[ca.SX] = []
    first = runs[allowed].iloc[0]
    symbols = {name: ca.SX.sym("x") for name in runs if runs[name].dtype.kind in "iuf"}
    cells = {
        name: [_Cell(float(value), symbols[name], edges) if name in symbols else value] for name, value in first.items()
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            where(pd.DataFrame(cells, dtype=object))
    except Exception:  # It needs real numbers.
        return None
    if not edges:
        return None
    found, flipped = (Constraints(symbols, [sign * e for e in edges], [False] * len(edges), spans) for sign in (1, -1))
    holds = found.hold(runs)
    on_an_edge = holds & flipped.each_holds(runs).any(axis=1)  # There a strict inequality differs from ours.
    return found if ((holds == allowed) | on_an_edge).all() else None
