"""An objective as a function of some of a design's runs, while the others stay as they are."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from ..arrays import Array, Ids, Rows, stack_weighted
from .objective import Leaf, Objective
from .stack import LeafStack


def conditional(objective: Objective, fixed: Rows, weights: Array, share: float, columns: Ids) -> Objective:
    """Return the objective of the runs that make up this `share` of a design, beside the `fixed` ones.

    The `weights` are the fixed runs' shares of the whole design, and those of the free runs sum to one. The free runs
    respond to some parameters only, so their rows have just these `columns`.
    """

    def change(term: Any) -> Any:
        changed = copy.copy(term)
        changed.transform = np.sqrt(share) * term.transform[..., columns, :]
        if isinstance(term, LeafStack):
            whitened = term.whiten(fixed) * np.sqrt(weights)[:, None, None]
            changed.prior = np.concatenate([term.prior, whitened.reshape(len(term), -1, term.rank)], axis=1)
            return changed
        assert isinstance(term, Leaf)
        changed.prior = np.vstack([term.prior, stack_weighted(term.whiten(fixed), weights)])
        changed.basis = copy.copy(term.basis)
        further_columns = len(term.transform) - len(term.basis.forward)
        changed.basis.forward = np.pad(term.basis.forward, [(0, further_columns), (0, 0)])[columns]
        return changed

    return objective.with_terms(change)
