"""Sets of parameters that are solved together keep the roots, statuses and reasons that each has alone."""

import numpy as np
import pandas as pd
import pytest
from small_models import ignition

from pyomo_oed.models.model import evaluator_of
from pyomo_oed.models.parameter_sets import for_each_set
from pyomo_oed.steady import parameter_sets
from pyomo_oed.steady.roots import RootFinder

#: With so many more unknowns, a sweep of a dozen runs checks only some by a straight path.
LARGE = 200


def compare(model, factors, thetas):
    """Assert that the sets have the same results together and alone, and return the former."""
    table = pd.DataFrame({"Da": model.inputs.defaults["Da"] * np.asarray(factors)})
    together = model.predict(*for_each_set(table, np.array(thetas)))
    for result, theta in zip(together.split(len(thetas)), thetas):
        alone = model.predict(table, np.array(theta))
        np.testing.assert_allclose(result.outputs, alone.outputs, rtol=1e-9)
        assert result.reasons.tolist() == alone.reasons.tolist()
        assert result.off_branch.tolist() == alone.off_branch.tolist()
    return together


def count_sweeps(monkeypatch):
    sweeps = []
    solve = RootFinder.solve
    monkeypatch.setattr(RootFinder, "solve", lambda *given, **options: sweeps.append(1) or solve(*given, **options))
    return sweeps


@pytest.mark.parametrize("followers", [0, LARGE])
def test_sets_on_one_branch_need_no_sweeps(followers, monkeypatch):
    model = evaluator_of(ignition(0.1, rise=2.0, followers=followers))
    thetas = [1.0, 2.0] * np.exp(0.1 * np.random.default_rng(0).normal(size=(30, 2)))
    table, rows = for_each_set(pd.DataFrame({"Da": np.linspace(0.05, 0.2, 12)}), thetas)
    sweeps = count_sweeps(monkeypatch)
    conversion = model.predict(table, rows).outputs[:, 0] - followers
    assert not sweeps
    rate = rows[:, 0] * table["Da"] * (1 - conversion) * np.exp(rows[:, 1] * conversion)
    np.testing.assert_allclose(rate, conversion, rtol=1e-9)


@pytest.mark.parametrize("followers", [0, LARGE])
def test_a_set_beyond_the_fold_is_marked(followers):
    model = evaluator_of(ignition(0.1, followers=followers))
    together = compare(model, np.linspace(0.8, 1, 12), [[1.0, 6.0], [1.02, 6.0], [1.4, 6.0], [0.9, 6.1]])
    assert together.off_branch.reshape(4, 12).any(axis=1).tolist() == [False, False, True, False]


def test_a_set_beyond_a_bound_keeps_its_reason():
    model = evaluator_of(ignition(0.1, rise=2.0, most=0.5))
    assert compare(model, [1, 2], [[1.0, 2.0], [3.0, 2.0], [1.1, 2.0]]).status.tolist() == [0, 0, 0, 2, 0, 0]


@pytest.mark.parametrize(("seed", "count", "unused"), [(46, 40, "_note_stalls"), (21, 20, "has_strayed")])
def test_neighbours_do_not_lead_round_a_cusp(seed, count, unused, monkeypatch):
    """The sets lie around the cusp. Each of the two signs of a second branch must suffice without the other."""
    model = evaluator_of(ignition(0.5, rise=3.9))
    thetas = [1, 3.9] * np.exp(np.random.default_rng(seed).normal(size=(count, 2)) * [0.1, 0.04])
    runs = for_each_set(pd.DataFrame({"Da": model.inputs.defaults["Da"] * np.array([0.95, 1, 1.05])}), thetas)
    straight = model.predict(*runs)
    monkeypatch.setattr(parameter_sets, "followed_root_count", lambda roots, size: 2)
    monkeypatch.setattr(parameter_sets._Branch, unused, lambda *given: False)
    by_neighbours = model.predict(*runs)
    np.testing.assert_allclose(by_neighbours.outputs, straight.outputs, rtol=1e-9)
    assert by_neighbours.off_branch.tolist() == straight.off_branch.tolist()


def test_an_audit_follows_every_set_from_the_reference(monkeypatch):
    model = evaluator_of(ignition(0.1, rise=2.0, followers=LARGE))
    thetas = np.column_stack([np.linspace(0.9, 1.1, 30), np.full(30, 2.0)])
    reached = []
    follow = parameter_sets.follow_without_jumps
    monkeypatch.setattr(
        parameter_sets, "follow_without_jumps", lambda *given: reached.append(given[3]) or follow(*given)
    )
    model.predictor(*for_each_set(pd.DataFrame({"Da": np.linspace(0.05, 0.2, 12)}), thetas))
    assert set(np.vstack(reached)[:, 1]) == set(thetas[:, 0])
