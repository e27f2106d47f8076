"""Experiments whose sensitivities come from a model."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from ..arrays import Array, Ids
from ..candidates.box.space import BoxSpace
from ..candidates.space import DesignSpace
from ..candidates.table import TableSpace
from ..design.design import Design, Proof
from ..design.options import Options
from ..errors import InputError, listing
from ..fitting.inference import Inference
from ..fitting.measurements import output_headings
from ..hints import RowFunction, TableLike
from ..models.block_levels import BlockLevels, block_heading
from ..models.blocks import BlockRules
from ..models.effects import Effect
from ..models.evaluator import Evaluator, Sweepable, deviating, effects_of, evaluate, has_effects, units_in
from ..models.joint import keeping_joint, keeps_joint
from ..models.log_signs import refuse_unnamed_log
from ..models.logs import logged_in
from ..models.observations import Observations
from ..models.readings import Readings, has_statements
from ..models.sampling import Sampling
from ..plant.predictions import Points, Predictions, predictions_of
from ..results.stops import Stop
from ..safety.hazards import Premises
from ..safety.region import Narrowing
from ..sensitivities.reasons import Cause, cause_of
from ..spaces.box import Box
from ..spaces.budget import Budget
from ..spaces.candidates import Candidates, TableCandidates
from ..spaces.unit_box import UnitBox
from ..sweep.audit import Audit
from ..sweep.cache import Cache
from ..sweep.job import Job, compute, with_outputs
from ..sweep.order import in_own_order
from ..sweep.pool import WorkerPool, as_pool
from ..sweep.room import require_room
from ..sweep.sensitivity_table import SensitivityTable
from ..sweep.table import Table
from ..sweep.workers import sweep
from ..tables.columns import as_frame, like_levels
from .boxes import read_box
from .branch_notes import branch_notes
from .cancelled import disregard_absorbed, disregard_cancelled
from .experiments import Audited, Probed, Support
from .given_costs import CostFunction, costs_of_given, plain_cost, with_other_columns
from .marginal_information import MarginalInformation
from .observed import measured_cells, observations_in_fit, observations_in_table
from .observed_rows import ObservedRows, observed_rows
from .presentation import Presentation, SolvedSpace, candidates_table, present_runs
from .spaces import NoSpace, Space, read_candidates
from .stops import find_stops
from .unplannable import refuse_effects_across_runs

#: A range of a Box is drawn at this many values.
_DRAWN_LEVELS = 201
#: The trajectories in a chunk of caches that earlier releases wrote. A sweep goes on with the size that it finds.
_EARLIER_CHUNKS = (1024, 32)


_Model = TypeVar("_Model", bound=Sweepable)


def swept_in_blocks(model: Evaluator, blocks: BlockRules | None) -> Evaluator:
    """Return the model to sweep. The information of a block needs its runs' sensitivities to the effects too."""
    return keeping_joint(model) if blocks is not None and has_effects(model) else model


class ModelReader(Generic[_Model]):
    """Reads a user's space and tables of runs in a model's terms. It sweeps and audits nothing."""

    sampling: Sampling | None = None
    blocks: BlockRules | None = None

    def __init__(self, model: _Model, space: Space | NoSpace) -> None:
        self._model = model
        self.inputs = model.inputs.names
        self.parameters = model.parameters
        self.accuracy = model.accuracy.error
        self.units = units_in(model)
        self.outputs = list(model.outputs)
        self.courses = model.inputs.courses
        self.region: UnitBox | Candidates
        if isinstance(space, NoSpace):
            self.region = TableCandidates(pd.DataFrame())
        elif isinstance(space, Box):
            self.region = read_box(space, model)
        else:
            self.region = read_candidates(space, model.inputs, self.outputs)
        self._constraints = self.region.constraints if isinstance(self.region, UnitBox) else None
        #: The inputs that the space gives values for.
        self._columns = [name for name in self.region.columns if name in self.inputs]

    @cached_property
    def model(self) -> _Model:
        """The model with its own noise. Under sampling, the one that is swept has the sensors' in its place."""
        return self._model

    def runs(self, table: TableLike, what: str) -> pd.DataFrame:
        points = self._model.inputs.read(table, self._columns, self.outputs, what)
        self._refuse_sensors(points, what)
        return self._completed(self._like_levels(points, what), what)

    def _refuse_sensors(self, frame: pd.DataFrame, what: str) -> None:
        if has_statements(frame):
            raise InputError(
                f"In {what}, each row is a sample by one sensor, and would count as a run that measures everything. "
                "Give the DesignProblem its sampling=."
            )

    def _like_levels(self, points: pd.DataFrame, what: str) -> pd.DataFrame:
        if self._model.inputs.numeric:
            return points
        given = {name: levels for name, levels in self.levels().items() if name in points}
        return points.assign(**{name: like_levels(points, name, levels, what) for name, levels in given.items()})

    def _completed(self, points: pd.DataFrame, what: str) -> pd.DataFrame:
        """Return the points with the inputs that they lack and that the space holds at one value."""
        absent = [name for name in self._columns if name not in points]
        if not absent:
            return points
        levels = self.levels()
        # The model's own value for an input that varies would be a guess.
        if missing := [name for name in absent if len(levels[name]) > 1]:
            raise InputError(f"{what} lacks the column {listing(missing)}, which the space varies. Add it.")
        return points.assign(**{name: levels[name][0] for name in absent})

    def observations(self, table: TableLike, what: str) -> Observations:
        model = self.model
        frame, blocks = self._split_off_blocks(as_frame(table, what), what)
        # The measured values play no part, so their units matter only to join an output's several columns.
        headings = output_headings(frame, self.inputs, self.outputs)
        joined = [name for name, columns in headings.items() if len(columns) > 1]
        units = {name: model.outputs.get(name) or model.implied_units.get(name) for name in joined}
        points = self._model.inputs.read(frame, self._columns, self.outputs, what, measured=units)
        cells = measured_cells(points, self.inputs, self.outputs, what)
        if cells.mask is None:
            self._refuse_sensors(points, what)
        else:
            refuse_unnamed_log(model.inputs, points, self.outputs, what, "fit(model, table, {}) in its place")
        points = self._completed(self._like_levels(points, what), what)
        numbering = partial(self._run_ids, what=what)
        observations = observations_in_table(points, cells, model, self.outputs, self.sampling, numbering, what)
        return replace(observations, blocks=blocks)

    def _split_off_blocks(self, frame: pd.DataFrame, what: str) -> tuple[pd.DataFrame, BlockLevels | None]:
        """Return the table without the column that numbers the blocks, and what that says if it is there."""
        if self.blocks is None or (heading := block_heading(frame, self.blocks.name, what)) is None:
            return frame, None
        return frame.drop(columns=[heading]), BlockLevels.of(self.blocks.name, frame[heading])

    def _run_ids(self, points: pd.DataFrame, readings: Readings, what: str) -> Ids:
        """Return the number of each row's run."""
        return np.arange(len(points))

    def fitted(self, fit: Inference, what: str) -> Observations:
        _, blocks = self._split_off_blocks(fit.data.frame, what)
        numbering = partial(self._run_ids, what=what)
        return self.adopted(observations_in_fit(fit, self.inputs, numbering, blocks, what), what)

    def adopted(self, observations: Observations, what: str) -> Observations:
        inputs = self._model.inputs
        observations = observations.in_units_of(inputs, what)
        if self.inputs and not observations.settings.shape[1]:
            raise InputError(f"{what} has runs with none of the inputs {listing(self.inputs)}.")
        settings = self._completed(observations.settings, what)
        added = {name: inputs.units[name] for name in settings if name in inputs.units}
        return replace(observations, settings=settings, units={**observations.units, **added})

    def levels(self) -> dict[str, Array]:
        if isinstance(self.region, UnitBox):
            ranges = {name: np.linspace(low, high, _DRAWN_LEVELS) for name, (low, high) in self.region.ranges.items()}
            return {**ranges, **self.region.levels}
        return {name: self.region.levels(name) for name in self._columns}


class ModelExperiments(ModelReader[Evaluator]):
    """The `Experiments` of a model, each of which reads all outputs once."""

    has_choices_within_runs = False
    #: The sensitivities of a finite space that has been narrowed, which need no sweep.
    _narrowed_table: Table | None = None

    def __init__(
        self,
        model: Evaluator,
        space: Space | NoSpace,
        where: RowFunction | None,
        workers: WorkerPool,
        cache: Cache | None,
        blocks: BlockRules | None = None,
    ) -> None:
        super().__init__(swept_in_blocks(model, blocks), space)
        self.model = model
        self.blocks = blocks
        self._where = where
        self._workers = workers
        self._cache = cache
        self._audit = Audit(self._model)

    @property
    def has_shared_errors(self) -> bool:
        return has_effects(self._model) or self._model.weighting(self.outputs).has_drift

    def effects(self) -> Sequence[Effect]:
        return effects_of(self.model, self.outputs)

    @property
    def _has_several_samples(self) -> bool:
        """Whether a run may be read at several times."""
        return False

    def _refuse_unplannable(self) -> None:
        """Refuse errors that a design cannot allow for, as far as the outputs that are known so far show them."""
        refuse_effects_across_runs(self.model, self.outputs, self.blocks, self._has_several_samples)

    def space(self, thetas: Array) -> DesignSpace:
        if isinstance(self.region, UnitBox):
            return BoxSpace(self.region, *self.box_solvers(self.region, thetas))
        return TableSpace(self._swept(self._job(self.region, thetas)))

    def premises(self) -> Premises:
        return Premises(
            model=self.model,
            outputs=self.outputs,
            where=self._where,
            box=self.region if isinstance(self.region, UnitBox) else None,
            table=candidates_table(self.region),
            workers=as_pool(self._workers).workers if isinstance(as_pool(self._workers).workers, int) else None,
        )

    def narrowed(self, narrowing: Narrowing) -> ModelExperiments:
        twin = copy.copy(self)
        vars(twin).update(_narrowed_table=narrowing.table, _where=narrowing.where)
        if isinstance(self.region, UnitBox):
            box = copy.copy(self.region)
            box.constraints = narrowing.constraints
            vars(twin).update(region=box, _constraints=box.constraints)
        return twin

    def box_solvers(self, box: UnitBox, thetas: Array) -> tuple[Job, Callable[[Array], tuple[Array, SensitivityTable]]]:
        """Return what solves the model in a Box: a job for a few points at a time, and a sweep for many."""
        return self._any_points(thetas), partial(self._swept_points, box, thetas)

    def _swept_points(self, box: UnitBox, thetas: Array, points: Array) -> tuple[Array, SensitivityTable]:
        """Solve the model at points of the Box, and return them in the order in which they were solved."""
        candidates, order = in_own_order(box.frame(points), self._model.inputs)
        return points[order], self._swept(self._job(candidates, thetas))

    def _any_points(self, thetas: Array) -> Job:
        """Return a job without candidates of its own, which solves whatever points it is given."""
        return Job(
            self._model, thetas, TableCandidates(pd.DataFrame()), np.zeros(2), self._where, None, self._constraints
        )

    def _job(self, candidates: Candidates, thetas: Array) -> Job:
        """Return the job for these candidates, in chunks of the size that the cache has begun with, if any."""
        model = self._model
        size = thetas.shape[1]
        outputs = len(self._model.outputs) or 1
        height = sum(min(rows, size) for rows in model.weighting(self.outputs).blocks) if model.outputs else 1
        floats = len(thetas) * height * size + outputs
        if keeps_joint(model):
            floats += len(thetas) * outputs * (1 + size + len(self.effects()))
        require_room(candidates.size, floats, as_pool(self._workers).workers, self._cache)
        jobs = (
            Job(model, thetas, candidates, candidates.chunk_edges(size), self._where, self._cache, self._constraints)
            for size in (model.chunk_size(candidates.size), *_EARLIER_CHUNKS)
        )
        usual = next(jobs)
        return usual if self._cache is None or usual.is_begun() else next(filter(Job.is_begun, jobs), usual)

    def _swept(self, job: Job) -> SensitivityTable:
        """Solve the model for all candidates of the job."""
        self._refuse_unplannable()
        table = self._narrowed_table if job.candidates is self.region else None
        swept = SensitivityTable(
            job.candidates, table or sweep(job, self._workers), job.thetas.shape[1], self._model.inputs.with_defaults
        )
        self.outputs = swept.output_names
        self._refuse_unplannable()  # A function has shown its outputs only now.
        disregard_cancelled(swept, self._model, job.thetas)
        disregard_absorbed(swept, self._model, job.thetas)
        return swept

    def support(self, observations: Observations, what: str) -> Support:
        # In words, a logged value can be saved, and still cannot pass for the setting of a run.
        settings = observations.settings.astype(dict.fromkeys(logged_in(observations.settings), str))
        return Support(settings, observations.counts, np.arange(len(observations.counts)))

    def rows(self, observations: Observations, thetas: Array, what: str, made: bool) -> ObservedRows:
        solved = self._model_for_made_runs if made else self._model
        marginal = partial(self._marginal_information, observations, what)
        return observed_rows(self.model, solved, observations, thetas, what, made, marginal)

    def planned(self, design: Design[pd.DataFrame]) -> Observations:
        settings = design.support[[name for name in design.support if name in self.inputs]]
        return Observations(settings, design.weights, False, np.arange(len(settings)), {})

    def sources(self, observations: Observations, what: str) -> dict[str, Array]:
        return self._marginal_information(observations, what).by_source(self.parameters.nominal)

    def _marginal_information(self, observations: Observations, what: str) -> MarginalInformation:
        time = self._model.inputs.time
        return MarginalInformation(self.model.for_made_runs(), observations, self.outputs, time, what)

    @cached_property
    def _model_for_made_runs(self) -> Evaluator:
        return self._model.for_made_runs()

    @cached_property
    def _audit_with_made_runs(self) -> Audit:
        """The usual audit would skip a run that lies beyond the model's bounds."""
        return Audit(self._model_for_made_runs)

    def scores(self, proof: Proof, budgets: Sequence[Budget], thetas: Array, points: pd.DataFrame) -> Array:
        chunk = self._any_points(thetas).on(points)
        frame = with_outputs(self._model.inputs.with_defaults(points), chunk.stored.outputs, chunk.output_names)
        return Probed(chunk.rows, chunk.allowed, frame).scores(proof, budgets)

    def costs(self, points: pd.DataFrame, table: pd.DataFrame | None, options: Options) -> Array:
        runs = with_other_columns(self._with_predictions(points), table)
        return np.array([self._costs_of_runs(plain_cost(budget), runs) for budget in options.budgets])

    def _with_predictions(self, points: pd.DataFrame) -> pd.DataFrame:
        """Return any points with all inputs and their predicted outputs, whatever rules them out."""
        chunk = compute(self._model_for_made_runs, self.parameters.nominal[None], points)
        return with_outputs(self._model.inputs.with_defaults(points), chunk.stored.outputs, chunk.output_names)

    def _costs_of_runs(self, cost: CostFunction, runs: pd.DataFrame, implicit: Sequence[str] = ()) -> Array:
        return costs_of_given(cost, runs, candidates_table(self.region), self.inputs, implicit)

    def present(self, design: Design[pd.DataFrame], space: SolvedSpace, is_given: bool) -> Presentation:
        return present_runs(design, space, self.inputs, self.parameters.names, is_given)

    def stops(self, shown: Presentation, thetas: Array) -> list[Stop]:
        return find_stops(self.model, shown, thetas)

    def predictions(self, points: Points, what: str, thetas: Array) -> list[Predictions]:
        return predictions_of(self.model, points, thetas, self._columns, what)

    def slopes(self, settings: pd.DataFrame) -> Array:
        model = self.model.for_made_runs()
        theta = self.parameters.nominal
        free = [effect for effect in self.effects() if effect.is_free]
        with np.errstate(all="ignore"):
            result = evaluate(model, settings, theta)
            slopes = result.jacobians
            if free:
                at_zero = np.zeros((len(settings), len(free)))
                joint = deviating(model, free, self.outputs).simulate(model.inputs.of(settings), theta, at_zero)
                slopes = np.concatenate([slopes, joint.jacobians[:, :, len(theta) :]], axis=2)
            slopes = slopes / model.weighting(self.outputs).deviations(result.outputs)[:, :, None]
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def notes(self, space: DesignSpace, thetas: Array, planned: pd.DataFrame) -> list[str]:
        return branch_notes(self._model, thetas, planned, space.sensitivities if space.is_exhaustive else None)

    def with_rows(self, points: pd.DataFrame, space: DesignSpace, thetas: Array) -> Audited:
        """Return the points with their rows: the table's own where it has them, since the design rests on those."""
        table = space.sensitivities
        ids = np.full(len(points), -1)
        if self._columns and space.is_exhaustive:
            for position, matches in enumerate(table.candidates.find(points[self._columns])):
                if matches and table.allowed[matches[0]]:
                    ids[position] = matches[0]
        is_listed = ids >= 0
        parts = []
        if is_listed.any():
            parts.append((points[is_listed], table.table.rows(ids[is_listed])))
        if not is_listed.all():
            chunk = compute(self._model, thetas, points[~is_listed])
            if chunk.output_names:
                parts.append((points[~is_listed], chunk.rows))
        return parts

    def mismatch(self, space: DesignSpace, thetas: Array, used: Audited, observed: Audited) -> str | None:
        cache = self._cache
        is_all_cached = space.sensitivities.reused and space.is_exhaustive
        if cache is not None and is_all_cached and self._model.accuracy.differenced and not cache.is_doubted():
            return self._model.guess  # They are differences already, and a warm cache promises not to run the model.
        parts = [*used, *observed, space.sensitivities.sample]
        points = pd.concat([self._model.inputs.of(frame) for frame, _ in parts], ignore_index=True)
        audit = self._audit_with_made_runs if observed else self._audit
        found = audit.mismatch(points, np.concatenate([rows for _, rows in parts]), thetas)
        if found is not None and cache is not None:
            cache.doubt()
        if found is not None and cause_of(found) == Cause.STALE_SENSITIVITY and as_pool(self._workers).has_sent_jobs:
            found += "; the workers may also have seen other data than this process, which workers=1 rules out"
        return found
