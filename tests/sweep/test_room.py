"""Spaces that do not fit."""

import benzene
import numpy as np
import pytest

import pyomo_oed as oed
from pyomo_oed.sweep import room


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
