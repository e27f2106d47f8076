"""What a summary says of runs whose steady state lies on another branch than the model's own."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import listing
from ..models.evaluator import Evaluator
from ..sweep.job import compute
from ..sweep.swept import Swept


def branch_notes(model: Evaluator, thetas: Array, planned: pd.DataFrame, swept: Swept | None) -> list[str]:
    """Count the `swept` candidates on another branch, and name the `planned` runs that are. A Box has no count."""
    if not model.has_branches:
        return []
    off_branch = compute(model, thetas, planned).off_branch
    rows = [] if off_branch is None else np.flatnonzero(off_branch).tolist()
    runs = list(dict.fromkeys(f"({model.inputs.describe(planned.iloc[[row]])})" for row in rows))
    count = 0 if swept is None else swept.off_branch
    if not runs and not count:
        return []
    where = "on another branch than the model's own, which ends on the way there"
    if not runs:
        return [f"Steady states: {count:,} candidate(s) lie {where}. No planned run does."]
    if count:
        fact = f"{count:,} candidate(s) lie {where}. So do the planned runs at {listing(runs, len(runs))}."
    else:
        fact = f"the planned runs at {listing(runs, len(runs))} lie {where}."
    return [f"Steady states: {fact} To keep to one state, bound the variables or use where=."]
