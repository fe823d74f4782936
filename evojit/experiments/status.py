"""`evojit status`, which reports a checkpoint folder's trial counts, best trial and latest errors."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from evojit.experiments.text import plain
from evojit.running.display.summary import inline
from evojit.running.host.history import merit_of
from evojit.space.description import readable
from evojit.storage.reading import StoredSearch
from evojit.storage.trials import Status, TrialRecord

_MAX_ERRORS_SHOWN = 5
_MAX_FRONT_TRIALS_SHOWN = 10


class _NamedTrial(NamedTuple):
    """A trial with its name in the report, such as "trial 7 of run 2"."""

    name: str
    trial: TrialRecord


def status_lines(search: StoredSearch) -> list[str]:
    """Return the lines of the report. Control characters in a user's text are escaped."""
    trials = []
    for run, trials_of_run in enumerate(search.table.runs):
        of_run = f" of run {run}" if search.table.is_batch else ""
        trials += [_NamedTrial(f"trial {trial.id}{of_run}", trial) for trial in trials_of_run]
    lines = [_counts_line(search), *_best_lines(search, trials), *_error_lines(trials)]
    return [plain(line) for line in lines]


def _counts_line(search: StoredSearch) -> str:
    counts = Counter(trial.status for trial in search.table.trials)
    shown = [Status.DONE, Status.FAILED, Status.PENDING]
    shown += [status for status in (Status.STOPPED, Status.EARLIER) if status in counts]
    listed = ", ".join(f"{counts[status]:,} {status}" for status in shown)
    each = f" in each of {len(search.table.runs):,} runs" if search.table.is_batch else ""
    return f"trials: {listed}; the budget is {search.budget:,}{each}"


def _best_lines(search: StoredSearch, trials: list[_NamedTrial]) -> list[str]:
    """Describe the best trial or, with several objectives, the trials that no other dominates."""
    finished = [named for named in trials if named.trial.status in (Status.DONE, Status.EARLIER)]
    succeeded = [named for named in finished if not math.isnan(named.trial.values[0])]
    if not succeeded:
        return ["best: no trial has succeeded yet"]
    violations = np.array([merit_of((0.0, *named.trial.constraints)).violation for named in succeeded])
    least_violating = [succeeded[index] for index in np.flatnonzero(violations == violations.min())]
    signs = np.where(search.maximize, -1.0, 1.0)
    losses = signs * [named.trial.values for named in least_violating]
    front = [least_violating[row] for row in _undominated(losses)]

    remark = " (infeasible)" if violations.min() > 0 else ""
    if len(signs) > 1:
        evenly_spaced = np.linspace(0, len(front) - 1, _MAX_FRONT_TRIALS_SHOWN).round().astype(int)
        shown = [_front_line(front[row]) for row in np.unique(evenly_spaced)]
        return [f"front: {len(front):,} trials{remark}", *shown]

    name, trial = front[0]
    if search.is_noisy:
        remark += "; it is the luckiest evaluation of a noisy objective"
    lines = [f"best: {name}, with value {trial.values[0]:.6g}{remark}"]
    lines += [f"  {variable} = {_value_text(value)}" for variable, value in trial.params.items()]
    return lines + [f"  info.{key} = {inline(value)}" for key, value in (trial.info or {}).items()]


def _undominated(values: np.ndarray) -> list[int]:
    """Return the rows that no other dominates, sorted by the first objective. Equal rows count once."""
    front: list[int] = []
    for row in np.lexsort(values.T[::-1]).tolist():
        if not (values[front] <= values[row]).all(axis=1).any():
            front.append(row)
    return front


def _front_line(named: _NamedTrial) -> str:
    point = {name: readable(value) for name, value in named.trial.params.items()}
    return f"  {named.name}: {inline(list(named.trial.values))} at {inline(point)}"


def _value_text(stored: object) -> str:
    """Return a variable's stored value as text. A float keeps all its digits."""
    value = readable(stored)
    return repr(value) if isinstance(value, float) else inline(value)


def _error_lines(trials: list[_NamedTrial]) -> list[str]:
    with_errors = [named for named in trials if named.trial.error and named.trial.status != Status.EARLIER]
    if not with_errors:
        return []
    with_errors.sort(key=lambda named: named.trial.asked_at or 0.0)
    latest = [f"  {name} ({trial.status}): {trial.error}" for name, trial in with_errors[-_MAX_ERRORS_SHOWN:]]
    return [f"latest errors, of {len(with_errors):,}:", *latest]
