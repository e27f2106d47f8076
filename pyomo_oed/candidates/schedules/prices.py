"""What a schedule costs under each budget: a part that its last reading sets, and a share of the sensors' prices.

The dynamic programme needs that split. A budget may be any function of the user's, so its share is found by probing it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...arrays import Array, Mask
from ...design.options import Options
from ...errors import InputError
from ...hints import RowFunction
from ...spaces.budget import Budget, budget_label, costs_by, costs_of, less_payments
from ...sweep.sensitivity_table import SensitivityTable
from ...tables.columns import holds_numbers, numeric_column, renaming, resembling
from ...tables.source import folded
from .timetable import Rules

#: The column in which a budget sees the whole price of a run.
COST = "cost"
#: A column whose name resembles one of these is probably meant as a price.
_WORDS_FOR_A_PRICE = (COST, "price")
#: A budget is probed with these shares of the most that the sensors can add to a run's price. They span four decades,
#: so that a kink near either end shows.
_PROBES = (1.0, 0.31, 0.02, 1e-4)
#: A budget counts as linear in that price if its relative error is below this, which allows for rounding.
_LINEARITY_TOLERANCE = 1e-9


@dataclass(frozen=True)
class SensorSubset:
    """A choice of sensors. Those that are usable, but not `bought`, are still open."""

    usable: Mask
    bought: Mask

    @property
    def open(self) -> Mask:
        """The sensors that are neither bought nor ruled out."""
        return self.usable & ~self.bought

    def decided(self, sensor: int, buy: bool) -> SensorSubset:
        """Return the subset in which this sensor is bought, or else ruled out."""
        is_decided = np.arange(len(self.usable)) == sensor
        if buy:
            return SensorSubset(self.usable, self.bought | is_decided)
        return SensorSubset(self.usable & ~is_decided, self.bought)


class Prices:
    """The prices of runs and sensors under the budgets of one call."""

    def __init__(
        self,
        rules: Rules,
        run_cost: float | str | RowFunction,
        budgets: Sequence[Budget],
        readings: int,
        others: Sequence[str],
    ) -> None:
        """`readings` is the most that a sensor makes in a run. `others` names a table's columns besides the inputs."""
        #: The columns that look like a price, but that a budget on `COST` would not count.
        self._lookalikes = [name for name in others if resembling(name, _WORDS_FOR_A_PRICE) and folded(name) != COST]
        self._run_cost = run_cost
        self._budgets = budgets
        #: The price of installing each sensor.
        self.install = np.array([sensor.install for sensor in rules.sensors.values()])
        #: The price of one reading by each sensor.
        self.per_sample = np.array([sensor.per_sample for sensor in rules.sensors.values()])
        self._most_for_sensors = float(self.install.sum() + readings * self.per_sample.sum())
        self._shares: Array | None = None

    @property
    def shares(self) -> Array:
        """How much of the sensors' prices each budget counts. They are zero until `ending` has probed the budgets."""
        return np.zeros(len(self._budgets)) if self._shares is None else self._shares

    def of_runs(self, frame: pd.DataFrame, in_parts: bool = False) -> Array:
        """Return the prices of runs without their sensors.

        `frame` has each run at its last reading, and may have a column of costs, which is added to `run_cost`.
        """
        cost_columns = _cost_columns(frame)
        terms = [numeric_column(frame, name, "the candidates") for name in cost_columns]
        run_cost = self._run_cost
        if isinstance(run_cost, str) and set(renaming(frame.columns, [run_cost], "")) & cost_columns:
            return terms[0]  # `run_cost` names that very column, which must not count twice.
        if isinstance(run_cost, str) or callable(run_cost):
            terms.append(costs_by(run_cost, frame, in_parts, "run_cost's"))
        else:
            terms.append(np.full(len(frame), float(run_cost)))
        return np.asarray(np.sum(terms, axis=0))

    def of_budget(self, budget: Budget, frame: pd.DataFrame, extra: Array | float, in_parts: bool = False) -> Array:
        """Return what the budget counts for runs whose sensors cost `extra`."""
        prices = self.of_runs(frame, in_parts) + extra
        priced = frame.assign(**dict.fromkeys([*_cost_columns(frame), COST], prices))
        return costs_of(budget, priced, in_parts)

    def ending(self, sensitivities: SensitivityTable) -> Array:
        """Return the costs (budgets, candidates) of a run that ends at each candidate, were the sensors free.

        This also finds the `shares`.
        """
        costs = np.zeros((len(self._budgets), sensitivities.table.size))
        if not self._budgets:
            return costs
        for frame in sensitivities.frames():
            self._refuse_uncounted_prices(frame.iloc[:1])
            in_parts = len(frame) < sensitivities.count
            without_sensors = np.array([self.of_budget(budget, frame, 0.0, in_parts) for budget in self._budgets])
            costs[:, frame.index] = without_sensors
            if self._most_for_sensors:
                self._find_shares(frame, without_sensors)
        return costs

    def _refuse_uncounted_prices(self, run: pd.DataFrame) -> None:
        """Refuse a column such as "Cost [EUR]" that nothing uses. "cost" always exists here, so no budget misses it."""
        lookalikes = [name for name in self._lookalikes if name in run and holds_numbers(run[name])]
        if not lookalikes or _cost_columns(run):
            return
        priced = run.assign(**{COST: 1.0})
        budget_costs = [budget.cost for budget in self._budgets]
        if not any(_needs_column(cost, priced, COST) for cost in budget_costs):
            return
        for name in lookalikes:
            if not any(_needs_column(cost, priced, name) for cost in [self._run_cost, *budget_costs]):
                raise InputError(
                    f"The candidates have a column {name!r}, which the budget on {COST!r} would not count. If it is "
                    f"the price of a run, call it {COST!r} or give Sampling(run_cost={name!r}). Otherwise drop it."
                )

    def _find_shares(self, frame: pd.DataFrame, without_sensors: Array) -> None:
        """Find each budget's share from the first probe, and check it with every probe on all of these runs."""
        shares = [] if self._shares is None else self._shares.tolist()
        for number, budget in enumerate(self._budgets):
            # A budget that names a column treats all runs alike.
            runs = frame.iloc[:1] if isinstance(budget.cost, str) else frame
            base = without_sensors[number, : len(runs)]
            for extra in self._most_for_sensors * np.array(_PROBES):
                added = self.of_budget(budget, runs, extra) - base
                if number == len(shares):
                    shares.append(float(f"{added[0] / extra:.12g}"))
                errors = np.abs(added - shares[number] * extra)
                if shares[number] < 0 or (errors > _LINEARITY_TOLERANCE * (np.abs(added) + np.abs(base))).any():
                    raise InputError(
                        f'With sensors that have prices, {budget_label(budget)} may use df["cost"] only times a fixed, '
                        'positive factor, as in lambda df: df["cost"] + 5 * df["t"]. Put the rest into run_cost=.'
                    )
        self._shares = np.array(shares)

    def after_buying(self, options: Options, bought: Mask) -> Options:
        """Return the options with the budgets that are left once these sensors have been installed."""
        payments = self.shares * self.install[bought].sum()
        return replace(options, budgets=less_payments(options.budgets, payments, options.runs))

    def require_runs(self, options: Options) -> None:
        """Refuse a budget on the mean that counts an installation, unless the number of runs is known."""
        if options.runs is not None or not self.install.any():
            return
        for budget, share in zip(self._budgets, self.shares):
            if share and budget.total is None:
                raise InputError(
                    f"A sensor's install= is paid once for all runs, so {budget_label(budget)} cannot be a mean "
                    "without their number. Give runs=, or a total= in its place."
                )


def _cost_columns(frame: pd.DataFrame) -> set[str]:
    """Return the frame's own name for the column `COST`, as a set that is empty if there is none."""
    return set(map(str, renaming(frame.columns, [COST], "the candidates")))


def _needs_column(cost: float | str | RowFunction, run: pd.DataFrame, column: str) -> bool:
    """Say whether a cost cannot be computed without this column."""
    if isinstance(cost, str) or callable(cost):
        try:
            costs_by(cost, run.drop(columns=column), False, "")
        except InputError:
            return True
    return False
