"""The machine that runs tapes on batches of rows: generated code that is compiled once a process, for all models.

A *body* is a generated function that works on one block of rows in the memory. The machine copies each block's inputs
from NumPy's rows into the lanes, calls the body, and copies the outputs back. The simplest body runs one tape.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..arrays import Array, Ids
from .elementary import define_elementary
from .ir import BITS, DOUBLES, INTEGER, INTEGERS, LANES, MASK, VECTOR, VECTORS, Function, IrModule, Value
from .jit import MachineCode
from .layout import allocate
from .operations import ARITY, emit_operation, functions_called_by
from .tape import CALLED, DIVIDE, FIRST_CALL, INSTRUCTION_WIDTH, Slots, positions_of
from .translation import InstructionGraph

#: A pointer to an array of 32-bit integers. Tapes are read from the cache, where half the size is worth a tenth.
SHORT_INTEGERS = "i32*"
#: The words that describe a transfer: the array's address, the length of its rows, the table, and its length.
_TRANSFER_WIDTH = 4
#: For each opcode of a product and sum, the sign bits that it adds to the product and to the term.
_SIGN_BITS = np.array([0.0, 0.0, -0.0, 0.0, 0.0, -0.0, -0.0, -0.0])

#: The address of the function for each of `CALLED`, or zero until a tape needs it.
_ADDRESSES = np.zeros(len(CALLED), np.int64)
#: Those functions live as long as the process.
_COMPILED_OPERATIONS: list[MachineCode] = []
_LOCK = threading.Lock()


class Subroutine:
    """A generated function that is being emitted. Its first argument is the machine's array of named words."""

    def __init__(self, machine: MachineWriter, name: str, result: str, *kinds: str) -> None:
        self.code = Function(machine.module, name, result, INTEGERS, *kinds)
        self.arguments = self.code.arguments[1:]
        self._machine = machine
        self.memory = self.word("memory", DOUBLES)

    def word(self, name: str, kind: str = INTEGER) -> Value:
        """Return the word of this name: an integer, or else a pointer of this kind."""
        word = self.code.arguments[0][self._machine.position_of(name)]
        return word if kind == INTEGER else word.cast(kind, "inttoptr")

    def table(self, name: str) -> Value:
        """Return a table of 32-bit integers, which `entry` reads."""
        return self.word(name, SHORT_INTEGERS)

    def at(self, position: Value) -> Value:
        """Return a pointer to the vector at a position in the memory."""
        return (self.memory + position).cast(VECTORS)

    def region(self, name: str) -> Value:
        """Return a pointer to the consecutive slots whose position is the word of this name."""
        return self.at(self.word(name))

    def call(self, name: str | Value, result: str, *arguments: Value) -> Value:
        """Emit a call of another subroutine."""
        return self.code.call(name, result, self.code.arguments[0], *arguments)

    def run_tape(self, name: str, length: str | None = None) -> None:
        """Emit a run of the tape of this name, for as many instructions as the word `length` says, or for all."""
        self.call("run_tape", "void", self.table(name), self.word(length or f"{name}_length"))


def entry(table: Value, index: Value | int) -> Value:
    """Return an entry of a table of 32-bit integers."""
    return table[index].cast(INTEGER, "sext")


class MachineWriter:
    """Collects the subroutines of a machine. Those for tapes and for blocks of rows are there from the start."""

    def __init__(self) -> None:
        self.module = IrModule()
        self._positions: dict[str, int] = {}
        _define_run_tape(self)
        _define_transfer(self, "copy_in")
        _define_transfer(self, "copy_out")
        _define_run_blocks(self)
        body = self.body("evaluate")
        body.run_tape("tape")
        body.code.finish()

    def position_of(self, name: str) -> int:
        """Return where the word of this name stands in the array of words."""
        return self._positions.setdefault(name, len(self._positions))

    def body(self, name: str) -> Subroutine:
        """Begin a body. Its argument is the mask of the lanes that hold a row."""
        return Subroutine(self, name, "void", MASK)

    def compile(self) -> Machine:
        return Machine(MachineCode(self.module), self._positions)


def _define_run_tape(machine: MachineWriter) -> None:
    routine = Subroutine(machine, "run_tape", "void", SHORT_INTEGERS, INTEGER)
    code = routine.code
    tape, length = routine.arguments
    sign_bits = routine.word("sign_bits", DOUBLES)
    functions = routine.word("functions", INTEGERS)

    def signed(value: Value, index: Value) -> Value:
        return value.cast(BITS).apply("xor", code.spread(sign_bits[index]).cast(BITS)).cast(VECTOR)

    for k in code.range(0, length):
        instruction = tape + k * INSTRUCTION_WIDTH
        opcode = entry(instruction, 0)
        target = routine.at(entry(instruction, 1))
        a = routine.at(entry(instruction, 2))[0]
        b = routine.at(entry(instruction, 3))[0]
        code.do(f'br {opcode < DIVIDE}, label %sum, label %other, !prof !{{!"branch_weights", i32 100, i32 1}}')
        code.begin("sum")
        c = routine.at(entry(instruction, 4))[0]
        target[0] = signed(a, opcode * 2) * b + signed(c, opcode * 2 + 1)
        code.do("br label %done")
        code.begin("other")
        code.do(f"br {opcode.equals(DIVIDE)}, label %quotient, label %call")
        code.begin("quotient")
        target[0] = a / b
        code.do("br label %done")
        code.begin("call")
        target[0] = code.call(functions[opcode - FIRST_CALL], VECTOR, a, b)
        code.do("br label %done")
        code.begin("done")
    code.finish()


def _define_transfer(machine: MachineWriter, name: str) -> None:
    """Define the copy of one block of rows into the memory, or out of it, for each of a list of arrays."""
    routine = Subroutine(machine, name, "void", INTEGER, INTEGER)
    code = routine.code
    first_row, lanes = routine.arguments
    transfers = routine.word(name, INTEGERS)
    last_lane = lanes - 1
    for number in code.range(0, routine.word(f"{name}_count")):
        address, width, table, length = (transfers[number * _TRANSFER_WIDTH + i] for i in range(_TRANSFER_WIDTH))
        rows = address.cast(DOUBLES, "inttoptr") + first_row * width
        offsets = [last_lane.at_most(lane) * width for lane in range(LANES)]
        pairs = table.cast(SHORT_INTEGERS, "inttoptr")
        for k in code.range(0, length):
            column = rows + entry(pairs, k * 2)
            vector = routine.memory + entry(pairs, k * 2 + 1)
            # The last row stands in for the lanes that have none, so that the loop over the lanes can be unrolled.
            if name == "copy_in":
                for lane, offset in enumerate(offsets):
                    vector[lane] = column[offset]
            else:
                for lane, offset in reversed(list(enumerate(offsets))):  # So its own lane is written last.
                    column[offset] = vector[lane]
    code.finish()


def _define_run_blocks(machine: MachineWriter) -> None:
    routine = Subroutine(machine, "run_blocks", "void")
    code = routine.code
    count = routine.word("row_count")
    for block in code.range(0, (count + (LANES - 1)) >> (LANES.bit_length() - 1)):
        first_row = block * LANES
        lanes = (count - first_row).at_most(LANES)
        is_live = (code.number(1, INTEGER).apply("shl", lanes) - 1).cast(f"i{LANES}", "trunc").cast(MASK)
        routine.call("copy_in", "void", first_row, lanes)
        routine.call(routine.word("body"), "void", is_live)
        routine.call("copy_out", "void", first_row, lanes)
    code.finish()


def _compile_operations(tape: Array) -> None:
    """Compile the functions that the tape calls, unless an earlier tape has needed them. Most models need few."""
    with _LOCK:
        called = np.unique(tape[tape[:, 0] >= FIRST_CALL, 0]) - FIRST_CALL
        missing = called[_ADDRESSES[called] == 0].tolist()
        if not missing:
            return
        module = IrModule()
        define_elementary(module, functions_called_by([CALLED[index] for index in missing]))
        for index in missing:
            code = Function(module, f"operation{index}", VECTOR, VECTOR, VECTOR)
            operation = CALLED[index]
            code.finish(emit_operation(operation, code.arguments[: ARITY[operation]], link=lambda name: name))
        compiled = MachineCode(module)
        _COMPILED_OPERATIONS.append(compiled)
        _ADDRESSES[missing] = [compiled.address(f"operation{index}") for index in missing]


class Machine:
    """The compiled subroutines, and the position of each word that they read."""

    def __init__(self, code: MachineCode, positions: Mapping[str, int]) -> None:
        self.code = code
        self.positions = positions
        #: ctypes releases the GIL, so other threads run meanwhile.
        self.run_blocks: Callable[[int], None] = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(code.address("run_blocks"))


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
        machine: Machine,
        body: str,
        slots: Slots,
        inputs: Sequence[Columns],
        outputs: Sequence[Columns],
        tapes: Mapping[str, Array],
        words: Mapping[str, Array | int],
    ) -> None:
        self._machine = machine
        self._slots = slots
        self._layouts = [*inputs, *outputs]
        self._input_count = len(inputs)
        self._words: dict[str, Array | int] = {
            **words,
            **tapes,
            **{f"{name}_length": len(tape) for name, tape in tapes.items()},
            "body": machine.code.address(body),
            "sign_bits": _SIGN_BITS,
            "functions": _ADDRESSES,
            "copy_in_count": len(inputs),
            "copy_out_count": len(outputs),
        }
        self._idle: list[_Workspace] = []
        for tape in tapes.values():
            _compile_operations(tape)

    def _new_workspace(self) -> _Workspace:
        memory = allocate(self._slots.count)[0]
        constants = self._slots.constants
        memory[list(constants)] = np.array(list(constants.values()))[:, None]
        transfers = np.array(
            [[0, layout.width, layout.pairs.ctypes.data, len(layout.pairs)] for layout in self._layouts], np.int64
        )
        words = np.zeros(len(self._machine.positions), np.int64)
        self._write(words, self._words)
        self._write(words, {"memory": memory, "copy_in": transfers, "copy_out": transfers[self._input_count :]})
        return _Workspace(memory, words, transfers, words.ctypes.data)

    def _write(self, words: Array, values: Mapping[str, Array | int]) -> None:
        positions = self._machine.positions
        for name, value in values.items():
            words[positions[name]] = value.ctypes.data if isinstance(value, np.ndarray) else value

    def __call__(self, *arguments: Array, **words: Array | int) -> list[Array]:
        """Return the outputs, with a row for each row of the arguments. `words` are those of this call."""
        count = len(arguments[0])
        arrays = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
        arrays += [np.empty((count, layout.width)) for layout in self._layouts[self._input_count :]]
        # Generated code checks no index.
        if [array.shape for array in arrays] != [(count, layout.width) for layout in self._layouts]:
            raise ValueError(f"The program cannot take arrays of the shapes {[array.shape for array in arguments]}.")
        try:
            workspace = self._idle.pop()
        except IndexError:
            workspace = self._new_workspace()
        workspace.transfers[:, 0] = [array.ctypes.data for array in arrays]
        self._write(workspace.words, {"row_count": count, **words})
        self._machine.run_blocks(workspace.address)
        self._idle.append(workspace)
        return arrays[self._input_count :]


def batch_function(machine: Machine, function: ca.Function) -> BatchProgram:
    """Return a program that maps rows of the function's inputs to rows of the nonzeros of its outputs."""
    slots = Slots()
    inputs = [slots.take(function.nnz_in(i)) for i in range(function.n_in())]
    graph = InstructionGraph(function)
    translation = graph.translate(inputs, slots)
    return BatchProgram(
        machine,
        "evaluate",
        slots,
        [Columns.in_slots(*pair) for pair in zip(inputs, graph.used_inputs)],
        [Columns.in_slots(output) for output in translation.outputs],
        tapes={"tape": translation.tape},
        words={},
    )
