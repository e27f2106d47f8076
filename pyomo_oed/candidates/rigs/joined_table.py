"""The Grids and tables of several rigs as one listed set, on which all that serves a table works unchanged."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from ...arrays import Array, Ids, Rows
from ...design.options import Options
from ...sweep.table import Chunk, InMemory, Table
from ...tables.rig_frames import joined, naming_rig
from ..table import ListedSet
from .member import Embedding, Member

T = TypeVar("T")


def _on_widened(
    function: Callable[..., T], embedding: Embedding, height: int, first: int, chunk: Chunk, *arguments: object
) -> T:
    """Call the function on a rig's chunk as the joined table has it, where the rig's ids begin at `first`."""
    stored = InMemory(embedding.widened(chunk.rows, height), chunk.stored.outputs)
    return function(replace(chunk, start=first + chunk.start, stored=stored), *arguments)


class JoinedTable(Table):
    """The rigs' tables one after another. Each chunk stays where it lives, and is widened only while it is read."""

    def __init__(self, members: Sequence[Member]) -> None:
        self._tables = [member.space.sensitivities.table for member in members]
        self._embeddings = [member.embedding for member in members]
        self._height = max(member.space.sensitivities.sample[1].shape[2] for member in members)
        #: The first id of each rig, and then the number of candidates.
        self.firsts = np.cumsum([0, *(table.size for table in self._tables)])
        chunks = [(rig, number) for rig, table in enumerate(self._tables) for number in range(table.chunk_count)]
        edges = [first + table.edges[:-1] for first, table in zip(self.firsts, self._tables)]
        super().__init__(chunks, np.concatenate([*edges, self.firsts[-1:]]))

    def map(
        self,
        function: Callable[..., T],
        *arguments: object,
        each: Array | None = None,
        chunks: Sequence[int] | None = None,
    ) -> Iterator[T]:
        chosen = self.chunks if chunks is None else [self.chunks[number] for number in chunks]
        for rig, table in enumerate(self._tables):
            if numbers := [number for owner, number in chosen if owner == rig]:
                first, end = self.firsts[rig : rig + 2].tolist()
                on_chunk = partial(_on_widened, function, self._embeddings[rig], self._height, first)
                of_rig = None if each is None else each[first:end]
                yield from table.map(on_chunk, *arguments, each=of_rig, chunks=numbers)

    def owners(self, ids: Ids) -> Ids:
        """Return the position of each candidate's rig."""
        return np.searchsorted(self.firsts, ids, side="right") - 1

    def rows(self, ids: Ids, scenarios: slice = slice(None)) -> Rows:
        ids = np.asarray(ids, int)
        owners = self.owners(ids)
        parts = [
            embedding.widened(table.rows(ids[owners == rig] - self.firsts[rig], scenarios), self._height)
            for rig, (table, embedding) in enumerate(zip(self._tables, self._embeddings))
        ]
        return np.concatenate(parts)[_places(owners)]


def _places(owners: Ids) -> Ids:
    """Return where each item stands once they have been sorted by their owners."""
    return np.argsort(np.argsort(owners, kind="stable"))


class JoinedTableSet(ListedSet):
    """All candidates of rigs that have a Grid or a table each."""

    def __init__(self, members: Sequence[Member], options: Options) -> None:
        self._members = members
        self._joined = JoinedTable(members)
        costs = []
        initial: list[int] = []
        for member, first in zip(members, self._joined.firsts.tolist()):
            sensitivities = member.space.sensitivities
            of_rig = member.options(options)
            with naming_rig(member.name):
                costs.append(sensitivities.costs(of_rig.budgets))
                matches = [] if of_rig.initial is None else sensitivities.ids_of(of_rig.initial, "initial=")
            initial += [first + candidate for match in matches for candidate in match]
        allowed = np.concatenate([member.space.sensitivities.allowed for member in members])
        start = None if options.initial is None else np.array(initial, int)
        super().__init__(self._joined, np.hstack(costs), options, allowed, start)

    def frame(self, ids: Ids) -> pd.DataFrame:
        owners = self._joined.owners(ids)
        frames = {
            member.name: member.space.sensitivities.candidates.frame(ids[owners == rig] - self._joined.firsts[rig])
            for rig, member in enumerate(self._members)
        }
        return joined(frames).iloc[_places(owners)].reset_index(drop=True)
