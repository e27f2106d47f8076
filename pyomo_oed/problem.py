"""A model and a space, with the sensitivities that every criterion shares."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .algorithms.adaptive import AdaptiveDiscretization
from .algorithms.task import Certificate
from .algorithms.vertex_direction import VertexDirection
from .algorithms.violators import scan
from .analysis import ranking
from .budget import Budget, as_budgets
from .criteria.base import Criterion
from .criteria.names import as_criterion
from .errors import InputError, listing, warn, whole_number
from .models.model import Model
from .result import HISTORY_COLUMNS, Result, Setting
from .sensitivities.cache import Cache
from .sensitivities.sweep import check_workers
from .spaces.columns import counts_of
from .studies.finite import FiniteStudy, Found
from .studies.question import Question, Source
from .studies.request import DEFAULT_EFFICIENCY, Request
from .studies.scenarios import Scenarios
from .studies.sources import ArraySource, ModelSource, Study


class DesignProblem:
    """Solves the model for every candidate, once, when it is created.

    `where` maps a DataFrame of inputs and predicted outputs to a mask of allowed runs. `scenarios`
    is a DataFrame of parameter values, for robust designs. `workers` is a number or a Dask client.
    `cache` is a folder for finished chunks; a model with code of its own needs a `cache_key` too.
    """

    def __init__(
        self,
        model: Model,
        space: Any,
        *,
        where: Callable[[pd.DataFrame], Any] | None = None,
        scenarios: Any = None,
        workers: Any = None,
        cache: Any = None,
        cache_key: str | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(
                f"The model must be a ProcessModel or a FunctionModel, not {type(model).__name__}. Wrap it in one."
            )
        if where is not None and not callable(where):
            raise InputError('where= must be a function of the candidates, such as lambda df: df["T"] < 400.')
        store = None if cache is None else Cache(cache, model._fingerprint(cache_key))
        read = None if scenarios is None else Scenarios.read(scenarios, model)
        self._begin(ModelSource(model, space, where, check_workers(workers), store), read)

    @classmethod
    def from_jacobians(
        cls, candidates: Any, jacobians: Any, *, parameters: Sequence[str] | None = None
    ) -> DesignProblem:
        """From noise-weighted Jacobians (n, outputs, d) or (n, d), one for each row of `candidates`."""
        problem = cls.__new__(cls)
        problem._begin(ArraySource(candidates, jacobians, parameters), None)
        return problem

    def _begin(self, source: Source, scenarios: Scenarios | None) -> None:
        self._source, self._scenarios = source, scenarios
        self._nominal = source.study(source.nominal[None])
        self._robust: Study | None = None
        self._optima: dict[tuple[str, str | None], Found] = {}

    def solve(
        self,
        criterion: str | Criterion = "D",
        *,
        efficiency: float = DEFAULT_EFFICIENCY,
        eps: float | None = None,
        initial: Any = None,
        algorithm: AdaptiveDiscretization | VertexDirection | None = None,
        previous: Any = None,
        runs: int | None = None,
        budgets: Sequence[Budget] = (),
        max_weight: float | None = None,
        robust: str | None = None,
    ) -> Result:
        """Optimal weights, proven to `efficiency`, or to the absolute gap `eps` if that is given.

        With `previous`, they are the weights of the next `runs` runs. `initial` is the first working set.
        """
        request = Request(
            efficiency,
            eps,
            AdaptiveDiscretization() if algorithm is None else algorithm,
            None if initial is None else self._source.runs(initial, "initial="),
            as_budgets(budgets),
            max_weight,
            None if runs is None else whole_number(runs, "runs"),
        )
        question = self._question(criterion, request, previous, robust)
        return self._result(question, question.solve(), "weights")

    def exact(
        self,
        runs: int,
        criterion: str | Criterion = "D",
        *,
        previous: Any = None,
        budgets: Sequence[Budget] = (),
        max_repeats: int | None = None,
        robust: str | None = None,
    ) -> Result:
        """A plan of whole runs. Its efficiency is proven against the optimal weights, which no plan can beat."""
        repeats = None if max_repeats is None else whole_number(max_repeats, "max_repeats")
        request = Request(budgets=as_budgets(budgets), runs=whole_number(runs, "runs"), max_repeats=repeats)
        question = self._question(criterion, request, previous, robust)
        return self._result(question, question.exact(), "plan")

    def evaluate(self, design: Any, criterion: str | Criterion = "D", *, robust: str | None = None) -> Result:
        """The value and the bounds of any runs, with a `runs` or `weight` column or neither."""
        points = self._source.runs(design, "the design")
        counts, whole = counts_of(points, "the design")
        if not counts.any():
            raise InputError("The design is empty: it has no runs.")
        points, counts = points[counts > 0], counts[counts > 0]
        question = self._question(criterion, Request(runs=int(counts.sum()) if whole else None), None, robust)
        rows, weights = self._source.rows(points, question.thetas, "the design"), counts / counts.sum()
        key = (criterion, robust) if isinstance(criterion, str) else None
        best = self._optima[key] if key in self._optima and key is not None else question.solve()
        if key is not None:
            self._optima[key] = best
        value = question.value(rows, weights)
        found = replace(
            best, points=points, rows=rows, weights=weights, value=value, counts=counts.astype(int) if whole else None
        )
        return self._result(question, *_own_certificate(question, found))

    def compare(
        self,
        designs: Mapping[str, Any],
        criterion: str | Criterion = "D",
        *,
        runs: int | None = None,
        robust: str | None = None,
    ) -> pd.DataFrame:
        """A row for each design, and one for the optimal weights.

        `equivalent_runs` is how many runs of a design match `runs` optimal ones; by default, as many
        as the first design with whole runs has.
        """
        if not isinstance(designs, Mapping) or not designs:
            raise InputError('compare takes designs by name, as in {"factorial": df, "current": df}.')
        results = {name: self.evaluate(design, criterion, robust=robust) for name, design in designs.items()}
        results.setdefault("optimal weights", self.solve(criterion, algorithm=Request().algorithm, robust=robust))
        table = pd.DataFrame(
            [
                (
                    r.value,
                    r.efficiency,
                    len(r.design.drop(columns=["weight", "runs"], errors="ignore").drop_duplicates()),
                    r._setting.runs or np.nan,
                )
                for r in results.values()
            ],
            index=list(results),
            columns=["value", "efficiency", "points", "runs"],
        )
        reference = next(iter(table["runs"].dropna()), 1) if runs is None else whole_number(runs, "runs")
        return table.assign(equivalent_runs=reference / table["efficiency"])

    def estimability(self) -> pd.DataFrame:
        """The parameters, from the best to the worst that these candidates can estimate.

        `effect` is what a parameter does to the outputs in one average run, in standard deviations of
        the noise, and `own_effect` is the part that no parameter above it can mimic. `confounded_with`
        gives the combination of those that mimics it wholly.
        """
        source = self._source
        units = np.where(source.relative | ~(np.abs(source.nominal) > 0), 1.0, np.abs(source.nominal))
        return ranking(self._nominal.root(0, len(source.names)), units, source.names, source.accuracy)

    def _question(self, criterion: Any, request: Request, previous: Any, robust: str | None) -> Question:
        if robust is None:
            return Question(self._source, self._nominal, as_criterion(criterion), request, previous)
        if robust not in ("average", "worst"):
            raise InputError(f'robust= must be "average" or "worst", not {robust!r}.')
        if self._scenarios is None:
            raise InputError(
                "robust= needs parameter values to be robust against: DesignProblem(model, space, scenarios=df)."
            )
        self._robust = self._robust or self._source.study(self._scenarios.thetas)
        return Question(self._source, self._robust, as_criterion(criterion), request, previous, robust, self._scenarios)

    def _scenario_note(self, robust: str | None) -> str:
        if robust is not None:
            return f", {robust} over scenarios"
        return "" if self._scenarios is None else ", at the nominal parameters (the scenarios need robust=)"

    def _result(self, question: Question, found: Found, kind: str, own_gap: float = 0.0) -> Result:
        source, study, shortfall = self._source, question.study, found.solution.shortfall
        efficiency = question.objective.efficiency(found.rows, found.weights, found.bound)
        converged = efficiency >= DEFAULT_EFFICIENCY if kind == "given" else shortfall is None
        if shortfall is not None and kind != "given":
            warn(
                f"The algorithm stopped because {shortfall}. This is its best design, with a gap of "
                f"{found.gap:.3g} and an efficiency of at least {efficiency:.9g}."
            )
        if study.unsolved:
            unsolved = study.excluded[study.excluded["reason"].str.startswith("could not be solved")]
            *point, (_, reason) = next(iter(unsolved.head(1).to_dict("records"))).items()
            warn(
                f"{study.unsolved} candidate(s) could not be solved, so the design is not certified: one of them "
                f"might be better. The first, at {listing(f'{name}={value}' for name, value in point)}, {reason}. "
                "See result.excluded; rule them out with where=, or narrow the space."
            )
        columns = [
            name
            for name in found.points
            if name in source.columns or (isinstance(source, ModelSource) and name in source.model._inputs)
        ]
        design = found.points[columns].assign(weight=found.weights)
        design.attrs = {}
        if found.counts is not None:
            design["runs"] = found.counts
        if study.searched and kind != "given":
            design = design.sort_values(columns)
        root = question.information_root(found)
        earlier = 0 if question.earlier is None else int(question.earlier.counts.sum())
        history = pd.DataFrame([] if kind == "given" else found.solution.history, columns=HISTORY_COLUMNS)
        return Result(
            design=design.reset_index(drop=True),
            value=float(found.value),
            information=pd.DataFrame(root.T @ root, index=source.names, columns=source.names),
            gap=float(max(found.gap, own_gap)),
            efficiency=efficiency,
            converged=bool(converged),
            certified=bool(converged and not study.searched and not study.unsolved),
            iterations=len(history),
            history=history,
            excluded=study.excluded.copy(deep=len(study.excluded) < 100_000),
            criterion=str(question.criterion) + self._scenario_note(question.robust),
            scenario_efficiency=question.scenario_efficiency(found),
            _setting=Setting(
                kind,
                study.searched,
                study.count,
                study.unsolved,
                None if kind == "given" else shortfall,
                question.request.runs,
                earlier,
                source.nominal.tolist(),
                source.relative,
                source.accuracy,
                dict(source.units),
                list(study.output_names),
                root.tolist(),
            ),
            _sensitivity=partial(question.sensitivity, found),
            _levels=source.levels,
        )


def _own_certificate(question: Question, found: Found) -> tuple[Found, str, float]:
    """For a given design: its own sensitivity function, and the gap −min ψ where that is defined."""
    local = question.objective.local(found.rows, found.weights)
    if local is None or local.singular or not question.objective.smooth:
        return found, "given", 0.0
    minorant = local.minorant(None)
    solution = replace(found.solution, certificate=Certificate(minorant, np.zeros(0)), value=local.value)
    gap = 0.0
    if isinstance(question.study, FiniteStudy):
        gap = local.value - minorant.constant + scan(question.study.table, minorant, top=1).scores[0]
        gap += question.objective.rounding * local.scale
    return replace(found, solution=solution), "given", gap
