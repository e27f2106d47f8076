"""The traced equations of each piece of the horizon, in symbols that have no time index."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from ..errors import ModelError
from .batched import Batched, column
from .clock import Clock
from .paths import Path, label, locate, time_position, timeless
from .square import Limit, SquareReader, limits_of, sides
from .tracing import Probe, Tracer, edited
from .translate import Translator, known_value


@dataclass
class Piece:
    probe: Probe
    translate: Any = None
    equations: list[tuple[Any, Any]] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)
    paths: set[Path] = field(default_factory=set)
    switches: list[tuple[Any, Any, Any]] = field(default_factory=list)
    #: For variables that are inputs at some points only: the value to hold, if no equation determines them.
    optional_holds: dict[Path, Any] = field(default_factory=dict)


def _is_rate(component: Any, time: Any) -> bool:
    return isinstance(component, DerivativeVar) and any(s is time for s in component.get_continuousset_list())


class TrajectoryReader:
    def __init__(self, block: Any, time: Any, initial: SquareReader) -> None:
        self.time, self.initial = time, initial
        self.tracer = Tracer(block, time, set(initial.declared))
        self.points = self.tracer.points
        self.symbols: dict[Path, Any] = {}
        #: A member at a probe for each variable that changes along the trajectory.
        self.varying: dict[Path, Any] = {}
        #: The state of each derivative.
        self.derivatives: dict[Path, Path] = {}
        #: The bounds that are among the pieces' limits, since a rule gives them.
        self.ruled_bounds: set[tuple[Path, str]] = set()
        rates = [d for d in block.model().component_objects(DerivativeVar) if _is_rate(d, time)]
        self._states = {timeless(member, time)[0] for rate in rates for member in rate.get_state_var().values()}

    def is_known(self, member: Any) -> bool:
        return id(member) in self.initial.declared or not member.is_variable_type() or member.fixed

    def first_member(self, path: Path) -> Any:
        member = locate(self.tracer.original, path, self.points[0])
        return self.varying[path] if member is None else member

    def pieces(self) -> list[Piece]:
        found = []
        for probe, piece in self.tracer.pieces(self._read):
            piece.probe = replace(piece.probe, start=probe.start)
            found.append(piece)
        found.sort(key=lambda piece: piece.probe.start)
        last = found[-1].probe
        for piece in found:
            self._require_faithful(piece)
        # An input's value at the very end holds for no time, but outputs that are read there see it.
        end = self._read_near(last, 0.73, self.points[-1])
        end.probe = replace(end.probe, start=float(self.points[-1]))
        return [*found, end]

    def _read_near(self, probe: Probe, share: float, held: float, plain: bool = False) -> Piece:
        moment = probe.start + share * (probe.moment - probe.start)
        self.tracer.expand(moment, held, plain)
        return self._read(replace(probe, moment=moment, held=held))

    def _require_faithful(self, piece: Piece) -> None:
        """A rule can treat a Clock unlike a number, or learn the time elsewhere. A second, plain probe shows that."""
        again = self._read_near(piece.probe, 0.37, piece.probe.held, plain=True)
        first, second = (column([residual for _, residual in p.equations]) for p in (piece, again))
        if first.numel() != second.numel() or not self._agree(first, second, again.probe.moment):
            raise ModelError(
                f"A rule depends on {self.time.name} in a way that cannot be followed, such as by testing its type or "
                "by reading a block's own index. Use only the time that the rule is given, or discretise the model."
            )

    def _agree(self, first: Any, second: Any, moment: float) -> bool:
        """At this time and at random values, are the residuals the same but for a factor?"""
        first, second = ca.substitute([first, second], [self.tracer.symbol], [ca.SX(moment)])
        symbols = column(ca.symvar(ca.vertcat(first, second)))
        points = np.exp(np.random.default_rng(0).uniform(-1, 7, (32, symbols.numel())))
        with np.errstate(all="ignore"):
            one, other = Batched([symbols], [ca.densify(first), ca.densify(second)])(points)
            ratios = np.ma.masked_invalid(np.where(one == other, 1.0, one / other))
        same_gaps = np.array_equal(np.isfinite(one), np.isfinite(other)) and np.array_equal(one == 0, other == 0)
        return same_gaps and not (ratios.ptp(axis=0) > 1e-9 * np.abs(ratios).max(axis=0)).filled(False).any()

    def require_unchanged(self, member: Any, path: Path, moment: float, pieces: list[Piece]) -> None:
        """A constraint or an Expression at one of the set's points must be what the rules give."""
        if time_position(member.parent_component(), self.time) is not None:
            return self.tracer.require_unchanged(member, path, moment)

        def resolve(leaf: Any) -> Any:
            own, at = timeless(leaf, self.time)
            return self.symbols[own] if at == moment and own in self.symbols else self.initial.translate(leaf)

        # Within a time-indexed block there is no rule to run again, so compare with the pieces on either side.
        translate = Translator(resolve, self.initial.translate.external)
        beside = [piece for piece in pieces if piece.probe.start <= np.nextafter(moment, np.inf)][-2:]
        if member.ctype is pyo.Expression:
            twins = [(piece, locate(self.tracer.clone, path, piece.probe.moment)) for piece in beside]
            value = ca.SX.sym("value")  # As an equation for its value, so that a factor counts as a change.
            traced = [piece.translate(twin) - value for piece, twin in twins if piece.translate.has_translated(twin)]
            if not traced:
                return None  # Nothing along the trajectory uses it.
            residual = translate(member) - value
        else:
            _, body, upper, equation = sides(member)
            if not equation:
                return None
            residual = translate(body) - translate(upper)
            traced = [other for piece in beside for shown, other in piece.equations if shown.name == label(path)]
        if not any(self._agree(residual, other, moment) for other in traced):
            raise edited(member)

    def _read(self, probe: Probe) -> Piece:
        piece = Piece(probe)
        translate = piece.translate = Translator(partial(self._resolve, piece), self.initial.translate.external)
        for constraint in self.tracer.block.component_data_objects(pyo.Constraint, active=True):
            path, moment = timeless(constraint, self.tracer.time)
            if moment != probe.moment:
                continue
            own = [m for point in self.points[1:] if (m := locate(self.tracer.original, path, point)) is not None]
            if own and not any(member.active for member in own):
                continue
            piece.paths.add(path)
            lower, body, upper, equation = sides(constraint)
            if equation:
                piece.equations.append((_Shown(label(path), constraint.expr), translate(body) - translate(upper)))
            else:
                piece.limits += limits_of(translate, translate(body), lower, upper, label(path), False)
        piece.switches = list(translate.switches)
        return piece

    def member(self, piece: Piece, path: Path) -> Any:
        """A variable or an Expression along the piece."""
        member = locate(self.tracer.clone, path, piece.probe.moment)
        if member is None:
            raise ModelError(
                f"{label(path)} is not defined between the points of {self.time.name}. Give it a rule for all times."
            )
        return piece.translate(member)

    def _resolve(self, piece: Piece, leaf: Any) -> Any:
        if isinstance(leaf, Clock):
            return leaf.symbol
        time = self.time if leaf.model() is self.tracer.original else self.tracer.time
        path, moment = timeless(leaf, time)
        if moment == piece.probe.moment:
            return self._at_probe(piece, leaf, path)
        original = locate(self.tracer.original, path, moment)
        if original is None and moment is None and self.is_known(leaf):
            return known_value(leaf)
        if original is None or not (moment in (None, self.points[0]) or self.is_known(original)):
            raise ModelError(
                f"An equation uses {label(path)} at another time than its own, so this is not an initial-value "
                "problem. Discretise the model."
            )
        return self.initial.translate(original)

    def _at_probe(self, piece: Piece, leaf: Any, path: Path) -> Any:
        members = {point: locate(self.tracer.original, path, point) for point in self.points}
        known = {point: m for point, m in members.items() if m is not None and self.is_known(m)}
        declared = any(id(member) in self.initial.declared for member in known.values())
        held = next((known[point] for point in reversed(known) if point <= piece.probe.held), None)
        is_state = path in self._states
        throughout = len(known) == len(members) or (
            len(members) > 2 and list(known) == self.points[:-1] and not is_state
        )
        if self.is_known(leaf) and not declared and (not known or self._made_by_branch(leaf)):
            if known and known_value(leaf) not in map(known_value, known.values()):
                raise edited(held)
            return known_value(leaf)  # It was made by the rule of a time-indexed block.
        if throughout and held is not None:
            formula = self.tracer.formula(leaf, path) if leaf.is_variable_type() else None
            return self.initial.translate(held) if formula is None else piece.translate(formula)
        if is_state and set(known) - {self.points[0]}:
            raise ModelError(
                f"The state {label(path)} is fixed at a later time, so this is not an initial-value problem. Unfix it "
                "there, or discretise the model."
            )
        if not leaf.is_continuous():
            raise ModelError(f"{label(path)} is discrete and not fixed at every time. Fix it, or make it an input.")
        symbol = self.symbols.setdefault(path, ca.SX.sym("v"))
        self.varying.setdefault(path, leaf)
        if (bounds := self.tracer.bounds(leaf, path)) is not None:
            piece.limits += limits_of(
                Translator(partial(self._resolve, piece)), symbol, bounds[0], bounds[1], label(path), True
            )
            self.ruled_bounds.update(
                (path, side) for side, bound in zip(("lower", "upper"), bounds) if bound is not None
            )
        if held is not None and (declared or len(known) > 1) and not is_state:
            piece.optional_holds[path] = self.initial.translate(held)
        if _is_rate(leaf.parent_component(), self.tracer.time):
            self._add_state(piece, leaf, path)
        return symbol

    def _made_by_branch(self, leaf: Any) -> bool:
        block = leaf.parent_block()
        while block is not None and id(block) not in self.tracer.branching_blocks:
            block = block.parent_block()
        return block is not None

    def _add_state(self, piece: Piece, derivative: Any, path: Path) -> None:
        component = derivative.parent_component()
        if len(component.get_continuousset_list()) > 1:
            raise ModelError(
                f"{label(path)} is a second derivative. Write it as two equations of first order, or discretise "
                "the model."
            )
        state = component.get_state_var()[derivative.index()]
        state_path = timeless(state, self.tracer.time)[0]
        self._at_probe(piece, state, state_path)
        if state_path not in self.varying:
            raise ModelError(
                f"{label(state_path)} is fixed at every time, but its derivative {label(path)} is not. Fix the "
                "state at the first time only, or fix the derivative too."
            )
        self.derivatives[path] = state_path


@dataclass(frozen=True)
class _Shown:
    """A constraint as an error message names it: without the probe's time."""

    name: str
    expr: Any
