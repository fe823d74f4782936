"""Objectives that crash, hang or always raise, and what the next call does about them."""

import concurrent.futures as futures
import functools
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import psutil
import pytest

import evojit
from evojit.running.host import tasks

from ..toy import assert_identical, minimize, python_bowl, streaming

in_python = functools.partial(minimize, jit=False, max_evaluations=12)
BAD = {"x": [9.0, 9.0], "c": "a"}
GOOD = [{"x": [x, 1.0], "c": "b"} for x in (2.0, 3.0)]


def failures(result):
    columns = result.trials(details=True)
    assert "pending" not in columns["status"]
    return [(x, error) for x, error in zip(columns["x"], columns["error"], strict=True) if error]


@pytest.fixture
def hanging():
    """An objective that hangs at the bad point until the test ends."""
    release = threading.Event()
    yield lambda params: release.wait(300) if params == BAD else python_bowl(params)
    release.set()


@pytest.fixture
def threads():
    executor = futures.ThreadPoolExecutor(3)
    yield executor
    executor.shutdown(wait=False)


class Breaking:
    """Like a process pool: the bad point fails every future that is under way."""

    def __init__(self):
        self.is_broken = False

    def submit(self, function, params):
        future, self.is_broken = futures.Future(), self.is_broken or params == BAD
        if self.is_broken:
            future.set_exception(futures.BrokenExecutor("a process died"))
        else:
            future.set_result(function(params))
        return future


class LikeDask:
    """Its futures never say that they are running, and so can always be cancelled."""

    def __init__(self, executor):
        self.executor = executor

    def submit(self, function, *arguments):
        future = futures.Future()

        def finish(inner):
            if not future.cancelled():
                future.set_exception(inner.exception()) if inner.exception() else future.set_result(
                    inner.result()
                )

        self.executor.submit(function, *arguments).add_done_callback(finish)
        return future


def test_a_point_that_breaks_the_executor_twice_has_failed_and_takes_no_other_with_it(tmp_path):
    search = functools.partial(in_python, python_bowl, initial=[BAD, *GOOD], workers=3, checkpoint=tmp_path)
    for _ in range(2):
        with pytest.raises(futures.BrokenExecutor):
            search(executor=Breaking())
    with pytest.warns(RuntimeWarning, match="1 trials crashed or hung"):
        result = search(executor=Breaking())
    assert failures(result) == [
        (BAD["x"], "given up after 2 attempts: its worker died (BrokenExecutor: a process died)")
    ]
    assert result.evaluations == 12


@pytest.mark.parametrize(("workers", "deaths"), [(1, 2), (3, 3)])
def test_so_has_one_that_kills_the_whole_process(workers, deaths, threads, tmp_path):
    class Deferring:
        """A kill leaves the folder as it is when all workers have their points."""

        def __init__(self, folder):
            self.folder, self.waiting = folder, []

        def submit(self, function, params):
            future = futures.Future()
            self.waiting.append(params)
            if BAD not in self.waiting:
                future.set_result(function(params))
            else:
                shutil.copytree(self.folder, tmp_path / str(int(self.folder.name) + 1), dirs_exist_ok=True)
                future.set_exception(SystemExit())
            return future

    search = functools.partial(in_python, python_bowl, initial=[BAD, *GOOD], workers=workers)
    for death in range(deaths):
        with pytest.raises(SystemExit):
            search(executor=Deferring(tmp_path / str(death)), checkpoint=tmp_path / str(death))
    with pytest.warns(RuntimeWarning, match="ended without a word"):
        result = search(executor=Deferring(tmp_path / str(deaths)), checkpoint=tmp_path / str(deaths))
    assert [x for x, _ in failures(result)] == [BAD["x"]] and result.evaluations == 12


def test_so_has_one_that_outlasts_two_timeouts(hanging, threads, tmp_path):
    search = functools.partial(
        in_python, hanging, initial=[BAD], executor=threads, workers=1, checkpoint=tmp_path
    )
    assert [search(timeout=0.05).stop_reason for _ in range(2)] == ["timeout"] * 2
    with pytest.warns(RuntimeWarning, match="still running at the search's timeout"):
        assert search().evaluations == 12


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_errors_and_prompt_interruptions_never_count_against_a_point(error, tmp_path):
    def objective(params):
        raise error

    for _ in range(3):
        with pytest.raises(error):
            in_python(objective, checkpoint=tmp_path)
    assert_identical(in_python(python_bowl, checkpoint=tmp_path), in_python(python_bowl))


def test_an_interruption_of_a_hang_does(tmp_path, monkeypatch):
    def objective(params):
        if params == BAD:
            raise KeyboardInterrupt
        return python_bowl(params)

    monkeypatch.setattr(tasks, "_FIRST_HANG_SECONDS", 0.0)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            in_python(objective, initial=[BAD], checkpoint=tmp_path)
    with pytest.warns(RuntimeWarning, match="unusually long"):
        assert in_python(objective, initial=[BAD], checkpoint=tmp_path).evaluations == 12


@pytest.mark.parametrize("budget", [3, 12])
def test_an_objective_that_always_raises_is_warned_of_early_and_refunded(budget, tmp_path, recwarn):
    def broken(params):
        warnings_so_far.append(len(recwarn))
        return undefined  # noqa: F821

    warnings_so_far = []
    search = functools.partial(in_python, max_evaluations=budget, initial=GOOD, on_error="fail")
    search(broken, checkpoint=tmp_path)
    assert warnings_so_far == ([0] * 5 + [1] * 7)[:budget] and "NameError" in str(recwarn[0].message)
    mended = search(python_bowl, checkpoint=tmp_path)
    assert_identical(mended, search(python_bowl))
    assert evojit.read_trials(tmp_path)["status"] == ["done"] * budget


def test_an_objective_that_cannot_be_pickled_spends_no_trial(tmp_path):
    lock = threading.Lock()
    search = functools.partial(in_python, on_error="fail", checkpoint=tmp_path)
    with pytest.raises(TypeError, match="pickle"):
        search(lambda params: lock.locked(), workers=2)
    with (
        futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor,
        pytest.raises(Exception, match="no trial was spent"),
    ):
        search(lambda params: 0, executor=executor)
    assert_identical(search(python_bowl), in_python(python_bowl))


def test_an_error_does_not_wait_for_a_hang_beyond_the_timeout(hanging, threads):
    all_have_begun = threading.Barrier(3, timeout=300)

    def objective(params):
        all_have_begun.wait()
        return 1 / 0 if params == GOOD[0] else hanging(params)

    with pytest.raises(ZeroDivisionError) as raised:
        in_python(objective, initial=[BAD, *GOOD], executor=threads, timeout=0.5)
    assert raised.value.partial_result.trials(details=True)["status"][:2] == ["done", "pending"]


def test_after_an_error_evaluations_that_could_be_cancelled_are_kept(threads):
    has_raised = threading.Event()

    def objective(params):
        if params == BAD:
            has_raised.set()
            raise ZeroDivisionError
        has_raised.wait(300)
        time.sleep(0.1)
        return python_bowl(params)

    with pytest.raises(ZeroDivisionError) as raised:
        in_python(objective, initial=[*GOOD, BAD], executor=LikeDask(threads), workers=3)
    assert raised.value.partial_result.trials()["value"] == [1.0, 4.0]


@pytest.mark.parametrize("wrap", [lambda executor: executor, LikeDask])
def test_on_an_executor_a_trial_is_abandoned_at_its_timeout(wrap, hanging, threads):
    with pytest.warns(RuntimeWarning, match="crashed or hung"):
        result = in_python(hanging, initial=[BAD], executor=wrap(threads), workers=2, trial_timeout=1)
    assert failures(result) == [(BAD["x"], "TimeoutError: it had not finished after trial_timeout=1 seconds")]
    assert result.evaluations == 12


def test_our_own_workers_outlast_a_segfault_an_exit_and_a_simulator_that_hangs(tmp_path):
    pid_file = str(tmp_path / "simulator")
    hang = f"import os, time; open({pid_file!r}, 'w').write(str(os.getpid())); time.sleep(300)"

    def objective(params):  # a closure, which pickle would refuse as it does a function of a notebook
        if params["x"][0] == 7:
            os.kill(os.getpid(), signal.SIGSEGV)
        if params["x"][0] == 8:
            os._exit(3)
        if params["x"][0] == 9:
            subprocess.run([sys.executable, "-S", "-c", hang])
        return sum(x**2 for x in params["x"])

    initial = [{"x": [x, 0], "c": "a"} for x in (9, 7, 8)]
    with pytest.warns(RuntimeWarning, match="3 trials crashed or hung"):
        result = in_python(objective, initial=initial, strategy=streaming, workers=2, trial_timeout=3)
    errors = {x[0]: error for x, error in failures(result)}
    assert "SIGSEGV" in errors[7] and "exit code 3" in errors[8] and "trial_timeout=3" in errors[9]
    assert (len(errors), result.evaluations) == (3, 12)
    assert not psutil.pid_exists(int((tmp_path / "simulator").read_text()))


def test_an_objective_that_lacked_its_return_is_refunded(tmp_path):
    with pytest.raises(ValueError, match="lack a `return`"):
        in_python(lambda params: None, checkpoint=tmp_path)
    assert_identical(in_python(python_bowl, checkpoint=tmp_path), in_python(python_bowl))


def test_so_is_a_timeout_that_was_too_short_for_every_trial(hanging, tmp_path):
    search = functools.partial(in_python, max_evaluations=2, checkpoint=tmp_path)
    executor = futures.ThreadPoolExecutor(2)
    with pytest.warns(RuntimeWarning, match="2 trials crashed or hung"):
        search(lambda params: hanging(BAD), executor=executor, trial_timeout=0.01)
    executor.shutdown(wait=False)
    assert_identical(search(python_bowl), in_python(python_bowl, max_evaluations=2))


@pytest.mark.parametrize("wrap", [lambda executor: executor, LikeDask])
def test_a_trial_that_waits_behind_an_abandoned_one_does_not_time_out(wrap):
    def objective(params):
        time.sleep(0.6 * (params == BAD))
        return python_bowl(params)

    with futures.ThreadPoolExecutor(1) as one, pytest.warns(RuntimeWarning) as caught:
        executor = wrap(one)
        executor.num_workers = 1
        result = in_python(
            objective, initial=[BAD, *GOOD], max_evaluations=3, executor=executor, trial_timeout=0.25
        )
    assert [x for x, _ in failures(result)] == [BAD["x"]] and "every worker" in str(caught[0].message)
