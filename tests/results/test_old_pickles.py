"""Pickles that earlier releases wrote, in a folder for each one's commit. They must never be regenerated."""

import functools
import pickle
from pathlib import Path

import pandas as pd
import pytest
from stored_objects import decay, declarations, grid

import pyomo_oed as oed
from pyomo_oed.dynamic.integration.horizon import Horizon

PICKLES = Path(__file__).parents[1] / "data" / "pickles"
RESULTS = sorted(PICKLES.glob("*/*.json"))
NEW = declarations()


def old_declarations():
    """Return the name and the pickle of each declaration, but only once where releases wrote the same bytes."""
    distinct = {}
    for path in sorted(PICKLES.glob("*/declarations.pickle")):
        for name, pickled in pickle.loads(path.read_bytes()).items():
            distinct.setdefault(pickled, pytest.param(name, pickled, id=f"{path.parent.name}-{name}"))
    return list(distinct.values())


def assert_same_table(first, second):
    """Compare exactly, but for the types of text, which pandas 3 reads as `str` and older pickles hold as `object`."""
    options = {"check_dtype": False, "check_index_type": False, "check_column_type": False}
    pd.testing.assert_frame_equal(first, second, check_exact=True, **options)


def test_the_files_are_there():
    assert {path.parent.name for path in RESULTS} >= {"97fa5e2", "f9c406a", "0c79956"}
    assert {case.values[0] for case in old_declarations()} == set(NEW)


@pytest.mark.parametrize("path", RESULTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_pickled_result_equals_the_json_that_its_release_saved(path, tmp_path):
    saved = oed.load(path)
    opened = pickle.loads(path.with_suffix(".pickle").read_bytes())
    opened.save(tmp_path / "again.json")
    for result in (opened, pickle.loads(pickle.dumps(opened)), oed.load(tmp_path / "again.json")):
        assert type(result) is type(saved)
        assert str(result) == str(saved)
        for name in ("efficiency", "converged", "certified", "iterations"):
            assert getattr(result, name) == getattr(saved, name)
        assert_same_table(result.design, saved.design)
        assert_same_table(result.excluded, saved.excluded)
        if "runs" in saved.design:
            assert_same_table(result.run_sheet(), saved.run_sheet())
        if isinstance(saved, oed.DiscriminationResult):
            assert (result.separation, result.bound) == (saved.separation, saved.bound)
            assert result.runs_needed(0.9) == saved.runs_needed(0.9)
            assert_same_table(result.pairs, saved.pairs)
        else:
            assert (result.value, result.gap) == (saved.value, saved.gap)
            assert_same_table(result.information, saved.information)
            assert_same_table(result.history, saved.history)
            assert_same_table(result.precision(20), saved.precision(20))


def design_with(noise=1.0, space=None, sampling=None, **options):
    problem = oed.DesignProblem(decay(noise), grid() if space is None else space, sampling=sampling, workers=1)
    return problem.solve(efficiency=0.99, **options)


@functools.cache
def design_with_a_new(name):
    argument, declared = NEW[name]
    return design_with(**{argument: declared})


@pytest.mark.parametrize(("name", "pickled"), old_declarations())
def test_a_pickled_declaration_gives_the_design_that_a_new_one_gives(name, pickled):
    argument, _ = NEW[name]
    result = design_with(**{argument: pickle.loads(pickled)})
    expected = design_with_a_new(name)
    assert result.value == expected.value
    assert str(result) == str(expected)


def test_the_horizon_of_an_outdated_dynamic_model_opens():
    # CasADi's pickles do not open in its earlier versions, so this is the state and not a stored file.
    horizon = object.__new__(Horizon)
    horizon.__setstate__({"_states": 2, "_parameters": 3})
    assert vars(horizon) == {"_states": 2, "_parameters": 3}
