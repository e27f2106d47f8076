"""When an iterate of Newton's method is a root.

No test here has an absolute tolerance. A step is judged by its own unknown, and a residual by its equation's terms. An
iterate is a root if its steps have settled, if all that has not settled is zero, or if its steps are mere rounding.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Mask
from .linearisation import LAST_DIGITS, Linearisation, Roots, Scaled

#: Convergence is quadratic, so after a step below this share of its unknown, the root is exact to rounding.
SETTLED = 1e-9
#: That step must have shrunk to this share, as it does where convergence is quadratic.
_COLLAPSE = 1e-2
#: At a double root the steps only halve, so there they must fall below this.
_AT_A_DOUBLE_ROOT = 3e-11
#: Near a root, each step is shorter than this share of the last.
SHRINKING = 0.7
#: A step that stalls above this share of its unknown is no rounding, unless that unknown is about zero.
_MOST_NOISE = 1e-3
#: Then it is none above this share of the unknown's typical size.
_MOST_NOISE_AT_ZERO = 1e-11
#: Curvature that leaves a tenth of a residual after one step leaves a thousand times it after this many.
_LONG_PROBE = 100
#: Beyond this share of an unknown's typical size, no estimate of its rounding is needed, which costs a factorisation.
MAYBE_ROUNDING = 1e-5


class Verdict(NamedTuple):
    #: The lanes that are at a root after the step.
    is_root: Mask
    #: The step, without the rounding that would move an unknown off zero.
    step: Array
    #: Its largest relative entry.
    largest: Array


def judge(system: Linearisation, here: Roots, step: Array, local: Scaled, last: Array, was_whole: Mask) -> Verdict:
    """Judge the iterates `here` by their next `step`.

    `last` is `Verdict.largest` of the step before, and `was_whole` says whether that was taken in full.
    """
    magnitudes = np.abs(here.z)
    lengths = np.abs(step)
    largest = (lengths / (magnitudes + system.floors)).max(axis=1)
    unsettled = lengths > SETTLED * magnitudes
    is_settled = np.asarray(~unsettled.any(axis=1))

    # Beside a pole the steps are short too, but they do not collapse, and the residuals stay large.
    has_collapsed = (largest <= _COLLAPSE * last) & np.isfinite(last)
    is_closing_in = (largest <= SHRINKING * last) & (last <= _AT_A_DOUBLE_ROOT)
    is_root = is_settled & was_whole & (has_collapsed | is_closing_in)
    if len(lanes := np.flatnonzero(is_settled & ~is_root)):
        is_root[lanes] = (np.abs(local.residuals[lanes]) <= LAST_DIGITS * local.row_scale[lanes]).all(axis=1)

    zeros = unsettled & (np.maximum(magnitudes, lengths) <= LAST_DIGITS * system.sizes)
    if zeros.any():
        lanes = np.flatnonzero(~is_settled & (zeros == unsettled).all(axis=1))
        tried = zeros[lanes]
        # Until the rest has settled, an exact zero must not pick up the rounding of the other steps.
        shares = lengths / local.column_scale
        zeros &= (magnitudes == 0) & (shares <= SETTLED * shares.max(axis=1, keepdims=True))
        if len(lanes):
            is_root[lanes] = _is_met_without(system, tried, here.rows(lanes), step[lanes])
            zeros[lanes] = tried & is_root[lanes, None]

    stalled = np.flatnonzero(~is_root & (largest > SHRINKING * last))
    is_short = lengths[stalled] <= _MOST_NOISE * magnitudes[stalled] + MAYBE_ROUNDING * system.sizes
    if len(stalled := stalled[is_short.all(axis=1)]):
        near = local.rows(stalled)
        terms = system.terms(near, magnitudes[stalled])
        # A residual without any other term calls for a trace, which must leave zero.
        has_trace = ((terms == 0) & (near.residuals != 0)).any(axis=1)
        zeros[stalled[has_trace]] = False
        is_root[stalled] = ~has_trace & _is_rounding(system, here.rows(stalled), step[stalled], near.residuals, terms)
    return Verdict(is_root & np.isfinite(largest), np.where(zeros, -here.z, step) if zeros.any() else step, largest)


def _is_met_without(system: Linearisation, zeros: Mask, here: Roots, step: Array) -> Mask:
    """Return the lanes whose equations hold after the `step` if these unknowns are zero, and so are no traces."""
    z = np.where(zeros, 0.0, here.z + step)
    local = system.scaled(z, here.p)
    allowed = system.terms(local, LAST_DIGITS * np.abs(z) + np.where(zeros, 0.0, np.abs(step)))
    return np.asarray((np.abs(local.residuals) <= allowed).all(axis=1))


def _is_rounding(system: Linearisation, here: Roots, step: Array, residuals: Array, terms: Array) -> Mask:
    """Return which of these short steps, that have stopped shrinking, are mere rounding."""
    magnitudes = np.abs(here.z)
    is_met = np.abs(residuals) <= LAST_DIGITS * terms
    is_rounding = np.asarray(is_met.all(axis=1))
    # Those terms miss constants, and the noise that an unknown inherits from other equations.
    share = _MOST_NOISE_AT_ZERO if system.knows_sizes else MAYBE_ROUNDING
    is_short = (np.abs(step) <= _MOST_NOISE * magnitudes + share * system.sizes).all(axis=1)
    if len(rest := np.flatnonzero(is_short & ~is_rounding)):
        here = here.rows(rest)
        unexplained = np.abs(step[rest])
        if (noise := _noise(system, here, step[rest], residuals[rest]) * ~is_met[rest]).any():
            by_noise = -system.back_solve(*here, noise[:, :, None])[:, :, 0]
            unexplained = np.fmin(unexplained, np.abs(step[rest] - by_noise) - _MOST_NOISE * np.abs(by_noise))
        is_rounding[rest] = (unexplained <= LAST_DIGITS * magnitudes[rest] + system.rounding(*here)).all(axis=1)
    return is_rounding


def _noise(system: Linearisation, here: Roots, step: Array, residuals: Array) -> Array:
    """Return the residuals that are rounding, as in log(1 + z) for a tiny z, and zeros for the others.

    A step does not reduce them, although their equations are linear over many steps in both directions.
    """

    def defects(steps: Array | float) -> Array:
        return np.abs(system.residuals(here.z + steps * step, here.p) + (steps - 1) * residuals)

    misfits = np.abs(residuals)
    # A residual can be far smaller than the jumps by which rounding moves it, so the probe is as long as may be.
    many = np.fmax(_LONG_PROBE, _MOST_NOISE / np.fmax.reduce(np.abs(step / here.z), axis=1, keepdims=True))
    is_linear = np.maximum(defects(many), defects(-many)) <= 0.1 * many * misfits
    return np.where(is_linear & (defects(1.0) >= 0.1 * misfits), residuals, 0.0)
