"""With scaling factors, the embedded Ipopt stops at the iterate at which the executable stops."""

import pyomo.environ as pyo
import pytest
from scaled_programs import active_inequality, flat_minimum, triple_root

import pyomo_oed  # noqa: F401

CASES = {
    "small row": (triple_root, {"row": 1e-8}, {"constr_viol_tol": 1e-8}),
    "large row": (triple_root, {"row": 1e4, "variable": 10}, {"constr_viol_tol": 1e-6, "tol": 1}),
    "negative row": (triple_root, {"row": -1e-7}, {}),
    "negative variable": (flat_minimum, {"variable": -100}, {}),
    "default": (triple_root, {"row": 1e-7}, {}),
    "acceptable": (
        triple_root,
        {"row": 1e-6},
        {"constr_viol_tol": 1e-14, "acceptable_constr_viol_tol": 1e-5, "acceptable_iter": 2},
    ),
    "dual": (flat_minimum, {"objective": 1e-6, "variable": 100}, {"dual_inf_tol": 1e-6}),
    "complementarity": (active_inequality, {"objective": 1e-3}, {"compl_inf_tol": 1e-8, "tol": 1e-3}),
    "relaxation": (active_inequality, {"row": 1e-4}, {"bound_relax_factor": 1e-6}),
}


@pytest.mark.parametrize("backend", ["casadi", "cyipopt"])
@pytest.mark.parametrize("by_writer", [False, True], ids=["user-scaling", "scale_model"])
@pytest.mark.parametrize("case", CASES)
def test_same_last_iterate(case, by_writer, backend):
    build, factors, options = CASES[case]
    options = {**options, "nlp_scaling_method": "none" if by_writer else "user-scaling"}
    writer_config = {"scale_model": by_writer, "linear_presolve": False}
    errors = []
    for solver in (pyo.SolverFactory("ipopt_v2"), pyo.SolverFactory("oed.ipopt", backend=backend)):
        m = build(**factors)
        pyo.assert_optimal_termination(solver.solve(m, options=options, writer_config=writer_config))
        errors.append(m.x.value - 2)
    assert errors[1] == pytest.approx(errors[0], rel=1e-3, abs=1e-13)
