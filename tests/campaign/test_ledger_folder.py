"""A campaign's folder stays whole, whatever happens to the disk, the files and the processes."""

import errno
import gc
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from ledgers import decay, filled, sheet_of

import pyomo_oed as oed
from pyomo_oed.campaign.ledger.ledger import Ledger

STORED = Path(__file__).parents[1] / "data" / "campaign_format_1"


@pytest.fixture
def ledger(tmp_path):
    """Two runs are back, and one is pending."""
    ledger = Ledger(tmp_path / "night", decay())
    ledger.tell(filled(ledger.ask(sheet_of([1, 2, 3], [300, 310, 320]), {"purpose": "goal"})).iloc[:2])
    return ledger


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def is_locked(folder):
    """Ask another process, which need not import the package."""
    code = "import filelock, sys; filelock.FileLock(sys.argv[1]).acquire(timeout=0)"
    return subprocess.run([sys.executable, "-c", code, folder / "campaign.lock"], capture_output=True).returncode != 0


def test_a_moved_folder_resumes_with_the_same_bits(ledger, tmp_path, monkeypatch):
    ledger.remember("history", [(1, np.inf), {"k": 0.1 + 0.2}])
    ledger.close()
    (tmp_path / "night").rename(tmp_path / "moved")
    monkeypatch.chdir(tmp_path)
    resumed = Ledger("moved", decay())
    monkeypatch.chdir(tmp_path.parent)
    pd.testing.assert_frame_equal(resumed.data, ledger.data, check_exact=True)
    pd.testing.assert_frame_equal(resumed.pending, ledger.pending, check_exact=True)
    assert resumed.recall("history") == [(1, np.inf), {"k": 0.1 + 0.2}]
    assert (resumed.asks, resumed.revision, resumed.model_changed) == (ledger.asks, ledger.revision, False)
    resumed.tell(filled(resumed.pending))
    assert oed.read_table(tmp_path / "moved" / "data.csv")["y"].tolist() == resumed.data["y"].tolist()


def test_the_stored_format_opens(tmp_path):
    ledger = Ledger(shutil.copytree(STORED, tmp_path / "night"), decay())
    assert not ledger.model_changed
    assert ledger.measured.to_numpy().tolist() == [[1, 1, 300, 1.48], [5, 4, 330, 0.1 + 0.2], [6, 6, 340, 0.26]]
    assert [table["run"].tolist() for table in (ledger.failed, ledger.pending)] == [[2], [4]]
    assert ledger.asks[0].note == {"purpose": "goal"}
    assert ledger.recall("history") == [[3, {"k": 0.3}]]
    assert not ledger.tell({"run": ["A7"], "y": [0.26]})


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:200], "cut short"),
        (lambda text: text.replace("310.0", "311.0"), "changed since it was saved"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "Upgrade"),
        (lambda text: "[]", "not a file that a Campaign wrote"),
        (lambda text: None, "no campaign.json"),
    ],
)
def test_a_damaged_state_is_refused_and_left_alone(ledger, edit, message):
    file = ledger.path / "campaign.json"
    whole = file.read_text()
    text = edit(whole)
    file.unlink() if text is None else file.write_text(text)
    before = contents(ledger.path)
    with pytest.raises(oed.OEDError, match="changed or deleted while"):
        ledger.cancel(None)
    with pytest.raises(oed.InputError, match=message):
        Ledger(ledger.path, decay())
    assert contents(ledger.path) == before
    file.write_text(json.dumps(json.loads(whole), indent=4))  # A formatter changes nothing.
    assert len(Ledger(ledger.path, decay()).data) == 2


def test_an_edited_copy_is_never_lost_nor_silently_ignored(ledger):
    pending = ledger.path / "pending.csv"
    assert not ledger.tell(pending)
    filled(ledger.pending).to_csv(pending, index=False)
    with pytest.warns(oed.OEDWarning, match="pending.csv has been edited"):
        ledger = Ledger(ledger.path, decay())
    assert ledger.tell(pending)
    ledger.ask(sheet_of([4], [300]), {})
    assert not ledger.tell(pending)

    data = ledger.path / "data.csv"
    data.write_bytes(data.read_bytes().replace(b"310.0", b"311.0"))
    with pytest.warns(oed.OEDWarning, match="kept as .*data.kept-1.csv"):
        ledger.tell(filled(ledger.pending))
    ledger.tell(ledger.path / "data.kept-1.csv", replace=True)
    assert ledger.data["T"].tolist() == [300, 311, 320, 300]
    written = data.read_bytes()
    data.unlink()
    ledger = Ledger(ledger.path, decay())
    assert data.read_bytes() == written

    fit = oed.fit(decay(), ledger.measured)
    ledger.save_fit(fit)
    ledger.save_fit(fit)
    (ledger.path / "fit.json").write_text("my notes")
    with pytest.warns(oed.OEDWarning, match="fit.kept-1.json"):
        ledger.save_fit(fit)
    assert oed.load(ledger.path / "fit.json", model=decay()).parameters.equals(fit.parameters)


def test_other_files_are_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(oed.InputError, match="a file is in its way"):
        Ledger(tmp_path / "notes.txt", decay())
    (tmp_path / "data.csv").write_text("mine")
    with pytest.raises(oed.InputError, match="a folder of its own"):
        Ledger(tmp_path, decay())
    assert contents(tmp_path) == {"notes.txt": b"mine", "data.csv": b"mine"}


@pytest.mark.parametrize("operation", ["fsync", "replace"])
def test_a_full_disk_leaves_all_as_it_was(ledger, monkeypatch, operation):
    real = getattr(os, operation)
    calls = [lambda: ledger.ask(sheet_of([4], [300]), {}), lambda: ledger.tell(filled(ledger.pending))]
    for call in calls:
        before = (contents(ledger.path), ledger.revision)

        def full(*arguments):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        monkeypatch.setattr(os, operation, full)
        with pytest.raises(oed.OEDError, match="No space left.*Nothing has been changed"):
            call()
        assert (contents(ledger.path), ledger.revision) == before
        monkeypatch.setattr(os, operation, real)
        call()
    assert Ledger(ledger.path, decay()).data["run"].tolist() == [1, 2, 3, 4]


def test_what_fails_after_the_commit_does_not_undo_it(ledger, monkeypatch, caplog):
    real = os.replace

    def spare_the_copy(source, target):
        if Path(target).name == "data.csv":
            raise PermissionError(errno.EACCES, "Open in a spreadsheet")
        real(source, target)

    def interrupt(source, target):
        real(source, target)
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", spare_the_copy)
    ledger.tell(filled(ledger.pending))
    assert "data.csv is out of date" in caplog.text
    monkeypatch.setattr(os, "replace", interrupt)
    with pytest.raises(KeyboardInterrupt):
        ledger.ask(sheet_of([4], [300]), {})
    monkeypatch.undo()
    ledger.tell(filled(ledger.pending))
    assert oed.read_table(ledger.path / "data.csv")["run"].tolist() == [1, 2, 3, 4]


def test_the_newer_object_takes_over_and_keeps_the_lock(ledger):
    folder = ledger.path
    other = oed.FunctionModel(lambda x, p: p["a"] * x["t"], inputs=["t"], parameters={"a": 1.0})
    with pytest.raises(oed.InputError, match="they have the input T"):
        Ledger(folder, other)
    ledger.require_writable()
    newer = Ledger(folder, decay())
    with pytest.raises(oed.OEDError, match="Use the newer one"):
        ledger.cancel(None)
    ledger.close()
    shutil.copytree(folder, folder.with_name("copy"))
    assert is_locked(folder)
    del newer
    gc.collect(0)
    assert not is_locked(folder)


def test_a_folder_that_was_deleted_starts_anew(ledger):
    shutil.rmtree(ledger.path)
    fresh = Ledger(ledger.path, decay())
    with pytest.raises(oed.OEDError, match="moved, replaced or deleted"):
        ledger.cancel(None)
    ledger.close()
    assert fresh.ask(sheet_of([4], [300]), {})["run"].tolist() == [1]


def test_threads_lose_no_run(ledger):
    sheet = filled(ledger.ask(sheet_of(range(4, 8), [300] * 4), {}))
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(ledger.tell, [sheet.iloc[[row]] for row in range(4)]))
    assert Ledger(ledger.path, decay()).data["run"].tolist() == [1, 2, 4, 5, 6, 7]


def _other_law(x, theta):
    return theta["a"] / (1 + theta["k"] * x["t"])


@pytest.mark.parametrize(
    "model",
    [
        decay(noise=0.03),
        decay(parameters={"a": 2.0, "k": 0.4}),
        decay(parameters={"a": 2.0, "k": 0.3, "c": 1.0}),
        decay(random_effects={"a": oed.RandomEffect(0.1)}),
        oed.FunctionModel(_other_law, inputs=["t", "T"], parameters={"a": 2.0, "k": 0.3}, noise=0.02),
    ],
)
def test_a_changed_model_is_noticed_once(ledger, model):
    assert Ledger(ledger.path, model).model_changed
    assert not Ledger(ledger.path, model).model_changed


def test_a_model_without_the_measured_output_is_refused(ledger):
    other = oed.FunctionModel(lambda x, p: {"z": p["a"] * x["t"]}, inputs=["t", "T"], parameters={"a": 1.0})
    with pytest.raises(oed.InputError, match="measurements of y, and its outputs are z"):
        Ledger(ledger.path, other)
