"""A saved result that was damaged, and one that is saved over another."""

import json
import stat

import numpy as np
import pytest
from tank import stirred_tank

import pyomo_oed as oed


@pytest.fixture(scope="module")
def plan():
    grid = oed.Grid({"T": [300, 325, 350], "tau": [1, 10, 30]})
    problem = oed.DesignProblem(stirred_tank(), grid, where=lambda df: df["tau"] > 1, scenarios={"k": [0.03, 0.06]})
    return problem.exact(4, robust="average")


def paths(value, path=()):
    yield path
    if isinstance(value, (dict, list)):
        for key in value if isinstance(value, dict) else range(min(len(value), 2)):
            yield from paths(value[key], (*path, key))


def test_any_damaged_field_is_refused_or_harmless(tmp_path, plan):
    plan.save(file := tmp_path / "plan.json")
    text, refused, random = file.read_text(), 0, np.random.default_rng(0)
    wrong = ['"high"', "null", "[]", "{}", "-1", "1e999", "[" * 900 + "]" * 900, "1" + "0" * 400]
    for *way, last in list(paths(json.loads(text)))[1:]:
        for field in random.choice(wrong, 2, replace=False):
            content = part = json.loads(text)
            for key in way:
                part = part[key]
            part[last] = "@"
            file.write_text(json.dumps(content).replace('"@"', field))
            try:
                loaded = oed.load(file)
            except oed.InputError:
                refused += 1
            else:
                assert "Plan of" in repr(loaded) and len(loaded.precision()) == 2 and len(loaded.run_sheet()) == 4
    assert refused > 100


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_permissions(tmp_path, plan, mode):
    for name, write in {"plan.json": plan.save, "runs.csv": plan.run_sheet}.items():
        (tmp_path / name).touch()
        (tmp_path / name).chmod(mode)
        write(tmp_path / name)
        status = (tmp_path / name).stat()
        assert status.st_size and stat.S_IMODE(status.st_mode) == mode
