"""The least-squares estimate: local descents from one start or several, and checks of the lowest minimum.

Where the starts that the user asked for reach no sound minimum, further ones are tried within a budget of work. These
are called rescues. Weights that depend on the fit are renewed by `reweighting` or `alternation` before the checks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import ModelError, listing
from ..models.evaluator import Fittable
from ..models.parameter_sets import sets_per_batch
from ..models.rigs.stacked import StackedRigs, idle_parameters
from ..sensitivities.evaluation import Evaluation, Status
from ..sweep.audit import Audit, sample_of
from ..sweep.job import compute
from ..work import WorkBudget
from .alternation import alternate, renew_first_weights, without_wild_readings
from .bounds import Bounds
from .descent import MOST_ROUNDS
from .effects_misfit import EffectsMisfit
from .generalised_misfit import GeneralisedMisfit, MixedTrial
from .linearised import Linearised
from .measurements import Measurements
from .misfit import FailedRow, Misfit, Trial
from .multistart import are_equally_low, multistart, solved_starts, twin_of
from .plateaus import starts_with_effect
from .proximal_bundle import kinked_parameters, minimise
from .reweighting import Reweighted, reweight
from .saddles import check_second_order
from .side_by_side import descend_side_by_side
from .specification import FitSpecification, FitWeights
from .time_limit import TimeLimit

#: The number of seeded starts that are tried unasked where the first finds no minimum, or cannot be solved.
RESCUES = 8
#: Each of those gets this many rounds of the trust region. Only the best is then followed to its end.
_ROUNDS_OF_A_RESCUE = 3
#: Fewer descents than this do not repay the threads and the larger tables with which they run side by side.
_FEWEST_SIDE_BY_SIDE = 3
#: At most this many run side by side, each in a thread. The fixed cost of a solve is a trifle beside so many.
_MOST_SIDE_BY_SIDE = 32
#: Each stage of the rescue may take this many times the work of a start that was asked for.
_RESCUE_SHARE = 2
#: It gets at least this much work, which is a few seconds' worth.
_LEAST_RESCUE = 5e6
#: Where the model fails at the nominal values, a change by this share shows whether it fails only just there.
_SMALL_PERTURBATION = 1e-3
#: Where parameters cannot be told apart, a change by this share shows whether only a symmetric start made them so.
_LARGE_PERTURBATION = 0.2
#: A fit steps off at most this many saddles.
_MOST_SADDLES = 5
#: Two solves have found the same roots if they differ by less than this share of one residual.
_SAME_ROOTS = 1e-3
#: A message on a stalled search names the parameters whose relative step is at least this share of the largest.
_STILL_MOVING = 0.1
#: In that relative step, a parameter near zero counts as this share of its typical size.
_NEAR_ZERO = 1e-6
#: The model is tried at this share of the step, to see whether a failure has stopped the search.
_JUST_AHEAD = 1e-3


@dataclass(frozen=True)
class Estimate:
    """The best point of a fit, and what its checks have shown."""

    #: The problem, linearised at that point.
    local: Linearised
    #: The outputs whose noise gave the weights.
    weighed_at: Array
    #: Why the point is no minimum, in words for the user. None if it is one.
    shortfall: str | None
    #: Whether the Jacobian there gives standard errors, as it may despite a shortfall.
    has_errors: bool
    #: How many starts led to it, and how many were tried. Rescues do not count.
    starts: tuple[int, int]
    #: The first row whose run breaks a limit of the model at the estimates, and how.
    broken_limit: tuple[int, str] | None = None
    #: Whether each continuation had to begin with the full search for roots, to keep to the model's own.
    searches_first: bool = False
    #: The parameters in which the minimum lies on a kink. Their derivatives are a mean of those on its sides.
    on_kink: tuple[str, ...] = ()
    #: Whether the rescues ran out of work.
    is_cut_short: bool = False
    #: The other weights of a fit that is not a plain one.
    weights: FitWeights | None = None
    #: The parameters of a separate minimum that is as low, if a start has found one.
    twin: tuple[float, ...] | None = None


def as_fitted(model: Fittable, bounds: Bounds) -> Fittable:
    """Return the model as a fit solves it: across its variables' bounds, and with no sensitivity to held parameters."""
    return model.for_made_runs().holding(~bounds.movable)


def misfit_for(
    model: Fittable,
    data: Measurements,
    specification: FitSpecification | None,
    searches_first: bool,
    tick: Callable[[int], object] | None = None,
) -> Misfit:
    """Return the least-squares problem with its stated weights. A plain fit has no `specification`."""
    if specification is None:
        return Misfit(model, data, searches_first, tick)
    kind = EffectsMisfit if specification.sources.stated.levels.effects else GeneralisedMisfit
    return kind(model, data, specification, searches_first, tick)


def estimate(
    model: Fittable,
    data: Measurements,
    bounds: Bounds,
    starts: int,
    tick: Callable[[int], object],
    limit: TimeLimit,
    specification: FitSpecification | None = None,
) -> Estimate:
    """Return the least-squares estimate from this many `starts`. `tick` advances a progress bar.

    A search continues the model's roots from solve to solve, which is quick but may stray to another branch. So its
    result counts only if an ordinary solve at the estimates finds the same roots. If that finds others, the search is
    repeated once with continuations that begin on the ordinary branch.
    """
    model = as_fitted(model, bounds)
    for searches_first in (False, True):
        misfit = misfit_for(model, data, specification, searches_first, tick)
        best = replace(_MinimumSearch(misfit, bounds, limit).run(starts), searches_first=searches_first)
        if isinstance(misfit, GeneralisedMisfit):
            best = replace(best, weights=misfit.weights)
            misfit.begin_from(best.local.trial)
        if limit.was_reached and best.shortfall is not None:
            return best

        fitted = best.local.trial
        # A fit that has failed anyway is not worth the slowest searches for a root.
        work = math.inf if best.shortfall is None else _LEAST_RESCUE
        with limit.of_checks, WorkBudget(work) as budget:
            result = misfit.solve_ordinarily(fitted.theta)
        if budget.has_run_out:
            return best
        if limit.of_checks.has_run_out:
            return replace(best, shortfall=limit.shortfall, has_errors=False)
        ordinary = misfit.trial_from_solve(fitted.theta, result)
        if ordinary is not None and _has_same_roots(best.local, ordinary, misfit):
            return _with_kinks_and_limits(best, misfit, ordinary, result)
        if limit.of_search.is_spent:
            break
    return replace(best, shortfall=_describe_other_roots(misfit, fitted, ordinary), has_errors=False)


def _has_same_roots(local: Linearised, other: Trial, misfit: Misfit) -> bool:
    return bool(misfit.miss_of_jacobian(local.trial, other) <= _SAME_ROOTS * local.scatter + local.error)


def _with_kinks_and_limits(best: Estimate, misfit: Misfit, ordinary: Trial, result: Evaluation) -> Estimate:
    """Add the kinks and the broken limits that the `ordinary` solve at the estimates shows, whose `result` is given."""
    is_kinked = kinked_parameters(best.local.trial, ordinary) & ~best.local.silent & best.has_errors
    best = replace(best, on_kink=tuple(compress(misfit.model.parameters.names, is_kinked)))
    experiment_ids = misfit.data.experiment_ids
    broken_rows = np.flatnonzero(result.status[experiment_ids] == Status.BREAKS_LIMIT)
    if not len(broken_rows):
        return best
    row = int(broken_rows[0])
    return replace(best, broken_limit=(row, result.reasons[experiment_ids[row]]))


def _describe_other_roots(misfit: Misfit, fitted: Trial, ordinary: Trial | None) -> str:
    """Return the shortfall of a fit whose roots the `ordinary` solve at the estimates does not find."""
    if ordinary is None:
        row, reason = misfit.last_failure
        return f"at the estimates, the run in {misfit.data.where(row)} {reason}"
    differences = np.abs(ordinary.outputs - fitted.outputs) / misfit.noise.deviations(misfit.weighed_at)
    row = int(differences.max(axis=1).argmax())
    return (
        f"the model has several steady states for {misfit.data.where(row)}, and its own values lead to another than "
        "the one that was fitted. Set the parameters and the variables of the Pyomo model near the estimates and the "
        "measured state, and declare it again. If that row lies where the state jumps, as at ignition, leave it out"
    )


def _mismatch(model: Fittable, experiments: pd.DataFrame) -> str | None:
    """Return what an audit of a sample of the experiments finds wrong at the model's nominal values, if anything."""
    thetas = model.parameters.nominal[None]
    points = experiments.iloc[sample_of(np.ones(len(experiments), bool))]
    return Audit(model).mismatch(points, compute(model, thetas, points).rows, thetas)


class _MinimumSearch:
    """One search for the lowest minimum of a misfit. An "end" is the point where a descent has stopped."""

    def __init__(self, misfit: Misfit, bounds: Bounds, limit: TimeLimit) -> None:
        self._misfit = misfit
        self._bounds = bounds
        self._parameters = misfit.model.parameters
        self._limit = limit
        self._nominal = bounds.clip(self._parameters.nominal)
        #: No start moves these, since no data would bring them back, and the next plan rests on their values.
        self._is_idle = idle_parameters(misfit.model)
        #: The highest rank that the Jacobian has had at any start or end.
        self._highest_rank = 0
        #: What has followed the roots to each end. A search from scratch may miss them, and takes long to do so.
        self._continuations: dict[Linearised, Callable[[Array], Evaluation]] = {}
        self._ends: list[Linearised] = []
        #: The ends from the starts that were asked for.
        self._asked_ends: list[Linearised] = []
        self._starts_tried = 1
        self._is_cut_short = False

    def run(self, starts: int) -> Estimate:
        """Search from this many starts, of which the first is the nominal one, and check the best end."""
        misfit = self._misfit
        limit = self._limit
        with WorkBudget() as meter:
            # Without one solve there is nothing to return, so no limit ends this one.
            first = misfit.at(self._nominal)
            first_failure = misfit.last_failure
            with limit.of_search:
                if isinstance(misfit, GeneralisedMisfit) and misfit.specification.is_robust and first is not None:
                    first = without_wild_readings(misfit, first)
                self._descend_from_asked_starts(first, starts)
                work = max(_RESCUE_SHARE * meter.spent / starts, _LEAST_RESCUE)
                if isinstance(misfit, GeneralisedMisfit) and misfit.specification.learns_weights and self._ends:
                    self._search_with_renewed_weights(misfit, starts)
                self._rescue(work)
        best = self._best_so_far()
        if best is None:
            raise self._cannot_start(first_failure)

        agreeing = sum(are_equally_low(end, best) for end in self._asked_ends)
        tally = (max(1, agreeing), self._starts_tried)
        if not limit.was_reached or self._is_sound(best):
            with limit.of_checks:
                twin = twin_of(best, self._asked_ends)
                return replace(self._check(best, tally), twin=None if twin is None else tuple(twin.tolist()))
        # The time is up, before the checks or during them.
        assert misfit.best is not None
        best = Linearised(misfit, misfit.best, self._bounds)
        return Estimate(best, misfit.weighed_at, limit.shortfall, has_errors=False, starts=tally)

    def _descend_from_asked_starts(self, first: Trial | None, starts: int) -> None:
        if first is not None:
            self._asked_ends.append(self._descend_from_nominal(first))
        thetas = self._seeded_starts(starts - 1)
        group_size = self._group_size(len(thetas))
        if group_size >= _FEWEST_SIDE_BY_SIDE:
            for first_start in range(0, len(thetas), group_size):
                self._descend_side_by_side(thetas[first_start : first_start + group_size])
            return
        solve = partial(self._misfit.solve_afresh, is_patient=True)
        for end in multistart(solve, thetas, self._descend):
            if end is not None:
                self._asked_ends.append(end)
            self._starts_tried += 1

    def _seeded_starts(self, count: int) -> Array:
        return np.where(self._is_idle, self._nominal, self._bounds.starts(self._nominal, count))

    def _descend_from_nominal(self, first: Trial) -> Linearised:
        """Descend from the first start, by way of the fit without deviations if that start needs unlikely ones.

        At a poor start, a run may deviate to wherever the curve happens to meet it, and then hold the parameters there.
        """
        misfit = self._misfit
        if not isinstance(misfit, EffectsMisfit) or not misfit.has_unlikely_deviation(first):
            return self._descend(first)
        plain = Misfit(misfit.model, misfit.data, searches_first=False)
        plain_start = plain.at(first.theta)
        thetas = [] if plain_start is None else [minimise(plain, plain_start, self._bounds, rounds=0).trial.theta]
        ends = [self._descend(start) for start in self._solved_starts(thetas)]
        # That fit may mislead in its turn, since it knows of no free values, prior or wild readings.
        if not ends or not self._is_sound(ends[0]) or not misfit.is_plausible(ends[0].trial):
            ends.append(self._descend(misfit.begin_from(first)))
        return self._best_of(ends)

    def _search_with_renewed_weights(self, misfit: GeneralisedMisfit, starts: int) -> None:
        """Renew the weights at the best end, and descend again. Several starts are compared anew under those."""
        best = self._best_of(self._ends)
        self._resume(best)
        renew_first_weights(misfit, best)
        self._ends = []
        self._asked_ends = []
        if starts > 1:
            self._starts_tried = 1
            self._descend_from_asked_starts(misfit.solve_afresh(self._nominal), starts)
        self._resume(best)
        self._descend(misfit.resumed_from(best.trial))

    def _group_size(self, starts: int) -> int:
        """Return how many of so many starts to descend from side by side.

        Where a model has several roots, each descent follows its own from solve to solve, which is quicker than the
        ordinary solves of a batch. Under a time limit, some finished descents are worth more than many begun ones.
        """
        model = self._misfit.model
        if not self._misfit.solves_in_batches:
            return 1
        if starts < _FEWEST_SIDE_BY_SIDE or model.has_branches or self._limit.seconds < math.inf:
            return 1
        return min(starts, _MOST_SIDE_BY_SIDE, sets_per_batch(model, self._misfit.data.experiments))

    def _descend_side_by_side(self, thetas: Array) -> None:
        """Descend from those of these starts at which the model can be solved, and record the ends."""
        starts = [trial for trial in self._misfit.at_each(list(thetas), is_patient=True) if trial is not None]
        ends = descend_side_by_side(self._misfit, starts, partial(minimise, bounds=self._bounds))
        for start, end in zip(starts, ends):
            self._record(start, end)
        self._asked_ends += ends
        self._starts_tried += len(thetas)

    def _solved_starts(self, thetas: Iterable[Array]) -> Iterator[Trial]:
        return solved_starts(self._misfit.solve_afresh, thetas)

    def _descend(self, start: Trial, rounds: int = MOST_ROUNDS) -> Linearised:
        """Descend from a start, and record and return the end."""
        end = minimise(self._misfit, start, self._bounds, rounds)
        self._record(start, end)
        return end

    def _record(self, start: Trial, end: Linearised) -> None:
        rank_at_start = Linearised(self._misfit, start, self._bounds).basis.rank
        self._continuations[end] = self._misfit.continuation
        self._highest_rank = max(self._highest_rank, rank_at_start, end.basis.rank)
        self._ends.append(end)

    def _resume(self, end: Linearised) -> None:
        """Have the next solves continue from the roots of this end."""
        self._misfit.continuation = self._continuations.get(end, self._misfit.continuation_of_best)

    def _is_sound(self, local: Linearised) -> bool:
        """Say whether a point is stationary for another reason than that a parameter has run off to a plateau.

        The sign of a plateau is a loss of rank, unless a bound has taken the parameter's effect away.
        """
        return local.is_stationary and (local.basis.rank >= self._highest_rank or bool(local.on_bound.any()))

    def _best_of(self, ends: list[Linearised]) -> Linearised:
        """Return the lowest end. Among equally low ones, that is the first that is sound, or else the first."""
        lowest = min(ends, key=lambda end: end.trial.squares)
        equals = [end for end in ends if are_equally_low(end, lowest)]
        return next(filter(self._is_sound, equals), equals[0])

    def _best_so_far(self) -> Linearised | None:
        """Return the best end, or the best trial of a descent that a budget has cut short."""
        ends = self._ends
        if (self._is_cut_short or self._limit.was_reached) and self._misfit.best is not None:
            ends = [*ends, Linearised(self._misfit, self._misfit.best, self._bounds)]
        return self._best_of(ends) if ends else None

    def _rescue(self, work: float) -> None:
        """Try other starts unasked where no sound minimum is known. Each of the three stages may take this `work`."""
        seeded = self._solved_starts(self._seeded_starts(RESCUES))
        # First, find any start at which the model can be solved.
        if not self._ends:
            start = None
            with WorkBudget(work):
                near_nominal = self._solved_starts([self._perturb(self._nominal, _SMALL_PERTURBATION)])
                start = next(near_nominal, None) or next(seeded, None)
            if start is None:
                return
            self._descend(start)

        # Second, make short descents from off any plateau or symmetry, and from the seeded starts.
        with WorkBudget(work) as budget:
            best = self._best_of(self._ends)
            if best.undetermined.any():
                restarts = starts_with_effect(self._misfit, best)
                restarts.extend(self._solved_starts([self._perturb(best.trial.theta, _LARGE_PERTURBATION)]))
                for start in restarts:
                    self._descend(start, _ROUNDS_OF_A_RESCUE)
            while not self._is_sound(self._best_of(self._ends)):
                start = next(seeded, None)
                if start is None:
                    break
                self._descend(start, _ROUNDS_OF_A_RESCUE)
        self._is_cut_short = budget.has_run_out

        # Third, follow the best of them to its end.
        unfinished = self._best_so_far()
        if unfinished is not None and not unfinished.is_stationary:
            self._resume(unfinished)
            with WorkBudget(work) as budget:
                self._ends = [self._descend(unfinished.trial)]
            self._is_cut_short |= budget.has_run_out

    def _perturb(self, theta: Array, share: float) -> Array:
        """Return `theta` with each parameter raised by up to this share, or lowered where a bound is in the way."""
        unequal_factors = np.random.default_rng(0).uniform(0.2, 1, len(theta))
        shift = share * unequal_factors * ~self._is_idle * np.where(theta == 0, 1.0, np.abs(theta))
        return self._bounds.clip(np.where(theta + shift <= self._bounds.upper, theta + shift, theta - shift))

    def _cannot_start(self, first_failure: FailedRow) -> ModelError:
        """Return the error for a model that fails at every start.

        An ordinary solve at the nominal parameters explains that better than `first_failure`, if there is time for one.
        """
        misfit = self._misfit
        model = misfit.model
        if self._limit.was_reached:
            others = "The time_limit passed before another start succeeded"
        else:
            others = "Other starts failed too"
        misfit.last_failure = first_failure
        with self._limit.of_checks, np.errstate(all="ignore"):
            misfit.trial_from_solve(self._nominal, misfit.solve_ordinarily(self._nominal))
        row, reason = misfit.last_failure
        return ModelError(
            f"The fit cannot start. At the nominal parameters, the run in {misfit.data.where(row)}, at "
            f"{model.inputs.describe(misfit.data.settings(row))}, {reason}. {others}. Check that row "
            "and its units, or start from better values with model.at({...})."
        )

    def _check(self, best: Linearised, tally: tuple[int, int]) -> Estimate:
        """Settle the weights, step off any saddle, audit a doubtful Jacobian, and return the estimate."""
        self._resume(best)
        for _ in range(_MOST_SADDLES):
            best, unsettled = self._reweight(best)
            lower_trial, doubts_jacobian = check_second_order(self._misfit, best)
            if lower_trial is None:
                break
            best = self._descend(lower_trial)
        mismatch = self._audit(best.trial.theta) if doubts_jacobian else None
        is_stuck = isinstance(best.trial, MixedTrial) and best.trial.unsettled is not None
        shortfall = mismatch or (unsettled if is_stuck else None) or self._shortfall(best) or unsettled
        has_errors = best.is_stationary and unsettled is None and mismatch is None
        return Estimate(best, self._misfit.weighed_at, shortfall, has_errors, tally, is_cut_short=self._is_cut_short)

    def _reweight(self, best: Linearised) -> Reweighted:
        """Return the minimum under weights that suit it."""
        descend = partial(self._descend, rounds=_ROUNDS_OF_A_RESCUE)
        if isinstance(self._misfit, GeneralisedMisfit):
            return alternate(self._misfit, best, descend)
        return reweight(self._misfit, best, descend)

    def _audit(self, theta: Array) -> str | None:
        """Return what an audit of some experiments finds wrong with the sensitivities at `theta`, if anything."""
        model = self._misfit.model.at(replace(self._parameters, nominal=theta, relative=False))
        experiments = self._misfit.data.experiments
        if not isinstance(model, StackedRigs):
            return _mismatch(model, experiments)
        for rig, _, table in model.split(experiments):
            mismatch = _mismatch(model.rigs[rig], table)
            if mismatch is not None:
                return f"for the rig {rig}, {mismatch}"
        return None

    def _shortfall(self, best: Linearised) -> str | None:
        """Return why the best end is no sound minimum, or None if it is one."""
        if self._is_sound(best):
            return None
        names = np.array(self._parameters.names)
        if best.is_stationary:
            has_bounds = np.isfinite(self._bounds)[:, best.undetermined].any()
            advice = "narrow the bounds to plausible values on both sides" if has_bounds else "give bounds="
            return f"{listing(names[best.undetermined])} ran off to where the data say nothing more; {advice}"

        relative_steps = np.abs(best.step) / np.maximum(np.abs(best.trial.theta), _NEAR_ZERO * best.sizes)
        moving = listing(names[relative_steps >= _STILL_MOVING * relative_steps.max()])
        just_ahead = best.trial.theta + _JUST_AHEAD * best.step / max(relative_steps.max(), 1.0)
        if self._misfit.at(best.bounds.clip(just_ahead)) is None:
            row, reason = self._misfit.last_failure
            return f"a better fit needs other values of {moving}, at which {self._misfit.data.where(row)} {reason}"
        return (
            f"the search stalled while {moving} still moved. The data may not determine so many parameters: hold "
            "one with bounds=, or try starts=20"
        )
