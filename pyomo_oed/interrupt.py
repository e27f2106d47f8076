"""Ending a sweep's threads and processes promptly, when the user or the system ends the sweep."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextvars import ContextVar
from typing import TypeVar

import psutil

_current: ContextVar[Stop | None] = ContextVar("stop", default=None)
T = TypeVar("T")


class Stop:
    """On leaving its block, makes `checkpoint` raise in the functions that it runs."""

    requested = False

    def __enter__(self) -> None:
        return None

    def __exit__(self, *_: object) -> None:
        self.requested = True

    def run(self, function: Callable[..., T], *arguments: object) -> T:
        _current.set(self)
        checkpoint()
        return function(*arguments)


def checkpoint() -> None:
    stop = _current.get()
    if stop is not None and stop.requested:
        raise CancelledError


def leave_to_parent() -> None:
    """In a worker process: ignore Ctrl-C, which the parent handles, and exit if the parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = psutil.Process().parent()

    def watch() -> None:
        while parent is not None and parent.is_running() and os.getppid() == parent.pid:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
