"""Ctrl-C arrives at once wherever it lands, and the user's handler is honoured."""

import contextlib
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_oed as oed
from pyomo_oed.interrupt import interruptible


@pytest.fixture(autouse=True)
def default_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def declare(dynamic=True):
    m = pyo.ConcreteModel()
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.u = pyo.Param(initialize=1, mutable=True)
    if not dynamic:
        m.x = pyo.Var(initialize=1, bounds=(0, None))
        m.balance = pyo.Constraint(expr=m.u - m.x == m.k * m.x**2)
        return oed.ProcessModel(m, inputs=[m.u], parameters=[m.k], outputs={"y": m.x})
    m.t = ContinuousSet(bounds=(0, 2))
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(1)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == (m.u if t < 1 else 0) - m.k * m.x[t] ** 2)
    return oed.ProcessModel(m, inputs=[m.u], parameters=[m.k], outputs={"y": m.x[2]})


def count_casadi_calls(action, model, interrupt_at=None):
    """Return how many of CasADi's Python functions `action` enters, and send Ctrl-C in one of them."""
    calls = []

    def profile(frame, event, _):
        if event == "call" and frame.f_code.co_filename.endswith("casadi.py") and frame.f_code.co_name != "__del__":
            calls.append(frame.f_code.co_name)
            if len(calls) == interrupt_at:
                signal.raise_signal(signal.SIGINT)

    sys.setprofile(profile)
    try:
        action(model)
    finally:
        sys.setprofile(None)
    return len(calls)


ACTIONS = {
    "declare": None,
    "jacobian": lambda model: model.jacobian(),
    "solve": lambda model: oed.DesignProblem(model, oed.Box({"u": (1, 2)})).solve(),
    "fit": lambda model: oed.fit(model, {"u": [1, 2], "y": [0.7, 1.1]}),
}


@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize("name", ACTIONS)
def test_ctrl_c_inside_casadi_is_raised(name, dynamic):
    action = ACTIONS[name] or (lambda _: declare(dynamic))
    action(declare(dynamic))
    total = count_casadi_calls(action, declare(dynamic))
    for call in range(1, total // 2, total // 16 + 1):
        with pytest.raises(KeyboardInterrupt):
            count_casadi_calls(action, declare(dynamic), interrupt_at=call)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@interruptible
def swallow_ctrl_c(log):
    try:
        with contextlib.suppress(BaseException):
            signal.raise_signal(signal.SIGINT)
        for step in range(3):
            log.append(step)
    finally:
        for _ in range(3):
            log.append("cleaned")


def test_a_swallowed_ctrl_c_stops_the_work_but_not_the_clean_up():
    log = []
    with pytest.raises(KeyboardInterrupt):
        swallow_ctrl_c(log)
    assert 1 not in log
    assert log.count("cleaned") == 3


def test_ctrl_c_that_is_kept_and_turned_into_another_error_is_raised():
    kept = []

    @interruptible
    def convert():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt as error:
            kept.append(error)
        raise NotImplementedError

    with pytest.raises(KeyboardInterrupt):
        convert()
    kept.clear()  # Its end must not send another.


def test_the_users_handler_runs_once_and_its_exception_arrives():
    calls = []

    def leave(*_):
        calls.append(1)
        sys.exit(3)

    signal.signal(signal.SIGINT, leave)
    with pytest.raises(SystemExit, match="3"):
        swallow_ctrl_c([])
    assert calls == [1]
    assert signal.getsignal(signal.SIGINT) is leave


@pytest.mark.parametrize("handler", [signal.SIG_IGN, lambda *_: None])
def test_a_handler_that_does_not_raise_lets_the_work_finish(handler):
    signal.signal(signal.SIGINT, handler)
    log = []
    swallow_ctrl_c(log)
    assert log[:3] == [0, 1, 2]
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_handler_installed_during_the_call_stays_and_can_pass_signals_on():
    @interruptible
    def install():
        earlier = signal.signal(signal.SIGINT, lambda *arguments: earlier(*arguments))

    install()
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def test_another_thread_can_declare_and_predict():
    with ThreadPoolExecutor(1) as executor:
        found = executor.submit(lambda: declare(dynamic=False).predict()).result()
    assert found["y"] == pytest.approx(3**0.5 - 1)
