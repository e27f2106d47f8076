"""Models that are sound but untidy."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import snapshot
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from small_models import GRID, decay, declare

import pyomo_oed as oed


def free_variables(m):
    m.price, m.cost = pyo.Var(), pyo.Var(bounds=(None, 1e6))
    m.costing = pyo.Constraint(expr=m.cost == m.price * m.y + m.price**3)


def singular_loop(m):
    """Pressures around a recycle with nothing to set their level."""
    m.p = pyo.Var(range(3), initialize=1e5)
    m.loop = pyo.Constraint(range(3), rule=lambda m, i: m.p[i] == m.p[(i + 1) % 3] + (m.y if i else -2 * m.y))


def only_a_difference_counts(m):
    m.high, m.low = pyo.Var(initialize=3), pyo.Var(initialize=1)
    m.law.set_value(m.high - m.low == m.a * pyo.exp(-m.k * m.x))
    m.reading = pyo.Constraint(expr=m.y == m.high - m.low)


def repeated(m):
    m.again = pyo.Constraint(expr=pyo.log(m.y) == pyo.log(m.a) - m.k * m.x)


def implied_sum(m):
    m.rest = pyo.Var()
    m.other = pyo.Constraint(expr=m.rest == m.a * (1 - pyo.exp(-m.k * m.x)))
    m.total = pyo.Constraint(expr=m.y + m.rest == m.a)


def slack_variable(m):
    m.most = pyo.Var(initialize=0.1)
    m.cap = pyo.Constraint(expr=m.y <= m.most)


UNTIDY = [free_variables, singular_loop, only_a_difference_counts, repeated, implied_sum, slack_variable]


@pytest.mark.parametrize("method", ["kkt", "finite_difference"])
@pytest.mark.parametrize(
    "spoilers", [*([spoil] for spoil in UNTIDY), UNTIDY], ids=lambda s: s[0].__name__ + str(len(s))
)
def test_untidy_decay_has_its_textbook_design(spoilers, method):
    m = decay()
    for spoil in spoilers:
        spoil(m)
    before, model = snapshot(m), declare(m, sensitivities=method)
    np.testing.assert_allclose(model.jacobian({"x": 3}), np.exp(-1.5) * np.array([[1, -6]]), rtol=1e-8)
    result = oed.DesignProblem(model, GRID).solve()
    np.testing.assert_allclose(result.design, [[0, 0.5], [2, 0.5]], atol=1e-8)
    assert result.certified and result.excluded.empty and snapshot(m) == before


def test_slack_variable_passes_on_its_own_limits():
    m = decay()
    slack_variable(m)
    m.most.setub(1.9)
    m.floor = pyo.Constraint(expr=2 * m.most <= 4 + 4 - 2 * m.x)
    excluded = oed.DesignProblem(declare(m), oed.Grid({"x": [0, 1, 2, 4]})).solve().excluded
    assert excluded["x"].tolist() == [0, 4] and excluded["reason"].str.contains("inequality cap").all()


def test_equation_that_is_repeated_at_some_candidates_only():
    m = decay()
    m.again = pyo.Constraint(expr=m.y == m.a * pyo.exp(-m.k * pyo.Expr_if(m.x <= 3, m.x, 3)))
    with pytest.warns(oed.OEDWarning, match="does not follow from the other equations here"):
        assert not oed.DesignProblem(declare(m), GRID).solve().certified
    with pytest.raises(oed.ModelError, match="does not follow from the other equations here"):
        declare(m).predict({"x": 4})
    m.again.set_value(m.y == 2 * pyo.exp(-0.5 * m.x))  # It holds at the nominal parameters alone.
    with pytest.raises(oed.ModelError, match="over-specified"):
        declare(m)


def test_freedom_that_an_output_feels_is_refused_with_the_likeliest_first():
    m = decay(initialize=1.2130613)
    free_variables(m)
    m.feed, m.mixed = pyo.Var(initialize=1.5), pyo.Var(range(4), initialize=1.23456789)
    m.chain = pyo.Constraint(range(4), rule=lambda m, i: m.mixed[i] == 0.9 * (m.mixed[i - 1] if i else m.feed))
    m.law.set_value(m.y == m.mixed[3] * m.a * pyo.exp(-m.k * m.x))
    m.price.fix(1)
    m.idle, m.other = pyo.Var(), pyo.Var()
    m.aside = pyo.Constraint(expr=m.idle == m.other)
    with pytest.raises(oed.ModelError, match="1 degree.*likeliest first: feed, ") as caught:
        declare(m)
    assert "idle" not in str(caught.value)
    m = decay()
    singular_loop(m)
    with pytest.raises(oed.ModelError, match=r"loop\[.\] follows from the other equations.*first: p\[0\]"):
        declare(m, outputs=[m.y, m.p[0]])


def test_system_that_is_singular_at_its_own_state_only_stays_as_it_is():
    m = decay()
    m.x, m.z = 0, pyo.Var(initialize=1)
    m.side = pyo.Constraint(expr=m.x * m.z == m.x * m.y)
    assert declare(m, outputs=[m.z]).predict({"x": 2}).item() == pytest.approx(2 / np.e)


def chain(elements, source=0.0):
    m = pyo.ConcreteModel()
    m.t, m.k, m.x = ContinuousSet(bounds=(0, 4)), pyo.Param(initialize=1.0, mutable=True), pyo.Var(initialize=1)
    m.n = pyo.Var(range(4), m.t, bounds=(0, None), initialize=0.2)
    m.dn = DerivativeVar(m.n, wrt=m.t)

    @m.Constraint(range(4), m.t)
    def balance(m, i, t):
        return m.dn[i, t] == m.k * ((m.n[i - 1, t] if i else 0) - (m.n[i, t] if i < 3 else -source))

    m.start = pyo.Constraint(range(4), rule=lambda m, i: m.n[i, 0] == (0 if i else m.x))
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=2)
    return m


def test_collocation_may_dip_below_zero_by_a_trace_only():
    m = chain(40)
    model = oed.ProcessModel(m, inputs=[m.x], parameters=[m.k], outputs=[m.n[3, 4]])
    assert model.jacobian({"x": 1e3}).iloc[0, 0] == pytest.approx(32e3 * np.exp(-4), rel=1e-4)
    m = chain(40, source=-0.02)
    with pytest.raises(oed.ModelError, match=r"lower bound of n\[3"):
        oed.ProcessModel(m, inputs=[m.x], parameters=[m.k], outputs=[m.n[3, 4]]).predict()


def test_integral_over_a_discretised_set():
    m = chain(40)
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.n[0, t])
    model = oed.ProcessModel(m, inputs=[m.x], parameters=[m.k], outputs=[m.area])
    assert model.jacobian().iloc[0, 0] == pytest.approx(5 * np.exp(-4) - 1, rel=1e-3)


@pytest.mark.parametrize("term", [lambda s, u: s * u, lambda s, u: s**2 + 0 * u, lambda s, u: (s - u) ** 3])
@pytest.mark.parametrize("bounds", [None, (0, 1), (None, 0)])
def test_freedom_whose_slopes_vanish_at_its_values_is_refused(term, bounds):
    m = decay()
    m.s, m.u = (pyo.Var(initialize=0, bounds=bounds) for _ in range(2))
    m.law.set_value(m.y == m.a * pyo.exp(-m.k * m.x) * (1 + term(m.s, m.u)))
    with pytest.raises(oed.ModelError, match=r"degree\(s\) of freedom"):
        declare(m)
