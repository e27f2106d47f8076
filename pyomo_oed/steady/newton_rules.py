"""The tolerances and the simple tests of Newton's method, which its NumPy form and its generated code share.

The functions use only arithmetic and comparisons, so they work on arrays and on the values of generated code alike.
"""

from __future__ import annotations

import math
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import casadi as ca

from ..arrays import Array, Ids, Mask

#: An array, or a value of generated code.
Numbers: TypeAlias = Any

#: Below this share of its typical size, an unknown counts as about zero when the length of a step is measured.
ABOUT_ZERO = 1e-4
#: A change in the last three digits of a double.
LAST_DIGITS = 1e-13
#: Products of smaller magnitudes could underflow.
MIN_MAGNITUDE = 1e-150
#: A scaled solution with an entry this large has cost the other entries half their digits, so it is scaled anew.
BADLY_SCALED = 1e7
#: The first new scaling can itself rest on entries that have lost their digits, so a second is allowed.
MAX_RESCALINGS = 2

#: Convergence is quadratic, so after a step below this share of its unknown, the root is exact to rounding.
STEP_TOLERANCE = 1e-9
#: That step must have shrunk to this share of the one before, as it does where convergence is quadratic.
_QUADRATIC_CONTRACTION = 1e-2
#: At a double root the steps only halve, so there they must fall below this.
_DOUBLE_ROOT_TOLERANCE = 3e-11
#: Near a root, even a double one, each step is shorter than this share of the last.
CONTRACTION = 0.7
#: Relative steps below this need not contract, since they may be rounding.
_SHORT_STEP = 1e-2
#: A step that stalls above this share of its unknown is no rounding, unless that unknown is about zero.
MAX_NOISE = 1e-3
#: Beyond this share of an unknown's typical size, no estimate of its rounding is needed, which costs a factorisation.
MAYBE_ROUNDING = 1e-5

#: A step that would cross a bound leaves this share of the distance to it.
FRACTION_LEFT = 0.01
#: A step that must be cut to a millionth leads nowhere.
MAX_HALVINGS = 20


class Scales(NamedTuple):
    """The attributes of `LinearisedSystem` that the generated code reads."""

    sizes: Array
    least_scales: Array
    nonlinear: Mask


class PivotPoint(NamedTuple):
    """What the choice of pivots needs to know of the Jacobian at one point."""

    nonzeros: Array
    column_scale: Array
    #: The right-hand side with which the condition number is estimated.
    probe: Array


class SparseFunction(NamedTuple):
    """A sparse matrix with a row for each equation, as a function of z and p."""

    #: Maps z and p to the nonzeros.
    function: ca.Function
    #: The position of each nonzero in the dense matrix, counted row by row.
    positions: Ids
    #: The number of columns.
    width: int


class Outcome(IntEnum):
    """How the iteration from one starting point stands. The outcomes below `RUNNING` are final."""

    ROOT = 0
    FAILED = 1
    RUNNING = 2
    #: Generated code has stopped before a step that needs one of the rarer tests of convergence.
    NEEDS_TESTS = 3
    #: Generated code has stopped before a step for which its pivots are too small.
    NEEDS_PIVOTS = 4


class Progress(IntEnum):
    """The columns of the array that holds the state of the iteration, with a row for each starting point."""

    OUTCOME = 0
    STEPS_LEFT = 1
    #: The last step's largest entry, relative to its unknown.
    LAST_NORM = 2
    #: The last step's relative length in the nonlinear unknowns.
    LAST_LENGTH = 3
    #: One if the last step was taken in full, and else zero.
    WAS_FULL = 4


def converges_fast(step_norm: Numbers, last_norm: Numbers) -> Numbers:
    """Return which steps have shrunk as they do beside a root. Beside a pole they are short too, but do not shrink."""
    is_quadratic = (step_norm <= _QUADRATIC_CONTRACTION * last_norm) & (last_norm < math.inf)
    is_at_double_root = (step_norm <= CONTRACTION * last_norm) & (last_norm <= _DOUBLE_ROOT_TOLERANCE)
    return is_quadratic | is_at_double_root


def contracts(length: Numbers, last_length: Numbers) -> Numbers:
    """Return which steps have contracted, or are too short to tell."""
    return (length <= CONTRACTION * last_length) | (length < _SHORT_STEP)


def may_be_rounding(lengths: Numbers, magnitudes: Numbers, sizes: Numbers) -> Numbers:
    """Return which entries of a step are so short, for unknowns of these typical `sizes`, that they may be rounding."""
    return lengths <= MAX_NOISE * magnitudes + MAYBE_ROUNDING * sizes
