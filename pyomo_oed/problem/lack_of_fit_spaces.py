"""The second set of experiments that a problem needs for `LackOfFit`, which is built when that is first asked for.

They are those of a model that has the further regressors. In general a sweep keeps only the information of each
candidate, from which the cross terms with those do not follow, so the candidates are swept again. The table of a plain
problem is widened instead.
"""

from __future__ import annotations

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, cast

import numpy as np
import pandas as pd

from ..arrays import Array, Ids
from ..candidates.space import DesignSpace
from ..criteria.lack_of_fit import LackOfFit, no_test_error
from ..errors import InputError
from ..hints import RowFunction
from ..models.augmented import AugmentedEvaluator, names_with_coefficients
from ..models.evaluator import Evaluator
from ..models.noise import Noise, Weighting
from ..models.smooth_terms import SmoothTerms
from ..models.terms import Probe, StatedTerms, Terms
from ..safety.region import Narrowing
from ..sensitivities.evaluation import Status
from ..spaces.box import Box
from ..sweep.cache import Cache
from ..sweep.pool import WorkerPool
from ..sweep.sensitivity_table import SensitivityTable
from ..sweep.table import Chunk
from .array_experiments import ArrayExperiments
from .augmented_experiments import AugmentedExperiments
from .experiments import Experiments
from .recovered_sweep import is_recoverable, jacobians_of, widened_table
from .rig import Rig
from .spaces import Space

#: At most so many candidates stand for the space, which is more than the default terms have polynomials.
_PROBED = 512
#: A table is widened in this process if it then has at most so many numbers, which take 800 MB.
_MOST_WIDENED = 10**8


class Source(Protocol):
    """What a problem's experiments were made from. `swept` has the sensitivities of its own candidates."""

    def probe(self, swept: SensitivityTable) -> Probe:
        """Return some allowed candidates with their numbers."""

    def augmented(self, terms: Terms, swept: SensitivityTable, is_robust: bool) -> Experiments:
        """Return the same experiments, with a further parameter for each coefficient of the terms."""


def _probed_ids(swept: SensitivityTable) -> Ids:
    """Return a seeded sample of the allowed candidates. A constant stride could meet one level of a Grid only."""
    allowed = np.flatnonzero(swept.allowed)
    return np.sort(np.random.default_rng(0).choice(allowed, min(len(allowed), _PROBED), replace=False))


def _output_names(chunk: Chunk) -> Sequence[str]:
    return chunk.output_names


@dataclass(frozen=True)
class ModelSource:
    """The arguments of a `DesignProblem`."""

    rig: Rig
    space: Space
    where: RowFunction | None
    workers: WorkerPool
    cache: Cache | None

    def __post_init__(self) -> None:
        if isinstance(self.space, pd.DataFrame):  # The user may change it before it is read again.
            object.__setattr__(self, "space", self.space.copy())

    def _is_recoverable(self, swept: SensitivityTable) -> bool:
        is_plain = self.rig.sampling is None and self.rig.blocks is None and not isinstance(self.space, Box)
        return is_plain and is_recoverable(self.rig.model, swept)

    def probe(self, swept: SensitivityTable) -> Probe:
        model = self.rig.swept_model()
        ids = _probed_ids(swept)
        table = model.inputs.of(swept.candidates.frame(ids))
        names = swept.output_names
        # A function may list its outputs in another order for each chunk.
        orders = swept.table.map(_output_names)
        if self._is_recoverable(swept) and all(list(order) in (names, []) for order in orders):
            outputs = swept.described(ids)[names].to_numpy(float)
            jacobians = jacobians_of(model, names, outputs, swept.table.rows_in(0, ids))
            return Probe(table, outputs, jacobians, model.weighting(names))
        result = model.simulate(table, model.parameters.nominal)
        result.exclude_undefined()
        is_solved = result.status <= Status.BREAKS_LIMIT
        noise = model.weighting(result.names)
        return Probe(table[is_solved], result.outputs[is_solved], result.jacobians[is_solved], noise)

    def augmented(self, terms: Terms, swept: SensitivityTable, is_robust: bool) -> Experiments:
        cache = None
        # The default terms are plain numbers, but a user's function cannot be recognised in a later session.
        if self.cache is not None and isinstance(terms, SmoothTerms):
            cache = self.cache.marked(pickle.dumps(terms))
        rig = replace(self.rig, model=cast(Evaluator, AugmentedEvaluator(self.rig.model, terms)))
        experiments = rig.experiments(self.space, self.where, self.workers, cache)
        size = swept.table.size * len(swept.output_names) * (swept.parameters + terms.count)
        if is_robust or size > _MOST_WIDENED or not self._is_recoverable(swept):
            return experiments
        return experiments.narrowed(Narrowing(table=widened_table(self.rig.model, swept, terms), where=self.where))


@dataclass(frozen=True)
class ArraySource:
    """The arguments of `from_jacobians`. Each row of a Jacobian is an output with unit noise and no known value."""

    experiments: ArrayExperiments

    def probe(self, swept: SensitivityTable) -> Probe:
        return self._probe_at(swept, _probed_ids(swept))

    def _probe_at(self, swept: SensitivityTable, ids: Ids) -> Probe:
        jacobians = swept.table.rows_in(0, ids)
        noise = Weighting(Noise(1.0), [[f"y[{number}]"] for number in range(jacobians.shape[1])])
        return Probe(swept.candidates.frame(ids), np.zeros(jacobians.shape[:2]), jacobians, noise)

    def augmented(self, terms: Terms, swept: SensitivityTable, is_robust: bool) -> Experiments:
        table, outputs, jacobians, noise = self._probe_at(swept, np.arange(swept.count))
        joined = np.concatenate([jacobians, terms(table, outputs, jacobians, noise.names)], axis=2)
        return ArrayExperiments(table, joined, names_with_coefficients(self.experiments.parameters.names, terms.count))


@dataclass
class _Built:
    """Some terms, and their experiments with the space, by whether those are for all scenarios."""

    terms: Terms
    spaces: dict[bool, tuple[Experiments, DesignSpace]] = field(default_factory=dict)


class LackOfFitSpaces:
    """Keeps the spaces for the default terms, and for the latest that the user has stated."""

    def __init__(self, source: Source, swept: SensitivityTable) -> None:
        """`swept` has the sensitivities of the problem's own candidates, or of the first samples of its Box."""
        self._source = source
        self._swept = swept
        self._default: _Built | None = None
        self._stated: _Built | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The user's function may be one that cannot be pickled."""
        return {**vars(self), "_stated": None}

    def for_criterion(self, criterion: LackOfFit, plain: Experiments, thetas: Array) -> tuple[Experiments, DesignSpace]:
        """Return the experiments and the space that stand in for the problem's `plain` ones."""
        built = self._built_for(criterion, plain)
        if not built.terms.count:
            raise no_test_error()
        is_robust = len(thetas) > 1
        if is_robust not in built.spaces:
            augmented = self._source.augmented(built.terms, self._swept, is_robust)
            experiments = cast(Experiments, AugmentedExperiments(plain, augmented))
            built.spaces[is_robust] = (experiments, experiments.space(thetas))
        return built.spaces[is_robust]

    def _built_for(self, criterion: LackOfFit, plain: Experiments) -> _Built:
        if criterion.terms is None:
            self._default = self._default or _Built(SmoothTerms(self._source.probe(self._swept), plain.levels()))
            return self._default
        if isinstance(criterion.terms, Mapping):
            raise InputError("terms= is a dict only for the rigs of a JointModel. Give one function of the runs.")
        if self._stated is None or not cast(StatedTerms, self._stated.terms).are_those_of(criterion.terms):
            self._stated = _Built(StatedTerms(criterion.terms, self._source.probe(self._swept)))
        return self._stated
