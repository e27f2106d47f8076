"""The machine that runs tapes on batches of rows: generated code that is compiled once a process, for all models.

A *body* is a generated function that works on one block of rows in the memory. The machine copies each block's inputs
from NumPy's rows into the lanes, calls the body, and copies the outputs back. The simplest body runs one tape.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Iterable

import numpy as np

from ..arrays import Array
from .elementary import define_elementary
from .ir import BITS, DOUBLES, INTEGER, INTEGERS, LANES, MASK, VECTOR, VECTORS, Function, IrModule, Value
from .jit import MachineCode, once
from .operations import ARITY, emit_operation, functions_called_by
from .tape import CALLED, DIVIDE, FIRST_CALL, INSTRUCTION_WIDTH

#: A pointer to an array of 32-bit integers. Tapes are read from the cache, where half the size is worth a tenth.
SHORT_INTEGERS = "i32*"
#: The words that describe a transfer: the array's address, the length of its rows, the table, and its length.
_TRANSFER_WIDTH = 4
#: For each opcode of a product and sum, the sign bits that it adds to the product and to the term.
_SIGN_BITS = np.array([0.0, 0.0, -0.0, 0.0, 0.0, -0.0, -0.0, -0.0])
#: The lanes of the narrow machine. Its blocks take under half the time of the wide machine's.
NARROW_LANES = 2
#: Compiling the narrow machine takes as long as it saves on this many instructions.
_INSTRUCTIONS_THAT_REPAY = 20_000_000
#: The type of a machine's entry point, which takes the address of the words.
_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Subroutine:
    """A generated function that is being emitted. Its first argument is the machine's array of named words."""

    def __init__(self, machine: MachineWriter, name: str, result: str, *kinds: str) -> None:
        self.code = Function(machine.module, name, result, INTEGERS, *kinds)
        self.arguments = self.code.arguments[1:]
        self._machine = machine
        # With items of this size, the same positions serve any number of lanes.
        self.memory = self.word("memory", f"i{8 * machine.module.lanes}*")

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

    def __init__(self, lanes: int) -> None:
        self.module = IrModule(lanes)
        self.positions: dict[str, int] = {}
        _define_run_tape(self)
        _define_transfer(self, "copy_in")
        _define_transfer(self, "copy_out")
        _define_run_blocks(self)
        body = self.body("evaluate")
        body.run_tape("tape")
        body.code.finish()

    def position_of(self, name: str) -> int:
        """Return where the word of this name stands in the array of words."""
        return self.positions.setdefault(name, len(self.positions))

    def body(self, name: str) -> Subroutine:
        """Begin a body. Its argument is the mask of the lanes that hold a row."""
        return Subroutine(self, name, "void", MASK)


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
        offsets = [last_lane.at_most(lane) * width for lane in range(machine.module.lanes)]
        pairs = table.cast(SHORT_INTEGERS, "inttoptr")
        for k in code.range(0, length):
            column = rows + entry(pairs, k * 2)
            vector = routine.at(entry(pairs, k * 2 + 1)).cast(DOUBLES)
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
    width = machine.module.lanes
    for block in code.range(0, (count + (width - 1)) >> (width.bit_length() - 1)):
        first_row = block * width
        lanes = (count - first_row).at_most(width)
        is_live = (code.number(1, INTEGER).apply("shl", lanes) - 1).cast(f"i{LANES}", "trunc").cast(MASK)
        routine.call("copy_in", "void", first_row, lanes)
        routine.call(routine.word("body"), "void", is_live)
        routine.call("copy_out", "void", first_row, lanes)
    code.finish()


class Machine:
    """The compiled subroutines for one number of lanes, and the position of each word that they read."""

    def __init__(self, writer: MachineWriter) -> None:
        self.lanes = writer.module.lanes
        self.code = MachineCode(writer.module)
        self.positions = writer.positions
        #: ctypes releases the GIL, so other threads run meanwhile.
        self.run_blocks: Callable[[int], None] = _ENTRY(self.code.address("run_blocks"))
        #: The address of the function for each of `CALLED`, or zero until a tape needs it.
        self._addresses = np.zeros(len(CALLED), np.int64)
        self._operations: list[MachineCode] = []
        self._lock = threading.Lock()

    def words_for(self, tapes: Iterable[Array]) -> dict[str, Array]:
        """Return the words that the running of these tapes needs."""
        with self._lock:
            opcodes = np.unique(np.concatenate([tape[:, 0] for tape in tapes]))
            called = opcodes[opcodes >= FIRST_CALL] - FIRST_CALL
            missing = called[self._addresses[called] == 0].tolist()
            if missing:
                self._compile_operations(missing)
        return {"functions": self._addresses, "sign_bits": _SIGN_BITS}

    def _compile_operations(self, indices: list[int]) -> None:
        """Compile these entries of `CALLED`. Most models need few, and all together take as long as the machine."""
        module = IrModule(self.lanes)
        define_elementary(module, functions_called_by([CALLED[index] for index in indices]))
        for index in indices:
            code = Function(module, f"operation{index}", VECTOR, VECTOR, VECTOR)
            operation = CALLED[index]
            code.finish(emit_operation(operation, code.arguments[: ARITY[operation]], link=lambda name: name))
        compiled = MachineCode(module)
        self._operations.append(compiled)
        self._addresses[indices] = [compiled.address(f"operation{index}") for index in indices]


class Machines:
    """A wide machine, and a narrow one for batches of a few rows. Both give the same bits.

    `define` adds the bodies. The narrow machine is compiled only once the wide one's idle lanes have cost as much.
    """

    def __init__(self, define: Callable[[MachineWriter], None]) -> None:
        def compile_with(lanes: int) -> Machine:
            writer = MachineWriter(lanes)
            define(writer)
            return Machine(writer)

        self._wide = once(lambda: compile_with(LANES))
        self._narrow = once(lambda: compile_with(NARROW_LANES))
        self._wasted_instructions = 0

    def choose(self, rows: int, instructions: int) -> Machine:
        """Return the machine for a batch, each of whose blocks runs about so many instructions."""
        if rows > NARROW_LANES:
            return self._wide()
        self._wasted_instructions += instructions
        return self._narrow() if self._wasted_instructions > _INSTRUCTIONS_THAT_REPAY else self._wide()
