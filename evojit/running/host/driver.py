"""`minimize` for a Python objective: it gives each free worker the next trial, and tells what comes back.

Several calls, in any processes, may work on one journal. Each holds its pending trials under the name of an
*owner*, by which the others can see whether it is still alive. `tasks.py` says what becomes of them if not.
"""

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
from evojit.running.call import Call
from evojit.running.display.progress import compiling, front_status, progress_bar, value_status
from evojit.running.host import tasks
from evojit.running.host.executors import OnExecutor, WorkerDied, Workers, default_parallelism, workers_for
from evojit.running.host.failures import FailureTally, refund_a_broken_objective
from evojit.running.host.loop import Loop
from evojit.running.host.store import outcome_line
from evojit.running.host.tasks import Task, TaskQueue, Verdict
from evojit.running.objective import checked_numbers, checked_outcome
from evojit.running.outcome import Outcome, checked_info
from evojit.running.reporting import attach_result, warn_of_failures
from evojit.running.result import Result, Stop
from evojit.running.stages.python_trial import run_trial
from evojit.running.stages.training import Staged
from evojit.storage import locks
from evojit.storage.trials import Line, TrialRecord, is_failure

# How often to check on the trials of another process, or on an evaluation that still waits for a worker.
_POLL_SECONDS = 0.05
# The longest single wait for an outcome, since on Windows Ctrl-C does not interrupt such a wait.
_LONGEST_WAIT_SECONDS = 1.0
_LONGEST_ERROR = 2000  # the characters of an error's text that the journal keeps


class Evaluating(NamedTuple):
    """The arguments of `minimize` that say how a Python objective is evaluated."""

    executor: futures.Executor | None
    workers: int | None
    on_error: str
    trial_timeout: float  # seconds; inf if there is none

    @property
    def n_workers(self) -> int | None:
        """The number of workers. A trial timeout asks for one at least, since only a process can be ended."""
        return self.workers or (1 if self.trial_timeout < math.inf else None)


def minimize_untraced(call: Call, evaluating: Evaluating) -> Result:
    """Take all runs of a call to their ends, and return their result."""
    objective = call.objective
    assert objective is not None
    if isinstance(objective, Staged):
        objective = functools.partial(run_trial, objective.begin, objective.advance, objective.stages)
    # Processes of our own start while the strategy compiles.
    with workers_for(objective, evaluating.executor, evaluating.n_workers) as workers:
        loop = Loop(call, in_minimize=True)
        parallelism = evaluating.workers or default_parallelism(evaluating.executor, loop.in_generations)
        if evaluating.executor is not None or parallelism > 1:
            _warn_unless_parallel(loop)
        try:
            with _as_owner(loop) as owner:
                driver = _Driver(loop, workers, parallelism, evaluating, owner)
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
    """Return a context that gives this call's name as an owner, or None without a journal to write to."""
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
    """Hands the tasks of one call to its workers, and tells the loop their outcomes.

    Args:
        parallelism: how many evaluations to keep under way.
    """

    def __init__(
        self, loop: Loop, workers: Workers, parallelism: float, evaluating: Evaluating, owner: str | None
    ) -> None:
        self._loop = loop
        self._call = loop.call
        self._workers = workers
        self._parallelism = parallelism
        self._evaluating = evaluating
        self._owner = owner
        self._tasks = TaskQueue(loop, owner)
        self.failures = FailureTally(loop.store)

        self._begun_at: dict[Task, float] = {}  # for each task that this call has begun and not yet told
        self._active: dict[futures.Future, Task] = {}  # the evaluations whose outcomes are awaited
        # The futures that are done, each with the time of its end. Other threads put them here.
        self._done: queue.SimpleQueue[tuple[futures.Future, float]] = queue.SimpleQueue()
        self._crash_errors: dict[Task, str] = {}  # for the tasks that were under way when the executor broke

        self._interruption = Stop.UNFINISHED  # this is 0, and so false, until the search is interrupted
        self._has_begun = False  # whether the first wait for the compiler is over
        self._first_deadline = math.inf  # see `_seconds_left`
        self._is_all_settled = False  # whether a rescan since the last outcome found no trial pending
        self._advance_bar: Callable[[int], object] = lambda count: None

    def work(self) -> Stop:
        """Evaluate until every run has ended. Return what interrupted the search, or `Stop.UNFINISHED`."""
        call = self._call
        loop = self._loop
        if self._owner is not None:
            refund_a_broken_objective(loop.store, min(call.budget, call.layout.n_points))
        n_done = sum(map(loop.evaluations, range(call.num_runs)))
        n_total = call.num_runs * call.budget
        with progress_bar(call.progress, n_done, n_total, self._status) as self._advance_bar:
            try:
                self._tasks.rescan()
                while self._step():
                    pass
            except BaseException as error:
                self._wind_up(error)
                raise
            self._wind_up(None)
        self.failures.check_at_the_end()
        return self._interruption

    def _step(self) -> bool:
        """Give every free worker a task, and take in one outcome. Return whether there may be more to do."""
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
        """Check on other processes while this call has nothing under way. Return whether to go on.

        They may have the last trials and yet die, or have told values from which new trials follow.
        """
        if self._has_pending_trials():
            self._start_the_clock()
            time.sleep(_POLL_SECONDS)
        elif self._is_all_settled or self._owner is None:
            return False
        self._tasks.rescan()
        self._is_all_settled = not self._has_pending_trials()
        return True

    def _has_pending_trials(self) -> bool:
        return any(history.pending for history in self._loop.histories)

    # Handing out tasks.

    def _has_room(self) -> bool:
        """Return whether another evaluation may begin. None may beside a task that must be alone."""
        first_active = next(iter(self._active.values()), None)
        if first_active is not None and first_active.verdict is Verdict.EVALUATE_ALONE:
            return False
        return len(self._active) < self._parallelism

    def _next_task(self) -> Task | None:
        # The user is told that the strategy is compiling only while the first task is awaited.
        progress = False if self._has_begun else self._call.progress
        with compiling(progress):
            return self._tasks.next(is_alone=not self._active)

    def _begin(self, task: Task) -> None:
        if task.verdict is Verdict.GIVE_UP:
            self._tell_crash_or_hang(task, tasks.cause_of_giving_up(self._record_of(task)), None)
            return
        self._start_the_clock()
        self._begun_at[task] = time.monotonic()
        future = self._workers.submit(*self._arguments_of(task))
        self._active[future] = task
        future.add_done_callback(lambda done: self._done.put((done, time.monotonic())))

    def _arguments_of(self, task: Task) -> list[Any]:
        """Return the objective's arguments or, for a staged training, the last four of `run_trial`."""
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
        """Return the task's point with its labels, followed by the run's `per_run` data if there is any."""
        loop = self._loop
        params = loop.codec.labels(loop.histories[task.run].pending[task.trial].point)
        per_run = self._call.per_run
        slices = [array[task.run] for array in per_run.arrays]
        leaves = [part.item() if isinstance(part, np.generic) else part for part in slices]
        return [params, *per_run.treedef.unflatten(leaves)]

    # Taking in outcomes.

    def _take_an_outcome(self) -> None:
        """Wait for one outcome. If it comes, check the failures so far, and call the user's callback."""
        has_told_one = self._wait_and_tell_one()
        if not has_told_one:
            return
        self.failures.check_after_an_evaluation()
        callback = self._call.callback
        if callback is not None and not self._interruption and callback(self._loop.interim_result()):
            self._interruption = Stop.CALLBACK

    def _wait_and_tell_one(self) -> bool:
        """Tell one evaluation that has timed out, or that ends soon. Return whether there was one."""
        oldest, seconds_to_check = self._next_trial_timeout()
        if oldest is not None and seconds_to_check <= 0:
            self._time_out(oldest)
            return True
        try:
            seconds_to_wait = max(min(self._seconds_left(), seconds_to_check, _LONGEST_WAIT_SECONDS), 0)
            future, ended_at = self._done.get(timeout=seconds_to_wait)
        except queue.Empty:
            return False
        if future not in self._active:  # it was abandoned
            return False
        self._tell_future(future, ended_at)
        return True

    def _next_trial_timeout(self) -> tuple[futures.Future | None, float]:
        """Return the evaluation that reaches the trial timeout first, and the seconds until the next check.

        That check is at its timeout. It is sooner while some evaluation waits for a worker, whose start
        has to be noticed.
        """
        trial_timeout = self._evaluating.trial_timeout
        if trial_timeout == math.inf:
            return None, math.inf
        starts = {future: self._workers.started_at(future) for future in self._active if not future.done()}
        running = {future: start for future, start in starts.items() if start is not None}
        oldest = min(running, key=running.__getitem__, default=None)
        seconds_to_timeout = (
            math.inf if oldest is None else running[oldest] + trial_timeout - time.monotonic()
        )
        is_any_waiting = len(running) < len(starts)
        if is_any_waiting:
            return oldest, min(seconds_to_timeout, _POLL_SECONDS)
        return oldest, seconds_to_timeout

    def _time_out(self, future: futures.Future) -> None:
        task = self._active.pop(future)
        self._workers.stop(future)
        seconds = self._evaluating.trial_timeout
        error = f"TimeoutError: it had not finished after trial_timeout={seconds:g} seconds"
        self._tell_crash_or_hang(task, error, seconds)

    def _tell_future(self, future: futures.Future, ended_at: float) -> None:
        """Tell the outcome of an evaluation that is done, or raise its error if that ends the search."""
        task = self._active.pop(future)
        started_at = self._workers.started_at(future) or ended_at
        seconds = max(ended_at - started_at, 0.0)
        try:
            returned = future.result()
        except WorkerDied as error:
            self._tell_crash_or_hang(task, _text_of(error), seconds)
        except Exception as error:
            self._raise_unless_a_failure(task, error)
            self.failures.raised.append(_text_of(error))
            self._tell(task, self._failed_outcome(_text_of(error), is_fault=True), seconds)
        else:
            if self._call.stages is None:
                self._tell_returned(task, returned, seconds, stage_entries={})
            else:
                self._tell_trained(task, returned, seconds)

    def _raise_unless_a_failure(self, task: Task, error: Exception) -> None:
        """Raise an evaluation's error, unless the objective raised it and `on_error` makes it a failure."""
        executor = self._workers if isinstance(self._workers, OnExecutor) else None
        if executor is not None and executor.is_a_crash(error):
            self._crash_errors[task] = f"{tasks.CRASH_ERROR} ({_text_of(error)})"
        is_from_the_executor = isinstance(error, futures.BrokenExecutor | futures.CancelledError)
        if is_from_the_executor or self._evaluating.on_error == "raise":
            raise error
        # Once the objective has returned, it is known to pickle, so such an error must be its own.
        may_be_unpicklable = executor is not None and executor.is_a_pickling_error(error)
        if may_be_unpicklable and not self.failures.has_ever_returned:
            error.add_note(
                "The objective cannot be pickled for this executor, so no trial was spent. Define it at the "
                "top of a module, or pass workers= without an executor, which takes any function."
            )
            raise error

    def _tell_trained(self, task: Task, trained: tuple[list[float], Any, Any], seconds: float) -> None:
        """Tell what `run_trial` has returned, and keep the carry if the trial is now the best."""
        curve, last_outcome, carry = trained
        loop = self._loop
        history = loop.histories[task.run]
        previous_best = history.best_trial
        stage_entries: Line = {"stages": len(curve), "curve": curve}
        has_failed = is_failure(curve[-1:], (), self._call.maximize)
        was_stopped = len(curve) != self._call.stages and not has_failed
        if was_stopped:
            stage_entries |= {"stopped": True, "forecast": loop.staged[task.run].forecast(curve)}
        self._tell_returned(task, last_outcome, seconds, stage_entries)
        if carry is not None and history.best_point and history.best_trial == task.trial:
            loop.carries.pop((task.run, previous_best), None)
            loop.carries[task.run, task.trial] = carry

    def _tell_returned(self, task: Task, returned: Any, seconds: float, stage_entries: Line) -> None:
        """Check and tell what the objective has returned. `stage_entries` are added to the trial's line."""
        n_constraints = self._loop.n_constraints
        n_objectives = self._call.n_objectives
        if returned is None:
            self.failures.n_nones += 1
            outcome = self._failed_outcome("the objective returned None", is_fault=True)
            self._tell(task, outcome | stage_entries, seconds)
            return
        if not isinstance(returned, Outcome):
            values, constraints = checked_outcome(returned, n_constraints, np, n_objectives)
            self._tell(task, outcome_line(values, constraints) | stage_entries, seconds)
            return
        values, constraints = checked_numbers(
            returned.value, returned.constraints, n_constraints, n_objectives
        )
        outcome = outcome_line(values, constraints)
        try:
            if info := checked_info(returned.info):
                outcome["info"] = info
        finally:
            # The value is told even if its info is refused, since it may have been costly.
            self._tell(task, outcome | stage_entries, seconds)

    def _tell_crash_or_hang(self, task: Task, error: str, seconds: float | None) -> None:
        """Tell that a trial has failed because it crashed or hung, in this call or in earlier ones."""
        self.failures.crashed_or_hung.append(error)
        # A trial that was given up is no fault. Faults may be refunded, and it would then be tried once more.
        is_fault = task.verdict is not Verdict.GIVE_UP
        self._tell(task, self._failed_outcome(error, is_fault), seconds)

    def _failed_outcome(self, error: str, is_fault: bool) -> Line:
        values, constraints = checked_outcome(None, self._loop.n_constraints, np, self._call.n_objectives)
        return outcome_line(values, constraints) | {"error": error, "fault": is_fault}

    def _tell(self, task: Task, outcome: Line, seconds: float | None) -> None:
        spent_before = self._loop.evaluations(task.run)
        self._loop.tell(task.run, task.trial, outcome, seconds)
        self._begun_at.pop(task, None)
        self.failures.n_evaluated += 1
        self._is_all_settled = False
        self._tasks.wake(task.run)
        self._advance_bar(self._loop.evaluations(task.run) - spent_before)

    # Ending the search.

    def _wind_up(self, error: BaseException | None) -> None:
        """Tell the outcomes that can still be had, and leave the other trials to the next call.

        After an error the evaluations under way are worth waiting for, but not after Ctrl-C. A second error
        must not hide the first.
        """
        is_interrupted = error is not None and not isinstance(error, Exception)
        try:
            self._cancel_waiting_evaluations()
            self._collect_outcomes(should_wait=isinstance(error, Exception))
        except KeyboardInterrupt:
            is_interrupted = True
            self._collect_outcomes(should_wait=False)
            raise
        finally:
            for future in self._active:
                future.cancel()
            with contextlib.suppress(Exception):
                self._release_untold_trials(is_interrupted)

    def _cancel_waiting_evaluations(self) -> None:
        for future in list(self._active):
            if self._workers.started_at(future) is None and not future.done():
                del self._active[future]
                self._workers.stop(future)

    def _collect_outcomes(self, should_wait: bool) -> None:
        """Tell the evaluations that are done and, if `should_wait`, those that end before the timeout."""
        while self._active and (not self._done.empty() or (should_wait and self._seconds_left() > 0)):
            with contextlib.suppress(Exception):
                self._wait_and_tell_one()

    def _release_untold_trials(self, is_interrupted: bool) -> None:
        """Give up the ownership of each trial that stays pending, and note whether its attempt counts."""
        if self._owner is None:
            return
        for task, begun_at in self._begun_at.items():
            line: Line = {"type": "release", "run": task.run, "trial": task.trial}
            if error := self._error_of_attempt(task, time.monotonic() - begun_at, is_interrupted):
                line["error"] = error
            self._loop.change(line)

    def _error_of_attempt(self, task: Task, seconds: float, is_interrupted: bool) -> str | None:
        """Return why an unfinished attempt counts against its trial; None if it does not count."""
        if task in self._crash_errors:
            return self._crash_errors[task]
        if is_interrupted and tasks.seems_to_hang(seconds, self._loop.store.all_trials()):
            return tasks.INTERRUPT_ERROR
        is_out_of_time = task in self._active.values() and self._seconds_left() <= 0
        if is_out_of_time and tasks.counts_at_timeout(self._record_of(task), seconds, self._call.timeout):
            return tasks.TIMEOUT_ERROR
        return None

    def _record_of(self, task: Task) -> TrialRecord:
        return self._loop.store.trials[task.run][task.trial]

    # The clock and the progress bar.

    def _start_the_clock(self) -> None:
        if not self._has_begun:
            self._has_begun = True
            self._first_deadline = time.monotonic() + self._call.timeout

    def _seconds_left(self) -> float:
        """Return the time until the search's timeout.

        Compiling may use up a short timeout. So until the first outcome, it is counted from when the first
        evaluation began, and not from the start of the call.
        """
        has_evaluated = self._has_begun and self.failures.n_evaluated > 0
        deadline = self._call.deadline if has_evaluated else self._first_deadline
        return deadline - time.monotonic()

    def _status(self) -> str:
        """Return the text beside the progress bar: the best value of all runs, or their largest front."""
        loop = self._loop
        if self._call.n_objectives == 1:
            least = min(history.best_feasible_value for history in loop.histories)
            (best_value,) = self._call.signed([least])
            return value_status(best_value)
        fronts = [
            history.front_tracker(history.told_trials(), loop.programs.front_shape).front
            for history in loop.histories
        ]
        return front_status(max(map(len, fronts)))


def _text_of(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"[:_LONGEST_ERROR]
