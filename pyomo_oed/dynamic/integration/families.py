"""Segments that differ only in their numbers and inputs, as the steps of a profile do, as one set of equations.

The numbers that differ become constants of the family. All that is derived from the equations, such as sensitivity
equations and generated code, is then derived once.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...arrays import Array, Ids, Mask
from ...equations.symbolic import column, depends
from ..dae import Dae, Segment


class FamilyEquations(NamedTuple):
    """The symbols and the expressions of ẋ = rates and 0 = residuals. The expressions are those of a Segment."""

    time: ca.SX
    states: ca.SX
    algebraic: ca.SX
    #: The numbers in which the family's segments differ, the inputs that they use, θ and q.
    constants: ca.SX
    rates: ca.SX
    residuals: ca.SX
    observed: ca.SX
    watched: ca.SX
    bounds: ca.SX
    lower: ca.SX
    upper: ca.SX

    @property
    def symbols(self) -> list[ca.SX]:
        return [self.time, self.states, self.algebraic, self.constants]

    @property
    def expressions(self) -> list[ca.SX]:
        return [self.rates, self.residuals, self.observed, self.watched, self.bounds, self.lower, self.upper]

    @property
    def known(self) -> ca.SX:
        """The symbols that are given when the algebraic equations are solved."""
        return ca.vertcat(self.states, self.time, self.constants)


@dataclass(frozen=True, eq=False)
class Family:
    """The equations that some segments share."""

    #: Maps the symbols of `FamilyEquations` to its expressions. CasADi pickles functions, but not loose expressions.
    function: ca.Function
    #: The names of the algebraic variables.
    names: list[str]
    #: Their values in the user's model, from which the search for a root starts.
    start: Array
    #: The position among the constants at which the parameters end, and q begins.
    statics_from: int
    #: Whether the equations call external functions.
    has_callbacks: bool

    @property
    def state_count(self) -> int:
        return int(self.function.nnz_in(FamilyEquations._fields.index("states")))

    @property
    def algebraic_count(self) -> int:
        return len(self.names)

    @property
    def constant_count(self) -> int:
        return int(self.function.nnz_in(FamilyEquations._fields.index("constants")))

    @property
    def observed_count(self) -> int:
        return int(self.function.nnz_out(FamilyEquations._fields.index("observed") - self.function.n_in()))

    def equations(self) -> FamilyEquations:
        """Return the equations in the symbols of the family's function."""
        return self.equations_at(*self.function.sx_in())

    def equations_at(self, *symbols: ca.SX) -> FamilyEquations:
        """Return the equations in these symbols for the time, the states, the algebraic variables and the constants."""
        return FamilyEquations(*symbols, *self.function.call(list(symbols)))


class Membership(NamedTuple):
    """A segment as a member of a family."""

    family: Family
    #: The segment's values of the numbers in which the members differ.
    numbers: Array
    #: The positions in (p, q) of the constants that follow those numbers.
    used: Ids


#: An instruction's operation, the registers that it sets, and those that it reads. A large model has so many that a
#: plain tuple is used.
_Instruction = tuple[int, tuple[int, ...], tuple[int, ...]]


class _SegmentCode(NamedTuple):
    """A segment as a CasADi function of only those constants that it uses."""

    function: ca.Function
    #: The function's instructions without their numbers, and those numbers.
    instructions: tuple[_Instruction, ...]
    numbers: list[float]
    used: Ids

    @property
    def has_calls(self) -> bool:
        return any(operation == ca.OP_CALL for operation, _, _ in self.instructions)


def families_of(dae: Dae) -> list[Membership]:
    """Return the membership of each segment."""
    codes = [_code_of(segment, dae) for segment in dae.segments]
    groups: dict[Hashable, list[int]] = {}
    for number, (segment, code) in enumerate(zip(dae.segments, codes)):
        # The instructions do not say which function is called, so a segment with calls stays alone.
        key = number if code.has_calls else (code.instructions, len(code.used), tuple(segment.algebraic.names))
        groups.setdefault(key, []).append(number)

    memberships = {}
    for members in groups.values():
        first = codes[members[0]]
        algebraic = dae.segments[members[0]].algebraic
        table = np.array([codes[number].numbers for number in members])
        varies = (table != table[0]).any(axis=0)
        function = _lift_numbers(first, varies) if varies.any() else first.function
        statics_from = int(varies.sum()) + len(first.used) - dae.statics.numel()
        family = Family(function, algebraic.names, algebraic.start, statics_from, first.has_calls)
        for number, numbers in zip(members, table):
            memberships[number] = Membership(family, numbers[varies], codes[number].used)
    return [memberships[number] for number in range(len(dae.segments))]


def _code_of(segment: Segment, dae: Dae) -> _SegmentCode:
    """Return the segment's function and its instructions. All of θ and q count as used."""
    constants = ca.vertcat(dae.initial.constants, dae.statics)
    expressions = [ca.densify(expression) for expression in segment.expressions()]
    is_input = np.arange(constants.numel()) < dae.inputs
    used = np.flatnonzero(depends(column(expressions), constants) | ~is_input)
    symbols = [dae.time, dae.states, segment.algebraic.unknowns, constants[used.tolist()]]
    function = ca.Function("segment", symbols, expressions)

    instructions = []
    numbers = []
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        instructions.append((operation, tuple(function.instruction_output(k)), tuple(function.instruction_input(k))))
        if operation == ca.OP_CONST:
            numbers.append(function.instruction_constant(k))
    return _SegmentCode(function, tuple(instructions), numbers, used)


def _lift_numbers(code: _SegmentCode, varies: Mask) -> ca.Function:
    """Return the same function, with further constants in front for those of its numbers that vary."""
    symbols = code.function.sx_in()
    lifted = ca.SX.sym("number", int(varies.sum()))
    replacements = [ca.SX(number) for number in code.numbers]
    for position, symbol in zip(np.flatnonzero(varies).tolist(), lifted.nonzeros()):
        replacements[position] = symbol
    remaining = iter(replacements)

    registers: dict[int, ca.SX] = {}
    results: list[dict[int, ca.SX]] = [{} for _ in range(code.function.n_out())]
    for operation, written, read in code.instructions:
        if operation == ca.OP_OUTPUT:
            output, entry = written
            results[output][entry] = registers[read[0]]
        elif operation == ca.OP_INPUT:
            argument, entry = read
            registers[written[0]] = symbols[argument][entry]
        elif operation == ca.OP_CONST:
            registers[written[0]] = next(remaining)
        else:
            apply = ca.SX.unary if len(read) == 1 else ca.SX.binary
            registers[written[0]] = apply(operation, *(registers[i] for i in read))
    expressions = [column([entries[i] for i in sorted(entries)]) for entries in results]
    time, states, algebraic, constants = symbols
    return ca.Function("family", [time, states, algebraic, ca.vertcat(lifted, constants)], expressions)
