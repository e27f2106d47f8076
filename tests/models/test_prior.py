"""A prior's arguments, its arrays over a model's parameters, and its scenarios."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_oed as oed
from pyomo_oed.models.parameters import Parameters
from pyomo_oed.models.prior import prior_for

u = pyo.units
COVARIANCE = np.array([[4.0, -1.0], [-1.0, 9.0]])


def over(prior, names, units=None):
    return prior_for(prior, Parameters(names, np.ones(len(names)), False, units or {}))


def test_residuals_and_jacobian_are_those_of_the_densities():
    declared = oed.Prior(
        {"a": 1, "b": 2, "k": -0.5, "E": 55},
        covariance={"a": {"a": 4, "b": -1}, "b": {"b": 9}},
        factor={"k": 5},
        sd={"E": 10},
    )
    prior = over(declared, ["E", "b", "free", "k", "a"])
    assert prior.covered.tolist() == [True, True, False, True, True]

    def log_density(theta):
        energy, b, _, k, a = theta
        correlated = stats.multivariate_normal([1, 2], COVARIANCE).logpdf([a, b])
        of_logarithm = stats.norm(np.log(0.5), np.log(5) / stats.norm.ppf(0.975)).logpdf(np.log(-k))
        return correlated + of_logarithm + stats.norm(55, 10).logpdf(energy)

    theta = np.array([48.0, 3.5, 7.0, -2.0, 0.2])
    residuals = prior.residuals(theta)
    assert residuals @ residuals == pytest.approx(2 * (log_density([55, 2, 0, -0.5, 1]) - log_density(theta)))
    slopes = [(prior.residuals(theta + step) - prior.residuals(theta - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    assert prior.jacobian(theta) == pytest.approx(np.transpose(slopes), abs=1e-7)

    theta[3] = 0.0
    assert np.isnan(prior.residuals(theta)).all() and np.isnan(prior.jacobian(theta)).all()
    with pytest.raises(oed.InputError, match="keeps the sign of k"):
        prior.require_possible(theta, "the start")


@pytest.mark.parametrize(
    "covariance",
    [
        COVARIANCE,
        COVARIANCE.tolist(),
        pd.DataFrame(COVARIANCE),
        pd.DataFrame(COVARIANCE, ["a", "b"], ["a", "b"]).loc[["b", "a"]],
        pd.DataFrame(COVARIANCE[::-1, ::-1], columns=["b", "a"]),
        {"b": {"b": 9, "a": -1}, "a": {"a": 4}},
    ],
)
def test_every_form_of_a_covariance(covariance):
    prior = over(oed.Prior(pd.Series({"a": 1, "b": 2}), covariance=covariance), ["b", "a"])
    jacobian = prior.jacobian(np.ones(2))
    assert jacobian.T @ jacobian == pytest.approx(np.linalg.inv(COVARIANCE[::-1, ::-1]))


def test_a_family_covers_the_members_without_an_entry():
    names = ["k[1]", "k[2]", "k[3]"]
    prior = over(oed.Prior({"k": 2, "k[3]": 7}, sd={"k": 0.5}, factor={"k[2]": 3}), names)
    assert prior.mean.tolist() == [2, 2, 7]
    assert prior.deviations == pytest.approx([0.5, np.log(3) / 1.959964, 0.5])
    assert over(oed.Prior({"k[1]": 2}, sd={"k": 0.5}), names).covered.tolist() == [True, False, False]
    with pytest.raises(oed.InputError, match=r"how well k\[2\] is known"):
        over(oed.Prior({"k": 2}, sd={"k[1]": 0.5}), names)
    with pytest.raises(oed.InputError, match="Label it by member"):
        over(oed.Prior({"k": 2}, covariance=[[1]]), names)

    m = pyo.ConcreteModel()
    m.k = pyo.Var([1, 2, 3])
    assert list(oed.Prior({m.k: 2}, factor=3).scenarios(2)) == names


def test_units_are_converted_and_a_deviation_has_no_offset():
    celsius = u.pint_registry.Quantity
    declared = oed.Prior({"E": 55 * u.kJ, "T": celsius(25, "degC")}, sd={"E": 2 * u.kJ, "T": celsius(3, "degC")})
    prior = over(pickle.loads(pickle.dumps(declared)), ["E", "T"], {"E": "J", "T": "K"})
    assert prior.mean == pytest.approx([55e3, 298.15])
    assert prior.deviations == pytest.approx([2e3, 3])
    with pytest.raises(oed.InputError, match="mean of E is given in"):
        over(declared, ["E", "T"], {"T": "K"})


def test_a_prior_does_not_follow_later_changes_of_its_arguments():
    mean = {"k": 0.05}
    prior = oed.Prior(mean, factor=5)
    mean["k"] = 1
    assert repr(prior) == "Prior({'k': 0.05}, factor={'k': 5})"


@pytest.mark.parametrize(
    ("mean", "spreads", "message"),
    [
        ([1, 2], {"sd": 1}, "means as a dict"),
        ({}, {"sd": 1}, "names no parameter"),
        ({0: 1}, {"sd": 1}, "has the label 0"),
        ({"a": np.nan}, {"sd": 1}, "mean of a must be a finite number"),
        ({"a": "1"}, {"sd": 1}, "mean of a must be a finite number"),
        (pd.Series([1, 2], ["a", "a"]), {"sd": 1}, "more than one mean"),
        ({"a": 1}, {}, "how well a is known"),
        ({"a": 1, "b": 1}, {"sd": {"a": 1}}, "how well b is known"),
        ({"a": 1}, {"sd": {"a": 1, "b": 1}}, "names b, which has no mean"),
        ({"a": 1}, {"sd": {"a": 1}, "factor": {"a": 2}}, "in both sd= and factor="),
        ({"a": 1, "b": 1}, {"sd": 1, "factor": {"a": 2}}, "must say which parameters"),
        ({"a": 1, "b": 1}, {"sd": [1, 2]}, "must say which parameters"),
        ({"a": 1}, {"sd": 0}, "must be positive"),
        ({"a": 1}, {"sd": np.inf}, "must be a finite number"),
        ({"a": 1}, {"factor": 0.2}, "plain number above 1"),
        ({"a": 0}, {"factor": 2}, "mean of a is zero"),
        ({"a": u.pint_registry.Quantity(25, "degC")}, {"factor": 2}, "zero is arbitrary"),
        ({"a": 55 * u.kJ}, {"sd": 10}, "has units, but its sd has none"),
        ({"a": 55 * u.kJ}, {"covariance": [[100]]}, "has units, but its covariance has none"),
        ({"a": 1, "b": 1}, {"covariance": [[1]]}, "has 1 rows"),
        ({"a": 1, "b": 1}, {"covariance": [1, 1]}, "square matrix"),
        ({"a": 1, "b": 1}, {"covariance": {"a": 1, "b": 1}}, "a dict for each parameter"),
        ({"a": 1, "b": 1}, {"covariance": [[1, 2], [2, 1]]}, "positive definite"),
        ({"a": 1, "b": 1}, {"covariance": {"a": {"a": 1, "b": 0.1}, "b": {"a": 0.2, "b": 1}}}, "symmetric"),
        ({"a": 1, "b": 1}, {"covariance": pd.DataFrame(np.eye(2), ["a", "c"], ["a", "b"])}, "the same parameters"),
    ],
)
def test_misuse_is_refused(mean, spreads, message):
    with pytest.raises(oed.InputError, match=message):
        oed.Prior(mean, **spreads)


def test_a_prior_must_fit_the_model():
    with pytest.raises(oed.InputError, match="names 'z', but the parameters are a"):
        over(oed.Prior({"z": 1}, sd=1), ["a"])
    with pytest.raises(oed.InputError, match="prior= takes Prior"):
        over({"a": 1}, ["a"])


def test_scenarios_have_the_stated_distribution():
    prior = oed.Prior(
        {"a": 1, "b": 2, "k": 0.05}, covariance=pd.DataFrame(COVARIANCE, columns=["a", "b"]), factor={"k": 5}
    )
    draws = prior.scenarios(20_000, seed=1)
    assert draws["k"].between(0.01, 0.25).mean() == pytest.approx(0.95, abs=0.007)
    assert draws[["a", "b"]].mean().tolist() == pytest.approx([1, 2], abs=0.1)
    assert draws[["a", "b"]].cov().to_numpy() == pytest.approx(COVARIANCE, abs=0.35)
    assert prior.scenarios(3, seed=2).equals(prior.scenarios(3, seed=2))
    with pytest.raises(oed.InputError, match="count must be"):
        prior.scenarios(0)
    with pytest.raises(oed.InputError, match="its mean has none"):
        oed.Prior({"E": 55}, sd={"E": 10 * u.kJ}).scenarios(2)


def test_a_design_takes_scenarios_in_other_units_and_of_some_parameters():
    m = pyo.ConcreteModel()
    m.t = pyo.Param(initialize=1, mutable=True, units=u.s)
    m.k = pyo.Param(initialize=1, mutable=True, units=1 / u.s)
    m.a = pyo.Param(initialize=2, mutable=True)
    m.y = pyo.Var(initialize=1)
    m.decay = pyo.Constraint(expr=m.y == m.a * pyo.exp(-m.k * m.t))
    model = oed.ProcessModel(m, inputs=[m.t], parameters=[m.a, m.k], outputs=[m.y])
    grid = oed.Grid({"t": np.linspace(0, 4, 9)})
    in_minutes = oed.Prior({"k": 60 / u.min}, factor=2).scenarios(3)
    in_seconds = oed.Prior({"k": 1}, factor=2).scenarios(3)
    values = [
        oed.DesignProblem(model, grid, scenarios=draws).evaluate({"t": [0, 1]}).value
        for draws in (in_minutes, in_seconds)
    ]
    assert values[0] == pytest.approx(values[1])


def test_scenarios_of_a_family_that_only_the_model_knows_are_refused():
    model = oed.FunctionModel(
        lambda x, p: p["k[1]"] + p["k[2]"] * x["t"], inputs=["t"], parameters={"k[1]": 1, "k[2]": 1}
    )
    with pytest.raises(oed.InputError, match=r"k\[1\], k\[2\]"):
        oed.DesignProblem(model, oed.Grid({"t": [0, 1]}), scenarios=oed.Prior({"k": 1}, sd=1).scenarios(2))
