"""Checks that go where no run has been, whatever the model expects there.

The default terms of `LackOfFit` follow the fitted model. After a wrong first guess that may respond in the wrong part
of the space, and would be checked only there. These terms are bumps at the points of a greedy maximin design, so a plan
for them takes the allowed runs that are nearest to the largest gaps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Array
from ..criteria.lack_of_fit import LackOfFit
from .coordinates import UnitCoordinates, distances
from .sites import Site, as_argument

#: The gaps are sought among so many random points.
_SAMPLES = 1000
#: A bump has fallen to a half at this distance, in units of the inputs' ranges.
_WIDTH = 0.1
#: There are at most so many bumps, since each adds a parameter for each output.
_MOST_BUMPS = 4


@dataclass(frozen=True, eq=False)
class _Bumps:
    """Cauchy kernels, whose long tails still rank the runs where a centre itself is not allowed."""

    coordinates: UnitCoordinates
    centres: Array

    def __call__(self, runs: pd.DataFrame) -> Array:
        points = self.coordinates.of(runs, len(runs)).astype(float)
        return np.asarray(1 / (1 + (distances(points, self.centres) / _WIDTH) ** 2))


def criterion_for_gaps(sites: Sequence[Site], tables: Sequence[pd.DataFrame], count: int) -> LackOfFit:
    """Return the criterion whose plan of `count` runs fills the largest gaps between the runs in the `tables`."""
    sites = [site for site in sites if site.coordinates.dimension]
    if not sites:
        return LackOfFit()
    random = np.random.default_rng(0)
    samples = [random.random((_SAMPLES, site.coordinates.dimension)) for site in sites]
    gaps = [_gaps(site, points, tables) for site, points in zip(sites, samples)]
    centres: list[list[Array]] = [[] for _ in sites]
    for _ in range(min(count, _MOST_BUMPS)):
        # Gaps in spaces of different dimensions compare as shares of the diagonal.
        widest = int(np.argmax([gap.max() / np.sqrt(site.coordinates.dimension) for site, gap in zip(sites, gaps)]))
        centre = samples[widest][gaps[widest].argmax()]
        centres[widest].append(centre)
        gaps[widest] = np.minimum(gaps[widest], np.linalg.norm(samples[widest] - centre, axis=1))
    terms = {site.rig: _Bumps(site.coordinates, np.array(own)) for site, own in zip(sites, centres) if own}
    return LackOfFit(as_argument(terms))


def _gaps(site: Site, points: Array, tables: Sequence[pd.DataFrame]) -> Array:
    """Return the distance from each point to the site's nearest run, or the diagonal if it has none."""
    runs = [site.runs_in(table) for table in tables]
    made = np.vstack([site.coordinates.of(table, len(table)).astype(float) for table in runs])
    return np.asarray(distances(points, made).min(axis=1, initial=np.sqrt(points.shape[1])))
