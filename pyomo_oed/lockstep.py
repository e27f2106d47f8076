"""Run several instances of a solver with callbacks as coroutines, so that their evaluations can be batched.

SciPy's solvers ask for one point at a time, but the model solves a batch much faster than its members one by one. A
thread holds each solver's place. Only one thread runs at a time, so the results do not depend on the scheduler.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

Question = TypeVar("Question")
Answer = TypeVar("Answer")


class _Yielded(NamedTuple):
    """What a task hands back when it stops running."""

    has_ended: bool
    question: Any = None
    error: BaseException | None = None


class _Coroutine:
    """A task in a thread of its own, which runs only during a call of `resume`."""

    def __init__(self, task: Callable[[Callable[[Any], Any]], None]) -> None:
        self._to_task: SimpleQueue[Any] = SimpleQueue()
        self._from_task: SimpleQueue[_Yielded] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, args=(task,), daemon=True)
        self._thread.start()

    def resume(self, answer: Any) -> _Yielded:
        """Run the task until it asks again or ends. The first call starts it, and its `answer` is ignored."""
        self._to_task.put(answer)
        return self._from_task.get()

    def close(self) -> None:
        """Cancel the task if it still waits, and end its thread."""
        self._to_task.put(CancelledError())
        self._thread.join()

    def _run(self, task: Callable[[Callable[[Any], Any]], None]) -> None:
        try:
            self._wait()
            task(self._ask)
            self._from_task.put(_Yielded(has_ended=True))
        except BaseException as error:
            self._from_task.put(_Yielded(has_ended=True, error=error))

    def _ask(self, question: Any) -> Any:
        self._from_task.put(_Yielded(has_ended=False, question=question))
        return self._wait()

    def _wait(self) -> Any:
        answer = self._to_task.get()
        if isinstance(answer, CancelledError):
            raise answer
        return answer


def in_lockstep(
    tasks: Sequence[Callable[[Callable[[Question], Answer]], None]],
    answer: Callable[[list[int], list[Question]], Sequence[Answer]],
) -> None:
    """Run the tasks to their ends. Each gets a function with which to ask a question and wait for its answer.

    When all wait, `answer` is called in the caller's thread, with their numbers and their questions.
    """
    coroutines = [_Coroutine(task) for task in tasks]
    try:
        answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
        while True:
            questions = {}
            for number, reply in answers.items():
                yielded = coroutines[number].resume(reply)
                if yielded.error is not None:
                    raise yielded.error
                if not yielded.has_ended:
                    questions[number] = yielded.question
            if not questions:
                return
            answers = dict(zip(questions, answer(list(questions), list(questions.values()))))
    finally:
        for coroutine in coroutines:
            coroutine.close()
