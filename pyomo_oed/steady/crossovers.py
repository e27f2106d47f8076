"""Mending the roots that a long stride has left on the wrong one of two branches that nearly meet."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, Ids
from .branches import follow
from .newton import Newton
from .sides import INSTANT, Sides

#: So many roots are tried for each way in which the signs differ, and at most that many in all.
_SAMPLE, _MOST_SAMPLED = 4, 32
#: Short enough to pass a sign that changes along the root itself.
_SHORTEST_STRIDE = INSTANT / 100


def without_crossovers(newton: Newton, sides: Sides, z: Array, p: Array, anchor: tuple[Array, Array]) -> Array:
    """The roots `z` for the constants `p`, kept to the branch of the `anchor`, which is one root and its constants.

    Those on other sides than the anchor are followed again, with care. That takes a hundred strides, so a sample goes
    first, and the rest only if that changes any.
    """
    differences = sides(z, p) * sides(*anchor) < 0
    if not len(suspects := np.flatnonzero(differences.any(axis=1))):
        return z
    z, p, last = np.vstack([z, anchor[0]]), np.vstack([p, anchor[1]]), len(z)

    def mend(ids: Ids, sources: Ids) -> Ids:
        walk = follow(newton, z[sources], p[sources], p[ids], _SHORTEST_STRIDE, sides=sides)
        better = walk.arrived & (newton.violated(walk.z, p[ids]) < 0)
        better &= (sides(walk.z, p[ids]) * sides(z[ids], p[ids]) < 0).any(axis=1)
        z[ids[better]] = walk.z[better]
        return np.asarray(ids[better])

    kinds = np.unique(differences[suspects], axis=0, return_inverse=True)[1].ravel()
    sample = np.sort(np.concatenate([suspects[kinds == kind][:_SAMPLE] for kind in np.unique(kinds)]))[:_MOST_SAMPLED]
    if len(mended := mend(sample, np.full(len(sample), last))):
        rest, trusted = np.setdiff1d(suspects, sample), np.append(np.setdiff1d(np.arange(len(z)), suspects), mended)
        spread = np.ptp(p, axis=0)
        places = p / np.where(spread > 0, spread, 1.0)
        mend(rest, trusted[KDTree(places[trusted]).query(places[rest])[1]])
    return z[:last]
