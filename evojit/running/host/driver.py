"""`minimize` for a Python objective: each free worker gets the next point."""

import concurrent.futures as futures
import contextlib
import heapq
import math
import os
import queue
import time
import warnings
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from evojit.running.call import Call, attach_result, warn_of_failures
from evojit.running.display.progress import compiling, front_status, progress_bar, value_status
from evojit.running.host.loop import Loop
from evojit.running.host.programs import evaluation_key
from evojit.running.objective import checked_outcome
from evojit.running.result import Result, Stop
from evojit.strategies.base import whole_number

Task = tuple[int, int]  # a run and a trial

_NONES = 10  # if the first evaluations all return None, the objective lacks a `return`
_POLL_SECONDS = 0.05  # between looks at the trials of another process
_WAKE_SECONDS = 1.0  # the longest wait for a worker, since on Windows Ctrl-C does not end one


def minimize_untraced(
    call: Call, executor: futures.Executor | None, workers: int | None, on_error: str
) -> Result:
    """Take all runs to their ends."""
    workers = None if workers is None else whole_number("workers", workers, 1)
    loop = Loop(call, is_owned=True)
    kernel = loop.programs.strategy.kernel
    if executor is not None and loop.in_step and call.num_runs * kernel.population_size == 1:
        message = f"{kernel.name} proposes one point at a time, so the executor has nothing to do in parallel"
        warnings.warn(f"{message}; for that, its Kernel needs `learn`", stacklevel=3)
    try:
        with loop.journal.owner() if loop.journal else contextlib.nullcontext() as owner:
            crew = _Crew(loop, executor, workers or _size_of(executor, loop.in_step), on_error, owner)
            stop = crew.work()
    except BaseException as error:
        if loop.journal:
            error.add_note(f"The work so far is saved in {loop.journal.path}; the same call resumes from it.")
        attach_result(error, loop.result)
        raise
    result = loop.result(stop)
    raised = f"the objective raised in {len(crew.errors):,} evaluations, which count as failed"
    warn_of_failures(result, *(f"{raised}; the first was {first}" for first in crew.errors[:1]))
    return result


class _Crew:
    """The workers of one call. Without an executor there is one, which is this thread."""

    def __init__(self, loop: Loop, executor: Any, size: float, on_error: str, owner: str | None) -> None:
        self._loop, self._call, self._executor, self._size = loop, loop.call, executor, size
        self._on_error, self._owner = on_error, owner
        self.errors: list[str] = []
        self._active: dict[futures.Future, Task] = {}
        self._done: queue.SimpleQueue[futures.Future] = queue.SimpleQueue()
        self._evaluated = self._nones = 0
        self._stop = Stop.UNFINISHED
        self._least = min(ledger.least for ledger in loop.ledgers)
        self._first_deadline: float | None = None
        # The run that has asked least goes next. One that has no point now rests until it is told a value.
        self._turns: list[tuple[int, int]] = []
        self._resting = set(range(loop.call.num_runs))
        self._ready: deque[Task] = deque()  # asked for, and not yet with a worker

    def work(self) -> Stop:
        """Evaluate until every run has ended, or else say what ended the search."""
        call, loop = self._call, self._loop
        done = sum(loop.spent(run) + ledger.told for run, ledger in enumerate(loop.ledgers))
        with progress_bar(call.progress, done, call.num_runs * call.budget, self._status) as move_bar:
            try:
                self._look_around()
                while self._step(move_bar):
                    pass
            except BaseException as error:
                # After an error the evaluations under way are worth waiting for, but not after Ctrl-C.
                self._wind_up(waits=isinstance(error, Exception))
                raise
            self._wind_up(waits=False)
        if self._nones == self._evaluated == sum(ledger.told for ledger in loop.ledgers) > 0:
            raise _lacks_return(self._nones)
        return self._stop

    def _status(self) -> str:
        if self._call.n_objectives > 1:
            return front_status(max(len(ledger.frontier().front) for ledger in self._loop.ledgers))
        return value_status(*self._call.signed([self._least]))

    def _step(self, move_bar: Callable[[int], object]) -> bool:
        """Give every free worker a point, take in one value, and tell whether there may be more."""
        call, loop = self._call, self._loop
        if self._first_deadline is not None and self._seconds_left() <= 0:
            self._stop = self._stop or Stop.TIMEOUT
            return False
        if not self._ready and self._has_room():
            with compiling(call.progress if self._first_deadline is None else False), loop.current():
                self._ask_ahead()
        self._first_deadline = self._first_deadline or time.monotonic() + call.timeout
        while self._ready and not self._stop and len(self._active) < self._size:
            self._submit(self._ready.popleft())
        if not self._active:
            if self._stop or not any(ledger.under_way for ledger in loop.ledgers):
                return not self._stop and self._has_room()
            time.sleep(_POLL_SECONDS)  # another process has the last trials, and may yet die
            self._look_around()
            return True
        try:
            future = self._done.get(timeout=min(max(self._seconds_left(), 0), _WAKE_SECONDS))
        except queue.Empty:
            return True
        # Without a callback, one turn at the journal's lock serves this value and the next point.
        self._note(future, asks_ahead=call.callback is None)
        move_bar(1)
        if self._nones == self._evaluated == _NONES and self._least == math.inf:
            raise _lacks_return(_NONES)
        if call.callback is not None and not self._stop and call.callback(loop.glance()):
            self._stop = Stop.CALLBACK
        return True

    def _seconds_left(self) -> float:
        """Compiling may use up a short timeout, so the first evaluation gets the whole of it to itself."""
        deadline = self._call.deadline if self._evaluated else self._first_deadline or math.inf
        return deadline - time.monotonic()

    def _look_around(self) -> None:
        """Give every run a turn, and take over the trials that no living process is evaluating."""
        loop = self._loop
        with loop.current():
            for run, ledger in enumerate(loop.ledgers):
                self._wake(run)
                for trial, owner in list(ledger.owners.items()):
                    if not (loop.journal and loop.journal.is_alive(owner)):
                        loop.claim(run, trial, self._owner)
                        self._ready.append((run, trial))

    def _wake(self, run: int) -> None:
        if run in self._resting:
            self._resting.remove(run)
            heapq.heappush(self._turns, (self._loop.ledgers[run].asked, run))

    def _has_room(self) -> bool:
        return bool(self._turns) and not self._stop and len(self._active) + len(self._ready) < self._size

    def _ask_ahead(self) -> None:
        """Find a trial for each free worker. It is called within the loop's `current`."""
        while self._has_room():
            run = heapq.heappop(self._turns)[1]
            self._resting.add(run)
            if (trial := self._loop.ask(run, self._owner)) is not None:
                self._wake(run)
                self._ready.append((run, trial))

    def _submit(self, task: Task) -> None:
        (run, trial), loop, objective = task, self._loop, self._call.objective
        if (point := loop.ledgers[run].under_way.get(trial)) is None:
            return  # told by another process meanwhile
        treedef, arrays, _ = self._call.per_run
        slices = [array[run] for array in arrays]
        data = treedef.unflatten([part.item() if isinstance(part, np.generic) else part for part in slices])
        keys = [evaluation_key(loop.keys[run], loop.spent(run) + trial)] if self._call.stochastic else []
        future = (self._executor or _InThisThread).submit(objective, loop.codec.labels(point), *data, *keys)
        self._active[future] = task
        future.add_done_callback(self._done.put)

    def _note(self, future: futures.Future, asks_ahead: bool = False) -> None:
        (run, trial), loop = self._active.pop(future), self._loop
        try:
            outcome = future.result()
            self._nones += outcome is None
        except Exception as error:
            is_the_executors = isinstance(error, futures.BrokenExecutor | futures.CancelledError)
            if self._on_error == "raise" or is_the_executors:
                raise
            self.errors.append("" if self.errors else f"{type(error).__name__}: {error}")
            outcome = None
        value, constraints = checked_outcome(outcome, loop.n_constraints, np, self._call.n_objectives)
        with loop.current():
            if trial in loop.ledgers[run].under_way:
                loop.tell(run, trial, (*value.ravel().tolist(), *constraints.tolist()))
            self._evaluated, self._least = self._evaluated + 1, min(self._least, loop.ledgers[run].least)
            self._wake(run)
            if asks_ahead and self._seconds_left() > 0:
                self._ask_ahead()

    def _wind_up(self, waits: bool) -> None:
        """Cancel what has not begun, and keep the values of the rest: all, or those that are there."""
        for future in [future for future in self._active if not future.cancel()]:
            if waits or future.done():
                with contextlib.suppress(Exception):  # a second fault must not hide the first
                    self._note(future)


class _InThisThread:
    @staticmethod
    def submit(function: Any, *arguments: Any) -> futures.Future:
        future: futures.Future = futures.Future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


def _size_of(executor: Any, in_step: bool) -> float:
    """The number of workers, which `concurrent.futures`, mpi4py and Dask each tell in a way of their own."""
    if executor is None:
        return 1
    size = getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None)
    if not size and hasattr(getattr(executor, "_client", None), "nthreads"):
        size = sum(executor._client.nthreads().values())
    if isinstance(size, int) and size > 0:
        return size
    if not in_step:
        size = os.cpu_count() or 1
        warnings.warn(
            f"the executor does not tell its size, so {size} points are kept under way; pass workers=",
            stacklevel=4,
        )
        return size
    return math.inf


def _lacks_return(count: int) -> ValueError:
    return ValueError(
        f"the objective returned None in each of its first {count} evaluations. None counts as a failed "
        "evaluation: does the objective lack a `return`?"
    )
