"""Worker processes of our own, with real crashes and a shell script as the simulator."""

import os
import signal
import subprocess
import sys
import threading
import time
import traceback
import types
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from pathlib import Path

import cloudpickle
import psutil
import pytest

from evojit.running.host import processes, supervisor
from evojit.running.host.processes import WorkerDied, WorkerProcesses

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the simulator is a POSIX shell script")

PATIENCE = 60  # seconds, after which a test that hangs has failed
# It has a child, a grandchild and an orphan, and notes their process ids and its own.
SIMULATOR = """
sleep 600 & echo $! >> "$1"
sh -c 'sleep 600 & echo $! >> "$0"; wait' "$1" &
(sleep 600 & echo $! >> "$1")
echo $$ >> "$1"
wait
"""
NOTED_PROCESSES = 2 * 4 + 2  # two simulators, the worker and its supervisor


@pytest.fixture(scope="module", autouse=True)
def pickled_by_value():
    """Workers cannot import this module, so it is sent as a notebook's functions are."""
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    yield
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


@pytest.fixture(scope="module")
def pool():
    with WorkerProcesses(call, 2) as workers:
        yield workers


def call(function, *arguments):
    return function(*arguments)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def noted(path):
    return [int(line) for line in path.read_text().split()] if path.exists() else []


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def simulate(path, then):
    """Start two simulators, of which one leaves the session and, on Linux, the environment."""
    command = ["sh", "-c", SIMULATOR, "simulator", str(path)]
    environment = {"PATH": os.environ["PATH"]} if sys.platform == "linux" and then != "hang" else None
    path.write_text(f"{os.getpid()}\n{os.getppid()}\n")
    simulators = [
        subprocess.Popen(command),
        subprocess.Popen(command, start_new_session=True, env=environment),
    ]
    wait_until(lambda: len(noted(path)) == NOTED_PROCESSES)
    if then == "crash":
        os._exit(1)
    simulators[0].wait()


def start_simulation(workers, path, then="wait"):
    future = workers.submit(simulate, path, then)
    wait_until(lambda: len(noted(path)) == NOTED_PROCESSES)
    return future


def raise_(error):
    raise error


class TwoPartError(Exception):
    def __init__(self, code, text):
        super().__init__(f"{code}: {text}")


class Unloadable:
    def __init__(self, function, *arguments):
        self.recipe = (function, arguments)

    def __reduce__(self):
        return self.recipe


def segfault():
    import ctypes
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    ctypes.string_at(0)


def exit_beside_a_forked_child():
    if os.fork() == 0:  # it keeps all the worker's pipes open
        time.sleep(600)
    os._exit(4)


def test_workers_take_closures_and_import_no_jax(pool):
    offset = 3
    assert pool.submit(lambda label: label(1) + offset, lambda x: 2 * x).result(PATIENCE) == 5
    modules = pool.submit(lambda: set(sys.modules)).result(PATIENCE)
    assert not modules & {"evojit", "jax"}


def test_an_exception_keeps_its_type_and_traceback(pool):
    error = pool.submit(raise_, KeyError("mesh")).exception(PATIENCE)
    assert type(error) is KeyError
    assert "in raise_" in "".join(traceback.format_exception(error))


@pytest.mark.parametrize(
    ("function", "kind", "text"),
    [
        (lambda: raise_(ValueError("diverged", threading.Lock())), RuntimeError, "ValueError.*diverged"),
        (lambda: raise_(TwoPartError(7, "no mesh")), RuntimeError, "TwoPartError: 7: no mesh"),
        (lambda: raise_(BrokenExecutor("its own pool")), RuntimeError, "its own pool"),
        (lambda: sys.exit(2), RuntimeError, r"called sys.exit\(2\)"),
        (lambda: threading.Lock(), TypeError, "returned a lock that cannot be pickled"),
        (lambda: Unloadable(int, "x"), TypeError, "cannot be unpickled"),
    ],
)
def test_an_outcome_that_cannot_travel_fails_its_trial(pool, function, kind, text):
    with pytest.raises(kind, match=text) as raised:
        pool.submit(function).result(PATIENCE)
    assert type(raised.value) is kind


def test_what_cannot_be_pickled_is_refused_at_once(pool):
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"objective .* cannot be pickled.*lock"):
        WorkerProcesses(lambda: lock, 2)
    with pytest.raises(TypeError, match=r"label .* cannot be pickled.*lock"):
        pool.submit({"label": lock})


def test_a_label_that_cannot_be_loaded_is_no_failure_of_a_trial(pool):
    with pytest.raises(BrokenExecutor, match="cannot load a label"):
        pool.submit(Unloadable(int, "x")).result(PATIENCE)


@pytest.mark.parametrize(
    ("objective", "text"),
    [(Unloadable(__import__, "not_installed"), "not_installed"), (Unloadable(os._exit, 5), "exit code 5")],
)
def test_an_objective_that_cannot_be_loaded_breaks_the_workers(objective, text):
    with WorkerProcesses(objective, 1) as workers:
        for _ in range(2):
            with pytest.raises(BrokenExecutor, match=text):
                workers.submit().result(PATIENCE)


def test_workers_that_cannot_start_are_broken(monkeypatch):
    monkeypatch.setattr(supervisor, "start_script", lambda *_, **__: raise_(OSError("too many processes")))
    with WorkerProcesses(call, 2) as workers, pytest.raises(BrokenExecutor, match="too many processes"):
        workers.submit(int).result(PATIENCE)


def test_a_death_fails_only_its_own_trial(pool, tmp_path):
    gate = tmp_path / "gate"
    bystander = pool.submit(wait_until, gate.exists)
    for crash, cause in [(segfault, "ended by SIGSEGV"), (exit_beside_a_forked_child, "exit code 4")]:
        with pytest.raises(WorkerDied, match=cause):
            pool.submit(crash).result(PATIENCE)
    gate.touch()
    assert bystander.exception(PATIENCE) is None


def test_a_worker_keeps_its_objective_and_may_die_while_idle():
    calls = []
    with WorkerProcesses(lambda: (calls.append(1), len(calls), os.getpid())[1:], 1) as workers:
        workers.submit().result(PATIENCE)
        count, pid = workers.submit().result(PATIENCE)
        assert count == 2
        os.kill(pid, signal.SIGKILL)
        assert workers.submit().result(PATIENCE)[0] == 1


def test_all_workers_may_die_while_idle(tmp_path):
    def meet():
        (tmp_path / str(os.getpid())).touch()
        wait_until(lambda: len(list(tmp_path.iterdir())) == 3)
        return os.getpid()

    with WorkerProcesses(call, 3) as workers:
        futures = [workers.submit(meet) for _ in range(3)]
        for pid in [future.result(PATIENCE) for future in futures]:
            os.kill(pid, signal.SIGKILL)
        assert workers.submit(abs, -1).result(PATIENCE) == 1


def test_the_clock_starts_after_loading(tmp_path):
    gate = tmp_path / "gate"
    with WorkerProcesses(Unloadable(lambda: wait_until(gate.exists) or int), 1) as workers:
        stopped = workers.submit()
        workers.stop(stopped)
        assert isinstance(stopped.exception(0), WorkerDied)
        future = workers.submit("3")
        assert workers.started_at(future) is None
        opened_at = time.monotonic()
        gate.touch()
        assert future.result(PATIENCE) == 3
        assert opened_at <= workers.started_at(future) <= time.monotonic()
        workers.stop(future)
        assert workers.submit("4").result(PATIENCE) == 4


def test_an_objective_may_start_processes(pool):
    def objective():
        with ProcessPoolExecutor(1) as executor:
            return executor.submit(abs, -2).result()

    assert pool.submit(objective).result(PATIENCE) == 2


def test_a_stop_ends_the_simulator(pool, tmp_path):
    future = start_simulation(pool, tmp_path / "pids")
    pool.stop(future)
    assert isinstance(future.exception(0), WorkerDied)
    assert not any(map(psutil.pid_exists, noted(tmp_path / "pids")))


def test_a_crash_ends_the_simulator(pool, tmp_path):
    future = start_simulation(pool, tmp_path / "pids", then="crash")
    assert isinstance(future.exception(PATIENCE), WorkerDied)
    assert not any(map(psutil.pid_exists, noted(tmp_path / "pids")))


def test_a_killed_supervisor_ends_the_simulator(pool, tmp_path):
    future = start_simulation(pool, tmp_path / "pids", then="hang")
    os.kill(noted(tmp_path / "pids")[1], signal.SIGKILL)
    assert "SIGKILL" in str(future.exception(PATIENCE))
    assert not any(map(is_running, noted(tmp_path / "pids")))


def test_leaving_the_block_leaves_nothing_behind(tmp_path):
    threads = set(threading.enumerate())
    with WorkerProcesses(call, 2) as workers:
        future = start_simulation(workers, tmp_path / "pids")
        wait_until(lambda: len(workers._processes) == 2)
        supervisors = [process._supervisor.pid for process in workers._processes]
    assert future.done()
    assert not any(map(psutil.pid_exists, supervisors + noted(tmp_path / "pids")))
    assert set(threading.enumerate()) <= threads
    with pytest.raises(BrokenExecutor, match="shut down"):
        workers.submit(int)


# It has no `if __name__ == "__main__"` guard.
SCRIPT = """
import multiprocessing, os, subprocess, sys, time
import jax
from evojit.running.host.processes import WorkerProcesses

jax.config.update("jax_enable_x64", True)

def square(x):
    return x * x

def objective(simulator, path):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.map(square, [3]), os.environ["JAX_ENABLE_X64"])
    subprocess.run(["sh", "-c", simulator, "simulator", path], start_new_session=True)

with WorkerProcesses(objective, 1) as workers:
    workers.submit(*sys.argv[1:]).result()
"""


@pytest.mark.parametrize(("ending", "tracebacks"), [("SIGINT", 1), ("SIGKILL", 0)])
def test_the_end_of_a_script_ends_all_that_it_started(tmp_path, ending, tracebacks):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT)
    with subprocess.Popen(
        [sys.executable, script, SIMULATOR, tmp_path / "pids"],
        env=os.environ | {"PYTHONPATH": str(Path(processes.__file__).parents[3])},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as main:
        wait_until(lambda: len(noted(tmp_path / "pids")) == 4 or main.poll() is not None)
        descendants = psutil.Process(main.pid).children(recursive=True)
        os.killpg(main.pid, getattr(signal, ending))  # as a terminal does
        output, errors = main.communicate(timeout=PATIENCE)
    assert output == "[9] 1\n"
    assert errors.count("Traceback") == tracebacks
    wait_until(lambda: not any(is_running(process.pid) for process in descendants))


def test_an_objective_of_a_module_that_no_worker_could_import(monkeypatch):
    module = types.ModuleType("loaded_from_a_path")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec("def double(x): return 2 * x\ndef objective(f): return f(double(3))", vars(module))
    with WorkerProcesses(module.objective, 1) as workers:
        assert workers.submit(module.double).result() == 12
    assert module.__name__ not in cloudpickle.list_registry_pickle_by_value()
