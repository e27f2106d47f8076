"""The structural index of a DAE, by the signature method.

J. D. Pryce, A simple structural analysis method for DAEs, BIT 41 (2001).
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...arrays import Ids
from ...equations.matching import minimum_cost_matching


def differentiations(orders: sparse.csr_matrix) -> Ids:
    """Return how often each equation must be differentiated until all determine the highest derivatives.

    An entry of the square matrix `orders` is 1 where the equation holds the variable, and 2 where it holds its
    derivative. It must have a perfect matching. The index is above one unless the result is all zero.
    """
    costs = orders.copy()
    costs.data = 3 - costs.data
    variable_of = minimum_cost_matching(costs)
    entries = orders.tocoo()
    matched_orders = np.asarray(orders[np.arange(len(variable_of)), variable_of]).ravel()
    counts = np.zeros(len(variable_of))
    while True:
        highest = np.zeros(len(variable_of))
        np.maximum.at(highest, entries.col, entries.data + counts[entries.row])
        raised = highest[variable_of] - matched_orders
        if (raised == counts).all():
            return counts.astype(np.int64)
        counts = raised
