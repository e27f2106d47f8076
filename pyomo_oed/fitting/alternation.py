"""The alternation of Lindstrom and Bates (1990): new weights from the linearised fit, and a descent with those.

The weights are the variance components, Huber's inflations, and the predictions of which a relative noise is a share.
They move only between descents, since minimising over weights that move with the parameters is biased.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Mask
from .generalised_misfit import GeneralisedMisfit, MixedTrial
from .huber import bad_readings, huber_solution, in_robust_scale
from .linearised import Linearised
from .misfit import Trial
from .reml import LinearProblem, estimate_components
from .reweighting import Reweighted
from .specification import FitWeights

#: The weights have settled once new ones move the estimates by less than this many standard errors.
_SETTLED = 1e-3
#: If the rounds run out, a move of this many is accepted, as it is of a descent.
_NEARLY_SETTLED = 1e-2
#: Three or four rounds are usual.
_MOST_ROUNDS = 40
#: After this many rounds a bad reading stays bad, so that one at the threshold cannot go in and out for ever.
_ROUNDS_WITH_PARDON = 3
#: Bad readings inflate an estimated noise and so hide each other. Up to this many passes judge them by a median.
_ROBUST_PASSES = 3
#: Then up to this many judge them by the estimated sizes, each without the bad readings of the last.
_ORDINARY_PASSES = 4
#: The usual miss at the start is this quantile of an output's misses, so a quarter of its readings may be wild.
_USUAL_QUANTILE = 0.75
#: A reading is wild if it misses by this many times as much. A sound one regains its weight after the first search.
_WILD = 10.0
#: The alternation is given up after more than so many descents in a row that reach no minimum.
_MOST_FAILED_DESCENTS = 2

_UNSETTLED = (
    "the weights do not settle. State the sizes that you know in place of estimating them, and give a relative noise "
    "an absolute part"
)


class _Renewal(NamedTuple):
    weights: FitWeights
    has_converged: bool


def without_wild_readings(misfit: GeneralisedMisfit, start: Trial) -> Trial:
    """Discount the readings that miss the `start` far more than their output's others do, and return it so weighted.

    Huber's weights need a fit to begin with, and under least squares one lost decimal point can pull that anywhere.
    """
    data = misfit.data
    deviations = misfit.noise.deviations(misfit.weighed_at)
    misses = np.abs(data.values - start.outputs) / deviations
    is_read = data.measured.any(axis=0)
    usual = np.ones(len(data.names))
    usual[is_read] = np.maximum(np.nanquantile(misses[:, is_read], _USUAL_QUANTILE, axis=0, method="lower"), 1.0)
    inflation = np.where(misses > _WILD * usual, (misses / usual * deviations) ** 2, 0.0)[data.measured]
    if not inflation.any():
        return start
    misfit.reweight(misfit.weighed_at, replace(misfit.weights, inflation=inflation))
    return misfit.resumed_from(start)


def renew_first_weights(misfit: GeneralisedMisfit, best: Linearised) -> None:
    """Renew the stated weights after the first search, when bad readings may still hide each other."""
    outputs = np.abs(best.trial.outputs)
    weights, _ = _renew(misfit, best, outputs, is_first=True, pardons=True)
    misfit.reweight(outputs, weights)
    misfit.begin_from(best.trial)


def alternate(misfit: GeneralisedMisfit, best: Linearised, descend: Callable[[Trial], Linearised]) -> Reweighted:
    """Renew the weights and descend again until they settle, and then find the deviations precisely."""
    shortfall = None
    for _ in range(2):  # A second time only if the deviations had been caught in a poor minimum.
        best, shortfall = _settle_weights(misfit, best, descend)
        trial = misfit.settled(best.trial)
        if trial is best.trial:
            break
        moved = Linearised(misfit, trial, best.bounds)
        has_moved = not moved.is_within(_SETTLED) and moved.distance > moved.error
        best = descend(trial) if has_moved else moved
        if not has_moved:
            break
    assert isinstance(best.trial, MixedTrial)
    if best.trial.unsettled is not None:
        row, reason = best.trial.unsettled
        shortfall = (
            f"the run in {misfit.data.where(row)} {reason}. If it lies at the edge of an input's range, leave it out, "
            "or give that input a relative effect, or a standard deviation of zero there with sd="
        )
    return Reweighted(best, shortfall)


def _settle_weights(misfit: GeneralisedMisfit, best: Linearised, descend: Callable[[Trial], Linearised]) -> Reweighted:
    if not (misfit.specification.learns_weights or misfit.noise.relative.any()):
        return Reweighted(best, None)
    damping = 1.0
    last_move = np.inf
    failed_descents = 0
    for number in range(_MOST_ROUNDS):
        outputs = _between(np.abs(misfit.weighed_at), np.abs(best.trial.outputs), damping)
        old = misfit.weights
        new, has_converged = _renew(misfit, best, outputs, is_first=False, pardons=number < _ROUNDS_WITH_PARDON)
        factors = _between(old.factors, new.factors, damping)
        misfit.reweight(outputs, FitWeights(factors, _between(old.inflation, new.inflation, damping), new.discount))
        reweighted = misfit.begin_from(best.trial)
        move = _move_in_errors(Linearised(misfit, reweighted, best.bounds)) / damping
        best = descend(misfit.resumed_from(reweighted))
        if move <= _SETTLED and has_converged:
            return Reweighted(best, None)
        failed_descents = 0 if best.is_stationary else failed_descents + 1
        if failed_descents > _MOST_FAILED_DESCENTS:
            return Reweighted(best, _UNSETTLED)
        if move >= last_move and np.array_equal(new.discount > 0, old.discount > 0):  # The weights swing to and fro.
            damping = max(damping / 2, 1 / 8)
        last_move = move
    return Reweighted(best, None if last_move <= _NEARLY_SETTLED and has_converged else _UNSETTLED)


def _between(old: Array, new: Array, share: float) -> Array:
    return new if share == 1 else old + share * (new - old)


def _move_in_errors(local: Linearised) -> float:
    """Return how far the minimum lies from a point: its parameters, and the root mean square of its deviations."""
    trial = local.trial
    assert isinstance(trial, MixedTrial)
    distance = np.sqrt(local.distance**2 + trial.gains.sum() / max(len(trial.deviations), 1))
    return 0.0 if distance <= local.error else float(distance / local.scatter)


def _renew(misfit: GeneralisedMisfit, local: Linearised, outputs: Array, is_first: bool, pardons: bool) -> _Renewal:
    """Return the weights that suit the fit linearised at a point, where the noise is that of these `outputs`."""
    problem = misfit.linear_problem(local, outputs)
    factors = misfit.weights.factors
    inflation = misfit.weights.inflation
    discount = misfit.weights.discount
    least = least_factors(problem, misfit.data.values[misfit.data.measured])
    has_converged = True
    robust_passes = _ROBUST_PASSES if is_first and len(factors) else 0
    ordinary_passes = _ORDINARY_PASSES
    while True:
        if len(factors):
            factors, has_converged = estimate_components(problem, factors, discount, least)
        if not misfit.specification.is_robust:
            break
        inflation, misses, residuals = huber_solution(problem, factors, inflation)
        was_bad = discount > 0
        if robust_passes:
            is_bad = bad_readings(in_robust_scale(residuals, problem.sources.noise_groups), np.inf)
        else:
            is_bad = bad_readings(residuals, _freedom_of_noise(problem, was_bad)) | (was_bad & (not pardons))
        # With this variance, a bad reading lies about one standard deviation off.
        discount = np.where(is_bad, misses**2, 0.0)
        is_unchanged = np.array_equal(is_bad, was_bad)
        if robust_passes and is_bad.any():
            robust_passes = 0 if is_unchanged else robust_passes - 1
            continue
        ordinary_passes -= 1
        if is_unchanged or not len(factors) or not ordinary_passes:
            has_converged &= is_unchanged or not len(factors)
            break
    return _Renewal(FitWeights(factors, inflation, discount), has_converged)


def _freedom_of_noise(problem: LinearProblem, is_bad: Mask) -> Array:
    """Return roughly the degrees of freedom with which each cell's noise is known."""
    groups = problem.sources.noise_groups
    if not problem.sources.count:
        return np.full(len(groups), np.inf)
    unknowns = problem.model.design.shape[1] + np.count_nonzero(problem.pattern.levels.is_free)
    share_left = max(1 - unknowns / len(groups), 0.0)
    return np.asarray(np.maximum(share_left * np.bincount(groups, ~is_bad)[groups], 1.0))


def least_factors(problem: LinearProblem, values: Array) -> Array:
    """Return the factors at which the noise of these measured `values` would be lost in the error of the solves."""
    noise = problem.pattern.noise
    groups = problem.sources.noise_groups
    count = problem.sources.count
    if not count:
        return np.zeros(0)
    squared_signals = np.maximum(values**2 / (noise.white_variances + noise.drift_variances), problem.resolution**2)
    means = np.bincount(groups, squared_signals, count) / np.maximum(np.bincount(groups, minlength=count), 1)
    return np.asarray(problem.resolution**2 * means)
