"""The IR of each operation that a program can hold.

The interpreter and the compiled routines both emit their operations from here, so they agree bit for bit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import casadi as ca

from .elementary import lane_by_lane
from .ir import VECTOR, Value

# Three operations are added to CasADi's, under codes that it does not use. Each rounds once where the processor can.
#: a · b + c
MULTIPLY_ADD = 1000
#: a · b − c
MULTIPLY_SUBTRACT = 1001
#: c − a · b
SUBTRACT_PRODUCT = 1002

#: Maps the name of a function of `elementary` to its callee: that name in its own module, and its address elsewhere.
Linker: TypeAlias = Callable[[str], "str | Value"]

#: These have no vector form here, so the C library computes them lane by lane.
_C_FUNCTIONS = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh")


def _is_true(a: Value) -> Value:
    return ~a.equals(0)


def _as_number(condition: Value) -> Value:
    return condition.choose(1.0, 0.0)


#: The operations that are emitted in line, by their code: the number of arguments, and the function that emits them.
_INLINE: dict[int, tuple[int, Callable[..., Value]]] = {
    ca.OP_ASSIGN: (1, lambda a: a),
    ca.OP_ADD: (2, lambda a, b: a + b),
    ca.OP_SUB: (2, lambda a, b: a - b),
    ca.OP_MUL: (2, lambda a, b: a * b),
    ca.OP_DIV: (2, lambda a, b: a / b),
    ca.OP_INV: (1, lambda a: 1 / a),
    ca.OP_NEG: (1, lambda a: -a),
    ca.OP_TWICE: (1, lambda a: a + a),
    ca.OP_SQ: (1, lambda a: a * a),
    ca.OP_SQRT: (1, Value.sqrt),
    ca.OP_FABS: (1, abs),
    ca.OP_FLOOR: (1, lambda a: a.code.intrinsic("floor", a)),
    ca.OP_CEIL: (1, lambda a: a.code.intrinsic("ceil", a)),
    ca.OP_FMIN: (2, lambda a, b: a.code.intrinsic("minnum", a, b)),
    ca.OP_FMAX: (2, lambda a, b: a.code.intrinsic("maxnum", a, b)),
    ca.OP_SIGN: (1, lambda a: _as_number(a > 0) - _as_number(a < 0)),
    ca.OP_LT: (2, lambda a, b: _as_number(a < b)),
    ca.OP_LE: (2, lambda a, b: _as_number(a <= b)),
    ca.OP_EQ: (2, lambda a, b: _as_number(a.equals(b))),
    ca.OP_NE: (2, lambda a, b: _as_number(~a.equals(b))),
    ca.OP_NOT: (1, lambda a: _as_number(a.equals(0))),
    ca.OP_AND: (2, lambda a, b: _as_number(_is_true(a) & _is_true(b))),
    ca.OP_OR: (2, lambda a, b: _as_number(_is_true(a) | _is_true(b))),
    ca.OP_IF_ELSE_ZERO: (2, lambda a, b: _is_true(a).choose(b, 0.0)),
    MULTIPLY_ADD: (3, lambda a, b, c: a.code.intrinsic("fmuladd", a, b, c)),
    MULTIPLY_SUBTRACT: (3, lambda a, b, c: a.code.intrinsic("fmuladd", a, b, -c)),
    SUBTRACT_PRODUCT: (3, lambda a, b, c: a.code.intrinsic("fmuladd", -a, b, c)),
}
#: The operations that call a vector function of `elementary`, with its name.
_CALLED = {ca.OP_EXP: "oed_exp", ca.OP_LOG: "oed_log", ca.OP_POW: "oed_pow", ca.OP_CONSTPOW: "oed_pow"}
#: The operations that call a function of the C library, with its name.
_IN_C_LIBRARY = {getattr(ca, f"OP_{name.upper()}"): name for name in _C_FUNCTIONS}

#: The number of arguments of every operation that can be generated.
ARITY = {
    **{operation: count for operation, (count, _) in _INLINE.items()},
    **{operation: 2 if name == "oed_pow" else 1 for operation, name in _CALLED.items()},
    **dict.fromkeys(_IN_C_LIBRARY, 1),
}


def functions_called_by(operations: Sequence[int]) -> set[str]:
    """Return the names of the functions of `elementary` that these operations call."""
    return {_CALLED.get(operation, "oed_by_lane") for operation in operations if operation not in _INLINE}


def emit_operation(operation: int, arguments: Sequence[Value], link: Linker) -> Value:
    """Emit the operation with this code, and return its result."""
    if operation in _INLINE:
        return _INLINE[operation][1](*arguments)
    if operation in _CALLED:
        return arguments[0].code.call(link(_CALLED[operation]), VECTOR, *arguments)
    return lane_by_lane(link("oed_by_lane"), _IN_C_LIBRARY[operation], arguments[0], arguments[0])
