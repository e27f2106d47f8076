"""Segments cut at the times of the Profiles, with each step or ramp written in terms of the inputs."""

from __future__ import annotations

import bisect
from dataclasses import replace

import casadi as ca

from ...equations.symbolic import column
from ..dae import Segment
from .trajectory import TrajectoryReader


def substitute_controls(segments: list[Segment], reader: TrajectoryReader) -> list[Segment]:
    """Return segments that also start at each time of a Profile, with the Profiles' symbols replaced."""
    if not reader.controls:
        return segments
    symbols = column([entry.symbol for entry in reader.controls.values()])
    controls = [entry.control for entry in reader.controls.values()]
    starts = [segment.start for segment in segments]
    control_times = [time for control in controls for time in control.times]

    cut_segments = []
    for start in sorted({*starts, *control_times}):
        segment = segments[bisect.bisect_right(starts, start) - 1]
        values = [control.piece(reader.initial.values, start, reader.tracer.symbol) for control in controls]
        expressions = ca.substitute(segment.expressions(), [symbols], [column(values)])
        rates, residuals, observed, watched, bounds, lower, upper = expressions
        algebraic = replace(segment.algebraic, residuals=residuals, lower=lower, upper=upper)
        cut_segments.append(Segment(start, rates, algebraic, observed, watched, bounds))
    return cut_segments
