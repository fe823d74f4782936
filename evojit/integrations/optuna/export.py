"""`to_study`, which copies the trials of an evojit search into a new Optuna study."""

import math
import os
import sys
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import optuna
from optuna.storages import BaseStorage
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from evojit.integrations.optuna.parameters import Parameter, parameters_of
from evojit.running.display.table import named_table
from evojit.running.result import Result, record_of
from evojit.space.columns import INFO_PREFIX
from evojit.space.description import Description, describe
from evojit.storage.reading import read_search
from evojit.storage.table import TrialTable
from evojit.storage.trials import Status, TrialRecord
from evojit.strategies.base import whole_number

_CONSTRAINTS_KEY = "constraints"  # the system attribute that every Optuna, and its dashboard, look for


class _SearchData(NamedTuple):
    """What the export needs of a `Result` or a checkpoint folder."""

    table: TrialTable
    space: Description
    maximize: list[bool]  # for each objective


def to_study(
    source: Result | str | os.PathLike[str],
    *,
    storage: str | BaseStorage | None = None,
    study_name: str | None = None,
    run: int | None = None,
) -> optuna.Study:
    """Copy the trials of a search into a new Optuna study, for Optuna's plots, importances and dashboard.

    Args:
        source: a `Result`, or the path of a checkpoint folder. The folder's search may still be running.
        storage: where Optuna keeps the study, such as "sqlite:///studies.db". The default is in memory.
        study_name: a name that is not yet in that storage. By default Optuna makes one up.
        run: the index of the one run of a batch to copy. By default all runs are copied. The trials of a
            batch have their run's index as the user attribute "run".

    >>> import evojit
    >>> from evojit.integrations.optuna import to_study
    >>> optimizer = evojit.Optimizer({"n": evojit.Integer(0, 9)}, 10)
    >>> optimizer.add({"n": 3}, 0.5)
    >>> to_study(optimizer.result()).best_params
    {'n': 3}

    Raises:
        ValueError: if the search had a traced objective and was run without `record=True`.
    """
    table, space, maximize = _read(source)
    runs = range(len(table.runs)) if run is None else [_checked_run(run, len(table.runs))]
    rows = [(number, trial) for number in runs for trial in table.runs[number]]
    parameters = parameters_of(space, [trial.params for _, trial in rows])
    now = datetime.now()
    trials = [
        _to_optuna_trial(trial, position, parameters, number if table.is_batch else None, now)
        for position, (number, trial) in enumerate(rows)
    ]
    directions = [StudyDirection.MAXIMIZE if flag else StudyDirection.MINIMIZE for flag in maximize]
    study = optuna.create_study(storage=storage, study_name=study_name, directions=directions)
    study.add_trials(trials)
    return study


def _read(source: Any) -> _SearchData:
    if isinstance(source, Result):
        table = named_table(source._layout, record_of(source), source.evaluations, source._details)
        maximize = np.broadcast_to(source._maximize, table.n_objectives).tolist()
        return _SearchData(table, describe(source._layout), maximize)
    if isinstance(source, str | os.PathLike):
        stored = read_search(source)
        return _SearchData(stored.table, stored.space, stored.maximize)
    raise TypeError(
        "to_study takes a Result, such as optimizer.result(), or the path of a checkpoint folder, "
        f"but got {type(source).__name__}"
    )


def _checked_run(run: Any, n_runs: int) -> int:
    number = whole_number("run", run, 0)
    if number >= n_runs:
        raise ValueError(f"run is {number}, but the search's last run is {n_runs - 1}")
    return number


def _to_optuna_trial(
    trial: TrialRecord, position: int, parameters: dict[str, Parameter], run: int | None, now: datetime
) -> FrozenTrial:
    """Convert the trial that has this position in the study.

    An unknown start time becomes `now`, and an unknown duration becomes zero.
    """
    active = {name: parameter for name, parameter in parameters.items() if position in parameter.values}
    state = _state_of(trial)
    frozen = optuna.trial.create_trial(
        state=state,
        values=list(trial.values) if state == TrialState.COMPLETE else None,
        params={name: parameter.values[position] for name, parameter in active.items()},
        distributions={name: parameter.distribution for name, parameter in active.items()},
        intermediate_values=dict(enumerate(trial.curve, 1)),
        user_attrs=_user_attributes(trial, run),
        system_attrs=_system_attributes(trial, state),
    )
    start = now if trial.asked_at is None else datetime.fromtimestamp(trial.asked_at)
    frozen.datetime_start = start
    if state.is_finished():
        frozen.datetime_complete = start + timedelta(seconds=trial.seconds or 0)
    return frozen


def _state_of(trial: TrialRecord) -> TrialState:
    if trial.status == Status.PENDING:
        return TrialState.RUNNING
    if trial.status == Status.STOPPED:
        return TrialState.PRUNED
    return TrialState.FAIL if math.isnan(trial.values[0]) else TrialState.COMPLETE


def _user_attributes(trial: TrialRecord, run: int | None) -> dict[str, Any]:
    """Return a trial's user attributes, which are named like the columns of `Result.trials`."""
    attributes: dict[str, Any] = {"trial": trial.id, "status": trial.status.value}
    if run is not None:
        attributes["run"] = run
    if trial.error is not None:
        attributes["error"] = trial.error
    for name, value in (trial.info or {}).items():
        attributes[INFO_PREFIX + name] = value
    return attributes


def _system_attributes(trial: TrialRecord, state: TrialState) -> dict[str, Any]:
    """Return a trial's system attributes, which hold the constraints of a complete trial."""
    if state == TrialState.COMPLETE and trial.constraints:
        largest = sys.float_info.max  # the dashboard sends them as JSON, which has no infinity
        return {_CONSTRAINTS_KEY: np.clip(trial.constraints, -largest, largest).tolist()}
    return {}
