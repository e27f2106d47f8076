"""Tapes: long straight-line programs as flat tables, for the equations of a flowsheet and for their LU factors.

A flowsheet has far too many instructions to compile, and too many for a processor to predict an interpreter's jumps.
So nearly every instruction of a tape has the one form `memory[target] = ±memory[a] · memory[b] ± memory[c]`, which
needs no jump. The product is rounded before the sum, so the arithmetic has the same bits as CasADi's.

A *slot* is a position in the memory, and holds a vector. An *operand* is twice a slot, plus one if it is to be negated.
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..arrays import Array, Ids
from .ir import LANES
from .operations import ARITY

#: The operation a · b + c. It has a code that CasADi does not use.
PRODUCT_AND_SUM = -1
#: The opcodes below this one are products and sums. Their low bit negates the product, and their high bit the term.
DIVIDE = 4
#: This opcode and all later ones call a function: that for `CALLED[opcode - FIRST_CALL]`.
FIRST_CALL = 5
#: The operations that a tape may call.
CALLED = list(ARITY)
#: The integers in an encoded instruction: the opcode, the position that it writes, and three that it reads.
INSTRUCTION_WIDTH = 5
#: The operand of the number 1, which every memory has.
ONE = 0
#: The operand of −0, which every memory has. Adding it changes no number, not even the sign of a zero.
NOTHING = (
    3  #: Sums and products wait for their operands unless about so many others lie between. It was found by trial.
)
_INTERLEAVED = 6


class Slots:
    """Hands out the slots of one memory, and remembers which of them hold constants."""

    def __init__(self) -> None:
        self.count = 2
        #: The number in each slot that holds a constant.
        self.constants = {0: 1.0, 1: 0.0}
        self._slot_of = {number.hex(): slot for slot, number in self.constants.items()}

    def copy(self) -> Slots:
        """Return a memory that begins like this one, and can grow by itself."""
        twin = Slots()
        vars(twin).update(count=self.count, constants=dict(self.constants), _slot_of=dict(self._slot_of))
        return twin

    def take_one(self) -> int:
        """Return a new slot."""
        self.count += 1
        return self.count - 1

    def take(self, count: int) -> Ids:
        """Return so many new slots, which are consecutive."""
        self.count += count
        return np.arange(self.count - count, self.count)

    def holding(self, number: float) -> int:
        """Return a slot that always holds this number."""
        key = number.hex()  # This tells −0 from 0.
        if key not in self._slot_of:
            self._slot_of[key] = self.take_one()
            self.constants[self._slot_of[key]] = number
        return self._slot_of[key]


def positions_of(slots: Ids) -> Array:
    """Return these slots as generated code wants them: as 32-bit positions in an array of single doubles."""
    return (np.asarray(slots) * LANES).astype(np.int32)


def encode_tape(instructions: Array | Sequence[Sequence[int]]) -> Array:
    """Return the tape for rows of an operation, its target slot, and three operands.

    Only the operands of `PRODUCT_AND_SUM` may be negated.
    """
    operations, targets, a, b, c = np.asarray(instructions, dtype=np.int64).reshape(-1, INSTRUCTION_WIDTH).T
    opcodes = ((a ^ b) & 1) + 2 * (c & 1)
    for operation in np.unique(operations[operations != PRODUCT_AND_SUM]).tolist():
        opcodes[operations == operation] = DIVIDE if operation == ca.OP_DIV else FIRST_CALL + CALLED.index(operation)
    positions = positions_of(np.column_stack([targets, a >> 1, b >> 1, c >> 1]))
    return np.column_stack([opcodes.astype(np.int32), positions])


def interleave(tape: Array) -> Array:
    """Return the tape in an order that computes the same, with each instruction away from those that it waits for.

    This is list scheduling. No instruction moves far forward, so what it reads is still in the cache.
    """
    slots = (tape[:, 1:] // LANES).T
    # The first round in which each slot may be read, and the first in which it may be written.
    readable = [0] * (int(slots.max(initial=0)) + 1)
    writable = readable.copy()
    rounds = []
    for earliest, target, a, b, c in zip((np.arange(len(tape)) // _INTERLEAVED).tolist(), *slots.tolist()):
        turn = max(earliest, readable[a], readable[b], readable[c], writable[target])
        rounds.append(turn)
        for source in (a, b, c):
            if writable[source] < turn:
                writable[source] = turn
        readable[target] = turn + 1
        writable[target] = turn
    return tape[np.argsort(rounds, kind="stable")]
