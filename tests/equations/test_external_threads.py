"""External code is entered by one thread at a time."""

import ctypes
import os
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_oed as oed
from pyomo_oed.equations import ampl


@pytest.fixture
def paths(tmp_path):
    """Three paths to one library."""
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    first, symbolic, hard = (tmp_path / f"{name}.so" for name in ("first", "symbolic", "hard"))
    source = Path(__file__).parents[1] / "data" / "overlaps.c"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", first, source], check=True)
    symbolic.symlink_to(first)
    os.link(first, hard)
    return [str(first), str(symbolic), str(hard)]


def counter(path, name):
    return ctypes.c_int.in_dll(ctypes.CDLL(path), name).value


def side_by_side(function, arguments):
    start = threading.Barrier(len(arguments))

    def run(argument):
        start.wait()
        return function(argument)

    with ThreadPoolExecutor(len(arguments)) as executor:
        return list(executor.map(run, arguments))


def block_with(path):
    """Pyomo itself calls the library for the inner call, whose argument is constant."""
    m = pyo.ConcreteModel()
    m.f = pyo.ExternalFunction(library=path, function="twice")
    m.x = pyo.Param(initialize=1, mutable=True)
    m.k = pyo.Param(initialize=2, mutable=True)
    m.c = pyo.Param(initialize=0.25, mutable=True)
    m.y = pyo.Var(initialize=1)
    m.law = pyo.Constraint(expr=m.y == m.f(m.k * m.x) * m.f(m.f(m.c)))
    return m


def declare(m):
    return oed.ProcessModel(m, inputs=[m.x], parameters=[m.k], outputs=[m.y])


def test_library_is_loaded_once_by_any_path(paths):
    libraries = side_by_side(ampl.load, paths)
    assert libraries[0] is libraries[1] is libraries[2]
    assert counter(paths[0], "loads") == 1


def test_threads_with_models_of_their_own(paths):
    def slopes(m):
        model = declare(m)
        return [model.jacobian({"x": x}).iloc[0, 0] for x in (1, 2, 3)]

    np.testing.assert_allclose(side_by_side(slopes, [block_with(path) for path in paths]), [[2, 4, 6]] * 3)
    assert counter(paths[0], "calls") > 20
    assert counter(paths[0], "overlaps") == 0


def test_threads_that_share_a_model(paths):
    model = declare(block_with(paths[0]))
    settings = np.arange(1.0, 19.0).reshape(3, 6)
    slopes = side_by_side(lambda row: [model.jacobian({"x": x}).iloc[0, 0] for x in row], settings)
    np.testing.assert_allclose(slopes, 2 * settings)
    assert counter(paths[0], "overlaps") == 0
