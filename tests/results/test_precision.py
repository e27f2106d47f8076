"""What a result promises, against simulated fits."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from small_functions import TIMES, decay

import pyomo_oed as oed


@pytest.mark.parametrize("relative", [False, True])
def test_predicted_standard_errors_are_the_real_ones(relative):
    earlier = pd.DataFrame({"t": [2.0, 3.0, 3.0]})
    plan = oed.DesignProblem(decay(0.5, noise=0.02, relative=relative), TIMES).exact(9, previous=earlier)
    times, random = np.append(earlier["t"], plan.run_sheet()["t"]), np.random.default_rng(0)

    def curve(t, a, k):
        return a * np.exp(-k * t)

    fits = np.array(
        [curve_fit(curve, times, random.normal(curve(times, 2, 0.5), 0.02), [2, 0.5])[0] for _ in range(1500)]
    )
    precision = plan.precision(12)
    np.testing.assert_allclose(precision["standard_error"], fits.std(axis=0), rtol=0.06)
    pd.testing.assert_frame_equal(precision, plan.precision())
    assert plan.correlation().loc["a", "k"] == pytest.approx(np.corrcoef(fits.T)[0, 1], abs=0.06)
    needed = plan.runs_needed(0.003)
    assert plan.precision(needed)["relative_error"].max() <= 0.003 < plan.precision(needed - 1)["relative_error"].max()
