"""The equations of a model that is not discretised, between its time points.

On a clone, a probe time is added to the set, as discretising would, and the rules are run with a Clock.
"""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.initializer import IndexedCallInitializer
from pyomo.core.expr.compare import compare_expressions
from pyomo.dae import DerivativeVar
from pyomo.dae.misc import expand_components

from ..errors import ModelError, OEDError
from .batched import Batched, column
from .clock import Clock
from .paths import Path, as_tuple, index_at, locate, time_position, timeless
from .rebind import Rebinder
from .translate import Translator, known_value

_MOST_PIECES = 2000


@dataclass(frozen=True)
class Probe:
    """The clone has members at `moment`. They stand for the times from `start` until the next probe's."""

    moment: float
    start: float
    #: The point of the set whose values are held.
    held: float


class Tracer:
    def __init__(self, block: Any, time: Any, declared: set[int]) -> None:
        self.original, self._declared = block.model(), declared
        memo: dict[Any, Any] = {}
        self.clone = self.original.clone(memo)
        self.block, self.time = memo[id(block)], memo[id(time)]
        self.points = sorted(time)
        self.symbol = ca.SX.sym("t")
        self._rebind = Rebinder(memo)
        self._clock: Clock | None = None
        self._rules: dict[int, Any] = {}
        self._params: list[tuple[Any, int]] = []
        self._bound_rules: dict[int, Any] = {}
        self._plain = False
        #: The ids of the blocks whose own rule has branched on the time.
        self.branching_blocks: set[int] = set()
        kinds = (pyo.Constraint, pyo.Expression, pyo.Block, pyo.Param, pyo.Var, DerivativeVar)
        for component in list(self.clone.component_objects(kinds)):
            if hasattr(component, "get_state_var") and hasattr(component, "_expr"):
                component._expr = self._rebind(component._expr)  # the formula of a derivative in space
            position = time_position(component, self.time)
            if position is None or component.is_reference():
                continue
            bounds: Any = getattr(getattr(component, "_rule_bounds", None), "_initializer", None)
            if type(bounds) is IndexedCallInitializer:
                self._bound_rules[id(component)] = self._clocked(bounds._fcn, position)
            rule: Any = getattr(component, "_rule_init" if component.ctype is pyo.Var else "_rule", None)
            if component.ctype is pyo.Param:
                self._params.append((component, position))
            if component.ctype in (pyo.Param, pyo.Var):
                calls: list[Any] = [
                    r for r in (rule, getattr(component, "_default", None)) if type(r) is IndexedCallInitializer
                ]
                self._rules[id(component)] = self._clocked(calls[0]._fcn, position) if calls else None
            elif hasattr(rule, "_fcn"):
                component._rule = copy.copy(rule)
                component._rule._fcn = self._clocked(rule._fcn, position)

    def _clocked(self, function: Any, position: int) -> Callable[..., Any]:
        rebound = self._rebind(function)

        def rule(parent: Any, *index: Any, **options: Any) -> Any:
            clock = self._clock
            if clock is None or self._plain or index[position] != clock.number:
                return rebound(parent, *index, **options)
            before = len(clock.conditions)
            result = rebound(parent, *index[:position], clock, *index[position + 1 :], **options)
            if len(clock.conditions) > before and timeless(parent, self.time)[1] is not None:
                self.branching_blocks.add(id(parent))
            return result

        return rule

    def formula(self, member: Any, path: Path) -> Any:
        """A fixed Var's or a Param's rule at the current probe, if that rule gives its values at all points."""
        rule = self._rules.get(id(member.parent_component()))
        return None if rule is None else self._formula(rule, member.parent_block(), path)

    def _formula(self, rule: Any, parent: Any, path: Path) -> Any:
        for point in self.points:
            member = locate(self.original, path, point)
            if member is None:
                continue
            if id(member) in self._declared or pyo.value(member, exception=False) != pyo.value(
                rule(parent, *as_tuple(index_at(path[-1][1], point)))
            ):
                return None
        assert self._clock is not None
        try:
            value = rule(parent, *as_tuple(index_at(path[-1][1], self._clock.number)))
        except LookupError:  # The rule reads a table that has the set's points only.
            return None
        if value is None or isinstance(value, (numbers.Real, Clock)):
            return value
        # An initial value is a number: it does not follow the components that it was computed from.
        symbol = Translator(lambda leaf: leaf.symbol if isinstance(leaf, Clock) else known_value(leaf))(value)
        number = float(ca.evalf(ca.substitute(symbol, self.symbol, self._clock.number)))
        return Clock(number, symbol, self._clock.conditions)

    def bounds(self, member: Any, path: Path) -> Any:
        """A Var's bounds at the current probe from its rule, if that gives its bounds at all points."""
        rule = self._bound_rules.get(id(member.parent_component()))
        if rule is None or self._clock is None:
            return None

        def at(moment: float) -> Any:
            return rule(member.parent_block(), *as_tuple(index_at(path[-1][1], moment))) or (None, None)

        for point in self.points[1:]:
            own = locate(self.original, path, point)
            if own is not None and any(
                given is not None and pyo.value(given) != bound for given, bound in zip(at(point), own.bounds)
            ):
                return None
        return at(self._clock.number)

    def _fill_params(self, moment: float, held: float) -> None:
        """Discretising leaves Params alone, so they get their values at the probe here."""
        for param, position in self._params:
            parent = timeless(param.parent_block(), self.time)[0]
            for index in [as_tuple(index) for index in param.index_set() if as_tuple(index)[position] == moment]:
                pattern = (*index[:position], ..., *index[position + 1 :])
                rule, path = self._rules[id(param)], (*parent, (param.local_name, pattern))
                value = self._formula(rule, param.parent_block(), path) if rule else None
                known = [point for point in self.points if point <= held and index_at(pattern, point) in param]
                if value is None and known:
                    value = param[index_at(pattern, known[-1])]
                    self._require_no_default(param, value, locate(self.original, path, known[-1]))
                if value is not None:
                    param._data[index_at(pattern, moment)] = value

    def _require_no_default(self, param: Any, held: Any, original: Any) -> None:
        """Between the points, Pyomo would use the default, where the user may have meant a value to hold."""
        default = param.default()
        if isinstance(default, numbers.Real) and id(original) not in self._declared and pyo.value(held) != default:
            raise ModelError(
                f"{param.name} has both values at the points of {self.time.name} and a default, so its value between "
                "them is ambiguous. Drop the default to hold each value until the next, or give it a rule of the time."
            )

    def expand(self, moment: float, held: float, plain: bool = False) -> list[Any]:
        """Build the members at `moment`, with a number for the time if `plain`. Returns the list of conditions."""
        self._clock, self._plain = Clock(moment, self.symbol, []), plain
        self.time.add(moment)
        self.time.set_changed(True)
        try:
            self._fill_params(moment, held)
            expand_components(self.clone)
        except OEDError:
            raise
        except Exception as error:
            raise ModelError(
                f"The model's rules cannot be run between the points of {self.time.name}: "
                f"{type(error).__name__}: {str(error).rstrip('.')}. "
                "Write each time-indexed component with a rule that works for any time, or discretise the model."
            ) from error
        return self._clock.conditions

    def pieces(self, read: Callable[[Probe], Any]) -> Iterator[tuple[Probe, Any]]:
        """Covers the horizon with pieces on which the rules take the same branches, and reads each."""
        span = self.points[-1] - self.points[0]
        todo = [(float(a), float(b), a) for a, b in zip(self.points, self.points[1:])]
        for _ in range(_MOST_PIECES):
            if not todo:
                return
            low, high, held = todo.pop()
            moment = low + 0.6180339887498949 * (high - low)  # No rule singles out such a time.
            conditions = self.expand(moment, held)
            content = read(Probe(moment, low, held))
            start, end = _extent(self.symbol, conditions, moment, low, high)
            # A branch for one instant, such as `if t > 0`, does not affect the solution.
            start, end = ((low if start - low < 1e-13 * span else start), (high if high - end < 1e-13 * span else end))
            todo += [(a, b, held) for a, b in ((low, start), (end, high)) if b > a]
            yield Probe(moment, start, held), content
        raise ModelError(
            f"The rules switch more than {_MOST_PIECES} times along {self.time.name}. Discretise the model."
        )

    def require_unchanged(self, constraint_or_expression: Any, path: Path, moment: float) -> None:
        """A member that was edited after construction would be missed by running the rule."""
        member = locate(self.clone, path, moment)
        rule: Any = getattr(member.parent_component(), "_rule", None)
        if not hasattr(rule, "_fcn"):
            return
        expected = rule(member.parent_block(), member.index())
        if (
            isinstance(expected, tuple)
            or compare_expressions(expected, member.expr)
            or str(expected) == str(member.expr)
        ):
            return
        raise edited(constraint_or_expression)


def edited(member: Any) -> ModelError:
    return ModelError(
        f"{member.name} differs from what its rule gives, so the equations between the time points are unknown. "
        "Put the change into the rule, or discretise the model."
    )


def _extent(symbol: Any, conditions: list[Any], moment: float, low: float, high: float) -> tuple[float, float]:
    """The first float at which the conditions hold around `moment`, and the first after it at which they fail."""
    if not conditions:
        return low, high
    holds = Batched([symbol], [ca.logic_all(column(conditions))])
    ends = []
    for far in (low, high):
        inside, outside = moment, None
        while outside is None or np.nextafter(inside, outside) != outside:
            times = np.linspace(inside, far if outside is None else outside, 1024)
            failed = np.flatnonzero(holds(times[:, None])[0][:, 0] == 0)
            if not len(failed):
                break
            if failed[0] == 0 or abs(times[failed[0]] - inside) < 1e-30:
                outside = float(times[failed[0]])
                break
            inside, outside = float(times[failed[0] - 1]), float(times[failed[0]])
        ends.append(far if outside is None else max(inside, outside))
    return ends[0], ends[1]
