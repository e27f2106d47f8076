"""One pass through a function for many rows: which of them take the branches that the first row takes."""

from __future__ import annotations

from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from ...arrays import Mask
from ...work import spend

#: A single call costs about so many microseconds besides its operations. These costs are rough, and affect no number.
_COST_OF_A_CALL = 2.0
#: Each operation on numbers adds this to a single call.
_COST_OF_A_PLAIN_OPERATION = 0.05
#: Each operation on an array adds this.
_COST_OF_AN_ARRAY_OPERATION = 0.5
#: Reading each number of its answer adds this.
_COST_OF_A_PLAIN_OUTPUT = 0.4
#: A pass costs this much besides its operations, for its arguments, its answer and its check.
_COST_OF_A_PASS = 50.0
#: An operation on traced numbers costs this much, however few the rows.
_COST_OF_A_TRACED_OPERATION = 3.0
#: Each number of a pass's answer costs this much, since the check reads it too.
_COST_OF_A_TRACED_OUTPUT = 2.0
#: Each entry of an operation's result costs this much, in either way.
_COST_OF_AN_ENTRY = 0.002
#: A pass looks at its prospects and at the time limit after so many operations, which take about a millisecond.
_OPERATIONS_BETWEEN_REVIEWS = 256
#: No traced array has more entries than this, so that it fits in the processor's cache.
_MOST_ENTRIES_OF_AN_ARRAY = 2**18
#: All results of a pass have at most so many, which take 256 MB if the function keeps them, as in a list of its steps.
_MOST_ENTRIES_OF_A_PASS = 2**25
#: A pass that exceeds that is begun again with its rows divided by this, since its length is not known.
_SHRINKING = 4


class Untraceable(Exception):
    """The rows on this path need single calls. Those on other paths may not."""


class FirstRowLeft(Exception):
    """The first row needs a single call, so the others must begin again with another leader."""


class TooManyRows(Exception):
    """The function's arrays would take too much memory for more than `most_rows`."""

    def __init__(self, most_rows: int) -> None:
        self.most_rows = most_rows


@dataclass
class Effort:
    """What a function does for one row, from which follow the costs of both ways to run it, in microseconds."""

    operations: int = 0
    #: So many of those give an array.
    array_operations: int = 0
    #: The entries of all their results.
    entries: int = 0
    #: The numbers in its answer.
    outputs: int = 0

    def cost_of_calls(self, rows: int) -> float:
        """Return the cost of single calls for so many rows."""
        return rows * (
            _COST_OF_A_CALL
            + _COST_OF_A_PLAIN_OPERATION * self.operations
            + _COST_OF_AN_ARRAY_OPERATION * self.array_operations
            + _COST_OF_AN_ENTRY * self.entries
            + _COST_OF_A_PLAIN_OUTPUT * self.outputs
        )

    def cost_of_pass(self, rows: int) -> float:
        """Return the cost of one pass with so many rows."""
        return (
            _COST_OF_A_PASS
            + _COST_OF_A_TRACED_OPERATION * self.operations
            + _COST_OF_AN_ENTRY * self.entries * rows
            + _COST_OF_A_TRACED_OUTPUT * self.outputs
        )


class ExecutionPath:
    """The state of one pass. The first row leads: every branch is taken as its single call would take it."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        #: The rows whose single calls would have done the same operations so far.
        self.followers: Mask = np.ones(rows, bool)
        #: The rows at which a single call might have raised an exception, or have left the real numbers.
        self.irregular: Mask = np.zeros(rows, bool)
        self.effort = Effort()

    @property
    def follower_count(self) -> int:
        return int(np.count_nonzero(self.followers))

    def count_operation(self, width: int) -> None:
        """Count an operation that gives `width` numbers for each row, and end the pass if it cannot fit or pay."""
        effort = self.effort
        effort.operations += 1
        effort.entries += width
        if width > 1:
            effort.array_operations += 1
            if width * self.rows > _MOST_ENTRIES_OF_AN_ARRAY:
                raise TooManyRows(_MOST_ENTRIES_OF_AN_ARRAY // width)
        if effort.entries * self.rows > _MOST_ENTRIES_OF_A_PASS:
            raise TooManyRows(self.rows // _SHRINKING)
        if effort.operations % _OPERATIONS_BETWEEN_REVIEWS == 0:
            spend(0)
            if effort.cost_of_calls(self.follower_count) < effort.cost_of_pass(self.rows):
                raise Untraceable("too few rows take this path")

    def keep(self, agrees: Mask) -> None:
        """Go on with the rows at which every entry of `agrees` is true. Its last axis is that of the rows."""
        self.followers &= self._for_each_row(agrees)
        if not self.followers[0]:
            self.followers[0] = True
            raise Untraceable("the first row disagrees with its own single call")

    def require(self, is_regular: Mask) -> None:
        """Leave to single calls the rows at which any entry of `is_regular` is false."""
        if is_regular.all():
            return
        self.irregular |= self.followers & ~self._for_each_row(is_regular)
        self.followers &= ~self.irregular
        if self.irregular[0]:
            raise FirstRowLeft

    def _for_each_row(self, mask: Mask) -> Mask:
        return mask if mask.ndim == 1 else np.asarray(mask.reshape(-1, self.rows).all(axis=0))


#: The pass that is under way in this thread.
current_path: ContextVar[ExecutionPath] = ContextVar("current_path")
