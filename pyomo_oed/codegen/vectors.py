"""CasADi functions as LLVM code that works on several trajectories in each instruction."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import casadi as ca
from llvmlite import ir

#: Trajectories in a vector. LLVM splits it where the processor's registers are narrower.
LANES = 8
DOUBLE, INDEX = ir.DoubleType(), ir.IntType(64)
VECTOR = ir.VectorType(DOUBLE, LANES)
POINTER = VECTOR.as_pointer()
#: Allows fused multiply-add. NaN and infinity keep their meaning.
FAST = ("contract",)

_ARITHMETIC = {ca.OP_ADD: "fadd", ca.OP_SUB: "fsub", ca.OP_MUL: "fmul"}
_COMPARISONS = {ca.OP_LT: "<", ca.OP_LE: "<=", ca.OP_EQ: "==", ca.OP_NE: "!="}
_INTRINSICS = {ca.OP_SQRT: "sqrt", ca.OP_FABS: "fabs", ca.OP_FMIN: "minnum", ca.OP_FMAX: "maxnum"}
_LIBRARY = {
    ca.OP_POW: "pow", ca.OP_CONSTPOW: "pow",
    **{getattr(ca, f"OP_{name.upper()}"): name for name in (
        "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh",
        "asinh", "acosh", "atanh", "floor", "ceil"
    )},
}  # fmt: skip
_COMPOSED = {
    ca.OP_DIV,
    ca.OP_NEG,
    ca.OP_SQ,
    ca.OP_TWICE,
    ca.OP_INV,
    ca.OP_NOT,
    ca.OP_AND,
    ca.OP_OR,
    ca.OP_IF_ELSE_ZERO,
    ca.OP_SIGN,
    ca.OP_ASSIGN,
}
_STRUCTURAL = {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST}

#: An operation, its result's register, its arguments' registers, and its constant.
Instruction = tuple[int, list[int], list[int], float]


def instructions(function: ca.Function) -> list[Instruction] | None:
    """None if the function uses an operation that cannot be generated, such as a callback."""
    found = []
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        if not any(
            operation in known for known in (_ARITHMETIC, _COMPARISONS, _INTRINSICS, _LIBRARY, _COMPOSED, _STRUCTURAL)
        ):
            return None
        constant = function.instruction_constant(k) if operation == ca.OP_CONST else 0.0
        found.append((operation, function.instruction_output(k), function.instruction_input(k), constant))
    return found


@lru_cache(maxsize=1024)
def splat(value: float) -> ir.Constant:
    return ir.Constant(VECTOR, [value] * LANES)


class VectorBuilder(ir.IRBuilder):
    def get(self, pointer: ir.Value, index: ir.Value | int = 0) -> ir.Value:
        return self.load(self.at(pointer, index), align=8)

    def put(self, value: ir.Value, pointer: ir.Value, index: ir.Value | int = 0) -> None:
        self.store(value, self.at(pointer, index), align=8)

    def at(self, pointer: ir.Value, index: ir.Value | int) -> ir.Value:
        return self.gep(pointer, [INDEX(index) if isinstance(index, int) else index])

    def _declared(self, name: str, kind: ir.Type, count: int) -> ir.Function:
        return self.module.globals.get(name) or ir.Function(self.module, ir.FunctionType(kind, [kind] * count), name)

    def intrinsic(self, name: str, *arguments: ir.Value) -> ir.Value:
        return self.call(self._declared(f"llvm.{name}.v{LANES}f64", VECTOR, len(arguments)), arguments)

    def operation(self, code: int, arguments: Sequence[ir.Value]) -> ir.Value:
        a, b = arguments[0], arguments[-1]
        zero, one = splat(0.0), splat(1.0)
        if code in _ARITHMETIC:
            return getattr(self, _ARITHMETIC[code])(a, b, flags=FAST)
        if code in _COMPARISONS:
            return self.select(self.fcmp_ordered(_COMPARISONS[code], a, b), one, zero)
        if code in _INTRINSICS:
            return self.intrinsic(_INTRINSICS[code], *arguments)
        if code in _LIBRARY:
            function, result = self._declared(_LIBRARY[code], DOUBLE, len(arguments)), zero
            for lane in map(INDEX, range(LANES)):
                result = self.insert_element(
                    result, self.call(function, [self.extract_element(v, lane) for v in arguments]), lane
                )
            return result
        if code == ca.OP_SIGN:
            return self.fsub(self.operation(ca.OP_LT, [zero, a]), self.operation(ca.OP_LT, [a, zero]))
        if code in (ca.OP_NOT, ca.OP_AND, ca.OP_OR, ca.OP_IF_ELSE_ZERO):
            first, second = (self.fcmp_unordered("!=", value, zero) for value in (a, b))
            both = self.select(second, one, zero)
            choices = {
                ca.OP_NOT: (zero, one),
                ca.OP_AND: (both, zero),
                ca.OP_OR: (one, both),
                ca.OP_IF_ELSE_ZERO: (b, zero),
            }
            return self.select(first, *choices[code])
        return self.fmul(
            a, {ca.OP_NEG: splat(-1.0), ca.OP_SQ: a, ca.OP_TWICE: splat(2.0), ca.OP_ASSIGN: one}[code], flags=FAST
        )


def define(module: ir.Module, name: str, program: Sequence[Instruction]) -> ir.Function:
    """`name(states, time, constants, result)`, all pointers to vectors."""
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [POINTER] * 4), name)
    function.attributes.add("noinline")
    for argument in function.args:
        argument.add_attribute("noalias")
    builder = VectorBuilder(function.append_basic_block())
    registers: dict[int, ir.Value | list[int]] = {}
    reciprocals: dict[str, ir.Value] = {}

    def value(register: int) -> ir.Value:
        # An input is read at each use. Kept in a register, it would only be spilled to the stack.
        held = registers[register]
        return builder.get(function.args[held[0]], held[1]) if isinstance(held, list) else held

    for code, results, arguments, constant in program:
        if code == ca.OP_OUTPUT:
            builder.put(value(arguments[0]), function.args[3], results[1])
        elif code in (ca.OP_INPUT, ca.OP_CONST):
            registers[results[0]] = arguments if code == ca.OP_INPUT else splat(constant)
        elif code in (ca.OP_DIV, ca.OP_INV):
            # Derivatives divide by the same few terms again and again, and a division costs ten products.
            divisor = registers[arguments[-1]]
            key = str(divisor) if isinstance(divisor, list) else divisor.get_reference()
            if key not in reciprocals:
                reciprocals[key] = builder.fdiv(splat(1.0), value(arguments[-1]))
            factor = value(arguments[0]) if code == ca.OP_DIV else splat(1.0)
            registers[results[0]] = builder.fmul(factor, reciprocals[key], flags=FAST)
        else:
            registers[results[0]] = builder.operation(code, [value(register) for register in arguments])
    builder.ret_void()
    return function
