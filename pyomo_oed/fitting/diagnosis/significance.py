"""F tests and restricted likelihoods for a part of a fit's residuals.

In the linearised model the data y have the covariance V and the sensitivities X, and all that the fit leaves of them
are the scores Py, with P = V⁻¹ − V⁻¹X(XᵀV⁻¹X)⁻¹XᵀV⁻¹. If the model is right, further regressors D take uᵀC⁺u off the
chi-square yᵀPy, where u = DᵀPy and C = DᵀPD. That part has a chi-square distribution, and is independent of the rest.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from ...arrays import Array, Ids, Mask

#: The fit has absorbed a combination of regressors if it leaves less than this share of its squared length.
_ABSORBED = 1e-8
#: The variances that are tried for a further error, as multiples of the variance with which its largest part is seen.
_VARIANCE_RATIOS = np.geomspace(1e-2, 1e10, 481)
#: A further error is sized beside the stated noise, unless a larger noise lowers the deviance by this much. Chance
#: does that once in a hundred.
_PRICE_OF_MORE_NOISE = 5.4


class Residuals(Protocol):
    """What a linearised fit leaves of the measured cells."""

    @property
    def scores(self) -> Array:
        """Py."""

    @property
    def chi_square(self) -> float:
        """yᵀPy."""

    @property
    def freedom(self) -> int:
        """The rank of P."""

    def project(self, columns: Array) -> Array:
        """Return P times columns of the shape (cells, columns)."""

    def without(self, cells: Mask) -> Residuals:
        """Return the residuals of a fit to the other cells."""


class Squares(NamedTuple):
    """A part of the chi-square, with its degrees of freedom."""

    total: float
    freedom: int

    def less(self, part: Squares) -> Squares:
        """Return what remains without a part of this."""
        return Squares(max(self.total - part.total, 0.0), self.freedom - part.freedom)

    @property
    def scale(self) -> float:
        """The size of these residuals, as a multiple of the noise used."""
        return float(np.sqrt(self.total / self.freedom))

    @property
    def p_value(self) -> float:
        """The chance of so large a part under the noise used."""
        return float(special.chdtrc(self.freedom, self.total))


def squares_of(residuals: Residuals, cells: Mask | None = None) -> Squares:
    """Return the part of the chi-square that would go if these cells were left out. By default, they are all."""
    whole = Squares(residuals.chi_square, residuals.freedom)
    if cells is None or cells.all():
        return whole
    return whole.less(squares_of(residuals.without(cells)))


class NoiseLevel(NamedTuple):
    """What is known of the size of the noise, beside the scatter of the residuals."""

    is_stated: bool
    #: A part of the chi-square that is below this may be the solver's error, and so proves nothing.
    resolution: float

    def p_value(self, part: Squares, whole: Squares) -> float:
        """Return the chance that a `part` is so large beside the rest of the `whole`, by an F test.

        The test holds for noise of any size. A part that lies within a stated noise does no harm to the limits, so it
        must then fail the chi-square test too.
        """
        rest = whole.less(part)
        if min(part.freedom, rest.freedom) < 1 or part.total <= self.resolution:
            return 1.0
        by_scatter = special.betainc(rest.freedom / 2, part.freedom / 2, rest.total / (rest.total + part.total))
        return max(float(by_scatter), part.p_value if self.is_stated else 0.0)

    def variance(self, total: Array | float, freedom: int) -> Array:
        """Return the likeliest variance of residuals with these squares. It is not below a stated one."""
        least = 1.0 if self.is_stated else max(self.resolution / freedom, np.finfo(float).eps)
        return np.asarray(np.maximum(total / freedom, least))

    def deviance(self, total: Array | float, freedom: int) -> Array:
        """Return −2 times the restricted log-likelihood of such residuals, at that variance."""
        if freedom < 1:
            return np.zeros(np.shape(total))
        variance = self.variance(total, freedom)
        return np.asarray(freedom * np.log(variance) + total / variance)

    def gain_of_own_variance(self, part: Squares, whole: Squares) -> float:
        """Return the fall in deviance if a `part` of the residuals may have another variance than the rest."""
        return float(self.deviance(*whole) - self.deviance(*part) - self.deviance(*whole.less(part)))


class Component(NamedTuple):
    """A further random error, with the size that is likeliest."""

    #: The fall in deviance that it brings.
    gain: float
    #: Its variance, as a multiple of that of the remaining residuals.
    ratio: float
    #: Its standard deviation.
    size: float


class Regressors(NamedTuple):
    """A sparse matrix D with the shape (cells, columns), as a list of its entries."""

    values: Array
    cells: Ids
    columns: Ids

    @property
    def width(self) -> int:
        return int(self.columns.max(initial=-1)) + 1

    def dense(self, cell_count: int) -> Array:
        matrix = np.zeros((cell_count, self.width))
        matrix[self.cells, self.columns] = self.values
        return matrix


class Regression(NamedTuple):
    """The regression of the residuals on some regressors D."""

    #: DᵀPy.
    scores: Array
    #: DᵀPD.
    information: Array
    #: The length of each regressor, in standard deviations of the noise.
    lengths: Array

    @staticmethod
    def of(residuals: Residuals, regressors: Regressors, deviations: Array) -> Regression:
        """`deviations` are the standard deviations of the cells."""
        matrix = regressors.dense(len(deviations))
        information = matrix.T @ residuals.project(matrix)
        lengths = np.sqrt(np.bincount(regressors.columns, (regressors.values / deviations[regressors.cells]) ** 2))
        return Regression(residuals.scores @ matrix, information, np.where(lengths > 0, lengths, 1.0))

    @property
    def explained(self) -> Squares:
        """The part of the chi-square that the regressors take away."""
        values, vectors = np.linalg.eigh(self.information / self.lengths / self.lengths[:, None])
        is_seen = values > _ABSORBED
        coordinates = (self.scores / self.lengths) @ vectors[:, is_seen]
        return Squares(float(np.sum(coordinates**2 / values[is_seen])), int(is_seen.sum()))

    def component(self, whole: Squares, level: NoiseLevel, root: Array | None = None) -> Component:
        """Return the likeliest size of random coefficients, by REML on the `whole` that the regressors lie in.

        The coefficients are independent, or have the correlation matrix `root` times its transpose.
        """
        scores = self.scores if root is None else root.T @ self.scores
        information = self.information if root is None else root.T @ self.information @ root
        values, vectors = np.linalg.eigh(information)
        is_seen = values > _ABSORBED * self.lengths.max() ** 2
        if not is_seen.any() or whole.freedom < 1:
            return Component(0.0, 0.0, 0.0)
        ratios = _VARIANCE_RATIOS / values.max()
        inflations = 1 + np.outer(ratios, values[is_seen])
        taken = ratios * np.sum((scores @ vectors[:, is_seen]) ** 2 / inflations, axis=1)
        remainders = np.maximum(whole.total - taken, 0.0)
        deviances = np.log(inflations).sum(axis=1) + level.deviance(remainders, whole.freedom)
        best = deviances.argmin()
        gain = level.deviance(*whole) - deviances[best]
        variance = level.variance(remainders[best], whole.freedom)
        as_stated = np.log(inflations).sum(axis=1) + remainders
        if level.is_stated and as_stated.min() < deviances[best] + _PRICE_OF_MORE_NOISE:
            best = as_stated.argmin()
            variance = np.ones(())
        return Component(float(gain), float(ratios[best]), float(np.sqrt(ratios[best] * variance)))


class WithComponents:
    """The `Residuals` under further errors Eb, with standard normal b, by Woodbury's identity."""

    def __init__(self, plain: Residuals, loadings: Array) -> None:
        """`loadings` is E, with the shape (cells, columns)."""
        self._plain = plain
        self._loadings = loadings
        projected = plain.project(loadings)
        values, vectors = np.linalg.eigh(loadings.T @ projected)
        inverse_root = vectors / np.sqrt(1 + np.maximum(values, 0.0))
        #: P falls by this times its transpose.
        self._correction = projected @ inverse_root
        coordinates = (plain.scores @ loadings) @ inverse_root
        self.scores = plain.scores - self._correction @ coordinates
        self.chi_square = max(plain.chi_square - float(coordinates @ coordinates), 0.0)
        self.freedom = plain.freedom

    def project(self, columns: Array) -> Array:
        return np.asarray(self._plain.project(columns) - self._correction @ (self._correction.T @ columns))

    def without(self, cells: Mask) -> Residuals:
        return WithComponents(self._plain.without(cells), self._loadings[~cells])
