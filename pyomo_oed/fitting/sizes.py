"""The tables `Fit.noise` and `Fit.effects`: the sizes of a fit's errors, and each run's deviations."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import listing
from ..models.effects import RUN, Effect
from .bands import CONFIDENCE
from .inference import Inference
from .mixed_inference import MixedInference
from .sources import ErrorSource, SourceKind

#: A size counts as zero below this share of its upper limit, if its lower one is zero. A noise never ends at zero.
_NEGLIGIBLE_SIZE = 0.05


class SizeStatus(Enum):
    """What is known of a size."""

    STATED = "stated"
    ESTIMATED = "estimated"
    #: It is estimated, and the data show nothing of it. The upper limit says how large it may be all the same.
    ZERO = "zero"
    #: The data cannot tell it from another source, or from a parameter.
    UNDETERMINED = "undetermined"
    #: The values have no distribution.
    FREE = "free"


class Size(NamedTuple):
    """One standard deviation that a fit used."""

    label: str
    size: float
    lower: float
    upper: float
    is_relative: bool
    #: The readings that share the error.
    per: str
    status: SizeStatus
    #: The degrees of freedom of an estimate, and otherwise infinity.
    freedom: float
    source: ErrorSource


class _StatedSize(NamedTuple):
    label: str
    size: float
    is_relative: bool
    per: str


def sizes_of(inference: Inference) -> list[Size]:
    """Return the sizes of each source in turn, and then the free effects."""
    sources = inference.sources
    effects = sources.stated.levels.effects
    labels = effect_labels(effects)
    limits = np.sqrt(inference.factor_limits(CONFIDENCE)) * (1.0 if inference.estimate.has_errors else np.nan)
    sizes = []
    for number, (source, component) in enumerate(zip(sources.sources, sources.component_ids)):
        scale = 1.0
        lower = upper = np.nan
        status = SizeStatus.STATED
        freedom = np.inf
        if component >= 0:
            scale = float(np.sqrt(inference.factors[component]))
            lower, upper = limits[:, component]
            status = _status_of_estimate(scale, lower, upper)
            freedom = float(inference.factor_freedom[component])
        if source.effect is None:
            stated = list(_sizes_of_noise(inference, number))
        else:
            effect = effects[source.effect]
            stated = [_StatedSize(labels[source.effect], effect.size, effect.is_relative, effect.per)]
        for label, size, is_relative, per in stated:
            sizes.append(
                Size(label, scale * size, lower * size, upper * size, is_relative, per, status, freedom, source)
            )
    for position, effect in enumerate(effects):
        if effect.is_free:
            source = ErrorSource(SourceKind.EFFECT, effect=position)
            sizes.append(
                Size(labels[position], np.inf, np.nan, np.nan, False, effect.per, SizeStatus.FREE, np.inf, source)
            )
    return sizes


def _status_of_estimate(size: float, lower: float, upper: float) -> SizeStatus:
    if np.isinf(upper):
        return SizeStatus.UNDETERMINED
    return SizeStatus.ZERO if not lower and size <= _NEGLIGIBLE_SIZE * upper else SizeStatus.ESTIMATED


def _sizes_of_noise(inference: Inference, number: int) -> Iterator[_StatedSize]:
    """Yield the stated parts of a noise or a drift for each of its quantities, as root mean squares over the rows."""
    sources = inference.sources
    source = sources.sources[number]
    noise = sources.stated.noise
    is_drift = source.kind is SourceKind.DRIFT
    is_member = (sources.drift_ids if is_drift else sources.white_ids) == number
    absolute = noise.drift if is_drift else noise.without_drift().deviations(np.zeros(is_member.shape))
    parts = [(False, absolute)] if is_drift else [(False, absolute), (True, noise.relative)]
    by_sensor = "" if source.sensor is None else f" by {source.sensor}"
    for channel in dict.fromkeys(noise.channels[is_member.any(axis=0)].tolist()):
        cells = is_member & (noise.channels == channel)
        for is_relative, values in parts:
            size = float(np.sqrt(np.mean(np.broadcast_to(values, cells.shape)[cells] ** 2)))
            label = (
                f"{'relative ' if is_relative else ''}{source.kind.value} of {noise.channel_names[channel]}{by_sensor}"
            )
            if size:
                yield _StatedSize(label, size, is_relative, RUN if is_drift else "reading")


def effect_labels(effects: Sequence[Effect]) -> list[str]:
    """Return each effect's name, with what tells it from others on the same quantity."""
    counts = Counter(effect.name for effect in effects)
    labels = []
    for effect in effects:
        details = ["relative"] * effect.is_relative + [f"per {effect.per}"] * (effect.per != RUN)
        has_details = counts[effect.name] > 1 and details
        labels.append(f"{effect.name} ({listing(details)})" if has_details else effect.name)
    return labels


def size_table(inference: Inference) -> pd.DataFrame:
    """Return the table `Fit.noise`."""
    sizes = sizes_of(inference)
    rows = [(size.size, size.lower, size.upper, size.is_relative, size.per) for size in sizes]
    index = pd.Index([size.label for size in sizes], name="source")
    return pd.DataFrame(rows, index, ["size", "lower", "upper", "relative", "per"])


def deviation_table(inference: Inference) -> pd.DataFrame:
    """Return the table `Fit.effects`."""
    levels = inference.errors.levels
    grouping = inference.errors.grouping
    deviations = inference.row_deviations
    if isinstance(inference, MixedInference):
        deviations = np.where(inference.open_deviations[levels.ids], np.nan, deviations)
    labels = effect_labels(levels.effects)
    _, first_rows = np.unique(grouping.run_ids, return_index=True)
    if grouping.names_runs and (levels.ids == levels.ids[first_rows][grouping.run_ids]).all():
        return pd.DataFrame(deviations[first_rows], pd.Index(grouping.labels[RUN], name=RUN), labels)
    return pd.DataFrame(deviations, inference.data.frame.index[inference.data.rows], labels)
