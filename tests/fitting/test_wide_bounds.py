"""Profile limits that lie many decades away from an estimate on a wide bound."""

import numpy as np
import pytest
from scipy import optimize

import pyomo_oed as oed

T = np.array([1, 2, 3, 5, 8, 12, 20.0])
Y = np.array([0.80, 0.66, 0.54, 0.36, 0.21, 0.09, 0.02])


def middle(t, k1, k2):
    """B of A → B → C, whose first step is too fast to see."""
    return k1 / (k1 - k2) * (np.exp(-k2 * t) - np.exp(-k1 * t))


def least_rate(fastest):
    def squares(k1):
        return 2 * optimize.least_squares(lambda k2: (middle(T, k1, k2) - Y) / 0.01, [0.2]).cost

    return optimize.brentq(lambda k1: squares(k1) - squares(fastest) - 3.841459, 1, 100)


def fitted(f, start, bounds):
    model = oed.FunctionModel(lambda x, p: f(x["t"], **p), inputs=["t"], parameters=start, noise=0.01)
    return oed.fit(model, {"t": T, "y": Y}, bounds=bounds)


@pytest.mark.parametrize(
    ("start", "lower", "upper"), [(5, 0, 1e5), (5, 1e-3, 1e6), (5, None, 1e5), (1e9, 0, 1e9), (1e12, -1e12, 1e12)]
)
def test_a_rate_on_its_upper_bound_has_a_lower_limit(start, lower, upper):
    fit = fitted(middle, {"k1": start, "k2": 0.1}, {"k1": (lower, upper)})
    assert fit.profile("k1") == pytest.approx((least_rate(upper), upper), rel=1e-3)


def test_so_it_has_where_the_model_fails_at_zero():
    fit = fitted(lambda t, k1, k2: middle(t, k1, k2) + 0 / k1, {"k1": 1e9, "k2": 0.1}, {"k1": (0, 1e9)})
    assert fit.profile("k1")[0] == pytest.approx(least_rate(1e9), rel=1e-3)


@pytest.mark.parametrize("upper", [None, 1e6])
def test_a_time_constant_on_its_lower_bound_has_an_upper_limit(upper):
    fit = fitted(lambda t, tau, k2: middle(t, 1 / tau, k2), {"tau": 1e-15, "k2": 0.1}, {"tau": (1e-15, upper)})
    assert fit.profile("tau")[1] == pytest.approx(1 / least_rate(1e15), rel=1e-3)
