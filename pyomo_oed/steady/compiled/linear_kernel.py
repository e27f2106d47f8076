"""Generated code that solves with a Jacobian's static pivots, and guards each solution.

Pivots that suit one point may be far too small at another. So every solution is put back into the equations, and
refined until its backward error is as small as a QR factorisation of the scaled matrix would leave it. The measure is
that of Arioli, Demmel and Duff (1989). A lane that does not get there is reported, and solved by other means.

The regions of the memory, with a slot for each unknown or equation, are:

- `z`: the point;
- `column_scale` and `row_scale`: as in `ScaledJacobian`;
- `weights`: the reciprocal of each unknown's magnitude plus its floor;
- `vector`: a right-hand side, which the solve's tape turns into a correction;
- `solution`: the sum of those corrections.
"""

from __future__ import annotations

import math
from enum import IntEnum

from ...codegen.ir import DOUBLES, INTEGER, MASK, VECTOR, VECTORS, Value
from ...codegen.tape_machine import SHORT_INTEGERS, MachineWriter, Subroutine, entry
from ..newton_rules import ABOUT_ZERO, BADLY_SCALED, LAST_DIGITS, MAX_RESCALINGS, MIN_MAGNITUDE

#: The backward error that a solution must reach. It leaves room for the rounding of a long row's residual.
_BACKWARD_ERROR = 1e-14
#: One step of refinement mends a moderate growth (Skeel, 1980). What a second does not mend needs other pivots.
_MAX_REFINEMENTS = 2
#: Up to this condition number a matrix is surely regular. Nearer to singularity, the general solver decides.
_SURELY_REGULAR = 1e12


class Fact(IntEnum):
    """What the last solve has found, as positions in the region `facts`."""

    #: The solution's largest entry, times its weight.
    NORM = 0
    #: The sum of all magnitudes in the matrix and the right-hand side, which is finite only if they all are.
    TOTAL = 1
    #: How far any right-hand side exceeds the rounding of its equation's terms.
    EXCESS = 2


def define_linear_solves(machine: MachineWriter) -> None:
    """Add the subroutines `factorise` and `solve`, and the body `back_solve`."""
    _define_factorise(machine)
    _define_measure(machine)
    _define_solve(machine)
    _define_back_solve(machine)


def _define_factorise(machine: MachineWriter) -> None:
    """Define the evaluation of the equations at `z`, the factorisation of their Jacobian, and the scales."""
    routine = Subroutine(machine, "factorise", "void")
    code = routine.code
    routine.run_tape("equations")
    routine.run_tape("factorisation")
    z, column_scale, weights = map(routine.region, ("z", "column_scale", "weights"))
    sizes = routine.word("sizes", DOUBLES)
    least_scales = routine.word("least_scales", DOUBLES)
    for j in code.range(0, routine.word("size")):
        magnitude = abs(z[j])
        floor = ABOUT_ZERO * code.spread(sizes[j])
        scale = magnitude + code.spread(least_scales[j])
        column_scale[j] = (scale < MIN_MAGNITUDE).choose(floor, scale)
        weights[j] = 1 / (magnitude + floor)
    code.finish()


def _define_measure(machine: MachineWriter) -> None:
    """Define the pass that leaves the solution's residual in `vector`, and returns the lanes where that is rounding.

    Its arguments are the positions of the right-hand side, and the norm that stands in for each entry of the solution
    where that is smaller. The pass also sets `row_scale`.
    """
    routine = Subroutine(machine, "measure", MASK, SHORT_INTEGERS, VECTOR)
    code = routine.code
    right_side, norm = routine.arguments
    vector, row_scale, facts = map(routine.region, ("vector", "row_scale", "facts"))
    solution = routine.memory + routine.word("solution")
    column_scale = routine.memory + routine.word("column_scale")
    row_starts = routine.table("row_starts")
    entries = routine.table("entries")

    worst = code.variable(0.0)
    total = code.variable(0.0)
    excess = code.variable(0.0)
    for i in code.range(0, routine.word("size")):
        given = routine.at(entry(right_side, i))[0]
        residual = code.variable(given)
        terms = code.variable(0.0)
        scale = code.variable(0.0)
        for k in code.range(entry(row_starts, i), entry(row_starts, i + 1)):
            coefficient = routine.at(entry(entries, k * 2))[0]
            column = entry(entries, k * 2 + 1)
            term = coefficient * (solution + column).cast(VECTORS)[0]
            residual -= term
            terms += abs(term)
            scale += abs(coefficient) * (column_scale + column).cast(VECTORS)[0]
        vector[i] = residual
        row_scale[i] = scale
        # Unlike a maximum, this sum keeps a NaN.
        worst += code.number(0.0).at_least(abs(residual) - _BACKWARD_ERROR * (terms + norm * scale))
        total += abs(given) + scale
        excess.set((abs(given) - LAST_DIGITS * scale).at_least(excess))
    facts[Fact.TOTAL] = total
    facts[Fact.EXCESS] = excess
    code.finish(worst.equals(0) & (total < math.inf))


def _define_solve(machine: MachineWriter) -> None:
    """Define the solve with refinement, which returns the lanes whose solution is accurate.

    Its arguments are the positions of the right-hand side, the lanes that matter, and a cap on the norm in the
    backward error.
    """
    routine = Subroutine(machine, "solve", MASK, SHORT_INTEGERS, MASK, VECTOR)
    code = routine.code
    right_side, is_wanted, norm_cap = routine.arguments
    vector, solution, weights, facts = map(routine.region, ("vector", "solution", "weights", "facts"))
    equation_of = routine.table("equation_of")
    size = routine.word("size")
    for i in code.range(0, size):
        vector[i] = routine.at(entry(right_side, i))[0]
        solution[i] = 0.0

    is_accurate = code.variable(code.mask(False))
    is_pending = code.variable(is_wanted)
    attempts = code.variable(code.number(0, INTEGER))
    with code.while_(lambda: is_pending.any() & (attempts <= _MAX_REFINEMENTS)):
        routine.run_tape("substitution")
        norm = code.variable(0.0)
        for j in code.range(0, size):
            # A lane that is done keeps its bits, so that no row depends on which others share its block.
            refined = is_pending.choose(solution[j] + vector[entry(equation_of, j)], solution[j])
            solution[j] = refined
            norm.set((abs(refined) * weights[j]).at_least(norm))
        facts[Fact.NORM] = norm
        is_accurate.set(routine.call("measure", MASK, right_side, norm.at_most(norm_cap)) & (norm < math.inf))
        is_pending.set(is_pending & ~is_accurate & (facts[Fact.TOTAL] < math.inf))
        attempts += 1
    code.finish(is_accurate)


def _define_back_solve(machine: MachineWriter) -> None:
    """Define the body that solves for several right-hand sides with one factorisation.

    Each solution goes to the region `solutions`, and its norm to `norms`. The slot `is_safe` says which lanes are
    accurate and, if the word `tests_regularity` asks for it, surely regular.
    """
    body = machine.body("back_solve")
    code = body.code
    (is_live,) = body.arguments
    solution, solutions, norms, facts = map(body.region, ("solution", "solutions", "norms", "facts"))
    size = body.word("size")
    body.run_tape("right_sides_tape")
    body.call("factorise", "void")
    is_safe = code.variable(is_live)
    norm_cap = code.spread(body.word("norm_cap", DOUBLES)[0])
    for number in code.range(0, body.word("side_count")):
        right_side = body.table("right_sides") + number * size
        is_safe.set(is_safe & body.call("solve", MASK, right_side, is_safe, norm_cap))
        norms[number] = facts[Fact.NORM]
        destination = solutions + number * size
        for j in code.range(0, size):
            destination[j] = solution[j]
    with code.when(body.word("tests_regularity") > 0):
        is_safe.set(_is_regular(body, is_safe))
    body.region("is_safe")[0] = is_safe.choose(1.0, 0.0)
    code.finish()


def _is_regular(body: Subroutine, is_wanted: Value) -> Value:
    """Emit the estimate of the condition number that `LinearisedSystem` makes, and return where that is moderate."""
    code = body.code
    solution, column_scale, row_scale, probe = map(body.region, ("solution", "column_scale", "row_scale", "probe"))
    probe_positions = body.table("probe_positions")
    probe_values = body.word("probe_values", DOUBLES)
    size = body.word("size")

    is_regular = code.variable(is_wanted)
    is_pending = code.variable(is_wanted)
    attempts = code.variable(code.number(0, INTEGER))
    with code.while_(lambda: is_pending.any() & (attempts <= MAX_RESCALINGS)):
        with code.when(attempts > 0):
            body.call("measure", MASK, probe_positions, code.number(0.0))
        for i in code.range(0, size):
            probe[i] = row_scale[i] * code.spread(probe_values[i])
        is_accurate = body.call("solve", MASK, probe_positions, is_pending, code.number(math.inf))
        condition = code.variable(0.0)
        for j in code.range(0, size):
            response = abs(solution[j])
            condition.set((response / column_scale[j]).at_least(condition))
            column_scale[j] = column_scale[j] + response
        is_regular.set_where(is_pending, is_accurate & (condition < _SURELY_REGULAR))
        is_pending.set(is_pending & is_accurate & (condition > BADLY_SCALED))
        attempts += 1
    return is_regular
