"""A table whose chunks stay on the workers of a Dask cluster."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import cloudpickle
from distributed import Client, Future, KilledWorker, as_completed

from ..arrays import Array
from ..errors import OEDError
from .job import Job
from .table import Chunk, Table

T = TypeVar("T")


class _Shipped:
    """The job as bytes, unpacked once on each worker thread: compiled models are not thread-safe."""

    def __init__(self, payload: bytes) -> None:
        self.payload = payload
        self._idle: list[Job] = []

    def __reduce__(self) -> tuple[object, ...]:
        return _Shipped, (self.payload,)

    def chunk(self, number: int) -> Chunk:
        try:
            job = self._idle.pop()
        except IndexError:
            job = cloudpickle.loads(self.payload)
        try:
            return job.chunk(number)
        finally:
            self._idle.append(job)


class _Held:
    """Tells Dask how large a chunk is, so that it moves work to the chunk and not the reverse."""

    def __init__(self, shipped: _Shipped, number: int) -> None:
        self.chunk = shipped.chunk(number)

    def __sizeof__(self) -> int:
        return int(self.chunk.rows.nbytes)


def _apply(function: bytes, held: _Held) -> object:
    call, arguments = cloudpickle.loads(function)
    return call(held.chunk, *arguments)


class ClusterTable(Table):
    def __init__(self, client: Client, futures: Sequence[Future], edges: Array, shipped: Future) -> None:
        super().__init__(futures, edges)
        # Holding `shipped` keeps the model on the workers, for chunks that must be recomputed.
        self._client, self._shipped = client, shipped

    def _run(self, function: Callable[..., T], calls: list[tuple[object, ...]]) -> Iterator[T]:
        if self._client.status != "running":
            raise OEDError("The Dask client that holds the sensitivities is closed. Solve before closing it.")
        packed = [cloudpickle.dumps((function, call[1:])) for call in calls]
        return iter(self._client.gather(self._client.map(_apply, packed, [call[0] for call in calls], pure=False)))


def sweep_on_cluster(client: Client, payload: bytes, edges: Array, advance: Callable[[int], object]) -> Table:
    # Tasks, not scattered data, so that Dask can rebuild the model and the chunks when a worker dies.
    pieces = [client.submit(bytes, payload[i : i + 2**22], pure=False) for i in range(0, len(payload), 2**22)]
    shipped = client.submit(_Shipped, client.submit(b"".join, pieces, pure=False), pure=False)
    name = f"sensitivities-{uuid.uuid4().hex}"
    futures = [client.submit(_Held, shipped, i, key=(name, i)) for i in range(len(edges) - 1)]
    try:
        for future in as_completed(futures):
            if future.status != "finished":
                future.result()
            advance(int(edges[future.key[1] + 1] - edges[future.key[1]]))
    except BaseException as error:
        client.cancel(futures)
        if isinstance(error, KilledWorker):
            raise OEDError(f"One chunk of candidates killed several workers in turn: {error}") from error
        raise
    return ClusterTable(client, futures, edges, shipped)
