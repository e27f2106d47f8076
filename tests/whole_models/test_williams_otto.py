"""The paper's dynamic example on its full grid, against values from CVODES at 1e-12 and SLSQP."""

import numpy as np
import pandas as pd
import pytest
import williams_otto
from references import williams_otto_cvodes

import pyomo_oed as oed
from pyomo_oed.models.model import evaluator_of


@pytest.fixture(scope="module")
def problem():
    return oed.DesignProblem(williams_otto.declare(williams_otto.build()), williams_otto.grid())


def check(table, d_values, a_values):
    np.testing.assert_allclose(table["D"], [d_values[0], *d_values], atol=1e-6, rtol=0)
    np.testing.assert_allclose(table["A"], [a_values[0], *a_values], rtol=1e-6)


def test_relative_values(problem):
    check(williams_otto.value_table(problem), [0.461212, 5.921383, 10.621455], [20029.44, 108156.3, 178766.0])


def test_absolute_values():
    problem = oed.DesignProblem(williams_otto.declare(williams_otto.build(), relative=False), williams_otto.grid())
    check(
        williams_otto.value_table(problem), [234.084095, 239.544266, 244.244338], [8.40775e35, 4.59855e36, 8.12181e36]
    )


def test_both_weight_solvers_give_the_same_design(problem):
    result = problem.solve("D")
    assert result.certified
    assert result.design.loc[result.design["weight"].idxmax()].tolist() == pytest.approx([23, 600, 20, 0.173], abs=5e-4)
    pd.testing.assert_frame_equal(
        result.design, problem.solve(algorithm=oed.AdaptiveDiscretization(solver="newton")).design, atol=1e-6
    )


def test_jacobians_match_cvodes():
    model, reference = williams_otto.declare(williams_otto.build()), williams_otto_cvodes(1e-12)
    assert model.predict({"t": 10}).tolist() == pytest.approx([12.642424, 2.246378, 0.266418], abs=1e-6)
    for feed, temperature, time in [(20, 550, 1), (23, 600, 20), (20, 600, 2), (21.5, 575, 10)]:
        jacobian = model.jacobian({"F": feed, "T": temperature, "t": time})
        np.testing.assert_allclose(jacobian, reference(feed, temperature)[time - 1], rtol=1e-6)


@pytest.mark.parametrize("criterion", ["E", oed.DOptimal(of=["b"])], ids=str)
def test_other_criteria_are_certified(problem, criterion):
    result = problem.solve(criterion)
    assert result.certified and result.value < problem.evaluate(williams_otto.FACTORIAL, criterion).value
    covariance = np.linalg.inv(result.information)
    expected = np.linalg.eigvalsh(covariance)[-1] if criterion == "E" else np.linalg.slogdet(covariance[1::2, 1::2])[1]
    assert result.value == pytest.approx(expected, rel=1e-6)


def test_twenty_runs(problem):
    plan = problem.exact(20)
    assert plan.design["runs"].sum() == 20 and plan.efficiency >= 0.99 and plan.certified


def test_box_beats_the_grid_from_a_tenth_of_the_trajectories():
    model = williams_otto.declare(williams_otto.build())
    result = oed.DesignProblem(model, oed.Box({"F": (20, 23), "T": (550, 600), "t": (1, 20)})).solve("D")
    assert result.value <= 0.461212 and result.converged and not result.certified
    assert evaluator_of(model).solver.horizon.lanes < 4040
