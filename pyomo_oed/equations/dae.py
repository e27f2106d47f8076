"""A pyomo.dae model that is not discretised, as an initial-value problem.

    x(t₀), q from a square system;  then on each segment  ẋ = f(t, x, z, q, p),  0 = g(t, x, z, q, p)

p is the inputs and parameters, and q those unknowns of the initial system that matter later.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from scipy.sparse.csgraph import maximum_bipartite_matching

from ..errors import ModelError, listing
from .batched import column, depends, fingerprint
from .elimination import eliminate
from .paths import Path, label, locate, timeless
from .square import Limit, SquareReader, SquareSystem, limits_of, sides
from .structure import incidence, partition, require_square
from .switches import require_continuity, switch_times
from .trajectory import Piece, TrajectoryReader
from .translate import Translator


@dataclass
class Segment:
    start: float
    rates: Any
    #: g and z. Its constants are (x, t, p, q).
    algebraic: SquareSystem
    observed: Any
    #: For each limit along the trajectory: its value and its bound.
    watched: Any
    bounds: Any
    switch_times: Any

    def expressions(self) -> list[Any]:
        """Those that shape the solution, and then those that limit it."""
        algebraic = self.algebraic
        return [
            self.rates,
            algebraic.residuals,
            self.observed,
            self.watched,
            self.bounds,
            algebraic.lower,
            algebraic.upper,
        ]

    def fingerprint(self) -> bytes:
        function = ca.Function("segment", [self.algebraic.unknowns, self.algebraic.constants], self.expressions())
        return fingerprint(function) + self.algebraic.start.tobytes()


@dataclass
class Dae:
    time: Any
    end: float
    states: Any
    #: Its constants are p, and its outputs (x(t₀), q).
    initial: SquareSystem
    statics: Any
    segments: list[Segment]
    watch_reasons: list[str]
    #: Observations at fixed times: their symbols, and (position among the observed, time) for each.
    samples: Any
    sampled: list[tuple[int, float]]
    #: For each output, its position among the observed if it is read at the candidate's time, else −1.
    moving: list[int]
    #: The outputs, zero for the moving ones, and the limits at fixed times, in terms of (samples, p, q).
    outputs: Any
    limits: list[Limit]


class _FixedTimes:
    """Translates expressions of the model's own members, in which a later time's variable is a sample."""

    def __init__(self, reader: TrajectoryReader) -> None:
        self._reader = reader
        self.observed: dict[Path, int] = {}
        self.symbols: dict[tuple[int, float], Any] = {}
        self.translate = Translator(self._resolve, reader.initial.translate.external)

    def position(self, path: Path) -> int:
        return self.observed.setdefault(path, len(self.observed))

    def sample(self, path: Path, moment: float) -> Any:
        return self.symbols.setdefault((self.position(path), float(moment)), ca.SX.sym("sample"))

    def _resolve(self, leaf: Any) -> Any:
        path, moment = timeless(leaf, self._reader.time)
        if moment is None or self._reader.is_known(leaf):
            return self._reader.initial.translate(leaf)
        return self.sample(path, moment)


def read_dae(
    block: Any, time: Any, given: Sequence[Sequence[Any]], input_count: int, readings: Sequence[Any], exact: bool
) -> Dae:
    initial = SquareReader(given, input_count)
    reader = TrajectoryReader(block, time, initial)
    fixed = _FixedTimes(reader)
    moving = [fixed.position(r.path) if r.path is not None and r.moment is None else -1 for r in readings]
    outputs = column(
        [
            fixed.translate(r.member)
            if r.path is None
            else ca.SX(0)
            if r.moment is None
            else fixed.sample(r.path, r.moment)
            for r in readings
        ]
    )
    pieces = reader.pieces()
    limits = _own_constraints(block, reader, pieces, fixed)
    path_limits = _variable_bounds(reader, fixed, limits)
    observed = [[reader.member(piece, path) for path in fixed.observed] for piece in pieces]
    for expression in block.component_data_objects(pyo.Expression):
        path, moment = timeless(expression, time)
        if moment not in (None, reader.points[0]):
            reader.require_unchanged(expression, path, moment, pieces)

    state_paths = list(dict.fromkeys(reader.derivatives.values()))
    starts = column([initial.translate(locate(block.model(), path, reader.points[0])) for path in state_paths])
    reasons = list(dict.fromkeys(limit.reason for piece in pieces for limit in [*piece.limits, *path_limits]))
    segments = [
        _segment(reader, piece, state_paths, column(seen), path_limits, reasons)
        for piece, seen in zip(pieces, observed)
    ]

    later = [outputs, *(side for limit in [*limits, *initial.limits] for side in (limit.value, limit.bound))]
    later += [expression for segment in segments for expression in segment.expressions()]
    used = depends(column(later), column(initial.symbols))
    statics = column([symbol for symbol, needed in zip(initial.symbols, used) if needed])
    states = column([reader.symbols[path] for path in state_paths])
    for segment in segments:
        segment.algebraic.constants = ca.vertcat(states, reader.tracer.symbol, initial.constants, statics)
    if segments[-1].fingerprint() == segments[-2].fingerprint():
        segments.pop()  # Nothing changes at the very end.
    if exact:
        parameters = initial.constants[input_count:]
        symbols = ca.vertcat(column([reader.symbols[path] for path in reader.varying]), statics, parameters)
        require_continuity([switch for piece in pieces for switch in piece.switches], symbols)
    system = _initial_system(initial, ca.vertcat(starts, statics), time)
    samples = column(list(fixed.symbols.values()))
    return Dae(
        reader.tracer.symbol,
        float(reader.points[-1]),
        states,
        system,
        statics,
        segments,
        reasons,
        samples,
        list(fixed.symbols),
        moving,
        outputs,
        limits,
    )


def _own_constraints(block: Any, reader: TrajectoryReader, pieces: list[Piece], fixed: _FixedTimes) -> list[Limit]:
    """Sorts the constraints at the set's own points: into the initial system, or the limits that it returns."""
    limits, traced = [], {path for piece in pieces for path in piece.paths}
    first, initial = reader.points[0], reader.initial
    for constraint in block.component_data_objects(pyo.Constraint, active=True):
        path, moment = timeless(constraint, reader.time)
        lower, body, upper, equation = sides(constraint)
        if moment not in (None, first) and path in traced:
            reader.require_unchanged(constraint, path, moment, pieces)
        elif not equation:
            limits += limits_of(fixed.translate, fixed.translate(body), lower, upper, constraint.name, False)
        else:
            count = len(initial.variables)
            initial.add(constraint)
            later = [v.name for v in initial.variables[count:] if timeless(v, reader.time)[1] not in (None, first)]
            if later or moment not in (None, first):
                raise ModelError(
                    f"The equation {constraint.name} ties down {listing(later) or 'the model'} at a later time, "
                    "so this is not "
                    f"an initial-value problem. Write it with a rule over {reader.time.name}, or discretise the model."
                )
    return limits


def _variable_bounds(reader: TrajectoryReader, fixed: _FixedTimes, limits: list[Limit]) -> list[Limit]:
    """Bounds that hold all along the trajectory. Those of single members are added to `limits`."""
    along: list[Limit] = []
    for path in list(reader.varying):
        members = [(point, locate(reader.tracer.original, path, point)) for point in reader.points]
        members = [(point, member) for point, member in members if member is not None]
        for side, other in (("lower", "upper"), ("upper", "lower")):
            if (path, side) in reader.ruled_bounds:
                continue
            texts = [str(getattr(member, side)) for _, member in members]
            everywhere = len(set(texts[1:])) == 1 and texts[-1] in (texts[0], str(getattr(reader.varying[path], side)))
            for point, member in members[-1:] if everywhere else members[1:]:
                bounds = {side: getattr(member, side), other: None}
                if bounds[side] is not None:
                    value, name = (
                        (reader.symbols[path], label(path)) if everywhere else (fixed.sample(path, point), member.name)
                    )
                    (along if everywhere else limits).extend(
                        limits_of(reader.initial.translate, value, name=name, of_variable=True, **bounds)
                    )
    return along


def _segment(
    reader: TrajectoryReader,
    piece: Piece,
    state_paths: list[Path],
    observed: Any,
    bounds: list[Limit],
    reasons: list[str],
) -> Segment:
    by_reason = {limit.reason: limit for limit in [*piece.limits, *bounds]}
    watched = [by_reason.get(reason, Limit(ca.SX(1), ca.SX(0), reason)) for reason in reasons]
    rate_of = {state: derivative for derivative, state in reader.derivatives.items()}
    parts = [
        column([reader.symbols[rate_of[path]] for path in state_paths]),
        observed,
        column([limit.value for limit in watched]),
        column([limit.bound for limit in watched]),
    ]
    # A variable that is given at some points is held between them, unless equations determine it there.
    for holding in (True, False):
        held = {path: value for path, value in piece.optional_holds.items() if holding}
        equations = [residual for _, residual in piece.equations]
        residuals, *expressions = ca.substitute(
            [column(equations), *parts], [column([reader.symbols[p] for p in held])], [column(list(held.values()))]
        )
        rows = [i for i in range(residuals.numel()) if not residuals[i].is_zero()]
        residuals = column([residuals[i] for i in rows])
        paths = [path for path in reader.varying if path not in rate_of and path not in held]
        needed = depends(column([residuals, *expressions[:2]]), column([reader.symbols[path] for path in paths]))
        idle = column([reader.symbols[path] for path, used in zip(paths, needed) if not used])
        paths = [path for path, used in zip(paths, needed) if used]
        unknowns = column([reader.symbols[path] for path in paths])
        if residuals.numel() <= len(paths) or not piece.optional_holds:
            break
    names = [label(path) for path in paths]
    note = (
        f"This is along {reader.time.name}, where the states count as known. Hold a control by fixing it at every "
        "point of the set. A DAE of index above one must be reduced, or discretised."
    )
    constraints = [piece.equations[i][0] for i in rows]
    require_square(residuals, unknowns, constraints, names, note)
    for i in np.flatnonzero([depends(limit.value, idle).any() for limit in watched]):
        if "inequality" in watched[i].reason:
            raise ModelError(
                f"A variable that no equation determines is in a limit: a run {watched[i].reason}. Fix that variable."
            )
        expressions[2][i], expressions[3][i] = 1, 0
    kept, residuals, (rates, observed, values, floors) = eliminate(residuals, unknowns, expressions)
    members = [reader.first_member(paths[j]) for j in kept]
    translate = reader.initial.translate
    algebraic = SquareSystem(
        unknowns[kept] if kept else column([]),
        None,
        residuals,
        column([-np.inf if m.lower is None else translate(m.lower) for m in members]),
        column([np.inf if m.upper is None else translate(m.upper) for m in members]),
        np.array([np.nan if m.value is None else m.value for m in members], dtype=float),
        [names[j] for j in kept],
        column([]),
    )
    everything = column([*reader.symbols.values(), *reader.initial.symbols])
    return Segment(
        piece.probe.start,
        rates,
        algebraic,
        observed,
        values,
        floors,
        column(switch_times(piece.switches, reader.tracer.symbol, everything)),
    )


def _initial_system(initial: SquareReader, outputs: Any, time: Any) -> SquareSystem:
    """The part of the equations at t₀ that `outputs` depend on. The rest may well be incomplete."""
    unknowns = column(initial.symbols)
    matrix = incidence(column([residual for _, residual in initial.equations]), unknowns)
    free, dependent, surplus, _ = partition(matrix)
    needed = set(np.flatnonzero(depends(outputs, unknowns)).tolist())
    if surplus:
        initial.system(outputs)  # raises, with the names
    if missing := sorted(needed & {*free, *dependent}):
        raise ModelError(
            f"At the start of {time.name}, these variables are free: "
            f"{listing((initial.variables[j].name for j in missing), 30)}. "
            "Give each state an initial condition, as a fixed Var, a constraint, an input or a parameter, and "
            "fix the others."
        )
    equation_of = maximum_bipartite_matching(matrix, perm_type="row") if needed else []
    todo = list(needed)
    while todo:
        new = set(matrix[equation_of[todo.pop()]].indices.tolist()) - needed
        needed |= new
        todo += new
    columns = sorted(needed)
    return initial.system(outputs, [equation_of[j] for j in columns], columns)
