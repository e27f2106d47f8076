"""The tests of sensitivities="sipopt" that both the real program and its port must pass."""

import os

import benzene
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

import pyomo_oed as oed


def tank(k=0.05, feed=1.0):
    """Return the README's stirred tank."""
    m = pyo.ConcreteModel()
    m.T = pyo.Var(initialize=320, units=pyo.units.K)
    m.tau = pyo.Var(initialize=10, units=pyo.units.min)
    m.k = pyo.Param(initialize=k, mutable=True)
    m.E = pyo.Param(initialize=6500, mutable=True)
    m.c = pyo.Var(bounds=(0, feed), initialize=feed)
    m.balance = pyo.Constraint(expr=feed - m.c == m.k * pyo.exp(m.E * (1 / 320 - 1 / m.T)) * m.tau * m.c)
    return m


def declare_tank(m, method="sipopt", **options):
    return oed.ProcessModel(
        m, inputs=[m.T, m.tau], parameters=[m.k, m.E], outputs=[m.c], sensitivities=method, **options
    )


def tank_slopes(temperature, tau, k=0.05, feed=1.0):
    arrhenius = 1 / 320 - 1 / temperature
    factor = np.exp(6500 * arrhenius) * tau
    return -feed * factor / (1 + k * factor) ** 2 * np.array([[1, k * arrhenius]])


def heater():
    """Return a model of a heater. Without duty, its slope in the heat capacity is the rounding error of a zero."""
    m = pyo.ConcreteModel()
    m.duty = pyo.Param(initialize=100.0, mutable=True)
    m.cp = pyo.Param(initialize=4.18, mutable=True)
    m.flow = pyo.Var(initialize=1)
    m.T = pyo.Var(initialize=300)
    m.mass = pyo.Constraint(expr=m.flow / 3 == 0.7 / 3)
    m.energy = pyo.Constraint(expr=m.flow * m.cp * m.T**2 / 700 == 0.7 * m.cp * 351.3**2 / 700 + m.duty)
    return oed.ProcessModel(m, inputs=[m.duty], parameters=[m.cp], outputs=[m.T], sensitivities="sipopt")


def assert_agrees_with_kkt(m, declaration, point):
    exact, theirs = (oed.ProcessModel(m, **declaration, sensitivities=s).jacobian(point) for s in ("kkt", "sipopt"))
    assert exact.to_numpy().any(axis=0).all()
    np.testing.assert_allclose(theirs, exact, rtol=1e-8)


class Cases:
    def test_benzene_at_an_active_bound(self):
        m = benzene.build()
        declaration = {"inputs": [m.feed, m.volume], "parameters": [m.k], "outputs": [m.fraction]}
        assert_agrees_with_kkt(m, declaration, {"feed": 60, "volume": 20})

    @pytest.mark.parametrize(("k", "feed"), [(0.05, 1), (0, 1e-20), (1e-12, 1e20), (1e22, 1), (0.05, 1e-20)])
    def test_parameters_and_unknowns_of_any_size(self, k, feed):
        jacobian = declare_tank(tank(k, feed)).jacobian({"T": 340, "tau": 3})
        np.testing.assert_allclose(jacobian, tank_slopes(340, 3, k, feed), rtol=1e-8)

    def test_small_change_of_a_large_value_and_an_estimate_of_zero(self):
        m = pyo.ConcreteModel()
        m.a = pyo.Param(initialize=-1e-12, mutable=True)
        m.b = pyo.Var(initialize=-2)
        m.b.fix()
        m.x = pyo.Var(range(3), initialize=1)
        m.large = pyo.Constraint(expr=m.x[0] == 1e9 + m.a + 1e-13 * m.b)
        m.zero = pyo.Constraint(expr=m.x[1] == m.b + 2)
        m.cube = pyo.Constraint(expr=m.x[2] ** 3 + m.x[2] == -m.b + m.x[1] * m.a)
        model = oed.ProcessModel(m, inputs=[], parameters=[m.a, m.b], outputs=[m.x], sensitivities="sipopt")
        np.testing.assert_allclose(model.jacobian(), [[1, 1e-13], [0, 1], [0, -0.25]], rtol=1e-8, atol=1e-30)

    def test_parameter_that_drops_out_of_the_equations(self):
        np.testing.assert_allclose(heater().jacobian({"duty": 0}), 0, atol=1e-9)

    def test_input_and_parameter_with_several_members(self):
        m = pyo.ConcreteModel()
        m.k = pyo.Var([0, 1], initialize={0: 0.5, 1: 1.5})
        m.tau = pyo.Param([0, 1], initialize=1, mutable=True)
        m.c = pyo.Var([0, 1], initialize=1)
        m.balance = pyo.Constraint([0, 1], rule=lambda m, i: (m.c[0] if i else 1) == (1 + m.k[i] * m.tau[i]) * m.c[i])
        model = oed.ProcessModel(m, inputs={"tau": m.tau}, parameters=[m.k], outputs=[m.c[1]], sensitivities="sipopt")
        np.testing.assert_allclose(model.jacobian({"tau": 2}), [[-1 / 8, -1 / 16]], rtol=1e-8)

    def test_small_functions_of_idaes_need_no_library(self):
        m = pyo.ConcreteModel()
        m.cbrt = pyo.ExternalFunction(library="absent.so", function="cbrt")
        m.k = pyo.Param(initialize=512.0, mutable=True)
        m.x = pyo.Var(initialize=1)
        m.law = pyo.Constraint(expr=m.x * m.cbrt(8.0) == 2 * m.cbrt(m.cbrt(m.k)))
        model = oed.ProcessModel(m, inputs=[], parameters=[m.k], outputs=[m.x], sensitivities="sipopt")
        np.testing.assert_allclose(model.jacobian(), [[2 / 512 / 9]], rtol=1e-8)

    def test_branches_and_a_fractional_power_of_zero(self, caplog):
        m = pyo.ConcreteModel()
        m.feed = pyo.Param(initialize=0.0, mutable=True)
        m.k = pyo.Param(initialize=2.0, mutable=True)
        m.c = pyo.Var(initialize=0)
        m.y = pyo.Var(initialize=1)
        m.balance = pyo.Constraint(expr=m.feed - m.c == m.k * m.c**1.5)
        guarded = pyo.Expr_if(m.feed > 0, pyo.log(m.feed), m.k)
        m.law = pyo.Constraint(expr=m.y == m.c + guarded + MaxExpression((3 * m.k, 1)) + MinExpression((5 * m.k, 1)))
        model = oed.ProcessModel(m, inputs=[m.feed], parameters=[m.k], outputs=[m.y], sensitivities="sipopt")
        np.testing.assert_allclose(model.jacobian(), [[4]], rtol=1e-8)
        assert not caplog.records

    def test_the_users_options_and_folder_are_left_alone(self, tmp_path, monkeypatch, capfd):
        log = tmp_path / "own.log"
        files = {"ipopt.opt": f"output_file {log}\nmax_iter 0\n", "own.log": "my own solve"}
        files["pounce.opt"] = files["ipopt.opt"]
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        for program in ("ipopt", "ipopt_sens", "pounce"):
            monkeypatch.setenv(f"{program}_options", f"output_file={log} max_iter=0")
        monkeypatch.chdir(tmp_path)
        with monkeypatch.context() as patch:
            patch.delattr(os, "chdir")
            jacobian = declare_tank(tank()).jacobian({"T": 340, "tau": 3})
        np.testing.assert_allclose(jacobian, tank_slopes(340, 3), rtol=1e-8)
        assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files
        assert capfd.readouterr() == ("", "")
