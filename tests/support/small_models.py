"""Models of a few equations, which many tests vary."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_oed as oed
from pyomo_oed.models.evaluator import evaluate
from pyomo_oed.models.model import evaluator_of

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


def swept(model, x):
    found = evaluate(evaluator_of(model), pd.DataFrame({"x": x}), evaluator_of(model).parameters.nominal)
    assert not found.status.any()
    return found.outputs[:, 0]


def binding(kd, limited):
    """A ligand x binds tightly to a receptor. At x = 1 the root that has a negative concentration is close by."""
    m = pyo.ConcreteModel()
    m.x, m.total = pyo.Var(initialize=0.3), pyo.Param(initialize=1.0, mutable=True)
    m.free, m.empty, m.bound = pyo.Var(initialize=0.1), pyo.Var(initialize=0.7), pyo.Var(initialize=0.2)
    m.ligand, m.receptor = (
        pyo.Constraint(expr=m.free + m.bound == m.x),
        pyo.Constraint(expr=m.empty + m.bound == m.total),
    )
    m.law = pyo.Constraint(expr=kd * m.bound == m.free * m.empty)
    if limited:
        m.physical = pyo.Constraint(expr=m.empty >= 0)
    return oed.ProcessModel(m, inputs=[m.x], parameters=[m.total], outputs=[m.bound])


def saturated(unit, **c):
    """A stirred tank with Michaelis-Menten kinetics, a feed of one unit, and the residence time x."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.0)
    m.v = pyo.Param(initialize=10 * unit, mutable=True)
    m.c = pyo.Var(**c)
    m.balance = pyo.Constraint(expr=unit - m.c == m.x * m.v * m.c / (0.01 * unit + m.c))
    return m


def substrate(x, feed=1.0):
    """The positive root of that tank, in its unit."""
    excess = 0.01 + 10 * x - feed
    root = np.sqrt(excess**2 + 0.04 * feed)
    return np.where(excess > 0, 0.02 * feed / (root + np.abs(excess)), (root - excess) / 2)


def chemostat(substrate, cells):
    """Monod growth, from these starting values. At D = 0.2 the cells live at (1/3, 29/6), or are washed out."""
    m = pyo.ConcreteModel()
    m.D = pyo.Param(initialize=0.2, mutable=True)
    m.mu = pyo.Param(initialize=0.5, mutable=True)
    m.S = pyo.Var(bounds=(0, None), initialize=substrate)
    m.X = pyo.Var(bounds=(0, None), initialize=cells)
    growth = m.mu * m.S / (0.5 + m.S) * m.X
    m.cells = pyo.Constraint(expr=growth == m.D * m.X)
    m.food = pyo.Constraint(expr=2 * growth == m.D * (10 - m.S))
    return oed.ProcessModel(m, inputs=[m.D], parameters=[m.mu], outputs=[m.S, m.X], noise=0.01)


def ignition(conversion, rise=6.0, followers=0, most=1.0):
    """Return an exothermic tank with up to three steady states, of which `conversion` is the model's own.

    The conversion is bounded by `most`, and so many `followers` make the system larger.
    """
    m = pyo.ConcreteModel()
    m.Da = pyo.Param(initialize=conversion / (1 - conversion) * math.exp(-rise * conversion), mutable=True)
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.B = pyo.Param(initialize=rise, mutable=True)
    m.X = pyo.Var(initialize=conversion, bounds=(0, most))
    m.balance = pyo.Constraint(expr=m.k * m.Da * (1 - m.X) * pyo.exp(m.B * m.X) == m.X)
    m.y = pyo.Var(range(followers + 1), initialize=lambda m, i: conversion + i)
    m.follows = pyo.Constraint(range(followers + 1), rule=lambda m, i: m.y[i] == (m.y[i - 1] + 1 if i else m.X))
    return oed.ProcessModel(m, inputs=[m.Da], parameters=[m.k, m.B], outputs={"y": m.y[followers]}, noise=0.01)
