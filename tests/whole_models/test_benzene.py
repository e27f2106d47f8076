"""The paper's stationary example, against its tables 1 and 2."""

import benzene
import numpy as np
import pytest

import pyomo_oed as oed


@pytest.fixture(scope="module")
def problem():
    return oed.DesignProblem(benzene.declare(benzene.build()), benzene.GRID)


@pytest.mark.parametrize("method", ["kkt", "finite_difference"])
def test_jacobian(method):
    jacobian = benzene.declare(benzene.build(), sensitivities=method).jacobian({"feed": 60, "volume": 20})
    expected = [[-0.58925311, 0.03737769], [0.50192284, -1.41344594], [0.08733026, 1.37606825]]
    np.testing.assert_allclose(jacobian, expected, atol=6e-9, rtol=0)
    assert list(jacobian.columns) == ["k[1]", "k[2]"]
    assert list(jacobian.index) == ["fraction[A]", "fraction[B]", "fraction[C]"]


@pytest.mark.parametrize("exchange", [True, False])
@pytest.mark.parametrize("violator", ["worst", "any"])
@pytest.mark.parametrize(("criterion", "value"), [("A", 2.262954), ("D", -0.687309)])
def test_all_four_algorithms(problem, exchange, violator, criterion, value):
    algorithm = oed.AdaptiveDiscretization(exchange=exchange, violator=violator, batch=1)
    result = problem.solve(criterion, eps=1e-4, initial=benzene.CORNERS, algorithm=algorithm)
    assert result.value == pytest.approx(value, abs=5e-7)
    assert result.design.to_dict("records") == [{"feed": 60, "volume": 20, "weight": 1}]
    assert result.iterations == 1 and result.certified and result.excluded.empty


def test_table_1(problem):
    expected = [[2.262954, -0.687309], [2.497427, -0.038110], [2.517750, -0.008460]]
    np.testing.assert_allclose(benzene.criterion_table(problem), expected, atol=5e-7, rtol=0)


def test_table_2(problem):
    table = benzene.algorithm_table(problem).drop(columns="seconds").round(4)
    assert table.to_numpy().tolist() == [[-0.6873, 1, 0, 1], [-0.6873, 1, 0, 1], [-0.6863, 450, 0.001, 4]]


def test_summary_says_what_to_run_and_what_is_proven(problem):
    text = str(problem.solve("D"))
    assert "Certified" in text and "99.9999 %" in text and "10,201" in text and "share of all runs" in text
    assert "Not optimal" in str(problem.evaluate(benzene.CORNERS))
    assert "<table" in problem.solve("A")._repr_html_()


def test_evaluate_bounds_the_true_efficiency(problem):
    result = problem.evaluate(benzene.CORNERS.assign(runs=[2, 2, 2, 2]))
    assert result.efficiency == pytest.approx(np.exp((-0.687309 + 0.038110) / 2), abs=1e-6)
    assert result.gap >= 0.687309 - 0.038110 and not result.certified
    assert problem.evaluate(problem.solve("D").design).certified
    with pytest.raises(oed.InputError, match="lacks the column volume"):
        problem.evaluate({"feed": [60, 70]})
    with pytest.raises(oed.InputError, match="'Repeats'.*'runs'"):
        problem.evaluate(benzene.CORNERS.assign(Repeats=[1, 2, 3, 4]))
    assert problem.evaluate({"feed": 60, "volume": 25}).efficiency == 1  # off the grid, and better than it
