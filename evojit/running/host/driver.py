"""`minimize` for a Python objective: each free worker gets the next point."""

import concurrent.futures as futures
import contextlib
import heapq
import itertools
import math
import queue
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from evojit.running.call import Call, attach_result, warn_of_failures
from evojit.running.display.progress import compiling, front_status, progress_bar, value_status
from evojit.running.host import attempts
from evojit.running.host.attempts import Verdict
from evojit.running.host.executors import OnExecutor, WorkerDied, Workers, size_of, workers_for
from evojit.running.host.loop import Loop
from evojit.running.host.programs import evaluation_key
from evojit.running.host.store import outcome_line
from evojit.running.objective import checked_numbers, checked_outcome
from evojit.running.outcome import Outcome, checked_info
from evojit.running.result import Result, Stop
from evojit.storage import locks
from evojit.storage.trials import Line, Status, TrialRecord

_NONES = 10  # if the first evaluations all return None, the objective lacks a `return`
_POLL_SECONDS = 0.05  # between looks at the trials of another process, or at one that has yet to begin
_WAKE_SECONDS = 1.0  # the longest wait for a worker, since on Windows Ctrl-C does not end one
_SECONDS_DIGITS = 6
_LONGEST_ERROR = 2000  # characters, that the journal keeps of one


class Evaluating(NamedTuple):
    """The arguments of `minimize` that say how a Python objective is evaluated."""

    executor: futures.Executor | None
    workers: int | None
    on_error: str
    trial_timeout: float  # seconds; inf if there is none

    @property
    def n_processes(self) -> int | None:
        """Of our own, if there is no executor. Only a process can be ended at a trial's timeout."""
        return self.workers or (1 if self.trial_timeout < math.inf else None)


class Task(NamedTuple):
    """A trial that this call evaluates."""

    run: int
    trial: int


def minimize_untraced(call: Call, evaluating: Evaluating) -> Result:
    """Take all runs to their ends."""
    assert call.objective is not None
    # Processes of our own start while the strategy compiles.
    with workers_for(call.objective, evaluating.executor, evaluating.n_processes) as workers:
        loop = Loop(call, is_owned=True)
        size = evaluating.workers or size_of(evaluating.executor, loop.in_generations)
        if evaluating.executor is not None or size > 1:
            _warn_unless_parallel(loop)
        try:
            with _as_owner(loop) as owner:
                driver = _Driver(loop, workers, size, evaluating, owner)
                interruption = driver.work()
        except BaseException as error:
            journal = loop.store.journal
            if journal is not None and journal.path.exists() and not journal.is_read_only:
                error.add_note(f"The work so far is saved in {journal.path}; the same call resumes from it.")
            attach_result(error, loop.result)
            raise
    result = loop.result(interruption)
    warn_of_failures(result, *driver.failure_messages())
    return result


def _as_owner(loop: Loop) -> contextlib.AbstractContextManager[str | None]:
    """A name by which other processes see that this one's trials are in good hands."""
    journal = loop.store.journal
    if journal is None or journal.is_read_only:
        return contextlib.nullcontext()
    return locks.owner(journal.path.parent)


def _warn_unless_parallel(loop: Loop) -> None:
    kernel = loop.programs.strategy.kernel
    if loop.in_generations and loop.call.num_runs * kernel.population_size == 1:
        warnings.warn(
            f"{kernel.name} proposes one point at a time, so the workers have nothing to do in parallel; "
            "for that, its Kernel needs `learn`",
            stacklevel=4,
        )


class _Driver:
    """Hands the trials of one call to its workers, and notes what comes back."""

    def __init__(
        self, loop: Loop, workers: Workers, size: float, evaluating: Evaluating, owner: str | None
    ) -> None:
        self._loop = loop
        self._call = loop.call
        self._workers = workers
        self._size = size
        self._evaluating = evaluating
        self._owner = owner

        self._own: dict[Task, float] = {}  # the trials that this call has taken and not told, and since when
        self._active: dict[futures.Future, Task] = {}
        self._abandoned: list[futures.Future] = []  # which may still hold a worker of the user's executor
        self._done: queue.SimpleQueue[tuple[futures.Future, float]] = queue.SimpleQueue()
        self._unfinished: deque[tuple[int, TrialRecord, Verdict]] = deque()  # of other calls, by their runs
        self._lone_task: Task | None = None  # one that no other may be evaluated beside
        self._crashes: dict[Task, str] = {}
        # The run that has asked least goes next. One that has no point now rests until it is told a value.
        self._turns: list[tuple[int, int]] = []
        self._resting = set(range(loop.call.num_runs))

        self._interruption = Stop.UNFINISHED
        self._first_deadline: float | None = None
        self._move_bar: Callable[[int], object] = lambda count: None
        self._n_evaluated = 0
        self._n_nones = 0
        self._raised: list[str] = []  # the errors of the objective that count as failures
        self._lost: list[str] = []  # the errors of the trials that crashed or hung
        self._has_warned_of_blocking = False

    def work(self) -> Stop:
        """Evaluate until every run has ended, or else say what ended the search."""
        call = self._call
        loop = self._loop
        self._refund_a_broken_objective()
        done = sum(loop.n_before(run) + history.n_told for run, history in enumerate(loop.histories))
        with progress_bar(call.progress, done, call.num_runs * call.budget, self._status) as self._move_bar:
            try:
                self._look_around()
                while self._step():
                    pass
            except BaseException as error:
                self._wind_up(error)
                raise
            self._wind_up(None)
        if self._n_nones == self._n_evaluated == sum(history.n_told for history in loop.histories) > 0:
            raise _lacks_return(self._n_nones)
        return self._interruption

    def failure_messages(self) -> Iterator[str]:
        """For the warning at the end."""
        if self._raised:
            counted = f"the objective raised in {len(self._raised):,} evaluations, which count as failed"
            yield f"{counted}; the first was {self._raised[0]}"
        if self._lost:
            counted = f"{len(self._lost):,} trials crashed or hung, and count as failed"
            yield f"{counted}; the first error was {self._lost[0]}"

    def _step(self) -> bool:
        """Give every free worker a point, take in one outcome, and tell whether there may be more."""
        if self._first_deadline is not None and self._seconds_left() <= 0:
            self._interruption = self._interruption or Stop.TIMEOUT
            return False
        while not self._interruption and self._has_room() and (task := self._next_task()):
            self._submit(task)
        if self._active:
            self._take_an_outcome()
            return True
        if self._interruption:
            return False
        has_more_to_give = bool(self._turns or self._unfinished)
        if not (has_more_to_give or any(history.under_way for history in self._loop.histories)):
            return False
        self._start_the_clock()
        if has_more_to_give:
            self._warn_of_blocking()
        time.sleep(_POLL_SECONDS)  # another process has the last trials, and may yet die
        self._look_around()
        return True

    # Handing out trials.

    def _has_room(self) -> bool:
        if self._abandoned:
            self._abandoned = [future for future in self._abandoned if not future.done()]
        return self._lone_task not in self._own and len(self._active) + len(self._abandoned) < self._size

    def _next_task(self) -> Task | None:
        """An unfinished trial of another call, or else a new one of the run whose turn it is."""
        while self._unfinished:
            run, trial, verdict = self._unfinished[0]
            if verdict is Verdict.RETRY_ALONE and self._active:
                return None
            self._unfinished.popleft()
            if task := self._take_over(run, trial, verdict):
                return task
        while self._turns:
            _, run = heapq.heappop(self._turns)
            self._resting.add(run)
            with compiling(self._call.progress if self._first_deadline is None else False):
                number = self._loop.ask(run, self._owner)
            if number is not None:
                self._wake(run)
                return Task(run, number)
        return None

    def _take_over(self, run: int, trial: TrialRecord, verdict: Verdict) -> Task | None:
        """Claim an unfinished trial or give it up, unless another process has done so meanwhile."""
        store = self._loop.store
        task = Task(run, trial.id)
        with store.locked():
            if store.trials[run][trial.id] is not trial:
                return None
            if verdict is not Verdict.GIVE_UP:
                store.write([{"type": "claim", "run": run, "trial": trial.id, "owner": self._owner}])
                self._lone_task = task if verdict is Verdict.RETRY_ALONE else None
                return task
            self._lose(task, attempts.cause_of_giving_up(trial), None)
        return None

    def _submit(self, task: Task) -> None:
        loop = self._loop
        self._start_the_clock()
        self._own[task] = time.monotonic()
        point = loop.histories[task.run].under_way[task.trial].point
        treedef, arrays, _ = self._call.per_run
        slices = [array[task.run] for array in arrays]
        data = treedef.unflatten([part.item() if isinstance(part, np.generic) else part for part in slices])
        number = loop.n_before(task.run) + task.trial
        keys = [evaluation_key(loop.key(task.run), number)] if self._call.stochastic else []
        future = self._workers.submit(loop.codec.labels(point), *data, *keys)
        self._active[future] = task
        future.add_done_callback(lambda done: self._done.put((done, time.monotonic())))

    def _look_around(self) -> None:
        """Give every run a turn, and find the trials that no living process is evaluating."""
        store = self._loop.store
        store.refresh()
        pending = []
        for run, history in enumerate(store.histories):
            self._wake(run)
            pending += [(run, store.trials[run][trial]) for trial in history.under_way]
        owners = {trial.owner for _, trial in pending}
        living = {
            name for name in owners if store.journal and locks.is_alive(store.journal.path.parent, name)
        }
        orphans = [(run, trial) for run, trial in pending if trial.owner not in living]
        records = [trial for _, trial in orphans]
        self._unfinished = deque((run, trial, attempts.verdict_on(trial, records)) for run, trial in orphans)

    def _wake(self, run: int) -> None:
        if run in self._resting:
            self._resting.remove(run)
            heapq.heappush(self._turns, (self._loop.histories[run].n_spent, run))

    # Taking in outcomes.

    def _take_an_outcome(self) -> None:
        """Wait a while for an evaluation to end, or to run out of time."""
        has_noted = self._note_next()
        if not has_noted:
            return
        has_only_nones = self._n_nones == self._n_evaluated == _NONES
        if has_only_nones and not any(history.best_point for history in self._loop.histories):
            raise _lacks_return(_NONES)
        if len(self._raised) == self._n_evaluated == attempts.RAISES_OF_A_BROKEN_OBJECTIVE:
            self._warn_of_a_broken_objective()
        callback = self._call.callback
        if callback is not None and not self._interruption and callback(self._loop.glance()):
            self._interruption = Stop.CALLBACK

    def _note_next(self) -> bool:
        """Note one evaluation that ends soon or is overdue, and say whether there was one."""
        due, seconds_to_go = self._first_due()
        if due is not None and seconds_to_go <= 0:
            self._time_out(due)
            return True
        try:
            wait = max(min(self._seconds_left(), seconds_to_go, _WAKE_SECONDS), 0)
            future, ended_at = self._done.get(timeout=wait)
        except queue.Empty:
            return False
        if future not in self._active:  # it was abandoned
            return False
        self._note(future, ended_at)
        return True

    def _first_due(self) -> tuple[futures.Future | None, float]:
        """The evaluation that reaches the trial timeout first, and the seconds until it must be looked at."""
        limit = self._evaluating.trial_timeout
        if limit == math.inf:
            return None, math.inf
        starts = {future: self._workers.started_at(future) for future in self._active if not future.done()}
        begun = {future: start for future, start in starts.items() if start is not None}
        first = min(begun, key=begun.__getitem__, default=None)
        seconds_to_go = math.inf if first is None else begun[first] + limit - time.monotonic()
        return first, min(seconds_to_go, _POLL_SECONDS) if len(begun) < len(starts) else seconds_to_go

    def _time_out(self, future: futures.Future) -> None:
        task = self._active.pop(future)
        self._workers.stop(future)
        self._abandoned.append(future)
        limit = self._evaluating.trial_timeout
        self._lose(task, f"TimeoutError: it had not finished after trial_timeout={limit:g} seconds", limit)

    def _note(self, future: futures.Future, ended_at: float) -> None:
        """Tell what an evaluation came to, or raise what it did."""
        task = self._active.pop(future)
        seconds = max(ended_at - (self._workers.started_at(future) or ended_at), 0.0)
        try:
            returned = future.result()
        except WorkerDied as error:
            self._lose(task, _text_of(error), seconds)
        except Exception as error:
            self._raise_unless_a_failure(task, error)
            self._raised.append(_text_of(error))
            self._tell(task, self._failure(_text_of(error)) | {"raised": True}, seconds)
        else:
            self._n_nones += returned is None
            self._tell_returned(task, returned, seconds)

    def _raise_unless_a_failure(self, task: Task, error: Exception) -> None:
        """An error counts as the point's failure only if the user says so, and the objective raised it."""
        is_on_executor = isinstance(self._workers, OnExecutor)
        # Dask has a class of its own for a task that has killed several workers.
        if is_on_executor and (
            isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker"
        ):
            self._crashes[task] = f"{attempts.CRASH} ({_text_of(error)})"
        if self._evaluating.on_error == "raise" or isinstance(
            error, futures.BrokenExecutor | futures.CancelledError
        ):
            raise error
        has_ever_returned = self._n_evaluated > len(self._raised) + len(self._lost)
        if (
            isinstance(self._workers, OnExecutor)
            and self._workers.is_a_sending_error(error)
            and not has_ever_returned
        ):
            error.add_note(
                "The objective cannot be pickled for this executor, so no trial was spent. Define it at the "
                "top of a module, or pass workers= without an executor, which takes any function."
            )
            raise error

    def _tell_returned(self, task: Task, returned: Any, seconds: float) -> None:
        n_constraints = self._loop.n_constraints
        n_objectives = self._call.n_objectives
        if not isinstance(returned, Outcome):
            self._tell(
                task, outcome_line(*checked_outcome(returned, n_constraints, np, n_objectives)), seconds
            )
            return
        outcome = outcome_line(
            *checked_numbers(returned.value, returned.constraints, n_constraints, n_objectives)
        )
        try:
            if info := checked_info(returned.info):
                outcome["info"] = info
        finally:
            self._tell(task, outcome, seconds)  # even with faulty info, since the value may have been costly

    def _lose(self, task: Task, error: str, seconds: float | None) -> None:
        """A trial has failed by a crash or a hang."""
        self._lost.append(error)
        self._tell(task, self._failure(error), seconds)

    def _failure(self, error: str) -> Line:
        numbers = checked_outcome(None, self._loop.n_constraints, np, self._call.n_objectives)
        return outcome_line(*numbers) | {"error": error}

    def _tell(self, task: Task, outcome: Line, seconds: float | None) -> None:
        if seconds is not None:
            outcome["seconds"] = round(seconds, _SECONDS_DIGITS)
        self._loop.tell(task.run, task.trial, outcome)
        self._own.pop(task, None)
        self._n_evaluated += 1
        self._wake(task.run)
        self._move_bar(1)

    # The end.

    def _wind_up(self, error: BaseException | None) -> None:
        """Keep the values that can be had, and leave the other trials to the next call.

        After an error the evaluations under way are worth waiting for, but not after Ctrl-C. A second fault
        must not hide the first.
        """
        waits = isinstance(error, Exception)
        for future in list(self._active):
            if self._workers.started_at(future) is None and not future.done():
                self._own[self._active.pop(future)] = math.inf  # it has not begun
                self._workers.stop(future)
        while self._active and (not self._done.empty() or (waits and self._seconds_left() > 0)):
            with contextlib.suppress(Exception):
                self._note_next()
        for future in self._active:
            future.cancel()
        with contextlib.suppress(Exception):
            self._release(is_interrupted=error is not None and not waits)

    def _release(self, is_interrupted: bool) -> None:
        """Note of each trial that this call leaves unfinished whether it may have been the cause."""
        for task, since in self._own.items():
            seconds = time.monotonic() - since
            trial = self._loop.store.trials[task.run][task.trial]
            is_out_of_time = task in self._active.values() and self._seconds_left() <= 0
            line: Line = {"type": "release", "run": task.run, "trial": task.trial}
            if task in self._crashes:
                line["error"] = self._crashes[task]
            elif is_interrupted and attempts.seems_to_hang(seconds, self._all_trials()):
                line["error"] = attempts.INTERRUPT
            elif is_out_of_time and attempts.counts_at_timeout(trial, seconds, self._call.timeout):
                line["error"] = attempts.TIMEOUT
            if self._owner is not None:
                self._loop.change(line)

    # The objective that always raises.

    def _refund_a_broken_objective(self) -> None:
        """Give back the budget that an earlier call spent on nothing but exceptions."""
        store = self._loop.store
        with store.locked():
            if self._owner is None or not self._has_only_raised():
                return
            lines: list[Line] = [
                {"type": "withdraw", "run": run, "trial": trial.id}
                for run, trials in enumerate(store.trials)
                for trial in trials
                if trial.status == Status.FAILED
            ]
            store.write(lines)

    def _has_only_raised(self) -> bool:
        most_trials = min(self._call.budget, self._call.layout.n_points)
        return attempts.has_only_raised(self._all_trials(), most_trials)

    def _warn_of_a_broken_objective(self) -> None:
        if self._has_only_raised():
            refund = " If it goes on like this, the next call gets this budget back." if self._owner else ""
            warnings.warn(
                f"the objective has raised in every one of its first {len(self._raised)} evaluations, which "
                f"count as failed; the first was {self._raised[0]}.{refund}",
                RuntimeWarning,
                stacklevel=1,
            )

    # The rest.

    def _all_trials(self) -> Iterator[TrialRecord]:
        return itertools.chain.from_iterable(self._loop.store.trials)

    def _start_the_clock(self) -> None:
        if self._first_deadline is None:
            self._first_deadline = time.monotonic() + self._call.timeout

    def _seconds_left(self) -> float:
        """Compiling may use up a short timeout, so the first evaluation gets the whole of it to itself."""
        deadline = self._call.deadline if self._n_evaluated else self._first_deadline or math.inf
        return deadline - time.monotonic()

    def _warn_of_blocking(self) -> None:
        if len(self._abandoned) >= self._size and not self._has_warned_of_blocking:
            self._has_warned_of_blocking = True
            warnings.warn(
                "every worker of the executor is held by a trial that was abandoned at trial_timeout, so the "
                "search waits for one to end. With workers= and no executor, such trials are killed",
                RuntimeWarning,
                stacklevel=1,
            )

    def _status(self) -> str:
        loop = self._loop
        if self._call.n_objectives == 1:
            return value_status(*self._call.signed([min(history.least for history in loop.histories)]))
        fronts = [
            history.frontier(history.rows(), loop.programs.front_shape).front for history in loop.histories
        ]
        return front_status(max(map(len, fronts)))


def _text_of(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"[:_LONGEST_ERROR]


def _lacks_return(count: int) -> ValueError:
    return ValueError(
        f"the objective returned None in each of its first {count} evaluations. None counts as a failed "
        "evaluation: does the objective lack a `return`?"
    )
