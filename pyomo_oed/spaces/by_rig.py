"""A function of the user's that is written for all rigs, as one for the candidates of a single rig.

It gets that rig's own columns, and the column `RIG`. A column of another rig is empty there, as it is in a design.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import listing
from ..tables.rig_frames import RIG
from .where import ForeignColumnError, with_constant


@dataclass(frozen=True)
class OnRig:
    """The function on one rig."""

    function: Callable[[pd.DataFrame], Any]
    rig: str
    #: The columns that only other rigs have. None stands for any, while their outputs are not known yet.
    foreign: Collection[str] | None = None

    def __call__(self, frame: pd.DataFrame) -> Any:
        frame = with_constant(frame, RIG, self.rig)
        if not isinstance(frame, pd.DataFrame):  # A stand-in has every column, with unknown values.
            return self.function(frame)
        answer, missing = self.answer(frame)
        if missing:
            self._check(np.asarray(answer), frame, missing)
        return answer

    def answer(self, frame: pd.DataFrame) -> tuple[Any, list[str]]:
        """Return the function's answer for a frame with the column `RIG`, and the other rigs' columns that it read."""
        missing: list[str] = []
        while True:
            try:
                return self.function(frame.assign(**dict.fromkeys(missing, np.nan))), missing
            except (KeyError, AttributeError) as error:
                name = _lacking_column(error)
                is_foreign = self.foreign is None or name in self.foreign
                if name is None or name in frame or name in missing or not is_foreign:
                    raise
                missing.append(name)

    def _check(self, answer: np.ndarray, frame: pd.DataFrame, missing: list[str]) -> None:
        """Raise a ForeignColumnError if the `missing` columns have spoilt the answer."""

    def reads(self, frame: pd.DataFrame, name: str) -> bool:
        """Say whether the function needs this column of a frame that has the column `RIG`."""
        _, missing = self.answer(frame)
        try:
            self.function(frame.assign(**dict.fromkeys(missing, np.nan)).drop(columns=name, errors="ignore"))
        except (KeyError, AttributeError, NameError):
            return True
        return False


def _lacking_column(error: KeyError | AttributeError) -> str | None:
    """Return the name that a DataFrame was asked for in vain, if that is the cause of the error."""
    if isinstance(error, AttributeError):
        return error.name if isinstance(error.obj, pd.DataFrame) else None
    return error.args[0] if len(error.args) == 1 and isinstance(error.args[0], str) else None


class WhereOnRig(OnRig):
    """A ``where=`` on one rig. It must not rule a run out for lacking what only another rig has."""

    def _check(self, answer: np.ndarray, frame: pd.DataFrame, missing: list[str]) -> None:
        if answer.dtype != bool or answer.all():
            return
        for extreme in (-np.inf, np.inf):
            with np.errstate(all="ignore"):
                at_extreme = np.asarray(self.function(frame.assign(**dict.fromkeys(missing, extreme))), bool)
            if (at_extreme & ~answer).any():
                raise self.excludes_error(missing)

    def excludes_error(self, missing: list[str]) -> ForeignColumnError:
        """Return the error for runs that are ruled out because their rig has not these columns."""
        return ForeignColumnError(
            f"where= reads {listing(map(repr, missing))}, which this rig has not, and would rule out its runs for "
            'that. Check the spelling, or give each rig its own condition, as in where={"name of the rig": function}.'
        )


class CostOnRig(OnRig):
    """A Budget's cost on one rig."""

    def _check(self, answer: np.ndarray, frame: pd.DataFrame, missing: list[str]) -> None:
        if answer.dtype.kind == "f" and not np.isfinite(answer).all():
            raise lacks_cost_error(missing[0], self.rig)


def lacks_cost_error(column: str, rig: str) -> ForeignColumnError:
    """Return the error for a cost that rests on a column of other rigs only."""
    return ForeignColumnError(
        f"A Budget's cost needs {column!r}, which this rig has not. Give its candidates that column; or say what its "
        f'runs cost, as in Budget(lambda df: np.where(df["{RIG}"] == "{rig}", 0, df["{column}"]), ...).'
    )
