"""Letting stock IDAES and Pyomo.DoE code run on a machine that has none of their binaries."""

from __future__ import annotations

import importlib.abc
import importlib.machinery
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from types import ModuleType
from typing import Any

import pyomo.environ as pyo
from pyomo.common.fileutils import find_executable, find_library
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.opt import SolverResults

from ..components import internals
from ..equations import closed_forms
from ..equations.cubic import CubicRoot
from .backends import stand_in_backend
from .plugin import EmbeddedIpopt
from .watertap import WaterTapIpopt

#: The writer's settings that each name implies.
_WRITERS = {"ipopt": {}, "ipopt_v2": {"scale_model": True, "linear_presolve": True}}


@contextmanager
def embedded_ipopt() -> Iterator[None]:
    """Let IDAES, WaterTAP and Pyomo.DoE code run without their binaries.

    Within the block, the solvers ``ipopt``, ``ipopt_v2`` and ``ipopt-watertap`` fall back to the Ipopt in this
    process. IDAES's cubic roots and the functions of its ``functions`` library, such as ``cbrt``, fall back to closed
    forms, which a model that is built in the block keeps. Executables and libraries that you have keep their place,
    and everything is restored on leaving.

    Yields
    ------
    None
    """
    with ExitStack() as stack:
        for name, writer in _WRITERS.items():
            original, doc = pyo.SolverFactory.get_class(name), pyo.SolverFactory.doc(name)
            if getattr(original, "__module__", "").split(".")[0] in ("pyomo", "idaes"):
                pyo.SolverFactory.register(name, doc)(_Fallback(original, writer))
                stack.callback(pyo.SolverFactory.register(name, doc), original)
        if WaterTapIpopt.name not in pyo.SolverFactory:
            pyo.SolverFactory.register(WaterTapIpopt.name)(WaterTapIpopt)
            stack.callback(_unregister_own)
        _supply_small_functions(stack)
        # Importing these just in case would be slow, and would reconfigure logging.
        supplies: dict[str, Callable[[ModuleType, ExitStack], None]] = {
            "idaes.models.properties.modular_properties.eos.ceos_common": _supply_cubic_roots,
            "watertap_solvers": _supply_watertaps_solver,
        }
        for name in set(supplies) & set(sys.modules):
            supplies[name](sys.modules[name], stack)
        watcher = _ImportWatcher(supplies, stack)
        sys.meta_path.insert(0, watcher)
        stack.callback(sys.meta_path.remove, watcher)
        yield


def _replace(target: object, name: str, value: object, stack: ExitStack) -> None:
    if name in vars(target):
        stack.callback(setattr, target, name, vars(target)[name])
    else:
        stack.callback(delattr, target, name)
    setattr(target, name, value)


def _has_executable() -> bool:
    """Asked at each call, since importing IDAES adds its binaries to the path."""
    return internals.has_path_override("ipopt") or bool(find_executable("ipopt"))


class _Fallback:
    def __init__(self, original: Any, writer: dict[str, bool]) -> None:
        self._original, self._writer = original, writer

    def __call__(self, **options: Any) -> Any:
        if options.get("executable") or _has_executable():
            return self._original(**options)
        solver = EmbeddedIpopt(**{"backend": stand_in_backend(), **options})
        solver.config.writer_config.update({**self._writer, **solver.config.writer_config})
        return solver


def _unregister_own() -> None:
    if pyo.SolverFactory.get_class(WaterTapIpopt.name) is WaterTapIpopt:  # Else WaterTAP has since been imported.
        pyo.SolverFactory.unregister(WaterTapIpopt.name)


def _supply_watertaps_solver(module: ModuleType, stack: ExitStack) -> None:
    """Through its class, since many of WaterTAP's modules make a solver as they are imported."""
    theirs = module.IpoptWaterTAP.solve

    def solve(solver: Any, *arguments: Any, **options: Any) -> SolverResults:
        from pyomo.contrib.pynumero.asl import AmplInterface

        if _has_executable() and AmplInterface.available():
            return theirs(solver, *arguments, **options)
        return WaterTapIpopt(solver.options).solve(*arguments, **options)

    _replace(module.IpoptWaterTAP, "solve", solve, stack)


def _supply_small_functions(stack: ExitStack) -> None:
    declare = AMPLExternalFunction.__init__

    def declare_or_supply(function: AMPLExternalFunction, /, *arguments: object, **options: Any) -> None:
        library, name = options.get("library"), options.get("function")
        missing = any(name == known for known, _ in closed_forms.CLOSED_FORMS) and not (
            library and find_library(library)
        )
        declare(function, *arguments, **options)
        if missing:
            internals.evaluate_with(function, partial(_in_closed_form, str(name)))

    _replace(AMPLExternalFunction, "__init__", declare_or_supply, stack)


def _in_closed_form(
    name: str, arguments: list[float], fixed: object, order: int
) -> tuple[float, list[float], list[float]]:
    return closed_forms.value_and_derivatives(name, arguments)


class _ClosedForm:
    """Stands in for IDAES's description of one external function."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def kwargs(self) -> dict[str, object]:
        spec = self._original
        return {"fgh": CubicRoot(spec.func), "units": spec.units, "arg_units": spec.arg_units}


def _supply_cubic_roots(module: ModuleType, stack: ExitStack) -> None:
    if module.cubic_roots_available():
        return
    owner = module.CubicThermoExpressions
    stand_ins = {name: _ClosedForm(spec) for name, spec in owner._external.items()}  # noqa: SLF001
    _replace(module, "cubic_so_path", "closed form", stack)
    _replace(owner, "_external", stand_ins, stack)


class _ImportWatcher(importlib.abc.MetaPathFinder):
    def __init__(self, supplies: dict[str, Callable[[ModuleType, ExitStack], None]], stack: ExitStack) -> None:
        self._supplies, self._stack = supplies, stack

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        spec = importlib.machinery.PathFinder.find_spec(name, path) if name in self._supplies else None
        if spec is not None and spec.loader is not None:
            loader, execute = spec.loader, spec.loader.exec_module

            def execute_and_supply(module: ModuleType) -> None:
                del loader.exec_module
                execute(module)
                self._supplies[name](module, self._stack)

            loader.exec_module = execute_and_supply  # type: ignore[method-assign]
        return spec
