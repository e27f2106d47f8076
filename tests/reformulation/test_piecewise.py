"""Pyomo's two piecewise components are read as the functions that they describe."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import seeds, snapshot
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.interpolate import LinearNDInterpolator

import pyomo_oed as oed

POINTS = [0.0, 2.0, 5.0, 7.0, 10.0]
VALUES = [0.0, 2.0, 3.0, 6.0, 6.5]
REPRESENTATIONS = ["SOS2", "BIGM_BIN", "BIGM_SOS1", "DCC", "DLOG", "CC", "LOG", "MC", "INC"]
TRANSFORMATIONS = [
    "inner_repn_gdp",
    "outer_repn_gdp",
    "nested_inner_repn_gdp",
    "convex_combination",
    "multiple_choice",
    "disaggregated_convex_combination",
    "disaggregated_logarithmic",
]


def curve(x):
    return np.interp(x, POINTS, VALUES)


def slope(x):
    return (np.diff(VALUES) / np.diff(POINTS))[np.searchsorted(POINTS, x) - 1]


def piecewise(*arguments, form="SOS2", relation="EQ", **options):
    options = {"pw_pts": POINTS, "f_rule": VALUES, "warn_domain_coverage": False, **options}
    return pyo.Piecewise(*arguments, pw_constr_type=relation, pw_repn=form, **options)


def function():
    return PiecewiseLinearFunction(tabular_data=dict(zip(POINTS, VALUES)))


def loop(form):
    """The argument x is an unknown: x + curve(x) = a u."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var(initialize=1)
    m.a = pyo.Param(initialize=2.0, mutable=True)
    m.x = pyo.Var(bounds=(-5, 20), initialize=1)
    m.z = pyo.Var(bounds=(-5, 20), initialize=1)
    m.balance = pyo.Constraint(expr=m.x + m.z == m.a * m.u)
    if form in REPRESENTATIONS:
        m.curve = piecewise(m.z, m.x, form=form)
        return m
    m.curve = function()
    m.read = pyo.Constraint(expr=m.z == m.curve(m.x))
    if form in TRANSFORMATIONS:
        pyo.TransformationFactory(f"contrib.piecewise.{form}").apply_to(m)
    return m


def declare(m, **options):
    return oed.ProcessModel(m, inputs=[m.u], parameters=[m.a], outputs=[m.z], **options)


@pytest.mark.parametrize("form", [*REPRESENTATIONS, "function", *TRANSFORMATIONS])
def test_each_form_gives_the_slope_of_each_segment(form):
    m = loop(form)
    before = snapshot(m)
    model = declare(m)
    for x in (0.5, 3.0, 6.0, 9.0):
        u = (x + curve(x)) / 2
        assert model.predict({"u": u})["z"] == pytest.approx(curve(x), rel=1e-10)
        assert model.jacobian({"u": u}).iloc[0, 0] == pytest.approx(u * slope(x) / (1 + slope(x)), rel=1e-10)
    assert snapshot(m) == before


@pytest.mark.parametrize(("form", "reason"), [("INC", "curve_range"), ("function", "outside the domain of curve")])
def test_candidates_beyond_the_table_are_excluded(form, reason):
    levels = np.append(np.linspace(0.13, 9.13, 31), 8.25)  # The table ends at 8.25.
    result = oed.DesignProblem(declare(loop(form)), oed.Grid({"u": levels})).solve()
    assert result.certified
    assert sorted(result.excluded["u"]) == sorted(levels[levels > 8.25])
    assert result.excluded["reason"].str.contains(reason).all()


def test_sipopt_reads_a_piecewise_and_refuses_a_function_by_name():
    assert declare(loop("INC"), sensitivities="sipopt").jacobian({"u": 3}).iloc[0, 0] == pytest.approx(0.75)
    with pytest.raises(oed.ModelError, match="sIPOPT cannot call the function curve"):
        declare(loop("function"), sensitivities="sipopt")


def test_a_step_and_a_bound():
    m = pyo.ConcreteModel()
    m.u = pyo.Var(bounds=(0, 10), initialize=1)
    m.a = pyo.Param(initialize=2.0, mutable=True)
    m.level = pyo.Var()
    m.z = pyo.Var()
    m.step = piecewise(m.level, m.u, pw_pts=[0, 4, 4, 10], f_rule=[1, 1, 2, 5], form="INC")
    m.law = pyo.Constraint(expr=m.z == m.a * m.level)
    m.ceiling = piecewise(m.z, m.u, relation="UB")
    levels = np.arange(0.25, 10, 0.5)
    z = 2 * np.where(levels < 4, 1, levels / 2)
    result = oed.DesignProblem(declare(m), oed.Grid({"u": levels})).solve()
    assert sorted(result.excluded["u"]) == sorted(levels[z > curve(levels)])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.curve.INC_bin_y[1].fix(0), r"INC_bin_y\[1\] is fixed. Unfix it"),
        (lambda m: m.curve.INC_constraint3[1].deactivate(), "is deactivated"),
        (lambda m: m.add_component("cap", pyo.Constraint(expr=m.curve.INC_delta[2] <= 0.5)), "cap uses its inner"),
        (lambda m: m.curve.add_component("cap", pyo.Constraint(expr=m.x <= 3)), "curve.cap no longer says"),
        (lambda m: m.curve.INC_constraint1.set_value(m.x == 3), "INC_constraint1 no longer says"),
    ],
)
def test_an_edited_representation_is_refused(spoil, message):
    m = loop("INC")
    spoil(m)
    with pytest.raises(oed.ModelError, match=message):
        declare(m)


@pytest.mark.parametrize("is_rule", [False, True])
def test_a_parameter_in_the_table_is_refused_with_advice_that_works(is_rule):
    m = loop("INC")
    m.del_component(m.curve)
    m.curve = piecewise(m.z, m.x, f_rule=(lambda _, x: m.a * curve(x)) if is_rule else [m.a * y for y in VALUES])
    with pytest.raises(oed.ModelError, match="table of curve was computed from a"):
        declare(m)
    m.del_component(m.curve)
    m.curve = PiecewiseLinearFunction(points=POINTS, function=lambda x: m.a * float(curve(x)))
    m.read = pyo.Constraint(expr=m.z == m.curve(m.x))
    # On the first segment x + a x = a u, and so z = a² u / (1 + a).
    assert declare(m).jacobian({"u": 1}).iloc[0, 0] == pytest.approx(8 / 9)


def test_a_function_of_two_variables_agrees_with_scipy():
    random = np.random.default_rng(0)
    points = [(0, 0), (0, 1), (1, 0), (1, 1), *map(tuple, random.uniform(size=(8, 2)).tolist())]
    values = random.uniform(size=len(points)).tolist()
    m = pyo.ConcreteModel()
    m.u = pyo.Var(initialize=0.5)
    m.v = pyo.Var(initialize=0.5)
    m.a = pyo.Param(initialize=0.8, mutable=True)
    m.surface = PiecewiseLinearFunction(tabular_data=dict(zip(points, values)))
    model = oed.ProcessModel(m, inputs=[m.u, m.v], parameters=[m.a], outputs={"z": m.surface(m.a * m.u, m.v)})
    surface = LinearNDInterpolator(points, values)
    for u, v in [*random.uniform(size=(12, 2)), (0.3, 0), (0.7, 1)]:
        expected = (surface((0.8 + 1e-7) * u, v) - surface((0.8 - 1e-7) * u, v)) / 2e-7
        assert model.predict({"u": u, "v": v})["z"] == pytest.approx(surface(0.8 * u, v), abs=1e-10)
        assert model.jacobian({"u": u, "v": v}).iloc[0, 0] == pytest.approx(expected, abs=1e-6)
    table = pd.DataFrame({"u": [0.3, 0.7, 1.3], "v": [0.0, 0.4, 0.5]})
    assert oed.DesignProblem(model, table).solve().excluded["u"].tolist() == [1.3]


def test_a_call_with_a_param_alone_is_not_taken_for_the_function():
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=3.0, mutable=True)
    m.a = pyo.Param(initialize=2.0, mutable=True)
    m.z = pyo.Var()
    m.curve = function()
    m.law = pyo.Constraint(expr=m.z == m.a * m.curve(m.u))
    with pytest.raises(oed.ModelError, match="curve was called with Params alone.*Make its argument a Var"):
        declare(m)
    m.u = 1.0  # The first piece is the identity, which leaves no trace.
    m.law.set_value(m.z == m.a * m.curve(m.u))
    with pytest.warns(oed.OEDWarning, match="never called with a Var"):
        declare(m)


def test_a_member_between_the_times_of_a_profile_counts_as_declared():
    m = pyo.ConcreteModel()
    m.u = pyo.Param(range(4), initialize=3.0, mutable=True)
    m.a = pyo.Var(initialize=2.0)
    m.x = pyo.Var(initialize=1, bounds=(0, 10))
    m.x.fix()
    m.z = pyo.Var()
    roles = {"inputs": {"u": oed.Profile(m.u, at=[0, 2])}, "parameters": [m.a], "outputs": [m.z]}
    m.table = piecewise(m.z, m.x, f_rule=[m.u[1] * y for y in VALUES])
    with pytest.raises(oed.ModelError, match=r"table of table was computed from u\[1\]"):
        oed.ProcessModel(m, **roles)
    m.del_component(m.table)
    m.curve = function()
    m.law = pyo.Constraint(expr=m.z == m.a * m.curve(m.u[1]) + m.curve(m.x) * m.u[2])
    with pytest.raises(oed.ModelError, match="curve was called with Params alone"):
        oed.ProcessModel(m, **roles)


def draining(form):
    """A tank that drains at the rate a · curve(x)."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 3))
    m.u = pyo.Var(initialize=9)
    m.a = pyo.Param(initialize=0.8, mutable=True)
    m.x = pyo.Var(m.t, bounds=(0, 20), initialize=5)
    m.z = pyo.Var(m.t, initialize=3)
    m.rate = DerivativeVar(m.x)
    m.start = pyo.Constraint(expr=m.x[0] == m.u)
    m.balance = pyo.Constraint(m.t, rule=lambda _, t: m.rate[t] == -m.a * m.z[t])
    if form == "function":
        m.curve = function()
        m.read = pyo.Constraint(m.t, rule=lambda _, t: m.z[t] == m.curve(m.x[t]))
    elif form == "rule":
        m.curve = piecewise(m.t, m.z, m.x, f_rule=lambda _, t, x: curve(x) * (1 + t * (3 - t) / 9))
    else:
        m.curve = piecewise(m.t, m.z, m.x, form=form)
    return m


@pytest.mark.parametrize("form", ["function", "INC", "rule"])
def test_an_integrated_model_agrees_with_scipy(form):
    def drained(a):
        def rate(t, x):
            return -a * curve(x) * (1 + (form == "rule") * t * (3 - t) / 9)

        return solve_ivp(rate, (0, 3), [9.0], rtol=1e-12, atol=1e-12).y[0, -1]

    m = draining(form)
    model = oed.ProcessModel(m, inputs=[m.u], parameters=[m.a], outputs={"x": m.x[3]})
    assert model.predict()["x"] == pytest.approx(drained(0.8), rel=1e-5)
    assert model.jacobian().iloc[0, 0] == pytest.approx((drained(0.8001) - drained(0.7999)) / 2e-4, rel=1e-4)
    assert oed.DesignProblem(model, oed.Grid({"u": [5.5, 9, 11]})).solve().excluded["u"].tolist() == [11]


@pytest.mark.parametrize("width", [2, 1e-3])
@pytest.mark.parametrize("form", ["piecewise", "function", "surface", "condition"])
def test_no_step_passes_over_a_narrow_peak(form, width):
    """A ramp of the temperature releases an amount of one around 337 K, which then decays."""
    points = [300, 337 - width / 2, 337, 337 + width / 2, 400]
    values = [0, 0, 2 / width, 0, 0]
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 90))
    m.k = pyo.Param(initialize=0.01, mutable=True)
    m.T = pyo.Var(m.t, bounds=(300, 400))
    m.c = pyo.Var(m.t)
    m.release = pyo.Var(m.t)
    m.heating = DerivativeVar(m.T)
    m.rate = DerivativeVar(m.c)
    m.T[0].fix(300)
    m.c[0].fix(1)
    m.ramp = pyo.Constraint(m.t, rule=lambda m, t: m.heating[t] == 1)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.release[t] - m.k * m.c[t])
    if form == "piecewise":
        m.peak = piecewise(m.t, m.release, m.T, pw_pts=points, f_rule=values)
    elif form == "function":
        m.peak = PiecewiseLinearFunction(tabular_data=dict(zip(points, values)))
        m.read = pyo.Constraint(m.t, rule=lambda m, t: m.release[t] == m.peak(m.T[t]))
    elif form == "surface":
        m.peak = PiecewiseLinearFunction(tabular_data={(x, c): y for x, y in zip(points, values) for c in (0, 3)})
        m.read = pyo.Constraint(m.t, rule=lambda m, t: m.release[t] == m.peak(m.T[t], m.c[t]))
    else:

        @m.Constraint(m.t)
        def read(m, t):
            hat = 2 / width * (1 - abs(m.T[t] - 337) * 2 / width)
            return m.release[t] == pyo.Expr_if(pyo.inequality(points[1], m.T[t], points[3]), hat, 0)

    def closed_form(k):
        return np.exp(-90 * k) + np.exp(-53 * k) * (np.sinh(k * width / 4) / (k * width / 4)) ** 2

    model = oed.ProcessModel(m, inputs=[], parameters=[m.k], outputs=[m.c[90]])
    assert model.predict().item() == pytest.approx(closed_form(0.01), rel=1e-5)
    assert model.jacobian().iloc[0, 0] == pytest.approx(
        (closed_form(0.010001) - closed_form(0.009999)) / 2e-6, rel=1e-4
    )


def test_a_step_in_a_state_needs_differences():
    m = draining("INC")
    m.del_component(m.curve)
    m.curve = piecewise(m.t, m.z, m.x, pw_pts=[0, 7, 7, 10], f_rule=[1, 1, 2, 2], form="INC")
    roles = {"inputs": [m.u], "parameters": [m.a], "outputs": [m.x[3]]}
    with pytest.raises(oed.ModelError, match="jump at a time.*finite_difference"):
        oed.ProcessModel(m, **roles)
    # The level falls from 9 to 7 by the time 1 / a, and so ends at 8 - 3 a.
    assert oed.ProcessModel(m, **roles, sensitivities="finite_difference").jacobian().iloc[0, 0] == pytest.approx(-3)


def test_a_discretised_model_agrees_with_its_own_recursion():
    m = draining("SOS2")
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=10, scheme="BACKWARD")
    x = 9.0
    for _ in range(10):
        x = np.interp(x, np.array(POINTS) + 0.3 * 0.8 * np.array(VALUES), POINTS)
    model = oed.ProcessModel(m, inputs=[m.u], parameters=[m.a], outputs={"x": m.x[3]})
    assert model.predict()["x"] == pytest.approx(x, rel=1e-9)


def test_a_table_for_each_time_needs_discretising():
    m = draining("SOS2")
    m.del_component(m.curve)
    m.curve = piecewise(m.t, m.z, m.x, f_rule={0: VALUES, 3: VALUES})
    with pytest.raises(oed.ModelError, match="curve has a table for each time.*Discretise the model first"):
        oed.ProcessModel(m, inputs=[m.u], parameters=[m.a], outputs=[m.x[3]])


@pytest.mark.parametrize("seed", seeds(3))
def test_random_tables_in_any_unit_are_inverted(seed):
    random = np.random.default_rng(seed)
    count = random.integers(3, 40)
    points, values = (np.cumsum(random.uniform(0.05, 1, count)) * 10.0 ** random.integers(-8, 8) for _ in range(2))
    m = pyo.ConcreteModel()
    m.u = pyo.Var(initialize=values[1] / 2)
    m.a = pyo.Param(initialize=2.0, mutable=True)
    m.z = pyo.Var(bounds=(points[0], points[-1]))
    m.y = pyo.Var()
    m.curve = piecewise(m.y, m.z, pw_pts=points.tolist(), f_rule=values.tolist(), warning_tol=-1.0)
    m.law = pyo.Constraint(expr=m.y == m.a * m.u)
    levels = random.uniform(values[0], values[-1], 200) / 2
    segments = np.searchsorted(values, 2 * levels) - 1
    sensitivities = levels * (np.diff(points) / np.diff(values))[segments]
    result = oed.DesignProblem(declare(m), oed.Grid({"u": levels})).solve()
    assert result.certified
    assert result.excluded.empty
    assert result.value == pytest.approx(-2 * np.log(sensitivities.max()), abs=1e-8)
