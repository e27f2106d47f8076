"""Which experiments show which of several models is right."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..arrays import Array
from ..design.options import Options, plan_options
from ..design.termination import Shortfall
from ..discrimination.assessment import assess
from ..discrimination.cutting_planes import CuttingPlanes
from ..discrimination.exact import best_plan
from ..discrimination.model_set import FirstReference, ModelSet
from ..discrimination.observed import predict_observed
from ..discrimination.residual_model import ResidualSweeps, SampleReaders
from ..discrimination.sampled_spaces import ResidualScheduleBox, ResidualScheduleTable
from ..discrimination.spaces import ResidualBox, ResidualSpace, ResidualTable
from ..errors import InputError, listing, whole_number
from ..fitting.bounds import BoundsLike
from ..hints import FilePath, RowFunction
from ..interrupt import interruptible
from ..models.evaluator import Evaluator
from ..models.model import Model, evaluator_of
from ..models.noise import as_noise
from ..models.rigs.model import JointModel
from ..models.sampling import Sampling, Sensor, checked_sampling
from ..results.discrimination import DiscriminationResult
from ..results.record import facts_of
from ..spaces.budget import Budget, as_budgets
from ..spaces.unit_box import UnitBox
from ..sweep.cache import Cache
from ..sweep.pool import Lease, WorkerPool, Workers
from ..tables.columns import ALL_OUTPUTS
from .discrimination_answer import AssessedDesign, discrimination_result
from .discrimination_judgement import assess_given
from .earlier import RunsLike, read_earlier
from .experiments import EARLIER
from .judgement import GivenDesign, require_runs_for_totals
from .model_experiments import ModelExperiments
from .priors import prior_of_previous
from .sampled_experiments import SampledExperiments
from .spaces import Space, names_in


class DiscriminationProblem:
    """The experiments at which no refit lets a wrong model pass for the true one (T-optimality).

    Parameters
    ----------
    models : dict
        Two or more `ProcessModel` or `FunctionModel`, by name. They share inputs and outputs by name, and each has
        parameters of its own. A model may lack an input that another has.
    space : Grid, Box or DataFrame
        The experiments that could be run.
    reference : str, optional
        The model that is taken as true, at its nominal parameters and with its noise. The others are its rivals. By
        default each model in turn is true, and the design is best for the mean over all pairs.
    bounds : dict, optional
        For a model's name, the ranges in which its parameters are refitted, as for `fit`:
        ``{"power law": {"n": (0, 3)}}``. By default, those that the model declares.
    where : callable, optional
        Allows or bars candidates, as for `DesignProblem`. It must hold for the outputs of each model that is taken as
        true, as must that model's own limits.
    workers : int or dask.distributed.Client, optional
        As for `DesignProblem`.
    sampling : Sampling, optional
        Several samples from each run, and sensors to choose among, as for `DesignProblem`. A result then has
        ``samples``. A budget cannot count a sensor's ``install``.
    cache : str or Path, optional
        A folder for the sweeps of the space. A later problem with the same models and space reads them from there if it
        is asked the same, and an interrupted one resumes. The refits are not cached.
    cache_key : str, optional
        Stands in the cache for the Python code and external functions of all the models, as for `DesignProblem`. Change
        it whenever any of that code changes.

    Raises
    ------
    InputError
        If there are fewer than two models, or a name, a bound or the space does not fit them; or if a model has
        random effects, or the noise a drift.
    ModelError
        If the models' inputs cannot be matched by name and units.
    """

    @interruptible
    def __init__(
        self,
        models: Mapping[str, Model],
        space: Space,
        *,
        reference: str | None = None,
        bounds: Mapping[str, BoundsLike] | None = None,
        where: RowFunction | None = None,
        workers: Workers = None,
        sampling: Sampling | None = None,
        cache: FilePath | None = None,
        cache_key: str | None = None,
    ) -> None:
        evaluators = _evaluators(models)
        bounds = {} if bounds is None else bounds
        if reference is not None and not (isinstance(reference, str) and reference in evaluators):
            raise InputError(f"reference= must be one of the names {listing(evaluators)}, not {reference!r}.")
        if not isinstance(bounds, Mapping) or set(bounds) - set(evaluators):
            raise InputError(
                f"bounds= takes a dict by model name, as in {{{list(evaluators)[-1]!r}: {{'k': (0, 5)}}}}. The models "
                f"are {listing(evaluators)}."
            )
        if where is not None and not callable(where):
            raise InputError('where= must be a function of the candidates, such as lambda df: df["T"] < 400.')
        sampling = checked_sampling(sampling)
        model_set = ModelSet(evaluators, reference, bounds, names_in(space))
        pool = WorkerPool(workers)
        self._lease = Lease(pool)

        # The first reference only reads the user's tables and presents the designs. It is never swept by itself.
        first = cast(Evaluator, FirstReference(model_set))
        readers = None
        self._experiments: ModelExperiments
        if sampling is None:
            self._experiments = ModelExperiments(first, space, where, pool, None)
        else:
            _require_common_output_units(model_set, sampling)
            self._experiments = SampledExperiments(first, sampling, space, where, pool, None)
            sensors: Mapping[str, Sensor | None] = sampling.sensors or {ALL_OUTPUTS: None}
            readers = SampleReaders(self._experiments.rules.time, list(sensors.items()))

        region = self._experiments.region
        sweeps = ResidualSweeps(
            model_set, readers, where, region.constraints if isinstance(region, UnitBox) else None, pool
        )
        if cache is not None:
            fingerprint = model_set.fingerprint(cache_key) + _fingerprint_of_sensors(readers)
            sweeps = replace(sweeps, cache_folder=Cache(cache, fingerprint).folder, fingerprint=fingerprint)
        self._space = _residual_space(sweeps, self._experiments)

    @interruptible
    def solve(
        self, *, previous: RunsLike | None = None, runs: int | None = None, budgets: Sequence[Budget] = ()
    ) -> DiscriminationResult:
        """Find the shares of the runs that separate the models best.

        Parameters
        ----------
        previous : DataFrame, result or Fit, optional
            Runs already made: a row each, or with a ``runs`` column. If the table holds any measurement, only its
            filled cells count. Their values play no part, so fit the models to them first. A plan brings its own
            earlier runs along, and a Fit its data, as it weighted them.
        runs : int, optional
            The number of new runs. ``previous`` needs it, to weigh the old against the new, and so does
            ``Budget(total=...)``.
        budgets : list of Budget, optional
            Limits on what the new runs may cost. A cost that uses an output sees the prediction of the reference, or
            else of the first model.

        Returns
        -------
        DiscriminationResult
            The design, its separation and its efficiency.

        Raises
        ------
        InputError
            If a rival can match the reference everywhere, if no candidate is allowed, if ``previous`` does not fit, or
            if no design that meets the budgets tells the models apart.
        ModelError
            If the models' outputs differ in name, or a rival cannot be refitted, or fits best where it fails.

        Warns
        -----
        OEDWarning
            If candidates could not be solved, a rival's sensitivities fail their audit, the algorithm stops short, or
            the design cannot reject one of several rivals.
        """
        options = Options(budgets=as_budgets(budgets), runs=None if runs is None else whole_number(runs, "runs"))
        optimum = self._optimal_weights(options, previous)
        design = self._assess("weights", optimum, optimum.work.pad(optimum.weights))
        return discrimination_result(self._experiments, optimum, design, prior_of_previous(previous))

    @interruptible
    def exact(
        self,
        runs: int,
        *,
        previous: RunsLike | None = None,
        budgets: Sequence[Budget] = (),
        max_repeats: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
    ) -> DiscriminationResult:
        """Find a plan of whole runs.

        Parameters
        ----------
        runs : int
            The number of new runs. Unlike in a `DesignProblem`, it cannot be left to a total budget.
        previous : DataFrame, result or Fit, optional
            Runs already made, as for `solve`.
        budgets : list of Budget, optional
            Limits on what the new runs may cost, as for `solve`.
        max_repeats : int, optional
            The most runs to make of any one experiment.
        time_limit : float, optional
            The seconds after which the search ends, and the best plan so far is returned with a warning. The step under
            way is finished, and so is a first plan with its bound and its refits.
        seed : int, default 0
            Another seed gives the search other random starts, and so perhaps another plan.

        Returns
        -------
        DiscriminationResult
            The plan. Its efficiency is against the optimal weights, which few runs may not be able to match.

        Raises
        ------
        InputError
            As for `solve`; and if so few runs can be matched by every rival.
        ModelError
            As for `solve`.

        Warns
        -----
        OEDWarning
            As for `solve`.
        """
        if runs is None:
            raise InputError(
                "A DiscriminationProblem does not offer exact(None), which would choose the number of runs. Give that "
                "number; runs_needed() of a design says how many reject each rival."
            )
        options = plan_options(runs, budgets, max_repeats, time_limit, seed)
        optimum = self._optimal_weights(options, previous)
        counts, shortfall = best_plan(optimum)
        design = self._assess("plan", optimum, counts / counts.sum(), counts, shortfall)
        if not design.assessment.separation:
            raise _too_few_runs(optimum, shortfall)
        return discrimination_result(self._experiments, optimum, design, prior_of_previous(previous))

    @interruptible
    def evaluate(
        self,
        design: RunsLike,
        *,
        previous: RunsLike | None = None,
        runs: int | None = None,
        budgets: Sequence[Budget] = (),
    ) -> DiscriminationResult:
        """Judge a design of your own, by refitting the rivals to it, against the best one.

        Parameters
        ----------
        design : DataFrame, dict of columns, result or Fit
            Experiments, which need not be candidates, as for `DesignProblem.evaluate`. Each row is one run, unless
            there is a ``runs`` or a ``weight`` column. With `Sampling`, a row is a sample, and a column ``run`` numbers
            the runs. If the table holds any measurement, only its filled cells count.
        previous : DataFrame, result or Fit, optional
            Runs that were made before the design, as for `solve`. They count beside it, and beside the optimum.
        runs : int, optional
            The number of new runs that a design of weights stands for. ``previous`` and ``Budget(total=...)`` need it,
            unless the design is a result that was found for a number of runs.
        budgets : list of Budget, optional
            Limits that the optimum keeps to. A design that breaks one gets a warning, and is not ``certified``.

        Returns
        -------
        DiscriminationResult
            With the design's separation, and its ``efficiency`` against the optimal weights. It is ``certified`` only
            if it is optimal. Runs that every rival can match have an efficiency of 0. Runs outside the space or the
            budgets can beat the optimum: the efficiency then stops at 1, and the separation exceeds the ``bound``.

        Raises
        ------
        InputError
            As for `solve`; and if the table cannot be read as runs, or the cost of a run is not known.
        ModelError
            As for `solve`; and if a reference cannot be solved for a run.

        Warns
        -----
        OEDWarning
            As for `solve`; and if the design breaks a budget.
        """
        options = Options(budgets=as_budgets(budgets))
        self._learn_outputs()
        given = GivenDesign.read(self._experiments, design)
        runs = given.number_of_runs(runs)
        if runs is None and (previous is not None or options.budgets):
            runs = facts_of(design).runs if isinstance(design, DiscriminationResult) else given.planned_runs
        options = replace(options, runs=runs)
        require_runs_for_totals(options)
        optimum = self._optimal_weights(options, previous)
        assessed = assess_given(self._experiments, given, optimum)
        return discrimination_result(self._experiments, optimum, assessed, prior_of_previous(previous))

    def _learn_outputs(self) -> None:
        """Tell the reader of tables the outputs, which a function shows only by running."""
        names = self._space.sensitivities.output_names
        self._experiments.outputs = names[: len(names) // len(self._space.models.references)]

    def _optimal_weights(self, options: Options, previous: RunsLike | None) -> CuttingPlanes:
        """Return the finished search for the optimal weights, which every call needs for its bound."""
        self._space.sweeps.memo.clear()
        self._learn_outputs()
        stages = read_earlier(self._experiments, previous, options.runs)
        optimum = CuttingPlanes(self._space, predict_observed(self._space.models, stages, EARLIER, made=True), options)
        optimum.run()
        return optimum

    def _assess(
        self,
        kind: str,
        optimum: CuttingPlanes,
        weights: Array,
        counts: Array | None = None,
        shortfall: Shortfall | None = None,
    ) -> AssessedDesign:
        """Refit the rivals once more to a design on the optimum's working set."""
        sampling = self._experiments.sampling
        is_uniform = sampling is None or sampling.sensors is None
        return AssessedDesign(kind, optimum.work, weights, counts, assess(optimum.work, weights), shortfall, is_uniform)


def _evaluators(models: Mapping[str, Model]) -> dict[str, Evaluator]:
    if not isinstance(models, Mapping) or len(models) < 2 or not all(isinstance(name, str) for name in models):
        raise InputError('models takes a dict of two or more models by name, as in {"first": one, "second": other}.')
    for name, model in models.items():
        if isinstance(model, JointModel):
            raise InputError(
                f"The model {name} is a JointModel, which a DiscriminationProblem does not take. Pose one problem for "
                "each rig, with that rig's rival models at the estimates of their joint fits: model.at({...})."
            )
    return {name: evaluator_of(model) for name, model in models.items()}


def _residual_space(sweeps: ResidualSweeps, experiments: ModelExperiments) -> ResidualSpace:
    """Return the kind of space that suits the user's candidates and sampling."""
    region = experiments.region
    if not isinstance(experiments, SampledExperiments):
        return ResidualBox(sweeps, region) if isinstance(region, UnitBox) else ResidualTable(sweeps, region)
    if isinstance(region, UnitBox):
        return ResidualScheduleBox(sweeps, experiments.rules, experiments.setting.prices, region)
    return ResidualScheduleTable(sweeps, experiments.rules, experiments.setting.prices, region)


def _require_common_output_units(models: ModelSet, sampling: Sampling) -> None:
    """Refuse a sensor's own noise if the references would read its plain numbers in different units."""
    noisy = [name for name, sensor in (sampling.sensors or {}).items() if sensor.noise is not None]
    first, *others = models.references
    for other in others if noisy else []:
        for output, unit in first.model.outputs.items():
            if unit and other.model.outputs.get(output) not in (None, unit):
                raise InputError(
                    f"The sensor {noisy[0]} has its own noise=, but {first.name} and {other.name} have {output} in "
                    "different units. Give the models the same units, or name one of them as reference=."
                )


def _fingerprint_of_sensors(readers: SampleReaders | None) -> bytes:
    """Return all of a Sampling that the residuals depend on."""
    if readers is None:
        return b""
    described: list[object] = [readers.time]
    for _, sensor in readers.sensors:
        if sensor is not None:
            described.append((sensor.outputs, None if sensor.noise is None else as_noise(sensor.noise).described()))
    return repr(described).encode()


def _too_few_runs(optimum: CuttingPlanes, shortfall: Shortfall | None) -> InputError:
    """Return the error for a plan that every rival can match."""
    options = optimum.options
    message = (
        f"A refitted rival matches any {options.runs} run(s) that were tried, so they cannot tell the models apart. "
        f"Plan more: the optimal weights have {np.count_nonzero(optimum.weights)} different experiments."
    )
    if options.budgets:
        message += " The budgets may also be too small for whole runs."
    if shortfall is not None:
        message += f" The search ended early, because {shortfall.reason}."
    return InputError(message)
