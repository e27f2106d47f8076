"""The refusal of a system that is not square begins with its cause, and its advice works."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from high_index import discretise, heated_vessel
from refusals import first_sentence, refusal

import pyomo_oed as oed
from pyomo_oed.steady.specifications import defined_variables, occurrences


def pipe(elements=150):
    """Return a pipe in which each element loses k flow² of pressure, beside a heater that has nothing to do with it."""
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(initialize=1)
    m.flow.fix()
    m.k = pyo.Param(initialize=0.01, mutable=True)
    m.p = pyo.Var(range(elements + 1), initialize=5)
    m.p[0].fix(10)
    m.drop = pyo.Constraint(range(elements), rule=lambda m, i: m.p[i] - m.p[i + 1] == m.k * m.flow**2)
    m.duty = pyo.Var(initialize=2)
    m.warmth = pyo.Var(initialize=6)
    m.heater = pyo.Constraint(expr=m.warmth == 3 * m.duty)
    return m


def declare(m, parameters=None, **inputs):
    return oed.ProcessModel(
        m, inputs={"flow": m.flow, "duty": m.duty, **inputs}, parameters=parameters or [m.k], outputs=[m.p[75]]
    )


def test_computed_input_is_named_first_and_both_cures_work():
    m = pipe()
    message = refusal(declare, m, outlet=m.p[150])
    assert first_sentence(message) == "The input 'outlet' (p[150]) is computed by the model"
    assert "out of inputs=" in message and message.endswith("unfix one of p[0].")
    assert "duty" not in message and "flow" not in message
    assert declare(m).predict().item() == pytest.approx(9.25)
    m.p[0].unfix()
    assert declare(m, outlet=m.p[150]).predict().item() == pytest.approx(5.75)


def test_computed_parameter():
    m = pipe()
    message = refusal(declare, m, parameters={"k": m.k, "end": m.p[150]})
    assert message.startswith("The parameter 'end' (p[150]) is computed by the model. Leave it out of parameters=")


def test_two_computed_inputs_are_both_named():
    m = pipe()
    m.duty.fix()
    cause = first_sentence(refusal(declare, m, outlet=m.p[150], T=m.warmth))
    assert "'outlet' (p[150])" in cause and "'T' (warmth)" in cause and "duty" not in cause


def test_of_two_free_inputs_the_one_that_an_equation_defines_comes_first():
    m = pipe()
    cause = first_sentence(refusal(declare, m, T=m.warmth))
    assert cause == "The input 'T' (warmth) is computed by the model from the input duty, or the reverse"


def test_free_input_whose_release_would_not_do_is_not_blamed():
    m = pipe()
    m.flow.unfix()
    m.p[100].fix(9)
    m.p[150].fix(3)
    message = refusal(declare, m)
    assert message.startswith("The model is over-specified by 2 equation(s)") and "p[100]" in message
    assert len(message) < 600


def test_computed_input_that_was_fixed_too():
    m = pipe()
    m.p[150].fix()
    assert "'outlet' (p[150])" in first_sentence(refusal(declare, m, outlet=m.p[150]))


def test_fixed_output_is_given_as_the_reason():
    m = pipe()
    m.flow.unfix()
    m.p[75].fix()
    assert "since the output p[75] is fixed. Unfix that output" in refusal(declare, m)


def test_input_behind_a_factor_of_zero_is_not_blamed():
    m = pipe()
    m.share = pyo.Param(initialize=0, mutable=True)
    m.drop[3].set_value(m.p[3] - m.p[4] == m.k * m.flow**2 + m.share * m.duty)
    assert "duty" not in refusal(declare, m, outlet=m.p[150])


def test_idle_freedom_does_not_distract_from_the_input():
    m = pipe()
    m.spare = pyo.Var([1, 2], initialize=1)
    m.aside = pyo.Constraint(expr=m.spare[1] == m.spare[2])
    assert "freedom" not in refusal(declare, m, outlet=m.p[150])


def test_namesake_of_the_input_leads_the_variables_to_unfix():
    m = pipe()
    m.head = pyo.Var(initialize=0.123456789)
    m.head.fix()
    m.drop[3].set_value(m.head == m.p[3] - m.p[4])
    assert "unfix one of p[0], head" in refusal(declare, m, outlet=m.p[150])


def test_expression_as_an_input():
    m = pipe()
    m.loss = pyo.Expression(expr=m.p[0] - m.p[150])
    assert refusal(declare, m, dp=m.loss).startswith("The input 'dp' (loss) is computed by the model")


def test_constraints_need_no_block():
    m = pipe()
    equation = SimpleNamespace(name="stand-in", expr=m.warmth == 3 * m.duty)
    assert [(variable.name, rows) for variable, rows in occurrences([equation])] == [("warmth", [0]), ("duty", [0])]
    assert defined_variables([equation]) == {id(m.warmth)}


def discretised_vessel():
    m = heated_vessel()
    m.heat.fix(1)
    m.gain = pyo.Var(initialize=2)
    m.reading = pyo.Var(m.t, initialize=1)
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.reading[t] - m.gain * m.T[t] == 0)
    return discretise(m)


def declare_vessel(m, **inputs):
    return oed.ProcessModel(m, inputs={"gain": m.gain, **inputs}, parameters=[m.k], outputs=[m.dT[1]])


@pytest.mark.parametrize(
    ("choose", "name"),
    [
        (lambda m: m.reading, "reading[:]"),
        (lambda m: oed.Profile(m.reading, at=[0, 0.5]), "reading[:]"),
        (lambda m: m.T, "T[:]"),
    ],
)
def test_computed_trajectory_of_a_discretised_model(choose, name):
    m = discretised_vessel()
    m.heat.fix(1)
    message = refusal(declare_vessel, m, wrong=choose(m))
    assert first_sentence(message) == f"The input 'wrong' ({name}) is computed by the model"


def test_input_that_would_only_add_freedom_is_not_blamed():
    m = discretised_vessel()
    m.gain.fix()
    m.heat.unfix()
    assert "heat" not in refusal(declare_vessel, m, heat=m.heat, last=m.reading[1])


def test_fixed_trajectory_is_offered_as_a_whole():
    m = discretised_vessel()
    m.heat.fix(1)
    assert refusal(declare_vessel, m, T=m.T).endswith("unfix one of heat[:].")


def test_control_that_discretising_left_free():
    m = discretised_vessel()
    message = refusal(declare_vessel, m)
    assert "Discretising t added members that are not fixed, to heat[:]." in message[:120]
    m.heat[:].fix(1)
    assert declare_vessel(m).predict().item() == pytest.approx(-0.5 * np.exp(-0.5))
