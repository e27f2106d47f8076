"""A → B → C in a batch, seen through its absorbance at many wavelengths, and its closed form."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_oed as oed


def absorptivities(wavelengths):
    """Return a band for each species, as (wavelengths, species)."""
    return 0.05 + np.exp(-(((np.linspace(0, 1, wavelengths)[:, None] - [0.25, 0.5, 0.75]) / 0.15) ** 2))


def concentrations(t, u, k1, k2, charge):
    a = np.exp(-u * k1 * t)
    b = k1 / (k2 - k1) * (a - np.exp(-u * k2 * t))
    return charge * np.array([a, b, 1 - a - b])


def batch(wavelengths=4, k1=2.0, kind="plain"):
    """Return the model, in which the input u speeds up both steps. Every `kind` has the same solution.

    - "dae": the first rate is the root of a cubic.
    - "statics": the rate constants and the absorptivities are variables that follow from the parameters.
    - "switch": the equations are written in two ways, which change over at a fixed time.
    - "variables": the absorbances are bounded variables.
    """
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.w = pyo.RangeSet(0, wavelengths - 1)
    m.u = pyo.Param(initialize=1.0, mutable=True)
    m.charge = pyo.Param(initialize=1.5, mutable=True)
    m.k = pyo.Param([0, 1], initialize={0: k1, 1: 0.2}, mutable=True)
    bands = absorptivities(wavelengths)
    m.s = pyo.Param(m.w, range(3), initialize=lambda m, w, j: bands[w, j], mutable=True)
    m.c = pyo.Var(m.t, range(3), initialize=0.5)
    m.dc = DerivativeVar(m.c, wrt=m.t)
    m.start = pyo.Constraint(range(3), rule=lambda m, j: m.c[0, j] == (m.charge if j == 0 else 0))
    if kind == "statics":
        m.speed = pyo.Var([0, 1], initialize=1)
        m.speeds = pyo.Constraint([0, 1], rule=lambda m, j: m.speed[j] == m.u * m.k[j])
        m.scaled = pyo.Var(m.w, range(3), initialize=1)
        m.scaling = pyo.Constraint(m.w, range(3), rule=lambda m, w, j: m.scaled[w, j] == m.u * m.s[w, j])
    if kind == "dae":
        m.r = pyo.Var(m.t, initialize=1)
        m.cubic = pyo.Constraint(m.t, rule=lambda m, t: m.r[t] ** 3 + m.r[t] == m.c[t, 0] ** 3 + m.c[t, 0])

    def rate(t, j):
        if j not in (0, 1):
            return 0
        if kind == "statics":
            return m.speed[j] * m.c[t, j]
        if kind == "switch" and t > 3:
            return m.u * m.k[j] * (m.c[t, j] + 1) - m.u * m.k[j]
        return m.u * m.k[j] * (m.r[t] if kind == "dae" and j == 0 else m.c[t, j])

    def absorbance(m, t, w):
        if kind == "statics":
            return sum(m.scaled[w, j] / m.u * m.c[t, j] for j in range(3))
        return sum(m.s[w, j] * m.c[t, j] for j in range(3))

    m.balance = pyo.Constraint(m.t, range(3), rule=lambda m, t, j: m.dc[t, j] == rate(t, j - 1) - rate(t, j))
    if kind == "variables":
        m.absorbance = pyo.Var(m.t, m.w, bounds=(0, 1.6), initialize=1)
        m.beer = pyo.Constraint(m.t, m.w, rule=lambda m, t, w: m.absorbance[t, w] == absorbance(m, t, w))
    else:
        m.absorbance = pyo.Expression(m.t, m.w, rule=absorbance)
    return m


def declare(m, sample_times=None, noise=0.003, **options):
    """Declare the model with the rate constants amid the other parameters. The charge enters only the start."""
    bands = list(m.s.values())
    return oed.ProcessModel(
        m,
        inputs={"u": m.u} if sample_times else {"u": m.u, "t": m.t},
        parameters=[*bands[:2], m.k, *bands[2:], m.charge],
        outputs=[m.absorbance],
        sample_times=sample_times,
        noise=noise,
        **options,
    )


def absorbances(t, u, theta):
    """Return the outputs for parameters in the order of `declare`, which may be complex."""
    bands = np.concatenate([theta[:2], theta[4:-1]]).reshape(-1, 3)
    return bands @ concentrations(t, u, theta[2], theta[3], theta[-1])


def jacobian(t, u, theta):
    """Return the sensitivities of the closed form, by complex steps."""
    return np.array([absorbances(t, u, theta + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(theta))]).T
