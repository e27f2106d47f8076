"""The work on one chunk of candidates: solve the model, weight by the noise, apply `where`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arrays import Array, Mask, Rows
from ..errors import InputError
from ..hints import RowFunction
from ..models.evaluator import Sweepable, evaluate_with_effects, is_vectorised, tracker_of, weighted_by_noise
from ..models.inputs import Inputs
from ..models.joint import PREDICTIONS, joint_of, keeps_joint
from ..models.parameter_sets import for_each_set, sets_per_batch
from ..models.tracking import TableTracker
from ..sensitivities.evaluation import Evaluation, Status
from ..sensitivities.reasons import Cause, Reason, cause_of
from ..spaces.candidates import Candidates
from ..spaces.constraints import Constraints
from ..spaces.where import ExtendedWhere, allowed_by, surely_ruled_out
from ..work import part_of_job
from .cache import Cache
from .table import Chunk, InMemory

RULED_OUT = Reason("ruled out by where=", Cause.WHERE)
#: A batch of scenarios is this many times the last, which bounds the solves that a lost candidate wastes.
_BATCH_GROWTH = 8


def with_outputs(frame: pd.DataFrame, outputs: Array, names: Sequence[str]) -> pd.DataFrame:
    """Return the candidates with their predictions, which replace any measurements of the same name."""
    predicted = pd.DataFrame(np.array(outputs[:, : len(names)]), columns=list(names), index=frame.index)
    measured = [name for name in names if name in frame]
    return pd.concat([frame.drop(columns=measured) if measured else frame, predicted], axis=1)


def compute(model: Sweepable, thetas: Array, frame: pd.DataFrame, wanted: Mask | None = None) -> Chunk:
    """Solve the `wanted` rows of `frame` in each scenario. The first of `thetas` is the nominal one.

    A candidate that has no numbers in one scenario counts in none of the later ones. Failures are the slowest solves,
    so the scenarios come in batches that grow only while no candidate is lost. A vectorised model has little to waste,
    and begins with the largest.
    """
    if wanted is None:
        wanted = np.ones(len(frame), bool)
    builder = _ChunkBuilder(thetas.shape, wanted)
    largest_batch = 1
    if len(thetas) > 1 and wanted.any():
        largest_batch = sets_per_batch(model, model.inputs.of(frame)[wanted])

    batch_size = largest_batch if largest_batch > 1 and is_vectorised(model) else 1
    while builder.scenario_count < len(thetas) and len(active := builder.active):
        batch = thetas[builder.scenario_count :][:batch_size]
        runs = frame if len(active) == len(frame) else frame.iloc[active]
        result = evaluate_with_effects(model, *for_each_set(runs, batch))
        if len(batch) > 1 and _blames_external_function(result):
            # Such a reason quotes the latest failure in the batch, which may be that of another scenario.
            batch_size = 1
            largest_batch = 1
            continue
        weighted = weighted_by_noise(model, result)
        if result.names:
            weighted = model.weighting(result.names).compress(weighted)
        builder.add(result, weighted, joint_of(result) if result.names and keeps_joint(model) else None)
        has_lost_any = len(builder.active) < len(active)
        batch_size = 1 if has_lost_any else min(_BATCH_GROWTH * batch_size, largest_batch)
    return builder.chunk()


def _blames_external_function(result: Evaluation) -> bool:
    reasons = set(result.reasons[result.status == Status.UNSOLVED])
    return any(cause_of(reason) == Cause.EXTERNAL_FUNCTION_FAILED for reason in reasons)


class _ChunkBuilder:
    """Gathers the results of some candidates, scenario after scenario."""

    def __init__(self, shape_of_thetas: tuple[int, ...], wanted: Mask) -> None:
        count = len(wanted)
        scenarios, parameters = shape_of_thetas
        #: The candidates that have had valid numbers in every scenario so far.
        self.active = np.flatnonzero(wanted)
        #: The number of scenarios so far.
        self.scenario_count = 0
        self._status = np.where(wanted, Status.ALLOWED, Status.RULED_OUT).astype(np.int8)
        self._reasons = np.empty(count, object)
        self._reasons[~wanted] = RULED_OUT
        self._rows: Rows = np.zeros((count, scenarios, 1, parameters))
        self._outputs: Array = np.zeros((count, 0))
        self._joint: Array | None = None
        self._names: Sequence[str] = ()
        self._off_branch = np.zeros(count, bool)

    def add(self, result: Evaluation, weighted: Array, joint: Array | None) -> None:
        """Enter the results and the `weighted` rows of the active candidates, for each of the next scenarios in turn.

        The first call begins with the nominal scenario. Scenarios at the end of a batch may be left for another.
        """
        active = self.active
        first = self.scenario_count
        shape = (len(result.status) // len(active), len(active))
        status = result.status.reshape(shape)
        has_outputs = np.isfinite(result.outputs.sum(axis=1)).reshape(shape)
        # A run that only breaks a limit keeps valid numbers, for it may have been made already.
        is_lost = (status > Status.BREAKS_LIMIT) | ~has_outputs
        counts = _counts_in_scenario(is_lost)
        taken = len(counts)

        if first == 0:
            self._begin(result, weighted[: len(active)])
        if first + taken > 1:
            by_scenario = weighted.reshape(*shape, *weighted.shape[1:])[:taken]
            by_scenario[~counts] = 0.0
            self._rows[active, first : first + taken] = by_scenario.swapaxes(0, 1)
        if joint is not None:
            self._add_joint(joint.reshape(*shape, *joint.shape[1:])[:taken])
        is_excluded = counts & (status[:taken] != Status.ALLOWED)
        self._note_exclusions(status, result.reasons.reshape(shape), is_excluded)
        if result.off_branch is not None:
            self._off_branch[active] |= (result.off_branch.reshape(shape)[:taken] & counts).any(axis=0)
        self._outputs[active[(~has_outputs[:taken] & counts).any(axis=0)]] = np.nan
        self.active = active[~is_lost[:taken].any(axis=0)]
        self.scenario_count += taken

    def _begin(self, result: Evaluation, weighted: Array) -> None:
        """Enter the numbers of the nominal scenario, which show how many outputs and rows there are."""
        count, scenarios = self._rows.shape[:2]
        self._names = result.names
        self._outputs = np.full((count, result.outputs.shape[1]), np.nan)
        self._outputs[self.active] = result.outputs[: len(self.active)]
        if len(self.active) == count and scenarios == 1:
            self._rows = weighted[:, None]  # This view spares the usual case a copy.
            return
        # Each scenario lies together in memory, since it is scanned by itself.
        self._rows = np.zeros((scenarios, count, *weighted.shape[1:])).swapaxes(0, 1)
        self._rows[self.active, 0] = weighted

    def _add_joint(self, by_scenario: Array) -> None:
        """Enter [y J Z] of the active candidates in the next scenarios."""
        if self._joint is None:
            self._joint = np.zeros((*self._rows.shape[:2], *by_scenario.shape[2:]))
            self._joint[..., PREDICTIONS] = 1.0
        first = self.scenario_count
        self._joint[self.active, first : first + len(by_scenario)] = by_scenario.swapaxes(0, 1)

    def _note_exclusions(self, status: Array, reasons: Array, is_excluded: Mask) -> None:
        """Enter a batch's exclusions, from arrays (scenarios, active candidates).

        The first broken limit stands, unless a later scenario has no numbers at all.
        """
        for position in np.flatnonzero(is_excluded.any(axis=1)).tolist():
            overrides = (self._status[self.active] == Status.ALLOWED) | (status[position] > Status.BREAKS_LIMIT)
            is_new = is_excluded[position] & overrides
            self._status[self.active[is_new]] = status[position, is_new]
            new_reasons = reasons[position, is_new]
            scenario = self.scenario_count + position
            if scenario > 0:
                # Candidates share their reasons, since a sweep may exclude millions.
                in_scenario = {reason: reason + f" in scenario {scenario}" for reason in set(new_reasons)}
                new_reasons = [in_scenario[reason] for reason in new_reasons]
            self._reasons[self.active[is_new]] = new_reasons

    def chunk(self) -> Chunk:
        """Return all that was entered."""
        return Chunk(
            start=0,
            stored=InMemory(self._rows, self._outputs, self._joint),
            status=self._status,
            output_names=list(self._names),
            reasons=self._reasons[self._status != Status.ALLOWED].tolist(),
            off_branch=self._off_branch if self._off_branch.any() else None,
        )


def _counts_in_scenario(is_lost: Mask) -> Mask:
    """Return which results of a batch count, as (scenarios, candidates): those up to each candidate's first loss.

    It ends before the second scenario that loses any. The reason for a failure can come from a neighbour, which must
    not be a candidate that was lost before.
    """
    losses_before = np.cumsum(is_lost, axis=0) - is_lost
    counts = losses_before == 0
    losing = np.flatnonzero((is_lost & counts).any(axis=1))
    return np.asarray(counts[: losing[1]] if len(losing) > 1 else counts)


@dataclass(frozen=True)
class Job:
    """All that a worker needs to compute any chunk."""

    model: Sweepable
    #: The parameters of each scenario, the nominal one first.
    thetas: Array
    candidates: Candidates
    #: The first id of each chunk, and then the number of candidates.
    edges: Array
    where: RowFunction | None = None
    cache: Cache | None = None
    constraints: Constraints | None = None

    @property
    def models(self) -> list[Sweepable]:
        """The user's models, which the other jobs of the problem have too."""
        return [self.model]

    @property
    def inputs(self) -> Inputs:
        return self.model.inputs

    def tracker(self) -> TableTracker | None:
        """Return a new tracker of the model, if it has derivatives with respect to its inputs."""
        return tracker_of(self.model)

    def without_cache(self) -> Job:
        return replace(self, cache=None)

    def without_constraints(self, where: RowFunction | None) -> Job:
        """Return the job with this `where` in place of the user's `where` and `constraints`."""
        return replace(self, where=where, constraints=None)

    def _frame(self, number: int) -> pd.DataFrame:
        """Return the candidates of a chunk."""
        return self.candidates.frame(np.arange(self.edges[number], self.edges[number + 1]))

    def chunk(self, number: int) -> Chunk:
        """Return the chunk with this number."""
        frame = self._frame(number)
        if len(self.edges) == 2:
            return self.on(frame)
        with part_of_job(float(self.edges[-1]) / len(frame)):
            return replace(self.on(frame, in_parts=True), start=int(self.edges[number]))

    def height(self, outputs: Sequence[str]) -> int:
        """Return how many rows of weighted sensitivities a candidate has."""
        return min(len(outputs), self.thetas.shape[1])

    def is_begun(self) -> bool:
        """Return whether the first chunk is in the cache."""
        frame = self._frame(0)
        return self.cache is not None and self.cache.holds(self._key(frame, self._wanted(frame)))

    def _wanted(self, frame: pd.DataFrame) -> Mask:
        """Return the candidates worth solving: those that their inputs alone do not rule out."""
        wanted = np.ones(len(frame), bool)
        inputs = self.model.inputs
        if self.constraints is not None:
            wanted &= self.constraints.are_met(inputs.with_defaults(frame), with_outputs=False)
        if self.where is not None:
            wanted &= ~surely_ruled_out(self.where, inputs.with_defaults(frame), inputs.names)
        return wanted

    def _key(self, frame: pd.DataFrame, wanted: Mask) -> str:
        """Return the name of a chunk in the cache."""
        return self.cache.key(self.thetas, self.model.inputs.of(frame), wanted) if self.cache else ""

    def on(self, frame: pd.DataFrame, in_parts: bool = False) -> Chunk:
        """Return the chunk of any candidates, from the cache if it is there. `in_parts` says that there are more."""
        wanted = self._wanted(frame)
        key = self._key(frame, wanted)
        chunk = self.cache.load(key) if self.cache else None
        if chunk is None:
            chunk = compute(self.model, self.thetas, frame, wanted)
            if self.cache:
                chunk = self.cache.store(key, chunk)
        if self.where is not None or self.constraints is not None:
            chunk = self._filtered(chunk, self.model.inputs.with_defaults(frame), in_parts)
        self._refuse_noiseless(chunk, frame)
        return chunk

    def _refuse_noiseless(self, chunk: Chunk, frame: pd.DataFrame) -> None:
        """Refuse a candidate without noise, whose information would be infinite."""
        noiseless = chunk.status[~chunk.allowed] == Status.NOISELESS
        if noiseless.any():
            point = self.model.inputs.describe(frame.iloc[[int((chunk.status == Status.NOISELESS).argmax())]])
            raise InputError(
                f"At {point}, {chunk.reasons[noiseless.argmax()]}. Noise must be positive: add an absolute "
                "part, as in Noise(absolute=..., relative=...), or rule such runs out with where=."
            )

    def _filtered(self, chunk: Chunk, frame: pd.DataFrame, in_parts: bool) -> Chunk:
        """Return the chunk without what the constraints and `where` exclude, now that the outputs are known."""
        status = chunk.status.copy()
        reasons = np.empty(len(frame), object)
        reasons[~chunk.allowed] = chunk.reasons
        solved = chunk.allowed | (status == Status.NOISELESS)
        with_predictions = with_outputs(frame, chunk.stored.outputs, chunk.output_names) if solved.any() else frame
        if self.constraints is not None:
            all_are_met = self.constraints.are_met(with_predictions)
            inputs_are_met = self.constraints.are_met(frame, with_outputs=False)
            broken = ~np.where(solved, all_are_met, inputs_are_met)
            status[broken] = Status.RULED_OUT
            reasons[broken] = Reason(self.constraints.breach, Cause.CONSTRAINTS)
            solved = solved & ~broken
        if self.where is not None and solved.any():
            ruled_out = np.flatnonzero(solved)[~allowed_by(self.where, with_predictions[solved], in_parts)]
            status[ruled_out] = Status.RULED_OUT
            reasons[ruled_out] = self.where.reason if isinstance(self.where, ExtendedWhere) else RULED_OUT
        return replace(chunk, status=status, reasons=reasons[status != Status.ALLOWED].tolist())
