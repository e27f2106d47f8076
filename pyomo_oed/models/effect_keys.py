"""Which of a model's quantities each key of `random_effects=` stands for."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..components.units import magnitude
from ..errors import InputError, ModelError, listing
from ..tables.families import families_of
from .effects import Effect, RandomEffect, RandomEffects, Target


class Request(NamedTuple):
    """One entry of `random_effects=`."""

    key: str
    effect: RandomEffect
    #: Whether the key was a Pyomo component, and so cannot mean a name that the user has given to another.
    is_component: bool = False


@dataclass(frozen=True)
class Quantity:
    """Something that can deviate as one."""

    name: str
    target: Target
    #: The inputs or outputs that it consists of, where these are not just `name`.
    members: tuple[str, ...] = ()
    units: str | None = None
    #: The names of the user's families that it belongs to.
    families: tuple[str, ...] = ()
    #: The keys that reach it as Pyomo components, the most specific first.
    components: tuple[str, ...] = ()

    def rank(self, request: Request) -> int | None:
        """Return how closely a request names it, with 0 for its own name; or None if it does not."""
        names = (self.name, *self.families, *self.components)
        first = len(names) - len(self.components) if request.is_component else 0
        return names.index(request.key, first) if request.key in names[first:] else None


def requests_of(declared: RandomEffects | None) -> list[Request]:
    """Check the user's `random_effects=`, and return its entries."""
    if declared is None:
        return []
    example = '{"T": oed.RandomEffect(1.0)}'
    if not isinstance(declared, Mapping):
        raise InputError(f"random_effects= takes a dict, as in {example}, not a {type(declared).__name__}.")
    requests: list[Request] = []
    for key, effect in declared.items():
        is_component = hasattr(key, "parent_block")
        if not is_component and not isinstance(key, str):
            raise InputError(f"The keys of random_effects= are names or Pyomo components, as in {example}, not {key}.")
        name = key if isinstance(key, str) else key.name
        if isinstance(effect, (list, tuple)) and effect and all(isinstance(item, RandomEffect) for item in effect):
            raise InputError(
                f"random_effects= gives {name} several effects, but a key takes one. That may have an absolute and a "
                "relative part. For another per=, put the second on a further input or constant of the model."
            )
        if not isinstance(effect, RandomEffect):
            raise InputError(
                f"random_effects= gives {name} the value {effect!r}. Say whether that is absolute or relative, as in "
                "oed.RandomEffect(1.0) or oed.RandomEffect(relative=0.05)."
            )
        if any(name == request.key for request in requests):
            raise InputError(f"random_effects= names {name} twice. Keep one entry.")
        requests.append(Request(name, effect, is_component))
    return requests


def plain_quantities(names: Sequence[str], target: Target) -> list[Quantity]:
    """Return the quantities of a model that knows nothing of them but their names."""
    family_of = {member: (family,) for family, members in families_of(names).items() for member in members}
    return [Quantity(name, target, families=family_of.get(name, ())) for name in names]


def named_by(request: Request, quantities: Sequence[Quantity]) -> list[Quantity]:
    """Return the quantities that a request stands for, or raise a ModelError if that is ambiguous.

    A name that the user has given goes before the name of a family, and that before the names of Pyomo's components.
    """
    matches = [quantity for quantity in quantities if quantity.rank(request) is not None]
    by_own_name = [quantity for quantity in matches if quantity.rank(request) == 0]
    by_family = [quantity for quantity in matches if not request.is_component and request.key in quantity.families]
    if any(request.key in quantity.components for quantity in by_family):
        by_family = []  # The family is a Pyomo component, whose other members count too.
    chosen = by_own_name or by_family or matches
    targets = {quantity.target for quantity in chosen}
    # Some members of one component may well be inputs and others parameters.
    if len(targets) > 1 and (Target.OUTPUT in targets or by_own_name or by_family):
        examples = {quantity.target: quantity for quantity in reversed(chosen)}
        meanings = " and ".join(f"the {target.value} {examples[target].name}" for target in Target if target in targets)
        raise ModelError(
            f"random_effects= names {request.key}, which stands for both {meanings}. Give them different names in "
            'the declaration, as in outputs={"T_read": m.T}, and name the one that varies as text.'
        )
    return chosen


def effects_for(requests: Sequence[Request], quantities: Sequence[Quantity]) -> list[Effect]:
    """Return the scalar effects on these quantities, of which each follows the request that names it most closely.

    They come in the order of the requests, but with those on outputs last.
    """
    closest: dict[Quantity, Request] = {}
    for request in requests:
        for quantity in named_by(request, quantities):
            rival = closest.setdefault(quantity, request)
            if (quantity.rank(request) or 0) < (quantity.rank(rival) or 0):
                closest[quantity] = request
    effects = [effect for quantity, request in closest.items() for effect in _scalar_effects(quantity, request.effect)]
    return sorted(effects, key=lambda effect: effect.target is Target.OUTPUT)


def _scalar_effects(quantity: Quantity, declared: RandomEffect) -> list[Effect]:
    """Return the absolute and the relative effect on one quantity, or the one of them that has a size."""
    name = quantity.name
    absolute = float(magnitude(declared.absolute, quantity.units, f"The random effect on {name}", difference=True))
    if not absolute >= 0 or not (absolute or declared.relative):
        raise InputError(f"The random effect on {name} is a standard deviation and must be positive, not {absolute:g}.")
    effects = []
    if absolute:
        effects.append(Effect(name, quantity.target, False, absolute, declared.per, quantity.members, quantity.units))
    if declared.relative:
        effects.append(Effect(name, quantity.target, True, float(declared.relative), declared.per, quantity.members))
    return effects


def unknown_key_error(key: str, quantities: Iterable[Quantity], others: Iterable[str] = ()) -> ModelError:
    """Return the error for a key that stands for nothing. It may be a misspelling of a quantity or of the `others`."""
    names = [quantity.name for quantity in quantities]
    close = difflib.get_close_matches(key, [*names, *others], 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return ModelError(
        f"random_effects= names {key!r}, which the model does not have.{hint} Its inputs, parameters and outputs are "
        f"{listing(dict.fromkeys(names), 30)}."
    )


class FunctionEffects:
    """The effects of a function, of which those on outputs are known only once it has been called."""

    def __init__(self, requests: Sequence[Request], inputs: Sequence[str], parameters: Sequence[str]) -> None:
        self._requests = list(requests)
        self._quantities = plain_quantities(inputs, Target.INPUT) + plain_quantities(parameters, Target.PARAMETER)
        #: The effects on the inputs and the parameters.
        self.known = effects_for(requests, self._quantities)
        self._by_outputs: dict[tuple[str, ...], list[Effect]] = {}

    def __getstate__(self) -> dict[str, object]:
        """Leave out what grows with use, since workers are sent a model again when its pickle differs."""
        return {**vars(self), "_by_outputs": {}}

    def with_outputs(self, names: Sequence[str]) -> list[Effect]:
        """Return all effects, given the names of the outputs. Raise a ModelError for a key that names nothing."""
        outputs = tuple(names)
        if outputs not in self._by_outputs:
            quantities = self._quantities + plain_quantities(outputs, Target.OUTPUT)
            for request in self._requests:
                if not named_by(request, quantities):
                    raise unknown_key_error(request.key, quantities)
                if named_by(request, self._quantities) not in ([], named_by(request, quantities)):
                    raise ModelError(
                        f"random_effects= names {request.key}, which is both an output and a family of inputs or "
                        "parameters. Rename the output."
                    )
            self._by_outputs[outputs] = effects_for(self._requests, quantities)
        return self._by_outputs[outputs]

    def described(self) -> list[object]:
        """Return the requests as plain data with all their digits, for a fingerprint."""
        return [(key, str(effect.absolute), float(effect.relative), effect.per) for key, effect, _ in self._requests]
