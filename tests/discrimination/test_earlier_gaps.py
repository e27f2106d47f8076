"""Earlier runs separate models only by what was measured in them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyomo_oed as oed

GRID = oed.Grid({"x": np.linspace(-1, 1, 5)})
COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]])


def curved(x, p):
    return {"A": p["a"] + p["b"] * x["x"] + p["c"] * x["x"] ** 2, "B": p["a"] - 2 * p["c"] * x["x"] ** 3}


def straight(x, p):
    return {"A": p["a"] + p["b"] * x["x"], "B": p["a"]}


THETA = {"a": 1.0, "b": 1.0, "c": 1.0}


def models(covariance):
    noise = oed.Noise(covariance=covariance) if covariance[0, 1] else dict(zip("AB", np.diag(covariance) ** 0.5))
    return {
        "curved": oed.FunctionModel(curved, inputs=["x"], parameters=THETA, noise=noise),
        "straight": oed.FunctionModel(straight, inputs=["x"], parameters={"a": 1, "b": 1}, noise=noise),
    }


def gappy_table(seed):
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"x": [-1, -1, 0, 0, 0.3, 0.5, 1, 1.0], "runs": random.integers(1, 3, 8)})
    is_kept = random.random((8, 2)) < 0.5
    is_kept[[0, 4, 7], 0] = True
    is_kept[5] = False
    return pd.concat([table, pd.DataFrame(curved(table, THETA)).where(is_kept)], axis=1)


def lack_of_fit(table, covariance):
    """Return the least squares of the straight model against the curved one, and the test's degrees of freedom."""
    blocks, means = [], set()
    for row in table.to_dict("records"):
        filled = [i for i, name in enumerate("AB") if not np.isnan(row[name])]
        columns = np.column_stack([list(curved(row, THETA).values()), [1, 1], [row["x"], 0]])[filled]
        blocks.append(np.linalg.solve(np.linalg.cholesky(covariance[np.ix_(filled, filled)] / row["runs"]), columns))
        means |= {(row["x"], i) for i in filled}
    tall = np.vstack(blocks)
    return np.linalg.lstsq(tall[:, 1:], tall[:, 0], rcond=None)[1][0], len(means) - 2


def with_plans(table, *plans):
    return pd.concat([table, *(plan.design.assign(A=0.0, B=0.0) for plan in plans)])


@pytest.mark.parametrize("seed", range(4))
def test_separation_and_power_count_only_filled_cells(tmp_path, seed):
    covariance = COVARIANCE if seed % 2 else np.diag(np.diag(COVARIANCE))
    table, rivals = gappy_table(seed), models(covariance)
    previous = table if seed < 2 else oed.fit(rivals["straight"], table)
    plan = oed.DiscriminationProblem(rivals, GRID, reference="curved", workers=1).exact(4, previous=previous)
    both = with_plans(table, plan)
    squares, freedom = lack_of_fit(both, covariance)
    assert plan.certified
    assert plan.separation * both["runs"].sum() == pytest.approx(squares, rel=1e-6)

    # The plan's own number of runs reaches its power, and no more than that.
    power = stats.ncx2.sf(stats.chi2.isf(0.05, freedom), freedom, squares)
    plan.save(tmp_path / "plan.json")
    for result in (plan, oed.load(tmp_path / "plan.json")):
        assert result.runs_needed(power - 1e-4) <= both["runs"].sum() < result.runs_needed(power + 1e-4)


def test_a_saved_plan_brings_its_earlier_runs_along(tmp_path):
    table = gappy_table(0)
    problem = oed.DiscriminationProblem(models(COVARIANCE), GRID, reference="curved", workers=1)
    first = problem.exact(2, previous=table)
    first.save(tmp_path / "plan.json")
    second = problem.exact(2, previous=oed.load(tmp_path / "plan.json"))
    every = with_plans(table, first, second)
    assert second.separation * every["runs"].sum() == pytest.approx(lack_of_fit(every, COVARIANCE)[0], rel=1e-6)


def test_earlier_runs_keep_the_noise_of_their_sensor():
    covariance = np.diag(np.diag(COVARIANCE))
    table = gappy_table(1).assign(runs=1, B=np.nan)
    sheet = table.assign(sensor="GC", reads="A: sd 0.5")
    problem = oed.DiscriminationProblem(models(covariance), GRID, reference="curved", workers=1)
    plan = problem.exact(3, previous=sheet)
    # Half the standard deviation is worth four runs.
    squares = lack_of_fit(with_plans(table.assign(runs=4), plan), covariance)[0]
    assert plan.separation * (len(table) + 3) == pytest.approx(squares, rel=1e-6)
