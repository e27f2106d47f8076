"""The fast path: an explicit ODE, compiled in this process by LLVM, with no C compiler."""

from __future__ import annotations

import ctypes
import logging
import threading
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
from llvmlite import binding

from ...arrays import Array
from ...codegen.runge_kutta import Sizes, integrator_source
from ...codegen.vectors import LANES, hoisted, instructions
from ...equations.batched import Batched
from .augmented import Augmented, Passage

logger = logging.getLogger(__name__)

#: Beyond this, compiling takes longer than it is likely to save.
_MOST_INSTRUCTIONS = 40_000
_LLVM = threading.Lock()


@lru_cache(maxsize=64)
def _compiled(source: str) -> tuple[Any, Any] | None:
    """The entry point, and the engine that owns its code; None if this system cannot run generated code."""
    with _LLVM:
        try:
            binding.initialize_native_target()
            binding.initialize_native_asmprinter()
            binding.check_jit_execution()
            features = binding.get_host_cpu_features().flatten()
            machine = binding.Target.from_default_triple().create_target_machine(
                binding.get_host_cpu_name(), features, opt=2, jit=True
            )
            module = binding.parse_assembly(source, binding.create_context())
            engine = binding.create_mcjit_compiler(module, machine)
            # LLVM would abort the process over a function of the C library that it cannot find.
            for function in module.functions:
                if (
                    function.is_declaration
                    and not function.name.startswith("llvm.")
                    and not binding.address_of_symbol(function.name)
                ):
                    raise OSError(f"{function.name} is not loaded")
            engine.finalize_object()
        except (OSError, RuntimeError) as error:
            logger.info("integrating with CVODES, since generated code cannot run here: %s", error)
            return None
    signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 9)
    return signature(engine.get_function_address("integrate")), engine


def _vectors(count: int, blocks: int = 1) -> Array:
    """Room for vectors, aligned to cache lines."""
    raw = np.empty((blocks * count + 1) * LANES)
    return raw[-raw.ctypes.data % 64 // 8 :][: blocks * count * LANES].reshape(blocks, count, LANES)


def _by_block(array: Array) -> Array:
    """(lanes, n) as (blocks, n, LANES). The last lane fills up its block."""
    padded = np.concatenate([array, np.repeat(array[-1:], -len(array) % LANES, axis=0)])
    blocks = _vectors(array.shape[1], len(padded) // LANES)
    blocks[...] = padded.reshape(len(blocks), LANES, array.shape[1]).transpose(0, 2, 1)
    return blocks


def _by_lane(blocks: Array, lanes: int) -> Array:
    return blocks.transpose(0, 2, 1).reshape(len(blocks) * LANES, blocks.shape[1])[:lanes]


class NativeIntegrator:
    def __init__(self, source: str, sizes: Sizes, constants: Batched) -> None:
        self._source, self._sizes, self._constants = source, sizes, constants

    @staticmethod
    def of(system: Augmented) -> NativeIntegrator | None:
        """None where the system has implicit equations or callbacks, or is too large."""
        expressions = [system.rates, system.observed, system.watched]
        whole = ca.Function("whole", [system.states, system.time, system.algebraic, system.constants], expressions)
        if system.algebraic.numel() or whole.n_instructions() > _MOST_INSTRUCTIONS or instructions(whole) is None:
            return None
        expressions, symbols, values = hoisted(expressions, ca.vertcat(system.states, system.time))
        programs = [
            instructions(ca.Function("part", [system.states, system.time, symbols], [e])) or [] for e in expressions
        ]
        sizes = Sizes(system.states.numel(), symbols.numel(), system.observed.numel(), system.watched.numel())
        source = integrator_source(sizes, programs)
        return (
            None
            if _compiled(source) is None
            else NativeIntegrator(source, sizes, Batched([system.constants], [values]))
        )

    def __call__(
        self,
        states: Array,
        constants: Array,
        floors: Array,
        start: float,
        stops: Array,
        longest: float,
        tolerance: float,
    ) -> Passage:
        lanes, sizes = len(states), self._sizes
        x, hoisted_values, floor, peaks, times = map(
            _by_block, (states, self._constants(constants)[0], floors, np.abs(states), stops)
        )
        settings, work, reached = _vectors(4), _vectors(sizes.workspace), _vectors(stops.shape[1], len(x))
        settings[0] = np.array([start, 1e-4 * longest, longest, tolerance * min(max(sizes.states, 1), 100) ** 0.5])[
            :, None
        ]
        readings = np.empty((len(x) * LANES, stops.shape[1], sizes.observed + sizes.watched))
        compiled = _compiled(self._source)
        if compiled is None:  # A worker's system may differ from the one that made this object.
            reached[...] = 0
        else:
            arrays = (x, hoisted_values, floor, peaks, times, settings, work, readings, reached)
            compiled[0](len(x), stops.shape[1], *(array.ctypes.data for array in arrays))
        return Passage(_by_lane(x, lanes), readings[:lanes], _by_lane(peaks, lanes), _by_lane(reached, lanes) > 0)
