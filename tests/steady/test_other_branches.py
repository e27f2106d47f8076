"""A change of steady state is counted, and the summary names the planned runs that have one."""

import os

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from small_models import binding, chemostat, saturated

import pyomo_oed as oed
from pyomo_oed.models.evaluator import evaluate
from pyomo_oed.models.model import evaluator_of


def damkoehler(conversion, rise=6.0):
    return conversion / (1 - conversion) * np.exp(-rise * conversion)


def fold(side, rise=6.0):
    """Return the conversion at extinction for `side` 1, and at ignition for −1."""
    return (1 + side * np.sqrt(1 - 4 / rise)) / 2


def tank(conversion, rise=6.0, unit=1.0, bounded=True, order=1):
    m = pyo.ConcreteModel()
    m.Da = pyo.Param(initialize=damkoehler(conversion, rise), mutable=True)
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.B = pyo.Param(initialize=rise, mutable=True)
    m.X = pyo.Var(initialize=conversion * unit, bounds=(0, unit) if bounded else None)
    m.balance = pyo.Constraint(expr=m.k * m.Da**order * (unit - m.X) * pyo.exp(m.B * m.X / unit) == m.X)
    return oed.ProcessModel(m, inputs=[m.Da], parameters=[m.k, m.B], outputs=[m.X], noise=0.01 * unit)


def flattened(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("seed", range(int(os.environ.get("OED_TANKS", 4))))
def test_exactly_the_candidates_beyond_the_fold_are_marked(seed):
    random = np.random.default_rng(seed)
    rise = random.uniform(4.5, 12)
    side = random.choice([-1, 1])
    turn = fold(side, rise)
    unit = 10 ** random.uniform(-12, 6)
    model = tank(turn + random.uniform(0.1, 0.9) * (1 - turn if side > 0 else -turn), rise, unit, random.random() < 0.5)
    limit = damkoehler(turn, rise)
    spread = random.choice([0.3, 1, 3])
    table = pd.DataFrame({"Da": limit * 10 ** random.uniform(-spread, spread, random.choice([1, 5, 60, 1500]))})
    swept = evaluate(evaluator_of(model), table, evaluator_of(model).parameters.nominal)
    is_beyond = side * (table["Da"].to_numpy() - limit) < 0
    # The other state is sought, but need not be found.
    is_used = swept.status == 0
    assert (is_used | is_beyond).all() and all("turns back" in reason for reason in swept.reasons[~is_used])
    np.testing.assert_array_equal(side * (swept.outputs[:, 0] / unit - turn) < 0, is_beyond & is_used)
    np.testing.assert_array_equal(swept.off_branch, is_beyond & is_used)


@pytest.mark.parametrize("seed", range(int(os.environ.get("OED_TANKS", 4))))
def test_jump_across_decades_is_marked(seed):
    """With substrate inhibition, the two steady states differ by a factor of up to thousands."""
    random = np.random.default_rng(seed)
    feed = 10 ** random.uniform(1, 2)
    half = 10 ** random.uniform(-3, -1)
    substrates = np.geomspace(1e-3, 0.999 * feed, 100_001)
    times = (feed - substrates) * (half + substrates + substrates**2) / substrates
    turns = np.flatnonzero(np.diff(np.sign(np.diff(times)))) + 1
    side = random.choice([-1, 1])
    turn = turns[int(side > 0)]
    start = substrates[turn] * 0.1 if side < 0 else (substrates[turn] + 4 * feed) / 5
    m = pyo.ConcreteModel()
    m.tau = pyo.Param(initialize=(feed - start) * (half + start + start**2) / start, mutable=True)
    m.v = pyo.Param(initialize=1.0, mutable=True)
    m.s = pyo.Var(initialize=start, bounds=(0, None))
    m.balance = pyo.Constraint(expr=feed - m.s == m.tau * m.v * m.s / (half + m.s + m.s**2))
    model = evaluator_of(oed.ProcessModel(m, inputs=[m.tau], parameters=[m.v], outputs=[m.s]))
    tau = times[turn] * random.uniform(0.05, 4, random.choice([1, 7, 100, 3000]))
    swept = evaluate(model, pd.DataFrame({"tau": tau}), model.parameters.nominal)
    is_beyond = side * (tau - times[turn]) > 0
    assert (is_beyond | (swept.status == 0)).all()
    np.testing.assert_array_equal(swept.off_branch, is_beyond & (swept.status == 0))


@pytest.mark.pairwise
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
@pytest.mark.parametrize("bounds", [(0, None), (None, None)], ids=["bounded", "free"])
@pytest.mark.parametrize("acid", [np.linspace(-0.1, 0.1, 200), np.array([0.03, 0.1])], ids=["across", "beyond"])
def test_equivalence_point_is_no_other_branch(unit, bounds, acid):
    m = pyo.ConcreteModel()
    m.x = pyo.Param(initialize=-0.1, mutable=True)
    m.water = pyo.Param(initialize=1e-14 * unit**2, mutable=True)
    m.h = pyo.Var(initialize=1e-13 * unit, bounds=bounds)
    m.charge = pyo.Constraint(expr=m.h**2 == unit * m.x * m.h + m.water)
    model = evaluator_of(oed.ProcessModel(m, inputs=[m.x], parameters=[m.water], outputs=[m.h]))
    swept = evaluate(model, pd.DataFrame({"x": acid}), model.parameters.nominal)
    larger = (np.abs(acid) + np.sqrt(acid**2 + 4e-14)) / 2
    np.testing.assert_allclose(swept.outputs[:, 0], unit * np.where(acid > 0, larger, 1e-14 / larger), rtol=1e-9)
    assert not swept.off_branch.any()


def test_washout_is_another_branch():
    rates = np.linspace(0.01, 0.8, 80)
    result = oed.DesignProblem(chemostat(1, 4), oed.Grid({"D": rates})).solve()
    assert f"{np.count_nonzero(rates > 0.5 * 10 / 10.5)} candidate(s) lie on another branch" in flattened(result)


@pytest.mark.parametrize("unit", [1e3, 1.0, 1e-3, 1e-12])
def test_solubility_without_a_common_ion_lies_on_the_branch(unit):
    m = pyo.ConcreteModel()
    m.added = pyo.Param(initialize=0.01 * unit, mutable=True)
    m.product = pyo.Param(initialize=6e-50 * unit**3, mutable=True)
    m.metal = pyo.Var(bounds=(0, None))
    m.anion = pyo.Var(bounds=(0, None))
    m.saturation = pyo.Constraint(expr=m.metal**2 * m.anion == m.product)
    m.balance = pyo.Constraint(expr=m.anion == m.added + m.metal / 2)
    model = oed.ProcessModel(m, inputs=[m.added], parameters=[m.product], outputs=[m.metal], noise=1e-18 * unit)
    assert model.predict({"added": 0}).item() == pytest.approx(12e-50 ** (1 / 3) * unit, rel=1e-9, abs=0)
    result = oed.DesignProblem(model, oed.Grid({"added": np.linspace(0, 0.01, 11) * unit})).solve()
    assert result.design["added"].tolist() == [0] and "branch" not in str(result)


LEVELS = np.geomspace(0.01, 0.2, 60)
EXTINCTION = damkoehler(fold(1))


def test_summary_counts_the_candidates_and_names_the_runs(tmp_path):
    for _ in ("computed", "cached"):
        problem = oed.DesignProblem(tank(0.95), oed.Grid({"Da": LEVELS}), cache=tmp_path / "cache")
        result = problem.solve()
        cold, hot = result.design["Da"]
        assert result.certified and cold < EXTINCTION < hot
        assert f"{np.count_nonzero(LEVELS < EXTINCTION)} candidate(s) lie on another branch" in flattened(result)
        assert f"planned runs at (Da={cold:g})." in flattened(result)
    result.save(tmp_path / "result.json")
    assert str(oed.load(tmp_path / "result.json")) == str(result)
    assert "No planned run does" in flattened(problem.evaluate(pd.DataFrame({"Da": [0.04, 0.1]})))
    assert "planned runs at (Da=0.011" in flattened(problem.evaluate(pd.DataFrame({"Da": [0.011, 0.1]})))


def test_candidates_that_are_ruled_out_do_not_count():
    problem = oed.DesignProblem(tank(0.95), oed.Grid({"Da": LEVELS}), where=lambda df: df["X"] > 0.5)
    assert "branch" not in str(problem.solve())


@pytest.mark.filterwarnings("ignore:These runs cannot reject")
def test_box_and_samples_and_discrimination_name_their_runs():
    box = oed.DesignProblem(tank(0.95), oed.Box({"Da": (0.01, 0.03)})).solve()
    sampled = oed.DesignProblem(tank(0.95), oed.Grid({"Da": LEVELS}), sampling=oed.Sampling()).solve()
    rivals = {"first": tank(0.95), "second": tank(0.95, order=1.2)}
    # Refits that move a fold past the runs are slow, and beside the point here.
    bounds = {name: {"k": (0.99, 1.01), "B": (6, 6)} for name in rivals}
    separated = oed.DiscriminationProblem(
        rivals, oed.Grid({"Da": LEVELS[:20:6]}), reference="first", bounds=bounds
    ).solve()
    for result in (box, sampled, separated):
        assert "planned runs at (Da=" in flattened(result)


@pytest.mark.parametrize("kd", [1e-3, 1e-9])
def test_sharp_bend_is_no_other_branch(kd):
    m = saturated(1.0, initialize=1.0, bounds=(0, None))
    for model in (binding(kd, False), oed.ProcessModel(m, inputs=[m.x], parameters=[m.v], outputs=[m.c])):
        assert "branch" not in str(oed.DesignProblem(model, oed.Grid({"x": np.geomspace(0.01, 50, 31)})).solve())
