"""One writer for a folder: a lock of the operating system between processes, and a hand-over within one.

The system frees the lock when its process ends, however that happens. A worker does not keep it alive: a spawned one
inherits no descriptor, and filelock closes those of a forked one.
"""

from __future__ import annotations

import os
import weakref
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import OEDError


class _Identity(NamedTuple):
    """A lock's file as one process knows it. It stays the same if the folder is moved, but not if it is copied."""

    process: int
    device: int
    inode: int

    @staticmethod
    def of(path: Path) -> _Identity | None:
        try:
            status = path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        return _Identity(os.getpid(), status.st_dev, status.st_ino)


class _Held:
    """A lock that this process holds, with the token of the one `WriterLock` that may write."""

    def __init__(self, path: Path) -> None:
        import filelock

        self._lock: Any = filelock.FileLock(path, thread_local=False)
        try:
            self._lock.acquire(timeout=0)
        except filelock.Timeout:
            raise OEDError(
                f"The campaign in {path.parent} is open in another process, and two writers would lose each other's "
                "runs. End that process, or close its campaign. To look at the runs meanwhile, open data.csv, or a "
                "copy of the folder."
            ) from None
        self.identity = _Identity.of(path)
        self.writer: object | None = None
        #: The tokens of the writer, and of any that is about to take over.
        self.users: set[object] = set()

    def release(self, token: object) -> None:
        """End the need of a `WriterLock`, and free the lock if no other needs it."""
        self.users.discard(token)
        is_in_its_process = self.identity is not None and self.identity.process == os.getpid()
        if is_in_its_process and not self.users and _HELD.get(self.identity) is self:
            del _HELD[self.identity]
            self._lock.release()


#: The locks that this process holds.
_HELD: dict[_Identity | None, _Held] = {}


class WriterLock:
    """The right to write a folder. It ends with `close`, with the object, or when a newer object takes over."""

    def __init__(self, path: Path) -> None:
        """Keep other processes out. An older writer in this process goes on until `take_over`."""
        self._path = path
        self._token = object()
        self._held = _HELD.get(_Identity.of(path)) or _Held(path)
        self._held.users.add(self._token)
        _HELD[self._held.identity] = self._held
        self._release = weakref.finalize(self, self._held.release, self._token)

    def take_over(self) -> None:
        """Become the writer."""
        self._held.users.discard(self._held.writer)
        self._held.writer = self._token

    def close(self) -> None:
        """Give up the right. It may be called again."""
        self._release()

    def require(self) -> None:
        """Raise an OEDError unless this is the writer."""
        folder = self._path.parent
        if not self._release.alive:
            raise OEDError(f"This campaign has been closed. Open {folder} again.")
        if self._held.writer is not self._token:
            raise OEDError(
                f"The campaign in {folder} has been opened again, so this older object can no longer change it. Use "
                "the newer one."
            )
        if self._held.identity is not None and self._held.identity.process != os.getpid():
            raise OEDError(f"Only the process that opened the campaign in {folder} can change it. Ask and tell there.")
        if _Identity.of(self._path) != self._held.identity:
            raise OEDError(
                f"The folder {folder}, or its file {self._path.name}, has been moved, replaced or deleted while the "
                "campaign was open. Open the campaign again, where its folder is now."
            )
