"""A fit as a linear mixed model at its estimates, in the form that tests of its residuals need."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, Mask
from ..models.table_errors import TableErrors
from .projection import Projection, WorkingModel

#: A direction counts as undetermined once it has lost all but this share of its precision. The rest may be rounding.
_NEGLIGIBLE_PRECISION = 1e-6


class LinearMixedModel:
    """The matrix P of `Projection`, and what follows from it. The cells are `values[errors.measured]`."""

    def __init__(self, model: WorkingModel, errors: TableErrors, outputs: Array) -> None:
        """The `model`'s directions must have about unit precision. A relative noise is a share of the `outputs`."""
        self._model = model
        self.errors = errors
        self._outputs = outputs
        sensitivities = np.zeros((*errors.measured.shape, model.effect_sensitivities.shape[1]))
        sensitivities[errors.measured] = model.effect_sensitivities
        self._projection = Projection(model, errors.covariance(outputs, sensitivities), _NEGLIGIBLE_PRECISION)
        #: yᵀPy, with the prior's part.
        self.chi_square = self._projection.chi_square
        #: Its degrees of freedom.
        self.freedom = self._projection.freedom

    @property
    def scores(self) -> Array:
        """Py, with an entry for each cell."""
        return self._projection.scores

    def project(self, columns: Array) -> Array:
        """Return P times columns of the shape (cells, columns)."""
        return self._projection.project(columns)

    def without(self, cells: Mask) -> LinearMixedModel:
        """Return the model of the other cells."""
        measured = self.errors.measured.copy()
        measured[self.errors.measured] = ~cells
        return LinearMixedModel(self._model.of_cells(~cells), replace(self.errors, measured=measured), self._outputs)

    def without_prior(self) -> LinearMixedModel:
        """Return the model of the data alone."""
        model = self._model
        alone = replace(model, prior_response=model.prior_response[:0], prior_design=model.prior_design[:0])
        return LinearMixedModel(alone, self.errors, self._outputs)
