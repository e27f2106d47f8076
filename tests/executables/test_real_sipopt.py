"""Sensitivities from the real ipopt_sens."""

from concurrent.futures import ThreadPoolExecutor

import flowsheets
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.properties.modular_properties.examples.BT_ideal import configuration
from idaes.models.unit_models import Flash
from pyomo.dae import ContinuousSet, DerivativeVar
from sipopt_cases import Cases, assert_agrees_with_kkt, declare_tank, tank, tank_slopes

import pyomo_oed as oed


class TestRealProgram(Cases):
    pass


@pytest.mark.parametrize(
    ("name", "point"),
    [
        ("nrtl", {"T": 366, "P": 1e5}),
        ("peng_robinson", {"T": 368, "P": 101325}),
        # The rounding in these two is the largest that was seen.
        ("pfr", {"T": 320, "flow": 1e-5}),
        ("dynamic_cstr", {"T": 320}),
    ],
)
def test_flowsheet(name, point):
    m, declaration, _ = flowsheets.built(name)
    assert_agrees_with_kkt(m, declaration, point)


def test_adiabatic_flash_whose_heat_capacity_drops_out():
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.properties = GenericParameterBlock(**configuration)
    m.fs.flash = flash = Flash(property_package=m.fs.properties)
    flash.inlet.flow_mol.fix(100)
    flash.inlet.temperature.fix(368)
    flash.inlet.pressure.fix(101325)
    flash.inlet.mole_frac_comp.fix(0.5)
    flash.heat_duty.fix(0)
    flash.deltaP.fix(0)
    with oed.embedded_ipopt():
        flash.initialize()
    benzene = m.fs.properties.benzene
    declaration = {
        "inputs": {"T": flash.inlet.temperature, "Q": flash.heat_duty},
        "parameters": {"A": benzene.pressure_sat_comp_coeff_A, "cp": benzene.cp_mol_ig_comp_coeff_D},
        "outputs": {"x": flash.liq_outlet.mole_frac_comp[0, "benzene"], "V": flash.vap_outlet.flow_mol},
    }
    grid = oed.Grid({"T": [350, 365, 370, 385], "Q": [0, 1e5]})
    exact, theirs = (
        oed.DesignProblem(oed.ProcessModel(m, **declaration, sensitivities=method), grid).solve()
        for method in ("kkt", "sipopt")
    )
    assert theirs.certified
    assert theirs.value == pytest.approx(exact.value, rel=1e-8)


def test_discretised_reactor_with_a_profile():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 1, 2])
    m.k = pyo.Param([1, 2], initialize={1: 1e22, 2: -17000}, mutable=True)
    m.T = pyo.Var(m.t, initialize=330)
    m.c = pyo.Var(m.t, initialize=1, bounds=(0, None))
    m.dc = DerivativeVar(m.c)
    m.rate = pyo.Expression(m.t, rule=lambda m, t: m.k[1] * pyo.exp(m.k[2] / m.T[t]) * m.c[t] ** 1.5)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == -m.rate[t])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10, ncp=3)
    m.c[0].fix(1)
    profile = oed.Profile(m.T, at=[0, 1, 2], shape="ramps")
    declaration = {"inputs": {"T": profile}, "parameters": [m.k], "outputs": [m.c], "sample_times": [1, 2]}
    assert_agrees_with_kkt(m, declaration, {"T": [325, 340, 330]})


def test_scenarios_on_workers():
    grid = oed.Grid({"T": [300, 325, 350], "tau": [2, 30]})
    scenarios = pd.DataFrame({"k": [0.02, 0.1], "E": [6000, 7000]})
    exact = oed.DesignProblem(declare_tank(tank(), "kkt"), grid, scenarios=scenarios).solve()
    theirs = oed.DesignProblem(declare_tank(tank()), grid, scenarios=scenarios, workers=2).solve()
    assert theirs.certified
    assert theirs.value == pytest.approx(exact.value, rel=1e-6)


def test_threads_share_a_model():
    model = declare_tank(tank())
    temperatures = range(300, 340, 5)
    with ThreadPoolExecutor(4) as pool:
        jacobians = list(pool.map(lambda value: model.jacobian({"T": value, "tau": 3}), temperatures))
    np.testing.assert_allclose(jacobians, [tank_slopes(value, 3) for value in temperatures], rtol=1e-8)


def test_fit():
    runs = pd.DataFrame({"T": [300.0, 325, 350], "tau": 5.0})
    runs["c"] = 1 / (1 + 0.07 * np.exp(6000 * (1 / 320 - 1 / runs["T"])) * runs["tau"])
    fit = oed.fit(declare_tank(tank(), noise=0.01), runs)
    np.testing.assert_allclose(fit.parameters["estimate"], [0.07, 6000], rtol=1e-6)
