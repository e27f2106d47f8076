"""The violator search on a Box: the local maxima of the sensitivity function.

By the equivalence theorem (Kiefer and Wolfowitz, 1960), a design is optimal if that function nowhere exceeds its value
on the support, and its maximum bounds the gap. The maximiser may miss a peak, so that bound is never proven.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...criteria.minorant import Minorant
from ...design.candidate_set import ViolatorProblem
from ...design.design import Certificate
from ...design.limits import CostScale
from .control import SearchControl
from .local_search import maximise_locally
from .maximiser import FROM_THE_SAMPLE, ONE_ROUND, maximise
from .nlp import BoxNLP, CostTerms
from .objectives import SensitivityObjective
from .pool import Pool
from .problem import BoxDomain
from .starts import without_near_duplicates

#: From so many inputs on, a sample shows too few of the peaks to be of use, and basin hopping takes its place.
COUNTLESS_PEAKS = 16
#: From so many inputs on, a sample may miss the highest peak, so basin hopping must confirm that no violator is left.
#: Without that, the weights for a sum of waves in eight inputs lose 2.7 %, and their bound does not show it.
MANY_INPUTS = 5
#: Up to so many known points join its starts.
_MOST_KNOWN = 24
#: A local search ends when it gains less than this share of the problem's tolerance, which leaves the bound all but
#: unchanged.
SHARE_OF_TOLERANCE = 0.01


def find_violators(
    domain: BoxDomain, problem: ViolatorProblem, scale: CostScale, pool: Pool, scores: Array, known: Array
) -> tuple[Array, Array]:
    """Return the local maxima of the score, which is the sensitivity function less the price of a run's costs.

    Also return their scores. The `pool` holds the problem's support, and has these `scores`. `known` holds further
    starts, such as the maxima of the last search. `scale` is that of the certificate's prices. The search ignores any
    deadline, since a bound from half a search would be wrong.
    """
    nlp = score_nlp(domain, problem.certificate, scale)
    # The pool grows between searches, so each gets other starts.
    random = np.random.default_rng([domain.options.seed, len(pool)])
    control = SearchControl(SHARE_OF_TOLERANCE * problem.tolerance, random)
    support = pool.points[problem.support]
    if nlp.cube.dimension >= COUNTLESS_PEAKS:
        points, values = maximise_locally(nlp, support, control)
    else:
        further = np.vstack([known, pool.points[scores.argmax()]])
        maxima = maximise(nlp, support, domain.samples, FROM_THE_SAMPLE, control, further_starts=further)
        points = maxima.points
        values = maxima.values
        has_violator = maxima.best_value > problem.level + problem.tolerance
        if has_violator or nlp.cube.dimension < MANY_INPUTS:
            return points, values

    starts = without_near_duplicates(nlp.cube, np.vstack([support, known]), len(support))[:_MOST_KNOWN]
    in_units_of_efficiency = score_nlp(domain, problem.certificate, scale, problem.unit)
    control = SearchControl(control.tolerance / problem.unit, random)
    maxima = maximise(in_units_of_efficiency, starts, pool, ONE_ROUND, control)
    return np.vstack([points, maxima.points]), np.append(values, problem.unit * maxima.values)


def score_nlp(domain: BoxDomain, certificate: Certificate, scale: CostScale, unit: float = 1.0) -> BoxNLP:
    """Return the NLP of a certificate's score, in multiples of `unit`."""
    prices = certificate.prices / scale.units / unit
    minorant = Minorant.mix([certificate.minorant], np.full(1, 1 / unit))
    objective = SensitivityObjective(minorant, offset=float(prices @ scale.offsets))
    return BoxNLP(domain.model, domain.differentiable, objective, CostTerms(domain.options.budgets, prices))
