"""The user's scaling factors, and which of them a solve is to apply."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyomo.core.base.suffix import SuffixFinder

from ..arrays import Array
from ..hints import Member


@dataclass(frozen=True)
class Scaling:
    """What a solve is asked to do."""

    variables: bool = False
    rows: bool = False
    #: As WaterTAP's solver does: a row without a factor is scaled down until its largest slope is this.
    largest_slope: float | None = None
    least_factor: float = 1e-8
    #: Pyomo's writer applies a negative factor of a row or a variable, whereas Ipopt ignores it.
    by_writer: bool = False


def factors_of(components: Sequence[Member]) -> Array:
    """Return the sizes of the scaling factors, with NaN where there is none, or it is zero."""
    factors = signed_factors_of(components)
    return np.where(factors == 0, np.nan, np.abs(factors))


def signed_factors_of(components: Sequence[Member]) -> Array:
    """Return the entries of the `scaling_factor` Suffixes, with NaN where there is none."""
    finder = SuffixFinder("scaling_factor")
    return np.array([np.nan if (factor := finder.find(c)) is None else float(factor) for c in components])
