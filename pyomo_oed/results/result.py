"""A design, with the proof of how good it is."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..criteria.labels import positions
from ..errors import InputError, UnidentifiableError, listing, real_number
from .analysis import covariance

HISTORY_COLUMNS = ["iteration", "value", "gap", "points", "support", "scanned", "seconds"]


@dataclass(frozen=True)
class Setting:
    """What a result's summary and methods need to know of its problem. Plain data, so that it can be saved."""

    #: "weights", "plan", or "given" for a design that was evaluated.
    kind: str
    searched: bool
    candidates: int
    unsolved: int
    shortfall: str | None
    runs: int | None
    previous_runs: int
    nominal: list[float]
    relative: bool
    accuracy: float
    units: dict[str, str]
    outputs: list[str]
    #: Rows R with RᵀR the information, which keep the digits that the matrix itself loses.
    root: list[list[float]]
    #: What the audit of the sensitivities found wrong.
    mismatch: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`gap` bounds Ψ − Ψ* from above, and `efficiency` is a lower bound. See docs/reference.md for the fields."""

    design: pd.DataFrame
    value: float
    information: pd.DataFrame
    gap: float
    efficiency: float
    converged: bool
    certified: bool
    iterations: int
    history: pd.DataFrame
    excluded: pd.DataFrame
    criterion: str
    scenario_efficiency: pd.Series | None
    _setting: Setting
    # These need the model, so they are neither saved nor pickled.
    _sensitivity: Callable[[pd.DataFrame], tuple[Array, float]] | None = field(default=None)
    _levels: Callable[[], dict[str, Array]] | None = field(default=None)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_sensitivity": None, "_levels": None}

    def _covariance(self, runs: Any) -> Array:
        """Of the estimates, in the parameters' own units."""
        setting = self._setting
        if runs is None and setting.runs is None:
            raise InputError("This design has weights only. Say how many runs will be made, as in runs=20.")
        total = setting.previous_runs + (setting.runs or 0) if runs is None else real_number(runs, "runs")
        if total <= 0:
            raise InputError(f"runs must be positive, not {runs}.")
        scale = np.array(setting.nominal) if setting.relative else np.ones(len(setting.nominal))
        return covariance(np.array(setting.root), setting.accuracy) * scale * scale[:, None] / total

    def precision(self, runs: int | None = None) -> pd.DataFrame:
        """The expected standard errors after `runs` runs in all, earlier ones included; by default, as planned."""
        nominal, errors = np.array(self._setting.nominal), np.sqrt(np.diag(self._covariance(runs)))
        with np.errstate(divide="ignore"):
            table = {"nominal": nominal, "standard_error": errors, "relative_error": errors / np.abs(nominal)}
        return pd.DataFrame(table, index=self.information.index)

    def correlation(self) -> pd.DataFrame:
        """The expected correlations of the estimates."""
        matrix = self._covariance(1)
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(np.diag(matrix))
            return pd.DataFrame(matrix / errors / errors[:, None], self.information.index, self.information.columns)

    def runs_needed(self, relative_error: float | Mapping[str, float]) -> int:
        """Runs in all, in this design's proportions, for a relative standard error: of all parameters, or by name."""
        names, reached = list(self.information.index), self.precision(1)
        wanted = dict(relative_error) if isinstance(relative_error, Mapping) else dict.fromkeys(names, relative_error)
        goals = np.array([real_number(goal, "relative_error") for goal in wanted.values()])
        if not len(goals) or (goals <= 0).any() or (goals > 1).any():
            raise InputError("relative_error is a fraction above 0 and at most 1: 0.05 means 5 %.")
        reached = reached.iloc[positions(wanted, names, "relative_error")]
        if lost := list(reached.index[np.isinf(reached["standard_error"])]):
            raise UnidentifiableError(f"This design cannot estimate {listing(lost)}, however many runs are made.", lost)
        if unscaled := list(reached.index[~np.isfinite(reached["relative_error"])]):
            raise InputError(
                f"{listing(unscaled)} has no nonzero nominal value, so no relative error. Name the others in a dict."
            )
        return max(1, int(np.ceil(((reached["relative_error"] / goals) ** 2).max() * (1 - 1e-12))))

    def run_sheet(self, path: Any = None, *, seed: int = 0) -> pd.DataFrame:
        """One row a run, in random order, with an empty column for each output. Written to `path` if given."""
        from .run_sheet import write_sheet

        if "runs" not in self.design:
            raise InputError("A run sheet needs whole runs, and this design has weights. Use problem.exact(runs).")
        order = np.random.default_rng(seed).permutation(np.repeat(np.arange(len(self.design)), self.design["runs"]))
        sheet = self.design.drop(columns=["weight", "runs"]).iloc[order].reset_index(drop=True)
        if "run" not in sheet:
            sheet.insert(0, "run", np.arange(len(sheet)) + 1 + self._setting.previous_runs)
        empty = pd.DataFrame(np.nan, sheet.index, [name for name in self._setting.outputs if name not in sheet])
        sheet = pd.concat([sheet, empty], axis=1)
        units = "; ".join(f"{name} in {unit}" for name, unit in self._setting.units.items() if name in sheet)
        if units and "units" not in sheet:
            sheet["units"] = units
        if path is not None:
            write_sheet(sheet, path)
        return sheet

    def save(self, path: Any) -> None:
        """Write versioned JSON, which `load` reads back exactly."""
        from .saved import save

        save(self, path)

    def __repr__(self) -> str:
        from .summary import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from .summary import as_html

        return as_html(self)
