"""The equations of a square system as tapes: as they stand, and after the presolve."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from ...arrays import Array, Ids
from ...codegen.batch_program import BatchProgram, Columns
from ...codegen.tape import Slots, positions_of
from ...codegen.tape_machine import Machines, MachineWriter
from ...codegen.translation import InstructionGraph
from ..structure import DiagonalBlock, ordered_blocks
from .elimination import Entries
from .linear_kernel import Fact, define_linear_solves
from .newton_kernel import define_newton
from .presolve import FIXED, Reduction, presolve

#: The regions of the memory that have a slot for each unknown. `linear_kernel` describes them.
_REGIONS = ("z", "column_scale", "row_scale", "weights", "vector", "solution")
#: The bytes of a block that is several times the size of a chunk's roots, and that glibc still counts.
_LARGE_BLOCK = 16 * 2**20


def _define_bodies(writer: MachineWriter) -> None:
    _keep_freed_memory()
    define_linear_solves(writer)
    define_newton(writer)


#: The generated code, which all models share.
MACHINES = Machines(_define_bodies)


def _keep_freed_memory() -> None:
    """Allocate and free one large array, without touching it.

    glibc returns free memory to the system once it has twice as much as the largest block that it has seen. A sweep
    would then fault in the pages of every chunk anew, for a sixth of its time.
    """
    np.empty(_LARGE_BLOCK, np.uint8)


class TapedSystem:
    """The residuals and the Jacobian of one `reduction` as a tape, and their places in the memory.

    The `graph` has the nonzeros of the whole Jacobian in these `rows` and `columns`.
    """

    def __init__(self, graph: InstructionGraph, rows: Ids, columns: Ids, constants: int, reduction: Reduction) -> None:
        self.reduction = reduction
        self.size = len(reduction.equations)
        self.slots = Slots()
        self.regions = {name: self.slots.take(self.size) for name in _REGIONS}
        self.regions["facts"] = self.slots.take(len(Fact))
        #: The slot of each unknown of the whole system.
        self.z = self.regions["z"][reduction.classes]
        for unknown in np.flatnonzero(reduction.classes == FIXED).tolist():
            self.z[unknown] = self.slots.holding(float(reduction.values[unknown]))
        self.p = self.slots.take(constants)
        #: How z and p are copied into the memory.
        self.points = [Columns.in_slots(self.z, reduction.representatives), Columns.in_slots(self.p)]

        row_of = np.full(len(self.z), -1)
        row_of[reduction.equations] = np.arange(self.size)
        #: The nonzeros of the whole Jacobian that are left.
        self.nonzeros = np.flatnonzero((row_of[rows] >= 0) & (reduction.classes[columns] != FIXED))
        self.translation = graph.translate([self.z, self.p], self.slots, [reduction.equations, self.nonzeros])
        self.residuals, nonzeros = self.translation.outputs
        self.entries = Entries(row_of[rows[self.nonzeros]], reduction.classes[columns[self.nonzeros]], nonzeros)

    @cached_property
    def blocks(self) -> list[DiagonalBlock]:
        """The block triangular form."""
        rows, columns, _ = self.entries
        return ordered_blocks(sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (self.size, self.size)))

    @cached_property
    def tables(self) -> dict[str, Array]:
        """The Jacobian in compressed sparse row storage."""
        rows, columns, slots = self.entries
        by_rows = np.argsort(rows, kind="stable")
        return {
            "row_starts": np.searchsorted(rows[by_rows], np.arange(self.size + 1)).astype(np.int32),
            "entries": positions_of(np.column_stack([slots[by_rows], columns[by_rows]])),
        }


class TapedEquations:
    """The equations whose residuals and Jacobian `function` gives. Each form is translated on first use."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._graph = InstructionGraph(function)
        self._rows, self._columns = (np.array(ids, dtype=int) for ids in function.sparsity_out(1).get_triplet())
        #: The system without its aliases and fixed unknowns.
        self.presolved = self._taped(presolve(function, self._graph, self._rows, self._columns))

    def _taped(self, reduction: Reduction) -> TapedSystem:
        return TapedSystem(self._graph, self._rows, self._columns, self._function.nnz_in(1), reduction)

    @cached_property
    def whole(self) -> TapedSystem:
        """The system as it stands."""
        if not len(self.presolved.reduction.dropped):
            return self.presolved
        return self._taped(Reduction.identity(self._function.nnz_in(0)))

    def _evaluation(self, length: int | None, outputs: list[Ids]) -> BatchProgram:
        system = self.whole
        layouts = [Columns.in_slots(output) for output in outputs]
        tapes = {"tape": system.translation.tape[:length]}
        return BatchProgram(MACHINES, "evaluate", system.slots, system.points, layouts, tapes, {})

    @cached_property
    def evaluate_residuals(self) -> BatchProgram:
        """The program that maps z and p to the residuals."""
        return self._evaluation(self.whole.translation.first_output_length, [self.whole.residuals])

    @cached_property
    def evaluate_both(self) -> BatchProgram:
        """The program that maps z and p to the residuals and the nonzeros of the Jacobian."""
        return self._evaluation(None, self.whole.translation.outputs)
