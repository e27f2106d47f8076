"""What an information matrix says of the covariance, of predictions, and of which parameters to estimate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Array
from ..criteria.basis import Basis
from ..design.fewest_runs import least_sufficient
from ..errors import InputError, real_number, warn
from ..models.model import Model, evaluator_of
from ..models.parameters import Parameters
from ..plant.predictions import Points, Predictions, shared_predictions
from .record import Facts, Record, facts_of, sensitivity_of

#: A smaller share of one column in another is rounding, and is not shown.
_NEGLIGIBLE_SHARE = 1e-6
#: A column adds nothing to those before it unless the remainder exceeds this multiple of the column's own error.
_ERROR_MARGIN = 10
#: A number of runs may fall short by this share, since rounding must not add a run to a whole number.
ROUNDING_OF_RUNS = 1e-12
#: If even this many runs are too few, none suffice. Beyond it, rounding errors could pass for information.
_MOST_RUNS = 10**12
#: The name of the prior among the sources of error.
PRIOR = "prior"


def covariance(root: Array, accuracy: float) -> Array:
    """Return the inverse of RᵀR, for rows R with the relative error `accuracy`.

    A parameter that cannot be estimated has an infinite variance, and NaN for its covariances.
    """
    basis = Basis(root, accuracy)
    matrix = basis.forward @ basis.forward.T
    inestimable = np.flatnonzero(basis.obstacles(np.eye(len(matrix))).any(axis=0))
    matrix[inestimable] = np.nan
    matrix[:, inestimable] = np.nan
    matrix[inestimable, inestimable] = np.inf
    return matrix


def _total_runs(facts: Facts, runs: int | None) -> float:
    """Return the number of runs in all: the user's `runs`, or by default the earlier and the planned ones."""
    if runs is None and facts.runs is None:
        raise InputError("This design has weights only. Say how many runs will be made, as in runs=20.")
    total = facts.all_runs if runs is None else real_number(runs, "runs")
    if total <= 0:
        raise InputError(f"runs must be positive, not {runs}.")
    return total


def covariance_after(facts: Facts, runs: int | None) -> Array:
    """Return the estimates' covariance after `runs` runs in all, in the parameters' own units."""
    scale = np.array(facts.nominal) if facts.relative else np.ones(len(facts.nominal))
    total = _total_runs(facts, runs)
    return covariance(root_after(facts, total), facts.accuracy) * scale * scale[:, None] / total


def root_after(facts: Facts, total: float) -> Array:
    """Return rows R with RᵀR the information per run after `total` runs, among which the prior's is divided."""
    root = np.array(facts.root)
    if facts.prior_root is None:
        return root
    return np.vstack([root, np.array(facts.prior_root) / np.sqrt(total)])


def variance_shares(facts: Facts, runs: int | None) -> dict[str, Array]:
    """Return, for each source of error, its share of each parameter's variance after `runs` runs in all.

    The estimates are linear in the errors, so their covariance C splits exactly into a term C JᵀV⁻¹ V_source V⁻¹J C for
    each source, and C P C for a prior with the information P. A parameter that cannot be estimated gets NaN.
    """
    if facts.sources is None:
        return {}
    total = _total_runs(facts, runs)
    roots = {name: np.array(root) for name, root in facts.sources.items()}
    if facts.prior_root is not None:
        roots[PRIOR] = np.array(facts.prior_root) / np.sqrt(total)
    basis = Basis(root_after(facts, total), facts.accuracy)
    variances = {name: np.sum((root @ basis.forward @ basis.forward.T) ** 2, axis=0) for name, root in roots.items()}
    is_inestimable = basis.obstacles(np.eye(len(facts.nominal))).any(axis=0)
    whole = np.where(is_inestimable, np.nan, np.sum(list(variances.values()), axis=0))
    return {name: variance / whole for name, variance in variances.items()}


def runs_beside_prior(facts: Facts, position: int, error: float) -> int | None:
    """Return the fewest runs that bring one parameter's standard error down to `error`, or None if no number does.

    With a prior, errors no longer fall with the square root of the runs, so the number is doubled and then bisected.
    """

    def suffice(runs: int) -> bool:
        return bool(covariance_after(facts, runs)[position, position] * (1 - ROUNDING_OF_RUNS) <= error**2)

    return least_sufficient(suffice, fewest=1, most=_MOST_RUNS)


def prediction_errors(record: Record, points: Points, model: Model | None, runs: int | None) -> pd.DataFrame:
    """Return the table of `Result.prediction_error`: the standard errors by the delta method."""
    facts = facts_of(record)
    total = _total_runs(facts, runs)
    predictions = _predictions(record, points, model)
    if predictions.mismatch is not None:
        warn(f"These errors may be wrong: {predictions.mismatch}.")
    if predictions.warning is not None:
        warn(predictions.warning)
    basis = Basis(root_after(facts, total), facts.accuracy)
    gradients = predictions.jacobians.reshape(-1, len(facts.nominal))
    errors = np.linalg.norm(gradients @ basis.forward, axis=1) / np.sqrt(total)
    errors[basis.obstacles(gradients.T).any(axis=0)] = np.inf
    if facts.rigs is not None and model is None and predictions.values is not None:
        errors[np.isnan(predictions.values).ravel()] = np.nan  # The point's rig has no such output.
    table = pd.DataFrame(errors.reshape(predictions.jacobians.shape[:2]), columns=list(predictions.outputs))
    inputs = [predictions.points[name] for name in predictions.points]
    return table.set_index(inputs) if inputs else table


def _predictions(record: Record, points: Points, model: Model | None) -> Predictions:
    """Return the Jacobians of the predictions of `model`, or by default of the laboratory's model."""
    facts = facts_of(record)
    function = sensitivity_of(record)
    what = "the points"
    if model is not None:
        names = list(record.information.index)
        nominal = np.array(facts.nominal)
        units = {name: facts.units[name] for name in names if name in facts.units}
        lab = Parameters(names, nominal, facts.relative, units)
        return shared_predictions(evaluator_of(model), points, lab, nominal, what)
    if function is None or function.predictions is None:
        raise InputError("A result that was loaded or unpickled has no model to predict with. Pass one as model=.")
    return function.predictions(points, what)


def ranking(root: Array, units: Array, names: Sequence[str], accuracy: float) -> pd.DataFrame:
    """Rank the parameters by estimability: each next is the one whose effect adds most to those before it.

    This is the orthogonalisation method of Yao, Shaw, Kou, McAuley and Bacon (2003). The effects are the columns of
    `root`, the root of the information, each times its parameter's entry in `units`.
    """
    columns = root * units
    effects = np.linalg.norm(columns, axis=0)
    pivots, added_effects = _pivoted_gram_schmidt(columns, _ERROR_MARGIN * accuracy * effects)
    dependent = [j for j in range(len(names)) if j not in pivots]
    order = [*pivots, *dependent]
    table = {
        "effect": effects[order],
        "own_effect": added_effects[order],
        "estimable": np.isfinite(np.diag(covariance(root, accuracy)))[order],
        "confounded_with": [""] * len(pivots) + [_as_combination(columns, j, pivots, names) for j in dependent],
    }
    return pd.DataFrame(table, index=pd.Index([names[j] for j in order], name="parameter"))


def ranking_with_prior(table: pd.DataFrame, root: Array, names: Sequence[str], accuracy: float) -> pd.DataFrame:
    """Return the table of `ranking` for a problem with a prior, whose rows `root` holds beside the candidates'."""
    estimable = pd.Series(np.isfinite(np.diag(covariance(root, accuracy))), names)[table.index] | table["estimable"]
    return table.assign(estimable=estimable, needs_prior=estimable & ~table["estimable"])


def _pivoted_gram_schmidt(columns: Array, errors: Array) -> tuple[list[int], Array]:
    """Return, in order, the columns that add more than their `errors`; and the length that each column adds."""
    remainder = columns.copy()
    added = np.zeros(columns.shape[1])
    pivots: list[int] = []
    while True:
        lengths = np.linalg.norm(remainder, axis=0)
        lengths[(lengths <= errors) | (added > 0)] = 0
        pivot = int(lengths.argmax())
        if not lengths[pivot]:
            return pivots, added
        pivots.append(pivot)
        added[pivot] = lengths[pivot]
        direction = remainder[:, pivot] / lengths[pivot]
        for _ in range(2):  # Orthogonalise twice, or rounding would leave some of the direction.
            remainder -= np.outer(direction, direction @ remainder)


def _as_combination(columns: Array, j: int, pivots: list[int], names: Sequence[str]) -> str:
    """Return column `j` as a linear combination of the columns `pivots`, in words."""
    effects = np.linalg.norm(columns, axis=0)
    if effects[j] == 0:
        return "no effect"
    shares, *_ = np.linalg.lstsq(columns[:, pivots] / effects[pivots], columns[:, j] / effects[j], rcond=None)
    terms = []
    for i, share in zip(pivots, shares):
        if abs(share) > _NEGLIGIBLE_SHARE:
            terms.append(f"{share * effects[j] / effects[i]:+.4g} {names[i]}")
    return " ".join(terms)
