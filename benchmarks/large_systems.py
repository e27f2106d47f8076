"""Square systems whose QR factors would fill in, against Ipopt and differences for each candidate.

One is a chain of time steps, and the other a single block.
"""

import logging

from common import report, timed  # isort: split

import flowsheets
import numpy as np
import pyomo.environ as pyo

import pyomo_oed as oed

#: The velocities of the candidates.
_VELOCITIES = np.linspace(1, 3, 6)


def reacting_flow(rows, columns):
    """Return the variables and constants of a second-order reaction in a flow, with c = 1 all round the grid."""
    m = pyo.ConcreteModel()
    m.k = pyo.Param(initialize=3.0, mutable=True)
    m.D = pyo.Param(initialize=1.0, mutable=True)
    m.u = pyo.Param(initialize=2.0, mutable=True)
    m.c = pyo.Var(range(rows + 2), range(columns + 2), initialize=1.0)
    for (i, j), c in m.c.items():
        if i in (0, rows + 1) or j in (0, columns + 1):
            c.fix()
    m.interior = pyo.RangeSet(rows) * pyo.RangeSet(columns)
    return m, m.c[rows // 2, columns // 2]


def rate_of_change(m, i, j, width):
    """Return the reaction, and the diffusion and the flow along the second index, at a node."""
    diffusion = m.D * (m.c[i, j - 1] - 2 * m.c[i, j] + m.c[i, j + 1]) / width**2
    return diffusion - m.u * (m.c[i, j] - m.c[i, j - 1]) / width - m.k * m.c[i, j] ** 2


def transient(steps=50, cells=120):
    """Return a tube in implicit Euler steps, and its output."""
    m, output = reacting_flow(steps, cells)

    @m.Constraint(m.interior)
    def balance(m, i, j):
        return (m.c[i, j] - m.c[i - 1, j]) * steps == rate_of_change(m, i, j, 1 / cells)

    return m, output


def plate(cells=70):
    """Return the steady state of a square, and its output."""
    m, output = reacting_flow(cells, cells)

    @m.Constraint(m.interior)
    def balance(m, i, j):
        across = m.D * (m.c[i - 1, j] - 2 * m.c[i, j] + m.c[i + 1, j]) * cells**2
        return across + rate_of_change(m, i, j, 1 / cells) == 0

    return m, output


def job(build):
    """Report the set-up and a candidate. Ipopt is timed on one candidate, which is also the model's own state."""
    m, output = build()
    declaration = {"inputs": {"u": m.u}, "parameters": {"k": m.k}, "outputs": {"c": output}}
    reference, theirs = timed(flowsheets.by_ipopt, m, declaration, {"u": 2.0})
    model, setup = timed(oed.ProcessModel, m, **declaration)
    _, seconds = timed(oed.DesignProblem, model, oed.Grid({"u": _VELOCITIES}), workers=1)
    ours = seconds / len(_VELOCITIES)
    report(f"{build.__name__}, {len(m.balance):,} equations: set-up", f"{setup:.1f} s")
    report(f"  a candidate: {ours:.2f} s; Ipopt and differences: {theirs:.1f} s", f"{theirs / ours:.0f} times")
    difference = np.abs(model.jacobian({"u": 2.0}).to_numpy() / reference - 1).max()
    report("  relative difference of the Jacobians", f"{difference:.0e}")


if __name__ == "__main__":
    logging.disable(logging.INFO)
    for build in (transient, plate):
        job(build)
