"""Rows of different species are never pooled as replicates, and true replicates are."""

import numpy as np
import pandas as pd
import pytest

import pyomo_oed as oed

DAYS = np.array([0, 2, 5, 10, 20, 40, 80.0])
PARENT = 100 * np.exp(-0.06 * DAYS)
DECAY = oed.FunctionModel(
    lambda x, p: {"value": p["c0"] * np.exp(-p["k"] * x["day"])}, inputs=["day"], parameters={"c0": 90, "k": 0.1}
)


def long(column, second, days=DAYS):
    return pd.DataFrame({column: ["A"] * 7 + ["B"] * 7, "day": [*DAYS, *days], "value": [*PARENT, *second]})


@pytest.mark.parametrize("second", [12 * (np.exp(-0.03 * DAYS) - np.exp(-0.2 * DAYS)), 100 - PARENT, 0.3 * PARENT])
def test_species_are_known_by_their_values_under_any_heading(second):
    with pytest.raises(oed.InputError, match=r"parts the values of value into A, B.*long=\('what', 'value'\)"):
        oed.fit(DECAY, long("what", second), estimate_noise=True)


def test_species_are_known_by_their_heading_at_any_times():
    with pytest.raises(oed.InputError, match="'Compound'"):
        oed.fit(DECAY, long("Compound", 0.9 * PARENT, DAYS + 1))


def test_a_name_beside_an_input_is_only_a_label():
    model = oed.FunctionModel(lambda x, p: {"value": p["a"] * x["mass"]}, inputs=["day", "mass"], parameters={"a": 1})
    table = long("compound", PARENT).assign(mass=[2] * 7 + [3] * 7, value=[4] * 7 + [6] * 7)
    assert oed.fit(model, table).parameters["estimate"]["a"] == pytest.approx(2)


@pytest.mark.parametrize("noise", [1, 30])
def test_replicates_of_two_operators_are_fitted_and_the_column_is_named(noise):
    random = np.random.default_rng(0)
    for _ in range(10):
        table = long("operator", PARENT + 2)
        table["value"] += noise * random.standard_normal(len(table))
        assert "were not used: operator" in " ".join(str(oed.fit(DECAY, table, bounds={"k": (0.06, 0.06)})).split())


def test_a_long_table_for_a_model_with_those_outputs_is_told_its_cure():
    model = oed.FunctionModel(lambda x, p: {"A": p["k"] * x["day"], "B": p["k"]}, inputs=["day"], parameters={"k": 1})
    with pytest.raises(oed.InputError, match=r"long=\('name', 'value'\)"):
        oed.fit(model, long("name", PARENT))


def test_species_do_not_count_as_earlier_runs_either():
    with pytest.raises(oed.InputError, match="In previous=, the column 'species' parts"):
        oed.DesignProblem(DECAY, oed.Grid({"day": DAYS})).exact(2, previous=long("species", 100 - PARENT))
