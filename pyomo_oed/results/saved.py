"""The file formats of the two kinds of result. Files of every earlier release must stay readable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from ..hints import Json
from .codec import Attributes, Content, FileFormat
from .discrimination_record import DiscriminationRecord, Evidence, evidence_of
from .json_values import decode_table, decode_value, encode_table, encode_value
from .record import Designed, Facts, Record, facts_of
from .saved_observations import ObservationsSection
from .validation import validate_discrimination, validate_record

#: In the file of a `Result`, these facts stand beside the entry ``setting`` and not in it. They may be null.
_TOP_LEVEL_FACTS = ("mismatch", "starts", "courses", "sampling", "remarks")
#: These facts are left out of a file if they are None, so that earlier releases can still read it.
_OPTIONAL_FACTS = ("prior", "prior_root", "sources", "blocks", "stops", "risk", "goal", "rigs")


@dataclass(frozen=True)
class _FactsSection:
    """The record's `Facts`, in the entry ``setting``, but for those that have entries of their own."""

    top_level: Sequence[str] = ()

    def encode(self, record: Designed) -> Content:
        facts = {name: encode_value(value) for name, value in asdict(facts_of(record)).items()}
        content = {name: facts.pop(name) for name in self.top_level}
        content["setting"] = {
            name: value for name, value in facts.items() if value is not None or name not in _OPTIONAL_FACTS
        }
        return content

    def decode(self, content: Content) -> dict[str, Any]:
        setting = {name: decode_value(value) for name, value in content["setting"].items()}
        top_level = {name: decode_value(content[name]) for name in self.top_level}
        return {"_facts": Facts(**setting, **top_level)}


class _EvidenceSection:
    """What the power of the lack-of-fit test needs. Its lists hold finite numbers only, so they need no tags."""

    def encode(self, record: DiscriminationRecord) -> Content:
        fields = asdict(evidence_of(record))
        return {"evidence": {name: value for name, value in fields.items() if value is not None}}

    def decode(self, content: Content) -> dict[str, Any]:
        return {"_evidence": Evidence(**content["evidence"])}


def _scalars(*names: str) -> Attributes:
    return Attributes(names, encode_value, decode_value)


def _tables(*names: str) -> Attributes:
    return Attributes(names, encode_table, decode_table)


def _encode_series(series: pd.Series) -> Json:
    return encode_table(series.to_frame())


def _decode_series(table: Json) -> pd.Series:
    return decode_table(table).iloc[:, 0]


def _upgrade_result(content: Content) -> Content:
    """Add the entries that a file of an earlier release lacks."""
    if content["version"] == 1:  # It has no samples, and may lack any of the top-level facts.
        return {**dict.fromkeys(_TOP_LEVEL_FACTS), **content, "version": 2, "samples": None, "sampling": None}
    return {"remarks": None, **content}  # The first files of version 2 had none.


def _upgrade_discrimination(content: Content) -> Content:
    """Add the samples, which the files of earlier releases lack."""
    return {"samples": None, **content}


RESULT_FORMAT = FileFormat(
    name="pyomo_oed result",
    version=2,
    record_class=Record,
    sections=(
        _scalars("value", "gap", "efficiency", "converged", "certified", "iterations", "criterion"),
        _tables("design", "information", "history", "excluded"),
        Attributes(["scenario_efficiency"], _encode_series, _decode_series, is_optional=True),
        Attributes(["samples"], encode_table, decode_table, is_optional=True),
        _FactsSection(_TOP_LEVEL_FACTS),
        ObservationsSection(),
    ),
    validate=validate_record,
    upgrade=_upgrade_result,
)

DISCRIMINATION_FORMAT = FileFormat(
    name="pyomo_oed discrimination",
    version=1,
    record_class=DiscriminationRecord,
    sections=(
        _scalars("separation", "bound", "efficiency", "converged", "certified", "iterations"),
        _tables("design", "pairs", "excluded"),
        Attributes(["samples"], encode_table, decode_table, is_optional=True),
        _FactsSection(),
        _EvidenceSection(),
        ObservationsSection(),
    ),
    validate=validate_discrimination,
    upgrade=_upgrade_discrimination,
)
