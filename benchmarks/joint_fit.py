"""One fit of two rigs: how often its limits hold the truth, how often it doubts a right model, and what it costs."""

import time

import numpy as np
from common import report
from two_rigs import RUNS, TRUTH, VARYING, batch, joint, tank

import pyomo_oed as oed
from pyomo_oed.fitting.diagnosis.driver import DOUBTFUL, diagnose
from pyomo_oed.fitting.result import inference_of

#: The simulated campaigns of each case.
CAMPAIGNS = 300


def fit_and_seconds(model, data):
    started = time.process_time()
    fit = oed.fit(model, data)
    return fit, time.process_time() - started


def study(title, of_batch):
    model = joint(of_batch)
    rigs = {"batch": batch(**of_batch), "tank": tank()}
    truth = np.array(list(TRUTH.values()))
    holds = []
    doubts = []
    together = 0.0
    apart = 0.0
    for seed in range(CAMPAIGNS):
        data = model.at(TRUTH).simulate(RUNS, seed=seed)
        fit, seconds = fit_and_seconds(model, data)
        together += seconds
        holds.append((fit.parameters["lower"] < truth) & (truth < fit.parameters["upper"]))
        doubts.append(diagnose(inference_of(fit)).p_value < DOUBTFUL)
        if seed % 10 == 0:
            for rig, rows in data.groupby("rig"):
                apart += 10 * fit_and_seconds(rigs[rig], rows.drop(columns="rig").dropna(axis=1))[1]
    report(f"{title}: the 95 % limits hold the truth", f"{np.mean(holds):.1%}", "95 %")
    report(f"{title}: the right model is doubted", f"{np.mean(doubts):.1%}", "at most 5 %")
    report(f"{title}: CPU time over that of a fit of each rig", f"{together / apart:.1f}")


if __name__ == "__main__":
    study("Independent noise", {})
    study("With an effect and drift", VARYING)
