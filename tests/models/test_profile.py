import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from references import doe_reactor
from scipy.integrate import solve_ivp

import pyomo_oed as oed

TIMES, VALUES, SAMPLES = [0, 1.5, 4, 7], [0.2, 1.0, 0.1, 0.6], [2, 4, 10]


def tank(kind="free", points=(0, 10)):
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(initialize=points), pyo.Param(initialize=0.4, mutable=True)
    if kind == "param":
        m.u = pyo.Param(m.t, initialize=0.5, mutable=True)
    elif kind == "block":
        m.valve = pyo.Block(m.t, rule=lambda b, t: setattr(b, "u", pyo.Var(["A", "B"], initialize=0.5)))
    else:
        m.u = pyo.Var(m.t, initialize=None if kind == "unset" else 0.5, bounds=(0, 2))
    if kind == "fixed":
        m.u.fix()

    def u(t):
        return m.valve[t].u["A"] if kind == "block" else m.u[t]

    m.x, m.heat = pyo.Var(m.t, initialize=1), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(1)
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == u(t) - m.k * m.x[t] ** 2)
    m.release = pyo.Constraint(m.t, rule=lambda m, t: m.heat[t] == u(t) * m.x[t])
    return m


def course(shape, t):
    return np.interp(t, TIMES, VALUES) if shape == "ramps" else VALUES[np.searchsorted(TIMES, t, "right") - 1]


def integrated(shape, k=0.4):
    x, found = [1.0], {}
    edges = sorted({*TIMES, *SAMPLES})
    for a, b in zip(edges, edges[1:]):

        def rate(t, x, last=b - 1e-13):
            return course(shape, min(t, last)) - k * x**2

        found[b] = (x := solve_ivp(rate, (a, b), x, rtol=1e-11, atol=1e-13).y[:, -1])[0]
    return np.array([found[t] for t in SAMPLES] + [found[t] * course(shape, t) for t in SAMPLES])


def declared(m, profile, **options):
    options = {"outputs": [m.x, m.heat], "sample_times": SAMPLES, **options}
    return oed.ProcessModel(m, inputs={"u": profile}, parameters=[m.k], **options)


@pytest.mark.pairwise
@pytest.mark.parametrize("shape", ["steps", "ramps"])
@pytest.mark.parametrize("kind", ["free", "fixed", "unset", "param", "block"])
@pytest.mark.parametrize("points", [(0, 10), (0, 1.5, 3, 4, 5, 6, 8, 9, 10)])
def test_undiscretised_against_scipy(shape, kind, points):
    m = tank(kind, points)
    model = declared(m, oed.Profile(m.valve[:].u["A"] if kind == "block" else m.u, at=TIMES, shape=shape))
    point = dict(zip(["u[0]", "u[1.5]", "u[4]", "u[7]"], VALUES))
    np.testing.assert_allclose(model.predict(point), integrated(shape), rtol=1e-6)
    slopes = (integrated(shape, 0.4001) - integrated(shape, 0.3999)) / 2e-4
    np.testing.assert_allclose(model.jacobian({"u": VALUES})["k"], slopes, rtol=1e-5)
    assert list(m.t) == list(points)


@pytest.mark.parametrize("shape", ["steps", "ramps"])
@pytest.mark.parametrize("method", ["kkt", "sipopt"])
def test_discretised_is_the_model_with_its_members_fixed(shape, method):
    m = tank(points=[0, 1.5, 2, 4, 7, 10])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=8, ncp=2)
    model = declared(m, oed.Profile(m.u, at=TIMES, shape=shape), sensitivities=method)
    for t in m.t:
        m.u[t].fix(course(shape, t))
    fixed = oed.ProcessModel(m, inputs=[], parameters=[m.k], outputs=[m.x, m.heat], sample_times=SAMPLES)
    np.testing.assert_allclose(model.jacobian({"u": VALUES}), fixed.jacobian(), rtol=1e-6)


def test_members_at_fixed_times_follow_the_profile():
    m = tank(points=[0, 3, 10])
    m.x[0].unfix()
    m.start = pyo.Constraint(expr=m.x[0] == 5 * m.u[0])
    m.gentle = pyo.Constraint(expr=m.u[3] <= 0.5)
    model = declared(m, oed.Profile(m.u, at=TIMES, shape="ramps"), outputs={"x": m.x, "late": 2 * m.u[3]})
    np.testing.assert_allclose(model.predict({"u": VALUES}), [*integrated("ramps")[:3], 2 * 0.46], rtol=1e-6)
    with pytest.raises(oed.ModelError, match="gentle"):
        model.predict({"u": [0.2, 1, 0.4, 0.6]})
    with pytest.raises(oed.ModelError, match="upper bound 2 of u"):
        model.predict({"u": [0.2, 1, 0.1, 2.5]})


def test_the_doe_reactor_ties_its_steps_as_a_profile_does():
    labelled = oed.ProcessModel.from_experiment(doe_reactor())
    inputs = {"CA[0]": "CA[0]", "T": oed.Profile("T", at=np.arange(9) / 8)}
    shaped = oed.ProcessModel.from_experiment(doe_reactor(), inputs=inputs)
    point = {"CA[0]": 3, "T": np.linspace(480, 310, 9)}
    np.testing.assert_allclose(shaped.information(point), labelled.information(point), rtol=1e-9)
    with pytest.raises(oed.ModelError, match="Deactivate T_control"):
        oed.ProcessModel.from_experiment(doe_reactor(), inputs={"T": oed.Profile("T", np.arange(9) / 8, "ramps")})


def test_a_plain_index_serves_as_the_time():
    m = pyo.ConcreteModel()
    m.k, m.u = pyo.Param(initialize=2, mutable=True), pyo.Var(range(5))
    outputs = [m.k * m.u[i] for i in range(5)]
    model = oed.ProcessModel(m, inputs=[oed.Profile(m.u, [0, 2, 3], "ramps")], parameters=[m.k], outputs=outputs)
    assert model.predict({"u[0]": 1, "u[2]": 2, "u[3]": 5}).tolist() == [2, 3, 4, 10, 10]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda m: oed.Profile(m.u, at=[1, 2]), "Begin at= with the first time, 0"),
        (lambda m: oed.Profile(m.u, at=[0, 11]), "outside t"),
        (lambda m: oed.Profile(m.u, at=[0, 3, 2]), "rising"),
        (lambda m: oed.Profile(m.u, at=5), "rising"),
        (lambda m: oed.Profile(m.u, shape="spline"), "steps"),
        (lambda m: oed.Profile(m.u[0]), "one member at each time"),
        (lambda m: oed.Profile(m.x), "is a state"),
    ],
)
def test_refusals(make, message):
    m = tank()
    with pytest.raises(oed.OEDError, match=message):
        declared(m, make(m))
