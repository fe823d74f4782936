"""Worker processes of our own, which outlast an objective that crashes or hangs.

Loky starts the processes, and cloudpickle carries the objective to them. Loky's own pool would not do: one
death fails all its futures, and the children of a dead worker live on. So each worker (`worker.py`) has its
own pipe, a thread here that feeds and replaces it, and a process that cleans up after it (`supervisor.py`).
"""

import collections
import contextlib
import multiprocessing.connection
import multiprocessing.resource_tracker
import os
import pickle
import signal
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from typing import Any, NamedTuple, Self

import jax
from loky.backend import resource_tracker

from evojit.running.host import pickling, supervisor, worker
from evojit.running.host.executors import WorkerDied

# A worker may be killed by chance before it gets to its work. But this many deaths in a row have a cause.
_MAX_ATTEMPTS = 3
# Starting a process collects every child that has ended, which must not race with another thread's `join`.
_children_lock = threading.Lock()


class WorkersBroken(BrokenExecutor):
    """The workers cannot evaluate the objective at all. It is no failure of a trial."""


class WorkerTraceback(Exception):
    """The traceback in a worker, as the cause of the exception that was raised there."""


class _Evaluation(Future[Any]):
    """The future of one call of the objective."""

    def __init__(self, pickled_arguments: bytes) -> None:
        super().__init__()
        self.pickled_arguments = pickled_arguments
        self.process: _WorkerProcess | None = None  # the worker that has it now
        self.started_at: float | None = None
        self.attempts = 0  # how many workers it has been handed to
        self.is_stopped = False
        self.set_running_or_notify_cancel()


class WorkerProcesses:
    """`size` processes that evaluate an objective. They start at once, and end with the `with` block."""

    def __init__(self, objective: Callable[..., Any], size: int) -> None:
        if size < 1:
            raise ValueError(f"there must be at least one worker, but {size} were asked for")
        self._pickled_objective = pickling.pickled_objective(objective)
        # A script that turns on double precision expects it in its objective too.
        is_double_precision = jax.dtypes.canonicalize_dtype(float) == "float64"
        self._environment = {"JAX_ENABLE_X64": "1"} if is_double_precision else {}
        self._condition = threading.Condition()  # guards what follows, and the fields of the evaluations
        self._waiting: collections.deque[_Evaluation] = collections.deque()
        self._processes: set[_WorkerProcess] = set()
        self._refusal: WorkersBroken | None = None  # why no more evaluations are taken
        self._threads = [
            threading.Thread(target=self._keep_a_worker, name="evojit worker", daemon=True)
            for _ in range(size)
        ]
        try:
            for thread in self._threads:
                thread.start()
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._refuse(WorkersBroken("the worker processes have been shut down"))
        with self._condition:
            for process in self._processes:
                process.ask_to_end()
        for thread in self._threads:
            if thread.is_alive():
                thread.join()

    def submit(self, *arguments: Any) -> Future[Any]:
        """Return the future of `objective(*arguments)`. It cannot be cancelled, but `stop` ends it."""
        evaluation = _Evaluation(pickling.pickled_arguments(arguments))
        with self._condition:
            if self._refusal is not None:
                raise self._refusal
            self._waiting.append(evaluation)
            self._condition.notify()
        return evaluation

    def started_at(self, future: Future[Any]) -> float | None:
        """Return the `time.monotonic()` at which a worker called the objective, or None while none has."""
        assert isinstance(future, _Evaluation)
        return future.started_at

    def stop(self, future: Future[Any]) -> None:
        """End a future's worker with its descendants, and replace it.

        The future is done when this returns: with `WorkerDied`, unless its own outcome came first.
        """
        assert isinstance(future, _Evaluation)
        with self._condition:
            future.is_stopped = True
            if future.process is not None:
                future.process.ask_to_end()
            is_waiting = future in self._waiting
            if is_waiting:
                self._waiting.remove(future)
        if is_waiting:
            future.set_exception(WorkerDied("the evaluation was stopped before it began"))
        future.exception()  # which waits until it is done

    def _refuse(self, reason: WorkersBroken) -> None:
        """Take no more evaluations, and fail those that wait."""
        with self._condition:
            if self._refusal is None:
                self._refusal = reason
            refused = list(self._waiting)
            self._waiting.clear()
            self._condition.notify_all()
        for evaluation in refused:
            evaluation.set_exception(self._refusal)

    def _keep_a_worker(self) -> None:
        """Run one worker after another, until no more evaluations are taken."""
        failed_starts = 0
        try:
            while self._refusal is None:
                with self._new_process() as process:
                    if process.load(self._pickled_objective):
                        failed_starts = 0
                        self._feed(process)
                    else:
                        failed_starts += 1
                if failed_starts == _MAX_ATTEMPTS:
                    raise WorkersBroken(f"no worker gets as far as loading the objective: {process.end()}")
        except WorkersBroken as error:
            self._refuse(error)
        except BaseException as error:
            self._refuse(_with_cause(WorkersBroken(f"a worker process cannot be started: {error}"), error))

    @contextlib.contextmanager
    def _new_process(self) -> Iterator["_WorkerProcess"]:
        """Start a worker that `__exit__` can find, and make sure that it is gone after the `with` block."""
        process = _WorkerProcess(self._environment)
        try:
            with self._condition:
                self._processes.add(process)
                if self._refusal is not None:
                    process.ask_to_end()
            yield process
        finally:
            process.end()
            with self._condition:
                self._processes.discard(process)

    def _feed(self, process: "_WorkerProcess") -> None:
        """Hand evaluations to a worker for as long as it lives."""
        while not process.is_ending:
            with self._condition:
                self._condition.wait_for(lambda: self._waiting or self._refusal is not None)
                if self._refusal is not None:
                    return
                evaluation = self._waiting.popleft()
                evaluation.process = process
                evaluation.attempts += 1
            try:
                value = process.evaluate(evaluation)
            except BaseException as error:
                self._fail_or_retry(evaluation, error)
            else:
                with self._condition:
                    evaluation.process = None
                evaluation.set_result(value)

    def _fail_or_retry(self, evaluation: _Evaluation, error: BaseException) -> None:
        """Give an evaluation to another worker if its own had died while idle, and else fail it."""
        has_died_idle = isinstance(error, WorkerDied) and evaluation.started_at is None
        max_attempts = len(self._threads) + _MAX_ATTEMPTS  # all workers may have died while idle
        with self._condition:
            evaluation.process = None
            is_wanted = not evaluation.is_stopped and self._refusal is None
            if has_died_idle and is_wanted and evaluation.attempts < max_attempts:
                self._waiting.appendleft(evaluation)
                self._condition.notify()
                return
        if has_died_idle and self._refusal is not None:
            evaluation.set_exception(self._refusal)
        else:
            evaluation.set_exception(error)


class _Message(NamedTuple):
    """A message from a worker. `worker.py` lists the kinds, and "died" stands for one that never came."""

    kind: str
    content: Any


class _WorkerProcess:
    """One worker with its supervisor. Only one thread uses it, except that any may call `ask_to_end`."""

    def __init__(self, environment: dict[str, str]) -> None:
        self.is_ending = False
        self._cause_of_end: str | None = None
        self._control_lock = threading.Lock()
        self._tag = uuid.uuid4().hex  # marks the worker and all that it starts; see `supervisor.py`
        # The first pipe leads to the worker, and the second to its supervisor.
        self._trials, their_trials = multiprocessing.Pipe()
        self._control, their_control = multiprocessing.Pipe()
        arguments = {
            "worker_path": worker.__file__,
            "worker_run_name": worker.RUN_NAME,
            "trials": their_trials,
            "control": their_control,
            "tag": self._tag,
            "main_pid": os.getpid(),
        }
        with their_trials, their_control, _children_lock:
            _block_interrupts()
            # As a daemon, it does not keep a program from exiting that never leaves the `with` block.
            self._supervisor = supervisor.start_script(
                supervisor.__file__, supervisor.RUN_NAME, arguments, environment, is_daemon=True
            )

    def load(self, pickled_objective: bytes) -> bool:
        """Send the objective, and say whether the worker lived to load it."""
        answer = self._request(pickled_objective)
        if answer.kind == "unloadable":
            raise _unloadable("the objective", answer.content)
        return answer.kind == "ready"

    def evaluate(self, evaluation: _Evaluation) -> Any:
        """Have the worker call the objective, and return its value or raise its exception."""
        answer = self._request(evaluation.pickled_arguments)
        if answer.kind == "unloadable":
            raise _unloadable("a label of the space", answer.content)
        if answer.kind == "died":
            raise WorkerDied(self.end())
        evaluation.started_at = time.monotonic()
        outcome = self._receive()
        if outcome.kind == "died":
            raise WorkerDied(self.end())
        if outcome.kind == "raised":
            raise _with_cause(_rebuilt_exception(outcome.content), _traceback(outcome.content))
        try:
            return pickle.loads(outcome.content)
        except Exception as error:
            raise TypeError(f"the value that the objective returned cannot be unpickled: {error}") from error

    def ask_to_end(self) -> None:
        """Have the supervisor kill the worker and its descendants. It does not wait."""
        with self._control_lock, contextlib.suppress(OSError):
            if not self.is_ending:
                self.is_ending = True
                self._control.send(None)

    def end(self) -> str:
        """End the worker and its descendants, wait until they are gone, and say how the worker ended."""
        if self._cause_of_end is None:
            self.ask_to_end()
            self._cause_of_end = _cause_of_end(self._wait_for_exit_code())
            self._trials.close()
            self._control.close()
        return self._cause_of_end

    def _wait_for_exit_code(self) -> int | None:
        """Wait for the supervisor to end. Return the worker's exit code, or its own if it reported none."""
        multiprocessing.connection.wait([self._supervisor.sentinel])
        with _children_lock:
            self._supervisor.join()
        with contextlib.suppress(EOFError, OSError):
            if self._control.poll():
                return self._control.recv()
        supervisor.kill_descendants(self._tag)  # the supervisor itself was killed
        return self._supervisor.exitcode

    def _request(self, data: bytes) -> _Message:
        with contextlib.suppress(OSError):  # a death shows in the answer
            self._trials.send_bytes(data)
        return self._receive()

    def _receive(self) -> _Message:
        ready = multiprocessing.connection.wait([self._trials, self._supervisor.sentinel])
        with contextlib.suppress(EOFError, OSError):
            if self._trials in ready:
                return _Message(*self._trials.recv())
        return _Message("died", None)


def _block_interrupts() -> None:
    """Block SIGINT in this thread, and so in the supervisor that it starts.

    Ctrl-C reaches every process of the terminal. The supervisor unblocks it once it is out of that reach.
    """
    if sys.platform != "win32":
        # Loky would start these two helpers with its first process, and each unblocks the signal.
        multiprocessing.resource_tracker.ensure_running()
        resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])


def _cause_of_end(exit_code: int | None) -> str:
    if exit_code is None:
        return "the worker process ended"
    if exit_code >= 0:
        return f"the worker process ended with exit code {exit_code}"
    names = {member.value: member.name for member in signal.Signals}
    name = names.get(-exit_code, f"signal {-exit_code}")
    return f"the worker process was ended by {name}"


def _rebuilt_exception(description: dict[str, Any]) -> BaseException:
    """Unpickle the objective's exception. One that cannot stand for a failed trial becomes a RuntimeError."""
    try:
        error = pickle.loads(description["pickled"])
    except Exception:
        return RuntimeError(description["summary"])
    if isinstance(error, SystemExit):
        return RuntimeError(f"the objective called sys.exit({error.code!r})")
    # The objective may use a pool of its own, whose errors must not be mistaken for those of our workers.
    looks_like_ours = isinstance(error, BrokenExecutor | WorkerDied)
    if looks_like_ours or not isinstance(error, BaseException):
        return RuntimeError(description["summary"])
    return error


def _unloadable(what: str, description: dict[str, Any]) -> WorkersBroken:
    error = WorkersBroken(f"a worker process cannot load {what}: {description['summary']}")
    return _with_cause(error, _traceback(description))


def _traceback(description: dict[str, Any]) -> WorkerTraceback:
    return WorkerTraceback("\n" + description["traceback"])


def _with_cause(error: Any, cause: BaseException) -> Any:
    # An exception that is a frozen dataclass refuses a plain assignment.
    object.__setattr__(error, "__cause__", cause)
    return error
