"""The translation of a CasADi function to a tape.

It works on whole arrays of instructions, since it has to repay itself within a fraction of a second.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..arrays import Array, Ids, Mask
from .operations import ARITY
from .tape import NOTHING, ONE, PRODUCT_AND_SUM, Slots, encode_tape, interleave

#: Values that die within so many instructions share as many slots in turn, which fill half of a first-level cache.
_RING = 256
#: The operations that are a · b + c with b = 1, but for signs.
_SUMS = (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN)
#: The operations that are a · b + c with c = 0.
_PRODUCTS = (ca.OP_MUL, ca.OP_SQ)
#: The nodes of 1 and of 0 stand before the function's own, as their slots do in a memory.
_FIRST_INSTRUCTION = 2
#: Searches through the graph stop at this depth. They are after short expressions, and lose nothing but speed.
_SEARCH_DEPTH = 6


class UnsupportedOperationError(Exception):
    """A function has an operation for which no code can be generated, such as a callback."""


class Translation(NamedTuple):
    """A CasADi function as a tape."""

    #: The encoded instructions.
    tape: Array
    #: For each output, the slot of each of its nonzeros that was wanted.
    outputs: list[Ids]
    #: So many of the instructions suffice for the first output.
    first_output_length: int


class InstructionGraph:
    """The instructions of a function in static single assignment form. Its operands refer to nodes, not to slots."""

    def __init__(self, function: ca.Function) -> None:
        numbers = range(function.n_instructions())
        operations = np.array(list(map(function.instruction_id, numbers)), dtype=int)
        if not set(np.unique(operations).tolist()) <= {*ARITY, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST}:
            raise UnsupportedOperationError("an operation has no generated form")
        sources = _as_pairs(map(function.instruction_input, numbers))
        targets = _as_pairs(map(function.instruction_output, numbers))
        is_output = operations == ca.OP_OUTPUT
        is_leaf = np.isin(operations, (ca.OP_INPUT, ca.OP_CONST))
        writers = _latest_writers(sources, np.where(is_output, -1, targets[:, 0]))
        first_alike = _number_values(operations, writers, np.flatnonzero(~is_output & ~is_leaf))
        read = _FIRST_INSTRUCTION + first_alike[writers]
        is_repeated = first_alike != np.arange(len(operations))

        #: The operation of each node.
        self._operations = np.append([ca.OP_CONST] * _FIRST_INSTRUCTION, operations)
        #: The three operands of each node.
        self._operands = np.full((len(self._operations), 3), ONE)
        self._operands[_FIRST_INSTRUCTION:, :2] = np.where((is_leaf | is_repeated)[:, None], ONE, 2 * read)
        #: The number in each node that is a constant.
        self._constants = {ONE >> 1: 1.0, NOTHING >> 1: 0.0}
        for k in np.flatnonzero(operations == ca.OP_CONST).tolist():
            self._constants[_FIRST_INSTRUCTION + k] = function.instruction_constant(k)

        #: For each input, the entries that are read at all.
        self.used_inputs: list[Ids] = []
        #: The nodes that read those.
        self._input_nodes: list[Ids] = []
        for group in range(function.n_in()):
            readers = np.flatnonzero((operations == ca.OP_INPUT) & (sources[:, 0] == group))
            self.used_inputs.append(sources[readers, 1])
            self._input_nodes.append(_FIRST_INSTRUCTION + readers)
        #: For each output, the node that computes each of its nonzeros.
        self._results: list[Ids] = []
        for group in range(function.n_out()):
            stores = np.flatnonzero(is_output & (targets[:, 0] == group))
            self._results.append(read[stores[np.argsort(targets[stores, 1])], 0])
        self._is_computed = self._simplify()
        self._is_computed &= np.append([False] * _FIRST_INSTRUCTION, ~(is_output | is_leaf | is_repeated))

    def _simplify(self) -> Mask:
        """Rewrite the arithmetic as products and sums, merge what can be merged, and return the nodes still needed."""
        operations = self._operations
        operands = self._operands
        is_sum = np.isin(operations, _SUMS)
        is_product = np.isin(operations, _PRODUCTS)
        is_negation = operations == ca.OP_NEG
        is_arithmetic = is_sum | is_product
        operands[is_arithmetic] = self._without_negations(operands[is_arithmetic], is_negation)

        # A sum is first written as left + right.
        operands[operations == ca.OP_SUB, 1] ^= 1
        operands[is_negation, 0] ^= 1
        operands[is_negation | (operations == ca.OP_ASSIGN), 1] = NOTHING
        is_reciprocal = operations == ca.OP_INV
        operands[is_reciprocal, 0] = ONE
        operations[is_reciprocal] = ca.OP_DIV

        is_needed = ~is_negation
        is_needed[operands[~is_arithmetic].ravel() >> 1] = True
        uses = np.bincount(operands[is_needed].ravel() >> 1, minlength=len(operations))
        operands[is_product, 2] = NOTHING
        merged = self._merge_products(np.flatnonzero(is_sum & is_needed), is_product & (uses == 1))
        is_needed[merged] = False
        operations[is_arithmetic] = PRODUCT_AND_SUM
        return np.asarray(is_needed)

    def _without_negations(self, operands: Array, is_negation: Mask) -> Array:
        """Return the operands, with each that refers to a negation replaced by the negated operand of that."""
        while (is_negated := is_negation[operands >> 1]).any():
            inner = self._operands[operands >> 1, 0] ^ (operands & 1) ^ 1
            operands = np.where(is_negated, inner, operands)
        return operands

    def _merge_products(self, sums: Ids, is_mergeable: Mask) -> Ids:
        """Turn the `sums` into a · b + c, with the factors of a mergeable product if they have one. Return those."""
        left = self._operands[sums, 0]
        right = self._operands[sums, 1]
        takes_right = is_mergeable[right >> 1]
        product = np.where(takes_right, right, left)
        has_product = is_mergeable[product >> 1]
        factors = self._operands[product >> 1]
        self._operands[sums, 0] = np.where(has_product, factors[:, 0] ^ (product & 1), product)
        self._operands[sums, 1] = np.where(has_product, factors[:, 1], ONE)
        self._operands[sums, 2] = np.where(takes_right, left, right)
        return np.asarray(product[has_product] >> 1)

    def constant_results(self, output: int) -> Array:
        """Return the nonzeros of an output that are constants, and NaN for the others."""
        numbers = np.full(len(self._operations), np.nan)
        numbers[list(self._constants)] = list(self._constants.values())
        return numbers[self._results[output]]

    def is_short_rational(self, output: int, group: int) -> Mask:
        """Return which nonzeros of an output take only a few sums, products and quotients of one input's entries."""
        is_rational = self._operations == ca.OP_CONST
        is_rational[self._input_nodes[group]] = True
        nodes = np.flatnonzero(self._is_computed & np.isin(self._operations, (PRODUCT_AND_SUM, ca.OP_DIV)))
        a, b, c = self._operands[nodes].T >> 1
        for _ in range(_SEARCH_DEPTH):
            is_rational[nodes] = is_rational[a] & is_rational[b] & is_rational[c]
        return np.asarray(is_rational[self._results[output]])

    def translate(self, inputs: Sequence[Ids], slots: Slots, wanted: Sequence[Ids] | None = None) -> Translation:
        """Return the tape for the `wanted` nonzeros of each output, or for all.

        The entries of the `inputs` lie in these slots, which they may share. Further ones are taken from `slots`.
        """
        results = self._results if wanted is None else [nodes[ids] for nodes, ids in zip(self._results, wanted)]
        all_results = np.concatenate(results)
        computed = self._needed_for(all_results)
        operands = self._operands[computed]

        slot_of = np.zeros(len(self._operations), int)
        for nodes, entries, input_slots in zip(self._input_nodes, self.used_inputs, inputs):
            slot_of[nodes] = input_slots[entries]
        for node, number in self._constants.items():
            slot_of[node] = slots.holding(number)
        slot_of[computed] = self._allocate(computed, all_results, slots)
        in_memory = 2 * slot_of[operands >> 1] + (operands & 1)
        tape = encode_tape(np.column_stack([self._operations[computed], slot_of[computed], in_memory]))
        split = int(np.searchsorted(computed, results[0].max(initial=0), "right"))
        tape = np.vstack([interleave(tape[:split]), interleave(tape[split:])])
        return Translation(tape, [slot_of[nodes] for nodes in results], split)

    def _needed_for(self, results: Ids) -> Ids:
        """Return the nodes to compute, without those that only lead to other results within a few steps."""
        nodes = np.flatnonzero(self._is_computed)
        for _ in range(_SEARCH_DEPTH):
            is_read = np.zeros(len(self._operations), bool)
            is_read[results] = True
            is_read[self._operands[nodes].ravel() >> 1] = True
            if is_read[nodes].all():
                break
            nodes = nodes[is_read[nodes]]
        return nodes

    def _allocate(self, nodes: Ids, results: Ids, slots: Slots) -> Ids:
        """Return a slot for each of the `nodes`, which are computed in this order. The `results` must stay."""
        steps = np.arange(len(nodes))
        last_read = np.zeros(len(self._operations), int)
        np.maximum.at(last_read, self._operands[nodes].ravel() >> 1, np.repeat(steps, 3))
        last_read[results] = len(nodes) + _RING
        is_short_lived = last_read[nodes] - steps < _RING
        short_lived = int(np.count_nonzero(is_short_lived))
        allocated = np.empty(len(nodes), int)
        allocated[is_short_lived] = slots.take(min(_RING, short_lived))[np.arange(short_lived) % _RING]
        allocated[~is_short_lived] = slots.take(len(nodes) - short_lived)
        return allocated


def _as_pairs(lists: Iterable[list[int]]) -> Array:
    """Return the first and the last of each list of integers, or zeros for an empty one."""
    flat = [number for items in lists for number in ((items[0], items[-1]) if items else (0, 0))]
    return np.array(flat, dtype=int).reshape(-1, 2)


def _number_values(operations: Ids, operands: Array, computed: Ids) -> Ids:
    """Return for each instruction the first that computes the same. Derivatives repeat a quarter of their work."""
    first_alike = list(range(len(operations)))
    first_with: dict[tuple[int, int, int], int] = {}
    for k, operation, a, b in zip(computed.tolist(), operations[computed].tolist(), *operands[computed].T.tolist()):
        first_alike[k] = first_with.setdefault((operation, first_alike[a], first_alike[b]), k)
    return np.array(first_alike, dtype=int)


def _latest_writers(read: Array, written: Ids) -> Array:
    """Return the last earlier instruction that wrote each of the registers `read`, which has a row an instruction."""
    count = len(written)
    steps = np.arange(count)
    writes = np.sort(written * count + steps)
    return np.asarray(writes[np.searchsorted(writes, read * count + steps[:, None]) - 1] % max(count, 1))
