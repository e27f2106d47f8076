"""From the arguments of a `DesignProblem` with a JointModel to all that it keeps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ...candidates.rigs.space import JointSpace
from ...candidates.schedules.prices import COST
from ...candidates.space import DesignSpace
from ...errors import InputError, listing
from ...hints import FilePath, RowFunction
from ...models.evaluator import Evaluator
from ...models.parameters import Parameters
from ...models.rigs.shared_sampling import require_same_noise, require_same_times
from ...models.rigs.tables import split_by_rig
from ...models.sampling import Sampling
from ...results.carried import carried_units
from ...safety.uncertainty import Distribution, marginal
from ...sensitivities.reasons import Cause
from ...spaces.by_rig import WhereOnRig
from ...sweep.cache import Cache
from ...sweep.pool import WorkerPool
from ...sweep.sensitivity_table import EmptySpaceError
from ...tables.rig_frames import RIG, naming_rig
from ...tables.source import folded
from ..experiments import Experiments
from ..lack_of_fit_spaces import LackOfFitSpaces, ModelSource
from ..rig import Rig
from ..risks import Risks, StatedSafety
from ..safe_spaces import SafeSpaces
from ..spaces import Space
from .experiments import JointExperiments
from .functions import RigColumns
from .lack_of_fit import JointLackOfFitSpaces
from .risks import JointRisks, JointSafeSpaces
from .spaceless import SpacelessExperiments

T = TypeVar("T")


class JointArguments(NamedTuple):
    """The user's arguments that may be dicts by rig."""

    space: Any
    where: Any
    sampling: Any
    blocks: Any
    cache: FilePath | None
    cache_key: Any


class JointSetup(NamedTuple):
    """What a problem keeps."""

    experiments: JointExperiments
    space: JointSpace
    lack_of_fit: JointLackOfFitSpaces
    risks: JointRisks
    safe_spaces: JointSafeSpaces | None


def set_up_rigs(
    models: Mapping[str, Evaluator],
    parameters: Parameters,
    arguments: JointArguments,
    workers: WorkerPool,
    safety: StatedSafety | None,
    known: Distribution | None,
) -> JointSetup:
    """Solve each rig for its own candidates. `known` is what the problem itself knows of its parameters."""
    sources, rigs = _read_rigs(models, arguments, workers)
    experiments: dict[str, Experiments] = {}
    for name, source in sources.items():
        with naming_rig(name):
            experiments[name] = source.rig.experiments(source.space, source.where, workers, source.cache)
    spaces = _swept_spaces(experiments)
    columns = _columns_of(experiments, spaces, list(models))
    if callable(arguments.where):
        for name in experiments:
            columns.check_where(arguments.where, name, has_ruled_out_all=name not in spaces)
    if isinstance(arguments.sampling, Sampling):
        columns.check_run_cost(arguments.sampling.run_cost)
    if not spaces:
        raise EmptySpaceError("The space is empty, for where= has ruled out every candidate of every rig.")
    remarks = [f"where= has ruled out every run on the rig {name}." for name in experiments if name not in spaces]
    every_rig = {
        name: experiments[name] if name in spaces else SpacelessExperiments(rigs[name], workers) for name in models
    }
    joint = JointExperiments(every_rig, parameters, columns, list(spaces), remarks)

    risks = {}
    safe_spaces = {}
    for name, space in spaces.items():
        own = models[name].parameters
        stated = (
            None
            if safety is None
            else StatedSafety(safety.probability, marginal(safety.distribution, parameters, own, name))
        )
        premises = experiments[name].premises()
        assert premises is not None
        with naming_rig(name):
            risks[name] = Risks(premises, space.sensitivities, stated, marginal(known, parameters, own, name))
        if (acceptance := risks[name].acceptance) is not None:
            safe_spaces[name] = SafeSpaces(acceptance, space.sensitivities)
    lack_of_fit = {name: LackOfFitSpaces(sources[name], space.sensitivities) for name, space in spaces.items()}
    return JointSetup(
        joint,
        joint.union_of(spaces),
        JointLackOfFitSpaces(lack_of_fit, spaces),
        JointRisks(risks, joint),
        JointSafeSpaces(safe_spaces) if safe_spaces else None,
    )


def _read_rigs(
    models: Mapping[str, Evaluator], arguments: JointArguments, workers: WorkerPool
) -> tuple[dict[str, ModelSource], dict[str, Rig]]:
    """Return the arguments of each rig that has a space, and how every rig makes its runs."""
    names = list(models)
    spaces = _spaces_by_rig(arguments.space, names)
    offered = list(spaces)
    samplings = _by_rig(arguments.sampling, names, offered, "sampling=")
    blocks = _by_rig(arguments.blocks, names, offered, "blocks=")
    keys = _by_rig(arguments.cache_key, names, offered, "cache_key=")
    conditions = _by_rig(arguments.where, names, offered, "where=")
    sources = {}
    rigs = {}
    for name, model in models.items():
        with naming_rig(name):
            rigs[name] = Rig.read(model, samplings.get(name), blocks.get(name))
            if name not in spaces:
                continue
            if rigs[name].blocks is not None and folded(blocks[name].name) == RIG:
                raise InputError(f"Blocks cannot be called {RIG!r}, since that column names the rigs.")
            # Two functions with the same names and noise differ only by their keys.
            key = None if keys.get(name) is None else f"{keys[name]} on the rig {name}"
            cache = (
                None if arguments.cache is None else Cache(arguments.cache, rigs[name].swept_model().fingerprint(key))
            )
            where = _where_on(name, conditions.get(name), is_its_own=isinstance(arguments.where, Mapping))
            sources[name] = ModelSource(rigs[name], spaces[name], where, workers, cache)
    if isinstance(arguments.sampling, Sampling):
        sampled = {name: models[name] for name in offered}
        require_same_times(arguments.sampling, sampled)
        require_same_noise(arguments.sampling, sampled)
    return sources, rigs


def _where_on(rig: str, where: RowFunction | None, is_its_own: bool) -> RowFunction | None:
    """Return the condition for one rig. Only one that is written for all rigs may read the columns of others."""
    if where is not None and not callable(where):
        raise InputError('where= must be a function of the candidates, such as lambda df: df["T"] < 400.')
    return None if where is None else WhereOnRig(where, rig, foreign=() if is_its_own else None)


def _by_rig(given: T | Mapping[str, T], rigs: list[str], offered: list[str], what: str) -> Mapping[str, T]:
    """Return an argument as a dict by rig. One that is no dict holds for all rigs that are `offered`."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(offered, given)
    if unknown := [name for name in given if name not in rigs]:
        raise InputError(f"{what} names {unknown[0]!r}, but the rigs are {listing(map(repr, rigs))}.")
    return given


def _spaces_by_rig(space: object, rigs: list[str]) -> dict[str, Space]:
    """Return the space of each rig that has one, in the order of the rigs."""
    if isinstance(space, pd.DataFrame) and RIG in map(folded, space):
        space = split_by_rig(space, rigs, "The table of candidates")
    if not isinstance(space, Mapping):
        raise InputError(
            f'A JointModel needs a space for each rig, as in {{"{rigs[0]}": Grid(...)}}, or one table with a column '
            f"{RIG!r}. It was given a {type(space).__name__}."
        )
    given = _by_rig(space, rigs, rigs, "The dict of spaces")
    spaces = {name: _without_own_name(given[name], name) for name in rigs if given.get(name) is not None}
    if not spaces:
        raise InputError(f"The space is empty. Give one for at least one of the rigs {listing(map(repr, rigs))}.")
    return spaces


def _without_own_name(space: Space, rig: str) -> Space:
    """Return a rig's table of candidates without a column that says the same."""
    if not isinstance(space, pd.DataFrame):
        return space
    headings = [heading for heading in space if folded(heading) == RIG]
    if any((space[heading] != rig).any() for heading in headings):
        raise InputError(
            f"The candidates of the rig {rig!r} have a column {headings[0]!r} with other names. Rename it."
        )
    return space.drop(columns=headings)


def _swept_spaces(experiments: Mapping[str, Experiments]) -> dict[str, DesignSpace]:
    """Return the nominal space of each rig, but for those of which ``where=`` has left nothing."""
    spaces = {}
    for name, rig in experiments.items():
        with naming_rig(name):
            try:
                spaces[name] = rig.space(rig.parameters.nominal[None])
            except EmptySpaceError as error:
                if Cause.WHERE not in error.causes:
                    raise
    return spaces


def _columns_of(
    experiments: Mapping[str, Experiments], spaces: Mapping[str, DesignSpace], rigs: list[str]
) -> RigColumns:
    examples = {}
    units = {}
    variables: dict[str, list[str]] = {name: [] for name in rigs}
    for name, rig in experiments.items():
        variables[name] = [*rig.inputs, *rig.outputs]
        units[name] = {column: unit for column, unit in rig.units.items() if column in (*rig.inputs, *rig.outputs)}
        premises = rig.premises()
        assert premises is not None
        if name in spaces:
            swept = spaces[name].sensitivities
            example = swept.described(np.flatnonzero(swept.allowed)[:1])
        else:
            levels = {column: values[:1] for column, values in rig.levels().items()}
            run = pd.DataFrame(levels, index=[0]) if premises.table is None else premises.table.frame(np.zeros(1, int))
            example = premises.model.inputs.with_defaults(run).assign(**dict.fromkeys(rig.outputs, np.nan))
        if premises.table is not None:
            units[name] |= carried_units(premises.table.table, list(example))
        has_price = rig.has_choices_within_runs and COST not in map(folded, example)
        examples[name] = example.assign(**{COST: 0.0}) if has_price else example
    return RigColumns(examples, units, variables)
