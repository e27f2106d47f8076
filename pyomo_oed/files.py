"""Reading a file within a limit; and writing one so that readers see the old content or the new, never a part."""

from __future__ import annotations

import errno
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .backups import mark_as_written, move_to_backup, needs_backup
from .errors import InputError, warn
from .hints import FilePath

#: What has no known size, such as a pipe, is read in pieces of this many bytes, so that the limit is seen in time.
_PIECE = 2**20


def write_atomically(path: Path, content: bytes, durable: bool = True, prefix: str = ".") -> None:
    """Write a file by way of a temporary one, whose name begins with `prefix`.

    If `durable`, the content is on the disk before the file gets its name, so that it survives a loss of power.
    """
    with temporary_file(path, content, durable, prefix) as temporary:
        os.replace(temporary, path)


@contextmanager
def temporary_file(path: Path, content: bytes, durable: bool, prefix: str = ".") -> Iterator[Path]:
    """Yield a temporary file with `content` that is ready to take the place of `path`. It is removed if it does not."""
    temporary = path.with_name(f"{prefix}{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            _inherit_access(path, temporary)
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)


def sync_folder(path: Path) -> None:
    """Put the names in a folder on the disk, so that a rename survives a loss of power. Windows has no such call."""
    if not hasattr(os, "O_DIRECTORY"):
        return
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EACCES):  # Some file systems have none either.
            raise


def _inherit_access(old: Path, new: Path) -> None:
    """Give the new file the owner and the permissions of the old one, if there is one.

    This comes before anything is written, so that a private file's content is never open to others.
    """
    with suppress(FileNotFoundError):
        status = old.stat()
        if hasattr(os, "chown"):
            with suppress(OSError):  # Only a member of the group may give a file to it.
                os.chown(new, -1, status.st_gid)
            with suppress(OSError):  # Only root may give a file away.
                os.chown(new, status.st_uid, -1)
        with suppress(OSError):  # Some file systems have no permissions.
            new.chmod(stat.S_IMODE(status.st_mode))


def write_for_user(path: FilePath, content: bytes) -> None:
    """Write a file at the user's path. One that is there is kept, unless it holds only what this package wrote."""
    backup = None
    try:
        target = Path(path).expanduser().resolve()
        with temporary_file(target, content, durable=True) as temporary:
            mark_as_written(temporary, content)
            if needs_backup(target, content):
                backup = move_to_backup(target)
            try:
                os.replace(temporary, target)
            except OSError:
                if backup is not None:
                    os.replace(backup, target)
                raise
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Check that the folder exists and has room, and that the "
            "file is not open in another program."
        ) from None
    if backup is not None:
        warn(
            f"{path} was already there, and may hold measurements or other work. That file is kept as {backup}, and "
            f"{target.name} is now the new one. Give each round a file name of its own to avoid this."
        )


def read_for_user(path: FilePath, most: int, cure: str) -> bytes:
    """Return the content of the user's file. If it exceeds `most` bytes, raise an InputError that ends in `cure`.

    Pipes and devices have no size, so the limit also holds while reading.
    """
    if not isinstance(path, (str, os.PathLike)):
        raise InputError(f"The path of a file is needed, not a {type(path).__name__}.")
    try:
        with open(Path(path).expanduser(), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            pieces = []
            if size <= most:
                pieces = [file.read(size + 1)]
                size = len(pieces[0])
            while size <= most:
                piece = file.read(_PIECE)
                if not piece:
                    break
                pieces.append(piece)
                size += len(piece)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if size > most:
        raise InputError(f"{path} is larger than the limit of {most / 2**20:,.0f} MiB. {cure}")
    return b"".join(pieces)


@contextmanager
def within_memory(path: FilePath) -> Iterator[None]:
    """Turn a MemoryError into an InputError about this file. The limits on size assume more memory than some have."""
    try:
        yield
    except MemoryError:
        raise InputError(
            f"{path} is too large for the memory that is free. Free some, or use a smaller file."
        ) from None
