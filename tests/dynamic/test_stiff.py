"""Stiff systems and DAEs in generated code, against SUNDIALS at 1e-12 and against closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import seeds
from small_odes import declare, one_state
from stiff_models import ACID, ROBERTSON, SYSTEMS, System, bed, errors, swept_jacobians

import pyomo_oed as oed
from pyomo_oed.codegen import routine
from pyomo_oed.codegen.kernel import Kernel
from pyomo_oed.dynamic.solver import DynamicSolver
from pyomo_oed.models.model import evaluator_of


def slow_lanes(model):
    return evaluator_of(model).solver.horizon.slow_lanes


def largest_error(system, model, count, checked=4):
    inputs, exact = system.sample(count), system.sundials(1e-12, floor=1e-3)
    reference = np.array([exact(point) for point in inputs[:checked]])
    return errors(swept_jacobians(system, model, inputs)[:checked], reference).max()


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("count", [2, 70], ids=["alone", "with scouts"])
def test_jacobians_agree_with_sundials(name, count):
    system = bed(12) if "bed" in name else SYSTEMS[name]
    model = system.declare()
    assert largest_error(system, model, count) < 1e-6
    assert slow_lanes(model) == 0


def random_mechanism(seed):
    """Reversible steps with rates over seven decades. In every second one, a catalyst is in a nonlinear equilibrium."""
    random, is_dae = np.random.default_rng(seed), seed % 2
    size = int(random.integers(4, 8))
    steps = [(i, (i + 1) % size, None, 1.0 if i < 3 else 10 ** random.uniform(-1, 6)) for i in range(size)]
    steps += [(*random.choice(size, 3, replace=False).tolist(), 10 ** random.uniform(0, 5)) for _ in range(3)]

    def flux(n, y, k, u):
        source, target, partner, rate = steps[n]
        factor = k[n] * (y[size] if is_dae and n == 1 else 1) if n < 3 else 1
        forward = y[source] if partner is None else y[source] * (y[partner] + 0.1)
        return factor * rate * (forward - u[1] * y[target])

    def balance(i):
        signs = {n: (step[1] == i) - (step[0] == i) for n, step in enumerate(steps) if i in step[:2]}
        return lambda y, k, u: sum(sign * flux(n, y, k, u) for n, sign in signs.items()) - 0.2 * k[0] * y[i]

    equilibrium = [lambda y, k, u: y[size] ** 3 + k[2] * y[size] - 0.1 - y[1]] * is_dae
    return System(
        [*map(balance, range(size)), *equilibrium],
        start=lambda u: [u[0], *[0] * (size - 1)],
        nominal=(10 ** random.uniform(-0.5, 0.5, 3)).tolist(),
        ranges=[(0.5, 2), (0.1, 1)],
        times=np.linspace(0.5, 5, 10),
        outputs=[0, size - 1 + is_dae],
        algebraic=(0.3,) * is_dae,
    )


@pytest.mark.parametrize("seed", seeds(4))
def test_random_mechanisms_agree_with_sundials(seed):
    system = random_mechanism(seed)
    model = system.declare()
    assert largest_error(system, model, 70 if seed % 4 < 2 else 2, checked=2) < 1e-6
    assert slow_lanes(model) == 0


def test_sweep_of_an_oscillation_tightens_its_tolerance():
    """Nothing grows in it, so no lane is refined."""
    equations = [
        lambda y, k, u: y[1],
        lambda y, k, u: -k[0] * u[1] * y[2] ** 3,
        lambda y, k, u: 1e6 * (y[0] - y[2]),
    ]
    system = System(equations, lambda u: [u[0], 0, 0], [1], [(1.8, 2.2), (0.9, 1.1)], np.linspace(10, 100, 10), [0])
    assert largest_error(system, system.declare(), 128) < largest_error(system, system.declare(), 24) / 2


@pytest.mark.parametrize("system", [ROBERTSON, ACID], ids=["ODE", "DAE"])
def test_differences_agree_too(system):
    system = replace(system, outputs=[0])
    assert largest_error(system, system.declare(sensitivities="finite_difference"), 2) < 1e-5


def test_lanes_with_unsafe_pivots_fall_back():
    """Which of two equations can be solved for which variable depends on the input."""
    system = System(
        [
            lambda y, k, u: -k[0] * y[0] * y[1] * y[2],
            lambda y, k, u: u[1] * (y[1] ** 2 - y[0]) + (1 - u[1]) * (y[2] ** 2 - 4),
            lambda y, k, u: (1 - u[1]) * (y[1] ** 2 - y[0]) - u[1] * (y[2] ** 2 - 4),
        ],
        start=lambda u: [u[0]],
        nominal=[0.5],
        ranges=[(1, 2), (0.8, 1)],
        times=np.array([1.0, 2.0]),
        outputs=[0],
        algebraic=(1.0, 2.0),
    )
    model, shares = system.declare(), [*np.linspace(0.9, 1, 30), 0.0, 1e-13]
    found = swept_jacobians(system, model, np.column_stack([np.ones(32), shares]))
    expected = -system.times / (1 + system.times / 2) ** 3  # of x = (1 + k t)⁻²
    np.testing.assert_allclose(found[:, :, 0, 0], np.tile(expected, (32, 1)), rtol=1e-6)
    assert slow_lanes(model) == 2


@pytest.fixture
def steps(monkeypatch):
    """Of blocks of lanes, by method."""
    counts, call = {"explicit": 0, "implicit": 0}, Kernel.__call__

    def counted(self, arguments):
        call(self, arguments)
        counts["implicit" if "stages" in arguments else "explicit"] += int(arguments["step_total"][0])

    monkeypatch.setattr(Kernel, "__call__", counted)
    return counts


@pytest.mark.parametrize("system", [ROBERTSON, bed(12)], ids=["Robertson", "bed"])
def test_stiffness_is_noticed_early(system, steps):
    swept_jacobians(system, system.declare(), system.sample(1))
    assert 0 < steps["explicit"] < 400 and steps["implicit"]


def test_only_the_stiff_lanes_of_a_sweep_go_to_the_implicit_method(steps):
    model = declare(one_state(lambda m, t: -m.u * (m.x[t] - m.k * pyo.cos(t)), start=0.0))
    rates = np.tile([0.5, 1e6], 40) * np.linspace(1, 2, 80)
    result = oed.DesignProblem(model, pd.DataFrame({"u": rates, "t": 3.0})).evaluate({"u": rates, "t": [3.0] * 80})
    exact = rates * (rates * np.cos(3) + np.sin(3) - rates * np.exp(-3 * rates)) / (1 + rates**2)
    assert result.information.iloc[0, 0] == pytest.approx(np.mean(exact**2), rel=1e-6)
    assert slow_lanes(model) == 0 and steps["explicit"] and steps["implicit"]


def test_parameters_that_act_alike_are_still_found_out():
    equations = [
        lambda y, k, u: -(k[0] + k[1] * k[2]) * y[0] - 1e5 * (y[0] ** 2 - u[1] * y[1]),
        lambda y, k, u: 1e5 * (y[0] ** 2 - u[1] * y[1]) - k[2] * y[1],
    ]
    system = System(equations, lambda u: [u[0], 0], [0.3, 0.02, 1.5], [(0.5, 2)] * 2, np.linspace(1, 5, 5), [0, 1])
    with pytest.raises(oed.UnidentifiableError) as caught:
        oed.DesignProblem(system.declare(), system.grid(10)).solve()
    assert caught.value.parameters == ["k[0]", "k[1]"]


def test_steps_of_a_profile_share_their_code_and_a_small_job_has_none(monkeypatch):
    compiled, compile_ = [], routine._compile
    monkeypatch.setattr(routine, "_compile", lambda body: compiled.append(body) or compile_(body))
    monkeypatch.setattr(routine, "_BODIES", type(routine._BODIES)())
    m = one_state(None, points=np.linspace(0, 10, 31).tolist(), start=0.0)
    feeds = np.random.default_rng(0).uniform(2, 3, 31)
    m.feed = pyo.Param(m.t, initialize=dict(zip(m.t, feeds)))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.u * m.feed[t])
    model = declare(m, inputs=[m.u], sample_times=[10])
    assert model.jacobian({"u": 3}).iloc[0, 0] == pytest.approx(feeds[:-1].sum()) and not compiled
    assert oed.DesignProblem(model, oed.Grid({"u": np.linspace(1, 2, 3000)})).solve().certified
    assert 0 < len(compiled) <= 3  # the rates, the readings and the limits


def test_cache_with_the_chunks_of_an_earlier_release_is_read(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(DynamicSolver, "chunk_size", 32)
        first = oed.DesignProblem(ACID.declare(), ACID.grid(9), cache=tmp_path).solve()
    files, model = sorted(tmp_path.iterdir()), ACID.declare()
    assert oed.DesignProblem(model, ACID.grid(9), cache=tmp_path).solve().value == first.value
    assert len(files) == 3 and sorted(tmp_path.iterdir()) == files and evaluator_of(model).solver.horizon.lanes == 0
