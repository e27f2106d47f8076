"""Scenarios are swept and audited in batches, with the outcome that they have one by one."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from small_odes import declare, one_state
from tank import stirred_tank

import pyomo_oed as oed
from pyomo_oed.arrays import distinct_rows, root_from_grams, well_conditioned_roots
from pyomo_oed.models.model import evaluator_of
from pyomo_oed.models.pyomo_evaluator import PyomoEvaluator
from pyomo_oed.plant.predictions import predictions_of
from pyomo_oed.sensitivities.evaluation import Evaluation, Status
from pyomo_oed.sweep import job
from pyomo_oed.sweep.audit import Audit

GRID = pd.DataFrame({"T": np.repeat([300.0, 330, 360], 2), "tau": [1.0, 20] * 3})


class Scripted:
    """A model with a given status for each scenario and candidate, whose reasons name the candidates solved with it."""

    def __init__(self, statuses):
        self._statuses = statuses
        self._plain = evaluator_of(oed.FunctionModel(lambda x, p: 0.0, inputs=["x"], parameters={"s": 1.0}))

    def __getattr__(self, name):
        return getattr(self._plain, name)

    def simulate(self, table, theta):
        candidates = table["x"].to_numpy(int)
        scenarios = np.broadcast_to(theta, (len(table), 1))[:, 0].astype(int)
        status = self._statuses[scenarios, candidates]
        result = Evaluation.blank(len(table), 1, 1)
        result.names = ["y"]
        result.status = status
        result.outputs[status <= Status.BREAKS_LIMIT] = 1.0
        result.jacobians[:, 0, 0] = 100 * scenarios + candidates
        result.off_branch = (scenarios + candidates) % 37 == 0
        result.reasons[status == Status.BREAKS_LIMIT] = "breaks a limit"
        result.reasons[status > Status.BREAKS_LIMIT] = f"fails beside {np.unique(candidates)}"
        return result


@pytest.mark.parametrize("seed", range(6))
def test_statuses_reasons_and_rows_are_those_of_single_scenarios(seed, monkeypatch):
    random = np.random.default_rng(seed)
    model = Scripted(random.choice(4, (40, 10), p=[0.965, 0.015, 0.01, 0.01]).astype(np.int8))
    arguments = (model, np.arange(40.0)[:, None], pd.DataFrame({"x": np.arange(10)}), np.arange(10) != 3)
    batched = job.compute(*arguments)
    monkeypatch.setattr(job, "_BATCH_GROWTH", 1)
    single = job.compute(*arguments)
    assert batched.status.tolist() == single.status.tolist() and batched.reasons == single.reasons
    np.testing.assert_array_equal(batched.rows, single.rows)
    np.testing.assert_array_equal(batched.stored.outputs, single.stored.outputs)
    np.testing.assert_array_equal(batched.off_branch, single.off_branch)


def scenarios(count):
    return [0.05, 6500] * np.exp(0.1 * np.random.default_rng(0).normal(size=(count, 2)))


def test_hundreds_of_scenarios_take_few_solves(monkeypatch):
    calls = []
    batch = PyomoEvaluator._batch
    monkeypatch.setattr(PyomoEvaluator, "_batch", lambda *given: calls.append(1) or batch(*given))
    problem = oed.DesignProblem(stirred_tank(), GRID, scenarios=pd.DataFrame(scenarios(200), columns=["k", "E"]))
    assert problem.solve(robust="average", previous=GRID.iloc[:2], runs=4).certified
    assert problem.solve(oed.IOptimal(GRID), robust="average").certified
    assert len(calls) < 35


@pytest.mark.parametrize("outputs", [1, 3], ids=["whole Jacobians", "information alone"])
@pytest.mark.parametrize("wrong", [None, 5, 37])
def test_the_audit_finds_the_one_wrong_scenario(outputs, wrong):
    # The scenarios differ by decades, so each must be judged on its own scale.
    thetas = np.column_stack([np.geomspace(1e3, 1e-3, 40), np.linspace(0.5, 1.5, 40)])
    powers = np.arange(1, outputs + 1)

    def response(x, p):
        return p["a"] * np.exp(-p["k"] * x["t"] * powers)

    def jacobian(x, p):
        error = 1.01 if wrong is not None and p["k"] == thetas[wrong, 1] else 1.0
        return np.column_stack([response(x, p) / p["a"], -x["t"] * powers * response(x, p) * error])

    model = evaluator_of(oed.FunctionModel(response, inputs=["t"], parameters={"a": 1e3, "k": 0.5}, jacobian=jacobian))
    points = pd.DataFrame({"t": [0.5, 1.0, 2.0]})
    mismatch = Audit(model).mismatch(points, job.compute(model, thetas, points).rows, thetas)
    assert mismatch is None if wrong is None else "to k" in mismatch and mismatch.endswith(f"in scenario {wrong}")


def test_roots_of_a_stack_are_those_of_each_matrix():
    factors = np.random.default_rng(0).normal(size=(4, 5, 3)) * [1e-6, 1, 1e4]
    factors[1, :, 0] = 0
    factors[2, :, 2] = factors[2, :, 1]
    grams = factors.swapaxes(1, 2) @ factors
    roots = well_conditioned_roots(grams)
    assert list(roots) == [0, 3]
    for position, root in roots.items():
        np.testing.assert_allclose(root, root_from_grams(lambda t, m=grams[position]: t.T @ m @ t, 3), rtol=1e-9)


def test_distinct_rows_are_those_of_numpy():
    points = np.random.default_rng(0).integers(-1, 2, (200, 3)).astype(float)
    expected, positions = np.unique(points, axis=0, return_inverse=True)
    np.testing.assert_array_equal(distinct_rows(points)[0], expected)
    np.testing.assert_array_equal(distinct_rows(points)[1], positions.ravel())


@pytest.mark.parametrize("wrong", [None, 20])
def test_predictions_are_those_of_each_scenario_and_all_are_audited(wrong):
    thetas = np.linspace(0.5, 1.5, 30)[:, None]
    times = np.linspace(0.5, 3, 12)

    def jacobian(x, p):
        is_wrong = wrong is not None and p["k"] == thetas[wrong, 0] and x["t"] == times[5]
        return [-x["t"] * np.exp(-p["k"] * x["t"]) * (1.1 if is_wrong else 1.0)]

    model = oed.FunctionModel(
        lambda x, p: np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"k": 1.0}, jacobian=jacobian
    )
    batch = predictions_of(evaluator_of(model), {"t": times}, thetas, ["t"], "the points")
    assert [i for i, one in enumerate(batch) if one.mismatch] == ([] if wrong is None else [wrong])
    np.testing.assert_allclose([one.jacobians[0, 0] for one in batch], -0.5 * np.exp(-0.5 * thetas), rtol=1e-12)


@pytest.mark.parametrize("candidates", [4, 70], ids=["too few for pilots", "with pilots"])
def test_stiff_sensitivities_do_not_depend_on_the_batch(candidates, monkeypatch):
    model = evaluator_of(declare(one_state(lambda m, t: -m.k * m.u * (m.x[t] ** 3 - pyo.cos(t)))))
    thetas = 0.5 * np.exp(2 * np.random.default_rng(1).normal(size=(120 // candidates + 2, 1)))
    points = pd.DataFrame({"u": np.geomspace(1, 1e4, candidates), "t": 5.0})
    batched = job.compute(model, thetas, points).rows
    monkeypatch.setattr(job, "_BATCH_GROWTH", 1)
    np.testing.assert_allclose(batched, job.compute(model, thetas, points).rows, rtol=1e-12)


def test_a_reason_quotes_the_failure_in_its_own_scenario():
    def checked(x):
        if x > 2:
            raise ValueError(f"{x:g} is too high")
        return x

    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=1.0, mutable=True)
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.f = pyo.ExternalFunction(checked, lambda arguments, fixed: [1.0])
    m.y = pyo.Expression(expr=m.f(m.k * m.u))
    model = evaluator_of(oed.ProcessModel(m, inputs=[m.u], parameters=[m.k], outputs=[m.y]))
    (reason,) = job.compute(model, np.array([[1.0], [1.5], [3.0], [4.0]]), pd.DataFrame({"u": [0.1, 1.0]})).reasons
    assert "3 is too high" in reason and reason.endswith("in scenario 2")
