"""The union of any sets of candidates, one for each rig.

The highest score in a union is the highest of those in its parts. So each rig solves its own violator problem, under
the one certificate, and a bound is proven exactly if each rig's is.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Array, Ids, Rows, largest
from ...criteria.conditional import conditional
from ...criteria.minorant import Minorant
from ...criteria.objective import Objective
from ...design.approximate.start import spanning_start
from ...design.budgets import limits_for
from ...design.candidate_set import CandidateSet, Start, ViolatorProblem, no_ids
from ...design.design import Certificate, Design
from ...design.exact.driver import Incumbent, Move
from ...design.limits import CostScale, Limits, roomiest
from ...design.options import Options
from ...design.scan import Scan
from ...errors import InfeasibleError
from ...sweep.table import Table
from ..blocks.expansion import BLOCK
from ..table import ListedSet
from .member import Member, Portion, as_design, stacked_rows

#: The search for the runs that leave most room in several budgets ends after this many rounds. It mostly needs two.
_MOST_ROUNDS = 50
#: The sensitivity function under which a scan ranks the candidates by their costs alone.
_NO_GAIN = Minorant(0.0, {})


class Part(NamedTuple):
    """One rig's candidates, under options that are `is_part`."""

    member: Member
    candidates: CandidateSet


class UnionSet(CandidateSet):
    """The candidates of all parts. They get their ids here as they are met."""

    def __init__(self, parts: Sequence[Part], options: Options) -> None:
        """Raise an InfeasibleError if no weights meet the limits."""
        self._parts = parts
        self._options = options
        self.is_exhaustive = all(part.candidates.is_exhaustive for part in parts)
        self.has_costly_search = any(part.candidates.has_costly_search for part in parts)
        #: For each id, the position of its part and its id there.
        self._origins = np.zeros((0, 2), int)
        self._ids: dict[tuple[int, int], int] = {}
        self._limits = self._first_limits()

    def _registered(self, position: int, own_ids: Ids) -> Ids:
        """Return the ids of these candidates of one part, and give the next ones to those that are new."""
        new = [(position, own) for own in dict.fromkeys(own_ids.tolist()) if (position, own) not in self._ids]
        self._ids.update(zip(new, range(len(self._ids), len(self._ids) + len(new))))
        self._origins = np.vstack([self._origins, np.array(new, int).reshape(-1, 2)])
        return np.array([self._ids[position, own] for own in own_ids.tolist()], int)

    def _by_part(self, ids: Ids) -> Iterator[tuple[Part, Ids, Ids]]:
        """Yield each part with the places of its candidates among the `ids`, and with its own ids of those."""
        positions, own_ids = self._origins[np.asarray(ids, int)].T
        for position, part in enumerate(self._parts):
            places = np.flatnonzero(positions == position)
            yield part, places, own_ids[places]

    @property
    def known(self) -> Ids:
        """All candidates that have been met."""
        return np.arange(len(self._origins))

    def _first_limits(self) -> Limits:
        """Return the limits on runs that can meet them if any can, by column generation on the budgets' slack."""
        options = self._options
        cap = options.max_weight or (options.most_repeats / (options.runs or 1) if options.max_repeats else 1.0)
        # These are more than a cap demands, so that there is room inside it.
        top = 2 * Limits(np.zeros((0, 0)), cap).least_support + 1 if cap < 1 else 0
        budgets = len(options.budgets)
        for position, part in enumerate(self._parts):
            if (anchor := part.candidates.limits.anchor) is not None:
                self._registered(position, np.flatnonzero(anchor))
        for multipliers in np.eye(budgets) if budgets else np.zeros((1, 0)):
            self._meet_cheapest(multipliers, top)
        for _ in range(_MOST_ROUNDS if budgets > 1 else 0):
            count = len(self.known)
            trial = limits_for(self.plain_costs(self.known), np.ones(count, bool), replace(options, is_part=True))
            _, _, prices = roomiest(replace(trial, cap=max(cap, 1 / count)), np.ones(count, bool))
            self._meet_cheapest(prices / trial.scale.units, top)
            if len(self.known) == count:
                break
        return limits_for(self.plain_costs(self.known), np.ones(len(self.known), bool), options)

    def _meet_cheapest(self, multipliers: Array, top: int) -> None:
        """Give ids to each part's runs with the least sum of their costs, each times its multiplier."""
        for position, (_, candidates) in enumerate(self._parts):
            certificate = Certificate(_NO_GAIN, multipliers * candidates.limits.scale.units)
            self._registered(position, candidates.scan(certificate, top).ids)

    @property
    def limits(self) -> Limits:
        return self._limits

    def rows(self, ids: Ids) -> Rows:
        parts = [(part, places, own) for part, places, own in self._by_part(ids) if len(own)]
        if not parts:
            return self.rows(self.known[:1])[:0]
        rows = stacked_rows([part.member.embedding.widened(part.candidates.rows(own)) for part, _, own in parts])
        return rows[np.argsort(np.concatenate([places for _, places, _ in parts]))]

    def plain_costs(self, ids: Ids) -> Array:
        """Return the costs in the user's units, with a row for each budget."""
        costs = np.zeros((len(self._options.budgets), len(ids)))
        for part, places, own in self._by_part(ids):
            if costs.size and len(own):
                costs[:, places] = part.candidates.limits.scale.costs(part.candidates.costs(own).T).T
        return costs

    def costs(self, ids: Ids) -> Array:
        costs = np.zeros((len(self._options.budgets), len(ids)))
        for part, places, own in self._by_part(ids):
            if costs.size and len(own):
                costs[:, places] = part.candidates.costs(own) * _ratios(part, self._limits.scale)[:, None]
        return costs

    def least_costs(self) -> dict[str, Array]:
        """Return, by rig, the least that one of its runs costs under each budget."""
        costs = self.plain_costs(self.known)
        return {part.member.name: costs[:, places].min(axis=1) for part, places, _ in self._by_part(self.known)}

    def start(self, objective: Objective) -> Start:
        start = spanning_start(self, objective, None)
        if not np.isfinite(objective.value(self.rows(start.working), np.ones(len(start.working)))):
            raise InfeasibleError("The rigs' runs, with these sensors and blocks, cannot estimate the parameters.")
        if not self._limits.capped:
            return start
        count = min(len(self.known), 2 * self._limits.least_support + 1)
        spread = np.linspace(0, len(self.known) - 1, count).astype(int)
        return Start(np.union1d(start.working, spread), start.spanning)

    def _restricted(self, certificate: Certificate, part: Part) -> Certificate:
        """Return the certificate that gives a part's candidates the same scores, in their own terms."""
        prices = certificate.prices
        if len(prices):
            prices = prices * _ratios(part, self._limits.scale)
        return Certificate(part.member.embedding.restricted(certificate.minorant), prices)

    def scan(self, certificate: Certificate, top: int = 0) -> Scan:
        return self._merged([part.candidates.scan(self._restricted(certificate, part), top) for part in self._parts])

    def search(self, problem: ViolatorProblem) -> Scan:
        scans = []
        for part, _, support in self._by_part(problem.support):
            certificate = self._restricted(problem.certificate, part)
            if not len(support):  # A local search needs a start, even on a rig that has no weight yet.
                support = part.candidates.scan(certificate).ids[:1]
            if part.candidates.is_exhaustive and not part.candidates.has_costly_search:
                scans.append(part.candidates.scan(certificate, problem.top))
            else:
                scans.append(part.candidates.search(replace(problem, certificate=certificate, support=support)))
        return self._merged(scans)

    def _merged(self, scans: Sequence[Scan]) -> Scan:
        """Return the scans of all parts as one."""
        ids = np.concatenate([self._registered(position, scan.ids) for position, scan in enumerate(scans)])
        scores = np.concatenate([scan.scores for scan in scans])
        order = largest(scores, len(scores)) if len(scores) else no_ids()
        return Scan(
            ids[order],
            scores[order],
            complete=all(scan.complete for scan in scans),
            scanned=sum(scan.scanned for scan in scans),
            unlisted=max(scan.unlisted for scan in scans),
        )

    def shortlist(self, options: Options) -> ListedSet:
        """Return all candidates that have been met as a finite set, with the same ids."""
        return ListedSet(Table.of_arrays(self.rows(self.known)), self.plain_costs(self.known), options)

    def moves(self, objective: Objective, optimum: Design[Ids], incumbent: Incumbent[Ids]) -> Iterator[Move[Ids]]:
        raise NotImplementedError("A plan on a union is sought rig by rig, by `Allocation`.")

    def describe(self, design: Design[Ids], objective: Objective) -> Design[pd.DataFrame]:
        return as_design(self.portions(design, objective), objective, design.proof)

    def portions(self, design: Design[Ids], objective: Objective) -> dict[str, Portion]:
        """Return each rig's runs. What they spend is without installing any sensors."""
        portions = {}
        for (member, candidates), places, own in self._by_part(design.support):
            if not len(own):
                continue
            share = design.weights[places].sum()
            weights = design.weights[places] / share
            others = np.delete(design.rows, places, axis=0), np.delete(design.weights, places)
            of_rig = conditional(objective, *others, share, member.embedding.columns)
            as_weights = Design(own, candidates.rows(own), weights, design.value, design.proof)
            described = candidates.describe(as_weights, of_rig)
            support = described.support.reset_index(drop=True)
            if member.space.block_size is not None and BLOCK not in support:  # Each block repeats one run.
                support = support.assign(**{BLOCK: np.arange(len(support))})
            weights = share * described.weights
            counts = None if design.counts is None else np.round(weights * design.counts.sum()).astype(int)
            rows = member.embedding.widened(described.rows)
            portions[member.name] = Portion(support, rows, weights, share * described.spent, counts)
        return portions


def _ratios(part: Part, scale: CostScale) -> Array:
    """Return a part's units of cost in those of the union. Both measure the costs from the same limits."""
    return np.asarray(part.candidates.limits.scale.units / scale.units)
