"""The criterion for lack of fit: Ψ = log det of the posterior covariance of γ in y = f(x, θ) + z(x)ᵀγ.

This is Ds-optimality for γ, with θ as a nuisance. A weak prior on γ, after DuMouchel and Jones (1994), makes Ψ finite
for any design. Both Ψ and the prior refer to what the candidates tell of γ once θ has taken its share. So no units
matter, and neither does a term that the model has already.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ..arrays import Array
from ..errors import InputError, UnidentifiableError
from ..models.terms import TermFunction
from .average import Average
from .base import BuiltIn, Criterion
from .basis import Basis
from .determinant import LogDeterminant
from .estimation import Estimation
from .objective import Leaf
from .two_stage import TwoStage
from .worst import Worst

#: The prior's information on a stated term, as a share of what an average candidate tells. It is so weak that the
#: design is the Ds-optimal one wherever that exists.
_PRIOR_ON_STATED_TERMS = 1e-4
#: The same for the largest of the default terms. Of the values from 0.02 to 2, this gave the plans that see the most
#: of the misfits in benchmarks/lack_of_fit.py.
_PRIOR_ON_DEFAULT_TERMS = 0.02
#: The same for θ, which only keeps the information regular where the runs are fewer than the parameters.
_PRIOR_ON_NUISANCE = 1e-8
#: A term is part of the model if θ leaves less of it than this share, or than this multiple of the model's error.
_LEAST_REMAINDER = 1e-7
_ERROR_MARGIN = 100


class LackOfFit(BuiltIn):
    """The best chance of noticing that the model's form is wrong.

    An optimal plan often repeats as few experiments as the model has parameters, and any model can be fitted through
    those. This criterion seeks the runs at which a wrong model would miss. By itself it cares nothing for the
    parameters, so it is usually given with ``at_least=[("D", 0.85)]``.

    Parameters
    ----------
    terms : callable or dict, optional
        What the model may lack. It maps a DataFrame of the inputs, with a row for each run, to regressors with a row
        for each run: a DataFrame, a dict of columns or an array. Any multiples of those may be missing from each
        output. It gets a part of the runs at a time, so it must treat each row by itself. By default, the terms are
        smooth functions of all inputs that the space varies, which the model's parameters cannot mimic. With a
        `JointModel`, each rig has its own terms; a dict gives a function for each rig that is to be tested.

    Raises
    ------
    InputError
        If ``terms`` is not a function.

    Notes
    -----
    Earlier runs count, but a prior on the parameters does not, since a fit tests the model by the data alone. The
    result's ``information`` and ``precision`` are those of the model's own parameters. Using the criterion raises
    `UnidentifiableError` if the model can mimic all terms on the candidates.

    Examples
    --------
    >>> line = oed.FunctionModel(lambda x, p: p["a"] + p["b"] * x["x"], inputs=["x"], parameters={"a": 1, "b": 2})
    >>> problem = oed.DesignProblem(line, oed.Grid({"x": [-1, -0.5, 0, 0.5, 1]}))
    >>> problem.exact(4, oed.LackOfFit(lambda runs: runs["x"] ** 2)).design
         x  weight  runs
    0 -1.0    0.25     1
    1  0.0    0.50     2
    2  1.0    0.25     1
    """

    def __init__(self, terms: TermFunction | Mapping[str, TermFunction] | None = None) -> None:
        functions = terms.values() if isinstance(terms, Mapping) and terms else [terms]
        if terms is not None and not all(map(callable, functions)):
            raise InputError('terms= must be a function of the runs, such as lambda runs: runs["T"] ** 2.')
        self.terms = terms

    def _bind(self, estimation: Estimation) -> Leaf:
        if estimation.laboratory is None:
            raise InputError("LackOfFit needs the runs, and not only a matrix: pass it to DesignProblem.evaluate.")
        augmented = estimation.augmented
        if augmented is None:
            raise no_test_error()
        of_model, left, mimicked = _split(augmented.root, len(estimation.names), estimation.accuracy)
        if not len(left):
            raise no_test_error()
        # Without a firm prior, the error that is left of a mimicked term would count as one more parameter.
        prior = np.vstack([self._prior_on(left), np.sqrt(_PRIOR_ON_NUISANCE) * of_model, mimicked])
        return TermsLeaf(augmented.knowing(prior), left.T)

    def _prior_on(self, left: Array) -> Array:
        """Return the rows of the prior on γ, given those of what the candidates tell of it."""
        if self.terms is not None:
            return np.asarray(np.sqrt(_PRIOR_ON_STATED_TERMS) * left)
        # The default terms come with their likely sizes. If the rough ones counted as much as the smooth, a plan would
        # part all its replicates for a faint test of each.
        _, sizes, directions = np.linalg.svd(left, full_matrices=False)
        return np.asarray(np.sqrt(_PRIOR_ON_DEFAULT_TERMS) * sizes[0] * directions)

    def __str__(self) -> str:
        return "lack of fit"


class TermsLeaf(LogDeterminant):
    """The leaf of a `LackOfFit`, whose prior is its own and stands for no runs."""


def _split(root: Array, count: int, accuracy: float) -> tuple[Array, Array, Array]:
    """Split a root of the information on the first `count` parameters θ and on γ, by projecting out the columns of θ.

    Return three sets of rows: those that θ spans, those of what is left of γ, and unit rows for the combinations of γ
    of which nothing is left.
    """
    span, _ = np.linalg.qr(root[:, :count] @ Basis(root[:, :count], accuracy).forward)
    of_model = span.T @ root
    lengths = np.linalg.norm(root[:, count:], axis=0)
    scale = np.where(lengths > 0, lengths, 1.0)
    remainder = (root - span @ of_model)[:, count:] / scale
    # With the padding, the SVD returns a full set of right vectors even for a root with few rows.
    _, sizes, vectors = np.linalg.svd(np.pad(remainder, [(0, len(scale)), (0, 0)]), full_matrices=False)
    is_left = sizes > max(_LEAST_REMAINDER, _ERROR_MARGIN * accuracy)
    rows = np.pad(vectors * scale, [(0, 0), (count, 0)])
    return of_model, sizes[is_left, None] * rows[is_left], rows[~is_left]


def no_test_error() -> UnidentifiableError:
    """Return the error for candidates on which the model can follow any of the terms."""
    return UnidentifiableError(
        "No design on these candidates can show a lack of fit: the model's parameters can mimic every term at all of "
        "them. Add levels to the space, measure another output, or choose other terms=."
    )


def lack_of_fit_among(criteria: Iterable[Criterion]) -> LackOfFit | None:
    """Return the `LackOfFit` among the criteria of a call or their members. All such must have the same terms."""
    found = [member for criterion in criteria for member in _lacks_of_fit_in(criterion)]
    if any(other.terms != found[0].terms for other in found):
        raise InputError("One call can have only one LackOfFit's terms. Let one function return all the regressors.")
    return found[0] if found else None


def _lacks_of_fit_in(criterion: Criterion) -> Iterator[LackOfFit]:
    if isinstance(criterion, LackOfFit):
        yield criterion
    elif isinstance(criterion, (Average, Worst)):
        for member in criterion.criteria:
            yield from _lacks_of_fit_in(member)
    elif isinstance(criterion, TwoStage) and any(_lacks_of_fit_in(criterion.criterion)):
        raise InputError(
            "TwoStage cannot hold LackOfFit, since an information matrix does not tell where the earlier runs were "
            "made. Pass those runs as previous=."
        )
