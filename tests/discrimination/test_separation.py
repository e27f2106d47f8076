"""T-optimal designs against published ones, linear programmes, enumeration and simulated tests."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import rate_laws
from helpers import seeds
from rivals import atkinson_fedorov, best_by_programme, curve, dense_squares, growth, line, saturation
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, minimize_scalar
from scipy.stats import chi2

import pyomo_oed as oed

X = np.linspace(0.2, 6, 30)


def merged(design):
    """Neighbours on a grid as one point."""
    groups = design.groupby((design.x.diff() > 0.02).cumsum())
    return np.array([[np.average(own.x, weights=own.weight), own.weight.sum()] for _, own in groups])


@pytest.mark.parametrize("space", [line(-1, 1, 2001), oed.Box({"x": (-1, 1)})], ids=["grid", "box"])
def test_atkinson_and_fedorov(space):
    result = oed.DiscriminationProblem(atkinson_fedorov(), space, reference="true").solve()
    assert result.separation == pytest.approx(1.08672e-3, rel=2e-5)
    np.testing.assert_allclose(
        merged(result.design), [[-1, 0.253], [-0.67, 0.428], [0.144, 0.247], [0.956, 0.072]], atol=3e-3
    )
    assert result.converged
    assert result.efficiency > 0.9999
    assert result.certified == isinstance(space, oed.Grid)


@pytest.mark.parametrize(
    "space", [pd.DataFrame({"x": np.linspace(10, 0, 1001)}), oed.Box({"x": (0, 10)})], ids=["table", "box"]
)
def test_the_example_of_rodd(space):
    models = {
        "true": curve(lambda x, c: 2 - np.exp(-c * x**1.5), c=0.8),
        "rival": curve(lambda x, a, b, c: a - b * np.exp(-c * x), a=2.0, b=1.0, c=1.0),
    }
    result = oed.DiscriminationProblem(models, space, reference="true").solve()
    assert result.separation == pytest.approx(3.86256e-3, rel=3e-5)
    np.testing.assert_allclose(merged(result.design), [[0, 0.21], [0.44, 0.385], [1.95, 0.29], [10, 0.115]], atol=5e-3)
    assert result.converged
    assert not result.certified
    assert "rests on a search of the parameters of rival" in " ".join(str(result).split())


@pytest.mark.parametrize("degree", [2, 5])
def test_a_power_against_lower_ones_is_chebyshevs_problem(degree):
    lower = curve(lambda x, **c: np.polyval(list(c.values()), x), **{f"c{i}": 0.0 for i in range(degree)})
    points = np.union1d(np.linspace(-1, 1, 21), np.cos(np.pi * np.arange(degree + 1) / degree).round(12))
    models = {"true": curve(lambda x, a: a * x**degree, a=1.0), "lower": lower}
    result = oed.DiscriminationProblem(models, oed.Grid({"x": points}), reference="true").solve()
    assert result.certified
    assert result.separation == pytest.approx(4.0 ** (1 - degree), rel=1e-5)


def squares_near(result, row, truth, rival, x=X):
    """On a wide grid of parameters, and on finer ones about the refit."""
    centre = result.pairs.parameters[row].values()
    grids = [[value * np.exp(np.linspace(-reach, reach, 31)) for value in centre] for reach in (2.01, 0.101, 0.0101)]
    return np.vstack([dense_squares(truth, rival, x, *axes) for axes in grids])


def kinetics():
    return {"growth": curve(growth, a=1.0, c=0.8), "saturation": curve(saturation, v=1.2, k=1.0)}


def test_each_model_in_turn_against_a_programme():
    result = oed.DiscriminationProblem(kinetics(), oed.Grid({"x": X})).solve()
    squares = [
        squares_near(result, 0, growth(X, 1, 0.8), saturation),
        squares_near(result, 1, saturation(X, 1.2, 1), growth),
    ]
    assert result.pairs[["reference", "rival"]].to_numpy().tolist() == [
        ["growth", "saturation"],
        ["saturation", "growth"],
    ]
    assert result.separation == pytest.approx(best_by_programme(squares), rel=2e-3)
    assert result.separation == pytest.approx(result.pairs.separation.mean())


def test_several_rivals_after_earlier_runs_against_a_programme():
    def power(x, a, n):
        return a * x**n

    models, old = {**kinetics(), "power": curve(power, a=1.0, n=0.5)}, np.array([0.1, 1.0, 1.0, 8.0])
    result = oed.DiscriminationProblem(models, oed.Grid({"x": X}), reference="growth").solve(
        previous=pd.DataFrame({"x": old, "y": 0.0}), runs=6
    )
    new, earlier = (
        [squares_near(result, row, growth(x, 1, 0.8), rival, x) for row, rival in enumerate((saturation, power))]
        for x in (X, old)
    )
    assert result.separation == pytest.approx(
        best_by_programme(new, [own.mean(axis=1) for own in earlier], 0.4), rel=2e-3
    )
    assert "after 4 earlier runs" in str(result)


@pytest.mark.parametrize("seed", seeds(1))
def test_a_rival_with_many_minima_against_a_programme(seed):
    """No single refit proves the bound: it takes a mixture of several frequencies."""
    x, shape = np.linspace(0, 4, 9), np.random.default_rng(seed).uniform(0.2, 0.6)
    models = {
        "true": curve(lambda x, a: a * np.cos(3 * x) * x / 4, a=shape),
        "wave": oed.FunctionModel(
            lambda x, p: math.sin(p["w"] * x["x"]),
            jacobian=lambda x, p: [x["x"] * math.cos(p["w"] * x["x"])],
            inputs=["x"],
            parameters={"w": 1.0},
        ),
    }
    problem = oed.DiscriminationProblem(models, oed.Grid({"x": x}), reference="true", bounds={"wave": {"w": (0.5, 6)}})
    result = problem.solve()
    squares = dense_squares(shape * np.cos(3 * x) * x / 4, lambda x, w: np.sin(w * x), x, np.linspace(0.5, 6, 3001))
    assert result.converged
    assert len(result.design) > 2  # That many runs would do against one frequency.
    assert result.separation == pytest.approx(best_by_programme([squares]), rel=3e-4)


def test_bounds_keep_a_nested_rival_away():
    models = {"line": curve(lambda x, a: a * x, a=1.0), "bent": curve(lambda x, a, b: a * x + b * x**2, a=1.0, b=1.0)}
    with pytest.raises(
        oed.InputError, match=r"bent can match line everywhere.*DOptimal\(of=\['b'\]\).*reference='bent'"
    ):
        oed.DiscriminationProblem(models, line(-1, 1, 11)).solve()
    problem = oed.DiscriminationProblem(models, line(-1, 1, 11), reference="line", bounds={"bent": {"b": (0.5, None)}})
    result = problem.solve()
    assert result.certified
    assert result.separation == pytest.approx(0.25)
    assert result.pairs.parameters[0] == pytest.approx({"a": 1, "b": 0.5})


@pytest.mark.parametrize(
    "rival",
    [curve(lambda x, a, n: a * x**n, a=2.0, n=0.5), curve(saturation, v=1.0, k=1.0)],
    ids=["nested", "only in the limit"],
)
@pytest.mark.parametrize("space", [line(0.1, 2, 400), oed.Box({"x": (0.1, 2)})], ids=["grid", "box"])
def test_a_nonlinear_rival_that_matches_everywhere(rival, space):
    with pytest.raises(oed.InputError, match="can match line everywhere"):
        oed.DiscriminationProblem(
            {"line": curve(lambda x, a: a * x, a=1.0), "rival": rival}, space, reference="line"
        ).solve()


def test_a_difference_at_one_candidate_of_many_is_found():
    models = {
        "bump": curve(lambda x, a: x + a * (x == 777), a=2.0),
        "line": curve(lambda x, a, b: a + b * x, a=0.0, b=2.0),
    }
    result = oed.DiscriminationProblem(models, oed.Grid({"x": np.arange(3000)}), reference="bump").solve()
    assert result.certified
    assert result.separation == pytest.approx(1, rel=1e-5)


def test_a_rival_without_freedom_needs_one_run():
    fixed = {"saturation": {"v": (1.2, 1.2), "k": (1, 1)}}
    plan = oed.DiscriminationProblem(kinetics(), oed.Grid({"x": X}), reference="growth", bounds=fixed).exact(1)
    assert plan.certified
    assert plan.separation == pytest.approx(np.max((growth(X, 1, 0.8) - saturation(X, 1.2, 1)) ** 2))


def refitted_saturation(x, y):
    """v is linear, which leaves a search in k alone."""

    def squares(log_k):
        shape = x / (np.exp(log_k) + x)
        return np.sum((y - shape * (shape @ y) / (shape @ shape)) ** 2)

    return minimize_scalar(squares, bounds=(-4, 4), options={"xatol": 1e-8}).fun


@pytest.mark.parametrize(("runs", "old"), [(3, []), (4, []), (1, [0.5, 3.0]), (2, [6.0, 6.0, 6.0])])
def test_whole_runs_against_enumeration(runs, old):
    levels = np.linspace(0.2, 6, 9)
    problem = oed.DiscriminationProblem(kinetics(), oed.Grid({"x": levels}), reference="growth")
    plan = problem.exact(runs, previous=pd.DataFrame({"x": old}))
    every = (np.array([*old, *new]) for new in itertools.combinations_with_replacement(levels, runs))
    assert plan.design.runs.sum() == runs
    assert plan.separation == pytest.approx(
        max(refitted_saturation(x, growth(x, 1, 0.8)) / len(x) for x in every), rel=1e-4
    )
    assert plan.efficiency == pytest.approx(plan.separation / plan.bound)


def test_too_few_runs_are_refused():
    with pytest.raises(oed.InputError, match="Plan more: the optimal weights have 4"):
        oed.DiscriminationProblem(atkinson_fedorov(), line(-1, 1, 21), reference="true").exact(3)


def test_a_linear_rival_is_rejected_with_the_promised_power():
    problem = oed.DiscriminationProblem(atkinson_fedorov(0.06), line(-1, 1, 41), reference="true")
    weights = problem.solve()
    for power in (0.5, 0.9):
        design = problem.exact(runs := weights.runs_needed(power)).design
        x, roots = design.x.to_numpy(), np.sqrt(design.runs.to_numpy()) / 0.06
        means = roots * (4.5 - 1.5 * np.exp(x) - 2 * np.exp(-x)) + np.random.default_rng(0).normal(
            size=(20_000, len(x))
        )
        squares = np.linalg.lstsq(roots[:, None] * np.vander(x, 3), means.T, rcond=None)[1]
        assert power - 0.015 < np.mean(squares > chi2.isf(0.05, len(x) - 3)) < power + 1.5 / runs


def test_a_nonlinear_rival_is_rejected_with_the_promised_power():
    noise, old, generator = 0.06, pd.DataFrame({"x": [2.0, 6.0], "runs": [3, 2]}), np.random.default_rng(0)
    models = {"growth": curve(growth, noise, a=1.0, c=0.8), "saturation": curve(saturation, v=1.2, k=1.0)}
    problem = oed.DiscriminationProblem(models, oed.Grid({"x": X}), reference="growth")
    plan = problem.exact(problem.solve(previous=old, runs=20).runs_needed(0.8) - 5, previous=old)
    counts = pd.concat([old, plan.design]).round(9).groupby("x").runs.sum()
    x, roots, rejected = counts.index.to_numpy(), np.sqrt(counts.to_numpy()) / noise, []
    for _ in range(800):
        y = roots * growth(x, 1, 0.8) + generator.normal(size=len(x))
        fit = least_squares(lambda p, y=y: roots * saturation(x, *p) - y, [1.2, 1], method="lm")
        rejected.append(2 * fit.cost > chi2.isf(0.05, len(x) - 2))
    assert np.mean(rejected) == pytest.approx(0.8, abs=0.05)


def test_power_law_that_uses_up_its_reactant_at_some_candidates():
    """An order of zero fits as well as the natural one, and has no slopes once the reactant is gone."""
    models, reference = rate_laws.models(), "Langmuir-Hinshelwood"
    space = oed.Grid({"a0": [0.6, 1.3, 2], "b0": [2, 2.6, 5], "t": [0.8, 1.6, 2.6, 3]})
    result = oed.DiscriminationProblem(models, space, reference=reference, bounds=rate_laws.BOUNDS).solve()
    assert result.converged and result.iterations < 10

    def left(rate):
        ends = [
            solve_ivp(lambda _, a, excess=b0 - a0: -rate(np.abs(a), excess + a), (0, t), [a0], rtol=1e-9, atol=1e-11)
            for a0, b0, t in result.design[["a0", "b0", "t"]].to_numpy()
        ]
        return np.array([end.y[0, -1] for end in ends])

    truth, roots = left(lambda a, b: a * b / (1 + 0.7 * a + 0.4 * b) ** 2), np.sqrt(result.design.weight.to_numpy())

    def residuals(p):
        return roots * (left(lambda a, b: p[0] * a ** p[1] * b ** p[2]) - truth) / 0.03

    starts = [(0.2, 0.6, 0.4), (0.45, 0.01, -0.6), (0.09, 1.6, 1.9)]
    least = min(2 * least_squares(residuals, start, bounds=([0, 0, -1], [9, 2, 2])).cost for start in starts)
    assert result.separation == pytest.approx(least, rel=2e-4)


def test_example_of_two_rate_laws(capsys):
    plan = rate_laws.main()
    assert plan.converged and plan.efficiency > 0.99 and plan.runs_needed() <= plan.design.runs.sum()
    assert "rests on a search" in capsys.readouterr().out


def order_n(x, k, n):
    """What is left of a reactant, until it is used up."""
    base = 1 - (1 - n) * k * x
    return base ** (1 / (1 - n)) if base > 0 else np.nan


@pytest.mark.parametrize("goes_on", [False, True])
def test_a_run_gets_no_weight_for_making_a_rival_fail(goes_on):
    """The order that fits best uses the reactant up before the last candidate."""
    rival = (lambda x, k, n: np.nan_to_num(order_n(x, k, n))) if goes_on else order_n
    models = {"true": curve(lambda x, a: np.exp(-((a * x) ** 1.3)), a=0.5), "order": curve(rival, k=0.5, n=0.9)}
    space, bounds = oed.Grid({"x": [1, 2, 4.5, 8]}), {"order": {"k": (0.1, 1), "n": (0.2, 0.95)}}
    problem = oed.DiscriminationProblem(models, space, reference="true", bounds=bounds)
    if goes_on:
        result = problem.solve()
        assert result.converged and result.design.weight.min() > 1e-3
    else:
        with pytest.raises(
            oed.ModelError, match=r"order fits true best where it cannot be solved.*fails at x=.*bounds="
        ):
            problem.solve()


def test_a_refit_that_ends_where_the_rival_fails_is_told():
    def breaks_down(x, a):
        return a * a * x if a < 1.1 else np.nan

    models = {"true": curve(lambda x, a: a * x**2, a=1.0), "frail": curve(breaks_down, a=1.0)}
    with pytest.warns(oed.OEDWarning, match="frail cannot be solved beyond its refit"):
        assert not oed.DiscriminationProblem(models, line(2, 3, 5), reference="true").solve().converged
