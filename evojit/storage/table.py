"""The trials of a search in the forms that users get: as columns, and as the details of a `Result`."""

import dataclasses
import json
import math
from collections import ChainMap
from typing import Any, NamedTuple

from evojit.space.columns import INFO_PREFIX
from evojit.space.description import free_name, readable
from evojit.storage.trials import Status, TrialRecord


class TrialTable(NamedTuple):
    """The trials of a search, with the facts about the search that decide which columns they have."""

    names: list[str]  # of the variables
    runs: list[list[TrialRecord]]  # the trials of each run, in the order in which they are shown
    n_objectives: int
    n_constraints: int
    is_batch: bool  # whether there is a column "run"
    is_staged: bool = False  # whether there is a column "stages"

    @property
    def trials(self) -> list[TrialRecord]:
        """The trials of all runs, one run after another."""
        return [trial for run in self.runs for trial in run]

    def columns(self, variables: list[list[Any]] | None = None) -> dict[str, list[Any]]:
        """Return a column for each variable, then the columns of the outcome, and then those of the details.

        Args:
            variables: the columns of the variables, from a caller that has the space and so the label objects
                themselves. By default they are read from the stored values.
        """
        trials = self.trials
        if variables is None:
            variables = [[readable(trial.params.get(name)) for trial in trials] for name in self.names]
        others = self._outcome_columns(trials) | _detail_columns(trials)
        named: dict[str, list[Any]] = {}
        for name, column in zip(self.names, variables, strict=True):
            named[free_name(name, ChainMap(others, named))] = column
        return named | others

    def _outcome_columns(self, trials: list[TrialRecord]) -> dict[str, list[Any]]:
        no_values = [math.nan] * self.n_objectives
        no_constraints = [math.nan] * self.n_constraints
        values = [list(trial.values or no_values) for trial in trials]
        columns: dict[str, list[Any]] = {}
        columns["value"] = values if self.n_objectives > 1 else [value for (value,) in values]
        if self.n_constraints:
            columns["constraints"] = [list(trial.constraints or no_constraints) for trial in trials]
        if self.is_batch:
            columns["run"] = [run for run, run_trials in enumerate(self.runs) for _ in run_trials]
        if self.is_staged:
            columns["stages"] = [trial.stages or 0 for trial in trials]
        return columns


def _detail_columns(trials: list[TrialRecord]) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {
        "trial": [trial.id for trial in trials],
        "status": [trial.status.value for trial in trials],
        "seconds": [math.nan if trial.seconds is None else trial.seconds for trial in trials],
        "error": [trial.error for trial in trials],
    }
    infos = [trial.info or {} for trial in trials]
    for name in dict.fromkeys(name for info in infos for name in info):
        columns[INFO_PREFIX + name] = [info.get(name) for info in infos]
    return columns


@dataclasses.dataclass(frozen=True)
class Details:
    """The trial records of a `Result`, which it holds as a static field.

    All instances compare equal, so that `jit` does not compile again for a Result with other trials.
    """

    runs: list[list[TrialRecord]] = dataclasses.field(default_factory=list, compare=False)

    def to_text(self) -> str:
        """Return the records as JSON."""
        return json.dumps([[trial._asdict() for trial in run] for run in self.runs])

    @classmethod
    def from_text(cls, text: str) -> "Details":
        """Return the details that `to_text` wrote."""
        return cls([[_from_json(fields) for fields in run] for run in json.loads(text)])


def _from_json(fields: dict[str, Any]) -> TrialRecord:
    trial = TrialRecord(**fields)
    return trial._replace(
        status=Status(trial.status),
        values=tuple(trial.values),
        constraints=tuple(trial.constraints),
        curve=tuple(trial.curve),
    )
