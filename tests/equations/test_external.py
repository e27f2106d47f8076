"""External functions, in Python and in a compiled AMPL library, against closed forms."""

import math
import pickle
import shutil
import subprocess
from pathlib import Path

import cloudpickle
import numpy as np
import pyomo.environ as pyo
import pytest
from small_odes import declare, one_state

import pyomo_oed as oed
from pyomo_oed.equations.cubic import CubicRoot

HEADERS = Path("/usr/include/ampl-netlib-solvers")


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    if not (shutil.which("cc") and HEADERS.exists()):
        pytest.skip("needs a C compiler and Debian's libamplsolver-dev")
    path, source = tmp_path_factory.mktemp("ampl") / "functions.so", Path(__file__).parents[1] / "data" / "functions.c"
    subprocess.run(["cc", "-shared", "-fPIC", f"-I{HEADERS}", "-o", path, source, "-lm"], check=True)
    return lambda name: pyo.ExternalFunction(library=str(path), function=name)


def steady(function, law, k=0.5, domain=pyo.Reals):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1, within=domain), pyo.Var(initialize=1)
    m.k, m.order = pyo.Param(initialize=k, mutable=True), pyo.Param(initialize=3, mutable=True)
    m.f = function
    m.law = pyo.Constraint(expr=m.y == law(m))
    return oed.ProcessModel(m, inputs=[m.x], parameters=[m.k], outputs=[m.y])


def slope(model, **point):
    return model.jacobian(point).iloc[0, 0]


def test_library_gets_text_constants_and_its_own_data(library):
    assert slope(steady(library("power"), lambda m: m.f("plain", 2, m.k * m.x)), x=3) == pytest.approx(27)
    assert slope(steady(library("power"), lambda m: m.f("square", m.order, m.k) * m.x), x=2) == pytest.approx(36 / 32)
    with pytest.raises(oed.ModelError, match="does not take 1 argument"):
        steady(library("power"), lambda m: m.f(m.k * m.x))


def test_failure_in_a_library_is_read(library):
    model = steady(library("logarithm"), lambda m: m.k * (m.f(m.x) - 3))
    with pytest.warns(oed.OEDWarning, match=r"f\(-1\) failed: no logarithm of -1"):
        result = oed.DesignProblem(model, oed.Grid({"x": [-1, 2, 3]})).solve()
    assert result.design["x"].tolist() == [2] and not result.certified


@pytest.mark.parametrize("name", ["value_only", "no_hessian"])
def test_derivatives_that_a_library_lacks(library, name):
    assert slope(steady(library(name), lambda m: m.f(m.k * m.x) + m.k), x=2) == pytest.approx(2 * math.e + 1, rel=1e-9)
    m = one_state(None, start=0.0)
    m.f = library(name)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.u * m.f(-m.x[t]))  # x = log(1 + k t)
    assert slope(declare(m), t=4) == pytest.approx(4 / 3, rel=1e-6)


def test_constant_arguments_keep_their_value_and_type():
    table = {"A": [0, 2.0, 3.0, 5.0]}

    def lookup(tables, name, first, second, missing, k):
        assert missing is None
        return tables[name][first] * tables[name][second] * k**2

    model = steady(pyo.ExternalFunction(lookup), lambda m: m.x * m.f(table, "A", 1, m.order, None, m.k))
    assert slope(model, x=1) == pytest.approx(10)
    whole = steady(pyo.ExternalFunction(lambda i, k: table["A"][i] * k), lambda m: m.f(m.x, m.k), domain=pyo.Integers)
    assert slope(whole, x=2) == pytest.approx(3)


def test_callbacks_are_told_which_arguments_are_fixed():
    def fgh(arguments, order, fixed):
        assert fixed == [True, False]
        n, k = arguments
        return k**n, [math.nan, n * k ** (n - 1)], None

    assert slope(steady(pyo.ExternalFunction(fgh=fgh), lambda m: m.x * m.f(3, m.k)), x=2) == pytest.approx(1.5)


@pytest.mark.parametrize("offset", [0.0, 5e-17, 1e-9, 0.1])
@pytest.mark.parametrize("steepness", [5, 1e4])
def test_step_of_differences_adapts(offset, steepness):
    model = steady(pyo.ExternalFunction(lambda d: math.tanh(steepness * d) + 2), lambda m: m.f(m.x - m.k), k=0.3)
    expected = -steepness * (1 - math.tanh(steepness * offset) ** 2)
    assert slope(model, x=0.3 + offset) == pytest.approx(expected, rel=1e-7, abs=1e-9)


def test_argument_at_the_edge_of_its_domain():
    model = steady(pyo.ExternalFunction(lambda x, k: math.sqrt(x) + k**2), lambda m: m.f(m.x, m.k))
    assert slope(model, x=0) == pytest.approx(1)


def test_error_in_a_callback_is_shown():
    model = steady(pyo.ExternalFunction(lambda x, k: {1.0: 2.0}[x] * k), lambda m: m.f(m.x, m.k))
    with pytest.raises(oed.ModelError, match=r"f\(2, 0.5\) failed: KeyError"):
        model.predict({"x": 2})


@pytest.mark.parametrize("method", ["kkt", "finite_difference"])
def test_callbacks_in_a_model_that_is_not_discretised(method):
    m = one_state(None, start=0.0)
    m.z, m.w = pyo.Var(m.t), pyo.Var(m.t)
    m.approach, m.ramp = pyo.ExternalFunction(lambda x, k: k * (1 - x)), pyo.ExternalFunction(lambda t: 2 * t)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.u * m.x[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.w[t] == m.approach(m.z[t], m.k))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.w[t] * m.ramp(t))  # x = 1 − exp(−k t²)
    assert slope(declare(m, sensitivities=method), t=2) == pytest.approx(4 * np.exp(-2), rel=1e-6)


@pytest.mark.parametrize("given", [{"fgh": CubicRoot("cubic_root_h")}, {"library": "", "function": "cubic_root_h"}])
def test_cubic_root_in_a_model_that_is_not_discretised(given):
    m = one_state(None)
    m.root = pyo.ExternalFunction(**given)
    # The roots are x, −1 and −2.
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == -m.k * m.u * m.root(3 - m.x[t], 2 - 3 * m.x[t], -2 * m.x[t])
    )
    assert slope(declare(m), t=2) == pytest.approx(-4 / np.e, rel=1e-6)


@pytest.mark.parametrize("dynamic", [False, True])
def test_ctrl_c_inside_a_callback_ends_the_work(dynamic):
    m, countdown = one_state(None), [math.inf]

    def rate(x):
        countdown[0] -= 1
        if countdown[0] == 0:
            raise KeyboardInterrupt
        return x

    m.f = pyo.ExternalFunction(rate)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.u * m.f(m.x[t]))
    if not dynamic:
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=5)
    model, countdown[0] = declare(m), 30
    with pytest.raises(KeyboardInterrupt):
        model.jacobian({"t": 10})


@pytest.mark.parametrize(
    ("name", "function"),
    [("cbrt", np.cbrt), ("x_over_exp_x_minus_one", lambda x: x / np.expm1(x))],
    ids=["cbrt", "ratio"],
)
def test_small_functions_of_idaes_need_no_library(name, function):
    with oed.embedded_ipopt():
        f = pyo.ExternalFunction(library=None, function=name)
    model = steady(f, lambda m: m.f(m.k * m.x), k=1)
    for x in (-27, -0.051, -0.049, 1e-3, 0.3, 40):
        assert [f.evaluate([x]), model.predict({"x": x}).item()] == pytest.approx([function(x)] * 2, rel=1e-13)
        assert slope(model, x=x) == pytest.approx(
            (function(x * (1 + 1e-5)) - function(x * (1 - 1e-5))) / 2e-5, rel=1e-6
        )


def with_external(function):
    m = pyo.ConcreteModel()
    m.x, m.k, m.y = pyo.Var(initialize=1), pyo.Var(initialize=0.5), pyo.Var(initialize=1)
    m.f = function
    m.law = pyo.Constraint(expr=m.f(m.y, m.k, *([0] if function._function == "cubic_root_h" else [])) == m.x)
    return oed.ProcessModel(m, inputs=[m.x], parameters=[m.k], outputs=[m.y])


@pytest.mark.parametrize("gradient", [None, lambda a, fixed: [math.exp(a[1]), a[0] * math.exp(a[1])]])
def test_external_function_through_its_callbacks(gradient):
    model = with_external(pyo.ExternalFunction(function=lambda y, k: y * math.exp(k), gradient=gradient))
    for copy in (model, pickle.loads(cloudpickle.dumps(model))):
        assert copy.jacobian({"x": 3}).iloc[0, 0] == pytest.approx(-3 * math.exp(-0.5), rel=1e-9)


def test_external_library_that_does_not_load_is_named():
    with pytest.raises(oed.ModelError, match=r"f \(enthalpy\) cannot be loaded from absent.so"):
        with_external(pyo.ExternalFunction(library="absent.so", function="enthalpy"))
    # The highest root of z³ + y z² + k z is x where y = −x − k/x.
    model = with_external(pyo.ExternalFunction(library="absent.so", function="cubic_root_h"))
    assert model.jacobian({"x": 2}).iloc[0, 0] == pytest.approx(-0.5)
