"""An auxiliary state whose error keeps an integrator from stepping over a narrow range of a table.

A step can cross both ends of a narrow range with no stage in between. Beyond a peak the equations are as they were
before it, so the error estimate sees nothing. The auxiliary state's rate rises by one across each range and never comes
back. From afar that is a jump, so the steps shrink until they resolve the range. Its kinks are the table's own.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import casadi as ca

from ...equations.symbolic import column, nodes_of, which_depend

#: The weights of different arguments step by this, modulo one, so that one's rise cannot cancel another's fall.
_GOLDEN = 0.6180339887498949


def window_rate(equations: ca.SX, varying: ca.SX, breakpoints: Sequence[tuple[ca.SX, float]]) -> ca.SX | None:
    """Return the auxiliary state's rate, or None if no expression in `varying` is compared with two thresholds.

    `breakpoints` holds further arguments with a threshold each, where the equations do not compare the two.
    """
    nodes = nodes_of(equations, (ca.OP_LT, ca.OP_LE))
    pairs = [(node.dep(side), node.dep(1 - side)) for node in nodes for side in (0, 1)]
    pairs += [(argument, ca.SX(threshold)) for argument, threshold in breakpoints]
    arguments_vary = which_depend(column([argument for argument, _ in pairs]), varying)
    thresholds_vary = which_depend(column([threshold for _, threshold in pairs]), varying)
    groups: dict[int, tuple[ca.SX, list[ca.SX]]] = {}
    for argument, threshold in itertools.compress(pairs, arguments_vary & ~thresholds_vary):
        groups.setdefault(argument.element_hash(), (argument, []))[1].append(threshold)
    ramps = [
        (1 + number * _GOLDEN % 1) * _ramp(argument, low, high)
        for number, (argument, thresholds) in enumerate(groups.values())
        for low, high in _ranges(thresholds)
    ]
    # The constant gives the state a size from the start, by which its error is judged.
    return 1 + ca.sum1(column(ramps)) if ramps else None


def _ranges(thresholds: list[ca.SX]) -> Iterator[tuple[ca.SX, ca.SX]]:
    """Yield the neighbours among the numbers. A threshold that is no number may be the neighbour of any other."""
    numbers = [ca.SX(number) for number in sorted({float(t) for t in thresholds if t.is_constant()})]
    others = list({t.element_hash(): t for t in thresholds if not t.is_constant()}.values())
    yield from itertools.pairwise(numbers)
    for first, second in itertools.chain(itertools.combinations(others, 2), itertools.product(others, numbers)):
        yield ca.fmin(first, second), ca.fmax(first, second)


def _ramp(argument: ca.SX, low: ca.SX, high: ca.SX) -> ca.SX:
    width = ca.if_else(high > low, high - low, 1)
    return (ca.fmin(ca.fmax(argument, low), high) - low) / width
