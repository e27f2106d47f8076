"""Flowsheets of IDAES's own units. Each function returns the initialised model, its declaration and a grid."""

import nrtl_flash
import numpy as np
import pyomo.environ as pyo
import recycle
from idaes.core import FlowsheetBlock
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.properties.modular_properties.examples.BT_PR import configuration
from idaes.models.unit_models import CSTR, PFR, Flash

import pyomo_oed as oed
from pyomo_oed.ipopt.plugin import EmbeddedIpopt
from pyomo_oed.ipopt.watertap import WaterTapIpopt


def cstr():
    m = recycle.with_chemistry(dynamic=False)
    m.fs.unit = unit = CSTR(**recycle.reactor_options(m))
    recycle.fix_feed(unit.inlet)
    unit.volume.fix(1.5e-3)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[unit.outlet.temperature[0]] = 1e-2
    unit.default_initializer().initialize(unit)
    declaration = {
        "inputs": {
            "T": unit.inlet.temperature,
            "flow": unit.inlet.flow_vol,
            "NaOH": unit.inlet.conc_mol_comp[:, "NaOH"],
        },
        "parameters": recycle.kinetics(m),
        "outputs": {"c": pyo.Reference(unit.outlet.conc_mol_comp[:, "Ethanol"]), "T_out": unit.outlet.temperature},
    }
    return (
        m,
        declaration,
        {"T": np.linspace(299, 320, 8), "flow": np.geomspace(1e-6, 1e-1, 12), "NaOH": np.geomspace(1, 1000, 8)},
    )


def pfr(elements=10):
    m = recycle.with_chemistry(dynamic=False)
    m.fs.unit = unit = PFR(**recycle.reactor_options(m), finite_elements=elements)
    recycle.fix_feed(unit.inlet)
    unit.length.fix(0.5)
    unit.area.fix(1e-2)
    unit.initialize()
    declaration = {
        "inputs": {"T": unit.inlet.temperature, "flow": unit.inlet.flow_vol},
        "parameters": recycle.kinetics(m),
        "outputs": {"c": unit.outlet.conc_mol_comp[0, "Ethanol"]},
    }
    return m, declaration, {"T": np.linspace(299, 320, 10), "flow": np.geomspace(1e-5, 1e-1, 20)}


def flash_declaration(unit, parameters):
    return {
        "inputs": {"T": unit.inlet.temperature, "P": unit.inlet.pressure},
        "parameters": parameters,
        "outputs": {"x": unit.liq_outlet.mole_frac_comp[0, "benzene"], "vapour": unit.vap_outlet.flow_mol},
    }


def nrtl():
    m = nrtl_flash.build()
    m.fs.flash.default_initializer().initialize(m.fs.flash)
    tau = m.fs.properties.tau
    declaration = flash_declaration(m.fs.flash, {"bt": tau["benzene", "toluene"], "tb": tau["toluene", "benzene"]})
    return m, declaration, {"T": np.linspace(355, 378, 15), "P": np.linspace(0.9e5, 1.1e5, 5)}


def peng_robinson():
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.properties = GenericParameterBlock(**configuration)
    m.fs.unit = unit = Flash(property_package=m.fs.properties)
    for variable, value in ((unit.inlet.flow_mol, 100), (unit.inlet.temperature, 368), (unit.inlet.pressure, 101325)):
        variable.fix(value)
    unit.inlet.mole_frac_comp.fix(0.5)
    unit.heat_duty.fix(0)
    unit.deltaP.fix(0)
    unit.initialize()
    parameters = {"kappa": m.fs.properties.PR_kappa["benzene", "toluene"], "omega": m.fs.properties.benzene.omega}
    return (
        m,
        flash_declaration(unit, parameters),
        {"T": np.linspace(360, 376, 9), "P": np.linspace(0.95e5, 1.07e5, 3)},
    )


def loop():
    m = recycle.build()
    recycle.initialise(m)
    fs = m.fs
    declaration = {
        "inputs": {"flow": fs.mixer.feed.flow_vol, "T": fs.heater.outlet.temperature},
        "parameters": recycle.kinetics(m),
        "outputs": {
            "c": fs.splitter.product.conc_mol_comp[0, "Ethanol"],
            "duty": pyo.units.convert(fs.heater.heat_duty[0], pyo.units.kW),
        },
    }
    return m, declaration, {"flow": np.geomspace(1e-5, 1e-2, 10), "T": np.linspace(299, 320, 6)}


def dynamic_cstr(elements=10):
    m = recycle.with_chemistry(dynamic=True, time_set=[0, 4], time_units=pyo.units.s)
    m.fs.unit = unit = CSTR(**recycle.reactor_options(m), has_holdup=True)
    if elements:
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3)
    recycle.fix_feed(unit.inlet)
    unit.volume.fix(1.5e-3)
    unit.outlet.flow_vol.fix(1e-3)
    start = unit.control_volume.properties_out[0]
    start.temperature.fix(303.15)
    for species, concentration in recycle.FEED.items():
        start.conc_mol_comp[species].fix(concentration if species == "H2O" else 1.0)
    # The outflow is held, so the water's balance gives its concentration.
    for block in unit.control_volume.properties_out.values():
        block.conc_water_eqn.deactivate()
    declaration = {
        "inputs": {"T": unit.inlet.temperature},
        "parameters": recycle.kinetics(m),
        "outputs": {"c": unit.outlet.conc_mol_comp[4, "Ethanol"], "T_out": unit.outlet.temperature[4]},
    }
    return m, declaration, {"T": np.linspace(299, 320, 8)}


def members(component):
    component = pyo.Reference(component) if not hasattr(type(component), "is_indexed") else component
    return list(component.values()) if component.is_indexed() else [component]


def by_ipopt(m, declaration, point, step=1e-4, tolerance=1e-8, scaled=False, kind=None):
    """Central differences of whole solves. It moves `m` to `point`. `kind` makes another solver from options."""
    kind = kind or (WaterTapIpopt if scaled else EmbeddedIpopt)
    solver = kind(options={"tol": tolerance, "bound_push": 1e-12, "mu_init": 1e-8})
    for name, value in point.items():
        for member in members(declaration["inputs"][name]):
            member.set_value(value)
    columns = []
    for parameter in declaration["parameters"].values():
        nominal, sides = parameter.value, []
        change = step * (abs(nominal) or 1)
        for sign in (1, -1):
            parameter.set_value(nominal + sign * change)
            pyo.assert_optimal_termination(solver.solve(m))
            sides.append(
                [pyo.value(member) for output in declaration["outputs"].values() for member in members(output)]
            )
        parameter.set_value(nominal)
        columns.append(np.subtract(*sides) / (2 * change))
    return np.array(columns).T


def built(name):
    with oed.embedded_ipopt():
        return globals()[name]()
