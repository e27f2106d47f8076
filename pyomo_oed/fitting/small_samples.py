"""What the estimation of variance components adds to the uncertainty of a fit.

A variance that rests on estimated components gets the degrees of freedom of Satterthwaite (1946), and is enlarged for
the error of the weights as by Kenward and Roger (1997). Both use the information of REML.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..arrays import Array
from .projection import Projection
from .reml import CONFOUNDED, LinearProblem, information_of, visible_components

#: No combination of the components counts as known with fewer degrees of freedom. The formulas are of first order, and
#: would take a factor far outside its possible range where the data hardly tell two components apart.
_LEAST_FREEDOM = 1.0
#: A component that is known with fewer than this counts as undetermined. Its limits would span four decades.
_DETERMINED = 0.9
#: Student's t is the normal distribution from this many degrees of freedom, to the accuracy of its quantile.
_AS_GOOD_AS_INFINITE = 1e10


class ComponentUncertainty:
    """The uncertainty of the estimated factors. One that the residuals do not feel counts as stated."""

    def __init__(self, problem: LinearProblem, solution: Projection, factors: Array, inflation: Array) -> None:
        """`solution` is that of the `problem` for these `factors` and this `inflation`."""
        self.factors = factors
        traces, information = information_of(problem, solution, factors, inflation)
        #: The components that the residuals feel.
        self.is_visible = visible_components(problem, solution)
        visible = np.flatnonzero(self.is_visible)
        information = information[np.ix_(visible, visible)]
        #: The variance that each component's contrasts have from all sources, as a factor on that component.
        self.totals = np.zeros(len(factors))
        self.totals[visible] = traces[visible] / (2 * information.diagonal())

        # In units of those totals, a component with ν degrees of freedom has the information ν/2.
        totals = self.totals[visible]
        eigenvalues, vectors = np.linalg.eigh(information * totals * totals[:, None])
        #: A matrix L for which LLᵀ is the covariance of the factors, within the bound of `_LEAST_FREEDOM`.
        self._root = np.zeros((len(factors), len(visible)))
        self._root[visible] = totals[:, None] * vectors / np.sqrt(np.maximum(eigenvalues, _LEAST_FREEDOM / 2))
        #: The degrees of freedom with which each component is known.
        self.freedom = np.zeros(len(factors))
        self.freedom[visible] = self._freedom_of_components(information) * totals**2

        influence = solution.influence()
        products = problem.products(influence)
        #: The derivative of the solution's covariance in each factor.
        self._derivatives = influence.T @ products
        mixed = np.einsum("kl,kij->lij", self._root, products)
        #: What the error of the weights adds to that covariance and takes from its estimate: Kenward and Roger's 2Λ.
        self._correction = np.zeros(self._derivatives.shape[1:])
        for whitened in map(solution.whiten, mixed):
            self._correction += 2 * whitened.T @ whitened

    @staticmethod
    def _freedom_of_components(information: Array) -> Array:
        """Return 2 over the variance of each factor, which is zero for those that only count together."""
        scales = np.sqrt(information.diagonal())
        eigenvalues, vectors = np.linalg.eigh(information / scales / scales[:, None])
        eigenvalues = np.where(eigenvalues > CONFOUNDED, eigenvalues, CONFOUNDED**2)
        return np.asarray(2 * scales**2 / (vectors**2 @ (1 / eigenvalues)))

    @property
    def is_determined(self) -> Array:
        """The components that the data determine."""
        return np.asarray(self.freedom >= _DETERMINED)

    def limits(self, confidence: float) -> Array:
        """Return the lower and the upper limit of each factor, as two rows.

        The total that a factor is part of is taken as a multiple of chi-square, and the rest of it as known. In a
        balanced one-way layout, that is close to the interval of Williams (1962).
        """
        freedom = np.maximum(self.freedom, _DETERMINED)
        tails = np.array([[1 - confidence], [1 + confidence]]) / 2
        limits = self.factors + self.totals * (freedom / special.chdtri(freedom, tails) - 1)
        return np.where(self.is_determined, np.maximum(limits, 0.0), [[0.0], [np.inf]])

    def quantiles(self, confidence: float, gradients: Array, variances: Array, further: Array | float = 0.0) -> Array:
        """Return how many standard errors make an interval, for quantities with these gradients in the solution.

        Their `variances` may have a part besides that of the solution, whose derivatives in the factors are `further`.
        """
        derivatives = np.einsum("mi,kij,mj->mk", gradients, self._derivatives, gradients) + further
        variances = np.where(variances > 0, variances, np.inf)
        relative_errors = np.sum((derivatives / variances[:, None] @ self._root) ** 2, axis=1)
        freedom = np.maximum(2 / np.maximum(relative_errors, 2 / _AS_GOOD_AS_INFINITE), _LEAST_FREEDOM)
        share = np.einsum("mi,ij,mj->m", gradients, self._correction, gradients) / variances
        # For many groups with ν degrees of freedom each, the share is 4/ν, and the exact factor 1/(1 − share). From
        # one half on, its tangent stands in for that, since few groups have no such pole.
        enlargement = np.where(share < 0.5, 1 / (1 - np.minimum(share, 0.5)), 4 * share)
        return np.asarray(special.stdtrit(freedom, (1 + confidence) / 2) * np.sqrt(enlargement))
