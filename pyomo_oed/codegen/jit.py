"""Compiling LLVM's text in this process."""

from __future__ import annotations

import logging
import threading
from functools import lru_cache

from llvmlite import binding

logger = logging.getLogger(__name__)

_LLVM = threading.Lock()


@lru_cache(maxsize=64)
def compiled(source: str) -> binding.ExecutionEngine | None:
    """The engine that owns the code; None if this system cannot run generated code."""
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
    return engine
