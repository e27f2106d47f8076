"""What embedded_ipopt supplies and restores."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.core.solvers import get_solver
from idaes.models.properties.modular_properties.eos import ceos_common
from pyomo.contrib.solver.solvers.ipopt import LegacyIpoptSolver
from pyomo.network import SequentialDecomposition
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT
from scaled_programs import triple_root

import pyomo_oed as oed
from pyomo_oed.equations.cubic import CubicRoot
from pyomo_oed.ipopt.plugin import EmbeddedIpopt


def test_embedded_ipopt_restores_everything(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    before = (
        [pyo.SolverFactory.get_class(name) for name in ("ipopt", "ipopt_v2")],
        ceos_common.cubic_so_path,
        list(sys.meta_path),
    )
    classes = (IPOPT, LegacyIpoptSolver, SequentialDecomposition)
    methods = [dict(vars(owner)) for owner in classes]
    with pytest.raises(ZeroDivisionError), oed.embedded_ipopt():
        with oed.embedded_ipopt():
            assert get_solver("ipopt_v2").config.writer_config["linear_presolve"]
        assert isinstance(get_solver(), EmbeddedIpopt) and ceos_common.cubic_roots_available()
        raise ZeroDivisionError
    assert before == (
        [pyo.SolverFactory.get_class(name) for name in ("ipopt", "ipopt_v2")],
        ceos_common.cubic_so_path,
        sys.meta_path,
    )
    assert methods == [dict(vars(owner)) for owner in classes]


def test_blocks_of_two_threads_may_overlap():
    original = IPOPT.solve
    first = oed.embedded_ipopt()
    with ThreadPoolExecutor(1) as other_thread:
        other_thread.submit(first.__enter__).result()
        with oed.embedded_ipopt():
            other_thread.submit(first.__exit__, None, None, None).result()
            assert IPOPT.solve is not original
    assert IPOPT.solve is original


@pytest.mark.parametrize("name", ["ipopt", "ipopt_v2"])
def test_solvers_from_before_and_inside_the_block_need_no_executable(name, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    options = {"linear_solver": "pardiso", "max_iter": 2}
    earlier = pyo.SolverFactory(name, options=options)
    models = [triple_root(), triple_root()]
    with oed.embedded_ipopt():
        assert earlier.available() and earlier.version() >= (3, 12)
        earlier.solve(models[0])
        inside = pyo.SolverFactory(name, options=options)
    inside.solve(models[1])
    assert [m.x.value for m in models] == pytest.approx([2 - (2 / 3) ** 2] * 2)


def test_the_users_own_binaries_keep_their_place(monkeypatch, tmp_path):
    executable = tmp_path / "ipopt"
    executable.write_text("#!/bin/sh\n")
    executable.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(ceos_common, "cubic_so_path", "theirs.so")
    with oed.embedded_ipopt():
        assert type(pyo.SolverFactory("ipopt")).__name__ == "IPOPT" and ceos_common.cubic_so_path == "theirs.so"


def test_idaes_may_be_imported_inside_the_block():
    script = f"""
import sys, pyomo_oed as oed
with oed.embedded_ipopt():
    assert "idaes" not in sys.modules
    import {ceos_common.__name__} as common
    assert common.cubic_roots_available()
assert common.cubic_so_path != "closed form"
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_cubic_roots_match_numpy():
    for b, c, d in np.random.default_rng(0).normal(size=(200, 3)) * [2, 1, 0.2]:
        roots = np.roots([1, b, c, d])
        real = roots[np.abs(roots.imag) < 1e-12].real
        for name, expected in (("cubic_root_l", real.min()), ("cubic_root_h", real.max())):
            root, gradient, hessian = CubicRoot(name)([b, c, d], 2, None)
            assert root == pytest.approx(expected, rel=1e-10) and np.isfinite(hessian).all()
            assert gradient == pytest.approx(-np.array([root**2, root, 1]) / (3 * root**2 + 2 * b * root + c), rel=1e-8)
