"""A function that is run for many rows at once gives what single calls give, and any other is called as they are."""

import collections
import dataclasses
import functools
import math
import pickle
import random
import types
from math import exp, log

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import scipy.special
from helpers import seeds

import pyomo_oed as oed
from pyomo_oed.models.function_evaluator import FunctionEvaluator
from pyomo_oed.models.model import evaluator_of
from pyomo_oed.models.vectorised import driver, execution_path, library
from pyomo_oed.sweep.job import compute

NOMINAL = {"a": 1.5, "k": 0.4}
ROWS = 240
TIMES = np.array([0.5, 1.0, 2.0])
MATRIX = np.array([[1.0, 2.0, 0.5], [0.3, -1.0, 2.0]])
FACTORS = {"Pt": 1.0, "Pd": 2.5}
SETTINGS = types.SimpleNamespace(gain=2.0, verbose=False)
PAIR = collections.namedtuple("Pair", "low high")(0.5, 2.0)


def runs(count=ROWS):
    """Return floats of both signs with zeros among them, integers, text and truth values."""
    rng = np.random.default_rng(0)
    t = np.where(np.arange(count) % 50 == 0, 0.0, rng.uniform(-1, 5, count))
    columns = {"n": rng.integers(-1, 3, count), "metal": rng.choice(["Pt", "Pd"], count)}
    return pd.DataFrame({"t": t, **columns, "stirred": rng.random(count) < 0.5})


def alike_runs(count=ROWS):
    """Return runs that differ in their numbers alone."""
    return runs(count).assign(metal="Pt", stirred=True)


def one_at_a_time(function):
    """Return the function with a counter, which rules out anything but single calls."""

    def counted(x, theta):
        counted.calls += 1
        return function(x, theta)

    counted.calls = 0
    return counted


def evaluator(function, **options):
    return evaluator_of(oed.FunctionModel(function, inputs=list(runs(1)), parameters=NOMINAL, **options))


def thetas(count=ROWS):
    return np.array(list(NOMINAL.values())) * np.random.default_rng(1).uniform(0.5, 2, (count, 2))


def assert_same(found, expected):
    assert list(found.names) == list(expected.names)
    assert found.status.tolist() == expected.status.tolist()
    assert found.reasons.tolist() == expected.reasons.tolist()
    np.testing.assert_allclose(found.outputs, expected.outputs, rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(found.jacobians, expected.jacobians, rtol=1e-9, atol=1e-9)


@pytest.fixture
def single_calls(monkeypatch):
    """A list with an entry for each single call whose answer is used."""
    calls = []
    call = FunctionEvaluator._call
    monkeypatch.setattr(FunctionEvaluator, "_call", lambda *arguments: calls.append(0) or call(*arguments))
    return calls


def arrhenius(factor, energy, temperature=300.0, *, gas_constant=8.314):
    return factor * exp(-energy / (gas_constant * temperature))


def with_helper(x, p):
    return arrhenius(p["a"], 1000 * p["k"], temperature=300 + x["t"])


def changing_its_arguments(x, p):
    x["t"] += 273.15
    p["a"] *= 2
    return p.pop("a") * x["t"] ** p["k"]


def piecewise(x, p):
    if x["t"] < 1:
        return p["a"]
    return p["a"] * math.exp(-p["k"] * (x["t"] - 1)) if x["stirred"] else 0


def refusing(x, p):
    if x["t"] > 4.8:
        raise ValueError(f"{x['t']:.2f} is too late")
    return p["a"] * x["t"] + p["k"]


def euler(x, p):
    state = np.zeros(2)
    state[0] = p["a"]
    alias = state
    first = state[0]
    tail = state[1:]
    column = state.reshape(2, 1)
    flat = state.flatten()
    for _ in range(3):
        state += x["t"] / 30 * np.array([-p["k"] * state[0], p["k"] * state[0]])
    return [alias[0], first, tail[0], column[1, 0], flat[0]]


def iterating(x, p):
    root = 1.0
    while abs(root * root - (2 + p["k"] + x["t"] ** 2)) > 1e-13:
        root = (root + (2 + p["k"] + x["t"] ** 2) / root) / 2
    return p["a"] * root


def importing(x, p):
    from math import tanh

    import numpy

    with numpy.errstate(divide="ignore"):
        return p["a"] * tanh(p["k"] * x["t"])


def quiet(x, p):
    if SETTINGS.verbose:
        print(x)
    return SETTINGS.gain * p["a"] * x["t"] + PAIR.high * p["k"]


@dataclasses.dataclass
class Reactor:
    volume: float
    ORDER = 2

    @property
    def half(self):
        return self.volume / 2

    @property
    def contents(self):
        return [self.volume]

    def filled(self, x, p):
        contents = self.contents
        contents[0] += p["a"] * x["t"]
        return contents[0] + self.contents[0]

    @staticmethod
    def rate(k, t):
        return k * t

    def __call__(self, x, p):
        return p["a"] * self.half / (3 + self.rate(p["k"], x["t"])) ** self.ORDER


ARITHMETIC = {
    "numpy": lambda x, p: p["a"] * np.exp(-p["k"] * x["t"]) + np.sin(x["t"]) ** 2,
    "math": lambda x, p: p["a"] * math.erf(p["k"] * x["t"]) + log(2 + x["t"], 10) + math.pow(p["k"], x["t"]),
    "scipy": lambda x, p: p["a"] * scipy.special.expit(p["k"] * x["t"]),
    "dict": lambda x, p: {"u": p["a"] * x["t"], "v": float(p["k"]), "w": 1},
    "tuple": lambda x, p: (p["a"] * x["t"], p["k"] ** 2),
    "array": lambda x, p: np.array([[p["a"], x["t"]], [0, p["k"]]], dtype=float).T,
    "vector": lambda x, p: p["a"] * np.exp(-p["k"] * TIMES * x["t"]),
    "as many outputs as rows": lambda x, p: p["a"] * x["t"] + p["k"] * np.arange(ROWS),
    "sum of a number": lambda x, p: np.sum(p["a"] * x["t"]) + np.mean(p["k"]) + np.max(x["t"]),
    "sum of a vector": lambda x, p: np.sum([p["a"] * x["t"], p["k"]]) + (p["k"] * TIMES**2).mean(),
    "sums along axes": lambda x, p: np.hstack([np.sum(MATRIX * p["a"], axis=0), (MATRIX * x["t"]).prod(axis=-1)]),
    "Python's sum": lambda x, p: sum([1e6 * x["t"], p["a"], -1e6 * x["t"]]),
    "cumsum": lambda x, p: np.cumsum(p["a"] * TIMES ** p["k"] + x["t"]),
    "dot": lambda x, p: np.dot([1, x["t"]], list(p.values())),
    "products": lambda x, p: (MATRIX @ (TIMES * p["k"])) @ (MATRIX * x["t"]) + p["a"],
    "shapes": lambda x, p: np.append(np.diff(np.stack([TIMES * p["a"], TIMES ** x["t"]])).T.ravel(), p["k"]).tolist(),
    "linear system": lambda x, p: np.linalg.solve([[p["a"] + 9, x["t"]], [1, p["k"] + 2]], [1, 2]),
    "pyomo": lambda x, p: p["a"] * pyo.exp(-p["k"] * x["t"]) + pyo.sqrt(x["t"] + 0.9),
    "sorted": lambda x, p: sorted([x["t"], p["a"] + 0.123]),
    "interp": lambda x, p: p["a"] * np.interp(x["t"], [0, 1, 4], TIMES) + np.polyval([p["k"], 1, p["a"]], x["t"]),
    "max": lambda x, p: max(0, x["t"] - p["k"]) * min(p["a"], 10),
    "clip": lambda x, p: np.clip(x["t"] * p["a"], 0, 3) + np.maximum(p["k"], x["t"]) + np.clip(x["t"], 1, None),
    "where": lambda x, p: np.where(x["t"] > 0, p["a"] * np.log(x["t"]), p["k"]),
    "Python's truth values": lambda x, p: p["a"] * ((x["t"] > 1) + (x["t"] > 2)),
    "NumPy's truth values": lambda x, p: p["a"] * ((np.abs(x["t"]) > 1) + (np.abs(x["t"]) > 2)),
    "rounding": lambda x, p: p["a"] * int(x["t"]) + p["k"] * round(x["t"]) + math.floor(x["t"]) + x["t"] % 2,
    "text": lambda x, p: FACTORS[x["metal"]] * p["a" if x["metal"].startswith("Pt") else "k"] * x["t"],
    "integer as index": lambda x, p: TIMES[x["n"]] * p["a"] + sum(p["k"] ** i for i in range(x["n"])),
    "integer as key": lambda x, p: {-1: 3, 0: 4, 1: 5, 2: 6}[x["n"]] * p["a"],
    "integer arithmetic": lambda x, p: p["a"] * (x["n"] // 2 + 2 ** x["n"]) + math.atan2(x["n"] * -1, -p["k"]),
    "division by zero": lambda x, p: p["a"] * exp(-p["k"] / x["t"] ** 2),
    "NumPy's division by zero": lambda x, p: p["a"] * np.exp(-p["k"] / np.square(x["t"])),
    "unused error": lambda x, p: [p["a"] * x["t"], 1 / x["t"]][0],
    "domain error": lambda x, p: p["a"] * math.sqrt(x["t"] + p["k"]) + math.gamma(x["t"] + 1),
    "overflow": lambda x, p: p["a"] / (1 + exp(150 * x["t"])),
    "complex": lambda x, p: p["a"] * abs((x["t"] + 0.8) ** p["k"]),
    "NaN": lambda x, p: p["a"] * np.log(x["t"] + p["k"]),
    "kink": lambda x, p: abs(p["a"] - 1.5) * (x["t"] == 0) + p["k"] * x["t"],
    "partial": functools.partial(lambda x, p, gain: gain * p["a"] * x["t"], gain=3),
    "object": Reactor(4.0),
    "method": Reactor(3.0).filled,
    **{f.__name__: f for f in (with_helper, changing_its_arguments, piecewise, refusing, euler, importing, quiet)},
}


@pytest.mark.parametrize("name", ARITHMETIC)
def test_arithmetic_needs_few_single_calls_and_gives_their_numbers(name, single_calls):
    function = ARITHMETIC[name]
    table = runs()
    theta = thetas()
    theta[::2] = list(NOMINAL.values())
    found = evaluator(function).simulate(table, theta)
    assert len(single_calls) < 3 * ROWS  # Differences take nine calls for each row, or more.
    some = np.arange(8 if len(found.names) > 10 else 101)
    assert_same(found.part(some), evaluator(one_at_a_time(function)).simulate(table.iloc[some], theta[some]))


def catching(x, p):
    try:
        return p["a"] * x["t"].real
    except Exception:
        return 0.0


def rounding_into_integers(x, p):
    counts = np.array([x["n"], 1])
    counts[1] = p["a"] * x["t"]
    return counts * p["k"]


def adding_to_constants(x, p):
    total = np.array([1.0, 2.0])
    alias = total
    total += p["a"] * x["t"]
    return alias


OTHERS = {
    "isinstance": lambda x, p: p["a"] * x["t"] if isinstance(x["t"], float) else p["k"],
    "type": lambda x, p: p["a"] * x["t"] if type(x["t"]) is float else p["k"],
    "isscalar": lambda x, p: p["a"] * x["t"] if np.isscalar(x["t"]) else p["k"],
    "norm": lambda x, p: np.linalg.norm([p["a"], x["t"]]),
    "sort": lambda x, p: np.sort([p["a"] + 0.123, x["t"]]),
    "float32": lambda x, p: np.float32(0.1) * x["t"] + p["a"],
    "text of a number": lambda x, p: len(f"{x['t']:.0f}") * p["a"],
    "reciprocal of integers": lambda x, p: np.reciprocal(x["n"] + 2) * p["a"],
    "negative power of integers": lambda x, p: np.power(2, x["n"]) * p["a"],
    "huge integers": lambda x, p: ((x["n"] + 5) ** 30 + 1) % 7 * p["a"],
    "a path for each row": lambda x, p: {x["t"]: p["a"]}[x["t"]] * x["t"],
    "a method that floats lack": lambda x, p: (p["a"] * x["t"]).real + (p["k"] if x["n"] else len(x["t"])),
    "series": lambda x, p: pd.Series({"u": p["a"] * x["t"]}),
    **{f.__name__: f for f in (catching, rounding_into_integers, adding_to_constants, iterating)},
}


@pytest.mark.parametrize("name", OTHERS)
def test_what_would_mean_something_else_on_arrays_keeps_its_meaning(name, monkeypatch):
    monkeypatch.setattr(driver.VectorisedFunction, "_matches_single_call", lambda *arguments: True)
    function = OTHERS[name]
    assert_same(
        evaluator(function).predict(runs(), thetas()), evaluator(one_at_a_time(function)).predict(runs(), thetas())
    )


def random_formula(rng, depth):
    if not depth:
        return rng.choice(["x['t']", "x['n']", "p['a']", "p['k']", "2", "0.7", "0", "TIMES[1]"])
    forms = [f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "/", "%", "//")]
    forms += ["({} ** min({}, 3))", "max({}, {})", "np.minimum({}, {})", "(({} > {}) * 1.5)", "({} if {} < 1 else {})"]
    forms += [f"{name}({{}})" for name in ("exp", "log", "np.exp", "np.log", "np.sqrt", "math.cos", "abs", "-")]
    return rng.choice(forms).format(*(random_formula(rng, rng.randrange(depth)) for _ in range(3)))


@pytest.mark.parametrize("seed", seeds(3))
def test_random_formulas_with_all_their_errors(seed, monkeypatch):
    monkeypatch.setattr(driver.VectorisedFunction, "_matches_single_call", lambda *arguments: True)
    rng = random.Random(seed)
    table = runs()
    for _ in range(20):
        function = eval(f"lambda x, p: abs({random_formula(rng, 6)} + {random_formula(rng, 4)})")
        expected = evaluator(one_at_a_time(function)).predict(table, thetas())
        assert_same(evaluator(function).predict(table, thetas()), expected)


def with_effect(kind, seen, folder):
    """Return a function with a side effect, by which `seen` or a file gets an entry for each call."""
    count = 0
    counts = np.zeros(1)
    holder = types.SimpleNamespace(seen=seen)
    rng = np.random.default_rng(0)
    draws = iter(range(10**6))

    def assigning(x, p):
        nonlocal count
        count += 1
        return p["a"] * count

    def into_array(x, p):
        counts[0] += 1
        return p["a"] * counts[0]

    def into_default(x, p, calls=[0]):  # noqa: B006
        calls[0] += 1
        return p["a"] * calls[0]

    def writing(x, p):
        with open(folder / "log", "a") as file:
            file.write("x")
        return p["a"] * (folder / "log").stat().st_size

    return {
        "list": lambda x, p: seen.append(x["t"]) or p["a"],
        "attribute": lambda x, p: holder.seen.append(x["t"]) or p["a"],
        "rare branch": lambda x, p: (x["t"] > 4.9 and seen.append(x["t"])) or p["a"] * len(seen),
        "print": lambda x, p: print("called") or p["a"],
        "random": lambda x, p: p["a"] + rng.normal(),
        "iterator": lambda x, p: p["a"] * next(draws),
        "cache": functools.partial(lambda x, p, f: f(x["t"]), f=functools.cache(lambda t: seen.append(t) or t)),
        "ufunc": functools.partial(lambda x, p, f: f(x["t"]), f=np.frompyfunc(lambda t: seen.append(t) or t, 1, 1)),
        **{f.__name__: f for f in (assigning, into_array, into_default, writing)},
    }[kind]


EFFECTS = ["list", "attribute", "rare branch", "print", "random", "iterator", "cache", "ufunc"]


@pytest.mark.parametrize("kind", [*EFFECTS, "assigning", "into_array", "into_default", "writing"])
def test_function_with_effects_is_called_once_for_each_row_and_in_order(kind, tmp_path, capsys):
    table = runs()
    seen = []
    found = evaluator(with_effect(kind, seen, tmp_path)).predict(table, np.array([1.5, 0.4]))
    printed = capsys.readouterr().out

    (tmp_path / "again").mkdir()
    expected_seen = []
    function = with_effect(kind, expected_seen, tmp_path / "again")
    assert found.outputs[:, 0].tolist() == [function(x, NOMINAL) for x in table.to_dict("records")]
    assert seen == expected_seen
    assert printed == capsys.readouterr().out


def test_changed_global_is_seen(monkeypatch):
    model = evaluator(quiet)
    table = runs()
    simulate = model.continuation(table, True)
    for gain in (2.0, 5.0):
        monkeypatch.setattr(SETTINGS, "gain", gain)
        np.testing.assert_allclose(simulate(thetas(1)[0]).jacobians[:, 0, 0], gain * table["t"], atol=1e-9)


def test_wrong_stand_in_is_caught_by_single_calls(monkeypatch):
    monkeypatch.setitem(library._STAND_INS, id(math.cos), library.stand_in_for(math.sin))
    found = evaluator(lambda x, p: math.cos(x["t"])).predict(runs(), thetas())
    np.testing.assert_allclose(found.outputs[:, 0], np.cos(runs()["t"]), rtol=1e-12)


def test_audit_rests_on_single_calls(monkeypatch):
    monkeypatch.setitem(library._STAND_INS, id(math.cos), library.stand_in_for(math.sin))
    monkeypatch.setattr(driver.VectorisedFunction, "_matches_single_call", lambda *arguments: True)
    predictor = evaluator(lambda x, p: p["a"] * math.cos(x["t"])).predictor(runs(), thetas(1)[0])
    found = predictor.respond(np.arange(ROWS), thetas())
    np.testing.assert_allclose(found[:, 0], thetas()[:, 0] * np.cos(runs()["t"]), rtol=1e-12)


@pytest.mark.parametrize(
    "jacobian",
    [
        lambda x, p: [[x["t"], 0], [1 / x["t"], 2 * p["k"]]],
        lambda x, p: np.array([[x["t"], 0], [1 / x["t"], 2 * p["k"]]]),
        lambda x, p: {"k": [0, 2 * p["k"]], "a": (x["t"], 1 / x["t"])},
        lambda x, p: {"v": {"k": 2 * p["k"], "a": 1 / x["t"]}, "u": {"a": x["t"], "k": 0}},
    ],
)
def test_given_jacobian(jacobian, single_calls):
    def function(x, p):
        return {"u": p["a"] * x["t"], "v": p["a"] / np.float64(x["t"] or 1) + p["k"] ** 2}

    found = evaluator(function, jacobian=jacobian).simulate(runs(), thetas())
    assert len(single_calls) < ROWS / 4
    assert_same(found, evaluator(one_at_a_time(function), jacobian=one_at_a_time(jacobian)).simulate(runs(), thetas()))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, p: {"u" if x["t"] < 3 else "v": p["a"]}, "returns v at"),
        (lambda x, p: p["a" if x["t"] < 3 else "b"], "KeyError: 'b'"),
        (lambda x, p: p["a"] if x["t"] < 3 else (p["a"] * x["t"]).sum(), "AttributeError"),
        (lambda x, p: p["a"] if x["t"] < 3 else None, "must return a number"),
    ],
)
def test_mistake_on_one_branch_is_reported(function, message):
    with pytest.raises(oed.ModelError, match=message):
        evaluator(function).predict(runs(), thetas())


def test_wide_arrays_take_fewer_rows_at_once():
    nodes = np.linspace(0, 1, 3000)
    model = evaluator(lambda x, p: np.mean(p["a"] * nodes * x["t"]))
    np.testing.assert_allclose(model.predict(alike_runs(), thetas()).outputs[:, 0], thetas()[:, 0] * runs()["t"] / 2)
    assert model._prospects.most_rows < ROWS / 2


def test_long_function_takes_fewer_rows_at_once(monkeypatch, single_calls):
    monkeypatch.setattr(execution_path, "_MOST_ENTRIES_OF_A_PASS", 50_000)
    model = evaluator(lambda x, p: sum([p["a"] * i for i in range(50)]))
    np.testing.assert_allclose(model.predict(alike_runs(1000), thetas(1000)).outputs[:, 0], 1225 * thetas(1000)[:, 0])
    assert model._prospects.most_rows < 500
    assert len(single_calls) < 300


def test_passes_that_do_not_pay_end(monkeypatch):
    passes = []
    run = driver.VectorisedFunction._run
    monkeypatch.setattr(driver.VectorisedFunction, "_run", lambda *arguments: passes.append(0) or run(*arguments))
    evaluator(ARITHMETIC["numpy"]).predict(runs(5), thetas(5))
    assert not passes
    model = evaluator(OTHERS["a path for each row"])
    table = alike_runs().assign(t=np.linspace(1, 2, ROWS))
    model.predict(table, thetas())
    assert 0 < len(passes) < 5
    for _ in range(100):
        model.predict(table, thetas())
    assert model._prospects.is_given_up


@pytest.mark.parametrize(
    ("function", "most_batches"),
    [(ARITHMETIC["dict"], 1), (lambda x, p: p["a"] * math.sqrt(x["t"] + p["k"]) / x["t"], 12)],
)
def test_scenarios_share_a_batch_and_lose_the_same_candidates(function, most_batches, monkeypatch):
    table = alike_runs(60)
    model = evaluator(function)
    model.simulate(table, thetas(1)[0])
    expected = compute(evaluator(one_at_a_time(function)), thetas(12), table)

    batches = []
    simulate = FunctionEvaluator.simulate
    monkeypatch.setattr(FunctionEvaluator, "simulate", lambda *arguments: batches.append(0) or simulate(*arguments))
    found = compute(model, thetas(12), table)
    assert len(batches) <= most_batches
    assert found.status.tolist() == expected.status.tolist()
    assert found.reasons == expected.reasons
    np.testing.assert_allclose(found.rows, expected.rows, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(found.stored.outputs, expected.stored.outputs, rtol=1e-12)


def test_use_does_not_change_the_pickle():
    model = evaluator(with_helper)
    model.predict(runs(1), thetas(1))
    before = pickle.dumps(model)
    model.simulate(runs(), thetas())
    assert pickle.dumps(model) == before
