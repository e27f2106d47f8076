"""The Dormand-Prince 5(4) method as LLVM code. Each lane of a vector has its own time and step."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from llvmlite import ir
from pyomo.dae import ContinuousSet
from scipy.integrate import RK45

from .vectors import DOUBLE, FAST, INDEX, LANES, POINTER, VECTOR, Instruction, VectorBuilder, define, splat

#: A lane that needs more steps than this between two stops is stiff, or blows up, and is left to CVODES.
MOST_STEPS = 5000
STAGES = 7


@dataclass(frozen=True)
class Sizes:
    states: int
    constants: int
    observed: int
    watched: int

    @property
    def workspace(self) -> int:
        return (STAGES + 1) * self.states + self.observed + 2 * self.watched


class _Integrator(VectorBuilder):
    """Builds the function `integrate`, whose arguments are named where they are unpacked below.

    A block is one vector of lanes. `readings` is laid out by lane, as NumPy wants it. `settings`
    holds the start, the first step, the longest step and the tolerance.
    """

    def __init__(self, module: ir.Module, sizes: Sizes, programs: Sequence[Sequence[Instruction]]) -> None:
        self.sizes = sizes
        self.rates, self.observe, self.watch = (
            define(module, f"model{i}", program) for i, program in enumerate(programs)
        )
        arguments = [INDEX, INDEX, *[POINTER] * 7, DOUBLE.as_pointer(), POINTER]
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), arguments), "integrate")
        super().__init__(function.append_basic_block())
        blocks, stop_count, states, constants, floors, peaks, stops, settings, work, readings, reached = function.args
        start, first_step, self.longest, self.tolerance = (self.get(settings, i) for i in range(4))
        self.time, self.step, self.alive, self.steps, self.stage_time, self.error, self.last_error = (
            self.alloca(VECTOR) for _ in range(7)
        )
        self.slopes = [self.at(work, i * sizes.states) for i in range(STAGES)]
        self.trial = self.at(work, STAGES * sizes.states)
        self.results = self.at(self.trial, sizes.states)
        self.least = self.at(self.results, sizes.observed)
        self.current = self.at(self.least, sizes.watched)
        width = sizes.observed + sizes.watched

        with self.repeat(blocks) as block:
            self.states, self.floors, self.peaks = (
                self.at(p, self.mul(block, INDEX(sizes.states))) for p in (states, floors, peaks)
            )
            self.constants = self.at(constants, self.mul(block, INDEX(sizes.constants)))
            for slot, value in (
                (self.time, start),
                (self.step, first_step),
                (self.alive, splat(1.0)),
                (self.last_error, splat(1.0)),
            ):
                self.put(value, slot)
            self.call(self.rates, [self.states, self.time, self.constants, self.slopes[0]])
            self.call(self.watch, [self.states, self.time, self.constants, self.least])
            with self.repeat(stop_count) as stop:
                position = self.add(self.mul(block, stop_count), stop)
                self.advance(self.get(stops, position))
                self.put(self.get(self.alive), reached, position)
                self.call(self.observe, [self.states, self.time, self.constants, self.results])
                scalars = self.bitcast(self.results, DOUBLE.as_pointer())
                with self.repeat(INDEX(LANES)) as lane:
                    row = self.add(self.mul(self.add(self.mul(block, INDEX(LANES)), lane), stop_count), stop)
                    target = self.at(readings, self.mul(row, INDEX(width)))
                    with self.repeat(INDEX(width)) as i:
                        self.put(self.get(scalars, self.add(self.mul(i, INDEX(LANES)), lane)), target, i)
        self.ret_void()

    @contextmanager
    def repeat(self, count: ir.Value) -> Iterator[ir.Value]:
        before = self.block
        head, body, after = (self.append_basic_block() for _ in range(3))
        self.branch(head)
        self.position_at_end(head)
        index = self.phi(INDEX)
        index.add_incoming(INDEX(0), before)
        self.cbranch(self.icmp_signed("<", index, count), body, after)
        self.position_at_end(body)
        yield index
        index.add_incoming(self.add(index, INDEX(1)), self.block)
        self.branch(head)
        self.position_at_end(after)

    def times(self, a: ir.Value, b: ir.Value | float) -> ir.Value:
        return self.fmul(a, splat(b) if isinstance(b, float) else b, flags=FAST)

    def plus(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.fadd(a, b, flags=FAST)

    def larger(self, a: ir.Value, b: ir.Value) -> ir.Value:
        """`b` unless `a` is above it, so `b` where `a` is NaN."""
        return self.select(self.fcmp_ordered(">", a, b), a, b)

    def smaller(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.select(self.fcmp_ordered("<", a, b), a, b)

    def combination(self, coefficients: Iterable[float], i: ir.Value) -> ir.Value:
        terms = [self.times(self.get(slope, i), float(c)) for slope, c in zip(self.slopes, coefficients) if c]
        total = terms[0]
        for term in terms[1:]:
            total = self.plus(total, term)
        return total

    def advance(self, end: ir.Value) -> None:
        """Steps until every living lane is at `end`."""
        self.put(splat(0.0), self.steps)
        head, body, after = (self.append_basic_block() for _ in range(3))
        self.branch(head)
        self.position_at_end(head)
        time, wanted = self.get(self.time), self.get(self.step)
        active = self.and_(self.fcmp_ordered("<", time, end), self.fcmp_ordered(">", self.get(self.alive), splat(0.0)))
        mask = self.bitcast(active, ir.IntType(LANES))
        self.cbranch(self.icmp_unsigned("!=", mask, mask.type(0)), body, after)
        self.position_at_end(body)

        left = self.fsub(end, time)
        landing = self.fcmp_ordered(">=", self.times(wanted, 1.05), left)
        step = self.select(active, self.select(landing, left, wanted), splat(0.0))
        error = self.attempt(time, step)
        accepted = self.and_(active, self.fcmp_ordered("<=", error, splat(1.0)))
        with self.repeat(INDEX(self.sizes.states)) as i:
            state = self.select(accepted, self.get(self.trial, i), self.get(self.states, i))
            self.put(state, self.states, i)
            self.put(
                self.select(accepted, self.get(self.slopes[-1], i), self.get(self.slopes[0], i)), self.slopes[0], i
            )
            self.put(self.larger(self.intrinsic("fabs", state), self.get(self.peaks, i)), self.peaks, i)
        self.put(self.select(accepted, self.select(landing, end, self.plus(time, step)), time), self.time)
        self.call(self.watch, [self.states, self.time, self.constants, self.current])
        with self.repeat(INDEX(self.sizes.watched)) as i:
            self.put(self.smaller(self.get(self.current, i), self.get(self.least, i)), self.least, i)

        proposed = self.next_step(step, error, accepted)
        # A short step onto a stop says little about the next one.
        proposed = self.select(self.and_(accepted, landing), self.larger(proposed, wanted), proposed)
        self.put(self.select(active, self.smaller(proposed, self.longest), wanted), self.step)
        steps = self.plus(self.get(self.steps), self.select(active, splat(1.0), splat(0.0)))
        self.put(steps, self.steps)
        self.put(
            self.select(self.fcmp_ordered(">", steps, splat(float(MOST_STEPS))), splat(0.0), self.get(self.alive)),
            self.alive,
        )
        self.branch(head)
        self.position_at_end(after)

    def attempt(self, time: ContinuousSet | None, step: ir.Value) -> ir.Value:
        """Fills `trial`, and returns the sum of the squared errors in units of the tolerance."""
        for stage, (row, node) in enumerate(zip([*RK45.A[1:], RK45.B], [*RK45.C[1:], 1.0]), start=1):
            with self.repeat(INDEX(self.sizes.states)) as i:
                self.put(self.plus(self.get(self.states, i), self.times(step, self.combination(row, i))), self.trial, i)
            self.put(self.plus(time, self.times(step, float(node))), self.stage_time)
            self.call(self.rates, [self.trial, self.stage_time, self.constants, self.slopes[stage]])
        self.put(splat(0.0), self.error)
        with self.repeat(INDEX(self.sizes.states)) as i:
            size = self.plus(self.intrinsic("fabs", self.get(self.trial, i)), self.get(self.floors, i))
            part = self.fdiv(self.combination(RK45.E, i), size)
            self.put(self.plus(self.get(self.error), self.times(part, part)), self.error)
        ratio = self.fdiv(step, self.tolerance)
        return self.times(self.get(self.error), self.times(ratio, ratio))

    def next_step(self, step: ir.Value, squared: ir.Value, accepted: ir.Value) -> ir.Value:
        """PI control, with exponents that square roots can make: 0.9 · error^(−3/16) · last^(1/16)."""
        root = self.plus(squared, splat(1e-20))
        for _ in range(5):
            root = self.intrinsic("sqrt", root)
        last = self.get(self.last_error)
        factor = self.fdiv(self.times(last, 0.9), self.times(root, self.times(root, root)))
        self.put(self.select(accepted, self.larger(root, splat(0.6)), last), self.last_error)
        return self.times(step, self.smaller(self.larger(factor, splat(0.2)), splat(8.0)))


def integrator_source(sizes: Sizes, programs: Sequence[Sequence[Instruction]]) -> str:
    """LLVM's text for the programs of the rates, the observed and the watched."""
    module = ir.Module()
    _Integrator(module, sizes, programs)
    return str(module)
