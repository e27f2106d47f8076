"""How long the tape of a factorisation may be, and a forecast that spares the attempt where it would be longer."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy import sparse

from ..block_lu import BlockLu
from ..newton_rules import PivotPoint

#: A factorisation may have this many instructions for each nonzero. With more fill, SuperLU's dense kernels do better.
_INSTRUCTIONS_PER_NONZERO = 60
#: It may always have this many more, as a dense block of some fifty unknowns needs.
_FREE_INSTRUCTIONS = 50_000
#: It may never have more than this many, which take a few seconds to write.
_MOST_INSTRUCTIONS = 2_000_000
#: From this many unknowns on, an attempt in vain takes seconds, and the forecast hundredths of one.
_LARGE_SYSTEM = 1000
#: On the gallery's large flowsheets, SuperLU takes up to about this many times the multiplications of the tape.
_EXCESS_OF_SUPERLU = 5


def most_instructions(nonzeros: int) -> int:
    """Return how many instructions the factorisation of a matrix with so many `nonzeros` may have."""
    return min(_INSTRUCTIONS_PER_NONZERO * nonzeros + _FREE_INSTRUCTIONS, _MOST_INSTRUCTIONS)


def has_too_much_fill(pattern: ca.Sparsity, point: PivotPoint) -> bool:
    """Return whether SuperLU's factors show that a tape for this Jacobian would be too long, as that of a PDE is."""
    if pattern.size1() < _LARGE_SYSTEM:
        return False
    matrix = sparse.csc_matrix((point.nonzeros, pattern.row(), pattern.colind()), pattern.shape)
    scaled = point.nonzeros * np.repeat(point.column_scale, np.diff(matrix.indptr))
    scaled /= np.bincount(matrix.indices, np.abs(scaled))[matrix.indices]
    if not np.isfinite(scaled).all():
        return False
    return BlockLu(matrix).count_multiplications(scaled) > _EXCESS_OF_SUPERLU * most_instructions(len(scaled))
