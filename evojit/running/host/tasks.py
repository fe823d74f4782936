"""Chooses the trial that `minimize` evaluates next: an orphan if there is one, and else a new trial.

An *orphan* is a pending trial that no living process is evaluating, as after a crash or Ctrl-C. Each time a
call begins to evaluate a trial is an *attempt*.

A point may crash its process, or hang. If every resume tried it again, none would get past it. But most
orphans are not to blame: they were under way when a job was ended, or when another trial broke the executor.
So an attempt counts against a trial only if the trial may have been the cause of its end.
"""

import enum
import heapq
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from evojit.running.host.loop import Loop
from evojit.storage import locks
from evojit.storage.trials import Status, TrialRecord

_MOST_ATTEMPTS = 2  # one crash may be chance, but two at the same point are probably not

# The errors that the journal notes for an attempt that counts. A process that is killed notes none.
CRASH_ERROR = "its worker died"
TIMEOUT_ERROR = "it was still running at the search's timeout"
INTERRUPT_ERROR = "it was interrupted after running for unusually long"
_UNEXPLAINED_ERROR = "its process ended without a word, as by a crash, or a kill during a hang"

# How long an evaluation must have run, when Ctrl-C ends it, to be taken for a hang.
_HANG_FACTOR = 2  # times the slowest trial that has finished
_LEAST_HANG_SECONDS = 1.0  # however quick the others were
_FIRST_HANG_SECONDS = 60.0  # if none has finished


class Verdict(enum.Enum):
    """What to do with a trial."""

    EVALUATE = enum.auto()
    EVALUATE_ALONE = enum.auto()  # so that, if it crashes again, it takes no other trial with it
    GIVE_UP = enum.auto()


class Task(NamedTuple):
    """A trial that this call is to evaluate, or to give up."""

    run: int
    trial: int
    verdict: Verdict = Verdict.EVALUATE


class _Orphan(NamedTuple):
    """An orphan, with its record as that was when it was found."""

    run: int
    record: TrialRecord
    verdict: Verdict


class TaskQueue:
    """Gives out the orphans first, and then new trials, each from the run that has spent least so far.

    A run that has no point to give now is *idle*, and is not asked again until it is woken.

    Args:
        owner: the name under which this call holds its trials; None without a journal that it can write to.
    """

    def __init__(self, loop: Loop, owner: str | None) -> None:
        self._loop = loop
        self._owner = owner
        self._orphans: deque[_Orphan] = deque()
        self._ready_runs: list[tuple[int, int]] = []  # a heap of pairs (trials spent, run)
        self._idle_runs = set(range(loop.call.num_runs))

    def next(self, is_alone: bool) -> Task | None:
        """Return the next task, if there is one now. `is_alone` says that no other is being evaluated."""
        while self._orphans:
            if self._orphans[0].verdict is Verdict.EVALUATE_ALONE and not is_alone:
                return None
            if task := self._claimed(self._orphans.popleft()):
                return task
        while self._ready_runs:
            _, run = heapq.heappop(self._ready_runs)
            self._idle_runs.add(run)
            trial = self._loop.ask(run, self._owner)
            if trial is not None:
                self.wake(run)
                return Task(run, trial)
        return None

    def wake(self, run: int) -> None:
        """Let an idle run be asked again, as after it was told a value."""
        if run in self._idle_runs:
            self._idle_runs.remove(run)
            heapq.heappush(self._ready_runs, (self._loop.histories[run].n_spent, run))

    def rescan(self) -> None:
        """Read the journal, wake every run, and find the orphans. This call must have no trial under way."""
        store = self._loop.store
        store.refresh()
        pending = []
        for run, history in enumerate(store.histories):
            self.wake(run)
            pending += [(run, store.trials[run][trial]) for trial in history.pending]
        living_owners = set(filter(self._is_alive, {record.owner for _, record in pending}))
        orphans = [(run, record) for run, record in pending if record.owner not in living_owners]
        records = [record for _, record in orphans]
        self._orphans = deque(_Orphan(run, record, _verdict_on(record, records)) for run, record in orphans)

    def _is_alive(self, owner: str | None) -> bool:
        journal = self._loop.store.journal
        return journal is not None and locks.is_alive(journal.path.parent, owner)

    def _claimed(self, orphan: _Orphan) -> Task | None:
        """Claim an orphan as a task of this call; None if another process has changed it meanwhile."""
        store = self._loop.store
        run, record, verdict = orphan
        with store.locked():
            if store.trials[run][record.id] is not record:  # every change makes a new record
                return None
            if verdict is not Verdict.GIVE_UP:
                store.write([{"type": "claim", "run": run, "trial": record.id, "owner": self._owner}])
        return Task(run, record.id, verdict)


def _verdict_on(trial: TrialRecord, orphans: Sequence[TrialRecord]) -> Verdict:
    """Decide what to do with one of the orphans.

    ========  ===============================================================  ==============
    attempts  how the last one ended                                           verdict
    ========  ===============================================================  ==============
    0 or 1    the executor broke                                               EVALUATE_ALONE
    0 or 1    in any other way                                                 EVALUATE
    2         the process died, as it has twice for some other orphan too      EVALUATE_ALONE
    2         in any other way                                                 GIVE_UP
    3         in any way                                                       GIVE_UP
    ========  ===============================================================  ==============

    The third row is for trials that died together. Only a try alone shows which of them is the cause.
    """
    if trial.attempts < _MOST_ATTEMPTS:
        has_broken_the_executor = trial.error is not None and trial.error.startswith(CRASH_ERROR)
        return Verdict.EVALUATE_ALONE if has_broken_the_executor else Verdict.EVALUATE
    suspects = [other for other in orphans if other.attempts >= _MOST_ATTEMPTS and other.error is None]
    is_one_of_several_suspects = trial.error is None and len(suspects) > 1
    if is_one_of_several_suspects and trial.attempts == _MOST_ATTEMPTS:
        return Verdict.EVALUATE_ALONE
    return Verdict.GIVE_UP


def cause_of_giving_up(trial: TrialRecord) -> str:
    """Return the error to note for a trial that is not tried again."""
    return f"given up after {trial.attempts} attempts: {trial.error or _UNEXPLAINED_ERROR}"


def counts_at_timeout(trial: TrialRecord, seconds: float, timeout: float) -> bool:
    """Return whether an attempt counts against its trial, if the search's timeout ended it after `seconds`.

    A last attempt, after which the trial would be given up, counts only if it had half of the timeout.
    """
    return trial.attempts < _MOST_ATTEMPTS or seconds >= timeout / 2


def seems_to_hang(seconds: float, trials: Iterable[TrialRecord]) -> bool:
    """Return whether an evaluation has taken much longer than the trials that have finished."""
    durations = [
        trial.seconds for trial in trials if trial.status == Status.DONE and trial.seconds is not None
    ]
    if not durations:
        return seconds >= _FIRST_HANG_SECONDS
    return seconds >= max(_HANG_FACTOR * max(durations), _LEAST_HANG_SECONDS)
