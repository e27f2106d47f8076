"""The test against replicates: its value for any pattern of gaps, and its memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import linalg, stats

import pyomo_oed as oed


def spectra(size, noise):
    m = pyo.ConcreteModel()
    m.t = pyo.Param(initialize=1.0, mutable=True)
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.y = pyo.Expression(range(size), rule=lambda m, i: pyo.exp(-m.k * m.t * (1 + i / size)))
    return oed.ProcessModel(m, inputs=[m.t], parameters=[m.k], outputs=[m.y], noise=noise)


@pytest.mark.parametrize("correlation", [0.0, 0.7])
@pytest.mark.parametrize("seed", range(3))
def test_the_p_value_is_that_of_a_regression_on_the_settings(correlation, seed):
    random = np.random.default_rng(seed)
    deviations = np.array([0.01, 0.02, 0.005])
    covariance = np.outer(deviations, deviations) * (correlation + (1 - correlation) * np.eye(3))
    names = [f"y[{i}]" for i in range(3)]
    model = spectra(3, oed.Noise(covariance=covariance) if correlation else dict(zip(names, deviations)))
    data = model.simulate({"t": random.integers(1, 6, 16).astype(float)}, seed=seed)
    measured = random.random((16, 3)) > 0.3
    data[names] = data[names].where(measured)
    data["runs"] = random.integers(1, 4, 16)
    fit = oed.fit(model, data, estimate_noise=True)

    kept = measured.ravel()
    whole = linalg.block_diag(*(covariance / runs for runs in data["runs"]))[np.ix_(kept, kept)]
    whitening = np.linalg.inv(np.linalg.cholesky(whole))
    settings = whitening @ np.kron(pd.get_dummies(data["t"]).to_numpy(float), np.eye(3))[kept]
    values = whitening @ data[names].to_numpy().ravel()[kept]
    means, _, rank, _ = np.linalg.lstsq(settings, values, rcond=None)
    pure = np.sum((values - settings @ means) ** 2)
    ratio = (fit.chi_square - pure) / (rank - 1) / (pure / (kept.sum() - rank))
    assert fit.p_value == pytest.approx(stats.f.sf(ratio, rank - 1, kept.sum() - rank))


def test_the_memory_is_in_proportion_to_the_data():
    model = spectra(200, 0.01)
    data = model.simulate({"t": np.repeat(np.linspace(0.1, 5, 50), 2)})
    tracemalloc.start()
    try:
        assert 0 < oed.fit(model, data, estimate_noise=True).p_value < 1
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100 * data.to_numpy().nbytes
