"""Whether the stored values of a Param or a fixed Var tell its whole course, with each held until the next."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NoReturn

import pyomo.environ as pyo

from ...components import internals
from ...components.paths import Path
from ...hints import Member
from .member_paths import has_own_time_index, rule_arguments


class _UnusableTime:
    """Stands for the time in a rule, and makes it fail on any use of that, even as an index or in a comparison."""

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError

    def __hash__(self) -> NoReturn:
        raise TypeError

    def __bool__(self) -> NoReturn:
        raise TypeError


def are_held(members: Sequence[Member], path: Path) -> bool:
    """Say whether nothing but these `members`, which share a `path`, has a say in the values between their times."""
    component = members[0].parent_component()
    is_constant = len({pyo.value(member, exception=False) for member in members}) == 1
    if not has_own_time_index(path):
        return is_constant  # Otherwise the rule of their block may have set them.
    rules = [internals.rule_of(component)]
    if component.ctype is pyo.Param and component.default() is not pyo.Param.NoValue:
        if not is_constant:
            return False
        rules.append(internals.default_rule_of(component))
    for rule in filter(None, rules):
        try:
            value = rule(component.parent_block(), *rule_arguments(path, _UnusableTime()))  # type: ignore[arg-type]
        except Exception:
            return False
        if isinstance(value, _UnusableTime):
            return False
    return True
