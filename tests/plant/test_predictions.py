"""I and G for another model's predictions, and prediction_error."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize
from series import RATES, bench, laboratory

import pyomo_oed as oed

TIMES = np.linspace(0.25, 20, 80)
TAUS = np.array([0.5, 2.0, 6.0])


def polynomial(degree):
    names = [f"c{power}" for power in range(degree + 1)]
    return oed.FunctionModel(
        lambda x, p: sum(p[name] * x["x"] ** power for power, name in enumerate(names)),
        inputs=["x"],
        parameters=dict.fromkeys(names, 1.0),
    )


def tank(parameters=None, **options):
    def outlet(x, p):
        return {"b": p["k1"] * x["tau"] / (1 + p["k1"] * x["tau"]) / (1 + p["k2"] * x["tau"])}

    return oed.FunctionModel(outlet, inputs=["tau"], parameters=parameters or RATES, **options)


def tank_slopes(k1=0.7, k2=0.2):
    b = k1 * TAUS / (1 + k1 * TAUS) / (1 + k2 * TAUS)
    return np.column_stack([b / k1 / (1 + k1 * TAUS), -b * TAUS / (1 + k2 * TAUS)])


def variances(result, slopes):
    return np.einsum("pi,ij,pj->p", slopes, np.linalg.inv(result.information), slopes)


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_g_on_the_space_itself_is_the_number_of_parameters(degree):
    grid = oed.Grid({"x": np.linspace(-1, 1, 2001)})
    result = oed.DesignProblem(polynomial(degree), grid).solve(oed.GOptimal(grid))
    assert result.certified
    assert result.value == pytest.approx(degree + 1, rel=1e-3)


def test_g_extrapolates_as_hoel_and_levine():
    result = oed.DesignProblem(polynomial(2), oed.Grid({"x": np.linspace(-1, 1, 41)})).solve(oed.GOptimal({"x": [2]}))
    assert result.value == pytest.approx(49, rel=1e-3)
    np.testing.assert_allclose(result.design.weight, np.array([1, 3, 3]) / 7, atol=2e-3)


def test_g_in_a_box_and_in_whole_runs():
    problem = oed.DesignProblem(polynomial(2), oed.Box({"x": (-1, 1)}))
    criterion = oed.GOptimal(oed.Grid({"x": np.linspace(-1, 1, 1001)}))
    assert problem.solve(criterion).value == pytest.approx(3, rel=1e-3)
    plan = problem.exact(6, criterion)
    assert plan.value == pytest.approx(3, rel=1e-3)
    assert plan.design.runs.tolist() == [2, 2, 2]


def test_g_of_a_plant_against_another_solver():
    times = np.array([0.5, 1, 2, 4, 8, 12])
    problem, criterion = bench(times), oed.GOptimal({"tau": TAUS}, tank())
    single = [problem.evaluate(pd.DataFrame({"t": [t], "weight": [1.0]}), "D").information.to_numpy() for t in times]

    def spare(v):
        return v[-1] - np.einsum(
            "pi,ij,pj->p", tank_slopes(), np.linalg.inv(np.tensordot(v[:-1], single, 1)), tank_slopes()
        )

    limits = [{"type": "ineq", "fun": spare}, {"type": "eq", "fun": lambda v: v[:-1].sum() - 1}]
    best = minimize(lambda v: v[-1], [*np.full(6, 1 / 6), 5], bounds=[(1e-9, None)] * 7, constraints=limits, tol=1e-10)
    assert problem.solve(criterion).value == pytest.approx(best.fun, rel=1e-3)


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("differs", [False, True])
def test_order_scale_values_and_noise_of_the_plant_do_not_matter(differs, relative):
    plant = tank({"k2": 0.3, "k1": 0.5}, relative=True, noise=7.0) if differs else tank()
    result = bench(TIMES, relative=relative).solve(oed.IOptimal({"tau": TAUS}, plant))
    expected = variances(result, tank_slopes() * (list(RATES.values()) if relative else 1))
    assert result.certified
    assert result.value == pytest.approx(expected.mean(), rel=1e-6)
    errors = result.prediction_error(oed.Grid({"tau": TAUS}), model=plant, runs=25)
    np.testing.assert_allclose(errors["b"], np.sqrt(expected / 25), rtol=1e-6)
    assert errors.index.tolist() == TAUS.tolist()
    assert ("k2 = 0.2 in place of 0.3" in str(result)) == differs


def first_order(k, units, time=1.0):
    m = pyo.ConcreteModel()
    m.k = pyo.Param(initialize=k, mutable=True, units=units)
    m.t, m.a = pyo.Var(initialize=time), pyo.Var(initialize=0.5)
    m.t.fix()
    m.balance = pyo.Constraint(expr=1 - m.a == m.k * m.t * m.a)
    return oed.ProcessModel(m, inputs={"t": m.t}, parameters={"k": m.k}, outputs={"a": m.a})


def test_units_are_converted():
    problem = oed.DesignProblem(first_order(0.5, pyo.units.min**-1), oed.Grid({"t": [1, 2, 4]}))
    same = problem.solve(oed.IOptimal({"t": [3.0]}))
    hourly = problem.solve(oed.IOptimal({}, first_order(1.0, pyo.units.hr**-1, time=3 / 60)))
    assert hourly.value == pytest.approx(same.value, rel=1e-7)
    with pytest.raises(oed.InputError, match="cannot be converted"):
        problem.solve(oed.IOptimal({}, first_order(1.0, pyo.units.m)))
    with pytest.raises(oed.InputError, match="may be in different units"):
        problem.solve(oed.IOptimal({}, first_order(30.0, None)))


def test_parameters_that_the_laboratory_cannot_reach_are_named():
    plant = oed.FunctionModel(lambda x, p: p["k1"] * p["UA"] * x["q"], inputs=["q"], parameters={"k1": 0.7, "UA": 2.0})
    with pytest.raises(oed.UnidentifiableError, match="UA") as caught:
        bench(TIMES).solve(oed.IOptimal({"q": [1.0]}, plant))
    assert caught.value.parameters == ["UA"]
    blind = oed.FunctionModel(lambda x, p: np.exp(-p["k1"] * x["t"]), inputs=["t"], parameters=RATES)
    with pytest.raises(oed.UnidentifiableError, match="no output responds to k2"):
        oed.DesignProblem(blind, oed.Grid({"t": TIMES})).solve(oed.GOptimal({"tau": TAUS}, tank()))
    partial = oed.DesignProblem(blind, oed.Grid({"t": TIMES})).solve(oed.DOptimal(of=["k1"]))
    assert np.isinf(partial.prediction_error({"tau": [1.0]}, model=tank(), runs=4)["b"]).all()


def test_each_scenario_has_its_own_slopes():
    scenarios = pd.DataFrame({"k1": [0.4, 1.5], "k2": [0.1, 0.3]})
    criterion = oed.IOptimal({"tau": TAUS}, tank())
    problem = oed.DesignProblem(laboratory(), oed.Grid({"t": TIMES}), scenarios=scenarios)
    result, expected = problem.solve(criterion, robust="average"), []
    for k1, k2 in scenarios.to_numpy():
        model = laboratory({"k1": k1, "k2": k2})
        there = oed.DesignProblem(model, oed.Grid({"t": TIMES})).evaluate(result, "D")
        expected.append(variances(there, tank_slopes(k1, k2)).mean())
    assert result.value == pytest.approx(np.mean(expected), rel=1e-6)


def test_errors_of_the_own_model_and_after_loading(tmp_path):
    plan = oed.DesignProblem(polynomial(1), oed.Grid({"x": [-1, 0, 1]})).exact(4)
    np.testing.assert_allclose(plan.prediction_error({"x": [0, 2]}).iloc[:, 0], np.sqrt([1 / 4, 5 / 4]), rtol=1e-7)
    plan.save(tmp_path / "plan.json")
    for stored in (oed.load(tmp_path / "plan.json"), pickle.loads(pickle.dumps(plan))):
        assert stored.prediction_error({"x": [2]}, model=polynomial(1)).iloc[0, 0] == pytest.approx(np.sqrt(5 / 4))
        with pytest.raises(oed.InputError, match="Pass one as model="):
            stored.prediction_error({"x": [2]})


@pytest.mark.parametrize(
    ("points", "error", "message"),
    [
        (oed.Box({"tau": (0, 1)}), oed.InputError, "cannot be a Box"),
        (oed.Grid({"tua": [1.0]}), oed.InputError, "tua"),
        ({"tau": [0.0]}, oed.InputError, "no prediction depends"),
        ({"tau": [1.0, -5.0]}, oed.ModelError, "tau ?= ?-5"),
    ],
)
def test_bad_points(points, error, message):
    with pytest.raises(error, match=message):
        bench(TIMES).solve(oed.GOptimal(points, tank()))


def test_earlier_pickles_find_the_criterion():
    assert pickle.loads(b"cpyomo_oed.criteria.trace\nIOptimal\n.") is oed.IOptimal


def test_errors_of_a_plant_whose_own_value_is_far_off_come_with_a_warning():
    def arrhenius(energy):
        return oed.FunctionModel(lambda x, p: np.exp(-p["E"] / x["T"]), inputs=["T"], parameters={"E": energy})

    plan = oed.DesignProblem(arrhenius(55.0), oed.Grid({"T": [30.0, 60.0]})).exact(2)
    with pytest.warns(oed.OEDWarning, match="E = 55 in place of its own 13.1"):
        far = plan.prediction_error({"T": [50.0]}, model=arrhenius(55 / 4.184))
    assert far.equals(plan.prediction_error({"T": [50.0]}, model=arrhenius(50.0)))
    with pytest.raises(oed.InputError, match=r"not Fit\. Pass its \.model"):
        oed.IOptimal({}, model=oed.fit(arrhenius(55.0), {"T": [30.0, 60.0], "y": [0.16, 0.4]}))
