"""The earlier trials that `warm_start=` names, whatever form they come in."""

import itertools
import os
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from evojit.running.allowed import Allowed
from evojit.running.display.table import columns
from evojit.running.result import Log, Result
from evojit.running.tables.rows import Rows, read_table
from evojit.running.tables.sources import as_table
from evojit.space import Layout, Params
from evojit.space.columns import variable_columns
from evojit.space.description import confusable_variable, describe, warn_of_nameless_labels
from evojit.storage.reading import OPEN_WITH_OWN_SPACE, SEARCH_FILE_NAMES, read_search
from evojit.storage.trials import is_failure

_CALLER = 5  # the stack level of the user's call, from `read_warm_start`


def read_warm_start(
    source: Any,
    layout: Layout,
    maximize: tuple[bool, ...],
    n_constraints: int,
    has_data_per_run: bool,
    allowed: Allowed | None,
) -> Rows | None:
    """The finished trials that lie within the space, in each objective's own sign; None if there are none."""
    table = _table_of(source, layout, maximize, n_constraints > 0)
    if has_data_per_run and _has_several_runs(table, layout):
        raise ValueError(
            "warm_start has the trials of several runs, and every run would learn from all of them. But with "
            "per_run= a value holds for one run alone; give each run a call of its own"
        )
    rows = read_table(table, layout, len(maximize), n_constraints)
    if rows.outside:
        total = rows.outside + len(rows.values)
        warnings.warn(
            f"{rows.outside:,} of the {total:,} trials of warm_start lie outside the space, and are left "
            f"out: {rows.example}",
            stacklevel=_CALLER,
        )
    kept = rows if allowed is None or not len(rows.values) else _without_forbidden(rows, allowed)
    return _with_failures_marked(kept, maximize) if len(kept.values) else None


def n_distinct_points(rows: Rows | None) -> int:
    """How many different points the rows have."""
    return 0 if rows is None else len(np.unique(_as_matrix(rows.params, len(rows.values)), axis=0))


def is_among(point: Params, rows: Rows) -> bool:
    """Whether some row has this point."""
    return bool((_as_matrix(rows.params, len(rows.values)) == _as_matrix(point, 1)).all(axis=1).any())


def _as_matrix(params: Params, count: int) -> np.ndarray:
    return np.concatenate([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(params)], axis=1)


def _table_of(source: Any, layout: Layout, maximize: tuple[bool, ...], has_constraints: bool) -> Any:
    """The source as one of the tables that `read_table` takes."""
    if isinstance(source, Result):
        if source._record is None and has_constraints:
            raise ValueError("the result in warm_start lacks its constraints' values; it needs record=True")
        _check_directions(np.ravel(source._maximize).tolist(), maximize)
        if source._record is None:
            return _best_points_of(source)
        return _once_for_all_runs(source.trials(details=True), np.ndim(source.violation) > 0)
    if isinstance(source, str | os.PathLike) and _is_a_search(Path(source)):
        search = read_search(source, layout, or_best=True)
        _check_directions(search.maximize, maximize)
        if name := confusable_variable(search.space, describe(layout)):
            raise ValueError(
                f"some labels of {name!r} print alike, and are not those of {source} in the same order, so "
                f"its trials cannot be matched with them. {OPEN_WITH_OWN_SPACE}"
            )
        return _once_for_all_runs(search.table.columns(), search.table.is_batch)
    warn_of_nameless_labels(layout)  # whose text a table may hold
    return source


def _without_forbidden(rows: Rows, allowed: Allowed) -> Rows:
    is_kept = allowed.of_leaves(jax.tree.leaves(rows.params))
    if not is_kept.all():
        warnings.warn(
            f"allowed is false for {np.sum(~is_kept):,} of the {is_kept.size:,} trials of warm_start, "
            "which are left out",
            stacklevel=_CALLER + 1,
        )
    params, values, constraints = jax.tree.map(lambda column: column[is_kept], rows[:3])
    notes = list(itertools.compress(rows.notes, is_kept))
    return rows._replace(params=params, values=values, constraints=constraints, notes=notes)


def _is_a_search(path: Path) -> bool:
    return path.is_dir() or path.name in SEARCH_FILE_NAMES


def _check_directions(earlier: list[bool], own: tuple[bool, ...]) -> None:
    """The values keep their sign, so another direction is allowed. But it is more often a slip."""
    if any(earlier) != any(own) or (any(own) and tuple(earlier) != own):
        warnings.warn(
            "the search of warm_start had another maximize=, so its best trials are the worst here",
            stacklevel=_CALLER + 2,
        )


def _best_points_of(result: Result) -> dict[str, list[Any]]:
    """All that a result without a record knows: each run's front, or else its best point."""
    n_run_axes = np.ndim(result.violation)
    if result.front is None:
        best = result.best_params, result.best_value
        params, values = jax.tree.map(lambda leaf: np.expand_dims(leaf, n_run_axes), best)
        lengths = np.isfinite(values).sum(axis=-1)
    else:
        params, values = jax.device_get(result.front)
        lengths = np.isfinite(values[..., 0]).sum(axis=-1)
    no_constraints = np.zeros((*values.shape[: n_run_axes + 1], 0))
    return columns(result._layout, Log(params, values, no_constraints, lengths))


def _once_for_all_runs(table: dict[str, list[Any]], is_batch: bool) -> dict[str, list[Any]]:
    """Every run of a batch has the same earlier trials, so only those of the first are kept."""
    if not is_batch:
        return table
    is_kept = [
        run == 0 or status != "earlier" for run, status in zip(table["run"], table["status"], strict=True)
    ]
    return {name: list(itertools.compress(column, is_kept)) for name, column in table.items()}


def _has_several_runs(source: Any, layout: Layout) -> bool:
    cells = as_table(source, layout).columns
    is_ours = "run" in cells and "run" not in variable_columns(layout, cells)
    return is_ours and len(set(map(str, cells["run"]))) > 1


def _with_failures_marked(rows: Rows, maximize: tuple[bool, ...]) -> Rows:
    """With NaN for all the values of a failed trial, as a `Result` has it."""
    outcomes = zip(rows.values.tolist(), rows.constraints.tolist(), strict=True)
    has_failed = np.array([is_failure(values, constraints, maximize) for values, constraints in outcomes])
    return rows._replace(values=np.where(has_failed[:, None], np.nan, rows.values))
