"""The first root is the one that the model's values mean, or the user hears that it is a guess."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from small_models import GRID, chemostat, decay, declare, substrate

import pyomo_oed as oed


def with_roots(one, other, **y):
    m = decay(a=1.0, k=1.0, **y)
    m.law.set_value((m.y - one * m.a) * (m.y - other * m.k**m.x) == 0)
    return m


@pytest.mark.parametrize(
    ("roots", "start", "meant"),
    [
        ((-2, 3), None, 3),
        ((-2, 3), 0, 3),
        ((-2, 3), 0.3, 3),
        ((-2, 3), -1e4, -2),
        ((-2, 3), -0.01, -2),
        ((1, 3), 1.3, 1),
        ((1, 3), 2.8, 3),
        ((1, 1.1), 0, 1),
        ((-1e-13, 0.1), 1e-7, 0.1),
    ],
)
def test_values_choose_among_two_roots(roots, start, meant):
    assert declare(with_roots(*roots, initialize=start)).predict().item() == pytest.approx(meant)


@pytest.mark.parametrize(
    ("roots", "start"),
    [((1, 3), None), ((1, 3), 2.1), ((1e-9, 3e-9), 1), ((-1, -3), None), ((-5, 1000), 1), ((-5, 1000), 0)],
)
def test_guess_warns_and_names_the_variable(roots, start):
    with pytest.warns(oed.OEDWarning, match="several solutions.*Bound y") as caught:
        declare(with_roots(*roots, initialize=start))
    assert len(caught) == 1 and caught[0].filename.endswith("small_models.py")
    bounded = with_roots(*roots, initialize=start, bounds=(np.mean(roots), None))
    assert declare(bounded).predict().item() == pytest.approx(max(roots), rel=1e-9, abs=0)


def test_guess_voids_the_certificate():
    m = decay()
    m.law.set_value((m.y - m.a * pyo.exp(-m.k * m.x)) * (m.y - 10) == 0)
    with pytest.warns(oed.OEDWarning, match="several solutions"):
        result = oed.DesignProblem(declare(m), GRID).solve()
    assert not result.certified and "Bound y" in " ".join(str(result).split())


@pytest.mark.parametrize(("start", "warns"), [(3.0, False), (2.8, True)])
def test_duty_without_a_value_does_not_silently_overrule_the_values(start, warns, recwarn):
    m = with_roots(1, 3, initialize=start)
    m.duty = pyo.Var()
    m.cooling = pyo.Constraint(expr=m.duty == 2 - m.y)
    assert declare(m).predict().item() == pytest.approx(3)
    assert len(recwarn) == warns


def test_washout_is_never_chosen_in_silence():
    with pytest.warns(oed.OEDWarning, match="Bound X"):
        assert chemostat(10, 1).predict().tolist() == pytest.approx([1 / 3, 29 / 6])
    with pytest.warns(oed.OEDWarning, match="Bound X"):
        chemostat(10, None)
    assert chemostat(1, 4).predict().tolist() == pytest.approx([1 / 3, 29 / 6])
    assert chemostat(10, 0).predict().tolist() == [10, 0]


def test_root_before_a_pole_is_meant():
    m = decay(initialize=0.2)
    m.law.set_value(m.y + 0.01 * m.a * m.y / (1 - m.y) == 2.4 * m.k * m.x)
    assert declare(m).predict().item() == pytest.approx(min(np.roots([1, -2.22, 1.2])))


@pytest.mark.pairwise
@pytest.mark.parametrize("tanks", [3, 40, 2500])
@pytest.mark.parametrize("start", [None, 1.0])
@pytest.mark.parametrize("is_cleared", [False, True], ids=["ratio", "polynomial"])
def test_each_tank_of_a_train_gets_its_positive_root(tanks, start, is_cleared):
    m = pyo.ConcreteModel()
    m.x = pyo.Param(initialize=0.3, mutable=True)
    m.v = pyo.Param(initialize=10.0, mutable=True)
    m.c = pyo.Var(range(tanks), initialize=start)

    @m.Constraint(range(tanks))
    def balance(m, i):
        converted = 1 + (m.c[i - 1] if i else 0) - m.c[i]
        if is_cleared:
            return converted * (0.01 + m.c[i]) == m.x * m.v * m.c[i]
        return converted == m.x * m.v * m.c[i] / (0.01 + m.c[i])

    last = 0.0
    for _ in range(tanks):
        last = substrate(0.3, 1 + last)
    model = oed.ProcessModel(m, inputs=[m.x], parameters=[m.v], outputs=[m.c[tanks - 1]])
    assert model.predict().item() == pytest.approx(last, rel=1e-9)


def test_guess_among_the_roots_of_a_dae_warns():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.x, m.z = pyo.Var(m.t), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(1)
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.z[t])
    m.law = pyo.Constraint(m.t, rule=lambda m, t: (m.z[t] - m.x[t]) * (m.z[t] - 3 * m.x[t]) == 0)
    with pytest.warns(oed.OEDWarning, match="several solutions.*Bound z"):
        model = oed.ProcessModel(m, inputs=[m.t], parameters=[m.k], outputs=[m.x])
        assert not oed.DesignProblem(model, oed.Grid({"t": [0.5, 1]})).solve().certified
    m.z[:].set_value(2.8)
    model = oed.ProcessModel(m, inputs=[m.t], parameters=[m.k], outputs=[m.x])
    assert model.predict({"t": 1}).item() == pytest.approx(np.exp(-3), rel=1e-6)


@pytest.mark.parametrize("is_linear", [False, True])
def test_cache_of_an_earlier_release_is_recomputed_if_it_may_hold_a_wrong_root(is_linear, tmp_path, monkeypatch):
    m = decay() if is_linear else with_roots(-2, 3, initialize=0.3)
    m.a.fix()
    with monkeypatch.context() as earlier:
        earlier.setattr("pyomo_oed.steady.solver._METHODS", b"")
        oed.DesignProblem(declare(m, parameters=[m.k]), GRID, cache=tmp_path)
    oed.DesignProblem(declare(m, parameters=[m.k]), GRID, cache=tmp_path)
    assert len(list(tmp_path.glob("*.chunk"))) == (1 if is_linear else 2)
