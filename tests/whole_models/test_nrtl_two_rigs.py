"""The example of two IDAES rigs and a flowsheet, from the plan to the chance of meeting the specification."""

import nrtl_two_rigs
import numpy as np
import pytest
from scipy import stats


def test_the_plan_uses_both_rigs_and_the_fit_reaches_the_goal():
    plan, fit, purity = nrtl_two_rigs.main()
    design = plan.design
    assert plan.certified and set(design["rig"]) == {"still", "cell"}
    assert design["rig"].map(nrtl_two_rigs.HOURS) @ design["runs"] <= nrtl_two_rigs.ALL_HOURS

    miss = fit.parameters["estimate"] - list(nrtl_two_rigs.TRUTH.values())
    assert miss @ np.linalg.solve(fit.covariance, miss) < stats.chi2.ppf(0.999, 2)
    errors = (purity["purity_confidence_upper"] - purity["purity"]) / stats.norm.ppf(0.975)
    assert errors.max() < nrtl_two_rigs.ALLOWED_ERROR
    expected = stats.norm.sf(nrtl_two_rigs.PURITY, purity["purity"], errors)
    assert purity["purity_within_spec"].tolist() == pytest.approx(expected, abs=0.02)
