"""The spaces of several rigs as one, whose designs have a column `RIG`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ...arrays import Array, compress_rows
from ...criteria.minorant import Minorant
from ...criteria.objective import Objective
from ...criteria.stack import LeafStack
from ...design.design import Design
from ...design.number_of_runs import FreeRuns
from ...design.options import Options
from ...design.solver import DesignSolver, SeparateOptima, SetSolver
from ...errors import InfeasibleError, InputError
from ...sweep.sensitivity_table import SensitivityTable
from ...tables.rig_frames import joined_for_user, naming_rig
from ..schedules.box import FOR_A_BOUND
from ..space import DesignSpace
from ..table import TableSpace
from .allocation import Allocation
from .joined_table import JoinedTableSet
from .member import Member

#: Each choice of the sensors that cost something to install is a design of its own, so there are at most this many.
_MOST_CHOICES = 256


class JointSensitivities:
    """What a result asks of a `SensitivityTable`, for those of several rigs together."""

    def __init__(self, tables: Mapping[str, SensitivityTable]) -> None:
        self._tables = tables
        self.count = sum(table.count for table in tables.values())
        self.unsolved = sum(table.unsolved for table in tables.values())
        self.output_names = list(dict.fromkeys(name for table in tables.values() for name in table.output_names))

    @cached_property
    def excluded(self) -> pd.DataFrame:
        return _with_reason_last({name: table.excluded for name, table in self._tables.items()})

    @property
    def unsolved_candidates(self) -> pd.DataFrame:
        return _with_reason_last({name: table.unsolved_candidates for name, table in self._tables.items()})


def _with_reason_last(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    table = joined_for_user(frames)
    return table[[*table.columns.drop("reason"), "reason"]].astype({"reason": str})


class JointSpace(DesignSpace):
    """The union of the rigs' spaces."""

    def __init__(self, members: Sequence[Member], free_runs: bool = False) -> None:
        """With `free_runs`, the designs are like those of `FreeRuns`."""
        self.members = members
        self._free_runs = free_runs
        self.is_exhaustive = all(member.space.is_exhaustive for member in members)
        self._are_tables = all(isinstance(member.space, TableSpace) for member in members)

    @property
    def sensitivities(self) -> JointSensitivities:  # type: ignore[override]
        return JointSensitivities({member.name: member.space.sensitivities for member in self.members})

    def root(self, scenario: int) -> Array:
        """Return that of the mean over the rigs, so that a rig with few candidates counts as much as another."""
        roots = [member.embedding.widened(member.space.root(scenario)) for member in self.members]
        tall = np.vstack(roots) / np.sqrt(len(roots))
        return np.asarray(compress_rows(tall) * tall.any(axis=0))

    def with_free_runs(self) -> DesignSolver:
        return JointSpace(self.members, free_runs=True)

    def highest_sensitivity(self, minorant: Minorant) -> float:
        each = [member.space.highest_sensitivity(member.embedding.restricted(minorant)) for member in self.members]
        return float(np.max(each))

    def separate_optima(self, stack: LeafStack, mean: Objective, options: Options) -> SeparateOptima | None:
        if not self._are_tables or self._free_runs:
            return None
        return JoinedTableSet(self.members, options).separate_optima(stack, mean)

    def approximate(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return self._best(objective, options, is_plan=False)

    def exact(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return self._best(objective, options, is_plan=True)

    def _solvers(self, options: Options, is_plan: bool) -> list[DesignSolver]:
        """Return a solver for each choice of sensors. Only for given ones is the value convex in the number of runs."""
        solvers: list[DesignSolver]
        if self._are_tables:
            solvers = [SetSolver(partial(JoinedTableSet, self.members))]
        else:
            by_rig = []
            for member in self.members:
                with naming_rig(member.name):
                    by_rig.append(
                        list(itertools.islice(member.space.offerings(member.options(options)), _MOST_CHOICES + 1))
                    )
            if math.prod(map(len, by_rig)) > _MOST_CHOICES:
                raise InputError(
                    f"A plan for several rigs tries each choice of the sensors that have an install= price, and can do "
                    f"so for {_MOST_CHOICES.bit_length() - 1} of them. Leave some out, or take the price of those "
                    "that you will surely buy off the budget."
                )
            solvers = [Allocation(self.members, offerings, is_plan) for offerings in itertools.product(*by_rig)]
        return [FreeRuns(solver) for solver in solvers] if self._free_runs else solvers

    def _best(self, objective: Objective, options: Options, is_plan: bool) -> Design[pd.DataFrame]:
        """Return the best design under any choice of sensors, with a bound that holds for all."""
        if is_plan and not self.is_exhaustive:
            options = replace(options, efficiency=FOR_A_BOUND)
        solvers = self._solvers(options, is_plan)
        if len(solvers) == 1:
            return solvers[0].exact(objective, options) if is_plan else solvers[0].approximate(objective, options)
        failure = InfeasibleError("No sensors that the budget pays for can estimate the parameters.")
        optima = []
        for solver in solvers:
            try:
                optima.append((solver.approximate(objective, options), solver))
            except InfeasibleError:
                continue
        optima.sort(key=lambda pair: pair[0].value)
        best = None
        for optimum, solver in optima:
            if best is not None and (optimum.proof.bound >= best.value or options.deadline.has_passed):
                continue
            try:
                design = solver.exact(objective, options) if is_plan else optimum
            except InfeasibleError as error:
                failure = error
                continue
            if best is None or design.value < best.value:
                best = design
        if best is None:
            raise failure
        shortfalls = [best.proof.shortfall]
        if not is_plan:
            shortfalls += [optimum.proof.shortfall for optimum, _ in optima if optimum.proof.bound < best.proof.bound]
        elif options.deadline.has_passed:
            shortfalls.append(options.deadline.shortfall)
        bound = min(best.value, *(optimum.proof.bound for optimum, _ in optima))
        return best.with_bound(bound).with_shortfall(next(filter(None, shortfalls), None))
