"""Letting stock IDAES and Pyomo.DoE code run on a machine that has none of their binaries."""

from __future__ import annotations

import importlib.abc
import importlib.machinery
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.common.fileutils import find_executable

from ..equations.cubic import CubicRoot
from ..pyomo_internals import has_path_override
from .plugin import EmbeddedIpopt

_CUBIC_MODULE = "idaes.models.properties.modular_properties.eos.ceos_common"


@contextmanager
def embedded_ipopt() -> Iterator[None]:
    """Within the block, `ipopt` and `ipopt_v2` fall back to the Ipopt in this process.

    IDAES's cubic equations of state likewise fall back to closed-form roots. Executables and libraries
    that the user has keep their place, and everything is restored on leaving.
    """
    with ExitStack() as stack:
        for name in ("ipopt", "ipopt_v2"):
            original, doc = pyo.SolverFactory.get_class(name), pyo.SolverFactory.doc(name)
            if getattr(original, "__module__", "").split(".")[0] in ("pyomo", "idaes"):
                pyo.SolverFactory.register(name, doc)(_Fallback(original))
                stack.callback(pyo.SolverFactory.register(name, doc), original)
        if _CUBIC_MODULE in sys.modules:
            _supply_cubic_roots(sys.modules[_CUBIC_MODULE], stack)
        else:  # Importing IDAES just in case would be slow, and would reconfigure logging.
            watcher = _ImportWatcher(stack)
            sys.meta_path.insert(0, watcher)
            stack.callback(sys.meta_path.remove, watcher)
        yield


class _Fallback:
    """Decides at each call, since importing IDAES adds its binaries to the path."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __call__(self, **options: Any) -> Any:
        theirs = options.get("executable") or has_path_override("ipopt") or find_executable("ipopt")
        return self._original(**options) if theirs else EmbeddedIpopt(**options)


class _ClosedForm:
    """Stands in for IDAES's description of one external function."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def kwargs(self) -> dict[str, Any]:
        spec = self._original
        return {"fgh": CubicRoot(spec.func), "units": spec.units, "arg_units": spec.arg_units}


def _supply_cubic_roots(module: Any, stack: ExitStack) -> None:
    if module.cubic_roots_available():
        return
    owner = module.CubicThermoExpressions
    stand_ins = {name: _ClosedForm(spec) for name, spec in owner._external.items()}
    for target, name, value in ((module, "cubic_so_path", "closed form"), (owner, "_external", stand_ins)):
        stack.callback(setattr, target, name, getattr(target, name))
        setattr(target, name, value)


class _ImportWatcher(importlib.abc.MetaPathFinder):
    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        spec = importlib.machinery.PathFinder.find_spec(name, path) if name == _CUBIC_MODULE else None
        if spec is not None and spec.loader is not None:
            loader, execute = spec.loader, spec.loader.exec_module

            def execute_and_supply(module: Any) -> None:
                del loader.exec_module
                execute(module)
                _supply_cubic_roots(module, self._stack)

            loader.exec_module = execute_and_supply  # type: ignore[method-assign]
        return spec
