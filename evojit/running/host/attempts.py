"""What a resumed search does about the trials that an earlier call left pending.

A point may crash its process, or hang. If every resume tried it again, none would get past it. But most such
trials are innocent: they were under way when a job was ended, or when another trial broke the executor. So an
attempt counts against a trial only if the trial may have been the cause.
"""

import enum
from collections.abc import Iterable, Sequence

from evojit.storage.trials import Status, TrialRecord

_MOST_ATTEMPTS = 2

# The errors with which an attempt is noted. A process that is killed notes none.
CRASH = "its worker died"
TIMEOUT = "it was still running at the search's timeout"
INTERRUPT = "it was interrupted after running for unusually long"
_UNEXPLAINED = "its process ended without a word, as by a crash, or a kill during a hang"

# When an evaluation that Ctrl-C ends is taken for a hang.
_HANG_FACTOR = 2  # times the slowest trial that has finished
_LEAST_HANG_SECONDS = 1.0  # however quick the others were
_FIRST_HANG_SECONDS = 60.0  # if none has finished


class Verdict(enum.Enum):
    """What to do with a trial."""

    EVALUATE = enum.auto()
    EVALUATE_ALONE = enum.auto()  # so that, if it crashes again, it takes no innocent trial with it
    GIVE_UP = enum.auto()


def verdict_on(trial: TrialRecord, orphans: Sequence[TrialRecord]) -> Verdict:
    """The verdict on one of the orphans, the pending trials that no living process is evaluating.

    ========  ===============================================================  ==============
    attempts  how the last one ended                                           verdict
    ========  ===============================================================  ==============
    0 or 1    the executor broke                                               EVALUATE_ALONE
    0 or 1    in any other way                                                 EVALUATE
    2         the process died, as it has twice for some other orphan too      EVALUATE_ALONE
    2         in any other way                                                 GIVE_UP
    3         in any way                                                       GIVE_UP
    ========  ===============================================================  ==============
    """
    if trial.attempts < _MOST_ATTEMPTS:
        has_broken_the_executor = trial.error is not None and trial.error.startswith(CRASH)
        return Verdict.EVALUATE_ALONE if has_broken_the_executor else Verdict.EVALUATE
    suspects = [other for other in orphans if other.attempts >= _MOST_ATTEMPTS and other.error is None]
    is_one_of_several = trial.error is None and len(suspects) > 1
    return (
        Verdict.EVALUATE_ALONE if is_one_of_several and trial.attempts == _MOST_ATTEMPTS else Verdict.GIVE_UP
    )


def cause_of_giving_up(trial: TrialRecord) -> str:
    """The error of a trial that is not tried again."""
    return f"given up after {trial.attempts} attempts: {trial.error or _UNEXPLAINED}"


def counts_at_timeout(trial: TrialRecord, seconds: float, timeout: float) -> bool:
    """Whether an attempt that the search's timeout ends counts. A last one must have had its fair time."""
    return trial.attempts < _MOST_ATTEMPTS or seconds >= timeout / 2


def seems_to_hang(seconds: float, trials: Iterable[TrialRecord]) -> bool:
    """Whether an evaluation has taken much longer than those that have finished."""
    durations = [
        trial.seconds for trial in trials if trial.status == Status.DONE and trial.seconds is not None
    ]
    if not durations:
        return seconds >= _FIRST_HANG_SECONDS
    return seconds >= max(_HANG_FACTOR * max(durations), _LEAST_HANG_SECONDS)
