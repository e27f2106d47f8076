"""A body of the tape machine with its tables and its memory, as a function of NumPy batches."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..arrays import Array, Ids
from .layout import allocate
from .tape import Slots, positions_of
from .tape_machine import Machine, Machines
from .translation import InstructionGraph


class Columns(NamedTuple):
    """How the rows of an array lie in the memory."""

    #: The length of a row.
    width: int
    #: For each column that is copied, its number and its position in the memory.
    pairs: Array

    @staticmethod
    def in_slots(slots: Ids, used: Ids | None = None) -> Columns:
        """Return the layout that has each column in one of these `slots`. Only the `used` columns are copied."""
        columns = np.arange(len(slots)) if used is None else used
        return Columns(len(slots), np.column_stack([columns.astype(np.int32), positions_of(slots[columns])]))


class _Workspace(NamedTuple):
    """What one thread needs for a call."""

    memory: Array
    words: Array
    transfers: Array
    #: The address of `words`.
    address: int


class BatchProgram:
    """A body with its tapes, tables and memory. Several threads may call one object at once.

    `words` gives the body's named integers and arrays, and `tapes` its tapes.
    """

    def __init__(
        self,
        machines: Machines,
        body: str,
        slots: Slots,
        inputs: Sequence[Columns],
        outputs: Sequence[Columns],
        tapes: Mapping[str, Array],
        words: Mapping[str, Array | int],
    ) -> None:
        self._machines = machines
        self._body = body
        self._tapes = list(tapes.values())
        #: The instructions in all its tapes.
        self.length = sum(map(len, self._tapes))
        self._slots = slots
        self._layouts = [*inputs, *outputs]
        self._input_count = len(inputs)
        self._words: dict[str, Array | int] = {
            **words,
            **tapes,
            **{f"{name}_length": len(tape) for name, tape in tapes.items()},
            "copy_in_count": len(inputs),
            "copy_out_count": len(outputs),
        }
        self._idle: dict[Machine, list[_Workspace]] = {}

    def _new_workspace(self, machine: Machine) -> _Workspace:
        memory = allocate(self._slots.count).reshape(-1, machine.lanes)
        constants = self._slots.constants
        memory[list(constants)] = np.array(list(constants.values()))[:, None]
        transfers = np.array(
            [[0, layout.width, layout.pairs.ctypes.data, len(layout.pairs)] for layout in self._layouts], np.int64
        )
        words = np.zeros(len(machine.positions), np.int64)
        _write(
            machine, words, {**self._words, **machine.words_for(self._tapes), "body": machine.code.address(self._body)}
        )
        _write(machine, words, {"memory": memory, "copy_in": transfers, "copy_out": transfers[self._input_count :]})
        return _Workspace(memory, words, transfers, words.ctypes.data)

    def __call__(self, *arguments: Array, **words: Array | int) -> list[Array]:
        """Return the outputs, with a row for each row of the arguments. `words` are those of this call."""
        count = len(arguments[0])
        arrays = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
        arrays += [np.empty((count, layout.width)) for layout in self._layouts[self._input_count :]]
        # Generated code checks no index.
        if [array.shape for array in arrays] != [(count, layout.width) for layout in self._layouts]:
            raise ValueError(f"The program cannot take arrays of the shapes {[array.shape for array in arguments]}.")
        machine = self._machines.choose(count, self.length)
        idle = self._idle.setdefault(machine, [])
        try:
            workspace = idle.pop()
        except IndexError:
            workspace = self._new_workspace(machine)
        workspace.transfers[:, 0] = [array.ctypes.data for array in arrays]
        _write(machine, workspace.words, {"row_count": count, **words})
        machine.run_blocks(workspace.address)
        idle.append(workspace)
        return arrays[self._input_count :]


def _write(machine: Machine, words: Array, values: Mapping[str, Array | int]) -> None:
    """Set some of the `words` by name. That of an array is its address."""
    for name, value in values.items():
        words[machine.positions[name]] = value.ctypes.data if isinstance(value, np.ndarray) else value


def batch_function(machines: Machines, function: ca.Function) -> BatchProgram:
    """Return a program that maps rows of the function's inputs to rows of the nonzeros of its outputs."""
    slots = Slots()
    inputs = [slots.take(function.nnz_in(i)) for i in range(function.n_in())]
    graph = InstructionGraph(function)
    translation = graph.translate(inputs, slots)
    return BatchProgram(
        machines,
        "evaluate",
        slots,
        [Columns.in_slots(*pair) for pair in zip(inputs, graph.used_inputs)],
        [Columns.in_slots(output) for output in translation.outputs],
        tapes={"tape": translation.tape},
        words={},
    )
