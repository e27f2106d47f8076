"""The minimax criterion Ψ(M) = maxᵤ Ψᵤ(M).

It has no gradient where two members tie, as they usually do at the optimum. Any mixture of the members lies below it,
and the least favourable mixture closes the gap. The multipliers of the smoothed maximum tend to that mixture.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array, Rows
from ..errors import listing
from .average import Composite
from .base import BuiltIn, Criterion, bind
from .estimation import Estimation
from .minorant import Local, Minorant
from .names import as_criteria
from .objective import Leaf, Objective, Values
from .smoothing import smooth_maximum


class Worst(BuiltIn):
    """Several aims, none neglected: the largest of some criteria.

    The members are compared by their values, so they should be on one scale, such as the relative variances of
    different parameters.

    Parameters
    ----------
    criteria : list of str or Criterion
        The members, such as ``["D", "A"]``. They may be composites themselves.

    Raises
    ------
    InputError
        If there is no member, or an unknown one.
    """

    def __init__(self, criteria: Sequence[str | Criterion]) -> None:
        self.criteria = as_criteria(criteria)

    def _bind(self, estimation: Estimation) -> Objective:
        return Maximum([bind(member, estimation) for member in self.criteria])

    def __str__(self) -> str:
        return f"worst of ({listing(self.criteria)})"


class Maximum(Composite):
    """The largest of some objectives."""

    smooth = False

    def __init__(self, parts: Sequence[Objective]) -> None:
        self.parts = parts

    def fold(self, of_leaf: Callable[[Leaf], Values]) -> Values:
        return np.max([part.fold(of_leaf) for part in self.parts], axis=0)

    def local(self, rows: Rows, weights: Array, smoothing: float = 0.0) -> Local | None:
        """Return the expansion of the smoothed maximum of the parts, by the chain rule."""
        parts = self._expand_parts(rows, weights, np.full(len(self.parts), smoothing))
        if parts is None:
            return None
        maximum = smooth_maximum(np.array([part.smoothed for part in parts]), smoothing)
        multipliers = maximum.multipliers
        sensitivities = np.array([part.sensitivity for part in parts])
        factor = maximum.hessian_factor(sensitivities)

        def hessian() -> Array:
            return factor.T @ factor + sum(multiplier * part.hessian() for multiplier, part in zip(multipliers, parts))

        def minorant(step: Array | None) -> Minorant:
            return Minorant.mix([part.minorant(step) for part in parts], maximum.mixture_after(sensitivities, step))

        return Local(
            value=max(part.value for part in parts),
            smoothed=maximum.value,
            scale=float(multipliers @ [part.scale for part in parts]),
            sensitivity=multipliers @ sensitivities,
            hessian=hessian,
            minorant=minorant,
            singular=any(part.singular for part in parts),
        )
