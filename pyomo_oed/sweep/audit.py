"""The audit of the sensitivities that a result rests on, against differences of the model's predictions.

One difference along a random direction clears most points at the price of two solves. Only the others are checked
parameter by parameter.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from ..arrays import Array, Ids, Mask, distinct_rows, moments, rows_of
from ..errors import listing
from ..models.deviations import padded
from ..models.evaluator import Auditable, Mixed, evaluate_with_effects, has_effects, weighted_by_noise, without_effects
from ..models.parameter_sets import MAX_ROWS
from ..sensitivities.check import Check, Predictor, check, relevant_sizes
from ..sensitivities.evaluation import Status
from ..sensitivities.reasons import Cause, Reason
from .job import compute

#: The step along a direction, as a share of each parameter.
_STEP = 1e-4
#: The difference along it must agree with the sensitivities to this share of the least parameter's effect.
_AGREEMENT = 1e-4
#: The parameters are moved so as to have equal effects, but none below this share of the largest effect.
_MIN_EFFECT = 1e-3
#: Stored information may differ by this share from the model's own.
_STALE = 1e-2
#: A difference says something of a sensitivity if it is uncertain by less than this share.
_INFORMATIVE = 0.1
#: The sample takes one in so many candidates, within the next two limits.
_ONE_IN_CANDIDATES = 4
#: So many candidates are enough to span the space.
_LEAST_SAMPLE = 12
#: So many cost a trifle beside the sweep.
_LARGEST_SAMPLE = 32
#: All points are audited in so many scenarios, the nominal one among them.
_WHOLE_SCENARIOS = 8
#: A batch of scenarios is this much smaller than a sweep's chunk, since a ladder solves each point many times at once.
_BATCHES_IN_A_CHUNK = 4

#: The bytes of a scenario's parameters, and the text of a point's inputs.
_Key: TypeAlias = tuple[bytes, str]


def sample_of(allowed: Mask) -> Ids:
    """Return a stratified sample of the allowed candidates, with a fixed seed."""
    total = int(np.count_nonzero(allowed))
    count = min(total, int(np.clip(total // _ONE_IN_CANDIDATES, _LEAST_SAMPLE, _LARGEST_SAMPLE)))
    positions = np.arange(count) + np.random.default_rng(0).random(count)
    ranks = np.unique((positions * total / count).astype(int))
    return ranks if total == len(allowed) else np.flatnonzero(allowed)[ranks]


def _points_in_scenario(points: int, scenario: int, scenarios: int) -> list[int]:
    """Return the points to audit. The first scenarios get all, and the others in turn get as many again together."""
    if scenario < _WHOLE_SCENARIOS:
        return list(range(points))
    count = min(points, math.ceil(points * _WHOLE_SCENARIOS / (scenarios - _WHOLE_SCENARIOS)))
    return sorted((scenario + i * points // count) % points for i in range(count))


@dataclass(frozen=True)
class _PointAudit:
    """The outcome of the audit at one point, in one scenario."""

    mismatch: str | None
    #: For each parameter, whether the differences had anything to say.
    tested: Array


class Audit:
    """Audits one model. It remembers its verdicts, since results of one problem share most of their points."""

    #: This default serves the pickles of earlier releases.
    _has_whole_scenarios = False

    def __init__(self, model: Auditable, has_whole_scenarios: bool = False) -> None:
        """With `has_whole_scenarios`, all points are audited in every scenario, however many those are."""
        self._model = model
        self._has_whole_scenarios = has_whole_scenarios
        self._verdicts: dict[_Key, _PointAudit] = {}

    def mismatch(self, points: pd.DataFrame, rows: Array, thetas: Array) -> str | None:
        """Return what is wrong with `rows`, the weighted Jacobians of `points` in each scenario; or None."""
        inputs = self._model.inputs.of(points)
        names = [repr(point) for point in inputs.to_numpy(object).tolist()]
        for batch in self._batches(len(names), thetas):
            keys = {
                scenario: {(thetas[scenario].tobytes(), names[i]): i for i in chosen}
                for scenario, chosen in batch.items()
            }
            self._audit_new_points(keys, inputs, rows, thetas)
            for scenario, chosen in batch.items():
                verdicts = [self._verdicts[key] for key in keys[scenario]]
                mismatch = self._first_mismatch(verdicts, len(chosen) == len(names))
                if mismatch is not None:
                    return mismatch + (f", in scenario {scenario}" if scenario else "")
        return self._model.guess

    def _batches(self, points: int, thetas: Array) -> Iterator[dict[int, list[int]]]:
        """Yield the points to audit in each of a few scenarios. The nominal one comes alone: most faults show there."""
        most_points = self._model.chunk_size(MAX_ROWS) // _BATCHES_IN_A_CHUNK
        batch: dict[int, list[int]] = {}
        count = 0
        for scenario in range(len(thetas)):
            chosen = list(range(points))
            if not self._has_whole_scenarios:
                chosen = _points_in_scenario(points, scenario, len(thetas))
            if batch and (scenario == 1 or count + len(chosen) > most_points):
                yield batch
                batch = {}
                count = 0
            batch[scenario] = chosen
            count += len(chosen)
        yield batch

    def _audit_new_points(
        self, keys: dict[int, dict[_Key, int]], inputs: pd.DataFrame, rows: Array, thetas: Array
    ) -> None:
        """Find the verdicts that are still missing. `keys` has the points of some scenarios, each under its key."""
        new = {
            key: (scenario, point)
            for scenario, points in keys.items()
            for key, point in points.items()
            if key not in self._verdicts
        }
        if not new:
            return
        scenarios, points = np.array(list(new.values())).T
        distinct, positions = np.unique(scenarios, return_inverse=True)
        absolute = rows[:, distinct] / (thetas[distinct, None] if self._model.parameters.relative else 1.0)
        largest = np.linalg.norm(absolute, axis=2).max(axis=0)
        theta = thetas[distinct[0]] if len(distinct) == 1 else thetas[scenarios]
        checks = _ChecksUnderEffects(self._model) if has_effects(self._model) else _PointChecks(self._model)
        verdicts = checks.verdicts(inputs.iloc[points], absolute[points, positions], largest[positions], theta)
        self._verdicts.update(zip(new, verdicts))

    def _first_mismatch(self, verdicts: list[_PointAudit], has_all_points: bool) -> str | None:
        """Return the first fault in one scenario. With all points, a parameter that none could test is a fault."""
        for verdict in verdicts:
            if verdict.mismatch is not None:
                return verdict.mismatch
        if not has_all_points:
            return None
        tested = np.any([verdict.tested for verdict in verdicts], axis=0)
        model = cast(Mixed, self._model).underlying().model if has_effects(self._model) else self._model
        untested = [name for name, is_tested in zip(model.parameters.names, tested) if not is_tested]
        if untested:
            return (
                f"the sensitivities to {listing(untested)} cannot be checked, since the model fails, or is too noisy, "
                "when that is changed a little"
            )
        return None


class _PointChecks:
    """The checks of a model's whitened Jacobians at single points."""

    def __init__(self, model: Auditable) -> None:
        self._model = model

    def verdicts(self, inputs: pd.DataFrame, rows: Array, largest: Array, theta: Array) -> list[_PointAudit]:
        """Audit the `rows` of some points. `largest` has, for each, the columns' greatest norms in its scenario."""
        verdicts = [_PointAudit(None, np.zeros(rows.shape[2], bool))] * len(inputs)
        predictor = self._model.predictor(inputs, theta)
        weights = 1 / predictor.deviations.clip(1e-300)
        solved = np.flatnonzero(np.isfinite(predictor.outputs + weights).all(axis=1))
        if not len(solved):
            return verdicts
        cleared = np.zeros(len(solved), bool)
        if self._holds_jacobians(rows, predictor):
            cleared = self._agrees_along_a_direction(predictor, solved, rows[solved], largest[solved])
        passed = _PointAudit(None, np.ones(rows.shape[2], bool))
        for i in solved[cleared].tolist():
            verdicts[i] = passed
        rest = solved[~cleared]
        if len(rest):
            for i, verdict in self._audit_afresh(predictor, rest, inputs, rows, largest).items():
                verdicts[i] = verdict
        return verdicts

    def _holds_jacobians(self, rows: Array, predictor: Predictor) -> bool:
        """Return whether the rows are whole Jacobians. With many outputs, a table keeps only their information."""
        return bool(rows.shape[1] == sum(self._model.weighting(predictor.names).blocks))

    def _weight_by_noise(self, predictor: Predictor, ids: Array, columns: Array) -> Array:
        return self._model.weighting(predictor.names).apply(predictor.outputs[ids], columns)[0]

    def _agrees_along_a_direction(self, predictor: Predictor, ids: Array, rows: Array, largest: Array) -> Array:
        """Return the points that one central difference clears. Each parameter has about the same effect in it."""
        sizes = relevant_sizes(np.linalg.norm(rows, axis=1), largest)
        effects = sizes * predictor.sizes(ids)
        target_effect = np.maximum(effects.min(axis=1), _MIN_EFFECT * effects.max(axis=1))[:, None]
        random = np.random.default_rng(0)
        with np.errstate(all="ignore"):
            shifts = _STEP * predictor.sizes(ids) * np.fmin(1.0, target_effect / effects)
            shifts *= random.uniform(0.5, 1, shifts.shape) * random.choice([-1, 1], shifts.shape)
            thetas = predictor.thetas(ids)
            moved = predictor.respond(np.tile(ids, 2), np.vstack([thetas + shifts, thetas - shifts]))
            forward, backward = np.split(moved, 2)
            change = self._weight_by_noise(predictor, ids, (forward - backward)[:, :, None] / 2)
            error = np.linalg.norm(change - rows @ shifts[:, :, None], axis=(1, 2))
        least = np.where(sizes > 0, sizes * np.abs(shifts), np.inf).min(axis=1)
        return np.asarray(error <= _AGREEMENT * np.where(np.isfinite(least), least, 0.0))

    def _audit_afresh(
        self, predictor: Predictor, ids: Array, inputs: pd.DataFrame, rows: Array, largest: Array
    ) -> dict[int, _PointAudit]:
        """Hold the stored rows against the model's present Jacobians, and those against differences."""
        model = self._model
        everything = np.ones(rows.shape[2], bool)
        fresh = model.simulate(inputs.iloc[ids], rows_of(predictor.theta, ids))
        jacobians = fresh.jacobians
        finite = np.isfinite(jacobians).all(axis=(1, 2))
        if not finite.any():
            return {}
        ids = ids[finite]
        jacobians = jacobians[finite]
        weighted = self._weight_by_noise(predictor, ids, jacobians)
        largest = np.maximum(largest[ids], predictor.largest_in_set(np.linalg.norm(weighted, axis=1), ids))
        verdicts = dict.fromkeys(ids.tolist(), _PointAudit(None, everything))
        stale = _is_stale(rows[ids], weighted, largest, predictor.resolution(ids, largest))
        output_changes = np.abs(fresh.outputs[finite] - predictor.outputs[ids])
        stale[(output_changes > _STALE * (predictor.deviations[ids] + np.abs(predictor.outputs[ids]))).any(axis=1)] = (
            True
        )
        for i, column in zip(*np.nonzero(stale)):
            verdicts[ids[i]] = _PointAudit(_stale_reason(model, column, inputs.iloc[[ids[i]]]), everything)
        doubtful = ~stale.any(axis=1)
        if not self._holds_jacobians(rows, predictor):
            doubtful &= ~self._agrees_along_a_direction(predictor, ids, weighted, largest)
        if doubtful.any():
            ids = ids[doubtful]
            jacobians = jacobians[doubtful]
            outcome = check(predictor, ids, jacobians, largest[doubtful], model.accuracy.audit_tolerance)
            for i, row in enumerate(ids.tolist()):
                verdicts[row] = self._interpret(outcome, i, jacobians[i], predictor.names, inputs.iloc[[row]])
        return verdicts

    def _interpret(
        self, outcome: Check, i: int, jacobian: Array, names: Sequence[str], point: pd.DataFrame
    ) -> _PointAudit:
        """Return the verdict on the point `i` of a check, which names its worst entry."""
        model = self._model
        informative = outcome.uncertainty[i] * model.accuracy.audit_tolerance < _INFORMATIVE * outcome.allowed[i]
        tested = np.asarray((outcome.confirmed[i] | informative).all(axis=0))
        if not outcome.wrong[i].any():
            return _PointAudit(None, tested)
        excess = np.where(outcome.wrong[i], np.abs(jacobian - outcome.differences[i]) / outcome.allowed[i], 0.0)
        output, column = np.unravel_index(excess.argmax(), excess.shape)
        parameter = model.parameters.names[column]
        return _PointAudit(
            f"the sensitivity of {names[int(output)]} to {parameter} at {model.inputs.describe(point)} is "
            f"{jacobian[output, column]:.6g}, but differences of the predictions give "
            f"{outcome.differences[i, output, column]:.6g}",
            tested,
        )


class _ChecksUnderEffects:
    """The checks of rows from which random effects have been marginalised out, so that they are no Jacobians.

    The rows are held against those that the model gives now. The exact sensitivities from which these follow, to the
    parameters and to the effects on inputs and constants, are held against differences. All other sensitivities to
    effects follow by the chain rule, or are differences with their own control of the error.
    """

    def __init__(self, model: Auditable) -> None:
        self._model = model
        self._underlying = cast(Mixed, model).underlying()

    def verdicts(self, inputs: pd.DataFrame, rows: Array, largest: Array, theta: Array) -> list[_PointAudit]:
        """Audit the `rows` of some points. The arguments are those of `_PointChecks.verdicts`."""
        model = self._model
        underlying, sizes = self._underlying
        all_thetas = padded(theta, len(underlying.parameters.names))
        joint = _absolute_rows(underlying, inputs, all_thetas)
        norms = np.linalg.norm(joint, axis=1)
        _, set_ids = distinct_rows(np.broadcast_to(theta, largest.shape))
        largest_joint = pd.DataFrame(norms).groupby(set_ids).transform("max").to_numpy()
        # An error in the sensitivity to an effect also matters little beside the one that would equal the noise.
        of_effects = np.broadcast_to(1 / np.where(sizes > 0, sizes, np.inf), (len(rows), len(sizes)))
        largest_joint = np.maximum(largest_joint, np.hstack([largest, of_effects]))
        verdicts = _PointChecks(underlying).verdicts(inputs, joint, largest_joint, all_thetas)

        fresh = _absolute_rows(model, inputs, theta)
        resolution = model.accuracy.audit_tolerance * _STALE * largest_joint[:, : rows.shape[2]]
        stale = _is_stale(rows, fresh, largest, resolution)
        for i, column in zip(*np.nonzero(stale & norms.any(axis=1, keepdims=True))):
            verdicts[i] = _PointAudit(_stale_reason(model, column, inputs.iloc[[i]]), verdicts[i].tested)
        return verdicts


def _absolute_rows(model: Auditable, inputs: pd.DataFrame, theta: Array) -> Array:
    """Return the model's present rows for these points, not multiplied by the parameters' values."""
    rows = weighted_by_noise(model, evaluate_with_effects(model, inputs, theta))
    return rows / theta[..., None, :] if model.parameters.relative else rows


def _stale_reason(model: Auditable, column: int, point: pd.DataFrame) -> Reason:
    """Return the fault of stored rows whose `column` is not the model's own at a point."""
    return Reason(
        f"the stored sensitivity to {model.parameters.names[column]} at {model.inputs.describe(point)} is not what the "
        "model gives now: it has several solutions there, its answers change from call to call, or, if you use a "
        "cache, that is out of date",
        Cause.STALE_SENSITIVITY,
    )


def _is_stale(stored: Array, fresh: Array, largest: Array, resolution: Array) -> Array:
    """Return, for each point and parameter, whether the stored information differs from the fresh."""
    sizes = relevant_sizes(np.linalg.norm(stored, axis=1), largest) + resolution / _STALE
    change = np.abs(moments(stored) - moments(fresh)) > _STALE * sizes[:, :, None] * sizes[:, None, :]
    # A changed diagonal entry names its parameter more surely than the rest of its row does.
    diagonal = np.einsum("nii->ni", change)
    return np.where(diagonal.any(axis=1, keepdims=True), diagonal, change.any(axis=2))


def audited(model: Auditable, points: pd.DataFrame, theta: Array) -> str | None:
    """Return what is wrong with the sensitivities at points that no sweep has seen, or None.

    It concerns those to the parameters alone, whatever random effects the model has.
    """
    model = without_effects(model)
    chunk = compute(model, theta[None], points)
    usable = chunk.status <= Status.BREAKS_LIMIT
    return Audit(model).mismatch(points[usable], chunk.rows[usable], theta[None]) if usable.any() else None


def audited_in_each(model: Auditable, points: pd.DataFrame, thetas: Array) -> list[str | None]:
    """Return what `audited` does for each row of `thetas`. Where nothing is wrong, that takes a few batches."""
    model = without_effects(model)
    if len(thetas) > 1:
        chunk = compute(model, thetas, points)
        are_usable = (chunk.status <= Status.BREAKS_LIMIT).all()
        if are_usable and Audit(model, has_whole_scenarios=True).mismatch(points, chunk.rows, thetas) is None:
            return [None] * len(thetas)
    return [audited(model, points, theta) for theta in thetas]
