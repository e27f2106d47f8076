"""Computing all chunks of a job: here, on threads, on local processes, or on a Dask cluster."""

from __future__ import annotations

import logging
import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import cloudpickle

from .. import interrupt
from ..errors import ModelError, OEDError, whole_number
from ..progress import progress
from .job import Job
from .table import Chunk, Table

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

#: Starting worker processes takes a few seconds, so shorter sweeps stay in this one.
_WORTH_PROCESSES = 10.0
#: About a tenth of the work holds the GIL, so a long sweep on more cores than this uses processes.
_MOST_THREADS = 6

_worker_job: Job | None = None
#: A number of cores, a Dask client, or None for all cores.
Workers: TypeAlias = "int | Client | None"


def is_client(workers: Workers) -> TypeGuard[Client]:
    return hasattr(workers, "submit") and hasattr(workers, "scheduler_info")


def check_workers(workers: Workers) -> Workers:
    return workers if workers is None or is_client(workers) else whole_number(workers, "workers")


def packed(job: Job) -> bytes:
    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:
        raise ModelError(
            f"The model or its where= function cannot be sent to workers: {error}. Keep open files, locks "
            "and connections out of them, or pass workers=1."
        ) from None


def sweep(job: Job, workers: Workers) -> Table:
    with progress(int(job.edges[-1]), "sensitivities", "candidates") as advance:
        if is_client(workers):
            from .cluster import sweep_on_cluster

            return sweep_on_cluster(workers, packed(job), job.edges, advance)
        chunks = []
        for chunk in _chunks(job, workers):
            chunks.append(chunk)
            advance(len(chunk.status))
    return Table(sorted(chunks, key=lambda chunk: chunk.start), job.edges)


def _chunks(job: Job, workers: int | None) -> Iterator[Chunk]:
    import loky

    todo = list(range(len(job.edges) - 1))
    count = min(workers or loky.cpu_count(), len(todo))
    if count > 1 and job.model.threaded:
        yield from _on_threads(job, todo, count)
        workers = None  # What is left goes to processes only if that pays.
    if count > 1 and multiprocessing.current_process().daemon:
        logger.info("sweeping in one process, since a daemon process may not start others")
        count = 1
    payload = packed(job) if workers and count > 1 else None
    pace = [0.0]
    while todo and payload is None:
        started = time.perf_counter()
        yield job.chunk(todo.pop(0))
        pace.append(time.perf_counter() - started)
        # The lesser of two timings, since the first chunk pays for setting up.
        if count > 1 and len(todo) > 1 and min(pace[-2:]) * len(todo) > _WORTH_PROCESSES:
            try:
                payload = packed(job)
            except ModelError as error:
                logger.info("sweeping in one process: %s", error)
                count = 1
    if todo and payload is not None:
        yield from _on_processes(payload, todo, count)


def _completed(
    executor: Executor, function: Callable[[int], Chunk], todo: list[int], running: set[Future[Chunk]], most: int
) -> Iterator[Chunk]:
    """Keeps `most` chunks in flight until one is done."""
    while todo and len(running) < most:
        running.add(executor.submit(function, todo.pop(0)))
    # With a timeout, Ctrl-C gets through on Windows too.
    for future in wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done:
        running.remove(future)
        yield future.result()


def _on_threads(job: Job, todo: list[int], count: int) -> Iterator[Chunk]:
    """Takes chunks from `todo` as long as compiled code, which releases the GIL, does the work."""
    running: set[Future[Chunk]] = set()
    stop, started, total = interrupt.Stop(), time.perf_counter(), len(todo)

    def suitable() -> bool:
        done = total - len(todo) - len(running)
        remaining = (time.perf_counter() - started) * len(todo) / done if done >= count else 0.0
        return job.model.threaded and (count <= _MOST_THREADS or remaining < 4 * _WORTH_PROCESSES)

    with ThreadPoolExecutor(min(count, _MOST_THREADS)) as executor, stop:
        while running or (todo and suitable()):
            yield from _completed(executor, partial(stop.run, job.chunk), todo, running, (count + 1) * suitable())


def _start_worker(payload: bytes) -> None:
    global _worker_job
    interrupt.leave_to_parent()
    _worker_job = cloudpickle.loads(payload)


def _worker_chunk(number: int) -> Chunk:
    assert _worker_job is not None
    return _worker_job.chunk(number)


def _on_processes(payload: bytes, todo: list[int], count: int) -> Iterator[Chunk]:
    """loky starts fresh interpreters on every platform, and does not run the user's script again in them."""
    import loky

    one_thread = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
    executor = loky.ProcessPoolExecutor(count, initializer=_start_worker, initargs=(payload,), env=one_thread)
    running: set[Future[Chunk]] = set()
    try:
        while running or todo:
            yield from _completed(executor, _worker_chunk, todo, running, 2 * count)
    except loky.BrokenProcessPool as error:
        raise OEDError(
            "A worker process died, perhaps for lack of memory. With cache=folder, running again resumes "
            "from the finished chunks; workers=1 shows the model's own error, if it has one."
        ) from error
    finally:
        executor.shutdown(kill_workers=True)
