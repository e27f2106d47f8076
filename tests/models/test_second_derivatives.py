"""Second derivatives are refused where Pyomo discretises them wrongly. The cures and the rest match closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_oed as oed

SCHEMES = ["LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"]


def collocate(m, nfe, ncp=3, **options):
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=nfe, ncp=ncp, **options)


def difference(m, nfe, **options):
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=nfe, scheme="CENTRAL", **options)


def predicted(m, output):
    return oed.ProcessModel(m, inputs=[], parameters=[m.k], outputs=[output]).predict().iloc[0]


def line(chain=False, points=(0, 1)):
    """Return a model with x(z), its slope v and its second derivative a."""
    m = pyo.ConcreteModel()
    m.z = ContinuousSet(initialize=points)
    m.k = pyo.Param(initialize=2, mutable=True)
    m.x = pyo.Var(m.z, initialize=1)
    if chain:
        m.v = pyo.Var(m.z)
        m.dx = DerivativeVar(m.x, wrt=m.z)
        m.slope = pyo.Constraint(m.z, rule=lambda m, z: m.v[z] == m.dx[z])
        m.a = DerivativeVar(m.v, wrt=m.z)
    else:
        m.v = DerivativeVar(m.x)
        m.a = DerivativeVar(m.x, wrt=(m.z, m.z))
    m.x[0].fix(1)
    return m


def spring(chain=False):
    """x = cos(k z)."""
    m = line(chain)
    m.v[0].fix(0)
    m.law = pyo.Constraint(m.z, rule=lambda m, z: m.a[z] == -(m.k**2) * m.x[z])
    return m


def fin(chain=False, points=(0, 1)):
    """x = cosh(k (1 - z)) / cosh(k), once the tip is insulated."""
    m = line(chain, points)
    skipped = () if chain else (0, 1)
    m.law = pyo.Constraint(m.z, rule=lambda m, z: pyo.Constraint.Skip if z in skipped else m.a[z] == m.k**2 * m.x[z])
    return m


def slab(heated=False):
    """c = exp(-k π² t) sin(π z), unless it is heated."""
    m = pyo.ConcreteModel()
    m.z = ContinuousSet(bounds=(0, 1))
    m.t = ContinuousSet(bounds=(0, 1))
    m.k = pyo.Param(initialize=0.1, mutable=True)
    m.heat = pyo.Var(m.t) if heated else pyo.Param(m.t, default=0)
    m.c = pyo.Var(m.z, m.t)
    m.rate = DerivativeVar(m.c, wrt=m.t)
    m.a = DerivativeVar(m.c, wrt=(m.z, m.z))

    def law(m, z, t):
        return m.c[z, t] == 0 if z in (0, 1) else m.rate[z, t] == m.k * m.a[z, t] + m.heat[t]

    def start(m, z):
        return pyo.Constraint.Skip if z in (0, 1) else m.c[z, 0] == np.sin(np.pi * z)

    m.law = pyo.Constraint(m.z, m.t, rule=law)
    m.start = pyo.Constraint(m.z, rule=start)
    return m


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("nfe", "ncp"), [(1, 6), (2, 2), (10, 1), (10, 3)])
def test_an_initial_value_problem_is_refused_on_any_number_of_elements(scheme, nfe, ncp):
    m = spring()
    collocate(m, nfe, ncp, scheme=scheme)
    with pytest.raises(oed.ModelError, match=r"a is a second derivative.*DerivativeVar\(v, wrt=z\)"):
        predicted(m, m.x[1])


def test_a_given_second_derivative_in_a_block_is_refused():
    m = pyo.ConcreteModel()
    m.k = pyo.Param(initialize=2, mutable=True)
    m.body = line()
    collocate(m, 4)
    m.body.a[:].fix(-9.81)
    with pytest.raises(oed.ModelError, match="body.a is a second derivative"):
        predicted(m, m.k * m.body.x[1])


def test_a_boundary_value_problem_on_several_elements_is_refused():
    m = fin()
    m.v[1].fix(0)
    collocate(m, 2)
    with pytest.raises(oed.ModelError, match="second derivative"):
        predicted(m, m.x[1])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_chain_of_first_derivatives_cures_both(scheme):
    m = spring(chain=True)
    collocate(m, 10, scheme=scheme)
    assert predicted(m, m.x[1]) == pytest.approx(np.cos(2), rel=1e-5)
    m = fin(chain=True)
    m.v[1].fix(0)
    collocate(m, 10, scheme=scheme)
    assert predicted(m, m.x[1]) == pytest.approx(1 / np.cosh(2), rel=1e-5)


def test_an_integrated_model_is_told_to_use_the_chain():
    m = spring()
    with pytest.raises(oed.ModelError, match="first derivatives only") as refusal:
        predicted(m, m.x[1])
    assert "iscretise" not in str(refusal.value)
    m = spring(chain=True)
    assert predicted(m, m.x[1]) == pytest.approx(np.cos(2), rel=1e-5)


def test_one_element_with_a_condition_at_each_end_is_sound():
    m = fin()
    m.v[1].fix(0)
    collocate(m, 1, 8)
    assert predicted(m, m.x[1]) == pytest.approx(1 / np.cosh(2), rel=1e-4)


def test_a_slope_that_the_user_has_joined_is_sound():
    m = fin()
    m.v[1].fix(0)
    collocate(m, 4, 5)
    points = list(m.z)
    m.joints = pyo.ConstraintList()
    for boundary in m.z.get_finite_elements()[1:-1]:
        nodes = np.array(points[points.index(boundary) :][:6])
        weights = np.linalg.inv(np.vander(nodes - boundary, increasing=True))[1]
        m.joints.add(m.v[boundary] == sum(weight * m.x[node] for weight, node in zip(weights, nodes)))
        m.law[boundary].deactivate()
    assert predicted(m, m.x[1]) == pytest.approx(1 / np.cosh(2), rel=1e-3)


def test_a_second_derivative_that_is_unused_or_only_computed_is_sound():
    m = line()
    m.law = pyo.Constraint(m.z, rule=lambda m, z: m.v[z] == -m.k * m.x[z])
    collocate(m, 10, 5)
    assert predicted(m, m.x[1]) == pytest.approx(np.exp(-2), rel=1e-6)
    assert predicted(m, m.a[1]) == pytest.approx(4 * np.exp(-2), rel=1e-2)
    later = list(m.z)[1:]
    m.force = pyo.Var(later)
    m.newton = pyo.Constraint(later, rule=lambda m, z: m.force[z] == 3 * m.a[z])
    assert predicted(m, m.force[1]) == pytest.approx(12 * np.exp(-2), rel=1e-2)


def test_finite_differences_need_an_even_grid():
    m = fin()
    m.x[1].fix(1 / np.cosh(2))
    difference(m, 30)
    assert predicted(m, m.x[0.5]) == pytest.approx(np.cosh(1) / np.cosh(2), rel=1e-3)
    m = fin(points=(0, 0.3, 1))
    m.x[1].fix(1 / np.cosh(2))
    difference(m, 30)
    with pytest.raises(oed.ModelError, match="unevenly spaced"):
        predicted(m, m.x[0.3])


@pytest.mark.parametrize("heated", [False, True])
def test_collocation_in_space_is_refused_when_the_time_is_integrated(heated):
    m = slab(heated)
    collocate(m, 4, wrt=m.z)
    with pytest.raises(oed.ModelError, match="second derivative.*CENTRAL"):
        oed.ProcessModel(m, inputs=[m.heat[0]] if heated else [], parameters=[m.k], outputs=[m.c[0.5, 1]])


@pytest.mark.parametrize("time_too", [False, True])
@pytest.mark.parametrize("one_element", [False, True])
def test_sound_schemes_in_space(one_element, time_too):
    m = slab()
    if one_element:
        collocate(m, 1, 8, wrt=m.z)
    else:
        difference(m, 20, wrt=m.z)
    if time_too:
        collocate(m, 4, wrt=m.t)
    z = m.z.at(5)
    assert predicted(m, m.c[z, 1]) == pytest.approx(np.exp(-0.1 * np.pi**2) * np.sin(np.pi * z), rel=3e-3)
