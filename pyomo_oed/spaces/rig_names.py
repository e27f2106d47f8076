"""The names with which a function of the user's compares the column `RIG`. A misspelt one is just never equal."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import pandas as pd

from ..tables.rig_frames import RIG
from .by_rig import OnRig


def compared_names(function: Callable[[pd.DataFrame], Any], example: pd.DataFrame, rig: str) -> list[str]:
    """Return the texts that the function tests the column for, by ``==``, ``!=`` or ``isin``, on one run of a rig."""
    compared: list[object] = []

    class WatchedColumn(pd.Series):
        def __eq__(self, other: object) -> Any:
            compared.append(other)
            return super().__eq__(other)

        def __ne__(self, other: object) -> Any:
            compared.append(other)
            return super().__ne__(other)

        def isin(self, values: Iterable[Any]) -> Any:
            listed = list(values)
            compared.extend(listed)
            return super().isin(listed)

    class WatchedFrame(pd.DataFrame):
        def __getitem__(self, key: Any) -> Any:
            column = super().__getitem__(key)
            return WatchedColumn(column) if isinstance(key, str) and key == RIG else column

    with suppress(Exception):  # Any fault of its own shows when it gets the candidates.
        OnRig(lambda frame: function(WatchedFrame(frame)), rig).answer(example.assign(**{RIG: rig}))
    return list(dict.fromkeys(name for name in compared if isinstance(name, str)))
