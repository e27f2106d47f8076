"""What a fit's summary says of made-up errors whose kind and size are known."""

import re

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import signal, stats

import pyomo_oed as oed

VARYING_RATE = {"k": oed.RandomEffect(relative=0.1)}


def decay(x, p):
    return p["a"] * np.exp(-p["k"] * x["t"])


def declare(function=decay, noise=0.01, **options):
    return oed.FunctionModel(function, inputs=["t"], parameters={"a": 2, "k": 0.5}, noise=noise, **options)


def batches(count=12, samples=15, rate=0.0, drift=0.0, noise=0.01, seed=0):
    """Return decays with a relative spread of the rate, and a drift whose correlation time is 1."""
    random = np.random.default_rng(seed)
    times, step = np.linspace(0.1, 6, samples, retstep=True)
    memory = np.exp(-step)
    shocks = random.normal(0, drift, (count, samples))
    shocks[:, 1:] *= np.sqrt(1 - memory**2)
    y = 2 * np.exp(-0.5 * np.exp(random.normal(0, rate, (count, 1))) * times) + signal.lfilter(
        [1], [1, -memory], shocks
    )
    runs = np.repeat(np.arange(count) + 1, samples)
    return pd.DataFrame({"run": runs, "t": np.tile(times, count), "y": random.normal(y, noise).ravel()})


def summary(model, data, **options):
    return " ".join(str(oed.fit(model, data, **options)).split())


def advised(model, data, **options):
    """Return the arguments of the model that the summary advises, by running its lines of code."""
    lines = re.findall(r"^ +((?:random_effects|noise)=.*)$", str(oed.fit(model, data, **options)), re.MULTILINE)
    return eval(f"dict({', '.join(lines)})", vars(oed).copy())


def test_good_readings_of_a_probe_do_not_hide_bad_samples():
    def both(x, p):
        return {"P": p["a"] * x["t"], "I": 0.1 * p["a"] * x["t"]}

    model = oed.FunctionModel(both, inputs=["t"], parameters={"a": 1}, noise=0.01)
    t = np.linspace(0.1, 1, 300)
    probe = pd.DataFrame({"t": t, "P": t + 0.008 * np.resize([1, -1], 300)})
    for misses, finding in [([1] * 6, "I lie to one side"), ([1, -1] * 3, "4.5 times in I")]:
        samples = pd.DataFrame({"t": t[::50], "I": 0.1 * t[::50] + 0.045 * np.array(misses)})
        fit = oed.fit(model, pd.concat([probe, samples], ignore_index=True))
        text = " ".join(str(fit).split())
        assert fit.p_value > 0.05 and "does not fit" in text and finding in text


@pytest.mark.parametrize("estimate_noise", [False, True])
def test_the_advised_declaration_can_be_pasted_and_mends_the_fit(estimate_noise):
    data = batches(count=20, samples=12, rate=0.15, drift=0.02)
    text = summary(declare(), data, estimate_noise=estimate_noise)
    assert "does not fit" in text and "estimate_noise=True" not in text and "wrong form of the model" in text
    arguments = advised(declare(), data, estimate_noise=estimate_noise)
    assert arguments["random_effects"]["k"].relative == pytest.approx(0.15, rel=0.35)
    assert arguments["noise"].drift == pytest.approx(0.02, rel=0.35)
    assert 0.4 < arguments["noise"].correlation_time < 2.5
    assert "does not fit" not in summary(declare(**arguments), data, estimate_noise="each")


def test_the_curvature_of_a_large_shift_is_not_taken_for_a_drift():
    assert list(advised(declare(), batches(rate=0.3))) == ["random_effects"]


def test_a_shift_between_days_is_told_from_one_between_runs():
    data = batches()
    data["day"] = (data["run"] - 1) // 3
    data["y"] += np.array([0.03, -0.02, 0.0, -0.03])[data["day"]]
    effect = advised(declare(), data)["random_effects"]["y"]
    assert effect.per == "day" and effect.absolute == pytest.approx(0.025, rel=0.3)


def decay_and_wave(x, p):
    return {"y": decay(x, p), "z": p["a"] * np.sin(x["t"])}


def test_an_error_of_an_input_is_found_from_two_outputs_of_a_row():
    random = np.random.default_rng(0)
    t = np.linspace(0.1, 6, 30)
    true = decay_and_wave({"t": random.normal(t, 0.05)}, {"a": 2, "k": 0.5})
    data = {"t": t, "y": random.normal(true["y"], 0.01), "z": random.normal(true["z"], 0.01)}
    assert advised(declare(decay_and_wave), data)["random_effects"]["t"].absolute == pytest.approx(0.05, rel=0.3)


def saturation(x, p):
    return {"y": p["a"] * x["t"] / (p["k"] + x["t"]), "z": p["k"] * x["t"] ** 2}


@pytest.mark.parametrize("count", [8, 40])  # The second table has more rows than are searched.
def test_an_error_of_the_time_in_each_row_is_told_from_a_shift_between_runs(count):
    random = np.random.default_rng(0)
    data = batches(count, samples=6)
    model = declare(decay_and_wave)
    times = random.normal(data["t"], 0.05)
    data["y"] = random.normal(2 * np.exp(-0.5 * times), 0.01)
    data["z"] = random.normal(2 * np.sin(times), 0.01)
    assert "Number the rows in a new column 'sample'" in summary(model, data)
    arguments = advised(model, data)
    assert list(arguments["random_effects"]) == ["t"]
    assert arguments["random_effects"]["t"].absolute == pytest.approx(0.05, rel=0.25)
    pasted = declare(decay_and_wave, **arguments)
    assert "The model fits" in summary(pasted, data.assign(sample=range(len(data))))


def test_a_relative_error_of_an_input_is_found_beside_a_shift_between_runs():
    random = np.random.default_rng(0)
    data = batches(count=10, samples=5)
    true = saturation({"t": data["t"] * np.exp(random.normal(0, 0.03, 50))}, {"a": 2, "k": 0.5})
    data["y"] = random.normal(true["y"] + random.normal(0, 0.02, 11)[data["run"]], 0.002)
    data["z"] = random.normal(true["z"], 0.002)
    text = summary(declare(saturation, noise=0.002), data)
    size = re.search(r'"t": RandomEffect\(relative=([\d.]+), per="sample"', text)[1]
    assert float(size) == pytest.approx(0.03, rel=0.3) and '"y": RandomEffect' in text


def test_a_relative_noise_of_two_outputs_gets_one_declaration():
    random = np.random.default_rng(0)
    data = batches(count=8, samples=5)
    for name, values in saturation(data, {"a": 2, "k": 0.5}).items():
        data[name] = random.normal(values * random.normal(1, 0.03, 40), 0.01)
    text = summary(declare(saturation), data)
    sizes = eval(re.search(r"relative=(\{.*?\})", text)[1])
    assert sizes == pytest.approx({"y": 0.03, "z": 0.03}, rel=0.3) and "RandomEffect" not in text
    assert "The model fits" in summary(declare(saturation, oed.Noise(0.01, relative=sizes)), data)


def test_a_weak_sign_of_a_shift_does_not_displace_an_understated_noise():
    text = summary(declare(), batches(count=6, samples=5, rate=0.05, noise=0.03, seed=7))
    assert "estimate_noise=True" in text and "weak sign" in text and "may vary" in text


def test_an_effect_that_is_declared_too_small_gets_its_whole_size():
    model = declare(random_effects={"k": oed.RandomEffect(relative=0.02)})
    data = batches(count=20, samples=6, rate=0.1)
    assert "more than is declared" in summary(model, data)
    assert advised(model, data)["random_effects"]["k"].relative == pytest.approx(0.1, rel=0.35)


def test_many_runs_with_large_declared_effects_show_no_false_pattern():
    data = batches(count=300, samples=4, rate=0.3)
    data["day"] = data["run"] // 4
    data["y"] += np.random.default_rng(1).normal(0, 0.02, 76)[data["day"]]
    effects = {"k": oed.RandomEffect(relative=0.3), "y": oed.RandomEffect(0.02, per="day")}
    assert "The model fits" in summary(declare(random_effects=effects), data)


def test_a_drift_is_found_beside_a_declared_effect():
    arguments = advised(declare(random_effects=VARYING_RATE), batches(rate=0.1, drift=0.02))
    assert list(arguments) == ["noise"] and arguments["noise"].drift == pytest.approx(0.02, rel=0.35)


def test_each_sensor_is_judged_by_itself():
    sensors = {"probe": oed.Sensor(["y"], noise=0.01), "lab": oed.Sensor(["y"], noise=0.003)}
    probe = batches().assign(sensor="probe")
    probe["y"] += np.resize([0.02, -0.02], 13)[probe["run"]]
    data = pd.concat([probe, batches(samples=3, noise=0.003, seed=1).assign(sensor="lab")], ignore_index=True)
    text = summary(declare(), data, sampling=oed.Sampling(time="t", sensors=sensors))
    assert re.search(r"zero of y by the sensor probe varies .* Sensor: drift=0\.0(19|2)", text)


def test_readings_at_fixed_times_are_a_run():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 6))
    m.k = pyo.Var(initialize=0.5)
    m.a = pyo.Var(initialize=2)
    m.y = pyo.Var(m.t)
    m.rate = DerivativeVar(m.y)
    m.start = pyo.Constraint(expr=m.y[0] == m.a)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == -m.k * m.y[t])
    declared = {"inputs": [m.a], "parameters": [m.k], "outputs": [m.y], "noise": 0.01, "sample_times": [1, 2, 3, 4, 6]}
    random = np.random.default_rng(0)
    zeros = random.normal(0, 0.04, 12)
    data = {"a": 2.0, **{f"y[{t}]": random.normal(2 * np.exp(-t / 2) + zeros, 0.01) for t in declared["sample_times"]}}
    arguments = advised(oed.ProcessModel(m, **declared), data)
    assert arguments["random_effects"]["y"].absolute == pytest.approx(zeros.std(), rel=0.2)
    assert "The model fits" in summary(oed.ProcessModel(m, **declared, **arguments), data)


def test_misfits_that_no_shared_error_would_mend():
    data = batches()
    wrong_form = summary(declare(), data.assign(y=data["y"] + 0.1 * np.sin(data["t"])))
    assert "follow a curve along t" in wrong_form and "RandomEffect" not in wrong_form
    assert "If the noise is understated, use estimate_noise=True" in summary(declare(), batches(noise=0.03))
    relative = summary(declare(), data.assign(y=data["y"] * np.random.default_rng(1).normal(1, 0.05, len(data))))
    assert float(re.search(r"grows with its value.* relative=([\d.]+)", relative)[1]) == pytest.approx(0.05, rel=0.2)


def test_bad_readings_are_named_before_and_after_a_robust_fit():
    data = batches(seed=1).drop(columns="run")
    data.loc[[20, 77], "y"] += [0.2, -0.1]
    for estimate_noise in (False, True):
        assert re.search(r'in row 20, row 77\. .*loss="huber"', summary(declare(), data, estimate_noise=estimate_noise))
    robust = summary(declare(), data, loss="huber")
    assert "The model fits" in robust and "2 bad readings among 180" in robust and "y in row 20, y in row 77" in robust


def test_a_robust_loss_hides_no_shift():
    with pytest.warns(oed.OEDWarning, match="readings bad"):
        text = summary(declare(), batches(rate=0.15), loss="huber")
    assert "does not fit" in text and '"k": RandomEffect' in text and "fault of the whole run" in text


def test_one_output_without_runs_keeps_the_whole_level_for_its_one_test():
    data = batches(count=2).drop(columns="run")
    chi_square = oed.fit(declare(), data).chi_square
    for p_value, verdict in [(0.009, "does not fit"), (0.045, "is doubtful"), (0.055, "The model fits")]:
        text = summary(declare(noise=0.01 * np.sqrt(chi_square / stats.chi2.isf(p_value, 28))), data)
        assert verdict in text and "tests" not in text


def test_a_pattern_within_the_stated_noise_is_no_misfit():
    assert "closer than the noise allows" in summary(declare(), batches(rate=0.001, noise=0.0001))
    assert "does not fit" not in summary(declare(), batches(noise=0), estimate_noise=True)


def test_a_large_table_is_thinned_but_none_of_its_readings_escapes():
    data = batches(count=100, samples=130)
    data.loc[12345, "y"] += 0.1
    assert "1 reading of y stands out from the others, in row 12345" in summary(declare(), data)


def test_the_worst_of_many_outputs_is_found():
    def spectrum(x, p):
        return {f"y{i}": (1 + i) * decay(x, p) for i in range(40)}

    model = declare(spectrum)
    data = model.simulate({"t": np.linspace(0.1, 6, 20)})
    data["y33"] += np.resize([0.04, -0.04], 20)
    assert re.search(r"does not fit.* times in y33\. ", summary(model, data))


def test_a_function_may_refuse_other_values_of_its_inputs():
    def by_catalyst(x, p):
        return decay(x, p) * {1: 1.0, 2: 1.0}[x["catalyst"]]

    model = oed.FunctionModel(by_catalyst, inputs=["t", "catalyst"], parameters={"a": 2, "k": 0.5}, noise=0.01)
    data = batches(count=4, samples=5, rate=0.2)
    assert '"k": RandomEffect' in summary(model, data.assign(catalyst=data["run"] % 2 + 1))


def test_notes_on_sizes_and_runs():
    data = batches(count=8, samples=6, rate=0.1)
    model = declare(random_effects=VARYING_RATE)
    assert "48 measurements in 8 runs" in summary(model, data)
    assert "k, by run (8 runs): 10 %, as stated" in summary(model, data)
    assert "Check this: the data have no column 'run'" in summary(model, data.drop(columns="run"))
    fit = oed.fit(model, data, estimate_noise="each")
    size, lower, upper = 100 * fit.noise.loc["k", ["size", "lower", "upper"]]
    assert f"{size:.3g} %, estimated (95 % from {lower:.3g} % to {upper:.3g} %)" in str(fit)
    one_run = summary(model, batches(count=1), estimate_noise="each")
    assert "cannot determine the size of the random effect on k" in one_run and "keeps its stated size" in one_run
    copies = pd.concat([batches(count=1).assign(run=run) for run in range(4)], ignore_index=True)
    assert "cannot rule it out: the random effect on k" in summary(model, copies, estimate_noise="each")


def test_a_size_whose_part_others_have_taken_is_not_said_to_be_as_stated():
    data = batches(count=1, samples=12, seed=1).drop(columns="run")
    effects = {"a": oed.RandomEffect(relative=0.01), "k": oed.RandomEffect(relative=0.01), "t": oed.RandomEffect(0.01)}
    fit = oed.fit(declare(random_effects=effects), data, estimate_noise="each")
    assert (fit.noise.loc[list(effects), "size"] == 0).any()
    text = " ".join(str(fit).split())
    assert "fit.model keeps the stated size, or the most" in text and "keeps its stated size" not in text


def test_the_data_are_not_blamed_for_what_a_bound_does_to_a_prior():
    data = batches(count=2)
    prior = oed.Prior({"k": 0.4, "a": 2}, sd={"k": 0.02, "a": 1})
    for bounds in [(0.5, 0.5), (0.505, 1)]:
        text = summary(declare(), data, prior=prior, bounds={"k": bounds})
        assert "The bounds hold k far from the prior" in text and "conflict" not in text
    wrong_in_both = oed.Prior({"k": 0.4, "a": 1.5}, sd={"k": 0.02, "a": 0.1})
    text = summary(declare(), data, prior=wrong_in_both, bounds={"k": (0.5, 0.5)})
    assert "most in a (they pull it up from 1.5)." in text


def test_a_note_on_the_bias_of_many_short_runs():
    model = declare(random_effects={"k": oed.RandomEffect(relative=0.4)}, noise=0.1)
    text = summary(model, batches(count=500, samples=3, rate=0.4, noise=0.1))
    assert re.search(r"random effects make .*k too \w+ by about .* is likelier", text)


def test_a_conflict_with_the_prior_is_no_misfit_of_the_model():
    data = batches(count=2)
    agreeing = summary(declare(), data, prior=oed.Prior({"k": 0.5, "a": 2}, sd={"k": 0.0005, "a": 1}))
    assert "conflict" not in agreeing and re.search(r"hardly moved .*: k \(9\d %\)\.", agreeing)
    conflicting = summary(declare(), data, prior=oed.Prior({"k": 0.6, "a": 2}, sd={"k": 0.02, "a": 1}))
    assert "The model fits" in conflicting and "most in k (they pull it down from 0.6)." in conflicting
    overruling = summary(declare(), data, prior=oed.Prior({"k": 0.1}, sd=0.0005))
    assert "cannot be judged" in overruling and "conflict with the prior" in overruling
