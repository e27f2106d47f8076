"""How often the verdict of a fit rejects a right model, and how often it names the error that was not declared.

python benchmarks/verdict.py [--campaigns COUNT] [--cases CASE ...]

The batches come from tests/support/laboratory.py. The vapour-liquid data have errors in the composition. The
heater has an error of the flow in each row, beside a shift of its thermometer in each run.
"""

import argparse
import re
import time
import zlib
from functools import cache

from common import report  # isort: split

import campaigns
import laboratory
import numpy as np
import pandas as pd
from laboratory import Errors

import pyomo_oed as oed

#: For each case: the errors, those that are declared, and the advice that is expected, as a regular expression.
BATCHES = {
    "right": (Errors(), Errors(), None),
    "declared": (Errors(rate=0.1, drift=0.012), Errors(rate=0.1, drift=0.012), None),
    "noisier": (Errors(analyser=0.03, probe=0.015), Errors(), "estimate_noise=True"),
    "rate": (Errors(rate=0.05), Errors(), r'"k1": RandomEffect'),
    "zero": (Errors(zero=0.02), Errors(), 'per="day"'),
    "drift": (Errors(drift=0.012), Errors(), r'drift=|"B": RandomEffect'),
    "charge and drift": (Errors(charge=0.05, drift=0.012), Errors(), r"RandomEffect|drift="),
    "clock": (Errors(clock=0.4), Errors(), r'"t": RandomEffect\([\d.]+, per="sample"'),
    "blunders": (Errors(bad_share=0.05), Errors(), "huber"),
}
MARGULES = {"A": 0.9, "B": 1.4}
EXCHANGER = {"UA": 0.6, "n": 0.8, "f": 2.5}


def equilibrium(x, p):
    """Return the pressure and the vapour's composition over a liquid with Margules's activity coefficients."""
    first = x["x"]
    second = 1 - first
    light = 100 * first * np.exp(second**2 * (p["A"] + 2 * (p["B"] - p["A"]) * first))
    heavy = 40 * second * np.exp(first**2 * (p["B"] + 2 * (p["A"] - p["B"]) * second))
    return {"P": light + heavy, "y": light / (light + heavy)}


@cache
def still():
    return oed.FunctionModel(equilibrium, inputs=["x"], parameters=MARGULES, noise={"P": 0.1, "y": 0.002})


def exchanger(x, p):
    """Return the outlet temperature and the pressure drop of a steam heater."""
    return {"T": 400 - 80 * np.exp(-p["UA"] * x["F"] ** (p["n"] - 1)), "dP": p["f"] * x["F"] ** 2}


@cache
def heater():
    return oed.FunctionModel(exchanger, inputs=["F"], parameters=EXCHANGER, noise={"T": 0.15, "dP": 0.02})


def campaign(case, random):
    """Return the model, the data, and the advice that is expected."""
    if case in BATCHES:
        errors, declared, advice = BATCHES[case]
        return campaigns.declare(declared), laboratory.campaign(errors, random), advice
    if case == "relative":
        data = laboratory.campaign(Errors(), random)
        data[["A", "B"]] *= random.normal(1, 0.05, (len(data), 2))
        return campaigns.declare(Errors()), data, r'relative=\{[^}]*"B"'
    if case == "flow":
        flows = np.tile([0.2, 0.6, 1.4], 6)
        true = exchanger({"F": flows * np.exp(random.normal(0, 0.03, len(flows)))}, EXCHANGER)
        true["T"] += np.repeat(random.normal(0, 0.5, 6), 3)
        data = {"F": flows, "T": random.normal(true["T"], 0.15), "dP": random.normal(true["dP"], 0.02)}
        return heater(), {**data, "run": np.repeat(range(6), 3)}, r'"F": RandomEffect\([^)]*per="sample"'
    x = np.linspace(0.05, 0.95, 20)
    true = equilibrium({"x": x + random.normal(0, 0.005, len(x))}, MARGULES)
    data = {"x": x, "P": random.normal(true["P"], 0.1), "y": random.normal(true["y"], 0.002)}
    return still(), data, r'"x": RandomEffect'


def outcomes(case, estimate_noise, count):
    """Return the percentage of campaigns with each outcome, and the milliseconds that a summary takes."""
    records = []
    for seed in range(count):
        model, data, advice = campaign(case, np.random.default_rng([zlib.crc32(case.encode()), seed]))
        fit = oed.fit(model, data, estimate_noise=estimate_noise)
        started = time.process_time()
        text = " ".join(str(fit).split())
        records.append(
            {
                "rejected": "does not fit" in text,
                "or doubted": "does not fit" in text or "is doubtful" in text,
                "advised rightly": bool(re.search(advice, text)) if advice else np.nan,
                "advised to scale": "estimate_noise=True" in text,
                "advised to declare": bool(re.search("RandomEffect|drift=|relative=", text)),
                "ms": 10 * (time.process_time() - started),
            }
        )
    return (100 * pd.DataFrame(records).mean()).round(1)


if __name__ == "__main__":
    cases = [*BATCHES, "relative", "flow", "composition"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--campaigns", type=int, default=200)
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    arguments = parser.parse_args()
    rows = {
        (case, "estimated" if estimate_noise else "stated"): outcomes(case, estimate_noise, arguments.campaigns)
        for case in arguments.cases
        for estimate_noise in (False, True)
    }
    print(pd.DataFrame(rows).T.to_string())
    report("right models that are rejected", "", "at most 1 %")
    report("right models that are rejected or doubted", "", "at most 5 %")
