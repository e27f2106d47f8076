"""The CPU time of a round for a Goal beside one for D, and the chance of a specification beside quadrature."""

import time

import numpy as np
import pyomo.environ as pyo
from common import report
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_oed as oed

NOMINAL = {"k1": 0.7, "k2": 0.2, "E1": 5000.0, "E2": 7000.0}


def kinetics():
    """Return a model with the parameters of A -> B -> C, and the two rate constants at its temperature."""
    m = pyo.ConcreteModel()
    for name, value in {**NOMINAL, "T": 330.0}.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    return m, m.k1 * pyo.exp(-m.E1 * (1 / m.T - 1 / 330)), m.k2 * pyo.exp(-m.E2 * (1 / m.T - 1 / 330))


def batch():
    m, first, second = kinetics()
    m.t = ContinuousSet(bounds=(0, 20))
    m.c0 = pyo.Param(initialize=1, mutable=True)
    m.a = pyo.Var(m.t)
    m.b = pyo.Var(m.t)
    m.da = DerivativeVar(m.a)
    m.db = DerivativeVar(m.b)
    m.balance_a = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -first * m.a[t])
    m.balance_b = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == first * m.a[t] - second * m.b[t])
    m.charge = pyo.Constraint(expr=m.a[0] == m.c0)
    m.b[0].fix(0)
    parameters = [m.k1, m.k2, m.E1, m.E2]
    return oed.ProcessModel(m, inputs=[m.T, m.c0, m.t], parameters=parameters, outputs=[m.a, m.b], noise=0.02)


def tank():
    m, first, second = kinetics()
    m.tau = pyo.Param(initialize=2, mutable=True)
    m.a = pyo.Var(initialize=0.5)
    m.b = pyo.Var(initialize=0.5)
    m.balance_a = pyo.Constraint(expr=1 - m.a == first * m.tau * m.a)
    m.balance_b = pyo.Constraint(expr=m.b == m.tau * (first * m.a - second * m.b))
    return oed.ProcessModel(m, inputs=[m.T, m.tau], parameters=[m.k1, m.k2, m.E1, m.E2], outputs=[m.b])


def cpu_seconds(function, *arguments, **options):
    started = time.process_time()
    function(*arguments, **options)
    return f"{time.process_time() - started:.2f}"


def rounds():
    model = batch()
    plant = tank()
    fit = oed.fit(model, model.simulate({"T": [300, 300, 330, 330, 360, 360], "t": [3, 15, 1, 5, 0.5, 2]}))
    criteria = {
        "D": "D",
        "A": "A",
        "Goal for parameters": oed.Goal({"k1": 0.005, "k2": 0.002, "E1": 50, "E2": 50}),
        "Goal for the plant": oed.Goal(
            {"b": 0.002}, model=plant, points=oed.Grid({"T": [320, 340, 350], "tau": [1, 2, 4]})
        ),
    }
    ranges = {"T": (300, 360), "c0": (0.5, 2), "t": (0.5, 20)}
    grid = oed.Grid({name: np.linspace(*ranges[name], count) for name, count in {"T": 25, "c0": 10, "t": 40}.items()})
    on_grid = oed.DesignProblem(fit.model, grid)
    in_box = oed.DesignProblem(fit.model, oed.Box(ranges))
    on_grid.exact(1, previous=fit)  # The first call loads the solvers.
    for name, criterion in criteria.items():
        seconds = [cpu_seconds(on_grid.exact, runs, criterion, previous=fit) for runs in (1, 4, 8)]
        report(f"{name}: 1, 4 and 8 runs of 10,000 candidates [s]", ", ".join(seconds))
        report(f"{name}: 4 runs in a Box [s]", cpu_seconds(in_box.exact, 4, criterion, previous=fit))
    point = {"T": [330], "tau": [2]}
    report(
        "The plant's chance at one point [s]", cpu_seconds(fit.predict, point, model=plant, spec={"b": (0.41, None)})
    )


def chances():
    """One noisy reading of a decay leaves a skewed posterior, and the plant's output is curved in it as well."""
    model = oed.FunctionModel(lambda x, p: np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"k": 1.0}, noise=0.07)
    plant = oed.FunctionModel(lambda x, p: np.exp(-3 * p["k"]), inputs=[], parameters={"k": 1.0})
    rates = np.linspace(0, 4, 40_001)
    misses = []
    for reading in (0.3, 0.4, 0.5, 0.6):
        fit = oed.fit(model, {"t": [1], "y": [reading]}, bounds={"k": (0, 4)})
        density = np.exp(-(((np.exp(-rates) - reading) / 0.07) ** 2) / 2)
        for limit in (0.01, 0.03, 0.06, 0.1, 0.2, 0.3):
            exact = density[np.exp(-3 * rates) <= limit].sum() / density.sum()
            misses.append(abs(fit.predict({}, model=plant, spec={"y": (None, limit)})["y_within_spec"].item() - exact))
    report(f"Largest error of {len(misses)} chances, against quadrature", f"{max(misses):.3f}", "0.02")


if __name__ == "__main__":
    rounds()
    chances()
