"""The findings of a diagnosis in an engineer's words, each with the declaration that would describe it."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array
from ..errors import listing
from ..models.effects import RUN
from ..tables.source import folded
from .diagnosis.cells import TIME, Cells, Channel
from .diagnosis.driver import MOST_RELATIVE, REJECTED, Diagnosis
from .diagnosis.explanation import Finding
from .diagnosis.patterns import SHIFTS, Kind, Pattern, is_one_of_several_sensors
from .diagnosis.samples import effects_by_row
from .inference import Inference
from .sources import Estimated
from .words import format_size, joined, size_with_units, with_noun

#: A drift may explain all of an estimated noise, but a declaration keeps this share of it, so that it can be estimated.
_LEAST_WHITE_NOISE = 0.1
#: So many bad readings are named by their rows.
_LISTED_ROWS = 5
#: So many quantities are named that would explain a shift as well.
_LISTED_RIVALS = 3
#: How an error varies that is new in each row.
_BY_ROW = "from row to row"
#: What a column that numbers the rows is to be called.
_ROW_NUMBERS = "sample"
#: A declaration stands on a line of its own, so that it can be pasted.
_CODE = "\n    "


def advice_on(inference: Inference, diagnosis: Diagnosis) -> list[str]:
    """Return a line for each finding, and what follows from them. There is none if only the noise seems too small."""
    lines = []
    relative: dict[str | None, list[Finding]] = {}
    for finding in diagnosis.findings:
        if finding.pattern.kind is Kind.RELATIVE_NOISE:
            channel = diagnosis.cells.channels[_channels_of(diagnosis.cells, finding)[0]]
            relative.setdefault(channel.sensor, []).append(finding)
        else:
            lines.append(_finding_in_words(inference, diagnosis, finding))
    lines += [_relative_noise(inference, diagnosis.cells, findings) for findings in relative.values()]
    patterns = [finding.pattern for finding in diagnosis.findings]
    shared = [pattern for pattern in patterns if pattern.kind in (*SHIFTS, Kind.DRIFT) and pattern.column is not None]
    remainder = diagnosis.remainder
    is_only_cause = not diagnosis.overall_p_value < REJECTED
    if diagnosis.noisy_channels and (lines or diagnosis.is_uneven or is_only_cause):
        lines.append(_noisy_channels(inference, diagnosis))
    elif lines and not inference.estimates_noise and remainder is not None and remainder.p_value < REJECTED:
        lines.append(f"Apart from that, the residuals are still {remainder.scale:.1f} times the stated noise.")
    if shared:
        lines.append(_caution(inference, diagnosis.cells, shared))
    return lines


def channel_in_words(channel: Channel) -> str:
    """Return "c", or "c by the sensor probe"."""
    return f"{channel.output} by the sensor {channel.sensor}" if channel.sensor else channel.output


def _channels_of(cells: Cells, finding: Finding) -> list[int]:
    return list(range(len(cells.channels))) if finding.pattern.channel is None else [finding.pattern.channel]


def _finding_in_words(inference: Inference, diagnosis: Diagnosis, finding: Finding) -> str:
    cells = diagnosis.cells
    pattern = finding.pattern
    if pattern.kind is Kind.DRIFT or _is_zero_of_one_sensor(cells, pattern):
        return _drift(inference, diagnosis, finding)
    if pattern.kind in SHIFTS:
        return _shift(inference, cells, finding)
    if pattern.kind is Kind.BAD_READINGS:
        return _bad_readings(inference, cells, finding)
    return _trend(inference, cells, pattern)


def _is_zero_of_one_sensor(cells: Cells, pattern: Pattern) -> bool:
    """Say whether only one of an output's sensors shifts between runs, which is a drift without a correlation time."""
    return pattern.kind is Kind.ZERO and pattern.column == RUN and is_one_of_several_sensors(cells, pattern)


def _subject(cells: Cells, pattern: Pattern) -> str:
    """Return what shifts."""
    if pattern.effect is not None:
        return f"the {pattern.effect.target.value} {pattern.name}"
    if pattern.kind is Kind.PARAMETER:
        return f"the parameter {pattern.name}"
    if pattern.kind is Kind.INPUT:
        return f"the true value of the input {pattern.name}"
    name = pattern.name if pattern.channel is None else channel_in_words(cells.channels[pattern.channel])
    return f"the zero of {name}" if pattern.kind is Kind.ZERO else f"the gain of {name}"


def _between(inference: Inference, column: str | None) -> str:
    if column is None:
        return _BY_ROW
    if column != RUN:
        return f"from one {column!r} to another"
    has_runs = inference.data.grouping.names_runs or inference.model.sample_times
    return "from run to run" if has_runs else _BY_ROW


def _column_for_rows(inference: Inference) -> tuple[str, bool]:
    """Return the name of a column that numbers the rows, and whether the data have it already."""
    for effect in effects_by_row(inference):
        if effect.per in inference.data.frame:
            return effect.per, True
    frame = inference.data.frame
    name = _ROW_NUMBERS
    if name in inference.data.unused and frame[name].nunique() == len(frame):
        return name, True
    while folded(name) in map(folded, frame.columns):
        name += " number"
    return name, False


def _rivals(inference: Inference, cells: Cells, finding: Finding) -> str:
    """Return what else would explain a finding: the other shifts, and then the errors that are new in each row."""
    pattern = finding.pattern
    shifts: dict[str, str] = {}
    by_row: dict[str, str] = {}
    for rival in finding.rivals:
        other = rival.pattern
        if (other.kind, other.name, other.column) == (pattern.kind, pattern.name, pattern.column):
            continue
        if other.kind is Kind.RELATIVE_NOISE:
            if pattern.kind is not Kind.RELATIVE_NOISE:
                by_row.setdefault("", "a relative noise")
        elif other.kind is Kind.INPUT and _between(inference, other.column) == _BY_ROW:
            amount = size_with_units(rival.size, inference.units.get(other.name), other.is_relative)
            by_row.setdefault(other.name, f"an error of {amount} in the input {other.name} in each row")
        else:
            between = "" if other.column == pattern.column else f" {_between(inference, other.column)}"
            shifts.setdefault(_subject(cells, other), _subject(cells, other) + between)

    words = ""
    if shifts:
        words = f" A shift in {joined([*shifts.values()][:_LISTED_RIVALS], 'or')} could explain it too."
    if by_row:
        errors = joined([*by_row.values()][:_LISTED_RIVALS], "or")
        words += f" So could {errors}." if shifts else f" It could also be {errors}."
    return words


def _shift(inference: Inference, cells: Cells, finding: Finding) -> str:
    """Describe a shift. If the model declares one already, give the size of both together."""
    pattern = finding.pattern
    effects = inference.errors.levels.effects
    declared = [effect for effect in effects if (effect.name, effect.per) == (pattern.name, pattern.column)]
    sizes = {effect.is_relative: effect.size for effect in declared if not effect.is_free}
    size = finding.size
    is_relative = pattern.kind is Kind.GAIN or (pattern.effect or pattern).is_relative
    if pattern.kind is Kind.PARAMETER:
        value = abs(inference.theta[inference.model.parameters.names.index(pattern.name)])
        is_relative = size < MOST_RELATIVE * value
        size = size / value if is_relative else size
    extent = ", which is more than is declared" if sizes.get(is_relative) else ""
    sizes[is_relative] = math.hypot(size, sizes.get(is_relative, 0.0))

    arguments = [format_size(sizes[False])] if sizes.get(False) else []
    if sizes.get(True):
        arguments.append(f"relative={format_size(sizes[True])}")
    column, has_column = _column_for_rows(inference) if pattern.column is None else (pattern.column, True)
    if column != RUN:
        arguments.append(f'per="{column}"')
    subject = _subject(cells, pattern)
    if pattern.kind is Kind.PARAMETER:
        subject += ", or something that acts like it,"
    verb = "may vary" if finding.is_suspicion else "varies"
    units = inference.units.get(pattern.name) if pattern.effect is None else pattern.effect.units
    if pattern.kind is Kind.ZERO and pattern.channel is not None:
        units = _units_of_channel(inference, cells, pattern.channel)
    amount = size_with_units(sizes[is_relative], units, is_relative)
    line = f"{subject[0].upper()}{subject[1:]} {verb} by about {amount} {_between(inference, pattern.column)}{extent}."
    line += _rivals(inference, cells, finding)
    line += " Declare:" if has_column else f" Number the rows in a new column {column!r}, and declare:"
    return f'{line}{_CODE}random_effects={{"{pattern.name}": RandomEffect({", ".join(arguments)})}}'


def _part_of_noise(inference: Inference, cells: Cells, channel: int, part: Array) -> Array:
    """Return a part of the noise used, for each cell of a channel."""
    is_read = cells.channel_ids == channel
    return np.broadcast_to(part, inference.data.measured.shape)[cells.rows[is_read], cells.columns[is_read]]


def _noise_argument(inference: Inference, keyword: str, sizes: dict[Channel, float]) -> str:
    """Return an argument of `Noise` that gives some outputs of one sensor these sizes."""
    if len(set(inference.errors.noise.channels)) == 1:
        return f"{keyword}={format_size(max(sizes.values()))}"
    entries = [f'"{channel.output}": {format_size(size)}' for channel, size in sizes.items()]
    return f"{keyword}={{{', '.join(entries)}}}"


def _addition_to_noise(channel: Channel, arguments: str) -> str:
    return f"Give the Noise of {'that Sensor' if channel.sensor else 'the model'}:{_CODE}{arguments}"


def _relative_noise(inference: Inference, cells: Cells, findings: list[Finding]) -> str:
    """Describe the relative noise of some outputs of one sensor, with the part that is declared already."""
    sizes: dict[Channel, float] = {}
    for finding in findings:
        for number in _channels_of(cells, finding):
            channel = cells.channels[number]
            declared = _part_of_noise(inference, cells, number, inference.errors.noise.relative).max(initial=0.0)
            sizes[channel] = math.hypot(finding.size, sizes.get(channel, declared))
    names = joined([channel_in_words(channel) for channel in sizes], "and")
    shares = [size_with_units(size, None, is_relative=True) for size in sizes.values()]
    amounts = shares[0] if len(set(shares)) == 1 else joined(shares, "and")
    cure = _addition_to_noise(next(iter(sizes)), _noise_argument(inference, "relative", sizes))
    return (
        f"The scatter of {names} grows with {'its value' if len(sizes) == 1 else 'their values'}, as a relative noise "
        f"of about {amounts} would.{_rivals(inference, cells, findings[0])} {cure}"
    )


def _drift(inference: Inference, diagnosis: Diagnosis, finding: Finding) -> str:
    """Describe a drift, or a sensor's zero that is new in each run."""
    cells = diagnosis.cells
    number = finding.pattern.channel
    assert number is not None
    channel = cells.channels[number]
    noise = inference.errors.noise
    declared = _part_of_noise(inference, cells, number, noise.drift).max()
    size = math.hypot(finding.size, declared)
    amount = size_with_units(size, _units_of_channel(inference, cells, number))
    arguments = _noise_argument(inference, "drift", {channel: size})
    if math.isinf(finding.correlation_time):
        verb = "may vary" if finding.is_suspicion else "varies"
        line = f"The zero of {channel_in_words(channel)} {verb} by about {amount} from run to run"
    else:
        arguments += f", correlation_time={format_size(finding.correlation_time)}"
        verb = "may drift" if finding.is_suspicion else "drift"
        line = f"The readings of {channel_in_words(channel)} {verb} by about {amount} within a run"
    if declared:
        line += ", which is more than is declared"

    white = set(_part_of_noise(inference, cells, number, noise.absolute))
    is_one_number = (
        len(white) == len(set(noise.channels)) == 1 and not noise.relative.any() and noise.covariance is None
    )
    if not is_one_number or inference.data.row_noise is not None or channel.sensor:
        return f"{line}. {_addition_to_noise(channel, arguments)}"
    scale = 1.0
    if inference.estimates_noise and diagnosis.remainder is not None:
        scale = max(diagnosis.remainder.scale, _LEAST_WHITE_NOISE)
    return f"{line}. Declare:{_CODE}noise=Noise({format_size(scale * white.pop(), 3)}, {arguments})"


def _units_of_channel(inference: Inference, cells: Cells, channel: int) -> str | None:
    column = cells.columns[(cells.channel_ids == channel).argmax()]
    return inference.units.get(inference.data.names[column])


def _bad_readings(inference: Inference, cells: Cells, finding: Finding) -> str:
    assert finding.pattern.channel is not None
    name = channel_in_words(cells.channels[finding.pattern.channel])
    rows = listing(dict.fromkeys(map(inference.data.where, cells.rows[finding.cells].tolist())), _LISTED_ROWS)
    verb, pronoun = ("stands", "it") if len(finding.cells) == 1 else ("stand", "them")
    return (
        f"{with_noun(len(finding.cells), 'reading')} of {name} {verb} out from the others, in {rows}. Check {pronoun}; "
        'loss="huber" bounds the pull of bad readings.'
    )


def _trend(inference: Inference, cells: Cells, pattern: Pattern) -> str:
    """Describe a misfit that no declaration of errors would mend."""
    assert pattern.channel is not None
    name = channel_in_words(cells.channels[pattern.channel])
    if pattern.kind is Kind.BIAS:
        return (
            f"The readings of {name} lie to one side of the model. Check their calibration and units, or give the "
            "model a parameter for their offset."
        )
    return (
        f"The residuals of {name} follow a curve along {pattern.column}, so the form of the model seems wrong: see "
        f'plot_residuals(fit, against="{pattern.column}"). If the guess was far off, try starts=20.'
    )


def _caution(inference: Inference, cells: Cells, patterns: list[Pattern]) -> str:
    """Return how to tell a wrong model from shared errors, and how to go on."""
    column = patterns[0].column if patterns[0].kind in SHIFTS else RUN
    along = cells.time or next(iter(cells.settings), None)
    arguments = ["fit"]
    if column != RUN or inference.data.grouping.names_runs or cells.time == TIME:
        arguments.append(f'by="{column}"')
    if along is not None:
        arguments.append(f'against="{along}"')
    sign = "like runs would deviate alike" if cells.run_count > 1 else "a second run would deviate alike"
    line = f"A wrong form of the model can look the same, but then {sign}: see plot_residuals({', '.join(arguments)})."
    if inference.estimated is Estimated.EACH:
        return line
    return f'{line} Once the errors are declared, estimate_noise="each" refines their sizes and that of the noise.'


def _noisy_channels(inference: Inference, diagnosis: Diagnosis) -> str:
    factors = [f"{scale:.1f} times in {channel_in_words(channel)}" for channel, scale in diagnosis.noisy_channels]
    opening = "Apart from that, the" if diagnosis.findings else "The"
    return (
        f"{opening} residuals exceed the {'common' if inference.estimates_noise else 'stated'} noise "
        f"{listing(factors, 4)}. Look at plot_residuals for a trend or an outlier. If that noise is understated, "
        'correct it, or use estimate_noise="each".'
    )
