"""The small external functions of IDAES's libraries, as expressions that need no library."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import casadi as ca

from .cubic import ROOTS, with_derivatives
from .symbolic import Symbolic


def _cube_root(x: Symbolic) -> Symbolic:
    tiny = ca.fabs(ca.SX(x)) < 1e-30  # A straight line there keeps the slope finite.
    return ca.if_else(tiny, 1e20 * x, ca.sign(x) * ca.fabs(ca.if_else(tiny, 1.0, x)) ** (1 / 3))


def _x_over_exp_x_minus_one(x: Symbolic) -> Symbolic:
    small = ca.fabs(ca.SX(x)) < 0.05
    far = ca.if_else(small, 1.0, x)
    decay = ca.exp(-ca.fabs(far))  # so that nothing overflows
    series = 1 - x / 2 + x**2 / 12 - x**4 / 720 + x**6 / 30240
    return ca.if_else(small, series, ca.fabs(far) * ca.if_else(far > 0, decay, 1.0) / (1 - decay))


#: By name in the library, and number of arguments.
CLOSED_FORMS: dict[tuple[str, int], Callable[..., Symbolic]] = {
    **{(name, 3): formula for name, formula in ROOTS.items()},
    ("cbrt", 1): _cube_root,
    ("x_over_exp_x_minus_one", 1): _x_over_exp_x_minus_one,
}


def value_and_derivatives(name: str, arguments: Sequence[float]) -> tuple[float, list[float], list[float]]:
    """The value, the gradient and the packed Hessian, as Pyomo wants them."""
    return with_derivatives(CLOSED_FORMS[name, len(arguments)], arguments)
