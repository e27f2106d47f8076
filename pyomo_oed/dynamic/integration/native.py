"""The fast path: an explicit ODE, compiled in this process, with no C compiler."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .augmented import Augmented
from .passage import Leg, Passage

if TYPE_CHECKING:
    from ...codegen.ode import CompiledOde


class NativeIntegrator:
    def __init__(self, ode: CompiledOde) -> None:
        self._ode = ode

    @staticmethod
    def of(system: Augmented) -> NativeIntegrator | None:
        """None where the system has implicit equations or callbacks, or is too large."""
        from ...codegen.ode import CompiledOde

        if system.algebraic.numel():
            return None
        ode = CompiledOde.of(
            system.states, system.time, system.constants, [system.rates, system.observed, system.watched]
        )
        return None if ode is None else NativeIntegrator(ode)

    def __call__(self, leg: Leg, longest: float, tolerance: float) -> Passage:
        return Passage(*self._ode(leg.states, leg.constants, leg.floors, leg.start, leg.stops, longest, tolerance))
