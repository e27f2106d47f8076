"""The best next runs of an exothermic fed-batch reactor: a feed in steps, and a jacket temperature in ramps.

B is fed to A. Each run must keep below a safe temperature, fit into the vessel, and ask no more of the thermostat
than it can do. The script saves fed_batch.png.
"""

from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_oed as oed

HOTTEST, STEP, RAMP = 345, 10, 20  # K, min, min


def build():
    u = pyo.units
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 120))  # min
    m.k = pyo.Param(initialize=0.02, mutable=True)  # L / (mol min), at 320 K
    m.E = pyo.Param(initialize=7000, mutable=True)  # K
    m.heat = pyo.Param(initialize=20, mutable=True)  # K L / mol
    m.cooling = pyo.Param(initialize=0.08, mutable=True)  # L / min
    m.feed, m.jacket = pyo.Var(m.t, initialize=0, units=u.mL / u.min), pyo.Var(m.t, initialize=300, units=u.K)
    m.V, m.A, m.B = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)  # L, mol, mol
    m.T = pyo.Var(m.t, bounds=(None, HOTTEST))
    m.dV, m.dA, m.dB, m.dT = (DerivativeVar(state) for state in (m.V, m.A, m.B, m.T))
    for state, value in ((m.V, 1), (m.A, 3), (m.B, 0), (m.T, 300)):
        state[0].fix(value)

    m.rate = pyo.Expression(
        m.t, rule=lambda m, t: m.k * pyo.exp(m.E * (1 / 320 - 1 / m.T[t])) * m.A[t] * m.B[t] / m.V[t]
    )
    m.volume = pyo.Constraint(m.t, rule=lambda m, t: m.dV[t] == m.feed[t] / 1000)
    m.of_A = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.rate[t])
    m.of_B = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == 5 * m.dV[t] - m.rate[t])

    @m.Constraint(m.t)
    def energy(m, t):
        return m.V[t] * m.dT[t] == m.heat * m.rate[t] + m.cooling * (m.jacket[t] - m.T[t]) + m.dV[t] * (295 - m.T[t])

    return m


def declare(m):
    return oed.ProcessModel(
        m,
        inputs={
            "feed": oed.Profile(m.feed, at=np.arange(0, 120, STEP)),
            "jacket": oed.Profile(m.jacket, at=np.arange(0, 121, RAMP), shape="ramps"),
        },
        parameters=[m.k, m.E, m.heat, m.cooling],
        outputs=[m.T, m.A],
        sample_times=np.arange(10, 121, 10),
        noise={"T": 0.3, "A": 0.05},
        relative=True,
    )


def limits(x):
    fits = STEP * sum(x["feed"]) <= 800  # mL
    return [fits, *(pyo.inequality(-RAMP, after - before, RAMP) for before, after in pairwise(x["jacket"]))]  # 1 K/min


BOX = oed.Box({"feed": (0, 25), "jacket": (285, 340)}, constraints=limits, resolution={"feed": 0.5, "jacket": 0.5})


def main():
    plan = oed.DesignProblem(declare(build()), BOX).exact(2)
    print(plan, plan.precision().round(4), sep="\n\n")
    oed.plot_profiles(plan).figure.savefig("fed_batch.png", dpi=80)
    return plan


if __name__ == "__main__":
    main()
