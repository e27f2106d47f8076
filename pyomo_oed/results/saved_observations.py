"""The saved form of the observations that a result keeps: its earlier runs, a stage each."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..models.block_levels import BlockLevels
from ..models.covariance import SensorLinks
from ..models.effects import Effect, Target
from ..models.joint_observations import JointObservations
from ..models.logs import present_values
from ..models.observations import FitNoise, Observations
from ..models.table_errors import EffectLevels
from .codec import Content
from .json_values import decode_table, decode_value, encode_table, encode_value
from .record import Designed, observations_of
from .saved_logs import encode_logs, with_logs

#: The fields of a `FitNoise` that describe a drift. A file has them only where they are not None.
_OF_DRIFT = ("drift", "correlation_time", "moments", "times")


class ObservationsSection:
    """The entry ``observations`` of a file. A record without any has no such entry."""

    def encode(self, record: Designed) -> Content:
        """Return the entry, with each stage that JSON can hold.

        Earlier runs with a level that JSON cannot hold must not keep the plan itself from being saved. They are left
        out, which ``previous=`` notices by their number, and warns of.
        """
        stages = []
        for stage in observations_of(record):
            with suppress(InputError):
                stages.append(_encode_stage(stage))
        return {"observations": stages} if stages else {}

    def decode(self, content: Content) -> dict[str, Any]:
        return {"_observations": tuple(_decode_stage(stage) for stage in content.get("observations", []))}


def _encode_stage(stage: Observations) -> Content:
    """Return one stage in JSON. Raise `InputError` if it has a level that JSON cannot hold."""
    if isinstance(stage, JointObservations):
        return {"rigs": {rig: _encode_stage(part) for rig, part in stage.parts.items()}}
    content: Content = {"settings": encode_table(present_values(stage.settings).reset_index(drop=True))}
    if stage.logged:
        content["logs"] = encode_logs(stage.settings)
    if stage.sharing_ids is not None:
        content["sharing_ids"] = stage.sharing_ids.tolist()
    if stage.doubt_of_runs is not None:
        content["doubt_of_runs"] = stage.doubt_of_runs
    if stage.blocks is not None:
        content["blocks"] = _encode_blocks(stage.blocks)
    return content | {
        "counts": stage.counts.tolist(),
        "whole": stage.whole,
        "run_ids": stage.run_ids.tolist(),
        "units": stage.units,
        "measured": None if stage.measured is None else encode_table(stage.measured),
        "censored": stage.censored,
        "sensors": stage.sensors,
        "sensor_ids": None if stage.sensor_ids is None else stage.sensor_ids.tolist(),
        "noise": None if stage.noise is None else _encode_noise(stage.noise),
        "logged": stage.logged,
    }


def _decode_stage(content: Content) -> Observations:
    """Return the stage that `_encode_stage` was given."""
    if "rigs" in content:
        return JointObservations.of({rig: _decode_stage(part) for rig, part in content["rigs"].items()})
    counts = np.array(content["counts"], float)
    noise = None if content["noise"] is None else _decode_noise(content["noise"])
    if content["settings"]["columns"]:
        settings = decode_table(content["settings"])
    else:  # The model has no inputs.
        settings = pd.DataFrame(index=range(len(counts)))
    if content["logged"]:
        settings = with_logs(settings, content["logs"])
    return Observations(
        settings=settings,
        counts=counts,
        whole=content["whole"],
        run_ids=np.array(content["run_ids"], int),
        units=dict(content["units"]),
        measured=None if content["measured"] is None else decode_table(content["measured"]),
        censored=int(content["censored"]),
        sensors=tuple((name, cell) for name, cell in content["sensors"]),
        sensor_ids=None if content["sensor_ids"] is None else np.array(content["sensor_ids"], int),
        noise=noise,
        logged=content["logged"],
        sharing_ids=np.array(content["sharing_ids"], int) if "sharing_ids" in content else None,
        doubt_of_runs=content.get("doubt_of_runs"),
        blocks=_decode_blocks(content["blocks"]) if "blocks" in content else None,
    )


def _encode_blocks(blocks: BlockLevels) -> Content:
    return {"name": blocks.name, "ids": blocks.ids.tolist(), "labels": blocks.labels, "counts": blocks.counts.tolist()}


def _decode_blocks(content: Content) -> BlockLevels:
    ids = np.array(content["ids"], int)
    return BlockLevels(content["name"], ids, tuple(content["labels"]), np.array(content["counts"], float))


def _encode_noise(noise: FitNoise) -> Content:
    content: Content = {
        "absolute": noise.absolute.tolist(),
        "relative": noise.relative.tolist(),
        "covariance": None if noise.covariance is None else noise.covariance.tolist(),
    }
    for name in _OF_DRIFT:
        if (part := getattr(noise, name)) is not None:
            content[name] = encode_value(part.tolist())
    if noise.levels is not None:
        content["levels"] = _encode_levels(noise.levels)
    if noise.links is not None:
        content["links"] = {name: part.tolist() for name, part in asdict(noise.links).items()}
    return content


def _decode_noise(content: Content) -> FitNoise:
    covariance = content["covariance"]
    return FitNoise(
        np.array(content["absolute"], float),
        np.array(content["relative"], float),
        None if covariance is None else np.array(covariance, float),
        **{name: np.array(decode_value(content[name]), float) for name in _OF_DRIFT if name in content},
        levels=_decode_levels(content["levels"]) if "levels" in content else None,
        links=_decode_links(content["links"]) if "links" in content else None,
    )


def _decode_links(content: Content) -> SensorLinks:
    return SensorLinks(
        np.array(content["rows"], int), np.array(content["outputs"], int), np.array(content["covariances"], float)
    )


def _encode_levels(levels: EffectLevels) -> Content:
    return {
        "effects": [encode_value({**asdict(effect), "target": effect.target.value}) for effect in levels.effects],
        "ids": levels.ids.tolist(),
        "owners": levels.owners.tolist(),
        "sizes": encode_value(levels.sizes.tolist()),
    }


def _decode_levels(content: Content) -> EffectLevels:
    effects = [decode_value(effect) for effect in content["effects"]]
    return EffectLevels(
        effects=tuple(Effect(**{**fields, "target": Target(fields["target"])}) for fields in effects),
        ids=np.array(content["ids"], int),
        owners=np.array(content["owners"], int),
        sizes=np.array(decode_value(content["sizes"]), float),
    )
