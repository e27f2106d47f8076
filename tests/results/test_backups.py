"""A file that holds more than the package wrote is never written over."""

import os
import shutil

import openpyxl
import pytest
from text_levels import problem

import pyomo_oed as oed


@pytest.fixture(scope="module")
def plans():
    return problem().exact(4), problem().exact(6)


def write(plan, path):
    return plan.save(path) if path.suffix == ".json" else plan.run_sheet(path)


def in_workbook(change):
    def edit(path):
        book = openpyxl.load_workbook(path)
        change(book)
        book.save(path)

    return edit


def in_text(old, new):
    return lambda path: path.write_bytes(path.read_bytes().replace(old, new, 1))


def with_its_old_time(path):
    status = path.stat()
    in_text(b"0.1", b"0.2")(path)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


EDITS = {
    "filled.csv": in_text(b",,", b",1.5,"),
    "setting.csv": in_text(b"0.1", b"0.2"),
    "same time.csv": with_its_old_time,
    "foreign.csv": lambda path: path.write_bytes(b"\0\xff"),
    "filled.xlsx": in_workbook(lambda book: book.active.cell(2, 4, 1.5)),
    "setting.xlsx": in_workbook(lambda book: book.active.cell(2, 2, 0.2)),
    "comment.xlsx": in_workbook(
        lambda book: setattr(book.active["A2"], "comment", openpyxl.comments.Comment("leak", "Ann"))
    ),
    "sheet.xlsx": in_workbook(lambda book: book.create_sheet("notes")),
    "damaged.xlsx": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "note.json": in_text(b"{", b'{"note": "approved", '),
}


@pytest.mark.parametrize("name", EDITS)
@pytest.mark.parametrize("second", [0, 1])
def test_a_changed_file_is_kept(tmp_path, plans, name, second):
    path = tmp_path / name
    write(plans[0], path)
    EDITS[name](path)
    changed = path.read_bytes()
    with pytest.warns(oed.OEDWarning, match="kept-1"):
        write(plans[second], path)
    assert path.with_stem(f"{path.stem}.kept-1").read_bytes() == changed
    assert path.read_bytes() != changed and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("name", ["runs.csv", "runs.xlsx", "plan.json"])
def test_an_untouched_file_is_replaced_without_litter(tmp_path, plans, name):
    path = tmp_path / name
    path.touch()
    for plan in (*plans, plans[0]):
        write(plan, path)
    # A copy has another time, as on a file system that keeps whole seconds. The same content still loses nothing.
    write(plans[0], shutil.copyfile(path, tmp_path / f"copy of {name}"))
    assert len(list(tmp_path.iterdir())) == 2


def test_earlier_backups_stay(tmp_path, plans):
    for text in "abc":
        (tmp_path / "runs.csv").write_text(text)
        with pytest.warns(oed.OEDWarning):
            plans[0].run_sheet(tmp_path / "runs.csv")
    assert [file.read_text() for file in sorted(tmp_path.glob("*.kept-*"))] == ["a", "b", "c"]


@pytest.mark.parametrize("failing", [1, 2])
def test_a_failed_write_leaves_the_folder_as_it_was(tmp_path, plans, monkeypatch, failing):
    calls, replace = [], os.replace

    def replace_or_fail(old, new):
        calls.append(old)
        if len(calls) == failing:
            raise PermissionError(13, "In use")
        replace(old, new)

    (tmp_path / "runs.csv").write_text("mine")
    monkeypatch.setattr("os.replace", replace_or_fail)
    with pytest.raises(oed.InputError, match="In use"):
        plans[0].run_sheet(tmp_path / "runs.csv")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"runs.csv": "mine"}
