"""Switch times against polynomials' roots, and enclosures against dense samples."""

import casadi as ca
import numpy as np
import pytest

from pyomo_oed.dynamic.switching.intervals import Enclosure
from pyomo_oed.dynamic.switching.zeros import Switch

T, P = ca.SX.sym("t"), ca.SX.sym("p")
UNARY = [ca.sin, ca.cos, ca.tan, ca.exp, ca.log, ca.sqrt, ca.fabs, ca.tanh, ca.cosh, ca.sinh, ca.acos, ca.asin, ca.atan]
UNARY += [ca.asinh, ca.acosh, ca.atanh, ca.floor, ca.ceil, ca.sign, lambda a: a**2, lambda a: 1 / a, lambda a: a**1.5]
BINARY = [ca.plus, ca.minus, ca.times, ca.rdivide, ca.power, ca.fmin, ca.fmax, lambda a, b: ca.if_else(a < b, a, 2 * b)]


def expression(random, depth, parts):
    """`parts` collects it and all that it is made of."""
    if not depth:
        return [T, T * P, T - 1.5, P][random.integers(4)]
    arguments = [expression(random, depth - 1, parts)]
    if random.random() < 0.5:
        arguments.append(expression(random, random.integers(depth), parts))
    parts.append(random.choice(UNARY if len(arguments) == 1 else BINARY)(*arguments))
    return parts[-1]


@pytest.mark.parametrize("seed", range(5))
def test_enclosure_holds_every_value(seed):
    random = np.random.default_rng(seed)
    for _ in range(80):
        parts = []
        e, p = expression(random, 3, parts), random.choice([-2.0, 3.0, 0.7])
        low = random.uniform(-4, 4, 30)
        high = low + 10 ** random.uniform(-6, 0.5, 30)
        times = np.linspace(low, high, 40)
        every = ca.Function("f", [T, P], [ca.vertcat(*parts)]).map(times.size)(times.reshape(1, -1), p).full()
        # Where any part is undefined, Pyomo has no value at all.
        values = np.where(np.isfinite(every).all(axis=0), every[-1], np.nan).reshape(times.shape)
        with np.errstate(all="ignore"):
            least, most, _ = Enclosure(e, T, P)(low, high, np.full((30, 1), p))
            slack = 1e-9 * np.abs(values)  # NumPy's functions and the C library's differ in their last digits.
            assert not ((values + slack < least) | (values - slack > most)).any(), e


@pytest.mark.parametrize("seed", range(10))
def test_every_root_of_an_expanded_polynomial_is_found(seed):
    random = np.random.default_rng(seed)
    centres = np.array([2, 5, 8]) + random.uniform(-1, 1, 3)
    roots = np.sort([*centres, *(centres + 10 ** random.uniform(-4, -1, 3))])
    rows, times = Switch(ca.OP_LT, ca.polyval(ca.SX(np.poly(roots)), T - P), T, P).times(
        0, 12, np.array([[0.0], [1.0]])
    )
    for row in (0, 1):
        distances = np.abs(times[rows == row, None] - roots - row)
        assert distances.min(axis=0).max() < 1e-6 and distances.min(axis=1).max() < 1e-6


def test_switch_is_at_the_very_float():
    nothing = np.zeros((1, 1))
    assert Switch(ca.OP_LT, T - 0.3, T, P).times(0, 1, nothing)[1].tolist() == [0.3]
    assert Switch(ca.OP_LE, T - 0.3, T, P).times(0, 1, nothing)[1].tolist() == [np.nextafter(0.3, 1)]
    assert sorted(Switch(ca.OP_FLOOR, T / 2, T, P).times(0, 7, nothing)[1]) == [2, 4, 6]
