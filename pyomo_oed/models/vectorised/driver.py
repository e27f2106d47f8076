"""Covers a batch of rows with passes through a function, and leaves the rest to single calls."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ...arrays import Array, Ids, Mask
from ...work import spend
from .execution_path import Effort, ExecutionPath, FirstRowLeft, TooManyRows, Untraceable, current_path
from .points import FunctionPoints, SingleCall
from .sandbox import Impure, Sandbox
from .traced import NUMBERS, Traced, example_of, values_of

logger = logging.getLogger(__name__)

#: A pass takes at most so many rows, so that its arrays stay in the processor's cache.
_MOST_ROWS = 8192
#: A batch may lose one pass, as to a first row without an answer, and then this share of the cost of its single calls.
_MOST_LOSS_IN_A_BATCH = 0.1
#: A function gets no further pass once they have lost so many microseconds more than they ever saved.
_MOST_LOSS = 3000.0
#: A pass must match single calls to this relative error. It gives the same bits, unless a sum takes another order.
_TOLERANCE = 1e-13

#: Whatever the user's code returns.
Answer: TypeAlias = Any
#: Maps an answer to its numbers in a fixed order, and raises an exception if it has another form than it should.
Reader = Callable[[Answer], Array]


class Prospects:
    """What is known of running one function on many rows. It decides on the speed alone, and never on a number."""

    def __init__(self) -> None:
        #: Whether all rows get single calls from now on.
        self.is_given_up = False
        #: Whether any pass has served its rows.
        self.has_succeeded = False
        #: That of the last such pass, or of a longer one that did not reach its end.
        self.effort = Effort()
        #: The most rows that a pass can take.
        self.most_rows = _MOST_ROWS
        #: The microseconds that passes have saved, by estimate.
        self.saving = 0.0

    @property
    def is_serving(self) -> bool:
        """Whether passes have served rows, and are still made."""
        return self.has_succeeded and not self.is_given_up

    def pays_for(self, rows: int) -> bool:
        """Return whether a pass is likely to be quicker than single calls for so many rows."""
        rows = min(rows, self.most_rows)
        return not self.is_given_up and self.effort.cost_of_pass(rows) < self.effort.cost_of_calls(rows)

    def record(self, path: ExecutionPath, served: int) -> float:
        """Take note of a pass that has served so many rows, and return the microseconds that it has saved."""
        if served or path.effort.operations > self.effort.operations:
            self.effort = path.effort
        if served:
            self.has_succeeded = True
        gain = path.effort.cost_of_calls(served) - path.effort.cost_of_pass(path.rows)
        self.saving += gain
        if self.saving < -_MOST_LOSS:
            self.give_up("too few of its rows can be computed together")
        return gain

    def give_up(self, reason: object) -> None:
        logger.info("The model's function is called for one row at a time, since %s.", reason)
        self.is_given_up = True


class VectorisedFunction:
    """A user's function at some points, for any parameters. It sees the function's globals as they are at first use."""

    def __init__(
        self,
        function: Callable[..., Answer],
        read: Reader,
        points: FunctionPoints,
        parameters: Sequence[str],
        prospects: Prospects,
    ) -> None:
        self._function = function
        self._read = read
        self._points = points
        self._parameters = parameters
        self._prospects = prospects
        self._sandbox = Sandbox()

    def fill(self, numbers: Array, rows: Ids, thetas: Array) -> Iterator[SingleCall]:
        """Write the function's numbers at these `rows` of the points into `numbers`, with a row of `thetas` for each.

        Return the single calls that are left for the caller, in order.
        """
        if not self._prospects.pays_for(len(rows)) or self._points.columns is None:
            return self._points.single_calls(rows, thetas)
        is_left = self._make_passes(numbers, rows, thetas)
        return self._calls_between_passes(rows, thetas, is_left) if is_left.any() else iter(())

    def serves(self, rows: Ids, thetas: Array, repeats: int, width: int) -> bool:
        """Say whether passes would serve a batch with so many `repeats` of these rows, and try one if that is unknown.

        `thetas` has a row for every point, and an answer has `width` numbers.
        """
        prospects = self._prospects
        if not prospects.pays_for(len(rows) * repeats) or self._points.columns is None:
            return False
        if not prospects.has_succeeded:
            trial = np.repeat(rows[: _MOST_ROWS // repeats + 1], repeats)
            self._make_passes(np.empty((len(trial), width)), trial, thetas[trial])
        return prospects.is_serving

    def _calls_between_passes(self, rows: Ids, thetas: Array, is_left: Mask) -> Iterator[SingleCall]:
        """Yield the calls that are left. If one changes what the passes have read, all later rows need calls too."""
        ends_a_run = np.append(~is_left[1:], True).tolist()
        for call in self._points.single_calls(rows, thetas, np.flatnonzero(is_left)):
            yield call
            position, _, _ = call
            if ends_a_run[position] and not self._sandbox.is_current():
                self._prospects.give_up("it changes data that it reads")
                yield from self._points.single_calls(rows, thetas, np.arange(position + 1, len(rows)))
                return

    def _make_passes(self, numbers: Array, rows: Ids, thetas: Array) -> Mask:
        """Fill in as many `numbers` as pays, and return which positions are left to single calls."""
        groups = self._points.groups(rows)
        try:
            if groups is None:
                return self._fill_group(numbers, rows, thetas)
            is_left = np.ones(len(rows), bool)
            for group in groups:
                if self._prospects.pays_for(len(group)):
                    part = numbers[group]
                    is_left[group] = self._fill_group(part, rows[group], thetas[group])
                    numbers[group] = part
            return is_left
        except Impure as reason:
            self._prospects.give_up(reason)
            return np.ones(len(rows), bool)

    def _fill_group(self, numbers: Array, rows: Ids, thetas: Array) -> Mask:
        """Do the same for rows that share all categorical inputs, in blocks that fit in memory."""
        is_left = np.ones(len(rows), bool)
        start = 0
        with np.errstate(all="ignore"):
            while self._prospects.pays_for(len(rows) - start):
                block = slice(start, start + self._prospects.most_rows)
                try:
                    self._fill_block(numbers[block], is_left[block], rows[block], thetas[block])
                except TooManyRows as excess:
                    self._prospects.most_rows = excess.most_rows
                else:
                    start = block.stop
        return is_left

    def _fill_block(self, numbers: Array, is_left: Mask, rows: Ids, thetas: Array) -> None:
        """Make passes while they pay, each led by the first row that no earlier one has settled."""
        prospects = self._prospects
        pending = np.arange(len(rows))
        saving = 0.0
        while prospects.pays_for(len(pending)):
            spend(0)
            path = ExecutionPath(len(pending))
            if len(pending) == len(rows):
                found = self._checked_pass(path, rows, thetas)
            else:
                found = self._checked_pass(path, rows[pending], thetas[pending])
            served = 0 if found is None else path.follower_count
            gain = prospects.record(path, served)
            saving += gain
            if served == len(rows):
                numbers[:] = found
                is_left[:] = False
                return
            if found is not None:
                numbers[pending[path.followers]] = found[path.followers]
                is_left[pending[path.followers]] = False
            pending = pending[~path.followers & ~path.irregular]
            allowance = _MOST_LOSS_IN_A_BATCH * prospects.effort.cost_of_calls(len(rows))
            if -saving > allowance + prospects.effort.cost_of_pass(len(rows)):
                return

    def _checked_pass(self, path: ExecutionPath, rows: Ids, thetas: Array) -> Array | None:
        """Return numbers for each row, which hold for the followers of the path; or None if those need single calls."""
        token = current_path.set(path)
        try:
            numbers = self._run(path, rows, thetas)
        except (Impure, TooManyRows):
            raise
        except FirstRowLeft:
            path.followers[:] = False
            return None
        except Exception as error:  # A single call will meet it again, if it is the model's own.
            logger.debug("Some rows get single calls, after %s: %s", type(error).__name__, error)
            return None
        finally:
            current_path.reset(token)

        followers = np.flatnonzero(path.followers)
        for position in {followers[len(followers) // 2], followers[-1]}:
            if not self._matches_single_call(numbers[position], rows[position], thetas[position]):
                raise Impure("its numbers for many rows at once are not those of single calls")
        return numbers

    def _run(self, path: ExecutionPath, rows: Ids, thetas: Array) -> Array:
        """Call the function's copy on traced arguments, and return the numbers of its answer for each row."""
        assert self._points.columns is not None
        inputs = self._points.at(rows[0])
        for name, column in self._points.columns.items():
            if not column.is_categorical:
                inputs[name] = Traced(inputs[name], column.values[rows])
        traced_theta = map(Traced, thetas[0].tolist(), np.array(thetas.T, order="C"))
        answer = self._sandbox.stand_in(self._function)(inputs, dict(zip(self._parameters, traced_theta)))

        entries: list[Array | float] = []
        positions = self._read(_numbered(answer, entries))
        path.effort.outputs = len(positions)
        path.count_operation(len(positions))
        numbers = np.empty((len(positions), path.rows))
        for row, position in zip(numbers, positions.tolist()):
            row[:] = entries[int(position)]
        return numbers.T

    def _matches_single_call(self, numbers: Array, row: int, theta: Array) -> bool:
        """Call the function itself, which the pass has shown to be harmless at this row."""
        try:
            expected = self._read(self._function(self._points.at(row), dict(zip(self._parameters, theta.tolist()))))
        except Exception:
            return False
        if expected.tolist() == numbers.tolist():
            return True
        return bool(np.isclose(numbers, expected, rtol=_TOLERANCE, atol=0, equal_nan=True).all())


def _numbered(answer: Any, entries: list[Array | float]) -> Answer:
    """Return an answer of the same form with a position in the place of each number, which is added to `entries`.

    The reader of single answers can then say where each number belongs.
    """
    if isinstance(answer, Mapping):
        return {key: _numbered(entry, entries) for key, entry in answer.items()}
    if isinstance(answer, (list, tuple)):
        numbered = [_numbered(entry, entries) for entry in answer]
        return numbered if isinstance(answer, list) else tuple(numbered)
    example = example_of(answer)
    first = float(len(entries))
    if type(example) in NUMBERS:
        entries.append(values_of(answer))
        return first
    if not example.size:
        raise Untraceable("an answer is empty")
    entries.extend(values_of(answer).reshape(example.size, -1))
    return first + np.arange(example.size).reshape(example.shape)
