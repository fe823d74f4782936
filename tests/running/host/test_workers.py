"""Executors: threads, processes, Dask, and one that finishes in any order that a test likes."""

import functools
import multiprocessing
import operator
import os
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import evojit

from ..toy import assert_identical, local_search, minimize, python_bowl, streaming

in_python = functools.partial(minimize, jit=False, max_evaluations=61)


class Shuffling:
    """An executor whose `finish`, as the callback, ends one of the evaluations under way at random."""

    def __init__(self, seed):
        self.random, self.waiting, self.sizes, self.has_one = np.random.default_rng(seed), [], [], False

    def submit(self, function, *arguments):
        self.waiting.append((future := Future(), function(*arguments)))
        self.sizes.append(len(self.waiting))
        if not self.has_one:
            self.finish()
        return future

    def finish(self, result=None):
        self.has_one = bool(self.waiting)
        if self.waiting:
            future, value = self.waiting.pop(self.random.integers(len(self.waiting)))
            future.set_result(value)


def shuffled(call, seed, workers):
    executor = Shuffling(seed)
    return call(executor=executor, workers=workers, callback=executor.finish), executor


GRID = {"c": evojit.Categorical(3, shape=3), "n": evojit.Integer(0, 4)}
INITIAL = [{"x": [x, 1], "c": "b"} for x in (3, 1.5, 0)]


@pytest.mark.parametrize(
    "call",
    [
        functools.partial(in_python, python_bowl),
        functools.partial(in_python, python_bowl, num_runs=3, target=0.3, initial=INITIAL),
        functools.partial(in_python, lambda params: round(python_bowl(params))),
        functools.partial(
            in_python, lambda params, key: python_bowl(params) + key[0] / 2**32, stochastic=True
        ),
        functools.partial(
            evojit.minimize, lambda p: sum(p["c"]), GRID, max_evaluations=50, strategy=local_search, jit=False
        ),
    ],
    ids=["plain", "target", "ties", "stochastic", "repeats"],
)
def test_no_order_of_arrival_changes_a_named_strategys_result(call):
    alone = call()
    for seed, workers in enumerate([2, 3, 16]):
        result, executor = shuffled(call, seed, workers)
        assert 1 <= max(executor.sizes) <= workers
        assert_identical(result, alone)


@pytest.mark.parametrize("workers", [3, 9])
def test_a_free_worker_gets_a_new_point_at_once(workers):
    result, executor = shuffled(functools.partial(in_python, python_bowl, strategy=streaming), 0, workers)
    assert executor.sizes[workers:] == [workers - 1] * (61 - workers)  # one more has just finished
    assert len({(*x, c) for x, c in zip(*map(result.trials().get, "xc"), strict=True)}) == 61


def test_one_slow_evaluation_holds_up_no_other():
    first, others_done, calls = threading.Lock(), threading.Event(), []

    def objective(params):
        if first.acquire(blocking=False):
            assert others_done.wait(300)
        calls.append(params)
        if len(calls) == 60:
            others_done.set()
        return python_bowl(params)

    with ThreadPoolExecutor(2) as executor:
        assert in_python(objective, strategy=streaming, executor=executor).evaluations == 61


def test_a_timeout_does_not_wait_for_an_evaluation_that_hangs(tmp_path):
    release = threading.Event()
    with ThreadPoolExecutor(2) as executor:
        result = in_python(
            lambda params: release.wait(300), executor=executor, timeout=0.05, checkpoint=tmp_path
        )
        release.set()
    assert (result.evaluations, result.stop_reason) == (0, "timeout")
    assert_identical(in_python(python_bowl, checkpoint=tmp_path), in_python(python_bowl))


def test_an_executor_of_unknown_size_asks_for_workers():
    executor = Shuffling(0)
    with pytest.warns(UserWarning, match="pass workers="):
        in_python(python_bowl, strategy=streaming, executor=executor, callback=executor.finish)


def test_spawned_processes():
    objective, space = operator.itemgetter(0), (evojit.Real(), evojit.Categorical(2))
    call = functools.partial(
        evojit.minimize, objective, space, strategy=local_search, max_evaluations=20, jit=False
    )
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert_identical(call(executor=executor), call())


@pytest.mark.filterwarnings("error:the executor does not tell")
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    folder = str(tmp_path)

    def objective(params):
        with open(f"{folder}/calls", "a") as calls:
            calls.write(f"{os.getpid()}\n")
            is_due = calls.tell() > 100
        if is_due:
            try:
                os.mkdir(f"{folder}/killed")
                os._exit(1)
            except FileExistsError:
                pass
        return sum(x**2 for x in params["x"])

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": folder}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        result = in_python(objective, strategy=streaming, executor=client.get_executor())
    trials = result.trials()
    assert (tmp_path / "killed").exists() and len(set((tmp_path / "calls").read_text().split())) >= 2
    assert trials["value"] == [sum(x**2 for x in xs) for xs in trials["x"]]
    assert len(set(trials["value"])) == result.evaluations == 61
