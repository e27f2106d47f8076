"""The jobs of generated code for one order of pivots: Newton's iteration, and linear solves."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Ids, Mask
from ...codegen.batch_program import BatchProgram, Columns
from ...codegen.ir import LANES
from ...codegen.tape import Slots, encode_tape, positions_of
from ...codegen.tape_machine import NARROW_LANES
from ...codegen.translation import InstructionGraph
from ...equations.batched import BUILDING
from ..newton_rules import Outcome, PivotPoint, Progress, Scales, SparseFunction
from .elimination import SingularPointError, TooMuchFillError, eliminate
from .equations import MACHINES, TapedEquations, TapedSystem
from .fill import most_instructions
from .newton_kernel import STEP_NORM_CAP
from .presolve import FIXED

#: A step of more instructions than this costs more than the call that regroups the rows which are still running.
_LONG_PROGRAM = 20_000


class GuardedSolutions(NamedTuple):
    """The solutions of linear systems, with a row for each point."""

    #: Their shape is (points, unknowns, columns).
    solutions: Array
    #: For each column, its largest entry relative to the unknown's magnitude plus its floor.
    norms: Array
    #: Where this is False, the numbers mean nothing.
    is_safe: Mask


class _RightSides(NamedTuple):
    """Where a program finds its right-hand sides."""

    #: Their slots, with a row for each equation of the whole system and a column for each right-hand side.
    slots: Ids
    #: The tape that computes them from z and p.
    tape: Array = encode_tape([])
    #: How they are copied in, if they are a third input instead.
    given: Columns | None = None


class _Programs:
    """The programs for one form of the system, with the pivots that suit one `point`. Each is built on first use."""

    def __init__(self, system: TapedSystem, point: PivotPoint) -> None:
        self.system = system
        self._reduction = system.reduction
        self._probe = point.probe[self._reduction.equations]
        self._slots = system.slots.copy()
        column_scale = self._reduction.least_in_each_class(point.column_scale)
        values = point.nonzeros[system.nonzeros] * column_scale[system.entries.columns]
        max_length = most_instructions(len(point.nonzeros))
        vector = system.regions["vector"]
        self.factorisation = eliminate(system.entries, values, system.blocks, vector, self._slots, max_length)
        self._programs: dict[Hashable, BatchProgram] = {}
        self._last_scales: tuple[Scales, dict[str, Array]] | None = None

    def _cached(self, key: Hashable, build: Callable[[], BatchProgram]) -> BatchProgram:
        if key not in self._programs:
            with BUILDING:
                self._programs[key] = build()
        return self._programs[key]

    def _words_of(self, scales: Scales) -> dict[str, Array]:
        """Return the scales of the classes of aliases. Each is as strict as for any of its members."""
        last = self._last_scales
        if last is None or any(old is not new for old, new in zip(last[0], scales)):
            words = {
                "sizes": self._reduction.least_in_each_class(scales.sizes),
                "least_scales": self._reduction.least_in_each_class(scales.least_scales),
                "nonlinear": self._reduction.sum_in_each_class(scales.nonlinear),
            }
            last = (scales, words)
            self._last_scales = last
        return last[1]

    def _program(
        self,
        body: str,
        slots: Slots,
        inputs: Sequence[Columns],
        outputs: Sequence[Columns],
        regions: Mapping[str, Ids],
        tapes: Mapping[str, Array],
        words: Mapping[str, Array | int],
    ) -> BatchProgram:
        """Return a program that has z and p as its first inputs, and all that the linear solves need."""
        system = self.system
        all_regions = {**system.regions, **regions}
        all_tapes = {
            "equations": system.translation.tape,
            "factorisation": self.factorisation.factorise,
            "substitution": self.factorisation.solve,
            **tapes,
        }
        all_words: dict[str, Array | int] = {
            **{name: int(positions_of(region[0])) for name, region in all_regions.items()},
            **system.tables,
            "size": system.size,
            "equation_of": self.factorisation.equation_of.astype(np.int32),
            **words,
        }
        return BatchProgram(MACHINES, body, slots, [*system.points, *inputs], outputs, all_tapes, all_words)

    def _build_iteration(self, bounded: bool) -> BatchProgram:
        system = self.system
        slots = self._slots.copy()
        regions = {"progress": slots.take(len(Progress))}
        if bounded:
            regions.update(lower=slots.take(system.size), upper=slots.take(system.size))
        words: dict[str, Array | int] = {
            "bounded": int(bounded),
            "residuals": positions_of(system.residuals),
            "residuals_length": system.translation.first_output_length,
        }
        inputs = [Columns.in_slots(region) for region in regions.values()]
        outputs = [Columns.in_slots(system.z), inputs[0]]
        return self._program("iterate", slots, inputs, outputs, regions, {}, words)

    def iterate(
        self, z: Array, p: Array, progress: Array, bounds: Sequence[Array], scales: Scales, options: Mapping[str, int]
    ) -> list[Array]:
        bounded = bool(bounds)
        program = self._cached(("iterate", bounded), lambda: self._build_iteration(bounded))
        least_lanes = 1
        if program.length > _LONG_PROGRAM:
            least_lanes += LANES // 2 if len(z) > LANES else NARROW_LANES
        return program(z, p, progress, *bounds, **self._words_of(scales), **options, least_lanes=least_lanes)

    def _build_back_solve(self, slots: Slots, sides: _RightSides, unknowns: Ids | slice, is_step: bool) -> BatchProgram:
        """Return the program that solves for these right-hand sides, and returns the entries of some `unknowns`."""
        size = self.system.size
        count = sides.slots.shape[1]
        regions = {
            "solutions": slots.take(size * count),
            "norms": slots.take(count),
            "is_safe": slots.take(1),
            "probe": slots.take(size),
        }
        classes = self._reduction.classes[unknowns]
        solutions = regions["solutions"].reshape(count, size).T[classes]
        solutions[classes == FIXED] = slots.holding(0.0)
        outputs = [Columns.in_slots(part) for part in (solutions.ravel(), regions["norms"], regions["is_safe"])]
        words: dict[str, Array | int] = {
            "side_count": count,
            "right_sides": positions_of(sides.slots[self._reduction.equations].T.ravel()),
            "norm_cap": np.array([STEP_NORM_CAP if is_step else math.inf]),
            "tests_regularity": int(not is_step),
            "probe_positions": positions_of(regions["probe"]),
            "probe_values": self._probe,
        }
        inputs = [] if sides.given is None else [sides.given]
        return self._program("back_solve", slots, inputs, outputs, regions, {"right_sides_tape": sides.tape}, words)

    def _solve(self, program: BatchProgram, scales: Scales, *arguments: Array) -> GuardedSolutions:
        solutions, norms, is_safe = program(*arguments, **self._words_of(scales))
        shape = (len(norms), solutions.shape[1] // norms.shape[1], norms.shape[1])
        return GuardedSolutions(solutions.reshape(shape), norms, is_safe[:, 0] > 0)

    def solve_for_residuals(self, z: Array, p: Array, scales: Scales) -> GuardedSolutions:
        def build() -> BatchProgram:
            sides = np.zeros((z.shape[1], 1), int)
            sides[self._reduction.equations, 0] = self.system.residuals
            return self._build_back_solve(self._slots.copy(), _RightSides(sides), slice(None), is_step=True)

        return self._solve(self._cached("step", build), scales, z, p)

    def back_solve(self, z: Array, p: Array, right_sides: Array, scales: Scales) -> GuardedSolutions:
        points, size, count = right_sides.shape

        def build() -> BatchProgram:
            slots = self._slots.copy()
            sides = slots.take(size * count).reshape(size, count)
            used = np.arange(size * count).reshape(size, count)[self._reduction.equations]
            given = Columns.in_slots(sides.ravel(), used.ravel())
            return self._build_back_solve(slots, _RightSides(sides, given=given), slice(None), is_step=False)

        program = self._cached(("back_solve", count), build)
        return self._solve(program, scales, z, p, right_sides.reshape(points, size * count))

    def solve_for(self, matrix: SparseFunction, unknowns: Ids, z: Array, p: Array, scales: Scales) -> GuardedSolutions:
        system = self.system

        def build() -> BatchProgram:
            slots = self._slots.copy()
            translation = InstructionGraph(matrix.function).translate([system.z, system.p], slots)
            sides = np.full((len(system.z), matrix.width), slots.holding(0.0))
            sides.flat[matrix.positions] = translation.outputs[0]
            return self._build_back_solve(slots, _RightSides(sides, translation.tape), unknowns, is_step=False)

        return self._solve(self._cached((matrix.function, unknowns.tobytes()), build), scales, z, p)


class PivotOrder:
    """The equations with the pivots that suit one `point`.

    Each job runs on the presolved system if that gives the same answer, and else on the whole one.
    """

    def __init__(self, equations: TapedEquations, point: PivotPoint) -> None:
        self._equations = equations
        self._point = point
        self._reduction = equations.presolved.reduction
        self._presolved = _Programs(equations.presolved, point)
        #: The number of instructions in the factorisation.
        self.length = len(self._presolved.factorisation.factorise)

    @cached_property
    def _whole(self) -> _Programs | None:
        """The programs of the whole system, or None in the rare case that only the presolved one can be factorised."""
        if not len(self._reduction.dropped):
            return self._presolved
        with np.errstate(all="ignore"):
            try:
                return _Programs(self._equations.whole, self._point)
            except (SingularPointError, TooMuchFillError):
                return None

    def iterate(
        self, z: Array, p: Array, progress: Array, bounds: Sequence[Array], scales: Scales, **options: int
    ) -> list[Array]:
        """Return the iterates and their `progress` after the ordinary steps. `bounds` has two arrays, or none.

        The `options` are the words `contracting`, `damped` and `steps_at_once` of the body `iterate`.
        """
        # A corrector starts from a root or a predictor, which meets the linear rows but for rounding. Bounds may hold
        # one alias back and not the other.
        is_presolved = options["contracting"] or not (bounds or options["damped"]) and self._reduction.holds_at(z)
        programs = self._presolved if is_presolved else self._whole
        if programs is None:
            unchanged = progress.copy()
            unchanged[:, Progress.OUTCOME] = Outcome.NEEDS_PIVOTS
            return [z.copy(), unchanged]
        return programs.iterate(z, p, progress, bounds, scales, options)

    def solve_for_residuals(self, z: Array, p: Array, scales: Scales) -> GuardedSolutions:
        """Return (∂g/∂z)⁻¹ g, without a test of regularity."""
        programs = self._presolved if self._reduction.holds_at(z) else self._whole
        return _unsolved((*z.shape, 1)) if programs is None else programs.solve_for_residuals(z, p, scales)

    def back_solve(self, z: Array, p: Array, right_sides: Array, scales: Scales) -> GuardedSolutions:
        """Return (∂g/∂z)⁻¹ `right_sides`. A matrix that may be singular counts as unsafe."""
        is_presolved = not right_sides[:, self._reduction.dropped].any() and self._reduction.holds_at(z)
        programs = self._presolved if is_presolved else self._whole
        if programs is None or not right_sides.size:
            return _unsolved(right_sides.shape)
        return programs.back_solve(z, p, right_sides, scales)

    def solve_at_roots(
        self, matrix: SparseFunction, unknowns: Ids, z: Array, p: Array, scales: Scales
    ) -> GuardedSolutions:
        """Return the rows `unknowns` of (∂g/∂z)⁻¹ times a `matrix` of derivatives of g in the constants."""
        return self._presolved.solve_for(matrix, unknowns, z, p, scales)


def _unsolved(shape: tuple[int, ...]) -> GuardedSolutions:
    points, _, columns = shape
    return GuardedSolutions(np.empty(shape), np.empty((points, columns)), np.zeros(points, bool))
