"""The public calls: a model and a space, and the questions that can be put to them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..arrays import Array
from ..candidates.space import DesignSpace
from ..criteria.base import Criterion
from ..criteria.cvar import CVaR, Robust, check_robust
from ..criteria.lack_of_fit import lack_of_fit_among
from ..criteria.names import as_criterion
from ..design.approximate.adaptive import AdaptiveDiscretization
from ..design.design import Design
from ..design.options import DEFAULT_EFFICIENCY, Algorithm, AtLeast, Options, as_least_efficiencies, plan_options
from ..design.termination import Deadline
from ..errors import InfeasibleError, InputError, whole_number
from ..hints import FilePath, RowFunction, TableLike
from ..interrupt import interruptible
from ..models.blocks import Blocks
from ..models.evaluator import Evaluator
from ..models.model import Model, evaluator_of
from ..models.parameters import Parameters
from ..models.prior import ParameterPrior, Prior
from ..models.rigs.model import rigs_of
from ..models.sampling import Sampling
from ..results.analysis import ranking, ranking_with_prior
from ..results.result import Result
from ..safety.declaration import Safety
from ..spaces.budget import Budget, as_budgets
from ..sweep.cache import Cache
from ..sweep.pool import Lease, WorkerPool, Workers
from .answer import judged_result, optimal_result
from .array_experiments import ArrayExperiments
from .at_least import EfficiencyBounds, UnmetBoundError
from .earlier import RunsLike
from .experiments import Experiments
from .goal_answer import break_ties, without_forecast
from .judgement import GivenDesign, comparison_row, equivalent_runs, judge, require_runs_for_totals
from .lack_of_fit_spaces import ArraySource, LackOfFitSpaces, ModelSource, Source
from .least_budget import least_budgets
from .optimisation import Optimisation
from .priors import prior_root, read_prior
from .rig import Rig
from .rigs.lack_of_fit import JointLackOfFitSpaces
from .rigs.risks import JointSafeSpaces
from .rigs.setup import JointArguments, set_up_rigs
from .risks import RiskAssessor, Risks, StatedSafety, own_distribution
from .safe_spaces import SafeSpaces
from .scenarios import Scenarios
from .spaces import Space
from .tradeoff import precision_by_budget

#: Any design shows what budget would do, so those that are tried for an error stop at this efficiency.
_ANY_DESIGN = 0.5


class DesignProblem:
    """A model together with the experiments that you could run.

    Creating it solves the model for every candidate, which is the slow part. Any number of calls of `solve`, `exact`,
    `evaluate` and `compare` then share that work.

    Parameters
    ----------
    model : ProcessModel, FunctionModel or JointModel
        The model, with its inputs, parameters, outputs and noise. For a `JointModel`, ``space`` is a dict by rig, and
        so may be ``where``, ``sampling``, ``blocks`` and ``cache_key``. A rig without a space gets no new runs. Designs
        and tables of runs then have a column ``rig``, which ``where`` and the budgets see too.
    space : Grid, Box, DataFrame or dict
        The experiments to choose from. A DataFrame has a row for each, and a column for each input; other columns,
        such as costs, are carried along. Inputs that the space leaves out keep their values in a Pyomo model; a
        `FunctionModel` needs them all.
    where : callable, optional
        Maps a DataFrame of inputs and predicted outputs to True for each allowed row, as in
        ``lambda df: df["T"] < 400``. It gets a chunk at a time, so it must judge each row by itself.
    scenarios : DataFrame, optional
        Other values that the parameters may have, for ``robust=``: a row for each scenario, a column for each
        parameter that varies, and optionally a ``weight``.
    sampling : Sampling, optional
        Several samples from each run, and sensors to choose among. The space's times are then those at which a sample
        may be taken, and a result has ``samples``.
    workers : int or dask.distributed.Client, optional
        The number of cores to use, or a cluster. By default, all cores of this machine. Worker processes start once,
        and end with the problem at the latest.
    cache : str or Path, optional
        A folder for the sensitivities. A later problem with the same model and space reads them from there, and an
        interrupted one resumes.
    cache_key : str, optional
        Stands in the cache for Python code and external functions, which cannot be hashed. Models that have such code
        need it. Change it whenever the code changes: what is read from the cache is trusted, so an old key gives a
        certified design for the old code.
    prior : Prior, optional
        What is known of the parameters already. Its information counts once beside that of the runs, so that even one
        run can be planned. The best design then depends on the number of runs, which `solve` needs as ``runs``. The
        sensitivities are still those at the model's nominal values: for others, use ``scenarios=prior.scenarios(50)``.
    blocks : Blocks, optional
        The runs are made several at a time, with some inputs and random effects in common. A design then says which
        runs go together. Its numbers of runs, its budgets and its information still count single runs.
    safety : Safety, optional
        The probability with which each run must keep the model's limits, ``where`` and a Box's ``constraints``,
        although the parameters are uncertain. Without it, they hold at the nominal parameters. The first call of
        `solve` or `exact` finds out which runs are safe enough, and raises an InputError if none is.

    Raises
    ------
    InputError
        If the space does not fit the model's inputs, holds no allowed candidate, or is too large for the memory; or if
        the samples of a run do not fit into its times. Also if several runs share a random effect, and
        ``blocks`` does not say how many; or if its name or its shared inputs do not fit the model.
    ModelError
        If no candidate can be solved, or the model cannot be sent to the workers.

    Examples
    --------
    >>> model = oed.FunctionModel(lambda x, p: p["a"] + p["b"] * x["T"], inputs=["T"], parameters={"a": 1, "b": 2})
    >>> problem = oed.DesignProblem(model, oed.Grid({"T": [300, 325, 350]}))
    >>> problem.exact(4).design
         T  weight  runs
    0  300     0.5     2
    1  350     0.5     2
    """

    _experiments: Experiments
    _space: DesignSpace
    #: The same in every scenario. It is swept on first use.
    _robust_space: DesignSpace | None
    #: What `evaluate` measures against, by the criterion's letter and `robust`.
    _optima: dict[tuple[str, Robust | None], Design[pd.DataFrame]]
    #: These defaults serve the pickles of earlier releases.
    _prior: ParameterPrior | None = None
    _lack_of_fit: LackOfFitSpaces | JointLackOfFitSpaces | None = None
    _risks: RiskAssessor | None = None
    _safe_spaces: SafeSpaces | JointSafeSpaces | None = None

    @interruptible
    def __init__(
        self,
        model: Model,
        space: Space | Mapping[str, Space],
        *,
        where: RowFunction | Mapping[str, RowFunction] | None = None,
        scenarios: TableLike | None = None,
        sampling: Sampling | Mapping[str, Sampling] | None = None,
        workers: Workers = None,
        cache: FilePath | None = None,
        cache_key: str | Mapping[str, str] | None = None,
        prior: Prior | None = None,
        blocks: Blocks | Mapping[str, Blocks] | None = None,
        safety: Safety | None = None,
    ) -> None:
        evaluator = evaluator_of(model)
        if (rigs := rigs_of(model)) is not None:
            arguments = JointArguments(space, where, sampling, blocks, cache, cache_key)
            self._begin_with_rigs(rigs, evaluator.parameters, arguments, scenarios, workers, prior, safety)
            return
        if isinstance(sampling, Mapping) or isinstance(blocks, Mapping) or isinstance(cache_key, Mapping):
            raise InputError("sampling=, blocks= and cache_key= are dicts only for the rigs of a JointModel.")
        space = cast(Space, space)  # A dict is refused when it is read.
        if where is not None and not callable(where):
            raise InputError('where= must be a function of the candidates, such as lambda df: df["T"] < 400.')
        rig = Rig.read(evaluator, sampling, blocks)
        store = None if cache is None else Cache(cache, rig.swept_model().fingerprint(cache_key))
        read = None if scenarios is None else Scenarios.read(scenarios, evaluator.parameters)
        self._prior = read_prior(prior, evaluator.parameters)
        stated = StatedSafety.read(safety, evaluator.parameters, self._prior, read)
        pool = WorkerPool(workers)
        lease = Lease(pool)
        try:
            source = ModelSource(rig, space, where, pool, store)
            self._begin(rig.experiments(space, where, pool, store), read, source, stated)
        except BaseException:
            pool.release()  # The traceback holds the lease, and a notebook keeps the traceback.
            raise
        may_sweep_again = not self._space.is_exhaustive or scenarios is not None or sampling is not None
        self._lease = lease if may_sweep_again else None

    @classmethod
    def from_jacobians(
        cls,
        candidates: TableLike | ArrayLike,
        jacobians: ArrayLike,
        *,
        parameters: Sequence[str] | None = None,
        prior: Prior | None = None,
    ) -> DesignProblem:
        """Make a problem from sensitivities that you have computed yourself.

        Parameters
        ----------
        candidates : DataFrame
            A row for each of the n experiments, with any columns that describe it.
        jacobians : array of shape (n, outputs, d) or (n, d)
            For each candidate, the derivatives of its outputs by the d parameters, each divided by the standard
            deviation of that output's noise. They are taken on trust.
        parameters : list of str, optional
            The parameters' names. By default, the columns of ``jacobians`` if it is a DataFrame, and else
            ``theta[0]``, ``theta[1]``, ….
        prior : Prior, optional
            As for `DesignProblem`, but without ``factor``, which would need the parameters' values.

        Returns
        -------
        DesignProblem
            Earlier runs, and designs to evaluate, must be among its candidates.

        Raises
        ------
        InputError
            If the shapes do not fit, or a value is not finite.
        """
        problem = cls.__new__(cls)
        experiments = ArrayExperiments(candidates, jacobians, parameters)
        vars(problem).update(_prior=read_prior(prior, experiments.parameters))
        cls._begin(problem, experiments, None, ArraySource(experiments), None)
        return problem

    def _begin_with_rigs(
        self,
        rigs: Mapping[str, Evaluator],
        parameters: Parameters,
        arguments: JointArguments,
        scenarios: TableLike | None,
        workers: Workers,
        prior: Prior | None,
        safety: Safety | None,
    ) -> None:
        self._scenarios = None if scenarios is None else Scenarios.read(scenarios, parameters)
        self._prior = read_prior(prior, parameters)
        stated = StatedSafety.read(safety, parameters, self._prior, self._scenarios)
        known = own_distribution(parameters, self._prior, self._scenarios)
        pool = WorkerPool(workers)
        lease = Lease(pool)
        try:
            setup = set_up_rigs(rigs, parameters, arguments, pool, stated, known)
        except BaseException:
            pool.release()
            raise
        self._experiments = cast(Experiments, setup.experiments)
        self._space = setup.space
        self._robust_space = None
        self._lack_of_fit = setup.lack_of_fit
        self._risks = setup.risks
        self._safe_spaces = setup.safe_spaces
        self._optima = {}
        may_sweep_again = not setup.space.is_exhaustive or scenarios is not None or bool(arguments.sampling)
        self._lease = lease if may_sweep_again else None

    def _begin(
        self, experiments: Experiments, scenarios: Scenarios | None, source: Source, safety: StatedSafety | None
    ) -> None:
        self._experiments = experiments
        self._scenarios = scenarios
        self._space = experiments.space(experiments.parameters.nominal[None])
        self._robust_space = None
        self._lack_of_fit = LackOfFitSpaces(source, self._space.sensitivities)
        if (premises := experiments.premises()) is not None:
            known = own_distribution(experiments.parameters, self._prior, scenarios)
            risks = Risks(premises, self._space.sensitivities, safety, known)
            self._risks = risks
            if risks.acceptance is not None:
                self._safe_spaces = SafeSpaces(risks.acceptance, self._space.sensitivities)
        self._optima = {}

    @interruptible
    def solve(
        self,
        criterion: str | Criterion = "D",
        *,
        efficiency: float = DEFAULT_EFFICIENCY,
        eps: float | None = None,
        initial: TableLike | None = None,
        algorithm: Algorithm | None = None,
        previous: RunsLike | None = None,
        runs: int | None = None,
        budgets: Sequence[Budget] = (),
        max_weight: float | None = None,
        robust: str | CVaR | None = None,
        at_least: AtLeast = (),
    ) -> Result:
        """Find the best experiments, and the share of all runs that each should get.

        Without earlier runs or a prior, the shares hold for any number of runs. For a plan in whole runs, use `exact`.

        Parameters
        ----------
        criterion : str or Criterion, default "D"
            What to make small. ``"D"`` is the joint confidence region of the parameters, ``"A"`` the sum of their
            variances, and ``"E"`` the variance in the worst direction. `Criterion` lists the others.
        efficiency : float, default 0.999999
            Stop once the design is proven to be at least this efficient. At 0.99, it needs at most 1 % more runs than
            the best design does.
        eps : float, optional
            Stop instead once the criterion is proven to be within this absolute distance of its least value.
        initial : DataFrame, optional
            Candidates to start from, a row each. Others are added if these cannot estimate the parameters. They change
            only the way to the optimum.
        algorithm : AdaptiveDiscretization or VertexDirection, optional
            The algorithm with its options, such as a time limit. By default, ``AdaptiveDiscretization()``.
        previous : DataFrame, Result or Fit, optional
            Runs that have been made, a row each or with a ``runs`` column. The new runs are chosen to add most to them.
            If the table holds any measurement, only its filled cells count, as for `fit`. A plan brings its own earlier
            runs along, and a Fit its data, as it weighted them. They may lie outside the space, and break any limit.
            A prior with which the plan or the fit was made comes along too, and counts once.
        runs : int, optional
            The number of new runs. ``previous``, a prior and ``Budget(total=...)`` need it, and `Result.precision` uses
            it.
        budgets : list of Budget, optional
            Limits on what the new runs may cost.
        max_weight : float, optional
            The largest share that one experiment may get, to spread the runs. Not for a `Box`.
        robust : {"average", "worst"} or CVaR, optional
            Use the problem's ``scenarios``: the mean of the criterion over them, the least efficiency in any, or with
            `CVaR` the mean over the worst of them. By default, only the nominal parameters count.
        at_least : list of (str or Criterion, float), optional
            Further criteria, each with the least efficiency that it must keep, as in ``[("D", 0.9)]``. That is the
            efficiency which `evaluate` reports for it with the same ``previous``, ``budgets`` and ``robust``. The
            result's own ``efficiency`` is against the best design that keeps them. 1 stands for 0.999999.

        Returns
        -------
        Result
            Its ``design`` has a row for each experiment to run, with its ``weight``. Print it for a summary.

        Raises
        ------
        UnidentifiableError
            If no design on these candidates can estimate what the criterion asks for. `estimability` shows why.
        InputError
            If an argument cannot be used, or no design meets the budgets or ``at_least``. The message says what would
            do.
        ModelError
            If the model cannot be solved for a run in ``previous``.

        Warns
        -----
        OEDWarning
            If some candidates could not be solved, the sensitivities fail their audit, or the algorithm stops short.
            The result is then not ``certified``.
        """
        algorithm = AdaptiveDiscretization() if algorithm is None else algorithm
        options = Options(
            efficiency=efficiency,
            eps=eps,
            algorithm=algorithm,
            deadline=Deadline(getattr(algorithm, "time_limit", None)),
            initial=None if initial is None else self._experiments.runs(initial, "initial="),
            budgets=as_budgets(budgets),
            max_weight=max_weight,
            runs=None if runs is None else whole_number(runs, "runs"),
            at_least=as_least_efficiencies(at_least),
        )
        return optimal_result(*self._solve(criterion, options, previous, robust, is_plan=False))

    @interruptible
    def exact(
        self,
        runs: int | None,
        criterion: str | Criterion = "D",
        *,
        previous: RunsLike | None = None,
        budgets: Sequence[Budget] = (),
        max_repeats: int | None = None,
        robust: str | CVaR | None = None,
        time_limit: float | None = None,
        seed: int = 0,
        at_least: AtLeast = (),
    ) -> Result:
        """Plan whole runs: a given number, or as many as serve a total budget best.

        The plan's efficiency is proven against the optimal shares of `solve`, which no plan can beat. Even the best
        plan usually falls short of those, since runs cannot be split.

        On a `Box`, a few runs are sought directly from many starts, and the summary says how many of those reached the
        plan. That says more of one or two runs than the efficiency does.

        Parameters
        ----------
        runs : int or None
            The number of new runs. With None, a ``Budget(total=...)`` sets it, and the efficiency is against the
            optimal shares of any number of runs that it pays for. With `Blocks`, a number that does not fill them gives
            a smaller last block, and None chooses among full blocks only.
        criterion : str or Criterion, default "D"
            What to make small. ``"D"`` is the joint confidence region of the parameters, ``"A"`` the sum of their
            variances, and ``"E"`` the variance in the worst direction. `Criterion` lists the others.
        previous : DataFrame, Result or Fit, optional
            Runs that have been made, a row each or with a ``runs`` column. The new runs are chosen to add most to them.
            If the table holds any measurement, only its filled cells count, as for `fit`. A plan brings its own earlier
            runs along, and a Fit its data, as it weighted them. They may lie outside the space, and break any limit.
            A prior with which the plan or the fit was made comes along too, and counts once.
        budgets : list of Budget, optional
            Limits on what the new runs may cost.
        max_repeats : int, optional
            The most runs to make of any one experiment.
        robust : {"average", "worst"} or CVaR, optional
            Use the problem's ``scenarios``: the mean of the criterion over them, the least efficiency in any, or with
            `CVaR` the mean over the worst of them. By default, only the nominal parameters count.
        time_limit : float, optional
            The seconds after which the search ends, and the best plan so far is returned with a warning. Its
            efficiency is still a true bound. The step under way is finished, and so is a first plan with its bound.
        seed : int, default 0
            Another seed gives the search other random starts, and so perhaps another plan.
        at_least : list of (str or Criterion, float), optional
            Further criteria, each with the least efficiency that the plan must keep, as for `solve`. With
            ``runs=None``, that is against the criterion's optimal shares of any number of runs within the budget.

        Returns
        -------
        Result
            Its ``design`` has a row for each experiment, with its number of ``runs``. `Result.run_sheet` lists them
            for the laboratory.

        Raises
        ------
        UnidentifiableError
            If no design on these candidates can estimate what the criterion asks for. `estimability` shows why.
        InputError
            If an argument cannot be used, or if the runs are too few or the budgets too small. The message gives the
            least that would do. If no plan is found that keeps ``at_least``, it gives the nearest efficiencies.
        ModelError
            If the model cannot be solved for a run in ``previous``.

        Warns
        -----
        OEDWarning
            If some candidates could not be solved, the sensitivities fail their audit, or the algorithm stops short.
            The result is then not ``certified``.
        """
        options = plan_options(runs, budgets, max_repeats, time_limit, seed, at_least)
        return optimal_result(*self._solve(criterion, options, previous, robust, is_plan=True))

    @interruptible
    def precision_by_budget(
        self,
        totals: Iterable[float],
        criterion: str | Criterion = "D",
        *,
        cost: str | RowFunction = "cost",
        previous: RunsLike | None = None,
        budgets: Sequence[Budget] = (),
        max_repeats: int | None = None,
        robust: str | CVaR | None = None,
        at_least: AtLeast = (),
    ) -> pd.DataFrame:
        """Show the precision that each of several budgets buys, and so where more money stops paying.

        Each row is the plan of ``exact(None, budgets=[Budget(cost, total=...)])``. `plot_budget` draws the table.

        Parameters
        ----------
        totals : list of float
            The total budgets to compare.
        criterion : str or Criterion, default "D"
            As for `exact`.
        cost : str or callable, default "cost"
            What the totals limit, as for a `Budget`.
        previous : DataFrame, Result or Fit, optional
            As for `exact`.
        budgets : list of Budget, optional
            Further limits, which hold for every total.
        max_repeats : int, optional
            As for `exact`.
        robust : {"average", "worst"} or CVaR, optional
            As for `exact`.
        at_least : list of (str or Criterion, float), optional
            As for `exact`. Each efficiency is against the best that the same total buys.

        Returns
        -------
        pandas.DataFrame
            By ``budget``: what the plan has ``spent``, its ``runs`` and any ``blocks``, with `Sampling` its
            ``samples`` by hand and its ``sensors``, and its ``efficiency``. For a parameter ``k``, ``k_error`` is the
            standard error, and ``k_relative_error`` that as a share of its value. A total that buys no plan has
            infinite errors. For a `Goal`, ``goal_ratio`` is the largest ratio of a variance to the square of its
            allowed error, at the nominal parameters: up to 1, the goal is met.

        Raises
        ------
        InputError
            If an argument cannot be used, or even the largest total buys no plan.
        ModelError, UnidentifiableError
            As for `exact`.
        """

        bounds = as_least_efficiencies(at_least)

        def plan_for(total: float, explains: bool) -> tuple[Result, float]:
            options = plan_options(
                None, [Budget(cost, total=total), *as_budgets(budgets)], max_repeats, at_least=bounds
            )
            solve = self._solve if explains else self._solve_once
            call, plan = solve(criterion, options, previous, robust, is_plan=True)
            spent = plan.spent[0] * plan.weights.sum()
            return optimal_result(call, plan), float(f"{spent:.12g}")

        return precision_by_budget(plan_for, totals, self._experiments.parameters.names)

    def _solve_once(
        self,
        criterion: str | Criterion,
        options: Options,
        previous: RunsLike | None,
        robust: Robust | None,
        is_plan: bool,
    ) -> tuple[Optimisation, Design[pd.DataFrame]]:
        def solve(chosen: str | Criterion) -> tuple[Optimisation, Design[pd.DataFrame]]:
            call = self._optimisation(chosen, options, previous, robust, is_plan)
            return call, call.exact() if is_plan else call.approximate()

        call, design = solve(criterion)
        return call, break_ties(call, design, solve)

    def _solve(
        self,
        criterion: str | Criterion,
        options: Options,
        previous: RunsLike | None,
        robust: Robust | None,
        is_plan: bool,
    ) -> tuple[Optimisation, Design[pd.DataFrame]]:
        """Solve, or raise an error with the least budgets that would do."""
        try:
            return self._solve_once(criterion, options, previous, robust, is_plan)
        except InfeasibleError as error:
            # For a given number of plain runs, the error says already what would do.
            needs_tries = self._experiments.has_choices_within_runs or (is_plan and options.runs is None)
            if not (options.budgets and needs_tries) or isinstance(error, UnmetBoundError):
                raise
            failure = error
        if not is_plan:
            options = replace(options, efficiency=_ANY_DESIGN, eps=None)

        def design_for(tried: Options) -> Design[pd.DataFrame]:
            _, design = self._solve_once(criterion, tried, previous, robust, is_plan)
            return design

        raise least_budgets(design_for, options, failure)

    @interruptible
    def evaluate(
        self,
        design: RunsLike,
        criterion: str | Criterion = "D",
        *,
        robust: str | CVaR | None = None,
        previous: RunsLike | None = None,
        budgets: Sequence[Budget] = (),
        runs: int | None = None,
        at_least: AtLeast = (),
    ) -> Result:
        """Judge a design of your own against the best one.

        Parameters
        ----------
        design : DataFrame, dict of columns, Result or Fit
            Experiments, which need not be candidates, with a column for each input that the space varies. Each row is
            one run, unless there is a ``runs`` or a ``weight`` column. Of a Result, only its ``design`` counts, without
            the runs that were ``previous`` to it. With `Sampling`, a row is a sample, and a column ``run`` numbers the
            runs; or a row is a run, with a list of times. If the table holds any measurement, only its filled cells
            count, as for `fit`; the runs were then made, and may break any limit. A Fit stands for its data,
            without its prior. With `Blocks`, their column says which runs go together, and weights are on full blocks.
        criterion : str or Criterion, default "D"
            What to make small. ``"D"`` is the joint confidence region of the parameters, ``"A"`` the sum of their
            variances, and ``"E"`` the variance in the worst direction. `Criterion` lists the others.
        robust : {"average", "worst"} or CVaR, optional
            Use the problem's ``scenarios``: the mean of the criterion over them, the least efficiency in any, or with
            `CVaR` the mean over the worst of them. By default, only the nominal parameters count.
        previous : DataFrame, Result or Fit, optional
            Runs that were made before the design, as for `exact`. They count beside it, and beside the optimum.
        budgets : list of Budget, optional
            Limits that the optimum keeps to. A design that breaks one gets a warning, and is not ``certified``.
        runs : int, optional
            The number of new runs that a design of weights stands for. ``previous``, a prior and ``Budget(total=...)``
            need it, unless the design is a Result that was found for a number of runs.
        at_least : list of (str or Criterion, float), optional
            Efficiencies that the optimum keeps, as for `solve`. A design that falls short of one gets a warning, and is
            not ``certified``.

        Returns
        -------
        Result
            With the design's ``efficiency`` against the optimal shares for as many runs, and the `Result.precision`
            that it gives. It is ``certified`` only if it is optimal. Runs that cannot estimate the parameters have an
            efficiency of 0. Runs outside the space or the budgets can beat the optimum: the efficiency then stops at
            1, and `compare` gives it in full.

        Raises
        ------
        InputError
            If the table cannot be read as runs, or it has no measurements and a run breaks a limit of the model; or if
            no design meets the budgets, or the cost of a run is not known.
        ModelError
            If the model cannot be solved for a run.
        UnidentifiableError
            If no design on these candidates can estimate what the criterion asks for. `estimability` shows why.

        Warns
        -----
        OEDWarning
            If some candidates could not be solved, the sensitivities fail their audit, or the design breaks a budget or
            does not keep to the blocks.
        """
        given = GivenDesign.read(self._experiments, design)
        options = Options(
            runs=given.number_of_runs(runs), budgets=as_budgets(budgets), at_least=as_least_efficiencies(at_least)
        )
        if options.runs is None and self._depends_on_runs(previous, options):
            options = replace(options, runs=given.planned_runs)
        with _naming_the_runs("The design", options.runs):
            call, optimum = self._optimum(criterion, options, previous, robust)
        return judged_result(call, judge(given, call, optimum))

    def _depends_on_runs(self, previous: RunsLike | None, options: Options) -> bool:
        """Say whether the optimal weights depend on the number of new runs. A mean budget may pay for sensors once."""
        return previous is not None or self._prior is not None or bool(options.budgets)

    def _optimum(
        self, criterion: str | Criterion, options: Options, previous: RunsLike | None, robust: Robust | None
    ) -> tuple[Optimisation, Design[pd.DataFrame]]:
        """Return a call, and the optimal approximate design that given designs are measured against."""
        if self._depends_on_runs(previous, options):
            require_runs_for_totals(options)
            return self._solve(criterion, options, previous, robust, is_plan=False)
        call = self._optimisation(criterion, options, None, robust)
        # A criterion that is an object may have been changed since it was last seen.
        if not isinstance(criterion, str) or options.at_least:
            return call, call.approximate()
        if (criterion, robust) not in self._optima:
            self._optima[criterion, robust] = call.approximate()
        return call, self._optima[criterion, robust]

    @interruptible
    def compare(
        self,
        designs: Mapping[str, RunsLike],
        criterion: str | Criterion = "D",
        *,
        runs: int | None = None,
        robust: str | CVaR | None = None,
        previous: RunsLike | None = None,
        budgets: Sequence[Budget] = (),
        at_least: AtLeast = (),
    ) -> pd.DataFrame:
        """Set several designs beside each other, and beside the best one.

        Parameters
        ----------
        designs : dict
            Designs by name, each as `evaluate` takes it.
        criterion : str or Criterion, default "D"
            What to make small. ``"D"`` is the joint confidence region of the parameters, ``"A"`` the sum of their
            variances, and ``"E"`` the variance in the worst direction. `Criterion` lists the others.
        runs : int, optional
            The number of optimal runs that ``equivalent_runs`` is to match. By default, as many as the first design
            with whole runs has, or else 1. With ``previous``, a prior or a total budget, a design of weights stands
            for as many.
        robust : {"average", "worst"} or CVaR, optional
            Use the problem's ``scenarios``: the mean of the criterion over them, the least efficiency in any, or with
            `CVaR` the mean over the worst of them. By default, only the nominal parameters count.
        previous : DataFrame, Result or Fit, optional
            Runs that were made before any of the designs, as for `evaluate`.
        budgets : list of Budget, optional
            Limits that the optimum keeps to, as for `evaluate`.
        at_least : list of (str or Criterion, float), optional
            Efficiencies that the optimum keeps, as for `evaluate`.

        Returns
        -------
        pandas.DataFrame
            A row for each design, and one for the optimal weights. It has the criterion's ``value`` for one run, the
            ``efficiency``, the number of different ``points`` and of ``runs``, and ``equivalent_runs``: how many runs
            in that design's proportions tell as much as the optimal ones. An efficiency above 1 means that a design
            beats all that the space offers, by runs outside it or beyond the budgets. Each efficiency is against the
            optimum for that design's own number of runs, and ``equivalent_runs`` counts new runs only. Under a
            `Safety`, ``chance`` is the largest chance that one of the design's runs is unsafe.

        Raises
        ------
        InputError
            If ``designs`` is not a dict, or one of them is refused as by `evaluate`.
        ModelError, UnidentifiableError
            As for `evaluate`.
        """
        if not isinstance(designs, Mapping) or not designs:
            raise InputError('compare takes designs by name, as in {"factorial": df, "current": df}.')
        given = {name: GivenDesign.read(self._experiments, design) for name, design in designs.items()}
        reference = next(filter(None, (design.whole_runs for design in given.values())), None)
        if runs is not None:
            reference = whole_number(runs, "runs")
        options = Options(budgets=as_budgets(budgets), at_least=as_least_efficiencies(at_least))
        depends_on_runs = self._depends_on_runs(previous, options)
        if depends_on_runs:
            reference = reference or next(filter(None, (design.planned_runs for design in given.values())), None)
            options = replace(options, runs=reference)
        with _naming_the_runs("The optimal design", options.runs):
            best_call, best = self._optimum(criterion, options, previous, robust)
        rows = {}
        for name, design in given.items():
            its_options = replace(options, runs=design.whole_runs or options.runs)
            with _naming_the_runs(f"The design {name!r}", its_options.runs):
                call, optimum = self._optimum(criterion, its_options, previous, robust)
            judgement = judge(design, call, optimum)
            with without_forecast():
                row = comparison_row(judged_result(call, judgement, f"The design {name!r}"), design.whole_runs)
            judged = judgement.design
            if judged.value < judged.proof.bound:
                row["efficiency"] = call.objective.advantage(judged.rows, judged.weights, optimum.value)
            if depends_on_runs:
                row["equivalent_runs"] = equivalent_runs(judged, best_call, best)
            rows[name] = row
        with without_forecast():
            rows.setdefault("optimal weights", comparison_row(optimal_result(best_call, best), None))
        table = pd.DataFrame.from_dict(rows, orient="index")
        if depends_on_runs:
            return table.fillna({"equivalent_runs": reference or 1})
        return table.assign(equivalent_runs=(reference or 1) / table["efficiency"])

    @interruptible
    def estimability(self) -> pd.DataFrame:
        """Rank the parameters, from the best to the worst that these candidates can estimate.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter. ``effect`` is what a change of 100 % does to the outputs of an average candidate,
            in standard deviations of the noise; for a nominal value of zero or none, the change is 1. ``own_effect``
            is the part that no parameter above it can mimic. ``estimable`` says whether any design can pin it down. If
            the parameters above can mimic it wholly, ``confounded_with`` gives that combination: ``+1 A`` says that
            raising it by some percent acts like raising ``A`` by as many. ``A`` is then not ``estimable`` either.
            A prior counts for ``estimable`` alone, and a column ``needs_prior`` marks the parameters that are so only
            thanks to it.
        """
        parameters = self._experiments.parameters
        sizes = np.abs(parameters.nominal)
        units = np.where(parameters.relative | ~(sizes > 0), 1.0, sizes)
        root = self._space.root(0)
        accuracy = self._experiments.accuracy
        table = ranking(root, units, parameters.names, accuracy)
        if self._prior is None:
            return table
        with_prior = np.vstack([root, prior_root(self._prior, parameters, parameters.nominal, 0)])
        return ranking_with_prior(table, with_prior, parameters.names, accuracy)

    def _optimisation(
        self,
        criterion: str | Criterion,
        options: Options,
        previous: RunsLike | None,
        robust: Robust | None,
        is_plan: bool = False,
    ) -> Optimisation:
        """Prepare a call, and for each criterion of `at_least` the one that finds its own optimum."""
        main = as_criterion(criterion)
        bounded = [least.criterion for least in options.at_least]
        thetas = self._thetas_for(robust)
        experiments, space = self._space_for([main, *bounded], thetas)
        if self._safe_spaces is not None:
            space = self._safe_spaces.of(experiments, space, thetas)
        prepare = partial(
            Optimisation,
            experiments,
            space,
            previous=previous,
            scenarios=self._scenarios,
            robust=robust,
            prior=self._prior,
            risks=self._risks,
        )

        def references_for(runs: int | None) -> list[Optimisation]:
            as_in_evaluate = Options(runs=runs, budgets=options.budgets)
            return [prepare(other, as_in_evaluate, is_plan=is_plan and runs is None) for other in bounded]

        bounds = None
        if bounded:
            for_fixed_runs = references_for if is_plan and options.runs is None else None
            references = references_for(options.runs)
            bounds = EfficiencyBounds(options.at_least, references, space.is_exhaustive, for_fixed_runs)
        return prepare(main, options, is_plan=is_plan, bounds=bounds)

    def _thetas_for(self, robust: Robust | None) -> Array:
        """Return the nominal parameters, and after them the scenarios if the call is robust."""
        if robust is None:
            return self._experiments.parameters.nominal[None]
        check_robust(robust)
        if self._scenarios is None:
            raise InputError(
                "robust= needs parameter values to be robust against: DesignProblem(model, space, scenarios=df)."
            )
        return self._scenarios.thetas

    def _space_for(self, criteria: Sequence[Criterion], thetas: Array) -> tuple[Experiments, DesignSpace]:
        """Return the space of a call. It is solved for all `thetas`, and has any terms that the criteria need."""
        if (lack_of_fit := lack_of_fit_among(criteria)) is not None:
            if self._lack_of_fit is None:
                raise InputError("This problem was pickled by a release without LackOfFit. Create it anew.")
            return self._lack_of_fit.for_criterion(lack_of_fit, self._experiments, thetas)
        if len(thetas) == 1:
            return self._experiments, self._space
        self._robust_space = self._robust_space or self._experiments.space(thetas)
        return self._experiments, self._robust_space


@contextmanager
def _naming_the_runs(subject: str, runs: int | None) -> Iterator[None]:
    """Say for how many runs the budgets cannot be met, since the user did not give that number."""
    try:
        yield
    except InfeasibleError as error:
        if runs is None:
            raise
        raise InfeasibleError(
            f"{subject} has {runs} run(s), and for that number there is no optimum. {error}"
        ) from None
