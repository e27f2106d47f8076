"""Generalised least squares for the linearised model y = Xθ + e, where e has the covariance V, perhaps with a prior.

The matrix P = V⁻¹ − V⁻¹X(XᵀV⁻¹X + prior)⁻¹XᵀV⁻¹ takes the data to their weighted residuals. Restricted maximum
likelihood and all tests of the residuals rest on it (Searle, Casella and McCulloch, 1992). It is never formed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, Mask
from ..models.table_errors import MarginalCovariance


@dataclass(frozen=True)
class WorkingModel:
    """A fit, linearised at one trial. Its unknowns are the change of the parameters, and the whole deviations."""

    #: The working response of each cell: measured less predicted, plus Z times the trial's deviations.
    response: Array
    #: X, as (cells, directions), for the directions of the parameters that the data and the prior determine.
    design: Array
    #: Z, as (cells, effects).
    effect_sensitivities: Array
    #: The prior as further observations, which are whitened already.
    prior_response: Array
    prior_design: Array

    def of_cells(self, is_kept: Mask) -> WorkingModel:
        """Return the same for only these cells."""
        return replace(
            self,
            response=self.response[is_kept],
            design=self.design[is_kept],
            effect_sensitivities=self.effect_sensitivities[is_kept],
        )


class Projection:
    """The solution for one V. A *whitened* column has the rows of `MarginalCovariance.whiten`, and then the prior's."""

    def __init__(self, model: WorkingModel, covariance: MarginalCovariance, negligible: float = 0.0) -> None:
        """A direction of the whitened design counts as undetermined if its singular value is at most `negligible`."""
        self.model = model
        self.covariance = covariance
        whitened = covariance.whiten(np.column_stack([model.response, model.design]))
        response = np.concatenate([whitened[:, 0], model.prior_response])
        design = np.concatenate([whitened[:, 1:], model.prior_design])
        left, singular_values, right = np.linalg.svd(design, full_matrices=False)
        is_kept = singular_values > negligible
        self._singular_values = singular_values[is_kept]
        #: An orthonormal basis of the whitened design.
        self._range = left[:, is_kept]
        #: A matrix L for which LLᵀ is the covariance of the solution.
        self.root = right[is_kept].T / self._singular_values
        coordinates = response @ self._range
        #: The solution.
        self.step = self.root @ coordinates
        #: The whitened residuals that it leaves.
        self.residuals = response - self._range @ coordinates
        #: yᵀPy, with the prior's part.
        self.chi_square = float(self.residuals @ self.residuals)

    @property
    def freedom(self) -> int:
        """The degrees of freedom of `chi_square`."""
        observations = len(self.model.response) + len(self.model.prior_response)
        return observations - len(self._singular_values) - self.covariance.free_rank

    @property
    def log_determinant(self) -> float:
        """ln det V + ln det(XᵀV⁻¹X + prior), which with `chi_square` makes the deviance of REML."""
        return self.covariance.log_determinant + 2 * float(np.log(self._singular_values).sum())

    @cached_property
    def scores(self) -> Array:
        """Py, with an entry for each cell."""
        return self.to_cells(self.residuals[:, None])[:, 0]

    def whiten(self, columns: Array) -> Array:
        """Return the whitened residuals of some columns of cells, whose Gram matrix is xᵀPx."""
        return self._without_design(self.covariance.whiten(columns), 0.0)

    def project(self, columns: Array) -> Array:
        """Return P times the columns."""
        return self.to_cells(self.whiten(columns))

    def to_cells(self, residuals: Array) -> Array:
        """Apply the transpose of `whiten` to whitened residuals."""
        return self.covariance.whiten_transposed(residuals)

    def root_times(self, whitened: Array) -> Array:
        """Return a root of P times columns of the whitened shape. Of white noise, that simulates `scores`."""
        cells = len(self.model.response)
        of_cells, of_effects, of_prior = np.split(whitened, [cells, cells + len(self.covariance.units)])
        is_free = self.covariance.pattern.levels.is_free
        remainder = self.covariance.elimination(of_cells, of_effects * ~is_free[:, None]).remainder
        return self.to_cells(self._without_design(remainder, of_prior))

    def influence(self) -> Array:
        """Return V⁻¹XC, whose transpose takes a change of the data to that of the solution. C is its covariance."""
        return self.to_cells(self._range @ self.root.T)

    def _without_design(self, whitened: Array, of_prior: Array | float) -> Array:
        of_prior = np.broadcast_to(of_prior, (len(self.model.prior_response), whitened.shape[1]))
        stacked = np.concatenate([whitened, of_prior])
        return np.asarray(stacked - self._range @ (self._range.T @ stacked))
