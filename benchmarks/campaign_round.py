"""The time of a campaign's round, against one fit and one design of the same data.

python benchmarks/campaign_round.py [SEED ...]

The model is the pyomo.dae reactor of tests/support/flow_reactor.py, on two grids of 10,000 candidates. A round is
`tell`, `done` and `ask`; the last has no `ask`. The first `ask` comes before any data, and is timed apart.
"""

import sys
import tempfile

from common import report, timed  # isort: split

import flow_reactor as reactor
import numpy as np
from flow_laboratory import FlowLaboratory

import pyomo_oed as oed

#: Candidates that differ only in their residence time share a trajectory.
GRIDS = {
    "250 trajectories": reactor.grid(T=25, tau=40, feed=10),
    "2,000 trajectories": reactor.grid(T=80, tau=5, feed=25),
}
GOAL = oed.Goal(reactor.ERRORS)
FIT_OPTIONS = {"prior": reactor.PRIOR, "loss": reactor.LOSS}


def play_round(campaign, results):
    """Tell the results, and return the next sheet, or None if the campaign is done."""
    campaign.tell(results)
    return None if campaign.done else campaign.ask(reactor.BATCH)


def fit_and_design(model, grid, measured):
    """Do by hand the least that a round does."""
    fit = oed.fit(model, measured, **FIT_OPTIONS)
    return oed.DesignProblem(fit.model, grid).exact(reactor.BATCH, GOAL, previous=fit)


def time_campaign(grid, seed):
    """Print the times of each round of one campaign, and return those of the rounds and of their references."""
    laboratory = FlowLaboratory(seed)
    # Each has a model of its own, so that neither gains from code that was compiled for the other.
    model = reactor.dynamic_model()
    times = []
    with (
        tempfile.TemporaryDirectory() as folder,
        oed.Campaign(folder, reactor.dynamic_model(), grid, goal=GOAL, seed=seed, **FIT_OPTIONS) as campaign,
    ):
        sheet, seconds = timed(campaign.ask, reactor.BATCH)
        report("  the first ask", f"{seconds:.2f} s")
        # Like the campaign's, this model is solved once before its rounds are timed.
        oed.DesignProblem(model, grid).exact(reactor.BATCH, GOAL)
        while sheet is not None:
            sheet, seconds = timed(play_round, campaign, laboratory(sheet))
            measured = campaign.data.dropna(subset=["A", "B"], how="all")
            if measured.empty:
                continue
            _, reference = timed(fit_and_design, model, grid, measured)
            what = f"  after {laboratory.runs_made} runs: {seconds:.2f} s against {reference:.2f} s"
            report(what, f"{seconds / reference:.2f}")
            times.append((seconds, reference))
        report("  status", campaign.status)
    return times


def main(seeds):
    for name, grid in GRIDS.items():
        times = []
        for seed in seeds:
            print(f"{name}, seed {seed}")
            times += time_campaign(grid, seed)
        rounds, references = np.transpose(times)
        report(f"{name}: all rounds over all references", f"{rounds.sum() / references.sum():.2f}", "at most 2")
        report(f"{name}: the median round", f"{np.median(rounds / references):.2f}", "at most 2")
        report(f"{name}: the worst round", f"{np.max(rounds / references):.2f}", "at most 2")


if __name__ == "__main__":
    main([int(seed) for seed in sys.argv[1:]] or [0, 1, 2])
