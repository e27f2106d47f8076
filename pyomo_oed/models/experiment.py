"""The labels of a Pyomo.DoE or parmest experiment, as the keywords of a ProcessModel."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeAlias

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from ..components.paths import label, locate, timeless
from ..errors import InputError, ModelError, listing
from ..hints import Block, Component, Declared, Member, Memo
from . import declare
from .effect_keys import Request, requests_of
from .mutable import declared_mutable, local_name
from .profile import Profile

#: The Suffix that holds the labels for each keyword of a ProcessModel.
_SUFFIXES = {"inputs": "experiment_inputs", "parameters": "unknown_parameters", "outputs": "experiment_outputs"}
#: No member has this id. It marks a label on a pair of members, which must not be ignored.
_COVARIANCE = 0
#: The keywords that may be overridden.
_KEYWORDS = (*_SUFFIXES, "noise", "relative", "sensitivities", "sample_times", "varying_inputs", "random_effects")
#: What a Suffix holds for a component: a number, an expression, a dict by index, or anything else.
Label: TypeAlias = Any


class Experiment(Protocol):
    """An experiment of Pyomo.DoE or parmest."""

    def get_labeled_model(self) -> Block: ...


class LabelledDeclaration(NamedTuple):
    """The arguments of a ProcessModel, as an experiment's labels and the user's overrides give them."""

    #: The labelled block, or its counterpart in a copy of the model.
    block: Block
    #: The model that holds the block. Pyomo refers to a parent only weakly, so this must be kept while it is read.
    model: Block
    keywords: dict[str, Any]


def labelled_declaration(experiment: Experiment | Block, overrides: Mapping[str, Any]) -> LabelledDeclaration:
    """Read an experiment's labels. A keyword among the `overrides` takes the place of its label."""
    unknown = set(overrides) - set(_KEYWORDS)
    if unknown:
        raise InputError(f"from_experiment has no keyword {listing(sorted(unknown))}. It takes {listing(_KEYWORDS)}.")
    requests = requests_of(overrides.get("random_effects"))
    named = [overrides.get("inputs"), overrides.get("parameters"), [request.key for request in requests]]
    with declared_mutable(_local_names(named)):
        block = experiment.get_labeled_model() if hasattr(experiment, "get_labeled_model") else experiment
    if not hasattr(block, "component_data_objects"):
        raise ModelError(
            "from_experiment needs an object with get_labeled_model(), or the Pyomo model that it returns."
        )
    keywords = dict(overrides)
    if isinstance(keywords.get("varying_inputs"), pyo.Suffix):  # By name, it is found on any copy of the model.
        keywords["varying_inputs"] = keywords["varying_inputs"].name
    for keyword, suffix in _SUFFIXES.items():
        if keyword in keywords:
            keywords[keyword] = _rebind_to(block, keywords[keyword])
        elif labelled := list(_labels(block, suffix)):
            keywords[keyword] = labelled
        else:
            raise ModelError(
                f'The experiment labels no {suffix}. Name them, as in from_experiment(experiment, {keyword}=["name"]).'
            )
    errors = _labels_by_member(_labels(block, "measurement_error"))
    time = _time_of_measurement(block, keywords)
    if time is not None and "outputs" not in overrides:
        keywords["outputs"] = _whole_trajectories(block, keywords["outputs"], time)
    if "noise" not in keywords:
        keywords["noise"] = _noise_from_labels(block, keywords["outputs"], errors, time)
    declaration = _apply_labels(block, keywords)
    if any(request.is_component for request in requests):
        declaration.keywords["random_effects"] = _effects_on(declaration.block, requests)
    return declaration


def _effects_on(block: Block, requests: list[Request]) -> pyo.ComponentMap:
    """Return the random effects with the block's own components as keys, in place of their namesakes in a copy."""
    effects = pyo.ComponentMap()
    for key, effect, is_component in requests:
        component = block.model().find_component(key) if is_component else None
        effects[key if component is None else component] = effect
    return effects


def _local_names(declared: Component) -> set[str]:
    """Return the local names of the components that an override names."""
    if isinstance(declared, (dict, list, tuple)):
        items = declared.values() if isinstance(declared, dict) else declared
        return {name for item in items for name in _local_names(item)}
    if isinstance(declared, Profile):
        return _local_names(declared.component)
    if isinstance(declared, (str, pyo.ComponentUID)):
        return {local_name(str(declared))}
    return {declared.parent_component().local_name} if hasattr(type(declared), "parent_component") else set()


def _apply_labels(block: Block, keywords: dict[str, Any]) -> LabelledDeclaration:
    """Give the parameters their labelled values, and fix each labelled Var that an override has left out.

    If that changes anything, it is done on a copy of the model.
    """
    declared_ids = {
        id(member) for role in ("input", "parameter") for member in _members(block, keywords[f"{role}s"], role)
    }
    labelled = [key for name in ("experiment_inputs", "unknown_parameters") for key in _labels(block, name)]
    members: list[Member] = []
    for component in labelled:
        members.extend(component.values() if component.is_indexed() else [component])
    values = _labels_by_member(_labels(block, "unknown_parameters"))
    with_other_value = [m for m in members if isinstance(values.get(id(m)), numbers.Real) and values[id(m)] != m.value]
    to_fix = [m for m in members if id(m) not in declared_ids and m.is_variable_type() and not m.fixed]
    if not with_other_value and not to_fix:
        return LabelledDeclaration(block, block.model(), keywords)
    memo: Memo = {}
    clone = block.model().clone(memo)
    for member in with_other_value:
        memo[id(member)].value = values[id(member)]
    for member in to_fix:
        memo[id(member)].fix()
    # Slices and References become plain members, which a copy can follow.
    for role in ("input", "parameter", "output"):
        keywords[f"{role}s"] = [entry.on_clone(memo) for entry in declare.entries(block, keywords[f"{role}s"], role)]
    return LabelledDeclaration(memo[id(block)], clone, keywords)


def _members(block: Block, declared: Declared, role: str) -> list[Member]:
    """Return all members of what is declared for a role."""
    return [member for entry in declare.entries(block, declared, role) for _, member in entry.members]


def _labels(block: Block, name: str) -> Mapping[Component, Label]:
    """Return the Suffix of this name, or an empty mapping if the block has none."""
    suffix = block.component(name)
    return suffix if isinstance(suffix, pyo.Suffix) else {}


def _labels_by_member(labels: Mapping[Component, Label]) -> dict[int, Label]:
    """Return the labels by the id of each member. One on a member overrides one on its whole component."""
    by_id: dict[int, Label] = {}
    for key, value in labels.items():
        if isinstance(key, tuple):
            by_id[_COVARIANCE] = key
        elif key.is_indexed():
            for index, member in key.items():
                by_id.setdefault(id(member), value.get(index) if isinstance(value, Mapping) else value)
        else:
            by_id[id(key)] = value
    return by_id


def _rebind_to(block: Block, declared: Component) -> Declared:
    """Return an override with its name in place of each component of another model.

    Many experiments build a new model at each call, so the user can only have the components of an earlier one.
    """
    if isinstance(declared, dict):
        return {key: _rebind_to(block, item) for key, item in declared.items()}
    if isinstance(declared, (list, tuple)):
        return [_rebind_to(block, item) for item in declared]
    if isinstance(declared, Profile):
        return replace(declared, component=_rebind_to(block, declared.component))
    is_of_other_model = hasattr(type(declared), "parent_block") and declared.model() is not block.model()
    if is_of_other_model and block.model().find_component(declared.name) is not None:
        return declared.name
    return declared


def _time_of_measurement(block: Block, keywords: Mapping[str, Any]) -> ContinuousSet | None:
    """Return the set along which the outputs are to be read, if the overrides ask for that."""
    for entry in declare.entries(block, keywords["inputs"], "input"):
        if isinstance(entry.first_member, ContinuousSet):
            return entry.first_member
    if keywords.get("sample_times") is None:
        return None
    members = _members(block, keywords["outputs"], "output")
    sets = [
        along
        for along in block.model().component_objects(ContinuousSet)
        if any(timeless(member, along)[1] is not None for member in members)
    ]
    return sets[0] if len(sets) == 1 else None


def _whole_trajectories(block: Block, outputs: Declared, time: ContinuousSet) -> dict[str, list[Member]]:
    """Return the outputs, with the whole trajectory in place of those that are labelled at only some times."""
    trajectories = {}
    for entry in declare.entries(block, outputs, "output"):
        for _, member in entry.members:
            path, moment = timeless(member, time)
            members = [member] if moment is None else [locate(block.model(), path, point) for point in time]
            trajectories[label(path)] = [member for member in members if member is not None]
    return trajectories


def _noise_from_labels(
    block: Block, outputs: Declared, errors: dict[int, Label], time: ContinuousSet | None
) -> dict[str, float]:
    """Return each output's standard deviation from the labels in `errors`, which must agree over its times."""
    if _COVARIANCE in errors:
        raise ModelError("measurement_error holds covariances. Pass them as noise=Noise(covariance=...).")
    entries = declare.entries(block, outputs, "output")
    noise = {}
    missing = []
    for output in declare.outputs(entries, time, None):
        if output.path is None:
            members = [output.member]
        else:
            members = [locate(block.model(), output.path, point) for point in time or ()]
        deviations = {pyo.value(errors[id(member)]) for member in members if errors.get(id(member)) is not None}
        if len(deviations) == 1:
            noise[output.names[0]] = deviations.pop()
        else:
            missing.append(output.names[0])
    if missing:
        raise ModelError(
            f"The experiment's measurement_error gives no single standard deviation for {listing(missing)}. "
            "Supply them, as in from_experiment(experiment, noise=0.01), or with a dict by output name."
        )
    return noise
