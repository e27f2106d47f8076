"""What a campaign makes of the tables that it is told: each run once, with the values that were told last."""

import json

import numpy as np
import pandas as pd
import pytest
from ledgers import decay, filled, sheet_of

import pyomo_oed as oed
from pyomo_oed.campaign.ledger.ledger import Ledger


@pytest.fixture
def ledger(tmp_path):
    return Ledger(tmp_path / "night", decay())


def test_runs_come_back_in_parts_and_in_any_order(ledger):
    first = filled(ledger.ask(sheet_of([1, 2, 3], [300, 310, 320]), {"purpose": "explore"}))
    second = filled(ledger.ask(sheet_of([1, 2], [300, 340]), {}), seed=1)
    assert second["run"].tolist() == [4, 5]
    assert ledger.tell(second.iloc[::-1])
    assert ledger.tell(first.loc[[2], ["run", "y"]].assign(minutes=12.5).to_dict("list"))
    assert ledger.pending["run"].tolist() == [1, 2]
    first.loc[0, "T"] = 303.0
    given = first.assign(operator="Ann")
    assert ledger.tell(given)
    pd.testing.assert_frame_equal(given, first.assign(operator="Ann"))
    whole = pd.concat([first, second], ignore_index=True)
    pd.testing.assert_frame_equal(ledger.measured, whole, check_exact=True)
    assert ledger.data["operator"].count() == 3
    revision = ledger.revision
    assert not ledger.tell(pd.concat([whole, whole]))
    assert not ledger.tell(whole.drop(columns="run"))
    assert ledger.revision == revision
    assert [(ask.runs, ask.note) for ask in ledger.asks] == [([1, 2, 3], {"purpose": "explore"}), ([4, 5], {})]


def test_a_failed_run_can_be_filled_and_a_wrong_one_replaced(ledger):
    sheet = ledger.ask(sheet_of([1, 2], [300, 310]), {})
    ledger.tell(sheet.assign(y=[0.5, np.nan]))
    assert ledger.failed[["run", "t", "T"]].to_numpy().tolist() == [[2, 2, 310]]
    ledger.tell({"run": [2], "y": [0.25]})
    assert ledger.failed.empty
    assert not ledger.tell(sheet)
    for wrong in ({"y": [0.5, 0.26]}, {"y": [0.5, 0.25], "T": [300, 311]}, {"y": [0.5, 0.25], "t": [1, 7]}):
        with pytest.raises(oed.InputError, match="gives run 2 .* replace=True"):
            ledger.tell(sheet.assign(**wrong))
    assert ledger.tell(sheet.assign(y=[np.nan, 0.26], t=[1, 7]), replace=True)
    assert ledger.measured.to_numpy().tolist() == [[2, 7, 310, 0.26]]
    corrections = json.loads((ledger.path / "campaign.json").read_text())["corrections"]
    assert [entry["rows"][0]["y"] for entry in corrections] == [0.5, 0.25]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"run": [1, 2], "y": [0.5, "<0.01"]}, "a limit and no measured value"),
        ({"run": [1, 2], "y": [0.5, np.inf]}, "not a finite number"),
        ({"run": [1, 2], "T": [300, "hot"], "y": [0.5, 0.4]}, "holds 'hot'"),
        ({"run": [1], "t": [1], "Temp": [333.0], "y": [0.5]}, "'Temp'"),
        ({"run": [1], "Temp": [333.0], "y": [0.5]}, "'Temp' the input T"),
        ({"run": [1], "t": [1], "T": [300], "conc": [0.5]}, "numbers under 'conc'"),
        ({"run": [1, 9], "y": [0.5, 0.4]}, "no value of t, T"),
        ({"t": [8.0], "y": [0.4]}, "no value of T"),
        ({"y": [0.5, 0.4]}, "none of the inputs"),
        ({"run": [1, 2, 1], "t": [1, 2, 1], "T": [300, 310, 350], "y": [0.5, 0.4, 0.3]}, "two sheets were joined"),
        ({"run": [1], "y": [0.5], "weight": [1.0]}, "'weight'"),
        (None, "needs the table"),
    ],
)
def test_a_bad_table_changes_nothing(ledger, table, message):
    ledger.ask(sheet_of([1, 2], [300, 310]), {})
    before = (ledger.path / "campaign.json").read_bytes()
    with pytest.raises(oed.InputError, match=message):
        ledger.tell(table)
    assert ledger.data.empty
    assert (ledger.path / "campaign.json").read_bytes() == before


def test_numbers_are_never_used_twice(ledger):
    ledger.tell({"run": [3, "A7", 5], "t": [1, 2, 3], "T": [300] * 3, "y": [0.5, 0.4, 0.3]})
    assert ledger.data["run"].tolist() == [3, 5, 6]
    assert not ledger.tell({"run": ["A7"], "y": [0.4]})
    late = filled(ledger.ask(sheet_of([1, 2], [300, 310]), {}))
    ledger.cancel([7])
    with pytest.raises(oed.InputError, match="Run 3 is back already"):
        ledger.cancel([8, 3])
    assert ledger.pending["run"].tolist() == [8]
    ledger.cancel(None)
    assert ledger.ask(sheet_of([1], [300]), {})["run"].tolist() == [9]
    ledger.tell(late)
    assert ledger.data["run"].tolist() == [3, 5, 6, 7, 8]


def test_rows_without_numbers_answer_the_runs_that_they_clearly_are(ledger):
    ledger.ask(sheet_of([1 / 3, 5, 5.2, 9], [300, 320, 320, 350]), {})
    ledger.tell({"t": [9.0, 0.33, 5.1, 7.0], "T": [350.8, 300, 320, 300], "y": [0.11, 0.22, 0.33, 0.44]})
    assert ledger.data[["run", "y"]].to_numpy().tolist() == [[1, 0.22], [4, 0.11], [5, 0.33], [6, 0.44]]
    assert ledger.pending["run"].tolist() == [2, 3]


@pytest.mark.parametrize("digits", [1, 15])
def test_a_growing_spreadsheet_counts_each_row_once(ledger, digits):
    book = filled(sheet_of([4] * 4, [330] * 4)).drop(columns="run").round(digits)
    ledger.tell(book)
    for round_number in range(2):
        sheet = ledger.ask(sheet_of([1, 1, 8], [300, 300, 350]), {})
        for _, row in filled(sheet, round_number).drop(columns="run").round(digits).iterrows():
            book.loc[len(book)] = row
            assert ledger.tell(book)
        assert not ledger.tell(book.iloc[::-1])
        assert ledger.pending.empty
    pd.testing.assert_frame_equal(ledger.measured.drop(columns="run"), book)

    book.loc[9, "y"] += 1
    with pytest.raises(oed.InputError, match="replace=True"):
        ledger.tell(book)
    ledger.tell(book, replace=True)
    pd.testing.assert_frame_equal(ledger.measured.drop(columns="run"), book)


def test_replicates_that_read_alike_are_kept_or_doubted(ledger):
    sheet = sheet_of([1, 8], [300, 350])
    rows = sheet.drop(columns="run")
    ledger.ask(sheet, {})
    ledger.tell(rows.assign(y=[1.2, 0.1]))
    ledger.ask(sheet, {})
    ledger.tell(rows.assign(y=[1.2, 0.2]))
    assert len(ledger.data) == 4
    ledger.ask(sheet, {})
    with pytest.warns(oed.OEDWarning, match="count as the pending replicates 5, 6"):
        ledger.tell(rows.assign(y=[1.2, 0.2]))
    assert not ledger.tell(rows.assign(y=[1.2, 0.2]))
    ledger.ask(sheet_of([2, 2], [300, 300]), {})
    ledger.tell({"t": [2], "T": [300], "y": [0.7]})
    with pytest.warns(oed.OEDWarning, match="not counted again. If they are the pending runs 8"):
        assert not ledger.tell({"t": [2], "T": [300], "y": [0.7]})


def test_an_old_table_does_not_answer_a_new_ask(ledger):
    sheet = sheet_of([1, 8], [300, 350])
    old = filled(ledger.ask(sheet, {})).drop(columns="run")
    ledger.tell(old)
    ledger.ask(sheet, {})
    assert not ledger.tell(old)
    assert len(ledger.pending) == 2


def test_old_data_at_a_pending_setting_survive_the_sheet(ledger):
    sheet = filled(ledger.ask(sheet_of([1, 8], [300, 350]), {}))
    ledger.tell({"t": [1, 4], "T": [300, 320], "y": [1.3, 0.3]})
    with pytest.warns(oed.OEDWarning, match="Both count"):
        ledger.tell(sheet)
    assert ledger.data["y"].tolist() == [*sheet["y"], 0.3, 1.3]


def test_a_table_with_numbers_of_its_own_is_not_merged(ledger):
    sheet = ledger.ask(sheet_of([1, 8], [300, 350]), {})
    own = filled(sheet_of([4, 5, 6], [330, 320, 310]))
    with pytest.raises(oed.InputError, match="numbers its own runs"):
        ledger.tell(own)
    later = ledger.ask(sheet_of([8, 1], [300, 350]), {})
    with pytest.raises(oed.InputError, match="those of other pending runs"):
        ledger.tell(filled(later).assign(run=[1, 2]))
    with pytest.warns(oed.OEDWarning, match="quite other settings"):
        ledger.tell(own.iloc[:2])
    ledger.tell(filled(later).assign(t=[4, 5]))  # That is the sheet itself.
    with pytest.raises(oed.InputError, match="numbers its own runs from 1"):
        ledger.tell(filled(sheet))


def test_a_level_that_the_function_cannot_take_is_not_stored(ledger):
    with pytest.raises(oed.InputError, match="cannot take the settings of run 2"):
        ledger.tell({"t": [1, 2], "T": [300, "3l0"], "y": [0.5, 0.4]})


def test_samples_are_not_merged_into_the_runs_of_another_table(tmp_path):
    ledger = Ledger(tmp_path, decay(), sampling=oed.Sampling(2))
    first = filled(sheet_of([1, 2, 1, 2], [300] * 4).assign(run=[1, 1, 2, 2]))
    ledger.tell(first)
    later = filled(ledger.ask(first.assign(t=[3.0, 4, 5, 6]), {}))
    with pytest.raises(oed.InputError, match="just those of the pending run 3"):
        ledger.tell(later.assign(run=[1, 1, 2, 2]))
    with pytest.raises(oed.InputError, match="may be a further sample of run 3"):
        ledger.tell(later.assign(run=[3, None, 4, None]))
    with pytest.warns(oed.OEDWarning, match="count as further samples"):
        ledger.tell(filled(first.assign(t=[7, 8, 7, 8])))


def test_a_laboratory_may_name_the_runs_itself(ledger):
    sheet = filled(ledger.ask(sheet_of([1, 8], [300, 350]), {}))
    ledger.tell(sheet.drop(columns="run").iloc[:1])
    ledger.tell(sheet.assign(run=[101, 102]))
    assert ledger.data[["run", "told as"]].to_numpy().tolist() == [[1, "101"], [2, "102"]]
    assert not ledger.tell(sheet.assign(run=[101, 102]))
    assert ledger.ask(sheet_of([1], [300]), {})["run"].tolist() == [103]


def test_a_single_row_with_a_number_of_its_own_is_doubted(ledger):
    sheet = ledger.ask(sheet_of([1, 8, 4], [300, 350, 320]), {})
    with pytest.warns(oed.OEDWarning, match="run 1 has quite other settings"):
        ledger.tell({"run": [1], "t": [6], "T": [330], "y": [0.3]})
    ledger.tell({"run": [1, 2], "t": [6, 2], "T": [330, 350], "y": [0.3, 0.4]})  # Run 1 vouches for the numbers.
    ledger.tell(sheet.iloc[2:].assign(t=8, y=0.2))
    assert ledger.data["t"].tolist() == [6, 2, 8]


@pytest.mark.parametrize("number", [{}, {"run": [1]}])
def test_a_mean_answers_as_many_runs_as_it_counts(ledger, number):
    ledger.ask(sheet_of([1, 8, 1, 1, 1], [300, 350, 300, 300, 300]), {})
    mean = {"t": [1], "T": [300], "y": [1.23456], "runs": [3]} | number
    ledger.tell(mean)
    ledger = Ledger(ledger.path, decay())
    assert not ledger.tell(mean)
    assert not ledger.tell({"run": [3, 4]})
    assert ledger.pending["run"].tolist() == [2, 5]
    assert ledger.averaged == {3, 4}
    assert ledger.measured["runs"].tolist() == [3]
    with pytest.warns(oed.OEDWarning, match="taken for part of a mean"):
        ledger.tell({"run": [3], "y": [1.2]})
    assert ledger.averaged == {4}


def test_a_batch_that_may_be_a_grown_table_is_doubted(ledger):
    ledger.ask(sheet_of([1, 1, 8], [300, 300, 350]), {})
    ledger.tell({"t": [1], "T": [300], "y": [1.234]})
    with pytest.warns(oed.OEDWarning, match="not counted again. If they are the pending runs 2"):
        ledger.tell({"t": [1, 8], "T": [300, 350], "y": [1.234, 0.1]})
    ledger.tell({"t": [4], "T": [320], "y": [0.5]})
    with pytest.warns(oed.OEDWarning, match="not counted again. If they are replicates"):
        ledger.tell({"t": [4, 5], "T": [320, 320], "y": [0.5, 0.4]})


@pytest.mark.parametrize("export", [lambda table: table.round(4), lambda table: table.astype("float32")])
@pytest.mark.parametrize("is_export_first", [False, True])
def test_a_table_with_other_digits_does_not_count_again(ledger, export, is_export_first):
    table = filled(sheet_of([1 / 3, 1, 2, 3], [300, 310, 320, 330])).drop(columns="run")
    first, second = (export(table), table) if is_export_first else (table, export(table))
    ledger.tell(first)
    with pytest.raises(oed.InputError, match="was told before"):
        ledger.tell(second)
    ledger.tell(second, replace=True)
    np.testing.assert_allclose(ledger.measured["y"], second["y"], rtol=1e-9)


def test_a_table_that_is_joined_to_itself_is_doubted(ledger):
    table = filled(ledger.ask(sheet_of([1, 2], [300, 310]), {})).drop(columns="run").round(5)
    with pytest.warns(oed.OEDWarning, match="repeats an earlier row"):
        ledger.tell(pd.concat([table, table]))


def test_runs_scatter_around_a_single_setpoint(ledger):
    ledger.ask(sheet_of([1, 4, 8], [300] * 3), {})
    ledger.tell({"run": [1], "T": [300.2], "y": [1.1]})
    ledger.tell({"run": [2], "T": [299.7], "y": [0.6]})
    ledger.tell({"t": [8], "T": [300.4], "y": [0.2]})
    assert ledger.data["run"].tolist() == [1, 2, 3]


def test_among_many_replicates_a_whole_batch_may_read_like_old_runs(ledger):
    sheet = sheet_of([1] * 4, [300] * 4)
    rows = sheet.drop(columns="run")
    for readings in ([1.21, 1.22, 1.23, 1.24], [1.25, 1.26, 1.27, 1.28], [1.29, 1.31, 1.32, 1.33]):
        ledger.tell(rows.assign(y=readings))
    ledger.ask(sheet, {})
    with pytest.warns(oed.OEDWarning, match="count as the pending replicates"):
        ledger.tell(rows.assign(y=[1.22, 1.27, 1.31, 1.24]))
    assert len(ledger.data) == 16
