"""A first-order decay with units, whose temperature has a value of its own in the model; and data in closed form."""

import numpy as np
import pyomo.environ as pyo

import pyomo_oed as oed

#: In 1/min, at 320 K.
RATE = 0.05


def remaining(minutes, kelvin=320.0):
    return np.exp(-RATE * np.exp(5000 * (1 / 320 - 1 / kelvin)) * np.asarray(minutes, float))


def decay_model():
    m = pyo.ConcreteModel()
    m.t = pyo.Var(initialize=1, units=pyo.units.min)
    m.T = pyo.Var(initialize=320, units=pyo.units.K)
    m.k = pyo.Var(initialize=0.03, units=1 / pyo.units.min)
    m.c = pyo.Var(initialize=1, units=pyo.units.mol / pyo.units.L)
    m.law = pyo.Constraint(expr=m.c == pyo.exp(-m.k * pyo.exp(5000 * (1 / 320 - 1 / m.T)) * m.t))
    return oed.ProcessModel(m, inputs=[m.t, m.T], parameters=[m.k], outputs=[m.c], noise=0.01)


def fitted_rate(model, table):
    return oed.fit(model, table).parameters.loc["k", "estimate"]
