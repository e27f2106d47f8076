"""A criterion bound to one problem: a convex function of the weights, with its certificates.

`rows` is always an array (points, scenarios, outputs, d) of noise-weighted Jacobians.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import brentq

from ..arrays import Array, squared_norms

if TYPE_CHECKING:
    from .leaf import Leaf


@dataclass(frozen=True)
class Minorant:
    """The certificate: Ψ ≥ constant − Σ w φ(x) for every design, with φ(x) = Σ ‖F(x) L‖².

    It holds wherever it came from, so the proof never depends on a solver having converged.
    `roots` maps a scenario to its L.
    """

    constant: float
    roots: dict[int, Array]

    def slopes(self, rows: Array) -> Array:
        """φ at each point."""
        return sum((squared_norms(rows[:, s], root) for s, root in self.roots.items()), np.zeros(len(rows)))

    @staticmethod
    def mix(parts: Sequence[Minorant], weights: Array, offset: float = 0.0) -> Minorant:
        """The minorant of a weighted sum."""
        columns: dict[int, list[Array]] = {}
        for part, weight in zip(parts, weights):
            for scenario, root in part.roots.items():
                columns.setdefault(scenario, []).append(np.sqrt(weight) * root)
        constant = offset + sum(weight * part.constant for part, weight in zip(parts, weights))
        return Minorant(float(constant), {s: np.hstack(blocks) for s, blocks in columns.items()})


@dataclass(frozen=True)
class Local:
    """An objective near given weights. Derivatives are those of the smoothed value."""

    value: float
    smoothed: float
    #: −dΨ(cM)/dc at c = 1: the natural unit of gaps and tolerances.
    scale: float
    #: φ = −∂Ψ/∂w at each point.
    slopes: Array
    hessian: Callable[[], Array]
    #: Takes the next Newton step, or None. The step corrects the dual weights of a kink, which
    #: rounding would otherwise spoil when the smoothing is small.
    minorant: Callable[[Array | None], Minorant]
    singular: bool = False


class Objective(ABC):
    """A leaf, or a sum or maximum of objectives."""

    smooth: bool

    @abstractmethod
    def local(self, rows: Array, weights: Array, smoothing: float = 0.0) -> Local | None:
        """The objective near `weights`; None where it is infinite."""

    @abstractmethod
    def fold(self, of_leaf: Callable[[Leaf], Any]) -> Any:
        """The objective's value from the values of its leaves, which may be arrays."""

    @abstractmethod
    def leaves(self) -> list[Leaf]:
        """The simple criteria that this one is made of."""

    def value(self, rows: Array, weights: Array, times: float = 1.0) -> float:
        """Ψ, with all information multiplied by `times`."""
        return float(self.fold(lambda leaf: leaf.own_value(rows, weights, times)))

    def gap_for(self, rows: Array, weights: Array, efficiency: float) -> float:
        """The gap that proves `efficiency`."""
        return self.value(rows, weights) - self.value(rows, weights, 1 / efficiency)

    def efficiency(self, rows: Array, weights: Array, best: float) -> float:
        """The e for which 1/e times this design's information reaches the value `best`.

        This is the usual D-, A- or E-efficiency, and is defined for any other criterion too.
        """

        def excess(log_times: float) -> float:
            return self.value(rows, weights, float(np.exp(log_times))) - best

        start = excess(0.0)
        if start <= 0:
            return 1.0
        if not np.isfinite(start):
            return 0.0
        for upper in (1e-5, 1.0, 5.0, 50.0):
            if excess(upper) <= 0:
                return float(np.exp(-brentq(excess, 0.0, upper, xtol=1e-16, rtol=1e-14, disp=False)))
        return 0.0

    @property
    def rounding(self) -> float:
        """The relative rounding error of a slope."""
        return max(leaf.basis.rounding for leaf in self.leaves())
