"""Each case needs one of the mechanisms that keep a safe plan good, or quick."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hazardous import DOSE_PRIOR, LINE_PRIOR, LOG_SD, line
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.stats import chi2, norm

import pyomo_oed as oed
from pyomo_oed.dynamic.integration.sundials import SundialsIntegrator
from pyomo_oed.safety.hazards import Hazards
from pyomo_oed.steady.roots import RootFinder


def counting(monkeypatch, owner, name, size=lambda *_: 1):
    """Return a list that gets the size of each call of a method."""
    sizes = []
    method = getattr(owner, name)

    def counted(self, *arguments, **options):
        sizes.append(size(*arguments))
        return method(self, *arguments, **options)

    monkeypatch.setattr(owner, name, counted)
    return sizes


def chance_of_large_k(u):
    """Return the chance that k u exceeds one half, under DOSE_PRIOR."""
    return norm.sf(-np.log(u) / LOG_SD)


def test_blow_ups_are_not_confirmed_one_by_one(monkeypatch):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.u = pyo.Param(initialize=0.3, mutable=True)
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(1)
    m.growth = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.u * m.x[t] ** 2)
    model = oed.ProcessModel(m, inputs=[m.u, m.t], parameters=[m.k], outputs=[m.x])
    lanes = counting(monkeypatch, SundialsIntegrator, "integrate", lambda problem, _: len(problem.states))
    grid = oed.Grid({"u": np.linspace(0.4, 0.9, 51), "t": [1]})
    plan = oed.DesignProblem(model, grid, safety=oed.Safety(0.9, under=DOSE_PRIOR)).exact(1)
    assert 0.05 < chance_of_large_k(plan.design["u"].item()) <= 0.1
    assert sum(lanes) <= 10


def test_draws_beyond_a_fold_share_their_searches(monkeypatch):
    """The equation x = 2 k u exp(x - 1) has no root once k u exceeds one half."""
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=0.3, mutable=True)
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.x = pyo.Var(initialize=0.1)
    m.balance = pyo.Constraint(expr=m.x == 2 * m.k * m.u * pyo.exp(m.x - 1))
    model = oed.ProcessModel(m, inputs=[m.u], parameters=[m.k], outputs=[m.x])
    plan = oed.DesignProblem(model, oed.Grid({"u": [0.7]})).exact(1)
    sweeps = counting(monkeypatch, RootFinder, "solve")
    assert plan.risk(under=DOSE_PRIOR)["chance"].item() == pytest.approx(chance_of_large_k(0.7), abs=0.003)
    assert len(sweeps) < 20


def test_most_candidates_are_solved_under_few_draws(monkeypatch):
    solves = counting(monkeypatch, Hazards, "_predict", lambda samples, draws: len(samples) * len(draws))
    grid = oed.Grid({"x": np.linspace(0, 10, 2001)})
    oed.DesignProblem(line(), grid, where=lambda df: df["y"] <= 9, safety=oed.Safety(0.99, under=LINE_PRIOR)).exact(2)
    assert sum(solves) < 0.02 * 2001 * 10_000


def test_a_run_that_often_fails_is_not_solved_under_all_draws(monkeypatch):
    def root(x, p):
        return x["u"] * p["k"] + 0 * np.sqrt(0.5 - p["k"] * x["u"])

    model = oed.FunctionModel(root, inputs=["u"], parameters={"k": 0.5})
    solves = counting(monkeypatch, Hazards, "_predict", lambda samples, draws: len(draws) * samples["u"].eq(0.9).sum())
    plan = oed.DesignProblem(model, oed.Grid({"u": [0.1, 0.9]}), safety=oed.Safety(0.99, under=DOSE_PRIOR)).exact(1)
    assert plan.design["u"].item() == 0.1
    assert sum(solves) < 2000


def bent(x, p):
    """Return an output that is high wherever (b, c, d) is far from zero, in any direction."""
    return p["a"] * x["x"] + x["x"] ** 2 * (p["b"] ** 2 + p["c"] ** 2 + p["d"] ** 2)


def bent_plan(low):
    model = oed.FunctionModel(bent, inputs=["x"], parameters={"a": 1, "b": 0, "c": 0, "d": 0})
    safety = oed.Safety(0.9, under=oed.Prior({"b": 0, "c": 0, "d": 0}, sd=0.3))
    problem = oed.DesignProblem(model, oed.Box({"x": (low, 10)}), where=lambda df: df["y"] <= 9, safety=safety)
    return problem.exact(1, oed.DOptimal(of=["a"]))


@pytest.mark.parametrize("low", [0, 3.08])
def test_cuts_give_way_where_no_single_draw_stands_for_the_danger(low):
    """With the higher end, the first cut leaves no run at all."""
    x = bent_plan(low).design["x"].item()
    assert 0.05 < chi2.sf((9 - x) / (0.09 * x**2), 3) <= 0.1


def test_no_limit_keeps_the_share_of_the_chance_that_it_had_at_another_run():
    def tank(x, p):
        speed = np.exp(p["E"] * (1 / 320 - 1 / x["T"])) * x["tau"]
        a = x["feed"] / (1 + p["k1"] * speed)
        return {"A": a, "B": p["k1"] * speed * a / (1 + p["k2"] * speed)}

    def limits(df):
        A = df["A"]
        converted = df["feed"] - A
        return (A >= 0.15) & (A <= 1.2) & (converted - df["B"] <= 0.6) & (converted <= 0.5 * df["tau"])

    nominal = {"k1": 0.2, "k2": 0.05, "E": 5000}
    model = oed.FunctionModel(tank, inputs=["T", "tau", "feed"], parameters=nominal, noise=0.01)
    prior = oed.Prior(nominal, factor={"k1": 1.5, "k2": 2}, sd={"E": 600})
    steps = {"T": 5, "tau": 0.5, "feed": 0.25}
    box = oed.Box({"T": (300, 360), "tau": (0.5, 20), "feed": (0.5, 2.5)}, resolution=steps)
    grid = oed.Grid({name: np.arange(low, high + 0.1, steps[name]) for name, (low, high) in box.ranges.items()})
    found = oed.DesignProblem(model, box, where=limits, safety=oed.Safety(0.95, prior)).exact(4)
    listed = oed.DesignProblem(model, grid, where=limits, safety=oed.Safety(0.965, prior)).exact(4)
    assert found.value <= listed.value + 1e-3
