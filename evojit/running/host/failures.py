"""What `minimize` tells the user of failed trials, and what it does about an objective that never works.

A trial has a *fault* if the objective raised, crashed, hung or returned None. An objective is *broken* if it
has had several faults and nothing else. That points to a bug in its code, and not to bad points.
"""

import warnings
from collections.abc import Iterator

from evojit.running.host.store import TrialStore
from evojit.storage.trials import Line, Status

_FAULTS_OF_A_BROKEN_OBJECTIVE = 5
_NONES_WITHOUT_A_RETURN = 10  # if this many first evaluations all give None, the objective lacks a `return`


class FailureTally:
    """Counts how the evaluations of one call have ended."""

    def __init__(self, store: TrialStore) -> None:
        self._store = store
        self.n_evaluated = 0  # however they ended
        self.n_nones = 0  # the evaluations that returned None
        self.raised: list[str] = []  # the errors of the objective that count as failures
        self.crashed_or_hung: list[str] = []  # the errors of the trials that crashed or hung

    @property
    def has_ever_returned(self) -> bool:
        """Whether the objective has returned in this call at all, be it only None."""
        return self.n_evaluated > len(self.raised) + len(self.crashed_or_hung)

    def check_after_an_evaluation(self) -> None:
        """Raise if the objective seems to lack a `return`, and warn once if it seems to be broken."""
        has_only_nones = self.n_nones == self.n_evaluated == _NONES_WITHOUT_A_RETURN
        if has_only_nones and not any(history.best_point for history in self._store.histories):
            raise self._missing_return_error()
        has_never_returned = self.n_evaluated == _FAULTS_OF_A_BROKEN_OBJECTIVE and not self.has_ever_returned
        if has_never_returned and _is_broken(self._store, _FAULTS_OF_A_BROKEN_OBJECTIVE):
            refund = " If it goes on so, the next call gets this budget back." if self._store.journal else ""
            some_error = (self.raised + self.crashed_or_hung)[0]
            warnings.warn(
                f"the objective has raised, crashed or hung in every one of its first {self.n_evaluated} "
                f"evaluations, which count as failed; one error was {some_error}.{refund}",
                RuntimeWarning,
                stacklevel=1,
            )

    def check_at_the_end(self) -> None:
        """Raise if a search that was too short for the early check has had nothing but None."""
        n_told = sum(history.n_told for history in self._store.histories)
        if n_told > 0 and self.n_nones == n_told:
            raise self._missing_return_error()

    def messages(self) -> Iterator[str]:
        """Yield a sentence on each kind of failure that occurred, for the warning at the end."""
        if self.raised:
            counted = f"the objective raised in {len(self.raised):,} evaluations, which count as failed"
            yield f"{counted}; the first was {self.raised[0]}"
        if self.crashed_or_hung:
            counted = f"{len(self.crashed_or_hung):,} trials crashed or hung, and count as failed"
            yield f"{counted}; the first error was {self.crashed_or_hung[0]}"

    def _missing_return_error(self) -> ValueError:
        return ValueError(
            f"the objective returned None in each of its first {self.n_nones} evaluations. None counts as a "
            "failed evaluation: does the objective lack a `return`?"
        )


def refund_a_broken_objective(store: TrialStore, most_trials: float) -> None:
    """Give back the budget that an earlier call spent on a broken objective.

    Args:
        most_trials: how many trials a run can have. If they are very few, as many faults are enough.
    """
    with store.locked():
        if not _is_broken(store, min(_FAULTS_OF_A_BROKEN_OBJECTIVE, most_trials)):
            return
        lines: list[Line] = [
            {"type": "withdraw", "run": run, "trial": trial.id}
            for run, trials in enumerate(store.trials)
            for trial in trials
            if trial.status == Status.FAILED
        ]
        store.write(lines)


def _is_broken(store: TrialStore, least_faults: float) -> bool:
    """Return whether every own trial that has ended had a fault, and they are at least `least_faults`."""
    n_faults = 0
    for trial in store.all_trials():
        if trial.status in (Status.DONE, Status.FAILED, Status.STOPPED):
            if not trial.is_fault:
                return False
            n_faults += 1
    return n_faults >= least_faults
