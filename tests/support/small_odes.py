"""A differential equation in one state, which many tests vary."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_oed as oed


def one_state(rate, points=(0, 10), start=2.0, **bounds):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=points)
    m.k, m.u = pyo.Param(initialize=0.5, mutable=True), pyo.Var(initialize=1.0)
    m.x = pyo.Var(m.t, **bounds)
    m.dx = DerivativeVar(m.x)
    m.x[points[0]].fix(start)
    if rate:
        m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rate(m, t))
    return m


def declare(m, **options):
    return oed.ProcessModel(m, **{"inputs": {"u": m.u, "t": m.t}, "parameters": [m.k], "outputs": [m.x], **options})


def decay(m, t):
    return -m.k * m.u * m.x[t]
