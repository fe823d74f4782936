"""What a resumed search does about the trials that an earlier call left unfinished, or spoilt.

A point may crash its process, or hang. If every resume tried it again, none would get past it. But most
unfinished trials are innocent: they were under way when a job was ended, or when another trial broke the
executor. So an attempt counts against a trial only if the trial may have been the cause.
"""

import enum
from collections.abc import Iterable, Sequence

from evojit.storage.trials import Status, TrialRecord

MOST_ATTEMPTS = 2
# An objective that has raised so often, and has never done anything else, is taken to be broken.
RAISES_OF_A_BROKEN_OBJECTIVE = 5

CRASH = "its worker died"
TIMEOUT = "it was still running at the search's timeout"
INTERRUPT = "it was interrupted after running for unusually long"
_UNEXPLAINED = "its process ended without a word, as by a crash, or a kill during a hang"

# An evaluation that Ctrl-C ends is taken for a hang if it took this many times as long as any other, and at
# least the first of these times; or, while none has finished, the second.
_HANG_FACTOR = 2
_LEAST_HANG_SECONDS = 1.0
_FIRST_HANG_SECONDS = 60.0


class Verdict(enum.Enum):
    """What to do with an unfinished trial."""

    RETRY = enum.auto()
    RETRY_ALONE = enum.auto()  # so that, if it crashes again, it takes no innocent trial with it
    GIVE_UP = enum.auto()


def verdict_on(trial: TrialRecord, unfinished: Sequence[TrialRecord]) -> Verdict:
    """The verdict on one of the unfinished trials."""
    if trial.attempts < MOST_ATTEMPTS:
        has_crashed = trial.error is not None and trial.error.startswith(CRASH)
        return Verdict.RETRY_ALONE if has_crashed else Verdict.RETRY
    # If a process died twice with the same trials under way, any of them may be the cause.
    suspects = [other for other in unfinished if other.attempts >= MOST_ATTEMPTS and other.error is None]
    is_one_of_several = trial.error is None and len(suspects) > 1
    return Verdict.RETRY_ALONE if is_one_of_several and trial.attempts == MOST_ATTEMPTS else Verdict.GIVE_UP


def cause_of_giving_up(trial: TrialRecord) -> str:
    """The error of a trial that is not tried again."""
    return f"given up after {trial.attempts} attempts: {trial.error or _UNEXPLAINED}"


def counts_at_timeout(trial: TrialRecord, seconds: float, timeout: float) -> bool:
    """Whether an attempt that the search's timeout ends counts. A last one must have had its fair time."""
    return trial.attempts < MOST_ATTEMPTS or seconds >= timeout / 2


def seems_to_hang(seconds: float, trials: Iterable[TrialRecord]) -> bool:
    """Whether an evaluation has taken much longer than those that have finished."""
    durations = [
        trial.seconds for trial in trials if trial.status == Status.DONE and trial.seconds is not None
    ]
    if not durations:
        return seconds >= _FIRST_HANG_SECONDS
    return seconds >= max(_HANG_FACTOR * max(durations), _LEAST_HANG_SECONDS)


def has_only_raised(trials: Iterable[TrialRecord], most_trials: float) -> bool:
    """Whether the objective has raised in every evaluation, and often enough to be taken for broken."""
    count = 0
    for trial in trials:
        if trial.status in (Status.DONE, Status.FAILED):
            if not trial.has_raised:
                return False
            count += 1
    return count >= min(RAISES_OF_A_BROKEN_OBJECTIVE, most_trials)
