"""Runs a job on every chunk, in this thread, in other threads or in other processes. Results keep order."""

from __future__ import annotations

import hashlib
import os
import pickle
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from threading import Lock
from typing import Any, TypeAlias

from fastse.base.errors import FastSEError, InputError
from fastse.base.result_tables import Columns
from fastse.engine import options
from fastse.estimation.chunks import Scans
from fastse.estimation.prepared import PreparedEstimator

Job: TypeAlias = Callable[[PreparedEstimator, Scans], Columns]

# Each worker gets this many chunks ahead, so that a slow chunk does not leave the others idle.
_IN_FLIGHT = 3
_ESTIMATORS_KEPT = 4  # by each worker process


class Workers:
    """Threads that share the estimator. Without an executor, the calling thread does the work."""

    def __init__(self, estimator: PreparedEstimator, executor: Any = None, count: int = 1) -> None:
        self._estimator, self._executor, self._count = estimator, executor, count

    def map(self, job: Job, chunks: Iterable[Scans]) -> Generator[Columns, None, None]:
        """A chunk is taken from `chunks` only as an earlier result is consumed, which bounds the memory."""
        if self._executor is None:
            yield from map(partial(job, self._estimator), chunks)
            return
        pending: deque[tuple[Future[Any], Scans]] = deque()
        try:
            for chunk in chunks:
                pending.append((self._submit(job, chunk), chunk))
                if len(pending) >= _IN_FLIGHT * self._count:
                    yield self._take(job, pending)
            while pending:
                yield self._take(job, pending)
        except _lost_workers() as error:
            raise FastSEError(f"the batch was given up, as its workers were lost: {error}") from error
        finally:
            for future, _ in pending:
                future.cancel()

    def _submit(self, job: Job, chunk: Scans) -> Future[Any]:
        return self._executor.submit(job, self._estimator, chunk)

    def _take(self, job: Job, pending: deque[tuple[Future[Any], Scans]]) -> Columns:
        return pending.popleft()[0].result()


class _Processes(Workers):
    """Worker processes. Each caches the estimator that it has planned, and a chunk names it by a key.

    An executor cannot address a particular worker. So the first chunks, one for each worker, carry the
    pickled estimator. A worker that got none of them returns None, and its chunk is sent again with the
    estimator.
    """

    def __init__(self, estimator: PreparedEstimator, executor: Any, count: int) -> None:
        super().__init__(estimator, executor, count)
        self._pickled = pickle.dumps(estimator)
        self._key, self._copies_to_send = hashlib.sha256(self._pickled).hexdigest(), count

    def _submit(self, job: Job, chunk: Scans) -> Future[Any]:
        pickled = self._pickled if self._copies_to_send else None
        self._copies_to_send = max(self._copies_to_send - 1, 0)
        return self._send(_run, job, self._key, pickled, chunk)

    def _send(self, *call: Any) -> Future[Any]:
        return self._executor.submit(*call)

    def _take(self, job: Job, pending: deque[tuple[Future[Any], Scans]]) -> Columns:
        while (columns := pending[0][0].result()) is None:
            for place, (future, chunk) in enumerate(list(pending)):
                if future.done() and future.result() is None:
                    pending[place] = self._send(_run, job, self._key, self._pickled, chunk), chunk
        pending.popleft()
        return columns


class _Cluster(_Processes):
    """Dask's workers. Dask can address each of them, and reruns the chunks of one that dies."""

    def __init__(self, estimator: PreparedEstimator, client: Any, count: int) -> None:
        super().__init__(estimator, client, count)
        # A worker that does not answer now will ask for the estimator if it comes back.
        for address, answer in client.run(_receive, self._key, self._pickled, on_error="return").items():
            if answer is not None and not isinstance(answer, OSError):  # it would hang on a chunk
                raise FastSEError(f"the worker at {address} needs this version of fastse: {answer}")
        self._copies_to_send = 0

    def _send(self, *call: Any) -> Future[Any]:
        return self._executor.submit(*call, pure=False)


@contextmanager
def worker_pool(estimator: PreparedEstimator, workers: int | None, executor: Any = None) -> Iterator[Workers]:
    """Start threads of our own, or use the caller's executor, which is left running."""
    count = None if workers is None else options.whole("workers", workers)
    dask = sys.modules.get("distributed")  # whoever has a client has imported it
    if dask and isinstance(executor, dask.Client):
        yield _Cluster(estimator, executor, count or sum(executor.nthreads().values()) or _cores())
    elif isinstance(executor, Executor):
        kind = Workers if isinstance(executor, ThreadPoolExecutor) else _Processes
        yield kind(estimator, executor, count or getattr(executor, "_max_workers", None) or _cores())
    elif executor is not None:
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client, not {type(executor).__name__}"
        )
    elif count is None or count == 1:
        yield Workers(estimator)
    else:
        threads = ThreadPoolExecutor(count, "fastse")
        try:
            yield Workers(estimator, threads, count)
        finally:
            threads.shutdown(cancel_futures=True)


def _cores() -> int:
    return os.cpu_count() or 1


def _lost_workers() -> tuple[type[Exception], ...]:
    dask = sys.modules.get("distributed")
    of_dask = (dask.KilledWorker, dask.comm.CommClosedError) if dask else ()
    return (BrokenExecutor, CancelledError, *of_dask)


# The rest of this module runs in the worker processes.


class _CachedEstimator:
    """An estimator, planned by the first thread that needs it."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled, self._lock = pickled, Lock()
        self._estimator: PreparedEstimator | None = None

    def estimator(self) -> PreparedEstimator:
        with self._lock:
            if self._estimator is None:
                self._estimator, self._pickled = pickle.loads(self._pickled), b""
            return self._estimator


_cache: dict[str, _CachedEstimator] = {}


def _receive(key: str, pickled: bytes) -> None:
    _cache.setdefault(key, _CachedEstimator(pickled))
    for old in list(_cache)[:-_ESTIMATORS_KEPT]:
        _cache.pop(old, None)


def _run(job: Job, key: str, pickled: bytes | None, chunk: Scans) -> Columns | None:
    if pickled is not None:
        _receive(key, pickled)
    cached = _cache.get(key)
    return job(cached.estimator(), chunk) if cached else None
