"""The roots that a batch of candidates has so far, and how each was reached."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, Ids, Mask, selected
from .linearisation import Roots
from .newton import Newton
from .root_choice import values_differ

# The status of a candidate's root. A higher one replaces a lower one.
#: No root is known.
NO_ROOT = 0
#: The only root that is known breaks a bound.
OUTSIDE_BOUNDS = 1
#: There is a root within the bounds.
WITHIN_BOUNDS = 2


class Neighbours(NamedTuple):
    """The nearest neighbour of each of some candidates."""

    distances: Array
    ids: Ids


class RootTable:
    """Holds a row for each candidate, whose constants are `p`, and then one for the `reference` if there is one."""

    def __init__(self, newton: Newton, p: Array, reference: Roots) -> None:
        self._newton = newton
        #: The number of candidates.
        self.count = len(p)
        self.z = np.full((len(p) + len(reference.z), newton.size), np.nan)
        self.z[len(p) :] = reference.z
        self.p = np.vstack([p, reference.p])
        self.status = np.append(np.full(len(p), NO_ROOT), np.full(len(reference.p), WITHIN_BOUNDS))
        #: The row whose root defines the model's branch: the reference, or else the first root; −1 while there is none.
        self.origin = len(p) if len(reference.p) else -1
        #: Which roots lie on another branch than the origin does.
        self.off_branch: Mask = np.zeros(len(self.p), bool)
        #: The row from which continuation reached each candidate, or −1.
        self.parents = np.full(len(self.p), -1)
        spread = np.ptp(self.p, axis=0)
        #: The constants, scaled so that distances count each alike.
        self.coordinates = self.p / np.where(spread > 0, spread, 1.0)

    @property
    def has_origin(self) -> bool:
        return self.origin >= 0

    def solved(self) -> Ids:
        """Return the rows that have a root within the bounds, the reference among them."""
        return np.flatnonzero(self.status == WITHIN_BOUNDS)

    def solved_candidates(self) -> Ids:
        """Return the candidates that have a root within the bounds."""
        return np.flatnonzero(self.status[: self.count] == WITHIN_BOUNDS)

    def nearest(self, ids: Ids, among: Ids) -> Neighbours:
        """Return the row `among` some that lies nearest to each of `ids`."""
        distances, positions = KDTree(self.coordinates[among]).query(self.coordinates[ids])
        return Neighbours(distances, among[positions])

    def roots(self, ids: Ids) -> Roots:
        """Return a copy of these rows' roots and constants."""
        return Roots(self.z[ids], self.p[ids])

    def accept(self, ids: Ids, z: Array, is_root: Mask, sources: Ids | None = None) -> Ids:
        """Take those roots among `z` that improve the status of the candidates `ids`.

        If continuation has reached them, `sources` are the rows where it started. Return the candidates that have
        gained a root within the bounds.
        """
        status = np.where(is_root, OUTSIDE_BOUNDS, NO_ROOT)
        if is_root.any():
            is_inside = self._newton.is_within_bounds(selected(z, is_root), self.p[ids[is_root]])
            status[is_root] = np.where(is_inside, WITHIN_BOUNDS, OUTSIDE_BOUNDS)
        is_better = status > self.status[ids]
        improved = ids[is_better]
        self.z[improved] = selected(z, is_better)
        self.status[improved] = status[is_better]
        if sources is None:
            self.parents[improved] = -1
            self.off_branch[improved] = False
        else:
            self.parents[improved] = sources[is_better]
            self.off_branch[improved] = self.off_branch[sources[is_better]]
        return np.asarray(ids[is_better & (status == WITHIN_BOUNDS)])

    def move_onto_branch(self, ids: Ids, z: Array) -> None:
        """Replace the roots of these candidates by ones that are known to lie on the origin's branch."""
        self.z[ids] = z
        self.off_branch[ids] = False

    def is_other_root(self, z: Array, ids: Ids) -> Mask:
        """Return which of the roots `z` are others than those that the rows `ids` have."""
        differs = np.asarray(values_differ(z, self.z[ids], 0.0).any(axis=1))
        if differs.any():  # Only these need their rounding error, which costs a factorisation.
            rounding_error = self._newton.rounding_error(*self.roots(ids[differs]))
            differs[differs] = values_differ(z[differs], self.z[ids[differs]], 2 * rounding_error).any(axis=1)
        return differs
