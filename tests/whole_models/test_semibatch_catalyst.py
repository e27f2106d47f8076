"""The example of a reactor whose catalyst charge varies."""

import pandas as pd
import pytest
import semibatch_catalyst


def test_only_the_fit_that_knows_of_the_charge_holds_the_truth(capsys):
    plan, ignoring, fit = semibatch_catalyst.main()
    truth = pd.Series(semibatch_catalyst.TRUTH)
    assert plan.certified
    assert "does not fit" in str(ignoring) and "RandomEffect" in str(ignoring)
    assert not truth.between(ignoring.parameters["lower"], ignoring.parameters["upper"]).all()
    assert "The model fits" in str(fit)
    assert truth.between(fit.parameters["lower"], fit.parameters["upper"]).all()

    precision = plan.precision()
    assert precision.loc["k1", "variation of catalyst"] > 0.9
    assert precision.loc["k2", "variation of catalyst"] < 0.1
    # However good the analyser, eight charges that vary by 5 % tell k1 no better than 5 % / √8.
    assert precision.loc["k1", "relative_error"] == pytest.approx(0.05 / 8**0.5, rel=0.1)
    assert "variation of catalyst" in capsys.readouterr().out
