"""The files of a campaign, and the one step that changes them.

Only campaign.json counts. A commit writes it under another name, puts it on the disk, and renames it, so the folder has
the old state or the new one at every moment. The other files are copies for people, which follow it.
"""

from __future__ import annotations

import hashlib
import json
import logging
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from ...backups import move_to_backup
from ...errors import InputError, OEDError, listing, warn
from ...files import sync_folder, temporary_file
from ...hints import FilePath
from ...results.codec import is_unchanged
from .format import decode_state, encode_state
from .lock import WriterLock
from .state import State

_logger = logging.getLogger(__name__)

DATA = "data.csv"
PENDING = "pending.csv"
_FIT = "fit.json"
_STATE = "campaign.json"
_LOCK = "campaign.lock"
#: The name of a file that was still being written when its process was killed.
_LEFTOVER = re.compile(r"\.[0-9a-f]{32}\.tmp")
#: On Windows, a file cannot be replaced while a virus scanner or an editor reads it. These are the pauses, in seconds.
_RETRIES = (0.05, 0.2, 1.0) if os.name == "nt" else ()


class Folder:
    """A campaign's folder, with its `state`. It is made if it is not there."""

    def __init__(self, path: FilePath) -> None:
        """Lock and read the folder. Nothing can be committed before `take_over`."""
        if not isinstance(path, (str, os.PathLike)) or not os.fspath(path):
            raise InputError(f'A campaign needs the path of its folder, such as "night", and not {path!r}.')
        self.path = Path(path).expanduser().resolve()
        with self._explained("open"):
            self.path.mkdir(parents=True, exist_ok=True)
            self._refuse_other_files()
            self._lock = WriterLock(self.path / _LOCK)
        try:
            with self._explained("open"):
                self._content = self._read(_STATE)
            self.state = State() if self._content is None else decode_state(self._content, self.path / _STATE)
        except BaseException:
            self.close()
            raise

    def take_over(self) -> None:
        """Become the folder's writer, in place of any older object of this process, and clear up after a kill."""
        self._lock.take_over()
        with suppress(OSError):
            for file in self.path.iterdir():
                if _LEFTOVER.fullmatch(file.name):
                    file.unlink()
        if self._content is None:
            with self._explained("open"):
                sync_folder(self.path.parent)

    def close(self) -> None:
        """Free the folder for other processes."""
        self._lock.close()

    def require_writable(self) -> None:
        """Raise an OEDError unless this object may write, and the folder still has the state that it knows."""
        with self._explained("read"):
            self._lock.require()
            content = self._read(_STATE)
        if content != self._content:
            raise OEDError(
                f"{self.path / _STATE} has been changed or deleted while the campaign was open, so nothing is written "
                "over it. Put it back as it was, or open the campaign again."
            )

    def commit(self, state: State, copies: Mapping[str, bytes] | None = None, told: Path | None = None) -> None:
        """Make `state` that of the folder, or raise an OEDError and change nothing.

        `copies` has the content of the files for people, by name. `told` is the file whose rows the state has taken in.
        """
        self.require_writable()
        with self._explained("write"), ExitStack() as stack:
            digests = dict(self.state.copies)
            ready = {}
            for name, copy in (copies or {}).items():
                is_edited = self._is_edited(name)
                if is_edited and _digest(copy) == digests.get(name, [""])[0] and told != self.path / name:
                    continue  # Somebody is filling it in, and it would say nothing new.
                present = self._read(name)
                # Until the new copy is in its place, the present one is no sign of an edit.
                digests[name] = [_digest(copy)] if is_edited or present is None else [_digest(copy), _digest(present)]
                if present != copy:
                    ready[name] = stack.enter_context(temporary_file(self.path / name, copy, durable=True))
            state = replace(state, copies=digests)
            self._replace_state(state, stack)
            self._finish(ready, told)

    def renew_copies(self, copies: Mapping[str, bytes]) -> None:
        """Write the copies that a kill has left behind the state, or that are gone. Warn of one that was edited."""
        for name, copy in copies.items():
            with suppress(OSError):  # The next commit says what is wrong.
                if self._is_edited(name):
                    warn(
                        f"{self.path / name} has been edited, or is newer than a restored {_STATE}. It is only a copy, "
                        "so the changes do not count until you pass its path to tell(), with replace=True if they "
                        "correct what was told. To be rid of them, delete the file."
                    )
                elif self._read(name) != copy and _digest(copy) in self.state.copies.get(name, []):
                    with temporary_file(self.path / name, copy, durable=True) as temporary:
                        os.replace(temporary, self.path / name)

    def is_unedited_copy(self, path: Path) -> bool:
        """Say whether this is one of the folder's own copies, as it was written."""
        with suppress(OSError):
            is_copy = path.parent == self.path and path.name in self.state.copies and path.exists()
            return is_copy and not self._is_edited(path.name)
        return False

    def save_fit(self, save: Callable[[Path], None]) -> None:
        """Have `save` write fit.json, or raise an OEDError."""
        self.require_writable()
        temporary = self.path / f".{uuid.uuid4().hex}.tmp"
        with self._explained("write"):
            try:
                save(temporary)
                kept = move_to_backup(self.path / _FIT) if self._is_fit_edited() else None
                _rename(temporary, self.path / _FIT)
            finally:
                temporary.unlink(missing_ok=True)
        if kept is not None:
            warn(f"{self.path / _FIT} had been edited. It is only a copy, so that had no effect. It is kept as {kept}.")

    def _replace_state(self, state: State, stack: ExitStack) -> None:
        """Commit. Even if Ctrl-C comes in between, the object then has the state that the folder has."""
        content = encode_state(state)
        temporary = stack.enter_context(temporary_file(self.path / _STATE, content, durable=True))
        try:
            _rename(temporary, self.path / _STATE)
        finally:
            if not temporary.exists():
                self._content = content
                self.state = state

    def _finish(self, ready: Mapping[str, Path], told: Path | None) -> None:
        """Do what follows a commit. A failure can no longer undo that, so it is logged, and the call succeeds."""
        try:
            sync_folder(self.path)
        except OSError as error:
            _logger.warning("The change is stored in %s, but the disk did not confirm it: %s", self.path, error)
        backups = {}
        for name, temporary in ready.items():
            try:
                if self._is_edited(name):
                    backups[self.path / name] = move_to_backup(self.path / name)
                os.replace(temporary, self.path / name)
            except OSError as error:
                _logger.warning("The change is stored, but the copy %s is out of date: %s", self.path / name, error)
        for path, backup in backups.items():
            if path != told:
                warn(
                    f"{path} had been edited, and is kept as {backup}. The changes do not count until you pass that "
                    "file to tell(), with replace=True if they correct what was told."
                )

    def _refuse_other_files(self) -> None:
        """Raise unless the folder has a state, or else none of the files that a campaign would write over."""
        taken = [name for name in (DATA, PENDING, _FIT) if (self.path / name).exists()]
        if taken and not (self.path / _STATE).exists():
            raise InputError(
                f"The folder {self.path} has {listing(taken)}, but no {_STATE}, which holds a campaign's runs. If it "
                f"was a campaign's, restore that file, or start in a new folder and tell it the file {DATA}. If not, "
                "give the campaign a folder of its own."
            )

    def _read(self, name: str) -> bytes | None:
        try:
            return (self.path / name).read_bytes()
        except FileNotFoundError:
            return None

    def _is_edited(self, name: str) -> bool:
        content = self._read(name)
        return content is not None and _digest(content) not in self.state.copies.get(name, [])

    def _is_fit_edited(self) -> bool:
        content = self._read(_FIT)
        try:
            return content is not None and not is_unchanged(json.loads(content))
        except (ValueError, AttributeError, RecursionError):
            return True

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        """Turn a failure of the file system into an OEDError."""
        try:
            yield
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"{self.path} cannot be a campaign's folder, since a file is in its way.") from None
        except OSError as error:
            raise OEDError(
                f"Cannot {action} the campaign in {self.path}: {error.strerror or error}. Nothing has been changed. "
                "Check that the disk has room and that you may write there, and then repeat the call."
            ) from None


def _digest(content: bytes) -> str:
    """Return a digest that is the same whichever ends the lines have, since git and editors change those."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:16]


def _rename(source: Path, target: Path) -> None:
    for pause in _RETRIES:
        try:
            return os.replace(source, target)
        except PermissionError:
            time.sleep(pause)
    return os.replace(source, target)
