"""The prior of one call, which is the problem's own or comes with the earlier runs, and its information."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import compress, pairwise

import numpy as np

from ..arrays import Array
from ..errors import InputError, listing
from ..fitting.result import Fit, inference_of
from ..models.parameters import Parameters
from ..models.prior import ParameterPrior, Prior, prior_for
from ..results.discrimination_record import DiscriminationRecord
from ..results.record import Record, facts_of
from ..results.stated_prior import StatedPrior
from .earlier import RunsLike
from .experiments import EARLIER

#: Two priors are the same if they agree to this share of their spread, which covers a change of units.
_SAME_PRIOR = 1e-6


def read_prior(prior: Prior | None, parameters: Parameters) -> ParameterPrior | None:
    """Return the user's `prior=` over these parameters, checked against their nominal values."""
    if prior is None:
        return None
    read = prior_for(prior, parameters)
    prior_root(read, parameters, parameters.nominal, 0)
    return read


def prior_of_previous(previous: RunsLike | None) -> StatedPrior | None:
    """Return the prior with which a fit or a plan was made, if it had one."""
    if isinstance(previous, Fit):
        fit = inference_of(previous)
        return None if fit.prior is None else StatedPrior.of(fit.prior, fit.model.parameters.units)
    if isinstance(previous, (Record, DiscriminationRecord)):
        fields = facts_of(previous).prior
        return None if fields is None else StatedPrior(**fields)
    return None


def prior_of_call(
    of_problem: ParameterPrior | None, previous: RunsLike | None, parameters: Parameters
) -> ParameterPrior | None:
    """Return the one prior that counts. If the problem and the earlier runs have one each, they must be the same."""
    if isinstance(previous, Mapping):  # Each rig's runs may bring one.
        _require_one_prior(previous, parameters)
        for source in previous.values():
            of_problem = prior_of_call(of_problem, source, parameters)
        return of_problem
    stated = prior_of_previous(previous)
    if stated is None:
        return of_problem
    brought = stated.over(parameters, EARLIER)
    if of_problem is None:
        return brought
    if differing := _differing_parameters(of_problem, brought):
        raise InputError(
            f"{EARLIER} was made with another prior on {listing(differing)} than this problem has, and only one can "
            "count. Leave out the problem's prior=, or pass a table of the runs as previous=."
        )
    return of_problem


def _require_one_prior(by_rig: Mapping[str, RunsLike], parameters: Parameters) -> None:
    """Raise if the fits or plans of two rigs were made with different priors."""
    stated = {rig: prior_of_previous(source) for rig, source in by_rig.items()}
    priors = {rig: prior.over(parameters, EARLIER) for rig, prior in stated.items() if prior is not None}
    for one, other in pairwise(priors):
        if differing := _differing_parameters(priors[one], priors[other]):
            raise InputError(
                f"In {EARLIER}, the priors of the rigs {one} and {other} differ on {listing(differing)}, and only one "
                "can count. Give the problem one prior= for all rigs, and pass tables of the runs as previous=."
            )


def _differing_parameters(one: ParameterPrior, other: ParameterPrior) -> list[str]:
    """Return the parameters of which two priors say something different."""
    differs = (one.covered != other.covered) | (one.is_logarithmic != other.is_logarithmic)
    if differs.any():
        return list(compress(one.names, differs))
    covered = one.covered
    spreads = one.deviations[covered]
    shifts = (one.mean - other.mean)[covered] / np.where(one.is_logarithmic, one.mean, 1.0)[covered] / spreads
    changes = (one.root @ one.root.T - other.root @ other.root.T) / np.outer(spreads, spreads)
    differs[covered] = (np.abs(shifts) > _SAME_PRIOR) | (np.abs(changes) > _SAME_PRIOR).any(axis=1)
    return list(compress(one.names, differs))


def prior_root(prior: ParameterPrior, parameters: Parameters, theta: Array, scenario: int) -> Array:
    """Return rows R with RᵀR the prior's information in one scenario, on the scale of the sensitivities."""
    if without_value := list(compress(parameters.names, prior.is_logarithmic & np.isnan(theta))):
        raise InputError(
            f"What a prior with factor= tells depends on the value of {listing(without_value)}, which a problem "
            "from_jacobians does not know. Use sd=, with about the value times ln(factor) / 2."
        )
    prior.require_possible(theta, f"its value in scenario {scenario}" if scenario else "its nominal value")
    root = prior.jacobian(theta)
    return root * theta if parameters.relative else root
