import math

import numpy as np
import pandas as pd
import pytest

import pyomo_oed as oed

JACOBIAN = np.array([[2.0, 0], [1, 4]])


def two_outputs(**options):
    def f(x, theta):
        return {"u": theta["a"] * x["x"], "v": theta["a"] + theta["b"] * x["x"] ** 2}

    return oed.FunctionModel(f, inputs=["x"], parameters={"a": 3, "b": 5}, **options)


@pytest.mark.parametrize(
    ("noise", "covariance"),
    [
        (0.5, np.diag([0.25, 0.25])),
        ({"v": 2, "u": 0.1}, np.diag([0.01, 4])),
        (oed.Noise(absolute=1, relative={"v": 0.1}), np.diag([1, 1 + 2.3**2])),
        (oed.Noise(relative=0.1), np.diag([0.6**2, 2.3**2])),
        (oed.Noise(covariance=pd.DataFrame([[4, 1], [1, 2]], ["v", "u"], ["v", "u"])), [[2, 1], [1, 4]]),
        (oed.Noise(1, 0.1, [[2, 1], [1, 4]]), [[3.36, 1], [1, 5 + 2.3**2]]),
    ],
)
def test_noise_is_paired_by_name(noise, covariance):
    expected = JACOBIAN.T @ np.linalg.solve(covariance, JACOBIAN)
    np.testing.assert_allclose(two_outputs(noise=noise).information({"x": 2}), expected, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(
        two_outputs(noise=noise, relative=True).information({"x": 2}), expected * [[9, 15], [15, 25]], atol=1e-12
    )


@pytest.mark.parametrize(
    "noise",
    [
        lambda: 0,
        lambda: -1,
        lambda: np.nan,
        lambda: [1, 2],
        lambda: {"u": 1},
        lambda: {"u": 1, "v": 1, "w": 1},
        lambda: oed.Noise(covariance=[[1, 2], [2, 1]]),
        lambda: oed.Noise(covariance=np.eye(3)),
        lambda: oed.Noise(relative=0.1),
    ],
)
def test_bad_noise(noise):
    with pytest.raises(oed.InputError, match="(?i)noise"):
        oed.DesignProblem(two_outputs(noise=noise()), oed.Grid({"x": [0, 1]}))


@pytest.mark.parametrize(
    "answer",
    [
        JACOBIAN,
        {"v": {"b": 4, "a": 1}, "u": {"a": 2, "b": 0}},
        {"b": [0, 4], "a": [2, 1]},
        pd.DataFrame([[4, 1], [0, 2]], ["v", "u"], ["b", "a"]),
    ],
)
def test_forms_of_a_given_jacobian(answer):
    np.testing.assert_array_equal(two_outputs(jacobian=lambda x, theta: answer).jacobian({"x": 2}), JACOBIAN)


def test_michaelis_menten():
    model = oed.FunctionModel(
        lambda x, p: p["V"] * x["s"] / (p["K"] + x["s"]), inputs=["s"], parameters={"V": 1e8, "K": 2}
    )
    design = oed.DesignProblem(model, oed.Grid({"s": np.linspace(0, 4, 81)})).solve().design
    np.testing.assert_allclose(design, [[1, 0.5], [4, 0.5]], atol=1e-8)  # K·s_max / (2K + s_max)


def test_categories_and_failures():
    def f(x, theta):
        return theta[x["catalyst"]] * math.sqrt(x["T"])

    model = oed.FunctionModel(f, inputs=["catalyst", "T"], parameters={"Pt": 1, "Pd": 2})
    with pytest.warns(oed.OEDWarning, match="math domain|expected a nonnegative"):
        result = oed.DesignProblem(model, oed.Grid({"catalyst": ["Pt", "Pd"], "T": [-1, 1, 4]})).solve()
    assert result.design.round(9).to_numpy().tolist() == [["Pt", 4, 0.5], ["Pd", 4, 0.5]]
    with pytest.raises(oed.ModelError, match="KeyError: 'Rh'"):
        model.predict({"catalyst": "Rh", "T": 1})


def test_differences_near_and_at_a_kink():
    model = oed.FunctionModel(lambda x, p: 1 + max(0.0, x["x"] - p["k"]), inputs=["x"], parameters={"k": 1})
    assert [model.jacobian({"x": x}).iloc[0, 0] for x in (0.5, 0.99999, 1.00001, 2)] == pytest.approx([0, 0, -1, -1])
    with pytest.raises(oed.ModelError, match="kink"):
        model.jacobian({"x": 1})


def test_overflow_at_the_first_step_is_not_a_zero_slope():
    model = oed.FunctionModel(lambda x, p: np.exp(-p["E"] * x["u"]), inputs=["u"], parameters={"E": 0})
    assert model.jacobian({"u": 1e9}).iloc[0, 0] == pytest.approx(-1e9)


def test_output_cannot_pass_for_the_weights():
    with pytest.raises(oed.InputError, match="'weight'"):
        oed.FunctionModel(lambda x, p: {"Weight": p["k"]}, inputs=["u"], parameters={"k": 1}).information({"u": 1})


@pytest.mark.parametrize(("size", "noise"), [(1, 1), (1, 1e-4), (1e5, 1), (1e-9, 1e-11)])
def test_smooth_output_that_cancels_near_zero_has_no_kink(size, noise):
    def intermediate(x, p):
        return size * p["a"] / (p["a"] - p["b"]) * (np.exp(-p["b"] * x["t"]) - np.exp(-p["a"] * x["t"]))

    model = oed.FunctionModel(intermediate, inputs=["t"], parameters={"a": 0.7, "b": 0.2}, noise=noise)
    result = oed.DesignProblem(model, oed.Grid({"t": np.geomspace(1e-16, 20, 1500)})).solve()
    assert result.certified and not len(result.excluded)
    design = oed.DesignProblem(model, oed.Box({"t": (0, 20)})).solve().design
    assert design["t"].tolist() == pytest.approx([1.23, 6.86], abs=0.005)  # Box and Lucas


def test_advice_for_a_target_that_cannot_be_estimated():
    model = oed.FunctionModel(lambda x, p: p["a"] * p["b"] * x["x"], inputs=["x"], parameters={"a": 1, "b": 2})
    problem = oed.DesignProblem(model, oed.Grid({"x": [1, 2]}))
    with pytest.raises(oed.UnidentifiableError, match="with of="):
        problem.solve()
    for criterion in (oed.DOptimal(of=["a"]), oed.COptimal([1, 0])):
        with pytest.raises(oed.UnidentifiableError, match=r"asked for depends on a\..*another target"):
            problem.solve(criterion)
