"""DAEs of index above one."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples import saponification_reactions, saponification_thermo
from idaes.models.unit_models import CSTR
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_oed as oed


def with_states(end, **starts):
    """Return a model with a parameter k and these states, whose derivatives are called dx for x. None is left free."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end))
    m.k = pyo.Param(initialize=0.5, mutable=True)
    for name, start in starts.items():
        state = pyo.Var(m.t, initialize=start)
        m.add_component(name, state)
        m.add_component(f"d{name}", DerivativeVar(state, initialize=0))
        state[0].fix(start)
    return m


def pendulum():
    """Return a pendulum of unit length in Cartesian coordinates, under the gravity k. Its index is three."""
    m = with_states(1, x=0.6, y=-0.8, u=0, v=0)
    m.tension = pyo.Var(m.t, initialize=0.4)
    m.move_x = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.move_y = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.v[t])
    m.force_x = pyo.Constraint(m.t, rule=lambda m, t: m.du[t] == -m.tension[t] * m.x[t])
    m.force_y = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == -m.tension[t] * m.y[t] - m.k)
    m.length = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] ** 2 + m.y[t] ** 2 == 1)
    return m


def fast_equilibrium():
    """Return a ⇌ b → products, with b = 2 a at all times. Then b = 2 exp(-2 k t / 3)."""
    m = with_states(1, a=1, b=2)
    m.rate = pyo.Var(m.t, initialize=0)
    m.balance_a = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -m.rate[t])
    m.balance_b = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.rate[t] - m.k * m.b[t])
    m.equilibrium = pyo.Constraint(m.t, rule=lambda m, t: m.b[t] == 2 * m.a[t])
    return m


def heated_vessel():
    """Return a vessel that loses k T, and whose heating is left free."""
    m = with_states(1, T=3)
    m.heat = pyo.Var(m.t, initialize=0)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dT[t] == m.heat[t] - m.k * m.T[t])
    return m


def idaes_tank():
    """Return IDAES's dynamic CSTR of constant volume, which starts from its steady state."""
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=True, time_set=[0, 600], time_units=pyo.units.s)
    m.fs.thermo = saponification_thermo.SaponificationParameterBlock()
    with oed.mutable_params("arrhenius"):
        m.fs.kinetics = saponification_reactions.SaponificationReactionParameterBlock(property_package=m.fs.thermo)
    m.fs.tank = CSTR(property_package=m.fs.thermo, reaction_package=m.fs.kinetics, has_holdup=True)
    fix_controls(m.fs.tank)
    m.fs.fix_initial_conditions()
    return m


def fix_controls(tank):
    tank.inlet.flow_vol.fix(1e-3)
    tank.inlet.temperature.fix(303.15)
    tank.inlet.pressure.fix(101325)
    tank.volume.fix(0.05)
    for species, value in {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 0, "Ethanol": 0}.items():
        tank.inlet.conc_mol_comp[:, species].fix(value)


def declare_tank(m, **inputs):
    tank = m.fs.tank
    return oed.ProcessModel(
        m,
        inputs={"flow": tank.inlet.flow_vol, **inputs},
        parameters=[m.fs.kinetics.arrhenius],
        outputs={"NaOH": tank.outlet.conc_mol_comp[600, "NaOH"]},
    )


def discretise(m):
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=6, ncp=3)
    return m
