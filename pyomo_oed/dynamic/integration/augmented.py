"""One segment of a DAE together with its forward sensitivity equations."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

from ...equations.symbolic import beyond_error, by_rows, directional, without_repeats
from ..dae import Dae, Segment

#: The relative error to expect of an integrated quantity.
GLOBAL_ERROR = 1e-7


@dataclass
class Augmented:
    """Each vector holds the plain quantities, and then their sensitivities row by row."""

    time: ca.SX
    states: ca.SX
    algebraic: ca.SX
    #: p, q and the sensitivities of q.
    constants: ca.SX
    rates: ca.SX
    residuals: ca.SX
    observed: ca.SX
    #: The slack of each limit, and then minus the size of each. Their running minima are kept.
    watched: ca.SX


def augment(dae: Dae, segment: Segment, parameters: int, with_states: bool) -> Augmented:
    """`parameters` is how many of the last constants to differentiate by. `with_states` observes the states too."""
    x, z, p, q = dae.states, segment.algebraic.unknowns, dae.initial.constants, dae.statics
    dx, dz, dq = (ca.SX.sym("s", v.numel(), parameters) for v in (x, z, q))
    seeds = ca.vertcat(dx, dz, ca.SX.eye(p.numel())[:, p.numel() - parameters :], dq) if parameters else ca.SX(0, 0)

    def both(expression: ca.SX) -> ca.SX:
        return ca.densify(ca.vertcat(expression, by_rows(directional(expression, ca.vertcat(x, z, p, q), seeds))))

    slopes = beyond_error(segment.observed, ca.vertcat(x, z, p, q), seeds, GLOBAL_ERROR)
    observed = ca.vertcat(segment.observed, by_rows(slopes))
    watched = ca.vertcat(segment.watched - segment.bounds, -ca.fabs(segment.watched) - ca.fabs(segment.bounds))
    return Augmented(
        dae.time,
        ca.vertcat(x, by_rows(dx)),
        ca.vertcat(z, by_rows(dz)),
        ca.vertcat(p, q, by_rows(dq)),
        without_repeats(both(segment.rates)),
        both(segment.algebraic.residuals),
        ca.vertcat(observed, x) if with_states else observed,
        ca.densify(watched),
    )
