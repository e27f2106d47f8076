"""State events: the surfaces in the space of the unknowns at which differential equations jump or have a kink.

Forward sensitivities stay continuous across a kink. Across a jump whose time moves with the parameters they jump too,
which the sensitivity equations miss. Which of the two an expression has is tested at random points on its surface.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from ...arrays import Array
from ...equations.batched import Batched
from ...equations.symbolic import column, depends, nodes_of, operations, which_depend
from ...equations.translate import Jump
from ...errors import ModelError
from .operations import COMPARISONS, KINKS, ROUNDINGS, SMOOTH, switching_function

#: A message shows so many characters of an expression, since one in a flowsheet can fill pages.
_LONGEST_EXPRESSION = 300

#: The difference between two branches is evaluated at this many points of their surface.
_CONTINUITY_SAMPLES = 16
#: It is compared with its size at points that are scaled off the surface by this share.
_OFFSET = 0.01
#: It counts as zero below this share of that size.
_CONTINUITY_RTOL = 1e-5
#: It also counts as zero below this, for branches that are the same but for rounding.
_CONTINUITY_ATOL = 1e-12

#: Newton's method has this many steps to project a point onto a surface.
_PROJECTION_STEPS = 40
#: It ends early once no step exceeds this share of its point's magnitude, which is mere rounding.
_PROJECTION_STEP_TOLERANCE = 1e-15
#: A point is on the surface if its distance is below this share of its magnitude.
_ON_SURFACE = 1e-12

#: Jumps are sought at points of several magnitudes, since a rate law may underflow to zero at any one.
_MAGNITUDES = np.repeat([1e-3, 1.0, 300.0, 1e5], 2)
#: An external function is called at moderate values only.
_MAGNITUDES_WITH_CALLS = np.ones(4)
#: The equations are compared across a surface at this relative distance from it.
_WIDE_GAP = 1e-6
#: They are compared again at this one, at which the change across a kink is a thousand times smaller.
_NARROW_GAP = 1e-9
#: Those distances are relative to at least this, since a surface may lie at zero.
_LEAST_GAP_SCALE = 1e-3
#: A change below this share of an equation's value is rounding.
_ROUNDING = 1e-12


def has_kinks(equations: ca.SX, unknowns: ca.SX) -> bool:
    """Say whether the equations switch at times that only the trajectory shows."""
    nodes = nodes_of(equations, (*COMPARISONS, *ROUNDINGS, *KINKS))
    arguments = column([switching_function(node) for node in nodes])
    return bool(which_depend(arguments, unknowns).any())


def require_continuity(switches: Sequence[Jump], sensitive: ca.SX, what: str = "the parameters") -> None:
    """Refuse a conditional expression that jumps where its condition depends on any of the `sensitive` symbols.

    The message calls those `what`.
    """
    for node, condition, jump in switches:
        for surface in _surfaces_of(condition):
            if depends(surface, sensitive).any() and not _vanishes_on(surface, jump):
                raise ModelError(
                    f"The equations jump at a time that depends on {what}, and exact sensitivities would miss "
                    'that. Smooth the switch, for example with tanh, or use sensitivities="finite_difference". The '
                    f"jump is in {textwrap.shorten(str(node), _LONGEST_EXPRESSION, placeholder=' ...')}."
                )


def jump_surfaces(equations: ca.SX, sensitive: ca.SX) -> list[ca.SX]:
    """Return the expressions in `sensitive` at whose zeros the equations may jump, even if written like z/|z|.

    Exact sensitivities hold for a trajectory only as long as none of them changes sign.
    """
    surfaces = []
    for node in nodes_of(equations, (*COMPARISONS, *KINKS, ca.OP_ATAN, ca.OP_TANH)):
        surface = _divisor_of_argument(node) if node.op() in SMOOTH else switching_function(node)
        if surface is not None:
            surfaces.append(surface)
    is_sensitive = which_depend(column(surfaces), sensitive)
    surfaces = [surface for surface, counts in zip(surfaces, is_sensitive) if counts]
    if not surfaces:
        return []
    symbols = column(ca.symvar(equations))
    function = Batched([symbols], [equations])
    with np.errstate(all="ignore"):
        return [surface for surface in surfaces if _jumps_across(function, surface, symbols)]


def _surfaces_of(condition: ca.SX) -> Iterator[ca.SX]:
    """Yield the expressions that are zero where the condition changes."""
    if condition.is_op(ca.OP_AND) or condition.is_op(ca.OP_NOT):
        for i in range(condition.n_dep()):
            yield from _surfaces_of(condition.dep(i))
    elif condition.is_op(ca.OP_LT) or condition.is_op(ca.OP_LE):
        yield condition.dep(0) - condition.dep(1)
    else:
        yield condition


def _divisor_of_argument(node: ca.SX) -> ca.SX | None:
    """Return z for a node such as atan(1/z), which is a step at z = 0. Return None if the argument is no quotient."""
    argument = node.dep(0)
    if argument.op() == ca.OP_DIV:
        return argument.dep(1)
    if argument.op() == ca.OP_INV:
        return argument.dep(0)
    return None


def _vanishes_on(surface: ca.SX, jump: ca.SX) -> bool:
    """Say whether `jump` is zero at random points at which `surface` is."""
    symbols = column(ca.symvar(ca.vertcat(jump, surface)))
    function = Batched([symbols], [ca.densify(jump)])
    with np.errstate(all="ignore"):
        points, _ = _sample_surface(surface, symbols, np.ones(_CONTINUITY_SAMPLES))
        (on_surface,) = function(points)
        (above,) = function(points * (1 + _OFFSET))
        (below,) = function(points * (1 - _OFFSET))
        nearby = np.nan_to_num(np.fmax(np.abs(above), np.abs(below)))
        is_zero = np.abs(on_surface) <= _CONTINUITY_RTOL * nearby + _CONTINUITY_ATOL
        is_usable = np.isfinite(on_surface)
        return bool(is_usable.any() and is_zero[is_usable].all())


def _jumps_across(function: Batched, surface: ca.SX, symbols: ca.SX) -> bool:
    """Say whether the function may jump where `surface` is zero.

    A jump keeps its size as two points close in on it. At a kink the change shrinks, and at a pole it grows.
    """
    has_calls = ca.OP_CALL in operations(surface)[1]
    points, gradients = _sample_surface(surface, symbols, _MAGNITUDES_WITH_CALLS if has_calls else _MAGNITUDES)
    if not len(points):
        return True
    unit_normals = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
    scales = np.where(gradients != 0, np.abs(points), 0.0).max(axis=1, keepdims=True)
    normals = unit_normals * scales.clip(_LEAST_GAP_SCALE)

    def values_at(gap: float) -> Array:
        return function(points + gap * normals)[0]

    wide_change = np.abs(values_at(_WIDE_GAP) - values_at(-_WIDE_GAP))
    just_above = values_at(_NARROW_GAP)
    narrow_change = np.abs(just_above - values_at(-_NARROW_GAP))
    keeps_its_size = (narrow_change > 0.5 * wide_change) & (narrow_change < 2 * wide_change)
    exceeds_rounding = narrow_change > _ROUNDING * np.abs(just_above)
    return bool((keeps_its_size & exceeds_rounding).any())


def _sample_surface(surface: ca.SX, symbols: ca.SX, magnitudes: Array) -> tuple[Array, Array]:
    """Return random points of about these magnitudes at which `surface` is zero, and its gradient there.

    Newton's method projects each point onto the surface by steps of least norm. Those that fail are left out.
    """
    function = Batched([symbols], [surface, ca.densify(ca.gradient(surface, symbols))])
    points = magnitudes[:, None] * np.random.default_rng(0).uniform(0.5, 1.5, (len(magnitudes), symbols.numel()))
    for _ in range(_PROJECTION_STEPS):
        values, gradients = function(points)
        step = gradients * values / np.sum(gradients**2, axis=1, keepdims=True)
        points = points - step
        if not (np.abs(step) > _PROJECTION_STEP_TOLERANCE * magnitudes[:, None]).any():
            break
    scales = np.linalg.norm(gradients, axis=1) * (magnitudes + np.abs(points).max(axis=1))
    has_converged = np.abs(values[:, 0]) <= _ON_SURFACE * scales
    return points[has_converged], gradients[has_converged]
