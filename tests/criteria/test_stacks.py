"""A criterion on a stack of scenarios, against its leaves one at a time."""

import numpy as np
import pytest

import pyomo_oed as oed
from pyomo_oed.criteria.minorant import Minorant
from pyomo_oed.criteria.over_scenarios import maximum_over, mean_over
from pyomo_oed.criteria.stacked_formulas import stack_of
from pyomo_oed.criteria.trace import TraceLeaf
from pyomo_oed.design.exact.driver import WORST_RANK
from pyomo_oed.design.exact.exchange import Exchange
from tests.support.scenario_rows import leaves_of, random_rows

CRITERIA = [
    oed.DOptimal(),
    oed.DOptimal(of=["p0", "p2"]),
    oed.AOptimal(),
    oed.COptimal([1, 2, 0]),
    oed.EOptimal(),
    oed.EOptimal(of=["p1", "p2"]),
]


def both_ways(leaves, kind):
    """Return the objective on a stack, and the same as a tree of leaves."""
    factors = np.linspace(0.5, 1.5, len(leaves))
    stack = stack_of(leaves)
    assert stack is not None
    if kind == "average":
        return [mean_over(leaves, factors / factors.sum(), given) for given in (stack, None)]
    return [maximum_over(leaves, factors, factors[::-1], given) for given in (stack, None)]


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("kind", ["average", "worst"])
@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
@pytest.mark.parametrize(("outputs", "earlier", "least_weight"), [(1, 0, 0.1), (2, 1, 0.1), (1, 0, 1e-30)])
def test_a_stack_has_the_expansion_of_its_leaves(criterion, kind, outputs, earlier, least_weight):
    rows = random_rows(0, 8, 5, outputs, 3)
    stacked, tree = both_ways(leaves_of(criterion, rows, earlier), kind)
    weights = np.geomspace(1, least_weight, 8)  # The steepest weights make M ill-conditioned.
    step = 1e-3 * weights * np.cos(np.arange(8))
    assert_close(stacked.value(rows, weights, 1.7), tree.value(rows, weights, 1.7))
    assert_close(stacked.repeated(3.0).value(rows, weights), tree.repeated(3.0).value(rows, weights))
    for share in (0.0, 0.1):
        smoothing = share * tree.local(rows, weights).scale
        actual, expected = (objective.local(rows, weights, smoothing) for objective in (stacked, tree))
        for field in ("value", "smoothed", "scale", "sensitivity"):
            assert_close(getattr(actual, field), getattr(expected, field))
        assert_close(actual.hessian(), expected.hessian())
        for given in (None, step):
            assert_close(actual.minorant(given).constant, expected.minorant(given).constant)
            assert_close(actual.minorant(given).sensitivity(rows), expected.minorant(given).sensitivity(rows))


@pytest.mark.parametrize("kind", ["average", "worst"])
def test_a_design_that_is_singular_in_one_scenario_is_judged_by_the_leaves(kind):
    rows = random_rows(1, 6, 4, 1, 3)
    rows[:3, 2, :, 2] = 0
    weights = np.array([1, 1, 1, 0, 0, 0]) / 3
    for_all, _ = both_ways(leaves_of(oed.DOptimal(), rows), kind)
    assert for_all.value(rows, weights) == np.inf
    assert for_all.local(rows, weights) is None
    stacked, tree = both_ways(leaves_of(oed.COptimal([1, 2, 0]), rows), kind)
    assert stacked.local(rows, weights).singular
    assert_close(stacked.value(rows, weights), tree.value(rows, weights))


@pytest.mark.parametrize("kind", ["average", "worst"])
@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
def test_exchanges_on_a_stack_reach_the_same_plan_with_the_same_work(criterion, kind):
    rows = random_rows(2, 15, 4, 1, 3)
    singular = np.bincount([0, 0, 0, 1], minlength=15)
    outcomes = []
    for objective in both_ways(leaves_of(criterion, rows), kind):
        exchange = Exchange(objective, rows, np.zeros((0, 15)), 4, 4)
        missing = exchange.best_of(singular[None], WORST_RANK)[1].missing
        counts, rank = exchange.descend(np.bincount([0, 1, 2, 3], minlength=15))
        outcomes.append((missing, counts.tolist(), pytest.approx(rank.value), exchange.work))
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
def test_the_efficiencies_of_a_stack_are_those_of_its_leaves(criterion):
    rows = random_rows(3, 6, 3, 1, 3)
    leaves = leaves_of(criterion, rows, earlier=1)
    weights = np.full(6, 1 / 6)
    best = np.array([leaf.value(rows, weights, times) for leaf, times in zip(leaves, (0.5, 1.25, 4))])
    stack = stack_of(leaves)
    assert_close(stack.efficiencies(stack.regular_values(stack.whiten(rows), weights), best), [1, 0.8, 0.25])


def test_only_leaves_of_one_known_formula_and_size_are_stacked():
    class Doubled(TraceLeaf):
        def expand(self, inverse_root, smoothing):
            return super().expand(np.sqrt(2) * inverse_root, smoothing)

    rows = random_rows(4, 6, 3, 1, 3)
    assert stack_of(leaves_of(oed.Kiefer(2), rows)) is None
    assert stack_of(leaves_of(oed.Average(["D", "A"]), rows)) is None
    overridden = leaves_of(oed.AOptimal(), rows)
    for leaf in overridden:
        leaf.__class__ = Doubled
    assert stack_of(overridden) is None
    rows[:, 1, :, 2] = 0
    assert stack_of(leaves_of(oed.COptimal([1, 2, 0]), rows)) is None


@pytest.mark.parametrize("points", [0, 5, 1000])
def test_a_minorant_sums_over_its_scenarios(points):
    rows = random_rows(5, points, 4, 2, 3)
    roots = {scenario: np.random.default_rng(scenario).normal(size=(3, 2)) for scenario in (3, 1)}
    expected = sum(np.sum((rows[:, scenario] @ root) ** 2, axis=(1, 2)) for scenario, root in roots.items())
    np.testing.assert_allclose(Minorant(0.0, roots).sensitivity(rows), expected)
