"""The cache: when it is hit, and what it survives."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import benzene
import pyomo.environ as pyo
import pytest
from small_odes import decay, declare, one_state
from sweeps import cases, chunks, same

import pyomo_oed as oed
from pyomo_oed.sweep import job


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
    shutil.copytree(Path(__file__).parents[1] / "data" / "cache_format_1", tmp_path / "cache")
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


@pytest.mark.parametrize("is_external", [False, True])
def test_a_passing_failure_is_tried_again(tmp_path, is_external):
    broken = [True]

    def square(x):
        if broken and x > 2.5:
            raise ConnectionError("no licence")
        return x * x

    model = oed.FunctionModel(lambda x, p: p["k"] * square(x["x"]), inputs=["x"], parameters={"k": 1})
    if is_external:
        m = pyo.ConcreteModel()
        m.x = pyo.Param(initialize=1, mutable=True)
        m.k = pyo.Param(initialize=1, mutable=True)
        m.y = pyo.Var(initialize=1)
        m.square = pyo.ExternalFunction(square)
        m.law = pyo.Constraint(expr=m.y == m.k * m.square(m.x))
        model = oed.ProcessModel(m, inputs=[m.x], parameters=[m.k], outputs=[m.y])

    def problem():
        return oed.DesignProblem(model, oed.Grid({"x": [1.0, 2.0, 3.0]}), cache=tmp_path, cache_key="1")

    first = problem()
    broken.clear()
    assert problem().solve().design["x"].tolist() == [3]
    with pytest.warns(oed.OEDWarning):
        assert first.solve().design["x"].tolist() == [2]
