"""The vertex-direction algorithm of Fedorov and Wynn, as a baseline."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, whole_number
from .adaptive import record
from .problem import Certificate, Solution, Task
from .violators import scan


@dataclass(frozen=True)
class VertexDirection:
    """Moves the share 1/(k + 2) of the weight to the worst violator. The gap falls only like 1/k."""

    max_iterations: int = 10_000

    def __post_init__(self) -> None:
        whole_number(self.max_iterations, "max_iterations")

    def _run(self, task: Task) -> Solution:
        if task.limits.binding or not task.objective.smooth:
            raise InputError(
                "VertexDirection handles neither budgets, max_weight nor criteria with kinks, such as E. "
                "Use AdaptiveDiscretization."
            )
        started, ids = time.perf_counter(), task.start
        rows, weights = task.table.rows(ids), np.full(len(ids), 1 / len(ids))
        history: list[dict[str, float]] = []
        best: Solution | None = None
        for k in range(int(self.max_iterations)):
            local = task.objective.local(rows, weights)
            if local is None:
                raise InputError("The criterion is infinite on the starting points. Pass others as initial=.")
            certificate = Certificate(local.minorant(None), np.zeros(0))
            found = scan(task.table, certificate.minorant, top=1)
            gap = max(local.value - certificate.bound(found.scores, task.limits), 0.0) + task.rounding(local)
            solution = Solution(ids, weights, local.value, gap, certificate, None, history, ids)
            history.append(record(k, solution, len(ids), found.scanned, time.perf_counter() - started))
            if gap <= task.allowed_gap(rows, weights):
                return solution
            best = solution if best is None or solution.value < best.value else best
            if found.ids[0] not in ids:
                ids, weights = np.append(ids, found.ids), np.append(weights, 0.0)
                rows = np.concatenate([rows, task.table.rows(found.ids)])
            weights = weights + ((ids == found.ids[0]) - weights) / (k + 2)
        assert best is not None
        return replace(best, shortfall=f"it reached max_iterations={self.max_iterations}")
