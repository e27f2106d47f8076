"""What an information matrix says about the parameters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Array
from ..criteria.basis import Basis


def covariance(root: Array, accuracy: float) -> Array:
    """The inverse of RᵀR. A parameter that it cannot estimate has infinite variance, and NaN beside it."""
    basis = Basis(root, accuracy)
    matrix = basis.forward @ basis.forward.T
    lost = np.flatnonzero(basis.obstacles(np.eye(len(matrix))).any(axis=0))
    matrix[lost], matrix[:, lost] = np.nan, np.nan
    matrix[lost, lost] = np.inf
    return matrix


def ranking(root: Array, units: Array, names: Sequence[str], accuracy: float) -> pd.DataFrame:
    """Ranks the columns of `root` times `units` by orthogonalisation: each next is the one that adds most."""
    columns = root * units
    effects = np.linalg.norm(columns, axis=0)
    rest = columns.copy()
    chosen: list[int] = []
    own = np.zeros(len(names))
    while True:
        lengths = np.linalg.norm(rest, axis=0)
        lengths[(lengths <= 10 * accuracy * effects) | (own > 0)] = 0
        best = int(lengths.argmax())
        if not lengths[best]:
            break
        chosen.append(best)
        own[best], direction = lengths[best], rest[:, best] / lengths[best]
        for _ in range(2):  # twice, or rounding would leave some of it
            rest -= np.outer(direction, direction @ rest)
    order = [*chosen, *(j for j in range(len(names)) if j not in chosen)]
    mimics = dict.fromkeys(range(len(names)), "")
    for j in order[len(chosen) :]:
        if effects[j] == 0:
            mimics[j] = "no effect"
            continue
        shares = np.linalg.lstsq(columns[:, chosen] / effects[chosen], columns[:, j] / effects[j], rcond=None)[0]
        terms = [(share * effects[j] / effects[i], names[i]) for i, share in zip(chosen, shares) if abs(share) > 1e-6]
        mimics[j] = " ".join(f"{factor:+.4g} {name}" for factor, name in terms)
    table = {
        "effect": effects[order],
        "own_effect": own[order],
        "estimable": np.isfinite(np.diag(covariance(root, accuracy)))[order],
        "confounded_with": [mimics[j] for j in order],
    }
    return pd.DataFrame(table, index=pd.Index([names[j] for j in order], name="parameter"))
