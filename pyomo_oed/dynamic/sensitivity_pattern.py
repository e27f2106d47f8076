"""Which sensitivities of an initial-value problem can differ from zero.

A parameter is *output-only* if it moves neither the states nor the algebraic variables, as an absorptivity does not. It
needs no sensitivity equations. Of the other sensitivities to it, only those that the structure allows are computed.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from ..arrays import Array, Ids, Mask
from ..equations.matching import maximum_matching
from ..equations.symbolic import column, depends
from ..steady.square import SquareSystem
from ..steady.structure import incidence
from .dae import Dae


@dataclass(frozen=True, eq=False)
class SensitivityPattern:
    """The sensitivities that are computed. A matrix of them is stored as its true entries here, row by row."""

    #: The parameters whose sensitivity equations are integrated. Their columns in both patterns are full.
    integrated: Ids
    #: The pattern of dq/dθ.
    statics: Mask
    #: The pattern of the sensitivities of the observed.
    observed: Mask

    @staticmethod
    def full(static_count: int, observed_count: int, parameter_count: int) -> SensitivityPattern:
        """Return the pattern of all sensitivities to so many parameters, which may be none."""
        statics = np.ones((static_count, parameter_count), bool)
        observed = np.ones((observed_count, parameter_count), bool)
        return SensitivityPattern(np.arange(parameter_count), statics, observed)

    @property
    def parameter_count(self) -> int:
        """The number of all parameters, or zero if no sensitivities are computed."""
        return int(self.observed.shape[1])

    def without_sensitivities(self) -> SensitivityPattern:
        """Return the pattern for values alone."""
        return SensitivityPattern.full(len(self.statics), len(self.observed), 0)

    def observing_unknowns(self, count: int) -> SensitivityPattern:
        """Return the pattern if the observed are so many states and algebraic variables."""
        return SensitivityPattern(self.integrated, self.statics, self.of_unknowns(count))

    def of_unknowns(self, count: int) -> Mask:
        """Return the pattern of so many states or algebraic variables."""
        pattern = np.zeros((count, self.parameter_count), bool)
        pattern[:, self.integrated] = True
        return pattern


def find_sensitivity_pattern(dae: Dae) -> SensitivityPattern:
    """Return the pattern that follows from the structure of the initial system and of all segments."""
    state_count = dae.states.numel()
    theta = dae.initial.constants[dae.inputs :, 0]
    of_states, of_statics = np.split(_reached_outputs(dae.initial, theta), [state_count])
    equations = column([segment.equations for segment in dae.segments])
    is_integrated = depends(equations, theta) | of_states.any(axis=0)
    is_integrated |= of_statics[depends(equations, dae.statics)].any(axis=0)
    if not is_integrated.any():  # Some column must show where a run has no sensitivities, as at a singular start.
        is_integrated[0] = True

    constants = ca.vertcat(theta, dae.statics)
    of_constants = sparse.csr_matrix(np.vstack([np.eye(theta.numel(), dtype=bool), of_statics]))
    distinct = {id(segment.observed): segment.observed for segment in dae.segments}
    uses = sum(incidence(column([observed]), constants) for observed in distinct.values())
    of_observed = (uses @ of_constants).toarray() > 0
    return SensitivityPattern(np.flatnonzero(is_integrated), of_statics | is_integrated, of_observed | is_integrated)


def _reached_outputs(system: SquareSystem, theta: ca.SX) -> Mask:
    """Return, as (outputs, parameters), whether an output depends on a parameter, if only through the unknowns."""
    count = theta.numel()
    symbols = ca.vertcat(theta, system.unknowns)
    equations = incidence(system.residuals, symbols)
    # Each unknown is moved by whatever its matched equation holds.
    causes = sparse.vstack(
        [sparse.csr_matrix((count, symbols.numel())), equations[maximum_matching(equations[:, count:])]], "csr"
    )
    is_reached = np.isfinite(shortest_path(causes.T.tocsr(), "D", unweighted=True, indices=np.arange(count)))
    return np.asarray(incidence(column([system.outputs]), symbols) @ is_reached.T > 0)


def packed(matrices: Array, pattern: Mask) -> Array:
    """Return the entries of each matrix that the `pattern` marks, row by row."""
    entries = matrices.reshape(len(matrices), pattern.size)
    return entries if pattern.all() else entries.take(np.flatnonzero(pattern), axis=1)


def unpacked(entries: Array, pattern: Mask) -> Array:
    """Return a matrix for each row of `entries`, with zeros outside the `pattern`. It is a view if there are none."""
    if pattern.all():
        return entries.reshape(len(entries), *pattern.shape)
    matrices = np.zeros((len(entries), pattern.size))
    matrices[:, np.flatnonzero(pattern)] = entries
    return matrices.reshape(len(entries), *pattern.shape)
