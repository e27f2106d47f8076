"""Random small balances and equilibria in random units, whose roots a bracketing solver or a closed form gives.

Each family maps a random generator to a `System` in natural units. Its equations take the amount u that is fed, a
factor k on one of its constants, and the unknowns.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import brentq

import pyomo_oed as oed


class System(NamedTuple):
    equations: Callable
    #: Maps u and k to all physical roots, the one that is reached from the feed first.
    roots: Callable
    #: The unknowns before anything has reacted, at u = 1.
    feed: list


def bracketed(function, low, high):
    return brentq(function, low, high, xtol=1e-300, rtol=1e-15, maxiter=2000)


def decades(random, low, high):
    return 10 ** random.uniform(low, high)


def saturation(random):
    v = decades(random, -1.5, 2)
    half = decades(random, -4, 1)
    form = random.integers(3)

    def roots(u, k):
        c = bracketed(lambda c: u - c - k * v * c / (half + c), 0, u)
        return [[c, k * v * c / (half + c)] if form == 2 else [c]]

    forms = [
        lambda u, k, c: [u - c - k * v * c / (half + c)],
        lambda u, k, c: [(u - c) * (half + c) - k * v * c],
        lambda u, k, c, rate: [u - c - rate, rate - k * v * c / (half + c)],
    ]
    return System(forms[form], roots, [1.0, 0.0] if form == 2 else [1.0])


def isotherm(random):
    capacity = decades(random, -1, 2)
    affinity = decades(random, -1, 4)
    exponent = random.uniform(0.3, 0.9)
    loadings = [
        lambda c: affinity * c / (1 + affinity * c),  # Langmuir
        lambda c: c**exponent,  # Freundlich
        lambda c: (affinity * c) ** exponent / (1 + (affinity * c) ** exponent),  # Sips
        lambda c: affinity * c / 5 / ((1 - c / 5) * (1 - c / 5 + affinity * c / 5)),  # Brunauer, Emmett and Teller
    ]
    loading = loadings[random.integers(4)]

    def roots(u, k):
        c = bracketed(lambda c: u - c - k * capacity * loading(c), 0, u)
        return [[c, k * capacity * loading(c)]]

    return System(lambda u, k, c, q: [u - c - q, q - k * capacity * loading(c)], roots, [1.0, 0.0])


def binding(random):
    receptor = decades(random, -1.5, 1.5)
    kd = decades(random, -7, 1)

    def roots(u, k):
        free = bracketed(lambda free: free + receptor * free / (k * kd + free) - u, 0, u)
        return [[free, receptor * k * kd / (k * kd + free), receptor * free / (k * kd + free)]]

    def equations(u, k, free, empty, bound):
        return [free + bound - u, empty + bound - receptor, free * empty - k * kd * bound]

    return System(equations, roots, [1.0, receptor, 0.0])


def acid_and_base(random):
    acid = decades(random, -4, -1)
    base = acid * decades(random, -1, 0.5)
    ka = decades(random, -9, -2)
    form = random.integers(2)

    def charge(u, k, h):
        return h + base * u - 1e-14 / h - acid * k * ka / (k * ka + h)

    def roots(u, k):
        h = bracketed(lambda h: charge(u, k, h), 1e-16, 1)
        return [[h, 1e-14 / h, acid * k * ka / (k * ka + h)] if form else [h]]

    def by_species(u, k, h, oh, anion):
        return [h + base * u - oh - anion, h * oh - 1e-14, h * anion - k * ka * (acid - anion)]

    if form:
        return System(by_species, roots, [1e-7, 1e-7, 0.0])
    return System(lambda u, k, h: [charge(u, k, h)], roots, [1e-7])


def ignition(random):
    damkoehler = decades(random, -3, 0)
    rise = random.uniform(20, 200)
    activation = random.uniform(4000, 9000)

    def rate(k, temperature, exp=np.exp):
        return k * damkoehler * exp(activation * (1 / 300 - 1 / temperature))

    def roots(u, k):
        def balance(t):
            return t - 300 - rise * u * rate(k, t) / (1 + rate(k, t))

        grid = np.linspace(300, 301 + rise * u, 4000)
        crossings = np.flatnonzero(np.diff(np.sign(balance(grid))))
        temperatures = [bracketed(balance, grid[i], grid[i + 1]) for i in crossings]
        return [[u / (1 + rate(k, t)), t] for t in temperatures]

    def equations(u, k, c, t):
        return [u - c - rate(k, t, pyo.exp) * c, t - 300 - rise * rate(k, t, pyo.exp) * c]

    return System(equations, roots, [1.0, 300.0])


FAMILIES = [saturation, isotherm, binding, acid_and_base, ignition]
STARTS = ["none", "zero", "one", "feed", "near", "far"]


class Trial(NamedTuple):
    description: str
    #: "right", "warned", "refused" or "wrong"
    outcome: str
    is_unique: bool


def _values(random, start, system, units):
    """Return the starting values, and the physical roots that they may mean."""
    roots = system.roots(1.0, 1.0)
    if start == "feed":
        return units * system.feed, roots[:1]
    if start == "near":
        meant = roots[random.integers(len(roots))]
        spread = 0.5 if len(roots) == 1 else 0.002
        return units * meant * 10 ** random.uniform(-spread, spread, len(units)), [meant]
    if start == "far":
        return units * roots[0] * 10 ** random.uniform(-5, 5, len(units)), roots
    values = [{"none": None, "zero": 0.0, "one": 1.0}[start]] * len(units)
    # With several roots, values that say nothing must bring a warning. But a one may happen to be of the right size.
    is_telling = start == "one" and (np.abs(np.log10(units * roots)) < 1.5).any()
    return values, roots if len(roots) == 1 or is_telling else []


def _model(system, units, weights, values, bounds, is_dynamic):
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=1.0, mutable=True)
    m.k = pyo.Param(initialize=1.0, mutable=True)
    each = range(len(units))
    if not is_dynamic:
        m.z = pyo.Var(each, bounds=bounds, initialize=dict(enumerate(values)))
        residuals = system.equations(m.u, m.k, *(m.z[i] / units[i] for i in each))
        m.law = pyo.Constraint(each, rule=lambda m, i: weights[i] * residuals[i] == 0)
        return oed.ProcessModel(m, inputs=[m.u], parameters=[m.k], outputs=[m.z])
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.start = pyo.Constraint(expr=m.x[0] == m.u)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -0.5 * m.x[t])
    m.z = pyo.Var(each, m.t, bounds=bounds, initialize=lambda m, i, t: values[i])

    @m.Constraint(each, m.t)
    def law(m, i, t):
        return weights[i] * system.equations(m.x[t], m.k, *(m.z[j, t] / units[j] for j in each))[i] == 0

    return oed.ProcessModel(m, inputs=[m.u, m.t], parameters=[m.k], outputs=[m.z])


def trial(seed, is_dynamic):
    random = np.random.default_rng([seed, is_dynamic])
    family = FAMILIES[seed % len(FAMILIES)]
    system = family(random)
    start = STARTS[random.integers(len(STARTS))]
    bounds = (0, None) if random.random() < 0.5 else (None, None)
    size = len(system.feed)
    # Half of the models have one unit for all their variables.
    units = 10 ** random.uniform(-15, 9, size if random.random() < 0.5 else 1) * np.ones(size)
    weights = 10 ** random.uniform(-15, 9, size)
    values, meant = _values(random, start, system, units)
    is_unique = len(system.roots(1.0, 1.0)) == 1
    points = [({"u": 1.0, **({"t": 0} if is_dynamic else {})}, 1.0, meant)]
    feed = decades(random, -1, 0.5)
    amount = feed * np.exp(-0.5) if is_dynamic else feed
    if all(len(system.roots(u, 1.0)) == 1 for u in np.linspace(min(1, amount), max(1, feed), 30)):
        points.append(({"u": feed, **({"t": 1} if is_dynamic else {})}, amount, system.roots(amount, 1.0)))
    description = f"seed {seed}: {family.__name__}, start {start}, bounds {bounds}, units {units}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", oed.OEDWarning)
        try:
            model = _model(system, units.tolist(), weights.tolist(), values, bounds, is_dynamic)
            predictions = [model.predict(point).to_numpy() / units for point, _, _ in points]
        except oed.ModelError as error:
            return Trial(f"{description}: {error}", "refused", is_unique)
    if caught:
        return Trial(f"{description}: {caught[0].message}", "warned", is_unique)
    for predicted, (_, amount, roots) in zip(predictions, points):
        if not any(np.allclose(predicted, root, rtol=1e-6, atol=0) for root in roots):
            return Trial(
                f"{description}: {predicted} at {amount}, against {system.roots(amount, 1.0)}", "wrong", is_unique
            )
    return Trial(description, "right", is_unique)
