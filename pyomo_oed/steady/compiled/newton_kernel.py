"""Generated code for the ordinary steps of `Newton.iterate`.

The state of each lane is in the region `progress`, whose slots are the columns of `Progress`. The region `solution`
holds (∂g/∂z)⁻¹ g, which is the negative of the Newton step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ...codegen.ir import DOUBLES, INTEGER, MASK, VECTOR, VECTORS, Value
from ...codegen.tape_machine import MachineWriter, Subroutine, entry
from ..newton_rules import (
    ABOUT_ZERO,
    CONTRACTION,
    FRACTION_LEFT,
    LAST_DIGITS,
    MAX_HALVINGS,
    STEP_TOLERANCE,
    Outcome,
    Progress,
    contracts,
    converges_fast,
    may_be_rounding,
)
from .linear_kernel import Fact

#: In a step's backward error, no unknown excuses the others by more than its own magnitude, however far it moves.
STEP_NORM_CAP = 1.0


class _StepMeasures(NamedTuple):
    """What the tests need to know of a step, in each lane."""

    #: Whether any unknown moves by more than the tolerance.
    is_moving: Value
    #: Whether any that moves may be a zero.
    has_moving_zero: Value
    #: The relative length in the nonlinear unknowns.
    length: Value


def define_newton(machine: MachineWriter) -> None:
    """Add the body `iterate`. Its words `contracting`, `bounded` and `damped` are those of `Newton.iterate`."""
    _define_residual_norm(machine)
    _define_backtrack(machine)
    body = machine.body("iterate")
    code = body.code
    (is_live,) = body.arguments
    progress = body.region("progress")
    is_active = code.variable(is_live)
    steps = code.variable(code.number(0, INTEGER))
    # Stragglers leave a block, if the word `least_lanes` says that they had better join those of other blocks.
    least_lanes = body.word("least_lanes").at_most(is_live.count())
    with code.while_(lambda: (is_active.count() >= least_lanes) & (steps < body.word("steps_at_once"))):
        outcome = _take_step(body, is_active)
        progress[Progress.OUTCOME] = is_active.choose(outcome, progress[Progress.OUTCOME])
        is_active.set(is_active & outcome.equals(Outcome.RUNNING))
        steps += 1
    code.finish()


def _take_step(body: Subroutine, is_active: Value) -> Value:
    """Emit one step with its tests, and return the `Outcome` of each active lane."""
    code = body.code
    z, solution, progress, facts = map(body.region, ("z", "solution", "progress", "facts"))
    body.call("factorise", "void")
    is_accurate = body.call("solve", MASK, body.table("residuals"), is_active, code.number(STEP_NORM_CAP))
    step = _measure_step(body)
    step_norm = facts[Fact.NORM]
    last_norm = progress[Progress.LAST_NORM]

    has_shrunk = (progress[Progress.WAS_FULL] > 0) & converges_fast(step_norm, last_norm)
    is_root = ~step.is_moving & (has_shrunk | (facts[Fact.EXCESS] <= 0))
    has_stalled = _may_be_rounding(body, is_active & ~is_root & (step_norm > CONTRACTION * last_norm))
    is_rounding = _holds_to_rounding(body, has_stalled & ~step.has_moving_zero)
    is_root = is_root | is_rounding
    only_zeros_move = _keep_exact_zeros(body, is_active & step.has_moving_zero)
    needs_pivots = ~is_accurate & (facts[Fact.TOTAL] < math.inf)
    needs_tests = is_accurate & (only_zeros_move | has_stalled & ~is_rounding)
    is_taken = is_active & ~needs_pivots & ~needs_tests
    is_root = is_root & is_accurate & is_taken

    is_contracting = body.word("contracting") > 0
    may_go_on = is_contracting.choose(contracts(step.length, progress[Progress.LAST_LENGTH]), code.mask(True))
    goes_on = is_taken & is_accurate & ~is_root & may_go_on
    takes_full_step = is_root | is_contracting.choose(goes_on, code.mask(False))
    for j in code.range(0, body.word("size")):
        z[j] = takes_full_step.choose(z[j] - solution[j], z[j])
    with code.when(~is_contracting & goes_on.any()):
        body.call("backtrack", "void", goes_on)

    steps_left = is_taken.choose(progress[Progress.STEPS_LEFT] - 1, progress[Progress.STEPS_LEFT])
    progress[Progress.STEPS_LEFT] = steps_left
    progress[Progress.LAST_NORM] = is_taken.choose(step_norm, last_norm)
    progress[Progress.LAST_LENGTH] = is_taken.choose(step.length, progress[Progress.LAST_LENGTH])
    outcome = (goes_on & (steps_left > 0)).choose(Outcome.RUNNING, Outcome.FAILED)
    outcome = is_root.choose(Outcome.ROOT, outcome)
    outcome = needs_tests.choose(Outcome.NEEDS_TESTS, outcome)
    return needs_pivots.choose(Outcome.NEEDS_PIVOTS, outcome)


def _measure_step(body: Subroutine) -> _StepMeasures:
    """Emit the pass over the entries of the step. It keeps margins and not masks, which are slower to combine."""
    code = body.code
    z, solution = map(body.region, ("z", "solution"))
    sizes = body.word("sizes", DOUBLES)
    nonlinear = body.word("nonlinear", DOUBLES)
    most_movement = code.variable(0.0)
    most_zero = code.variable(0.0)
    squared_length = code.variable(0.0)
    for j in code.range(0, body.word("size")):
        magnitude = abs(z[j])
        length = abs(solution[j])
        size = code.spread(sizes[j])
        movement = length - STEP_TOLERANCE * magnitude
        most_movement.set(movement.at_least(most_movement))
        zero_margin = LAST_DIGITS * size - magnitude.at_least(length)
        most_zero.set(zero_margin.at_most(movement).at_least(most_zero))
        relative = length / (magnitude + length + ABOUT_ZERO * size)
        squared_length += relative * relative * code.spread(nonlinear[j])
    return _StepMeasures(most_movement > 0, most_zero > 0, squared_length.sqrt())


def _may_be_rounding(body: Subroutine, has_stalled: Value) -> Value:
    """Emit the test of which steps that have stalled are short enough to be rounding."""
    code = body.code
    z, solution = map(body.region, ("z", "solution"))
    sizes = body.word("sizes", DOUBLES)
    is_short = code.variable(has_stalled)
    with code.when(has_stalled.any()):
        for j in code.range(0, body.word("size")):
            is_short.set(is_short & may_be_rounding(abs(solution[j]), abs(z[j]), code.spread(sizes[j])))
    return is_short


def _holds_to_rounding(body: Subroutine, is_wanted: Value) -> Value:
    """Emit the test of where every residual is below the rounding of its equation's terms."""
    code = body.code
    z = body.memory + body.word("z")
    residuals, row_starts, entries = map(body.table, ("residuals", "row_starts", "entries"))
    holds = code.variable(is_wanted)
    with code.when(is_wanted.any()):
        for i in code.range(0, body.word("size")):
            terms = code.variable(0.0)
            for k in code.range(entry(row_starts, i), entry(row_starts, i + 1)):
                terms += abs(body.at(entry(entries, k * 2))[0] * (z + entry(entries, k * 2 + 1)).cast(VECTORS)[0])
            holds.set(holds & (abs(body.at(entry(residuals, i))[0]) <= LAST_DIGITS * terms))
    return holds


def _keep_exact_zeros(body: Subroutine, has_moving_zero: Value) -> Value:
    """Emit the removal of the rounding that would move an unknown off zero. Return where nothing but zeros moves."""
    code = body.code
    z, solution, column_scale = map(body.region, ("z", "solution", "column_scale"))
    sizes = body.word("sizes", DOUBLES)
    size = body.word("size")
    only_zeros_move = code.variable(has_moving_zero)
    with code.when(has_moving_zero.any()):
        longest = code.variable(0.0)
        for j in code.range(0, size):
            magnitude = abs(z[j])
            length = abs(solution[j])
            longest.set((length / column_scale[j]).at_least(longest))
            is_zero = magnitude.at_least(length) <= LAST_DIGITS * code.spread(sizes[j])
            only_zeros_move.set(only_zeros_move & (is_zero | (length <= STEP_TOLERANCE * magnitude)))
        for j in code.range(0, size):
            noise = (STEP_TOLERANCE * longest * column_scale[j]).at_most(LAST_DIGITS * code.spread(sizes[j]))
            solution[j] = (has_moving_zero & z[j].equals(0) & (abs(solution[j]) <= noise)).choose(0.0, solution[j])
    return only_zeros_move


def _define_residual_norm(machine: MachineWriter) -> None:
    """Define the norm of the residuals, each divided by its `row_scale`."""
    routine = Subroutine(machine, "residual_norm", VECTOR)
    code = routine.code
    row_scale = routine.region("row_scale")
    residuals = routine.table("residuals")
    total = code.variable(0.0)
    for i in code.range(0, routine.word("size")):
        scaled = routine.at(entry(residuals, i))[0] / row_scale[i]
        total += scaled * scaled
    code.finish(total.sqrt())


def _define_backtrack(machine: MachineWriter) -> None:
    """Define the step of `Newton._backtrack`, for the lanes in its argument."""
    routine = Subroutine(machine, "backtrack", "void", MASK)
    code = routine.code
    z, start, solution, progress = map(routine.region, ("z", "vector", "solution", "progress"))
    lower, upper = map(routine.region, ("lower", "upper"))
    size = routine.word("size")
    is_bounded = routine.word("bounded") > 0
    for j in code.range(0, size):
        start[j] = z[j]
    norm_to_beat = code.variable(math.inf)
    with code.when(routine.word("damped") > 0):
        norm_to_beat.set(routine.call("residual_norm", VECTOR) + STEP_TOLERANCE)

    is_pending = code.variable(routine.arguments[0])
    share = code.variable(1.0)
    halvings = code.variable(code.number(0, INTEGER))
    with code.while_(lambda: is_pending.any() & (halvings <= MAX_HALVINGS)):
        is_full = code.variable(code.mask(True))
        for j in code.range(0, size):
            trial = code.variable(start[j] - share * solution[j])
            with code.when(is_bounded):
                trial.set(_keep_above(trial, start[j], lower[j]))
                trial.set(-_keep_above(-trial, -start[j], -upper[j]))
            z[j] = is_pending.choose(trial, z[j])
            is_full.set(is_full & trial.equals(start[j] - solution[j]))
        progress[Progress.WAS_FULL] = is_pending.choose(is_full.choose(1.0, 0.0), progress[Progress.WAS_FULL])
        routine.run_tape("equations", "residuals_length")
        is_pending.set(is_pending & ~(routine.call("residual_norm", VECTOR) < norm_to_beat))
        halvings += 1
        # The last pass only marks the lanes that no step has helped.
        share.set((halvings < MAX_HALVINGS).choose(share * 0.5, math.nan))
    code.finish()


def _keep_above(trial: Value, z: Value, lower: Value) -> Value:
    """Emit what `newton._keep_above` computes."""
    overshoot = lower - trial
    held_back = (overshoot <= STEP_TOLERANCE * (z - lower)).choose(lower, lower + FRACTION_LEFT * (z - lower))
    return (overshoot > STEP_TOLERANCE * abs(lower)).choose(held_back, trial)
