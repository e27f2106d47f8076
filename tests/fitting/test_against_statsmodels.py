"""On linear models, estimated sizes are statsmodels' REML estimates, and Huber's loss is that of its RLM and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from statsmodels.regression.mixed_linear_model import MixedLM
from statsmodels.robust.norms import HuberT
from statsmodels.robust.robust_linear_model import RLM

import pyomo_oed as oed

#: The constant at which Huber's loss is 95 % efficient for normal noise.
HUBER = 1.345


def line(noise=1.0, **effects):
    """Return y = a + b x with these random effects."""
    return oed.FunctionModel(
        lambda x, p: p["a"] + p["b"] * x["x"],
        inputs=["x"],
        parameters={"a": 1, "b": 1},
        noise=noise,
        random_effects=effects,
    )


def unbalanced_data(seed, intercept=0.0, slope=0.0, day=0.0):
    """Return 14 runs of two to seven readings each, on five days of one to four runs, with effects of these sizes."""
    random = np.random.default_rng(seed)
    days = np.repeat(range(5), [4, 1, 3, 2, 4])
    runs = np.repeat(range(14), random.integers(2, 8, 14))
    x = random.uniform(-2, 3, len(runs))
    y = 10 + random.normal(0, intercept, 14)[runs] + (2 + random.normal(0, slope, 14)[runs]) * x
    y += random.normal(0, day, 5)[days[runs]] + random.normal(0, 0.5, len(runs))
    return pd.DataFrame({"day": days[runs], "run": runs, "x": x, "y": y})


def by_mixed_lm(data, groups, components):
    """Return statsmodels' REML fit with these independent variance components."""
    model = MixedLM.from_formula("y ~ x", data, groups=groups, re_formula="0", vc_formula=components)
    result = model.fit(reml=True, method="bfgs", gtol=1e-7)
    assert result.converged
    return result


def assert_agreement(fit, result):
    """Compare the estimates, the sizes, and the standard errors."""
    assert np.abs((fit.parameters["estimate"].to_numpy() - result.fe_params) / result.bse_fe).max() < 2e-3
    assert sorted(fit.noise["size"]) == pytest.approx(sorted(np.sqrt([*result.vcomp, result.scale])), rel=2e-3)
    # statsmodels inverts the observed information of parameters and variances together, which adds a little.
    assert fit.parameters["standard_error"].to_numpy() == pytest.approx(np.asarray(result.bse_fe), rel=0.03)


def test_random_intercept():
    data = unbalanced_data(0, intercept=1.5)
    fit = oed.fit(line(a=oed.RandomEffect(0.3)), data, estimate_noise="each")
    result = by_mixed_lm(data, "run", {"a": "1"})
    assert_agreement(fit, result)
    predicted = [result.random_effects[run].item() for run in range(14)]
    assert fit.effects["a"].tolist() == pytest.approx(predicted, abs=2e-3)


def test_random_intercept_and_independent_slope():
    data = unbalanced_data(1, intercept=1.5, slope=0.8)
    fit = oed.fit(line(a=oed.RandomEffect(0.3), b=oed.RandomEffect(3)), data, estimate_noise="each")
    assert_agreement(fit, by_mixed_lm(data, "run", {"a": "1", "b": "0 + x"}))


def test_runs_nested_in_days():
    data = unbalanced_data(2, intercept=1.0, day=2.5)
    fit = oed.fit(line(a=oed.RandomEffect(3), y=oed.RandomEffect(0.5, per="day")), data, estimate_noise="each")
    assert_agreement(fit, by_mixed_lm(data, "day", {"day": "1", "run": "0 + C(run)"}))


def test_huber_loss_on_a_line_is_that_of_rlm():
    data = unbalanced_data(3)[["x", "y"]]
    data.loc[[4, 17, 30], "y"] += [9, -6, 12]
    design = np.column_stack([np.ones(len(data)), data["x"]])
    robust = RLM(data["y"].to_numpy(), design, M=HuberT(HUBER))
    result = robust.fit(conv="coefs", tol=1e-12)
    fit = oed.fit(line(noise=result.scale), data, loss="huber")
    assert fit.parameters["estimate"].to_numpy() == pytest.approx(result.params, abs=2e-4)


def test_huber_loss_on_a_decay_is_that_of_scipy():
    t = np.linspace(0, 8, 40)
    y = np.random.default_rng(0).normal(2 * np.exp(-0.5 * t), 0.02)
    y[[3, 20]] += [-0.5, 0.3]
    decay = oed.FunctionModel(
        lambda x, p: p["a"] * np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"a": 1, "k": 1}, noise=0.02
    )
    fit = oed.fit(decay, {"t": t, "y": y}, loss="huber")
    result = optimize.least_squares(
        lambda p: (p[0] * np.exp(-p[1] * t) - y) / 0.02, [1, 1], loss="huber", f_scale=HUBER, ftol=1e-14, xtol=1e-14
    )
    assert np.abs((fit.parameters["estimate"] - result.x) / fit.parameters["standard_error"]).max() < 2e-3
