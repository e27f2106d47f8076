"""Writing and reading any kind of result, or a fit, as versioned JSON.

A file is one JSON object: ``format``, ``version``, and then an entry for each part of the record. A `FileFormat` lists
those parts as sections, each of which can both encode and decode itself. `saved.py` has the formats themselves. Floats
are written with all their digits, so they read back exactly.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

from ..errors import InputError
from ..files import read_for_user, within_memory, write_for_user
from ..hints import FilePath, Json

#: A file's JSON object, or some of its entries.
Content: TypeAlias = dict[str, Json]
_Record = TypeVar("_Record")

#: The largest file has room for some thirty million excluded candidates, which are what makes a file large.
_MAX_BYTES = 2**32
#: The errors that decoding or checking can raise when an entry is missing, or has another type or shape.
_SIGNS_OF_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError)


class Section(Protocol):
    """A part of a record, and the entries of the file that hold it."""

    def encode(self, record: Any) -> Content:
        """Return this section's entries, in the order in which they are written."""

    def decode(self, content: Content) -> dict[str, Any]:
        """Return this section's arguments of the record's constructor, from the whole file's content."""


@dataclass(frozen=True)
class Attributes:
    """A section of attributes that are converted alike, and saved each under its own name."""

    names: Sequence[str]
    encode_one: Callable[[Any], Json]
    decode_one: Callable[[Json], Any]
    #: Whether an attribute may be None, which is then saved as null.
    is_optional: bool = False

    def encode(self, record: Any) -> Content:
        return {name: self._convert(getattr(record, name), self.encode_one) for name in self.names}

    def decode(self, content: Content) -> dict[str, Any]:
        return {name: self._convert(content[name], self.decode_one) for name in self.names}

    def _convert(self, value: Any, converter: Callable[[Any], Any]) -> Any:
        if value is None and self.is_optional:
            return None
        return converter(value)


def _too_many_excluded(record: Any) -> str:
    return (
        f"The result lists {len(record.excluded):,} excluded candidates, more than a file can hold. Narrow the "
        "space, or save result.design alone."
    )


@dataclass(frozen=True)
class FileFormat(Generic[_Record]):
    """How one kind of result is saved."""

    #: The file's entry ``format``, which tells the kinds apart.
    name: str
    #: The version that this release writes.
    version: int
    record_class: Callable[..., _Record]
    sections: Sequence[Section]
    #: Raises a ValueError unless a decoded record is one that a problem could have given.
    validate: Callable[[_Record], None]
    #: Turns the content that an earlier release wrote into that of `version`, and leaves any other as it is.
    upgrade: Callable[[Content], Content] | None = None
    #: Whether the entry ``checksum`` guards all others, for a record in which a wrong digit would not show.
    has_checksum: bool = False
    #: The call that makes such a record, for the messages.
    made_by: str = "solve"
    #: Returns the message for a record that no file can hold.
    describe_excess: Callable[[_Record], str] = _too_many_excluded

    def encode(self, record: _Record) -> Content:
        """Return the content of the record's file."""
        content: Content = {"format": self.name, "version": self.version}
        for section in self.sections:
            content.update(section.encode(record))
        if self.has_checksum:
            content["checksum"] = _checksum(content)
        return content

    def write(self, record: _Record, path: FilePath) -> None:
        """Save the record."""
        text = json.dumps(self.encode(record), allow_nan=False).encode() + b"\n"
        if len(text) > _MAX_BYTES:
            raise InputError(self.describe_excess(record))
        write_for_user(path, text)

    def decode(self, content: Content, path: FilePath) -> _Record:
        """Return the record in a file of this format. `path` serves only the messages."""
        is_changed = self.has_checksum and not is_unchanged(content)
        if self.upgrade is not None:
            content = self.upgrade(content)
        if content["version"] != self.version:
            raise InputError(
                f"{path} has format version {content['version']}, and this release reads up to {self.version}. Upgrade "
                "pyomo_oed."
            )
        if is_changed:
            raise InputError(
                f"{path} is damaged: it has been changed since it was saved. Restore it, or {self.made_by} again."
            )
        try:
            arguments: dict[str, Any] = {}
            for section in self.sections:
                arguments.update(section.decode(content))
            record = self.record_class(**arguments)
            self.validate(record)
        except _SIGNS_OF_DAMAGE as error:
            cause = f"{type(error).__name__}: {error}"[:200]
            raise InputError(f"{path} is damaged: {cause}. Restore it, or {self.made_by} again.") from None
        return record


def is_unchanged(content: Content) -> bool:
    """Say whether the entries of a file with a checksum are still those that were saved."""
    return bool(content.get("checksum") == _checksum(content))


def _checksum(content: Content) -> str:
    """Return a digest of all other entries. It ignores what a formatter may change: spaces, order, and 1.0 for 1."""
    entries = {name: entry for name, entry in content.items() if name != "checksum"}
    plain = json.loads(json.dumps(entries), parse_int=float)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def read_record(path: FilePath, formats: Sequence[FileFormat[Any]]) -> Any:
    """Return the record in a file of one of these formats, or raise `InputError`."""
    with within_memory(path):
        content = _parse(path)
        name = content.get("format") if isinstance(content, dict) else None
        file_format = next((candidate for candidate in formats if candidate.name == name), None)
        if file_format is None:
            raise InputError(f"{path} is not a result that Result.save wrote, nor a fit that Fit.save wrote.")
        if type(content.get("version")) is not int:
            raise InputError(
                f"{path} is damaged: it has no format version. Restore it, or {file_format.made_by} again."
            )
        return file_format.decode(content, path)


def _parse(path: FilePath) -> Json:
    raw = read_for_user(path, _MAX_BYTES, "Result.save did not write it.")
    try:
        return json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a saved result, or is cut short: it is not valid JSON ({error}).") from None
