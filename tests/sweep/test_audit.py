"""Wrong sensitivities are never certified, and right ones are not doubted."""

import itertools

import benzene
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import seeds
from scipy.integrate import solve_ivp
from small_odes import decay, declare, one_state

import pyomo_oed as oed

GRID = oed.Grid({"t": np.linspace(0, 10, 201)})


def curve(x, p):
    return p["a"] * np.exp(-p["k"] * x["t"])


def slopes(x, p):
    return np.exp(-p["k"] * x["t"]) * np.array([1, -p["a"] * x["t"]])


def given(jacobian, f=curve, **options):
    return oed.FunctionModel(f, inputs=["t"], parameters={"a": 2e6, "k": 0.5}, jacobian=jacobian, **options)


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize(
    "factor",
    [lambda t: 1.002, lambda t: -1, lambda t: 1 / (1 + t), lambda t: 0.1 if 1 < t < 3 else 1, lambda t: 1 + (t > 8)],
    ids=["slightly", "sign", "shape", "hiding the optimum", "far from the support"],
)
def test_wrong_jacobian_is_named(factor, relative):
    problem = oed.DesignProblem(given(lambda x, p: slopes(x, p) * [1, factor(x["t"])], relative=relative), GRID)
    calls = (problem.solve, lambda: problem.exact(4), lambda: problem.evaluate({"t": [0, 2]}))
    for call in calls:
        with pytest.warns(oed.OEDWarning, match=r"sensitivity of y to k at t=[\d.]+ is .* differences of the predic"):
            result = call()
        assert not result.certified and "Not certified, and the design may be wrong" in str(result)


def test_verdict_is_saved(tmp_path):
    with pytest.warns(oed.OEDWarning):
        result = oed.DesignProblem(given(lambda x, p: 2 * slopes(x, p)), oed.Box({"t": (0, 10)})).solve()
    result.save(tmp_path / "result.json")
    assert str(oed.load(tmp_path / "result.json")) == str(result) and "may be wrong" in str(result)


def test_wrong_entry_among_more_outputs_than_parameters():
    def f(x, p):
        return {"u": p["k"] * x["t"], "v": p["k"] ** 2, "w": 1e-6 * p["k"]}

    noise = {"u": 1, "v": 1, "w": 1e-6}
    model = oed.FunctionModel(
        f, inputs=["t"], parameters={"k": 3}, jacobian=lambda x, p: [x["t"], 6, -1e-6], noise=noise
    )
    with pytest.warns(
        oed.OEDWarning, match="of w to k at t=10 is -1e-06, but differences of the predictions give 1e-06"
    ):
        assert not oed.DesignProblem(model, GRID).solve().certified
    assert model.check({"t": 2})["agrees"].tolist() == [True, True, False]


def test_earlier_runs_and_scenarios_are_audited_too():
    model = given(lambda x, p: slopes(x, {**p, "k": 0.5}) * (1 + (x["t"] < 0)))
    problem = oed.DesignProblem(model, GRID, scenarios=pd.DataFrame({"k": [0.5, 0.6]}))
    assert problem.solve().certified
    with pytest.warns(oed.OEDWarning, match="at t=-1 "):
        assert not problem.exact(2, previous={"t": [-1]}).certified
    with pytest.warns(oed.OEDWarning, match="in scenario 2"):
        assert not problem.solve(robust="average").certified


@pytest.mark.parametrize("dynamic", [False, True])
def test_wrong_gradient_of_an_external_function(dynamic):
    m = one_state(None, points=(0, 1))
    m.f = pyo.ExternalFunction(lambda k: k**2, lambda arguments, fixed: [arguments[0]])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u * m.f(m.k))
    if not dynamic:
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    with pytest.warns(oed.OEDWarning, match="of x to k at u=2, t=1 is 1, but differences of the predictions give 2"):
        assert not oed.DesignProblem(declare(m), oed.Grid({"u": [1, 2], "t": [0.5, 1]})).solve().certified


def test_cache_that_is_out_of_date(tmp_path):
    oed.DesignProblem(given(slopes), GRID, cache=tmp_path, cache_key="1")
    changed = given(lambda x, p: 3 * slopes(x, p), lambda x, p: 3 * curve(x, p))
    with pytest.warns(oed.OEDWarning, match="cache, that is out of date"):
        assert not oed.DesignProblem(changed, GRID, cache=tmp_path, cache_key="1").solve().certified


def test_warm_cache_remembers_a_failed_audit(tmp_path):
    gain = [1.0]
    model = given(None, lambda x, p: gain[0] * curve(x, p))
    problem = oed.DesignProblem(model, GRID, cache=tmp_path, cache_key="1", workers=1)
    gain[0] = 2.0
    for asked in (lambda: problem, lambda: oed.DesignProblem(model, GRID, cache=tmp_path, cache_key="1")):
        with pytest.warns(oed.OEDWarning, match="change from call to call"):
            assert not asked().solve().certified


def test_jacobian_that_cannot_be_checked():
    model = given(slopes, lambda x, p: {0.5: curve(x, p)}[p["k"]])
    with pytest.warns(oed.OEDWarning, match="sensitivities to k cannot be checked"):
        assert not oed.DesignProblem(model, GRID).solve().certified


def integrated(x, p):
    return solve_ivp(lambda t, y: -p["k"] * y, (0, x["t"] + 1e-300), [p["a"]], rtol=1e-6).y[0, -1]


@pytest.mark.parametrize(
    "f",
    [
        lambda x, p: float(np.float32(curve(x, p))),
        lambda x, p: float(f"{curve(x, p):.4g}"),
        lambda x, p: curve(x, p) * (1 + 1e-4 * np.sin(1e15 * p["k"] + 1e9 * p["a"])),
        lambda x, p: curve(x, p) if p["k"] <= 0.5 else np.nan,
        lambda x, p: curve(x, p) + 1e6 * max(0.0, p["k"] - 0.5),
        lambda x, p: curve(x, p) + 1e13,
        integrated,
    ],
    ids=["single precision", "four digits", "noisy", "at an edge", "at a kink", "offset", "solver inside"],
)
def test_right_jacobian_of_an_awkward_function_is_certified(f):
    assert oed.DesignProblem(given(slopes, f), GRID).solve().certified


@pytest.mark.parametrize("seed", seeds(6))
def test_random_sums_of_peaks_are_told_from_their_spoiled_twins(seed):
    random = np.random.default_rng(seed)
    size, width, centre = 10 ** random.uniform(-9, 9), 10 ** random.uniform(-6, 0), random.choice([0, 1, 300])

    def shape(x, p):
        return np.exp(-(((centre + width * x["t"] / 5 - p["centre"]) / p["width"]) ** 2))

    def jacobian(x, p):
        z = (centre + width * x["t"] / 5 - p["centre"]) / p["width"]
        return shape(x, p) * np.array([1, 2 * p["size"] * z / p["width"], 2 * p["size"] * z**2 / p["width"]])

    def solve(factors):
        nominal = {"size": size, "centre": centre, "width": width}
        model = oed.FunctionModel(
            lambda x, p: p["size"] * shape(x, p),
            inputs=["t"],
            parameters=nominal,
            jacobian=lambda x, p: factors * jacobian(x, p),
        )
        return oed.DesignProblem(model, GRID).solve()

    assert solve(1.0).certified
    with pytest.warns(oed.OEDWarning, match=f"to {['size', 'centre', 'width'][seed % 3]} at"):
        assert not solve(1 + 0.01 * np.eye(3)[seed % 3]).certified


@pytest.mark.parametrize(("method", "relative"), list(itertools.product(["kkt", "finite_difference"], [False, True])))
def test_check_shows_the_comparison(method, relative):
    table = declare(one_state(decay), sensitivities=method, relative=relative).check({"t": 2})
    assert table.index.tolist() == [("x", "k")] and table["agrees"].all() and (table["uncertainty"] < 1e-5).all()
    np.testing.assert_allclose(table[["jacobian", "differences"]], -4 / np.e / (1 + relative), rtol=1e-6)
    table = benzene.declare(benzene.build(), sensitivities=method, relative=relative).check()
    assert len(table) == 6 and table["agrees"].all()
    np.testing.assert_allclose(table["differences"], table["jacobian"], rtol=1e-7)
