"""A quick share of benchmarks/coverage_of_limits.py: the limits hold under each kind of error, unless it is ignored.

So few campaigns show only a gross fault. OED_SEEDS asks for more.
"""

import campaigns
import numpy as np
import pytest
from helpers import seeds
from scipy import stats

#: Limits that hold as often as they should fail a test with no more than this chance.
FALSE_ALARM = 1e-3

#: Each kind of laboratory and treatment of its errors, with a number of campaigns that is quick to fit.
CASES = [
    ("variation", "stated", 5),
    ("inputs", "stated", 5),
    ("zero", "stated", 5),
    ("drift", "stated", 5),
    ("blunders", "stated", 5),
    ("all", "stated", 3),
    ("variation", "estimated", 5),
    ("drift", "estimated", 5),
    ("all", "estimated", 3),
    ("variation", "prior", 5),
]


@pytest.mark.parametrize(("kind", "treatment", "count"), CASES)
def test_limits_hold_and_the_right_model_passes(kind, treatment, count):
    outcomes = [campaigns.outcome(kind, treatment, seed) for seed in seeds(count)]
    assert all(outcome.is_converged for outcome in outcomes)
    misses = np.sum([np.logical_not(outcome.holds) for outcome in outcomes], axis=0)
    assert misses.max() <= stats.binom.isf(FALSE_ALARM, len(outcomes), 0.05)
    assert sum(outcome.is_rejected for outcome in outcomes) <= stats.binom.isf(FALSE_ALARM, len(outcomes), 0.01)


def test_limits_miss_and_the_verdict_objects_where_the_errors_are_ignored():
    outcomes = [campaigns.outcome("all", "ignored", seed) for seed in seeds(8)]
    assert np.mean([outcome.holds for outcome in outcomes]) < 0.5
    assert all(outcome.is_rejected for outcome in outcomes)
