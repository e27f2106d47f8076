"""The code in the manual runs, and the reference covers every public name."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pyomo_oed as oed

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "manual"})
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed
    for line in (line for block in blocks(page, "text") for line in block.splitlines()):
        assert line in printed


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    assert all(f"docs/{page.name}" in PAGES[0].read_text("utf-8") for page in PAGES[1:])


def test_reference_covers_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    owners = (oed.DesignProblem, oed.Result, oed.ProcessModel)
    members = [name for owner in owners for name in dir(owner) if not name.startswith("_")]
    assert [name for name in [*oed.__all__, *members] if not re.search(rf"[`.]{name}\b", text)] == []
