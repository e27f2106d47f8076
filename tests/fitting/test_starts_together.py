"""The descents from several starts run side by side, and end where they do one after another."""

import threading

import numpy as np
import pandas as pd
import pytest
from small_odes import declare, one_state

import pyomo_oed as oed
from pyomo_oed.dynamic.solver import DynamicSolver
from pyomo_oed.fitting import estimation
from pyomo_oed.work import spend

TIMES = np.linspace(0.2, 6, 15)


def wave(response=None):
    """Return a model whose frequency has many local minima, and its data."""
    response = response or (lambda x, p: np.sin(p["w"] * x["t"]))
    model = oed.FunctionModel(response, inputs=["t"], parameters={"w": 0.6}, noise=0.05)
    return model, pd.DataFrame({"t": TIMES, "y": np.sin(3 * TIMES) + 0.05 * np.cos(17 * TIMES)})


def test_the_fit_is_that_of_single_descents(monkeypatch):
    together = oed.fit(*wave(), bounds={"w": (0.5, 6)}, starts=12)
    monkeypatch.setattr(estimation, "_FEWEST_SIDE_BY_SIDE", 100)
    single = oed.fit(*wave(), bounds={"w": (0.5, 6)}, starts=12)
    assert together.model.parameters["w"] == pytest.approx(3, abs=0.01)
    assert str(together) == str(single)


def test_starts_share_their_integrations(monkeypatch):
    model = declare(one_state(lambda m, t: -m.k * m.u * m.x[t]), noise=0.01)
    data = model.simulate({"u": 1.0, "t": TIMES})
    calls = []
    exact = DynamicSolver.exact
    monkeypatch.setattr(DynamicSolver, "exact", lambda *given: calls.append(1) or exact(*given))
    assert oed.fit(model, data, bounds={"k": (0.05, 5)}, starts=30).converged
    assert len(calls) < 45


def test_a_costly_start_fails_alone():
    costly = []

    def response(x, p):
        if 3.05 < p["w"] < 3.6 and threading.active_count() > threads:
            costly.append(1)
            spend(1e7)
        return np.sin(p["w"] * x["t"])

    threads = threading.active_count()
    fit = oed.fit(*wave(response), bounds={"w": (0.5, 6)}, starts=20)
    assert costly and fit.converged and fit.model.parameters["w"] == pytest.approx(3, abs=0.01)


def test_an_error_in_a_solve_leaves_no_thread():
    threads = threading.active_count()

    def response(x, p):
        if threading.active_count() > threads:
            raise KeyboardInterrupt
        return float(np.sin(p["w"] * x["t"]))

    with pytest.raises(KeyboardInterrupt):
        oed.fit(*wave(response), bounds={"w": (0.5, 6)}, starts=6)
    assert threading.active_count() == threads
