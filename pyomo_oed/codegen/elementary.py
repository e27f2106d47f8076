"""exp, log and pow on whole vectors, to a few units in the last place. Other functions go lane by lane.

LLVM would call the C library once for each lane, and kinetic models spend much of their time in these three. The
methods are the usual ones: a reduction of the argument with ln 2 split in two parts (Cody and Waite, 1980), and then a
series. pow needs its logarithm to more than double precision, and gets it in double-double arithmetic (Dekker, 1971),
in which a number is the sum of a double and a much smaller *tail*.
"""

from __future__ import annotations

import ctypes.util
import math
import sys
from collections.abc import Collection, Sequence
from decimal import Context, Decimal
from fractions import Fraction

import numpy as np

from .ir import BITS, DOUBLES, INTEGER, VECTOR, Function, IrModule, Value
from .jit import has_fused_multiply_add

#: ln 2, to 40 digits.
_LN2 = Fraction(Decimal(2).ln(Context(prec=40)))
#: The first 32 bits of ln 2. Their product with any exponent of a double is exact.
_LN2_HIGH = round(_LN2 * 2**32) / 2**32
#: The rest of ln 2.
_LN2_LOW = float(_LN2 - Fraction(_LN2_HIGH))
#: Adding this rounds to a whole number, which then stands in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
#: Below this argument, exp is zero.
_UNDERFLOW = -746.0
#: Above this argument, exp is infinite.
_OVERFLOW = 710.0
#: A smaller double is subnormal, and its exponent field does not show its size.
_LEAST_NORMAL = 2.0**-1022
#: The bits below the exponent field of an IEEE 754 double.
_MANTISSA_BITS = 52
#: The exponent field of 1.0.
_BIAS = 1023
#: The degree of the Taylor polynomial of exp. The next term is below 1e-17 of the sum.
_EXP_TERMS = 13
#: The terms of the series of atanh in the logarithm of pow. The next is below 1e-20 of the sum. log needs two fewer.
_LOG_TERMS = 12
#: The functions that this module can define.
_ALL_FUNCTIONS = ("oed_exp", "oed_log", "oed_pow", "oed_by_lane")


def define_elementary(module: IrModule, names: Collection[str] = _ALL_FUNCTIONS) -> None:
    """Add the functions of these `names` to the module, and `oed_by_lane` if one of them needs it."""
    if "oed_exp" in names:
        code = Function(module, "oed_exp", VECTOR, VECTOR, fuse=True)
        code.finish(_exp(code.arguments[0], None))

    if "oed_log" in names:
        code = Function(module, "oed_log", VECTOR, VECTOR, fuse=True)
        code.finish(_log(code.arguments[0]))

    if "oed_pow" in names:
        # Double-double arithmetic relies on each rounding, so LLVM must fuse nothing here of its own accord.
        code = Function(module, "oed_pow", VECTOR, VECTOR, VECTOR)
        x, y = code.arguments
        if has_fused_multiply_add():
            code.finish(_pow(x, y))
        else:
            code.finish(lane_by_lane("oed_by_lane", "pow", x, y))

    if "oed_pow" in names or "oed_by_lane" in names:
        _define_by_lane(module)


def lane_by_lane(loop: str | Value, name: str, a: Value, b: Value) -> Value:
    """Emit a call of the C library's function `name` for each lane.

    `loop` is the name or the address of `oed_by_lane`. A function of one argument ignores `b`.
    """
    return a.code.call(loop, VECTOR, a.code.number(_address_in_c_library(name), INTEGER), a, b)


def _address_in_c_library(name: str) -> int:
    """Return the address of a mathematical function of the C library."""
    library = ctypes.CDLL("ucrtbase") if sys.platform == "win32" else ctypes.CDLL(None)
    if not hasattr(library, name):
        library = ctypes.CDLL(ctypes.util.find_library("m"))
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0


def _define_by_lane(module: IrModule) -> None:
    """Add `oed_by_lane(function, a, b)`, which applies a scalar function to each lane of two vectors."""
    code = Function(module, "oed_by_lane", VECTOR, INTEGER, VECTOR, VECTOR)
    function, a, b = code.arguments
    vectors = code.local(VECTOR, 2)
    scalars = vectors.cast(DOUBLES)
    vectors[0] = a
    vectors[1] = b
    for lane in code.range(0, module.lanes):
        scalars[lane] = code.call(function, "double", scalars[lane], scalars[lane + module.lanes])
    code.finish(vectors[0])


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Evaluate a polynomial, whose coefficients begin with the constant term.

    Horner's rule is applied to the even and the odd terms apart, so that the processor can overlap the two chains.
    """
    square = x * x
    halves = []
    for part in (coefficients[::2], coefficients[1::2]):
        total = x.like(part[-1])
        for coefficient in reversed(part[:-1]):
            total = x.code.intrinsic("fmuladd", total, square, x.like(coefficient))
        halves.append(total)
    even, odd = halves
    return x.code.intrinsic("fmuladd", odd, x, even)


def _power_of_two(rounded: Value) -> Value:
    """Return 2ᵏ, given k + `_ROUNDER`, by shifting k into the exponent field."""
    return ((rounded.cast(BITS) + _BIAS) << _MANTISSA_BITS).cast(VECTOR)


def _exp(x: Value, tail: Value | None) -> Value:
    """Return exp(x + tail) as 2ᵏ exp(r), where k is a whole number and |r| ≤ ln 2 / 2."""
    x = (x < _UNDERFLOW).choose(_UNDERFLOW, (x > _OVERFLOW).choose(_OVERFLOW, x))
    k = (x * (1 / math.log(2)) + _ROUNDER) - _ROUNDER
    low = k * _LN2_LOW if tail is None else k * _LN2_LOW - tail
    r = (x - k * _LN2_HIGH) - low
    series = 1 + (r + r * r * _polynomial(r, [1 / math.factorial(n) for n in range(2, _EXP_TERMS + 1)]))
    # The power is applied in two factors, since 2ᵏ alone may overflow or underflow where the result does not.
    half = k * 0.5 + _ROUNDER
    return series * _power_of_two(half) * _power_of_two((k - (half - _ROUNDER)) + _ROUNDER)


def _reduce_log_argument(x: Value) -> tuple[Value, Value]:
    """Return k and f such that x = 2ᵏ (1 + f), with 1 + f between √½ and √2. x must be positive."""
    is_subnormal = x < _LEAST_NORMAL
    bits = is_subnormal.choose(x * 2.0**_MANTISSA_BITS, x).cast(BITS)
    bits_of_one = _bits_of(1.0)
    # With this offset, the exponent field steps up at a mantissa of √2 instead of 2.
    exponent = (bits + (bits_of_one - _bits_of(math.sqrt(0.5)))) >> _MANTISSA_BITS
    mantissa = (bits - (exponent << _MANTISSA_BITS) + bits_of_one).cast(VECTOR)
    k = (exponent | x.like(_ROUNDER).cast(BITS)).cast(VECTOR) - (_ROUNDER + _BIAS)
    return is_subnormal.choose(k - _MANTISSA_BITS, k), mantissa - 1


def _bits_of(number: float) -> int:
    return int(np.array(number).view(np.int64))


def _log(x: Value) -> Value:
    """Return log x = k ln 2 + log(1 + f).

    Here log(1 + f) = 2 atanh(s) with s = f / (2 + f). As in fdlibm, it is arranged as f plus a small correction.
    """
    k, f = _reduce_log_argument(x)
    s = f / (2 + f)
    half_square = 0.5 * f * f
    z = s * s
    rest = z * _polynomial(z, [2 / (2 * n + 1) for n in range(1, _LOG_TERMS - 1)])
    usual = k * _LN2_HIGH + (f - (half_square - (s * (half_square + rest) + k * _LN2_LOW)))
    is_usual = (x > 0) & (x < math.inf)
    special = x.equals(0).choose(-math.inf, (x > 0).choose(x, math.nan))
    return is_usual.choose(usual, special)


def _two_product(a: Value, b: Value) -> tuple[Value, Value]:
    """Return the rounded product, and its exact rounding error."""
    product = a * b
    return product, a.code.intrinsic("fma", a, b, -product)


def _fast_two_sum(large: Value, small: Value) -> tuple[Value, Value]:
    """Return the rounded sum, and its exact rounding error. `large` must be the larger in size, or zero."""
    total = large + small
    return total, small - (total - large)


def _double_double_log(x: Value) -> tuple[Value, Value]:
    """Return log x and its tail, for pow, which magnifies the relative error of the logarithm up to 700 times.

    The series is 2 atanh(s) = 2s + 2s³/3 + …, as in `_log`. Only its first two terms need tails.
    """
    k, f = _reduce_log_argument(x)

    # s = f / (2 + f)
    divisor, divisor_tail = _fast_two_sum(f.like(2.0), f)
    inverse = 1 / divisor
    s = f * inverse
    s_tail = (x.code.intrinsic("fma", -s, divisor, f) - s * divisor_tail) * inverse

    # 2s³/3, whose tail includes the rounding of the constant 2/3
    z, z_tail = _two_product(s, s)
    cube, cube_tail = _two_product(z, s)
    cubic, cubic_tail = _two_product(cube, s.like(2 / 3))
    two_thirds_tail = float(Fraction(2, 3) - Fraction(2 / 3))
    cubic_tail = cubic_tail + cube * two_thirds_tail + (2 / 3) * (cube_tail + z_tail * s)

    higher_terms = cube * z * _polynomial(z, [2 / (2 * n + 1) for n in range(2, _LOG_TERMS + 1)])
    series, series_tail = _fast_two_sum(2 * s, cubic)
    total, total_tail = _fast_two_sum(k * _LN2_HIGH, series)
    # The tail of s enters by the derivative of 2 atanh(s), which is 2 / (1 − s²).
    tails = cubic_tail + 2 * s_tail * (1 + z * (1 + z)) + series_tail + total_tail + k * _LN2_LOW
    return _fast_two_sum(total, tails + higher_terms)


def _pow(x: Value, y: Value) -> Value:
    """Return exp(y log x). Lanes with a negative base, or an argument that is not finite, go to the C library."""
    code = x.code
    logarithm, logarithm_tail = _double_double_log(x)
    exponent, exponent_tail = _two_product(y, logarithm)
    tail = (abs(exponent) < -_UNDERFLOW).choose(exponent_tail + y * logarithm_tail, 0.0)
    # A base of +0 stays on the fast path, since many concentrations start there.
    vanishes = x.cast(BITS).equals(0) & (y > 0)
    result = code.variable(vanishes.choose(0.0, _exp(exponent, tail)))
    unusual = ~((x > 0) & (x < math.inf) & (abs(y) < math.inf) | vanishes)
    with code.when(unusual.any()):
        result.set_where(unusual, lane_by_lane("oed_by_lane", "pow", x, y))
    return result
