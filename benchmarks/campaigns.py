"""Whole campaigns on a simulated flow reactor: whether they stop, whether their limits hold, and the runs they use.

python benchmarks/campaigns.py [COUNT [FIRST_SEED]] [--cases declared order ...] [--processes N] [--records FILE]

The laboratory is that of tests/support/flow_laboratory.py, which uses nothing of the package. Each seed has its own
truth. Beside each campaign, a Sobol sequence on the same grid and laboratory is run in the same batches and fitted in
the same way, until its errors meet the goal. It need not pass a test of the model, as the campaign must.

With --records, each outcome is appended to FILE as a line of JSON, and those that are already there are not repeated.
"""

import argparse
import functools
import json
import multiprocessing
import os
import tempfile
import time
import warnings
from pathlib import Path

from common import report  # isort: split

import flow_reactor as reactor
import numpy as np
import pandas as pd
from flow_laboratory import FIRST_GUESS, FlowLaboratory
from scipy.stats import qmc
from tqdm import tqdm

import pyomo_oed as oed

#: The laboratory's options in each case. Those that name a mechanism do not follow the model that is fitted.
CASES = {
    "declared": {},
    "unreliable": {"failure_rate": 0.05},
    "order": {"mechanism": "order"},
    "reversible": {"mechanism": "reversible"},
}
GOAL_MET = "goal met"
#: A campaign that is ended by this limit has not stopped by itself.
MAX_RUNS = 200
#: The Sobol sequence has this many runs, which is a power of two.
SOBOL_RUNS = 2048
#: To save fits, the Sobol plan makes half of the runs that seem to be missing at once, but grows by at most this share.
MOST_GROWTH = 0.3


@functools.cache
def declared_model():
    """Return the model, which is read and compiled once in each process."""
    return reactor.dynamic_model()


def limits_hold(fit, truth):
    """Return, by parameter, whether the fit's 95 % limits hold the truth. Without a fit, they do not."""
    if fit is None:
        return dict.fromkeys(truth, False)
    limits = fit.parameters
    return {name: bool(limits.loc[name, "lower"] <= truth[name] <= limits.loc[name, "upper"]) for name in truth}


def run_campaign(laboratory, seed):
    """Run the loop until it is done, and return its status and its last fit."""
    options = {"prior": reactor.PRIOR, "loss": reactor.LOSS, "max_runs": MAX_RUNS, "seed": seed, "workers": 1}
    goal = oed.Goal(reactor.ERRORS)
    with (
        tempfile.TemporaryDirectory() as folder,
        oed.Campaign(folder, declared_model(), reactor.GRID, goal=goal, **options) as campaign,
    ):
        while not campaign.done:
            campaign.tell(laboratory(campaign.ask(reactor.BATCH)))
        return campaign.status, campaign.fit


def sobol_sheet(seed):
    """Return a scrambled Sobol sequence on the levels of the campaign's grid."""
    points = qmc.Sobol(len(reactor.LEVELS), seed=seed).random(SOBOL_RUNS)
    sheet = {}
    for (name, count), shares in zip(reactor.LEVELS.items(), points.T):
        sheet[name] = np.linspace(*reactor.RANGES[name], count)[(shares * count).astype(int)]
    return pd.DataFrame(sheet)


def error_ratio(model, data):
    """Return the largest ratio of a fit's standard error to the allowed one. Without a fit, that is infinite."""
    measured = data.dropna()
    if measured.empty:
        return np.inf
    fit = oed.fit(model, measured, prior=reactor.PRIOR, loss=reactor.LOSS)
    return (fit.parameters["standard_error"] / pd.Series(reactor.ERRORS)).fillna(np.inf).max()


def run_sobol_plan(laboratory, seed):
    """Make the runs of a Sobol sequence, until their errors meet the goal or the sequence ends."""
    model = declared_model()
    sheet = sobol_sheet(seed)
    data = laboratory(sheet[: reactor.BATCH])
    while len(data) < len(sheet) and (ratio := error_ratio(model, data)) > 1:
        growth = min((ratio**2 - 1) / 2, MOST_GROWTH)
        batches = max(1, int(growth * len(data) / reactor.BATCH))
        data = pd.concat([data, laboratory(sheet[len(data) :][: batches * reactor.BATCH])])


def record_of(job):
    """Return what became of one campaign, and of the Sobol plan beside it. An exception counts as a status."""
    case, seed = job
    laboratory = FlowLaboratory(seed, **CASES[case])
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            status, fit = run_campaign(laboratory, seed)
        except Exception as error:
            status = f"raised {error!r}"
            fit = None
    record = {
        "case": case,
        "seed": seed,
        "status": status,
        "holds": limits_hold(fit, laboratory.truth),
        "runs": laboratory.runs_made,
        "lost": laboratory.runs_lost,
        "warnings": [str(warning.message) for warning in caught],
        "seconds": round(time.process_time() - started, 2),
    }
    if "mechanism" in CASES[case]:
        return record

    laboratory = FlowLaboratory(seed, **CASES[case])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", oed.OEDWarning)  # Its first fits have too few data.
        run_sobol_plan(laboratory, seed)
    return record | {"sobol_runs": laboratory.runs_made, "sobol_lost": laboratory.runs_lost}


def run(jobs, processes, path):
    """Return the records of the jobs. Those that the file lacks are computed, and appended to it."""
    stored = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    records = {(record["case"], record["seed"]): record for record in stored}
    missing = [job for job in jobs if job not in records]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Each core has its own process.
    with multiprocessing.get_context("spawn").Pool(processes) as pool, path.open("a") as file:
        for record in tqdm(pool.imap_unordered(record_of, missing), total=len(missing), disable=None):
            print(json.dumps(record), file=file, flush=True)
            records[record["case"], record["seed"]] = record
    return pd.DataFrame([records[job] for job in jobs])


def percent(share):
    return f"{100 * share:.1f} %"


def spread(counts):
    """Return the median of some numbers of runs, with their range."""
    return f"{counts.median():.0f} ({counts.min():.0f} to {counts.max():.0f})"


def report_case(case, records):
    """Print the figures of one case."""
    is_wrong = "mechanism" in CASES[case]
    print(f"\n{case}: {len(records)} campaigns")
    is_met = records["status"] == GOAL_MET
    if is_wrong:
        report("say wrongly that the goal is met", percent(is_met.mean()))
    else:
        report("stop by themselves with the goal met", percent(is_met.mean()), "at least 95 %")
    for status, seeds in records[~is_met].groupby("status")["seed"]:
        report(f"stop otherwise: {status}", percent(len(seeds) / len(records)), f"first at seed {seeds.min()}")
    report("warn", percent(records["warnings"].map(bool).mean()))
    report("processor seconds a campaign", f"{records['seconds'].mean():.1f}")
    report("runs used, median and range", spread(records["runs"]))
    report("runs lost, median and range", spread(records["lost"]))
    report("share of all runs that is lost", percent(records["lost"].sum() / records["runs"].sum()))
    if is_wrong:
        return

    report("Sobol plan: runs used, median and range", spread(records["sobol_runs"]))
    report("Sobol plan: runs lost, median and range", spread(records["sobol_lost"]))
    report("Sobol plan: median multiple of the runs", f"{(records['sobol_runs'] / records['runs']).median():.1f}")
    holds = pd.DataFrame(records["holds"].tolist())
    for name in FIRST_GUESS:
        report(f"final 95 % limits that hold the true {name}", percent(holds[name].mean()), "at least 90 %")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("count", type=int, nargs="?", default=200)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=["declared", "order"])
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--records", type=Path, metavar="FILE")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.count)
    jobs = [(case, seed) for case in arguments.cases for seed in seeds]
    with tempfile.TemporaryDirectory() as folder:
        records = run(jobs, arguments.processes, arguments.records or Path(folder, "records.jsonl"))
    for case, group in records.groupby("case", sort=False):
        report_case(case, group)


if __name__ == "__main__":
    main()
