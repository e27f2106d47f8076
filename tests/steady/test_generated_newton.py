"""Newton's method in generated code, against dense linear algebra, closed forms and the NumPy form."""

import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from equilibria import trial
from helpers import seeds
from scipy.optimize import brentq

import pyomo_oed as oed
from pyomo_oed.models.model import evaluator_of
from pyomo_oed.steady import solver
from pyomo_oed.steady.acceleration import Accelerator
from pyomo_oed.steady.compiled import fill
from pyomo_oed.steady.linear import LinearSolver
from pyomo_oed.steady.newton import Newton
from pyomo_oed.steady.square import SquareSystem


@pytest.fixture
def at_once(monkeypatch):
    """Make every analysis seem free."""
    monkeypatch.setattr(Accelerator, "_analysis_cost", lambda self: 0.0)


@pytest.fixture
def general_solves(monkeypatch):
    """Collect the number of matrices in each call of the solver that needs no pivots in advance."""
    counts = []
    original = LinearSolver.__call__

    def counted(self, nonzeros, right_sides):
        counts.append(len(nonzeros))
        return original(self, nonzeros, right_sides)

    monkeypatch.setattr(LinearSolver, "__call__", counted)
    return counts


def pair(z, p, residuals, root, constants, lower=-np.inf, upper=np.inf):
    """Return a `Newton` in generated code, with its pivots from this root, and one that stays in NumPy."""
    bounds = [ca.SX(np.broadcast_to(bound, z.numel()).copy()) for bound in (lower, upper)]
    system = SquareSystem(z, p, ca.vertcat(*residuals), *bounds, np.array(root, float), [], None)
    compiled, plain = Newton(system), Newton(system)
    compiled.accelerator.reference = (np.array([root], float), np.array([constants], float))
    compiled.accelerator.expect(10**9, compiled)
    assert compiled.accelerator.orders
    return compiled, plain


def random_flowsheet(seed, size=40):
    """Return equations in wild units, with aliases, fixed unknowns, linear rows and loops; and their root at p = 1."""
    random = np.random.default_rng(seed)
    units = 10.0 ** random.integers(-9, 9, size)
    z, p = ca.SX.sym("z", size), ca.SX.sym("p", 2)
    residuals = []
    for i in range(size):
        kind = random.integers(6) if i else 5
        if kind == 0:
            earlier = random.integers(i)
            units[i] = units[earlier]
            residuals.append(lambda x, i=i, earlier=earlier: z[i] - z[int(earlier)])
        elif kind == 1:
            residuals.append(lambda x, i=i: x[i] - 1)
        else:
            j, k = (int(other) for other in random.choice(np.delete(np.arange(size), i), 2, replace=False))
            if kind == 2:
                residuals.append(lambda x, i=i, j=j, k=k: x[i] - 0.3 * x[j] - 0.2 * x[k] - 0.5)
            else:
                residuals.append(lambda x, i=i, j=j, k=k: x[i] ** 3 + 2 * x[i] - x[j] * ca.sqrt(x[k]) - p[0] - p[1])
    weights = 10.0 ** random.integers(-6, 6, size)
    order = random.permutation(size)
    return z, p, [weights[i] * residuals[i](z / units) for i in order], units, [1, 1]


@pytest.mark.parametrize("seed", range(6))
def test_linear_solves_agree_with_dense_ones(seed, general_solves):
    z, p, residuals, units, constants = random_flowsheet(seed)
    newton, _ = pair(z, p, residuals, units, constants)
    assert len(newton.accelerator.equations.presolved.reduction.dropped) > 5
    random = np.random.default_rng(seed)
    points = units * random.uniform(0.8, 1.2, (11, len(units)))
    jacobians = np.array([newton.jacobian_function(point, constants)[1].full() for point in points])
    expected = random.normal(size=(11, len(units), 3))
    solutions = newton.back_solve(points, np.ones((11, 2)), jacobians @ (units[:, None] * expected))
    np.testing.assert_allclose(solutions / units[:, None], expected, atol=1e-11)
    assert not general_solves


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("form", [{"contracting": True}, {}, {"bounded": True}, {"bounded": True, "damped": True}])
def test_each_form_takes_the_steps_that_numpy_takes(seed, form):
    z, p, residuals, units, constants = random_flowsheet(seed)
    compiled, plain = pair(z, p, residuals, units, constants, lower=0.2 * units, upper=1.7 * units)
    random = np.random.default_rng(seed)
    starts = np.tile(units, (19, 1))
    if not form.get("contracting") and seed % 2:  # These break the aliases.
        starts *= random.uniform(0.5, 1.5, starts.shape)
    targets = random.uniform(-0.5, 2.5, (19, 2))
    with np.errstate(all="ignore"):
        for steps in (1, 2, 30):
            ours, theirs = (newton.iterate(starts, targets, steps, **form) for newton in (compiled, plain))
            assert (ours.is_root == theirs.is_root).all()
            compared = ours.is_root | (steps < 30)
            np.testing.assert_allclose(ours.z[compared] / units, theirs.z[compared] / units, atol=1e-10)
    assert ours.is_root.any()


def rotation():
    """Return two equations whose Jacobian is a rotation by p, so that no fixed pivots suit all angles."""
    z, p = ca.SX.sym("z", 2), ca.SX.sym("p")
    residuals = [ca.cos(p) * z[0] - ca.sin(p) * z[1] - 1, ca.sin(p) * z[0] + ca.cos(p) * z[1] - 2]
    return pair(z, p, residuals, [1, 2], [0])[0]


@pytest.mark.parametrize("distance", [1e-3, 1e-9, 1e-13, 0.0])
def test_a_vanishing_pivot_costs_no_digits(distance):
    newton = rotation()
    angles = np.array([[0.3], [np.pi / 2 - distance]])
    sides = np.broadcast_to([[1.0], [2.0]], (2, 2, 1))
    expected = np.hstack([np.cos(angles) + 2 * np.sin(angles), 2 * np.cos(angles) - np.sin(angles)])
    np.testing.assert_allclose(newton.back_solve(np.ones((2, 2)), angles, sides)[:, :, 0], expected, atol=1e-13)
    np.testing.assert_allclose(newton.iterate(np.ones((2, 2)), angles, 1).z, expected, atol=1e-13)


def test_a_second_order_of_pivots_serves_where_the_first_fails(general_solves):
    z, p = ca.SX.sym("z", 2), ca.SX.sym("p")
    newton, _ = pair(z, p, [(1 - p) * z[0] + p * z[1] - 1, p * z[0] + (1 - p) * z[1] - 2], [1, 2], [0])
    for _ in range(20):
        roots = newton.iterate(np.ones((3, 2)), np.array([[0.0], [1.0], [1.0]]), 5)
    np.testing.assert_allclose(roots.z, [[1, 2], [2, 1], [2, 1]], rtol=1e-14)
    assert len(newton.accelerator.orders) == 2
    assert 0 < len(general_solves) < 5


def test_a_singular_matrix_has_no_solution_even_for_a_consistent_side():
    z, p = ca.SX.sym("z", 2), ca.SX.sym("p")
    newton, _ = pair(z, p, [0.1 * z[0] + 0.3 * z[1] - 0.4, 0.3 * z[0] + p * z[1] - 2.3], [1, 1], [2])
    with np.errstate(all="ignore"):
        solutions = newton.back_solve(np.ones((2, 2)), np.array([[2.0], [0.9 + 1e-16]]), np.zeros((2, 2, 1)))
    assert (solutions[0] == 0).all()
    assert np.isnan(solutions[1]).all()


def test_a_row_with_a_step_is_no_alias():
    z, p = ca.SX.sym("z", 2), ca.SX.sym("p")
    newton, _ = pair(z, p, [z[0] - z[1] - (z[1] > 1), z[1] ** 3 - p], [0.5, 0.5], [0.125])
    roots = newton.iterate(np.full((1, 2), 1.9), np.array([[8.0]]), 20)
    np.testing.assert_allclose(roots.z, [[3, 2]], rtol=1e-14)


def test_too_much_fill_leaves_the_work_to_numpy(at_once, monkeypatch):
    monkeypatch.setattr(fill, "_MOST_INSTRUCTIONS", 0)
    model = tanks()
    assert model.predict({"feed": 2.0, "tau": 1.0}).item() == pytest.approx(outlet(2.0, 1.0), rel=1e-12)
    assert not accelerator_of(model).orders


def tanks(count=6):
    """Return tanks in series with a recycle, whose streams are joined by aliases, as in a flowsheet."""
    m = pyo.ConcreteModel()
    m.feed, m.tau = pyo.Param(initialize=1.0, mutable=True), pyo.Param(initialize=1.0, mutable=True)
    m.k, m.K = pyo.Param(initialize=0.4, mutable=True), pyo.Param(initialize=0.7, mutable=True)
    m.inlet, m.c = (pyo.Var(range(count), bounds=(0, 3), initialize=0.5) for _ in range(2))
    m.mixer = pyo.Constraint(expr=m.inlet[0] == (m.feed + m.c[count - 1]) / 2)
    m.pipes = pyo.Constraint(range(1, count), rule=lambda m, i: m.inlet[i] == m.c[i - 1])
    m.tanks = pyo.Constraint(
        range(count), rule=lambda m, i: m.inlet[i] - m.c[i] == m.tau * m.k * m.c[i] / (m.K + m.c[i])
    )
    return oed.ProcessModel(m, inputs=[m.feed, m.tau], parameters=[m.k, m.K], outputs={"y": m.c[count - 1]}, noise=0.01)


def outlet(feed, tau, k=0.4, K=0.7, count=6):
    def mismatch(c):
        inlet = c
        for _ in range(count):
            inlet += tau * k * inlet / (K + inlet)
        return inlet - (feed + c) / 2

    return brentq(mismatch, 0, feed, xtol=1e-16, rtol=1e-15)


def accelerator_of(model):
    return evaluator_of(model).solver.roots.newton.accelerator


GRID = oed.Grid({"feed": np.linspace(0, 6, 25), "tau": np.linspace(0.1, 3, 12)})


def test_the_analysis_waits_until_it_repays(general_solves):
    model = tanks()
    oed.DesignProblem(model, oed.Grid({"feed": [1, 2, 3], "tau": [0.5, 1]})).solve()
    assert not accelerator_of(model).orders
    general_solves.clear()
    oed.DesignProblem(model, oed.Grid({"feed": np.linspace(0.1, 2, 200), "tau": np.linspace(0.1, 3, 100)}), workers=1)
    assert not general_solves


def test_a_sweep_has_the_same_numbers_and_exclusions(monkeypatch):
    def swept():
        evaluator = evaluator_of(tanks())
        table = pd.DataFrame([(f, t) for f in GRID.levels["feed"] for t in GRID.levels["tau"]], columns=["feed", "tau"])
        return evaluator.simulate(table, evaluator.parameters.nominal)

    plain = swept()
    monkeypatch.setattr(Accelerator, "_analysis_cost", lambda self: 0.0)
    compiled = swept()
    assert 0 < np.count_nonzero(plain.status) < len(plain.status)
    assert compiled.reasons.tolist() == plain.reasons.tolist()
    np.testing.assert_allclose(compiled.outputs, plain.outputs, rtol=1e-12)
    np.testing.assert_allclose(compiled.jacobians, plain.jacobians, rtol=1e-11)


def test_no_bit_depends_on_the_workers_or_on_earlier_sweeps(monkeypatch):
    monkeypatch.setattr(solver, "_MAX_CHUNK_SIZE", 40)
    # A chunk's first steps are taken in NumPy, and its later ones are not.
    monkeypatch.setattr(Accelerator, "expect", lambda *arguments: None)
    monkeypatch.setattr(Accelerator, "_analysis_cost", lambda self: 10_000.0)
    grid = oed.Grid({"feed": np.linspace(0.1, 2, 20), "tau": np.linspace(0.1, 3, 12)})
    used = tanks()
    values = [
        oed.DesignProblem(model, grid, workers=workers).solve().information.to_numpy()
        for model, workers in ((used, 1), (used, 2), (tanks(), 2))
    ]
    assert accelerator_of(used).orders
    np.testing.assert_array_equal(values[0], values[1])
    np.testing.assert_array_equal(values[0], values[2])


def test_a_model_with_generated_code_can_be_pickled(at_once):
    model = tanks()
    jacobian = model.jacobian({"feed": 2.0, "tau": 1.5})
    assert accelerator_of(model).orders
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).jacobian({"feed": 2.0, "tau": 1.5}), jacobian)


def test_a_fit_and_a_box_run_in_generated_code(at_once, general_solves):
    model = tanks()
    data = pd.DataFrame({"feed": [0.5, 1, 2, 3, 3], "tau": [0.3, 1, 2, 0.5, 3]})
    data["y"] = [outlet(feed, tau, k=0.55, K=0.5) for feed, tau in zip(data.feed, data.tau)]
    model.predict()
    general_solves.clear()
    fit = oed.fit(model, data)
    assert fit.model.parameters.tolist() == pytest.approx([0.55, 0.5], rel=1e-6)
    on_box = oed.DesignProblem(model, oed.Box({"feed": (0.1, 3), "tau": (0.1, 3)})).solve()
    assert sum(general_solves) < 20
    fine = oed.Grid({"feed": np.linspace(0.1, 3, 60), "tau": np.linspace(0.1, 3, 60)})
    assert 0 <= oed.DesignProblem(model, fine).solve().value - on_box.value < 0.02


def test_random_equilibria_in_any_unit_are_right_or_warn(at_once):
    trials = [trial(seed, is_dynamic=False) for seed in seeds(25)]
    assert [each.description for each in trials if each.outcome in ("wrong", "refused")] == []
