"""Models in which something grows from a trace, each with a reference that has no small numbers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.special import erf

import pyomo_oed as oed
from pyomo_oed.models.evaluator import evaluate
from pyomo_oed.models.model import evaluator_of


@dataclass
class Case:
    """`exact` maps the parameters, which may be complex, and the input to the readings at `times`."""

    #: From the states, the parameters, the input, the time and the algebraic variable to the rates.
    rates: Callable
    start: list[float]
    nominal: list[float]
    times: np.ndarray
    exact: Callable
    #: From the states, the parameters and the algebraic variable to its residual.
    residual: Callable | None = None
    bounds: tuple = (None, None)
    #: Maps the first state to what is read.
    reading: Callable = lambda x: x

    def declare(self, **options):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, float(self.times[-1])))
        m.k = pyo.Param(range(len(self.nominal)), initialize=dict(enumerate(self.nominal)), mutable=True)
        m.u = pyo.Param(initialize=1.0, mutable=True)
        states = range(len(self.start))
        m.x = pyo.Var(states, m.t, bounds=self.bounds)
        m.dx = DerivativeVar(m.x)
        for i in states:
            m.x[i, 0].fix(self.start[i])
        if self.residual:
            m.z = pyo.Var(m.t, initialize=0.0)
            m.law = pyo.Constraint(m.t, rule=lambda m, t: self.residual([m.x[i, t] for i in states], m.k, m.z[t]) == 0)

        @m.Constraint(states, m.t)
        def balance(m, i, t):
            z = m.z[t] if self.residual else None
            return m.dx[i, t] == self.rates([m.x[j, t] for j in states], m.k, m.u, t, z)[i]

        m.y = pyo.Expression(m.t, rule=lambda m, t: self.reading(m.x[0, t]))
        inputs = {"u": m.u, "t": m.t}
        return oed.ProcessModel(m, inputs=inputs, parameters=[m.k], outputs={"y": m.y}, relative=True, **options)

    def evaluate(self, inputs=(1.0,), **options):
        evaluator = evaluator_of(self.declare(**options))
        table = pd.DataFrame([(u, t) for u in inputs for t in self.times], columns=["u", "t"])
        return evaluate(evaluator, table, evaluator.parameters.nominal)

    def error(self, inputs=(1.0,), **options):
        """Return the largest error of a value or a sensitivity, as a share of its largest along the trajectory."""
        result = self.evaluate(inputs, **options)
        assert not result.status.any(), set(result.reasons)
        found = np.column_stack([result.outputs, result.jacobians[:, 0]]).reshape(len(inputs), len(self.times), -1)
        steps = np.array(self.nominal) * (1 + 1e-20j * np.eye(len(self.nominal)))
        errors = []
        for u, own in zip(inputs, found):
            moved = np.array([self.exact(k, u) for k in steps])
            expected = np.column_stack([moved[0].real, moved.imag.T / 1e-20])
            errors.append(np.abs(own - expected).max(axis=0) / np.abs(expected).max(axis=0))
        return np.max(errors)


def logistic(logit):
    return 1 / (1 + np.exp(-logit))


def nucleation(seed, unit=1.0, form="product"):
    """Finke and Watzky's two steps. The input multiplies the rate of growth."""
    times = np.log(2 / seed) / 2 + np.linspace(-2, 2, 5)

    def product(k, u):
        decay = np.exp(-(k[0] + u * k[1]) * times)
        return unit * k[0] * (1 - decay) / (k[0] + u * k[1] * decay)

    def rate(x, k, u=1):
        return (k[0] + u * k[1] * x / unit) * (unit - x)

    case = Case(lambda x, k, u, t, z: [rate(x[0], k, u)], [0.0], [seed, 2.0], times, product)
    if form == "reactant":
        case.rates = lambda x, k, u, t, z: [-(k[0] + u * k[1] * (1 - x[0] / unit)) * x[0]]
        case.start = [unit]
        case.exact = lambda k, u: unit - product(k, u)
    if form == "algebraic":
        case.rates = lambda x, k, u, t, z: [u * z]
        case.exact = lambda k, u: product(u * k, 1)
        case.residual = lambda x, k, z: (z - rate(x[0], k)) / unit + (z / unit) ** 3 - (rate(x[0], k) / unit) ** 3
    if form == "stiff":
        case.rates = lambda x, k, u, t, z: [rate(x[0], k, u), 1e6 * (x[0] + unit - x[1])]
        case.start = [0.0, 0.0]
    return case


def loop(seed, speed=1.0):
    """x makes y, and y makes x, so that no state feeds itself. A high `speed` makes y a fast intermediate."""
    growth = (np.sqrt(speed**2 + 8 * speed) - speed) / 2
    times = (np.log(1 / seed) + np.linspace(-2, 4, 5)) / growth

    def exact(k, u):
        def transformed(t, y):  # In ln(x + seed) and y / (x + seed), with the parts of complex numbers apart.
            logarithm, ratio = y[:2] + 1e-20j * y[2:]
            x = np.exp(logarithm) - seed
            rise = (k[0] * np.exp(-logarithm) + u * k[1] * ratio) * (1 - x)
            rates = np.array([rise, speed * (1 - seed * np.exp(-logarithm) - ratio) - ratio * rise])
            return np.append(rates.real, rates.imag / 1e-20)

        start = [np.log(seed), 0, 0, 0]
        y = solve_ivp(transformed, (0, times[-1]), start, "LSODA", times, rtol=1e-12, atol=1e-12).y
        return np.exp(y[0] + 1e-20j * y[2]) - seed

    def rates(x, k, u, t, z):
        return [(k[0] + u * k[1] * x[1]) * (1 - x[0]), speed * (x[0] - x[1])]

    return Case(rates, [0.0, 0.0], [seed, 2.0], times, exact)


def regrowth(depth, unit=1.0, kill="switch", early=()):
    """Logistic growth, after a kill to about `depth` times the start, which the input raises to its power.

    It is read around the time of its recovery, and at the `early` times.
    """
    e_folds = -np.log(depth)
    times = np.append(early, 1 + e_folds / 2 + np.linspace(-2, 2, 5))

    def rates(x, k, u, t, z):
        if kill == "switch":
            rate = -u * k[0] if t < 1 else k[1]
        elif kill == "smooth":
            rate = k[1] - u * (k[0] + 2) * 2 / np.sqrt(np.pi) * pyo.exp(-(t**2))
        else:  # by a drug that decays
            rate = k[1] - u * (k[0] + 2) * x[1]
        return [rate * x[0] * (1 - x[0] / unit), -x[1]]

    def exact(k, u):
        if kill == "switch":
            return unit * logistic(k[1] * (times - 1) - u * k[0])
        dose = erf(times) if kill == "smooth" else 1 - np.exp(-times)
        return unit * logistic(k[1] * times - u * (k[0] + 2) * dose)

    return Case(rates, [unit / 2, 1.0], [e_folds, 2.0], times, exact)


def ramp(seed):
    """Nucleation whose two rates rise with a temperature that is a state, so that nothing happens at first."""
    times = 20 + 2 * np.log((np.log(2 / seed) + np.linspace(-3, 3, 5)) / 4)

    def rates(x, k, u, t, z):
        return [pyo.exp((x[1] - 320) / 2) * (k[0] + k[1] * x[0]) * (1 - x[0]), u]

    def exact(k, u):
        decay = np.exp(-(k[0] + k[1]) * 2 / u * (np.exp((u * times - 20) / 2) - np.exp(-10)))
        return k[0] * (1 - decay) / (k[0] + k[1] * decay)

    return Case(rates, [0.0, 300.0], [seed, 2.0], times, exact)
