"""Made-up sensitivities in several scenarios, and a criterion in each of those."""

import numpy as np

from pyomo_oed.criteria.base import bind
from pyomo_oed.criteria.estimation import Estimation


def random_rows(seed, points, scenarios, outputs, size):
    """Return rows whose parameters have very different units."""
    random = np.random.default_rng(seed)
    return random.normal(size=(points, scenarios, outputs, size)) * np.geomspace(0.1, 10, size)


def leaves_of(criterion, rows, earlier=0):
    """Return the criterion in each scenario, after so many of the first points have been run."""
    size = rows.shape[3]
    leaves = []
    for scenario in range(rows.shape[1]):
        root = rows[:, scenario].reshape(-1, size) / np.sqrt(len(rows))
        estimation = Estimation([f"p{i}" for i in range(size)], root, 1e-12, root[:0], 1.0, scenario)
        if earlier:
            estimation = estimation.after(rows[:earlier, scenario].reshape(-1, size), 0.3)
        leaves.append(bind(criterion, estimation))
    return leaves
