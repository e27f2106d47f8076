"""Why the equations at one time do not determine the derivatives and the algebraic variables.

Count each state and its derivative as one unknown. If the equations are then still not square, the model is over- or
underdetermined, and would be so after discretising too. If they are, its index is above one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ...components.naming import name_at_any_time, slice_over_time
from ...components.paths import Path, label
from ...equations.matching import maximum_matching
from ...equations.symbolic import column, depends
from ...errors import ModelError, listing
from ...hints import Member
from ...steady.diagnosis import FEW, MANY, explain_freedom, explain_surplus, likeliest_first
from ...steady.specifications import Declared, Overdetermined, Specification, occurrences
from ...steady.structure import incidence, partition
from .differential_index import differentiations
from .singular_blocks import find_singular_block
from .trajectory import TrajectoryReader, computed_state

_DISCRETISE = (
    'Discretise the model with TransformationFactory("dae.collocation"), and then fix its controls at the new times.'
)


@dataclass(frozen=True)
class SliceSystem:
    """The equations at one time, in which the states count as known."""

    paths: list[Path]
    constraints: list[Member]
    residuals: ca.SX
    #: The derivatives and the algebraic variables.
    unknowns: list[Path]


def computed_along_time(declared: Declared, path: Path) -> ModelError:
    """Return the refusal of an input or a parameter that sets a variable which the equations determine."""
    return ModelError(
        f"The {declared.describe()} is computed by the model, whose equations determine {name_at_any_time(path)} at "
        f"every time. Leave it out of {declared.role}s=, or move it to outputs=."
    )


class Diagnosis:
    """Judges the equations at one time, and words their refusal."""

    def __init__(self, reader: TrajectoryReader, system: SliceSystem) -> None:
        self._reader = reader
        self._system = system
        self._where = f" along {reader.time.name}"
        #: The incidence of the derivatives and the algebraic variables.
        self._leading = self._incidence(system.unknowns)
        self._column_of = {path: j for j, path in enumerate(system.unknowns)}
        #: The free derivatives of states that are held at given values.
        self._held = [rate for rate in reader.held_states if rate in self._column_of]

    def _incidence(self, paths: Sequence[Path]) -> sparse.csr_matrix:
        return incidence(self._system.residuals, self._symbols(paths))

    def _symbols(self, paths: Sequence[Path]) -> ca.SX:
        return column([self._reader.symbols[path] for path in paths])

    def is_regular(self) -> bool:
        return not self._reader.held_states and not any(partition(self._leading))

    def _orders(self) -> sparse.csr_matrix:
        """Return the incidence with each state as a 1 in the column of its derivative, which is a 2.

        A state that is held at given values adds a last row, for the equation that this amounts to.
        """
        reader = self._reader
        rates = [rate for rate in reader.derivatives if rate in self._column_of]
        weights = np.ones(len(self._column_of))
        weights[[self._column_of[rate] for rate in [*rates, *self._held]]] = 2
        states = self._incidence([reader.derivatives[rate] for rate in rates]) @ self._selection(rates)
        orders = sparse.csr_matrix(self._leading.multiply(weights)).maximum(states)
        return sparse.vstack([orders, self._selection(self._held)], format="csr")

    def _selection(self, paths: Sequence[Path]) -> sparse.csr_matrix:
        """Return a row for each of these unknowns, with a 1 in its column."""
        return sparse.identity(len(self._column_of), format="csr")[[self._column_of[path] for path in paths]]

    def refusal(self) -> ModelError:
        """Return the error for equations that are not regular."""
        orders = self._orders()
        free, dependent, surplus, crowded = partition(orders)
        first_held = len(self._system.paths)
        if over_specified := [self._held[row - first_held] for row in [*surplus, *crowded] if row >= first_held]:
            return self._held_state(over_specified, is_computed=True)
        if self._reader.held_states and not free and not surplus:
            return self._held_state(list(self._reader.held_states), is_computed=False)
        if not free and not surplus:
            return self._high_index(orders)
        problems = []
        if surplus:
            problems.append(self._surplus(orders, len(surplus)))
        if free:
            problems.append(self._freedom(len(free), [*free, *dependent]))
        return ModelError(" ".join(problems))

    def _surplus(self, orders: sparse.csr_matrix, count: int) -> str:
        # With the states as known, fewer equations compete, and what is released there leaves the index at one.
        specifications = self._specifications()
        part = Overdetermined(self._leading)
        is_telling = part.surplus == count and any(map(part.holds, specifications))
        if is_telling and not part.blame(specifications).computed:
            is_telling = not Overdetermined(orders).blame(specifications).computed
        matrix = self._leading if is_telling else orders
        return explain_surplus(matrix, self._system.constraints, specifications, self._where)

    def refuse_given_rates(self) -> None:
        """Refuse a free state whose derivative is given, where it would have to be integrated and is not."""
        for rate, state in self._reader.given_rates():
            if state in self._column_of:
                self._judge_given_rate(rate, state)

    def _judge_given_rate(self, rate: Path, state: Path) -> None:
        reader = self._reader
        declared = reader.declared_later(rate)
        members = reader.profiles.known(rate).values()
        is_zero = declared is None and all(pyo.value(member, exception=False) == 0 for member in members)
        name = name_at_any_time(rate)
        if self._column_of[state] in self._loose_columns:
            # With a rate of zero and no initial value it is a quasi-steady state, and something else was left free.
            if is_zero and not reader.profiles.known(state):
                return
            given = "is fixed" if declared is None else f"is set by the {declared.describe()}"
            raise ModelError(
                f"The derivative {name} {given}, so its state {name_at_any_time(state)} is not integrated, and is left "
                f"free. Leave the derivative free, and add a Constraint over {reader.time.name} that sets it equal to "
                "a number, or to a new Var that is fixed or an input."
            )
        if is_zero or not self._is_solved_from(state, rate):
            return
        if declared is not None:
            raise computed_along_time(declared, rate)
        raise ModelError(
            f"The derivative {name} is fixed, but the equations compute it from the state {name_at_any_time(state)}, "
            f"so the model is over-specified. Unfix it, as in {slice_over_time(rate)}.unfix(), and give the state an "
            "initial condition."
        )

    def _is_solved_from(self, unknown: Path, given: Path) -> bool:
        """Say whether the equations that determine `unknown`, directly or through others, hold the Var `given`."""
        equation_of = maximum_matching(self._leading)
        needed = breadth_first_order(self._leading[equation_of], self._column_of[unknown], return_predecessors=False)
        equations = [self._system.constraints[row] for row in equation_of[needed]]
        return any(self._reader.place_of(variable)[0] == given for variable, _ in occurrences(equations))

    @cached_property
    def _loose_columns(self) -> set[int]:
        free, dependent, _, _ = partition(self._leading)
        return {*free, *dependent}

    def refuse_singular_block(self) -> None:
        """Refuse regular-looking equations whose coefficients cancel, which no incidence matrix shows."""
        reader = self._reader
        system = self._system
        block = find_singular_block(system.residuals, self._symbols(system.unknowns))
        if block is None:
            return
        constraints = listing((name_at_any_time(system.paths[row]) for row in sorted(block.rows)), FEW)
        loose = listing((name_at_any_time(system.unknowns[j]) for j in block.columns), MANY)
        states = list(reader.derivatives.values())
        is_tied = depends(column([] if block.condition is None else [block.condition]), self._symbols(states))
        if not is_tied.any():
            raise ModelError(
                f"One of {constraints} repeats or contradicts the others, so they do not determine {loose}. Replace it "
                "by an independent equation."
            )
        tied = listing((name_at_any_time(states[j]) for j in np.flatnonzero(is_tied)), FEW)
        raise ModelError(
            f"The model is a DAE of index above one, which cannot be integrated: {constraints} together constrain the "
            f"state(s) {tied}, since {loose} cancel from them. {_DISCRETISE} Or replace one of these equations by the "
            "derivative in time of that constraint, with initial values that meet it."
        )

    def has_computed_input(self) -> bool:
        """Say whether leaving out inputs or parameters would make the equations regular."""
        part = Overdetermined(self._leading)
        computed = part.blame(self._specifications()).computed
        return bool(computed) and not part.after_release(computed)[0] and bool(partition(self._orders())[2])

    def _specifications(self) -> list[Specification]:
        reader = self._reader
        specifications = []
        for variable, rows in occurrences(self._system.constraints):
            path, moment = reader.place_of(variable)
            is_unknown = path in self._column_of or path in reader.derivatives.values()
            # A Var without a time index could meet an equation at one time only.
            if moment not in reader.tracer.probes or is_unknown:
                continue
            declared = reader.declared_at(path)
            is_output = path in reader.observed
            specifications.append(Specification(variable, [rows], declared, is_output, slice_over_time(path)))
        return specifications

    def _freedom(self, count: int, loose: list[int]) -> str:
        reader = self._reader
        paths = self._system.unknowns
        names = [name_at_any_time(path) for path in paths]
        variables = [reader.first_member(path) for path in paths]
        at_start = [reader.at_start(path) for path in self._system.paths]
        defining = [constraint for constraint in at_start if constraint is not None]
        ranked = likeliest_first(loose, names, variables, defining)
        ranked.sort(key=lambda j: paths[j] in reader.derivatives)
        if paths[ranked[0]] in reader.derivatives:
            advice = "Add an equation for a derivative below."
        else:
            advice = (
                f"Fix {count} of the variables below at every time, as in {slice_over_time(paths[ranked[0]])}"
                ".fix(value), or declare them as inputs, or add an equation."
            )
        return explain_freedom(count, [names[j] for j in ranked], self._where, advice)

    def _held_state(self, rates: Sequence[Path], is_computed: bool) -> ModelError:
        reader = self._reader
        # An input is likelier to be the mistake than a state that the model itself fixes.
        rate = min(rates, key=lambda rate: reader.declared_later(reader.held_states[rate]) is None)
        state = reader.held_states[rate]
        declared = reader.declared_later(state)
        name = name_at_any_time(state)
        if is_computed and declared is not None:
            return computed_state(declared, state, reader.points[0])
        if is_computed:
            return ModelError(
                f"The state {name} is fixed at every time, but the equations determine its derivative "
                f"{name_at_any_time(rate)}, so the model is over-specified. Fix the state at the first time only, as "
                f"{label(state, reader.points[0])}; or fix the derivative too, and deactivate its equation."
            )
        held = "fixed at every time" if declared is None else f"set by the {declared.describe()}"
        return ModelError(
            f"The model is a DAE of index above one: the state {name} is {held}, but its derivative "
            f"{name_at_any_time(rate)} is free. If the state is constant, fix the derivative too, as in "
            f"{slice_over_time(rate)}.fix(0). Otherwise discretise the model. If the state should move freely, give "
            "it only its first value, and fix the control that drives it."
        )

    def _high_index(self, orders: sparse.csr_matrix) -> ModelError:
        reader = self._reader
        system = self._system
        free, dependent, surplus, crowded = partition(self._leading)
        rows = sorted([*surplus, *crowded])
        constraints = [name_at_any_time(system.paths[row]) for row in rows]
        states = list(reader.derivatives.values())
        tied = [name_at_any_time(states[j]) for j in np.unique(self._incidence(states)[rows].indices)]
        loose = sorted((system.unknowns[j] for j in [*free, *dependent]), key=lambda path: path in reader.derivatives)
        count = int(differentiations(orders).max())
        derivative = "derivative" if count == 1 else f"derivative of order {count}"
        if len(rows) == 1:
            verb = "constrains"
            replace = f"replace {constraints[0]} by its {derivative} in time"
        else:
            verb = "together constrain"
            replace = f"replace the condition that these equations put on the states by its {derivative} in time"
        sentences = [
            f"The model is a DAE of index above one (structurally {count + 1}), which cannot be integrated: "
            f"{listing(constraints, FEW)} {verb} the state(s) {listing(tied, FEW)}.",
            _DISCRETISE,
            f"Or {replace}, with initial values that meet it.",
        ]
        inputs = [s.describe() for s in self._specifications() if s.was_free and s.rows.intersection(rows)]
        if inputs:
            sentences.append(
                f"If the model should compute {listing(inputs, FEW)}, leave that out of the inputs, and fix a control "
                "among the variables below."
            )
        sentences.append(f"As it stands, no equation determines {listing(map(name_at_any_time, loose), MANY)}.")
        return ModelError(" ".join(sentences))
