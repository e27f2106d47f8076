"""An explicit ODE as machine code that integrates it."""

from __future__ import annotations

import ctypes

import casadi as ca
import numpy as np

from ..arrays import Array, Mask
from ..equations.batched import Batched
from .hoisting import hoisted
from .jit import compiled
from .layout import by_block, by_lane, room_for
from .runge_kutta import Sizes, integrator_source
from .vectors import LANES, instructions

#: Beyond this, compiling takes longer than it is likely to save.
_MOST_INSTRUCTIONS = 40_000
#: The first step, as a share of the longest. The control soon lengthens it.
_FIRST_STEP = 1e-4
#: The error is a root mean square over the states, but among more than this many, one alone could stray too far.
_MOST_AVERAGED = 100
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 9)


class CompiledOde:
    def __init__(self, source: str, sizes: Sizes, constants: Batched) -> None:
        self._source, self._sizes, self._constants = source, sizes, constants

    @staticmethod
    def of(states: ca.SX, time: ca.SX, constants: ca.SX, expressions: list[ca.SX]) -> CompiledOde | None:
        """From the rates, the observed and the watched. None where they hold callbacks, or are too long."""
        whole = ca.Function("whole", [states, time, constants], expressions)
        if whole.n_instructions() > _MOST_INSTRUCTIONS or instructions(whole) is None:
            return None
        expressions, symbols, values = hoisted(expressions, ca.vertcat(states, time))
        programs = [instructions(ca.Function("part", [states, time, symbols], [e])) or [] for e in expressions]
        sizes = Sizes(states.numel(), symbols.numel(), expressions[1].numel(), expressions[2].numel())
        source = integrator_source(sizes, programs)
        return None if compiled(source) is None else CompiledOde(source, sizes, Batched([constants], [values]))

    def __call__(
        self,
        states: Array,
        constants: Array,
        floors: Array,
        start: float,
        stops: Array,
        longest: float,
        tolerance: float,
    ) -> tuple[Array, Array, Array, Mask]:
        """For each lane: its last states, its readings at the stops, its states' peaks, and the stops it reached."""
        lanes, sizes = len(states), self._sizes
        x, hoisted_values, floor, peaks, times = map(
            by_block, (states, self._constants(constants)[0], floors, np.abs(states), stops)
        )
        settings, work, reached = room_for(4), room_for(sizes.workspace), room_for(stops.shape[1], len(x))
        summed_tolerance = tolerance * min(max(sizes.states, 1), _MOST_AVERAGED) ** 0.5
        settings[0] = np.array([start, _FIRST_STEP * longest, longest, summed_tolerance])[:, None]
        readings = np.empty((len(x) * LANES, stops.shape[1], sizes.observed + sizes.watched))
        engine = compiled(self._source)
        if engine is None:  # A worker's system may differ from the one that made this object.
            reached[...] = 0
        else:
            arrays = (x, hoisted_values, floor, peaks, times, settings, work, readings, reached)
            integrate = _SIGNATURE(engine.get_function_address("integrate"))
            integrate(len(x), stops.shape[1], *(array.ctypes.data for array in arrays))
        return by_lane(x, lanes), readings[:lanes], by_lane(peaks, lanes), by_lane(reached, lanes) > 0
