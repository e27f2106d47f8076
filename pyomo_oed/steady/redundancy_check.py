"""The check that what `dependence.regularise` has changed in a system makes no difference at a root."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ..arrays import Array, Mask
from ..equations.batched import Batched
from .continuation import follow
from .former_attributes import restore
from .newton import Newton
from .newton_rules import ABOUT_ZERO
from .square import SquareSystem

#: By this share of its terms may a spare equation be off, or an output move with the freedom.
NEGLIGIBLE = 1e-7
#: The pinned unknowns are moved far three times: all upward, all downward, and each its own way.
_FAR_DIRECTIONS = np.array([1.0, -1.0, 0.0])
#: Such a move is about this share of their size. With its random part it stays below the whole, and keeps their signs.
_FAR_MOVE = 0.6


class RedundancyCheck:
    """Tells whether the spare equations hold, and whether any output or limit depends on the pinned unknowns."""

    def __init__(self, system: SquareSystem, newton: Newton) -> None:
        redundancy = system.redundancy
        assert redundancy is not None
        self._system = system
        self._newton = newton
        self._pinned = redundancy.pinned
        self._floors = redundancy.floors
        self.spare_names = redundancy.spare_names

        z = system.unknowns
        p = system.constants
        magnitudes = ca.vertcat(ca.fabs(z) + ca.DM(self._floors), ca.fabs(p))

        def term_sizes(expression: ca.SX) -> ca.SX:
            return ca.densify(ca.mtimes(ca.fabs(ca.jacobian(expression, ca.vertcat(z, p))), magnitudes))

        observables = system.observables
        observable_sizes = term_sizes(observables)
        move = ca.SX.sym("move", z.numel())
        changes = ca.densify(ca.mtimes(ca.jacobian(observables, z), move))
        # Each of these functions also gives the size of the terms of its result.
        self._spare = Batched([z, p], [redundancy.spare, term_sizes(redundancy.spare)])
        self._observables = Batched([z, p], [observables, observable_sizes])
        self._observable_changes = Batched([z, p, move], [changes, observable_sizes])

    def __getstate__(self) -> dict[str, object]:
        # Loose expressions cannot be pickled, and only the declaration needs them.
        return {**vars(self), "_system": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        restore(self, state, {"_values": "_observables", "_felt": "_observable_changes"})

    def unmet_equations(self, z: Array, p: Array) -> Mask:
        """Return which spare equations fail at each root."""
        residuals, term_sizes = self._spare(z, p)
        return np.asarray(~(np.abs(residuals) <= NEGLIGIBLE * term_sizes))

    def depends_on_freedom(self, z: Array, p: Array) -> Mask:
        """Return the roots at which an output or a limit changes, to first order, with the pinned unknowns."""
        pinned = self._pinned
        if not pinned:
            return np.zeros(len(z), bool)
        # The equations that pin them come last. Random weights keep their effects from cancelling.
        weights = np.random.default_rng(0).uniform(0.5, 1.5, len(pinned))
        right_sides = np.zeros((*z.shape, 1))
        right_sides[:, -len(pinned) :, 0] = weights * (np.abs(z[:, pinned]) + self._floors[pinned])
        move = self._newton.back_solve(z, p, right_sides)[:, :, 0]
        changes, term_sizes = self._observable_changes(z, p, move)
        return np.asarray(~(np.abs(changes) <= NEGLIGIBLE * term_sizes).all(axis=1))

    def depends_on_far_moves(self, z: Array, p: Array) -> bool:
        """Return whether an output or a limit changes when the pinned unknowns move far.

        A derivative says nothing of a flow times a fraction where both are zero.
        """
        pinned = self._pinned
        if not pinned:
            return False
        z = np.tile(z, (len(_FAR_DIRECTIONS), 1))
        p = np.tile(p, (len(_FAR_DIRECTIONS), 1))
        start = np.hstack([p, z[:, pinned]])
        end = np.hstack([p, self._far_targets(z, p)])
        moved_z = follow(self._with_pins_as_constants(), z, start, end).z

        before, sizes_before = self._observables(z, p)
        after, sizes_after = self._observables(moved_z, p)
        has_changed = np.abs(after - before) > NEGLIGIBLE * (sizes_before + sizes_after)
        is_solution = ~self.unmet_equations(moved_z, p).any(axis=1)
        return bool(has_changed[is_solution].any())

    def _with_pins_as_constants(self) -> Newton:
        """Return the same equations, with the values of the pinned unknowns as further constants."""
        system = self._system
        targets = ca.SX.sym("targets", len(self._pinned))
        kept = system.residuals[: system.unknowns.numel() - len(self._pinned), :]
        residuals = ca.vertcat(kept, system.unknowns[self._pinned] - targets)
        return Newton(replace(system, residuals=residuals, constants=ca.vertcat(system.constants, targets)))

    def _far_targets(self, z: Array, p: Array) -> Array:
        """Return far values of the pinned unknowns, within their bounds. `z` repeats its roots for each direction."""
        pinned = self._pinned
        values = z[:, pinned]
        lower, upper = self._newton.bounds(p)
        directions = np.repeat(_FAR_DIRECTIONS, len(z) // len(_FAR_DIRECTIONS))[:, None]
        directions = directions + np.random.default_rng(0).uniform(-0.5, 0.5, values.shape)
        sizes = np.maximum(np.abs(values), self._floors[pinned] / ABOUT_ZERO)
        return np.asarray(np.clip(values + _FAR_MOVE * directions * sizes, lower[:, pinned], upper[:, pinned]))
