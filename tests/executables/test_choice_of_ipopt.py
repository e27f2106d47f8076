"""Inside embedded_ipopt(), each solve goes to the real executable where that can do the job."""

import os
import shutil
import sys

import idaes
import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from idaes.core.initialization import BlockTriangularizationInitializer
from idaes.core.solvers import get_solver
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.properties.modular_properties.examples.BT_PR import configuration
from idaes.models.unit_models import Flash
from pyomo.common import Executable
from pyomo.common.errors import ApplicationError, InfeasibleConstraintException
from pyomo.contrib.doe import DesignOfExperiments
from pyomo.contrib.parmest.examples.rooney_biegler.rooney_biegler import RooneyBieglerExperiment
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

import pyomo_oed as oed

NAMES = ["ipopt", "ipopt_v2"]


def wrapped_ipopt(path, hsl):
    """Write a program that runs the real Ipopt and records its calls. With `hsl`, it takes MUMPS for MA57."""
    path.write_text(
        f"#!{sys.executable} -S\n"
        "import os, sys\n"
        f"open({str(path) + '.log'!r}, 'a').write(sys.argv[1] + '\\n')\n"
        f"replacement = {'mumps' if hsl else 'ma57'!r}\n"
        "os.environ['ipopt_options'] = os.environ.get('ipopt_options', '').replace('ma57', replacement)\n"
        f"os.execv({shutil.which('ipopt')!r}, [word.replace('ma57', replacement) for word in sys.argv])\n"
    )
    path.chmod(0o755)
    return str(path)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    Executable("ipopt").rehash()
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")


def square():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1, bounds=(0, None))
    m.law = pyo.Constraint(expr=m.x**2 == 4)
    return m


def who_solves(solver, m=None, **keywords):
    """Solve a model whose root is 2, and say which Ipopt did."""
    m = square() if m is None else m
    m.x.value = 1
    results = solver.solve(m, **keywords)
    assert pyo.check_optimal_termination(results) and m.x.value == pytest.approx(2, abs=1e-5)
    return "embedded" if results.solver.name == "oed.ipopt" else "executable"


@pytest.mark.parametrize("name", NAMES)
def test_solver_from_before_the_block_chooses_for_each_model(name):
    solver = pyo.SolverFactory(name)
    with oed.embedded_ipopt():
        m = square()
        m.cbrt = pyo.ExternalFunction(library=None, function="cbrt")
        m.root = pyo.Expression(expr=m.cbrt(4 * m.x))
        assert who_solves(solver, m) == "executable"
        m.law.deactivate()
        m.unit = pyo.Block()
        m.unit.law = pyo.Constraint(expr=m.root == 2)
        assert [who_solves(solver, model) for model in (m, m.clone())] == ["embedded"] * 2
        m.x.value = 1
        solver.solve(m.unit)  # The function belongs to another block.
        assert m.x.value == pytest.approx(2)
        m.unit.deactivate()
        m.law.activate()
        assert who_solves(solver, m) == "executable"
        m.law.deactivate()
        m.objective = pyo.Objective(expr=1e3 * (m.root - 2) ** 2)
        assert who_solves(solver, m) == "embedded"


@pytest.mark.parametrize("name", NAMES)
def test_python_function_needs_the_embedded_ipopt_unless_its_arguments_are_fixed(name):
    m = square()
    m.square = pyo.ExternalFunction(lambda v: v * v)
    m.two = pyo.Param(initialize=2, mutable=True)
    with oed.embedded_ipopt():
        m.law.set_value(m.x**2 == m.square(m.two))
        assert who_solves(pyo.SolverFactory(name), m) == "executable"
        m.law.set_value(m.square(m.x) == 4)
        assert who_solves(pyo.SolverFactory(name), m) == "embedded"


@pytest.mark.parametrize(
    "options",
    [
        {"linear_solver": "ma27"},
        {"linear_solver": "MA97", "ma97_order": "metis"},
        {"OF_linear_solver": "ma57"},
        {"linear_solver": "pardiso"},
        {"linear_solver": "wsmp"},
        {"wsmp_scaling": 1},
        {"linear_system_scaling": "mc19"},
        {"nlp_scaling_method": "equilibration-based"},
    ],
    ids=str,
)
def test_routine_that_the_executable_lacks(options, capfd):
    with oed.embedded_ipopt():
        assert [who_solves(pyo.SolverFactory(name, options=options)) for name in NAMES] == ["embedded"] * 2
    assert capfd.readouterr() == ("", "") and not os.listdir()


def test_options_are_seen_by_whichever_way_they_come(monkeypatch):
    hsl = {"linear_solver": "ma57"}
    with oed.embedded_ipopt():
        classic = pyo.SolverFactory("ipopt")
        assert who_solves(classic, options=hsl) == "embedded"
        assert who_solves(classic, options_string="tol=1e-9 linear_solver='ma57'") == "embedded"
        assert who_solves(classic, options={"ma57_pivtol": 1e-6}) == "executable"
        classic.options["linear_solver"] = "ma57"
        assert who_solves(classic) == "embedded"
        assert who_solves(classic, options={"linear_solver": "mumps"}) == "executable"

        newer = pyo.SolverFactory("ipopt_v2")
        assert who_solves(newer, solver_options=hsl) == who_solves(newer, options=hsl) == "embedded"
        assert who_solves(newer) == "executable"
        newer.config.solver_options["linear_solver"] = "ma57"
        assert who_solves(newer) == "embedded"
        with pytest.raises(NoOptimalSolutionError):
            newer.solve(square(), options={"max_iter": 0}, raise_exception_on_nonoptimal_result=True)

        assert [who_solves(get_solver(name)) for name in NAMES] == ["executable", "embedded"]
        monkeypatch.setitem(idaes.cfg.ipopt_v2.options, "linear_solver", "mumps")
        assert who_solves(get_solver("ipopt_v2")) == "executable"


@pytest.mark.parametrize("name", NAMES)
def test_options_file_counts_where_the_executable_would_read_it(name, tmp_path):
    (tmp_path / "work" / "ipopt.opt").write_text("linear_solver ma57\n")
    with oed.embedded_ipopt():
        assert who_solves(pyo.SolverFactory(name), options={"linear_solver": "mumps"}) == "embedded"
        assert who_solves(pyo.SolverFactory(name), options={"OF_mu_target": 0}) == "executable"


@pytest.mark.parametrize("hsl", [False, True])
def test_executable_is_tried_once_and_keeps_the_job_if_it_has_hsl(hsl, tmp_path):
    program = wrapped_ipopt(tmp_path / "my_ipopt", hsl)
    for name in NAMES * 2:
        with oed.embedded_ipopt():
            solver = pyo.SolverFactory(name, executable=program, options={"linear_solver": "ma57"})
            assert who_solves(solver) == ("executable" if hsl else "embedded")
            assert solver.has_linear_solver("ma57") == hsl
    assert (tmp_path / "my_ipopt.log").read_text().count("trial.nl") == 1


def test_executable_that_turns_up_later_takes_its_place(monkeypatch, tmp_path):
    with oed.embedded_ipopt():
        with monkeypatch.context() as patch:
            patch.setenv("PATH", str(tmp_path))
            solvers = [pyo.SolverFactory(name) for name in NAMES]
            assert [who_solves(solver) for solver in solvers] == ["embedded"] * 2
        for solver in solvers:
            assert who_solves(solver) == "executable"
            solver.options["linear_solver"] = "ma57"
            assert who_solves(solver) == "embedded"


def test_after_the_block_only_its_own_solvers_choose():
    options = {"linear_solver": "ma57"}
    earlier = pyo.SolverFactory("ipopt", options=options)
    with oed.embedded_ipopt():
        inside = pyo.SolverFactory("ipopt", options=options)
        with pytest.raises(ApplicationError):  # A misspelt solver is the executable's to report.
            inside.solve(square(), options={"linear_solver": "ma75"})
    assert who_solves(inside) == "embedded"
    assert not earlier.has_linear_solver("ma57")
    assert earlier.solve(square(), load_solutions=False).solver.name != "oed.ipopt"


def test_peng_robinson_flash_initialises_both_ways():
    with oed.embedded_ipopt():
        m = pyo.ConcreteModel()
        m.fs = FlowsheetBlock(dynamic=False)
        m.fs.properties = GenericParameterBlock(**configuration)
        m.fs.flash = flash = Flash(property_package=m.fs.properties)
        flash.inlet.flow_mol.fix(1)
        flash.inlet.temperature.fix(368)
        flash.inlet.pressure.fix(101325)
        flash.inlet.mole_frac_comp.fix(0.5)
        flash.heat_duty.fix(0)
        flash.deltaP.fix(0)
        flash.initialize()
        vapour = pyo.value(flash.vap_outlet.flow_mol[0])
        flash.control_volume.properties_out[0].temperature.value = 368.1
        BlockTriangularizationInitializer().initialize(flash)
    assert 0.05 < vapour < 0.95 and pyo.value(flash.vap_outlet.flow_mol[0]) == pytest.approx(vapour, rel=1e-4)


def test_pyomo_doe_runs_with_its_default_solver():
    experiment = RooneyBieglerExperiment({"hour": 5.0, "y": 15.6}, 0.1, {"asymptote": 15, "rate_constant": 0.5})
    with oed.embedded_ipopt():
        information = DesignOfExperiments(experiment).compute_FIM()
    gradient = np.array([1 - np.exp(-2.5), 15 * 5 * np.exp(-2.5)]) / 0.1
    np.testing.assert_allclose(information, np.outer(gradient, gradient), rtol=1e-4)


def test_value_that_is_fixed_outside_its_bounds_is_refused_whichever_ipopt_would_solve():
    m = square()
    m.four = pyo.Var(bounds=(0, 1))
    m.four.fix(4, skip_validation=True)
    m.law.set_value(m.x**2 == m.four)
    with oed.embedded_ipopt():
        for linear_solver in ("mumps", "ma57"):
            with pytest.raises(InfeasibleConstraintException, match="four"):
                pyo.SolverFactory("ipopt").solve(m, options={"linear_solver": linear_solver})
