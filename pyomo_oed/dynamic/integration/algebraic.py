"""The algebraic variables for given states: consistent values at the start of a stage, and at the readings of IDAS."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ...arrays import Array, Ids
from ...equations.batched import BUILDING, Batched
from ...equations.matching import minimum_cost_matching
from ...equations.symbolic import column
from ...steady.linearisation import Roots
from ...steady.root_table import NO_ROOT
from ...steady.roots import RootFinder
from ...steady.square import SquareSystem
from .augmented import SensitivitySystem
from .families import Family
from .homotopy import RootHomotopy
from .stage_problem import StageProblem

#: The pivots serve all lanes, and are chosen from this many, evenly spread.
_PIVOT_LANES = 8
#: An entry that is zero for now counts as this, so that every pivot that could ever serve is possible.
_LEAST_PIVOT = 1e-200
#: Polishing may take this many steps, since from far above a small root Newton's method only halves its distance.
_POLISHING_STEPS = 40
#: A root that moves by this share between two stages has jumped. No absolute distance would suit all units.
_RELATIVE_JUMP = 1e-5


class PreviousRoots(NamedTuple):
    """The lanes' latest algebraic variables, and the family and the constants of their last stage."""

    algebraic: Array
    family: Family
    constants: Array


def root_finder_of(family: Family, nominal: Array | None) -> RootFinder:
    """Return the finder of a family's algebraic variables.

    `nominal` holds the known symbols' values as the run at the model's own inputs starts.
    """
    plain = family.equations()
    square = SquareSystem(
        plain.algebraic,
        plain.known,
        plain.residuals,
        plain.lower,
        plain.upper,
        family.start,
        family.names,
        column([]),
        equations=[f"for {name}" for name in family.names],
    )
    if nominal is None:
        nominal = np.full(plain.known.numel(), np.nan)
    return RootFinder(square, nominal)


class AlgebraicSolver:
    """Solves a family's algebraic equations, and their sensitivity equations."""

    def __init__(self, system: SensitivitySystem, root_finder: RootFinder) -> None:
        plain = system.plain
        family = system.family
        known = plain.known
        self._family = family
        self._state_count = family.state_count
        self._constant_count = family.constant_count
        self._augmented_size = system.algebraic.numel()
        self._root_finder = root_finder
        self._homotopies: dict[Family, RootHomotopy] = {}
        self._residuals = Batched([system.states, system.algebraic, system.constants, system.time], [system.residuals])
        jacobian = ca.jacobian(plain.residuals, plain.algebraic)
        self._jacobian = Batched([plain.algebraic, known], [jacobian])
        self._jacobian_pattern = jacobian.sparsity().get_triplet()

    def known_values(self, states: Array, constants: Array, times: Array | float) -> Array:
        """Return the values of the family's `known` symbols, from rows that may go on with sensitivities."""
        plain_states = states[:, : self._state_count]
        plain_constants = constants[:, : self._constant_count]
        return np.column_stack([plain_states, np.broadcast_to(times, len(states)), plain_constants])

    def consistent_values(self, problem: StageProblem, previous: PreviousRoots | None) -> Array:
        """Return the algebraic variables at the stage's start, with their sensitivities; NaN without a root."""
        known = self.known_values(problem.states, problem.constants, problem.start)
        z, outcomes, *_ = self._root_finder.solve(known, None if previous is None else previous.algebraic)
        z[outcomes == NO_ROOT] = np.nan
        if previous is not None:
            self._keep_to_branch(z, known, previous)
        return self._with_sensitivities(z, problem.states, problem.constants, np.full(len(z), problem.start))

    def _keep_to_branch(self, z: Array, known: Array, previous: PreviousRoots) -> None:
        """Replace those roots `z` that have jumped since the last stage by the ones that continue the old roots."""
        if not self._root_finder.jump_detector.is_active or previous.family.names != self._family.names:
            return
        distances = np.abs(z - previous.algebraic)
        jumped = np.isfinite(distances).all(axis=1) & (distances > _RELATIVE_JUMP * np.abs(z)).any(axis=1)
        if jumped.any():
            homotopy = self._homotopy_from(previous.family)
            new_roots = Roots(z, known).rows(jumped)
            z[jumped] = homotopy.continue_roots(previous.algebraic[jumped], previous.constants[jumped], new_roots)

    def _homotopy_from(self, family: Family) -> RootHomotopy:
        with BUILDING:
            if family not in self._homotopies:
                self._homotopies[family] = RootHomotopy(family, self._family)
            return self._homotopies[family]

    def polish(self, rough: Array, states: Array, constants: Array, times: Array) -> Array:
        """Return IDAS's `rough` values improved by Newton's method, since IDAS controls the error of the states alone.

        Where Newton's method fails, the rough values stay.
        """
        newton = self._root_finder.newton
        known = self.known_values(states, constants, times)
        z, has_converged = newton.iterate(rough[:, : newton.size], known, _POLISHING_STEPS)
        polished = self._with_sensitivities(z, states, constants, times)
        is_usable = has_converged & np.isfinite(polished).all(axis=1)
        return np.where(is_usable[:, None], polished, rough)

    def _with_sensitivities(self, z: Array, states: Array, constants: Array, times: Array) -> Array:
        """Return the roots `z`, followed by the solutions of their linear sensitivity equations."""
        lane_count, size = z.shape
        augmented = np.zeros((lane_count, self._augmented_size))
        augmented[:, :size] = z
        if self._augmented_size > size:
            # With the sensitivities of z at zero, the residuals of their equations are the forcing terms.
            (residuals,) = self._residuals(states, augmented, constants, times[:, None])
            forcing = residuals[:, size:].reshape(lane_count, size, -1)
            known = self.known_values(states, constants, times)
            augmented[:, size:] = -self._root_finder.newton.back_solve(z, known, forcing).reshape(lane_count, -1)
        return augmented

    def static_pivots(self, problem: StageProblem) -> Ids:
        """Return the equation on which to pivot for each variable, such that the product of the pivots is largest.

        This is the weighted matching of Duff and Koster (2001), on the geometric mean of some lanes' Jacobians.
        """
        size = self._family.algebraic_count
        sample = problem.select(np.linspace(0, len(problem.states) - 1, _PIVOT_LANES).astype(int))
        known = self.known_values(sample.states, sample.constants, problem.start)
        (entries,) = self._jacobian(sample.algebraic[:, :size], known)
        magnitudes = np.nan_to_num(np.abs(entries)).clip(_LEAST_PIVOT)
        logarithms = np.log(magnitudes).mean(axis=0)
        equations, variables = self._jacobian_pattern
        costs = sparse.csr_matrix((logarithms.max() + 1 - logarithms, (variables, equations)), (size, size))
        return minimum_cost_matching(costs)
