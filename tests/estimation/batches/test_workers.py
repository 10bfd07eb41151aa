import multiprocessing
import os
import pickle
import signal
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import fastse
from fastse.cli import main
from fastse.estimation import chunks, workers
from fastse.estimation.chunks import Scans
from fastse.estimation.estimator import prepared_of


@pytest.fixture(scope="module", autouse=True)
def many_chunks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "_MOST_SCANS", 32)
        yield


@pytest.fixture(scope="module")
def values(noisy):
    values = noisy(300)
    values[::7, 20], values[40], values[70, 0] = np.nan, np.nan, np.inf
    return values


@pytest.fixture(scope="module")
def expected(estimator, values):
    return estimator.estimate_many(values)


def test_no_result_depends_on_the_threads(estimator, values, expected, assert_same):
    assert_same(estimator.estimate_many(values, workers=3), expected)
    with ThreadPoolExecutor(2) as threads:
        assert_same(estimator.estimate_many(values, executor=threads), expected)
        assert threads.submit(int).result() == 0


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("start", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_processes(start, estimator, values, expected, assert_same):
    with ProcessPoolExecutor(1 + (start == "fork"), multiprocessing.get_context(start)) as processes:
        assert_same(estimator.estimate_many(values, executor=processes), expected)


class TakingTurns(Executor):
    """Stands for processes, each with a memory of its own, that take the calls in turn."""

    def __init__(self, count, monkeypatch):
        self.memories, self.calls, self.monkeypatch = [{} for _ in range(count)], [], monkeypatch

    def submit(self, function, *arguments):
        self.monkeypatch.setattr(workers, "_cache", self.memories[len(self.calls) % len(self.memories)])
        self.calls.append(pickle.dumps(arguments))
        future = Future()
        future.set_result(function(*pickle.loads(self.calls[-1])))
        return future


def test_the_network_goes_to_each_worker_once(estimator, values, monkeypatch):
    pool, plans = TakingTurns(2, monkeypatch), []
    monkeypatch.setattr(
        fastse.estimation.estimator, "Plan", lambda *given: plans.append(1) or prepared_of(estimator).plan
    )
    estimator.estimate_many(values, executor=pool, workers=2)
    assert [b"ieee14" in call for call in pool.calls] == [True] * 2 + [False] * 8
    assert len(plans) == 2


def test_a_worker_that_missed_the_network_asks_for_it(estimator, values, expected, assert_same, monkeypatch):
    pool = TakingTurns(3, monkeypatch)
    assert_same(estimator.estimate_many(values, executor=pool, workers=1), expected)
    assert len(pool.calls) > 10


def test_only_a_few_chunks_are_in_flight(estimator, values):
    drawn = []
    work = (drawn.append(1) or chunk for chunk in Scans.given(values, None, 80).chunks())
    with workers.worker_pool(prepared_of(estimator), 2) as pool:
        ahead = [len(drawn) - done for done, _ in enumerate(pool.map(chunks.estimates, work))]
    assert (len(ahead), max(ahead)) == (10, 6)


def test_a_broken_pool_is_one_of_our_errors(estimator, values):
    with ThreadPoolExecutor(1, initializer=lambda: 1 / 0) as broken:  # noqa: SIM117
        with pytest.raises(fastse.FastSEError, match="workers were lost"):
            estimator.estimate_many(values, executor=broken)


@pytest.fixture(scope="module")
def client(expected):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", scheduler_port=0, dashboard_address=None
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_dask_loses_and_repeats_no_scan_when_a_worker_is_killed(
    client, estimator, values, expected, assert_same, monkeypatch, tmp_path, capsys
):
    victim, survivor = client.run(os.getpid).values()
    submit, sent, marker = client.submit, [], tmp_path / "busy"

    def stalling(function, *arguments):
        """The victim never ends a chunk, so it dies with work in hand."""
        if os.getpid() == victim:
            marker.touch()
            time.sleep(60)
        return function(*arguments)

    def submit_and_kill(*call, **options):
        sent.append(call)
        future = submit(stalling, *call, **options)
        if len(sent) == 6:
            deadline = time.monotonic() + 60
            while not marker.exists() and time.monotonic() < deadline:
                time.sleep(0.01)
            os.kill(victim, signal.SIGKILL)
        return future

    with monkeypatch.context() as patch:
        patch.setattr(client, "submit", submit_and_kill)
        assert_same(estimator.estimate_many(values, executor=client), expected)
    assert marker.exists()
    assert not any(recipe for *_, recipe, _ in sent[:6])
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) & {victim, survivor} == {survivor}

    # The same cluster, from the command line.
    fastse.write_measurements(fastse.simulate(expected.network, days=0.5), tmp_path / "series.csv")
    command = ["estimate", "ieee14", str(tmp_path / "series.csv"), "--json"]
    assert main(command) == 0
    here = capsys.readouterr().out
    assert main([*command, "--scheduler", client.scheduler.address]) == 0
    assert capsys.readouterr().out == here


def test_a_dask_worker_without_fastse_is_named(client, estimator, monkeypatch):
    monkeypatch.setattr(client, "run", lambda *_, **__: {"tcp://there": Exception("ModuleNotFoundError()")})
    with pytest.raises(fastse.FastSEError, match="tcp://there needs this version"):
        estimator.estimate_many(executor=client)
