"""`minimize` for a Python objective: each free worker gets the next point."""

import concurrent.futures as futures
import contextlib
import functools
import math
import queue
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from evojit._jax.random import folded_in_on_host
from evojit.running.call import Call, attach_result, warn_of_failures
from evojit.running.display.progress import compiling, front_status, progress_bar, value_status
from evojit.running.host import attempts
from evojit.running.host.attempts import Verdict
from evojit.running.host.executors import OnExecutor, WorkerDied, Workers, size_of, workers_for
from evojit.running.host.failures import Failures, refund_a_broken_objective
from evojit.running.host.loop import Loop
from evojit.running.host.store import outcome_line
from evojit.running.host.tasks import Task, Tasks
from evojit.running.objective import checked_numbers, checked_outcome
from evojit.running.outcome import Outcome, checked_info
from evojit.running.result import Result, Stop
from evojit.running.stages.python_trial import run_trial
from evojit.running.stages.training import Staged
from evojit.storage import locks
from evojit.storage.trials import Line, TrialRecord, is_failure

_POLL_SECONDS = 0.05  # between looks at the trials of another process, or at one that has yet to begin
_WAKE_SECONDS = 1.0  # the longest wait for a worker, since on Windows Ctrl-C does not end one
_LONGEST_ERROR = 2000  # characters, that the journal keeps of one


class Evaluating(NamedTuple):
    """The arguments of `minimize` that say how a Python objective is evaluated."""

    executor: futures.Executor | None
    workers: int | None
    on_error: str
    trial_timeout: float  # seconds; inf if there is none

    @property
    def n_workers(self) -> int | None:
        """Only a process can be ended when a trial times out, so a timeout asks for at least one."""
        return self.workers or (1 if self.trial_timeout < math.inf else None)


def minimize_untraced(call: Call, evaluating: Evaluating) -> Result:
    """Take all runs to their ends."""
    objective = call.objective
    assert objective is not None
    if isinstance(objective, Staged):
        objective = functools.partial(run_trial, objective.begin, objective.advance, objective.stages)
    # Processes of our own start while the strategy compiles.
    with workers_for(objective, evaluating.executor, evaluating.n_workers) as workers:
        loop = Loop(call, in_minimize=True)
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
    warn_of_failures(result, *driver.failures.messages())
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
    """Hands the tasks of one call to its workers, and notes what comes back."""

    def __init__(
        self, loop: Loop, workers: Workers, size: float, evaluating: Evaluating, owner: str | None
    ) -> None:
        self._loop = loop
        self._call = loop.call
        self._workers = workers
        self._size = size
        self._evaluating = evaluating
        self._owner = owner
        self._tasks = Tasks(loop, owner)
        self.failures = Failures(loop.store)

        self._untold: dict[Task, float] = {}  # the tasks that this call has taken, and when
        self._active: dict[futures.Future, Task] = {}
        self._done: queue.SimpleQueue[tuple[futures.Future, float]] = queue.SimpleQueue()  # and when
        self._crashes: dict[Task, str] = {}  # the tasks that were under way when the executor broke

        self._interruption = Stop.UNFINISHED
        self._has_begun = False  # whether the wait for the compiler is over
        self._first_deadline = math.inf
        self._has_looked_since_the_last_value = False
        self._move_bar: Callable[[int], object] = lambda count: None

    def work(self) -> Stop:
        """Evaluate until every run has ended, or else say what ended the search."""
        call = self._call
        loop = self._loop
        if self._owner is not None:
            refund_a_broken_objective(loop.store, min(call.budget, call.layout.n_points))
        done = sum(map(loop.evaluations, range(call.num_runs)))
        with progress_bar(call.progress, done, call.num_runs * call.budget, self._status) as self._move_bar:
            try:
                self._tasks.look_around()
                while self._step():
                    pass
            except BaseException as error:
                self._wind_up(error)
                raise
            self._wind_up(None)
        self.failures.check_at_the_end()
        return self._interruption

    def _step(self) -> bool:
        """Give every free worker a task, take in one outcome, and tell whether there may be more."""
        if self._seconds_left() <= 0:
            self._interruption = self._interruption or Stop.TIMEOUT
            return False
        while not self._interruption and self._has_room() and (task := self._next_task()):
            self._begin(task)
        if self._active:
            self._take_an_outcome()
            return True
        return not self._interruption and self._wait_for_others()

    def _wait_for_others(self) -> bool:
        """With nothing of its own under way, look whether others have left work, or are still at it."""
        if any(history.pending for history in self._loop.histories):
            self._start_the_clock()
            time.sleep(_POLL_SECONDS)  # another process has the last trials, and may yet die
        elif self._has_looked_since_the_last_value or self._owner is None:
            return False
        self._tasks.look_around()
        self._has_looked_since_the_last_value = not any(history.pending for history in self._loop.histories)
        return True

    # Handing out tasks.

    def _has_room(self) -> bool:
        first_active = next(iter(self._active.values()), None)
        if first_active is not None and first_active.verdict is Verdict.EVALUATE_ALONE:
            return False
        return len(self._active) < self._size

    def _next_task(self) -> Task | None:
        with compiling(False if self._has_begun else self._call.progress):
            return self._tasks.next(is_alone=not self._active)

    def _begin(self, task: Task) -> None:
        if task.verdict is Verdict.GIVE_UP:
            self._lose(task, attempts.cause_of_giving_up(self._record_of(task)), None)
            return
        self._start_the_clock()
        self._untold[task] = time.monotonic()
        future = self._workers.submit(*self._arguments_of(task))
        self._active[future] = task
        future.add_done_callback(lambda done: self._done.put((done, time.monotonic())))

    def _arguments_of(self, task: Task) -> list[Any]:
        """What the workers' function gets: the objective's own arguments, or the last four of `run_trial`."""
        loop = self._loop
        stages = self._call.stages
        arguments = self._point_and_data(task)
        key = loop.key_of_trial(task.run, task.trial) if self._call.stochastic else None
        if stages is None:
            return arguments if key is None else [*arguments, key]
        keys = None if key is None else [folded_in_on_host(key, stage) for stage in range(stages + 1)]
        staged = loop.staged[task.run]
        return [staged.sign, staged.rungs(), arguments, keys]

    def _point_and_data(self, task: Task) -> list[Any]:
        """The point with its labels, and the run's data if there is any."""
        loop = self._loop
        params = loop.codec.labels(loop.histories[task.run].pending[task.trial].point)
        treedef, arrays, _ = self._call.per_run
        slices = [array[task.run] for array in arrays]
        data = treedef.unflatten([part.item() if isinstance(part, np.generic) else part for part in slices])
        return [params, *data]

    # Taking in outcomes.

    def _take_an_outcome(self) -> None:
        has_noted_one = self._note_next()
        if not has_noted_one:
            return
        self.failures.check_after_an_evaluation()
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
            self.failures.raised.append(_text_of(error))
            self._tell(task, self._failure(_text_of(error)) | {"fault": True}, seconds)
        else:
            tell = self._tell_returned if self._call.stages is None else self._tell_trained
            tell(task, returned, seconds)

    def _raise_unless_a_failure(self, task: Task, error: Exception) -> None:
        """An error counts as the point's failure only if the user says so, and the objective raised it."""
        executor = self._workers if isinstance(self._workers, OnExecutor) else None
        if executor is not None and executor.is_a_crash(error):
            self._crashes[task] = f"{attempts.CRASH} ({_text_of(error)})"
        is_the_executors = isinstance(error, futures.BrokenExecutor | futures.CancelledError)
        if is_the_executors or self._evaluating.on_error == "raise":
            raise error
        if (
            executor is not None
            and executor.is_a_sending_error(error)
            and not self.failures.has_ever_returned
        ):
            error.add_note(
                "The objective cannot be pickled for this executor, so no trial was spent. Define it at the "
                "top of a module, or pass workers= without an executor, which takes any function."
            )
            raise error

    def _tell_trained(self, task: Task, trained: tuple[list[float], Any, Any], seconds: float) -> None:
        """Tell what `run_trial` has returned, and keep the carry if the trial is now the best."""
        curve, last_outcome, carry = trained
        loop = self._loop
        previous_best = loop.histories[task.run].best_trial
        of_stages: Line = {"stages": len(curve), "curve": curve}
        has_failed = is_failure(curve[-1:], (), self._call.maximize)
        if len(curve) != self._call.stages and not has_failed:
            of_stages |= {"stopped": True, "forecast": loop.staged[task.run].forecast(curve)}
        self._tell_returned(task, last_outcome, seconds, of_stages)
        history = loop.histories[task.run]
        if carry is not None and history.best_point and history.best_trial == task.trial:
            loop.carries.pop((task.run, previous_best), None)
            loop.carries[task.run, task.trial] = carry

    def _tell_returned(
        self, task: Task, returned: Any, seconds: float, of_stages: Line | None = None
    ) -> None:
        def tell(outcome: Line) -> None:
            self._tell(task, outcome | (of_stages or {}), seconds)

        n_constraints = self._loop.n_constraints
        n_objectives = self._call.n_objectives
        if returned is None:
            self.failures.n_nones += 1
            tell(self._failure("the objective returned None") | {"fault": True})
            return
        if not isinstance(returned, Outcome):
            tell(outcome_line(*checked_outcome(returned, n_constraints, np, n_objectives)))
            return
        outcome = outcome_line(
            *checked_numbers(returned.value, returned.constraints, n_constraints, n_objectives)
        )
        try:
            if info := checked_info(returned.info):
                outcome["info"] = info
        finally:
            tell(outcome)  # even with faulty info, since the value may have been costly

    def _lose(self, task: Task, error: str, seconds: float | None) -> None:
        """A trial has failed by a crash or a hang."""
        self.failures.lost.append(error)
        is_fault = task.verdict is not Verdict.GIVE_UP  # which must never be refunded, and tried once more
        self._tell(task, self._failure(error) | {"fault": is_fault}, seconds)

    def _failure(self, error: str) -> Line:
        numbers = checked_outcome(None, self._loop.n_constraints, np, self._call.n_objectives)
        return outcome_line(*numbers) | {"error": error}

    def _tell(self, task: Task, outcome: Line, seconds: float | None) -> None:
        spent_before = self._loop.evaluations(task.run)
        self._loop.tell(task.run, task.trial, outcome, seconds)
        self._untold.pop(task, None)
        self.failures.n_evaluated += 1
        self._has_looked_since_the_last_value = False
        self._tasks.wake(task.run)
        self._move_bar(self._loop.evaluations(task.run) - spent_before)

    # The end.

    def _wind_up(self, error: BaseException | None) -> None:
        """Keep the values that can be had, and leave the other trials to the next call.

        After an error the evaluations under way are worth waiting for, but not after Ctrl-C. A second error
        must not hide the first.
        """
        is_interrupted = error is not None and not isinstance(error, Exception)
        try:
            self._cancel_the_waiting()
            self._collect(should_wait=isinstance(error, Exception))
        except KeyboardInterrupt:
            is_interrupted = True
            self._collect(should_wait=False)
            raise
        finally:
            for future in self._active:
                future.cancel()
            with contextlib.suppress(Exception):
                self._release(is_interrupted)

    def _cancel_the_waiting(self) -> None:
        for future in list(self._active):
            if self._workers.started_at(future) is None and not future.done():
                del self._active[future]
                self._workers.stop(future)

    def _collect(self, should_wait: bool) -> None:
        while self._active and (not self._done.empty() or (should_wait and self._seconds_left() > 0)):
            with contextlib.suppress(Exception):
                self._note_next()

    def _release(self, is_interrupted: bool) -> None:
        """Note of each trial that this call leaves pending whether it may have been the cause."""
        if self._owner is None:
            return
        for task, taken_at in self._untold.items():
            line: Line = {"type": "release", "run": task.run, "trial": task.trial}
            if error := self._blame(task, time.monotonic() - taken_at, is_interrupted):
                line["error"] = error
            self._loop.change(line)

    def _blame(self, task: Task, seconds: float, is_interrupted: bool) -> str | None:
        """Why an attempt counts against its trial; None if it does not."""
        if task in self._crashes:
            return self._crashes[task]
        if is_interrupted and attempts.seems_to_hang(seconds, self._loop.store.all_trials()):
            return attempts.INTERRUPT
        is_out_of_time = task in self._active.values() and self._seconds_left() <= 0
        if is_out_of_time and attempts.counts_at_timeout(self._record_of(task), seconds, self._call.timeout):
            return attempts.TIMEOUT
        return None

    # The rest.

    def _record_of(self, task: Task) -> TrialRecord:
        return self._loop.store.trials[task.run][task.trial]

    def _start_the_clock(self) -> None:
        if not self._has_begun:
            self._has_begun = True
            self._first_deadline = time.monotonic() + self._call.timeout

    def _seconds_left(self) -> float:
        """Compiling may use up a short timeout, so the first evaluation gets the whole of it to itself."""
        has_evaluated = self._has_begun and self.failures.n_evaluated > 0
        return (self._call.deadline if has_evaluated else self._first_deadline) - time.monotonic()

    def _status(self) -> str:
        loop = self._loop
        if self._call.n_objectives == 1:
            return value_status(*self._call.signed([min(history.least for history in loop.histories)]))
        fronts = [
            history.frontier(history.told_trials(), loop.programs.front_shape).front
            for history in loop.histories
        ]
        return front_status(max(map(len, fronts)))


def _text_of(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"[:_LONGEST_ERROR]
