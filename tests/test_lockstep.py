import threading

import pytest

from pyomo_oed.lockstep import in_lockstep


def counting(steps, heard):
    def task(ask):
        heard.extend(ask(10 * steps + step) for step in range(steps))

    return task


def test_questions_are_answered_in_batches():
    heard, batches = [], []

    def answer(lanes, questions):
        batches.append(dict(zip(lanes, questions)))
        return [-question for question in questions]

    in_lockstep([counting(steps, heard) for steps in (2, 0, 1)], answer)
    assert batches == [{0: 20, 2: 10}, {0: 21}] and heard == [-20, -10, -21]


@pytest.mark.parametrize("where", ["task", "answer"])
def test_an_error_or_an_interrupt_leaves_no_thread(where):
    def fail(*_):
        raise KeyboardInterrupt

    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        in_lockstep([counting(3, []), fail if where == "task" else counting(2, []), counting(1, [])], fail)
    assert threading.active_count() == before
