"""One criterion subject to upper bounds on others: minimise Ψ₀ such that each excess gᵢ = (Ψᵢ − cᵢ)/uᵢ is at most zero.

The algorithms get the exact penalty function Ψ₀ + ρ max(0, g₁, g₂, …), as in chapter 17 of Nocedal and Wright (2006).
It is convex, it equals Ψ₀ wherever the bounds are kept, and it has the same minimum once ρ exceeds the sum of the
Lagrange multipliers λ.

Smoothing that maximum gives a logarithmic barrier for the bounds, whose multipliers tend to λ. The minorant is that of
the Lagrangian Ψ₀ + Σ λᵢ gᵢ, and so bounds all designs that keep the bounds, whatever ρ is.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ..arrays import Array, Rows
from .minorant import Local, Minorant
from .objective import ALLOWED_EXCESS, Leaf, Objective, Term, Values
from .smoothing import smooth_maximum

#: A design that breaks a bound loses this multiple of the criterion's scale, and as much again for each unit of excess.
#: It then ranks behind all that keep the bounds, however narrowly it fails.
_FORFEIT = 1e6
#: A smoothed maximum lies below the true one by up to ln(1/π) smoothings for each piece, and π falls to about 1e-13.
#: So the barrier of the bounds has this weight for each piece, which keeps a design that much further inside.
_WEIGHT_A_PIECE = 30


@dataclass(frozen=True)
class Bound:
    """The constraint that an objective is at most `level`."""

    objective: Objective
    level: float
    #: The change in the objective that one unit of the logarithm of its efficiency is worth.
    unit: float
    #: The level rests on an optimum that is known only to within its gap. The true one is higher by at most this.
    doubt: float = 0.0

    def repeated(self, times: float) -> Bound:
        """Return the bound on a design whose information counts `times` over."""
        return replace(self, objective=self.objective.repeated(times))

    def excess(self, values: Values) -> Values:
        """Return by how much these values of the objective exceed the level, as a share of efficiency."""
        return (values - self.level) / self.unit


class Constrained(Objective):
    """The `main` objective, with a penalty for breaking the `bounds`.

    `local` expands the convex penalty function. The values by which designs are compared are the same where the bounds
    are kept, and above the `ceiling` elsewhere.
    """

    smooth = False

    def __init__(self, main: Objective, bounds: Sequence[Bound], scale: float, penalty: float) -> None:
        """`scale` is that of the main objective at a typical design, and `penalty` is ρ."""
        self.main = main
        self.bounds = bounds
        self._scale = scale
        self.penalty = penalty
        self.ceiling = _FORFEIT * scale / 2
        kinked = [bound.objective for bound in bounds if not bound.objective.smooth]
        self._has_kinked_bounds = bool(kinked)
        pieces = [sum(leaf.basis.rank for leaf in objective.leaves()) for objective in kinked]
        self._barrier_weight = _WEIGHT_A_PIECE * max(pieces, default=1)
        #: An estimate of each bound's multiplier, as a share of ρ.
        self._multipliers = np.ones(len(bounds))

    @property
    def _parts(self) -> list[Objective]:
        return [self.main, *(bound.objective for bound in self.bounds)]

    def leaves(self) -> list[Leaf]:
        """Return the leaves by rank. Where one must stand for its scenario, the last then sees all the columns."""
        return sorted((leaf for part in self._parts for leaf in part.leaves()), key=lambda leaf: leaf.basis.rank)

    def terms(self) -> Sequence[Term]:
        return [term for part in self._parts for term in part.terms()]

    def repeated(self, times: float) -> Objective:
        bounds = [bound.repeated(times) for bound in self.bounds]
        return Constrained(self.main.repeated(times), bounds, self._scale, self.penalty)

    def with_terms(self, change: Callable[[Any], Any]) -> Objective:
        bounds = [replace(bound, objective=bound.objective.with_terms(change)) for bound in self.bounds]
        return Constrained(self.main.with_terms(change), bounds, self._scale, self.penalty)

    def fold(self, of_leaf: Callable[[Leaf], Values]) -> Values:
        excesses = [bound.excess(bound.objective.fold(of_leaf)) for bound in self.bounds]
        return self.main.fold(of_leaf) + self._forfeit(excesses)

    def fold_terms(self, of_term: Callable[[Term], Array]) -> Array:
        excesses = [bound.excess(bound.objective.fold_terms(of_term)) for bound in self.bounds]
        return self.main.fold_terms(of_term) + self._forfeit(excesses)

    def value(self, rows: Rows, weights: Array, times: float = 1.0) -> float:
        """Return the value. The bounds are judged on the design as it is, whatever `times` says."""
        return float(self.main.value(rows, weights, times) + self._forfeit(self._excesses(rows, weights)))

    def gap_for(self, rows: Rows, weights: Array, efficiency: float) -> float:
        return self.main.gap_for(rows, weights, efficiency)

    def largest_excess(self, rows: Rows, weights: Array) -> float:
        return max(self._excesses(rows, weights))

    def relaxed(self, penalty: float) -> Objective:
        relaxed = _Relaxed(self.main, self.bounds, self._scale, penalty)
        relaxed.ceiling = np.inf
        return relaxed

    def tuned_to(self, local: Local) -> Objective:
        """A bounded criterion counts with its multiplier, so its kink must be smoothed by the inverse of that.

        Otherwise the barrier of its pieces is far weaker than the others, and Newton's method jams at the kink.
        """
        if not self._has_kinked_bounds or local.multipliers is None:
            return self
        tuned = copy.copy(self)
        tuned._multipliers = local.multipliers  # noqa: SLF001
        return tuned

    def _excesses(self, rows: Rows, weights: Array) -> list[float]:
        return [bound.excess(bound.objective.value(rows, weights)) for bound in self.bounds]

    def _forfeit(self, excesses: Sequence[Values]) -> Values:
        largest = np.max(excesses, axis=0)
        return cast(Values, np.where(largest <= ALLOWED_EXCESS, 0.0, _FORFEIT * self._scale * (1 + largest))[()])

    def local(self, rows: Rows, weights: Array, smoothing: float = 0.0) -> Local | None:
        """Return the expansion of the penalty function. The first piece of its maximum is the constant zero."""
        factors = self.penalty / np.array([bound.unit for bound in self.bounds])
        expansions = [
            part.local(rows, weights, part_smoothing)
            for part, part_smoothing in zip(self._parts, [smoothing, *(smoothing / (factors * self._multipliers))])
        ]
        parts = [local for local in expansions if local is not None]
        if len(parts) < len(expansions):
            return None
        main, *bounded = parts
        levels = np.array([bound.level for bound in self.bounds])
        pieces = factors * (np.array([part.smoothed for part in bounded]) - levels)
        maximum = smooth_maximum(np.append(0.0, pieces), self._barrier_weight * smoothing)
        sensitivities = np.array([part.sensitivity for part in bounded]) * factors[:, None]
        sensitivities = np.vstack([np.zeros(len(weights)), sensitivities])
        # The Lagrangian is the sum of the parts with these coefficients.
        coefficients = np.append(1.0, factors * maximum.multipliers[1:])

        def hessian() -> Array:
            factor = maximum.hessian_factor(sensitivities)
            return factor.T @ factor + sum(share * part.hessian() for share, part in zip(coefficients, parts))

        def minorant(step: Array | None) -> Minorant:
            shares = maximum.mixture_after(sensitivities, step)[1:]
            multipliers = factors * shares
            minorants = [part.minorant(step) for part in parts]
            lagrangian = Minorant.mix(minorants, np.append(1.0, multipliers), -float(multipliers @ levels))
            doubt = float(multipliers @ [bound.doubt for bound in self.bounds])
            return replace(lagrangian, doubt=doubt, price_of_bounds=self.penalty * float(shares.sum()))

        largest_excess = max(bound.excess(part.value) for bound, part in zip(self.bounds, bounded))
        return Local(
            value=main.value + self.penalty * max(largest_excess, 0.0),
            smoothed=main.smoothed + maximum.value,
            scale=float(coefficients @ [part.scale for part in parts]),
            sensitivity=main.sensitivity + maximum.multipliers @ sensitivities,
            hessian=hessian,
            minorant=minorant,
            singular=any(part.singular for part in parts),
            multipliers=maximum.multipliers[1:],
        )


class _Relaxed(Constrained):
    """The penalty function itself, by which a plan may break a bound if it gains enough."""

    def _forfeit(self, excesses: Sequence[Values]) -> Values:
        return self.penalty * np.maximum(np.max(excesses, axis=0), 0.0)
