"""NRTL parameters from an isobaric still and an isothermal cell, carried through to the purity of a flowsheet."""

import logging

import numpy as np
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.util.initialization import propagate_state
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.unit_models import Flash
from pyomo.network import Arc

import pyomo_oed as oed

#: The first guess of the parameters, and the values that the simulated laboratory has.
GUESS = {"tau_bt": -0.9, "tau_tb": 1.4}
TRUTH = {"tau_bt": -0.8, "tau_tb": 1.3}
#: The hours that one run takes on each rig, and those that there are.
HOURS = {"still": 3, "cell": 2}
ALL_HOURS = 24
#: The least mole fraction of benzene in the product, and the standard error to which it is to be known.
PURITY = 0.617
ALLOWED_ERROR = 0.001


def with_chemistry():
    """Return an empty flowsheet for benzene and toluene, and its NRTL parameters by name."""
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.properties = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="NRTL", state_vars="FTPz")
    tau = m.fs.properties.tau
    for i, j in tau:
        m.fs.properties.alpha[i, j].fix(0 if i == j else 0.3)
        tau[i, j].fix(0)
    parameters = {"tau_bt": tau["benzene", "toluene"], "tau_tb": tau["toluene", "benzene"]}
    for name, value in GUESS.items():
        parameters[name].fix(value)
    return m, parameters


def fed_flash(m):
    """Add an initialised flash, whose feed has the mole fraction `m.z` of benzene."""
    m.fs.flash = flash = Flash(property_package=m.fs.properties)
    flash.inlet.flow_mol.fix(1)
    flash.inlet.temperature.fix(368)
    flash.inlet.pressure.fix(101325)
    flash.inlet.mole_frac_comp.fix(0.5)
    initialise(flash)
    m.z = pyo.Param(initialize=0.5, mutable=True)
    flash.inlet.mole_frac_comp.unfix()
    m.benzene = pyo.Constraint(expr=flash.inlet.mole_frac_comp[0, "benzene"] == m.z)
    m.toluene = pyo.Constraint(expr=flash.inlet.mole_frac_comp[0, "toluene"] == 1 - m.z)
    return flash


def initialise(flash):
    flash.heat_duty.fix(0)
    flash.deltaP.fix(0)
    with oed.embedded_ipopt():
        flash.initialize(outlvl=logging.WARNING)


def boil_off(flash, flow):
    """Let the heat duty be whatever gives this flow of vapour."""
    flash.heat_duty.unfix()
    flash.control_volume.properties_out[0].flow_mol_phase["Vap"].fix(flow)


def still():
    """Return a still at atmospheric pressure, which gives the boiling point and a sample of the vapour."""
    m, parameters = with_chemistry()
    flash = fed_flash(m)
    boil_off(flash, 0.1)
    outputs = {"T": flash.vap_outlet.temperature[0], "y": flash.vap_outlet.mole_frac_comp[0, "benzene"]}
    return oed.ProcessModel(m, inputs=[m.z], parameters=parameters, outputs=outputs, noise={"T": 0.1, "y": 0.003})


def cell():
    """Return a cell in a thermostat, which gives only the pressure. Here T is an input, and in the still an output."""
    m, parameters = with_chemistry()
    flash = fed_flash(m)
    boil_off(flash, 0.1)
    flash.deltaP.unfix()
    state = flash.control_volume.properties_out[0]
    state.temperature.fix(365)
    inputs = {"z": m.z, "T": state.temperature}
    outputs = {"P": state.pressure}
    return oed.ProcessModel(m, inputs=inputs, parameters=parameters, outputs=outputs, noise=300)


def flowsheet():
    """Return an evaporator whose vapour is partly condensed. What stays a vapour is the product."""
    m, parameters = with_chemistry()
    evaporator = fed_flash(m)
    m.fs.condenser = condenser = Flash(property_package=m.fs.properties)
    m.fs.vapour = Arc(source=evaporator.vap_outlet, destination=condenser.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    propagate_state(m.fs.vapour)
    initialise(condenser)
    boil_off(evaporator, 0.4)
    boil_off(condenser, 0.15)
    outputs = {"purity": condenser.vap_outlet.mole_frac_comp[0, "benzene"]}
    return oed.ProcessModel(m, inputs=[m.z], parameters=parameters, outputs=outputs)


def main():
    joint = oed.JointModel({"still": still(), "cell": cell()})
    plant = flowsheet()
    feeds = {"z": [0.3, 0.35, 0.4]}

    fractions = np.linspace(0.05, 0.95, 19)
    spaces = {"still": oed.Grid({"z": fractions}), "cell": oed.Grid({"z": fractions, "T": [345, 355, 365]})}
    goal = oed.Goal({"purity": ALLOWED_ERROR}, model=plant, points=feeds)
    hours = oed.Budget(lambda runs: runs["rig"].map(HOURS), total=ALL_HOURS)
    plan = oed.DesignProblem(joint, spaces).exact(None, goal, budgets=[hours])

    data = joint.at(TRUTH).simulate(plan, seed=1)
    fit = oed.fit(joint, data)
    purity = fit.predict(feeds, model=plant, spec={"purity": (PURITY, None)})
    print(plan, fit, purity.round(4).to_string(), sep="\n\n")
    return plan, fit, purity


if __name__ == "__main__":
    main()
