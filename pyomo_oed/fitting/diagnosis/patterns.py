"""The patterns that undeclared errors, or a wrong form of the model, would leave in the residuals.

Each is a set of regressors that depends on the layout of the data and on the model, but not on the residuals. So its F
test is exact in the linearised model.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Ids, Mask
from ...models.effects import RUN, Effect, Target
from .cells import Cells
from .significance import Regressors

#: A shift is sought among at most so many levels of a column. They suffice to find its size within about a tenth.
MOST_LEVELS = 64
#: A curve gets a cosine for every so many readings, so that most of them are left to show the scatter.
_READINGS_A_COSINE = 3
#: The cosines of a slow curve: a constant, a slope and a bend.
_SLOW_COSINES = 3
#: The cosines of a trend that all runs share.
_TREND_COSINES = 5
#: The most cosines in the test for a quick drift, in all runs together.
_MOST_COSINES = 128
#: The most knots of a drift whose size is estimated, in all runs together. The work grows with the cube of this.
_MOST_KNOTS = 256
#: For the same reason, a relative noise of all outputs together is sought in at most so many cells.
_MOST_NOISY_CELLS = 256
#: Unless an input's values span this factor, a relative error of it is much like an absolute one.
_WIDE_RANGE = 2.0
#: The correlation times that are tried lie about a factor of two apart, unless that would make more than these.
_MOST_TIMES = 12


class Kind(Enum):
    """What a pattern would be due to."""

    PARAMETER = auto()
    ZERO = auto()
    GAIN = auto()
    INPUT = auto()
    #: A random effect that the model declares, but too small.
    EFFECT = auto()
    #: A noise in proportion to the output.
    RELATIVE_NOISE = auto()
    DRIFT = auto()
    BIAS = auto()
    TREND = auto()
    BAD_READINGS = auto()


#: The kinds that a random effect would describe.
SHIFTS = (Kind.PARAMETER, Kind.ZERO, Kind.GAIN, Kind.INPUT, Kind.EFFECT)


class Knots(NamedTuple):
    """A drift as straight lines between some times of each run."""

    #: The weight of each knot in each cell.
    interpolation: Regressors
    times: Array
    run_ids: Ids

    def correlation_times(self) -> Array:
        """Return those that the knots can tell apart: from their spacing to thrice a run's length."""
        is_within_run = np.diff(self.run_ids) == 0
        steps = np.diff(self.times)[is_within_run]
        shortest = np.median(steps)
        longest = 3 * np.bincount(self.run_ids[1:][is_within_run], steps).max()
        return np.geomspace(shortest, longest, min(int(np.log2(longest / shortest)) + 1, _MOST_TIMES))

    def root(self, correlation_time: float) -> Array:
        """Return the Cholesky factor of the knots' correlation under an Ornstein-Uhlenbeck process."""
        lags = np.abs(self.times[:, None] - self.times)
        correlations = np.exp(-lags / correlation_time) * (self.run_ids[:, None] == self.run_ids)
        return np.asarray(np.tril(correlations) * np.sqrt(1 - np.append(0, correlations.diagonal(-1)) ** 2))


@dataclass(frozen=True, eq=False)
class Pattern:
    """One way in which the residuals may depart from their noise."""

    kind: Kind
    #: The parameter, input or output that is affected.
    name: str
    #: The column between whose levels it shifts, or the input along which it runs. Without one, a shift is by row.
    column: str | None
    #: The channel that it is confined to, if there is one.
    channel: int | None
    #: Each of these makes a test. The last has the finest detail.
    regressors: tuple[Regressors, ...] = ()
    #: Whether the regressors leave some scatter to be compared with. If not, they only let the noise's size vary.
    is_testable: bool = True
    knots: Knots | None = None
    effect: Effect | None = None
    #: Whether an input shifts by a share of its value.
    is_relative: bool = False

    @property
    def width(self) -> int:
        """The number of columns of all its tests."""
        return sum(regressors.width for regressors in self.regressors)


def kind_of(effect: Effect) -> Kind:
    """Return the kind of shift that a declared effect describes."""
    if effect.target is Target.OUTPUT:
        return Kind.GAIN if effect.is_relative else Kind.ZERO
    return {Target.PARAMETER: Kind.PARAMETER, Target.INPUT: Kind.INPUT}.get(effect.target, Kind.EFFECT)


def is_one_of_several_sensors(cells: Cells, pattern: Pattern) -> bool:
    """Say whether the pattern is confined to one sensor of an output that others read too."""
    return pattern.channel is not None and sum(channel.output == pattern.name for channel in cells.channels) > 1


def is_by_row(cells: Cells, pattern: Pattern) -> bool:
    """Say whether a shift is new in each row."""
    return pattern.column is None or (pattern.column == RUN and cells.run_count == cells.row_count)


def declared_patterns(cells: Cells) -> Iterator[Pattern]:
    """Yield a further shift in the direction of each random effect that has a size."""
    for effect, direction in cells.effect_slopes.items():
        if not effect.is_free and effect.per in cells.level_ids:
            pattern = _shift(cells, Pattern(Kind.EFFECT, effect.name, effect.per, None, effect=effect), direction)
            if pattern is not None:
                yield pattern


def patterns_within_runs(cells: Cells, channels: list[int]) -> list[Pattern]:
    """Return the shifts between runs and the drift of these channels."""
    return [*_shifts(cells, channels, RUN), *_drifts(cells, channels)]


def runs_that_resolve_drift(cells: Cells, channel: int) -> int:
    """Return among how many runs the knots may be shared, if there is to be one for each reading of a channel."""
    readings_a_run = np.bincount(cells.level_ids[RUN][cells.channel_ids == channel]).max()
    return int(_MOST_KNOTS // readings_a_run)


def patterns_across_runs(cells: Cells, channels: list[int]) -> list[Pattern]:
    """Return the shifts between the levels of other columns, and the trends that all runs share."""
    shifts = [pattern for column in cells.level_ids if column != RUN for pattern in _shifts(cells, channels, column)]
    return [*shifts, *_trends(cells, channels)]


def patterns_by_row(cells: Cells, channels: list[int]) -> list[Pattern]:
    """Return a relative noise of each channel and, where a run has several rows, an error of each input in each row.

    The outputs of one sensor may also have the same relative noise. None of these makes a test: they are only offered
    as explanations of a misfit.
    """
    patterns = [_relative_noise(cells, cells.channels[channel].output, channel) for channel in channels]
    has_one_sensor = all(channel.sensor is None for channel in cells.channels)
    if len(channels) > 1 and has_one_sensor and len(cells) <= _MOST_NOISY_CELLS:
        patterns.append(_relative_noise(cells, "all outputs", None))
    if cells.run_count < cells.row_count:
        only_channel = 0 if len(cells.channels) == 1 else None
        for name, slopes in cells.input_slopes.items():
            acting = np.flatnonzero(slopes)
            regressors = Regressors(slopes[acting], acting, np.unique(cells.rows[acting], return_inverse=True)[1])
            patterns.append(Pattern(Kind.INPUT, name, None, only_channel, (regressors,), is_testable=False))
    return [pattern for pattern in patterns if pattern.width > 1]


def _relative_noise(cells: Cells, name: str, channel: int | None) -> Pattern:
    """Return the pattern of one channel, or else of all."""
    is_read = True if channel is None else cells.channel_ids == channel
    readings = np.flatnonzero(is_read & (cells.predicted != 0))
    regressors = Regressors((cells.predicted / np.sqrt(cells.counts))[readings], readings, np.arange(len(readings)))
    return Pattern(Kind.RELATIVE_NOISE, name, None, channel, (regressors,), is_testable=False)


def with_relative_inputs(cells: Cells, patterns: list[Pattern]) -> list[Pattern]:
    """Return the patterns, and for each shift of an input that varies widely, one by a share of its value.

    The time gets none that several rows share: that would be a clock's rate, for which a rate constant stands.
    """
    settings = cells.settings if cells.time is None else {cells.time: cells.times, **cells.settings}
    twins = []
    for pattern in patterns:
        if pattern.kind is Kind.INPUT and pattern.name in (settings if is_by_row(cells, pattern) else cells.settings):
            (absolute,) = pattern.regressors
            values = settings[pattern.name][absolute.cells]
            if np.abs(values).max() > _WIDE_RANGE * np.abs(values).min():
                relative = absolute._replace(values=absolute.values * values)
                twins.append(replace(pattern, regressors=(relative,), is_relative=True))
    return [*patterns, *twins]


def _shifts(cells: Cells, channels: list[int], column: str) -> Iterator[Pattern]:
    """Yield a pattern for each quantity that may differ between the levels of a column."""
    for kind, name, channel, direction in _directions(cells, channels):
        pattern = _shift(cells, Pattern(kind, name, column, channel), direction)
        # A zero or a gain that is new in each reading is just noise.
        if pattern is not None and (pattern.is_testable or kind not in (Kind.ZERO, Kind.GAIN)):
            yield pattern


def _shift(cells: Cells, pattern: Pattern, direction: Array) -> Pattern | None:
    """Return the pattern with a regressor for each level of its column, or None if it acts in fewer than two."""
    assert pattern.column is not None
    acting = np.flatnonzero(direction)
    _, positions = np.unique(cells.level_ids[pattern.column][acting], return_inverse=True)
    acting = acting[positions < MOST_LEVELS]
    values = direction[acting] / np.sqrt(cells.counts[acting]) if pattern.column == RUN else direction[acting]
    regressors = Regressors(values, acting, positions[positions < MOST_LEVELS])
    if regressors.width < 2:
        return None
    return replace(pattern, regressors=(regressors,), is_testable=len(acting) > regressors.width)


def _directions(cells: Cells, channels: list[int]) -> Iterator[tuple[Kind, str, int | None, Array]]:
    """Yield what may shift: its kind and name, the channel that it is confined to, and the response of each cell."""
    only_channel = 0 if len(cells.channels) == 1 else None
    for name, direction in cells.parameter_slopes.items():
        yield Kind.PARAMETER, name, only_channel, direction
    for output in dict.fromkeys(cells.channels[channel].output for channel in channels):
        readers = [number for number, channel in enumerate(cells.channels) if channel.output == output]
        is_read = np.isin(cells.channel_ids, readers)
        only_reader = readers[0] if len(readers) == 1 else None
        yield Kind.ZERO, output, only_reader, is_read * 1.0
        yield Kind.GAIN, output, only_reader, is_read * cells.predicted
        if only_reader is None:
            for channel in sorted(set(readers) & set(channels)):
                yield Kind.ZERO, output, channel, (cells.channel_ids == channel) * 1.0
    for name, direction in cells.input_slopes.items():
        yield Kind.INPUT, name, only_channel, direction


def _drifts(cells: Cells, channels: list[int]) -> Iterator[Pattern]:
    """Yield a pattern for each channel that has three or more times in a run.

    A drift shows as an excess of slow cosines, whose variance is also what makes the standard errors too small.
    """
    for channel in channels:
        is_timed = (cells.channel_ids == channel) & np.isfinite(cells.times)
        series = [Ranked.of(members, cells.times) for members in _members(cells.level_ids[RUN], is_timed)]
        if max((len(run.levels) for run in series), default=0) < _READINGS_A_COSINE:
            continue
        slow = _cosines(series, _SLOW_COSINES)
        quick = _cosines(series, _MOST_COSINES // len(series))
        regressors = (slow, quick) if quick.width >= 2 * slow.width else (slow,)
        knots = _knots(series, cells.counts)
        yield Pattern(Kind.DRIFT, cells.channels[channel].output, cells.time, channel, regressors, knots=knots)


def _trends(cells: Cells, channels: list[int]) -> Iterator[Pattern]:
    """Yield for each channel a constant, and a smooth curve along the time and along each input that varies."""
    abscissae = dict(cells.settings)
    if cells.run_count > 1 and cells.time is not None:  # In a single run, that trend is the drift.
        abscissae = {cells.time: cells.times, **abscissae}
    for channel in channels:
        name = cells.channels[channel].output
        readings = np.flatnonzero(cells.channel_ids == channel)
        if len(readings) > 1:
            constant = Regressors(np.ones(len(readings)), readings, np.zeros(len(readings), int))
            yield Pattern(Kind.BIAS, name, None, channel, (constant,))
        for column, values in abscissae.items():
            regressors = _cosines([Ranked.of(readings[np.isfinite(values[readings])], values)], _TREND_COSINES)
            if regressors.width > 1:
                yield Pattern(Kind.TREND, name, column, channel, (regressors,))


class Ranked(NamedTuple):
    """Some cells along an abscissa."""

    cells: Ids
    #: The different values of the abscissa, in rising order.
    levels: Array
    #: The position of each cell among those.
    ranks: Ids

    @staticmethod
    def of(cells: Ids, values: Array) -> Ranked:
        return Ranked(cells, *np.unique(values[cells], return_inverse=True))


def _members(ids: Ids, among: Mask) -> list[Ids]:
    """Return the cells of each group that has any `among` these."""
    cells = np.flatnonzero(among)
    cells = cells[np.argsort(ids[cells], kind="stable")]
    return np.split(cells, np.flatnonzero(np.diff(ids[cells])) + 1) if len(cells) else []


def _cosines(series: list[Ranked], most: int) -> Regressors:
    """Return the first vectors of the discrete cosine transform of each series, beginning with its constant."""
    blocks = []
    for cells, levels, ranks in series:
        count = min(most, len(levels), 1 + len(cells) // _READINGS_A_COSINE)
        blocks.append(np.cos(np.pi * np.outer((ranks + 0.5) / max(len(levels), 1), np.arange(count))))
    return _side_by_side(series, blocks)


def _knots(series: list[Ranked], counts: Array) -> Knots:
    """Return knots at evenly spaced ranks of each run's times. The drift of a mean of several runs is less."""
    blocks = []
    times = []
    for cells, levels, ranks in series:
        count = min(len(levels), _MOST_KNOTS // len(series))
        chosen = levels[np.linspace(0, len(levels) - 1, count).round().astype(int)]
        hats = np.column_stack([np.interp(levels[ranks], chosen, unit) for unit in np.eye(count)])
        blocks.append(hats / np.sqrt(counts[cells, None]))
        times.append(chosen)
    run_ids = np.repeat(np.arange(len(series)), [len(chosen) for chosen in times])
    return Knots(_side_by_side(series, blocks), np.concatenate(times), run_ids)


def _side_by_side(series: list[Ranked], blocks: list[Array]) -> Regressors:
    """Return regressors in which each block has its own columns, and the rows of the cells of its series."""
    starts = np.cumsum([0, *(block.shape[1] for block in blocks)])
    entries = [np.nonzero(block) for block in blocks]
    values = np.concatenate([block[entry] for block, entry in zip(blocks, entries)])
    rows = np.concatenate([run.cells[entry[0]] for run, entry in zip(series, entries)])
    columns = np.concatenate([start + entry[1] for start, entry in zip(starts, entries)])
    return Regressors(values, rows, columns)
