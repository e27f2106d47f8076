"""The scenarios of a fit: draws of its normal approximation where that holds, and else of its posterior."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from itertools import compress
from weakref import WeakKeyDictionary

import numpy as np

from ..arrays import Array
from ..errors import ModelError, UnidentifiableError, generator_of, listing, warn
from ..progress import progress
from .draws import normal_approximation
from .inference import Inference
from .parameter_notes import describe_twin
from .posterior.chain import Chain, SlowModelError
from .posterior.density import Posterior
from .posterior.normality import NormalityTest

#: The approximation serves if its distance, in standard deviations, is within so many chance errors of the draws' mean.
_CHANCE_ERRORS = 2.0
#: Within the first of these distances it serves for any count, and a 1 % tail is then right to about a third of itself.
#: Beyond the second it serves for none.
_TOLERATED = (0.1, 0.5)
#: Where the tails matter, it serves only within this distance, which keeps 1 % tails to a tenth. Very many
#: draws are for further tails, and need a smaller one.
_TOLERATED_FOR_TAILS = 0.02
#: A parameter is known only to within a factor if its logarithm has a larger error than this.
_WIDE_LOGARITHM = 0.5
#: The range has decided the draws if most fit worse than the data allow with these chances. The first is for a range
#: that the user has stated on both sides or by a prior, and the second for one that has been left open.
_MISFIT_CHANCES = (1e-3, 0.1)
#: If the model fails at more than this share of the sets beside the draws, its failures cut through the posterior.
_MOST_FAILURES = 0.005
#: Importance sampling solves so many sets, which is half of the shortest warm-up of a chain.
_WEIGHTED_DRAWS = 2048
#: Its draws serve if they are worth so many independent ones, which give a chance of 50 % to within 5 points.
_FEWEST_EFFECTIVE = 400


class _Sampler:
    """All that the draws of one fit share. None of it depends on their seed or their count."""

    def __init__(self, inference: Inference) -> None:
        local = inference.local
        self.normal = normal_approximation(inference)
        self._chain: Chain | None = None
        self._failure: str | None = None
        self._is_too_slow = False
        #: What each draw from the chain must be warned of.
        self._doubts: list[str] = []
        #: How far the `normal` approximation lies from the posterior.
        self.distance = 0.0
        if not self.normal.root.any():  # All parameters are held, or the model meets the data exactly.
            return
        self._posterior = Posterior(inference)
        self.distance = np.inf
        if not ((local.held & local.bounds.movable) | local.undetermined).any():
            test = NormalityTest(self._posterior, self.normal)
            self._choose_scale(test)
            self.distance = test.distance(self._posterior)

    def _choose_scale(self, test: NormalityTest) -> None:
        """Make the posterior flat in the logarithm of a wide, positive parameter if that makes it about normal.

        A pre-exponential factor is one. A density that is flat in it would pull the draws up its valley, by as many
        standard errors as its logarithm has. Box and Tiao (1973) choose the scale in the same way.
        """
        posterior = self._posterior
        is_wide = np.linalg.norm(self.normal.root, axis=1) > _WIDE_LOGARITHM * posterior.estimate
        is_open = np.isinf(posterior.bounds.upper) & ~posterior.covered
        rescaled = copy.copy(posterior)
        rescaled.is_log_uniform = self.normal.is_logarithmic & is_wide & is_open
        if test.distance(rescaled) <= min(_TOLERATED[1], test.distance(posterior)):
            self._posterior = rescaled

    def draw(self, count: int, seed: int, tolerance: float, tick: Callable[[int], object]) -> Array:
        """Return normal draws if those are within the `tolerance`, and else the chain's; or raise a ModelError."""
        if self.distance <= tolerance:
            return self.normal.draw(count, generator_of(seed))
        if self._chain is None and self._failure is None:
            try:
                chain = Chain(self._posterior, self.normal, tick)
                self._doubts = _doubts(self._posterior, chain)
                self._chain = chain
            except ModelError as error:
                self._failure = str(error)
                self._is_too_slow = isinstance(error, SlowModelError)
        if self._chain is None:
            raise ModelError(self._failure)
        thetas = self._chain.draw(count, generator_of(seed), tick)
        for doubt in self._doubts:
            warn(doubt)
        return thetas

    @cached_property
    def resampled(self) -> tuple[Array, float] | None:
        """Draws by importance sampling with their effective number, if they can stand in for a chain that is too slow.

        They see only what lies near the normal approximation, so that must be near the posterior.
        """
        if not self._is_too_slow or self.distance > _TOLERATED[1]:
            return None
        thetas, effective = NormalityTest(self._posterior, self.normal, _WEIGHTED_DRAWS).resampled(self._posterior)
        return (thetas, effective) if effective >= _FEWEST_EFFECTIVE else None


#: The sampler of each fit that has been asked for draws. It is kept out of the fit, and so out of its pickles.
_samplers: WeakKeyDictionary[Inference, _Sampler] = WeakKeyDictionary()


def posterior_draws(inference: Inference, count: int, seed: int) -> Array:
    """Return nearly independent draws whose tails are right, a row each; or raise a ModelError that says why not."""
    sampler = _sampler_of(inference)
    with progress(None, "Drawing scenarios", "sets") as tick:
        return sampler.draw(count, seed, min(_TOLERATED_FOR_TAILS, _CHANCE_ERRORS / np.sqrt(count)), tick)


def draws_for_chances(inference: Inference, count: int) -> Array:
    """Return the `posterior_draws`; or, with a warning, fewer and rougher ones if the model is too slow for those."""
    try:
        return posterior_draws(inference, count, seed=0)
    except ModelError:
        resampled = _samplers[inference].resampled if inference in _samplers else None
        if resampled is None:
            raise
    thetas, effective = resampled
    warn(
        f"The model is slow to solve, so this chance rests on about {round(effective, -2):,.0f} draws of the "
        f"parameters. It is right to about {100 / np.sqrt(effective):.0f} points, and may miss rare failures."
    )
    return thetas


def draw_scenarios(inference: Inference, count: int, seed: int) -> Array:
    """Return the draws of `Fit.scenarios`. Where the posterior cannot be sampled, they are normal, with a warning."""
    random = generator_of(seed)
    sampler = _sampler_of(inference)
    tolerance = float(np.clip(_CHANCE_ERRORS / np.sqrt(count), *_TOLERATED))
    try:
        with progress(None, "Drawing scenarios", "sets") as tick:
            return sampler.draw(count, seed, tolerance, tick)
    except ModelError as error:
        warn(f"{error} These scenarios are those of the linearised model, and do not show all that the data allow.")
        return sampler.normal.draw(count, random)


def _sampler_of(inference: Inference) -> _Sampler:
    """Return the fit's sampler, or raise if the fit has no distribution."""
    if inference not in _samplers:
        local = inference.local
        if (local.undetermined & np.isinf(local.bounds).any(axis=0)).any():
            undetermined = list(compress(inference.model.parameters.names, local.undetermined))
            raise UnidentifiableError(
                f"The data do not determine {listing(undetermined)}, so there is no distribution to draw from. Hold "
                "one with bounds=, bound each on both sides, give a prior=, or write the scenarios yourself.",
                undetermined,
            )
        if not inference.estimate.has_errors:
            raise ModelError(f"The fit has not converged, and so has no scenarios: {inference.estimate.shortfall}.")
        _samplers[inference] = _Sampler(inference)
    if (twin := describe_twin(inference)) is not None:
        warn(f"{twin} The draws begin at the estimates, and may leave those out. Choose one with bounds=.")
    return _samplers[inference]


def _doubts(posterior: Posterior, chain: Chain) -> list[str]:
    """Return a warning for each sign that something else than the data and the prior has shaped the chain's draws."""
    doubts = []
    is_stated = posterior.covered | np.isfinite(posterior.bounds).all(axis=0)
    chance = _MISFIT_CHANCES[0] if is_stated.all() else _MISFIT_CHANCES[1]
    if np.median(posterior.rises(chain.walkers)) > posterior.rise_exceeded_with(chance):
        doubts.append(
            "Most of these scenarios fit the data far worse than the estimates do, since a wide range of poor values "
            "outweighs the narrow one of good values. Give narrower bounds= or a prior=. Bound positive parameters "
            "below by zero, as in bounds={'k': (0, None)}, and write a rate constant at a reference temperature."
        )
    if np.isnan(posterior.rises(chain.neighbours())).mean() > _MOST_FAILURES:
        doubts.append(
            "The model cannot be solved for the data at some values of the parameters that lie among these scenarios, "
            "and the scenarios leave those out. If such values are impossible, exclude them with bounds=."
        )
    return doubts
