"""Huber's loss for a linearised fit whose errors may be shared, and the readings that it finds to be bad.

Each cell may be shifted by some o, at the price c|o|/s, where s is the cell's standard deviation given all other cells.
For independent errors, that is the loss of Huber (1964), as She and Owen (2011) point out. Under shared errors it
blames one reading only for what its run's effects and drift cannot explain. Iteratively reweighted least squares finds
the minimum, by inflating the variances of the cells that are shifted.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array, Ids, Mask
from ..models.table_errors import MarginalCovariance
from .reml import LinearProblem

#: The constant c, in standard deviations. With normal errors the estimates keep 95 % of their efficiency.
HUBER_CONSTANT = 1.345
#: The iteration ends once a step moves the solution by less than this many standard errors.
_TOLERANCE = 2e-5
#: No cell's pull, which is at most c, may have changed by more than this in that step.
_SETTLED_PULL = 1e-3
#: It is given up after this many steps, and resumed at the next linearisation. Twenty are usual.
_MOST_ITERATIONS = 200
#: The diagonal of V⁻¹ is exact in clusters of up to this many cells. In larger ones, distant cells share a probe.
_MOST_PROBES = 64
#: The chance that any of the readings of sound data is called bad.
_FALSE_ALARM = 0.05
#: No reading within this many standard deviations is called bad, however few there are.
_LEAST_THRESHOLD = 3.0
#: The median of a standard normal's absolute value.
_NORMAL_MEDIAN = 0.6745
#: A median of fewer residuals than this says nothing of their scale.
_FEWEST_FOR_A_MEDIAN = 5
#: A cell is left alone if free effects take all but this share of its precision, since no residual is left to judge.
_ABSORBED = 1e-12


class HuberSolution(NamedTuple):
    """The minimum of the loss. Each array has an entry for each cell."""

    #: The further variance with which least squares has that minimum.
    inflation: Array
    #: By how much each cell misses what all the others predict for it.
    misses: Array
    #: The same in standard deviations.
    residuals: Array


def huber_solution(problem: LinearProblem, factors: Array, inflation: Array) -> HuberSolution:
    """Minimise the loss for these factors of the variances. The iteration begins with this `inflation`."""
    variances, is_judged = _conditional_variances(problem, factors)
    deviations = np.sqrt(variances)
    inflation = inflation * is_judged
    last = None
    for _ in range(_MOST_ITERATIONS):
        solution = problem.solve(factors, inflation)
        misses = solution.scores * (variances + inflation) * is_judged
        renewed = np.maximum(deviations * np.abs(misses) / HUBER_CONSTANT - variances, 0.0)
        has_settled = np.array_equal(renewed, inflation)
        if last is not None:
            move = np.linalg.norm(np.linalg.solve(solution.root, solution.step - last.step))
            change_of_pulls = np.abs((solution.scores - last.scores) * deviations).max()
            has_settled |= bool(move <= _TOLERANCE and change_of_pulls <= _SETTLED_PULL)
        inflation = renewed
        last = solution
        if has_settled:
            break
    return HuberSolution(inflation, misses, misses / deviations)


def deleted_residuals(problem: LinearProblem, factors: Array, inflation: Array) -> tuple[Array, Array]:
    """Return the `misses` and the `residuals` of a `HuberSolution` for this inflation, which may be zero."""
    variances, is_judged = _conditional_variances(problem, factors)
    misses = problem.solve(factors, inflation).scores * (variances + inflation) * is_judged
    return misses, misses / np.sqrt(variances)


def _conditional_variances(problem: LinearProblem, factors: Array) -> tuple[Array, Mask]:
    """Return each cell's variance given all others, and the cells for which it is finite. The rest get a one."""
    precisions = _precisions(problem.covariance(factors))
    is_judged = precisions > 0
    return 1 / np.where(is_judged, precisions, 1.0), is_judged


def _precisions(covariance: MarginalCovariance) -> Array:
    """Return the diagonal of V⁻¹. Independent clusters share their probes, which keeps the cost linear."""
    count = len(covariance.sensitivities)
    cluster_ids = covariance.pattern.cluster_ids[:count]
    order = np.lexsort((covariance.pattern.noise.block_ids, cluster_ids))
    ranks = np.empty(count, int)
    ranks[order] = np.arange(count) - np.searchsorted(cluster_ids[order], cluster_ids[order])
    columns = ranks % _MOST_PROBES
    # With random signs, the terms of the cells that share a probe tend to cancel.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], count)
    probes = np.zeros((count, columns.max() + 1))
    probes[np.arange(count), columns] = signs
    precisions = covariance.solve(probes)[np.arange(count), columns] * signs
    noise = covariance.noise
    of_noise_alone = noise.whiten_transposed(noise.whiten(probes))[np.arange(count), columns] * signs
    return np.asarray(np.where(precisions > _ABSORBED * np.abs(of_noise_alone), precisions, 0.0))


def bad_readings(residuals: Array, freedom: Array | float) -> Mask:
    """Return the residuals that are too large for normal errors, whose scale has these degrees of freedom."""
    chance = min(_FALSE_ALARM / (2 * len(residuals)), special.ndtr(-_LEAST_THRESHOLD))
    return np.asarray(np.abs(residuals) > -special.stdtrit(np.minimum(freedom, 1e9), chance))


def in_robust_scale(residuals: Array, groups: Ids) -> Array:
    """Enlarge the residuals of each group whose median shows that bad readings have inflated its estimated noise."""
    scaled = residuals.copy()
    for group in np.unique(groups):
        is_member = (groups == group) & (residuals != 0)
        if is_member.sum() >= _FEWEST_FOR_A_MEDIAN:
            scaled[is_member] /= min(1.0, np.median(np.abs(residuals[is_member])) / _NORMAL_MEDIAN)
    return scaled
