import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from heater import THETA, heater, log_det, responses
from helpers import seeds
from linear_models import linear_model
from pyomo.dae import ContinuousSet, DerivativeVar
from references import doe_reactor
from scipy.optimize import minimize

import pyomo_oed as oed
from pyomo_oed.candidates.box.candidates import BoxSet
from pyomo_oed.candidates.box.rough_bound import _scaled_bound
from pyomo_oed.criteria.base import bind
from pyomo_oed.criteria.estimation import Estimation
from pyomo_oed.criteria.names import as_criterion

STEPS = 7
SLOPES = responses(STEPS, False)[0]
CORNERS = np.array(list(itertools.product([0.0, 1.0], repeat=STEPS)))
NAMES = [f"u[{i}]" for i in range(STEPS)]


def information(slopes, powers):
    rows = np.einsum("tps,ns->ntp", slopes, powers)
    return rows.swapaxes(1, 2) @ rows


def value(criterion, matrices):
    inverse = np.linalg.eigvalsh(matrices).clip(1e-300) ** -1.0
    return {"D": np.log(inverse).sum(axis=-1), "A": inverse.sum(axis=-1), "E": inverse.max(axis=-1)}[criterion]


@pytest.fixture(scope="module")
def problem():
    scenarios = pd.DataFrame({"p[0]": [0.05, 0.4], "p[1]": [0.2, 1.0]})
    return oed.DesignProblem(heater(STEPS, False, cap=None), oed.Box({"u": (0, 1)}), scenarios=scenarios)


@pytest.fixture(autouse=True)
def without_the_weights(monkeypatch):
    monkeypatch.setattr(BoxSet, "search", None)


def runs_of(plan):
    return np.repeat(plan.design[NAMES].to_numpy(), plan.design["runs"], axis=0)


@pytest.mark.parametrize("criterion", "DAE")
@pytest.mark.parametrize("runs", [1, 2])
def test_no_bang_bang_plan_is_better_and_the_bound_is_honest(problem, criterion, runs):
    plan, each = problem.exact(runs, criterion), information(SLOPES, CORNERS)
    assert plan.value == pytest.approx(value(criterion, information(SLOPES, runs_of(plan)).mean(axis=0)), rel=1e-8)
    assert plan.value <= value(criterion, each if runs == 1 else (each + each[:, None]) / 2).min() + 1e-6
    # Information is convex in the steps, so the optimal weights lie on the corners.
    table = pd.DataFrame(CORNERS, columns=NAMES)
    weights = oed.DesignProblem.from_jacobians(table, np.einsum("tps,ns->ntp", SLOPES, CORNERS)).solve(criterion)
    assert plan.value - plan.gap <= weights.value + 1e-9 * abs(weights.value) and not plan.certified


def test_earlier_runs(problem):
    earlier = pd.DataFrame(np.ones((2, STEPS)), columns=NAMES)
    totals = (information(SLOPES, CORNERS) + 2 * information(SLOPES, np.ones((1, STEPS)))) / 3
    assert problem.exact(1, previous=earlier).value <= value("D", totals).min() + 1e-8


def test_a_budget_on_the_energy(problem):
    plan = problem.exact(2, budgets=[oed.Budget(lambda df: df[NAMES].sum(axis=1), total=3)])
    each, energy = information(SLOPES, CORNERS), CORNERS.sum(axis=1)
    assert runs_of(plan).sum() <= 3 + 1e-13
    assert plan.value <= value("D", (each + each[:, None]) / 2)[energy + energy[:, None] <= 3].min() + 1e-7
    with pytest.raises(oed.InputError, match="least that would do"):
        problem.exact(1, budgets=[oed.Budget(lambda df: 1 + df[NAMES].sum(axis=1), total=0.5)])


@pytest.mark.parametrize("robust", ["average", "worst"])
def test_scenarios(problem, robust):
    thetas = [[0.05, 0.2, THETA[2]], [0.4, 1.0, THETA[2]]]
    each = np.array([value("D", information(responses(STEPS, False, theta)[0], CORNERS)) for theta in thetas])
    plan = problem.exact(1, robust=robust)
    best = each.mean(axis=0).min() if robust == "average" else (each - each.min(axis=1)[:, None]).max(axis=0).min()
    assert plan.value <= best + 1e-6 and (plan.scenario_efficiency <= 1).all()


def test_results_repeat_say_how_they_were_found_and_survive_saving(problem, tmp_path):
    plan = problem.exact(1)
    problem.exact(2, "A")
    pd.testing.assert_frame_equal(problem.exact(1).design, plan.design, check_exact=True)
    assert "Plan of 1 run," in str(plan) and " starts reached this plan" in str(plan)
    plan.save(tmp_path / "plan.json")
    assert str(oed.load(tmp_path / "plan.json")) == str(plan)


def test_many_steps_and_runs_are_sought_one_at_a_time():
    slopes = responses(24, False)[0]
    plan = oed.DesignProblem(heater(24, False, cap=None), oed.Box({"u": (0, 1)})).exact(3)
    starts = np.random.default_rng(0).random((20, 24))
    best = min(minimize(lambda u: -log_det(slopes, u), start, bounds=[(0, 1)] * 24).fun for start in starts)
    assert plan.value <= best + 1e-6 and "…" in str(plan)


def test_too_few_runs_and_a_singular_optimum():
    problem = oed.DesignProblem(
        linear_model(lambda x: [1, *x.values()], "abcde"), oed.Box(dict.fromkeys("abcde", (-1, 1)))
    )
    with pytest.raises(oed.InputError, match="at least 6 are needed"):
        problem.exact(3)
    plan = problem.exact(6, max_repeats=1)
    assert plan.value == pytest.approx(6 * np.log(6) - 2 * np.log(160))  # the largest ±1 determinant
    assert plan.design["runs"].max() == 1


def test_the_doe_reactor_matches_run_doe():
    model = oed.ProcessModel.from_experiment(doe_reactor(), relative=True)
    plan = oed.DesignProblem(model, oed.Box({"CA": (1, 5), "T": (300, 700)})).exact(1)
    assert plan.design.iloc[0, :10].tolist() == pytest.approx([5, 481.9, *[300] * 8], abs=0.1)
    assert "says little about the plan" in " ".join(str(plan).split())


@pytest.mark.parametrize("kind", ["timed switch", "kink", "finite_difference"])
def test_models_without_exact_slopes_get_differences(kind):
    """x' = k · (a dose that is gated), read at the end. The best run has all of the dose, inside the gate."""
    m = pyo.ConcreteModel()
    m.t, m.k, m.off = (
        ContinuousSet(bounds=(0, 4)),
        pyo.Param(initialize=1, mutable=True),
        pyo.Param(initialize=2, mutable=True),
    )
    m.u, m.x = pyo.Var(m.t, initialize=0), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)

    def rate(m, t):
        gate = (
            pyo.Expr_if(t <= m.off, 2.5 - t, 0) if kind != "kink" else (2.5 - t + abs(2.5 - t)) / 2 - (m.off - 2.5) ** 2
        )
        return m.dx[t] == m.k * m.u[t] * gate

    m.rate = pyo.Constraint(m.t, rule=rate)
    inputs = {"u": oed.Profile(m.u, [0, 1, 2, 3]), "off": m.off}
    method = kind if kind == "finite_difference" else "kkt"
    model = oed.ProcessModel(m, inputs=inputs, parameters=[m.k], outputs=[m.x[4]], sensitivities=method)
    plan = oed.DesignProblem(model, oed.Box({"u": (0, 1), "off": (2, 3)})).exact(1)
    assert plan.value == pytest.approx(-2 * np.log(2.5**2 / 2), abs=1e-6)


def test_a_last_step_that_holds_for_no_time_repeats_the_one_before():
    m = pyo.ConcreteModel()
    m.k, m.u = pyo.Param(initialize=1, mutable=True), pyo.Var(range(5))
    output = m.k * sum(m.u[i] * pyo.exp(-m.u[i] / (i + 1.5)) for i in range(4))
    model = oed.ProcessModel(m, inputs=[oed.Profile(m.u)], parameters=[m.k], outputs=[output])
    plan = oed.DesignProblem(model, oed.Box({"u": (0, 9)})).exact(1)
    assert plan.design.iloc[0, :5].tolist() == [1.5, 2.5, 3.5, 4.5, 4.5]


def test_steps_after_the_time_of_measurement_repeat_the_last_that_counts():
    """x = (1 − exp(−k ∫u)) exp(−t), so the run is short, and at full rate."""
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(bounds=(0, 8)), pyo.Param(initialize=0.3, mutable=True)
    m.u, m.x = pyo.Var(m.t), pyo.Var(m.t)
    m.dx, m.seen = DerivativeVar(m.x), pyo.Expression(m.t, rule=lambda m, t: m.x[t] * pyo.exp(-t))
    m.x[0].fix(0)
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.u[t] * (1 - m.x[t]))
    model = oed.ProcessModel(m, inputs=[oed.Profile(m.u, [0, 0.5, 2, 4, 6]), m.t], parameters=[m.k], outputs=[m.seen])
    plan = oed.DesignProblem(model, oed.Box({"u": (0, 1), "t": (0, 8)})).exact(1)
    assert plan.design.iloc[0, :6].tolist() == pytest.approx([1, 1, 1, 1, 1, 1 / 1.3], abs=1e-4)


@pytest.mark.parametrize(
    "criterion", ["D", "A", "E", oed.Kiefer(2, power=True), oed.DOptimal(of=["theta[1]"])], ids=str
)
def test_the_scaled_bound_holds_from_any_design_and_is_tighter(criterion):
    rows = np.random.default_rng(0).normal(size=(40, 1, 2, 3)) * np.geomspace(1, 4, 40)[:, None, None, None]
    root = rows.reshape(-1, 3) / np.sqrt(40)
    objective = bind(as_criterion(criterion), Estimation([f"theta[{i}]" for i in range(3)], root, 1e-12, root[:0]))
    best = oed.DesignProblem.from_jacobians(pd.DataFrame({"x": range(40)}), rows[:, 0]).solve(criterion).value
    for size in (3, 10, 40):
        design = SimpleNamespace(rows=rows[:size], weights=np.full(size, 1 / size))
        minorant = objective.local(design.rows, design.weights).minorant(None)
        highest = minorant.sensitivity(rows).max()
        assert minorant.constant - highest < _scaled_bound(objective, design, minorant.constant, highest) <= best


@pytest.mark.parametrize("seed", seeds(2))
def test_no_corner_under_a_cap_is_better(seed):
    """Each step is off, or as high as the cap allows."""
    steps, cap = 9 + seed % 3, np.random.default_rng(seed).uniform(1.5, 4)
    slopes, core = responses(steps, False)
    powers = np.array(list(itertools.product([0.0, 1.0], repeat=steps)))
    for i in range(steps):
        powers[:, i] *= np.minimum((cap - powers[:, :i] @ core[i, :i]) / core[i, i], 1)
    plan = oed.DesignProblem(heater(steps, False, cap), oed.Box({"u": (0, 1)})).exact(1)
    assert plan.value <= value("D", information(slopes, powers)).min() + 1e-6
