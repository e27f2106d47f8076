"""Output-only parameters and values without sensitivities, against loops over CVODES. The times are CPU times."""

import time

from common import report  # isort: split

import casadi as ca
import numpy as np
import pandas as pd
import spectra

from pyomo_oed.models.model import evaluator_of

WAVELENGTHS = 100
TIMES = [1.0, 3.0, 10.0]
#: The baselines are timed on so many runs or parameter sets, and extrapolated.
SAMPLE = 20
PARAMETER_SETS = 10_000


def cpu_timed(function):
    """Return the function's result, and the seconds of CPU that it took."""
    started = time.process_time()
    result = function()
    return result, time.process_time() - started


def cvodes(wavelengths):
    """Return the absorbances at the `TIMES` as a CasADi function of u and θ, in the order of `spectra.declare`."""
    c = ca.SX.sym("c", 3)
    k = ca.SX.sym("k", 2)
    rates = ca.vertcat(-k[0] * c[0], k[0] * c[0] - k[1] * c[1], k[1] * c[1])
    options = {"reltol": 1e-9, "abstol": 1e-11}
    integrator = ca.integrator("batch", "cvodes", {"x": c, "p": k, "ode": rates}, 0, TIMES, options)
    u = ca.MX.sym("u")
    theta = ca.MX.sym("theta", 3 * wavelengths + 3)
    states = integrator(x0=ca.vertcat(theta[-1], 0, 0), p=u * theta[2:4])["xf"]
    bands = ca.reshape(ca.vertcat(theta[:2], theta[4:-1]), 3, wavelengths).T
    return ca.Function("absorbances", [u, theta], [ca.vec(bands @ states)])


def jacobians():
    """Report the Jacobians of a spectral model, with the derivation of its sensitivity equations."""
    levels = np.linspace(0.5, 2, 100)
    runs = pd.DataFrame({"u": np.repeat(levels, len(TIMES)), "t": np.tile(TIMES, len(levels))})
    model = evaluator_of(spectra.declare(spectra.batch(WAVELENGTHS)))
    theta = model.parameters.nominal
    result, seconds = cpu_timed(lambda: model.simulate(runs, theta))

    differentiate = cvodes(WAVELENGTHS).factory("jacobian", ["i0", "i1"], ["jac:o0:i1"])
    reference, baseline = cpu_timed(lambda: [differentiate(u, theta).full() for u in levels[:SAMPLE]])
    baseline *= len(levels) / SAMPLE
    what = f"{len(runs)} Jacobians in {len(theta)} parameters: {seconds:.2f} s against {baseline:.2f} s"
    report(what, f"{baseline / seconds:.1f} times")
    error = np.abs(result.jacobians[: SAMPLE * len(TIMES)].ravel() - np.ravel(reference)).max()
    report("  largest difference", f"{error:.1e}", "at most 1e-6")


def values():
    """Report the values at 12 runs, on four trajectories, for many parameter sets."""
    levels = np.linspace(0.5, 2, 4)
    runs = pd.DataFrame({"u": np.repeat(levels, len(TIMES)), "t": np.tile(TIMES, len(levels))})
    model = evaluator_of(spectra.declare(spectra.batch(2)))
    nominal = model.parameters.nominal
    thetas = nominal * np.random.default_rng(0).uniform(0.8, 1.2, (PARAMETER_SETS, len(nominal)))
    table = runs.iloc[np.tile(np.arange(len(runs)), len(thetas))]
    result, seconds = cpu_timed(lambda: model.predict(table, np.repeat(thetas, len(runs), axis=0)))

    predict = cvodes(2)
    reference, baseline = cpu_timed(lambda: [predict(u, theta).full() for theta in thetas[:SAMPLE] for u in levels])
    baseline *= len(thetas) / SAMPLE
    what = f"values for {len(thetas):,} parameter sets: {seconds:.2f} s against {baseline:.1f} s"
    report(what, f"{baseline / seconds:.0f} times")
    error = np.abs(result.outputs[: SAMPLE * len(runs)].ravel() - np.ravel(reference)).max()
    report("  largest difference", f"{error:.1e}", "at most 1e-6")


if __name__ == "__main__":
    jacobians()
    values()
