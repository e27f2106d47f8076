"""A model and a space, with the sensitivities that every criterion shares."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..criteria.base import Criterion
from ..criteria.names import as_criterion
from ..errors import InputError, whole_number
from ..finite.options import DEFAULT_EFFICIENCY, Request
from ..finite.space import Found
from ..models.model import Model
from ..results.analysis import ranking
from ..results.result import Result
from ..spaces.budget import Budget, as_budgets
from ..sweep.cache import Cache
from ..sweep.workers import check_workers
from ..tables.columns import counts_of
from ..weights.adaptive import AdaptiveDiscretization
from ..weights.vertex_direction import VertexDirection
from .answer import as_result
from .model_experiments import ArraySource, ModelSource, Study
from .optimisation import Question, Source
from .scenarios import Scenarios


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
        return self._result(question, found, "given", best)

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
        rows = {
            name: {
                "value": result.value,
                "efficiency": result.efficiency,
                "points": len(result.design.filter(self._source.inputs).drop_duplicates()),
                "runs": result._setting.runs or np.nan,
            }
            for name, result in results.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index")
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

    def _result(self, question: Question, found: Found, kind: str, optimum: Found | None = None) -> Result:
        return as_result(question, found, kind, self._scenarios is not None, optimum)
