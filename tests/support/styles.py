"""Small dynamic models with closed forms, each written in a random mixture of Pyomo's styles.

Every one says dx/dt = k f(t) with x(0) = 0, so dx/dk is the integral of f. Some have a limit on x, and some are
spoiled after they are built. A spoiled model may be refused; else it must be read as it now stands.
"""

import functools
import math
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_oed as oed

K, END = 0.5, 10
TIMES = np.array([1.3, 4.1, 6.7, 8.9, 10.0])


def overlap(t, start, end):
    return max(0.0, min(t, end) - start)


def forcing(random):
    """A name, a positive f, and its integral. f(t, on) is given `on`, which turns a condition into 0 or 1."""
    c, w = random.choice([2.5, 5.0, 3.217]), random.choice([0.4, 1e-3, 1e-5])

    def pulse(condition):
        return lambda t, on: 1 + on(condition, t) / w, lambda t: t + overlap(t, c - w, c + w) / w

    options = {
        "constant": (lambda t, on: 2.0, lambda t: 2 * t),
        "ramp": (lambda t, on: 1 + t, lambda t: t + t * t / 2),
        "wave": (lambda t, on: 2 + math.sin(t), lambda t: 2 * t + 1 - math.cos(t)),
        "step": (lambda t, on: 1 + 2 * on(lambda s: s >= c, t), lambda t: t + 2 * overlap(t, c, END)),
        "open step": (lambda t, on: 1 + 2 * on(lambda s: s > c, t), lambda t: t + 2 * overlap(t, c, END)),
        "early": (lambda t, on: 1 + on(lambda s: s < c, t), lambda t: t + overlap(t, 0, c)),
        "abs pulse": pulse(lambda s: abs(s - c) <= w),
        "square pulse": pulse(lambda s: (s - c) ** 2 <= w * w),
        "product pulse": pulse(lambda s: (s - c + w) * (c + w - s) >= 0),
        "bell pulse": pulse(lambda s: pyo.exp(-((s - c) ** 4) / w**4) >= math.exp(-1)),
        "cosine pulse": pulse(lambda s: abs(pyo.sin((s - c) / 4)) <= math.sin(w / 4)),
        "train": (
            lambda t, on: 1 + on(lambda s: s - 3 * pyo.floor(s / 3) <= w, t) / w,
            lambda t: t + sum(overlap(t, start, start + w) for start in (0, 3, 6, 9)) / w,
        ),
        "table": (
            lambda t, on: np.interp(t, [0, c, END], [1, 3, 3]),
            lambda t: 3 * t - 2 * min(t, c) + min(t, c) ** 2 / c,
        ),
    }
    name = pick(random, options)
    return name, *options[name]


def pick(random, options):
    return list(options)[random.integers(len(options))]


def in_python(condition, t):
    return 1 if condition(t) else 0


@dataclass
class Case:
    model: object
    style: dict
    #: dx/dk at TIMES, and the largest that the limits allow.
    integral: np.ndarray
    cap: float = math.inf
    options: dict = field(default_factory=dict)
    spoiled: bool = False


def carry(m, style, f, knob):
    """Puts gain · f into the model, and returns the function of (m, t) that gets it out."""

    def plain(t):
        return knob.gain * f(t, in_python)

    if style in ("inline", "cached", "memo"):
        memory = {}
        helper = {
            "inline": plain,
            "cached": functools.lru_cache(plain),
            "memo": lambda t: memory[t] if t in memory else memory.setdefault(t, plain(t)),
        }[style]
        return lambda _, t: helper(t)
    if style == "baked Param":
        return lambda m, t: pyo.value(m.gain) * f(t, in_python)
    if style == "Expr_if":
        return lambda m, t: knob.gain * f(t, lambda condition, s: pyo.Expr_if(condition(s + m.zero), 1, 0))
    if style.startswith("block"):

        @m.Block(m.t)
        def source(b, t):
            b.f = pyo.Var() if style == "block Var" else pyo.Expression(expr=plain(t))
            if style == "block Var":
                b.law = pyo.Constraint(expr=b.f == plain(t))

        return lambda m, t: m.source[t].f
    m.f = {
        "Expression": lambda: pyo.Expression(m.t, rule=lambda _, t: plain(t)),
        "Param": lambda: pyo.Param(m.t, initialize=lambda _, t: plain(t)),
        "mutable": lambda: pyo.Param(m.t, initialize=lambda _, t: plain(t), mutable=True),
        "default": lambda: pyo.Param(m.t, default=lambda _, t: plain(t)),
        "mutable default": lambda: pyo.Param(m.t, default=lambda _, t: plain(t), mutable=True),
        "Var": lambda: pyo.Var(m.t, initialize=lambda _, t: plain(t)),
        "value of Var": lambda: pyo.Var(m.t, initialize=lambda _, t: plain(t)),
        "Var with units": lambda: pyo.Var(
            m.t, initialize=lambda _, t: plain(t) / 60 * pyo.units.min, units=pyo.units.s
        ),
    }[style]()
    if m.f.ctype is pyo.Var:
        m.f.fix()
    return (lambda m, t: pyo.value(m.f[t])) if style == "value of Var" else lambda m, t: m.f[t]


def hold(m, style, random, case):
    """A profile of steps in place of f."""
    times = sorted({0, *random.choice([1.5, 3, 7.25], 2).tolist()}) if "Suffix" in style else list(m.t)
    steps = {time: float(random.integers(1, 5)) for time in times}
    case.integral = np.array(
        [sum(v * overlap(t, a, b) for (a, v), b in zip(steps.items(), [*times[1:], END])) for t in TIMES]
    )
    if "Suffix" in style:
        m.f = pyo.Var(m.t) if "Var" in style else pyo.Param(m.t, default=7.0, mutable="mutable" in style)
        m.profile = pyo.Suffix(direction=pyo.Suffix.LOCAL)
        m.profile[m.f] = steps
        case.spoiled = random.random() < 0.3
        case.options = {} if case.spoiled else {"varying_inputs": m.profile}
    elif "Var" in style:
        m.f = pyo.Var(m.t, initialize=(lambda _, t: 9.0) if "guess" in style else 9.0)
        for time, value in steps.items():
            m.f[time].fix(value)
    elif "block" in style:
        m.source = pyo.Block(m.t, rule=lambda b, t: b.add_component("f", pyo.Param(initialize=9, mutable=True)))
        for time, value in steps.items():
            m.source[time].f = value
        return lambda m, t: m.source[t].f
    else:
        m.f = pyo.Param(
            m.t, initialize=(lambda _, t: steps[t]) if "rule" in style else steps, mutable="mutable" in style
        )
    return (lambda m, t: pyo.value(m.f[t])) if "value" in style else lambda m, t: m.f[t]


CARRIERS = (
    "inline", "cached", "memo", "baked Param", "Expr_if", "block Var", "block Expression", "Expression", "Param",
    "mutable", "default", "mutable default", "Var", "value of Var", "Var with units",
)  # fmt: skip
HOLDERS = (
    "dict", "mutable dict", "table rule", "held Var", "value of held Var", "held Var with a guess", "held in a block",
    "Suffix", "mutable Suffix", "Var Suffix",
)  # fmt: skip
EQUATIONS = {
    "plain": lambda left, right: left == right,
    "reversed": lambda left, right: right == left,
    "scaled": lambda left, right: 1e6 * (right - left) == 0,
    "tuple": lambda left, right: (left - right, 0),
}
INEQUALITIES = {
    "plain": lambda x, cap: x <= cap,
    "reversed": lambda x, cap: cap - x >= 0,
    "tuple": lambda x, cap: (-1, x, cap),
    "lower of a range": lambda x, cap: pyo.inequality(-cap, -x, 1),
}
PLACES = ("top", "block", "nested", "static block")


def place(m, name, where, rule):
    """Adds a constraint at each time. Returns the function from a time to its member, and its outermost holder."""
    if where == "top":
        m.add_component(name, pyo.Constraint(m.t, rule=rule))
        return lambda t: m.component(name)[t], m.component(name)
    if where == "static block":
        m.add_component(name, pyo.Block())
        m.component(name).c = pyo.Constraint(m.t, rule=lambda _, t: rule(m, t))
        return lambda t: m.component(name).c[t], m.component(name)

    def fill(b, t):
        if where == "nested":
            b.inner = pyo.Block()
        (b.inner if where == "nested" else b).c = pyo.Constraint(rule=lambda _: rule(b.model(), t))

    m.add_component(name, pyo.Block(m.t, rule=fill))
    return lambda t: (m.component(name)[t].inner if where == "nested" else m.component(name)[t]).c, m.component(name)


def build(seed):
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=pick(random, [[0, END], [0, 5, END], [0, 2.5, 5, 7.5, END]]))
    m.k, m.gain, m.zero = (pyo.Param(initialize=value, mutable=True) for value in (K, 1.0, 0.0))
    name, f, integral = forcing(random)
    style = {
        "points": len(m.t),
        "f": name,
        "carrier": pick(random, [*CARRIERS, *HOLDERS]),
        "start": pick(random, ["fixed", "constraint", "in the rule", "skipped", "deactivated"]),
        "equation": (pick(random, EQUATIONS), pick(random, PLACES)),
        "limit": (pick(random, [*INEQUALITIES, "bounds", "bounds rule", "none"]), pick(random, PLACES)),
        "spoil": pick(random, SPOILERS) if random.random() < 0.6 else "nothing",
    }
    case = Case(m, style, np.array([integral(t) for t in TIMES]))
    knob = SimpleNamespace(gain=1.0)
    get = (
        hold(m, style["carrier"], random, case) if style["carrier"] in HOLDERS else carry(m, style["carrier"], f, knob)
    )
    knob.cap = K * case.integral[2:4].mean()
    bounds = {"bounds": (None, knob.cap), "bounds rule": lambda _, t: (-1 - t, knob.cap)}.get(style["limit"][0])
    m.x = pyo.Var(m.t, bounds=bounds)
    m.dx = DerivativeVar(m.x)

    def law(m, t, times=1):
        if t == 0 and style["start"] in ("in the rule", "skipped"):
            return m.x[t] == 0 if style["start"] == "in the rule" else pyo.Constraint.Skip
        return EQUATIONS[style["equation"][0]](m.dx[t], times * m.k * get(m, t))

    parts = SimpleNamespace(knob=knob, law=law, equation=place(m, "ode", style["equation"][1], law)[0], limit=None)
    if style["start"] == "constraint":
        m.start = pyo.Constraint(expr=m.x[0] == 0)
    elif style["start"] != "in the rule":
        m.x[0].fix(0)
    if style["start"] == "deactivated":
        parts.equation(0).deactivate()
    case.cap = math.inf if style["limit"][0] == "none" else knob.cap / K
    if style["limit"][0] in INEQUALITIES:
        parts.form = INEQUALITIES[style["limit"][0]]
        parts.limit, parts.holder = place(m, "safe", style["limit"][1], lambda m, t: parts.form(m.x[t], knob.cap))
    if style["spoil"] != "nothing":
        case.spoiled |= bool(SPOILERS[style["spoil"]](m, case, parts, random))
    return case


# Each of these updates what is expected, and says whether a refusal is now fair.
def change_closure(m, case, parts, random):
    parts.knob.gain = m.gain.value = 3.0
    return case.style["carrier"] in CARRIERS


def change_cap(m, case, parts, random):
    parts.knob.cap *= 2
    return parts.limit is not None


def edit_equation(m, case, parts, random):
    for t in list(m.t)[1:]:
        parts.equation(t).set_value(parts.law(m, t, times=2))
    case.integral = 2 * case.integral
    return True


def rescale_equation(m, case, parts, random):
    for t in list(m.t)[1:]:
        member = parts.equation(t)
        member.set_value(-40 * member.body == -40 * member.upper)


def edit_limit(m, case, parts, random):
    case.cap = case.integral[:2].mean()
    for t in m.t:
        if parts.limit is None:
            m.x[t].setub(K * case.cap)
        else:
            parts.limit(t).set_value(parts.form(m.x[t], K * case.cap))
    return parts.limit is not None


def deactivate_limit(m, case, parts, random):
    if parts.limit is not None:
        case.cap = math.inf
        way = pick(
            random, ["holder", "members", "parents"] if case.style["limit"][1] != "top" else ["holder", "members"]
        )
        for t in m.t:
            {"holder": parts.holder, "members": parts.limit(t), "parents": parts.limit(t).parent_block()}[
                way
            ].deactivate()


SPOILERS = {
    f.__name__: f for f in (change_closure, change_cap, edit_equation, rescale_equation, edit_limit, deactivate_limit)
}


def outcome(seed):
    """ "right", "refused" or "wrong"; the case; and the evidence."""
    case = build(seed)
    m = case.model
    try:
        model = oed.ProcessModel(m, inputs=[m.t], parameters=[m.k], outputs=[m.x], **case.options)
    except oed.ModelError as error:
        return "refused", case, str(error)
    found = []
    for t in TIMES:
        try:
            found.append(model.jacobian({"t": t}).iloc[0, 0])
        except oed.ModelError as error:
            found.append(np.inf if "breaks" in str(error) else np.nan)
    expected = np.where(case.integral > case.cap, np.inf, case.integral)
    return "right" if np.allclose(found, expected, rtol=1e-5) else "wrong", case, (found, expected)
