"""Models that are sound but untidy get the right Jacobian, and those that leave an output open are refused."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import snapshot
from pyomo.contrib.parmest.examples.reaction_kinetics import simple_reaction_parmest_example as kinetics
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from test_process_model import GRID, decay, declare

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
    with pytest.raises(oed.ModelError, match=r"loop\[.\] follows from the other equations.*among p\[0\]"):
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


def test_model_without_inputs_judges_one_experiment():
    m = decay()
    function = oed.FunctionModel(lambda x, p: p["k"] ** 2, inputs=[], parameters={"k": 3}, noise=2)
    m.a.fix()
    for model, expected in ((declare(m, inputs=[], parameters=[m.k]), 4 / np.e), (function, 9)):
        assert model.information().iloc[0, 0] == pytest.approx(expected)
        plan = oed.DesignProblem(model, oed.Grid({})).exact(4)
        assert plan.certified and "Plan of 4 runs" in str(plan) and len(plan.run_sheet()) == 4
        assert plan.precision()["standard_error"].item() == pytest.approx((4 * expected) ** -0.5)
    with pytest.raises(oed.InputError, match="space is empty"):
        oed.DesignProblem(declare(decay()), oed.Grid({}))


def field(along):
    """c[species] = exp(−species · k z t)."""
    m = pyo.ConcreteModel()
    m.t, m.z, m.k = ContinuousSet(bounds=(0, 2)), ContinuousSet(bounds=(0, 1)), pyo.Param(initialize=2, mutable=True)
    m.c = pyo.Var(m.z, [1, 2], m.t, initialize=1)
    if along == "z":
        m.dc = DerivativeVar(m.c, wrt=m.t)
        m.law = pyo.Constraint(m.z, [1, 2], m.t, rule=lambda m, z, s, t: m.dc[z, s, t] == -s * m.k * z * m.c[z, s, t])
    else:
        m.law = pyo.Constraint(m.z, [1, 2], m.t, rule=lambda m, z, s, t: m.c[z, s, t] == pyo.exp(-s * m.k * z * t))
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4, **({"wrt": m.z} if along == "z" else {}))
    if along == "z":
        m.c[:, :, 0].fix(1)
    return m


@pytest.mark.parametrize("along", ["z", "both"])
def test_place_and_time_are_both_inputs(along):
    m = field(along)
    model = oed.ProcessModel(m, inputs=[m.z, m.t], parameters=[m.k], outputs=[m.c], noise={"c": 1})
    expected = pd.DataFrame({"k": [-0.375 * np.exp(-0.75), -0.75 * np.exp(-1.5)]}, ["c[1]", "c[2]"])
    pd.testing.assert_frame_equal(model.jacobian({"z": 0.25, "t": 1.5}), expected, rtol=1e-6)
    model = oed.ProcessModel(m, inputs={"t": m.t, "z": m.z}, parameters=[m.k], outputs={"y": m.c[:, 1, :]})
    for space in (oed.Grid({"t": [0.5, 1, 2], "z": [0.25, 0.75]}), oed.Box({"t": (0, 2), "z": (0, 1)})):
        design = oed.DesignProblem(model, space).solve().design
        assert (design["t"] * design["z"]).tolist() == pytest.approx([0.5] * len(design), rel=1e-3)
    with pytest.raises(oed.InputError, match="nearest valid places are 0.25 and 0.5"):
        oed.DesignProblem(model, oed.Grid({"t": [1], "z": [0.3]}))
    probe = oed.ProcessModel(m, inputs=[m.z], parameters=[m.k], outputs={"y": m.c[:, 1, :]}, sample_times=[1, 2])
    assert probe.predict({"z": 0.5}).to_dict() == pytest.approx({"y[1]": np.exp(-1), "y[2]": np.exp(-2)})


def build_immutable():
    m = pyo.ConcreteModel()
    m.x, m.unit = pyo.Var(initialize=3), pyo.Block()
    m.unit.k, m.unit.order = pyo.Param(["A"], initialize=2, mutable=False), pyo.Param(initialize=2)
    m.y = pyo.Expression(expr=m.unit.k["A"] * m.x**m.unit.order)
    return m


def test_params_of_someone_elses_model_become_mutable():
    construct = pyo.Param.construct
    with oed.mutable_params("k"):
        m = build_immutable()
    assert oed.ProcessModel(m, inputs=[m.x], parameters=[m.unit.k], outputs=[m.y]).jacobian().iloc[0, 0] == 9
    with pytest.raises(oed.ModelError, match=r'oed.mutable_params\("order"\)'):
        oed.ProcessModel(m, inputs=[m.x], parameters=[m.unit.order], outputs=[m.y])
    with (
        pytest.raises(oed.InputError, match=r"No Param called unit.k\[A\].*Did you mean k"),
        oed.mutable_params("unit.k[A]"),
    ):
        build_immutable()
    assert pyo.Param.construct is construct and not build_immutable().unit.k.mutable


def test_experiment_whose_inputs_are_immutable_params():
    experiment = kinetics.SimpleReactionExperimentK2Variable({"x1": 0.1, "x2": 200, "y": 0.5})
    model = oed.ProcessModel.from_experiment(experiment, inputs=["x1", "x2"], outputs=["y"], noise=0.01)
    rate = 0.2 * np.exp(-1200 / 250)
    expected = np.exp(-750 * rate) * np.array([[-rate, 750 * rate / 250]])
    np.testing.assert_allclose(model.jacobian({"x1": 0.2, "x2": 250}), expected)
    labelled = oed.ProcessModel.from_experiment(experiment, inputs=["x1", "x2"], noise=0.01)
    assert oed.DesignProblem(labelled, oed.Grid({"x1": [0.05, 0.1, 0.5], "x2": [100, 200, 300]})).solve().certified


def test_param_that_is_computed_from_a_changed_one_is_refused():
    def build():
        m = build_immutable()
        m.twice = pyo.Param(initialize=2 * m.unit.k["A"])

    with pytest.raises(oed.ModelError, match=r"twice is computed from unit.k once"), oed.mutable_params("k"):
        build()
    with oed.mutable_params("k", "twice"):
        build()


@pytest.mark.parametrize("term", [lambda s, u: s * u, lambda s, u: s**2 + 0 * u, lambda s, u: (s - u) ** 3])
@pytest.mark.parametrize("bounds", [None, (0, 1), (None, 0)])
def test_freedom_whose_slopes_vanish_at_its_values_is_refused(term, bounds):
    m = decay()
    m.s, m.u = (pyo.Var(initialize=0, bounds=bounds) for _ in range(2))
    m.law.set_value(m.y == m.a * pyo.exp(-m.k * m.x) * (1 + term(m.s, m.u)))
    with pytest.raises(oed.ModelError, match=r"degree\(s\) of freedom"):
        declare(m)
