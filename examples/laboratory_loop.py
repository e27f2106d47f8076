"""The whole loop: read earlier runs, estimate, plan twelve more under a budget, and check the promised precision.

Usage: python examples/laboratory_loop.py [folder for the run sheet and the plots]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.contrib.parmest.experiment import Experiment
from pyomo.contrib.parmest.parmest import Estimator

import pyomo_oed as oed

NOISE = 0.01


class Hydrolysis(Experiment):
    """One steady state of a stirred tank with a first-order reaction. `ester` is the unreacted fraction."""

    def __init__(self, run, theta):
        self.run, self.theta = run, theta

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.temperature = pyo.Var(initialize=self.run["temperature"], units=pyo.units.K)
        m.residence_time = pyo.Var(initialize=self.run["residence_time"], units=pyo.units.min)
        m.k_320 = pyo.Var(initialize=self.theta["k_320"], bounds=(1e-4, 10), units=1 / pyo.units.min)
        m.energy = pyo.Var(initialize=self.theta["energy"], bounds=(1, 200), units=pyo.units.kJ / pyo.units.mol)
        m.fix_all_vars()
        m.ester = pyo.Var(initialize=0.5, bounds=(0, 1))
        gas_constant = 8.314e-3 * pyo.units.kJ / pyo.units.mol / pyo.units.K
        rate = m.k_320 * pyo.exp(m.energy / gas_constant * (1 / (320 * pyo.units.K) - 1 / m.temperature))
        m.balance = pyo.Constraint(expr=1 - m.ester == rate * m.residence_time * m.ester)
        labels = {
            "experiment_inputs": [(m.temperature, None), (m.residence_time, None)],
            "experiment_outputs": [(m.ester, self.run["ester"])],
            "measurement_error": [(m.ester, NOISE)],
            "unknown_parameters": [(p, pyo.ComponentUID(p)) for p in (m.k_320, m.energy)],
        }
        for name, entries in labels.items():
            m.add_component(name, pyo.Suffix(direction=pyo.Suffix.LOCAL))
            m.component(name).update(entries)
        return m


def estimate(runs, start):
    with oed.embedded_ipopt():
        experiments = [Hydrolysis(run, start) for run in runs.to_dict("records")]
        return dict(Estimator(experiments, obj_function="SSE_weighted").theta_est()[1])


def hours(runs):
    """Five residence times to reach the steady state, and half an hour for the analysis."""
    return 5 * runs["residence_time"] / 60 + 0.5


def write_plots(plan, weights, so_far, folder):
    figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
    oed.plot_design(plan, ax=axes[0, 0])
    oed.plot_sensitivity(weights, ax=axes[0, 1])
    oed.plot_convergence(weights, ax=axes[1, 0])
    oed.plot_ellipses({"so far": so_far, "with the plan": plan}, ax=axes[1, 1])
    figure.savefig(folder / "plan.png", dpi=80)
    plt.close(figure)


def refitted_errors(model, runs, theta, repeats):
    """The spread of parmest's estimates over simulated campaigns."""
    truth = [model.predict(run)["ester"] for run in runs.to_dict("records")]
    random = np.random.default_rng(0)
    return pd.DataFrame(estimate(runs.assign(ester=random.normal(truth, NOISE)), theta) for _ in range(repeats)).std()


def main(folder="plan", repeats=100):
    folder = Path(folder)
    folder.mkdir(exist_ok=True)
    earlier = oed.read_table(Path(__file__).with_name("earlier_runs.csv")).rename(columns=str.lower)
    theta = estimate(earlier, {"k_320": 0.1, "energy": 40})

    model = oed.ProcessModel.from_experiment(Hydrolysis(earlier.iloc[0], theta))
    problem = oed.DesignProblem(model, oed.Grid({"temperature": range(300, 351), "residence_time": range(2, 61)}))
    budgets = [oed.Budget(hours, total=24)]
    plan = problem.exact(12, previous=earlier, budgets=budgets)
    print(plan)

    sheet = plan.run_sheet(folder / "run_sheet.xlsx")
    plan.save(folder / "plan.json")
    write_plots(plan, problem.solve(previous=earlier, runs=12, budgets=budgets), problem.evaluate(earlier), folder)

    runs = pd.concat([earlier, sheet])[["temperature", "residence_time"]]
    precision = plan.precision().assign(refitted=refitted_errors(model, runs, theta, repeats))
    print(f"\nExpected standard errors, and the spread of {repeats} refits of simulated data\n{precision}")
    return plan, precision


if __name__ == "__main__":
    main(*sys.argv[1:2])
