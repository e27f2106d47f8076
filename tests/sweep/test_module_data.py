"""Workers see the user's modules as the main process has them, or refuse the job."""

import importlib
import multiprocessing
import os
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from distributed import Client
from rivals import curve, line

import pyomo_oed as oed
from pyomo_oed.sweep import workers

SOURCE = """
import functools, os, tempfile, threading
TABLE = {"peak": 0}
SCRATCH = os.path.join(tempfile.gettempdir(), f"scratch-{os.getpid()}")
CONNECTION = None

class Simulator:
    shift = 0
    def __init__(self):
        self.lock = threading.Lock()
        self.offset = 0
    def centre(self):
        return self.shift + self.offset

SIMULATOR = Simulator()

def with_table(table):
    def decorate(function):
        @functools.wraps(function)
        def wrapper(x, k):
            return function(x - table["peak"], k)
        return wrapper
    return decorate

@with_table(TABLE)
def decorated(x, k, *, extra=[0]):
    return k * (1 + 4 * (x == extra[0]))

def correction():
    return 0

@functools.lru_cache
def cached():
    return TABLE["peak"]

def activity(x):
    return 1.0 + 4 * (round(x) == TABLE["peak"])

def is_allowed(runs):
    return runs["x"] != TABLE["barred"]

def rate(x, k, extra=[0]):
    global CONNECTION
    CONNECTION = CONNECTION or threading.Lock()
    assert SCRATCH.endswith(str(os.getpid()))
    return k * (1 + 4 * (x == cached() + SIMULATOR.centre() + correction() + extra[0]))
"""


@pytest.fixture
def kinetics(tmp_path, monkeypatch):
    (tmp_path / "own_kinetics.py").write_text(SOURCE, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("own_kinetics")
    del sys.modules["own_kinetics"]


@pytest.fixture(autouse=True)
def quick_workers(monkeypatch):
    """Workers are forked, which saves all their imports but that of the user's module."""

    def forked_process(target, args, env):
        def run():
            sys.modules.pop("own_kinetics", None)
            target(*args)

        return multiprocessing.get_context("fork").Process(target=run)

    monkeypatch.setattr("loky.backend.context.LokyContext.Process", staticmethod(forked_process))


pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")


def best(function, workers):
    return oed.DesignProblem(curve(function, k=1.0), line(0, 199, 200), workers=workers).solve().design["x"].tolist()


def test_workers_see_changed_data(kinetics):
    kinetics.TABLE["peak"] = 100
    kinetics.Simulator.shift = 30
    kinetics.correction = lambda: 5
    kinetics.rate.__defaults__[0][0] = 2
    kinetics.rate(0, 1)

    def through_an_import(x, k):
        import own_kinetics

        return own_kinetics.rate(x, k)

    assert best(through_an_import, 2) == [137]


def test_data_in_a_decorator(kinetics):
    kinetics.TABLE["peak"] = 130
    kinetics.decorated.__wrapped__.__kwdefaults__["extra"][0] = 7
    assert best(kinetics.decorated, 2) == [137]


def test_external_functions_and_where(kinetics, monkeypatch):
    monkeypatch.setattr("pyomo_oed.steady.solver.SteadySolver.chunk_size", 100)
    m = pyo.ConcreteModel()
    m.x = pyo.Param(initialize=1, mutable=True)
    m.k = pyo.Param(initialize=1, mutable=True)
    m.y = pyo.Var(initialize=1)
    m.activity = pyo.ExternalFunction(kinetics.activity)
    m.law = pyo.Constraint(expr=m.y == m.k * m.activity(m.x))
    model = oed.ProcessModel(m, inputs=[m.x], parameters=[m.k], outputs=[m.y])
    kinetics.TABLE.update(peak=137, barred=59)
    problem = oed.DesignProblem(model, line(0, 299, 300), where=kinetics.is_allowed, workers=2)
    result = problem.solve()
    assert problem._experiments._workers.has_sent_jobs
    assert result.design["x"].tolist() == [137] and result.excluded["x"].tolist() == [59]


def test_changes_between_the_sweeps_of_one_problem(kinetics):
    parabola = curve(lambda x, a: a * kinetics.TABLE["peak"] * x**2, a=1.0)
    models = {"parabola": parabola, "line": curve(lambda x, a, b: a + b * x, a=1.0, b=1.0)}
    kinetics.TABLE["peak"] = 1
    problem = oed.DiscriminationProblem(models, line(-1, 1, 21), reference="parabola", workers=2)
    for factor in (1, 2):
        kinetics.TABLE["peak"] = factor
        assert problem.solve().bound == pytest.approx(factor**2 / 4, rel=1e-3)


def test_data_that_cannot_be_sent(kinetics, monkeypatch):
    kinetics.SIMULATOR.offset = 137
    with pytest.raises(oed.ModelError, match="own_kinetics.SIMULATOR is not the same here as in a worker"):
        best(kinetics.rate, 2)
    monkeypatch.setattr(workers, "_WORTH_PROCESSES", 0)
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    assert best(kinetics.rate, None) == [137]


def test_a_cluster_follows_changes_between_problems(kinetics):
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=2, silence_logs=50, **addresses) as client:
        original = kinetics.correction
        kinetics.correction = lambda: 137
        assert best(kinetics.rate, client) == [137]
        kinetics.correction = original
        kinetics.TABLE["peak"] = 59
        kinetics.cached.cache_clear()
        assert best(kinetics.rate, client) == [59]
        with pytest.raises(oed.OEDError, match=r"A worker exited.*sys.exit\(0\)"):
            best(lambda x, k: sys.exit(0), client)
    with pytest.raises(oed.InputError, match="client in workers= is closed"):
        best(kinetics.rate, client)


def test_the_audit_names_the_workers():
    main = os.getpid()
    with pytest.warns(oed.OEDWarning, match="workers may also have seen other data"):
        best(lambda x, k: k * np.sqrt(x) * (1 + (os.getpid() != main)), 2)
