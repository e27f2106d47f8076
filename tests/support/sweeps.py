"""Problems of several chunks, and what their sweeps leave."""

import multiprocessing

import benzene
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from small_odes import decay, declare, one_state

import pyomo_oed as oed


def same(first, second):
    pd.testing.assert_frame_equal(first.design, second.design, check_exact=True)
    pd.testing.assert_frame_equal(first.excluded, second.excluded)
    assert first.value == second.value


def fork_workers(monkeypatch):
    """Have worker processes forked, which saves each of them two seconds of imports."""

    def forked_process(target, args, env):
        return multiprocessing.get_context("fork").Process(target=target, args=args)

    monkeypatch.setattr("loky.backend.context.LokyContext.Process", staticmethod(forked_process))


def cases():
    """Each kind of model, with a space of several chunks."""
    yield benzene.declare(benzene.build()), benzene.GRID, lambda df: df["fraction[A]"] > 0.5
    function = oed.FunctionModel(
        lambda x, p: p["a"] * np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"a": 1, "k": 1}
    )
    yield function, oed.Grid({"t": np.linspace(0, 3, 100)}), None
    yield function, oed.Box({"t": (0, 3)}), None
    yield declare(one_state(decay)), oed.Grid({"u": np.linspace(0.1, 2, 2100), "t": [1, 2]}), None
    m = one_state(None)
    m.z = pyo.Var(m.t, initialize=1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.u * m.z[t])
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == m.k * m.x[t])
    yield declare(m), oed.Grid({"u": np.linspace(0.1, 2, 70), "t": [1]}), None


def chunks(folder):
    return {path.name: path.stat().st_ino for path in folder.glob("*.chunk")}
