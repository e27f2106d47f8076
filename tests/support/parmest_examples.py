"""parmest's own examples, each as its experiments and as a model with data for `fit`.

Pyomo's wheel lacks their data files, so those of the reactor and the semibatch are simulated in the same form.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.contrib.parmest.examples.reactor_design.reactor_design import ReactorDesignExperiment
from pyomo.contrib.parmest.examples.semibatch.semibatch import SemiBatchExperiment

import pyomo_oed as oed

OXYGEN_DEMAND = pd.DataFrame({"hour": [1.0, 2, 3, 4, 5, 7], "y": [8.3, 10.3, 19, 16, 15.6, 19.8]})
TIMES = [1080.0 * i for i in range(21)]
SEMIBATCH_TRUTH = {"k1": 15.01, "k2": 85.01, "E1": 30000, "E2": 40000}
SEMIBATCH_NOISE = {"Ca": 0.15, "Cb": 0.15, "Cc": 0.15, "Tr": 1.0}
_OUTPUTS = tuple(SEMIBATCH_NOISE)


class Reactor(ReactorDesignExperiment):
    """With a stated noise: parmest estimates it from the number of runs, and not of measurements."""

    def label_model(self):
        m = super().label_model()
        m.measurement_error.update((output, 20.0) for output in m.experiment_outputs)
        return m


def reactor():
    start = pd.DataFrame([{"sv": 1.0, "caf": 1e4, "ca": 3500, "cb": 1000, "cc": 1600, "cd": 1900}])
    model = oed.ProcessModel.from_experiment(Reactor(start, 0), inputs=["sv", "caf"])
    runs = {"sv": np.linspace(1.05, 1.95, 19), "caf": 1e4}
    return model, model.at({"k1": 0.9, "k2": 1.5, "k3": 2e-4}).simulate(runs)


def _semibatch_record(row, number):
    settings = {f"{name}{i}": row[f"{name}[{t}]"] for name in ("Tc", "Fa") for i, t in ((1, 0), (2, 10800))}
    readings = {f"{name}_meas": {f"{t}": row.get(f"{name}[{t:g}]", 0.0) for t in TIMES} for name in _OUTPUTS}
    return {"experiment": number, "Ca0": 0, "Cb0": 0, "Cc0": 0, **settings, **readings}


def semibatch_model(noise=1.0):
    record = _semibatch_record({"Tc[0]": 310, "Tc[10800]": 340, "Fa[0]": 0.001, "Fa[10800]": 0.001}, 1)
    inputs = {name: oed.Profile(name, at=[0, 10800]) for name in ("Tc", "Fa")}
    experiment = SemiBatchExperiment(record)
    return oed.ProcessModel.from_experiment(
        experiment, inputs=inputs, outputs=_OUTPUTS, sample_times=TIMES, noise=noise
    )


class WeightedSemibatch(SemiBatchExperiment):
    """Without the example's own objective, for which parmest gives no covariance."""

    def label_model(self):
        super().label_model()
        m = self.model
        for name in ("Total_Cost_Objective", "FirstStageCost", "SecondStageCost"):
            m.del_component(name)
        m.measurement_error = pyo.Suffix(direction=pyo.Suffix.LOCAL)
        m.measurement_error.update((y, SEMIBATCH_NOISE[y.parent_component().name]) for y in m.experiment_outputs)


def semibatch_measurements(settings):
    return semibatch_model(SEMIBATCH_NOISE).at(SEMIBATCH_TRUTH).simulate(settings)


def semibatch_data():
    """Ten runs as in the example: the first measures all, the second the temperature, and the others that and B."""
    random = np.random.default_rng(0)
    settings = {f"Tc[{t}]": random.choice([300.0, 310, 320, 330, 340], 10) for t in (0, 10800)}
    data = semibatch_measurements(settings | {f"Fa[{t}]": random.choice([0.0005, 0.001], 10) for t in (0, 10800)})
    data.loc[1:, data.columns.str.match("Ca|Cc")] = np.nan
    data.loc[1, data.columns.str.match("Cb")] = np.nan
    return data


def semibatch_experiments(data, kind=SemiBatchExperiment):
    rows = data.fillna(0.0).to_dict("records")
    return [kind(_semibatch_record(row, number)) for number, row in enumerate(rows, start=1)]
