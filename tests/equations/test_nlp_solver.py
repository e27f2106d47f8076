"""Ipopt on CasADi's symbols gives the same answers through CasADi and through cyipopt."""

import casadi as ca
import numpy as np
import pytest

from pyomo_oed.equations import nlp_solver as module
from pyomo_oed.equations.batched import INTERRUPTED
from pyomo_oed.equations.nlp_solver import Nlp, nlp_solver
from pyomo_oed.ipopt.backends import default_backend

FREE = np.full(2, -np.inf), np.full(2, np.inf)
ZERO = np.zeros(1), np.zeros(1)


@pytest.fixture(autouse=True, params=sorted({"casadi", default_backend()}))
def backend(request, monkeypatch):
    if request.param == "cyipopt":
        monkeypatch.setattr(module, "cyipopt_replaces_casadi", lambda: True)


def on_a_circle():
    x = ca.SX.sym("x", 2)
    radius = ca.SX.sym("radius")
    return Nlp(x, radius, -x[0] * x[1], ca.sumsqr(x) - radius**2)


def test_optimum_for_each_constant_and_bound(capfd):
    solver = nlp_solver(on_a_circle(), {"tol": 1e-10})
    free = solver(np.array([2.0, 1.0]), np.array([2.0]), FREE, ZERO)
    np.testing.assert_allclose(free.x, [2**0.5, 2**0.5], rtol=1e-8)
    assert free.status == "Solve_Succeeded"
    assert 0 < free.iterations < 12
    bounded = solver(np.array([2.0, 1.0]), np.array([5.0]), (FREE[0], np.array([3, np.inf])), ZERO)
    np.testing.assert_allclose(bounded.x, [3, 4], rtol=1e-6)
    assert capfd.readouterr() == ("", "")


def test_monitor_stops_it():
    answers = iter([False, False, True])
    outcome = nlp_solver(on_a_circle(), {}, lambda: next(answers))(np.array([9.0, 1.0]), np.ones(1), FREE, ZERO)
    assert outcome.status in INTERRUPTED
    assert outcome.iterations == 2


def test_infinite_slope_is_a_status():
    x = ca.SX.sym("x", 2)
    solver = nlp_solver(Nlp(x, ca.SX(0, 1), ca.sumsqr(x), ca.sqrt(x[0]) - 1), {})
    assert solver(np.zeros(2), np.zeros(0), FREE, ZERO).status == "Invalid_Number_Detected"
