"""A → B → C in a batch, as a laboratory's model and as a plant that is to be optimised."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_oed as oed

RATES = {"k1": 0.7, "k2": 0.2}
TIMES = np.arange(1, 2001) / 100


def intermediate(t, k1, k2, exp=np.exp):
    return k1 / (k2 - k1) * (exp(-k1 * t) - exp(-k2 * t))


def laboratory(parameters=RATES, **options):
    return oed.FunctionModel(
        lambda x, p: {"B": intermediate(x["t"], p["k1"], p["k2"])}, inputs=["t"], parameters=parameters, **options
    )


def bench(times=TIMES, **options):
    return oed.DesignProblem(laboratory(**options), oed.Grid({"t": times}))


def with_rates():
    m = pyo.ConcreteModel()
    m.k1, m.k2 = (pyo.Param(initialize=value, mutable=True) for value in RATES.values())
    return m


def batch():
    """Stopped at the peak of B."""
    m = with_rates()
    m.t = pyo.Var(bounds=(0.01, 20), initialize=1)
    m.profit = pyo.Objective(expr=intermediate(m.t, m.k1, m.k2, pyo.exp), sense=pyo.maximize)
    return m


def collocated_batch():
    m = with_rates()
    m.s = ContinuousSet(bounds=(0, 1))
    m.end = pyo.Var(bounds=(0.01, 20), initialize=1)
    m.a, m.b = (pyo.Var(m.s, bounds=(0, 1), initialize=0.5) for _ in "ab")
    m.da, m.db = DerivativeVar(m.a), DerivativeVar(m.b)
    m.first = pyo.Constraint(m.s, rule=lambda m, s: m.da[s] == -m.end * m.k1 * m.a[s])
    m.second = pyo.Constraint(m.s, rule=lambda m, s: m.db[s] == m.end * (m.k1 * m.a[s] - m.k2 * m.b[s]))
    m.a[0].fix(1)
    m.start = pyo.Constraint(expr=m.b[0] == 0)
    m.profit = pyo.Objective(expr=m.b[1], sense=pyo.maximize)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=20, ncp=3)
    return m


def tank(ranges=(0, None)):
    """A stirred tank whose residence time is decided. `ranges` bounds the concentrations."""
    m = with_rates()
    m.a, m.b = (pyo.Var(bounds=ranges, initialize=0.5) for _ in "ab")
    m.tau = pyo.Var(bounds=(0.1, 20), initialize=1)
    m.first = pyo.Constraint(expr=1 - m.a == m.tau * m.k1 * m.a)
    m.second = pyo.Constraint(expr=m.tau * (m.k1 * m.a - m.k2 * m.b) - m.b == 0)
    m.profit = pyo.Objective(expr=100 * m.b - 2 * m.tau, sense=pyo.maximize)
    return m


def tank_profit(tau, k1, k2):
    return 100 * k1 * tau / (1 + k1 * tau) / (1 + k2 * tau) - 2 * tau


def loss_of(m, **options):
    return oed.DecisionLoss(m, {"k1": m.k1, "k2": m.k2}, **options)
