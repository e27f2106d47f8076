"""A family's Jacobians at given points, and the scales that follow from them in the model's own units."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...arrays import Array
from ...equations.batched import BUILDING, Batched
from ...equations.symbolic import column, nodes_of
from .augmented import GLOBAL_ERROR
from .families import Family

#: The rounding of a sum, as a share of its terms, with room for that of the terms themselves.
_ROUNDING = 1e-14


class Points(NamedTuple):
    """Each array has a row for each point, and may go on with sensitivities."""

    times: Array
    states: Array
    algebraic: Array
    constants: Array


class Linearisation:
    """ẋ = f and 0 = g in the states x and the algebraic variables z. Each function is built when first needed."""

    def __init__(self, family: Family) -> None:
        self._family = family
        self._states, self._algebraic, self._constants = (family.function.nnz_in(i) for i in (1, 2, 3))

    def growth(self, points: Points) -> tuple[Array, Array]:
        """Return the rates, and the largest real part of an eigenvalue. That is zero where it is unknown."""
        rates, entries = self._jacobian(*self._plain(points))
        size = self._states + self._algebraic
        jacobian = _finite(entries).reshape(len(entries), size, size)
        of_rates, of_residuals = np.split(jacobian, [self._states], axis=1)
        f_x, f_z = np.split(of_rates, [self._states], axis=2)
        g_x, g_z = np.split(of_residuals, [self._states], axis=2)
        reduced = _finite(f_x - f_z @ _inverses(g_z) @ g_x)
        return rates, np.linalg.eigvals(reduced).real.max(axis=1, initial=0.0)

    def algebraic_changes(self, points: Points, state_changes: Array, duration: float) -> Array:
        """Return how far z may move, to first order, if the states move by so much and so much time passes."""
        changes = np.column_stack([state_changes[:, : self._states], np.full(len(state_changes), duration)])
        residual_changes, g_z = self._residual_changes(*self._plain(points), changes)
        inverses = _inverses(_finite(g_z).reshape(len(g_z), self._algebraic, self._algebraic))
        return _finite(np.einsum("nij,nj->ni", np.abs(inverses), _finite(residual_changes)))

    def limit_errors(self, points: Points, floors: Array, duration: float) -> Array:
        """Return the error that each limit's slack may have however small it is itself.

        It comes from the states' floors, and from rounding in the terms of their rates and of the limit. Rounding in
        a rate does not pile up in a fast mode, so it counts for no more than rounding in the largest state.
        """
        plain = self._plain(points)
        states = np.abs(plain[1])
        drift = np.minimum(duration * _finite(self._rate_terms(*plain)[0]), states.max(axis=1, initial=0.0)[:, None])
        errors = GLOBAL_ERROR * floors[:, : self._states] + _ROUNDING * (states + drift)
        if self._algebraic:
            errors = np.hstack([errors, self.algebraic_changes(points, errors, 0.0) + _ROUNDING * np.abs(plain[2])])
        return _finite(self._limit_changes(*plain, np.hstack([errors, _ROUNDING * np.abs(plain[3])]))[0])

    def _plain(self, points: Points) -> list[Array]:
        return [
            points.times[:, None],
            points.states[:, : self._states],
            points.algebraic[:, : self._algebraic],
            points.constants[:, : self._constants],
        ]

    @cached_property
    def _jacobian(self) -> Batched:
        with BUILDING:
            parts = self._family.parts()
            jacobian = ca.jacobian(column([parts.rates, parts.residuals]), column([parts.states, parts.algebraic]))
            return Batched(parts[:4], [ca.densify(parts.rates), ca.densify(jacobian.T)])

    @cached_property
    def _residual_changes(self) -> Batched:
        with BUILDING:
            parts = self._family.parts()
            changes = ca.SX.sym("changes", self._states + 1)
            bound = _largest_change(parts.residuals, column([parts.states, parts.time]), changes)
            return Batched([*parts[:4], changes], [bound, ca.densify(ca.jacobian(parts.residuals, parts.algebraic).T)])

    @cached_property
    def _rate_terms(self) -> Batched:
        with BUILDING:
            parts = self._family.parts()
            return Batched(parts[:4], [_term_sizes(parts.rates)])

    @cached_property
    def _limit_changes(self) -> Batched:
        with BUILDING:
            parts = self._family.parts()
            symbols = column([parts.states, parts.algebraic, parts.constants])
            changes = ca.SX.sym("changes", symbols.numel())
            return Batched([*parts[:4], changes], [_largest_change(parts.watched - parts.bounds, symbols, changes)])

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not isinstance(value, Batched)}


def _largest_change(expression: ca.SX, symbols: ca.SX, changes: ca.SX) -> ca.SX:
    return ca.densify(ca.mtimes(ca.fabs(ca.jacobian(expression, symbols)), changes))


def _term_sizes(expression: ca.SX) -> ca.SX:
    """Return how large each entry would be if none of its terms cancelled, which is the scale of its rounding."""
    sizes: dict[int, ca.SX] = {}

    def size_of(node: ca.SX) -> ca.SX:
        return sizes[node.element_hash()] if node.element_hash() in sizes else ca.fabs(node)

    for node in nodes_of(expression, (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_MUL, ca.OP_DIV)):
        first = node.dep(0)
        if node.op() == ca.OP_NEG:
            size = size_of(first)
        elif node.op() == ca.OP_MUL:
            size = size_of(first) * size_of(node.dep(1))
        elif node.op() == ca.OP_DIV:
            size = size_of(first) / ca.fabs(node.dep(1))
        else:
            size = size_of(first) + size_of(node.dep(1))
        sizes[node.element_hash()] = size
    return column([size_of(entry) for entry in ca.densify(expression).nonzeros()])


def _finite(array: Array) -> Array:
    return np.where(np.isfinite(array), array, 0.0)


def _inverses(matrices: Array) -> Array:
    """Return the inverse of each matrix, or zeros where it is singular."""
    inverses = np.zeros(matrices.shape)
    is_regular = np.linalg.slogdet(matrices)[0] != 0
    inverses[is_regular] = np.linalg.inv(matrices[is_regular])
    return inverses
