"""What `minimize` tells the user of failed trials, and what it does about an objective that never works."""

import warnings
from collections.abc import Iterator

from evojit.running.host.store import TrialStore
from evojit.storage.trials import Line, Status

# A fault is to raise, crash, hang or return None. An objective with so many, and nothing else, is broken.
_FAULTS_OF_A_BROKEN_OBJECTIVE = 5
_NONES_WITHOUT_A_RETURN = 10  # if the first evaluations all return None, the objective lacks a `return`


class Failures:
    """Counts how the evaluations of one call have ended."""

    def __init__(self, store: TrialStore) -> None:
        self._store = store
        self.n_evaluated = 0
        self.n_nones = 0
        self.raised: list[str] = []  # the errors of the objective that count as failures
        self.lost: list[str] = []  # the errors of the trials that crashed or hung

    @property
    def has_ever_returned(self) -> bool:
        """Whether some evaluation of this call has come to its end."""
        return self.n_evaluated > len(self.raised) + len(self.lost)

    def check_after_an_evaluation(self) -> None:
        """Speak up early if the objective seems never to work."""
        has_only_nones = self.n_nones == self.n_evaluated == _NONES_WITHOUT_A_RETURN
        if has_only_nones and not any(history.best_point for history in self._store.histories):
            raise self._lacks_return()
        has_never_returned = self.n_evaluated == _FAULTS_OF_A_BROKEN_OBJECTIVE and not self.has_ever_returned
        if has_never_returned and _is_broken(self._store, _FAULTS_OF_A_BROKEN_OBJECTIVE):
            refund = " If it goes on so, the next call gets this budget back." if self._store.journal else ""
            warnings.warn(
                f"the objective has raised, crashed or hung in every one of its first {self.n_evaluated} "
                f"evaluations, which count as failed; one error was {(self.raised + self.lost)[0]}.{refund}",
                RuntimeWarning,
                stacklevel=1,
            )

    def check_at_the_end(self) -> None:
        """Raise if a search that was too short for the early check has had nothing but None."""
        n_told = sum(history.n_told for history in self._store.histories)
        if n_told > 0 and self.n_nones == n_told:
            raise self._lacks_return()

    def messages(self) -> Iterator[str]:
        """For the warning at the end."""
        if self.raised:
            counted = f"the objective raised in {len(self.raised):,} evaluations, which count as failed"
            yield f"{counted}; the first was {self.raised[0]}"
        if self.lost:
            counted = f"{len(self.lost):,} trials crashed or hung, and count as failed"
            yield f"{counted}; the first error was {self.lost[0]}"

    def _lacks_return(self) -> ValueError:
        return ValueError(
            f"the objective returned None in each of its first {self.n_nones} evaluations. None counts as a "
            "failed evaluation: does the objective lack a `return`?"
        )


def refund_a_broken_objective(store: TrialStore, most_trials: float) -> None:
    """Give back the budget that an earlier call spent on a broken objective.

    Args:
        most_trials: that a run can have, which may be too few for the usual test.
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
    n_faults = 0
    for trial in store.all_trials():
        if trial.status in (Status.DONE, Status.FAILED, Status.STOPPED):
            if not trial.is_fault:
                return False
            n_faults += 1
    return n_faults >= least_faults
