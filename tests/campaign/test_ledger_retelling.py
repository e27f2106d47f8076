"""Measurements that come a second time in another guise count once, or else not in silence."""

import numpy as np
import pandas as pd
import pytest
from ledgers import decay, filled, sheet_of

import pyomo_oed as oed
from pyomo_oed.campaign.ledger.ledger import Ledger


@pytest.fixture
def ledger(tmp_path):
    return Ledger(tmp_path / "night", decay())


@pytest.fixture
def sheet(ledger):
    return filled(ledger.ask(sheet_of([1, 1, 2, 2], [300, 300, 340, 340]), {})).round(3)


@pytest.mark.parametrize("names", [["#1", "#2", "#3", "#4"], [101, 102, 103, 104]])
def test_a_sheet_under_other_names_counts_once(ledger, sheet, names):
    ledger.tell(sheet)
    further = pd.DataFrame({"run": [200], "t": [3], "T": [320], "y": [0.771]})
    with pytest.warns(oed.OEDWarning, match="runs 1, 2, 3, 4. .* not counted again"):
        ledger.tell(pd.concat([sheet.assign(run=names), further]))
    assert ledger.measured["y"].tolist() == [*sheet["y"], 0.771]


def test_coarse_replicates_with_new_numbers_count(ledger, sheet):
    ledger.tell(sheet.round(1))
    ledger.tell(sheet.round(1).assign(run=[5, 6, 7, 8]))
    assert len(ledger.measured) == 8


def test_numbers_that_come_after_their_rows_were_taken_for_other_runs_get_a_warning(ledger, sheet):
    made = sheet.assign(t=sheet["t"] + 0.2)
    ledger.tell(made.drop(columns="run"))
    with pytest.warns(oed.OEDWarning, match="1, 2, 3, 4 read just like the runs 5, 6, 7, 8"):
        ledger.tell(made)


@pytest.mark.parametrize("order", [1, -1])
def test_a_mean_beside_its_single_runs_gets_a_warning(ledger, sheet, order):
    means = sheet.groupby(["t", "T"])["y"].agg(y="mean", runs="size").reset_index()
    first, second = [sheet.drop(columns="run"), means][::order]
    ledger.tell(first)
    with pytest.warns(oed.OEDWarning, match="just that of single runs"):
        ledger.tell(second)
    ledger.tell(means.assign(y=means["y"] + 0.013))


@pytest.mark.parametrize("heading", ["Run No.", "Run #", "run_id", "RUN NUMBER"])
def test_other_headings_of_the_numbers_are_read(ledger, sheet, heading):
    ledger.tell(sheet.assign(t=sheet["t"] + 0.2).rename(columns={"run": heading}))
    assert ledger.pending.empty
    assert ledger.measured["run"].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("rows", [[1], [0, 1, 2, 3]])
def test_the_true_times_of_samples_correct_the_planned_ones(tmp_path, rows):
    ledger = Ledger(tmp_path / "night", decay(), sampling=oed.Sampling())
    sheet = filled(ledger.ask(sheet_of([1, 2, 1, 2], [300] * 4).assign(run=[1, 1, 2, 2]), {})).round(3)
    ledger.tell(sheet)
    sheet.loc[rows, "t"] += 0.1
    with pytest.raises(oed.InputError, match="of t, .* replace=True"):
        ledger.tell(sheet.loc[rows])
    ledger.tell(sheet.loc[rows], replace=True)
    np.testing.assert_array_equal(ledger.measured[["t", "y"]], sheet[["t", "y"]])
