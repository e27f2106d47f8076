"""A heater with a lagging probe, integrated or as a recursion; and in NumPy, where it is linear in the steps."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.linalg import expm

import pyomo_oed as oed

#: The loss to the room, the probe's speed and the heater's gain.
THETA, HORIZON, CAP = np.array([0.15, 0.6, 1.0]), 60.0, 4.0


def heater(steps, integrated=True, cap=CAP, probe_cap=None, only_the_gain=False, every=1):
    """The input u is the power in each step. The probe is read at the end of each, and the core has a cap."""
    m, times = pyo.ConcreteModel(), np.linspace(0, HORIZON, steps + 1).tolist()
    m.p = pyo.Param(range(3), initialize=dict(enumerate(THETA)), mutable=True)
    m.t = ContinuousSet(bounds=(0, HORIZON)) if integrated else pyo.RangeSet(0, steps - 1)
    m.u, m.core, m.probe = pyo.Var(m.t, initialize=0.1), pyo.Var(m.t, bounds=(None, cap)), pyo.Var(m.t)
    m.probe.setub(probe_cap)
    if integrated:
        m.dcore, m.dprobe = DerivativeVar(m.core), DerivativeVar(m.probe)
        m.core[0].fix(0)
        m.probe[0].fix(0)

    def rate(name, t):
        own = m.component(name)
        return m.component(f"d{name}")[t] if integrated else (own[t] - (own[t - 1] if t else 0)) * steps / HORIZON

    m.heat = pyo.Constraint(m.t, rule=lambda m, t: rate("core", t) == m.p[2] * m.u[t] - m.p[0] * m.core[t])
    m.lag = pyo.Constraint(m.t, rule=lambda m, t: rate("probe", t) == m.p[1] * (m.core[t] - m.probe[t]))
    profile = oed.Profile(m.u, times[:-1:every] if integrated else range(0, steps, every))
    samples = times[1:] if integrated else None
    if only_the_gain:
        return oed.ProcessModel(m, inputs={"u": profile}, parameters=[m.p[2]], outputs=[m.probe[m.t.last()]])
    return oed.ProcessModel(
        m, inputs={"u": profile}, parameters=[m.p], outputs=[m.probe], sample_times=samples, relative=True
    )


def responses(steps, integrated=True, theta=None):
    """To each step alone: the probe's relative sensitivities (times, parameters, steps), and the core."""
    length, slopes = HORIZON / steps, []
    for loss, speed, gain in (THETA if theta is None else theta) * (1 + 1e-20j * np.eye(3)):
        rates = length * np.array([[-loss, 0, gain], [speed, -speed, 0], [0, 0, 0]])
        step = expm(rates) if integrated else np.linalg.inv(np.eye(3) - rates)
        pulse = np.array([np.linalg.matrix_power(step[:2, :2], k) @ step[:2, 2] for k in range(steps)])
        lag = np.arange(steps)[:, None] - np.arange(steps)
        states = pulse[lag] * (lag >= 0)[:, :, None]
        slopes.append(states[:, :, 1].imag / 1e-20)
    return np.stack(slopes, axis=1), states[:, :, 0].real


def log_det(slopes, power):
    return np.linalg.slogdet((slopes @ power).T @ (slopes @ power))[1]
