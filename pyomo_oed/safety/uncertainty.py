"""Draws of all that is uncertain in a run: the parameters, and the deviations of its random effects.

As far as they can be, the draws are a scrambled Sobol sequence (Sobol 1967; Owen 1995). With a few uncertain quantities
that estimates a chance far better than independent draws do, and with many it is no worse.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from ..arrays import Array, Ids, Mask
from ..components.units import conversion
from ..errors import InputError, listing
from ..fitting.diagnosis.driver import REJECTED, diagnose
from ..fitting.inference import Inference
from ..fitting.parameter_notes import describe_twin
from ..fitting.rig_parts import parts_of
from ..fitting.scenarios import posterior_draws
from ..fitting.sizes import SizeStatus, sizes_of
from ..models.effects import Effect, Target
from ..models.parameters import Parameters
from ..models.prior import ParameterPrior

#: Draws beyond the parameters' bounds are dropped, from a sequence that is up to this many times as long.
_MOST_SURPLUS = 64
#: The Sobol sequence has this many bits, and half of the last one keeps it off zero, where the normal quantile is −∞.
_BITS = 30


@dataclass(frozen=True)
class Draws:
    """Values of the parameters and of a run's deviations, with a row for each draw."""

    thetas: Array
    deviations: Array
    #: The probability of each draw. Over a whole sample they sum to one.
    weights: Array

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, which: Ids | Mask | slice) -> Draws:
        return Draws(self.thetas[which], self.deviations[which], self.weights[which])

    @staticmethod
    def joined(parts: Sequence[Draws]) -> Draws:
        """Return the draws of all parts, one after another."""
        return parts[0].with_values(np.vstack([part.values for part in parts]))

    @property
    def values(self) -> Array:
        """The parameters and then the deviations."""
        return np.hstack([self.thetas, self.deviations])

    def with_values(self, values: Array) -> Draws:
        """Return other draws of the same quantities, which have no probability."""
        thetas, deviations = np.split(values, [self.thetas.shape[1]], axis=1)
        return Draws(thetas, deviations, np.zeros(len(values)))


class Distribution(Protocol):
    """What is known of the parameters."""

    @property
    def name(self) -> str:
        """What a summary calls it."""

    @property
    def varies(self) -> Mask:
        """Which parameters it makes uncertain."""

    @property
    def dimension(self) -> int:
        """The number of uniform variables from which a draw is made."""

    @property
    def doubt(self) -> str | None:
        """A warning, if there is reason to think that the parameters are less well known than it says."""

    def draw(self, uniform: Array, seed: int) -> Array:
        """Return a row of all parameters for each row of `uniform`. It is NaN where that gives no valid draw."""


@dataclass(frozen=True)
class PriorDistribution:
    """A prior, cut off at the bounds that the model gives its parameters."""

    prior: ParameterPrior
    parameters: Parameters
    name = "the prior"
    doubt = None

    @property
    def varies(self) -> Mask:
        return self.prior.covered

    @property
    def dimension(self) -> int:
        return len(self.prior.root)

    def draw(self, uniform: Array, seed: int) -> Array:
        thetas = np.tile(self.parameters.nominal, (len(uniform), 1))
        thetas[:, self.varies] = self.prior.from_standard_normal(special.ndtri(uniform))
        if self.parameters.bounds is not None:
            lower, upper = self.parameters.bounds
            thetas[(((thetas < lower) | (thetas > upper)) & self.varies).any(axis=1)] = np.nan
        return thetas


@dataclass(frozen=True)
class FitDistribution:
    """What the data of a fit allow. Its model may be another one, which shares parameters by name."""

    fit: Inference
    parameters: Parameters
    #: The rig whose parameters those are, if the problem has several.
    rig: str | None = None
    name = "the fit"
    dimension = 0

    @cached_property
    def doubt(self) -> str | None:
        if (twin := describe_twin(self.fit)) is not None:
            return f"The fit in under= is not the only one. {twin} The chances may leave those out."
        diagnosis = diagnose(self.fit)
        if not (diagnosis.p_value < REJECTED or diagnosis.form_p_value < REJECTED):
            return None
        return (
            "The fit in under= has failed its own test, so its errors may be too small, and the real chances of "
            "breaking a limit far higher. Print the fit, and mend the model or its noise as that advises."
        )

    @property
    def varies(self) -> Mask:
        lower, upper = self.fit.local.bounds
        fitted = np.array(self.fit.model.parameters.names)[lower < upper]
        return np.isin(self.parameters.names, fitted)

    def estimated_sizes(self) -> dict[Hashable, tuple[float, float]]:
        """Return the size of each random effect that the fit has estimated, with its degrees of freedom."""
        parts = parts_of(self.fit)
        fit = self.fit if parts is None or self.rig is None else parts.get(self.rig)
        if fit is None:  # It has no data of this rig.
            return {}
        effects = fit.sources.stated.levels.effects
        estimated = {}
        for size in sizes_of(fit):
            if size.source.effect is None or size.status in (SizeStatus.STATED, SizeStatus.FREE):
                continue
            if size.status is SizeStatus.UNDETERMINED:
                raise InputError(
                    f"The fit in under= cannot tell how much {size.label} varies, so no chance of breaking a limit can "
                    "be given. Fit more runs, or state that size and leave out estimate_noise=."
                )
            # A size that is hardly told from zero has next to no degrees of freedom, but its upper limit holds.
            is_weak = size.status is SizeStatus.ZERO or size.freedom < 1
            identity = _identity(effects[size.source.effect])
            estimated[identity] = (size.upper, np.inf) if is_weak else (size.size, size.freedom)
        return estimated

    def draw(self, uniform: Array, seed: int) -> Array:
        fitted = self.fit.model.parameters
        drawn = posterior_draws(self.fit, len(uniform), seed)
        thetas = np.tile(self.parameters.nominal, (len(uniform), 1))
        for name, values in zip(fitted.names, drawn.T):
            if name in self.parameters.names:
                offset, factor = conversion(fitted.units.get(name), self.parameters.units.get(name))
                thetas[:, self.parameters.names.index(name)] = offset + factor * values
        return thetas


@dataclass(frozen=True)
class DiscreteDistribution:
    """Some scenarios with their probabilities."""

    thetas: Array
    probabilities: Array
    name: str
    dimension = 1
    doubt = None

    @property
    def varies(self) -> Mask:
        return np.asarray(np.ptp(self.thetas, axis=0) > 0)

    def draw(self, uniform: Array, seed: int) -> Array:
        return self.thetas[np.searchsorted(np.cumsum(self.probabilities)[:-1], uniform[:, 0])]


@dataclass(frozen=True)
class MarginalDistribution:
    """What a distribution says of some of its parameters."""

    whole: Distribution
    positions: Ids

    @property
    def name(self) -> str:
        return self.whole.name

    @property
    def varies(self) -> Mask:
        return self.whole.varies[self.positions]

    @property
    def dimension(self) -> int:
        return self.whole.dimension

    @property
    def doubt(self) -> str | None:
        return self.whole.doubt

    def draw(self, uniform: Array, seed: int) -> Array:
        return self.whole.draw(uniform, seed)[:, self.positions]


def marginal(distribution: Distribution | None, whole: Parameters, own: Parameters, rig: str) -> Distribution | None:
    """Return what a distribution of the `whole` of a JointModel's parameters says of one rig's `own`."""
    positions = np.array([whole.names.index(name) for name in own.names])
    if isinstance(distribution, DiscreteDistribution):
        return replace(distribution, thetas=distribution.thetas[:, positions])
    if isinstance(distribution, FitDistribution):
        return replace(distribution, parameters=own, rig=rig)
    return None if distribution is None else MarginalDistribution(distribution, positions)


def drawn_effects(effects: Sequence[Effect]) -> tuple[Effect, ...]:
    """Return the random effects that have a distribution."""
    return tuple(effect for effect in effects if not effect.is_free)


class Uncertainty:
    """The joint distribution of the parameters and of a run's deviations, which are independent of them."""

    def __init__(self, parameters: Parameters, distribution: Distribution | None, effects: Sequence[Effect]) -> None:
        """Without a `distribution`, the parameters are known."""
        if free := [effect.name for effect in effects if effect.is_free and effect.target is not Target.OUTPUT]:
            raise InputError(
                f"RandomEffect(math.inf) says that nothing is known of {listing(free)}, so no chance of breaking a "
                "limit can be given. Give that effect a finite size."
            )
        self._parameters = parameters
        fitted = distribution.estimated_sizes() if isinstance(distribution, FitDistribution) else {}
        sizes = [fitted.get(_identity(effect), (effect.size, np.inf)) for effect in drawn_effects(effects)]
        #: The scale of each deviation's t distribution, and its degrees of freedom, which may be infinite.
        self._sizes, self._freedoms = np.reshape(sizes, (-1, 2)).T
        self._effects = effects
        #: Whether nothing at all is uncertain.
        self.is_certain = distribution is None and not len(self._sizes)
        self._has_distribution = distribution is not None
        self._distribution = distribution or DiscreteDistribution(parameters.nominal[None], np.ones(1), "")

    @property
    def is_exact(self) -> bool:
        """Whether its draws are the whole distribution, so that chances have no sampling error."""
        return isinstance(self._distribution, DiscreteDistribution) and not len(self._sizes)

    @property
    def name(self) -> str:
        """What the chances rest on, in words."""
        parts = [self._distribution.name] if self._has_distribution else []
        if len(self._sizes):
            parts.append("the random effects")
        return " and ".join(parts)

    @property
    def doubt(self) -> str | None:
        """A warning, if the chances may be understated."""
        return self._distribution.doubt

    @property
    def taken_as_known(self) -> list[str]:
        """The parameters and the free effects that no draw varies."""
        held = [name for name, varies in zip(self._parameters.names, self._distribution.varies) if not varies]
        return held + [f"the offset of {effect.name}" for effect in self._effects if effect.is_free]

    def draws(self, count: int, seed: int) -> Draws:
        """Return so many draws, or all scenarios if it `is_exact`."""
        distribution = self._distribution
        if self.is_exact:
            assert isinstance(distribution, DiscreteDistribution)
            return Draws(distribution.thetas, np.zeros((len(distribution.thetas), 0)), distribution.probabilities)
        for surplus in (1, _MOST_SURPLUS // 8, _MOST_SURPLUS):
            uniform = _sobol(surplus * count, distribution.dimension + len(self._sizes), seed)
            for_parameters, for_effects = np.split(uniform, [distribution.dimension], axis=1)
            thetas = distribution.draw(for_parameters, seed)
            kept = np.flatnonzero(~np.isnan(thetas).any(axis=1))[:count]
            if len(kept) == count:
                return Draws(thetas[kept], self._deviations(for_effects[kept]), np.full(count, 1 / count))
        raise InputError(
            "Next to all of the prior lies beyond the bounds that the model gives its parameters. Check its means and "
            "their units."
        )

    def _deviations(self, uniform: Array) -> Array:
        """Return the deviations at these quantiles."""
        standard = special.ndtri(uniform)
        is_estimated = np.isfinite(self._freedoms)
        standard[:, is_estimated] = special.stdtrit(self._freedoms[is_estimated], uniform[:, is_estimated])
        return np.asarray(self._sizes * standard)


def _identity(effect: Effect) -> Hashable:
    """Return what tells an effect from the others, whatever its size."""
    return effect.name, effect.target, effect.is_relative, effect.per


def _sobol(count: int, dimension: int, seed: int) -> Array:
    """Return the first points of a scrambled Sobol sequence, strictly inside the unit cube."""
    from scipy.stats import qmc

    if not dimension:
        return np.zeros((count, 0))
    sequence = qmc.Sobol(dimension, bits=_BITS, seed=np.random.default_rng(seed))
    return np.asarray(sequence.random_base2(math.ceil(math.log2(count)))[:count] + 0.5 ** (_BITS + 1))
