"""The user's lists and dicts of Pyomo components, as flat lists with names."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import ContinuousSet
from pyomo.gdp.disjunct import AutoLinkedBooleanVar

from ..components.paths import as_tuple, index_at, label, timeless
from ..components.roles import Output
from ..errors import ModelError, listing
from ..hints import Block, Component, Declared, Index, Member, Memo
from .mutable import local_name
from .profile import Profile


@dataclass(frozen=True)
class Entry:
    """One item of the user's list or dict, expanded to its members."""

    #: Its name in the user's dict, or None in a list.
    key: str | None
    #: Each member with its index, in the order of the indices.
    members: list[tuple[Index, Member]]
    indexed: bool
    #: The key of the entry that this one is a part of.
    whole: str | None = None
    profile: Profile | None = None

    @property
    def first_member(self) -> Member:
        _, member = self.members[0]
        return member

    def on_clone(self, memo: Memo) -> Entry:
        """Return the same entry on the clone of the model whose `memo` this is."""
        return Entry(self.key, copy.deepcopy(self.members, memo), self.indexed, profile=self.profile)

    def name(self, index: Index, member: Member, fallback: str = "") -> str:
        """Return a member's name: by the entry's key, or else Pyomo's own, or else the `fallback` for an expression."""
        if self.key is None:
            return str(member.name) if hasattr(member, "parent_block") else fallback
        return self.key if len(self.members) == 1 else self.key + index_repr(index_at(index, None))


def entries(block: Block, declared: Declared, role: str) -> list[Entry]:
    """Check and expand what the user has declared for a `role`, such as "input", "parameter" or "output"."""
    items: list[tuple[str | None, object]]
    is_keyed_by_components = isinstance(declared, pyo.Suffix) or type(declared).__name__ == "ComponentMap"
    is_one_item = isinstance(declared, (str, IndexedComponent_slice)) or hasattr(declared, "is_indexed")
    if isinstance(declared, Mapping) and not is_keyed_by_components:
        items = [(str(key), item) for key, item in declared.items()]
    elif isinstance(declared, Iterable) and (is_keyed_by_components or not is_one_item):
        items = [(None, item) for item in declared]
    elif declared is None:
        items = []
    else:
        items = [(None, declared)]
    if not items and role != "input":
        raise ModelError(f"{role}s= is empty. Give at least one {role}.")
    return [_read_entry(block, key, item, role) for key, item in items]


def find_component(block: Block, name: str | pyo.ComponentUID) -> Component | None:
    """Return the component of this name within the block, or else within the whole model."""
    component = block.find_component(name)
    return block.model().find_component(name) if component is None else component


def _read_entry(block: Block, key: str | None, item: Component, role: str) -> Entry:
    """Expand one item, which may be a component, a member, a slice, a name, a list of members or a Profile."""
    if isinstance(item, Entry):
        return item
    if isinstance(item, Profile):
        if role != "input":
            raise ModelError(f"A Profile is for inputs. Among the {role}s, give the component itself.")
        return replace(_read_entry(block, key, item.component, role), profile=item)
    if isinstance(item, (str, pyo.ComponentUID)):
        component = find_component(block, item)
        if component is None:
            raise ModelError(f"The {role} {str(item)!r} is not a component of the model. Check its name.")
        item = component
    if isinstance(item, IndexedComponent_slice):
        item = pyo.Reference(item)
    members: list[tuple[Index, Member]]
    if isinstance(item, ContinuousSet):
        members = [((), item)]
        indexed = False
    elif isinstance(item, (list, tuple)):
        parts = [_read_entry(block, key, part, role) for part in item]
        if any(len(part.members) > 1 for part in parts):
            raise ModelError(f"The list under the {role} {key!r} must hold single members, not indexed components.")
        members = [((i,), part.first_member) for i, part in enumerate(parts)]
        indexed = True
    elif hasattr(item, "is_indexed") and item.is_indexed():
        if getattr(item, "ctype", None) is pyo.Param and not item.mutable and not item.is_reference():
            raise immutable_error(item.name, role)
        members = [(as_tuple(index), member) for index, member in item.items()]
        indexed = True
    else:
        members = [((), item)]
        indexed = False
    if not members:
        raise ModelError(f"The {role} {key or item.name} has no members.")
    for _, member in members:
        _check_member(block, member, key, role)
    return Entry(key, members, indexed)


def immutable_error(name: str, role: str) -> ModelError:
    """Return the error for an immutable Param that is given a role."""
    return ModelError(
        f"The {role} {name} is an immutable Param, so Pyomo has already replaced it by its value in the "
        "equations. Declare it with mutable=True; or, where the code is not yours, build the model inside "
        f'`with oed.mutable_params("{local_name(name)}"):`.'
    )


def _check_member(block: Block, member: Member, key: str | None, role: str) -> None:
    """Raise a ModelError unless the member belongs to the model and can play this role."""
    if type(member) in native_numeric_types:
        raise ModelError(
            f"The {role} {key or member} is a plain number. A member of an immutable Param is one: declare "
            "the Param with mutable=True, or build the model inside oed.mutable_params with the Param's name. Pass the "
            "component, not its value."
        )
    if hasattr(member, "model") and member.model() is not block.model():
        raise ModelError(f"The {role} {member.name} belongs to another model. Take it from the one that is passed.")
    if role == "input" and (isinstance(member, ContinuousSet) or _as_number(member) is not member):
        return
    if role == "input" and isinstance(member, BooleanVarData):
        raise ModelError(
            f"The input {member.name} is a BooleanVar, which cannot be an input. Give the indicator_var of the "
            "Disjunct that it chooses, and leave the BooleanVar unfixed; or use a binary Var."
        )
    is_numeric = hasattr(member, "is_numeric_type") and member.is_numeric_type()
    if is_numeric and role in ("input", "parameter") and member.is_named_expression_type():
        name = member.name if key is None else f"{key!r} ({member.name})"
        raise ModelError(
            f"The {role} {name} is computed by the model: it is an Expression, and must be a Var or a mutable Param. "
            "Move it to outputs=, or declare a variable that it is computed from."
        )
    is_param = getattr(member, "ctype", None) is pyo.Param
    if not is_numeric or not (role == "output" or is_param or member.is_variable_type()):
        allowed = "a Var or an expression" if role == "output" else "a Var or a mutable Param"
        raise ModelError(
            f"The {role} {getattr(member, 'name', key or member)} must be {allowed}, not {type(member).__name__}."
        )
    if role != "output" and not member.is_variable_type() and not member.parent_component().mutable:
        raise immutable_error(member.name, role)


def _as_number(member: Member) -> Member:
    """Return the binary variable of a Disjunct's indicator, and any other member as it is."""
    is_indicator = isinstance(member, AutoLinkedBooleanVar)
    return member.get_associated_binary() if is_indicator else member


def constants(declared: Sequence[Entry], as_profile: bool) -> list[tuple[str, list[Member]]]:
    """Return the names of inputs or parameters, each with the members that it stands for.

    With `as_profile`, a key stands for all of its members at once, as for an input that is held over time.
    """
    named = []
    for entry in declared:
        if as_profile and entry.key is not None:
            named.append((entry.key, [_as_number(member) for _, member in entry.members]))
        else:
            named += [(entry.name(index, member), [_as_number(member)]) for index, member in entry.members]
    return named


def require_distinct(names: Iterable[str], what: str) -> None:
    """Raise a ModelError if a name occurs twice among `what`."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ModelError(f"{listing(repeated)} is declared twice among {what}.")


def outputs(
    declared: Sequence[Entry], time: ContinuousSet | None, sample_times: Sequence[float] | None
) -> list[Output]:
    """Return the outputs of these entries, with their names.

    With `time`, an output that is indexed by it is read at the candidate's time, or at each of the `sample_times`.
    """
    result: list[Output] = []
    for entry in declared:
        # The members that differ only in their time form a family. Any other member is a family by itself.
        families: dict[Member, list[tuple[Index, Member]]] = {}
        for number, (index, member) in enumerate(entry.members):
            path, moment = timeless(member, time) if time is not None and entry.indexed else ((), None)
            family = number if moment is None else path
            families.setdefault(family, []).append((index, member))
        for family, members in families.items():
            index, member = members[0]
            if len(members) == 1:
                name = entry.name(index, member, f"y[{len(result)}]")
                result.append(Output([name, *_aliases(entry, member)], member))
                continue
            # The part of the index that varies within a family is the time.
            next_index, _ = members[1]
            pattern = tuple(part if part == other else ... for part, other in zip(index, next_index))
            shown = family if entry.key is None else ((entry.key, pattern),)
            for moment in [None] if sample_times is None else sample_times:
                names = [label(shown, moment), label(shown), label(family, moment), label(family)]
                result.append(Output([*names, *_aliases(entry, member)[1:]], member, family, moment))
    return result


def _aliases(entry: Entry, member: Member) -> list[str]:
    """Return the other names by which `noise=` or a sensor may address an output, the most specific first."""
    is_component = hasattr(member, "parent_block")
    aliases = []
    if is_component:
        aliases.append(member.name)
    if entry.key:
        aliases.append(entry.key)
    if is_component:
        aliases.append(member.parent_component().name)
    if entry.whole:
        aliases.append(entry.whole)
    return aliases
