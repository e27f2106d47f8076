"""What random effects and drift cost a fit, and how that cost grows with the data.

python benchmarks/random_effects.py [plain] [runs] [readings]

Times are of the processor, and each is the median of three fits after one that compiles the model.
Memory is the peak that tracemalloc sees during a further fit, which includes NumPy's arrays.
"""

import sys
import time
import tracemalloc
from functools import partial

from common import report  # isort: split

import numpy as np
import pandas as pd
import semibatch_catalyst
from scipy import signal

import pyomo_oed as oed

#: One effect each on a constant, an input and a parameter.
THREE_EFFECTS = {
    "catalyst": oed.RandomEffect(relative=0.05),
    "T": oed.RandomEffect(0.5),
    "k2": oed.RandomEffect(relative=0.1),
}
#: The fits that are timed, after the first.
REPEATS = 3


def cpu_seconds(*jobs):
    """Run the jobs in turn, and return the median processor time of each. Each must return a converged fit."""
    seconds = np.empty((1 + REPEATS, len(jobs)))
    for repeat, column in np.ndindex(seconds.shape):
        started = time.process_time()
        fit = jobs[column]()
        seconds[repeat, column] = time.process_time() - started
        assert fit.converged
    return np.median(seconds[1:], axis=0)


def traced_megabytes(job):
    """Return the most memory that the job held at once."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def report_growth(what, small, large):
    """Report the time and the memory of two jobs, of which the second has ten times the data."""
    seconds = cpu_seconds(small, large)
    megabytes = [traced_megabytes(small), traced_megabytes(large)]
    report(f"{what}: {seconds[0]:.2f}, {seconds[1]:.2f} s", f"{seconds[1] / seconds[0]:.1f} times", "about 10")
    report(f"  {megabytes[0]:.1f}, {megabytes[1]:.1f} MB", f"{megabytes[1] / megabytes[0]:.1f} times", "about 10")


def reactor(random_effects=None):
    """Return the semi-batch reactor of the example."""
    return semibatch_catalyst.declare(semibatch_catalyst.build(), random_effects)


def reactor_data(model, count):
    """Return so many simulated runs, no two of which have the same inputs."""
    random = np.random.default_rng(0)
    settings = {"T": random.uniform(310, 350, count), "feed": random.uniform(2, 8, count)}
    return model.at(semibatch_catalyst.TRUTH).simulate(settings)


def plain():
    """Fit 200 runs with three effects each. The baseline is the fit of the same data without any."""
    model = reactor(THREE_EFFECTS)
    data = reactor_data(model, 200)
    baseline, stated, estimated = cpu_seconds(
        partial(oed.fit, reactor(), data),
        partial(oed.fit, model, data),
        partial(oed.fit, model, data, estimate_noise="each"),
    )
    report("200 runs of 12 readings, without effects", f"{baseline:.3f} s")
    report(f"  with three effects a run: {stated:.3f} s", f"{stated / baseline:.1f} times", "at most 5")
    report(f"  with their sizes estimated too: {estimated:.3f} s", f"{estimated / baseline:.1f} times")


def runs():
    """Fit 200 and 2,000 runs with three effects each."""
    model = reactor(THREE_EFFECTS)
    tables = [reactor_data(model, count) for count in (200, 2000)]
    for sizes, estimate in {"stated": False, "estimated": "each"}.items():
        jobs = [partial(oed.fit, model, data, estimate_noise=estimate) for data in tables]
        report_growth(f"200 and 2,000 runs, {sizes} sizes", *jobs)


def probe_log(count):
    """Return one run of so many readings, ten a minute, of a probe whose drift has a correlation time of 5 minutes."""
    random = np.random.default_rng(0)
    t = 0.1 * np.arange(count)
    memory = np.exp(-0.1 / 5)
    shocks = random.normal(0, 0.012, count)
    shocks[1:] *= np.sqrt(1 - memory**2)
    drift = signal.lfilter([1], [1, -memory], shocks)
    return pd.DataFrame({"run": 1, "t": t, "y": 2 * np.exp(-0.004 * t) + drift + random.normal(0, 0.007, count)})


def readings():
    """Fit one run of 10,000 and of 100,000 readings of a drifting probe."""
    model = oed.FunctionModel(
        lambda x, p: p["a"] * np.exp(-p["k"] * x["t"]),
        inputs=["t"],
        parameters={"a": 1.5, "k": 0.005},
        noise=oed.Noise(0.007, drift=0.012, correlation_time=5),
    )
    tables = [probe_log(count) for count in (10_000, 100_000)]
    for sizes, estimate in {"stated": False, "estimated": "each"}.items():
        jobs = [partial(oed.fit, model, data, estimate_noise=estimate) for data in tables]
        report_growth(f"10,000 and 100,000 readings, {sizes} sizes", *jobs)


PARTS = {"plain": plain, "runs": runs, "readings": readings}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
