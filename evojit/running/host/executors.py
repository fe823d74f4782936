"""Where a Python objective is evaluated: in this thread, on an executor, or in processes of our own."""

import concurrent.futures as futures
import contextlib
import math
import os
import pickle
import time
import warnings
import weakref
from collections.abc import Callable
from typing import Any, Protocol


class WorkerDied(Exception):
    """A worker process of our own ended during a trial. It has been replaced."""


class Workers(Protocol):
    """The interface of the three places that evaluate the objective."""

    def submit(self, *arguments: Any) -> futures.Future:
        """Begin to evaluate `objective(*arguments)`, and return its future."""

    def started_at(self, future: futures.Future) -> float | None:
        """Return the `time.monotonic()` at which an evaluation began; None while it waits for a worker."""

    def stop(self, future: futures.Future) -> None:
        """End an evaluation, if that can be done."""


class InThisThread:
    """Evaluates the objective within `submit`, so every future is done by the time it is returned."""

    def __init__(self, objective: Callable[..., Any]) -> None:
        self._objective = objective
        self._started_at: float | None = None

    def submit(self, *arguments: Any) -> futures.Future:
        future: futures.Future = futures.Future()
        self._started_at = time.monotonic()
        try:
            future.set_result(self._objective(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future

    def started_at(self, future: futures.Future) -> float | None:
        return self._started_at

    def stop(self, future: futures.Future) -> None:
        pass


class OnExecutor:
    """Evaluates the objective on the user's executor.

    An evaluation that has begun there cannot be ended. It can only be *abandoned*: nobody waits for its
    outcome any more, but it keeps its worker.
    """

    def __init__(
        self, objective: Callable[..., Any], executor: futures.Executor, workers: int | None
    ) -> None:
        self._objective = objective
        self._executor = executor
        # The user's `workers` may be more than the executor reports, since a cluster may still be growing.
        self._n_workers = max(_reported_size(executor) or math.inf, workers or 0)
        self._started_at: weakref.WeakKeyDictionary[futures.Future, float] = weakref.WeakKeyDictionary()
        self._unfinished: dict[futures.Future, None] = {}  # in the order in which they were submitted
        self._abandoned: list[futures.Future] = []
        # Whether `running()` has been seen to be true for some future. For those of Dask it never is.
        self._reports_running = False

    def submit(self, *arguments: Any) -> futures.Future:
        self._warn_if_blocked()
        future = self._executor.submit(self._objective, *arguments)
        self._started_at[future] = time.monotonic()
        self._unfinished[future] = None
        future.add_done_callback(self._unfinished.pop)
        return future

    def started_at(self, future: futures.Future) -> float | None:
        """Estimate an evaluation's start, as when it was submitted or was last seen waiting for a worker."""
        if self._is_waiting(future):
            self._started_at[future] = time.monotonic()
            return None
        return self._started_at[future]

    def stop(self, future: futures.Future) -> None:
        """Cancel an evaluation that waits for a worker, and abandon any other.

        Dask would report a running one as cancelled, though it keeps its worker. So that is not even tried.
        """
        if self._is_waiting(future):
            future.cancel()
        else:
            self._abandoned.append(future)

    def _is_waiting(self, future: futures.Future) -> bool:
        """Return whether an evaluation waits for a worker.

        It does if its future says so, or if the evaluations before it take all the workers. Other threads
        remove futures from `_unfinished`, so that is copied before it is gone through.
        """
        if future.done():
            return False
        if not future.running():
            if not self._reports_running:
                self._reports_running = any(other.running() for other in list(self._unfinished))
            if self._reports_running:
                return True
        if len(self._unfinished) <= self._n_workers:
            return False
        return future in list(self._unfinished)[int(self._n_workers) :]

    def _warn_if_blocked(self) -> None:
        self._abandoned = [future for future in self._abandoned if not future.done()]
        if len(self._abandoned) >= self._n_workers:
            warnings.warn(
                "every worker of the executor is held by a trial that was abandoned at trial_timeout, so the "
                "search waits for one to end. With workers= and no executor, such trials are killed",
                RuntimeWarning,
                stacklevel=1,
            )

    def is_a_crash(self, error: BaseException) -> bool:
        """Return whether an error says that a worker died. Dask raises `KilledWorker` after several have."""
        return isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker"

    def is_a_pickling_error(self, error: BaseException) -> bool:
        """Return whether an error may come from pickling the objective, as a process pool does each time."""
        if isinstance(self._executor, futures.ThreadPoolExecutor):
            return False
        if isinstance(error, pickle.PicklingError):
            return True
        is_about_pickling = "pickle" in str(error).lower() or "local object" in str(error)
        return isinstance(error, AttributeError | TypeError) and is_about_pickling


def workers_for(
    objective: Callable[..., Any], executor: futures.Executor | None, count: int | None
) -> contextlib.AbstractContextManager[Workers]:
    """Choose the user's executor, or else our own processes if `count` is given, or else this thread."""
    if executor is not None:
        return contextlib.nullcontext(OnExecutor(objective, executor, count))
    if count is None:
        return contextlib.nullcontext(InThisThread(objective))
    from evojit.running.host.processes import WorkerProcesses  # here, to keep `import evojit` light

    return WorkerProcesses(objective, count)


def _reported_size(executor: Any) -> int | None:
    """Return an executor's number of workers. mpi4py, Python's own and Dask each report it in their way."""
    size = getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None)
    if not size and hasattr(getattr(executor, "_client", None), "nthreads"):
        size = sum(executor._client.nthreads().values())
    return size if isinstance(size, int) and size > 0 else None


def default_parallelism(executor: Any, in_generations: bool) -> float:
    """Return how many evaluations to keep under way if the user has not passed `workers=`."""
    if executor is None:
        return 1
    if size := _reported_size(executor):
        return size
    if in_generations:
        return math.inf  # a generation is the limit
    guess = os.cpu_count() or 1
    warnings.warn(
        f"the executor does not tell its size, so {guess} points are kept under way; pass workers=",
        stacklevel=4,
    )
    return guess
