"""The saved form of the inputs that were logged during the runs of a table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..models.logs import LOG_AND_STEP, Log, Logged, with_log_numbers
from .codec import Content


def encode_logs(table: pd.DataFrame) -> Content:
    """Return each distinct log of the inputs once, and for each row the number of its log and of its step in that."""
    logs, numbers = with_log_numbers(table)
    return {
        "columns": logs[0].columns,
        "times": [log.times.tolist() for log in logs],
        "values": [log.values.tolist() for log in logs],
        "rows": numbers[list(LOG_AND_STEP)].to_numpy().tolist(),
        "begins_late": [log.begins_late for log in logs],
    }


def with_logs(table: pd.DataFrame, content: Content) -> pd.DataFrame:
    """Return the table with each logged input's cells pointing into the logs that `encode_logs` wrote."""
    columns = {name: list(members) for name, members in content["columns"].items()}
    begins_late = content.get("begins_late", [False] * len(content["times"]))  # Earlier releases did not save it.
    logs = [
        Log(columns, np.array(times, float), np.array(values, float).reshape(len(times), len(columns)), bool(is_late))
        for times, values, is_late in zip(content["times"], content["values"], begins_late, strict=True)
    ]
    rows = content["rows"]
    are_valid = all(np.isfinite(log.values).all() and (np.diff(log.times) >= 0).all() for log in logs)
    if not are_valid or not all(number >= 0 and 0 <= step < len(logs[number].times) for number, step in rows):
        raise ValueError("The logs are damaged.")
    cells = {}
    for column, members in enumerate(columns.values()):
        for member in members:
            cells[member] = [Logged(logs[number], step, column) for number, step in rows]
    return table.assign(**cells)
