"""cyipopt and CasADi in one process. CI repeats this with CasADi's wheel, which brings a second Ipopt library."""

import subprocess
import sys

import pytest

PROGRAM = """
import numpy as np, pyomo.environ as pyo, pyomo_oed as oed

m = pyo.ConcreteModel()
m.k = pyo.Param(initialize=0.7, mutable=True)
m.tau = pyo.Var(initialize=2, bounds=(0.1, 20))
m.profit = pyo.Objective(expr=10 * (1 - pyo.exp(-m.k * m.tau)) - m.tau, sense=pyo.maximize)

def solve():
    for backend in (None, "casadi"):
        m.tau.set_value(2)
        pyo.assert_optimal_termination(pyo.SolverFactory("oed.ipopt", backend=backend).solve(m))
        np.testing.assert_allclose(m.tau.value, np.log(7) / 0.7, rtol=1e-6)

def design():
    decay = oed.FunctionModel(lambda x, p: np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"k": 0.7})
    problem = oed.DesignProblem(decay, oed.Grid({"t": [0.5, 1 / 0.7, 4]}))
    result = problem.solve(oed.DecisionLoss(m, {"k": m.k}, decisions=[m.tau]))
    np.testing.assert_allclose(result.design["t"], [1 / 0.7])
"""


@pytest.mark.parametrize("order", ["solve(); design()", "design(); solve()"])
def test_either_may_load_first(order):
    run = subprocess.run([sys.executable, "-c", PROGRAM + order], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
