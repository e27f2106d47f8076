"""The notebook's cells run in order, and what its text says comes true. They are plain Python, and need no kernel."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

NOTEBOOK = Path(__file__).parents[2] / "examples" / "self_driving_reactor.ipynb"


def test_the_reactor_meets_its_goal_despite_clogging_and_a_restart(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "notebook"}
    for cell in json.loads(NOTEBOOK.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), NOTEBOOK.name, "exec"), names)
    plt.close("all")

    printed = capsys.readouterr().out
    assert printed.index("night: running") < printed.index("night: goal met")
    campaign = names["campaign"]
    has_failed = campaign.data["A"].isna()
    assert has_failed[:8].any()
    assert has_failed.mean() < 0.4
    parameters = campaign.fit.parameters
    assert (np.abs(parameters["estimate"] - pd.Series(names["TRUTH"])) < 4 * parameters["standard_error"]).all()
    assert "E[2]" in (tmp_path / "night.html").read_text("utf-8")
