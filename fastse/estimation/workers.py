"""Running a job on every chunk: here, on threads, or in other processes. Results come back in order."""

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

_IN_FLIGHT = 3  # chunks a worker, so that none waits while an earlier chunk holds up the output
_ESTIMATORS_KEPT = 4  # in another process


class Workers:
    """Threads that share the estimator. With none, the caller does the work."""

    def __init__(self, estimator: PreparedEstimator, executor: Any = None, count: int = 1) -> None:
        self._estimator, self._executor, self._count = estimator, executor, count

    def map(self, job: Job, chunks: Iterable[Scans]) -> Generator[Columns, None, None]:
        """`chunks` is drawn on only as results are taken, which bounds the memory."""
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
    """Each keeps the estimator that it has planned, so a chunk names it by a key.

    An executor cannot address a worker. So the first chunks, one a worker, carry the estimator's recipe, and
    a worker that has missed them hands its chunk back to be sent again with it.
    """

    def __init__(self, estimator: PreparedEstimator, executor: Any, count: int) -> None:
        super().__init__(estimator, executor, count)
        self._recipe = pickle.dumps(estimator)
        self._key, self._unserved = hashlib.sha256(self._recipe).hexdigest(), count

    def _submit(self, job: Job, chunk: Scans) -> Future[Any]:
        recipe = self._recipe if self._unserved else None
        self._unserved = max(self._unserved - 1, 0)
        return self._send(_run, job, self._key, recipe, chunk)

    def _send(self, *call: Any) -> Future[Any]:
        return self._executor.submit(*call)

    def _take(self, job: Job, pending: deque[tuple[Future[Any], Scans]]) -> Columns:
        while (columns := pending[0][0].result()) is None:
            for place, (future, chunk) in enumerate(list(pending)):
                if future.done() and future.result() is None:
                    pending[place] = self._send(_run, job, self._key, self._recipe, chunk), chunk
        pending.popleft()
        return columns


class _Cluster(_Processes):
    """Dask can address its workers, and itself runs again the chunks of one that dies."""

    def __init__(self, estimator: PreparedEstimator, client: Any, count: int) -> None:
        super().__init__(estimator, client, count)
        # A worker that does not answer asks later, if it comes back.
        for address, answer in client.run(_receive, self._key, self._recipe, on_error="return").items():
            if answer is not None and not isinstance(answer, OSError):  # given a chunk, it would hang
                raise FastSEError(f"the worker at {address} needs this version of fastse: {answer}")
        self._unserved = 0

    def _send(self, *call: Any) -> Future[Any]:
        return self._executor.submit(*call, pure=False)


@contextmanager
def engaged(estimator: PreparedEstimator, workers: int | None, executor: Any = None) -> Iterator[Workers]:
    """Threads of our own, or the caller's executor, which is left running."""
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


# The rest runs in the other process.


class _Kept:
    """An estimator, planned by the first thread that needs it."""

    def __init__(self, recipe: bytes) -> None:
        self._recipe, self._lock = recipe, Lock()
        self._estimator: PreparedEstimator | None = None

    def estimator(self) -> PreparedEstimator:
        with self._lock:
            if self._estimator is None:
                self._estimator, self._recipe = pickle.loads(self._recipe), b""
            return self._estimator


_kept: dict[str, _Kept] = {}


def _receive(key: str, recipe: bytes) -> None:
    _kept.setdefault(key, _Kept(recipe))
    for old in list(_kept)[:-_ESTIMATORS_KEPT]:
        _kept.pop(old, None)


def _run(job: Job, key: str, recipe: bytes | None, chunk: Scans) -> Columns | None:
    if recipe is not None:
        _receive(key, recipe)
    kept = _kept.get(key)
    return job(kept.estimator(), chunk) if kept else None
