"""Plans a campaign's next runs from all that is known: the fit, the runs that are pending, and those that failed."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..criteria.base import Criterion
from ..criteria.cvar import Robust
from ..criteria.determinant import DOptimal
from ..criteria.lack_of_fit import LackOfFit
from ..errors import InfeasibleError, ModelError, UnidentifiableError, warn, withheld_warnings
from ..models.effects import RUN
from ..problem.design_problem import DesignProblem
from ..problem.earlier import RunsLike, Stages
from ..problem.goal_answer import without_forecast
from ..results.record import facts_of, spending_of
from ..results.result import Result
from ..safety.safest import NoSafeRunError
from ..spaces.budget import Budget
from ..sweep.sensitivity_table import EmptySpaceError
from .failures import Caution
from .gaps import criterion_for_gaps
from .policy import Policy
from .problems import Problems
from .progress import Outcome, Standing
from .tally import Purpose, budget_keys

_logger = logging.getLogger(__name__)

#: A goal is given up if the best of all runs that remain would leave an error this many times the allowed one. The
#: margin is for the estimates, on which that forecast rests.
_HOPELESS = 1.5
#: Up to so many failed runs, or this share of all, a campaign goes nearer to those if its goal needs that.
_TOLERATED_FAILURES = 8
_TOLERATED_LOSS = 0.25
#: The forecast needs only a rough optimum, since it uses the proven bound.
_FORECAST_EFFICIENCY = 0.9


class Batch(NamedTuple):
    """The next runs."""

    #: Their rows, with numbers that only tell the runs apart.
    sheet: pd.DataFrame
    #: What each run is for, in the order of the sheet.
    purposes: list[Purpose]
    #: What they cost in all, by the key of each budget.
    spent: dict[str, float]
    #: What their plans would have warned of.
    warnings: list[str]


class NoPlanError(Exception):
    """No further runs can be planned, or none would help."""

    def __init__(self, outcome: Outcome, reason: str) -> None:
        super().__init__(reason)
        self.standing = Standing(outcome, reason)


class Planner:
    """Plans batches for one state of a campaign, and keeps the problems and the batches that it has made."""

    def __init__(self, policy: Policy, problems: Problems, pending: pd.DataFrame) -> None:
        self._policy = policy
        self._settings = policy.settings
        self._problems = problems
        self._pending = pending
        self._batches: dict[int, Batch] = {}

    def batch(self, runs: int) -> Batch:
        """Return the next runs, with as much caution as leaves the goal in reach. Raise NoPlanError if none does."""
        if runs not in self._batches:
            self._batches[runs] = self._over_prior(runs) or self._with_most_caution(runs)
        return self._batches[runs]

    def _over_prior(self, runs: int) -> Batch | None:
        """Return a batch for the mean over the prior, unless the model fails or breaks its limits at those draws."""
        if not self._problems.averages_unasked:
            return None
        with suppress(NoPlanError, ModelError):
            batch = self._with_most_caution(runs)
            if not batch.warnings:
                return batch
        self._problems.averages_unasked = False
        return None

    def _with_most_caution(self, runs: int) -> Batch:
        *more_cautious, least_cautious = self._problems.cautions
        for caution in more_cautious:
            try:
                if not self._may_risk_more or self._forecast(caution) is None:
                    return self._batch(runs, caution)
            except NoPlanError as error:
                _logger.info("Keeping %g from the failed runs leaves no plan: %s", caution.value, error)
        try:
            return self._batch(runs, least_cautious)
        except NoPlanError as error:
            if not more_cautious or error.standing.outcome is not Outcome.OUT_OF_REACH:
                raise
            reason = f"{error} The cause may be that settings at which runs have failed are ruled out, as by a where=."
            raise NoPlanError(Outcome.OUT_OF_REACH, reason) from error.__cause__

    @property
    def _may_risk_more(self) -> bool:
        tally = self._policy.tally
        is_tolerable = len(tally.failed) <= max(_TOLERATED_FAILURES, _TOLERATED_LOSS * tally.back)
        return is_tolerable or self._problems.are_failures_sporadic

    def hopelessness(self) -> Standing | None:
        """Return why the runs that remain cannot meet the goal, if that is clear already."""
        cautions = self._problems.cautions
        if self._may_risk_more:
            return self._forecast(cautions[-1])
        for caution in cautions:
            with suppress(NoPlanError):
                standing = self._forecast(caution)
                if standing is None:
                    return None
                return standing._replace(reason=f"{standing.reason} That leaves out the region in which runs fail.")
        return None

    def _forecast(self, caution: Caution) -> Standing | None:
        """Solve for all runs that remain, unless runs like the present ones would do."""
        policy = self._policy
        evidence = policy.evidence
        most_runs = self._settings.most_runs
        remaining = most_runs - policy.tally.committed
        extrapolated = evidence.ratio * np.sqrt(len(policy.tally.measured) / most_runs) if evidence.is_usable else 0
        if not policy.is_tested or extrapolated < _HOPELESS or remaining < 1:
            return None
        with _as_standing(), without_forecast(), withheld_warnings():
            best = self._problems.problem(caution).solve(
                self._settings.goal, previous=self._previous([]), runs=remaining, efficiency=_FORECAST_EFFICIENCY
            )
        least = np.sqrt(best.value * best.efficiency / facts_of(best).all_runs)
        if least < _HOPELESS:
            return None
        return Standing(
            Outcome.OUT_OF_REACH,
            f"{policy.lack()} Even the best {remaining:,} further runs, which would reach the limit of {most_runs:,}, "
            f"would leave an error at {least:.2g} times the allowed one or more. Raise max_runs=, relax the goal, "
            "widen the space, or measure more precisely.",
        )

    def _batch(self, runs: int, caution: Caution) -> Batch:
        """Plan the runs of each purpose in turn, each beside all before them, and shuffle them together."""
        purposes = self._policy.purposes(runs)
        if self._settings.problem_options["blocks"] is not None:  # A block is planned as a whole.
            purposes = {max(purposes, key=purposes.__getitem__): runs}
        sheets: list[pd.DataFrame] = []
        purpose_of: dict[int, Purpose] = {}
        spent = dict.fromkeys(budget_keys(self._settings.budgets), 0.0)
        with _as_standing(), without_forecast(), withheld_warnings() as warnings:
            for purpose, count in purposes.items():
                try:
                    plan = self._plan(purpose, count, caution, sheets, spent)
                except _SpentError:
                    if not sheets:
                        raise
                    break
                sheet = _first_runs(plan.run_sheet(seed=self._seed), count, len(purpose_of))
                sheets.append(sheet)
                purpose_of.update(dict.fromkeys(sheet[RUN].tolist(), purpose))
                share = sheet[RUN].nunique() / plan.design["runs"].sum()
                for key, cost in dict(zip(budget_keys(self._settings.budgets), spending_of(plan))).items():
                    spent[key] += float(share * cost)
        sheet = sheets[0] if len(sheets) == 1 else _shuffled(sheets, self._seed)
        return Batch(sheet, [purpose_of[run] for run in sheet[RUN].unique()], spent, list(dict.fromkeys(warnings)))

    @property
    def _seed(self) -> int:
        """Each sheet gets an order of its own."""
        return self._settings.seed + self._policy.tally.committed

    def _plan(
        self, purpose: Purpose, runs: int, caution: Caution, before: list[pd.DataFrame], spent: dict[str, float]
    ) -> Result:
        """Return the plan by the first of the purpose's criteria that the candidates allow."""
        *preferred, last = self._criteria(purpose, runs, before)
        if purpose is Purpose.REPLICATE:
            return self._exact(self._problems.of_replicates(), last, runs, before, spent)
        problem = self._problems.problem(caution)
        for criterion in preferred:
            try:
                return self._exact(problem, criterion, runs, before, spent)
            except UnidentifiableError as error:
                _logger.info("No plan by %s: %s", criterion, error)
        return self._exact(problem, last, runs, before, spent)

    def _criteria(self, purpose: Purpose, runs: int, before: list[pd.DataFrame]) -> list[Criterion]:
        """Runs for the goal alone may leave other parameters open, so those are first pinned down roughly."""
        settings = self._settings
        if purpose is Purpose.GAP:
            tables = [*self._problems.tables, self._pending, *before]
            return [criterion_for_gaps(settings.sites, tables, runs), LackOfFit(), settings.goal]
        if purpose is Purpose.CHECK:
            return [LackOfFit(), settings.goal]
        if settings.criterion is not None:
            return [settings.criterion]
        return [settings.goal] if self._policy.evidence.is_determined else [DOptimal(), settings.goal]

    def _exact(
        self,
        problem: DesignProblem,
        criterion: Criterion,
        runs: int,
        before: list[pd.DataFrame],
        spent: dict[str, float],
    ) -> Result:
        """Return a plan of so many runs if there is one.

        Otherwise it has fewer, if that is all that the options allow; or more, if so few cannot estimate the
        parameters, and only its first are then asked for.
        """
        settings = self._settings
        budgets = list(self._remaining_budgets(spent))
        has_total = any(budget.total is not None for budget in budgets)
        enough = settings.parameter_count * max(settings.block_sizes)
        step = math.gcd(*settings.block_sizes)
        fewer = range(runs - 1, 0, -1)
        more = range(step * (runs // step + 1), enough + 1, step)
        is_check = isinstance(criterion, LackOfFit)
        robust = None if is_check else self._problems.robust
        exact = partial(
            problem.exact,
            criterion=criterion,
            previous=self._previous(before),
            budgets=budgets,
            at_least=() if is_check else settings.at_least,
            seed=settings.seed,
            **settings.plan_options,
        )
        failures = []
        for size in (runs, *fewer, *more) if has_total else (runs, *more, *fewer):
            try:
                return _robust_if_possible(partial(exact, size), robust)
            except InfeasibleError as error:
                failures.append(error)
        if has_total and self._policy.tally.committed:
            raise _SpentError(f"What is left of the budget pays for no further run. {self._policy.lack()}")
        raise failures[0]

    def _remaining_budgets(self, spent: dict[str, float]) -> Iterator[Budget]:
        """A total holds for the whole campaign, and a mean for each sheet."""
        budgets = self._settings.budgets
        for budget, key in zip(budgets, budget_keys(budgets)):
            used = self._policy.tally.spent.get(key, 0.0) + spent[key]
            yield budget if budget.total is None else replace(budget, total=budget.total - used)

    def _previous(self, sheets: list[pd.DataFrame]) -> RunsLike | None:
        """Return the runs that count: those that are back, those that are pending, and those of these `sheets`."""
        stages = [self._problems.made, *(sheet for sheet in (self._pending, *sheets) if len(sheet))]
        stages = [stage for stage in stages if stage is not None]
        return Stages(stages) if stages else None


def _robust_if_possible(exact: Callable[..., Result], robust: Robust | None) -> Result:
    """Return the robust plan; or the nominal one, if some scenario has no solution for a run that was made."""
    if robust is not None:
        try:
            return exact(robust=robust)
        except ModelError as error:
            warn(f"These runs are planned for the estimates alone, and not by robust=. {error}")
    return exact()


class _SpentError(Exception):
    """A total budget pays for no further run."""


@contextmanager
def _as_standing() -> Iterator[None]:
    """Turn the errors that say that there is no plan into a NoPlanError. Mistakes of the user's are let through."""
    try:
        yield
    except _SpentError as error:
        raise NoPlanError(Outcome.BUDGET_SPENT, f"{error} Raise the total to go on.") from None
    except (UnidentifiableError, InfeasibleError, EmptySpaceError, NoSafeRunError) as error:
        raise NoPlanError(Outcome.OUT_OF_REACH, f"No further runs can be planned for the goal. {error}") from error


def _first_runs(sheet: pd.DataFrame, count: int, offset: int) -> pd.DataFrame:
    """Return the first `count` runs of a sheet, numbered on from `offset`."""
    positions, _ = pd.factorize(sheet[RUN])
    return sheet.assign(**{RUN: offset + 1 + positions})[positions < count]


def _shuffled(sheets: list[pd.DataFrame], seed: int) -> pd.DataFrame:
    """Return the runs of all sheets in a random order, so that a drift cannot pass for a lack of fit."""
    sheet = pd.concat(sheets, ignore_index=True)
    ranks = np.random.default_rng(seed).permutation(sheet[RUN].max() + 1)
    return sheet.iloc[np.argsort(ranks[sheet[RUN]], kind="stable")].reset_index(drop=True)
