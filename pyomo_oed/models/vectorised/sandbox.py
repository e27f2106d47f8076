"""Copies of a user's functions that can change nothing outside themselves.

A copy shares the function's code, but has globals, a closure and defaults of its own. Those hold constants, read-only
views of containers and objects, copies of other functions, and the stand-ins of the library. Anything else, such as
`print`, a file or a random generator, ends the pass before it is used. This guards against accidents, and not against
malice: the function is the user's own.
"""

from __future__ import annotations

import builtins
import dis
import functools
import inspect
import itertools
import operator
import sys
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ...arrays import Array
from .library import stand_in_for
from .traced import NUMBERS

#: Values of these types are immutable, and refer to nothing else.
_CONSTANTS = frozenset({*NUMBERS, str, range, type(None), np.str_})
#: These instructions change what outlives a call. Matching a pattern looks at types, which differ in the sandbox.
_REFUSED_INSTRUCTIONS = ("STORE_GLOBAL", "DELETE_GLOBAL", "STORE_ATTR", "DELETE_ATTR", "MATCH_", "SETUP_FINALLY")
#: These attributes of an array reach a file or its writable memory, and the last two are a traced number's own.
_REFUSED_ATTRIBUTES = frozenset({"tofile", "dump", "setflags", "base", "ctypes", "example", "row_values"})
#: The containers of a sandbox have at most so many entries in all, since it copies them for each batch.
_MOST_ENTRIES = 2000
#: An array has at most so many, which take as long to copy for its watch.
_MOST_ARRAY_ENTRIES = 200_000


class Impure(Exception):
    """The function may have an effect or a state, so all its rows need single calls."""


def _refuse(*arguments: object, **options: object) -> NoReturn:
    raise Impure("it uses or changes something that is not a constant")


class _FrozenList(list[Any]):
    append = extend = insert = remove = pop = clear = sort = reverse = _refuse
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse


class _FrozenDict(dict[Any, Any]):
    update = setdefault = pop = popitem = clear = __setitem__ = __delitem__ = __ior__ = _refuse


class _Property(NamedTuple):
    """An attribute that is computed at each reading, since the function may change what it gets."""

    compute: Callable[[], Any]


class _View:
    """Stands for any other object. Its attributes can be read and it can be called, if the sandbox allows that."""

    def __init__(self, read: Callable[[str], Any]) -> None:
        self._read = read

    def __getattribute__(self, name: str) -> Any:
        if name == "__class__":
            return _View
        attribute = object.__getattribute__(self, "_read")(name)
        return attribute.compute() if type(attribute) is _Property else attribute

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__call__(*arguments, **options)  # This is the attribute of the object that it stands for.

    __bool__ = __eq__ = __ne__ = __hash__ = __repr__ = __str__ = __format__ = _refuse
    __getitem__ = __setitem__ = __iter__ = __next__ = _refuse


class Sandbox:
    """Makes the stand-ins for one batch. The next gets new ones, since the user may change a global in between."""

    def __init__(self) -> None:
        #: By id, each value that was met and its stand-in. Holding the value keeps its id from being used again.
        self._met: dict[int, tuple[object, Any]] = {}
        #: Each of these says whether something that the stand-ins were made from is still as it was.
        self._watches: list[Callable[[], bool]] = []
        self._entry_count = 0

    def is_current(self) -> bool:
        """Say whether the stand-ins still hold, after single calls that may have changed what they were made from."""
        return all(is_unchanged() for is_unchanged in self._watches)

    def _watched(self, read: Callable[..., Any], *arguments: Any) -> Any:
        """Return what `read` gives for the arguments, and watch that it stays the same object."""
        value = read(*arguments)
        self._watches.append(lambda: read(*arguments) is value)
        return value

    def stand_in(self, value: Any) -> Any:
        """Return what the copies see in the place of a value."""
        if type(value) in _CONSTANTS:
            return value
        if id(value) not in self._met:
            self._met[id(value)] = (value, _View(_refuse))  # A container that holds itself finds this.
            self._met[id(value)] = (value, stand_in_for(value) or self._new_stand_in(value))
        return self._met[id(value)][1]

    def _new_stand_in(self, value: Any) -> Any:
        kind = type(value)
        if kind is FunctionType:
            return self._copied_when_called(value)
        if kind is MethodType:
            return functools.partial(self.stand_in(value.__func__), self.stand_in(value.__self__))
        if kind is functools.partial:
            function = self.stand_in(value.func)
            return functools.partial(function, *self.stand_in(value.args), **self.stand_in(value.keywords))
        if kind is np.ndarray and value.dtype.type in NUMBERS:
            return self._read_only(value)
        if kind in (tuple, list, frozenset, dict) and self._entry_count + len(value) <= _MOST_ENTRIES:
            self._entry_count += len(value)
            return self._frozen(value)
        return _View(functools.cache(functools.partial(self._attribute, value)))

    def _read_only(self, array: Array) -> Any:
        if array.size > _MOST_ARRAY_ENTRIES:
            return _View(_refuse)
        content = array.tobytes()
        self._watches.append(lambda: array.tobytes() == content)
        view = array.view()
        view.flags.writeable = False
        return view

    def _frozen(self, container: Any) -> Any:
        """Return a container of stand-ins that cannot be changed."""
        if type(container) in (list, dict):
            members = _members(container)
            self._watches.append(lambda: _are_same(_members(container), members))
        if type(container) is dict:
            if not all(map(_is_constant, container)):
                return _View(_refuse)
            return _FrozenDict({key: self.stand_in(entry) for key, entry in container.items()})
        if type(container) is frozenset:
            return container if all(map(_is_constant, container)) else _View(_refuse)
        entries = map(self.stand_in, container)
        return tuple(entries) if type(container) is tuple else _FrozenList(entries)

    def _attribute(self, owner: Any, name: str) -> Any:
        """Return the stand-in for an attribute, which is looked up without running any of the owner's code."""
        if type(owner) is ModuleType and name in vars(owner):
            return self.stand_in(self._watched(vars(owner).get, name))
        kind = type(owner)
        is_class = issubclass(kind, type)
        if isinstance(kind.__getattribute__, FunctionType) or (is_class and name == "__call__"):
            _refuse()
        if issubclass(kind, tuple) and name in getattr(kind, "_fields", ()):
            return self.stand_in(getattr(owner, name))
        attribute = self._watched(inspect.getattr_static, owner, name, _refuse)
        if attribute is _refuse:
            _refuse()
        if not is_class and attribute is not inspect.getattr_static(kind, name, None):
            return self.stand_in(attribute)  # It is the object's own, so it is not bound.
        return self._bound(attribute, owner, is_class)

    def _bound(self, attribute: Any, owner: Any, is_class: bool) -> Any:
        """Return the stand-in for what Python makes of an attribute of a class, when it is read from `owner`."""
        kind = type(attribute)
        if kind is MemberDescriptorType and not is_class:
            return self.stand_in(self._watched(attribute.__get__, owner))
        if kind in (FunctionType, staticmethod, classmethod):
            return self.stand_in(attribute.__get__(None, owner) if is_class else attribute.__get__(owner, type(owner)))
        if kind is property and not is_class:
            return _Property(functools.partial(self.stand_in(attribute.fget), self.stand_in(owner)))
        if hasattr(kind, "__get__"):
            _refuse()
        return self.stand_in(attribute)

    def _copied_when_called(self, function: FunctionType) -> Callable[..., Any]:
        """Put off the copy, since most of the functions that a library's function names are never called."""
        copies: list[FunctionType] = []

        def call(*arguments: Any, **options: Any) -> Any:
            if not copies:
                copies.append(self._copy(function))
            return copies[0](*arguments, **options)

        return call

    def _copy(self, function: FunctionType) -> FunctionType:
        names = _global_names(function.__code__)
        if names is None:
            raise Impure(f"{function.__name__} assigns to something outside itself, or handles exceptions")
        namespace: dict[str, Any] = {"__builtins__": {"__import__": self._import}}
        for name in names:
            if name in function.__globals__:
                namespace[name] = self.stand_in(self._watched(function.__globals__.get, name))
            elif name in vars(builtins):
                namespace[name] = self.stand_in(vars(builtins)[name])
        closure = tuple(map(self._cell, function.__closure__ or ()))
        copy = FunctionType(function.__code__, namespace, None, self.stand_in(function.__defaults__), closure)
        copy.__kwdefaults__ = self.stand_in(function.__kwdefaults__)
        return copy

    def _cell(self, cell: CellType) -> CellType:
        try:
            contents = self._watched(getattr, cell, "cell_contents")
        except ValueError:  # The variable has no value yet.
            return CellType()
        return CellType(self.stand_in(contents))

    def _import(self, name: str, in_globals: object, in_locals: object, members: object, level: int) -> Any:
        """Serve an import statement within a function, if the module is loaded already."""
        if level or name not in sys.modules:
            _refuse()
        return self.stand_in(sys.modules[name if members else name.partition(".")[0]])


def _members(container: list[Any] | dict[Any, Any]) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _are_same(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(map(operator.is_, first, second))


def _is_constant(key: object) -> bool:
    return type(key) in _CONSTANTS or (type(key) is tuple and all(map(_is_constant, key)))


@functools.lru_cache(maxsize=256)
def _global_names(code: CodeType) -> frozenset[str] | None:
    """Return the global names that some code reads, or None if it is not fit for the sandbox.

    A handler of exceptions is unfit, since it would take a refusal for an error of the model.
    """
    names: set[str] = set()
    pending = [code]
    while pending:
        part = pending.pop()
        pending += [constant for constant in part.co_consts if isinstance(constant, CodeType)]
        if any(name in _REFUSED_ATTRIBUTES or name.startswith("__") for name in part.co_names):
            return None
        instructions = list(dis.get_instructions(part))
        for instruction, following in itertools.zip_longest(instructions, instructions[1:]):
            operation = instruction.opname
            is_handler = operation == "PUSH_EXC_INFO" and following.opname != "WITH_EXCEPT_START"
            assigns_nonlocal = operation in ("STORE_DEREF", "DELETE_DEREF") and instruction.argval in code.co_freevars
            if is_handler or assigns_nonlocal or operation.startswith(_REFUSED_INSTRUCTIONS):
                return None
            if operation == "LOAD_GLOBAL":
                names.add(instruction.argval)
    return frozenset(names)
