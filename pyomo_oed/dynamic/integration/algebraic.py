"""The algebraic variables at the start of a segment, from which either integrator sets out."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from ...arrays import Array, Ids
from ...equations.batched import Batched
from ...equations.symbolic import column
from ...steady.root_sweep import NO_ROOT
from ...steady.roots import RootFinder
from ...steady.square import SquareSystem
from .augmented import Augmented
from .passage import Leg

#: The pivots are chosen from this many lanes.
_SAMPLE = 8
#: An entry that is zero for now counts as this, so that every pivot that could ever serve is possible.
_VANISHING = 1e-200


class AlgebraicStart:
    def __init__(self, system: Augmented) -> None:
        plain, family = system.plain, system.family
        self._states, self._constants, self._width = (
            part.numel() for part in (plain.states, plain.constants, system.algebraic)
        )
        known = ca.vertcat(plain.states, plain.time, plain.constants)
        square = SquareSystem(
            plain.algebraic, known, plain.residuals, plain.lower, plain.upper, family.start, family.names, column([]),
            equations=[f"for {name}" for name in family.names],
        )  # fmt: skip
        self._roots = RootFinder(square, np.full(known.numel(), np.nan))
        self._residuals = Batched([system.states, system.algebraic, system.constants, system.time], [system.residuals])
        jacobian = ca.jacobian(plain.residuals, plain.algebraic)
        self._jacobian, self._entries = Batched([plain.algebraic, known], [jacobian]), jacobian.sparsity().get_triplet()

    def _known(self, leg: Leg) -> Array:
        times = np.full((len(leg.states), 1), leg.start)
        return np.hstack([leg.states[:, : self._states], times, leg.constants[:, : self._constants]])

    def solve(self, leg: Leg, guess: Array | None) -> Array:
        """With their sensitivities; NaN where there are none."""
        known, size, count = self._known(leg), self._roots.newton.size, len(leg.states)
        z, found, _ = self._roots.solve(known, guess)
        z[found == NO_ROOT] = np.nan
        augmented = np.zeros((count, self._width))
        augmented[:, :size] = z
        if self._width > size:
            residuals = self._residuals(leg.states, augmented, leg.constants, np.full((count, 1), leg.start))[0]
            forcing = residuals[:, size:].reshape(count, size, -1)
            augmented[:, size:] = -self._roots.newton.back_solve(z, known, forcing).reshape(count, -1)
        return augmented

    def pivots(self, leg: Leg) -> Ids:
        """The equation for each variable, such that the product of their slopes is largest."""
        size, sample = self._roots.newton.size, leg[np.linspace(0, len(leg.states) - 1, _SAMPLE).astype(int)]
        slopes = np.abs(self._jacobian(sample.algebraic[:, :size], self._known(sample))[0])
        logarithms = np.log(np.nan_to_num(slopes).clip(_VANISHING)).mean(axis=0)
        equations, variables = self._entries
        costs = sparse.csr_matrix((logarithms.max() + 1 - logarithms, (variables, equations)), (size, size))
        return np.asarray(min_weight_full_bipartite_matching(costs)[1], dtype=np.int64)
