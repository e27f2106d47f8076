"""Where a problem's sensitivities come from: a model and a space, or an array."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, finite_array
from ..criteria.objective import Minorant
from ..errors import InputError, ModelError, listing
from ..finite.space import FiniteStudy
from ..models.model import Model
from ..search.space import BoxStudy
from ..sensitivities.evaluation import Status
from ..spaces.box import Box, UnitBox
from ..spaces.candidates import Candidates, GridCandidates, TableCandidates
from ..spaces.grid import Grid, level_array
from ..sweep.audit import Audit
from ..sweep.cache import Cache
from ..sweep.job import Job, compute, with_outputs
from ..sweep.room import require_room
from ..sweep.table import Table
from ..sweep.workers import sweep
from ..tables.columns import RESERVED, aligned, as_frame, like_levels, renaming, unknown_name
from ..weights.violators import scan

Study = FiniteStudy | BoxStudy


class ModelSource:
    def __init__(self, model: Model, space: Any, where: Any, workers: Any, cache: Cache | None) -> None:
        self.model, self._where, self._workers, self._cache = model, where, workers, cache
        self.names, self.nominal, self.relative = model._parameters, model._theta, model._relative
        self.inputs, self.accuracy, self.units = model._inputs, model._accuracy, model._units
        self._box: UnitBox | None = None
        self._outputs: list[str] = []
        self._audit = Audit(model)
        if isinstance(space, Box):
            self._box = self._unit_box(space)
            self.columns = self._box.columns
        else:
            self._candidates = self._finite(space)
            self.columns = [name for name in self._candidates.columns if name in model._inputs]

    def _levels(self, levels: dict[str, Any], others: Sequence[str] = ()) -> dict[str, Array]:
        model, result = self.model, {}
        for name in [*levels, *others]:
            if name not in model._inputs:
                raise unknown_name(name, model._inputs, "The space")
        model._cleaned(pd.DataFrame(columns=[*levels, *others], dtype=float), "the space")
        for name, values in levels.items():
            result[name] = level_array(
                name, model._cleaned(pd.DataFrame({name: values}), "the space", False)[name].to_numpy()
            )
            model._check_levels(name, result[name])
        return result

    def _unit_box(self, space: Box) -> UnitBox:
        model, ranges = self.model, {}
        levels = self._levels(space.levels, list(space.ranges))
        for name, ends in space.ranges.items():
            column = pd.DataFrame({name: np.fromiter(ends, object, 2)})
            low, high = model._cleaned(column, "the space", False)[name].to_numpy(float)
            if low > high:
                raise InputError(f"The range of {name!r} is empty: {low:g} is above {high:g}.")
            grid = model._grid_of(name)
            if grid is not None:  # A discretised model has no times or places between its grid's.
                levels[name] = level_array(name, grid[(grid >= low) & (grid <= high)])
                continue
            if discrete := [domain for domain in model._domains.get(name, ()) if domain.discrete]:
                levels[name] = discrete[0].levels(name, low, high)
                continue
            model._check_levels(name, np.array([low, high]))
            if low == high:
                levels[name] = np.array([low])
            else:
                ranges[name] = np.array([low, high])
        return UnitBox(ranges, levels, model._time)

    def _finite(self, space: Any) -> Candidates:
        model = self.model
        if isinstance(space, Grid) and not space.levels:
            if model._inputs:
                raise InputError(f"The space is empty. Give the Grid values of {listing(model._inputs)}.")
            return TableCandidates(model._cleaned(pd.DataFrame(index=[0]), "the space"))
        if isinstance(space, Grid):
            return GridCandidates(self._levels(space.levels), model._inputs, model._time)
        if not isinstance(space, pd.DataFrame):
            raise InputError(
                f"The space must be a Grid, a Box or a DataFrame of candidates, not {type(space).__name__}. "
                "For a dict of levels write Grid(levels), and for a file read_table(path)."
            )
        if not len(space):
            raise InputError("The space is empty: the table of candidates has no rows.")
        table = self.points(space, "the table of candidates", model._inputs)
        table = table.drop(columns=[name for name in RESERVED if name in table])
        try:
            table = table.drop_duplicates()
        except TypeError:  # Cells that cannot be compared.
            table = table.copy()
        return self._sorted(table)[0]

    def _sorted(self, table: pd.DataFrame) -> tuple[TableCandidates, Array]:
        """In an order of their own, so that the user's has no effect, and with each trajectory's times together."""
        model = self.model
        shared = [name for name in model._inputs if name in table and name != model._time]
        timed = model._time in table
        for name in (name for name in model._inputs if name in table):
            model._check_levels(name, table[name].to_numpy())
        keys = [table[name].to_numpy() for name in [*shared, *[model._time] * timed]]
        order = np.lexsort(
            [np.zeros(len(table)), *(k if k.dtype.kind in "biuf" else k.astype(str) for k in reversed(keys))]
        )
        return TableCandidates(table.iloc[order], shared if timed else None), order

    def points(self, table: Any, what: str, expected: Sequence[str] | None = None) -> pd.DataFrame:
        """A user's table of runs, with its inputs checked."""
        model = self.model
        outputs = [*(model._known_outputs() or self._outputs), "reason"]
        frame = aligned(
            as_frame(table, what), model._inputs, self.columns if expected is None else expected, outputs, what
        )
        return model._cleaned(frame, what)

    def runs(self, table: Any, what: str) -> pd.DataFrame:
        """Runs that were or will be made. The model's own value for an input that varies would be a guess."""
        points = self.points(table, what)
        absent = [name for name in self.columns if name not in points]
        if not absent and self.model._numeric_inputs:
            return points
        levels = self.levels()
        if missing := [name for name in absent if len(levels[name]) > 1]:
            raise InputError(f"{what} lacks the column {listing(missing)}, which the space varies. Add it.")
        if not self.model._numeric_inputs:
            points = points.assign(**{n: like_levels(points, n, v, what) for n, v in levels.items() if n in points})
        return points.assign(**{name: levels[name][0] for name in absent})

    def study(self, thetas: Array) -> Study:
        if self._box is None:
            return self._swept(self._candidates, thetas)[0]
        for times_more in (1, 16):
            points = self._box.samples(times_more)
            candidates, order = self._sorted(self._box.frame(points))
            try:
                sampled, job = self._swept(candidates, thetas)
            except InputError:
                if times_more > 1:
                    raise
                continue
            if sampled.count >= 100 or sampled.count == candidates.size:
                break
        return BoxStudy(self._box, points[order], sampled, job)

    def _swept(self, candidates: Candidates, thetas: Array) -> tuple[FiniteStudy, Job]:
        model, size = self.model, len(self.names)
        outputs = len(model._known_outputs() or [0])
        require_room(candidates.size, len(thetas) * min(outputs, size) * size + outputs, self._workers, self._cache)
        job = Job(
            model, thetas, candidates, candidates.edges(model._chunk_size(candidates.size)), self._where, self._cache
        )
        study = FiniteStudy(candidates, sweep(job, self._workers), model._with_defaults)
        self._outputs = study.output_names
        for scenario, theta in enumerate(thetas):
            self._clear_rounding(study, scenario, theta)
        return study, job

    def _signal(self, study: FiniteStudy) -> float:
        """The size of the outputs, in standard deviations of their noise."""
        _, outputs, names = study.predictions(
            int(np.searchsorted(study.table.edges, study.allowed.argmax(), "right")) - 1
        )
        outputs = outputs[np.isfinite(outputs).all(axis=1)]
        return float(np.abs(self.model._weighting(names).apply(outputs, outputs[:, :, None])[0]).max())

    def _clear_rounding(self, study: FiniteStudy, scenario: int, theta: Array) -> None:
        """A parameter that cancels out leaves rounding errors, which scaling would pass off as information.

        A true sensitivity, however small, survives a tiny change of the parameters; such errors do not.
        """
        root = study.root(scenario, len(theta))
        sizes = np.linalg.norm(root, axis=0) * (1.0 if self.relative else np.where(theta == 0, 1.0, np.abs(theta)))
        for column in np.flatnonzero((sizes > 0) & (sizes < 1e-12 * max(sizes.max(), self._signal(study)))):
            ids = scan(study.table, Minorant(0.0, {scenario: np.eye(len(theta))[:, [column]]}), top=8).ids
            nudged = theta * (1 + 1e-9 * np.random.default_rng(0).normal(size=(2, len(theta))))
            rows = compute(self.model, np.vstack([theta, nudged]), study.candidates.frame(ids)).rows
            norms = np.linalg.norm(rows[..., column], axis=2)
            if np.abs(norms[:, 1:] - norms[:, :1]).max() > 0.01 * norms.max():
                root[:, column] = 0

    def rows(self, points: pd.DataFrame, thetas: Array, what: str, made: bool = False) -> Array:
        """The rows of any runs. Those that were `made` already may break the model's limits."""
        chunk = compute(self.model, thetas, points)
        for position, reason in zip(np.flatnonzero(~chunk.allowed), chunk.reasons):
            if not (
                made
                and chunk.status[position] == Status.BREAKS_LIMIT
                and np.isfinite(chunk.stored.outputs[position]).all()
            ):
                kind = ModelError if chunk.status[position] == Status.UNSOLVED else InputError
                raise kind(
                    f"In {what}, the run at {self.model._describe(points.iloc[[position]])} {reason}. Correct "
                    "or drop it."
                )
        return chunk.rows

    def mismatch(self, study: Study, thetas: Array, used: Sequence[tuple[pd.DataFrame, Array]]) -> str | None:
        """Audits the points that a result rests on, each given with its rows, and a sample of the others."""
        cache = self._cache
        if cache is not None and study.reused and self.model._differenced and not cache.is_doubted():
            return None  # They are differences already, and a warm cache promises not to run the model.
        parts = [*used, study.sample]
        points = pd.concat([self.model._inputs_of(frame) for frame, _ in parts], ignore_index=True)
        found = self._audit.mismatch(points, np.concatenate([rows for _, rows in parts]), thetas)
        if found is not None and cache is not None:
            cache.doubt()
        return found

    def probe(self, points: pd.DataFrame, thetas: Array) -> tuple[Array, Array, pd.DataFrame]:
        """The rows of any points, which are allowed, and the points with their predictions."""
        chunk = Job(self.model, thetas, TableCandidates(points), np.zeros(2), self._where).on(points)
        return (
            chunk.rows,
            chunk.allowed,
            with_outputs(self.model._with_defaults(points), chunk.stored.outputs, chunk.output_names),
        )

    def jacobians(self, table: Any, theta: Array) -> Array:
        points = self.points(table, "IOptimal's points")
        if not len(points):
            raise InputError("IOptimal needs at least one point.")
        result = self.model._evaluate(points, theta)
        undefined = (result.status > Status.BREAKS_LIMIT) | ~np.isfinite(
            result.jacobians.sum(axis=(1, 2)) + result.outputs.sum(axis=1)
        )
        for position in np.flatnonzero(undefined)[:1]:
            raise ModelError(
                f"IOptimal's point {self.model._describe(points.iloc[[position]])} {result.reasons[position]}."
            )
        return result.jacobians

    def levels(self) -> dict[str, Array]:
        """Values of each input at which to draw."""
        if self._box is not None:
            return {
                **{name: np.linspace(ends[0], ends[1], 201) for name, ends in self._box.ranges.items()},
                **self._box.levels,
            }
        return {name: self._candidates.levels(name) for name in self.columns}


class ArraySource:
    relative, accuracy = False, 1e-13

    def __init__(self, candidates: Any, jacobians: Any, parameters: Sequence[str] | None) -> None:
        frame = as_frame(candidates, "candidates")
        frame = frame.rename(columns={c: f"x{c}" for c in frame.columns if not isinstance(c, str)})
        array = finite_array(jacobians, "jacobians")
        if not len(frame) or not array.size:
            raise InputError("The space is empty: there are no candidates or no parameters.")
        if array.ndim not in (2, 3) or len(array) != len(frame):
            raise InputError(
                f"jacobians has shape {array.shape}, but {len(frame)} candidates need ({len(frame)}, outputs, "
                f"d) or ({len(frame)}, d)."
            )
        for name in set(RESERVED) & set(frame.columns):
            raise InputError(f"The candidates cannot have a column {name!r}, which every design adds. Rename it.")
        for name in frame.columns[frame.isna().any().to_numpy()][:1]:
            raise InputError(f"The column {name!r} of the candidates holds NaN. Correct it, or drop the row.")
        size = array.shape[-1]
        given = getattr(jacobians, "columns", None) if parameters is None else parameters
        self.names = [f"theta[{i}]" for i in range(size)] if given is None else [str(name) for name in given]
        if len(set(self.names)) != size or len(self.names) != size:
            raise InputError(f"parameters= needs {size} different names, not {listing(self.names)}.")
        self.nominal, self.columns = np.full(size, np.nan), list(frame.columns)
        self.inputs = self.columns
        self.units: dict[str, str] = {}
        # A copy, or the caller's later changes would falsify what has been derived from it.
        table = Table.of_arrays(np.array(array.reshape(len(array), 1, -1, size), order="C"))
        self._study = FiniteStudy(TableCandidates(frame), table, lambda points: points)

    def study(self, thetas: Array) -> FiniteStudy:
        return self._study

    def points(self, table: Any, what: str) -> pd.DataFrame:
        frame = as_frame(table, what)
        frame = frame.rename(columns=renaming(frame.columns, [*self.columns, *RESERVED], what))
        if not any(name in frame for name in self.columns):
            raise InputError(f"{what} has none of the candidates' columns {listing(self.columns)}.")
        return frame

    runs = points

    def mismatch(self, study: Study, thetas: Array, used: Sequence[tuple[pd.DataFrame, Array]]) -> None:
        """There are no predictions to audit the array against."""

    def rows(self, points: pd.DataFrame, thetas: Array, what: str, made: bool = False) -> Array:
        table, matches = self._study.table, self._study.ids_of(points, what)
        for match in (match for match in matches if len(match) > 1):
            if np.ptp(table.rows(np.array(match)), axis=0).any():
                raise InputError(
                    f"A run in {what} fits several candidates with different Jacobians. Add a column that tells "
                    "them apart."
                )
        return table.rows(np.array([match[0] for match in matches], dtype=int))

    def probe(self, points: pd.DataFrame, thetas: Array) -> tuple[Array, Array, pd.DataFrame]:
        matches = self._study.candidates.find(points)
        ids = np.array([match[0] if match else 0 for match in matches])
        return (
            self._study.table.rows(ids),
            np.array([bool(match) for match in matches]),
            self._study.candidates.frame(ids),
        )

    def jacobians(self, table: Any, theta: Array) -> Array:
        return self.rows(self.points(table, "IOptimal's points"), theta[None], "IOptimal's points")[:, 0]

    def levels(self) -> dict[str, Array]:
        return {name: self._study.candidates.levels(name) for name in self.columns}
