"""States that grow from a trace or fall to one, against closed forms and against SciPy in logarithms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from growth_models import Case, logistic, loop, nucleation, ramp, regrowth
from scipy.special import erf
from small_odes import declare, one_state

import pyomo_oed as oed
from pyomo_oed.dynamic.integration.horizon import Horizon
from pyomo_oed.dynamic.integration.native import NativeIntegrator
from pyomo_oed.models.model import evaluator_of


@pytest.fixture(params=["generated", "implicit", "sundials"])
def integrator(request, monkeypatch):
    if request.param == "implicit":
        explicit = lambda self, problem: self.implicit(problem, np.zeros(0, int))  # noqa: E731
        monkeypatch.setattr(NativeIntegrator, "explicit", explicit)
    if request.param == "sundials":
        monkeypatch.setattr(NativeIntegrator, "if_supported", lambda system: None)
    return request.param


@pytest.fixture
def refined_lanes(monkeypatch):
    """The number of lanes in each refinement."""
    counts = []
    march = Horizon._march

    def counted(self, batch, thresholds):
        if batch.tolerance.is_careful:
            counts.append(len(thresholds))
        return march(self, batch, thresholds)

    monkeypatch.setattr(Horizon, "_march", counted)
    return counts


KINDS = {
    "nucleation": nucleation,
    "algebraic rate": lambda trace: nucleation(trace, form="algebraic"),
    "stiff": lambda trace: nucleation(trace, form="stiff"),
    "loop": loop,
    "stiff loop": lambda trace: loop(trace, speed=1e5),
    "ramp": ramp,
    "kill until a switch": regrowth,
    "smooth kill": lambda trace: regrowth(trace, kill="smooth"),
    "kill by a drug": lambda trace: regrowth(trace, kill="drug"),
}


@pytest.mark.pairwise
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("trace", [1e-6, 1e-15, 1e-30])
def test_growth_from_a_trace(integrator, kind, trace):
    assert KINDS[kind](trace).error() < 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_growth_from_a_trace_by_differences(kind):
    assert KINDS[kind](1e-12).error(sensitivities="finite_difference") < 1e-6


@pytest.mark.parametrize("kind", ["nucleation", "stiff loop", "kill by a drug"])
def test_values_alone_grow_from_a_trace(kind):
    case = KINDS[kind](1e-15)
    model = evaluator_of(case.declare())
    result = model.predict(pd.DataFrame({"u": 1.0, "t": case.times}), model.parameters.nominal)
    expected = np.real(case.exact(model.parameters.nominal, 1.0))
    np.testing.assert_allclose(result.outputs[:, 0], expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("unit", [1e-15, 1e9])
def test_growth_in_any_unit(integrator, unit):
    assert nucleation(1e-15, unit).error() < 1e-6
    assert nucleation(1e-15, unit, "algebraic").error() < 1e-6
    assert regrowth(1e-15, unit, "drug").error() < 1e-6


def test_nucleation_in_the_reactant(integrator):
    assert nucleation(1e-5, form="reactant").error() < 1e-6


@pytest.mark.pairwise
@pytest.mark.parametrize("seed", [1e-12, 1e-30])
@pytest.mark.parametrize("method", ["kkt", "finite_difference"])
def test_seed_that_is_lost_in_the_rounding_of_the_reactant_is_reported(integrator, seed, method):
    """At 1e-30 the reactant stays exactly at one in every run that is not nudged."""
    result = nucleation(seed, form="reactant").evaluate(sensitivities=method)
    assert all("make that trace a state" in reason for reason in result.reasons)


def test_readings_before_the_rounding_matters_stay():
    case = nucleation(1e-13, form="reactant")
    result = replace(case, times=np.append(1.0, case.times)).evaluate()
    assert result.status.astype(bool).tolist() == [False, *[True] * 5]


@pytest.mark.parametrize("speed", [2.0, 2e5])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_run_without_a_seed_stays_at_rest(integrator, speed, start):
    def rates(x, k, u, t, z):
        return [(1 - 2 * start) * u * k[0] * x[0] * (1 - x[0]), -x[1]]

    result = Case(rates, [start, 1.0], [speed], np.array([30.0]), None).evaluate()
    assert not result.status.any() and result.outputs.item() == pytest.approx(start, abs=1e-12)


@pytest.mark.parametrize("kill", ["switch", "drug"])
def test_few_deep_kills_in_a_large_grid(kill):
    doses = np.linspace(0.02, 0.05, 200)
    doses[[37, 101]] = 1.0
    assert regrowth(1e-15, kill=kill, early=[1.5]).error(doses) < 1e-6


def test_two_runs_that_both_recover_too_early_do_not_count_as_agreeing(integrator):
    case = regrowth(1e-50, kill="drug")
    assert case.evaluate().status.all() or case.error() < 1e-6


@pytest.mark.parametrize(
    ("case", "decays"),
    [(nucleation(1e-12), True), (regrowth(1e-9, kill="drug"), True), (regrowth(1e-25, kill="drug"), False)],
    ids=["nucleation", "regrowth", "deep kill"],
)
def test_growth_beside_a_state_that_sets_off_at_a_kink(integrator, case, decays):
    """No step can pass the kink with the lowest floors."""

    def rates(x, k, u, t, z):
        return [*case.rates(x, k, u, t, z), abs(x[0] - 0.6) + x[0] - 0.6 - (x[-1] if decays else 0)]

    assert replace(case, rates=rates, start=[*case.start, 0.0]).error() < 1e-6


def test_regrowth_march_the_steps_of_a_profile(integrator):
    m = one_state(None, points=list(range(41)), start=0.5)
    m.f = pyo.Var(m.t, initialize=1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.f[t] * m.x[t] * (1 - m.x[t]))
    model = declare(m, inputs=[m.f], sample_times=[40])
    run = {f"f[{t}]": -37.0 if t < 2 else 2.0 for t in range(41)}
    x = logistic(1.0)
    assert model.predict(run).item() == pytest.approx(x, rel=1e-6)
    assert model.jacobian(run).iloc[0, 0] == pytest.approx(2 * x * (1 - x), rel=1e-5)


def test_short_spell_of_growth_that_a_state_brings_about(integrator):
    times = np.array([2.0, 10.0])

    def rates(x, k, u, t, z):
        rate = k[1] / 0.3 * pyo.exp(-(((x[1] - 6.3) / 0.3) ** 2)) - k[0] * pyo.exp(-5 * x[1])
        return [rate * x[0] * (1 - x[0]), u]

    def exact(k, u):
        return logistic(k[1] * (1 + erf((times - 6.3) / 0.3)) * np.pi**0.5 / 2 - k[0] / 5 * (1 - np.exp(-5 * times)))

    assert Case(rates, [0.5, 0.0], [170.0, 19.0], times, exact).error() < 1e-6


def test_oscillation_that_grows_from_a_trace(integrator):
    times = np.linspace(25, 30, 6)

    def rates(x, k, u, t, z):
        return [u * x[1], 1e-12 + 2 * k[0] * x[1] - (k[0] ** 2 + 9) * x[0]]

    def exact(k, u):
        swing = np.exp(k[0] * times) * (np.cos(3 * times) - k[0] / 3 * np.sin(3 * times))
        return 1e-12 * (1 - swing) / (k[0] ** 2 + 9)

    assert Case(rates, [0.0, 0.0], [1.0], times, exact).error() < 1e-6


def test_logarithm_of_the_survivors(integrator):
    times = np.array([1.0, 10.0, 20.0])
    case = Case(lambda x, k, u, t, z: [-u * k[0] * x[0]], [1.0], [2.0], times, lambda k, u: -k[0] * times)
    assert replace(case, reading=pyo.log).error() < 1e-6


def test_growth_that_error_control_sees_is_not_refined(refined_lanes):
    times = np.linspace(1, 10, 4)

    def rates(x, k, u, t, z):
        return [u * k[0] * x[0] * (1 - x[0])]

    case = Case(rates, [0.01], [1.0], times, lambda k, u: logistic(u * k[0] * times - np.log(99)))
    assert case.error() < 1e-6 and not refined_lanes


def test_fit_finds_the_rate_of_nucleation():
    case = nucleation(1e-18)
    readings = case.exact([3e-18, 2.0], 1.0)
    fit = oed.fit(case.declare(noise=0.001), {"u": np.ones(5), "t": case.times, "y": readings})
    np.testing.assert_allclose(fit.parameters["estimate"], [3e-18, 2.0], rtol=1e-4)


@pytest.mark.parametrize("method", ["kkt", "finite_difference"])
def test_design_for_nucleation_is_certified(method):
    case = nucleation(1e-14)
    model = case.declare(noise=0.01, sensitivities=method)
    assert oed.DesignProblem(model, oed.Grid({"u": [1.0], "t": np.linspace(1, case.times[-1], 30)})).solve().certified


def test_state_that_sets_off_at_a_kink_in_far_smaller_units_than_the_others(integrator):
    times = np.array([1.0, 4.0])

    def rates(x, k, u, t, z):
        shortfall = 0.5 - 1e15 * x[1]
        return [1e9 * k[0] * (abs(shortfall) + shortfall), -u * x[1]]

    def exact(k, u):
        return 1e9 * k[0] * (times - np.log(2) + 2 * np.exp(-times) - 1)

    assert Case(rates, [0.0, 1e-15], [1.0], times, exact).error() < 1e-6


@pytest.mark.parametrize("unit", [1e-18, 1e-9, 1.0, 1e9])
def test_bound_at_zero_is_judged_in_the_unit_of_its_state(integrator, unit):
    m = one_state(lambda m, t: -m.k * m.u * unit, start=unit, bounds=(0, None))
    result = oed.DesignProblem(declare(m, noise=unit), oed.Grid({"u": [1.0], "t": [1, 2, 2.001]})).solve()
    assert result.excluded["t"].tolist() == [2.001]


@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e9])
def test_rounding_in_a_rate_breaks_no_bound(integrator, unit):
    """The first state is made at a rate that is zero but for its rounding, which has either sign."""

    def rates(x, k, u, t, z):
        return [k[0] * (x[1] * u - (x[1] * 0.3 * u + x[1] * 0.7 * u)), 0 * x[0]]

    case = Case(rates, [0.0, unit], [1.0], np.array([1.0, 5.0]), None, bounds=(0, None))
    result = case.evaluate(np.linspace(1, 2, 12))
    assert not result.status.any() and (result.outputs >= 0).all()


@pytest.mark.pairwise
@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e9])
@pytest.mark.parametrize("output", ["x", "explicit", "implicit"])
def test_variable_that_is_bounded_at_zero_is_never_negative(integrator, unit, output):
    m = one_state(lambda m, t: -m.k * m.u * m.x[t], start=unit, bounds=(0, None))
    m.explicit = pyo.Var(m.t, bounds=(0, None))
    m.implicit = pyo.Var(m.t, domain=pyo.NonNegativeReals, initialize=unit)
    m.double = pyo.Constraint(m.t, rule=lambda m, t: m.explicit[t] == 2 * m.x[t])
    if output == "implicit":
        m.cubic = pyo.Constraint(m.t, rule=lambda m, t: m.implicit[t] * (1 + (m.implicit[t] / unit) ** 2) == m.x[t])
    model = declare(m, inputs=[m.u], outputs=[m.component(output)], sample_times=np.linspace(2, 10, 9).tolist())
    readings = np.array([model.predict({"u": u}) for u in (40, 70, 200, 1000)])
    assert (readings >= 0).all() and readings.max() < 1e-7 * unit


@pytest.mark.parametrize("unit", [1e-15, 1e9])
def test_algebraic_variable_in_any_unit(integrator, unit):
    """The rate z follows from z + z³ = x + x³ in that unit, so it equals the state."""
    times = np.array([0.5, 3.0])

    def residual(x, k, z):
        return (z - x[0]) / unit + (z / unit) ** 3 - (x[0] / unit) ** 3

    def exact(k, u):
        return unit * (1 - np.exp(-k[0] * times))

    assert Case(lambda x, k, u, t, z: [u * k[0] * (unit - z)], [0.0], [1.0], times, exact, residual).error() < 1e-6
