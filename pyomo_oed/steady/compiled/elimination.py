"""The sparse LU factorisation of a Jacobian as a tape, with the pivots that suit its values at one point.

Only the diagonal blocks of the block triangular form are factorised. Within a block, the pivots are chosen by the
criterion of Markowitz (1957) with a threshold; see Duff, Erisman and Reid (1986). U has a unit diagonal.

Short linear rows go first, and all arithmetic on constant entries is done here, once. So a row such as x = 3y + 2 costs
no more than the sum of two columns.

Once the pivots are fixed, the factors are independent of any scaling, so the tape works on the Jacobian as it is.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...arrays import Array, Ids
from ...codegen.tape import NOTHING, ONE, PRODUCT_AND_SUM, Slots, encode_tape, interleave
from ..structure import DiagonalBlock

#: A pivot must be this share of its row's largest scaled entry. A tenth gives the gallery's moving bed far more fill.
_THRESHOLD = 0.01
#: Rows of constants with at most so many entries go first, since they cause no fill.
_ALIAS_LENGTH = 2
#: The Markowitz count that such a row gets.
_PRESOLVE_COST = -1.0
#: This is added to the count of a pivot that is not constant, which may vanish at another point.
_VARYING_PIVOT_COST = 0.5


class SingularPointError(Exception):
    """The Jacobian is singular or undefined at the point where the pivots were to be chosen."""


class TooMuchFillError(Exception):
    """The factorisation needs more instructions than it was allowed."""


class Entries(NamedTuple):
    """The nonzeros of a Jacobian. Several in one place count as their sum."""

    rows: Ids
    columns: Ids
    #: Where the tape of the equations leaves each.
    slots: Ids


class Factorisation(NamedTuple):
    """The tapes that factorise and solve."""

    factorise: Array
    #: This turns a right-hand side into the solution, in place.
    solve: Array
    #: For each unknown, the equation in whose place that leaves it.
    equation_of: Ids


def eliminate(
    entries: Entries, values: Array, blocks: Sequence[DiagonalBlock], vector: Ids, slots: Slots, max_length: int
) -> Factorisation:
    """Return the factorisation whose pivots suit these `values` of the entries, whose columns must be scaled.

    The right-hand side will lie in the slots `vector`. The factorisation may have `max_length` instructions.
    """
    if not np.isfinite(values).all():
        raise SingularPointError
    elimination = _Elimination(entries, values, vector, slots, max_length)
    for block in blocks:
        elimination.add_block(block)
    return Factorisation(
        interleave(encode_tape(elimination.arithmetic.instructions)),
        interleave(encode_tape(elimination.solve_instructions)),
        np.array(elimination.equation_of, dtype=int),
    )


class _Arithmetic:
    """Writes the instructions for operations on operands, unless their results are known without."""

    def __init__(self, slots: Slots) -> None:
        self.instructions: list[tuple[int, int, int, int, int]] = []
        #: The slots that may still be overwritten, since only one entry of the remaining matrix refers to each.
        self.unfinished: set[int] = set()
        self._slots = slots
        self._constants = slots.constants

    def number(self, operand: int) -> float | None:
        """Return the operand's value if it is a constant."""
        number = self._constants.get(operand >> 1)
        return -number if number is not None and operand & 1 else number

    def _constant(self, number: float) -> int:
        return 2 * self._slots.holding(abs(number)) + (number < 0)

    def reciprocal(self, operand: int) -> int:
        """Return the operand of 1 / `operand`."""
        number = self.number(operand)
        if number:
            return self._constant(1 / number)
        target = self._slots.take_one()
        self.instructions.append((ca.OP_DIV, target, ONE, operand & ~1, ONE))
        return 2 * target + (operand & 1)

    def product_and_sum(self, a: int, b: int, c: int = NOTHING) -> int:
        """Return the operand of a · b + c. If c is unfinished, the result takes its slot."""
        constants = self._constants
        if a >> 1 in constants or b >> 1 in constants:
            known = self._without_instruction(a, b, c)
            if known is not None:
                return known
        target = c >> 1
        if target not in self.unfinished:
            target = self._slots.take_one()
            self.unfinished.add(target)
        self.instructions.append((PRODUCT_AND_SUM, target, a, b, c))
        return 2 * target

    def _without_instruction(self, a: int, b: int, c: int) -> int | None:
        """Return the operand of a · b + c if that is a constant, or one of the factors but for its sign."""
        first = self.number(a)
        second = self.number(b)
        term = self.number(c)
        if first is not None and second is not None and term is not None:
            return self._constant(first * second + term)
        if c == NOTHING and first in (1.0, -1.0):
            return b ^ (first == -1.0)
        if c == NOTHING and second in (1.0, -1.0):
            return a ^ (second == -1.0)
        return None

    def finish(self, operand: int) -> int:
        """Return the operand, and keep its slot from being overwritten."""
        self.unfinished.discard(operand >> 1)
        return operand


class _Elimination:
    """Gaussian elimination, on the numbers at one point and on the operands of a tape side by side."""

    def __init__(self, entries: Entries, values: Array, vector: Ids, slots: Slots, max_length: int) -> None:
        size = len(vector)
        self.arithmetic = _Arithmetic(slots)
        self.solve_instructions: list[tuple[int, int, int, int, int]] = []
        #: The pivot row of each column, or −1 while it has none.
        self.equation_of = [-1] * size
        self._vector: list[int] = vector.tolist()
        self._max_length = max_length
        #: The remaining matrix: for each row, the operand in each of its columns.
        self._operands: list[dict[int, int]] = [{} for _ in range(size)]
        #: The same entries as numbers.
        self._values: list[dict[int, float]] = [{} for _ in range(size)]
        #: The rows of the present block that have an entry in each column.
        self._rows_of: list[set[int]] = [set() for _ in range(size)]
        for row, column, slot, value in zip(*(part.tolist() for part in entries), values.tolist()):
            if column in self._operands[row]:
                self._operands[row][column] = self.arithmetic.product_and_sum(
                    ONE, 2 * slot, self._operands[row][column]
                )
                self._values[row][column] += value
            else:
                self._operands[row][column] = 2 * slot
                self._values[row][column] = value

    def _subtract(self, row: int, factor: int, other_row: int) -> None:
        """Have the solve subtract `factor` times one entry of its vector from another."""
        target = self._vector[row]
        self.solve_instructions.append((PRODUCT_AND_SUM, target, factor ^ 1, 2 * self._vector[other_row], 2 * target))

    def add_block(self, block: DiagonalBlock) -> None:
        """Factorise a diagonal block, and extend the solve by it. All blocks that it needs must have been added."""
        for row in block.equations:
            for column in list(self._operands[row]):
                if self.equation_of[column] < 0:
                    self._rows_of[column].add(row)
                else:
                    self._subtract(row, self._operands[row].pop(column), self.equation_of[column])
                    del self._values[row][column]

        # A row's key is a guess at its best Markowitz count, which is worked out only when the row comes up.
        queue = [(self._best_pivot(row)[0], row) for row in block.equations]
        heapq.heapify(queue)
        remaining = set(block.equations)
        pivot_rows = []
        while remaining:
            _, row = heapq.heappop(queue)
            if row not in remaining:
                continue
            cost, column = self._best_pivot(row)
            if queue and cost > queue[0][0]:
                heapq.heappush(queue, (cost, row))
                continue
            remaining.remove(row)
            pivot_rows.append(row)
            for changed in self._eliminate(row, column):
                heapq.heappush(queue, (len(self._operands[changed]) - 1 + _PRESOLVE_COST, changed))
            if len(self.arithmetic.instructions) > self._max_length:
                raise TooMuchFillError("the LU factors fill in too much")

        for row in reversed(pivot_rows):
            for column, operand in self._operands[row].items():
                self._subtract(row, operand, self.equation_of[column])

    def _best_pivot(self, row: int) -> tuple[float, int]:
        """Return the least Markowitz count among a row's entries that pass the threshold, and the column with it."""
        values = self._values[row]
        operands = self._operands[row]
        least_value = _THRESHOLD * max(map(abs, values.values()), default=0.0)
        if not 0 < least_value < math.inf:
            raise SingularPointError
        number = self.arithmetic.number
        others = len(values) - 1
        best_cost = math.inf
        best_column = -1
        for column, value in values.items():
            if abs(value) >= least_value:
                cost: float = others * (len(self._rows_of[column]) - 1)
                if cost < best_cost and number(operands[column]) is None:
                    cost += _VARYING_PIVOT_COST
                if cost < best_cost:
                    best_cost = cost
                    best_column = column
        if len(values) <= _ALIAS_LENGTH and all(number(operand) is not None for operand in operands.values()):
            best_cost = _PRESOLVE_COST
        return best_cost, best_column

    def _eliminate(self, row: int, column: int) -> set[int]:
        """Divide the pivot's row by it, and subtract that from the other rows of its column. Return those."""
        arithmetic = self.arithmetic
        self.equation_of[column] = row
        upper = self._operands[row]
        pivot_value = self._values[row].pop(column)
        inverse = arithmetic.reciprocal(arithmetic.finish(upper.pop(column)))
        if inverse != ONE:
            place = self._vector[row]
            self.solve_instructions.append((PRODUCT_AND_SUM, place, inverse, 2 * place, NOTHING))

        pivot_row = []
        for other, operand in upper.items():
            upper[other] = arithmetic.finish(arithmetic.product_and_sum(inverse, arithmetic.finish(operand)))
            pivot_row.append((other, upper[other], self._values[row][other] / pivot_value))

        changed_rows = self._rows_of[column]
        changed_rows.remove(row)
        for changed in changed_rows:
            operands = self._operands[changed]
            values = self._values[changed]
            lower = arithmetic.finish(operands.pop(column))
            lower_value = values.pop(column)
            self._subtract(changed, lower, row)
            for other, operand, value in pivot_row:
                operands[other] = arithmetic.product_and_sum(lower ^ 1, operand, operands.get(other, NOTHING))
                values[other] = values.get(other, 0.0) - lower_value * value
        for other in upper:
            self._rows_of[other].remove(row)
            self._rows_of[other] |= changed_rows
        return changed_rows
