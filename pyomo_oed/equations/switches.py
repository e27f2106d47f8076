"""Where a differential equation may jump."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..errors import ModelError
from .batched import Batched, column, depends


def _distances(condition: Any) -> Iterator[Any]:
    """Expressions that are zero where the condition changes."""
    if condition.is_op(ca.OP_AND) or condition.is_op(ca.OP_NOT):
        for i in range(condition.n_dep()):
            yield from _distances(condition.dep(i))
    elif condition.is_op(ca.OP_LT) or condition.is_op(ca.OP_LE):
        yield condition.dep(0) - condition.dep(1)
    else:
        yield condition


def _landmarks(distance: Any, time: Any) -> Iterator[Any]:
    """Expressions whose zeros lie at the edges of a pulse, or at its centre if it is written with abs or a square."""
    yield distance
    todo, seen = [distance], set()
    while todo:
        node = todo.pop()
        if node.element_hash() not in seen and not node.is_leaf() and ca.depends_on(node, time):
            seen.add(node.element_hash())
            todo += [node.dep(i) for i in range(node.n_dep())]
            if node.is_op(ca.OP_FABS) or node.is_op(ca.OP_SQ):
                yield node.dep(0)


def switch_times(switches: Sequence[tuple[Any, Any, Any]], time: Any, unknowns: Any) -> list[Any]:
    """Times, in terms of the inputs, at which the integration must stop so as not to step over a pulse."""
    times = []
    distances = [distance for _, condition, _ in switches for distance in _distances(condition)]
    for mark in (mark for distance in distances for mark in _landmarks(distance, time)):
        slope = ca.jacobian(mark, time)
        if slope.nnz() and not ca.depends_on(slope, time) and not depends(mark, unknowns).any():
            times.append(-ca.substitute(mark, time, ca.SX(0)) / slope)
    return times


def require_continuity(switches: Sequence[tuple[Any, Any, Any]], moving: Any) -> None:
    """Forward sensitivities miss the effect of a jump whose time depends on any of `moving`."""
    for node, condition, jump in switches:
        for distance in _distances(condition):
            if depends(distance, moving).any() and not _vanishes_with(jump, distance):
                raise ModelError(
                    f"The equations jump at {node}, at a time that depends on the parameters, and exact sensitivities "
                    "would miss that. Smooth the switch, for example with tanh, or use "
                    'sensitivities="finite_difference".'
                )


def _vanishes_with(jump: Any, distance: Any) -> bool:
    """Is `jump` zero at random points that Newton's method has moved to where `distance` is?"""
    symbols = column(ca.symvar(ca.vertcat(jump, distance)))
    function = Batched([symbols], [distance, ca.densify(ca.gradient(distance, symbols)), ca.densify(jump)])
    points = np.random.default_rng(0).uniform(0.5, 1.5, (16, symbols.numel()))
    with np.errstate(all="ignore"):
        for _ in range(40):
            values, slopes, jumps = function(points)
            points = points - slopes * values / np.sum(slopes**2, axis=1, keepdims=True)
        nearby = np.fmax(*(np.abs(function(points * (1 + side))[2]) for side in (0.01, -0.01)))
        usable = (np.abs(values) < 1e-9 * (1 + np.abs(points).max())) & np.isfinite(jumps)
        return bool(usable.any() and (np.abs(jumps) <= 1e-5 * np.nan_to_num(nearby) + 1e-12)[usable].all())
