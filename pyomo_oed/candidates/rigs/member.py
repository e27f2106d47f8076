"""One rig's space within a union, and one rig's runs within a design."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...arrays import Array, Ids, Rows
from ...criteria.minorant import Minorant
from ...criteria.objective import Objective
from ...design.design import Design, Proof
from ...design.options import Options
from ...spaces.budget import Budget
from ...tables.rig_frames import RIG, joined, part_of
from ..space import DesignSpace


@dataclass(frozen=True)
class Embedding:
    """Where the columns of a rig's rows stand among those of all rigs."""

    columns: Ids
    #: The number of columns of all rigs.
    width: int

    def widened(self, rows: Array, height: int = 0) -> Array:
        """Return a rig's rows with zeros in the other columns, and with rows of zeros up to this `height`."""
        *leading, own_height, _ = rows.shape
        wide = np.zeros((*leading, max(height, own_height), self.width))
        wide[..., :own_height, self.columns] = rows
        return wide

    def restricted(self, minorant: Minorant) -> Minorant:
        """Return the same sensitivity function, for the rig's own rows."""
        return replace(minorant, roots={scenario: root[self.columns] for scenario, root in minorant.roots.items()})


@dataclass(frozen=True)
class Member:
    """A rig's own space, whose rows have only the columns of its own parameters."""

    name: str
    space: DesignSpace
    embedding: Embedding
    #: Maps the user's budgets to the same ones for this rig's candidates.
    budgets: Callable[[Sequence[Budget]], tuple[Budget, ...]]

    def options(self, options: Options) -> Options:
        """Return the options of a call as this rig's space takes them."""
        initial = options.initial
        if initial is not None:
            initial = part_of(initial, self.name) if (initial[RIG] == self.name).any() else None
        return replace(options, budgets=self.budgets(options.budgets), initial=initial)


@dataclass(frozen=True)
class Portion:
    """One rig's runs in a design."""

    #: As the rig's own space describes them.
    support: pd.DataFrame
    #: With the columns of all rigs.
    rows: Rows
    #: Shares of the runs of all rigs.
    weights: Array
    #: Its part of the mean cost of a run, under each budget.
    spent: Array
    counts: Array | None = None

    @property
    def share(self) -> float:
        return float(self.weights.sum())

    def scaled_to(self, share: float) -> Portion:
        """Return the same experiments in the same proportions, as another share of all runs."""
        factor = share / self.share
        return Portion(self.support, self.rows, factor * self.weights, factor * self.spent)


def stacked_rows(parts: Sequence[Rows]) -> Rows:
    """Return the points of all parts, each padded with zeros to as many rows as the tallest has."""
    height = max(rows.shape[2] for rows in parts)
    return np.concatenate([np.pad(rows, [(0, 0), (0, 0), (0, height - rows.shape[2]), (0, 0)]) for rows in parts])


def value_of(portions: Mapping[str, Portion], objective: Objective) -> float:
    """Return the value of the design that these portions make."""
    parts = portions.values()
    return objective.value(
        stacked_rows([part.rows for part in parts]), np.concatenate([part.weights for part in parts])
    )


def as_design(portions: Mapping[str, Portion], objective: Objective, proof: Proof) -> Design[pd.DataFrame]:
    """Return the design that these portions make, one rig after another."""
    parts = list(portions.values())
    counts = [part.counts for part in parts if part.counts is not None]
    return Design(
        support=joined({name: part.support for name, part in portions.items()}),
        rows=stacked_rows([part.rows for part in parts]),
        weights=np.concatenate([part.weights for part in parts]),
        value=value_of(portions, objective),
        proof=proof,
        counts=np.concatenate(counts) if counts else None,
        spent=np.sum([part.spent for part in parts], axis=0),
    )
