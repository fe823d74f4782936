"""The recorded evaluations of a result as a table, for `Result.trials` and its plots.

A result knows its trials in two forms. Its `record` is a `Log` of arrays, which any recorded search has. Its
`details` come only from a Python objective, and add the pending trials, the times, the errors and the `info`.
"""

import math
from collections import ChainMap
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.space import Layout
from evojit.space.conversion import plain_leaf
from evojit.space.description import describe, free_name, variable_names
from evojit.storage.naming import Naming
from evojit.storage.table import Details, TrialTable
from evojit.storage.trials import Status, TrialRecord, named_point


class Column(NamedTuple):
    """One variable's values in every evaluation of a record."""

    slot: Any
    leaf: np.ndarray  # Categories are indices here.
    is_active: np.ndarray


def columns(layout: Layout, record: Any) -> dict[str, list[Any]]:
    """Return the evaluations of all runs as columns of plain Python values."""
    variables = {name: _plain(column) for name, column in variables_of(layout, record).items()}
    return variables | {name: array.tolist() for name, array in outcomes_of(record).items()}


def detailed_columns(layout: Layout, record: Any, evaluations: Any, details: Details) -> dict[str, list[Any]]:
    """Return what `columns` does, together with the pending trials and the details of each trial."""
    table, leaves = _table_and_leaves(layout, record, evaluations, details)
    return table.columns([_plain(column) for column in _columns_of(layout, leaves)])


def named_table(layout: Layout, record: Any, evaluations: Any, details: Details) -> TrialTable:
    """Return the trials in the form that a checkpoint folder gives, each with its named point."""
    table, leaves = _table_and_leaves(layout, record, evaluations, details)
    space = describe(layout)
    rows = zip(*(leaf.tolist() for leaf in leaves), strict=True)
    runs = [[trial._replace(params=named_point(next(rows), space)) for trial in run] for run in table.runs]
    return table._replace(runs=runs)


def _table_and_leaves(
    layout: Layout, record: Any, evaluations: Any, details: Details
) -> tuple[TrialTable, list[np.ndarray]]:
    """Return the trials, from the details if those fit the record, and the leaves of all their points."""
    recorded = _recorded_trials(record, evaluations)
    if _details_fit(details.runs, recorded):
        runs = details.runs
        leaves = Naming(layout).leaves_of([trial.params for run in runs for trial in run])
    else:
        runs = recorded
        leaves = _leaves_of(record)
    # Like the constraints, the values have a last axis of their own only if there are several objectives.
    has_several_objectives = np.ndim(record.values) == np.ndim(record.constraints)
    table = TrialTable(
        names=variable_names(layout),
        runs=runs,
        n_objectives=np.shape(record.values)[-1] if has_several_objectives else 1,
        n_constraints=np.shape(record.constraints)[-1],
        is_batch=np.ndim(record.length) > 0,
        is_staged=record.stages is not None,
    )
    return table, leaves


def outcomes_of(record: Any) -> dict[str, np.ndarray]:
    """Return the columns "value" and, where they apply, "constraints", "run", "stages" and "status"."""
    is_real = _is_real(record)
    table = {"value": np.asarray(record.values)[is_real]}
    if np.shape(record.constraints)[-1]:
        table["constraints"] = np.asarray(record.constraints)[is_real]
    if is_real.ndim > 1:
        table["run"] = np.nonzero(is_real.reshape(np.size(record.length), -1))[0]
    if record.stages is not None:
        table["stages"] = np.asarray(record.stages)[is_real]
        is_earlier = table["stages"] == 0
        has_failed = np.isnan(table["value"])
        is_stopped = np.asarray(record.is_stopped)[is_real]
        table["status"] = np.select(
            [is_earlier, has_failed, is_stopped], [Status.EARLIER, Status.FAILED, Status.STOPPED], Status.DONE
        )
    return table


def variables_of(layout: Layout, record: Any) -> dict[str, Column]:
    """Return a column for each variable, under a name that no column of `outcomes_of` has.

    A nested variable is named by its path, joined with dots.
    """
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
    """Return a column as Python values with labels, and with None where the variable is inactive."""
    entries = plain_leaf(column.slot.name, column.slot.variable, column.leaf)
    return [entry if is_active else None for entry, is_active in zip(entries, column.is_active, strict=True)]


def _recorded_trials(record: Any, evaluations: Any) -> list[list[TrialRecord]]:
    """Return each run's trials, as far as the record alone describes them. Their params are left empty."""
    outcomes = {name: column.tolist() for name, column in outcomes_of(record).items()}
    lengths = np.ravel(record.length).tolist()
    rows = iter(range(len(outcomes["value"])))  # Each run takes its rows from where the last one stopped.
    runs = []
    for length, n_evaluations in zip(lengths, np.ravel(evaluations).tolist(), strict=True):
        # The trials of `warm_start` come first, and do not count as evaluations.
        n_earlier = length - n_evaluations
        numbered_rows = zip(range(length), rows, strict=False)
        runs.append([_trial_in(outcomes, row, number, n_earlier) for number, row in numbered_rows])
    return runs


def _trial_in(outcomes: dict[str, list[Any]], row: int, number: int, n_earlier: int) -> TrialRecord:
    """Return the trial in one row of the outcomes. `number` is its place within its own run."""
    value = outcomes["value"][row]
    values = tuple(value) if isinstance(value, list) else (value,)
    constraints = tuple(outcomes["constraints"][row]) if "constraints" in outcomes else ()
    stages = None
    if "stages" in outcomes:
        stages = outcomes["stages"][row]
        status = Status(outcomes["status"][row])
    elif number < n_earlier:
        status = Status.EARLIER
    else:
        status = Status.FAILED if math.isnan(values[0]) else Status.DONE
    return TrialRecord(number, {}, status, values, constraints, stages=stages)


def _details_fit(detailed: list[list[TrialRecord]], recorded: list[list[TrialRecord]]) -> bool:
    """Return whether the details describe the same trials as the record.

    They may not: the details are a static field of a Result, so `jax.tree.map` changes only the record.
    """

    def told_values(trials: list[TrialRecord]) -> list[tuple[float, ...]]:
        return [trial.values for trial in trials if trial.is_told]

    return len(detailed) == len(recorded) and all(
        np.array_equal(told_values(one), told_values(other), equal_nan=True)
        for one, other in zip(detailed, recorded, strict=True)
    )


def _is_real(record: Any) -> np.ndarray:
    """Return, for each row of each run, whether it holds a trial and not padding."""
    n_rows = np.shape(record.constraints)[-2]
    return np.arange(n_rows) < np.asarray(record.length)[..., None]
