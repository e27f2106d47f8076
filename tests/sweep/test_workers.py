"""Threads, processes and clusters, and what an interruption leaves."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time

import benzene
import hazardous
import numpy as np
import psutil
import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster
from rivals import curve, line
from sweeps import cases, chunks, same

import pyomo_oed as oed
from pyomo_oed.sweep import cluster


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50
        ) as local,
        Client(local) as client,
    ):
        yield client


@pytest.mark.parametrize("case", range(5))
def test_a_cluster_gives_the_results_of_one_worker(case, client):
    model, space, where = list(cases())[case]
    alone = oed.DesignProblem(model, space, where=where, workers=1).solve()
    same(alone, oed.DesignProblem(model, space, where=where, workers=client).solve())


def test_jacobians_stay_on_the_cluster(client):
    problem, alone = (oed.DesignProblem(benzene.declare(benzene.build()), benzene.GRID, workers=w) for w in (client, 1))
    assert all(type(chunk).__name__ == "Future" for chunk in problem._space.sensitivities.table.chunks)
    budgets = [oed.Budget("fraction[C]", mean=0.04)]
    same(problem.exact(3, budgets=budgets), alone.exact(3, budgets=budgets))


def test_unsafe_candidates_are_ruled_out_on_the_cluster(client):
    options = {"where": lambda df: df["y"] <= 9, "safety": oed.Safety(0.9, under=hazardous.LINE_PRIOR)}
    grid = oed.Grid({"x": np.linspace(0, 10, 101)})
    on_cluster, alone = (oed.DesignProblem(hazardous.line(), grid, workers=w, **options).solve() for w in (client, 1))
    assert "is not safe enough" in set(alone.excluded["reason"])
    same(on_cluster, alone)


def test_rivals_are_sent_to_the_cluster_once(client, monkeypatch):
    def steady(power):
        m = pyo.ConcreteModel()
        m.x = pyo.Param(initialize=1, mutable=True)
        m.a = pyo.Param(initialize=1, mutable=True)
        m.y = pyo.Var(initialize=1)
        m.law = pyo.Constraint(expr=m.y == m.a * m.x**power)
        return oed.ProcessModel(m, inputs=[m.x], parameters=[m.a], outputs=[m.y])

    sent = []
    send = cluster._sent
    monkeypatch.setattr(cluster, "_sent", lambda client, content: sent.append(content) or send(client, content))
    models = {"parabola": steady(2), "line": steady(1)}
    problem = oed.DiscriminationProblem(models, line(-1, 1, 21), reference="parabola", workers=client)
    assert problem.solve().separation == pytest.approx(1)
    assert sum(b"ResidualJob" in content for content in sent) > 1
    assert sum(b"PyomoEvaluator" in content for content in sent) == 2


def test_threads_of_a_dask_worker_take_turns_at_python_code(client):
    def with_shared_state(x, k):
        os.environ["OED_TEST_SETTING"] = repr(x)
        time.sleep(0.0005)
        return k * float(os.environ["OED_TEST_SETTING"])

    problem = oed.DesignProblem(curve(with_shared_state, k=1.0), line(1, 2, 64), workers=client)
    slopes = problem._space.sensitivities.table.rows(np.arange(64)).ravel()
    np.testing.assert_allclose(slopes, np.linspace(1, 2, 64))


def test_killed_dask_worker_costs_only_its_chunks(client, tmp_path):
    marker, parent = tmp_path / "killed", os.getpid()

    def f(x, p):
        if x["t"] > 1.5 and os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return p["a"] * np.exp(-p["k"] * x["t"])

    model, grid = (
        oed.FunctionModel(f, inputs=["t"], parameters={"a": 1, "k": 1}),
        oed.Grid({"t": np.linspace(0, 3, 200)}),
    )
    same(oed.DesignProblem(model, grid, workers=client).solve(), oed.DesignProblem(model, grid, workers=1).solve())
    assert marker.exists()
    client.wait_for_workers(2)


def test_model_that_cannot_be_sent():
    lock = threading.Lock()
    model = oed.FunctionModel(lambda x, p: p["k"] * x["t"] + lock.locked(), inputs=["t"], parameters={"k": 1})
    with pytest.raises(oed.ModelError, match="workers=1"):
        oed.DesignProblem(model, oed.Grid({"t": range(100)}), workers=2)


#: No main guard, and a lambda.
SCRIPT = """
import signal, sys, time
import numpy as np
import pyomo_oed as oed

signal.signal(signal.SIGINT, signal.default_int_handler)  # as in a terminal; a background job ignores it
folder, pause, workers = sys.argv[1], float(sys.argv[2]), int(sys.argv[3])
f = lambda x, p: time.sleep(pause) or p["a"] * np.exp(-p["k"] * x["t"])
model = oed.FunctionModel(f, inputs=["t"], parameters={"a": 1, "k": 1})
grid = oed.Grid({"t": np.linspace(0, 4, 401)})
problem = oed.DesignProblem(model, grid, workers=workers, cache=folder, cache_key="1")
print(problem.solve().design["t"].tolist())
"""


def start(tmp_path, pause, workers):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, tmp_path / "script.py", tmp_path / "cache", str(pause), str(workers)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_interrupted_sweep_leaves_no_worker_and_resumes(tmp_path, how):
    with start(tmp_path, 0.005, 2) as process:
        while len(chunks(tmp_path / "cache")) < 3 and process.poll() is None:
            time.sleep(0.02)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(how)
        process.communicate(timeout=60)  # The pipes close only when the workers have ended too.
    assert len(children) >= 2 and process.returncode != 0
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(children, timeout=3)[1])
    before = chunks(tmp_path / "cache")
    assert 3 <= len(before) < 51
    if how == signal.SIGKILL:  # Once is enough to see that two processes can share the folder.
        with start(tmp_path, 0, 1) as first, start(tmp_path, 0, 1) as second:
            assert first.communicate() == second.communicate() == ("[0.0, 1.0]\n", "")
    else:
        model = oed.FunctionModel(
            lambda x, p: p["a"] * np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"a": 1, "k": 1}
        )
        grid = oed.Grid({"t": np.linspace(0, 4, 401)})
        problem = oed.DesignProblem(model, grid, workers=1, cache=tmp_path / "cache", cache_key="1")
        assert problem.solve().design["t"].tolist() == [0, 1]
    assert len(chunks(tmp_path / "cache")) == 51
    assert before.items() <= chunks(tmp_path / "cache").items()


@pytest.mark.parametrize("workers", [None, 2])
def test_daemon_process_sweeps_by_itself(monkeypatch, workers):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    monkeypatch.setattr(oed.sweep.workers, "_WORTH_PROCESSES", 0.0)
    design = oed.DesignProblem(list(cases())[1][0], oed.Grid({"t": np.linspace(0, 4, 101)}), workers=workers).solve()
    assert design.design["t"].tolist() == [0, 1]
