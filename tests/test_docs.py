"""The manual's code runs and prints what it shows, and help() is enough to use every public name."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_oed as oed

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Each block of Python, with the block of text that shows its output if one follows."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def settled(output):
    """Without what differs between processors: the size of a gap that is mere rounding."""
    output = re.sub(r"at most (0|[\d.]+e-(09|1\d)) above", "at most rounding above", output)
    return [line.rstrip() for line in output.splitlines()]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, outputs, text = {"__name__": "manual"}, [], page.read_text("utf-8")
    for code, shown in blocks(page):
        exec(compile(code, page.name, "exec"), names)
        outputs.append(capsys.readouterr().out)
        assert not shown or settled(outputs[-1]) == settled(shown)
    plt.close("all")
    assert any(outputs)
    assert sum(bool(shown) for _, shown in blocks(page)) == text.count("```text"), "output without its code"
    assert set(re.findall(r"!\[.*\]\(.*?(\w+\.png)\)", text)) <= {path.name for path in tmp_path.iterdir()}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / target if target else page
            assert path.exists() and (not anchor or anchor in anchors(path)), f"{page.name}: {target}#{anchor}"
    assert all(f"docs/{page.name}" in PAGES[0].read_text("utf-8") for page in PAGES[1:])


def test_reference_covers_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    owners = (oed.DesignProblem, oed.Result, oed.ProcessModel, oed.Fit)
    members = [name for owner in owners for name in dir(owner) if not name.startswith("_")]
    assert [name for name in [*oed.__all__, *members] if not re.search(rf"[`.]{name}\b", text)] == []


PUBLIC = {name: getattr(oed, name) for name in oed.__all__} | {
    f"{owner.__name__}.{name}": method
    for owner in (
        oed.DesignProblem,
        oed.Result,
        oed.ProcessModel,
        oed.FunctionModel,
        oed.Criterion,
        oed.DOptimal,
        oed.Fit,
        oed.DiscriminationProblem,
        oed.DiscriminationResult,
    )
    for name, method in inspect.getmembers(owner, callable)
    if not name.startswith("_")
}


def described(text, section):
    """The names that a section of a NumPy-style docstring lists, in order."""
    found = re.search(rf"^{section}\n-+\n(.*?)(?:\n\n|\Z)", text, re.DOTALL | re.MULTILINE)
    return re.findall(r"^\**(\w+).*\n +\S", found[1], re.MULTILINE) if found else []


@pytest.mark.parametrize("name", PUBLIC)
def test_help_describes_every_argument_and_its_examples_run(name):
    item, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    if item in (oed.Result, oed.DiscriminationResult):
        assert set(described(text, "Attributes")) == {a for a in inspect.signature(item).parameters if a[0] != "_"}
    elif item is oed.Fit:
        fit = oed.fit(oed.FunctionModel(lambda x, p: p["a"], inputs=[], parameters={"a": 1}), {"y": [1, 2]})
        assert set(described(text, "Attributes")) == {name for name in vars(fit) if name[0] != "_"}
    elif inspect.isclass(item) and not inspect.isfunction(item.__init__):
        assert vars(item)["__doc__"]
    else:
        assert described(text, "Parameters") == [a for a in inspect.signature(item).parameters if a != "self"]
    if not inspect.isclass(item) and inspect.signature(item).return_annotation != "None":
        assert re.search(r"^(Returns|Yields)\n-+\n", text, re.MULTILINE)
    examples = doctest.DocTestParser().get_doctest(text, {"oed": oed, "np": np, "pyo": pyo}, name, None, 0)
    assert doctest.DocTestRunner().run(examples).failed == 0
