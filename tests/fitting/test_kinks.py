"""Models with a breakpoint, whose best value often lies just on a data point."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

import pyomo_oed as oed

U = np.arange(10.0)
FLOW = np.array([0, 0.02, -0.01, 0.01, -0.12, 1.05, 2.02, 2.98, 4.03, 4.95])


def valve(kind, gain=0.8, edge=3.3):
    if kind == "function":
        return oed.FunctionModel(
            lambda x, p: p["gain"] * max(x["u"] - p["edge"], 0),
            inputs=["u"],
            parameters={"gain": gain, "edge": edge},
            noise=0.05,
        )
    m = pyo.ConcreteModel()
    m.u = pyo.Var(initialize=1)
    m.gain = pyo.Var(initialize=gain)
    m.edge = pyo.Var(initialize=edge)
    m.y = pyo.Var()
    m.law = pyo.Constraint(expr=m.y == m.gain * (m.u - m.edge + abs(m.u - m.edge)) / 2)
    return oed.ProcessModel(m, inputs=[m.u], parameters=[m.gain, m.edge], outputs=[m.y], noise=0.05, sensitivities=kind)


def best_gain(edge):
    opening = np.maximum(U - edge, 0)
    return opening @ FLOW / (opening @ opening)


def squares(gain, edge):
    return np.sum((gain * np.maximum(U - edge, 0) - FLOW) ** 2) / 0.05**2


@pytest.mark.parametrize(("kind", "edge"), [("function", 3.3), ("function", 4.0), ("kkt", 4.0), ("kkt", 5.5)])
def test_a_minimum_on_a_kink_has_converged(kind, edge):
    fit = oed.fit(valve(kind, edge=edge), {"u": U, "y": FLOW})
    assert fit.converged
    assert fit.parameters["estimate"].tolist() == pytest.approx([best_gain(4), 4], abs=1e-5)
    assert np.isfinite(fit.parameters["standard_error"]).all()
    assert "kink of the model in edge" in " ".join(str(fit).split())


def test_profiles_follow_the_kink():
    fit = oed.fit(valve("kkt"), {"u": U, "y": FLOW})
    level = squares(best_gain(4), 4) + 3.841459

    def at_gain(gain):
        sides = [optimize.fminbound(lambda edge: squares(gain, edge), *side, xtol=1e-10) for side in [(3, 4), (4, 5)]]
        return min(squares(gain, edge) for edge in sides) - level

    def at_edge(edge):
        return squares(best_gain(edge), edge) - level

    for name, excess, centre in [("gain", at_gain, best_gain(4)), ("edge", at_edge, 4)]:
        expected = [optimize.brentq(excess, centre, centre + side) for side in (-0.5, 0.5)]
        assert fit.profile(name) == pytest.approx(expected, abs=1e-4)


def test_two_kinks_and_a_bound_hold_at_once():
    def ramp(x, p):
        return p["base"] + p["gain"] * (min(max(x["u"], p["low"]), p["high"]) - p["low"])

    y = np.clip(U, 2, 6) - 2 + 0.1 * np.array([0, 0, -3, 1, 0, -1, 3, 0, 0, 0])
    start = {"base": 0.2, "gain": 0.8, "low": 1.6, "high": 6.7}
    model = oed.FunctionModel(ramp, inputs=["u"], parameters=start, noise=0.05)
    fit = oed.fit(model, {"u": U, "y": y}, bounds={"base": (0, None)})
    shape = np.clip(U, 2, 6) - 2
    assert fit.converged
    assert fit.parameters["estimate"].tolist() == pytest.approx([0, shape @ y / (shape @ shape), 2, 6], abs=1e-5)


def test_a_jump_is_no_minimum():
    """The squares fall all the way to a = 2, and there they jump up."""
    model = oed.FunctionModel(lambda x, p: (p["a"] - 3 * (p["a"] > 2)) * x["u"], inputs=["u"], parameters={"a": 1})
    with pytest.warns(oed.OEDWarning, match="not converged"):
        fit = oed.fit(model, {"u": [1, 2, 3], "y": [3, 6, 9]}, bounds={"a": (0, 2.5)})
    assert not fit.converged


@pytest.mark.parametrize("kind", ["function", "kkt", "finite_difference"])
def test_a_held_parameter_may_lie_on_a_kink(kind):
    fit = oed.fit(valve(kind), {"u": U, "y": FLOW}, bounds={"edge": (4, 4)})
    assert fit.converged
    assert fit.parameters.loc["gain", "estimate"] == pytest.approx(best_gain(4))
    assert fit.parameters.loc["gain", "standard_error"] == pytest.approx(0.05 / np.sqrt(55))
    assert fit.predict({"u": 4})["y"].item() == 0
    assert fit.profile("gain") == pytest.approx(fit.parameters.loc["gain", ["lower", "upper"]].tolist())


def test_a_held_parameter_needs_no_finite_slope():
    m = pyo.ConcreteModel()
    m.t = pyo.Var(initialize=3)
    m.a = pyo.Var(initialize=1)
    m.lag = pyo.Var(initialize=2)
    model = oed.ProcessModel(m, inputs=[m.t], parameters=[m.a, m.lag], outputs={"y": m.a * pyo.sqrt(m.t - m.lag)})
    fit = oed.fit(model, {"t": [2, 3, 6], "y": [0, 0.5, 1]}, bounds={"lag": (2, 2)})
    assert fit.converged and fit.parameters.loc["a", "estimate"] == pytest.approx(0.5)
