"""The recorded evaluations of a result as a table, for `Result.trials` and its plots."""

import math
from collections import ChainMap
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.running.naming import Naming
from evojit.space import Layout
from evojit.space.conversion import plain_leaf
from evojit.space.description import describe, free_name, variable_names
from evojit.storage.table import Details, TrialTable
from evojit.storage.trials import Status, TrialRecord, named_point


class Column(NamedTuple):
    """One variable's values in every evaluation of a record."""

    slot: Any
    leaf: np.ndarray  # with indices for categories
    is_active: np.ndarray


def columns(layout: Layout, record: Any) -> dict[str, list[Any]]:
    """The evaluations of each run, in plain Python values."""
    variables = {name: _plain(column) for name, column in variables_of(layout, record).items()}
    return variables | {name: array.tolist() for name, array in outcomes_of(record).items()}


def detailed_columns(layout: Layout, record: Any, evaluations: Any, details: Details) -> dict[str, list[Any]]:
    """The same with the pending trials, and with all else that is known of each."""
    table, leaves = _table_and_leaves(layout, record, evaluations, details)
    return table.columns([_plain(column) for column in _columns_of(layout, leaves)])


def named_table(layout: Layout, record: Any, evaluations: Any, details: Details) -> TrialTable:
    """Those trials as a checkpoint folder has them, each with its named point."""
    table, leaves = _table_and_leaves(layout, record, evaluations, details)
    space = describe(layout)
    rows = zip(*(leaf.tolist() for leaf in leaves), strict=True)
    runs = [[trial._replace(params=named_point(next(rows), space)) for trial in run] for run in table.runs]
    return table._replace(runs=runs)


def _table_and_leaves(
    layout: Layout, record: Any, evaluations: Any, details: Details
) -> tuple[TrialTable, list[np.ndarray]]:
    recorded = _recorded_trials(record, evaluations)
    if _agree(details.runs, recorded):
        runs = details.runs
        leaves = Naming(layout).leaves_of([trial.params for run in runs for trial in run])
    else:
        runs = recorded
        leaves = _leaves_of(record)
    has_several = np.ndim(record.values) == np.ndim(record.constraints)
    table = TrialTable(
        names=variable_names(layout),
        runs=runs,
        n_objectives=np.shape(record.values)[-1] if has_several else 1,
        n_constraints=np.shape(record.constraints)[-1],
        is_batch=np.ndim(record.length) > 0,
        is_staged=record.stages is not None,
    )
    return table, leaves


def outcomes_of(record: Any) -> dict[str, np.ndarray]:
    """The columns "value" and, where they apply, "constraints", "run", "stages" and "status"."""
    is_real = _is_real(record)
    table = {"value": np.asarray(record.values)[is_real]}
    if np.shape(record.constraints)[-1]:
        table["constraints"] = np.asarray(record.constraints)[is_real]
    if is_real.ndim > 1:
        table["run"] = np.nonzero(is_real.reshape(np.size(record.length), -1))[0]
    if record.stages is not None:
        table["stages"] = np.asarray(record.stages)[is_real]
        cases = [table["stages"] == 0, np.isnan(table["value"]), np.asarray(record.is_stopped)[is_real]]
        table["status"] = np.select(cases, [Status.EARLIER, Status.FAILED, Status.STOPPED], Status.DONE)
    return table


def variables_of(layout: Layout, record: Any) -> dict[str, Column]:
    """The other columns. A nested variable is named by its path, joined with dots."""
    outcomes: dict[str, Any] = outcomes_of(record)
    variables: dict[str, Column] = {}
    for name, column in zip(variable_names(layout), _columns_of(layout, _leaves_of(record)), strict=True):
        variables[free_name(name, ChainMap(outcomes, variables))] = column
    return variables


def _leaves_of(record: Any) -> list[np.ndarray]:
    is_real = _is_real(record)
    return [np.asarray(leaf)[is_real] for leaf in jax.tree.leaves(record.params)]


def _columns_of(layout: Layout, leaves: list[np.ndarray]) -> list[Column]:
    parts = zip(layout.slots, leaves, layout.active_slots(leaves), strict=True)
    return [Column(slot, leaf, np.broadcast_to(is_active, len(leaf))) for slot, leaf, is_active in parts]


def _plain(column: Column) -> list[Any]:
    entries = plain_leaf(column.slot.name, column.slot.variable, column.leaf)
    return [entry if is_active else None for entry, is_active in zip(entries, column.is_active, strict=True)]


def _recorded_trials(record: Any, evaluations: Any) -> list[list[TrialRecord]]:
    """What the arrays alone say of each run's trials. Rows beyond its count are earlier ones."""
    outcomes = outcomes_of(record)
    values = outcomes["value"].tolist()
    constraints = outcomes["constraints"].tolist() if "constraints" in outcomes else [()] * len(values)
    of_stages = (
        zip(outcomes["stages"].tolist(), outcomes["status"], strict=True) if "stages" in outcomes else None
    )
    rows = zip(values, constraints, strict=True)
    runs = []
    for length, spent in zip(np.ravel(record.length).tolist(), np.ravel(evaluations).tolist(), strict=True):
        trials = []
        for number, (value, g) in zip(range(length), rows, strict=False):
            own = tuple(value) if isinstance(value, list) else (value,)
            of_own = Status.FAILED if math.isnan(own[0]) else Status.DONE
            of_any = Status.EARLIER if number < length - spent else of_own
            stages, status = (None, of_any) if of_stages is None else next(of_stages)
            trials.append(TrialRecord(number, {}, Status(status), own, tuple(g), stages=stages))
        runs.append(trials)
    return runs


def _agree(detailed: list[list[TrialRecord]], recorded: list[list[TrialRecord]]) -> bool:
    """Whether details belong to a record. Being static, they do not follow what is done to the arrays."""

    def told_values(trials: list[TrialRecord]) -> list[tuple[float, ...]]:
        return [trial.values for trial in trials if trial.is_told]

    return len(detailed) == len(recorded) and all(
        np.array_equal(told_values(one), told_values(other), equal_nan=True)
        for one, other in zip(detailed, recorded, strict=True)
    )


def _is_real(record: Any) -> np.ndarray:
    return np.arange(np.shape(record.constraints)[-2]) < np.asarray(record.length)[..., None]
