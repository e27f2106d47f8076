"""Runs that were made count, whichever limit they broke."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_oed as oed

GRID = oed.Grid({"t": [0.5, 1.0, 1.5]})
#: The product passes its limit of 1 between the last two.
TIMES = np.array([0.5, 1.0, 4.0])
DATA = pd.DataFrame({"t": TIMES, "y": 2 * (1 - np.exp(-0.4 * TIMES))})
LIMITS = ["bound", "inequality", "trajectory"]


def saturation(limit):
    m = pyo.ConcreteModel()
    m.a = pyo.Param(initialize=2.0, mutable=True)
    m.k = pyo.Param(initialize=0.4, mutable=True)
    if limit == "trajectory":
        m.t = ContinuousSet(bounds=(0, 5))
        m.y = pyo.Var(m.t, bounds=(None, 1))
        m.rate = DerivativeVar(m.y)
        m.y[0].fix(0)
        m.law = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.k * (m.a - m.y[t]))
    else:
        m.t = pyo.Param(initialize=1.0, mutable=True)
        m.y = pyo.Var(initialize=0.5, bounds=(None, 1 if limit == "bound" else None))
        m.law = pyo.Constraint(expr=pyo.log(1 - m.y / m.a) == -m.k * m.t)
        if limit == "inequality":
            m.safe = pyo.Constraint(expr=m.y <= 1)
    return oed.ProcessModel(m, inputs={"t": m.t}, parameters=[m.a, m.k], outputs=[m.y], noise=0.01)


def errors_at(times):
    jacobian = np.column_stack([1 - np.exp(-0.4 * times), 2 * times * np.exp(-0.4 * times)]) / 0.01
    return np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("sampling", [None, oed.Sampling(per_run=1)])
def test_runs_beyond_a_limit_of_the_model(limit, sampling):
    problem = oed.DesignProblem(saturation(limit), GRID, sampling=sampling, workers=1)
    judged = problem.evaluate(DATA)
    assert judged.precision()["standard_error"].to_numpy() == pytest.approx(errors_at(TIMES), rel=1e-5)
    assert "Limits: in the design, the run at t=4 breaks" in " ".join(str(judged).split())

    plan = problem.exact(1, previous=DATA[["t"]])
    times = np.append(TIMES, plan.run_sheet()["t"])
    assert plan.certified
    assert plan.precision()["standard_error"].to_numpy() == pytest.approx(errors_at(times), rel=1e-5)

    # Without measurements the design is a proposal, which must keep the limits.
    with pytest.raises(oed.InputError, match="If the runs were made already, add their measurements"):
        problem.evaluate(DATA[["t"]])


def test_runs_that_where_and_constraints_rule_out():
    box = oed.Box({"t": (0.1, 5)}, constraints=lambda x: [x["t"] <= 1.5])
    problem = oed.DesignProblem(saturation("bound"), box, where=lambda df: df["y"] < 0.8, workers=1)
    assert problem.evaluate(DATA).precision()["standard_error"].to_numpy() == pytest.approx(errors_at(TIMES), rel=1e-5)


def test_a_run_that_crosses_a_bound_only_in_a_scenario():
    scenarios = {"k": [0.2, 0.4]}
    plans = [
        oed.DesignProblem(saturation(limit), GRID, scenarios=scenarios, workers=1).exact(
            1, previous={"t": [1.0, 1.7, 2.5]}, robust="average"
        )
        for limit in ("bound", "inequality")
    ]
    assert plans[0].certified
    assert plans[0].value == pytest.approx(plans[1].value)


def test_discrimination_after_a_run_beyond_both_models_bounds():
    m = pyo.ConcreteModel()
    m.t = pyo.Param(initialize=1.0, mutable=True)
    m.k = pyo.Param(initialize=0.2, mutable=True)
    m.y = pyo.Var(initialize=0.5, bounds=(None, 1))
    m.law = pyo.Constraint(expr=m.y == m.k * m.t)
    line = oed.ProcessModel(m, inputs=[m.t], parameters=[m.k], outputs=[m.y])
    models = {"saturation": saturation("bound"), "line": line}
    plan = oed.DiscriminationProblem(models, GRID, reference="saturation", workers=1).exact(2, previous=DATA)
    times = np.append(TIMES, plan.run_sheet()["t"])
    squares = np.linalg.lstsq(times[:, None], 2 * (1 - np.exp(-0.4 * times)), rcond=None)[1][0]
    assert plan.separation == pytest.approx(squares / 0.01**2 / 5, rel=1e-6)
