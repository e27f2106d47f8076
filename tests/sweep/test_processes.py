"""Worker processes start once, never serve a stale model, and fail cleanly."""

import os
import pickle
import signal
import struct
import sys
import tempfile
import time
from multiprocessing.process import BaseProcess

import cloudpickle
import numpy as np
import pandas as pd
import psutil
import pytest
from rivals import curve, line
from sweeps import cases, fork_workers, same

import pyomo_oed as oed
from pyomo_oed.sweep import pool, processes


@pytest.fixture
def started(monkeypatch):
    """The processes that have been started. None of them may outlive the test."""
    seen = []
    start = BaseProcess.start
    monkeypatch.setattr(BaseProcess, "start", lambda process: seen.append(process) or start(process))
    yield seen
    assert not any(process.is_alive() for process in seen)


@pytest.fixture
def forked(monkeypatch, started):
    """The same with workers that are forked, which saves their imports."""
    fork_workers(monkeypatch)
    return started


pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")


def decay():
    return curve(lambda x, a, k: a * np.exp(-k * x), a=1.0, k=1.0)


@pytest.mark.parametrize("case", range(5))
def test_two_workers_give_the_results_of_one(case, forked):
    model, space, where = list(cases())[case]
    same(*(oed.DesignProblem(model, space, where=where, workers=count).solve() for count in (1, 2)))


def test_rivals_share_their_processes_and_see_every_change(started, monkeypatch):
    data = {"factor": 1.0}

    def parabola(x, a):
        return a * data["factor"] * float(os.environ.get("OED_TEST_FACTOR", 1)) * x**2

    models = {"parabola": curve(parabola, a=1.0), "line": curve(lambda x, a, b: a + b * x, a=1.0, b=1.0)}
    problem = oed.DiscriminationProblem(models, line(-1, 1, 21), reference="parabola", workers=2)
    result = problem.exact(4)
    # The best line misses c x² by c / 2 at three points. Only the workers' scans set the bound.
    assert result.bound == pytest.approx(0.25, rel=1e-3)
    data["factor"] = 2.0
    assert problem.solve().bound == pytest.approx(1, rel=1e-3)
    monkeypatch.setenv("OED_TEST_FACTOR", "3")
    assert problem.solve().bound == pytest.approx(9, rel=1e-3)
    assert len(started) == 2 and all(process.is_alive() for process in started)
    del problem
    assert not any(process.is_alive() for process in started)
    assert pickle.loads(pickle.dumps(result)).separation == result.separation


def test_scenarios_share_the_processes_also_in_a_pickled_problem(forked):
    arguments = {"space": line(0, 4, 41), "scenarios": pd.DataFrame({"k": [0.5, 2.0]})}
    problem = oed.DesignProblem(decay(), **arguments, workers=2)
    copy = pickle.loads(cloudpickle.dumps(problem))
    result = problem.solve(robust="average")
    assert len(forked) == 2
    del problem
    assert not any(process.is_alive() for process in forked)
    same(result, copy.solve(robust="average"))
    assert len(forked) == 4 and forked[-1].is_alive()


def test_processes_end_when_no_sweep_can_follow(forked):
    problem = oed.DesignProblem(decay(), line(0, 4, 41), workers=2)
    assert len(forked) == 2 and not any(process.is_alive() for process in forked)
    assert problem.solve().design["x"].tolist() == [0, 1]


def with_scenarios():
    return oed.DesignProblem(decay(), line(0, 4, 41), scenarios={"k": [1.0]}, workers=2)


def test_few_problems_keep_idle_processes(forked, monkeypatch):
    monkeypatch.setattr(pool, "_MOST_IDLE_POOLS", 1)
    problems = [with_scenarios(), with_scenarios()]
    assert [process.is_alive() for process in forked] == [False, False, True, True]
    assert problems[0].solve(robust="average").design["x"].tolist() == [0, 1]


def test_worker_that_died_while_idle_is_replaced(forked):
    problem = with_scenarios()
    forked[0].kill()
    forked[0].join()
    assert problem.solve(robust="average").design["x"].tolist() == [0, 1]


def large_model():
    table = np.ones(500_000)  # This is more than a pipe holds.
    return curve(lambda x, k: table[0] * k * x, k=1.0)


def test_death_while_starting(started, monkeypatch, tmp_path):
    (tmp_path / "pyomo_oed.py").write_text("import os; os._exit(7)")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(oed.OEDError, match="A worker process died with exit code 7"):
        oed.DesignProblem(large_model(), line(0, 1, 41), workers=2)


def die_while_receiving(connection):
    connection.send(None)
    os.read(connection.fileno(), 100)
    os._exit(7)


def die_while_replying(connection):
    connection.send(None)
    connection.recv()
    connection.recv()
    os.write(connection.fileno(), struct.pack("!i", 1000) + b"the first bytes")
    os._exit(7)


@pytest.mark.parametrize("worker", [die_while_receiving, die_while_replying])
def test_death_in_the_middle_of_a_message(forked, monkeypatch, worker):
    monkeypatch.setattr(processes, "serve", worker)
    with pytest.raises(oed.OEDError, match="A worker process died with exit code 7"):
        oed.DesignProblem(large_model(), line(0, 1, 41), workers=2)


def test_death_while_writing_to_the_cache(forked, monkeypatch, tmp_path):
    others = tmp_path / ".0123.tmp"
    others.touch()
    monkeypatch.setattr(os, "replace", lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    with pytest.raises(oed.OEDError, match="A worker process died"):
        oed.DesignProblem(decay(), line(0, 1, 41), workers=2, cache=tmp_path, cache_key="1")
    assert list(tmp_path.iterdir()) == [others]


def test_other_workers_clean_up_after_a_death(forked, tmp_path):
    def with_a_solver(x, k):
        if x == 0:
            while not list(tmp_path.glob("*/pid")):
                time.sleep(0.01)
            os._exit(1)
        with tempfile.TemporaryDirectory(dir=tmp_path) as folder:
            solver = psutil.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
            for place in (tmp_path, folder):
                with open(os.path.join(place, "pid"), "w") as file:
                    file.write(str(solver.pid))
            time.sleep(60)

    with pytest.raises(oed.OEDError, match="A worker process died"):
        oed.DesignProblem(curve(with_a_solver, k=1.0), line(0, 1, 41), workers=2)
    assert [path.name for path in tmp_path.iterdir()] == ["pid"]
    assert has_ended(int((tmp_path / "pid").read_text()))


def has_ended(pid):
    for _ in range(1000):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.01)
    return False


def test_errors_in_a_worker_reach_the_user(forked):
    with pytest.raises(oed.ModelError, match="KeyError") as raised:
        oed.DesignProblem(curve(lambda x, k: {}["absent"], k=1.0), line(0, 1, 41), workers=2)
    assert "function_evaluator.py" in str(raised.value.__cause__)

    class Unloadable:
        def __reduce__(self):
            return __import__, ("absent_module",)

    held = Unloadable()
    with pytest.raises(oed.ModelError, match="A worker cannot load the model .* 'absent_module'"):
        oed.DesignProblem(curve(lambda x, k: held and k * x, k=1.0), line(0, 1, 41), workers=2)


def test_exit_in_a_worker_does_not_end_the_script(forked):
    with pytest.raises(oed.OEDError, match=r"A worker exited.*sys.exit\(0\)"):
        oed.DesignProblem(curve(lambda x, k: sys.exit(0), k=1.0), line(0, 1, 41), workers=2)
