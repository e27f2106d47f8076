"""The file campaign.json, which holds a campaign's whole state, with one row of a table on each line."""

from __future__ import annotations

import json
from pathlib import Path

from ...errors import InputError
from ...hints import Json
from ...results.codec import Attributes, Content, FileFormat
from ...results.json_values import decode_value, encode_value
from .state import Ask, Correction, Row, Run, State

#: The entries that are spread over several lines: the lists, and those objects in them that hold rows.
_LISTS_OF_ROWS = ("asked", "told", "rows")
_CURE = "Restore it from a backup, or start in a new folder and tell it the file data.csv"


def _encode_rows(rows: tuple[Row, ...]) -> Json:
    return [{heading: encode_value(cell) for heading, cell in row.items()} for row in rows]


def _decode_rows(rows: Json) -> tuple[Row, ...]:
    return tuple({heading: decode_value(cell) for heading, cell in row.items()} for row in rows)


def _encode_runs(runs: dict[int, Run]) -> Json:
    """Return the runs in the order of their numbers, each without the entries that have their defaults."""
    defaults = vars(Run())
    encoded = []
    for number, run in sorted(runs.items()):
        entries = {name: value for name, value in vars(run).items() if value != defaults[name]}
        rows = {name: _encode_rows(entries.pop(name)) for name in _LISTS_OF_ROWS if name in entries}
        encoded.append({"run": number, **entries, **rows})
    return encoded


def _decode_runs(content: Json) -> dict[int, Run]:
    runs = {}
    for run in content:
        entries: Content = {
            name: _decode_rows(value) if name in _LISTS_OF_ROWS else value for name, value in run.items()
        }
        number = int(entries.pop("run"))
        runs[number] = Run(**entries)
    return runs


def _encode_asks(asks: tuple[Ask, ...]) -> Json:
    return [vars(ask) | {"note": _encode_rows((ask.note,))[0]} for ask in asks]


def _decode_asks(content: Json) -> tuple[Ask, ...]:
    return tuple(Ask(**(ask | {"note": _decode_rows([ask["note"]])[0]})) for ask in content)


def _encode_corrections(corrections: tuple[Correction, ...]) -> Json:
    return [vars(correction) | {"rows": _encode_rows(correction.rows)} for correction in corrections]


def _decode_corrections(content: Json) -> tuple[Correction, ...]:
    return tuple(Correction(**(entry | {"rows": _decode_rows(entry["rows"])})) for entry in content)


def _validate(state: State) -> None:
    if any(number not in state.runs for ask in state.asks for number in ask.runs):
        raise ValueError("a run that was asked for is missing")


_FORMAT: FileFormat[State] = FileFormat(
    "pyomo_oed campaign",
    1,
    State,
    [
        Attributes(["revision"], int, int),
        Attributes(["runs"], _encode_runs, _decode_runs),
        Attributes(["asks"], _encode_asks, _decode_asks),
        Attributes(["corrections"], _encode_corrections, _decode_corrections),
        Attributes(["remembered"], dict, dict),
        Attributes(["models"], list, list),
        Attributes(["copies"], dict, dict),
    ],
    _validate,
    has_checksum=True,
    made_by="start in a new folder, and tell it the file data.csv",
)


def encode_state(state: State) -> bytes:
    """Return the content of the file."""
    entries = [f" {_on_one_line(name)}: {_laid_out(entry)}" for name, entry in _FORMAT.encode(state).items()]
    # A lone surrogate, which no encoding can hold, becomes the escape that JSON has for it.
    return ("{\n" + ",\n".join(entries) + "\n}\n").encode(errors="backslashreplace")


def decode_state(raw: bytes, path: Path) -> State:
    """Return the state in a file's content, or raise an InputError. `path` serves only the messages."""
    try:
        content = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged or cut short: it is not valid JSON ({error}). {_CURE}.") from None
    if not isinstance(content, dict) or content.get("format") != _FORMAT.name:
        raise InputError(f"{path} is not a file that a Campaign wrote. Give the campaign another folder.")
    if type(content.get("version")) is not int:
        raise InputError(f"{path} is damaged: it has no format version. {_CURE}.")
    return _FORMAT.decode(content, path)


def _on_one_line(value: Json) -> str:
    return json.dumps(value, allow_nan=False, ensure_ascii=False)


def _laid_out(entry: Json) -> str:
    """Return an entry of the file, with a line for each of its items."""
    if isinstance(entry, list) and entry:
        return "[\n" + ",\n".join(f"  {_with_rows_apart(item)}" for item in entry) + "\n ]"
    if isinstance(entry, dict) and entry:
        items = [f"  {_on_one_line(name)}: {_on_one_line(item)}" for name, item in entry.items()]
        return "{\n" + ",\n".join(items) + "\n }"
    return _on_one_line(entry)


def _with_rows_apart(item: Content) -> str:
    """Return an object, with a line for each row in it."""
    parts = []
    for name, value in item.items():
        if name in _LISTS_OF_ROWS:
            parts.append(f'"{name}": [\n' + ",\n".join(f"    {_on_one_line(row)}" for row in value) + "\n   ]")
        else:
            parts.append(f'"{name}": {_on_one_line(value)}')
    return "{" + ", ".join(parts) + "}"
