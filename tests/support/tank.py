"""The stirred tank of the README, with units, and its closed form."""

import numpy as np
import pyomo.environ as pyo

import pyomo_oed as oed


def unreacted(T, tau, k=0.05, E=6500):
    return 1 / (1 + k * np.exp(E * (1 / 320 - 1 / np.asarray(T))) * tau)


def stirred_tank(noise=0.01, **options):
    m = pyo.ConcreteModel()
    m.T, m.tau = pyo.Var(initialize=320, units=pyo.units.K), pyo.Var(initialize=10, units=pyo.units.min)
    m.k = pyo.Var(initialize=0.05, bounds=(0, None), units=1 / pyo.units.min)
    m.E = pyo.Param(initialize=6500, mutable=True)
    m.c = pyo.Var(bounds=(0, 1), units=pyo.units.mol / pyo.units.L)
    m.balance = pyo.Constraint(expr=1 - m.c == m.k * pyo.exp(m.E * (1 / 320 - 1 / m.T)) * m.tau * m.c)
    return oed.ProcessModel(m, inputs=[m.T, m.tau], parameters=[m.k, m.E], outputs=[m.c], noise=noise, **options)
