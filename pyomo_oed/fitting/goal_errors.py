"""How precisely a fit knows the targets of a goal."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..criteria.goal import Goal, absolute_targets
from ..errors import warn
from .bands import CONFIDENCE
from .inference import Inference
from .released import has_active_bound, released_errors, released_quantiles


def goal_errors(goal: Goal, inference: Inference) -> pd.DataFrame:
    """Return a row for each target, with its ``estimate``, ``standard_error``, 95 % limits, ``allowed`` and ``unit``.

    The error is infinite where the data leave a target open. An estimate that has ended on a bound counts as uncertain,
    for itself and for all other targets. The error is NaN for a parameter that equal bounds hold, and for all targets
    of a fit that has not converged. The limits are ``lower`` and ``upper``, and a missing unit is "".
    """
    targets = absolute_targets(goal, inference.model, inference.theta)
    if targets.predictions is not None and targets.predictions.mismatch is not None:
        warn(f"The errors of the goal may be wrong: {targets.predictions.mismatch}.")
    errors = released_errors(inference, targets.gradients)
    margins = released_quantiles(inference, CONFIDENCE, targets.gradients) * errors
    limits = np.array([targets.values - margins, targets.values + margins])

    # The parameters come first.
    positions = [inference.model.parameters.names.index(name) for name in targets.parameters]
    count = len(positions)
    bounds = inference.local.bounds
    if has_active_bound(inference):
        limits[:, :count] = np.clip(limits[:, :count], bounds.lower[positions], bounds.upper[positions])
    else:  # Those of the fit's own table, which follow a log-normal prior.
        limits[:, :count] = np.array(inference.limits(CONFIDENCE))[:, positions]
    fixed = np.flatnonzero(~bounds.movable[positions])
    errors[fixed] = np.nan
    limits[:, fixed] = np.nan
    lower, upper = limits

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
