"""A semi-batch reactor whose catalyst charge varies by 5 % from run to run.

The script plans eight runs, simulates them, and fits them twice: as if the charge were exact, and with its variation.
It then shows where the error of each parameter comes from.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_oed as oed

#: What the made-up laboratory measures with.
TRUTH = {"k1": 0.024, "E1": 6500, "k2": 0.0035, "E2": 8200}
#: What is known of the rig, besides the analyser's noise.
VARYING_CHARGE = {"catalyst": oed.RandomEffect(relative=0.05)}
#: The temperature in K, and the feed in mL/min.
GRID = oed.Grid({"T": range(310, 351, 5), "feed": [2, 4, 6, 8]})


def build():
    """Return the reactor. B is fed to A, and gives the product P on the catalyst. More B spoils P, without catalyst."""
    m = pyo.ConcreteModel("semibatch")
    m.t = ContinuousSet(bounds=(0, 120))  # min
    m.T = pyo.Param(initialize=330, mutable=True, units=pyo.units.K)
    m.feed = pyo.Param(initialize=4, mutable=True, units=pyo.units.mL / pyo.units.min)  # of B, at 5 mol/L
    m.catalyst = pyo.Param(initialize=2.0, mutable=True)  # g
    m.k1 = pyo.Param(initialize=0.02, mutable=True)  # L² / (mol g min), at 330 K
    m.k2 = pyo.Param(initialize=0.004, mutable=True)  # L / (mol min), at 330 K
    m.E1 = pyo.Param(initialize=6000, mutable=True)  # K
    m.E2 = pyo.Param(initialize=8000, mutable=True)  # K
    m.V = pyo.Var(m.t)  # L
    m.A = pyo.Var(m.t)  # mol
    m.B = pyo.Var(m.t)  # mol
    m.P = pyo.Var(m.t)  # mol
    m.dV = DerivativeVar(m.V)
    m.dA = DerivativeVar(m.A)
    m.dB = DerivativeVar(m.B)
    m.dP = DerivativeVar(m.P)
    for state, value in ((m.V, 1), (m.A, 2), (m.B, 0), (m.P, 0)):
        state[0].fix(value)

    @m.Expression(m.t)
    def forming(m, t):
        return m.k1 * pyo.exp(m.E1 * (1 / 330 - 1 / m.T)) * m.catalyst * m.A[t] * m.B[t] / m.V[t] ** 2

    @m.Expression(m.t)
    def spoiling(m, t):
        return m.k2 * pyo.exp(m.E2 * (1 / 330 - 1 / m.T)) * m.P[t] * m.B[t] / m.V[t]

    m.volume = pyo.Constraint(m.t, rule=lambda m, t: m.dV[t] == m.feed / 1000)
    m.of_A = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.forming[t])
    m.of_B = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == 5 * m.dV[t] - m.forming[t] - m.spoiling[t])
    m.of_P = pyo.Constraint(m.t, rule=lambda m, t: m.dP[t] == m.forming[t] - m.spoiling[t])
    return m


def declare(m, random_effects=None):
    """Say which components are the inputs, the parameters and the outputs, and what varies from run to run."""
    return oed.ProcessModel(
        m,
        inputs=[m.T, m.feed],
        parameters=[m.k1, m.E1, m.k2, m.E2],
        outputs=[m.A, m.P],
        sample_times=[20, 40, 60, 80, 100, 120],
        noise=0.005,
        relative=True,
        random_effects=random_effects,
    )


def main():
    model = declare(build(), VARYING_CHARGE)
    plan = oed.DesignProblem(model, GRID).exact(8)
    print(plan, end="\n\n")

    data = model.at(TRUTH).simulate(plan.run_sheet(), seed=1)  # in place of the laboratory
    ignoring = oed.fit(declare(build()), data)
    print("As if the charge were exact:", ignoring, sep="\n\n", end="\n\n")

    fit = oed.fit(model, data)
    print("With its variation:", fit, sep="\n\n", end="\n\n")
    print(f"The truth is {TRUTH}. The runs' charges were off by these shares:\n{fit.effects.round(3)}", end="\n\n")

    print(f"The errors that the plan promised, and their sources:\n{plan.precision().round(4).to_string()}")
    return plan, ignoring, fit


if __name__ == "__main__":
    main()
