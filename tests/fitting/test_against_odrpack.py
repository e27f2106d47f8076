"""With errors in the inputs, a fit is orthogonal distance regression, and agrees with ODRPACK's."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from odrpack import odr_fit

import pyomo_oed as oed


def by_odrpack(function, inputs, outputs, start, input_sd, output_sd):
    """Return ODRPACK's result. The standard deviations have the shapes of the data."""
    weights = {"weight_x": input_sd**-2.0, "weight_y": output_sd**-2.0}
    start = np.array(start, dtype=float)
    result = odr_fit(function, inputs, outputs, start, **weights, diff_scheme="central", sstol=1e-14, partol=1e-12)
    assert result.success
    return result


def assert_agreement(fit, result):
    """Compare the estimates, their errors for stated sizes, and the sum of squares."""
    errors = np.sqrt(np.diag(result.cov_beta))
    assert np.abs((fit.parameters["estimate"] - result.beta) / errors).max() < 2e-3
    assert fit.parameters["standard_error"].to_numpy() == pytest.approx(errors, rel=1e-3)
    assert fit.chi_square == pytest.approx(result.sum_square, rel=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_decay_whose_times_each_have_their_own_error(seed):
    random = np.random.default_rng(seed)
    times = np.linspace(0.5, 8, 15)
    data = pd.DataFrame({"t_sd": random.uniform(0.05, 0.3, 15), "y_sd": random.uniform(0.01, 0.04, 15)})
    data["t"] = random.normal(times, data["t_sd"])
    data["y"] = random.normal(2 * np.exp(-0.5 * times), data["y_sd"])
    decay = oed.FunctionModel(lambda x, p: p["a"] * np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"a": 1, "k": 1})

    fit = oed.fit(decay, data, sd={"t": "t_sd", "y": "y_sd"})
    t, y, t_sd, y_sd = (np.array(data[name]) for name in ("t", "y", "t_sd", "y_sd"))
    assert_agreement(fit, by_odrpack(lambda t, p: p[0] * np.exp(-p[1] * t), t, y, [1, 1], t_sd, y_sd))


def bubble_point(x, T, A12, A21, exp=np.exp):
    """Return the pressure and the vapour's composition over a binary liquid, by Margules's equation."""
    first = x * exp((A12 + 2 * (A21 - A12) * x) * (1 - x) ** 2) * 60 * exp(4200 * (1 / 330 - 1 / T))
    second = (1 - x) * exp((A21 + 2 * (A12 - A21) * (1 - x)) * x**2) * 20 * exp(4900 * (1 / 330 - 1 / T))
    return first + second, first / (first + second)


def test_vapour_liquid_equilibrium_with_errors_in_composition_and_temperature():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.5)
    m.T = pyo.Var(initialize=330)
    m.A = pyo.Param([12, 21], initialize=1, mutable=True)
    m.P = pyo.Var(initialize=50)
    m.y = pyo.Var(initialize=0.7)
    pressure, vapour = bubble_point(m.x, m.T, m.A[12], m.A[21], pyo.exp)
    m.total = pyo.Constraint(expr=pressure == m.P)
    m.share = pyo.Constraint(expr=vapour == m.y)
    effects = {"x": oed.RandomEffect(0.005), "T": oed.RandomEffect(0.1)}
    noise = {"P": 0.1, "y": 0.003}
    model = oed.ProcessModel(
        m, inputs=[m.x, m.T], parameters=[m.A], outputs=[m.P, m.y], noise=noise, random_effects=effects
    )

    random = np.random.default_rng(0)
    true_inputs = np.array([np.linspace(0.04, 0.95, 14), np.resize([320.0, 340.0], 14)])
    input_sd = np.outer([0.005, 0.1], np.ones(14))
    output_sd = np.outer([0.1, 0.003], np.ones(14))
    inputs = random.normal(true_inputs, input_sd)
    outputs = random.normal(bubble_point(*true_inputs, 1.6, 0.9), output_sd)

    fit = oed.fit(model, dict(zip(["x", "T", "P", "y"], [*inputs, *outputs])))
    result = by_odrpack(lambda x, p: np.array(bubble_point(*x, *p)), inputs, outputs, [1, 1], input_sd, output_sd)
    assert_agreement(fit, result)
    assert np.abs((fit.effects[["x", "T"]].to_numpy().T - result.delta) / input_sd).max() < 0.01
