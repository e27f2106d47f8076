"""The convergence test of Newton's method.

No test here has an absolute tolerance. A step is judged by its own unknown, and a residual by its equation's terms. An
iterate is a root if its steps have become negligible, if only zeros are still moving, or if its steps are rounding.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Mask
from .linearisation import LinearisedSystem, Roots, ScaledJacobian
from .newton_rules import (
    CONTRACTION,
    LAST_DIGITS,
    MAX_NOISE,
    MAYBE_ROUNDING,
    STEP_TOLERANCE,
    converges_fast,
    may_be_rounding,
)

#: The step of an unknown that is about zero is no rounding above this share of its typical size.
_MAX_NOISE_AT_ZERO = 1e-11
#: Curvature that leaves a tenth of a residual after one step leaves a thousand times it after this many.
_MIN_PROBE_STEPS = 100
#: That tenth: the share of a residual by which the equations must depart from their linearisation for it to count.
_SIGNIFICANT_DEFECT = 0.1


class Convergence(NamedTuple):
    """The outcome of the test, for each point."""

    #: Whether the point is a root after the step.
    is_root: Mask
    #: The step, without the rounding that would move an unknown off zero.
    step: Array
    #: The step's largest entry, relative to its unknown.
    step_norm: Array


def check_convergence(
    system: LinearisedSystem, iterates: Roots, step: Array, jacobian: ScaledJacobian, last_norm: Array, was_full: Mask
) -> Convergence:
    """Judge the `iterates` by their next Newton `step`.

    `last_norm` is `Convergence.step_norm` of the step before, and `was_full` says whether that was taken in full.
    """
    magnitudes = np.abs(iterates.z)
    lengths = np.abs(step)
    step_norm = (lengths / (magnitudes + system.floors)).max(axis=1)
    is_moving = lengths > STEP_TOLERANCE * magnitudes
    has_stopped = np.asarray(~is_moving.any(axis=1))

    is_root = has_stopped & was_full & converges_fast(step_norm, last_norm)
    undecided = np.flatnonzero(has_stopped & ~is_root)
    if len(undecided):
        residuals = np.abs(jacobian.residuals[undecided])
        is_root[undecided] = (residuals <= LAST_DIGITS * jacobian.row_scale[undecided]).all(axis=1)

    # An unknown that tends to zero never passes a relative test, so it is tried at exactly zero.
    is_zero = is_moving & (np.maximum(magnitudes, lengths) <= LAST_DIGITS * system.sizes)
    if is_zero.any():
        only_zeros_move = np.flatnonzero(~has_stopped & (is_zero == is_moving).all(axis=1))
        trial_zeros = is_zero[only_zeros_move]
        # Until the rest has stopped, an exact zero must not pick up the rounding of the other steps.
        scaled_lengths = lengths / jacobian.column_scale
        is_zero &= (magnitudes == 0) & (scaled_lengths <= STEP_TOLERANCE * scaled_lengths.max(axis=1, keepdims=True))
        if len(only_zeros_move):
            holds = _holds_with_zeros(system, trial_zeros, iterates.rows(only_zeros_move), step[only_zeros_move])
            is_root[only_zeros_move] = holds
            is_zero[only_zeros_move] = trial_zeros & holds[:, None]

    # Short steps that have stopped contracting may be rounding.
    stalled = np.flatnonzero(~is_root & (step_norm > CONTRACTION * last_norm))
    is_short = may_be_rounding(lengths[stalled], magnitudes[stalled], system.sizes)
    stalled = stalled[is_short.all(axis=1)]
    if len(stalled):
        at_stalled = jacobian.rows(stalled)
        term_sizes = system.term_sizes(at_stalled, magnitudes[stalled])
        # A residual without any other term calls for a trace amount, which must leave zero.
        needs_trace = ((term_sizes == 0) & (at_stalled.residuals != 0)).any(axis=1)
        is_zero[stalled[needs_trace]] = False
        is_rounding = _is_rounding(system, iterates.rows(stalled), step[stalled], at_stalled.residuals, term_sizes)
        is_root[stalled] = ~needs_trace & is_rounding

    if is_zero.any():
        step = np.where(is_zero, -iterates.z, step)
    return Convergence(is_root & np.isfinite(step_norm), step, step_norm)


def _holds_with_zeros(system: LinearisedSystem, is_zero: Mask, iterates: Roots, step: Array) -> Mask:
    """Return the points whose equations hold after the `step` if these unknowns are zero, and not trace amounts."""
    z = np.where(is_zero, 0.0, iterates.z + step)
    jacobian = system.linearise(z, iterates.p)
    uncertainty = LAST_DIGITS * np.abs(z) + np.where(is_zero, 0.0, np.abs(step))
    return np.asarray((np.abs(jacobian.residuals) <= system.term_sizes(jacobian, uncertainty)).all(axis=1))


def _is_rounding(system: LinearisedSystem, iterates: Roots, step: Array, residuals: Array, term_sizes: Array) -> Mask:
    """Return which of these short steps, that have stopped contracting, are mere rounding."""
    magnitudes = np.abs(iterates.z)
    is_met = np.abs(residuals) <= LAST_DIGITS * term_sizes
    is_rounding = np.asarray(is_met.all(axis=1))

    # The term sizes miss constants, and the noise that an unknown inherits from other equations.
    noise_at_zero = _MAX_NOISE_AT_ZERO if system.knows_sizes else MAYBE_ROUNDING
    is_short = (np.abs(step) <= MAX_NOISE * magnitudes + noise_at_zero * system.sizes).all(axis=1)
    undecided = np.flatnonzero(is_short & ~is_rounding)
    if not len(undecided):
        return is_rounding

    iterates = iterates.rows(undecided)
    step = step[undecided]
    unexplained = np.abs(step)
    noise = _noisy_residuals(system, iterates, step, residuals[undecided]) * ~is_met[undecided]
    if noise.any():
        step_from_noise = -system.back_solve(*iterates, noise[:, :, None])[:, :, 0]
        unexplained = np.fmin(unexplained, np.abs(step - step_from_noise) - MAX_NOISE * np.abs(step_from_noise))
    tolerance = LAST_DIGITS * magnitudes[undecided] + system.rounding_error(*iterates)
    is_rounding[undecided] = (unexplained <= tolerance).all(axis=1)
    return is_rounding


def _noisy_residuals(system: LinearisedSystem, iterates: Roots, step: Array, residuals: Array) -> Array:
    """Return the residuals that are rounding, as in log(1 + z) for a tiny z, and zeros for the others.

    A step does not reduce them, although their equations are linear over many steps in both directions.
    """

    def defect_after(steps: Array | float) -> Array:
        """Return how far the residuals are from their linear prediction after so many steps."""
        return np.abs(system.residuals(iterates.z + steps * step, iterates.p) + (steps - 1) * residuals)

    magnitudes = np.abs(residuals)
    # A residual can be far smaller than the jumps by which rounding moves it, so the probe is as long as may be.
    relative_step = np.fmax.reduce(np.abs(step / iterates.z), axis=1, keepdims=True)
    probe_steps = np.fmax(_MIN_PROBE_STEPS, MAX_NOISE / relative_step)
    long_defect = np.maximum(defect_after(probe_steps), defect_after(-probe_steps))
    is_linear = long_defect <= _SIGNIFICANT_DEFECT * probe_steps * magnitudes
    survives_step = defect_after(1.0) >= _SIGNIFICANT_DEFECT * magnitudes
    return np.where(is_linear & survives_step, residuals, 0.0)
