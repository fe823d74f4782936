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
    """What evaluates the objective."""

    def submit(self, *arguments: Any) -> futures.Future:
        """The future of `objective(*arguments)`."""

    def started_at(self, future: futures.Future) -> float | None:
        """The `time.monotonic()` at which an evaluation began; None while it waits for a worker."""

    def stop(self, future: futures.Future) -> None:
        """End an evaluation, if that can be done."""


class InThisThread:
    """An evaluation is over when `submit` returns."""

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
    """The user's executor. An evaluation that has begun there cannot be ended, only abandoned."""

    def __init__(
        self, objective: Callable[..., Any], executor: futures.Executor, workers: int | None
    ) -> None:
        self._objective = objective
        self._executor = executor
        self._size = max(_told_size(executor) or math.inf, workers or 0)  # a cluster may still be growing
        self._started_at: weakref.WeakKeyDictionary[futures.Future, float] = weakref.WeakKeyDictionary()
        self._unfinished: dict[futures.Future, None] = {}  # in the order in which they were submitted
        self._abandoned: list[futures.Future] = []
        self._tells_what_runs = False  # Dask's futures never say that they are running

    def submit(self, *arguments: Any) -> futures.Future:
        self._warn_if_blocked()
        future = self._executor.submit(self._objective, *arguments)
        self._started_at[future] = time.monotonic()
        self._unfinished[future] = None
        future.add_done_callback(self._unfinished.pop)
        return future

    def started_at(self, future: futures.Future) -> float | None:
        """When it was submitted, or last seen waiting."""
        if self._is_waiting(future):
            self._started_at[future] = time.monotonic()
            return None
        return self._started_at[future]

    def stop(self, future: futures.Future) -> None:
        """Only a future that waits is cancelled. One of Dask would say that it was, and keep its worker."""
        if self._is_waiting(future):
            future.cancel()
        else:
            self._abandoned.append(future)

    def _is_waiting(self, future: futures.Future) -> bool:
        """Whether it waits for a worker: it says so itself, or those before it take all the workers."""
        if future.done():
            return False
        if not future.running():
            self._tells_what_runs = self._tells_what_runs or any(
                own.running() for own in list(self._unfinished)
            )
            if self._tells_what_runs:
                return True
        return len(self._unfinished) > self._size and future in list(self._unfinished)[int(self._size) :]

    def _warn_if_blocked(self) -> None:
        self._abandoned = [future for future in self._abandoned if not future.done()]
        if len(self._abandoned) >= self._size:
            warnings.warn(
                "every worker of the executor is held by a trial that was abandoned at trial_timeout, so the "
                "search waits for one to end. With workers= and no executor, such trials are killed",
                RuntimeWarning,
                stacklevel=1,
            )

    def is_a_crash(self, error: BaseException) -> bool:
        """Whether a worker has died. Dask has a class of its own for a task that has killed several."""
        return isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker"

    def is_a_sending_error(self, error: BaseException) -> bool:
        """Whether an error may come from pickling the objective, which a process pool does for each trial."""
        if isinstance(self._executor, futures.ThreadPoolExecutor):
            return False
        is_about_pickling = "pickle" in str(error).lower() or "local object" in str(error)
        return isinstance(error, pickle.PicklingError) or (
            isinstance(error, AttributeError | TypeError) and is_about_pickling
        )


def workers_for(
    objective: Callable[..., Any], executor: futures.Executor | None, count: int | None
) -> contextlib.AbstractContextManager[Workers]:
    """The user's executor, or else processes of our own if their `count` is given, or else this thread."""
    if executor is not None:
        return contextlib.nullcontext(OnExecutor(objective, executor, count))
    if count is None:
        return contextlib.nullcontext(InThisThread(objective))
    from evojit.running.host.processes import WorkerProcesses  # here, to keep `import evojit` light

    return WorkerProcesses(objective, count)


def _told_size(executor: Any) -> int | None:
    """The number of workers, which `concurrent.futures`, mpi4py and Dask each tell in a way of their own."""
    size = getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None)
    if not size and hasattr(getattr(executor, "_client", None), "nthreads"):
        size = sum(executor._client.nthreads().values())
    return size if isinstance(size, int) and size > 0 else None


def size_of(executor: Any, in_generations: bool) -> float:
    """How many evaluations to keep under way, if the user has not said."""
    if executor is None:
        return 1
    if size := _told_size(executor):
        return size
    if in_generations:
        return math.inf  # a generation is the limit
    guess = os.cpu_count() or 1
    warnings.warn(
        f"the executor does not tell its size, so {guess} points are kept under way; pass workers=",
        stacklevel=4,
    )
    return guess
