"""Runs that have been made already."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from ..arrays import Array, Rows, compressed, stacked
from ..errors import InputError
from ..hints import TableLike
from ..tables.counts import counts_of
from .experiments import Experiments


@dataclass(frozen=True)
class EarlierRuns:
    points: pd.DataFrame
    rows: Rows
    counts: Array

    @staticmethod
    def read(experiments: Experiments, thetas: Array, table: TableLike | None, runs: int | None) -> EarlierRuns | None:
        if table is None:
            return None
        if runs is None:
            raise InputError("previous= needs runs=, the number of new runs, to weigh the old against the new.")
        if isinstance(table, pd.DataFrame) and not len(table):
            return None
        points = experiments.runs(table, "previous=")
        counts, whole = counts_of(points, [*experiments.inputs, *experiments.outputs], "previous=")
        if not whole:
            raise InputError(
                "previous= has weights, which do not say how many runs were made. Give a row for each run, or "
                "a runs column."
            )
        if not counts.any():
            return None
        rows = experiments.rows(points[counts > 0], thetas, "previous=", made=True)
        return EarlierRuns(points[counts > 0], rows, counts[counts > 0])

    def share(self, runs: int) -> float:
        """Of all runs, beside so many new ones."""
        return float(self.counts.sum() / (self.counts.sum() + runs))

    def root(self, scenario: int) -> Array:
        """Rows R with RᵀR the mean information of the earlier runs."""
        tall = stacked(self.rows[:, scenario], self.counts / self.counts.sum())
        return compressed(tall) if len(tall) > 4 * tall.shape[1] else tall
