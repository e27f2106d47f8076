"""Writing a file so that readers see the old content or the new, never a part."""

from __future__ import annotations

import os
import uuid
from pathlib import Path

from .errors import InputError
from .hints import FilePath


def write_atomically(path: Path, content: bytes, durable: bool = True) -> None:
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def write_for_user(path: FilePath, content: bytes) -> None:
    try:
        write_atomically(Path(path).expanduser().resolve(), content)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Check that the folder exists and has room, and that the "
            "file is not open in another program."
        ) from None


def read_for_user(path: FilePath) -> bytes:
    try:
        return Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
