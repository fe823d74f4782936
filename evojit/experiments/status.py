"""What `evojit status` says of a checkpoint folder: the counts, the best trial and the latest errors."""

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

_SHOWN_ERRORS = 5
_SHOWN_OF_A_FRONT = 10


class _Located(NamedTuple):
    """A trial, and how to name it."""

    name: str
    trial: TrialRecord


def status_lines(search: StoredSearch) -> list[str]:
    """The report. A user's text in it is on one line, and cannot steer the terminal."""
    table = search.table
    trials = [
        _Located(f"trial {trial.id}" + (f" of run {run}" if table.is_batch else ""), trial)
        for run, own in enumerate(table.runs)
        for trial in own
    ]
    lines = [_counts(search), *_best(search, trials), *_latest_errors(trials)]
    return [plain(line) for line in lines]


def _counts(search: StoredSearch) -> str:
    counts = Counter(trial.status for trial in search.table.trials)
    shown = [Status.DONE, Status.FAILED, Status.PENDING]
    shown += [status for status in (Status.STOPPED, Status.EARLIER) if status in counts]
    listed = ", ".join(f"{counts[status]:,} {status}" for status in shown)
    each = f" in each of {len(search.table.runs):,} runs" if search.table.is_batch else ""
    return f"trials: {listed}; the budget is {search.budget:,}{each}"


def _best(search: StoredSearch, trials: list[_Located]) -> list[str]:
    """The best trial or, with several objectives, the trials that no other dominates."""
    finished = [own for own in trials if own.trial.status in (Status.DONE, Status.EARLIER)]
    succeeded = [own for own in finished if not math.isnan(own.trial.values[0])]
    if not succeeded:
        return ["best: no trial has succeeded yet"]
    signs = np.where(search.maximize, -1.0, 1.0)
    violations = np.array([merit_of((0.0, *own.trial.constraints)).violation for own in succeeded])
    contenders = [succeeded[index] for index in np.flatnonzero(violations == violations.min())]
    front = [contenders[row] for row in _undominated(signs * [own.trial.values for own in contenders])]
    infeasible = " (infeasible)" if violations.min() > 0 else ""
    if len(signs) > 1:
        rows = np.unique(np.linspace(0, len(front) - 1, _SHOWN_OF_A_FRONT).round().astype(int))
        return [f"front: {len(front):,} trials{infeasible}", *(_row_of_a_front(front[row]) for row in rows)]

    name, trial = front[0]
    luck = "; it is the luckiest evaluation of a noisy objective" if search.is_noisy else ""
    lines = [f"best: {name}, with value {trial.values[0]:.6g}{infeasible}{luck}"]
    lines += [f"  {variable} = {_shown(value)}" for variable, value in trial.params.items()]
    return lines + [f"  info.{key} = {inline(value)}" for key, value in (trial.info or {}).items()]


def _undominated(values: np.ndarray) -> list[int]:
    """The rows that no other dominates, by their first objective. Of equal rows it takes the first."""
    front: list[int] = []
    for row in np.lexsort(values.T[::-1]).tolist():
        if not (values[front] <= values[row]).all(axis=1).any():
            front.append(row)
    return front


def _row_of_a_front(located: _Located) -> str:
    point = {name: readable(value) for name, value in located.trial.params.items()}
    return f"  {located.name}: {inline(list(located.trial.values))} at {inline(point)}"


def _shown(stored: object) -> str:
    value = readable(stored)
    return repr(value) if isinstance(value, float) else inline(value)


def _latest_errors(trials: list[_Located]) -> list[str]:
    with_errors = [own for own in trials if own.trial.error and own.trial.status != Status.EARLIER]
    if not with_errors:
        return []
    with_errors.sort(key=lambda own: own.trial.asked_at or 0.0)
    latest = [f"  {name} ({trial.status}): {trial.error}" for name, trial in with_errors[-_SHOWN_ERRORS:]]
    return [f"latest errors, of {len(with_errors):,}:", *latest]
