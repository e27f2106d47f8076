"""A run that was made may cross a bound of the model, as long as the model's own branch of roots goes on there."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import optimize
from small_models import complexed

import pyomo_oed as oed
from pyomo_oed.models.model import evaluator_of
from pyomo_oed.sensitivities.evaluation import Status

WOBBLE = 0.002 * np.array([1, -1, 0.5, -0.3])


def text(fit):
    return " ".join(str(fit).split())


def binding(feed=0.5, **options):
    """The bounds rule out the other root, which lies above one. The upper one is also a limit of the rig."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=feed)
    m.kd = pyo.Var(initialize=1, bounds=(0, None))
    m.c = pyo.Var(initialize=0.2, bounds=(0, 0.6))
    m.law = pyo.Constraint(expr=(1 - m.c) * (m.x - m.c) == m.kd * m.c)
    return oed.ProcessModel(m, inputs=[m.x], parameters=[m.kd], outputs=[m.c], noise=0.01, **options)


@pytest.mark.parametrize(
    ("x", "feed", "sensitivities"),
    [([2.0] * 4, None, "kkt"), ([0.3, 1.0, 2.0, 9.0], 0.5, "kkt"), ([2.0] * 4, 0.5, "finite_difference")],
)
def test_a_fit_crosses_a_bound_on_the_physical_root(x, feed, sensitivities):
    x = np.array(x)
    y = complexed(x, 0.3) + WOBBLE
    expected, covariance = optimize.curve_fit(complexed, x, y, [0.3], np.full(4, 0.01), absolute_sigma=True)
    fit = oed.fit(binding(feed, sensitivities=sensitivities), {"x": x, "c": y})
    assert fit.converged
    assert fit.parameters["estimate"].item() == pytest.approx(expected[0], rel=1e-5)
    assert fit.covariance.iloc[0, 0] == pytest.approx(covariance[0, 0], rel=1e-3)
    assert "breaks the upper bound of c" in text(fit)
    if sensitivities == "kkt":
        assert fit.profile("kd") == pytest.approx(fit.parameters.loc["kd", ["lower", "upper"]].tolist(), rel=0.03)


def test_only_the_runs_that_were_made_are_excused():
    fit = oed.fit(binding(), {"x": [1.0, 2.0], "c": complexed(np.array([1.0, 2.0]), 0.3)})
    assert fit.predict({"x": [0.1, 2.0]})["c"].tolist() == pytest.approx(complexed(np.array([0.1, 2.0]), 0.3))
    for predict in (fit.predict, fit.model.predict):
        with pytest.raises(oed.ModelError, match="breaks the upper bound of c"):
            predict({"x": 5.0})
    plan = oed.DesignProblem(fit.model, oed.Grid({"x": np.linspace(0.1, 3, 30)})).exact(2)
    assert (complexed(plan.design["x"], 0.3) <= 0.6).all()


def test_the_model_for_made_runs_marks_them_and_can_be_pickled():
    model = evaluator_of(binding())
    table = pd.DataFrame({"x": [0.5, 4.0, 400.0]})
    result = pickle.loads(pickle.dumps(model.for_made_runs())).simulate(table, np.ones(1))
    np.testing.assert_allclose(result.outputs[:, 0], complexed(table["x"], 1.0))
    assert result.status.tolist() == [Status.ALLOWED, Status.BREAKS_LIMIT, Status.BREAKS_LIMIT]
    assert model.simulate(table, np.ones(1)).status.tolist()[1:] == [Status.OUTSIDE_BOUNDS] * 2


def test_a_value_below_a_bound_of_zero_is_not_shown_as_zero():
    m = pyo.ConcreteModel()
    m.t = pyo.Var(initialize=0.5)
    m.k = pyo.Var(initialize=0.9)
    m.c = pyo.Var(bounds=(0, None))
    m.law = pyo.Constraint(expr=m.c == 1 - m.k * m.t)
    model = oed.ProcessModel(m, inputs=[m.t], parameters=[m.k], outputs=[m.c], noise=0.01)
    fit = oed.fit(model, {"t": [0.5, 1.0], "c": [0.49, -0.02]})
    assert fit.converged and fit.parameters["estimate"].item() == pytest.approx(1.02)
    assert "row 1 breaks the lower bound of c" in text(fit)


def test_no_root_is_taken_from_beyond_a_fold():
    """The branch of z³ − 3z = u turns back at u = 2, and the only root at u = 3 lies on another."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var(initialize=-2)
    m.a = pyo.Var(initialize=1)
    m.z = pyo.Var(initialize=-2, bounds=(None, -1.5))
    m.law = pyo.Constraint(expr=m.z**3 - 3 * m.z == m.a * m.u)
    model = evaluator_of(oed.ProcessModel(m, inputs=[m.u], parameters=[m.a], outputs=[m.z])).for_made_runs()
    result = model.simulate(pd.DataFrame({"u": [1.8, 3.0, 30.0]}), np.ones(1))
    assert result.outputs[0, 0] == pytest.approx(np.roots([1, 0, -3, -1.8]).min())
    assert np.isnan(result.outputs[1:]).all()


def test_no_root_is_taken_from_beyond_a_pole():
    """A recycle that returns more than it gets has a negative flow, which is no steady state."""
    m = pyo.ConcreteModel()
    m.split = pyo.Var(initialize=0.5)
    m.feed = pyo.Var(initialize=1)
    m.flow = pyo.Var(bounds=(0, 5))
    m.balance = pyo.Constraint(expr=m.flow == m.feed + m.split * m.flow)
    model = evaluator_of(oed.ProcessModel(m, inputs=[m.split], parameters=[m.feed], outputs=[m.flow])).for_made_runs()
    result = model.simulate(pd.DataFrame({"split": [0.95, 1.2, 40.0]}), np.ones(1))
    np.testing.assert_allclose(result.outputs[:, 0], [20, np.nan, np.nan])


def test_a_chemostat_washes_out_and_has_no_negative_biomass():
    m = pyo.ConcreteModel()
    m.D = pyo.Var(initialize=0.5)
    m.mu = pyo.Var(initialize=1.1, bounds=(0, None))
    m.X = pyo.Var(initialize=4, bounds=(0, None))
    m.growth = pyo.Constraint(expr=m.mu * (5 - m.X) / (6 - m.X) * m.X == m.D * m.X)
    model = oed.ProcessModel(m, inputs=[m.D], parameters=[m.mu], outputs=[m.X], noise=0.05)
    rates = np.array([0.2, 0.5, 0.7, 0.88])
    result = evaluator_of(model).for_made_runs().simulate(pd.DataFrame({"D": rates}), np.ones(1))
    np.testing.assert_allclose(result.outputs[:, 0], np.maximum(5 - rates / (1 - rates), 0), atol=1e-9)


@pytest.mark.parametrize("bounded", ["state", "start", "algebraic"])
def test_a_dynamic_run_may_cross_a_bound(bounded):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.x0 = pyo.Var(initialize=1.0)
    m.k = pyo.Var(initialize=0.3)
    m.x = pyo.Var(m.t, initialize=1, bounds=(0, {"state": 2, "start": 1.1}.get(bounded)))
    m.root = pyo.Var(m.t, initialize=1, bounds=(0, 1.05 if bounded == "algebraic" else None))
    m.dx = DerivativeVar(m.x)
    m.square = pyo.Constraint(m.t, rule=lambda m, t: m.root[t] ** 2 == m.x[t])
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 2 * m.k * m.root[t])
    m.start = pyo.Constraint(expr=m.x[0] == m.x0)
    model = oed.ProcessModel(m, inputs=[m.t], parameters=[m.x0, m.k], outputs=[m.x], noise=0.01)
    t = np.linspace(0, 2, 5)
    fit = oed.fit(model, {"t": t, "x": (1.2 + 0.4 * t) ** 2})
    assert fit.converged and fit.parameters["estimate"].tolist() == pytest.approx([1.44, 0.4], rel=1e-5)
    assert "breaks the upper bound" in text(fit)
