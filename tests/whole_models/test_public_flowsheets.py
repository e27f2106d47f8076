"""Flowsheets of WaterTAP, PrOMMiS and IDAES, built by their own code."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from flowsheets import by_ipopt

import pyomo_oed as oed


@pytest.fixture(autouse=True)
def their_deprecations():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        yield


def test_reverse_osmosis_of_watertap():
    import reverse_osmosis

    plan = reverse_osmosis.main()
    assert plan.certified and plan.excluded["reason"].str.startswith("breaks the").all()
    m = reverse_osmosis.build()
    declaration = {
        "inputs": {"P": m.fs.P1.outlet.pressure},
        "parameters": {"A": m.fs.RO.A_comp[0, "H2O"], "B": m.fs.RO.B_comp[0, "NaCl"]},
        "outputs": {"permeate": m.fs.product.properties[0].flow_mass_phase_comp},
    }
    jacobian = oed.ProcessModel(m, **declaration).jacobian({"P": 65e5})
    np.testing.assert_allclose(jacobian, by_ipopt(m, declaration, {"P": 65e5}, 1e-3, scaled=True), rtol=1e-4)


def test_diafiltration_of_prommis_runs_dry_in_a_corner():
    from prommis.nanofiltration import diafiltration

    with oed.embedded_ipopt():
        m = diafiltration.build_model()
        diafiltration.initialize_model(m)
        diafiltration.solve_model(m, tee=False)
    stage = m.fs.stage3
    declaration = {
        "inputs": {"feed": stage.retentate_side_stream_state[0, 10].flow_vol, "length": stage.length},
        "parameters": dict(m.fs.sieving_coefficient.items()),
        "outputs": {"c": stage.permeate_outlet.conc_mass_solute},
    }
    model = oed.ProcessModel(m, **declaration)
    grid = oed.Grid({"feed": np.linspace(40, 150, 10), "length": np.linspace(10, 300, 10)})
    result = oed.DesignProblem(model, grid).solve()
    assert result.certified and result.excluded["length"].min() > 200
    assert result.excluded["reason"].str.fullmatch(r"breaks the lower bound of fs.stage3.retentate.*flow_vol").all()
    reference = by_ipopt(m, declaration, {"length": 20}, 1e-3, tolerance=1e-10)
    np.testing.assert_allclose(model.jacobian({"length": 20}), reference, 1e-5, 1e-7)


def test_heat_exchanger_with_underwoods_mean_temperature():
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
    from idaes.models.unit_models.heat_exchanger import HeatExchanger, delta_temperature_underwood_callback

    with oed.embedded_ipopt():
        m = pyo.ConcreteModel()
        m.fs = FlowsheetBlock(dynamic=False)
        m.fs.properties = SaponificationParameterBlock()
        side = {"property_package": m.fs.properties}
        m.fs.unit = unit = HeatExchanger(
            hot_side=side, cold_side=side, delta_temperature_callback=delta_temperature_underwood_callback
        )
        for port, temperature in ((unit.hot_side_inlet, 320), (unit.cold_side_inlet, 300)):
            port.flow_vol.fix(1e-3)
            port.temperature.fix(temperature)
            port.pressure.fix(101325)
            port.conc_mol_comp.fix(100)
            port.conc_mol_comp[0, "H2O"].fix(55388)
        unit.area.fix(10)
        unit.overall_heat_transfer_coefficient.fix(100)
        unit.initialize()
    model = oed.ProcessModel(m, inputs=[], parameters=[unit.area], outputs=[unit.hot_side_outlet.temperature])
    # In balanced countercurrent the difference is uniform, so every mean is exact.
    transfer_units = 1000 / (1e-3 * pyo.value(m.fs.properties.dens_mol * m.fs.properties.cp_mol))
    assert model.predict().item() == pytest.approx(320 - 20 * transfer_units / (1 + transfer_units), rel=1e-8)


def test_watertaps_solver_from_before_the_block_takes_a_stand_in():
    from watertap.core.solvers import get_solver

    solver = get_solver(options={"nlp_scaling_method": "gradient-based"})
    with oed.embedded_ipopt():
        m = pyo.ConcreteModel()
        m.x = pyo.Var(initialize=5)
        m.cbrt = pyo.ExternalFunction(library=None, function="cbrt")
        m.law = pyo.Constraint(expr=m.cbrt(m.x) == 2)
        pyo.assert_optimal_termination(solver.solve(m))
    assert m.x.value == pytest.approx(8)
