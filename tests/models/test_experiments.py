"""Pyomo.DoE and parmest experiments."""

import numpy as np
import pandas as pd
import pytest
from flowsheets import by_ipopt
from helpers import snapshot
from pyomo.contrib.doe import DesignOfExperiments
from pyomo.contrib.parmest.examples.reactor_design.reactor_design import ReactorDesignExperiment
from pyomo.contrib.parmest.examples.rooney_biegler.rooney_biegler import RooneyBieglerExperiment
from pyomo.contrib.parmest.examples.semibatch.semibatch import SemiBatchExperiment
from pyomo.contrib.parmest.parmest import Estimator
from references import doe_reactor

import pyomo_oed as oed

from_experiment = oed.ProcessModel.from_experiment


def rooney_biegler(hour=5.0, y=15.6):
    return RooneyBieglerExperiment({"hour": hour, "y": y}, 0.1, {"asymptote": 15, "rate_constant": 0.5})


def test_rooney_biegler():
    model = from_experiment(rooney_biegler(), relative=True)
    np.testing.assert_allclose(model.information(), [[18957.7789, 4238.2717], [4238.2717, 947.5238]], atol=5e-5, rtol=0)
    result = oed.DesignProblem(model, oed.Box({"hour": (0, 10)})).solve("D")
    np.testing.assert_allclose(result.design, [[1.93216, 0.5], [10, 0.5]], atol=5e-6, rtol=0)
    assert result.converged and not result.certified and "rest on a search" in str(result)


def test_doe_reactor_agrees_with_pyomo_doe_and_stays_untouched():
    experiment = doe_reactor()
    before = snapshot(experiment.get_labeled_model())
    information = from_experiment(experiment, relative=True).information()
    assert np.log10(np.linalg.det(information)) == pytest.approx(19.29704, abs=1e-5)
    assert snapshot(experiment.model) == before
    with oed.embedded_ipopt():
        theirs = DesignOfExperiments(doe_reactor(), step=1e-4, scale_nominal_param_value=True).compute_FIM()
    np.testing.assert_allclose(information, theirs, rtol=1e-4)


def test_errors_are_paired_by_key_and_labels_give_the_nominal_values():
    m = doe_reactor().get_labeled_model()
    errors = {key.name: 0.01 * (1 + i) for i, key in enumerate(m.experiment_outputs)}
    m.measurement_error.clear()
    m.measurement_error.update((m.find_component(name), error) for name, error in reversed(errors.items()))
    m.unknown_parameters[m.A1] = 90.0
    model = from_experiment(m)
    assert m.A1.value == 84.79
    m.A1.fix(90)
    weighted = from_experiment(m, noise=1).jacobian().div(pd.Series(errors), axis=0)
    np.testing.assert_allclose(model.information(), weighted.T @ weighted, rtol=1e-9)


def test_parmest_reactor_asks_for_what_is_missing():
    data = pd.DataFrame([{"sv": 1.05, "caf": 10000, "ca": 3458.4, "cb": 1060.8, "cc": 1683.9, "cd": 1898.5}])
    experiment = ReactorDesignExperiment(data, 0)
    with pytest.raises(oed.ModelError, match="experiment_inputs.*inputs="):
        from_experiment(experiment)
    with pytest.raises(oed.ModelError, match="measurement_error.*ca, cb, cc, cd.*noise="):
        from_experiment(experiment, inputs=["sv", "caf"])
    m = experiment.get_labeled_model()
    model = from_experiment(experiment, inputs=[m.sv, "caf"], noise=10)
    declaration = {
        "inputs": {"sv": m.sv},
        "parameters": {i: m.component(f"k{i}") for i in "123"},
        "outputs": {s: m.component(f"c{s}") for s in "abcd"},
    }
    for parameter in declaration["parameters"].values():
        parameter.fix()
    np.testing.assert_allclose(model.jacobian({"sv": 1.5}), by_ipopt(m, declaration, {"sv": 1.5}), rtol=1e-6, atol=1e-4)


def test_parmest_semibatch():
    times = [f"{t}" for t in np.arange(1080.0, 21601, 1080)]
    data = {f"{name}_meas": dict.fromkeys(times, 1.0) for name in ("Ca", "Cb", "Cc", "Tr")}
    data.update(Ca0=1.0, Cb0=0.0, Cc0=0.0, Tc1=310, Tc2=330, Fa1=0.001, Fa2=0.002, experiment=1)
    experiment = SemiBatchExperiment(data)
    model = from_experiment(experiment, inputs={"t": "time"}, noise={"Ca": 0.01, "Cb": 0.01, "Cc": 0.01, "Tr": 0.1})
    assert oed.DesignProblem(model, oed.Box({"t": (0, 21600)})).solve().converged
    m = experiment.model
    for parameter in m.unknown_parameters:
        parameter.fix()
    m.Total_Cost_Objective.deactivate()
    outputs = {name: m.component(name)[5400] for name in ("Ca", "Cb", "Cc", "Tr")}
    expected = by_ipopt(
        m, {"parameters": {p.name: p for p in m.unknown_parameters}, "outputs": outputs}, {}, tolerance=1e-11
    )
    np.testing.assert_allclose(model.jacobian({"t": 5400}), expected, rtol=1e-4)


def test_parmest_estimates_without_executables():
    data = zip([1, 2, 3, 4, 5, 7], [8.3, 10.3, 19.0, 16.0, 15.6, 19.8])
    with oed.embedded_ipopt():
        _, theta = Estimator([rooney_biegler(*point) for point in data], obj_function="SSE").theta_est()
    assert dict(theta) == pytest.approx({"asymptote": 19.1426, "rate_constant": 0.5311}, abs=1e-4)  # Bates and Watts


def test_labelled_inputs_that_an_override_leaves_out_keep_their_values():
    experiment = doe_reactor()
    before = snapshot(experiment.get_labeled_model())
    some = from_experiment(experiment, inputs={"start": experiment.model.T[0]}).information({"start": 400})
    np.testing.assert_allclose(some, from_experiment(experiment).information({"T[0]": 400}))
    assert snapshot(experiment.model) == before
