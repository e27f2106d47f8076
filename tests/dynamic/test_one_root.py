"""Algebraic variables keep to their root where two nearly meet; and roots of states that start at zero."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar
from scipy.integrate import quad, solve_ivp
from small_models import complexed
from small_odes import declare, one_state

import pyomo_oed as oed
from pyomo_oed.dynamic.integration.native import NativeIntegrator
from pyomo_oed.models.evaluator import evaluate
from pyomo_oed.models.model import evaluator_of

TIMES = np.linspace(1, 10, 10)


@pytest.fixture(params=["generated", "sundials"])
def integrator(request, monkeypatch):
    if request.param == "sundials":
        monkeypatch.setattr(NativeIntegrator, "if_supported", lambda system: None)
    return request.param


def swept(model, levels):
    table = pd.DataFrame([(u, t) for u in levels for t in TIMES], columns=["u", "t"])
    found = evaluate(evaluator_of(model), table, evaluator_of(model).parameters.nominal)
    assert not found.status.any()
    return table.u.to_numpy(), table.t.to_numpy(), found


def dosed(laws, guesses, **bounds):
    """x = k u t, which the algebraic variables do not act on, so that nothing else keeps the steps short."""
    m, each = one_state(lambda m, t: m.k * m.u, start=0.0), range(len(laws))
    m.z = pyo.Var(each, m.t, initialize=lambda m, i, t: guesses[i], **bounds)
    m.law = pyo.Constraint(each, m.t, rule=lambda m, i, t: laws[i](m.x[t], *(m.z[j, t] for j in each)) == 0)
    return m


def protons(excess):
    """The positive root of H − 1e-14 / H = excess, and its slope."""
    root = np.sqrt(excess**2 + 4e-14)
    value = np.where(excess > 0, (excess + root) / 2, 2e-14 / (root - np.minimum(excess, 0)))
    return value, value / root


TITRATIONS = {
    "with a pole": ([lambda x, h: x + h - 1e-14 / h - 1], [1.0]),
    "with a power": ([lambda x, h: x + h - 1e-14 * h**-1 - 1], [1.0]),
    "as a polynomial": ([lambda x, h: h * (x + h - 1) - 1e-14], [1.0]),
    "with both ions": ([lambda x, h, oh: x + h - oh - 1, lambda x, h, oh: h * oh - 1e-14], [1.0, 1e-14]),
    "in two vessels at once": (
        [lambda x, h, g: h * (x + h - 1) - 1e-14, lambda x, h, g: g * (x + g - 1) - 2e-14],
        [1.0, 1.0],
    ),
}


@pytest.mark.pairwise
@pytest.mark.parametrize("form", TITRATIONS)
@pytest.mark.parametrize("bounds", [(0, None), (None, None)], ids=["bounded", "free"])
def test_titration_passes_its_equivalence_point(integrator, form, bounds):
    m = dosed(*TITRATIONS[form], bounds=bounds)
    model = declare(m, outputs=[m.z[0, :]])
    u, t, found = swept(model, np.linspace(0.31, 0.93, 70 if integrator == "generated" else 2))
    value, slope = protons(1 - 0.5 * u * t)
    np.testing.assert_allclose(found.outputs[:, 0], value, rtol=1e-5)
    np.testing.assert_allclose(found.jacobians[:, 0, 0], -u * t * slope, rtol=1e-5)
    assert integrator == "sundials" or evaluator_of(model).solver.horizon.slow_lanes == 0


@pytest.mark.parametrize(
    ("law", "kd"),
    [(lambda x, c: (1 - c) * (x - c) - 1e-9 * c, 1e-9), (lambda x, c: c - (x - c) / (1e-6 + x - c), 1e-6)],
    ids=["product", "ratio"],
)
def test_tight_binding_saturates(integrator, law, kd):
    """Here the roots meet far from zero."""
    m = dosed([law], [0.0])
    u, t, found = swept(declare(m, outputs=[m.z[0, :]]), [0.37, 0.83])
    x = 0.5 * u * t
    np.testing.assert_allclose(found.outputs[:, 0], complexed(x, kd), 1e-6)


@pytest.mark.parametrize("levels", [np.linspace(0.1, 5, 80), [2.0, 9.0]], ids=["across", "beyond"])
@pytest.mark.parametrize("kd", [1e-3, 1e-8])
def test_every_run_starts_on_the_branch_of_the_models_own_values(kd, levels):
    """A dose u of a ligand decays. From the model's values, a large dose leads to a negative root."""
    m = one_state(lambda m, t: -m.k * m.x[t])
    m.u.set_value(0.3)
    m.x[0].unfix()
    m.dose = pyo.Constraint(expr=m.x[0] == m.u)
    m.c = pyo.Var(m.t, initialize=0.3)
    m.h = pyo.Var(m.t, initialize=0.7)
    m.binding = pyo.Constraint(m.t, rule=lambda m, t: m.h[t] * (m.x[t] - 1 + m.h[t]) == kd * m.c[t])
    m.receptor = pyo.Constraint(m.t, rule=lambda m, t: m.h[t] + m.c[t] == 1)
    u, t, found = swept(declare(m, outputs=[m.c]), levels)
    x = u * np.exp(-0.5 * t)
    np.testing.assert_allclose(found.outputs[:, 0], complexed(x, kd), 1e-6)


@pytest.mark.parametrize("values", [None, 1.0])
def test_branch_is_kept_march_a_step_in_the_algebraic_equations(values):
    m = one_state(lambda m, t: m.k * m.u, points=(0, 4.5, 10), start=0.1)
    m.free, m.empty, m.c = (pyo.Var(m.t, initialize=values) for _ in range(3))
    m.ligand = pyo.Constraint(m.t, rule=lambda m, t: m.free[t] + m.c[t] == (0.2 if t < 4.5 else 7) * m.x[t])
    m.receptor = pyo.Constraint(m.t, rule=lambda m, t: m.empty[t] + m.c[t] == 1)
    m.binding = pyo.Constraint(m.t, rule=lambda m, t: m.free[t] * m.empty[t] == 1e-6 * m.c[t])
    u, t, found = swept(declare(m, outputs=[m.c]), np.linspace(0.01, 3, 40))
    x = np.where(t < 4.5, 0.2, 7) * (0.1 + 0.5 * u * t)
    np.testing.assert_allclose(found.outputs[:, 0], complexed(x, 1e-6), 1e-6)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_branch_is_kept_where_an_input_steps_past_the_other_root(unit):
    """Both roots are positive, so no bound tells them apart."""
    m = one_state(lambda m, t: -0.2 * m.k * m.x[t], points=(0, 3, 6, 9), start=unit)
    m.ligand = pyo.Var(m.t, initialize=0.2 * unit)
    m.ligand.fix()
    m.c = pyo.Var(m.t, initialize=0.2 * unit, bounds=(0, None))
    kd = 1e-3 * unit
    m.binding = pyo.Constraint(m.t, rule=lambda m, t: (m.ligand[t] - m.c[t]) * (m.x[t] - m.c[t]) == kd * m.c[t])
    model = declare(m, inputs={"a": m.ligand[3], "b": m.ligand[6]}, outputs=[m.c], sample_times=[5, 8])
    table = pd.DataFrame(itertools.product(unit * np.geomspace(0.01, 10, 9), repeat=2), columns=["a", "b"])
    found = evaluate(evaluator_of(model), table, evaluator_of(model).parameters.nominal)
    receptor = unit * np.exp(-0.1 * np.array([5, 8]))
    np.testing.assert_allclose(found.outputs, receptor * complexed(table.to_numpy() / receptor, kd / receptor), 1e-6)


def test_denominator_may_pass_through_zero_along_the_root(integrator):
    m = dosed([lambda x, z: z + 0.5 * pyo.sin(z) / z + x - 1.3], [1.0])
    u, t, found = swept(declare(m, outputs=[m.z[0, :]]), [0.37, 0.83])
    z = found.outputs[:, 0]
    assert z.min() < 0 < z.max()
    np.testing.assert_allclose(z + 0.5 * np.sin(z) / z, 1.3 - 0.5 * u * t, atol=1e-7)


def test_plan_for_a_titration_loses_no_candidate():
    m = dosed(*TITRATIONS["with a pole"], bounds=(0, None))
    model = declare(m, outputs={"pH": m.z[0, :]}, noise=oed.Noise(relative=0.01))
    result = oed.DesignProblem(model, oed.Grid({"u": [0.3, 0.93], "t": TIMES})).solve()
    assert result.certified and result.excluded.empty
    assert result.design[["u", "t"]].to_numpy().tolist() == [[0.3, 7]]  # x = 1.05 is the nearest to equivalence.


@pytest.mark.parametrize("fast", [0, 1e6], ids=["explicit", "implicit"])
@pytest.mark.parametrize("root", [pyo.sqrt, lambda b: b**0.5, lambda b: b**0.8], ids=["sqrt", "0.5", "0.8"])
def test_fractional_order_in_a_species_that_starts_at_zero(integrator, root, fast):
    m = one_state(lambda m, t: m.u - m.k * root(m.x[t]), start=0.0)
    m.y = pyo.Var(m.t)
    m.dy = DerivativeVar(m.y)
    m.y[0].fix(0)
    m.follow = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == fast * (m.x[t] - m.y[t]))
    found = swept(declare(m), [1.0])[2]
    x = solve_ivp(lambda t, x: 1 - 0.5 * root(x[0]), (0, 10), [0], t_eval=TIMES, rtol=1e-12, atol=1e-14).y[0]
    # From t = ∫ dx / (1 − k root(x)), at a fixed time.
    slopes = [-(1 - 0.5 * root(end)) * quad(lambda s: root(s) / (1 - 0.5 * root(s)) ** 2, 0, end)[0] for end in x]
    np.testing.assert_allclose(found.jacobians[:, 0, 0], slopes, rtol=1e-5)
