"""Checks the user's ``where=`` and costs, which are written for all rigs, against the columns that each rig has."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from ...components.units import conversion
from ...errors import InputError, listing, warn
from ...hints import RowFunction
from ...models.rigs.shared_sampling import OWN_SAMPLING
from ...spaces.budget import Budget
from ...spaces.by_rig import CostOnRig, OnRig, WhereOnRig, lacks_cost_error
from ...spaces.rig_names import compared_names
from ...tables.rig_frames import RIG, naming_rig
from ...tables.source import folded


@dataclass(frozen=True)
class RigColumns:
    """What a function of the candidates sees on each rig that has a space."""

    #: By rig, one run with all columns that it has there.
    examples: Mapping[str, pd.DataFrame]
    units: Mapping[str, Mapping[str, str]]
    #: The inputs and outputs by rig. One without a space is listed too, with none.
    variables: Mapping[str, Sequence[str]]

    def _foreign(self, rig: str) -> frozenset[str]:
        names = {str(name) for example in self.examples.values() for name in example}
        return frozenset(names - set(self.examples[rig]))

    def _ambiguous(self) -> dict[str, dict[str, str]]:
        """Return the columns whose units differ between rigs, each with its unit by rig."""
        ambiguous = {}
        for name in {name for example in self.examples.values() for name in example}:
            stated = {rig: units[name] for rig, units in self.units.items() if name in units}
            if not all(_are_same(unit, next(iter(stated.values()))) for unit in stated.values()):
                ambiguous[name] = stated
        return ambiguous

    def _refuse_mixed_units(self, function: OnRig, what: str, cure: str) -> None:
        """Refuse a function that treats a column alike on all rigs, although its numbers mean different things."""
        example = self.examples[function.rig].assign(**{RIG: function.rig})
        try:
            read = [name for name in self._ambiguous() if name in example and function.reads(example, name)]
            tells_rigs_apart = bool(read) and function.reads(example, RIG)
        except Exception:  # Any fault of its own shows when it gets the candidates.
            return
        if read and not tells_rigs_apart:
            raise self._mixed_units_error(what, read[0], cure)

    def _mixed_units_error(self, what: str, name: str, cure: str) -> InputError:
        units = listing(f"in {unit} on {rig!r}" for rig, unit in self._ambiguous()[name].items())
        return InputError(f"{what} reads {name!r}, which is {units}. {cure}")

    def _warn_of_unknown_rigs(self, function: RowFunction, rig: str, what: str) -> None:
        """Warn if a function tests for a rig that there is not. It may be written for a larger set of rigs."""
        if rig != next(iter(self.examples)):  # One warning will do.
            return
        if unknown := [
            name for name in compared_names(function, self.examples[rig], rig) if name not in self.variables
        ]:
            warn(
                f"{what} compares the column {RIG!r} with {listing(map(repr, unknown))}, which no run has. The rigs "
                f"are {listing(map(repr, self.variables))}. Check the spelling."
            )

    def _is_namesake(self, rig: str, name: str) -> bool:
        """Say whether another rig's column is a variable of this one in other capitals, as t is to T."""
        return name in self._foreign(rig) and folded(name) in map(folded, self.variables[rig])

    def check_where(self, where: RowFunction, rig: str, has_ruled_out_all: bool) -> None:
        """Refuse a condition for all rigs that cannot mean on this one what it says."""
        function = WhereOnRig(where, rig)
        cure = 'Give each rig its own condition, as in where={"name of the rig": function}.'
        self._refuse_mixed_units(function, "where=", cure)
        self._warn_of_unknown_rigs(where, rig, "where=")
        example = self.examples[rig].assign(**{RIG: rig})
        _, missing = function.answer(example)
        if unknown := [name for name in missing if name not in self._foreign(rig)]:
            names = dict.fromkeys(name for example in self.examples.values() for name in example)
            raise InputError(f"where= reads {unknown[0]!r}, but the columns are {listing([RIG, *names], 30)}.")
        if missing and has_ruled_out_all and not function.reads(example, RIG):
            with naming_rig(rig):
                raise function.excludes_error(missing)

    def check_run_cost(self, cost: float | str | RowFunction) -> None:
        """Refuse the price of a Sampling for all rigs, if it rests on a column whose units differ between them."""
        if callable(cost):
            for rig in self.examples:
                self._refuse_mixed_units(OnRig(cost, rig), "run_cost=", OWN_SAMPLING)
                self._warn_of_unknown_rigs(cost, rig, "run_cost=")
        elif isinstance(cost, str):
            for rig in self.examples:
                if self._is_namesake(rig, cost):
                    raise InputError(f"run_cost= reads {cost!r}, which the rig {rig!r} has not. {OWN_SAMPLING}")
            for name in self._ambiguous():
                if folded(name) == folded(cost):
                    raise self._mixed_units_error("run_cost=", name, OWN_SAMPLING)

    def budgets(self, rig: str, budgets: Sequence[Budget]) -> tuple[Budget, ...]:
        """Return the user's budgets for the candidates of one rig."""
        with naming_rig(rig):
            return tuple(replace(budget, cost=self._cost(rig, budget.cost)) for budget in budgets)

    def _cost(self, rig: str, cost: str | RowFunction) -> str | RowFunction:
        if rig not in self.examples:
            return CostOnRig(cost, rig) if callable(cost) else cost
        cure = f'Give a function that converts it, by df["{RIG}"].'
        if callable(cost):
            function = CostOnRig(cost, rig, self._foreign(rig))
            self._refuse_mixed_units(function, "A Budget's cost", cure)
            self._warn_of_unknown_rigs(cost, rig, "A Budget's cost")
            return function
        if self._is_namesake(rig, cost):
            raise lacks_cost_error(cost, rig)
        for name in self._ambiguous():
            if name == cost or (folded(name) == folded(cost) and cost not in self.examples[rig]):
                raise self._mixed_units_error("A Budget's cost", name, cure)
        if folded(cost) in set(map(folded, self._foreign(rig))) - set(map(folded, self.examples[rig])):
            raise lacks_cost_error(cost, rig)
        return cost


def _are_same(unit: str, other: str) -> bool:
    try:
        return unit == other or conversion(unit, other) == (0, 1)
    except InputError:
        return False
