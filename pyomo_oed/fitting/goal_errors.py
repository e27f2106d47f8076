"""How precisely a fit knows the targets of a goal."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..criteria.goal import Goal, absolute_targets
from ..errors import warn
from .bands import CONFIDENCE
from .inference import Inference
from .released import released_errors


def goal_errors(goal: Goal, inference: Inference) -> pd.DataFrame:
    """Return a row for each target, with its ``estimate``, ``standard_error``, 95 % limits, ``allowed`` and ``unit``.

    The error is infinite where the data leave a target open. It is NaN for a parameter that a bound holds, and for all
    targets of a fit that has not converged. The limits are ``lower`` and ``upper``, and a missing unit is "".
    """
    targets = absolute_targets(goal, inference.model, inference.theta)
    if targets.predictions is not None and targets.predictions.mismatch is not None:
        warn(f"The errors of the goal may be wrong: {targets.predictions.mismatch}.")
    errors = released_errors(inference, targets.gradients)
    margins = inference.quantiles(CONFIDENCE, targets.gradients) * errors
    lower = targets.values - margins
    upper = targets.values + margins

    # The parameters come first, and have the figures of the fit's own table.
    positions = [inference.model.parameters.names.index(name) for name in targets.parameters]
    count = len(positions)
    errors[:count] = np.sqrt(np.diag(inference.covariance))[positions]
    lower[:count], upper[:count] = np.array(inference.limits(CONFIDENCE))[:, positions]

    everything = range(len(errors))
    columns = {
        "estimate": targets.values,
        "standard_error": errors,
        "lower": lower,
        "upper": upper,
        "allowed": targets.allowed,
        "unit": [targets.units.get(targets.name(position), "") for position in everything],
    }
    return pd.DataFrame(columns, pd.Index([targets.label(position) for position in everything], name="target"))
