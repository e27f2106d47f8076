"""Models to tell apart, and a linear programme over dense grids of runs and parameters to check designs with."""

import itertools

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import linprog

import pyomo_oed as oed


def curve(f, noise=1.0, **parameters):
    return oed.FunctionModel(lambda x, p: f(x["x"], **p), inputs=["x"], parameters=parameters, noise=noise)


def line(low, high, count):
    return oed.Grid({"x": np.linspace(low, high, count)})


def atkinson_fedorov(noise=1.0):
    return {
        "true": curve(lambda x, a, b, c: a + b * np.exp(x) + c * np.exp(-x), noise, a=4.5, b=-1.5, c=-2.0),
        "quadratic": curve(lambda x, a, b, c: a + b * x + c * x**2, noise, a=1.0, b=1.0, c=1.0),
    }


def growth(x, a, c):
    return a * (1 - np.exp(-c * x))


def saturation(x, v, k):
    return v * x / (k + x)


def best_by_programme(squares, earlier=None, alpha=0.0):
    """`squares` has, for each pair, a row for each parameter vector and a column for each run."""
    count, pairs = squares[0].shape[1], len(squares)
    earlier = [np.zeros(len(own)) for own in squares] if earlier is None else earlier
    gains = np.vstack([(1 - alpha) * own + alpha * old[:, None] for own, old in zip(squares, earlier)])
    unit = gains.mean(axis=1).min()
    rows = np.hstack([-gains / unit, np.repeat(np.eye(pairs), [len(own) for own in squares], axis=0)])
    cost, total = np.r_[np.zeros(count), -np.ones(pairs) / pairs], np.r_[np.ones(count), np.zeros(pairs)]
    return -unit * linprog(cost, rows, np.zeros(len(rows)), total[None], [1]).fun


def dense_squares(truth, rival, x, *axes):
    thetas = np.array(list(itertools.product(*axes)))
    return (rival(x, *thetas.T[:, :, None]) - truth) ** 2


def decay(order, *, discretised=False, k=0.5, units=None, name="c"):
    """dc/dt = −k cⁿ from a chosen start."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4))
    m.k, m.c0 = pyo.Var(initialize=k, bounds=(0, None)), pyo.Param(initialize=2.0, mutable=True)
    m.k.fix()
    m.c = pyo.Var(m.t, initialize=1, units=units)
    m.dc = DerivativeVar(m.c)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == -m.k * m.c[t] ** order)
    m.start = pyo.Constraint(expr=m.c[0] == m.c0)
    if discretised:
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=16, ncp=4)
    return oed.ProcessModel(m, inputs={"c0": m.c0, "t": m.t}, parameters={"k": m.k}, outputs={name: m.c}, noise=0.05)


def steady(law, x_units=None, y_units=None, default=1.0, **parameters):
    """`law` gives the equations from the model, which has the input x, the output y and a further unknown z."""
    m = pyo.ConcreteModel()
    m.x = pyo.Param(initialize=default, mutable=True, units=x_units)
    m.y, m.z = pyo.Var(initialize=1, units=y_units), pyo.Var(initialize=1)
    for name, value in parameters.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.laws = pyo.ConstraintList()
    for equation in law(m):
        m.laws.add(equation)
    declared = {name: m.component(name) for name in parameters}
    return oed.ProcessModel(m, inputs={"x": m.x}, parameters=declared, outputs={"y": m.y})
