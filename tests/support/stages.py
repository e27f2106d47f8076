"""A model whose input is a number of stages, as any kind of component."""

import pyomo.environ as pyo

import pyomo_oed as oed


def stages(component):
    m = pyo.ConcreteModel()
    m.n, m.y, m.k = component, pyo.Var(initialize=1), pyo.Param(initialize=0.3, mutable=True)
    m.law = pyo.Constraint(expr=m.y == pyo.exp(-m.k * m.n))  # n exp(−k n) is highest at n = 10/3.
    return m


def declare(m):
    return oed.ProcessModel(m, inputs=[m.n], parameters=[m.k], outputs=[m.y])
