"""What a user declares of the reactor in `flow_laboratory`. Tests and benchmarks of campaigns share this.

laboratory = FlowLaboratory(seed)
campaign = oed.Campaign(folder, dynamic_model(), GRID, goal=oed.Goal(ERRORS), prior=PRIOR, loss=LOSS)
while not campaign.done:
    campaign.tell(laboratory(campaign.ask(BATCH)))
"""

import flow_laboratory as rig
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_oed as oed

#: The lowest and the highest setting of each input.
RANGES = {"T": (320.0, 400.0), "tau": (1.0, 20.0), "feed": (0.4, 1.0)}
#: The number of each input's levels in `GRID`.
LEVELS = {"T": 17, "tau": 20, "feed": 3}
PRIOR = oed.Prior(
    rig.FIRST_GUESS,
    factor={"k1": rig.RATE_FACTOR, "k2": rig.RATE_FACTOR},
    sd={"E1": rig.ENERGY_SD, "E2": rig.ENERGY_SD},
)
#: The standard errors that are good enough, for `Goal`. Most truths need 30 to 70 runs for them.
ERRORS = {"k1": 0.008, "k2": 0.0008, "E1": 0.6, "E2": 2.5}
LOSS = "huber"
#: So many runs are asked for at a time.
BATCH = 4

_EFFECTS = {"T": oed.RandomEffect(rig.THERMOSTAT_SD), "k1": oed.RandomEffect(relative=rig.ACTIVITY_SD)}


def grid(**levels):
    """Return the grid with so many evenly spaced levels of each input."""
    return oed.Grid({name: np.linspace(*RANGES[name], count) for name, count in levels.items()})


GRID = grid(**LEVELS)


def dynamic_model():
    """Return the model in pyomo.dae, with the residence time as its ContinuousSet."""
    m = pyo.ConcreteModel()
    m.tau = ContinuousSet(bounds=(0, RANGES["tau"][1]))
    m.T = pyo.Param(initialize=rig.REFERENCE_TEMPERATURE, mutable=True)
    m.feed = pyo.Param(initialize=1.0, mutable=True)
    for name, guess in rig.FIRST_GUESS.items():
        m.add_component(name, pyo.Param(initialize=guess, mutable=True))
    m.A = pyo.Var(m.tau)
    m.B = pyo.Var(m.tau)
    m.dA = DerivativeVar(m.A)
    m.dB = DerivativeVar(m.B)

    warmth = (1 / rig.REFERENCE_TEMPERATURE - 1 / m.T) / rig.GAS_CONSTANT
    k1 = m.k1 * pyo.exp(m.E1 * warmth)
    k2 = m.k2 * pyo.exp(m.E2 * warmth)
    m.balance_of_A = pyo.Constraint(m.tau, rule=lambda m, t: m.dA[t] == -k1 * m.A[t])
    m.balance_of_B = pyo.Constraint(m.tau, rule=lambda m, t: m.dB[t] == k1 * m.A[t] - k2 * m.B[t])
    m.inlet = pyo.Constraint(expr=m.A[0] == m.feed)
    m.B[0].fix(0)
    return oed.ProcessModel(
        m,
        inputs=[m.T, m.tau, m.feed],
        parameters=[m.k1, m.k2, m.E1, m.E2],
        outputs=[m.A, m.B],
        noise=rig.ANALYSER_SD,
        random_effects=_EFFECTS,
    )
