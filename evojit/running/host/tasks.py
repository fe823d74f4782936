"""Which trial `minimize` evaluates next: one that a dead process has left, or else a new one."""

import heapq
from collections import deque
from typing import NamedTuple

from evojit.running.host import attempts
from evojit.running.host.attempts import Verdict
from evojit.running.host.loop import Loop
from evojit.storage import locks
from evojit.storage.trials import TrialRecord


class Task(NamedTuple):
    """A trial that this call is to evaluate, or to give up."""

    run: int
    trial: int
    verdict: Verdict = Verdict.EVALUATE


class _Orphan(NamedTuple):
    """A pending trial that no living process is evaluating."""

    run: int
    trial: TrialRecord
    verdict: Verdict


class Tasks:
    """The run that has asked least goes next. One that has no point now rests until it is woken.

    Args:
        owner: the name under which this call holds its trials; None without a journal.
    """

    def __init__(self, loop: Loop, owner: str | None) -> None:
        self._loop = loop
        self._owner = owner
        self._orphans: deque[_Orphan] = deque()
        self._turns: list[tuple[int, int]] = []  # a heap of the runs, each after its count of trials
        self._resting = set(range(loop.call.num_runs))

    def next(self, is_alone: bool) -> Task | None:
        """The next task, if there is one now. `is_alone` says that no other is being evaluated."""
        while self._orphans:
            if self._orphans[0].verdict is Verdict.EVALUATE_ALONE and not is_alone:
                return None
            if task := self._adopted(self._orphans.popleft()):
                return task
        while self._turns:
            _, run = heapq.heappop(self._turns)
            self._resting.add(run)
            trial = self._loop.ask(run, self._owner)
            if trial is not None:
                self.wake(run)
                return Task(run, trial)
        return None

    def wake(self, run: int) -> None:
        """Give a run another turn, as after it was told a value."""
        if run in self._resting:
            self._resting.remove(run)
            heapq.heappush(self._turns, (self._loop.histories[run].n_spent, run))

    def look_around(self) -> None:
        """Wake every run, and find the orphans. This call must have no trial under way."""
        store = self._loop.store
        store.refresh()
        pending = []
        for run, history in enumerate(store.histories):
            self.wake(run)
            pending += [(run, store.trials[run][trial]) for trial in history.pending]
        living = set(filter(self._is_alive, {trial.owner for _, trial in pending}))
        orphans = [(run, trial) for run, trial in pending if trial.owner not in living]
        records = [trial for _, trial in orphans]
        self._orphans = deque(
            _Orphan(run, trial, attempts.verdict_on(trial, records)) for run, trial in orphans
        )

    def _is_alive(self, owner: str | None) -> bool:
        journal = self._loop.store.journal
        return journal is not None and locks.is_alive(journal.path.parent, owner)

    def _adopted(self, orphan: _Orphan) -> Task | None:
        """Claim an orphan, unless another process has done so meanwhile."""
        store = self._loop.store
        run, trial, verdict = orphan
        with store.locked():
            if store.trials[run][trial.id] is not trial:
                return None
            if verdict is not Verdict.GIVE_UP:
                store.write([{"type": "claim", "run": run, "trial": trial.id, "owner": self._owner}])
        return Task(run, trial.id, verdict)
