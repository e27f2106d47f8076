"""The refusal of a model that cannot be integrated begins with its cause, and its advice works."""

import re

import high_index
import numpy as np
import pyomo.environ as pyo
import pytest
from high_index import discretise, fast_equilibrium, heated_vessel, pendulum, with_states
from refusals import first_sentence, refusal
from scipy.integrate import solve_ivp

import pyomo_oed as oed


def declare(m, output, **inputs):
    return oed.ProcessModel(m, inputs=inputs, parameters=[m.k], outputs=[output])


def predicted(m, output, **inputs):
    return declare(m, output, **inputs).predict().item()


def test_pendulum_has_index_three_and_both_cures_work():
    m = pendulum()
    message = refusal(declare, m, m.x[1])
    assert re.search(r"index above one \(structurally 3\).*length\[t\].*x\[t\], y\[t\]", first_sentence(message))
    assert "derivative of order 2" in message
    swing = solve_ivp(lambda t, y: [y[1], -0.5 * np.sin(y[0])], (0, 1), [np.arcsin(0.6), 0], rtol=1e-10, atol=1e-12)
    expected = pytest.approx(np.sin(swing.y[0, -1]), rel=1e-5)
    m.length.deactivate()
    m.twice = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] ** 2 + m.v[t] ** 2 == -m.x[t] * m.du[t] - m.y[t] * m.dv[t])
    assert predicted(m, m.x[1]) == expected
    m = discretise(pendulum())
    assert predicted(m, m.x[1]) == expected


def test_fast_equilibrium_has_index_two_and_both_cures_work():
    m = fast_equilibrium()
    cause = first_sentence(refusal(declare, m, m.b[1]))
    assert re.search(r"index above one \(structurally 2\).*equilibrium\[t\].*a\[t\], b\[t\]", cause)
    expected = pytest.approx(2 * np.exp(-1 / 3), rel=1e-6)
    m.equilibrium.deactivate()
    m.once = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == 2 * m.da[t])
    assert predicted(m, m.b[1]) == expected
    m = discretise(fast_equilibrium())
    assert predicted(m, m.b[1]) == expected


def test_tank_of_idaes_has_index_two_until_it_is_discretised():
    m = high_index.idaes_tank()
    tank = m.fs.tank
    cause = first_sentence(refusal(high_index.declare_tank, m))
    assert re.search(r"index above one.*properties_out\[t\].conc_water_eqn.*material_holdup\[t,Liq,H2O\]", cause)
    message = refusal(high_index.declare_tank, m, outflow=tank.outlet.flow_vol)
    assert message.startswith("The input 'outflow' (fs.tank.control_volume.properties_out[:].flow_vol) is computed")
    assert "index" not in message

    high_index.fix_controls(discretise(m).fs.tank)
    kinetics = m.fs.kinetics
    k_tau = 50 * pyo.value(kinetics.arrhenius * pyo.exp(-kinetics.energy_activation / 8.314462618 / 303.15))
    steady = (np.sqrt(1 + 400 * k_tau) - 1) / (2 * k_tau)
    assert high_index.declare_tank(m).predict().item() == pytest.approx(steady, rel=1e-4)


@pytest.mark.parametrize("is_input", [False, True])
def test_state_that_is_held_by_a_free_control_has_a_high_index(is_input):
    m = heated_vessel()
    inputs = {"T": m.T} if is_input else {}
    if not is_input:
        m.T.fix(3)
    message = refusal(declare, m, m.heat[1], **inputs)
    assert "index above one: the state T[t]" in first_sentence(message) and "dT[:].fix(0)" in message
    m.dT[:].fix(0)
    assert predicted(m, m.heat[1], **inputs) == pytest.approx(1.5)


def two_balances(second):
    m = with_states(1, a=1, b=2)
    m.loss = pyo.Var(m.t)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.loss[t] == m.k * m.a[t])
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] + 3 * m.db[t] == -7 * m.loss[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: 0.1 * m.da[t] + 0.3 * m.db[t] == second(m, t))
    return m


def test_constraint_that_appears_only_when_derivatives_cancel():
    m = two_balances(lambda m, t: -0.35 * m.k * m.b[t])
    cause = first_sentence(refusal(declare, m, m.a[1]))
    assert re.search(r"index above one.*first\[t\], second\[t\].*a\[t\], b\[t\]", cause)
    assert predicted(discretise(m), m.a[1]) == pytest.approx(np.exp(-0.5), rel=1e-6)


def test_repeated_equation_is_no_high_index():
    m = two_balances(lambda m, t: -0.7 * m.k * m.a[t])
    message = refusal(declare, m, m.a[1])
    assert message.startswith("One of first[t], second[t] repeats") and "index" not in message


def with_sensor(heat=1):
    m = heated_vessel()
    m.heat.fix(heat)
    m.reading = pyo.Var(m.t, initialize=1)
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.reading[t] == 2 * m.T[t])
    return m


@pytest.mark.parametrize(
    ("choose", "name"),
    [
        (lambda m: m.reading, "reading[:]"),
        (lambda m: oed.Profile(m.reading), "reading[:]"),
        (lambda m: m.reading[0], "reading[0]"),
        (lambda m: m.reading[1], "reading[1]"),
        (lambda m: m.T, "T[:]"),
        (lambda m: m.T[1], "T[1]"),
        (lambda m: m.dT, "dT[:]"),
    ],
)
def test_computed_input_is_named_first_and_is_no_high_index(choose, name):
    m = with_sensor()
    message = refusal(declare, m, m.dT[1], heat=m.heat, wrong=choose(m))
    assert message.startswith(f"The input 'wrong' ({name}) is computed by the model") and "index" not in message


def test_computed_input_beside_a_control_that_is_held_from_the_start():
    m = with_sensor()
    m.heat.unfix()
    message = refusal(declare, m, m.dT[1], heat=m.heat[0], wrong=m.reading)
    assert message.startswith("The input 'wrong' (reading[:]) is computed") and "index" not in message


def test_computed_component_without_a_key_is_named_as_a_whole():
    m = with_sensor()
    message = refusal(oed.ProcessModel, m, inputs=[m.reading], parameters=[m.k], outputs=[m.T[1]])
    assert message.startswith("The input reading[:] is computed")


def test_too_many_or_too_few_equations_are_no_high_index():
    m = fast_equilibrium()
    m.rate.fix(0)
    message = refusal(declare, m, m.b[1])
    assert message.startswith("The model is over-specified by 1 equation(s) along t: it computes rate[:]")
    m = heated_vessel()
    message += refusal(declare, m, m.T[1])
    assert "1 degree(s) of freedom along t" in message and "heat[:].fix(value)" in message
    m.heat[:].fix(1)
    m.T.fix(3)
    message += refusal(declare, m, m.dT[1])
    assert "The state T[t] is fixed at every time" in message and "index" not in message


def test_given_derivative_is_not_solved_for_its_state():
    """That would give a constant T beside a derivative of one."""
    m = heated_vessel()
    m.dT[:].fix(1)
    assert refusal(declare, m, m.heat[1]).startswith("The derivative dT[t] is fixed, so its state T[t] is not integ")
    m.T[0].unfix()
    m.heat.fix(2)
    assert refusal(declare, m, m.T[1]).startswith("The derivative dT[t] is fixed, but the equations compute it")
    m.dT[:].fix(0)
    assert predicted(m, m.T[1]) == pytest.approx(4)


def test_cures_for_a_given_derivative():
    m = heated_vessel()
    m.ramp = pyo.Constraint(m.t, rule=lambda m, t: m.dT[t] == 1)
    assert predicted(m, m.heat[1]) == pytest.approx(3)
    m = heated_vessel()
    m.dT[:].fix(1)
    m.ramp = pyo.Constraint(m.t, rule=lambda m, t: m.T[t] == 3 + t)
    assert predicted(m, m.heat[1]) == pytest.approx(3)


def test_undetermined_variable_in_a_limit_is_named():
    m = with_sensor()
    m.most = pyo.Var(m.t)
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.T[t] <= m.most[t] if t > 0 else pyo.Constraint.Skip)
    assert refusal(declare, m, m.T[1]).startswith("No equation determines most[t]")


def jump(m):
    m.level = pyo.Param(m.t, initialize=2.5, mutable=True)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.heat[t] == pyo.Expr_if(m.T[t] >= m.level[t], 0, 1))


def rule_that_names_a_member(m):
    def rule(m, t):
        if t not in (0, 1):
            raise ValueError(f"no data for {m.heat[t].name}")
        return m.heat[t] == 1

    m.law = pyo.Constraint(m.t, rule=rule)


def table_of_the_points(m):
    table = {0: 1, 1: 2}
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.heat[t] == table[t])


def empty_expression(m):
    m.source = pyo.Expression(m.t, rule=lambda m, t: 1 if t in (0, 1) else None)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.heat[t] == m.source[t])


@pytest.mark.parametrize(
    ("spoil", "shown"),
    [
        (jump, "level[t] <= T[t]"),
        (rule_that_names_a_member, "no data for heat[t]"),
        (table_of_the_points, "KeyError: t."),
        (empty_expression, "source[t]"),
    ],
)
def test_no_message_shows_a_time_that_the_model_lacks(spoil, shown):
    m = heated_vessel()
    spoil(m)
    message = refusal(declare, m, m.T[1])
    assert shown in message and not re.search(r"\d\.\d{4}|0x", message)


def test_exclusion_names_a_function_in_a_block_without_a_time():
    def root(value):
        if value < 0:
            raise ValueError("negative")
        return value**0.5

    def build(block, t):
        block.root = pyo.ExternalFunction(root)
        block.law = pyo.Constraint(expr=m.heat[t] == block.root(m.supply))

    m = heated_vessel()
    m.supply = pyo.Param(initialize=1, mutable=True)
    m.heater = pyo.Block(m.t, rule=build)
    problem = oed.DesignProblem(declare(m, m.T[1], supply=m.supply), oed.Grid({"supply": [-1, 1]}))
    with pytest.warns(oed.OEDWarning, match="could not be solved"):
        assert "heater[t].root(-1" in problem.solve().excluded["reason"].item()
