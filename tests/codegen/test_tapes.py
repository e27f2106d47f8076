"""Tapes against CasADi's own evaluation."""

import casadi as ca
import numpy as np
import pytest

from pyomo_oed.codegen import tape_machine
from pyomo_oed.codegen.batch_program import batch_function
from pyomo_oed.codegen.translation import InstructionGraph, UnsupportedOperationError
from pyomo_oed.equations.batched import Batched
from pyomo_oed.steady.compiled.equations import MACHINES

ARITHMETIC = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / b,
    lambda a, b: -a,
    lambda a, b: -(a * b),
    lambda a, b: a * a,
    lambda a, b: 2 * a,
    lambda a, b: 1 / a,
    lambda a, b: 0.3 - a,
    lambda a, b: ca.sqrt(ca.fabs(a)),
    lambda a, b: ca.fmin(a, 0.1 - b),  # The least of 0 and −0 may be either.
    lambda a, b: ca.if_else(a < b, -a, b),
]


def random_function(seed, length):
    """Return a function whose values live for short times and for long ones, with repeated and unused parts."""
    random = np.random.default_rng(seed)
    x = ca.SX.sym("x", 6)
    values = ca.vertsplit(x)[:5]
    for _ in range(length):
        a = values[-1 - random.integers(min(len(values), 8))]
        b = values[random.integers(len(values))]
        operation = ARITHMETIC[random.integers(len(ARITHMETIC))]
        values += [operation(a, b) for _ in range(1 + (random.random() < 0.1))]
    outputs = [values[i] for i in random.integers(len(values), size=length // 3)]
    return Batched([x], [ca.vertcat(*outputs[::2], x[0], -x[1], 4.5), ca.vertcat(*outputs[1::2])])


@pytest.mark.parametrize("seed", range(12))
def test_arithmetic_has_the_bits_of_casadi(seed):
    function = random_function(seed, 30 if seed % 2 else 1500)
    points = np.random.default_rng(seed).normal(size=(1 + 2 * seed, 6))
    for ours, theirs in zip(batch_function(MACHINES, function.function)(points), function(points)):
        np.testing.assert_array_equal(ours, theirs)


def test_the_narrow_machine_has_the_bits_of_the_wide_one(monkeypatch):
    x = ca.SX.sym("x", 2)
    function = Batched([x], [ca.vertcat(ca.exp(x[0]) * ca.log(x[1]), x[1] ** x[0], ca.tanh(x[0]), x[0] < x[1])])
    points = np.random.default_rng(0).uniform(0.1, 3, (11, 2))
    program = batch_function(MACHINES, function.function)
    (wide,) = program(points)
    monkeypatch.setattr(tape_machine, "_INSTRUCTIONS_THAT_REPAY", 0)
    assert MACHINES.choose(2, 1).lanes == 2
    np.testing.assert_array_equal(np.vstack([program(points[i : i + 2])[0] for i in range(0, 11, 2)]), wide)
    np.testing.assert_allclose(wide, function(points)[0], rtol=1e-14)


def test_an_unknown_operation_is_refused():
    x = ca.SX.sym("x")
    with pytest.raises(UnsupportedOperationError):
        InstructionGraph(ca.Function("f", [x], [ca.erf(x)]))


def test_an_array_of_another_shape_never_reaches_generated_code():
    x = ca.SX.sym("x", 3)
    with pytest.raises(ValueError, match="shapes"):
        batch_function(MACHINES, ca.Function("f", [x], [2 * x]))(np.ones((4, 2)))
