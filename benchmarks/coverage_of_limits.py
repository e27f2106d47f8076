"""How often the 95 % limits hold the truth under a laboratory's errors, and how often the right model is rejected.

python benchmarks/coverage_of_limits.py FILE [--seeds FIRST STOP] [--cases all:stated ...] [--table]

The campaigns come from tests/support/laboratory.py, which uses nothing of the package. Each outcome is appended to FILE
as a line of JSON, and those that are already there are not repeated. So a run can be interrupted and resumed.
The cases take turns, and --table prints the results so far.
"""

import argparse
import json
import time
import warnings
from dataclasses import asdict
from pathlib import Path

from common import report  # isort: split

import campaigns
import laboratory
import pandas as pd

CASES = [f"{kind}:{treatment}" for kind in campaigns.LABORATORIES for treatment in ("stated", "estimated", "ignored")]
CASES.append("variation:prior")
#: Ignored errors miss 95 % by so much that these campaigns are enough to show it.
IGNORED_CAMPAIGNS = 200


def read_records(path):
    """Return the outcomes that the file holds."""
    if not path.exists():
        return []
    return [json.loads(line) for line in path.read_text().splitlines()]


def run_campaign(case, seed):
    """Return the record of one campaign. A fit that raises an error counts as one whose limits miss."""
    record = {"case": case, "seed": seed, "error": None}
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcome = campaigns.outcome(*case.split(":"), seed)
        except Exception as error:
            outcome = campaigns.Outcome([False] * len(laboratory.TRUTH), is_rejected=False, is_converged=False)
            record["error"] = repr(error)
    record["warnings"] = [str(warning.message) for warning in caught]
    record["seconds"] = round(time.process_time() - started, 4)
    return record | asdict(outcome)


def run(path, cases, seeds):
    """Append the outcomes that the file lacks."""
    done = {(record["case"], record["seed"]) for record in read_records(path)}
    with path.open("a") as file:
        for seed in seeds:
            for case in cases:
                if (case, seed) in done or (case.endswith("ignored") and seed >= IGNORED_CAMPAIGNS):
                    continue
                print(json.dumps(run_campaign(case, seed)), file=file, flush=True)


def table(path):
    """Return, for each case, the percentages of limits that hold and of verdicts that reject, and what went wrong."""
    records = pd.DataFrame(read_records(path))
    rows = {}
    for case, group in records.groupby("case", sort=False):
        shares = 100 * pd.DataFrame(group["holds"].tolist(), columns=list(laboratory.TRUTH)).mean()
        rows[case] = {
            "campaigns": len(group),
            **shares.round(1),
            "rejected": round(100 * group["is_rejected"].mean(), 2),
            "unconverged": (~group["is_converged"]).sum(),
            "raised": group["error"].notna().sum(),
            "warned": group["warnings"].map(bool).sum(),
            "ms a fit": round(1000 * group["seconds"].mean()),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", type=Path)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 2000], metavar=("FIRST", "STOP"))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES, metavar="KIND:TREATMENT")
    parser.add_argument("--table", action="store_true", help="only print the results so far")
    arguments = parser.parse_args()
    if not arguments.table:
        run(arguments.file, arguments.cases, range(*arguments.seeds))
    print(table(arguments.file).to_string())
    report("limits that hold, with stated sizes or a prior", "", "93 to 97 %")
    report("limits that hold, with estimated sizes", "", "at least 92 %")
    report("right models that are rejected", "", "at most 1 %")
