"""Test functions, in the sense of bifurcation analysis (Seydel, 2010), whose signs tell neighbouring branches apart.

At the equivalence point of a titration two roots nearly meet, and each goes on along the other's line. A long step
follows the line, onto the wrong root, and its error estimate sees nothing. But that root lies beyond a pole of the
equations, or their determinant has the other sign there. So a step that changes such a sign is taken again, shorter.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeAlias

import casadi as ca
import numpy as np

from ..arrays import Array
from ..equations.batched import Batched
from ..equations.symbolic import column, nodes_of, which_depend
from .structure import incidence, nonlinear_unknowns, ordered_blocks

#: A sign that changes within this share of the time, or of a path, does so along the branch itself, as in sin(z)/z.
INSTANT = 1e-10

_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)

#: Maps a function to a quicker form of it.
Quickest: TypeAlias = Callable[[Batched], Callable[..., list[Array]]]


class BranchTestFunctions:
    """The denominators of the equations, and the determinant of each nonlinear block of their Jacobian.

    Blocks with more than `largest_block` unknowns are left out. The `jacobian` is derived if it is not given.
    """

    def __init__(
        self, z: ca.SX, constants: ca.SX, residuals: ca.SX, largest_block: float = np.inf, jacobian: ca.SX | None = None
    ) -> None:
        if jacobian is None:
            jacobian = ca.jacobian(residuals, z)
        #: Only these unknowns can have several roots.
        self.nonlinear = nonlinear_unknowns(jacobian, z)
        all_blocks = ordered_blocks(incidence(residuals, z)) if self.nonlinear.any() else []
        blocks = [
            block for block in all_blocks if self.nonlinear[block.unknowns[0]] and len(block.unknowns) <= largest_block
        ]
        #: The unknowns of each block that has a determinant here.
        self.blocks = [block.unknowns for block in blocks]
        #: The factors of denominators that hold any of those unknowns.
        self.poles = _denominators(residuals, column([z[i] for unknowns in self.blocks for i in unknowns]))
        matrices = [ca.densify(jacobian[block.equations, block.unknowns]) for block in blocks]
        self._values = Batched([z, constants], [self.poles, *matrices])

    def __call__(self, z: Array, p: Array, quickest: Quickest = lambda function: function) -> Array:
        """Return a row of signs for each root: those of the denominators, and then those of the determinants."""
        if not self.blocks:
            return np.zeros((len(z), 0))
        denominators, *matrices = quickest(self._values)(z, p)
        signs = [np.sign(denominators)]
        for entries, unknowns in zip(matrices, self.blocks):
            size = len(unknowns)
            sign, _ = np.linalg.slogdet(entries.reshape(-1, size, size))
            signs.append(sign)
        return np.column_stack(signs)


def _denominators(expression: ca.SX, symbols: ca.SX) -> ca.SX:
    """Return the distinct factors of all denominators in the `expression` that hold any of the `symbols`."""
    nodes = nodes_of(expression, (ca.OP_DIV, ca.OP_INV, *_POWERS)) if symbols.numel() else []
    by_hash: dict[int, ca.SX] = {}
    for node in nodes:
        denominator = _denominator_of(node)
        if denominator is not None:
            by_hash.update({factor.element_hash(): factor for factor in _factors(denominator)})
    factors = list(by_hash.values())
    holds_symbols = which_depend(column(factors), symbols)
    return column([factor for factor, holds in zip(factors, holds_symbols) if holds])


def _denominator_of(node: ca.SX) -> ca.SX | None:
    """Return what a quotient, a reciprocal or a negative power divides by. Any other power has no denominator."""
    if node.op() not in _POWERS:
        return node.dep(node.n_dep() - 1)
    exponent = node.dep(1)
    if exponent.is_constant() and float(exponent) < 0:
        return node.dep(0)
    return None


def _factors(product: ca.SX) -> Iterator[ca.SX]:
    """Yield the factors of a product. Of a square it yields the base, since only that can change its sign."""
    pending = [product]
    while pending:
        node = pending.pop()
        if node.is_op(ca.OP_MUL):
            pending += [node.dep(0), node.dep(1)]
        elif node.is_op(ca.OP_SQ) or node.is_op(ca.OP_NEG):
            pending.append(node.dep(0))
        else:
            yield node
