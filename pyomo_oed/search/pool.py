"""Points of a Box with their numbers, and the model that computes them for any point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, Ids, Mask, Rows, distinct_rows
from ..spaces.budget import Budget, costs_of
from ..spaces.candidates import TableCandidates
from ..spaces.unit_box import UnitBox
from ..sweep.job import Job, with_outputs
from ..sweep.swept import Swept
from ..sweep.table import Chunk, Table
from .cube import Cube

#: Points of the unit cube that lie closer than this are one.
_SAME_POINT = 1e-13


@dataclass(frozen=True)
class Pool:
    #: In the unit cube.
    points: Array
    rows: Rows
    outputs: Array

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: Mask | Ids) -> Pool:
        return Pool(self.points[which], self.rows[which], self.outputs[which])

    def __add__(self, other: Pool) -> Pool:
        new = other[np.isinf(KDTree(self.points).query(other.points, distance_upper_bound=_SAME_POINT)[0])]
        pairs = (self.points, new.points), (self.rows, new.rows), (self.outputs, new.outputs)
        return Pool(*map(np.concatenate, pairs))

    def ids_of(self, other: Pool) -> Ids:
        return np.asarray(KDTree(self.points).query(other.points)[1])


def _allowed_part(chunk: Chunk, names: Sequence[str]) -> tuple[Rows, Array]:
    """The rows and the outputs, in the order of `names`, of a chunk's allowed candidates."""
    order = [list(chunk.output_names).index(name) for name in names] if chunk.allowed.any() else []
    return np.array(chunk.rows[chunk.allowed]), np.array(chunk.stored.outputs[chunk.allowed][:, order])


class BoxModel:
    """The model as a function on the unit cube."""

    def __init__(self, box: UnitBox, points: Array, swept: Swept, job: Job) -> None:
        """`swept` holds the space-filling `points`, and `job` evaluates any others."""
        self.box, self.cube = box, Cube(box.low / (box.high - box.low), box.level_counts)
        self._job, self._swept, self._names = replace(job, cache=None), swept, swept.output_names
        rows, outputs = zip(*(part for part in swept.table.map(_allowed_part, self._names) if len(part[0])))
        self.samples = Pool(points[swept.allowed], np.concatenate(rows), np.concatenate(outputs))

    def evaluate(self, points: Array) -> tuple[Pool, Mask]:
        """The points with their numbers, and which are allowed. The numbers of the others are zero."""
        distinct, back = distinct_rows(points)
        chunk = self._job.on(self.box.frame(distinct), in_parts=True)
        rows = np.zeros((len(distinct), *self.samples.rows.shape[1:]))
        outputs = np.zeros((len(distinct), len(self._names)))
        if chunk.allowed.any():
            rows[chunk.allowed], outputs[chunk.allowed] = _allowed_part(chunk, self._names)
        return Pool(points, rows[back], outputs[back]), chunk.allowed[back]

    def pool(self, points: Array) -> Pool:
        """The allowed ones, each once."""
        pool, allowed = self.evaluate(distinct_rows(points)[0])
        return pool[allowed]

    def rows_at(self, points: Array) -> tuple[Rows, Mask]:
        pool, allowed = self.evaluate(points)
        return pool.rows, allowed

    def as_swept(self, pool: Pool) -> Swept:
        """The pool as a finite space."""
        table = Table.of_arrays(pool.rows, pool.outputs, self._names)
        return Swept(TableCandidates(self.box.frame(pool.points)), table, self._swept.parameters, self._swept.complete)

    def costs(self, budgets: Sequence[Budget], pool: Pool, allowed: Mask) -> Array:
        """A row for each budget; zero for points that are not allowed."""
        costs = np.zeros((len(budgets), len(allowed)))
        if len(costs) and allowed.any():
            frame = with_outputs(self._swept.complete(self.box.frame(pool.points)), pool.outputs, self._names)
            costs[:, allowed] = [costs_of(budget, frame[allowed], True) for budget in budgets]
        return costs
