"""The CPU time and the size of a fit's report, as its data grow: python benchmarks/reports.py"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pyomo_oed as oed


def line(x, theta):
    return theta["a"] + theta["b"] * x["x"]


def main():
    model = oed.FunctionModel(line, inputs=["x"], parameters={"a": 1.0, "b": 1.0}, noise=0.1)
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "report.html"
        for rows in (100, 10_000, 100_000):
            x = random.uniform(-1, 1, rows).round(5)
            y = (1 + x + 0.1 * random.standard_normal(rows)).round(4)
            fit = oed.fit(model, pd.DataFrame({"x": x, "y": y, "remark": "ok"}))
            start = time.process_time()
            fit.report(path)
            print(f"{rows:7,} rows: {time.process_time() - start:4.1f} s, {path.stat().st_size / 1e6:4.1f} MB")


if __name__ == "__main__":
    main()
