"""Markov chain Monte Carlo by emcee's ensemble (Foreman-Mackey, Hogg, Lang and Goodman, 2013), a batch a step.

The warm-up runs in rounds. Each fits new coordinates and a new proposal to the points of the last, so only the moves
of the last round make the draws, and those no longer adapt. Most moves are independent proposals, which forget the
past in a few steps. The others are those of differential evolution, which reach where the proposal is thin.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import compress

import numpy as np

from ...arrays import Array
from ...errors import ModelError, listing
from ...work import WorkBudget
from ..draws import TruncatedNormal
from .convergence import Mixing, is_spreading, mixing_of
from .coordinates import Coordinates
from .density import Posterior
from .proposal import Proposal

#: So many walkers share the fixed cost of a solve, and give an autocorrelation time to about a tenth.
_WALKERS = 128
#: Differential evolution needs the walkers of each half of the ensemble to span all directions, with room to spare.
_WALKERS_PER_PARAMETER = 8
#: The steps of each round. The first ones are short, since they mainly let the proposal grow.
_ROUNDS = (8, 8, 16, 32, 32, 64, 64, 128, 128, 256, 256, 512, 1024)
#: Fewer steps than this cannot show that the chains have mixed.
_FEWEST_JUDGED = 16
#: The warm-up may take this much work, which is a minute or two.
_WORK_OF_WARM_UP = 1e8
#: The coordinates and the proposal are fitted to at most so many points. They need not be the best, and must be cheap.
_MOST_FITTED = 4000
#: A neighbour of a walker lies this share of its distance from another further out. Where the model's failures cut
#: through the posterior, about one in twenty then fails.
_NUDGE = 0.25
#: Each walker has so many neighbours, which resolves a tenth of that share.
_NEIGHBOURS = 4
#: This share of the steps takes independent proposals.
_INDEPENDENT_SHARE = 0.8
#: A start without density is moved halfway to another at most so often, which leaves nothing of the distance.
_MOST_HALVINGS = 40
#: Draws lie so many autocorrelation times apart, at which their correlation is about 0.05.
_THINNING = 1.5
#: A chain that proves slower than its warm-up is prolonged so often at most. One walker far out can take two.
_MOST_PROLONGATIONS = 3
#: A parameter has run off once it is this many times its estimate and its error. A plateau gets there in a few rounds.
_RUN_OFF = 1e12

_CURE = "Give plausible bounds= on both sides or a prior=, or add runs"


class SlowModelError(ModelError):
    """The warm-up has spent its budget of work."""


class Chain:
    """An ensemble that has converged. Its warm-up has a seed of its own, and drawing does not change it."""

    def __init__(self, posterior: Posterior, start: TruncatedNormal, tick: Callable[[int], object]) -> None:
        """Warm up from the approximation `start`, or raise a ModelError. `tick` counts the sets that are solved."""
        self._posterior = posterior
        self._movable = posterior.bounds.movable
        self._names = list(compress(posterior.names, self._movable))
        sizes = np.abs(posterior.estimate) + np.linalg.norm(start.root, axis=1)
        self._farthest = _RUN_OFF * sizes[self._movable]
        #: That of the last round, if one has been finished.
        self._mixing: Mixing | None = None
        has_converged = False
        with WorkBudget(_WORK_OF_WARM_UP) as budget, np.errstate(all="ignore"):
            has_converged = self._warm_up(start, tick)
        if budget.has_run_out:
            raise SlowModelError(str(self._unconverged(self._mixing)))
        if not has_converged:
            raise self._unconverged(self._mixing)

    def _warm_up(self, start: TruncatedNormal, tick: Callable[[int], object]) -> bool:
        """Run rounds until the chains have converged, and say whether they have."""
        random = np.random.default_rng(0)
        self._walkers = self._first_walkers(start, random)
        lower, upper = self._posterior.bounds
        estimate = self._posterior.estimate[self._movable]
        root = start.root[self._movable]
        sample = self._walkers
        for steps in _ROUNDS:
            fitted = random.permutation(sample)[:_MOST_FITTED]
            self._coordinates = Coordinates.fitted_to(fitted, lower[self._movable], upper[self._movable])
            self._proposal = Proposal(fitted, self._coordinates, estimate, root, self._posterior.freedom)
            chain = self._advance(self._walkers, steps, random, tick)
            self._walkers = chain[-1]
            self._mixing = mixing_of(chain)
            earlier = sample
            sample = chain[steps // 2 :].reshape(-1, len(self._names))
            if steps >= _FEWEST_JUDGED and self._mixing.has_mixed and not is_spreading(earlier, sample):
                return True
        return False

    def _first_walkers(self, start: TruncatedNormal, random: np.random.Generator) -> Array:
        """Return draws of the approximation. One without density moves towards a draw that has, or the estimates."""
        posterior = self._posterior
        thetas = start.draw(max(_WALKERS, _WALKERS_PER_PARAMETER * len(self._names)), random)
        thetas = np.where(np.isfinite(thetas), thetas, posterior.estimate)
        is_lost = np.ones(len(thetas), bool)
        for _ in range(_MOST_HALVINGS):
            is_lost[is_lost] = np.isinf(posterior.log_densities(thetas[is_lost]))
            if not is_lost.any():
                return thetas[:, self._movable]
            targets = random.choice(np.vstack([posterior.estimate, thetas[~is_lost]]), is_lost.sum())
            thetas[is_lost] = (thetas[is_lost] + targets) / 2
        raise ModelError(
            "The model fails right beside the estimates, so the scenarios cannot follow the data. Give bounds= within "
            "which it can be solved."
        )

    def _advance(self, walkers: Array, steps: int, random: np.random.Generator, tick: Callable[[int], object]) -> Array:
        """Return the movable parameters after each step, as (steps, walkers, parameters)."""
        import emcee

        coordinates = self._coordinates

        def log_densities(points: Array) -> Array:
            tick(len(points))
            thetas = coordinates.parameters(points)
            logarithms = self._posterior.log_densities(self._completed(thetas)) + coordinates.log_volumes(thetas)
            return np.where(np.isnan(logarithms), -np.inf, logarithms)

        moves = [
            (emcee.moves.MHMove(self._proposal.propose), _INDEPENDENT_SHARE),
            (emcee.moves.DEMove(), 1 - _INDEPENDENT_SHARE),
        ]
        sampler = emcee.EnsembleSampler(*walkers.shape, log_densities, moves=moves, vectorize=True)
        # emcee's own wrapper prints a traceback for all that passes through it, as a spent budget or Ctrl-C does.
        sampler.log_prob_fn = log_densities
        seeded = np.random.RandomState(random.integers(2**32))
        state = emcee.State(coordinates.of(walkers), random_state=seeded.get_state())
        sampler.run_mcmc(state, steps, skip_initial_state_check=True)
        chain = coordinates.parameters(sampler.get_chain())
        if run_off := list(compress(self._names, (np.abs(chain) > self._farthest).any(axis=(0, 1)))):
            raise ModelError(
                f"The data set no limit to {listing(run_off)}: they allow values a trillion times the estimate, so "
                f"there is no distribution to draw from. {_CURE}. Write a rate constant at a reference temperature."
            )
        return chain

    def _completed(self, values: Array) -> Array:
        """Return all parameters, for rows of the movable ones."""
        thetas = np.tile(self._posterior.estimate, (len(values), 1))
        thetas[:, self._movable] = values
        return thetas

    @property
    def walkers(self) -> Array:
        """The ensemble at the end of the warm-up, with all parameters."""
        return self._completed(self._walkers)

    def neighbours(self) -> Array:
        """Return sets of parameters right beside the walkers, whatever their density."""
        points = self._coordinates.of(self._walkers)
        nudged = [points + _NUDGE * (points - np.roll(points, 1 + shift, axis=0)) for shift in range(_NEIGHBOURS)]
        return self._completed(self._coordinates.parameters(np.vstack(nudged)))

    def draw(self, count: int, random: np.random.Generator, tick: Callable[[int], object]) -> Array:
        """Return nearly independent draws of all parameters, or raise a ModelError.

        A long chain may find a tail that the warm-up has missed. So it is judged too, and prolonged if it is slower.
        """
        assert self._mixing is not None
        spacing = _spacing(self._mixing)
        kept_steps = math.ceil(count / len(self._walkers))
        with np.errstate(all="ignore"):
            # Two spacings part the draws of different seeds, which all begin with the same walkers.
            walkers = self._advance(self._walkers, 2 * spacing, random, tick)[-1]
            chain = self._advance(walkers, 2 * math.ceil(kept_steps * spacing / 2), random, tick)
            for prolongations in range(_MOST_PROLONGATIONS + 1 if len(chain) >= _FEWEST_JUDGED else 0):
                mixing = mixing_of(chain)
                if _spacing(mixing) <= spacing or (prolongations and mixing.has_mixed):
                    break
                if prolongations == _MOST_PROLONGATIONS:
                    if mixing.times.max() > spacing:
                        raise self._unconverged(mixing)
                    break
                spacing = _spacing(mixing)
                further_steps = 2 * math.ceil(kept_steps * spacing / 2) - len(chain)
                chain = np.concatenate([chain, self._advance(chain[-1], max(further_steps, 2), random, tick)])
        draws = chain[::-spacing].reshape(-1, len(self._names))
        return self._posterior.bounds.clip(self._completed(random.permutation(draws)[:count]))

    def _unconverged(self, mixing: Mixing | None) -> ModelError:
        """Return the error for chains that have not converged."""
        found = ""
        if mixing is not None:
            found = f" R-hat is {mixing.r_hat.max():.2f} for {self._names[mixing.r_hat.argmax()]}."
        return ModelError(
            f"The sampler of the scenarios has not converged within its budget of work.{found} The model is slow to "
            f"solve, or the data leave a long curved valley, a plateau, several minima or a very uncertain noise. "
            f"{_CURE}."
        )


def _spacing(mixing: Mixing) -> int:
    """Return the number of steps between two draws."""
    return math.ceil(_THINNING * mixing.times.max())
