"""The check that the traced equations are the model's.

Tracing runs the rules again, with a symbolic time, and can go wrong in ways that no list would cover. So each traced
slice is compared, at random values of its variables, with two independent references:

- what Pyomo builds from the same rules at fresh times that are plain numbers;
- the active members that the user's model really has, at each point of the set.

A real member may differ because its rule singles out that instant, as with `if t == 0`, or because the user has edited
it. The members are then built again at the points, which tells the one from the other.
"""

from __future__ import annotations

import bisect
import numbers
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.dae import ContinuousSet

from ...components import internals
from ...components.paths import Path, existing, label, locate
from ...errors import ModelError
from ...hints import Block
from .agreement import Equivalence, ExpressionComparer
from .profiles import Probe
from .time_slice import BOUNDS, EQUATION, INEQUALITIES, VALUE, MembersByTime, TermKey, TimeSlice, active_constraints
from .tracing import Span
from .trajectory import TrajectoryReader

#: Some terms at each point of the set.
KeysByPoint: TypeAlias = dict[float, list[TermKey]]


@dataclass
class TracedPiece:
    """A span of time, with the slice that holds throughout it."""

    span: Span
    traced: TimeSlice


class PointBound(NamedTuple):
    """A variable's bound that holds at a single point of the set."""

    path: Path
    point: float
    kind: str


@dataclass
class VerifiedModel:
    """A model's slices, and how its real members relate to them."""

    #: The pieces in order. The last is for the very end, where an input's last value holds for no time.
    pieces: list[TracedPiece]
    #: The model at those points of the set where its rules differ from the piece that follows.
    instants: dict[float, TimeSlice] = field(default_factory=dict)
    #: The ids of the user's constraints that the pieces and instants stand for.
    covered: set[int] = field(default_factory=set)
    point_bounds: list[PointBound] = field(default_factory=list)
    #: Equations at the first time that their rules did not build. They must serve as initial conditions.
    replaced: list[ConstraintData] = field(default_factory=list)
    #: The ids of constraints that hold a profile's stored value as a number, and so cannot follow a Suffix's steps.
    ignoring_steps: set[int] = field(default_factory=set)


def edited_member_error(name: str, how: str = "differs from what its rule gives") -> ModelError:
    """Return the refusal of a member that is not what its rule builds."""
    return ModelError(
        f"{name} {how}, so the model between the time points is unknown. Either it was changed after it was built, or "
        "something that its rule reads was: a Python variable, a Param, or a helper's memory. Put the change into the "
        "rule and build the model again, or discretise it."
    )


class Verifier:
    """Compares the pieces with the two references. It raises a ModelError, or completes `verified`."""

    def __init__(self, reader: TrajectoryReader, pieces: list[TracedPiece], deactivated: set[Path]) -> None:
        """`deactivated` has the constraints and blocks that the user has deactivated at all points after the start."""
        self.verified = VerifiedModel(pieces)
        self._reader = reader
        self._tracer = reader.tracer
        self._deactivated = deactivated
        self._points = reader.points
        self._pieces = pieces
        self._starts = [piece.span.start for piece in pieces]
        self._traced_keys = {key for piece in pieces for key in piece.traced.terms}
        has_callbacks = bool(reader.initial.translate.external.callbacks)
        self._comparer = ExpressionComparer(self._tracer.symbol, _typical_values(reader), has_callbacks)
        #: The slices of the user's own members, by point. `find_differing_members` fills it.
        self._real: dict[float, TimeSlice] = {}

    def _piece_from(self, point: float) -> TracedPiece:
        """Return the piece that holds at `point` and just after it."""
        return self._pieces[max(bisect.bisect_right(self._starts, point) - 1, 0)]

    def _piece_before(self, point: float) -> TracedPiece:
        return self._pieces[max(bisect.bisect_left(self._starts, point) - 1, 0)]

    def _differences(
        self, one: TimeSlice, other: TimeSlice, moment: float, among: Collection[TermKey] | None = None
    ) -> list[TermKey]:
        """Return the terms that differ between two slices, or that only one has.

        Expressions come first, since an edit of one shows in the constraints that use it.
        """
        keys = [key for key in one.terms | other.terms if among is None or key in among]
        shared = [key for key in keys if key in one.terms and key in other.terms]
        first = self._with_pinned_values([_compared_expression(one, key) for key in shared], moment)
        second = self._with_pinned_values([_compared_expression(other, key) for key in shared], moment)
        is_same = self._comparer.agree(first, second, [_equivalence_of(key) for key in shared], moment)
        agreeing = {key for key, same in zip(shared, is_same) if same}
        return sorted((key for key in keys if key not in agreeing), key=lambda key: key.kind != VALUE)

    def _with_pinned_values(self, expressions: list[ca.SX], moment: float) -> list[ca.SX]:
        """Write x[t] as x[0] at the time 0, and so on, wherever an equation uses a variable at that fixed time."""
        if not expressions or moment not in self._reader.pinned:
            return expressions
        present = self._reader.present_symbols()
        pinned = {path: value for path, value in self._reader.pinned[moment].items() if path in present}
        if not pinned:
            return expressions
        return list(ca.substitute(expressions, [present[path] for path in pinned], list(pinned.values())))

    # The first reference: fresh times.

    def check_fresh_times(self, probes: list[list[Probe]], constraints: MembersByTime) -> None:
        """Compare each piece with the clone's `constraints` at its list of plain `probes`."""
        for piece, piece_probes in zip(self._pieces, probes):
            for probe in piece_probes:
                plain = self._reader.slice_at_plain_probe(probe, constraints[probe.moment], piece.traced)
                differing = self._differences(piece.traced, plain, probe.moment)
                if differing:
                    raise self._untraceable_error(differing[0])

    def _untraceable_error(self, key: TermKey) -> ModelError:
        return ModelError(
            f"{_name_of(key)} depends on {self._reader.time.name} in a way that cannot be followed: by testing its "
            "type, by reading a block's own index or the set's other points, by looking the time up in a table with a "
            "default, or through a helper that remembers. Use only arithmetic and comparisons on the time that the "
            "rule is given, or discretise the model."
        )

    # The second reference: the user's own members.

    def find_differing_members(self) -> KeysByPoint:
        """Return the terms in which the user's model differs from the pieces, at each point."""
        self._real = self._slices_at(self._points, self._tracer.original, self._reader.block, self._reader.time)
        self._require_unambiguous_deactivations()
        differing = {
            point: self._differences(self._real[point], self._piece_from(point).traced, point) for point in self._points
        }
        start = self._points[0]
        differing[start] = [key for key in differing[start] if not self._may_differ_at_start(key)]
        return differing

    def explain_differences(self, differing: KeysByPoint) -> None:
        """Account for each of the `differing` terms, as an instant or as a harmless edit, or refuse the model."""
        has_steps = bool(self._reader.steps)
        rebuilt = self._rebuilt_slices([point for point in self._points if differing[point] or has_steps])
        # What differs from its own rule at that point was edited. The rest, the rule itself singles out.
        edits = {
            point: self._differences(self._real[point], rebuilt[point], point, set(differing[point]))
            for point in rebuilt
        }
        self._judge_edits(edits)
        if has_steps:
            rebuilt = self._rebuild_with_steps(rebuilt)

        point_limits: set[int] = set()
        for point, time_slice in rebuilt.items():
            unedited = set(differing[point]) - set(edits[point])
            singled_out = self._differences(time_slice, self._piece_from(point).traced, point, unedited)
            point_limits |= self._add_instant(point, time_slice, singled_out)

        for real in self._real.values():
            self.verified.covered |= {id(term.member) for key, term in real.terms.items() if key in self._traced_keys}
        self.verified.covered -= point_limits

    def _slices_at(
        self, points: list[float], model: Block, block: Block, time: ContinuousSet
    ) -> dict[float, TimeSlice]:
        constraints = active_constraints(block, time)
        return {
            point: self._reader.slice_at_point(model, point, constraints[point], self._piece_from(point).traced)
            for point in points
        }

    def _rebuilt_slices(self, points: list[float], with_steps: bool = False) -> dict[float, TimeSlice]:
        """Return the slices that the rules give now at these points."""
        if not points:
            return {}
        self._tracer.rebuild_at_points(with_steps)
        return self._slices_at(points, self._tracer.clone, self._tracer.block, self._tracer.time)

    def _rebuild_with_steps(self, rebuilt: dict[float, TimeSlice]) -> dict[float, TimeSlice]:
        """Return the slices built once more, with a Suffix's steps. Note the constraints that cannot follow those."""
        with_steps = self._rebuilt_slices(list(rebuilt), with_steps=True)
        for point in rebuilt:
            real_terms = self._real[point].terms
            changed = self._differences(rebuilt[point], with_steps[point], point)
            self.verified.ignoring_steps |= {id(real_terms[key].member) for key in changed if key in real_terms}
        return with_steps

    def _may_differ_at_start(self, key: TermKey) -> bool:
        """Say whether a difference at the first time is harmless. It has conditions of its own, and lacks others."""
        start = self._points[0]
        if key.kind in BOUNDS:
            return False
        if key.kind == VALUE:
            return key.path not in self._reader.observed
        if key in self._real[start].terms:
            return key not in self._traced_keys
        return key.kind == EQUATION or locate(self._tracer.original, key.path, start) is not None

    def _require_unambiguous_deactivations(self) -> None:
        """Refuse an inequality that is off at the second of two points: it may be off there only, or from the start."""
        if len(self._points) != 2:
            return
        for path, kind in self._real[self._points[0]].terms:
            with_its_blocks = [path[: depth + 1] for depth in range(len(path))]
            if kind in INEQUALITIES and not self._deactivated.isdisjoint(with_its_blocks):
                raise _partly_deactivated_error(path, self._points[1])

    # Edits.

    def _judge_edits(self, edits: KeysByPoint) -> None:
        edited_bounds = dict.fromkeys(key for keys in edits.values() for key in keys if key.kind in BOUNDS)
        for key in edited_bounds:
            self._judge_edited_bound(key, [point for point, keys in edits.items() if key in keys])
        for point in reversed(edits):
            for key in edits[point]:
                if key.kind not in BOUNDS:
                    self._judge_edit(key, point)

    def _judge_edit(self, key: TermKey, point: float) -> None:
        """Refuse an edit of a constraint or an Expression, unless it leaves no doubt about the times in between."""
        term = self._real[point].terms.get(key)
        name = label(key.path, point)
        if key not in self._traced_keys:
            # A limit at single points is just that. At all of them, it was meant to hold in between.
            is_everywhere = all(key in real.terms for real in self._real.values())
            if is_everywhere and self._has_rule(key.path):
                raise edited_member_error(name, "is active, but its rule does not build it so")
        elif term is None:
            self._judge_missing_term(key, point)
        elif point == self._points[0] and key.kind == EQUATION and self._has_other_variables(key, term.expression):
            self.verified.replaced.append(term.member)
        else:
            raise edited_member_error(name)

    def _judge_missing_term(self, key: TermKey, point: float) -> None:
        """Refuse a term that the user's model lacks at a point, unless it was deactivated at the very end alone."""
        name = label(key.path, point)
        if locate(self._tracer.original, key.path, point) is None:
            raise edited_member_error(name, "is missing, but its rule builds it")
        if any(other.path == key.path for other in self._real[point].terms):
            raise edited_member_error(name)
        if point != self._points[-1] or len(self._points) == 2:
            raise _partly_deactivated_error(key.path, point)

    def _has_rule(self, path: Path) -> bool:
        """Say whether the innermost time-indexed component on the path has a rule."""
        depth = max(depth for depth, (_, index) in enumerate(path) if ... in index)
        name, _ = path[depth]
        component = existing(self._tracer.original, path[:depth]).component(name)
        return internals.rule_of(component) is not None

    def _has_other_variables(self, key: TermKey, expression: ca.SX) -> bool:
        """Say whether an expression at the start has other symbols than the traced one, as an initial condition has."""
        traced = self._pieces[0].traced.terms.get(key)
        if traced is None:
            return True
        in_only_one = _symbols_in(expression) ^ _symbols_in(traced.expression)
        return bool(in_only_one - {self._tracer.symbol.element_hash()})

    def _judge_edited_bound(self, key: TermKey, edited_points: list[float]) -> None:
        """Decide which bound holds between the points, if the user has changed a variable's bound at some.

        One that is the same at all points holds in between. Otherwise the rule's does, if it is constant and no
        edited one is looser.
        """
        at_end = self._real[self._points[-1]]
        if not any(self._differences(self._real[point], at_end, point, {key}) for point in self._points):
            for piece in self._pieces:
                piece.traced.terms.pop(key, None)
                if key in at_end.terms:
                    piece.traced.terms[key] = at_end.terms[key]
            return

        first = self._pieces[0].traced
        by_rule = first.terms.get(key)
        depends_on_time = by_rule is not None and ca.depends_on(by_rule.expression, self._tracer.symbol)
        later_pieces = self._pieces[1:]
        if depends_on_time or any(self._differences(p.traced, first, p.span.start, {key}) for p in later_pieces):
            raise edited_member_error(_name_of(key, edited_points[-1]))
        for point in edited_points:
            if point == self._points[0]:
                continue
            if by_rule is not None and self._is_looser(key, point, by_rule.expression):
                raise edited_member_error(_name_of(key, point), "is looser than the one that the Var was declared with")
            self.verified.point_bounds.append(PointBound(key.path, point, key.kind))

    def _is_looser(self, key: TermKey, point: float, slack: ca.SX) -> bool:
        """Say whether the user's bound at a point is missing, or leaves more than this `slack`."""
        real = self._real[point].terms.get(key)
        return real is None or not self._comparer.is_at_most(real.expression, slack, point)

    # Instants.

    def _add_instant(self, point: float, rebuilt: TimeSlice, differing: list[TermKey]) -> set[int]:
        """Keep what the rules give at this point alone, and return the ids of the limits that hold nowhere else.

        `differing` has the terms in which the `rebuilt` slice differs from the piece that follows the point.
        """
        piece = self._piece_from(point)
        differing = [key for key in differing if key in self._traced_keys or key.kind in BOUNDS]
        present = [key for key in differing if key in rebuilt.terms]
        if present:
            self._require_singled_out(point, rebuilt, present)
            terms = {
                key: term
                for key, term in piece.traced.terms.items()
                if key not in differing or _is_still_needed(key, present)
            }
            terms |= {key: rebuilt.terms[key] for key in present}
            self.verified.instants[point] = replace(piece.traced, terms=terms)
        if point == self._points[0]:
            return set()

        unlike_before = self._differences(rebuilt, self._piece_before(point).traced, point, differing)
        only_here = [key for key in unlike_before if key in rebuilt.terms]
        self.verified.point_bounds += [PointBound(key.path, point, key.kind) for key in only_here if key.kind in BOUNDS]
        return {id(self._real[point].terms[key].member) for key in only_here if key.kind in INEQUALITIES}

    def _require_singled_out(self, point: float, rebuilt: TimeSlice, keys: list[TermKey]) -> None:
        """Refuse terms that differ at a point, if no comparison of the time explains that."""
        if self._tracer.singles_out(self._piece_from(point).span.probe, point):
            return
        for key in keys:
            if key not in self._traced_keys:
                continue
            is_start = point == self._points[0]
            if not (is_start and self._has_other_variables(key, rebuilt.terms[key].expression)):
                raise self._untraceable_error(key)


def _typical_values(reader: TrajectoryReader) -> dict[int, float]:
    """Return the value that each symbol has in the user's model, by its `element_hash`."""
    members = [(reader.symbols[path], reader.first_member(path)) for path in reader.varying]
    for symbol, control in reader.controls.values():
        _, member = control.members[0]
        members.append((symbol, member))
    members += reader.initial.members()
    # The parameter of a deviation is one where nothing deviates.
    deviations = ca.vertsplit(reader.initial.constants)[len(reader.initial.values) :]
    values = {symbol.element_hash(): 1.0 for symbol in deviations}
    for symbol, member in members:
        value = pyo.value(member, exception=False)
        if isinstance(value, numbers.Real):
            values[symbol.element_hash()] = float(value)
    return values


def _is_still_needed(skipped: TermKey, present: list[TermKey]) -> bool:
    """Say whether a term that differs at an instant stays. An equation does, unless another one takes its place."""
    has_substitute = any(key.kind == EQUATION and key.path != skipped.path for key in present)
    return skipped.kind == EQUATION and not has_substitute


def _equivalence_of(key: TermKey) -> Equivalence:
    if key.kind == EQUATION:
        return Equivalence.MULTIPLE
    if key.kind in INEQUALITIES:
        return Equivalence.POSITIVE_MULTIPLE
    return Equivalence.EQUAL


def _compared_expression(time_slice: TimeSlice, key: TermKey) -> ca.SX:
    """Return a term's expression; for a variable's bound, the bound alone, in which the variable drowns nothing."""
    term = time_slice.terms[key]
    if key.kind in BOUNDS and term.limit is not None:
        return term.limit.bound
    return term.expression


def _symbols_in(expression: ca.SX) -> set[int]:
    return {symbol.element_hash() for symbol in ca.symvar(expression)}


def _name_of(key: TermKey, point: float | None = None) -> str:
    """Return the term's name as the subject of a message."""
    name = label(key.path, point)
    return f"The {key.kind} of {name}" if key.kind in BOUNDS else name


def _partly_deactivated_error(path: Path, point: float) -> ModelError:
    return ModelError(
        f"{label(path, point)} is deactivated, but {label(path)} is active at other times, so it is unknown "
        "where it holds in between. Deactivate it at all times, have its rule return Constraint.Skip where it does "
        "not hold, or discretise the model."
    )
