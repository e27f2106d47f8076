import os

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import polynomial
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scaled_programs import active_inequality, flat_minimum, triple_root
from scipy.sparse import coo_matrix

import pyomo_oed as oed
from pyomo_oed.ipopt.backends import default_backend


# cyipopt needs a compiler, so it is tested wherever it is installed, and always in CI.
@pytest.fixture(params=sorted({"casadi", "cyipopt" if os.environ.get("CI") else default_backend()}))
def solver(request):
    return pyo.SolverFactory("oed.ipopt", backend=request.param)


def hock_schittkowski_71():
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.objective = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    m.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25)
    m.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == 40)
    return m


@pytest.mark.parametrize("sign", [1, -1])
def test_published_optimum_and_multipliers(solver, sign, capfd):
    m = hock_schittkowski_71()
    m.objective.set_value(sign * m.objective.expr)
    m.objective.sense = pyo.minimize if sign > 0 else pyo.maximize
    m.dual, m.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver.options.update({"linear_solver": "ma57", "ma57_automatic_scaling": "yes", "tol": "1e-9", "max_cpu_time": 60})
    pyo.assert_optimal_termination(solver.solve(m))
    assert [v.value for v in m.x.values()] == pytest.approx([1, 4.7429994, 3.8211503, 1.3794082], abs=1e-6)
    multipliers = [m.dual[m.product], m.dual[m.sphere], m.ipopt_zL_out[m.x[0]]]
    assert multipliers == pytest.approx(sign * np.array([0.5522937, -0.1614686, 1.0878712]), abs=1e-6)
    assert capfd.readouterr() == ("", "")


def test_solution_can_be_loaded_later(solver):
    m = hock_schittkowski_71()
    results = solver.solve(m, load_solutions=False)
    assert m.x[1].value == 5
    m.solutions.load_from(results)
    assert pyo.value(m.objective) == pytest.approx(17.0140173)


def test_failures_are_reported(solver):
    m = hock_schittkowski_71()
    assert solver.solve(m, options={"max_iter": 1}).solver.termination_condition == "maxIterations"
    with pytest.raises(oed.InputError, match="no_such_option"):
        solver.solve(m, options={"no_such_option": 1})
    m.impossible = pyo.Constraint(expr=sum(m.x.values()) <= 3)
    assert solver.solve(m).solver.termination_condition == "infeasible"


@pytest.mark.parametrize("presolve", [False, True])
def test_bare_block_keeps_the_bounds_of_eliminated_variables(solver, presolve):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(initialize=1), pyo.Var(bounds=(0, None), initialize=1), pyo.Var()
    m.b = pyo.Block()
    m.b.equations = pyo.ConstraintList()
    for equation in (m.y == -2 * m.x, m.z == 4, m.x**2 + m.y**2 == 5 * m.z):
        m.b.equations.add(equation)
    solver.config.writer_config["linear_presolve"] = presolve
    pyo.assert_optimal_termination(solver.solve(m.b))
    assert [m.x.value, m.y.value, m.z.value] == pytest.approx([-2, 4, 4])


class Product(ExternalGreyBoxModel):
    def input_names(self):
        return ["a", "b"]

    def output_names(self):
        return ["product"]

    def set_input_values(self, values):
        self.values = values

    def evaluate_outputs(self):
        return np.array([self.values.prod()])

    def evaluate_jacobian_outputs(self):
        return coo_matrix([self.values[::-1]])


def test_grey_box_outputs_and_external_functions(solver):
    m = pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock(external_model=Product())
    a, b = m.box.inputs.values()
    a.value = b.value = 1.5
    m.square = pyo.ExternalFunction(lambda v: v * v)
    m.circle = pyo.Constraint(expr=m.square(a) + 4 * b**2 == 8)
    m.objective = pyo.Objective(expr=m.box.outputs["product"], sense=pyo.maximize)
    pyo.assert_optimal_termination(solver.solve(m))
    assert [a.value, b.value] == pytest.approx([2, 1], abs=1e-6)


def test_nothing_is_silently_ignored(solver):
    m = hock_schittkowski_71()
    assert solver.solve(m, options_string="max_iter=1").solver.termination_condition == "maxIterations"
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    with pytest.raises(oed.ModelError, match="SOSConstraint one"):
        solver.solve(m)


@pytest.mark.parametrize(
    "options",
    [
        {"mu_target": 0, "kappa_d": 1, "resto_penalty_parameter": "1000", "nlp_lower_bound_inf": -1e19},
        {"watchdog_trial_iter_max": 3, "max_iter": 100.0, "max_soc": "2", "acceptable_iter": np.int64(9)},
        {"tol": "1d-9", "output_file": "12"},
    ],
)
def test_options_may_have_any_type_that_fits(solver, options, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    m = hock_schittkowski_71()
    pyo.assert_optimal_termination(solver.solve(m, options=options))
    assert pyo.value(m.objective) == pytest.approx(17.0140173) and capfd.readouterr() == ("", "")


def test_options_file_reaches_the_users_solves_only(solver, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text(
        "# for the executable\nhalt_on_ampl_error yes\nlinear_solver ma57\nmax_iter 1\n"
    )
    assert solver.solve(hock_schittkowski_71()).solver.termination_condition == "maxIterations"

    (tmp_path / "ipopt.opt").write_text("print_level 5\nno_such_option yes\n")
    assert polynomial(2).solve().value == pytest.approx(np.log(27 / 4))
    m = pyo.ConcreteModel()
    m.x, m.y, m.k = pyo.Var(initialize=1), pyo.Var(initialize=1), pyo.Param(initialize=1, mutable=True)
    m.law = pyo.Constraint(expr=m.y**2 == m.k * m.x)
    with pytest.raises(oed.ModelError, match="turns back"):  # Ipopt then looks for another branch.
        oed.ProcessModel(m, inputs=[m.x], parameters=[m.k], outputs=[m.y]).predict({"x": -1})
    assert capfd.readouterr() == ("", "")


def water():
    m = pyo.ConcreteModel()
    m.h, m.oh = (pyo.Var(initialize=1e-5, bounds=(0, None)) for _ in range(2))
    m.product, m.charge = pyo.Constraint(expr=m.h * m.oh == 1e-14), pyo.Constraint(expr=m.h == m.oh)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.product, 1e14), (m.charge, 1e7), (m.h, 1e7), (m.oh, 1e7)])
    return m


@pytest.mark.parametrize("by_writer", [False, True])
def test_scaling_factors_decide_where_ipopt_stops(solver, by_writer):
    m = water()
    solver.solve(m)
    assert m.h.value > 1e-6  # Unscaled, the residuals are small from the start.
    solver.config.writer_config["scale_model"] = by_writer
    solver.options["nlp_scaling_method"] = "gradient-based" if by_writer else "user-scaling"
    m = water()
    pyo.assert_optimal_termination(solver.solve(m))
    assert m.h.value == pytest.approx(1e-7, rel=1e-6)


@pytest.mark.parametrize("name", ["ipopt_v2", "ipopt-watertap"])
def test_stand_ins_scale_by_default(name, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    m, known = water(), name in pyo.SolverFactory
    with oed.embedded_ipopt():
        solver = pyo.SolverFactory(name)
        pyo.assert_optimal_termination(solver.solve(m))
        assert solver.version() >= (3, 12)
    assert m.h.value == pytest.approx(1e-7, rel=1e-5) and (name in pyo.SolverFactory) == known


@pytest.mark.parametrize("factor", [1e-8, 1e4])
def test_constraint_tolerance_is_for_the_unscaled_row(solver, factor):
    m = triple_root(row=factor)
    options = {"nlp_scaling_method": "user-scaling", "constr_viol_tol": 1e-6, "tol": 1}
    pyo.assert_optimal_termination(solver.solve(m, options=options))
    assert m.x.value == pytest.approx(2 - (2 / 3) ** 12)  # Newton's first iterate with a residual below 1e-6


def test_each_row_has_its_own_tolerance(solver, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("nlp_scaling_method user-scaling\nconstr_viol_tol 1e-8\n")
    m = triple_root(row=1e-12)
    m.y = pyo.Var(initialize=1)
    m.other = pyo.Constraint(expr=m.y**2 == 2)  # Its rounding error exceeds the first row's scaled tolerance.
    pyo.assert_optimal_termination(solver.solve(m))
    assert abs(m.x.value - 2) ** 3 <= 1e-8
    m.x.value = 1
    assert solver.solve(m, options={"max_iter": 8}).solver.termination_condition == "maxIterations"


def test_other_absolute_tolerances_are_unscaled(solver):
    solver.options["nlp_scaling_method"] = "user-scaling"
    m = flat_minimum(objective=1e-6, variable=100)
    pyo.assert_optimal_termination(solver.solve(m, options={"dual_inf_tol": 1e-6}))
    assert 4 * abs(m.x.value - 2) ** 3 <= 1e-6
    m = active_inequality(objective=1e-3)
    pyo.assert_optimal_termination(solver.solve(m, options={"compl_inf_tol": 1e-8, "tol": 1e-3}))
    assert m.x.value == pytest.approx(2, abs=1e-7)
    m = active_inequality(row=1e-4)
    pyo.assert_optimal_termination(solver.solve(m, options={"bound_relax_factor": 1e-6}))
    assert m.x.value == pytest.approx(2 - 2e-6, abs=1e-7)


def test_multipliers_are_unscaled_and_start_a_solve_warm(solver):
    m = hock_schittkowski_71()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.objective, 0.1), (m.product, 0.2), (m.sphere, 3), (m.x[0], 4), (m.x[2], 0.5)])
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    for side in "LU":
        m.add_component(f"ipopt_z{side}_out", pyo.Suffix(direction=pyo.Suffix.IMPORT))
        m.add_component(f"ipopt_z{side}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
    solver.options["nlp_scaling_method"] = "user-scaling"
    pyo.assert_optimal_termination(solver.solve(m, options={"tol": 1e-10}))
    multipliers = [m.dual[m.product], m.dual[m.sphere], m.ipopt_zL_out[m.x[0]]]
    assert multipliers == pytest.approx([0.5522937, -0.1614686, 1.0878712], abs=1e-6)
    pushes = {f"warm_start_{name}": 1e-12 for name in ("bound_push", "mult_bound_push", "slack_bound_push")}
    warm = {"warm_start_init_point": "yes", "mu_init": 1e-10, "max_iter": 0, "tol": 1e-5, **pushes}
    assert not pyo.check_optimal_termination(solver.solve(m, options=warm, load_solutions=False))
    m.ipopt_zL_in.update(m.ipopt_zL_out)
    m.ipopt_zU_in.update(m.ipopt_zU_out)
    pyo.assert_optimal_termination(solver.solve(m, options=warm))


def test_start_that_was_pushed_off_its_bound_is_tried_again(solver):
    m = pyo.ConcreteModel()
    m.c = pyo.Var(bounds=(0, None), initialize=2e-6)
    m.law = pyo.Constraint(expr=pyo.log(1e-4 - m.c) == np.log(9.9e-5))  # undefined at Ipopt's 0.01
    pyo.assert_optimal_termination(solver.solve(m))
    assert m.c.value == pytest.approx(1e-6, rel=1e-4)


def test_ratio_of_equal_terms_leaves_its_factor_alone():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.first = pyo.Constraint(expr=m.x * ((1 + m.y**2) / (1 + m.y**2)) == 2)
    m.second = pyo.Constraint(expr=m.y * ((1 + m.x**2) / (1 + m.x**2)) == 3)
    pyo.assert_optimal_termination(pyo.SolverFactory("oed.ipopt").solve(m))
    assert (m.x.value, m.y.value) == pytest.approx((2, 3))


@pytest.mark.parametrize(("factor", "option"), [(-2, 1), (2, -1), (-1, 3)])
def test_negative_scaling_of_the_objective_maximises(solver, factor, option):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 3), initialize=1.5)
    m.objective = pyo.Objective(expr=(m.x - 1) ** 2)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.objective] = factor
    m.ipopt_zU_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver.solve(m, options={"nlp_scaling_method": "user-scaling", "obj_scaling_factor": option})
    assert [m.x.value, m.ipopt_zU_out[m.x]] == pytest.approx([3, 4])


def test_value_that_is_fixed_outside_its_bounds_is_used_with_a_warning(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.x.fix(4, skip_validation=True)
    m.y = pyo.Var(initialize=1)
    m.law = pyo.Constraint(expr=m.y**2 == m.x)
    with pytest.warns(oed.OEDWarning, match="x is fixed at 4, outside its bounds"):
        solver.solve(m)
    assert m.y.value == pytest.approx(2)


@pytest.mark.parametrize("has_output_file", [False, True])
def test_logfile_and_ampls_names_of_options(solver, has_output_file, tmp_path, capfd):
    options = {"maxit": 2, "output_file": tmp_path / "own.txt" if has_output_file else None}
    results = solver.solve(triple_root(), options=options, logfile=tmp_path / "log.txt")
    assert results.solver.termination_condition == "maxIterations"
    assert len(list(tmp_path.iterdir())) == 1 + has_output_file
    assert all("Number of Iterations....: 2" in path.read_text() for path in tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


def test_residual_of_one_rounding_passes_under_user_scaling(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=3e5, bounds=(0, None))
    m.law = pyo.Constraint(expr=m.x**2 == 5e10)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x, 1e-5), (m.law, 1e-10)])
    options = {"nlp_scaling_method": "user-scaling", "constr_viol_tol": 1e-8}
    pyo.assert_optimal_termination(solver.solve(m, options=options))
    assert m.x.value == pytest.approx(np.sqrt(5e10), rel=1e-14)
