"""Workers, the cache, interruptions and limits."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import benzene
import numpy as np
import pandas as pd
import psutil
import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster
from test_dynamic import decay, declare, one_state

import pyomo_oed as oed
from pyomo_oed.sweep import job, room


def same(first, second):
    pd.testing.assert_frame_equal(first.design, second.design, check_exact=True)
    pd.testing.assert_frame_equal(first.excluded, second.excluded)
    assert first.value == second.value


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


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("case", range(5))
def test_results_do_not_depend_on_the_workers(case, client):
    model, space, where = list(cases())[case]
    alone = oed.DesignProblem(model, space, where=where, workers=1).solve()
    for workers in (2, client):
        same(alone, oed.DesignProblem(model, space, where=where, workers=workers).solve())


def test_jacobians_stay_on_the_cluster(client):
    problem, alone = (oed.DesignProblem(benzene.declare(benzene.build()), benzene.GRID, workers=w) for w in (client, 1))
    assert all(type(chunk).__name__ == "Future" for chunk in problem._space.swept.table.chunks)
    budgets = [oed.Budget("fraction[C]", mean=0.04)]
    same(problem.exact(3, budgets=budgets), alone.exact(3, budgets=budgets))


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


def chunks(folder):
    return {path.name: path.stat().st_ino for path in folder.glob("*.chunk")}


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
    with start(tmp_path, 0, 1) as first, start(tmp_path, 0, 1) as second:  # sharing the folder
        assert first.communicate() == second.communicate() == ("[0.0, 1.0]\n", "")
    assert before.items() <= chunks(tmp_path / "cache").items()


@pytest.fixture
def solves(monkeypatch):
    counted, original = [], job.compute
    monkeypatch.setattr(job, "compute", lambda *arguments: counted.append(1) or original(*arguments))
    return counted


def cached(folder, m=None, grid=benzene.GRID, **options):
    return oed.DesignProblem(benzene.declare(m or benzene.build(), **options), grid, cache=folder, workers=1)


def test_warm_cache_skips_all_solves_and_damage_is_repaired(tmp_path, solves):
    first = cached(tmp_path).solve()
    assert len(solves) == 3
    same(first, cached(tmp_path).solve())
    assert len(solves) == 3
    flipped, cut, _ = sorted(tmp_path.glob("*.chunk"))
    content = bytearray(flipped.read_bytes())
    content[5000] ^= 1
    flipped.write_bytes(content)
    cut.write_bytes(cut.read_bytes()[:1000])
    same(first, cached(tmp_path).solve())
    assert len(solves) == 5


def test_cache_is_warm_for_another_process(tmp_path):
    script = f"""
import benzene, williams_otto, pyomo_oed as oed
oed.DesignProblem(benzene.declare(benzene.build()), benzene.GRID, cache={str(tmp_path)!r})
oed.DesignProblem(williams_otto.declare(williams_otto.build()), williams_otto.grid(3), cache={str(tmp_path)!r})
"""
    exec(script, {})
    before = chunks(tmp_path)
    subprocess.run([sys.executable, "-c", script], cwd=Path(benzene.__file__).parent, check=True)
    assert chunks(tmp_path) == before


def test_changed_model_never_reads_old_numbers(tmp_path, solves):
    changes = [
        lambda m: None,
        lambda m: m.k[1].set_value(0.4 + 1e-15),
        lambda m: m.volume.set_value(15.5),
        lambda m: m.outflow.setub(71),
        lambda m: m.closure.set_value(sum(m.fraction.values()) == 1 + 1e-15),
        lambda m: m.add_component("cap", pyo.Constraint(expr=m.fraction["C"] <= 0.9)),
        lambda m: {"noise": 2},
        lambda m: {"relative": True},
        lambda m: {"sensitivities": "finite_difference"},
        lambda m: {"grid": oed.Grid({"feed": [61, 62 + 1e-13]})},
    ]
    for count, change in enumerate(changes, start=1):
        m = benzene.build()
        cached(tmp_path, m, **{"grid": oed.Grid({"feed": [61, 62]}), **(change(m) or {})})
        assert len(solves) == count
    for count, m in enumerate(
        [
            one_state(decay),
            one_state(decay, start=3),
            one_state(lambda m, t: decay(m, t) * int(t < 1)),
            one_state(lambda m, t: decay(m, t) * int(t < 2)),
        ],
        start=11,
    ):
        oed.DesignProblem(declare(m), oed.Grid({"t": [3]}), cache=tmp_path)
        assert len(solves) == count


def test_function_model_needs_a_key(tmp_path):
    with pytest.raises(oed.InputError, match="cache_key="):
        oed.DesignProblem(*list(cases())[1][:2], cache=tmp_path)


def test_cache_of_format_1_still_opens(tmp_path):
    """The folder was written by the first release. It must never be regenerated."""
    shutil.copytree(Path(__file__).parent / "data" / "cache_format_1", tmp_path / "cache")
    model = oed.FunctionModel(lambda x, p: pytest.fail("solved again"), inputs=["t"], parameters={"k": 2})
    problem = oed.DesignProblem(model, oed.Grid({"t": [1.0, 3.0]}), cache=tmp_path / "cache", cache_key="k times t")
    assert problem.solve("A").value == pytest.approx(1 / 9)


def test_full_disk_loses_nothing(tmp_path, monkeypatch, solves):
    replace = os.replace

    def replace_once(*paths):
        if chunks(tmp_path):
            raise OSError(28, "No space left on device")
        replace(*paths)

    with monkeypatch.context() as patch, pytest.raises(oed.OEDError, match="No space left.*already written are safe"):
        patch.setattr(os, "replace", replace_once)
        cached(tmp_path)
    assert len(list(tmp_path.iterdir())) == 1
    assert cached(tmp_path).solve().certified and len(solves) == 4


@pytest.mark.parametrize("cache", [False, True])
def test_grid_that_is_too_large_is_refused(tmp_path, cache):
    grid = oed.Grid({"feed": np.linspace(60, 70, 10**6), "volume": np.linspace(10, 20, 10**6)})
    with pytest.raises(oed.InputError, match="1,000,000,000,000 candidates.*Box.*cache.*workers"):
        oed.DesignProblem(benzene.declare(benzene.build()), grid, cache=tmp_path if cache else None)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "200000000"}),
        ("0::/jobs/7", {"jobs/memory.max": "200000000", "jobs/7/memory.max": "max"}),
        ("5:cpu:/\n4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "200000000"}),
    ],
)
def test_memory_limit_of_a_container_counts(tmp_path, monkeypatch, membership, files):
    for name, text in {"own": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(room, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(room, "_GROUP_ROOT", tmp_path)
    grid = oed.Grid({"feed": np.linspace(60, 70, 3000), "volume": np.linspace(10, 20, 3000)})
    with pytest.raises(oed.InputError, match="there is 0.2 GB of usable memory"):
        oed.DesignProblem(benzene.declare(benzene.build()), grid)


@pytest.mark.parametrize("workers", [None, 2])
def test_daemon_process_sweeps_by_itself(monkeypatch, workers):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    monkeypatch.setattr(oed.sweep.workers, "_WORTH_PROCESSES", 0.0)
    design = oed.DesignProblem(list(cases())[1][0], oed.Grid({"t": np.linspace(0, 4, 101)}), workers=workers).solve()
    assert design.design["t"].tolist() == [0, 1]


def test_import_is_light_and_replaces_no_solver():
    script = """
import sys, pyomo.environ as pyo
before = {name: pyo.SolverFactory.get_class(name) for name in pyo.SolverFactory}
import pyomo_oed
assert before.items() <= {name: pyo.SolverFactory.get_class(name) for name in pyo.SolverFactory}.items()
assert not {"idaes", "dask", "distributed", "numba", "llvmlite", "matplotlib"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
