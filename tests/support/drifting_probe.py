"""A first-order reaction with a probe and a chromatograph that drift, of which tests/data holds a run sheet."""

from pathlib import Path

import pyomo.environ as pyo

import pyomo_oed as oed

u = pyo.units
SHEET = Path(__file__).parents[1] / "data" / "run_sheet_with_drift.csv"
SENSORS = {
    "probe": oed.Sensor("B", noise=oed.Noise(drift=0.02, correlation_time=0.75 * u.hour)),
    "GC": oed.Sensor(["A", "B"], noise=oed.Noise(0.01, relative={"B": 0.02}, drift={"A": 4 * u.mmol / u.L})),
}


def decay(noise=0.05):
    m = pyo.ConcreteModel()
    m.t = pyo.Param(initialize=1, mutable=True, units=u.min)
    m.k = pyo.Param(initialize=0.05, mutable=True, units=1 / u.min)
    m.charge = pyo.Param(initialize=2, mutable=True, units=u.mol / u.L)
    m.A = pyo.Var(initialize=1, units=u.mol / u.L)
    m.B = pyo.Var(initialize=1, units=u.mol / u.L)
    m.decay = pyo.Constraint(expr=m.charge * pyo.exp(-m.k * m.t) == m.A)
    m.balance = pyo.Constraint(expr=m.charge == m.A + m.B)
    return oed.ProcessModel(m, inputs=[m.t], parameters=[m.charge, m.k], outputs=[m.A, m.B], noise=noise)


def plan_with_sensors(model=None):
    sampling = oed.Sampling(per_run=1, sensors=SENSORS)
    return oed.DesignProblem(model or decay(), oed.Grid({"t": [5, 20, 60]}), sampling=sampling).exact(2)
