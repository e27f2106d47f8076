"""How an initial-value problem uses its inputs: at every time, through its statics, or at one fixed time."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy import sparse

from ...arrays import Mask
from ...components.paths import Timeless
from ...components.roles import Roles
from ...equations.matching import maximum_matching
from ...equations.symbolic import column, depends
from ...steady.square import SquareSystem
from ...steady.structure import incidence
from ..dae import InputUses, Segment
from .trajectory import TrajectoryReader


def input_uses(
    reader: TrajectoryReader, roles: Roles, system: SquareSystem, statics: ca.SX, segments: list[Segment], fixed: ca.SX
) -> InputUses:
    """`system` gives the first states and the `statics`, and `fixed` has the outputs that are read at fixed times."""
    inputs = column([system.constants[i] for i in range(roles.input_count)])
    pinned = column([fixed, *(value for values in reader.pinned.values() for value in values.values())])
    later = column([part for segment in segments for part in (segment.equations, segment.observed)])
    direct = InputUses(depends(later, inputs), np.zeros(roles.input_count, bool), depends(pinned, inputs))
    if not statics.numel() or not roles.input_count:
        return direct

    # Row j says what the equation that is matched with the unknown j holds.
    unknowns = system.unknowns
    matrix = incidence(system.residuals, unknowns)
    equation_of = maximum_matching(matrix)
    needs = matrix[equation_of]
    depends_on = _spread(needs, incidence(system.residuals, inputs)[equation_of].toarray() > 0)

    place_of = Timeless(reader.time)
    timed = [symbol for symbol, member in reader.initial.members() if place_of(member)[1] is not None]
    is_timed = depends(column(timed), unknowns)[:, None] | depends(column(timed), inputs)
    through_a_time = _spread(needs, depends_on & is_timed)

    def reaches(marks: Mask, expression: ca.SX) -> Mask:
        return np.asarray(marks[depends(expression, unknowns)].any(axis=0))

    return InputUses(
        acts=direct.acts | reaches(depends_on, later),
        moves_statics=reaches(depends_on, later),
        is_pinned=direct.is_pinned | reaches(depends_on, pinned) | reaches(through_a_time, later),
    )


def _spread(needs: sparse.csr_matrix, marks: Mask) -> Mask:
    """Return the `marks` (unknowns, inputs), passed on to each unknown that needs a marked one."""
    while ((wider := marks | (needs @ marks.astype(float) > 0)) != marks).any():
        marks = wider
    return marks
