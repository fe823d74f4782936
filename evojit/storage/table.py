"""The trials of a search as users get them: in columns, or behind a `Result`."""

import dataclasses
import json
import math
from collections import ChainMap
from typing import Any, NamedTuple

from evojit.space.columns import INFO_PREFIX
from evojit.space.description import free_name, readable
from evojit.storage.trials import Status, TrialRecord


class TrialTable(NamedTuple):
    """The trials of a search, with what it takes to show them."""

    names: list[str]  # of the variables
    runs: list[list[TrialRecord]]  # the trials of each run, in the order in which they are shown
    n_objectives: int
    n_constraints: int
    is_batch: bool
    is_staged: bool = False

    @property
    def trials(self) -> list[TrialRecord]:
        """Those of all runs."""
        return [trial for run in self.runs for trial in run]

    def columns(self, variables: list[list[Any]] | None = None) -> dict[str, list[Any]]:
        """A column for each variable, then those of the outcome, and then the details.

        Args:
            variables: the first of those, from a caller that has the space and so the labels themselves.
        """
        trials = self.trials
        if variables is None:
            variables = [[readable(trial.params.get(name)) for trial in trials] for name in self.names]
        others = self._outcomes(trials) | _details(trials)
        named: dict[str, list[Any]] = {}
        for name, column in zip(self.names, variables, strict=True):
            named[free_name(name, ChainMap(others, named))] = column
        return named | others

    def _outcomes(self, trials: list[TrialRecord]) -> dict[str, list[Any]]:
        no_values = [math.nan] * self.n_objectives
        no_constraints = [math.nan] * self.n_constraints
        values = [list(trial.values or no_values) for trial in trials]
        columns: dict[str, list[Any]] = {}
        columns["value"] = values if self.n_objectives > 1 else [value for (value,) in values]
        if self.n_constraints:
            columns["constraints"] = [list(trial.constraints or no_constraints) for trial in trials]
        if self.is_batch:
            columns["run"] = [run for run, own in enumerate(self.runs) for _ in own]
        if self.is_staged:
            columns["stages"] = [trial.stages or 0 for trial in trials]
        return columns


def _details(trials: list[TrialRecord]) -> dict[str, list[Any]]:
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
    """The trials behind a `Result`, as its static part. They all compare equal, so `jit` ignores them."""

    runs: list[list[TrialRecord]] = dataclasses.field(default_factory=list, compare=False)

    def to_text(self) -> str:
        """As JSON."""
        return json.dumps([[trial._asdict() for trial in run] for run in self.runs])

    @classmethod
    def from_text(cls, text: str) -> "Details":
        """The inverse of `to_text`."""
        return cls([[_from_json(fields) for fields in run] for run in json.loads(text)])


def _from_json(fields: dict[str, Any]) -> TrialRecord:
    trial = TrialRecord(**fields)
    return trial._replace(
        status=Status(trial.status),
        values=tuple(trial.values),
        constraints=tuple(trial.constraints),
        curve=tuple(trial.curve),
    )
