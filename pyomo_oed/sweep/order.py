"""The order in which a table of candidates is swept."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import Ids
from ..models.inputs import Inputs
from ..spaces.candidates import TableCandidates


def in_own_order(table: pd.DataFrame, inputs: Inputs) -> tuple[TableCandidates, Ids]:
    """Sorted, so that the user's order has no effect and each trajectory's times lie together; and that order."""
    present = [name for name in inputs.names if name in table]
    for name in present:
        inputs.check_levels(name, table[name].to_numpy())
    columns = [table[name].to_numpy() for name in sorted(present, key=lambda name: name == inputs.time)]
    keys = [column if column.dtype.kind in "biuf" else column.astype(str) for column in reversed(columns)]
    order = np.lexsort([np.zeros(len(table)), *keys])
    shared = [name for name in present if name != inputs.time] if inputs.time in present else None
    return TableCandidates(table.iloc[order], shared), order
