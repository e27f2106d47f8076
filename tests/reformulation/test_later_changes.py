"""A model that was changed after Pyomo wrote a component as constraints is not read as it was before."""

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

import pyomo_oed as oed

FORMS = ["piecewise", "gdp.bigm", "gdp.hull", "mpec.simple_nonlinear", "mpec.simple_disjunction"]


def build(form):
    """Near its own values, y = 2 k u - 1."""
    m = pyo.ConcreteModel()
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.u = pyo.Var(initialize=3, bounds=(0, 8))
    m.x = pyo.Var(initialize=1, bounds=(0, 4))
    m.y = pyo.Var(initialize=1, bounds=(0, 20))
    m.feed = pyo.Constraint(expr=m.x == m.k * m.u)
    if form == "piecewise":
        m.law = pyo.Piecewise(m.y, m.x, pw_pts=[0, 1, 2, 4], f_rule=[0, 1, 3, 4], pw_constr_type="EQ", pw_repn="CC")
        return m
    if form.startswith("gdp"):
        m.law = Disjunction(expr=[[m.y == 2 * m.x - 1], [m.y == m.x]])
        m.law.disjuncts[0].indicator_var.fix(True)
    else:
        m.law = Complementarity(expr=complements(m.y >= 0, m.y - (2 * m.x - 1) >= 0))
    pyo.TransformationFactory(form).apply_to(m)
    return m


def declare(m, prefix=""):
    return oed.ProcessModel(m, inputs=[f"{prefix}u"], parameters=[m.k], outputs=[f"{prefix}y"])


@pytest.mark.parametrize("rename", [False, True])
@pytest.mark.parametrize("form", FORMS[:-1])
def test_scaled_variables_are_refused(form, rename):
    m = build(form)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 0.1
    m.scaling_factor[m.y] = 10
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m, rename=rename)
    with pytest.raises(oed.ModelError, match="no longer says what.*core.scale_model"):
        declare(scaled, "scaled_" if rename else "")


@pytest.mark.parametrize("form", FORMS)
def test_scaled_rows_say_the_same(form):
    m = build(form)
    for constraint in m.component_data_objects(pyo.Constraint, active=True):
        lower, body, upper = constraint.to_bounded_expression()
        if constraint.equality and "disaggregation" not in constraint.name:
            constraint.set_value(1e3 * body == 1e3 * upper)
        elif lower is None:
            constraint.set_value(1e3 * body <= 1e3 * upper)
    assert declare(m).jacobian().iloc[0, 0] == pytest.approx(6)


@pytest.mark.parametrize("form", ["gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("is_source", [False, True])
def test_an_edited_constraint_of_a_disjunct_is_refused(form, is_source):
    m = build(form)
    source = m.law.disjuncts[0].constraint[1]
    edited = source if is_source else pyo.TransformationFactory(form).get_transformed_constraints(source)[0]
    edited.set_value(m.y == 10 * m.x)
    with pytest.raises(oed.ModelError, match=r"no longer says what law_disjuncts\[0\].constraint\[1\] does"):
        declare(m)
