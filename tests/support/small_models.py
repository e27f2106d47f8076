"""An exponential decay as one equation, which many tests vary."""

import numpy as np
import pyomo.environ as pyo

import pyomo_oed as oed

GRID = oed.Grid({"x": np.linspace(0, 4, 41)})


def decay(a=2.0, k=0.5, **y):
    m = pyo.ConcreteModel()
    m.x = pyo.Param(initialize=1.0, mutable=True)
    m.a, m.k, m.y = pyo.Var(initialize=a), pyo.Var(initialize=k), pyo.Var(**y)
    m.law = pyo.Constraint(expr=m.y == m.a * pyo.exp(-m.k * m.x))
    return m


def declare(m, **options):
    return oed.ProcessModel(m, **{"inputs": [m.x], "parameters": [m.a, m.k], "outputs": [m.y], **options})


def complexed(x, kd):
    """The physical root of (1 − c)(x − c) = kd c."""
    return 2 * x / (1 + x + kd + np.sqrt((1 + x + kd) ** 2 - 4 * x))
