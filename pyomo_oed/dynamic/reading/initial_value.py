"""A pyomo.dae model that is not discretised, as an initial-value problem.

    x(t₀), q from a square system;  then on each segment  ẋ = f(t, x, z, q, p),  0 = g(t, x, z, q, p)

p is the inputs and parameters, and q those unknowns of the initial system that matter later.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from scipy.sparse.csgraph import maximum_bipartite_matching

from ...components.paths import Path, locate, timeless
from ...equations.batched import column, depends
from ...equations.translate import Translator
from ...errors import ModelError, listing
from ...steady.square import Limit, SquareReader, SquareSystem, limits_of, sides
from ...steady.structure import incidence, partition
from ..switching.switches import require_continuity
from .segments import Segment, SegmentBuilder, watch_surfaces
from .steps import Steps, read_steps, unpassed, unpassed_steps
from .trajectory import BOUNDS, TrajectoryReader
from .witness import Reading, edited, read_trajectory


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
    #: After the limits, each segment watches this many surfaces from both sides, at which its equations may jump.
    surfaces: int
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
        if moment is None or self._reader.initial.is_known(leaf):
            return self._reader.initial.translate(leaf)
        return self.sample(path, moment)


def read_dae(
    block: Any,
    time: Any,
    given: Sequence[Sequence[Any]],
    input_count: int,
    readings: Sequence[Any],
    exact: bool,
    varying_inputs: Any,
) -> Dae:
    initial = SquareReader(given, input_count)
    steps = {} if varying_inputs is None else read_steps(varying_inputs, time)
    reader = TrajectoryReader(block, time, initial, steps, [r.path for r in readings if r.path is not None])
    _preset_steps(reader)
    fixed = _FixedTimes(reader)
    moving = [fixed.position(r.path) if r.path is not None and r.moment is None else -1 for r in readings]
    outputs = column([_output(fixed, reading) for reading in readings])
    others = {path: found for path, found in unpassed_steps(block, time, varying_inputs).items() if path not in steps}
    proven = read_trajectory(reader)
    _require_passed(reader, others, proven)
    limits = _own_constraints(block, reader, proven, fixed) + _point_bounds(reader, proven, fixed)
    builder = SegmentBuilder(reader, list(fixed.observed), others)
    segments = builder.segments(proven)
    starts = column([initial.translate(locate(block.model(), path, reader.points[0])) for path in builder.state_paths])

    later = [outputs, *(side for limit in [*limits, *initial.limits] for side in (limit.value, limit.bound))]
    later += [expression for segment in segments for expression in segment.expressions()]
    used = depends(column(later), column(initial.symbols))
    statics = column([symbol for symbol, needed in zip(initial.symbols, used) if needed])
    for segment in segments:
        segment.algebraic.constants = ca.vertcat(builder.states, reader.tracer.symbol, initial.constants, statics)
    surfaces = 0
    if exact:
        varying = column([reader.symbols[path] for path in reader.varying])
        sensitive = ca.vertcat(varying, statics, initial.constants[input_count:])
        require_continuity([switch for piece in proven.pieces for switch in piece.traced.switches], sensitive)
        surfaces = watch_surfaces(segments, sensitive)
    system, conditions = _initial_system(initial, ca.vertcat(starts, statics), time)
    _require_sound_start(proven, conditions)
    return Dae(
        reader.tracer.symbol,
        float(reader.points[-1]),
        builder.states,
        system,
        statics,
        segments,
        builder.reasons,
        surfaces,
        column(list(fixed.symbols.values())),
        list(fixed.symbols),
        moving,
        outputs,
        limits,
    )


def _output(fixed: _FixedTimes, reading: Any) -> Any:
    if reading.path is None:
        return fixed.translate(reading.member)
    return ca.SX(0) if reading.moment is None else fixed.sample(reading.path, reading.moment)


def _preset_steps(reader: TrajectoryReader) -> None:
    """Has the steps stand for the members at the set's own points too."""
    for path, steps in reader.steps.items():
        if path in reader.states:
            raise ModelError(f"{steps.suffix} has a profile for {steps.component}, which is a state. Leave it out.")
        for point in reader.points:
            member = locate(reader.tracer.original, path, point)
            if id(member) in reader.initial.declared:
                raise ModelError(
                    f"{member.name} is an input or a parameter, and also has a profile in {steps.suffix}. Choose one."
                )
            if hasattr(member, "parent_component"):
                reader.initial.preset[id(member)] = steps.at(point)


def _require_passed(reader: TrajectoryReader, others: Mapping[Path, Steps], proven: Reading) -> None:
    """Refuses a Suffix that was not passed, where it would change a profile that the equations use."""
    for path, steps in others.items():
        known, supplied = reader.profiles.known(path), reader.profiles.supplied.get(path)
        if path in reader.states or any(map(reader.profiles.is_declared, known.values())):
            continue
        spans = [piece.span for piece in proven.pieces]
        if supplied is not None:
            if not all(
                steps.hold(supplied[s.probe.moment], s.start, s.end) for s in spans if s.probe.moment in supplied
            ):
                raise unpassed(steps)
        elif known and any(path in piece.traced.values for piece in proven.pieces):
            raise unpassed(steps)


def _own_constraints(block: Any, reader: TrajectoryReader, proven: Reading, fixed: _FixedTimes) -> list[Limit]:
    """Sorts the constraints that the trajectory's do not cover: into the initial system, or the limits it returns."""
    limits, first, initial = [], reader.points[0], reader.initial
    for constraint in block.component_data_objects(pyo.Constraint, active=True):
        moment = timeless(constraint, reader.time)[1]
        lower, body, upper, equation = sides(constraint)
        unstepped = id(constraint) in proven.unstepped
        if id(constraint) in proven.covered and (moment != first or (unstepped and not equation)):
            continue
        if not equation:
            if unstepped:
                raise _unstepped(constraint)
            limits += limits_of(fixed.translate, fixed.translate(body), lower, upper, constraint.name, False)
            continue
        count = len(initial.variables)
        initial.add(constraint)
        later = [v.name for v in initial.variables[count:] if timeless(v, reader.time)[1] not in (None, first)]
        if later or moment not in (None, first):
            raise ModelError(
                f"The equation {constraint.name} ties down {listing(later) or 'the model'} at a later time, so this is "
                f"not an initial-value problem. Write it with a rule over {reader.time.name}, or discretise the model."
            )
    return limits


def _unstepped(constraint: Any) -> ModelError:
    return ModelError(
        f"{constraint.name} holds a profile's stored value as a plain number, so it cannot follow varying_inputs. "
        "Declare that Param with mutable=True, and use it without value()."
    )


def _require_sound_start(proven: Reading, conditions: list[Any]) -> None:
    """`conditions` are the constraints that determine the initial state."""
    for constraint in conditions:
        if id(constraint) in proven.unstepped:
            raise _unstepped(constraint)
    for constraint in proven.replaced:
        if not any(constraint is condition for condition in conditions):
            raise edited(constraint.name)


def _point_bounds(reader: TrajectoryReader, proven: Reading, fixed: _FixedTimes) -> list[Limit]:
    limits = []
    for path, point, kind in proven.point_bounds:
        member = locate(reader.tracer.original, path, point)
        lower, upper = (member.lower, None) if kind == BOUNDS[0] else (None, member.upper)
        limits += limits_of(reader.initial.translate, fixed.sample(path, point), lower, upper, member.name, True)
    return limits


def _initial_system(initial: SquareReader, outputs: Any, time: Any) -> tuple[SquareSystem, list[Any]]:
    """The part of the equations at t₀ that `outputs` depend on, and its constraints. The rest may be incomplete."""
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
    rows = [equation_of[j] for j in columns]
    return initial.system(outputs, rows, columns), [initial.equations[i][0] for i in rows]
