"""Which root is found, and which candidates are left out."""

import benzene
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import seeds
from scipy.optimize import brentq
from small_models import GRID, binding, complexed, decay, declare, swept

import pyomo_oed as oed


@pytest.mark.parametrize("start", [None, 0.0, 1.0, 1e6])
def test_poor_starting_values(start):
    m = benzene.build()
    for variable in m.component_data_objects(pyo.Var):
        variable.set_value(start, skip_validation=True)
    grid = oed.Grid({"feed": [60, 65, 70], "volume": [10, 15, 20]})
    result = oed.DesignProblem(benzene.declare(m), grid).solve()
    assert result.value == pytest.approx(-0.687309, abs=1e-6) and result.excluded.empty


def test_the_root_inside_the_bounds_is_used():
    m = decay(bounds=(0, None), initialize=-3)
    m.law.set_value((m.y - m.a * m.x + m.k) * (m.y + m.a * m.x - 3 * m.k) == 0)
    model = declare(m)
    # Below x = 0.25 only the second root is positive, and above 0.75 only the first.
    assert model.predict({"x": 0.1}).item() == pytest.approx(1.3)
    assert model.predict({"x": 3}).item() == pytest.approx(5.5)
    assert oed.DesignProblem(model, GRID).solve().excluded.empty


def test_unsolved_candidates_warn_and_void_the_certificate():
    m = decay(initialize=1)
    m.law.set_value(m.y == m.x * pyo.sqrt(m.a - m.k * m.x**2) + m.a)
    grid = oed.Grid({"x": [0, 1, 1.5, 3, 4]})
    with pytest.warns(oed.OEDWarning, match="2 candidate.*law is undefined"):
        result = oed.DesignProblem(declare(m), grid).solve()
    assert result.converged and not result.certified and result.excluded["x"].tolist() == [3, 4]
    assert oed.DesignProblem(declare(m), grid, where=lambda df: (df.x < 2) & (df.y > 0)).solve().certified
    with pytest.raises(oed.ModelError, match="x=3 could not be solved"):
        declare(m).predict({"x": 3})


def test_redundant_equations_are_not_mistaken_for_a_solution():
    m = decay()
    m.z = pyo.Var(initialize=1)
    m.law.set_value(m.y + 3 * m.z == m.a * m.x + m.k)
    m.again = pyo.Constraint(expr=0.1 * m.y + 0.3 * m.z == 0.1 * (m.a * m.x + m.k))
    with pytest.raises(oed.ModelError, match="could not be solved"):
        oed.DesignProblem(declare(m), oed.Grid({"x": [1, 2]}))


def test_tiny_root_of_the_wrong_sign_is_not_taken_for_rounding():
    m = decay(a=1e-14, k=1, bounds=(0, None), initialize=1e-13)
    m.x = -0.1
    m.k.fix()
    m.law.set_value(m.y**2 == m.k * m.x * m.y + m.a)  # the hydrogen ions of a strong acid or base
    acid = np.linspace(-0.1, 0.1, 20)
    problem = oed.DesignProblem(declare(m, parameters=[m.a]), oed.Grid({"x": acid}), where=lambda df: df["y"] > 1e-7)
    assert problem.solve().excluded["x"].tolist() == acid[:10].tolist()
    assert declare(m).predict({"x": 0.1}).item() == pytest.approx(0.1)


def test_rounding_at_a_bound_is_forgiven_at_any_scale():
    for size in (1e-9, 1.0, 1e7):
        m = decay(a=0.3 * size, k=0.1 * size, bounds=(0, None))
        m.law.set_value(m.y == m.a - m.k * m.x)
        result = oed.DesignProblem(declare(m), oed.Grid({"x": [0, 3, 3.000001]})).solve()
        assert result.excluded["x"].tolist() == [3.000001]


def test_several_steady_states_do_not_mix():
    m = decay(a=1.0, k=3.0, initialize=-2)
    m.x = -3
    m.law.set_value(m.a * m.y**3 - m.k * m.y == m.x)  # three roots for |x| < 2; the lower branch ends at x = 2
    grid = np.linspace(-3, 4, 300)
    result = oed.DesignProblem(declare(m), oed.Grid({"x": grid}), where=lambda df: df["y"] < 0).solve()
    assert result.excluded["x"].tolist() == grid[grid > 2].tolist()


@pytest.mark.pairwise
@pytest.mark.parametrize("kd", [1e-3, 1e-6, 1e-12])
@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("x", [np.linspace(0.1, 5, 300), np.array([2.0, 9.0])], ids=["across", "beyond"])
def test_branch_is_kept_where_another_nearly_meets_it(kd, limited, x):
    found = swept(binding(kd, limited), x)
    np.testing.assert_allclose(found, complexed(x, kd), rtol=1e-8)


def test_determinant_may_change_its_sign_along_the_branch():
    m = decay(initialize=1.0)
    m.x.set_value(0.5)
    m.law.set_value((m.x - 1.2345) * (m.y + m.y**3 - m.a * m.x - m.k) == 0)
    x = np.linspace(0, 3, 50)
    y = swept(declare(m), x)
    np.testing.assert_allclose(y + y**3, pyo.value(m.a) * x + pyo.value(m.k), rtol=1e-9)


def free_receptor(x, inhibitor, k):
    return brentq(lambda r: r + x * r / (k[0] + r) + inhibitor * r / (k[1] + r) - 10, 0, 10, xtol=1e-300, rtol=1e-14)


@pytest.mark.parametrize("seed", seeds(3))
def test_branch_is_kept_where_the_determinant_flips_twice(seed):
    """Two ligands compete for a receptor, and nothing is bounded."""
    random = np.random.default_rng(seed)
    k, inhibitor = 10 ** random.uniform(-5, 0, 2), random.uniform(0.5, 5)
    r = free_receptor(1, inhibitor, k)
    m = pyo.ConcreteModel()
    m.x, m.total = pyo.Var(initialize=1), pyo.Param(initialize=10, mutable=True)
    m.r, totals = pyo.Var(initialize=r), [m.x, inhibitor]
    m.c = pyo.Var([0, 1], initialize=lambda m, i: pyo.value(totals[i]) * r / (k[i] + r))
    m.law = pyo.Constraint([0, 1], rule=lambda m, i: m.r * (totals[i] - m.c[i]) == k[i] * m.c[i])
    m.receptor = pyo.Constraint(expr=m.r + m.c[0] + m.c[1] == m.total)
    x = np.geomspace(0.1, 1e3, 40)
    found = swept(oed.ProcessModel(m, inputs=[m.x], parameters=[m.total], outputs=[m.r]), x)
    np.testing.assert_allclose(found, [free_receptor(value, inhibitor, k) for value in x], rtol=1e-7)


def test_slip_onto_a_branch_outside_the_bounds_excludes_nothing():
    """A base x meets each of twenty amounts of an acid: too many unknowns for the search from random starts."""
    acid = np.linspace(0.013, 0.1, 20)

    def protons(x, total):
        def charge(power):
            return 10**power + x - 1e-14 / 10**power - total * 2e-5 / (2e-5 + 10**power)

        return 10 ** brentq(charge, -15, 0, xtol=1e-13)

    m, each = pyo.ConcreteModel(), range(len(acid))
    m.x, m.k = pyo.Var(initialize=0.02), pyo.Param(initialize=2e-5, mutable=True)
    m.h = pyo.Var(each, bounds=(0, None), initialize=5e-13)
    m.a = pyo.Var(each, bounds=(0, None), initialize=0)
    m.law = pyo.Constraint(each, rule=lambda m, i: m.a[i] * m.h[i] == m.k * (acid[i] - m.a[i]))
    m.charge = pyo.Constraint(each, rule=lambda m, i: m.h[i] + m.x == 1e-14 / m.h[i] + m.a[i])
    x = [0.001, 0.01, 0.02, 0.05, 0.08, 0.12]
    found = swept(oed.ProcessModel(m, inputs=[m.x], parameters=[m.k], outputs=[m.h[8]]), x)
    np.testing.assert_allclose(found, [protons(value, acid[8]) for value in x], rtol=1e-7)
